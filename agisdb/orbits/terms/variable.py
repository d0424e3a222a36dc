"""A variable star with a constant neighbour. Their photocentre moves along the line between them.

It lies at the neighbour's separation times the neighbour's share of the flux. So the offset is a fixed vector
times (median flux / flux - 1), where the vector is the photocentre's place at the median flux.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...udfs.support.jit import Floats
from .term import Evidence, Scans, Term

SAME_TRANSIT_DAYS = 60 / 86_400
FEWEST_FLUXES = 10
FARTHEST_MAS = 3000.0  # A neighbour beyond this is outside the window.


def at_transits(own_days: ArrayLike, values: ArrayLike, days: Floats) -> Floats:
    """For each of the days, the value of the transit that it belongs to, or NaN. The transits ascend."""
    listed = np.asarray(own_days)
    nearest = np.minimum(np.searchsorted(listed, days - SAME_TRANSIT_DAYS), len(listed) - 1)
    return np.where(np.abs(listed[nearest] - days) < SAME_TRANSIT_DAYS, np.asarray(values)[nearest], np.nan)


@dataclass(frozen=True)
class Variable(Term):
    NAME = "variable"
    DESCRIPTION = "a variable star with a neighbour"
    TELLING_SHARE = 0.5  # Noisy or outlying fluxes spoil its fit, but leave the centroids following them.
    COLUMNS = ("variable_offset_ra", "variable_offset_dec")

    days: Sequence[float] = ()  # Of the transits that have a flux, in ascending order.
    faintness: Sequence[float] = ()  # The median flux over the transit's, less one.
    errors: Sequence[float] = ()

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        faintness = at_transits(self.days, self.faintness, scans.days)
        return np.array([[faintness * scans.east], [faintness * scans.north]])

    def added_variance(self, scans: Scans, amplitudes: Floats) -> Floats:
        along_scan = amplitudes[0] * scans.east + amplitudes[1] * scans.north
        return (along_scan * at_transits(self.days, self.errors, scans.days)) ** 2

    @classmethod
    def starts(cls, evidence: Evidence, chi2_to_beat: float) -> Iterator[Self]:
        light = evidence.light
        if light is not None and len(light.days) >= FEWEST_FLUXES and np.ptp(light.flux) > 0:
            ratio = np.median(light.flux) / light.flux
            errors = ratio * light.error / light.flux
            yield cls(days=light.days.tolist(), faintness=(ratio - 1).tolist(), errors=errors.tolist())

    def penalty(self, amplitudes: Floats) -> float:
        return super().penalty(amplitudes) if np.hypot(*amplitudes) < FARTHEST_MAS else np.inf
