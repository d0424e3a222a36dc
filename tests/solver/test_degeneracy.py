"""Effects that the sources or the attitude can take up are named, and no others."""

import numpy as np
import pytest
from dense_normals import dense_covariance

import agisdb

QUICK = {"weights": "formal", "tolerance_mas": 1e-2}
# Along scan, the parallax factor is sin(xi) sin(Omega + fov * basic angle / 2).
PARALLAX_LIKE = "fov * cos(spin_phase_rad)"
NARROW = 0.0008  # a scale: the wider the fields, the better they tell it from a parallax
HEALTHY = [
    {"preset": "large_scale_al", "interval_days": 300},
    {"preset": "large_scale_ac"},
    {"preset": "chromaticity"},
    {"preset": "cti"},
    {"name": "magnitude", "cells": ["fov"], "basis": ["phot_g_mean_mag - 15"]},
]


def statuses(database, effect="mine"):
    return database.sql(
        f"SELECT DISTINCT status, error FROM calibration WHERE effect = '{effect}'"
    ).fetchall()


def solved(tiny, *effects, blocks="SAC", scale=None, sources=200, **sections):
    simulation = {"inject": [], "scale": scale}
    database = tiny({"simulation": simulation, "calibration": list(effects), **sections}, sources=sources)
    assert database.solve(blocks, **QUICK).stop_reason == "converged"
    return database


def test_a_constant_along_scan_is_the_attitudes(tiny, caplog):
    """With so many parameters beside it that the loads are random."""
    database = solved(tiny, {"name": "mine"}, {"name": "other", "cells": ["strip"], "basis": "nu_eff - 1.43"})
    assert statuses(database) == [("undetermined", None)]
    assert {status for status, _ in statuses(database, "other")} == {"ok"}
    (caution,) = database.status().cautions
    assert "do not determine the effect 'mine': the attitude can take it up" in caution
    assert caution in caplog.messages


@pytest.mark.slow
def test_a_basic_angle_that_follows_the_sun_is_the_parallaxes_and_the_attitudes(tiny):
    database = solved(tiny, {"name": "mine", "basis": PARALLAX_LIKE}, scale=NARROW)
    ((status, error),) = statuses(database)
    (caution,) = database.status().cautions
    assert status == "weak" and "'mine' from sources and attitude" in caution
    factor = np.sqrt(dense_covariance(database)[2][-3, -3]) / error
    assert 0.85 * factor < float(caution.split("factor of ")[1].split()[0]) < 1.05 * factor


@pytest.mark.slow
@pytest.mark.reference
def test_the_parallax_factor_is_the_sources(shared, tmp_path):
    config = {"calibration": [{"name": "mine", "basis": "parallax_factor_al"}]}
    given = shared / "dr4/agis/ten_sources_epochs.parquet"
    database = agisdb.import_files(tmp_path / "epochs.agis", given, config=config)
    database.solve("SC", **QUICK)
    assert statuses(database) == [("undetermined", None)]
    assert any("'mine': the sources can take it up" in text for text in database.status().cautions)


@pytest.mark.slow
def test_a_harmonic_of_the_basic_angle_is_named(tiny):
    database = solved(tiny, blocks="SAG", scale=0.002, sources=400, globals={"basic_angle_harmonics": 2})
    named = database.sql("SELECT name FROM global_parameters WHERE status != 'ok'").fetchall()
    assert named == [("basic_angle_cos_1",)]
    assert "basic_angle_cos_1" in database.status().cautions[0]


@pytest.mark.slow
def test_presets_and_healthy_effects_pass_in_silence(tiny):
    database = solved(tiny, *HEALTHY)
    assert database.status().cautions == []
    assert set(database.table("calibration")["status"]) == {"ok", "no observations"}
