import shutil

import numpy as np
import pytest

import agisdb
from agisdb.solver.weights import renewal

QUERY = "SELECT delta_ra, delta_dec, delta_parallax, delta_pmra, delta_pmdec FROM errors ORDER BY source_id"


def errors_uas(database):
    return 1000 * database.sql(QUERY).df().to_numpy()


def copy_of(database, folder):
    return agisdb.open(shutil.copytree(database.path, folder))


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    config = {"simulation": {"years": 3, "magnitudes": [15, 16]}, "calibration": []}
    return agisdb.simulate(tmp_path_factory.mktemp("schemes") / "start.agis", config=config, sources=300)


@pytest.fixture(scope="module")
def by_cg(start, tmp_path_factory):
    database = copy_of(start, tmp_path_factory.mktemp("schemes") / "cg.agis")
    return database, database.solve("SAG", scheme="cg", weights="formal")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "order"),
    [("hybrid", "S[ACG]"), ("hybrid", "jacobi"), ("asi", "S[ACG]"), ("asi", "SACG"), ("si", "S[ACG]")],
)
def test_every_scheme_reaches_the_same_solution(start, by_cg, tmp_path, scheme, order):
    database = copy_of(start, tmp_path / "other.agis")
    last = database.solve("SAG", scheme=scheme, order=order, weights="formal")
    assert last.stop_reason == "converged" and last.iteration >= by_cg[1].iteration - 5
    assert np.abs(errors_uas(database) - errors_uas(by_cg[0])).max() < 0.1


@pytest.mark.slow
def test_jacobi_iterations_lower_the_objective(start, tmp_path):
    seen = []
    database = copy_of(start, tmp_path / "jacobi.agis")
    database.solve("SAG", scheme="si", order="jacobi", weights="formal", iterations=30, callback=seen.append)
    assert seen[-1].objective < 1e-2 * seen[0].objective and seen[-1].stop_reason == "iteration limit"


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "counts"), [("hybrid", (1, 6, 7)), ("two-level", (1, 2, 2))])
def test_a_solve_in_pieces_ends_where_a_whole_one_does(start, tmp_path, scheme, counts):
    whole, pieces = copy_of(start, tmp_path / "whole.agis"), copy_of(start, tmp_path / "pieces.agis")
    last = whole.solve(scheme=scheme)
    for count in counts:
        assert pieces.solve(scheme=scheme, iterations=count).stop_reason == "iteration limit"
    assert abs(pieces.solve(scheme=scheme).iteration - last.iteration) <= 3
    assert np.abs(errors_uas(whole) - errors_uas(pieces)).max() < 0.01
    again = whole.solve(scheme=scheme)
    assert (again.iteration, again.passes, again.stop_reason) == (last.iteration + 1, 1, "converged")


@pytest.mark.slow
def test_the_coarse_correction_saves_passes_and_changes_nothing(tiny, tmp_path, monkeypatch):
    config = {"simulation": {"sky": "galaxy", "years": 3}, "attitude": {"order": 6}, "calibration": []}
    corrected = tiny(config, sources=600)
    plain = copy_of(corrected, tmp_path / "plain.agis")
    quick = corrected.solve(scheme="cg", weights="formal")
    monkeypatch.setattr("agisdb.normal.blocks.coarse.MIN_CONTRAST", np.inf)
    assert quick.iteration < 0.8 * plain.solve(scheme="cg", weights="formal").iteration
    assert np.abs(errors_uas(corrected) - errors_uas(plain)).max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--blocks", "AC"], "give S"),
        (["--scheme", "newton"], "unknown scheme"),
        (["--weights", "archive"], "is a mission"),
        (["--order", "ASC"], "give one such as"),
        (["--scheme", "cg", "--order", "SACG"], "need the order"),
        (["--iterations", "0"], "1 or more"),
        (["--threads", "0"], "1 or more"),
    ],
)
def test_options_that_cannot_work_are_refused(start, cli, arguments, message):
    result = cli("solve", start.path, *arguments)
    assert result.status == 2 and message in result.err


@pytest.mark.slow
def test_weights_that_are_frozen_at_the_cap_bring_a_caution(tiny, monkeypatch, caplog):
    database = tiny({"simulation": {"outliers": {"fraction": 0.01}}, "calibration": []}, sources=200)
    with monkeypatch.context() as patch:
        patch.setitem(renewal.MAX_RENEWALS, "hybrid", 3)
        assert database.solve(scheme="hybrid", tolerance_mas=1e-3).stop_reason == "converged"
    assert "weights had not settled when they were frozen, after 3 renewals" in caplog.text
    assert any("not settled" in text for text in database.status().cautions)
    database.solve(scheme="hybrid", tolerance_mas=1e-3)
    assert not any("not settled" in text for text in database.status().cautions)


@pytest.mark.slow
def test_the_objective_of_conjugate_steps_is_the_sum_over_the_residuals(tiny, tmp_path):
    """With the sources fitted. From far off, the linear prediction errs by more than is left at the end."""
    far = {"simulation": {"source_error_mas": 1e4}, "attitude": {"initial_error_mas": 1e4}, "calibration": []}
    database = tiny(far, sources=200)
    query = """SELECT sum((residual_al / sigma_al) ^ 2) + sum((residual_ac / sigma_ac) ^ 2) FROM residuals"""
    for iterations in (3, 7, 7, 7):
        last = database.solve(scheme="cg", weights="formal", iterations=iterations)
        if last.step == "conjugate":
            fitted = agisdb.open(shutil.copytree(database.path, tmp_path / f"{last.iteration}.agis"))
            fitted.solve("S", weights="formal")
            assert last.objective == pytest.approx(fitted.sql(query).fetchall()[0][0], rel=0.01)
    objectives = database.sql("SELECT objective FROM iterations WHERE step = 'conjugate'").fetchall()
    assert len(objectives) > 15 and 0 < objectives[-1][0] < 1e-4 * objectives[0][0]
