"""What all schemes share: the result of an iteration, and the tests for convergence and for divergence."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...engine.passes import Outcome
from ...errors import AgisError
from ..system import Evaluation, ReducedSystem
from .checkpoint import Checkpoint

# A residual is a difference of directions in double precision, so no smaller tolerance can be met.
ROUNDING_MAS = 1e-7
DIVERGENCE = 0.01  # A rise of the objective by this share is more than linearising or a new frame can cause.

# A scheme calls it before an evaluating pass that should see a frame, and features, that are up to date.
Refresh = Callable[[], None]


class Step(NamedTuple):
    kind: str
    outcome: Outcome
    converged: bool = False
    inner_steps: int = 0


def tolerance_mas(system: ReducedSystem) -> float:
    return max(system.options.tolerance_mas, ROUNDING_MAS)


def is_at_rest(system: ReducedSystem, here: Evaluation) -> bool:
    """Whether a pass has moved no parameter of the sources, and has left nothing to the other blocks."""
    tolerance = tolerance_mas(system)
    return here.outcome.updates.size < tolerance and system.residual_mas(here.rhs) < tolerance


def is_rounding(system: ReducedSystem, here: Evaluation) -> bool:
    """Whether all that a pass has left is rounding. In a weak mission, that still moves the sources."""
    return system.residual_mas(here.rhs) < ROUNDING_MAS


def evaluate(
    system: ReducedSystem, checkpoint: Checkpoint, *, may_rise: bool = False, **options: float | bool
) -> Evaluation:
    """An evaluating pass, which renews open weights. It ends the solve if the objective has risen."""
    reweigh = not checkpoint.weights.frozen
    here = system.evaluate(reweigh=reweigh, **options)  # type: ignore[arg-type]
    if may_rise:
        system.last_objective = math.inf
    refuse_rise(system, here.outcome)
    checkpoint.count(here, system.options.scheme)
    return here


def refuse_rise(system: ReducedSystem, outcome: Outcome, share: float = DIVERGENCE) -> None:
    """End the solve if this pass shows an objective that is higher than the last by more than this share."""
    before, now = system.last_objective, outcome.former_objective
    if now > (1 + share) * before + outcome.n_sources * DIVERGENCE:
        raise AgisError(
            f"{system.state.root}: the solution diverges: a step has raised the objective from "
            f"{before:.7g} to {now:.7g}, and was not kept. The equations are far from linear, as they are "
            "with gross outliers under formal weights, or with a start that is degrees off. The iterations "
            "before are kept"
        )
    system.last_objective = outcome.objective


def breakdown(system: ReducedSystem) -> AgisError:
    return AgisError(
        f"{system.state.root}: the solve has broken down, because the normal equations are singular to "
        "within rounding, or far from linear. The iterations before are kept. Add sources, raise "
        "attitude.knot_interval_s, or constrain or remove a calibration effect that repeats the attitude or "
        "the sources"
    )
