"""Conjugate gradients on the exact operator, in which each step is a pass."""

from collections.abc import Iterator

from ...normal.krylov import Goal, Stepper, Stop
from ..system import ReducedSystem
from .checkpoint import Checkpoint, ConjugateCheckpoint
from .simple import WARM_UP, simple_iteration
from .step import Refresh, Step, breakdown, evaluate, is_at_rest, is_rounding, tolerance_mas

QUIET_STEPS = 2  # This many in a row below the target end a run.
# A run ends when its updates have fallen by this factor. The first must soon linearise again, and while the
# weights are open there is no point in more.
FIRST_RUN_FALL, OPEN_RUN_FALL = 1e-3, 0.05
TRUSTED_FALL = (
    1e-3  # Below this share of the objective, the linear prediction's error may be all that is left.
)
TRUSTED_MISS = 0.01  # Once a prediction has erred by this share of the objective, each step is measured.


def conjugate_gradients(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Iterator[Step]:
    """Runs of steps with frozen weights. Each starts with an evaluating pass, which linearises again."""
    while True:
        yield (
            _step(system, checkpoint)
            if checkpoint.conjugate.in_run
            else _restart(system, checkpoint, refresh)
        )


def hybrid(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Iterator[Step]:
    """Simple iterations take out the start's gross errors, on which the weights depend most."""
    while checkpoint.evaluations < WARM_UP:
        yield simple_iteration(system, checkpoint)
    yield from conjugate_gradients(system, checkpoint, refresh)


def _restart(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Step:
    if checkpoint.evaluations:
        refresh()
    was_frozen = checkpoint.weights.frozen
    here = evaluate(system, checkpoint)
    if (
        was_frozen
        and checkpoint.conjugate.settled
        and (is_at_rest(system, here) or is_rounding(system, here))
    ):
        return Step("restart", here.outcome, converged=True)
    system.add_coarse_correction()
    checkpoint.conjugate = ConjugateCheckpoint(in_run=True, measured_objective=checkpoint.objective)
    _turn(system, checkpoint, Stepper(here.rhs, system.normal, Goal()))
    return Step("restart", here.outcome)


def _turn(system: ReducedSystem, checkpoint: Checkpoint, stepper: Stepper) -> None:
    stepper.turn(system.normal.precondition(stepper.residual))
    checkpoint.vectors = {"rhs": stepper.residual, "direction": stepper.direction}


def _step(system: ReducedSystem, checkpoint: Checkpoint) -> Step:
    run, tolerance = checkpoint.conjugate, tolerance_mas(system)
    stepper = Stepper(checkpoint.vectors["rhs"], system.normal, Goal())
    stepper.direction = checkpoint.vectors["direction"]
    length = stepper.step(system.operator.multiply(stepper.direction[None], keep_response=True)[0])
    has_broken_down = stepper.stop is Stop.BREAKDOWN
    outcome = system.operator.advance(stepper.direction, length)
    _predict_objective(system, checkpoint, stepper.gain)
    _turn(system, checkpoint, stepper)

    residual_mas = system.residual_mas(stepper.residual)
    if has_broken_down and residual_mas >= tolerance:
        raise breakdown(system)
    size = outcome.updates.size
    run.largest = max(run.largest, size)
    run.settled = max(size, residual_mas) < tolerance
    is_quiet = run.settled or (run.largest > tolerance and size < _run_fall(system, checkpoint) * run.largest)
    run.quiet = run.quiet + 1 if is_quiet else 0
    if run.quiet >= QUIET_STEPS or not length:
        run.in_run = False
        checkpoint.vectors = {}
    return Step("conjugate", outcome)


def _run_fall(system: ReducedSystem, checkpoint: Checkpoint) -> float:
    if not checkpoint.weights.frozen:
        return OPEN_RUN_FALL
    is_first = checkpoint.evaluations <= 1 + WARM_UP * (system.options.scheme == "hybrid")
    return FIRST_RUN_FALL if is_first else 0.0


def _predict_objective(system: ReducedSystem, checkpoint: Checkpoint, gain: float) -> None:
    """Lower the objective by a step's gain, and measure it where that prediction cannot be trusted."""
    run = checkpoint.conjugate
    checkpoint.objective -= gain
    if checkpoint.objective < max(TRUSTED_FALL * run.measured_objective, run.missed / TRUSTED_MISS):
        run.measured_objective = system.operator.look().objective
        run.missed = max(run.missed, abs(run.measured_objective - checkpoint.objective))
        checkpoint.objective = run.measured_objective
