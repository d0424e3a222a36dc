"""A scaled mission says so, and a setting that is ignored or inconsistent gets a message."""

import math

import pytest

from agisdb.simulator.account.doubts import doubts
from agisdb.simulator.recipe import preset_names, resolve

SMALL = {"years": 1, "af_strips": 1}


def test_a_scaled_mission_says_so_and_keeps_its_settings(cli, tmp_path):
    (tmp_path / "a.toml").write_text("[simulation]\nyears = 0.2\nscale = 0.01\noutliers = {fraction = 0.02}")
    result = cli(
        "simulate", tmp_path / "a.agis", "--config", tmp_path / "a.toml", "--sources", 20, "--seed", 7
    )
    # Gaia's seven rows are 0.693 degrees wide, and it spins at 60 arcsec/s.
    said = "by 0.01: fields 6.93° wide, spin 6 arcsec/s"
    assert (
        said in result.err and "Warning" not in result.err and said in cli("status", tmp_path / "a.agis").out
    )
    rows = cli("sql", tmp_path / "a.agis", "simulation", "--format", "csv").out.replace('"', "").splitlines()
    assert {"simulation.seed,7", "simulation.sources,20", "simulation.outliers.fraction,0.02"} < set(rows)


def test_a_mission_at_full_scale_is_not_called_scaled(tiny):
    status = tiny({"simulation": {"years": 0.01, "scale": 1}}, sources=20).status()
    assert status.scaling is None and "scaled " not in repr(status).replace(status.path, "")


@pytest.mark.parametrize(
    ("preset", "config", "message"),
    [
        ("gaia", {"simulation": {"years": 1}}, "2017.5, lies outside the mission, 2014.56 to 2015.56"),
        ("demo", {"instrument": {"focal_length_m": 35}}, f"calls for {35 * math.sqrt(0.001):.4g}"),
        ("demo", {"instrument": {"scan_rate_arcsec_s": 60}}, f"calls for {59.9605 * math.sqrt(0.001):.4g}"),
        ("demo", {"simulation": {"years": 2}, "mission": {"end_tcb_ns": 2 * 10**17}}, "years is ignored"),
        ("demo", {"simulation": {"gates": {"fuzz_mag": 1}}}, "needs simulation.gates.enabled"),
        ("demo", {"simulation": {"outliers": {"sigmas": 9}}}, "needs simulation.outliers.fraction"),
        ("demo", {"simulation": {"calibration_rms_mas": 1, "inject": []}}, "inject takes its place"),
        ("demo", {"simulation": {"calibration_rms_mas": 1}, "calibration": []}, "has a Legendre basis"),
        ("demo", {"simulation": {"jitter": [{"day": 1, "length_days": 1}]}}, "jitter[1] does nothing"),
        ("demo", {"attitude": {"extra_knots_tcb_ns": [5]}}, "1 outside the mission"),
        ("gaia", {"simulation": {"sources_at_full_scale": 10}}, "never scaled"),
    ],
)
def test_a_doubtful_setting_of_a_simulation_is_named(preset, config, message):
    (doubt,) = doubts(resolve(preset, config, None, None)[0], config)
    assert message in doubt


@pytest.mark.parametrize("preset", preset_names())
def test_the_presets_raise_no_doubt(preset):
    assert list(doubts(resolve(preset, None, None, None)[0], {})) == []


@pytest.mark.slow
def test_doubts_reach_the_user(tiny, cli, tmp_path, caplog):
    database = tiny({"simulation": SMALL, "mission": {"ref_epoch": 2030}})
    assert "mission.ref_epoch = 2015.50" in caplog.text
    (tmp_path / "a.toml").write_text("[simulation]\nseed = 2\n[globals]\nbasic_angle_harmonics = 1")
    said = cli("solve", database.path, "--config", tmp_path / "a.toml", "--iterations", 1).err
    assert "a.toml: [simulation] is ignored" in said and "solve with the blocks SACG" in said
    database.configure({"attitude": {"initial_error_mas": 5}})
    assert "initial_error_mas is ignored" in caplog.text


@pytest.mark.reference
def test_epoch_astrometry_has_no_use_for_a_missions_settings(shared, cli, tmp_path):
    (tmp_path / "a.toml").write_text("[simulation]\n[instrument]\nbasic_angle_deg = 90\nn_columns = 2000")
    data = shared / "dr4" / "GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml"
    said = cli("import", tmp_path / "a.agis", data, "--config", tmp_path / "a.toml").err
    assert "[simulation] is ignored" in said and "no use for instrument.basic_angle_deg; ignored" in said
