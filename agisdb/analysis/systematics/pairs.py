"""The angular covariance of values at the sources, as a weighted mean over pairs.

With weights w and values x about their weighted mean, V = sum(w_i w_j x_i x_j) / sum(w_i w_j), over the pairs
in a bin of separation. Its error is what V would scatter by if each x had a random sign.

Sources that are much closer to each other than a bin is wide are first merged by HEALPix pixel.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...models.healpix import LEVEL, pixel_of
from ...models.sphere import triad
from ...udfs.pairs import add_pair_products
from ...udfs.support.jit import Floats, Ints

EDGES_DEG = np.concatenate(
    [[0.001, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6], np.arange(8, 181, 4)]
)
PIXELS_PER_BIN = 2  # A bin is at least this many pixels wide.
BASE_PIXEL_DEG = 58.6
CHORD_STEPS = 1 << 15


class Covariance(NamedTuple):
    """By bin of ``EDGES_DEG``, and NaN for one without a pair."""

    value: Floats
    error: Floats


def angular_covariance(ra: Floats, dec: Floats, values: Floats, weights: Floats) -> Covariance:
    weights = weights / weights.mean()
    weighted = weights * (values - np.average(values, weights=weights))
    directions, pixels = triad(ra, dec)[2], pixel_of(ra, dec)
    levels = np.ceil(np.log2(PIXELS_PER_BIN * BASE_PIXEL_DEG / np.diff(EDGES_DEG))).astype(int)
    sums = np.zeros((3, len(levels)))
    for level, own in groupby(range(len(levels)), lambda k: levels[k]):
        bins = list(own)
        group = np.arange(len(ra))
        if bins[0]:  # The first bin has pairs of any closeness, so its sources stay apart.
            group = np.unique(pixels >> 2 * max(LEVEL - level, 0), return_inverse=True)[1]
        centres = _summed(group, weights * directions.T)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        merged = _summed(group, np.array([weighted, weights, weighted**2]))
        chords = 2 * np.sin(np.radians(EDGES_DEG[bins[0] : bins[-1] + 2]) / 2)
        sums[:, bins] = (_over_all_pairs if bins[-1] == len(levels) - 1 else _over_near_pairs)(
            centres, merged, chords
        )
    products, pairs, squares = sums
    pairs = np.where(pairs > 0, pairs, np.nan)
    return Covariance(products / pairs, np.sqrt(np.abs(squares)) / pairs)


def _summed(group: Ints, rows: Floats) -> Floats:
    """[group, row]."""
    return np.column_stack([np.bincount(group, row) for row in rows]).astype(float)


def _over_near_pairs(directions: Floats, values: Floats, chords: Floats) -> Floats:
    """[column, bin]: the sums of the products of two rows' values, in the bins between these chords."""
    tree = KDTree(directions)
    twice = [tree.count_neighbors(tree, chords, weights=each.copy(), cumulative=False) for each in values.T]
    return np.array(twice)[:, 1:] / 2


def _over_all_pairs(directions: Floats, values: Floats, chords: Floats) -> Floats:
    """The same for bins that reach across the sky, where a tree saves nothing."""
    sums, steps = np.zeros((len(chords), 3)), np.linspace(0, 2, CHORD_STEPS + 1) + 1 / CHORD_STEPS
    add_pair_products(directions, values, np.searchsorted(chords[:-1], steps).astype(np.uint8), sums)
    return sums[1:].T
