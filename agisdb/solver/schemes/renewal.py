"""The full passes of two levels: which of them write the transit table anew.

Such a pass costs about twice another, but a table misleads once the weights have left its own. So the
attitude noise changes much only with a new table. While the weights still move fast, a plain pass goes first:
it shows whether a table is needed, and finds the noise that the last step has left.

All choices rest on the stored memory, so that a solve that is resumed takes the same weights.
"""

from dataclasses import replace

import numpy as np

from ...engine.passes import after
from ...udfs.support.jit import Floats
from .. import noise
from ..findings.diagnosis import refuse_if_too_sparse
from ..system import Evaluation, ReducedSystem
from ..weighting import MEAN_NOISE_CHANGE, expect_noise
from .memory import Memory, Refresh, evaluate

LARGEST_DRIFT = 0.05  # of the weights from the table's, in standard errors of the parallax
LARGEST_NOISE_DRIFT = 0.4  # in the logarithm of any weight; from 0.7 on, the steps overshoot
GROSS_SHARE = 0.7  # of the squared residuals: a step that takes more leaves little of the attitude noise


def full_pass(system: ReducedSystem, memory: Memory, refresh: Refresh) -> Evaluation:
    is_first, was_frozen, noise_before = not memory.evaluations, memory.frozen, _noise(system, "variance")
    if not is_first:
        if system.table is None and not was_frozen:  # resumed
            system.look(table=True)
        refresh()
    is_due = is_first or _is_stale(memory) or (not was_frozen and _choose_noise(system, memory))
    here = evaluate(system, memory, table=is_due or system.table is None)
    if is_first:
        refuse_if_too_sparse(system, here.outcome)
    if not was_frozen:
        memory.last_move = here.outcome.significance.size
        memory.drift += memory.last_move
        memory.noise_drift += _noise_step(system, _noise(system, "variance"), noise_before)
    if not is_due and (_is_stale(memory) or here.noise_change > MEAN_NOISE_CHANGE):
        again, is_due = system.evaluate(reweigh=not memory.frozen, table=True), True
        memory.objective = memory.measured_objective = again.outcome.objective
        here = replace(again, outcome=after(here.outcome, again.outcome))
    if is_due:
        memory.drift = memory.noise_drift = 0.0
    if was_frozen or not is_first:  # the first robust weights say little of the sky
        system.add_coarse_correction()
    return here


def blame_table(memory: Memory) -> bool:
    """For a step that overshot, if the table has other weights; the next full pass then writes it anew.

    A few downweights are enough, where single observations hold the attitude.
    """
    if memory.drift:
        memory.drift += LARGEST_DRIFT
    return memory.drift > 0


def _is_stale(memory: Memory) -> bool:
    return memory.drift > LARGEST_DRIFT or memory.noise_drift > LARGEST_NOISE_DRIFT


def _choose_noise(system: ReducedSystem, memory: Memory) -> bool:
    """For the coming pass. True if that needs a new table."""
    used, found = _noise(system, "variance"), _noise(system, "estimate")
    if memory.gain > GROSS_SHARE * memory.objective:
        expect_noise(system.estimate, used / noise.LARGEST_FALL)
    elif memory.noise_drift + _noise_step(system, found, used) > LARGEST_NOISE_DRIFT:
        if memory.last_move <= LARGEST_DRIFT:
            return True
        expect_noise(system.estimate, used)
    return False


def _noise_step(system: ReducedSystem, new: Floats, old: Floats) -> float:
    """The largest change in the logarithm of a precise observation's weight."""
    precise = noise.NEGLIGIBLE * system.state.notes["typical_variance"]
    steps = np.log((new + precise) / (old + precise))[_noise(system, "n_obs") > 0]
    return float(np.abs(steps).max(initial=0.0))


def _noise(system: ReducedSystem, part: str) -> Floats:
    return noise.columns(system.state.tables["attitude_noise"], part)
