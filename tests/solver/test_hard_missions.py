"""Missions that nobody chose, and hard ones from outside, each judged by the scheme cg."""

import re

import pytest
from random_missions import draw, judged, try_seed

import agisdb
from agisdb.simulator.recipe import preset_names

HARD = ("broken-year", "dead-time", "dirty", "gaianir-small", "gaianir", "gamma-with-gaps", "hipparcos-small")


def verdict_on(name, shared, folder):
    """The first line of a mission's file names its preset, and the options of its solve."""
    config = shared / "missions" / f"{name}.toml"
    first = config.read_text().splitlines()[0]
    database = agisdb.simulate(folder / "hard.agis", re.search(r"preset (\w+)", first)[1], config=config)
    return judged(database, **dict(re.findall(r"--(\w+) (\w+)", first))), database


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("name", [*HARD, "monthly-calibration"])
def test_a_hard_mission_converges_in_few_passes(name, shared, tmp_path):
    verdict, _ = verdict_on(name, shared, tmp_path)
    assert verdict.is_quick, verdict


@pytest.mark.slow
@pytest.mark.reference
def test_a_mission_that_is_too_thin_is_refused_before_its_first_step(shared, tmp_path):
    verdict, database = verdict_on("one-strip", shared, tmp_path)
    assert verdict.is_refused and "add sources" in verdict.stop_reason
    assert not database.sql("FROM iterations").fetchall()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(preset_names())))
def test_a_random_mission_of_each_preset(seed):
    verdict = try_seed(seed)
    assert verdict.is_quick, (draw(seed), verdict)


@pytest.mark.slow
def test_the_real_law_has_no_transits_opposite_a_field_beside_its_jumps(tmp_path):
    mission = draw(19)
    database = agisdb.simulate(tmp_path / "gaia.agis", mission.preset, config=mission.config)
    assert database.sql("SELECT max(abs(residual_al)) FROM residuals").fetchall()[0][0] < 1000
