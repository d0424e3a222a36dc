"""Whether a model leaves structure in the residuals of the transits.

Motion that the model lacks shifts all CCDs of a transit alike. The white excess noise of bright stars does
not. So the scatter between transits is held against the scatter within them, by an F-test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...orbits.transits import sums_by_range
from ...udfs.support.jit import Floats, Ints
from .ccds import Ccds

POOR_BELOW = 1e-3  # The chance of so large a scatter between transits.
STATED_ERRORS_FREEDOM = 1e6  # The stated errors count as a variance that is known exactly.


class Scatter(NamedTuple):
    """By source: chi-squares of the residuals between transits and within them, and their numbers of
    terms.
    """

    between: Floats
    n_transits: Floats
    within: Floats
    within_freedom: Floats

    @classmethod
    def of(cls, residuals: Ccds, downweights: Floats) -> "Scatter":
        """The CCDs have their residuals in place of the centroids."""
        weight, mas = downweights / residuals.variance, residuals.centroid_mas
        parts = (weight, weight * mas, weight * mas**2)
        total, first, second = (sums_by_range(values, residuals.transit_offsets) for values in parts)
        between = np.where(total > 0, first**2 / total, 0.0)
        offsets = np.searchsorted(residuals.transit_offsets, residuals.offsets)
        n_transits = sums_by_range((total > 0).astype(float), offsets)
        n_ccds = sums_by_range((weight > 0).astype(float), residuals.offsets)
        return cls(
            sums_by_range(between, offsets),
            n_transits,
            sums_by_range(second - between, offsets),
            n_ccds - n_transits,
        )

    @property
    def white_variance(self) -> Floats:
        """That of the CCDs within their transits, over the stated one. It is one unless it plainly is
        more.
        """
        is_more = special.chdtrc(self.within_freedom, self.within) < POOR_BELOW
        return np.where(is_more & (self.within_freedom > 0), self.within / self.within_freedom, 1.0)


def has_structure(residuals: Ccds, downweights: Floats, n_parameters: Ints) -> np.ndarray:
    """By source."""
    scatter = Scatter.of(residuals, downweights)
    within, freedom = (
        scatter.within / np.maximum(scatter.within_freedom, 1),
        scatter.n_transits - n_parameters,
    )
    ratio = scatter.between / freedom / np.maximum(within, 1)
    return (
        special.fdtrc(freedom, np.where(within > 1, scatter.within_freedom, STATED_ERRORS_FREEDOM), ratio)
        < POOR_BELOW
    )
