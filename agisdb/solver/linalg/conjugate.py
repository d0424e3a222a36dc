"""Solving S x = b for several right-hand sides at once, with the parameters left as they are."""

from collections.abc import Callable, Iterable

import numpy as np

from ...udfs.support.jit import Floats

Operator = Callable[[Floats], Floats]
EachRow = Callable[[Callable[[int], None], Iterable[int]], object]  # it may run them side by side


def solve_linear(
    multiply: Operator,
    precondition: Operator,
    rhs: Floats,
    tolerance: float,
    max_passes: int,
    for_each: EachRow,
    gained: Floats | None = None,
) -> tuple[Floats, bool]:
    """Conjugate gradients on each row, sharing the passes; and whether all converged.

    ``multiply`` takes rows, and ``precondition`` one vector.
    A row is done when its last three steps added less than tolerance^2 to b'x, which grows to b'S^-1 b
    from what has been ``gained`` before.
    """
    rhs, solution, direction, rho = rhs.copy(), np.zeros_like(rhs), np.zeros_like(rhs), np.ones(len(rhs))
    total = np.zeros(len(rhs)) if gained is None else gained.copy()
    recent, products = np.full((len(rhs), 3), np.inf), dict[int, Floats]()

    def turn(row: int) -> None:
        preconditioned = precondition(rhs[row])
        before, rho[row] = rho[row], rhs[row] @ preconditioned
        direction[row] = preconditioned + rho[row] / before * direction[row]

    def step(row: int) -> None:
        if not (curvature := direction[row] @ products[row]) > 0:
            rho[row] = 0.0
            return
        length = rho[row] / curvature
        solution[row] += length * direction[row]
        rhs[row] -= length * products[row]
        recent[row] = *recent[row, 1:], length * rho[row]
        total[row] += length * rho[row]
        turn(row)

    for_each(turn, range(len(rhs)))
    active = np.flatnonzero(rho > 0)
    for _ in range(max_passes):
        if not len(active):
            break
        products = dict(zip(active, multiply(direction[active]), strict=True))
        for_each(step, active)
        active = active[(recent[active].sum(axis=1) > tolerance**2 * total[active]) & (rho[active] > 0)]
    return solution, not len(active)
