"""Conjugate gradients for one right-hand side after another, which remember their directions.

Each new direction is made conjugate to all that are kept. So a later solve starts with the best combination
of them, and never searches them again: the slow modes are paid for once.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...udfs.support.jit import Floats

Operator = Callable[[Floats], Floats]
MOST_DIRECTIONS, MOST_BYTES = 160, 1 << 30
MOST_STEPS = 300
LATEST = 2  # steps, whose gain stands for all that is left


class Space(Protocol):
    """Of the steps that the constraints allow."""

    def apply(self, rhs: Floats) -> Floats: ...

    def allowed_step(self, step: Floats) -> Floats: ...

    def unbalanced(self, rhs: Floats) -> Floats: ...


class Recycling:
    def __init__(self, multiply: Operator, preconditioner: Space, size: int) -> None:
        """``multiply`` takes rows."""
        self._multiply, self._space, self._count = multiply, preconditioner, 0
        room = min(MOST_DIRECTIONS, MOST_BYTES // (8 * size))
        # Directions p with p'S p = 1, and S p. Memory that is never written costs nothing.
        self._directions, self._products = np.empty((2, room, size), np.float32)

    def forget(self) -> None:
        self._count = 0

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The steps end when the latest add less than tolerance^2 to b'x."""
        rhs = self._space.unbalanced(rhs)
        size = float(np.abs(rhs).max()) or 1.0  # single precision has a short range
        lengths = self._directions[: self._count] @ (rhs / size).astype(np.float32)
        solution = (lengths @ self._directions[: self._count]).astype(float)
        residual = rhs / size - lengths @ self._products[: self._count]
        gained, gains, last = float(lengths @ lengths), list[float](), None
        while len(gains) < MOST_STEPS:
            direction = self._space.apply(residual)
            if not residual @ direction > 0:
                break
            direction /= np.abs(direction).max()
            if last is not None:
                direction -= (last[1] @ direction) * last[0]
            kept = slice(self._count)
            direction -= (self._products[kept] @ direction.astype(np.float32)) @ self._directions[kept]
            direction = self._space.allowed_step(direction)
            product = self._space.unbalanced(self._multiply(direction[None])[0])
            if not (curvature := direction @ product) > 0:
                break
            last = direction / np.sqrt(curvature), product / np.sqrt(curvature)
            length = float(last[0] @ residual)
            solution += length * last[0]
            residual -= length * last[1]
            if self._count < len(self._directions):
                self._directions[self._count], self._products[self._count] = last
                self._count, last = self._count + 1, None
            gains.append(length**2)
            gained += gains[-1]
            if len(gains) >= LATEST and sum(gains[-LATEST:]) < tolerance**2 * gained:
                break
        return self._space.allowed_step(size * solution)
