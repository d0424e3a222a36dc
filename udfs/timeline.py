"""Each row's place in time: its knot interval, its excess attitude noise, a spline's value there."""

import numpy as np

from .support.jit import Floats, Ints, stage
from .support.lanes import LANES, cubic4, quintic4, septic4
from .support.tuples import Model, Rows, Timeline

U = np.uint64


@stage
def locate(timeline: Timeline, n: int, rows: Rows, intervals: Ints, xs: Floats) -> None:
    """The usual case takes no branch, so that the look-ups of many rows overlap."""
    edges, guess, last = timeline.edges_ns, timeline.guess, timeline.edges_ns.size - 2
    times, elapsed, widths = rows.time_ns, rows.elapsed_ns, rows.width_ns
    first_ns, scale, last_guess = edges[0], timeline.guesses_per_ns, guess.size - 1
    for i in range(n):
        rows.guess[i] = min(max(int((times[i] - first_ns) * scale), 0), last_guess)
    for i in range(n):
        time, interval = times[i], np.int64(guess[U(rows.guess[i])])
        interval = np.minimum(interval + (time >= edges[U(interval + 1)]), last)
        while time >= edges[U(interval + 1)] and interval < last:
            interval += 1
        low = edges[U(interval)]
        intervals[i], elapsed[i], widths[i] = interval, time - low, edges[U(interval + 1)] - low
    for i in range(n):
        xs[i] = elapsed[i] / widths[i]


@stage
def bucket_of(timeline: Timeline, interval: int) -> int:
    return int((interval + 0.5) * (1.0 / timeline.bucket_intervals))


@stage
def noise_component(n_al: int, i: int, rows: Rows) -> int:
    return 0 if i < n_al else 2 - (rows.line[i] & 1)


@stage
def add_attitude_noise(timeline: Timeline, noise: Floats, n_al: int, n: int, rows: Rows) -> None:
    """Set each row's noise from excess variances that are laid out like ``Timeline.noise``."""
    for i in range(n):
        rows.noise[i] = rows.variance[i]
    for i in range(n if noise.size else 0):
        rows.noise[i] += noise[U(bucket_of(timeline, rows.interval[i])), U(noise_component(n_al, i, rows))]


@stage
def evaluate(pieces: Floats, n: int, rows: Rows, out: Floats) -> None:
    for i in range(0, n, LANES):
        if pieces.shape[1] == 4:
            cubic4(out, i, pieces, rows.interval, rows.x)
        else:
            quintic4(out, i, pieces, rows.interval, rows.x)


@stage
def evaluate_reference(model: Model, n: int, rows: Rows) -> None:
    locate(model.reference_timeline, n, rows, rows.reference_interval, rows.reference_x)
    for i in range(0, n, LANES):
        septic4(rows.reference, i, model.reference, rows.reference_interval, rows.reference_x)


@stage
def repeat_across(values: Floats, n_al: int, n: int, rows: Rows) -> None:
    """What depends on the time alone is computed along scan, and copied to the rows across scan."""
    across, observations = values[n_al:], rows.observation[n_al:]
    if n == 2 * n_al:
        for i in range(n_al):
            across[i] = values[i]
    else:
        for i in range(n - n_al):
            across[i] = values[observations[i]]


@stage
def repeat_each_across(values: Floats, n_al: int, n: int, rows: Rows) -> None:
    for component in range(values.shape[0]):
        repeat_across(values[component], n_al, n, rows)
