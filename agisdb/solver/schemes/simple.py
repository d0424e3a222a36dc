"""Simple iteration, in which each block takes its own least-squares update."""

from collections.abc import Iterator

import numpy as np

from ...udfs.support.jit import Floats
from ..system import ReducedSystem
from .memory import Memory, Refresh, Step, evaluate

WARM_UP = 2  # iterations that take out the start's gross errors
LARGEST_ACCELERATION = 30.0
FRAME_EVERY = 10  # iterations


def simple_iteration(system: ReducedSystem, memory: Memory, *, accelerate: bool = False) -> Step:
    """Update the sources, then each group of blocks from the residuals that the updates before it left."""
    options, was_frozen = system.options, memory.frozen
    # All blocks can take up the same residual, so Jacobi's updates must be damped not to overshoot.
    damping = 1.8 / len(options.blocks) if options.is_jacobi else 1.0
    here = evaluate(system, memory, post_fit=not options.is_jacobi, source_factor=damping)
    factor = _acceleration(memory, here.outcome.sample) if accelerate and memory.evaluations > 3 else 1.0
    update = np.zeros(system.unknowns.size)
    for index, group in enumerate(options.groups):
        rhs = system.look(post_fit=False) if index else here.rhs
        system.estimate.move(own := damping * system.preconditioner.apply(rhs, group, coarse=False))
        update += own
    if frame := system.preconditioner.frame:  # last, since the sources must follow it
        system.estimate.move(own := frame.step(here.rhs))
        update += own
    if factor != 1.0:
        system.estimate.move((factor - 1.0) * update)
    memory.factors, memory.vectors["sample"] = [*memory.factors[-7:], factor], here.outcome.sample
    memory.sizes = [*memory.sizes[-7:], here.outcome.updates.size]
    converged = memory.evaluations > 1 and _remaining(memory, system) < options.tolerance_mas
    converged = converged and (was_frozen or (memory.frozen and not system.unknowns.exist))
    return Step("simple" if factor == 1.0 else "accelerated", here.outcome, converged)


def _acceleration(memory: Memory, updates: Floats) -> float:
    """1 / (1 - lambda), once the updates of plain iterations have become a geometric series."""
    before = memory.vectors["sample"]
    if memory.factors[-2:] != [1.0, 1.0] or not before.any() or not updates.any():
        return 1.0
    ratio = float(updates @ before / (before @ before))
    alike = ratio * np.linalg.norm(before) / np.linalg.norm(updates)
    return min(1 / (1 - ratio), LARGEST_ACCELERATION) if alike > 0.9 and 0 < ratio < 1 else 1.0


def _remaining(memory: Memory, system: ReducedSystem) -> float:
    """The size of the last updates and all to come, as a geometric series."""
    if not system.unknowns.exist:
        return memory.sizes[-1]
    latest = max(memory.sizes[-3:])
    ratio = (memory.sizes[-1] / memory.sizes[0]) ** (1 / (len(memory.sizes) - 1)) if memory.sizes[0] else 0.0
    return latest / (1 - min(ratio, 0.98))


def simple_iterations(system: ReducedSystem, memory: Memory, refresh: Refresh) -> Iterator[Step]:
    while True:
        if memory.evaluations % FRAME_EVERY == WARM_UP and system.unknowns.exist:
            refresh()
        yield simple_iteration(
            system, memory, accelerate=system.options.scheme == "asi" and system.unknowns.exist
        )
