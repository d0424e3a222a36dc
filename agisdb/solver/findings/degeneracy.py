"""Calibration effects and globals that the sources or the attitude can take up.

A block's own matrix cannot show that. So S y = b is solved, for random loads b of one standard deviation on
the parameters in doubt. By the inequality of Cauchy and Schwarz, y_i^2 / b'y is then a lower bound on the
total variance of parameter i, at every step of the conjugate gradients; and it is nearly reached where one
weak combination of the parameters dominates. A few parameters get a load each, which reaches it always.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...config import Effect, Legendre
from ...models.calibration import sql_cells
from ...normal.krylov import Goal
from ...udfs.support.jit import Floats
from ..blocks.term_model import GAMMA_TERM, PSEUDO
from ..system import ReducedSystem

LOADS, MAX_SINGLE_LOADS, MAX_STEPS = 3, 8, 300
WEAK, UNDETERMINED = 3.0, 300.0  # total errors over formal ones
LEFT = 1 / WEAK**2  # of an effect's weighted square, by a block that takes it up
UNRESOLVED = 1e-2  # of b'y, to which each mode adds one or more


class Weakness(NamedTuple):
    inflation: Floats  # by term parameter: the least ratio of its total error to its formal one
    taken_up_by: str


def _is_in_doubt(effect: Effect) -> bool:
    """The paper's effects are determined under its constraints, and so is gamma."""
    is_the_papers = isinstance(effect.basis, Legendre) or (
        "column" in effect.cells and effect.basis == ("1",)
    )
    is_plain = is_the_papers and effect.constraints is None and not sql_cells(effect)
    return not is_plain and effect.name not in (GAMMA_TERM, PSEUDO)


def weakness(system: ReducedSystem, terms: Sequence[int], errors: Floats) -> Weakness | None:
    """None if no parameter of these terms is weak. ``errors`` are their formal ones, and otherwise NaN."""
    unknowns = system.unknowns
    doubted = [term for term in terms if _is_in_doubt(unknowns.model.effects[term])]
    if not doubted:
        return None
    every = np.arange(unknowns.model.size)
    index = np.concatenate([every[unknowns.model.span(term)] for term in doubted])
    roots = np.sqrt(sum(block.diagonal for block in system.term_blocks.values()))[index]
    few = len(index) <= MAX_SINGLE_LOADS
    pattern = np.eye(len(index)) if few else np.random.default_rng(0).standard_normal((LOADS, len(index)))
    loads = np.zeros((len(pattern), unknowns.size))
    loads[:, unknowns.n_attitude + index] = roots * pattern
    # A singular S has no y, so a solve also ends when b'y is large enough to show that. The bounds hold
    # wherever it ends.
    goal = Goal(
        negligible_gain=UNRESOLVED, most_steps=MAX_STEPS, most_gain=100 * UNDETERMINED**2 * len(index)
    )
    responses, gains, _, _ = system.normal.solve_roughly(loads, goal)
    bounds = np.abs(responses[:, unknowns.n_attitude :]) / np.sqrt(np.maximum(gains, 1e-300))[:, None]
    inflation = np.nan_to_num(bounds.max(axis=0) / np.where(errors > 0, errors, np.nan))
    if not (inflation > WEAK).any():
        return None
    return Weakness(inflation, _taker(system, responses[gains.argmax()]))


def _taker(system: ReducedSystem, response: Floats) -> str:
    """By how much of what the terms do to the residuals each can undo on its own."""
    block, count = system.normal.attitude, system.unknowns.n_attitude
    terms = np.concatenate([np.zeros(count), response[count:]])[None]
    whole, reduced = system.operator.multiply_unreduced(terms)[0], system.operator.multiply(terms)[0]
    size = float(terms[0] @ whole)
    if terms[0] @ reduced < LEFT * size:
        return "the sources"
    if block is not None and size - whole[:count] @ block.solve(whole[:count], coarse=False) < LEFT * size:
        return "the attitude"
    return "sources and attitude" if block is not None else "the sources and other effects"
