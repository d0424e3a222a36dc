"""Simple iteration, in which each block takes its own least-squares update."""

from collections.abc import Iterator

import numpy as np

from ...udfs.support.jit import Floats
from ..system import ReducedSystem
from .checkpoint import Checkpoint
from .step import Refresh, Step, evaluate, is_at_rest, tolerance_mas

WARM_UP = 2  # These first iterations take out the start's gross errors.
LARGEST_ACCELERATION = 30.0
FRAME_EVERY = 10  # iterations
REMEMBERED = 8  # iterations


def simple_iterations(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Iterator[Step]:
    accelerate = system.options.scheme == "asi" and system.unknowns.exist
    while True:
        if checkpoint.evaluations % FRAME_EVERY == WARM_UP and system.unknowns.exist:
            refresh()
        yield simple_iteration(system, checkpoint, accelerate=accelerate)


def simple_iteration(system: ReducedSystem, checkpoint: Checkpoint, *, accelerate: bool = False) -> Step:
    """Update the sources, then each group of blocks from the residuals that the updates before it left."""
    options, latest = system.options, checkpoint.simple
    was_frozen = checkpoint.weights.frozen
    # All blocks can take up the same residual, so Jacobi's updates must be damped not to overshoot.
    damping = 1.8 / len(options.blocks) if options.is_jacobi else 1.0
    # The objective is that of fitted sources, which Jacobi's are not; and an accelerated step may overshoot.
    may_rise = options.is_jacobi or max(latest.factors[-1:], default=1.0) > 1.0
    here = evaluate(
        system, checkpoint, may_rise=may_rise, post_fit=not options.is_jacobi, source_factor=damping
    )
    factor = (
        _acceleration(checkpoint, here.outcome.sample) if accelerate and checkpoint.evaluations > 3 else 1.0
    )
    update = np.zeros(system.unknowns.size)
    for index, group in enumerate(options.groups):
        rhs = system.look(post_fit=False) if index else here.rhs
        own = damping * system.normal.precondition(rhs, group, coarse=False)
        system.estimate.move(own)
        update += own
    if system.normal.gauge.held:  # The frame comes last, since the sources must follow it.
        count = system.unknowns.n_attitude
        own = np.pad(system.normal.gauge.held_step(here.rhs[:count]), (0, len(update) - count))
        system.estimate.move(own)
        update += own
    if factor != 1.0:
        system.estimate.move((factor - 1.0) * update)
    checkpoint.vectors["sample"] = here.outcome.sample
    latest.factors = [*latest.factors, factor][-REMEMBERED:]
    latest.sizes = [*latest.sizes, here.outcome.updates.size][-REMEMBERED:]
    weights_are_final = was_frozen or (checkpoint.weights.frozen and not system.unknowns.exist)
    converged = (
        weights_are_final
        and checkpoint.evaluations > 1
        and _remaining_mas(latest.sizes, system) < tolerance_mas(system)
        and is_at_rest(system, here)
    )
    return Step("simple" if factor == 1.0 else "accelerated", here.outcome, converged)


def _acceleration(checkpoint: Checkpoint, updates: Floats) -> float:
    """1 / (1 - lambda), once the updates of plain iterations have become a geometric series."""
    before = checkpoint.vectors["sample"]
    if checkpoint.simple.factors[-2:] != [1.0, 1.0] or not before.any() or not updates.any():
        return 1.0
    ratio = float(updates @ before / (before @ before))
    alike = ratio * np.linalg.norm(before) / np.linalg.norm(updates)
    return min(1 / (1 - ratio), LARGEST_ACCELERATION) if alike > 0.9 and 0 < ratio < 1 else 1.0


def _remaining_mas(sizes: list[float], system: ReducedSystem) -> float:
    """The size of the last updates and all to come, as a geometric series."""
    if not system.unknowns.exist:
        return sizes[-1]
    ratio = (sizes[-1] / sizes[0]) ** (1 / (len(sizes) - 1)) if sizes[0] else 0.0
    return max(sizes[-3:]) / (1 - min(ratio, 0.98))
