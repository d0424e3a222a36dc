"""What all schemes share: the result of an iteration, and the tests for convergence and for divergence."""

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


def evaluate(
    system: ReducedSystem, checkpoint: Checkpoint, *, may_rise: bool = False, **options: float | bool
) -> Evaluation:
    """An evaluating pass, which renews open weights. It ends the solve if the objective has risen."""
    reweigh = not checkpoint.weights.frozen
    here = system.evaluate(reweigh=reweigh, **options)  # type: ignore[arg-type]
    before, now = system.last_objective, here.outcome.former_objective
    if not may_rise and now > (1 + DIVERGENCE) * before + here.outcome.n_sources * DIVERGENCE:
        raise AgisError(
            f"{system.state.root}: the solution diverges: a step has raised the objective from "
            f"{before:.7g} to {now:.7g}, and was not kept. The equations are far from linear, as they are "
            "with gross outliers under formal weights, or with a start that is degrees off. The iterations "
            "before are kept"
        )
    system.last_objective = here.outcome.objective
    checkpoint.count(here, system.options.scheme)
    return here
