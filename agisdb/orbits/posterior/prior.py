"""The prior of an orbit: isotropic, uniform in phase, and log-uniform in period and size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...udfs.orbits.amplitudes import Ladder
from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.support.jit import Floats

PLANETS_BETA = (0.867, 3.03)  # Kipping 2013, MNRAS 434, L51.
RUNG_RATIO = 3.6
FACE_ON_RATIO, FACE_ON_SHARE = 6.0, 0.16  # Of the Gaussians in which one amplitude is far the smaller.


def _planets(e: Floats) -> Floats:
    a, b = PLANETS_BETA
    return e ** (a - 1) * (1 - e) ** (b - 1) / (special.beta(a, b) * special.betainc(a, b, MAX_ECCENTRICITY))


# The densities, from 0 to MAX_ECCENTRICITY.
ECCENTRICITIES: dict[str, Callable[[Floats], Floats]] = {
    "uniform": lambda e: np.full_like(e, 1 / MAX_ECCENTRICITY),
    "planets": _planets,
    "thermal": lambda e: 2 * e / MAX_ECCENTRICITY**2,
}


@dataclass(frozen=True)
class OrbitPrior:
    periods: tuple[float, float]  # In days.
    sizes: tuple[float, float]  # Of the semi-major axis, in mas.
    eccentricities: str

    def log_over_uniform(self, eccentricity: Floats) -> Floats:
        return np.log(MAX_ECCENTRICITY * ECCENTRICITIES[self.eccentricities](eccentricity))

    @cached_property
    def rungs_mas(self) -> Floats:
        """The standard deviations of Gaussians whose sum is log-uniform over the sizes."""
        lowest, highest = self.sizes[0] / 2.2, self.sizes[1] / 2.2
        return np.geomspace(lowest, highest, 1 + int(np.ceil(np.log(highest / lowest) / np.log(RUNG_RATIO))))

    @cached_property
    def ladder(self) -> Ladder:
        """At each rung, one Gaussian for orbits seen from the side, and two for those seen face-on."""
        larger, smaller = 1.5, 1.5 / FACE_ON_RATIO
        prograde = np.outer(self.rungs_mas, [1, larger, smaller]).ravel() ** -2
        retrograde = np.outer(self.rungs_mas, [1, smaller, larger]).ravel() ** -2
        shares = np.tile([1 - 2 * FACE_ON_SHARE, FACE_ON_SHARE, FACE_ON_SHARE], len(self.rungs_mas))
        return Ladder(prograde, retrograde, shares * prograde * retrograde, *map(float, self.sizes))
