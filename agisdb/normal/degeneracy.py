"""Calibration effects and globals that the sources or the attitude can take up.

A block's own matrix cannot show that. So S y = b is solved, for random loads b of one standard deviation on
the parameters in doubt. By the inequality of Cauchy and Schwarz, y_i^2 / b'y is then a lower bound on the
total variance of parameter i, at every step of the conjugate gradients; and it is nearly reached where one
weak combination of the parameters dominates. A few parameters get a load each, which reaches it always.
"""

from typing import NamedTuple

import numpy as np

from ..config import Effect, Legendre
from ..models.calibration import sql_cells
from ..udfs.support.jit import Floats, Ints
from .krylov import Goal
from .system import System

LOADS, MAX_SINGLE_LOADS, MAX_STEPS = 3, 8, 300
WEAK, UNDETERMINED = 3.0, 300.0  # These are total errors over formal ones.
UNRESOLVED = 1e-2  # A solve may leave this much of b'y, to which each mode adds one or more.


class Loaded(NamedTuple):
    least_errors: Floats  # By term parameter: a lower bound on its total error.
    weakest: Floats  # The response to the load that the system has resisted least.


def is_in_doubt(effect: Effect) -> bool:
    """The paper's effects are determined under its constraints."""
    is_by_column = "column" in effect.cells and not effect.basis_sql
    is_the_papers = isinstance(effect.basis, Legendre) or is_by_column
    return not (is_the_papers and effect.constraints is None and not sql_cells(effect))


def under_load(system: System, index: Ints) -> Loaded:
    """``index`` picks the term parameters in doubt."""
    roots = np.sqrt(sum(block.diagonal for block in system.terms.values()))[index]
    few = len(index) <= MAX_SINGLE_LOADS
    pattern = np.eye(len(index)) if few else np.random.default_rng(0).standard_normal((LOADS, len(index)))
    loads = np.zeros((len(pattern), system.size))
    loads[:, system.n_attitude + index] = roots * pattern
    # A singular S has no y, so a solve also ends when b'y is large enough to show that. The bounds hold
    # wherever it ends.
    goal = Goal(
        negligible_gain=UNRESOLVED, most_steps=MAX_STEPS, most_gain=100 * UNDETERMINED**2 * len(index)
    )
    responses, gains, _, _ = system.solve_roughly(loads, goal)
    bounds = np.abs(responses[:, system.n_attitude :]) / np.sqrt(np.maximum(gains, 1e-300))[:, None]
    return Loaded(bounds.max(axis=0), responses[gains.argmax()])


def some_parameters_of(name: str, count: int, size: int) -> str:
    return f"{count:,} of the {size:,} parameters of " * (size > 1) + f"the effect {name!r}"


def undetermined_caution(what: str, taker: str, harm: str) -> str:
    return (
        f"The data do not determine {what}: {taker} can take it up, so {harm}. "
        "Give the effect a constraint, freeze it or remove it."
    )
