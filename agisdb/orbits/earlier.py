"""An earlier catalogue's equations for a source that moves on an orbit.

Its position and proper motion are not those of one date. They are the straight line that fitted the star's
path during its mission. The covariance says when that was: on each axis, position and motion are uncorrelated
at the mean date, and there the ratio of their errors is the root mean square of the dates about it. The
mission is taken to be even in time, with that mean and that spread.
"""

from typing import NamedTuple, Self

import numpy as np

from ..udfs.support.jit import Floats
from .kepler import YEAR_DAYS

HIPPARCOS_YEARS = 3.36  # The mission's length is taken to be this where the errors do not tell it.
# Such a mission scans a star some 30 times. They count as fewer, since a curve leaves most at the two ends.
VISITS = 20
LOOSEN_ABOVE = 1.05  # A smaller factor of the variances is not worth another fit.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)


class Earlier(NamedTuple):
    """Equations of unit weight: design · five parameters + response · orbit's offsets = value."""

    design: Floats  # [equation, 5]
    value: Floats
    days: Floats  # From the reference epoch: the dates for the east, and then those for the north.
    response: Floats  # [2, equation, date]: to an offset east and north, in mas.
    position_variance: float  # In mas², at the mean date.

    @classmethod
    def of(cls, design: Floats, value: Floats, covariance: Floats, years: float) -> Self:
        """``covariance`` is the catalogue's own, at its epoch, which is ``years`` after the reference epoch.

        It has zeros for what is not measured.
        """
        dates, response = [], np.zeros((2, len(design), 2, len(_NODES)))
        variances = []
        for axis in range(2):
            position, mixed, motion = covariance[[axis, axis, 3 + axis], [axis, 3 + axis, 3 + axis]]
            middle, half = years, HIPPARCOS_YEARS / 2
            if position > 0 and motion > 0:
                position -= mixed**2 / motion
                middle, half = years - mixed / motion, np.sqrt(3 * position / motion)
            mean, slope = _NODE_WEIGHTS / 2, 1.5 * _NODE_WEIGHTS * _NODES / half
            response[axis, :, axis] = design[:, [axis, 3 + axis]] @ [mean - middle * slope, slope]
            dates.append(middle + half * _NODES)
            variances.append(position or motion * half**2 / 3 or covariance[2, 2])
        days = np.concatenate(dates) * YEAR_DAYS
        return cls(design, value, days, response.reshape(2, len(design), -1), float(np.mean(variances)))

    def of_orbit(self, place_mas: np.ndarray) -> Floats:
        """[..., equation], for an orbit's north + i east at the ``days``."""
        return place_mas.imag @ self.response[0].T + place_mas.real @ self.response[1].T

    def variance_factor(self, place_mas: np.ndarray) -> Floats:
        """What the orbit leaves about the straight line acts as noise, since the scans' dates are unknown.

        This is the factor by which that raises the catalogue's variances.
        """
        path = np.stack([place_mas.imag[..., : len(_NODES)], place_mas.real[..., len(_NODES) :]])
        left = path - (path @ _NODE_WEIGHTS / 2)[..., None]
        left -= (1.5 * left @ (_NODE_WEIGHTS * _NODES))[..., None] * _NODES
        return 1 + (left**2 @ _NODE_WEIGHTS / 2).sum(axis=0) / (VISITS * self.position_variance)

    def loosened(self, variance_factor: float) -> Self:
        scale = variance_factor**-0.5
        return self._replace(
            design=scale * self.design, value=scale * self.value, response=scale * self.response
        )
