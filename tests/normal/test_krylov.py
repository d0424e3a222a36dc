"""The stepper against dense solves, and each reason for which it stops."""

import numpy as np
import pytest

from agisdb.normal.krylov import Directions, Goal, Stepper, Stop, iterate


class Unconstrained:
    def allowed_step(self, step):
        return step

    def unbalanced(self, rhs):
        return rhs

    def for_each(self, function, rows):
        for row in rows:
            function(row)


def matrix_with(eigenvalues, rng):
    axes = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return axes * eigenvalues @ axes.T


def solve(matrix, rhs, goal, precondition=np.copy, kept=None):
    steppers = [Stepper(row, Unconstrained(), goal, kept) for row in rhs]
    return iterate(steppers, lambda rows: rows @ matrix, precondition, Unconstrained()), steppers


@pytest.mark.parametrize("seed", range(10))
def test_a_preconditioner_that_differs_in_each_step_gives_the_dense_solution(seed):
    rng = np.random.default_rng(seed)
    matrix, rhs = matrix_with(10 ** rng.uniform(-2, 0, 40), rng), rng.normal(size=(3, 40))
    found, _ = solve(matrix, rhs, Goal(1e-8), lambda rows: rows * rng.uniform(0.9, 1.1, rows.shape))
    expected = np.linalg.solve(matrix, rhs.T).T
    assert found.stop is Stop.CONVERGED
    assert np.abs(found.values - expected).max() < 1e-6 * np.abs(expected).max()
    assert found.gains == pytest.approx((rhs * expected).sum(axis=1), rel=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_an_indefinite_matrix_is_a_breakdown(seed):
    rng = np.random.default_rng(seed)
    matrix = matrix_with(np.append(rng.uniform(0.1, 1, 29), -rng.uniform(0.01, 1)), rng)
    assert solve(matrix, rng.normal(size=(2, 30)), Goal(1e-6))[0].stop is Stop.BREAKDOWN


def test_the_other_reasons_to_stop():
    rng = np.random.default_rng(0)
    rhs, regular = rng.normal(size=(1, 30)), matrix_with(np.geomspace(1e-3, 1, 30), rng)
    singular = matrix_with(np.linspace(0, 1, 30), rng)
    assert solve(regular, rhs, Goal(1e-6, most_steps=4))[0].stop is Stop.STEP_LIMIT
    assert solve(singular, rhs, Goal(1e-6, most_gain=1e8))[0].stop is Stop.UNBOUNDED
    assert solve(regular * np.nan, rhs, Goal(1e-6))[0].stop is Stop.BREAKDOWN
    nothing, _ = solve(regular, 0 * rhs, Goal(1e-6))
    assert nothing.stop is Stop.CONVERGED and not nothing.values.any()


def test_kept_directions_shorten_the_next_solve():
    rng = np.random.default_rng(1)
    matrix = matrix_with(np.append(np.geomspace(1e-4, 1e-2, 8), rng.uniform(0.7, 1, 192)), rng)
    kept, steps = Directions(200, 100), []
    for rhs in rng.normal(size=(2, 1, 200)):
        found, (stepper,) = solve(matrix, rhs, Goal(1e-6), kept=kept)
        expected = np.linalg.solve(matrix, rhs[0])
        assert np.abs(found.values[0] - expected).max() < 5e-5 * np.abs(expected).max()  # They are singles.
        steps.append(len(stepper.gains))
    assert steps[1] < steps[0] / 3
