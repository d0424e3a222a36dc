"""The first three coordinates of a point: the logarithm of the frequency, and sqrt(e) exp(i periastron).

Log-uniform periods with uniform eccentricities and phases are uniform in them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.support.jit import Floats, Ints, Singles
from ..shapes import RINGS, trial_shapes
from .domain import Domain

OVERSAMPLING = 5  # Frequencies in 1 / span.
WIDEST_BIN = 0.12  # In the logarithm of the frequency.
PEAK_SHARE, PEAK_MARGIN = 0.7, 15.0  # A peak counts if it gains this share of the most, less this margin.
SHAPE_REACH = 0.35
_EDGES = np.array([0.0, 0.4, 0.65, 0.84, MAX_ECCENTRICITY])  # Of the rings of the search's trial shapes.
_SECTORS = np.array(list(RINGS.values()))
_FIRST_OF_RING = np.cumsum(_SECTORS) - _SECTORS
_RING = np.repeat(np.arange(len(_SECTORS)), _SECTORS)
_SHARES = (np.diff(_EDGES) / _SECTORS / MAX_ECCENTRICITY)[_RING].astype(np.float32)


def shape_domain(periods: tuple[float, float]) -> Domain:
    radius = np.sqrt(MAX_ECCENTRICITY)
    lowest, highest = -np.log(periods[::-1])
    return Domain(np.array([lowest, -radius, -radius]), np.array([highest, radius, radius]), (1,))


def eccentricity_of(points: Floats) -> Floats:
    return points[:, 1] ** 2 + points[:, 2] ** 2


def trials_of(points: Floats) -> Floats:
    """[point, (frequency, k, h)]"""
    radius = np.sqrt(eccentricity_of(points))
    return np.column_stack([np.exp(points[:, 0]), radius * points[:, 1], radius * points[:, 2]])


def points_of(trials: Floats) -> Floats:
    radius = np.hypot(trials[:, 1], trials[:, 2]) ** 0.5 + 1e-100
    return np.column_stack([np.log(trials[:, 0]), trials[:, 1] / radius, trials[:, 2] / radius])


def shape_reach(points: Floats, domain: Domain, span_days: float) -> Floats:
    reach = np.full((len(points), 3), SHAPE_REACH)
    reach[:, 0] = np.minimum(
        min(0.4, domain.upper[0] - domain.lower[0]), 0.3 / (np.exp(points[:, 0]) * span_days)
    )
    return reach


def bin_edges(periods: tuple[float, float], span_days: float) -> Floats:
    """Logarithms of frequencies: even in them at long periods, and even in the frequency at short ones."""
    lowest, highest, step = 1 / periods[1], 1 / periods[0], 1 / (OVERSAMPLING * span_days)
    turn = min(max(step / WIDEST_BIN, lowest), highest)
    slow = np.linspace(np.log(lowest), np.log(turn), 1 + int(np.ceil(np.log(turn / lowest) / WIDEST_BIN)))
    fast = np.linspace(turn, highest, 1 + int(np.ceil((highest - turn) / step)))
    return np.append(slow, np.log(fast[1:]))


def frequencies_between(edges: Floats) -> Floats:
    return np.exp((edges[1:] + edges[:-1]) / 2)


def peaks(gains: Singles, edges: Floats, count: int) -> Floats:
    """The points of the best trials, [frequency, shape], at the highest peaks in frequency."""
    tops, shapes = gains.max(axis=1), trial_shapes()
    padded = np.concatenate([[-np.inf], tops, [-np.inf]])
    rows = np.flatnonzero(tops >= np.maximum(padded[2:], padded[:-2]))
    rows = rows[np.argsort(-tops[rows], kind="stable")[:count]]
    rows = rows[tops[rows] >= PEAK_SHARE * tops.max() - PEAK_MARGIN]
    best = gains[rows].argmax(axis=1)
    return points_of(np.column_stack([frequencies_between(edges)[rows], shapes.k[best], shapes.h[best]]))


@dataclass(frozen=True)
class Cells:
    """A distribution that is uniform within each trial's cell, and follows what the trials gain.

    Any coordinates after the first three are uniform.
    """

    domain: Domain
    edges: Floats
    heights: Singles  # [frequency, shape]: the density.
    running: Floats  # The sum of the chances up to each cell.

    @classmethod
    def of(cls, domain: Domain, edges: Floats, gains: Singles) -> Self:
        """A gain g from four amplitudes has an evidence of about exp(g / 2) / (1 + g / 2)²."""
        half = np.fmax(gains, np.float32(0)) / np.float32(2)
        top = half.max()
        heights = np.exp(np.maximum(half - top, np.float32(-60))) * ((1 + top) / (1 + half)) ** 2
        widths = (np.diff(edges) / (edges[-1] - edges[0])).astype(np.float32)
        running = np.cumsum(heights * _SHARES * widths[:, None], dtype=float)
        return cls(domain, edges, heights / np.float32(running[-1]), running)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        cells = np.searchsorted(
            self.running, (np.arange(count) + rng.random(count)) / count * self.running[-1]
        )
        rows, shapes = np.divmod(cells, len(_RING))
        ring, shares, points = _RING[shapes], rng.random((3, count)), self.domain.draw(count, rng)
        radius = np.sqrt(_EDGES[ring] + shares[1] * np.diff(_EDGES)[ring])
        angle = 2 * np.pi * (shapes - _FIRST_OF_RING[ring] + shares[2]) / _SECTORS[ring]
        points[:, 0] = self.edges[rows] + shares[0] * np.diff(self.edges)[rows]
        points[:, 1], points[:, 2] = radius * np.cos(angle), radius * np.sin(angle)
        return points

    def density(self, points: Floats) -> Floats:
        ring = np.searchsorted(_EDGES[1:-1], eccentricity_of(points))
        turns = np.arctan2(points[:, 2], points[:, 1]) / (2 * np.pi)
        sector: Ints = np.floor(turns * _SECTORS[ring]).astype(int) % _SECTORS[ring]
        return self.heights[np.searchsorted(self.edges[1:-1], points[:, 0]), _FIRST_OF_RING[ring] + sector]
