"""Whatever the transit table holds, the answer is right; and what cannot be solved is told so."""

import shutil

import numpy as np
import pytest
from calibration_missions import mission
from dense_normals import dense_covariance
from random_missions import astrometry

import agisdb
from agisdb.normal.krylov import Goal
from agisdb.normal.table.operator import TableOperator
from agisdb.solver import solve as solving
from agisdb.solver.estimate import Estimate
from agisdb.solver.operator import PassOperator
from agisdb.solver.system import ReducedSystem
from agisdb.store.state import read_state

CONFIG = {
    "simulation": {"years": 1.5, "dead_time": 0.1},
    "attitude": {"order": 4},
    "calibration": [{"preset": "large_scale_al", "cells": ["fov"], "interval_days": 200}],
}
COLOUR = {"name": "colour", "basis": ["nu_eff - 1.43"]}


def copy_of(database, folder):
    return agisdb.open(shutil.copytree(database.path, folder / "copy.agis"))


def log_of(database):
    return database.sql("FROM iterations").df()


def largest_difference_uas(one, other):
    return 1000 * np.abs(astrometry(one)[0] - astrometry(other)[0])[:, 1:].max()


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return agisdb.simulate(tmp_path_factory.mktemp("guarantee") / "start.agis", config=CONFIG, sources=300)


@pytest.fixture(scope="module")
def by_cg(start, once):
    def make(path):
        database = agisdb.open(shutil.copytree(start.path, path))
        assert database.solve("SACG", scheme="cg", weights="formal").stop_reason == "converged"

    return once("by_cg", make)


def spoil_table(monkeypatch, factor):
    """Multiply the table's cross terms, which are all that its rows give."""
    from_rows, rng = TableOperator.from_rows, np.random.default_rng(5)

    def spoilt(*given):
        sums = from_rows(*given)
        return sums * (rng.normal(size=sums.shape) if factor == "noise" else factor)

    monkeypatch.setattr(TableOperator, "from_rows", spoilt)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.5, -1, "noise", 1.02, 0.5, -1e6, np.nan])
def test_a_spoilt_table_costs_passes_but_not_the_answer(start, by_cg, tmp_path, monkeypatch, factor):
    spoil_table(monkeypatch, factor)
    database = copy_of(start, tmp_path)
    assert database.solve("SACG", weights="formal").stop_reason == "converged"
    objectives = log_of(database)["objective"].to_numpy()
    assert (np.diff(objectives) < 2e-8 * objectives[1:]).all()  # Aligning the frame changes it that much.
    assert largest_difference_uas(database, by_cg) < 0.1


def total_errors(database):
    source_ids = database.sql("SELECT source_id FROM catalogue ORDER BY 1 LIMIT 1").fetchnumpy()["source_id"]
    database.covariance(probes=4)
    totals = database.sql("SELECT parallax_error_total FROM catalogue ORDER BY source_id").df().to_numpy()
    return np.append(totals, database.covariance(source_ids)["covariance"].to_numpy()[::6])


@pytest.fixture(scope="module")
def sound_errors(by_cg, tmp_path_factory):
    return total_errors(copy_of(by_cg, tmp_path_factory.mktemp("guarantee")))


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.5, -1, "noise"])
def test_a_spoilt_table_does_not_harm_total_errors(by_cg, sound_errors, tmp_path, monkeypatch, factor):
    spoil_table(monkeypatch, factor)
    assert total_errors(copy_of(by_cg, tmp_path)) == pytest.approx(sound_errors, rel=0.02)


@pytest.mark.slow
def test_a_breakdown_is_no_result(by_cg, tmp_path, monkeypatch):
    database = copy_of(by_cg, tmp_path)
    multiply = PassOperator.multiply
    monkeypatch.setattr(PassOperator, "multiply", lambda *given, **named: -multiply(*given, **named))
    monkeypatch.setattr(TableOperator, "multiply", lambda _, rows: -rows)
    with pytest.raises(agisdb.AgisError, match="total errors cannot be computed"):
        database.covariance()
    with pytest.raises(agisdb.AgisError, match="total errors cannot be computed"):
        agisdb.forecast(config=CONFIG, sources=300, total=True)
    with pytest.raises(agisdb.AgisError, match="the solve has broken down"):
        database.solve("SA", weights="huber")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["si", "hybrid"])
def test_the_first_step_that_raises_the_objective_is_not_committed(start, tmp_path, monkeypatch, scheme):
    database, move = copy_of(start, tmp_path), Estimate.move
    monkeypatch.setattr(Estimate, "move", lambda estimate, step: move(estimate, 2.5 * step))
    with pytest.raises(agisdb.AgisError, match="the solution diverges"):
        database.solve(scheme=scheme, weights="formal")
    assert len(log_of(database)) == 1


@pytest.mark.slow
def test_exact_parallaxes_of_a_prior_do_not_end_the_solve(start, tmp_path):
    database = copy_of(start, tmp_path)
    query = """SELECT source_id, ref_epoch, COLUMNS('^true_(ra|dec|parallax|pm.*)$') AS '\\1',
        1e-6 AS parallax_error,
        1e3 AS ra_error, 1e3 AS dec_error, 1e3 AS pmra_error, 1e3 AS pmdec_error
        FROM errors JOIN catalogue USING (source_id)"""
    last = database.solve(weights="formal", prior=database.sql(query).df())
    uwe = database.sql("SELECT median(sqrt(astrometric_chi2_al / (astrometric_n_obs_al - 5))) FROM catalogue")
    assert last.stop_reason == "converged" and last.iteration > 2
    assert uwe.fetchall()[0][0] == pytest.approx(0.99, abs=0.02)


@pytest.mark.slow
def test_a_converged_solve_is_confirmed_in_one_pass_however_often(start, tmp_path):
    database = copy_of(start, tmp_path)
    database.solve(weights="formal")
    for _ in range(6):
        again = database.solve(weights="formal")
        assert (again.step, again.passes, again.stop_reason) == ("two-level", 1, "converged")


@pytest.mark.slow
def test_a_diagnostic_effect_is_solved_to_its_end_or_says_so(tmp_path, monkeypatch):
    database = mission(tmp_path / "m.agis", [COLOUR | {"diagnostic": True}], [COLOUR | {"value": 0.5}])
    query = "SELECT value, status FROM calibration"
    database.solve(weights="formal", iterations=2)
    assert database.sql(query).fetchall() == [(pytest.approx(0.5, abs=1e-4), "ok")]
    monkeypatch.setattr("agisdb.solver.findings.diagnosis.DIAGNOSTIC_GOAL", Goal(most_steps=1))
    database.solve(weights="formal", iterations=1)
    assert database.sql(query).fetchall()[0][1] == "not converged"
    assert any("diagnostic effects ('colour')" in text for text in database.status().cautions)


@pytest.mark.slow
def test_a_solve_that_has_not_converged_does_not_blame_the_model(start, tmp_path, monkeypatch, cli):
    monkeypatch.setattr(solving, "MAX_ITERATIONS", 2)
    result = cli("solve", copy_of(start, tmp_path).path, "--scheme", "si", "--weights", "formal")
    said = " ".join((result.out + result.err).split())
    assert result.status == 1 and "not the least-squares solution" in said
    assert "this may be its doing" in said and "outliers" not in said


@pytest.mark.slow
def test_knots_that_outnumber_the_observations_are_refused_before_any_work(start, tmp_path, monkeypatch):
    monkeypatch.setattr(ReducedSystem, "evaluate", lambda *_, **__: pytest.fail("a pass began"))
    close = {"attitude": {"knot_interval_s": 10}}
    with pytest.raises(agisdb.InputError, match=r"undetermined.* 4,\d{3},\d{3} knot"):
        copy_of(start, tmp_path).solve(config=close)
    monkeypatch.setattr("agisdb.creation.mission_state", lambda *_: pytest.fail("the simulation began"))
    with pytest.raises(agisdb.InputError, match=r"undetermined.* raise attitude.knot_interval_s"):
        agisdb.simulate(tmp_path / "close.agis", config=close, sources=200)


@pytest.mark.slow
def test_the_prior_on_weak_coefficients_leaves_the_errors_of_a_dense_inverse(tmp_path):
    """The dense inverse has no such prior. Three quasars and a late epoch also try the frame rotator."""
    config = {"simulation": {"years": 1.2}, "attitude": {"knot_interval_s": 40_000}}
    database = agisdb.simulate(tmp_path / "weak.agis", "hipparcos", config=config, sources=200)
    assert database.solve(weights="formal").iteration < 10
    assert read_state(database.path).tables["attitude_prior"].num_rows > 3
    source_ids, dense, _ = dense_covariance(database)
    found = database.covariance(source_ids[:6])["covariance"].to_numpy().reshape(30, 30)
    assert np.sqrt(found.diagonal()[2::5]) == pytest.approx(np.sqrt(dense.diagonal()[2:30:5]), rel=0.01)


@pytest.mark.slow
def test_sky_mappers_hold_the_origin_across_scan_where_they_alone_measure_it(tiny):
    effects = [{"preset": "large_scale_al", "interval_days": 600}, {"preset": "large_scale_ac"}]
    database = tiny(
        {"simulation": {"ac_brighter_than": -2, "calibration_rms_mas": 0}, "calibration": effects}
    )
    assert database.solve(weights="formal").iteration < 10
    query = "SELECT max(abs(value / error)) FROM calibration WHERE effect = 'large_scale_ac' AND n_obs > 0"
    assert database.sql(query).fetchall()[0][0] < 4


@pytest.mark.slow
def test_a_turn_of_the_frame_that_spoils_the_fit_is_not_committed(start, tmp_path, monkeypatch):
    def spoilt(system, _):
        system.estimate.move(np.full(system.unknowns.size, 1e3))

    monkeypatch.setattr(solving, "_refresh", spoilt)
    database = copy_of(start, tmp_path)
    with pytest.raises(agisdb.AgisError, match="the solution diverges"):
        database.solve(weights="formal")
    assert not len(log_of(database))


@pytest.mark.slow
def test_a_diagnostic_effect_that_repeats_the_attitude_is_undetermined(tiny):
    effects = [
        {"name": "constant", "diagnostic": True},
        {"name": "fields", "cells": ["fov"], "basis": ["mu / 1e3"]},
    ]
    database = tiny({"calibration": effects}, sources=200)
    assert database.solve(weights="formal").passes < 100
    database.covariance(probes=2)
    query = "SELECT status, error, error_total FROM calibration WHERE effect = 'constant'"
    assert database.sql(query).fetchall() == [("undetermined", None, None)]
    assert any("do not determine the effect 'constant'" in text for text in database.status().cautions)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["two-level", "cg"])
def test_a_mission_whose_rounding_moves_the_sources_converges(tiny, scheme):
    database = tiny({"simulation": {"years": 0.2}}, sources=200)
    assert database.solve(weights="formal", iterations=15).stop_reason == "converged"
    assert database.solve(weights="formal", scheme=scheme, iterations=40).stop_reason == "converged"


@pytest.mark.slow
def test_the_frame_of_a_prior_that_outweighs_the_observations_gets_no_caution(tiny, tmp_path):
    """Positions from 50 years before give the sources a far better spin than they give the attitude."""
    earlier = tiny({"simulation": {"years": 2, "start_year": 1990.0}}, sources=200)
    earlier.solve(weights="formal")
    earlier.export(catalogue := tmp_path / "earlier.parquet")
    later = tiny({"simulation": {"years": 2, "start_year": 2040.0, "sky": str(catalogue)}}, sources=None)
    later.solve(weights="formal", prior=catalogue)
    assert not any("sets the frame" in text for text in later.status().cautions)


@pytest.mark.slow
def test_cells_with_one_observation_do_not_free_the_origin(tiny):
    """The mission ends two days into its last interval."""
    effect = {"preset": "large_scale_al", "interval_days": 182}
    database = tiny({"calibration": [effect], "simulation": {"calibration_rms_mas": 0}})
    assert database.solve(weights="formal").iteration < 9
    query = """SELECT max(abs(value)) FILTER (degree = 0), count(*) FILTER (status = 'undetermined')
        FROM calibration WHERE "interval" = 3"""
    [(largest_mas, held)] = database.sql(query).fetchall()
    assert largest_mas < 5 and held > 0
