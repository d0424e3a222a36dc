import numpy as np
import pytest
import scipy.linalg
from calibration_cases import Case, calibration_case
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from agisdb.errors import AgisError
from agisdb.normal.linalg import sparse_normals
from agisdb.normal.linalg.sparse_normals import ConstrainedSolver

CASES = {
    "large scale": dict(blocks=5, observations=100, intervals=3),
    "both scales": dict(blocks=3, observations=400, intervals=4, columns=10, epochs=2),
    "large effects": dict(blocks=2, observations=2000, intervals=12, columns=40, epochs=2, extras=(3, 20)),
    "straddling": dict(blocks=2, observations=900, intervals=11, columns=20, epochs=3),
    "border": dict(blocks=3, observations=400, intervals=4, columns=8, extras=(2,), border=70),
    "thin cells": dict(blocks=4, observations=25, intervals=6),
    "few data": dict(blocks=3, observations=90, intervals=12, columns=40, epochs=2, extras=(3,), border=4),
    "barely enough": dict(blocks=3, observations=150, intervals=12, columns=30, epochs=2),
}


def constrained_inverse(case, free):
    """By the singular value decomposition, on the null space of the constraints; and its rank."""
    scale = case.normal.diagonal()[free] ** -0.5
    basis = np.zeros((len(free), free.sum()))
    basis[free] = np.diag(scale)
    basis = basis @ scipy.linalg.null_space(case.constraints @ basis)
    inverse, rank = scipy.linalg.pinvh(basis.T @ case.normal @ basis, atol=1e-12, return_rank=True)
    return basis @ inverse @ basis.T, rank, basis.shape[1]


def check(case):
    solver = ConstrainedSolver(*case)
    observed = case.normal.diagonal() > 0
    free = observed & ~solver.undetermined
    best, rank, dimension = constrained_inverse(case, observed)
    assert solver.undetermined.sum() == dimension - rank
    assert not solver.undetermined[~observed].any()

    rhs = case.normal @ np.random.default_rng(1).normal(size=len(free))
    x = solver.solve(rhs)
    assert_array_equal(x[~free], 0.0)
    assert np.all(np.abs(case.constraints @ x) <= 1e-13 * abs(case.constraints).sum(axis=1) * np.abs(x).max())
    assert_allclose(case.normal @ x, case.normal @ best @ rhs, atol=1e-7 * np.abs(rhs).max())

    unit = np.sqrt(case.normal.diagonal())
    expected = constrained_inverse(case, free)[0] * np.outer(unit, unit)
    operator = unit[:, None] * solver.solve(np.diag(unit))
    largest = np.abs(expected).max()
    rounding = 1e-12 * largest * max(largest, 100.0)
    assert_allclose(operator, expected, atol=rounding)
    assert_allclose(operator, operator.T, atol=1e-9 * largest)
    assert_allclose(solver.variances() * unit**2, np.diag(expected), atol=rounding)
    return solver


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_against_dense_solve(name, seed):
    check(calibration_case(seed, **CASES[name]))


@pytest.mark.parametrize("name", CASES)
def test_one_block_a_batch_and_narrow_sweeps(name, monkeypatch):
    monkeypatch.setattr(sparse_normals, "_BATCH_ELEMENTS", 1)
    monkeypatch.setattr(sparse_normals, "_SWEEP_ELEMENTS", 1000)
    check(calibration_case(3, **CASES[name]))


@pytest.mark.parametrize("name", CASES)
def test_all_on_the_border(name):
    case = calibration_case(4, **CASES[name])
    check(case._replace(block=np.full_like(case.block, -1)))


@pytest.mark.parametrize("name", ["both scales", "border", "few data"])
def test_shuffled_with_redundant_constraints(name):
    case = calibration_case(5, **CASES[name])
    rng = np.random.default_rng(5)
    rows = case.constraints.toarray()
    unobserved = case.normal.diagonal() == 0
    rows = np.vstack([rows[0] + 2 * rows[-1], rows, 1e6 * rows[-2:], unobserved, 0 * unobserved])
    order = rng.permutation(len(case.block))
    labels = (case.effect[order], case.cell[order], case.block[order])
    check(Case(case.normal[order][:, order], *labels, sparse.csr_array(rows[:, order])))


def test_constraints_separate_the_scales():
    case = calibration_case(0, **CASES["both scales"])
    assert check(case).duplicates() == []
    solver = check(case._replace(constraints=case.constraints[:0]))
    assert solver.duplicates() == [(1, 0, 3 * 2 * 3)]


@pytest.mark.parametrize("copy_on_border", [False, True])
def test_a_copied_effect_is_held_and_named(copy_on_border):
    case = calibration_case(0, **CASES["large effects"])
    size, copied = len(case.block), np.flatnonzero(case.effect == 3)
    source = np.concatenate([np.arange(size), copied])
    effect, block = case.effect[source], case.block[source]
    effect[size:] = 7
    if copy_on_border:
        block[size:] = -1
    solver = check(Case(case.normal[source][:, source], effect, source, block, case.constraints[:, source]))
    assert_array_equal(solver.undetermined, effect == 7)
    assert solver.duplicates() == [(7, 3, len(copied))]


def test_a_cell_with_one_observation_keeps_its_lowest_degree():
    basis = np.array([[1.0, 0.3, -0.2]])
    zeros = np.zeros(3, int)
    solver = check(Case(sparse.csr_array(basis.T @ basis), zeros, zeros, zeros, sparse.csr_array((0, 3))))
    assert_array_equal(solver.undetermined, [False, True, True])
    assert solver.duplicates() == [(0, 0, 2)]


def test_project_is_the_nearest_vector():
    case = calibration_case(0, **CASES["few data"])
    x = np.random.default_rng(0).normal(size=len(case.block))
    rows = case.constraints.toarray() * (case.normal.diagonal() > 0)
    assert_allclose(ConstrainedSolver(*case).project(x), x - np.linalg.pinv(rows) @ rows @ x, atol=1e-11)


@pytest.mark.parametrize("size", [0, 4])
def test_nothing_observed(size):
    zeros = np.zeros(size, int)
    solver = ConstrainedSolver(sparse.csr_array((size, size)), zeros, zeros, zeros, np.ones((1, size)))
    assert_array_equal(solver.solve(np.ones(size)), zeros)
    assert_array_equal(solver.variances(), zeros)
    assert solver.duplicates() == []


def test_nan_is_refused():
    case = calibration_case(0, **CASES["large scale"])
    case.normal.data[0] = np.nan
    with pytest.raises(AgisError, match="NaN"):
        ConstrainedSolver(*case)
