"""Solving S x = b for several right-hand sides, with the transit table doing most of the work.

Each function returns x, and whether it has converged.
"""

from typing import Protocol

import numpy as np

from ...engine.executor import Executor
from ...udfs.support.jit import Floats
from ..linalg.conjugate import solve_linear
from ..operator import PassOperator
from ..preconditioner import Preconditioner
from .of_pass import PassTable

MAX_STEPS, MAX_ROUNDS = 1000, 8
ROUND_TOLERANCE = 0.02  # the table is no nearer to S than this
GOOD_ENOUGH = 0.05


class Levels(Protocol):
    executor: Executor
    operator: PassOperator
    preconditioner: Preconditioner
    table: PassTable | None


def _on_table(system: Levels, rhs: Floats, tolerance: float, max_steps: int) -> tuple[Floats, bool]:
    assert system.table is not None
    multiply, precondition = system.table.multiply, system.preconditioner.apply
    return solve_linear(multiply, precondition, rhs, tolerance, max_steps, system.executor.here)


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("kn,kn->k", left, right)


def solve_exactly(
    system: Levels, rhs: Floats, tolerance: float, max_steps: int = MAX_STEPS
) -> tuple[Floats, bool]:
    """In each round the table gives a direction, and a pass its length and what is left.

    A row is done when a step adds less than tolerance^2 to b'x. Where the table does not get it there,
    conjugate gradients go on with passes alone.
    """
    left, solution, gained, active = rhs.copy(), np.zeros_like(rhs), np.zeros(len(rhs)), np.arange(len(rhs))
    for _ in range(min(MAX_ROUNDS, max_steps)):
        steps, converged = _on_table(system, left[active], ROUND_TOLERANCE, max_steps)
        if not converged:
            break
        gains = _dots(steps, left[active])
        is_done = gains <= tolerance**2 * gained[active]
        solution[active[is_done]] += steps[is_done]
        active, steps, gains = active[~is_done], steps[~is_done], gains[~is_done]
        if not len(active):
            return solution, True
        products = system.operator.multiply(steps)
        curvatures = _dots(steps, products)
        lengths = np.divide(gains, curvatures, np.zeros(len(active)), where=curvatures > 0)
        solution[active] += lengths[:, None] * steps
        left[active] -= lengths[:, None] * products
        gained[active] += lengths * gains
    multiply, precondition = system.operator.multiply, system.preconditioner.apply
    rest, converged = solve_linear(
        multiply, precondition, left[active], tolerance, max_steps, system.executor.here, gained[active]
    )
    solution[active] += rest
    return solution, converged


def solve_roughly(system: Levels, rhs: Floats, tolerance: float) -> tuple[Floats, bool]:
    """On the table alone, if one pass shows that the first row's solution is good enough."""
    solution, converged = _on_table(system, rhs, tolerance, MAX_STEPS)
    left = rhs[:1] - system.operator.multiply(solution[:1])
    missing = _dots(_on_table(system, left, 10 * ROUND_TOLERANCE, MAX_STEPS)[0], left)[0]
    if converged and missing <= GOOD_ENOUGH**2 * (solution[0] @ rhs[0]):
        return solution, True
    return solve_exactly(system, rhs, tolerance)
