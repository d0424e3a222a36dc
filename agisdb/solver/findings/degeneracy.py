"""Which of a database's effects and globals the data barely determine, and what takes them up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...normal.degeneracy import WEAK, is_in_doubt, under_load
from ...udfs.support.jit import Floats
from ..blocks.term_model import GAMMA_TERM, PSEUDO
from ..system import ReducedSystem

LEFT = 1 / WEAK**2  # A block that takes up an effect leaves less than this share of its weighted square.


class Weakness(NamedTuple):
    inflation: Floats  # by term parameter: the least ratio of its total error to its formal one
    taken_up_by: str


def weakness(system: ReducedSystem, terms: Sequence[int], errors: Floats) -> Weakness | None:
    """None if no parameter of these terms is weak. ``errors`` are their formal ones, and otherwise NaN."""
    model = system.unknowns.model
    effects = {term: model.effects[term] for term in terms}
    doubted = [
        term for term, each in effects.items() if is_in_doubt(each) and each.name not in (GAMMA_TERM, PSEUDO)
    ]
    if not doubted:
        return None
    loaded = under_load(
        system.normal, np.concatenate([np.arange(model.size)[model.span(k)] for k in doubted])
    )
    inflation = np.nan_to_num(loaded.least_errors / np.where(errors > 0, errors, np.nan))
    if not (inflation > WEAK).any():
        return None
    return Weakness(inflation, _taker(system, loaded.weakest))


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
