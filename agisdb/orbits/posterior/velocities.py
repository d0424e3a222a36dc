"""A source's radial velocities for any jitters, with their zero points and any trend integrated out.

An instrument's coordinate is log(1 + jitter / its median error). It is uniform up to a jitter of ten times
the velocities' whole scatter and largest error, or it is absent if there is to be no jitter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...udfs.support.jit import Floats
from ..joint.velocities import Velocities
from .domain import Domain

LARGEST_JITTER = 10.0
DEPENDENT_BELOW = 1e-9


@dataclass(frozen=True)
class VelocityEquations:
    """It is also the target for a star of constant velocity, in which the jitters are all there is."""

    measured: Velocities
    others: Floats  # [column, velocity]: the derivatives by a trend or a further companion's parameters.
    has_jitter: bool

    @cached_property
    def _median_errors(self) -> Floats:
        errors, numbers = self.measured.error_km_s, range(len(self.measured.names) * self.has_jitter)
        return np.array([np.median(errors[self.measured.instrument == number]) for number in numbers])

    @cached_property
    def _data(self) -> Floats:
        """Less each instrument's mean."""
        return self.measured.as_transits().centroid_mas

    @cached_property
    def _free(self) -> Floats:
        """Independent columns that span the zero points and the others."""
        columns = np.vstack([self.measured.indicators(), self.others])
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        _, sizes, rows = np.linalg.svd(columns, full_matrices=False)
        return rows[sizes > DEPENDENT_BELOW]

    @property
    def freedom(self) -> int:
        return len(self._data) - len(self._free)

    @cached_property
    def domain(self) -> Domain:
        largest = LARGEST_JITTER * (np.std(self._data) + self.measured.error_km_s.max())
        return Domain(np.zeros_like(self._median_errors), np.log1p(largest / self._median_errors))

    def point_of(self, jitters_km_s: Floats) -> Floats:
        return np.log1p(jitters_km_s[: len(self._median_errors)] / self._median_errors)

    def jitters_km_s(self, points: Floats) -> Floats:
        return np.expm1(points) * self._median_errors

    def _variances(self, points: Floats) -> Floats:
        jitters = self.jitters_km_s(points)[:, self.measured.instrument] if self.has_jitter else 0.0
        return self.measured.error_km_s**2 + jitters**2 + np.zeros((len(points), 1))

    def eliminated(self, points: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """The columns, [point, column, velocity], and then the data: weighted, and less what is free.

        The second result is what the weights and the free parameters add to -2 log(likelihood).
        """
        variances = self._variances(points)
        root = variances[:, None] ** -0.5
        rows = np.concatenate([columns * root, self._data * root], axis=1)
        basis, log_determinant = self._free * root, np.log(variances).sum(axis=1)
        for number in range(basis.shape[1]):  # This is the modified Gram-Schmidt method.
            row = basis[:, number]
            square = np.einsum("nk,nk->n", row, row)
            log_determinant += np.log(square)
            for later in (basis[:, number + 1 :], rows):
                later -= (later @ row[..., None]) * (row / square[:, None])[:, None]
        return rows, log_determinant

    def variance_residuals(self, points: Floats) -> Floats:
        """Their squares add up to the logarithms of the variances, and a constant."""
        return np.sqrt(0.5 + np.log(self._variances(points) / self.measured.error_km_s**2))

    def reach(self, points: Floats) -> Floats:
        return np.ones_like(points)

    def residuals(self, points: Floats) -> Floats:
        rows, _ = self.eliminated(points, np.zeros((len(points), 0, len(self._data))))
        return np.hstack([rows[:, 0], self.variance_residuals(points)])

    def evaluate(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        rows, log_determinant = self.eliminated(points, np.zeros((len(points), 0, len(self._data))))
        return -((rows[:, 0] ** 2).sum(axis=1) + log_determinant) / 2, np.zeros((len(points), 0))
