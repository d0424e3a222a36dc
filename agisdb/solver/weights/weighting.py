"""Renewing the weights' excess attitude noise, which a pass can only estimate for the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...engine.passes import Outcome, after
from ...store.state import State
from ...udfs.support.jit import Floats
from ..estimate import Estimate
from . import noise

# Changes of the excess attitude noise, as in ``noise.change``, after which the weights are made again.
MEAN_NOISE_CHANGE, LARGEST_NOISE_RISE = 0.7, 1.4
HARMFUL_NOISE_RISE = 2.8  # beyond it, a stretch of attitude is written off as outliers
COMPONENT_VARIANCES = np.array([1.0, 25.0, 25.0])  # Errors across scan are about five times those along it.


def with_new_noise(
    estimate: Estimate, run: Callable[..., Outcome], *, lenient: bool
) -> tuple[Outcome, float]:
    """Weigh with the last estimate of the attitude noise; and again, if the new one is far from it.

    ``run`` is a pass, and takes the noise of the stored weights. If ``lenient``, only a harmful rise counts.
    """
    typical, used = (
        estimate.state.notes["typical_variance"],
        noise.columns(estimate.state.tables["attitude_noise"], "estimate"),
    )
    former = noise.columns(estimate.state.tables["attitude_noise"], "variance")
    floor = noise.floor_after(former, typical)
    used, outcomes = np.maximum(used, floor), []
    intervals = estimate.state.settings.attitude.noise_bucket_intervals
    while True:
        estimate.state = estimate.state.with_tables(attitude_noise=noise.noise_table(used))
        outcomes.append(run(former_noise=former if former.any() else former[:0]))
        assert outcomes[-1].sums is not None
        found, counts = noise.estimate(outcomes[-1].sums, len(used), intervals)
        estimate.state = estimate.state.with_tables(attitude_noise=noise.noise_table(used, found, counts))
        step = np.append(noise.change(np.maximum(found, floor), used, counts, typical), 0.0)
        is_near = np.abs(step).mean() < MEAN_NOISE_CHANGE and step.max() < LARGEST_NOISE_RISE
        if len(outcomes) > 1 or is_near or (lenient and step.max() < HARMFUL_NOISE_RISE):
            remaining = np.append(noise.change(found, used, counts, typical), 0.0)
            return after(outcomes[0], outcomes[-1]), float(np.abs(remaining).mean())
        used = np.maximum(found, floor)
        outcomes[0] = replace(outcomes[0], sums=None)


def expect_noise(estimate: Estimate, expected: Floats) -> None:
    """In the next pass, in place of what the last one found."""
    table = estimate.state.tables["attitude_noise"]
    estimate.state = estimate.state.with_tables(
        attitude_noise=noise.noise_table(
            noise.columns(table, "variance"), expected, noise.columns(table, "n_obs")
        )
    )


def noise_step(state: State, new: Floats, old: Floats) -> float:
    """The largest change that new attitude noise makes in the logarithm of a precise observation's weight."""
    precise = noise.NEGLIGIBLE * state.notes["typical_variance"] * COMPONENT_VARIANCES
    has_data = noise.columns(state.tables["attitude_noise"], "n_obs") > 0
    return float(np.abs(np.log((new + precise) / (old + precise))[has_data]).max(initial=0.0))
