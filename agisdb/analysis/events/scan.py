"""The two passes of a search for attitude events: sums by time bin, and the residuals near some times."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.executor import Shared
from ...engine.passes import Job, whole_batch
from ...engine.scan import query_on
from ...models.instrument import angles_per_turn
from ...models.spline import Knots
from ...store.files import connection
from ...store.state import Partition
from ...udfs import adaptors
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import SOLVED, Batch, Model

BINS_PER_INTERVAL = 8
CLIP = 3.0  # standard deviations
CCDS_PER_TRANSIT = 10  # they share a binary's excess noise, so it does not average down


class Residuals(NamedTuple):
    """Of the solved primary sources, along and across scan, in mas."""

    time_ns: Ints
    source: Ints
    component: Ints  # AL, ACP, ACF
    value: Floats
    variance: Floats  # the stated one and the source's excess
    attitude_variance: Floats
    gradient: Floats  # [row, 3]: of the field angle, by a turn about x, y and z
    exposure_s: Floats

    def take(self, rows: Ints | slice) -> "Residuals":
        return Residuals(*(column[rows] for column in self))


def joined(parts: list[Residuals]) -> Residuals:
    return Residuals(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _gradient(model: Model, batch: Batch, rows: Ints, across: bool) -> Floats:
    cos_phi, sin_phi, cos_centre, sin_centre = model.lines[batch.line[rows]].T
    offset = (batch.mu[rows] - model.mu_centre) * model.zeta_per_pixel_rad
    tan_zeta = np.tan(np.arctan2(sin_centre, cos_centre) + offset)
    return angles_per_turn(cos_phi, sin_phi, tan_zeta)[across]


def _residuals(
    job: Job, partition: Partition, exposures_s: Floats | None = None, windows_ns: Ints | None = None
) -> Residuals:
    """``exposures_s`` are by line."""
    context, batch = whole_batch(job, partition)
    model, sources, found = context.model, context.sources, adaptors.residuals(context, batch)
    owner = np.repeat(batch.row, np.diff(batch.offsets))
    wanted = ((sources.status == SOLVED) & sources.primary)[owner]
    if windows_ns is not None:
        wanted &= np.searchsorted(windows_ns, batch.time_ns, side="right") % 2 == 1
    parts = []
    for side, sigma in (("al", batch.sigma_al), ("ac", batch.sigma_ac)):
        value, noise = (found[f"{name}_{side}"].to_numpy(False) for name in ("residual", "noise"))
        rows = np.flatnonzero(wanted & np.isfinite(value) & np.isfinite(noise))
        stated, excess = sigma[rows].astype(float) ** 2, np.nan_to_num(sources.excess_variance[owner[rows]])
        parts.append(
            Residuals(
                batch.time_ns[rows],
                partition.sources["source_id"].to_numpy()[owner[rows]],
                (2 - (batch.line[rows] & 1)) * (side == "ac"),
                value[rows],
                stated + CCDS_PER_TRANSIT * excess,
                np.maximum(noise[rows] ** 2 - stated - excess, 0.0),
                _gradient(model, batch, rows, side == "ac"),
                np.zeros(len(rows)) if exposures_s is None else exposures_s[batch.line[rows]],
            )
        )
    return joined(parts)


def bin_sums(shared: Shared[tuple[Job, Knots, float]], partition: Partition) -> pa.Table:
    """Residuals are clipped, not downweighted: a stretch that the solve wrote off as outliers must count.

    The last of what is shared is a variance that all residuals get beside their own.
    """
    job, knots, added_variance = shared.get()
    rows = _residuals(job, partition)
    interval, x = knots.locate(rows.time_ns)
    place = np.clip((x * BINS_PER_INTERVAL).astype(np.int64), 0, BINS_PER_INTERVAL - 1)
    sigma = np.sqrt(rows.variance + rows.attitude_variance + added_variance)
    binned = {
        "key": (interval * 3 + rows.component) * BINS_PER_INTERVAL + place,
        "residual": np.clip(rows.value, -CLIP * sigma, CLIP * sigma),
        "weight": sigma**-2,
        "is_clipped": np.abs(rows.value) > CLIP * sigma,
    }
    relation = connection().from_arrow(pa.table(binned))
    return query_on(relation, "binned_residuals", "events/bin_sums").to_arrow_table()


def within(shared: Shared[tuple[Job, Floats, Ints]], partition: Partition) -> Residuals:
    """The windows are disjoint: start, end, start, end, in order of time."""
    job, exposures_s, windows_ns = shared.get()
    return _residuals(job, partition, exposures_s, windows_ns)
