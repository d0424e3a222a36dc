"""The curvature of chi-square at many points at once, and steps from them to its minima."""

from typing import Protocol

import numpy as np

from ...udfs.support.jit import Floats
from .domain import Domain

STEP = 1e-5  # For differences, as a share of a coordinate's reach.
SETTLED_BELOW = 0.05  # A gain in chi-square.


class Surface(Protocol):
    """A chi-square over a domain."""

    @property
    def domain(self) -> Domain: ...

    def residuals(self, points: Floats) -> Floats:
        """[point, equation], with the linear parameters at their best."""

    def reach(self, points: Floats) -> Floats:
        """[point, coordinate]: how far the residuals may be taken to be linear, at the most."""


def linearised(surface: Surface, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Chi-square, its normal matrix and the pull towards its minimum, in units of the reach."""
    count, dimensions = points.shape
    moves = STEP * surface.reach(points)[:, None] * np.eye(1 + dimensions, dimensions, -1)
    residuals = surface.residuals((points[:, None] + moves).reshape(-1, dimensions))
    residuals = residuals.reshape(count, 1 + dimensions, -1)
    residuals[:, 1:] = (residuals[:, :1] - residuals[:, 1:]) / STEP
    products = residuals @ residuals.swapaxes(1, 2)
    is_lost = ~np.isfinite(products.sum(axis=(1, 2)))
    products[is_lost] = 0.0
    return np.where(is_lost, np.inf, products[:, 0, 0]), products[:, 1:, 1:], products[:, 1:, 0]


def climbed(surface: Surface, starts: Floats, most_steps: int, margin: float) -> tuple[Floats, Floats]:
    """The points after Levenberg-Marquardt steps, and their chi-squares.

    A point stops once it cannot come within ``margin`` of the best.
    """
    points = surface.domain.clipped(starts)
    chi2, normal, pull = linearised(surface, points)
    damping, identity = np.full(len(points), 1e-3), np.eye(points.shape[1])
    for _ in range(most_steps):
        stiffness = 4 + damping[:, None] * np.einsum("nii->ni", normal)
        step = np.linalg.solve(normal + stiffness[..., None] * identity, pull[..., None])[..., 0]
        hope = np.einsum("ni,ni->n", step, pull)
        moving = np.flatnonzero((hope > SETTLED_BELOW) & (chi2 - 10 * hope < chi2.min() + margin))
        if not len(moving):
            break
        tried = surface.domain.clipped(points[moving] + step[moving] * surface.reach(points[moving]))
        found = linearised(surface, tried)
        is_better = found[0] < chi2[moving]
        damping[moving] *= np.where(is_better, 0.1, 30.0)
        for kept, new in zip((points, chi2, normal, pull), (tried, *found), strict=True):
            kept[moving[is_better]] = new[is_better]
    return points, chi2
