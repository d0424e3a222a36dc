"""The best orbit of each source, and the chance that noise alone would fit as well.

Let z be the share of a single star's chi-square that d more parameters remove, with n degrees of freedom
before. For noise of any size it follows a beta distribution with d/2 and (n - d)/2. Over a band of
frequencies, the circle's z (d = 4) rises through a level, on average,

    W Gamma(n/2) / Gamma((n - 3)/2) z^(3/2) (1 - z)^((n - 5)/2)

times, with W = bandwidth sqrt(4 pi variance of the times): Rice's formula (Baluev 2008, MNRAS 385, 1279).
A very eccentric orbit can fit far better than any circle. Its z (d = 7) is a second test, and the smaller
probability counts. Rice's formula counts a peak's aliases as further peaks, and so overstates the first by
half. The second's number of trials is set, on simulated noise, so that it makes up the difference.

Such an orbit can also pass through a few bad transits. So the single star is excused its plain outliers.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..udfs.orbits import search as kernels
from ..udfs.orbits.grid import all_gains
from ..udfs.orbits.outliers import MOST_OUTLIERS, chi2_without_worst
from ..udfs.orbits.projection import polynomial_chi2
from ..udfs.support.jit import Floats, Ints
from .gains import gains_of
from .kepler import PERIODS_DAYS
from .shapes import trial_shapes
from .transits import Transits, sums_by_range

N_PARAMETERS = 12
MIN_TRANSITS = N_PARAMETERS + 1
COMPANION_BELOW = 1e-4  # An orbit counts as found below this false-alarm probability.
ECCENTRIC_TRIALS = 4.0  # for each unit of W
OUTLIER_BELOW = 1e-3  # the chance that noise puts any transit so far from the rest


class Minima(NamedTuple):
    """By source; NaN where there are too few transits. Frequencies are per day."""

    frequency: Floats
    k: Floats
    h: Floats
    chi2: Floats  # of the transit means
    origin_days: Floats  # of the phase
    chi2_single: Floats
    circle_gain: Floats
    rival_frequency: Floats  # of the best minimum at another period
    chi2_rival: Floats
    chi2_longest: Floats  # at the longest period that is allowed
    false_alarm_probability: Floats

    @property
    def period_days(self) -> Floats:
        return 1 / self.frequency

    def with_variances_over(self, factors: Floats) -> "Minima":
        """As it is for errors whose variances are smaller by these factors."""
        names = ("chi2", "chi2_single", "circle_gain", "chi2_rival", "chi2_longest")
        return self._replace(**{name: getattr(self, name) * factors for name in names})

    def take(self, sources: Ints) -> "Minima":
        return Minima(*(values[sources] for values in self))


class Periodogram(NamedTuple):
    period_days: Floats
    chi2_circular: Floats
    chi2_orbit: Floats
    chi2_single: float


def chance_of(chi2_after: Floats, chi2_before: Floats, freedom_after: Ints, added: int) -> Floats:
    """That so many more linear parameters gain as much from noise: the F-test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return special.betainc(freedom_after / 2, added / 2, np.clip(chi2_after / chi2_before, 0, 1))


def chi2_without_outliers(transits: Transits) -> Floats:
    """Of a single star. One outlier may hide another, so the last that stands out decides how many go."""
    chi2, counts = chi2_without_worst(transits.for_kernels()), transits.counts[:, None]
    left = counts - 1 - np.arange(MOST_OUTLIERS)
    stands_out = counts * chance_of(chi2[:, 1:], chi2[:, :-1], left - 5, 1) < OUTLIER_BELOW
    return np.where(stands_out & (left >= MIN_TRANSITS), chi2[:, 1:], chi2[:, :1]).min(axis=1)


def _false_alarms(found: Minima, transits: Transits, bandwidth: float) -> Floats:
    total, first, second = sums_by_range(transits.weight * transits.days ** np.c_[:3], transits.offsets)
    freedom, single = transits.counts - 5, chi2_without_outliers(transits)
    width = bandwidth * np.sqrt(4 * np.pi * np.maximum(second / total - (first / total) ** 2, 0))
    left = np.maximum(found.chi2_single - found.circle_gain, found.chi2)
    rises = width * special.poch((freedom - 3) / 2, 1.5) * np.maximum(1 - left / single, 0) ** 1.5
    rises *= (left / single) ** ((freedom - 5) / 2)
    circular = rises - np.log1p(-chance_of(left, single, freedom - 4, 4))
    eccentric = ECCENTRIC_TRIALS * (1 + width) * chance_of(found.chi2, single, freedom - 7, 7)
    return -np.expm1(-np.minimum(circular, eccentric))


def search(transits: Transits, periods: tuple[float, float] = PERIODS_DAYS) -> Minima:
    means, lowest, highest = transits.for_kernels(), 1 / periods[1], 1 / periods[0]
    found = np.full((len(transits.counts), len(Minima._fields)), np.nan)
    for source in np.flatnonzero(transits.counts >= MIN_TRANSITS).tolist():
        kernels.search_source(means, source, trial_shapes(), lowest, highest, found[source])
    minima = Minima(*found.T)
    with np.errstate(divide="ignore", invalid="ignore"):
        return minima._replace(false_alarm_probability=_false_alarms(minima, transits, highest - lowest))


def frequency_grid(periods: tuple[float, float], span_days: float) -> Floats:
    lowest, highest = 1 / periods[1], 1 / periods[0]
    return np.linspace(lowest, highest, 2 + int((highest - lowest) * span_days * kernels.OVERSAMPLING))


def circular_periodogram(transits: Transits, periods: tuple[float, float]) -> tuple[Floats, Floats]:
    """Of one source: periods in days, and what the best circular orbit of each takes off chi-square."""
    even = frequency_grid(periods, float(np.ptp(transits.days)))
    frequencies = np.union1d(even, np.geomspace(even[0], even[-1], 300))
    root, turns = np.sqrt(transits.weight), np.exp(2j * np.pi * frequencies[:, None] * transits.days)
    basis, data = np.linalg.qr((transits.design * root).T)[0].T, transits.centroid_mas * root
    gains, _ = gains_of(
        turns.real, turns.imag, transits.design[:2] * root, basis, data - basis @ data @ basis
    )
    return 1 / frequencies, gains


def periodogram(transits: Transits, periods: tuple[float, float] = PERIODS_DAYS) -> Periodogram:
    """Of one source. Long periods are sampled finely enough for a logarithmic axis."""
    means, shapes, origin = transits.for_kernels(), trial_shapes(), float(transits.days.mean())
    even = frequency_grid(periods, float(np.ptp(transits.days)))
    frequencies = np.union1d(even, np.geomspace(even[0], even[-1], 300))[::-1].copy()
    best = all_gains(means, origin, shapes, frequencies).argmax(axis=1)
    chi2 = kernels.profile(means, origin, np.column_stack([frequencies, shapes.k[best], shapes.h[best]]))
    return Periodogram(1 / frequencies, chi2[:, 0], chi2[:, 1], float(polynomial_chi2(means)[0, 0]))
