"""The weighted mean of each transit's CCD observations.

A transit lasts 40 seconds, in which no orbit moves. So the means have the same solution as the observations,
and a chi-square that is smaller by a constant: the scatter within transits.
"""

from typing import NamedTuple

import numpy as np

from ..udfs.orbits.projection import Means
from ..udfs.support.jit import Floats, Ints


def ranges(offsets: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The offsets of some of the ranges once they are laid end to end, and where their items were."""
    counts = np.diff(offsets)[chosen]
    packed = np.concatenate([[0], np.cumsum(counts)])
    return packed, np.arange(packed[-1]) + np.repeat(offsets[chosen] - packed[:-1], counts)


def sums_by_range(values: Floats, offsets: Ints) -> Floats:
    """Along the last axis. A range may be empty."""
    filled = np.diff(offsets) > 0
    sums = np.zeros((*values.shape[:-1], len(filled)))
    sums[..., filled] = np.add.reduceat(values, offsets[:-1][filled], axis=-1)
    return sums


class Transits(NamedTuple):
    """Of many sources, end to end."""

    offsets: Ints
    days: Floats  # barycentric, from the reference epoch
    design: Floats  # [5, transit]: the derivatives by ra, dec, parallax, pmra and pmdec
    centroid_mas: Floats
    weight: Floats  # per mas²

    @property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    def take(self, sources: Ints | list[int]) -> "Transits":
        offsets, rows = ranges(self.offsets, np.asarray(sources, np.int64))
        return Transits(offsets, *(values[..., rows] for values in self[1:]))

    def for_kernels(self) -> Means:
        """In the one layout that is compiled."""
        floats = (np.require(values, float, ("C", "W")) for values in self[1:])
        return Means(np.require(self.offsets, np.int64, ("C", "W")), *floats)
