"""Flexible conjugate gradients for S x = b, which say why they stopped.

A step along d has the length d'r / d'S d, where r is the residual. It lowers the objective by its *gain*,
(d'r)^2 / d'S d, and the gains add up to b'S^-1 b. Each direction is made conjugate to the one before it, so
the preconditioner may be an inexact solve that differs from step to step.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ..udfs.support.jit import Floats

Operator = Callable[[Floats], Floats]  # It acts on each row of its argument.
MAX_STEPS = 1000
STALL_SHARE = 12  # A solve may stall for one in this many of its steps.


class Stop(Enum):
    """Why a solve ended, from the best reason to the worst."""

    CONVERGED = 0
    UNBOUNDED = 1  # The gain has reached ``Goal.most_gain``, as it does where S is singular.
    STEP_LIMIT = 2
    BREAKDOWN = 3  # S is not positive along a direction, or a number is not finite.


class Goal(NamedTuple):
    """A solve has converged when its latest steps have gained too little to matter."""

    tolerance: float = 0.0  # Its square is the share of the whole gain that does not matter.
    negligible_gain: float = 0.0  # Nor does this much, whatever the whole.
    latest: int = 3  # The number of steps whose gain stands for all that is left.
    most_steps: int = MAX_STEPS
    most_gain: float = math.inf

    def threshold(self, gain: float) -> float:
        return max(self.tolerance**2 * gain, self.negligible_gain)


class Solution(NamedTuple):
    """The values solve the equations only if ``stop`` is ``Stop.CONVERGED``."""

    values: Floats  # [right-hand side, unknown]
    gains: Floats
    stop: Stop  # The worst reason among the right-hand sides.
    steps: int  # The most that any of them has taken.


class Space(Protocol):
    """The steps that the constraints and the frame allow."""

    def allowed_step(self, step: Floats) -> Floats: ...

    def unbalanced(self, rhs: Floats) -> Floats: ...

    def for_each(self, function: Callable[[int], None], rows: Iterable[int]) -> None: ...


class Directions:
    """Conjugate directions d with d'S d = 1, and their products S d.

    A solve that is given those of an earlier one never searches them again, so slow modes are paid for once.
    """

    def __init__(self, size: int, room: int) -> None:
        # Single precision is enough to steer the steps. Memory that is never written costs nothing.
        self._directions: Floats = np.empty((room, size), np.float32)
        self._products: Floats = np.empty((room, size), np.float32)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def forget(self) -> None:
        self._count = 0

    def add(self, direction: Floats, product: Floats) -> bool:
        """Keep a direction that is normalised and conjugate to the others. False if there is no room."""
        if self._count == len(self._directions):
            return False
        self._directions[self._count] = direction
        self._products[self._count] = product
        self._count += 1
        return True

    def best(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Their combination x that gains most, and S x."""
        factors, size = self._factors(self._directions, rhs)
        return self._sum(factors, size, self._directions), self._sum(factors, size, self._products)

    def conjugate(self, direction: Floats) -> Floats:
        return direction - self._sum(*self._factors(self._products, direction), self._directions)

    def _factors(self, rows: Floats, vector: Floats) -> tuple[Floats, float]:
        """The rows times the vector over its size, and that size. Single precision has a short range."""
        size = float(np.abs(vector).max()) or 1.0
        return rows[: self._count] @ (vector / size).astype(rows.dtype), size

    def _sum(self, factors: Floats, size: float, rows: Floats) -> Floats:
        return size * (factors @ rows[: self._count]).astype(float)


class Stepper:
    """The solve of one right-hand side. Its caller takes ``turn`` and ``step`` in turn, until ``stop``."""

    def __init__(self, rhs: Floats, space: Space, goal: Goal, kept: Directions | None = None) -> None:
        self._space = space
        self._kept = kept
        self._known = len(kept or ())
        self._last: tuple[Floats, Floats] | None = None  # A direction that is not kept, and its product.
        self.goal = goal
        self.stop: Stop | None = None
        self.residual = space.unbalanced(rhs)
        self.solution = np.zeros(len(rhs))
        self.direction = np.zeros(len(rhs))
        self.gain = 0.0
        self.gains: list[float] = []
        self.rho = math.inf  # The residual times the preconditioned residual.
        if kept:
            self.solution, product = kept.best(self.residual)
            self.gain = float(self.solution @ self.residual)
            self.residual = self.residual - product

    def turn(self, preconditioned: Floats) -> None:
        """Choose the next direction, given the preconditioned residual."""
        self.rho = float(self.residual @ preconditioned)
        if not self.rho > 0:  # Only rounding is left, unless it is not a number.
            self.stop = Stop.CONVERGED if math.isfinite(self.rho) else Stop.BREAKDOWN
            return
        direction = preconditioned / np.abs(preconditioned).max()
        if self._last is not None:
            direction -= (self._last[1] @ direction) * self._last[0]
        if self._kept:
            direction = self._kept.conjugate(direction)
        self.direction = self._space.allowed_step(direction)

    def step(self, product: Floats) -> float:
        """Go along the direction, given S times it, and return the length of the step."""
        product = self._space.unbalanced(product)
        slope = float(self.direction @ self.residual)
        curvature = float(self.direction @ product)
        least_curvature = slope**2 / (self.goal.most_gain - self.gain)
        if curvature <= least_curvature > 0:
            curvature = least_curvature
            self.stop = Stop.UNBOUNDED
        if not 0 < curvature < math.inf:
            is_rounding = self.rho <= np.finfo(float).eps * self.gain
            self.stop = Stop.CONVERGED if is_rounding else Stop.BREAKDOWN
            return 0.0
        length = slope / curvature
        self.solution += length * self.direction
        self.residual = self.residual - length * product
        self.gains.append(length * slope)
        self.gain += length * slope
        self._last = self.direction / math.sqrt(curvature), product / math.sqrt(curvature)
        if self._kept is not None and self._kept.add(*self._last):
            self._last = None
        self.stop = self.stop or self._reason_to_stop()
        return length

    def go_on(self, goal: Goal) -> None:
        """Take up a solve that has stopped, with another goal or another preconditioner."""
        self.goal = goal
        self.stop = None
        self.gains = []

    def _reason_to_stop(self) -> Stop | None:
        goal = self.goal
        # The more steps a system needs, the longer it may stall before it gains again.
        latest = max(goal.latest, (self._known + len(self.gains)) // STALL_SHARE)
        if len(self.gains) >= latest and sum(self.gains[-latest:]) <= goal.threshold(self.gain):
            return Stop.CONVERGED
        return Stop.STEP_LIMIT if len(self.gains) >= goal.most_steps else None


def iterate(
    steppers: Sequence[Stepper], multiply: Operator, precondition: Operator, space: Space
) -> Solution:
    """Step until all have stopped. They share each call of the two operators."""

    def for_active(method: Callable[[Stepper, Floats], object], operator: Operator, vector: str) -> None:
        if active := [each for each in steppers if each.stop is None]:
            results = operator(np.array([getattr(each, vector) for each in active]))

            def apply(row: int) -> None:
                method(active[row], results[row])

            space.for_each(apply, range(len(active)))

    while any(each.stop is None for each in steppers):
        for_active(Stepper.turn, precondition, "residual")
        for_active(Stepper.step, multiply, "direction")
    return Solution(
        np.array([space.allowed_step(each.solution) for each in steppers]),
        np.array([each.gain for each in steppers]),
        worst(each.stop for each in steppers if each.stop),
        max(len(each.gains) for each in steppers),
    )


def worst(stops: Iterable[Stop]) -> Stop:
    return max(stops, key=lambda stop: stop.value, default=Stop.CONVERGED)
