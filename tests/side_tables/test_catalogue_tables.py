"""Targets, skies, priors, references and gaps, under the names and in the notations that people use."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

import agisdb
from agisdb.analysis.frame.reference import read_reference
from agisdb.errors import InputError
from agisdb.formats.side import column_choices
from agisdb.formats.side.targets import targets_of
from agisdb.priors.reading import read_prior
from agisdb.simulator.gaps import read_gaps


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.fixture(scope="module")
def stars():
    """At random, but the first has a declination of -00."""
    rng = np.random.default_rng(3)
    return SkyCoord(rng.uniform(0, 360, 40), np.append(-0.4, rng.uniform(-89, 89, 39)), unit="deg")


def assert_at(targets, stars):
    assert SkyCoord(targets.ra, targets.dec, unit="deg").separation(stars).arcsec.max() < 0.01


@pytest.mark.parametrize("sep", [":", " ", "fromunit", "unicode"])
def test_sexagesimal_positions_are_those_of_astropy(tmp_path, stars, sep, caplog):
    style = {"format": "unicode"} if sep == "unicode" else {"sep": sep}
    ra = stars.ra.to_string("hourangle", precision=4, **({"sep": "hms"} if sep == "unicode" else style))
    dec = stars.dec.to_string(precision=3, alwayssign=True, **style)
    pd.DataFrame({"RAJ2000": ra, "DEJ2000": dec}).to_csv(tmp_path / "a.csv", index=False)
    assert_at(targets_of(tmp_path / "a.csv", None), stars)
    assert not caplog.text


def test_the_journals_seven_columns_are_one_position(tmp_path, stars):
    Table({"coord": stars, "n": np.arange(40)}).write(tmp_path / "a.txt", format="ascii.mrt")
    saved(
        tmp_path, (tmp_path / "a.txt").read_text().replace("+00 24 ", "-00 24 "), "a.txt"
    )  # astropy loses that sign.
    assert_at(targets_of(tmp_path / "a.txt", None), stars)


@pytest.mark.parametrize("unit, columns", [("hourangle", ["ra=[h]"]), ("rad", ["ra=[rad]", "dec=[rad]"])])
def test_hours_and_radians_get_a_warning_until_they_are_declared(stars, caplog, unit, columns):
    table = {"ra": stars.ra.to_value(unit), "dec": stars.dec.rad if unit == "rad" else stars.dec.deg}
    targets_of(table, None)
    assert f"--column '{columns[0].replace('=', '=ra')}'" in caplog.text
    caplog.clear()
    with column_choices(columns):
        assert_at(targets_of(table, None), stars)
    targets_of({"ra": stars.ra.deg / 20, "dec": stars.dec.deg / 20}, None)  # This is one field, as of M31.
    assert not caplog.text


def test_angles_in_three_columns_are_not_read_as_their_degrees(tmp_path):
    with pytest.raises(InputError, match="three columns"):
        targets_of(saved(tmp_path, "ra_hours,ra_min,dec_deg,dec_min\n5,30,-5,23\n"), None)


def test_sexagesimal_degrees_or_hours_are_not_guessed(tmp_path):
    with pytest.raises(InputError, match="h:m:s"):
        targets_of(saved(tmp_path, "RA [deg],Dec [deg]\n12:02:14.3,-00:30:00\n"), None)
    assert targets_of(saved(tmp_path, "RA(ICRS),Dec (J2000)\n12:00:00,-00:30:00\n"), None)[:2] == (180, -0.5)


def test_moving_reference_stars_need_an_epoch(caplog):
    stars = {"RAJ2000": [100.0], "DEJ2000": [20.0], "pmRA": [5.0], "pmDE": [3.0]}
    assert read_reference(stars | {"Ep": [2000]}).table["ref_epoch"].to_pylist() == [2000] and not caplog.text
    read_reference(stars)
    assert "--column ref_epoch=YEAR" in caplog.text


def test_a_prior_under_viziers_names_is_the_same_prior(tmp_path):
    values = "7,2016.0,10.5,0.1,-20.5,0.2,3,0.3,4,0.4,5,0.5,0.1,-0.2\n"
    own = "source_id,ref_epoch,ra,ra_error,dec,dec_error,parallax,parallax_error,pmra,pmra_error,pmdec,"
    own += "pmdec_error,ra_dec_corr,parallax_pmra_corr\n"
    vizier = "Source,Epoch,RA_ICRS,e_RA_ICRS,DE_ICRS,e_DE_ICRS,Plx,e_Plx,pmRA,e_pmRA,pmDE,e_pmDE,"
    vizier += "RADEcor,PlxpmRAcor\n"
    expected = read_prior(saved(tmp_path, own + values)).rows
    assert read_prior(saved(tmp_path, vizier + values)).rows.equals(expected) and expected.num_columns == 14
    assert read_reference(tmp_path / "table.csv").table.select(expected.column_names).equals(expected)
    with column_choices({"ref_epoch": 2016.0}):
        dated = read_prior(saved(tmp_path, vizier.replace("Epoch,", "") + values.replace("2016.0,", "")))
    assert dated.rows.equals(expected)


def test_a_sky_may_be_several_tables_and_a_choice_may_name_its_table(tmp_path):
    north = saved(tmp_path, "Source,RA_ICRS,DE_ICRS,V\n1,100,20,9.5\n", "north.csv")
    south = pd.DataFrame({"source_id": [2], "ra": [200.0], "dec": [-30.0], "V": [12.5]})
    options = {"config": {"simulation": {"sky": [north, south], "years": 1}}, "progress": False}
    found = agisdb.forecast(columns={"sky.phot_g_mean_mag": "V"}, **options).sort_by("source_id")
    assert found["phot_g_mean_mag"].to_pylist() == [9.5, 12.5]


def test_a_forecast_serves_as_a_sky_without_a_warning(caplog):
    options = {"config": {"simulation": {"years": 1}}, "progress": False}
    options["config"]["simulation"]["sky"] = agisdb.forecast(sources=20, **options)
    assert len(agisdb.forecast(**options)) == 20 and "is not used" not in caplog.text


@pytest.mark.parametrize(
    "text, message",
    [
        ("ra,dec,Vmag\n100,20,9\n", "--column phot_g_mean_mag=Vmag"),
        ("ra,dec,gmag,rmag\n100,20,9,9\n", "--column phot_g_mean_mag=gmag"),
        ("ra,dec,G,Equinox\n100,20,9,B1950\n", "taken as ICRS"),
        ("ra,dec\n100,20\n", "1 of its 1 sources have no G magnitude"),
        ("ra,dec,G\n100,20,9\n200,10,\n", "1 of its 2 sources have no G magnitude"),
        ("ra,dec,G,pmra_hg,pmdec\n100,20,9,1,1\n", "--column pmra=pmra_hg"),
    ],
)
def test_a_sky_gets_one_warning_of_a_default_that_matters(tmp_path, caplog, text, message):
    config = {"simulation": {"sky": str(saved(tmp_path, text)), "years": 1}}
    agisdb.forecast(config=config, vary={"solar_aspect_deg": [45, 50]}, progress=False)
    assert [message in each for each in caplog.messages if "table.csv" in each] == [True]


EDGES = Time([["2016-01-15T06:00", "2016-02-20T00:00"], ["2017-03-01T00:00", "2017-03-02T12:30"]])
GAP_FORMS = {
    "start,end": EDGES.isot,
    "Start (UTC),Stop (UTC)": EDGES.iso,
    "from,to": EDGES.strftime("%d/%m/%Y %H:%M"),
    "begin,end": EDGES.strftime("%d %b %Y %H:%M"),
    "tstart,tend": (EDGES + 2 * u.h).strftime("%Y-%m-%dT%H:%M+02:00"),
    "start_mjd,end_mjd": EDGES.tcb.mjd,
    "gap_start,gap_end": EDGES.tcb.jd,
    "start [JD-2450000],end [JD-2450000]": EDGES.tcb.jd - 2450000,
    "start [yr],end [yr]": EDGES.tcb.jyear,
    "start [decimal year],end [decimal year]": EDGES.tcb.decimalyear,
    "start_obmt [ns],end_obmt [ns]": ((EDGES.tcb.jyear - 2015) * 1461 + 1717.6256) * 21600e9,
    "start_obmt,end_obmt": (EDGES.tcb.jyear - 2015) * 1461 + 1717.6256,
}


@pytest.mark.parametrize("header", GAP_FORMS)
def test_gaps_are_those_of_astropy(tmp_path, header, caplog):
    rows = "".join(f"{start},{end}\n" for start, end in GAP_FORMS[header])
    found = read_gaps(saved(tmp_path, f"{header}\n{rows}"))
    assert found / 1e9 == pytest.approx((EDGES.tcb.jd - 2455197.5) * 86400, abs=1e-3, rel=0)
    assert not caplog.text


def test_a_list_of_no_gaps_is_read(tmp_path):
    assert read_gaps(saved(tmp_path, "start,stop\n")).shape == (0, 2)


def test_gaps_in_memory_are_those_of_astropy():
    dates = pd.DataFrame(EDGES.datetime64, columns=["start", "end"])
    for table in (dates, Table({"start": EDGES[:, 0], "end": EDGES[:, 1]})):
        assert read_gaps(table) / 1e9 == pytest.approx((EDGES.tcb.jd - 2455197.5) * 86400, abs=1e-3, rel=0)


@pytest.mark.parametrize(
    "rows, message",
    [
        ("01/02/2016,03/02/2016", "row 1, column start: .* the day or the month first"),
        ("Jan 2016,Feb 2016", "is not a date"),
        ("2016-02-30,2016-03-05", "is not a date"),
        ("2016-03-05,2016-03-01", "ends before it starts"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_gaps(saved(tmp_path, f"start,end\n{rows}\n"))
