"""The CCD observations of a group of sources as plain arrays, and the means of their transits."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine import flat
from ...models.sources import column
from ...models.units import DAY_NS, year_to_ns
from ...orbits.kepler import YEAR_DAYS
from ...orbits.transits import Transits, ranges, sums_by_range
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup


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

    def take(self, sources: Ints) -> tuple["Ccds", Ints]:
        """Those of some sources, and the places that they had."""
        offsets, rows = ranges(self.offsets, sources)
        is_start = np.zeros(len(self.days) + 1, bool)
        is_start[self.transit_offsets] = True
        starts = np.append(np.flatnonzero(is_start[rows]), len(rows))
        return Ccds(offsets, starts, *(values[rows] for values in self[2:])), rows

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
