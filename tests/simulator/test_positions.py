"""What `predict` takes for positions, gaps and an orbit."""

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import agisdb

RA, DEC, SPAN = np.array([42.0, 300.5, 0.0]), np.array([-31.5, 10.0, 90.0]), {"start": 2016, "end": 2016.5}


def test_many_positions_give_the_transits_of_each():
    many = agisdb.predict(RA, DEC, **SPAN)
    for target, position in enumerate(zip(RA, DEC, strict=True)):
        own = many.filter(pc.equal(many["target"], target)).drop_columns("target")
        assert len(own) and own == agisdb.predict(*position, **SPAN)


def test_positions_in_any_form():
    expected, sky = agisdb.predict(RA[:2], DEC[:2], **SPAN), SkyCoord(RA[:2], DEC[:2], unit="deg")
    frame = pd.DataFrame({"RA": RA[:2], "DEC": DEC[:2]})
    for given in (
        [sky],
        [sky.galactic],
        [list(sky)],
        [frame],
        [frame.RA, frame.DEC],
        [Table({"place": sky})],
        [Table({"ra": sky.ra.to("rad"), "dec": sky.dec.to("arcsec")})],
        [sky.ra.to("hourangle"), list(sky.dec)],
    ):
        found = agisdb.predict(*given, **SPAN)
        assert found["target"] == expected["target"]
        assert np.abs(found["obs_time_tcb"].to_numpy() - expected["obs_time_tcb"].to_numpy()).max() <= 2
    assert "target" not in agisdb.predict(sky[0], **SPAN).column_names


def test_a_table_in_the_settings_is_as_its_file(tmp_path):
    sky = Table({"ra": np.radians(RA), "dec": DEC, "phot_g_mean_mag": [12, 15, 18]}, units={"ra": "rad"})
    sky.write(tmp_path / "sky.ecsv")
    held, filed = (
        agisdb.forecast(config={"simulation": {"sky": given, "years": 2}})
        for given in (sky, str(tmp_path / "sky.ecsv"))
    )
    assert held == filed and sorted(held["ra"].to_pylist()) == pytest.approx(sorted(RA))


@pytest.mark.slow
def test_a_table_on_the_command_line(cli, tmp_path):
    (tmp_path / "a.csv").write_text("source_id,ra,dec\n71,42,-31.5\n72,300.5,10\n")
    rows = cli("predict", tmp_path / "a.csv", "--end", 2015, "--format", "csv").out.splitlines()
    assert {tuple(row.split(",")[:2]) for row in rows} == {("target", "source_id"), ("0", "71"), ("1", "72")}
    for row, cause in (("1,91", "91.0 is outside -90 to 90 deg"), ("1,", "the value is missing")):
        (tmp_path / "a.csv").write_text(f"ra,dec\n1,2\n{row}\n")
        assert f"a.csv, row 2, column dec: {cause}" in cli("predict", tmp_path / "a.csv").err


@pytest.mark.parametrize(
    ("start", "end", "unit"),
    [(2016.0, 2017.0, u.yr), (2457389.0, 2457754.25, u.d), (3178.6256, 4639.6256, None)],
)
def test_gaps_in_any_unit(start, end, unit):
    gaps = Table({"start": [start], "end": [end]}, units=[unit, unit])
    found, whole = (agisdb.predict(42, -31.5, start=2015.5, end=2017.5, gaps=each) for each in (gaps, None))
    assert 0 < len(found) < len(whole)
    assert found == whole.filter(pc.invert(pc.starts_with(whole["obs_time_utc"], "2016")))
