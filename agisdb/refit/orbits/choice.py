"""Single, accelerating or orbiting: the simplest model that no richer one beats by more than chance.

The models are compared by ratios of chi-square, so errors that are all too small make no companion.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...udfs.orbits.projection import polynomial_chi2
from ...udfs.support.jit import Floats
from .options import PERIODS_DAYS
from .search import N_PARAMETERS, Minima, chance_of, chi2_without_outliers, search
from .transits import Transits

PLAINLY_SINGLE_ABOVE = 0.02  # the chance of a single star's chi-square
COMPANION_BELOW = 1e-4  # the chance of a false alarm
RICHER_BELOW = 1e-3  # that of the gain of one companion's model over a simpler one


class Choice(NamedTuple):
    model: NDArray[np.str_]  # 5p, 7p, 9p or orbit
    minima: Minima  # NaN where no search was made

    @property
    def period_days(self) -> Floats:
        return self.minima.period_days


def choose(transits: Transits, periods: tuple[float, float] = PERIODS_DAYS) -> Choice:
    n, (five, seven, nine) = transits.counts, polynomial_chi2(transits.for_kernels()).T
    single = chi2_without_outliers(transits)
    is_curved = chance_of(seven, single, n - 7, 2) < COMPANION_BELOW
    is_cubic = (chance_of(nine, single, n - 9, 4) < COMPANION_BELOW) & (
        chance_of(nine, seven, n - 9, 2) < RICHER_BELOW
    )
    suspects = np.flatnonzero((special.chdtrc(n - 5, five) < PLAINLY_SINGLE_ABOVE) | is_curved | is_cubic)
    found = np.full((len(Minima._fields), len(n)), np.nan)
    found[:, suspects] = search(transits.take(suspects), periods)
    minima, freedom = Minima(*found), n - N_PARAMETERS
    over_acceleration = np.select(
        [is_cubic, is_curved],
        [chance_of(minima.chi2, nine, freedom, 3), chance_of(minima.chi2, seven, freedom, 5)],
    )
    is_orbit = (minima.false_alarm_probability < COMPANION_BELOW) & (over_acceleration < RICHER_BELOW)
    return Choice(np.select([is_orbit, is_cubic, is_curved], ["orbit", "9p", "7p"], "5p"), minima)
