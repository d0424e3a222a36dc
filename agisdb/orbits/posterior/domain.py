"""The region that is sampled: a box, in which some pairs of coordinates lie within a circle."""

from dataclasses import dataclass

import numpy as np

from ...udfs.support.jit import Floats


@dataclass(frozen=True)
class Domain:
    """Points are [point, coordinate]. Densities are given over that of a uniform draw."""

    lower: Floats
    upper: Floats
    discs: tuple[int, ...] = ()  # The first coordinate of each pair. Its upper bound is the radius.

    def extended(self, lower: list[float], upper: list[float], discs: tuple[int, ...] = ()) -> "Domain":
        return Domain(np.append(self.lower, lower), np.append(self.upper, upper), self.discs + discs)

    @property
    def volume(self) -> float:
        return float(np.prod(self.upper - self.lower) * (np.pi / 4) ** len(self.discs))

    def contains(self, points: Floats) -> np.ndarray:
        inside = np.ones(len(points), bool)
        for values, lower, upper in zip(points.T, self.lower, self.upper, strict=True):
            inside &= (lower <= values) & (values <= upper)
        for at in self.discs:
            inside &= points[:, at] ** 2 + points[:, at + 1] ** 2 <= self.upper[at] ** 2
        return inside

    def clipped(self, points: Floats) -> Floats:
        inside = points.copy()
        for at in self.discs:
            excess = np.hypot(points[:, at], points[:, at + 1]) / self.upper[at]
            inside[:, at : at + 2] /= np.maximum(1, excess * (1 + 1e-12))[:, None]
        return np.clip(inside, self.lower, self.upper)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        shares = rng.random((count, len(self.lower)))
        points = self.lower + shares * (self.upper - self.lower)
        for at in self.discs:
            radius, angle = self.upper[at] * np.sqrt(shares[:, at]), 2 * np.pi * shares[:, at + 1]
            points[:, at], points[:, at + 1] = radius * np.cos(angle), radius * np.sin(angle)
        return points

    def density(self, points: Floats) -> Floats:
        return np.ones(len(points))
