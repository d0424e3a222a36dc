"""Excess attitude noise: the weighted 68th percentile of residual^2 - sigma^2, over a span of time buckets.

The paper subtracts the source's excess^2, and so misses a jitter that each bright source has taken for its
own. Here that only lowers the weight, 1 / (sigma^2 + source's excess^2), which lets the precise rows speak.

The mission is halved until one value fits all parts of a span. That value is zero unless it is significant,
because its scatter would cost the bright sources much of their weight. And it falls by a bounded factor at a
time, so that a stretch of attitude that converges late is not first written off as outliers.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import ndtri, rel_entr

from ...normal.blocks import records
from ...udfs.sums import LOWEST_NOISE_BIN, NOISE, NOISE_BINS, NOISE_COUNT, NOISE_SQUARES
from ...udfs.support.jit import Floats, Ints
from ..parameters import NOISE_COMPONENTS

QUANTILE = 0.6827
SIGNIFICANCE = 3.0  # of a single trial
FALSE_ALARM = 0.003  # the chance of any noise in a component of a clean mission
LEAST_SHARE = 0.02  # by which the weight below a value must miss the quantile: outliers and binaries do less
SHARE_PER_LEVERAGE, MOST_LEVERAGE = 0.242, 0.1  # the first is the normal density at one sigma
LARGEST_FALL = 100.0  # of the variance
NEGLIGIBLE = 0.05  # of the typical variance of an observation


def noise_table(variance: Floats, estimate: Floats | None = None, counts: Floats | None = None) -> pa.Table:
    """``variance`` is in the weights; ``estimate`` comes from their residuals, and enters the next."""
    parts = {
        "variance": variance,
        "estimate": variance if estimate is None else estimate,
        "n_obs": np.zeros(variance.shape, np.int64) if counts is None else counts.astype(np.int64),
    }
    names = list(enumerate(NOISE_COMPONENTS))
    return pa.table(
        {f"{part}_{name}": values[:, k].copy() for part, values in parts.items() for k, name in names}
    )


def columns(table: pa.Table, part: str) -> Floats:
    return np.column_stack([table[f"{part}_{name}"].to_numpy() for name in NOISE_COMPONENTS])


def _is_significant(counts: np.ndarray, within_one_sigma: np.ndarray) -> np.ndarray:
    expected = QUANTILE * counts
    return expected - within_one_sigma > SIGNIFICANCE * np.sqrt(expected * (1 - QUANTILE))


class Spans(NamedTuple):
    below: Floats  # [span, bin]: the weight up to each bin's end
    squares: Floats  # the sum of the squared weights

    def paired(self) -> "Spans":
        return Spans(_pairs(self.below), _pairs(self.squares))

    def weight_below(self, place: Floats) -> Floats:
        """A place counts bins, and is 0 for no noise."""
        low, rows = np.minimum(place.astype(np.int64), NOISE_COUNT - 2), np.arange(len(place))
        return self.below[rows, low] + (place - low) * (self.below[rows, low + 1] - self.below[rows, low])

    def quantile_place(self) -> Floats:
        target, rows = QUANTILE * self.below[:, -1], np.arange(len(self.below))
        high = np.maximum(np.argmax(self.below >= target[:, None], axis=1), 1)
        start, stop = self.below[rows, high - 1], self.below[rows, high]
        return high - 1 + np.maximum(target - start, 0.0) / np.where(stop > start, stop - start, 1.0)

    def surplus_sigmas(self, weight_below: Floats) -> Floats:
        """How surely too little weight lies below a value, or too much if negative, as for a binomial."""
        total = self.below[:, -1]
        share = np.clip(np.divide(weight_below, total, np.full(len(total), QUANTILE), where=total > 0), 0, 1)
        rows = total**2 / np.maximum(self.squares, np.finfo(float).tiny)
        divergence = np.abs(rel_entr(share, QUANTILE) + rel_entr(1 - share, 1 - QUANTILE))
        sigmas = np.copysign(np.sqrt(2 * rows * divergence), QUANTILE - share)
        return np.where(np.abs(share - QUANTILE) > LEAST_SHARE, sigmas, 0.0)


def _pairs(values: Floats) -> Floats:
    return np.add.reduceat(values, np.arange(0, len(values), 2))


def _fits_all_parts(levels: list[Spans], place: Floats, sigmas: float) -> np.ndarray:
    """For each span of the last level, whether no shorter one within it contradicts its value."""
    depth = len(levels) - 1
    below = levels[0].weight_below(place[np.arange(len(levels[0].squares)) >> depth])
    fits = np.ones(len(place), bool)
    for height, parts in enumerate(levels[:-1]):
        owner, surplus = np.arange(len(below)) >> (depth - height), parts.surplus_sigmas(below)
        fits[owner[(surplus > sigmas) | ((surplus < -sigmas) & (place[owner] > 0))]] = False
        below = _pairs(below)
    return fits


def _variances(buckets: Spans) -> Floats:
    levels, count = [buckets], len(buckets.squares)
    while len(levels[-1].squares) > 1:
        levels.append(levels[-1].paired())
    strict = max(SIGNIFICANCE, -ndtri(FALSE_ALARM / (2 * count)))
    found, needed = np.full(count, np.nan), np.full(1, SIGNIFICANCE)
    for depth in reversed(range(len(levels))):
        spans, owner = levels[depth], np.arange(count) >> depth
        significant = spans.surplus_sigmas(spans.below[:, 0]) > needed[: len(spans.squares)]
        place = np.where(significant, spans.quantile_place(), 0.0)
        settled = np.isnan(found) & _fits_all_parts(levels[: depth + 1], place, strict)[owner]
        found[settled] = place[owner[settled]]
        if not np.isnan(found).any():
            break
        needed = np.repeat(np.where(significant, SIGNIFICANCE, strict), 2)  # known noise is only being placed
    whole, part = np.divmod(found, 1)
    return np.where((found > 0) & (buckets.squares > 0), 2.0 ** (whole + LOWEST_NOISE_BIN) * (1 + part), 0.0)


def _buckets(histograms: Floats, fitted: int) -> Spans:
    """With allowance for the ``fitted`` parameters in each, which have shrunk its residuals."""
    below, squares = np.cumsum(histograms[:, :NOISE_COUNT], axis=1), histograms[:, NOISE_SQUARES]
    total = below[:, -1:]
    leverage = np.minimum(fitted * squares[:, None] / np.where(total > 0, total, 1.0) ** 2, MOST_LEVERAGE)
    shrunk = np.maximum(below - SHARE_PER_LEVERAGE * leverage * total, 0.0)
    return Spans(np.where(below < total, shrunk, below), squares)


def from_histograms(histograms: Floats, bucket_intervals: int) -> Floats:
    """Across scan the attitude is also held by the other direction, and shrinks the residuals less."""
    fitted = (bucket_intervals, 0, 0)
    return np.column_stack([_variances(_buckets(histograms[:, k], fitted[k])) for k in range(3)])


def estimate(sums: pa.Table, buckets: int, bucket_intervals: int) -> tuple[Floats, Floats]:
    """Variances and numbers of observations, each [bucket, component]."""
    histograms = records.dense(sums, NOISE, buckets, 3 * NOISE_BINS).reshape(-1, 3, NOISE_BINS)
    return from_histograms(histograms, bucket_intervals), histograms[:, :, NOISE_COUNT]


def by_group(surplus: Floats, group: Ints) -> Floats:
    """The plain percentile for each group of values of residual^2 - variance, if it is significant."""
    counts, ordered = np.bincount(group), surplus[np.lexsort((surplus, group))]
    places = np.cumsum(counts) - counts + (QUANTILE * counts).astype(np.int64)
    return np.where(_is_significant(counts, np.bincount(group, surplus <= 0)), ordered[places], 0.0)


def floor_after(variance: Floats, typical: float) -> Floats:
    return np.where(variance > LARGEST_FALL * NEGLIGIBLE * typical, variance / LARGEST_FALL, 0.0)


def change(new: Floats, old: Floats, counts: Floats, typical: float) -> Floats:
    """The logarithm of the factor by which a typical observation's variance grows, by bucket with data."""
    return np.log((new[:, 0] + typical) / (old[:, 0] + typical))[counts[:, 0] > 0]
