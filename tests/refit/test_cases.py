"""Files that users really have, from ../shared/data/cases, with their right results."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

pytestmark = pytest.mark.reference

STAR_10 = {"parallax": 10, "pmra": 20, "pmdec": -30}
STAR_20 = {"ra_offset": 1, "dec_offset": -2, "parallax": 20, "pmra": 300, "pmdec": -150}


@pytest.fixture
def fit(cli, shared, tmp_path):
    def run(case, *options):
        path, out = sorted((shared / "cases" / case).iterdir())[0], tmp_path / "out.parquet"
        done = cli("fit", path, "--model", "5p", "--out", out, *options)
        return done, None if done.status else pq.read_table(out).to_pylist()[0]

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "star"),
    [
        ("astropy-mask-column", STAR_10),
        ("votable-float-null", STAR_10),
        ("second-table", STAR_10),
        ("dr4-bundle-all", STAR_20),
        ("fits-sourceid-header", STAR_20),
        ("pandas-csv-wrapped-arrays", STAR_20),
        ("votable-2d-char-binary2", STAR_20),
        ("flat-fov-1-2", STAR_20),
    ],
)
def test_the_star_is_found_without_a_word(fit, case, star):
    done, found = fit(case)
    assert "Warning" not in done.err and found["status"] == "ok"
    assert {name: found[name] for name in star} == pytest.approx(star, abs=1e-6)
    assert star is STAR_10 or found["source_id"] == 4318465066420528123


@pytest.mark.parametrize(
    ("case", "status", "words"),
    [
        ("votable-overflow", 0, "cut this result short"),
        ("no-used-flag", 0, "no column used_by_agis_al"),
        ("negatives-in-brackets", 2, "row 1, column obs_time_bary_corr"),
    ],
)
def test_a_doubtful_file_gets_a_word(fit, case, status, words):
    done, _ = fit(case)
    assert done.status == status and words in done.err


def test_huber_withstands_a_gross_outlier(fit):
    _, found = fit("huber-gross-outlier", "--weights", "huber")
    assert found["parallax"] == pytest.approx(20, abs=0.005)
    assert found["parallax_error"] == pytest.approx(0.011, abs=0.0005)


def test_a_table_written_by_stil_gives_radial_velocities(fit, shared):
    velocities = shared / "cases" / "votable-2d-char-binary2" / "rv_written_by_stil.xml"
    done, found = fit("votable-2d-char-binary2", "--radial-velocities", velocities)
    assert "Warning" not in done.err and 0 < abs(found["parallax"] - 20) < 0.001


def test_gap_lists(cli, shared):
    predict = ("predict", 42.0373, -31.4235, "--format", "csv", "--gaps")
    rows = cli(*predict, shared / "cases" / "gaps-in-years" / "gaps.csv").out.splitlines()[1:]
    assert len(rows) == 163 and not any(",2016-" in row for row in rows)
    done = cli(*predict, shared / "cases" / "spreadsheet-error-row" / "gaps.csv")
    assert done.status == 2 and "row 1, column start: '#DIV/0!'" in done.err


@pytest.fixture
def rotate(cli, shared, tmp_path):
    def run(case):
        catalogue, reference = sorted((shared / "cases" / case).iterdir())
        return cli("rotate", catalogue, "--reference", reference, "--out", tmp_path / "out.ecsv"), catalogue

    return run


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("case", ["rotate-drops-units", "archive-unit-names", "ecsv-2d-column"])
def test_a_catalogue_in_its_frame_comes_back_as_it_was(rotate, tmp_path, case):
    _, path = rotate(case)
    before, after = Table.read(path), Table.read(tmp_path / "out.ecsv")
    assert after.colnames == before.colnames
    for name in before.colnames:
        np.testing.assert_allclose(after[name].value, before[name].value, rtol=0, atol=1e-10)
        assert after[name].description == before[name].description
    assert (after["teff_gspphot"].unit, after["pmra"].unit) == ("K", "mas/yr")


def test_stars_are_not_taken_for_quasars(rotate):
    done, _ = rotate("rotate-stars-as-quasars")
    assert done.status == 2 and "pmra_hg, pmdec_hg" in done.err
