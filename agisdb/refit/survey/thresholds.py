"""The thresholds of many stars at one period, with no search and no Kepler's equation for each star.

All stars get the same orbits, whose orientations, phases and eccentricities cover their ranges evenly. The
orbits are tabulated in time, so that a star's signals are one sparse product: each transit mixes two
neighbouring times, east and north.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from ...orbits.transits import Transits
from ...udfs.support.jit import Floats
from ..companions.injection import Curve, Thresholds, orbit_offsets_mas, strengths_of
from .stars import Star

ORBITS, GROUPS, STEPS = 512, 64, 1024
Curves = Mapping[bool, list[Curve]]  # The key is whether a star is rough.


class OrbitTable:
    """It covers one period from ``first_day``, or only the time to ``last_day`` if that is shorter."""

    def __init__(self, period: float, eccentricity: float | None, first_day: float, last_day: float) -> None:
        self._period, self._first_day = period, first_day
        self._step_days = min(period, last_day - first_day + 1) / STEPS
        uniform = qmc.Sobol(5, rng=round(1000 * period)).random(ORBITS).T[..., None]
        days = first_day + self._step_days * np.arange(STEPS + 1)
        east, north = orbit_offsets_mas(days, period, eccentricity, uniform)
        self._offsets_mas = np.stack([east.T, north.T], axis=1).reshape(-1, ORBITS).copy()

    def signals(self, transits: Transits) -> Floats:
        """[orbit, transit]: along scan, for orbits of 1 mas."""
        steps = (transits.days - self._first_day) % self._period / self._step_days
        before = np.minimum(steps.astype(int), STEPS - 1)
        share = steps - before
        weights = np.vstack([(1 - share) * transits.design[:2], share * transits.design[:2]]).T
        rows = 2 * before[:, None] + np.arange(4)
        starts = 4 * np.arange(len(steps) + 1)
        mixing = sparse.csr_array((weights.ravel(), rows.ravel(), starts), (len(steps), 2 * STEPS + 2))
        return np.ascontiguousarray((mixing @ self._offsets_mas).T)


def _grouped(thresholds: Thresholds) -> Thresholds:
    """Orbits of nearly the same threshold are merged, which makes every later sum over them shorter."""
    order = np.argsort(thresholds.log_size_mas, axis=-1)

    def mean(values: Floats) -> Floats:
        return np.take_along_axis(values, order, -1).reshape(len(values), GROUPS, -1).mean(axis=-1)

    return Thresholds(mean(thresholds.log_size_mas), 1 / mean(1 / thresholds.slope))


def thresholds_at(period: float, eccentricity: float | None, stars: list[Star], curves: Curves) -> Thresholds:
    """[star, level, group of orbits]"""
    days = np.concatenate([star.cadence.transits.days for star in stars])
    table = OrbitTable(period, eccentricity, days.min(), days.max())
    by_star = []
    for star in stars:
        strengths = strengths_of(star.cadence, table.signals(star.cadence.transits))
        by_star.append(_grouped(Thresholds.of(curves[star.is_rough], strengths)))
    return Thresholds(*map(np.array, zip(*by_star, strict=True)))
