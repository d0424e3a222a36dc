"""Statistics of the sources' updates that add up over partitions."""

from dataclasses import dataclass
from operator import add

import numpy as np

from ..models.units import RSE_FACTOR
from ..udfs.support.jit import Floats

POSITION_ROUNDING_MAS = 1.5e-7
_FLOOR, _BINS_PER_E_FOLD, _HALF = 1e-13, 24, 1300
_EDGES = _FLOOR * np.sinh(np.arange(-_HALF, _HALF + 1) / _BINS_PER_E_FOLD)


@dataclass(frozen=True)
class Histogram:
    """Of signed values from 1e-13 to 1e10 in size, in bins 4 % wide."""

    counts: Floats

    @classmethod
    def of(cls, values: Floats) -> "Histogram":
        place = np.clip(np.searchsorted(_EDGES, values, side="right") - 1, 0, 2 * _HALF - 1)
        return cls(np.bincount(place, minlength=2 * _HALF).astype(float))

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.counts + other.counts)

    @property
    def rse(self) -> float:
        return RSE_FACTOR * (_quantile(self.counts, _EDGES, 0.9) - _quantile(self.counts, _EDGES, 0.1))

    @property
    def size(self) -> float:
        """The same as the RSE for values about zero, but it sees a common shift too."""
        folded = self.counts[_HALF:] + self.counts[_HALF - 1 :: -1]
        return 2 * RSE_FACTOR * _quantile(folded, _EDGES[_HALF:], 0.8)


@dataclass(frozen=True)
class Updates:
    """A histogram for each of the five astrometric parameters, in mas and mas/yr."""

    histograms: tuple[Histogram, ...]

    @classmethod
    def of(cls, steps: Floats) -> "Updates":
        """From [source, parameter]."""
        return cls(tuple(Histogram.of(steps[:, parameter]) for parameter in range(5)))

    def __add__(self, other: "Updates") -> "Updates":
        return Updates(tuple(map(add, self.histograms, other.histograms)))

    @property
    def parallax(self) -> Histogram:
        return self.histograms[2]

    @property
    def size(self) -> float:
        """The largest of the five sizes. A position's does not count what storing it in degrees rounds."""
        ra, dec, *others = (each.size for each in self.histograms)
        return max(ra - POSITION_ROUNDING_MAS, dec - POSITION_ROUNDING_MAS, *others)


def _quantile(counts: Floats, edges: Floats, fraction: float) -> float:
    below = np.concatenate([[0.0], np.cumsum(counts)])
    return float(np.interp(fraction * below[-1], below, edges)) if below[-1] else 0.0
