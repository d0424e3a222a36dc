"""The folders of ../shared/data/side-tables, each with its own command; and warnings of a poor fit."""

import re
import shlex

import pandas as pd
import pytest
from binaries import PRERELEASE

import agisdb

pytestmark = pytest.mark.reference

# For each folder: what its one warning or refusal says, if it gets one; and values of its first row.
CASES = {
    "forecast-magnitudes-drawn": (None, {"phot_g_mean_mag": 12.1}),
    "forecast-vizier-names": (None, {"phot_g_mean_mag": 11.87}),
    "gaps-other-names": (None, 170),
    "prior-error-unit": ("ra_error.deg.", {}),
    "prior-positions-dropped": ("1 of 3 sources disagrees", {"prior_dof": 5, "pmra": 134.59}),
    "prior-wrong-epoch-few": ("Most sources disagree", {}),
    "rv-archive-names": (None, {"period": 639.97, "rv_n_obs": 30}),
    "rv-datalink-bundle": (None, {"period": 520.28, "rv_n_obs": 18}),
    "rv-drift-no-warning": (None, {"eccentricity": 0.152, "rv_n_obs": 50}),
    "rv-four-columns": ("no header row", None),
    "rv-header-not-found": ("VizieR's plain-text", None),
    "rv-instrument-column": (None, {"period": 640.09, "rv_n_obs": 40}),
    "rv-reduced-bjd": (None, {"period": 519.98, "rv_n_obs": 20}),
    "rv-same-spectra-twice": ("share their times", {"period_error": 0.08, "rv_n_obs": 24}),
    "rv-validity-flag": (None, {"period": 520.06, "rv_n_obs": 27}),
    "targets-ra-in-hours": ("may be in hours", 529),
    "targets-sexagesimal": (None, 68),
}


@pytest.fixture
def run(cli, shared, tmp_path, monkeypatch):
    def in_folder(name, *more):
        monkeypatch.chdir(folder := shared / "side-tables" / name)
        command = re.search(r"agisdb (.*)", (folder / "RIGHT.txt").read_text())[1]
        return cli(*[tmp_path / word if word == "out.csv" else word for word in shlex.split(command)], *more)

    return in_folder


@pytest.mark.parametrize("name", CASES)
def test_each_folder_gives_its_right_result(run, tmp_path, name):
    (said, expected), done = CASES[name], run(name)
    doubts = [
        line for line in done.err.splitlines() if re.match("Warning|Error", line) and "lack" not in line
    ]
    assert [bool(re.search(said, line)) for line in doubts] == [True] if said else not doubts
    assert done.status == (2 if expected is None else 0)
    if isinstance(expected, int):
        assert len(done.out.splitlines()) - 1 == expected
    elif expected:
        first = pd.read_csv(tmp_path / "out.csv").iloc[0]
        assert first[list(expected)].to_dict() == pytest.approx(expected, abs=0.011)


def test_the_options_that_the_messages_name_give_the_clean_results(run, tmp_path):
    assert len(run("targets-ra-in-hours", "--column", "ra=ra[h]").out.splitlines()) - 1 == 632
    run("rv-four-columns", "--column", "radial_velocity=col2[m/s]", "--column", "instrument=col4")
    assert pd.read_csv(tmp_path / "out.csv").semi_amplitude_primary[0] == pytest.approx(0.5763, abs=1e-4)
    run("prior-error-unit", "--column", "ra_error=[deg]", "--column", "dec_error=[deg]")
    assert pd.read_csv(tmp_path / "out.csv").pmra[0] == pytest.approx(-64.35, abs=0.01)


def test_outliers_that_ruin_a_fit_get_a_warning(caplog):
    agisdb.fit(PRERELEASE, progress=False)
    agisdb.fit(PRERELEASE, all_rows=True, weights="decay", progress=False)
    assert not caplog.text
    agisdb.fit(PRERELEASE, all_rows=True, progress=False)
    assert "up to 5.85e+03" in caplog.text and "--weights decay" in caplog.text


@pytest.mark.parametrize("suffix", ["csv", "fits", "vot"])
def test_fit_reads_exported_transits(tmp_path, suffix):
    source_id, path = 1457486023639239296, tmp_path / f"transits.{suffix}"
    database = agisdb.import_files(tmp_path / "a.agis", PRERELEASE, progress=False)
    database.export(path, layout="transits", source_id=source_id)
    (found,) = agisdb.fit(path, model="orbit", progress=False).to_pylist()
    assert found["source_id"] == source_id
    assert (found["period"], found["parallax"]) == pytest.approx((578.96, 13.6235), rel=2e-5)
