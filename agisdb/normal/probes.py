"""Solving for many right-hand sides, as total errors and biases need it.

A *probe* is the solution y = S^-1 r for residuals of one standard deviation and random sign: one draw of the
errors of attitude, calibration and globals. A covariance and a forecast differ only in how they sum r, and in
how they find the sources' response to y.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arguments import within
from ..errors import AgisError
from ..udfs.support.jit import Floats
from ..udfs.support.wide import WIDTH
from .krylov import Goal, Solution, Stop
from .system import System

PROBES, MAX_PROBES = 16, 1024
# Each mode of a probe adds about one to r'S^-1 r. The solve goes on until its last steps have added less than
# a tenth, so that the few slow modes, which are the errors on large scales, are in it too.
PROBE_GOAL = Goal(negligible_gain=0.1, latest=2)
EXACT_GOAL = Goal(1e-4)


def probe_count(given: int | None) -> int:
    return within("probes", given, PROBES, 2, MAX_PROBES)


class Solves:
    """It splits right-hand sides into batches, solves them, and notes whether any solve was cut short."""

    def __init__(self, system: System, most_numbers: int) -> None:
        """The right-hand sides of a batch hold at most this many numbers together."""
        self._system = system
        self._batch_size = int(np.clip(most_numbers // system.size, 1, WIDTH))
        self.has_converged = True

    def batches(self, count: int) -> list[slice]:
        starts = range(0, count, self._batch_size)
        return [slice(first, min(first + self._batch_size, count)) for first in starts]

    def exact(self, rhs: Floats) -> Floats:
        """The solutions for one batch."""
        return self._checked(self._system.solve(rhs, EXACT_GOAL))

    def each_to(self, rhs: Floats, goals: Sequence[Goal]) -> Floats:
        """The solutions for one batch, where there is only the table, and each row has its own goal."""
        return self._checked(self._system.solve_each_on_table(rhs, goals))

    def probes(
        self, count: int, noise_sums: Callable[[slice], Floats]
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Each batch of probes, with its right-hand sides and its solutions."""
        for batch in self.batches(count):
            rhs = noise_sums(batch)
            yield batch, rhs, self._checked(self._system.solve_roughly(rhs, PROBE_GOAL))

    def _checked(self, solution: Solution) -> Floats:
        if solution.stop is Stop.BREAKDOWN:
            raise AgisError(
                "the total errors cannot be computed: the normal equations are singular, so some combination "
                "of attitude, calibration and globals has no finite error. Add sources, raise "
                "attitude.knot_interval_s, or constrain or remove the calibration effect that is undetermined"
            )
        self.has_converged &= solution.stop is Stop.CONVERGED
        return solution.values
