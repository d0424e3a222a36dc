import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord

from agisdb.analysis.frame.reference import read_catalogue, read_reference
from agisdb.errors import InputError

ICRF = """Made-up sources in the layout of ICRF3.
ICRF Designation        IERS Des. Inf.  Right Ascension       Declination
--------------------------------------------------------------------------
ICRF J010000.0-003000    0057-007  D    01 00 00.00000000    -00 30 00.0000000     0.00001000     0.0002000 -0.0600   56000.0  52000.0  57000.0     4    200      0
ICRF J123000.0+600036    1227+60A       12 30 00.00000000     60 00 00.0000000     0.00002000     0.0001000  0.1000   56000.0  52000.0  57000.0     4    200      0
"""  # noqa: E501


@pytest.mark.parametrize(
    "saved",
    [
        ICRF.encode(),
        ICRF.replace("\n", "\r\n").encode("utf-8-sig") + b"\r\n",
        ICRF.encode("utf-16"),
        gzip.compress(ICRF.encode(), mtime=0),
        ICRF[ICRF.index("ICRF J") :].encode(),
    ],
)
def test_icrf_signs_and_seconds_of_time(tmp_path, saved):
    (tmp_path / "icrf.txt").write_bytes(saved)
    table = read_reference(tmp_path / "icrf.txt").table.to_pydict()
    assert (table["iers_name"], table["ra"], table["dec"]) == (
        ["0057-007", "1227+60A"],
        [15, 187.5],
        [-0.5, 60],
    )
    assert table["ra_error"] == pytest.approx([0.15, 0.15], rel=1e-4)
    assert (table["dec_error"], table["ra_dec_corr"]) == ([0.2, 0.1], [-0.06, 0.1])
    assert "source_id" not in table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ICRF[:-62], "line 5: .* is not a complete ICRF3 row"),
        (ICRF.replace("-00 30", "-00 3O"), "line 4: .* is not a complete ICRF3 row"),
        (ICRF.replace("12 30", "12 70"), "line 5: .* more than 60"),
        ("source_id,ra,dec\n1,10,91\n", "row 1, column dec: 91.0 is outside -90 to 90 deg"),
        ("source_id,ra,dec\n1,10,20\n2,10,\n", "row 2, column ra: 10.0 is given without dec"),
        ("source_id,pmdec\n1,10\n", "column pmdec: 10.0 is given without pmra"),
        ("source_id,ra,dec,ra_error\n1,10,20,-1\n", "column ra_error: -1.0 is outside 0 to"),
        ("source_id,ra,dec,ra_dec_corr\n1,10,20,2\n", "is outside -1 to 1"),
        ("source_id,ra,dec,epoch\n1,10,20,57388\n", "column epoch: 57388.0 is outside 1000 to 9999 yr"),
        ("source_id,ra,dec\n1,10,20\n1,11,21\n", "row 2, column source_id: 1 appears twice"),
        ("source_id,x,y,ra_error\n1,10,20,1\n", "a column ra_error, but no column ra"),
        ("source_id,pmra,pmdec\n1,1,1\n,1,1\n", "row 2: the source has no source_id"),
        ("x,y\n1,2\n", "the file has x, y"),
        ("source_id,ra,dec\n", "no rows"),
    ],
)
def test_faults_name_the_file_the_place_and_the_cause(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.csv.*{message}"):
        read_reference(tmp_path / "bad.csv")


def test_kinds_share_a_table(tmp_path):
    text = "source_id,RA,Dec,pmra,pmdec,epoch,pm_relative,note\n"
    text += "4611686018427387905,,,,,,,a\n2,1,2,3,4,2000,yes,b\n"
    (tmp_path / "reference.csv").write_text(text)
    quasar, star = read_reference(tmp_path / "reference.csv").table.to_pylist()
    assert quasar == dict.fromkeys(star) | {"source_id": 2**62 + 1}
    assert star == dict(source_id=2, ref_epoch=2000, ra=1, dec=2, pmra=3, pmdec=4, pm_relative=True)


def test_a_catalogue_keeps_its_columns_in_order_and_needs_an_epoch(tmp_path):
    (tmp_path / "a.csv").write_text("note,dec,ra,ref_epoch\nx,1,2,2016\n")
    assert read_catalogue(tmp_path / "a.csv").column_names == ["note", "dec", "ra", "ref_epoch"]
    (tmp_path / "b.csv").write_text("ra,dec\n1,2\n")
    with pytest.raises(InputError, match="has no ref_epoch"):
        read_catalogue(tmp_path / "b.csv")


@pytest.mark.reference
def test_icrf3_reads_as_astropy_parses_its_positions(shared):
    path = shared / "catalogues" / "icrf3sx.txt"
    table = read_reference(path).table
    lines = [line for line in path.read_text().splitlines() if line.startswith("ICRF J")]
    sky = SkyCoord(
        [line[40:57] for line in lines], [line[61:78] for line in lines], unit=("hourangle", "deg")
    )
    assert len(table) == 4536
    assert np.abs(table["ra"].to_numpy() - sky.ra.deg).max() < 1e-12
    assert np.abs(table["dec"].to_numpy() - sky.dec.deg).max() < 1e-12
    assert np.count_nonzero((sky.dec.deg < 0) & (sky.dec.deg > -1)) == 42


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.1, 30])
def test_a_reference_of_stars_without_their_motions_gets_a_warning(cli, tmp_path, speed):
    rng = np.random.default_rng(0)
    stars = {"source_id": np.arange(40), "ra": rng.uniform(0, 360, 40), "dec": rng.uniform(-60, 60, 40)}
    catalogue = stars | {"ref_epoch": np.full(40, 2016.0)}
    catalogue |= {name: rng.normal(0, speed, 40) for name in ("pmra", "pmdec")}
    catalogue |= {f"{name}_error": np.full(40, 0.1) for name in ("ra", "dec", "pmra", "pmdec")}
    for name, columns in (("catalogue", catalogue), ("reference", stars)):
        pq.write_table(pa.table(columns), tmp_path / name)
    done = cli(
        "rotate", tmp_path / "catalogue", "--reference", tmp_path / "reference", "--out", tmp_path / "o.csv"
    )
    assert done.status == 0 and ("move like stars" in done.err) == (speed > 1)
