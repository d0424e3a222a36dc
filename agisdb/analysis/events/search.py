"""Micrometeoroid hits and clanks: finding them in the residuals, and giving them knots.

One pass sums the residuals in time bins. A matched filter T runs over the bins: a step in the angle or in
the rate, less the spline nearest to it. Without an event, sum(T w r) / sqrt(sum(T^2 w)) has a variance of
one at most. Where it peaks, another pass fetches the single residuals for ``fit``.

Attitude noise that the knots cannot follow is common to a bin's residuals, and does not average down. It adds
a sum(T^2 W^2) to the variance of sum(T w r), where W is a bin's weight. The filter's outputs over the whole
mission give a, for each kind of event and each component, and an event's error includes it.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import chdtri, ndtri

from ...engine.executor import Executor, one_blas_thread
from ...engine.passes import Job
from ...engine.scan import combined_sums
from ...errors import InputError
from ...models.sources import column
from ...models.spline import Knots, Spline
from ...models.units import SECOND_NS
from ...solver import configure
from ...solver.parameters import Setup
from ...solver.stored_attitude import attitude_of
from ...solver.weights import noise
from ...store.folder import Writer
from ...store.state import State
from ...udfs.support.jit import Floats, Ints
from . import scan as events_scan
from .fit import Event, fit_event
from .scan import BINS_PER_INTERVAL, Residuals

THRESHOLD = 6.0  # the least default
FALSE_ALARM, TRIALS_PER_INTERVAL = 0.01, 100  # the chance of any event in a clean mission
LOWEST_THRESHOLD = 4.0  # below it, noise alone passes in most knot intervals
SCREEN = 0.6  # of the threshold: the bins and the even template lose some of an event
# In knot intervals, to each side of a peak: the filter, other peaks, the fitted event, and its residuals.
FILTER_REACH, PEAK_REACH, EVENT_REACH, WINDOW_REACH = 3, 2, 3, 6
COMMON_QUANTILE = 0.8  # True events reach too few of the filter's outputs to move it.
MOST_CLIPPED, VARIANCE_STEP = (
    0.08,
    2.0,
)  # The first is a share of the weight, the second of the mean variance.
RESIDUALS_PER_PASS = 3_000_000
FEWEST_SMEARED = 16  # along-scan observations, for an exposure to get knots at both ends
EVENTS = pa.schema(
    {
        "event": pa.int64(),
        "kind": pa.string(),
        "obs_time_tcb": pa.int64(),
        "axis": pa.string(),
        "size": pa.float64(),
        "significance": pa.float64(),
        "modelled": pa.bool_(),
        "smear_s": pa.float64(),
    }
)


def _templates(order: int) -> Floats:
    """[interval, bin, template]: a step and a kink at each bin of the middle interval."""
    count = 2 * FILTER_REACH + 1
    knots = Knots.regular(0, count * 10**9, 1.0, order)
    seconds = (np.arange(count * BINS_PER_INTERVAL) + 0.5) / BINS_PER_INTERVAL
    since = seconds[:, None] - FILTER_REACH - np.arange(BINS_PER_INTERVAL) / BINS_PER_INTERVAL
    shapes, times_ns = np.hstack([since > 0, np.maximum(since, 0.0)]), (seconds * 1e9).astype(np.int64)
    return (shapes - Spline.fit(knots, times_ns, shapes)(times_ns)).reshape(count, BINS_PER_INTERVAL, -1)


class Filtered(NamedTuple):
    scores: Floats  # By knot interval, like the next: the filter's largest output.
    counts: np.ndarray  # The number of residuals.
    common_variances: dict[str, Floats]  # a, in mas^2, by the kind of event and by component


def _filtered(sums: pa.Table, knots: Knots) -> Filtered:
    count, key, templates = len(knots.first), sums["key"].to_numpy(), _templates(knots.order)
    bins = np.zeros((3, count + 2 * FILTER_REACH, 3, BINS_PER_INTERVAL))
    weights = sums["v1"].to_numpy()
    bins.reshape(3, -1)[:, key + FILTER_REACH * 3 * BINS_PER_INTERVAL] = sums["v0"], weights, weights**2

    def outputs() -> Iterator[tuple[Floats, ...]]:
        """For each run of intervals: the filter's signal, its variance, and what a common variance adds."""
        for start in range(0, count, 1 << 14):
            stop = min(start + (1 << 14), count)
            yield tuple(
                np.sum(
                    [part[start + k : stop + k] @ template**power for k, template in enumerate(templates)],
                    axis=0,
                )
                for power, part in zip((1, 2, 2), bins, strict=True)
            )

    surpluses = []
    for signal, variance, per_common in outputs():
        # This is the a at which an output would lie just on the quantile.
        surplus = (signal**2 / chdtri(1, 1 - COMMON_QUANTILE) - variance) / np.where(
            per_common > 0, per_common, np.nan
        )
        surpluses.append(surplus[:, :, ::2].astype(np.float32))
    by_kind = zip(("clank", "hit"), np.split(np.concatenate(surpluses), 2, axis=2), strict=True)
    common = {kind: np.array([_common_variance(own[:, k]) for k in range(3)]) for kind, own in by_kind}
    by_template = np.repeat(np.column_stack(list(common.values())), BINS_PER_INTERVAL, axis=1)
    scores = [
        (np.abs(signal) / np.sqrt(variance + by_template * per_common + np.finfo(float).tiny)).max(
            axis=(1, 2)
        )
        for signal, variance, per_common in outputs()
    ]
    counts = np.bincount(key // (3 * BINS_PER_INTERVAL), sums["v2"].to_numpy(), count)
    return Filtered(np.concatenate(scores), counts, common)


def _common_variance(surpluses: Floats) -> float:
    known = surpluses[np.isfinite(surpluses)]
    return max(float(np.quantile(known, COMMON_QUANTILE)), 0.0) if len(known) else 0.0


def _peaks(scores: Floats, level: float) -> Ints:
    above, taken, peaks = np.flatnonzero(scores > level), np.zeros(len(scores), bool), []
    for place in above[np.argsort(-scores[above], kind="stable")]:
        if not taken[place]:
            taken[max(place - PEAK_REACH, 0) : place + PEAK_REACH + 1] = True
            peaks.append(place)
    return np.sort(np.array(peaks, np.int64))


def _spans(intervals: Ints, reach: int, knots: Knots) -> Ints:
    """[interval, 2]: the first edge and the last."""
    return np.clip(intervals[:, None] + [-reach, reach + 1], 0, len(knots.first))


def _windows(
    state: State, executor: Executor, job: Job, knots: Knots, spans: Ints, counts: Floats
) -> Iterator[Residuals]:
    """The residuals of each span, from as few passes as the memory allows."""
    sizes = np.diff(np.append(0.0, np.cumsum(counts))[spans])[:, 0]
    passes, exposures_s = np.cumsum(sizes) // RESIDUALS_PER_PASS, column(state.tables["lines"], "exposure_s")
    for number in np.unique(passes):
        own_ns = knots.edges_ns[spans[passes == number]]
        apart = own_ns[1:, 0] > own_ns[:-1, 1]
        merged_ns = np.column_stack([own_ns[np.append(True, apart), 0], own_ns[np.append(apart, True), 1]])
        task = partial(events_scan.within, executor.share((job, exposures_s, merged_ns.ravel())))
        rows = events_scan.joined(list(executor.map(task, state.partitions)))
        order = np.argsort(rows.time_ns, kind="stable")
        for start, stop in np.searchsorted(rows.time_ns[order], own_ns):
            yield rows.take(order[start:stop])


def _distinct(events: list[Event], knots: Knots) -> list[Event]:
    """Neighbouring windows find the same event; the most significant fit stands for it."""
    taken, kept = np.zeros(len(knots.first), bool), []
    for event in sorted(events, key=lambda event: -event.significance):
        place = knots.locate(np.array([event.obs_time_tcb]))[0][0]
        if not taken[place]:
            taken[max(place - PEAK_REACH, 0) : place + PEAK_REACH + 1] = True
            kept.append(event)
    return kept


def default_threshold(intervals: int) -> float:
    return max(THRESHOLD, -float(ndtri(FALSE_ALARM / (2 * TRIALS_PER_INTERVAL * max(intervals, 1)))))


def _check(state: State, threshold: float | None) -> None:
    if threshold is not None and not LOWEST_THRESHOLD <= threshold < np.inf:
        raise InputError(f"the threshold must be {LOWEST_THRESHOLD:g} sigma or more, not {threshold:g}")
    if not state.is_mission:
        raise InputError(f"{state.root} holds epoch astrometry: hits and clanks are found in a mission")
    if "attitude_errors" not in state.tables or not state.has("fits"):
        raise InputError(
            f"{state.root}: the attitude has not been solved on its present knots; run `agisdb solve` first"
        )


def _bin_sums(state: State, executor: Executor, job: Job, knots: Knots) -> pa.Table:
    """After formal weights no attitude noise is known, and clipping would hide it. So a variance is added to
    all residuals, and raised until few are clipped."""
    added_variance = 0.0
    while True:
        task = partial(events_scan.bin_sums, executor.share((job, knots, added_variance)))
        sums = executor.reduce(task, state.partitions, combined_sums)
        weight, clipped = (sums[name].to_numpy().sum() for name in ("v1", "v3"))
        if not clipped > MOST_CLIPPED * weight:
            return sums
        added_variance += VARIANCE_STEP * sums["v2"].to_numpy().sum() / weight


def search(state: State, executor: Executor, threshold: float | None) -> list[Event]:
    _check(state, threshold)
    setup, attitude = Setup(state), attitude_of(state)
    knots, job, found = setup.knots, setup.residual_job(state), []
    with one_blas_thread():
        scores, counts, common = _filtered(_bin_sums(state, executor, job, knots), knots)
        threshold = threshold or default_threshold(int(np.count_nonzero(counts)))
        peaks = _peaks(scores, SCREEN * min(threshold, THRESHOLD))  # clipping caps the scores
        windows = _windows(state, executor, job, knots, _spans(peaks, WINDOW_REACH, knots), counts)
        for (start_ns, end_ns), rows in zip(
            knots.edges_ns[_spans(peaks, EVENT_REACH, knots)], windows, strict=True
        ):
            event = fit_event(rows, attitude, job.parameters.model.restraint, threshold, common)
            if event is not None and start_ns < event.obs_time_tcb < end_ns:
                found.append(event)
    return _distinct(found, knots)


def _ends_ns(time_ns: int, smear_s: float | None) -> list[int]:
    return [time_ns + side * round((smear_s or 0.0) * SECOND_NS / 2) for side in (-1, 1)]


def _knots_ns(event: Event, order: int) -> list[int]:
    """A break at a clank, and one knot fewer at a hit. Smeared, they are one degree smoother at each end."""
    fold = order - (event.kind == "hit")
    if event.n_smeared < FEWEST_SMEARED:
        return [event.obs_time_tcb] * fold
    return _ends_ns(event.obs_time_tcb, event.smear_s) * (fold - 1)


def listed(state: State, events: list[Event], modelled: bool) -> State:
    """The table takes the events, and keeps the earlier ones whose knots are still there."""
    knots_ns = set(state.settings.attitude.extra_knots_tcb_ns)
    earlier = state.tables.get("attitude_events", EVENTS.empty_table()).to_pylist()
    rows = [
        {"smear_s": 0.0} | row
        for row in earlier
        if row["modelled"]
        and knots_ns & {row["obs_time_tcb"], *_ends_ns(row["obs_time_tcb"], row.get("smear_s"))}
    ]
    rows += [event._asdict() | {"modelled": modelled} for event in events]
    rows = [row | {"event": k} for k, row in enumerate(sorted(rows, key=lambda row: row["obs_time_tcb"]))]
    return state.with_tables(attitude_events=pa.Table.from_pylist(rows, EVENTS))


def with_knots(state: State, events: list[Event], writer: Writer, executor: Executor) -> State:
    """The attitude noise around the events starts at the present misfit.

    Otherwise the observations that the last solve wrote off as outliers would stay so.
    """
    if not events:
        return state
    settings, times_ns = state.settings.attitude, np.array([event.obs_time_tcb for event in events])
    new_ns = [time_ns for event in events for time_ns in _knots_ns(event, settings.order)]
    changes = {"attitude": {"extra_knots_tcb_ns": sorted([*settings.extra_knots_tcb_ns, *new_ns])}}
    state = configure.reconfigured(state, changes, state.root, writer, executor)
    knots, variance = attitude_of(state).knots, noise.columns(state.tables["attitude_noise"], "variance")
    for event, (first, last) in zip(
        events, _spans(knots.locate(times_ns)[0], EVENT_REACH, knots), strict=True
    ):
        buckets = variance[
            first // settings.noise_bucket_intervals : -(-last // settings.noise_bucket_intervals)
        ]
        np.maximum(buckets, event.misfit_mas**2, out=buckets)
    return state.with_tables(attitude_noise=noise.noise_table(variance))


def find(writer: Writer, executor: Executor, threshold: float | None, insert: bool) -> pa.Table:
    """Search the committed solution, and commit the list of events, with their knots if asked."""
    found = search(writer.state, executor, threshold)
    state = with_knots(writer.state, found, writer, executor) if insert else writer.state
    writer.commit(listed(state, found, insert))
    return writer.state.tables["attitude_events"]
