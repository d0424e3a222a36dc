"""Effects are injected and recovered."""

import numpy as np
import pytest
from calibration_missions import LARGE_SCALE, compared, mission, solved, worst_constraint_mas

OWN = [
    {
        "name": "by magnitude",
        "cells": [
            "floor(phot_g_mean_mag / 2)",
            "CASE WHEN mu < 1000 THEN 'low' WHEN mu < 1500 THEN 'it''s' END",
        ],
        "basis": ["fov * sin(9 * obs_time_year)", "fov * (nu_eff - 1.43) ^ 2"],
    },
    {
        "name": "across",
        "direction": "ac",
        "cells": ["strip"],
        "basis": "cos(40 * mission_fraction)",
        "constraints": [{"weight": "if(strip LIKE 'AF%', 2, 1)"}],
    },
]
EFFECTS = [
    *LARGE_SCALE,
    {"preset": "small_scale_al", "columns_per_cell": 200},
    {"preset": "chromaticity"},
    {"preset": "cti"},
    *OWN,
]
GATES = {"enabled": True, "thresholds": [[12, 15.0], [10, 14.0]]}
# An observation that an effect pushes across its own step cannot be simulated, so steps are made rare.
RARE_INJECTIONS = {"instrument": {"charge_injection_period_s": 100_000}}
COLOUR = {"name": "colour", "basis": "nu_eff - 1.43"}


def random(effects, rms=0.3):
    return [effect | {"rms": rms} for effect in effects]


def assert_recovered(database, effects):
    found = compared(database)
    assert found.effect.nunique() == len(effects) and set(found.status) == {"ok"}
    assert found.delta.abs().groupby(found.effect).max().max() < 9e-5
    assert worst_constraint_mas(database) < 1e-11
    assert database.sql("SELECT max(abs(delta_parallax)) FROM errors").fetchall()[0][0] < 1e-4
    return found


@pytest.mark.slow
def test_effects_are_recovered_without_noise(tmp_path):
    database = solved(mission(tmp_path / "m.agis", EFFECTS, random(EFFECTS), RARE_INJECTIONS, gates=GATES))
    found = assert_recovered(database, EFFECTS)
    assert set(found.gate.dropna()) == {0, 10, 12}
    assert {"7, it's", "7, NULL"} <= set(found.cell)
    across = found[found.effect == "across"]
    assert abs(np.where(across.strip.str.startswith("AF"), 2, 1) @ across.value) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "others",
    [
        [],
        [{"preset": "large_scale_al", "frozen": True}],
        [{"name": "plane", "cells": ["fov"], "basis": {"legendre": "mu", "degree": 2}}],
    ],
    ids=["alone", "frozen", "coarser"],
)
def test_the_small_scale_keeps_what_no_large_scale_describes(tmp_path, others):
    small = {"preset": "small_scale_al", "columns_per_cell": 400}
    # An offset, a slope and a curvature, which differ between the CCDs and cancel over them.
    value = "(ccd_row - 4) * (0.2 + pixel_column / 2000) ^ 2 * (strip = 'AF1')::INT"
    found = compared(solved(mission(tmp_path / "m.agis", [*others, small], [small | {"value": value}])))
    assert found.truth.abs().max() > 2 and set(found.status) == {"ok"}
    assert found.delta.abs().max() < 1e-4


@pytest.mark.slow
def test_a_small_scale_in_colour_is_bound_only_by_a_large_scale_in_colour(tmp_path):
    small = {"name": "fine", "cells": ["strip", "column"], "columns_per_cell": 500, "basis": "nu_eff - 1.43"}
    model = [*LARGE_SCALE, COLOUR, small]
    value = "if(strip = 'AF1', 1, if(strip = 'AF2', -1, 0)) * pixel_column / 1000"
    found = compared(solved(mission(tmp_path / "m.agis", model, [small | {"value": value}])))
    assert found.truth.abs().max() > 1 and set(found.status) == {"ok"}
    assert found.delta.abs().max() < 1e-4


@pytest.mark.slow
def test_with_noise_the_errors_are_as_stated(tmp_path):
    database = mission(tmp_path / "m.agis", EFFECTS, random(EFFECTS), gates=GATES, noise=True)
    found = compared(solved(database, tolerance_mas=1e-3))
    normalised = found.delta / found.error
    assert len(found) > 500 and 0.9 < normalised.std() < 1.2
    assert np.sqrt((normalised**2).groupby(found.effect).mean()).max() < 2


@pytest.mark.slow
def test_the_terms_of_the_scan_rate_are_recovered(tmp_path):
    model = [{"preset": "speed_mismatch"}, {"preset": "gate_e2", "frozen": False, "value": 0}]
    injected = [{"preset": "speed_mismatch", "rms": 1e-3}, {"preset": "gate_e2", "value": 2e-3}]
    database = solved(mission(tmp_path / "m.agis", model, injected, gates=GATES))
    found = compared(database)
    assert set(found.status) == {"ok"} and (found.delta / found.error).abs().max() < 0.01
    assert database.sql("SELECT max(abs(delta_parallax)) FROM errors").fetchall()[0][0] < 1e-4


def test_harmonics_of_the_basic_angle_are_recovered(tmp_path):
    waves = {
        "name": "waves",
        "basis": "fov * (0.7 * sin(spin_phase_rad) - 0.4 * cos(2 * spin_phase_rad)) / 2",
    }
    settings = {"globals": {"basic_angle_harmonics": 2}}
    database = solved(mission(tmp_path / "m.agis", [], [waves | {"value": 1}], settings), "SAG")
    found = dict(
        database.sql("SELECT name, value FROM global_parameters WHERE name LIKE 'basic%'").fetchall()
    )
    truth = {"cos_1": 0, "sin_1": 0.7, "cos_2": -0.4, "sin_2": 0}
    assert found == pytest.approx({f"basic_angle_{name}": value for name, value in truth.items()}, abs=1e-4)


@pytest.mark.slow
def test_a_colour_term_is_diagnosed_then_applied_then_diagnosed(tmp_path):
    database = mission(tmp_path / "m.agis", [COLOUR | {"diagnostic": True}], [COLOUR | {"value": 0.5}])
    for diagnostic in (True, False, True):
        solved(database, config={"calibration": [COLOUR | {"diagnostic": diagnostic}]})
        value, applied = database.sql("SELECT value, applied FROM calibration").fetchall()[0]
        assert value == pytest.approx(0.5, abs=1e-4) and applied != diagnostic
        harm = database.sql("SELECT stddev(residual_al) FROM residuals").fetchall()[0][0]
        assert harm > 0.01 if diagnostic else harm < 1e-4


@pytest.mark.slow
def test_an_effect_that_repeats_the_attitude_does_no_harm(tmp_path):
    basis = ["1", "mission_fraction"]
    database = solved(mission(tmp_path / "m.agis", [{"name": "turn", "basis": basis}], []))
    assert database.sql("SELECT max(abs(delta_parallax)) FROM errors").fetchall()[0][0] < 1e-4
