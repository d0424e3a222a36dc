"""The steps that the two-level scheme proposes, and what each judged step teaches of the next."""

import math
from typing import NamedTuple

import numpy as np

from ...normal.krylov import Directions, Goal, Stepper, Stop
from ...udfs.support.jit import Floats
from ..estimate import LARGEST_STEP_MAS
from ..system import Evaluation, ReducedSystem
from .step import tolerance_mas

# An inner solve leaves these shares of the error: with formal weights, with robust ones that are frozen, and
# with open ones. A table of robust weights is a little out of date, and a renewal brings more error anyway.
FORMAL_TOLERANCE, FROZEN_TOLERANCE, OPEN_TOLERANCE = 0.004, 0.015, 0.05
KEPT_DIRECTIONS, KEPT_BYTES = 600, 1 << 30  # Inner solves remember no more than these.
GOOD_LENGTH = 1.1  # If a step's length is off by more than this factor, the next one makes up for it.
SLOW_FALL = (
    0.1  # With frozen weights, a good table leaves less than this share of the error to the next step.
)


class Proposal(NamedTuple):
    step: Floats
    gain: float  # This much is expected to come off the objective.
    last_gain: float  # The part of that which the last inner solve has found.
    has_broken_down: bool = False
    share: float = 1.0  # It is this much of the step that was proposed.

    def shortened(self, length: float) -> "Proposal":
        return Proposal(length * self.step, length * self.gain, length * self.gain, share=length)


class Taken(NamedTuple):
    """The last step, if it was made with the present weights."""

    gain: float  # Like the next, it is of the part that the last inner solve found.
    size_mas: float
    left_mas: float  # The sources have this far still to move, to judge by the fall of the exact residual.
    misjudged: Directions | None  # The step and its exact product, if its length was off.


class Proposer:
    """All that it remembers only saves work. A solve that is resumed does without."""

    def __init__(self, system: ReducedSystem) -> None:
        size = system.unknowns.size
        self._system = system
        self._tolerance = FROZEN_TOLERANCE if system.options.is_robust else FORMAL_TOLERANCE
        self.directions = Directions(size, min(KEPT_DIRECTIONS, KEPT_BYTES // (8 * size)))
        self.taken: Taken | None = None
        self.inner_steps = 0

    def propose(self, here: Evaluation, *, is_open: bool) -> Proposal:
        """The step of one inner solve."""
        normal = self._system.normal
        rhs = normal.unbalanced(here.rhs)
        misjudged = self.taken.misjudged if self.taken else None
        known, explained = misjudged.best(rhs) if misjudged else (0.0, 0.0)
        step = self._solve(rhs - explained, OPEN_TOLERANCE if is_open else self._tolerance)
        if step is None:
            return Proposal(np.zeros(len(rhs)), 0.0, 0.0, has_broken_down=True)
        if misjudged:
            step = normal.allowed_step(known + misjudged.conjugate(step))
        gain = float(step @ rhs)
        return Proposal(step, gain, gain)

    def refined(self, here: Evaluation, first: Proposal) -> Proposal:
        """Two steps in one. Between them comes a product pass, which costs less than an evaluating one."""
        stepper = Stepper(here.rhs, self._system.normal, Goal())
        stepper.direction = first.step
        stepper.step(self._system.operator.multiply(first.step[None])[0])
        if stepper.stop or (second := self._solve(stepper.residual, self._tolerance)) is None:
            return first
        gain = float(second @ stepper.residual)
        return Proposal(stepper.solution + second, stepper.gain + gain, gain)

    def fall(self, proposal: Proposal) -> float:
        """The size of this step over that of the last, which must be known."""
        assert self.taken is not None
        return math.sqrt(max(proposal.gain, 0.0) / self.taken.gain) if self.taken.gain > 0 else math.inf

    def coming_mas(self, proposal: Proposal) -> float:
        """By how much the step should move the sources. It is infinite if no earlier step tells."""
        return self.fall(proposal) * self.taken.size_mas if self.taken and self.taken.gain > 0 else math.inf

    def learn(self, here: Evaluation, proposal: Proposal, trial: Evaluation, length: float) -> None:
        """From a step with frozen weights, the pass after it, and the best length that this has shown."""
        system = self._system
        size_mas = trial.outcome.updates.size
        before, after = system.residual_mas(here.rhs), system.residual_mas(trial.rhs)
        left_mas = size_mas * after / before if after < SLOW_FALL * before else math.inf
        share = math.sqrt(max(proposal.last_gain, 0.0) / proposal.gain) if proposal.gain > 0 else 1.0
        misjudged = None
        if 0 < length < math.inf and not 1 / GOOD_LENGTH < length < GOOD_LENGTH and proposal.gain > 0:
            # Only this step is kept: the products of earlier, longer ones are not linear enough.
            norm = math.sqrt(proposal.gain / length)
            misjudged = Directions(len(proposal.step), 1)
            misjudged.add(proposal.step / norm, system.normal.unbalanced(here.rhs - trial.rhs) / norm)
        self.taken = Taken(proposal.last_gain, share * size_mas, left_mas, misjudged)

    def _solve(self, rhs: Floats, tolerance: float) -> Floats | None:
        """On the table, or without one on S itself. None stands for a breakdown."""
        normal = self._system.normal
        negligible = 0.0  # Near convergence, this gain would move the sources far less than the tolerance.
        if self.taken and self.taken.size_mas:
            negligible = self.taken.gain * (0.1 * tolerance_mas(self._system) / self.taken.size_mas) ** 2
        solve = normal.solve_on_table if normal.table else normal.solve
        found = solve(rhs[None], Goal(tolerance, negligible, latest=2), self.directions)
        self.inner_steps += found.steps
        is_sound = found.stop is not Stop.BREAKDOWN and (np.abs(found.values) < LARGEST_STEP_MAS).all()
        return found.values[0] if is_sound else None
