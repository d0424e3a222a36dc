"""The weighted mean of each transit's CCD observations.

A transit lasts 40 seconds, in which no orbit moves. So the means have the same solution as the observations,
and a chi-square that is smaller by a constant: the scatter within transits.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine import flat
from ...models.orbits import YEAR_DAYS
from ...models.sources import column
from ...models.units import DAY_NS, year_to_ns
from ...udfs.orbits.projection import Means
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup
from ..importing import DR4_REF_EPOCH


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


class Ccds(NamedTuple):
    """The observations of a group. Those that do not count have an infinite variance."""

    offsets: Ints  # of the sources
    transit_offsets: Ints
    days: Floats
    delay_days: Floats  # the barycentric correction, which they include
    east: Floats  # of the scan direction
    north: Floats
    parallax_factor: Floats
    centroid_mas: Floats
    variance: Floats

    def by_ccd(self, of_sources: Floats) -> Floats:
        return np.repeat(of_sources, np.diff(self.offsets), axis=-1)

    def design(self) -> tuple[Floats, ...]:
        years = self.days / YEAR_DAYS
        return self.east, self.north, self.parallax_factor, years * self.east, years * self.north

    def motion_mas(self, five: Floats) -> Floats:
        """Along scan, for the astrometric parameters [5, source]."""
        return (self.by_ccd(five) * self.design()).sum(axis=0)

    def means(self, excess_variance: Floats, downweights: Floats | float = 1.0) -> Transits:
        weight = downweights / (self.variance + self.by_ccd(excess_variance))
        total = sums_by_range(weight, self.transit_offsets)
        kept = np.flatnonzero(total > 0)

        def mean(values: Floats) -> Floats:
            return sums_by_range(weight * values, self.transit_offsets)[kept] / total[kept]

        offsets = np.searchsorted(self.transit_offsets[kept], self.offsets)
        return Transits(
            offsets,
            mean(self.days),
            np.array([*map(mean, self.design())]),
            mean(self.centroid_mas),
            total[kept],
        )


def _transit_offsets(group: EpochGroup, offsets: Ints, used: Ints) -> Ints:
    """Only rows that are used start a transit: the archive lists some transits twice, at the same times."""
    counts = pa.table({"n_obs": np.diff(np.searchsorted(used, offsets))})
    starts = flat.transit_starts(counts, group.observations.select(["transit_id", "obs_time_tcb"]).take(used))
    return np.append(used[starts], offsets[-1])


def ccds_of(group: EpochGroup, all_rows: bool, ref_epoch: float) -> Ccds:
    rows = group.observations
    delay_ns, angle_deg, factor, centroid, sigma = (
        column(rows, name, np.nan)
        for name in (
            "obs_time_bary_corr",
            "scan_pos_angle",
            "parallax_factor_al",
            "centroid_pos_al",
            "centroid_pos_error_al",
        )
    )
    measured = np.isfinite(delay_ns + angle_deg + factor + centroid)
    used = measured & (sigma > 0) & (all_rows or rows["used_by_agis_al"].fill_null(False).to_numpy())
    days = (rows["obs_time_tcb"].to_numpy() - year_to_ns(ref_epoch) + delay_ns) / DAY_NS
    days, angle, factor, centroid = (
        np.where(measured, each, 0.0) for each in (days, np.radians(angle_deg), factor, centroid)
    )
    offsets = np.concatenate([[0], np.cumsum(group.sources["n_obs"].to_numpy())])
    return Ccds(
        offsets,
        _transit_offsets(group, offsets, np.flatnonzero(used)),
        days,
        np.nan_to_num(delay_ns) / DAY_NS,
        np.sin(angle),
        np.cos(angle),
        factor,
        centroid,
        np.where(used, sigma**2, np.inf),
    )


def transit_means(
    group: EpochGroup,
    excess_noise_mas: Floats | float = 0.0,
    all_rows: bool = False,
    ref_epoch: float = DR4_REF_EPOCH,
) -> Transits:
    excess_variance = np.broadcast_to(np.square(excess_noise_mas), group.sources.num_rows)
    return ccds_of(group, all_rows, ref_epoch).means(excess_variance)
