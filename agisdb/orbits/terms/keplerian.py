"""An orbit, in the parameters of ``solution``: four amplitudes, and the frequency, k and h."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.support.jit import Floats
from ..kepler import PERIODS_DAYS
from ..search import Minima
from ..solution import STEPS, amplitude_columns, in_plane
from .term import FOR_A_SEARCH, Scans, Term


@dataclass(frozen=True)
class Keplerian(Term):
    NAME = "orbit"
    STEPS = tuple(STEPS)

    origin_days: float = 0.0  # Of the phase.
    periods: Sequence[float] = PERIODS_DAYS  # The shortest and the longest that are allowed.

    @classmethod
    def at(cls, minima: Minima, periods: Sequence[float]) -> "Keplerian":
        """From the search of one source."""
        shape = (float(minima.frequency[0]), float(minima.k[0]), float(minima.h[0]))
        return cls(shape, float(minima.origin_days[0]), periods)

    @property
    def period_days(self) -> float:
        return 1 / self.shape[0]

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        place, _ = in_plane(scans.days - self.origin_days, *shape)
        return amplitude_columns(place, scans.east, scans.north)

    def bounded(self, shape: Floats) -> Floats:
        frequency = min(max(shape[0], 1 / self.periods[1]), 1 / self.periods[0])
        return np.array([frequency, *shape[1:] / max(1, np.hypot(*shape[1:]) / MAX_ECCENTRICITY)])

    def penalty(self, amplitudes: Floats) -> float:
        return super().penalty(amplitudes) + FOR_A_SEARCH
