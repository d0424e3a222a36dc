"""A solve: run a scheme from the last committed iteration, and commit each of its iterations."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import asdict, dataclass

import numpy as np

from ..engine.executor import Executor, one_blas_thread
from ..models.attitude.quaternions import body_turn
from ..models.units import RSE_FACTOR
from ..store.folder import Writer
from ..store.state import State
from . import configure, following, schemes
from .findings import diagnosis, sparseness, truth
from .findings.joint import prior_cautions
from .options import SolveOptions
from .schemes.checkpoint import Checkpoint
from .schemes.step import Step, tolerance_mas
from .stored_attitude import attitude_of, has_reference, with_reference_turned
from .system import ReducedSystem
from .weights import noise
from .weights.renewal import Weights

CONVERGED, ITERATION_LIMIT, NOT_CONVERGED = "converged", "iteration limit", "not converged"
MAX_ITERATIONS = 2000
NEGLIGIBLE_TURN_MAS = 1e-7
# Turns a state to its reference frame, and if the last argument says so its covariances too.
Align = Callable[[State, Writer, Executor, bool], State]


@dataclass(frozen=True)
class Iteration:
    """One row of the ``iterations`` view. Updates and errors are in mas."""

    iteration: int
    scheme: str
    step: str
    blocks: str
    weights: str
    passes: int
    seconds: float
    objective: float
    parallax_update_rse: float | None  # a search for orbits has none
    attitude_update_rse: float | None
    calibration_update_rms: float | None
    parallax_error_rse: float | None
    gamma_minus_one: float | None
    n_primary: int
    weights_frozen: bool
    stop_reason: str | None
    inner_steps: int = 0


def updates_text(done: Iteration) -> str:
    updates_mas = done.parallax_update_rse
    return "" if updates_mas is None else f"parallax updates {1000 * updates_mas:.3g} µas"


def solve(
    state: State,
    writer: Writer,
    executor: Executor,
    options: SolveOptions,
    iterations: int | None,
    align: Align,
    on_inner_step: Callable[[], None] = lambda: None,
) -> Generator[Iteration, None, None]:
    """Yields each iteration once it is committed. The last has a ``stop_reason``."""
    with one_blas_thread(), ExitStack() as tidying:
        started = time.perf_counter()
        system, checkpoint = _resumed(state, writer, executor, options, on_inner_step)
        tidying.callback(system.drop_table)
        limit = MAX_ITERATIONS if iterations is None else iterations
        at_limit = NOT_CONVERGED if iterations is None else ITERATION_LIMIT
        for count, step in enumerate(schemes.steps(system, checkpoint, lambda: _refresh(system, align)), 1):
            if step.kind != "conjugate":
                sparseness.refuse_if_too_sparse(system, step.outcome)
            reason = CONVERGED if step.converged else at_limit if count >= limit else None
            if reason:
                _finish(system, checkpoint, align, reason)
            record = _record(system, checkpoint, step, reason, started)
            system.estimate.state = checkpoint.stored(system.state).with_rows("iterations", [asdict(record)])
            system.estimate.commit()
            started = time.perf_counter()
            yield record
            if reason:
                return


def _resumed(
    state: State, writer: Writer, executor: Executor, options: SolveOptions, on_inner_step: Callable[[], None]
) -> tuple[ReducedSystem, Checkpoint]:
    """The system, and the checkpoint from which the scheme goes on. Changed options start afresh."""
    before = state.notes["solution"]
    state = configure.without_orbits(state)
    if "A" in options.blocks:
        configure.refuse_idle_knots(state, attitude_of(state).knots)
    had_converged = state.tables["iterations"]["stop_reason"][-1:].to_pylist() == [CONVERGED]
    checkpoint = Checkpoint.stored_in(state) if before == options.as_notes() else None
    if checkpoint is None or (had_converged and checkpoint.weights.are_unsettled):
        checkpoint = Checkpoint(Weights(frozen=not options.is_robust))
    reweighted = any(before[name] != getattr(options, name) for name in ("weights", "model", "all_rows"))
    if reweighted or not state.has("fits"):
        rough = options.is_robust and state.is_mission and not state.iteration
        start = state.settings.attitude.initial_error_mas**2 if rough else 0.0
        state = state.with_tables(
            attitude_noise=noise.noise_table(np.full((state.tables["attitude_noise"].num_rows, 3), start))
        )
    state = configure.without_covariances(state).with_notes(solution=options.as_notes(), cautions=[])
    system = ReducedSystem(state, writer, executor, options)
    system.estimate.forget_weights = reweighted
    system.on_inner_step = on_inner_step
    if options.scheme == "two-level":
        return system, checkpoint
    # The matrices are not stored. They also say what part of the correction is a turn of the frame.
    if checkpoint.conjugate.in_run:
        system.look()
        system.add_coarse_correction()
    elif checkpoint.evaluations and not had_converged and system.unknowns.n_attitude and has_reference(state):
        system.look()
    return system, checkpoint


def _align(system: ReducedSystem, align: Align, *, covariances: bool) -> None:
    """Where the attitude is not solved, it sets the frame."""
    if system.unknowns.n_attitude:
        system.estimate.state = align(system.state, system.estimate.writer, system.executor, covariances)


def _refresh(system: ReducedSystem, align: Align) -> None:
    """Align the frame, if the sources have moved enough for that to matter, and renew the features."""
    _move_frame_to_reference(system)
    if system.estimate.leak_mas > 0.1 * tolerance_mas(system):
        _align(system, align, covariances=False)
        system.estimate.unaligned_mas = 0.0
    if system.unknowns.model.plan.uses_rates and configure.rates_have_changed(system.state):
        system.estimate.state = configure.with_features(system.state, system.estimate.writer, system.executor)


def _move_frame_to_reference(system: ReducedSystem) -> None:
    """A turn of the frame is exact in the reference attitude, and only roughly a spline in the correction."""
    gauge, attitude = system.normal.gauge, system.estimate.attitude
    if system.normal.attitude is not None and attitude.reference is not None:
        frame = gauge.frame_in(attitude.spline.coefficients[:, :3].ravel())
        if np.abs(frame).max() > NEGLIGIBLE_TURN_MAS:
            step = np.pad(-gauge.of_frame(frame), (0, system.unknowns.model.size))
            system.estimate.state = with_reference_turned(system.unknowns.moved(system.state, step), frame)


def _finish(system: ReducedSystem, checkpoint: Checkpoint, align: Align, reason: str) -> None:
    """Align the frame, and store the parameters' errors, their statuses and the cautions."""
    _align(system, align, covariances=True)
    diagnosis.describe_parameters(system)
    cautions = [
        *diagnosis.estimate_diagnostics(system, checkpoint.two_level.detail),
        following.caution(system.state, diagnosis.typical_residual_mas(system.state)),
        checkpoint.weights.caution(),
    ]
    if reason == CONVERGED:
        cautions += [
            *diagnosis.mark_degenerate(system, system.unknowns.solved_terms),
            *prior_cautions(system),
        ]
    elif reason == NOT_CONVERGED:
        cautions.append(
            f"The solve has not converged in {MAX_ITERATIONS} iterations, so the result is not the "
            "least-squares solution. Longer knot intervals or fewer calibration cells make the problem "
            "better determined."
        )
    system.estimate.state = system.state.with_notes(cautions=list(filter(None, cautions)))


def _attitude_update_rse(system: ReducedSystem) -> float | None:
    """That of the turn about z, over the coefficients that have observations."""
    block, unknowns = system.normal.attitude, system.unknowns
    if block is None or not block.observed.any():
        return None
    change = unknowns.by_coefficient(system.estimate.movement)[block.observed]
    if unknowns.components == 4:
        along = body_turn(system.estimate.attitude.spline.coefficients[block.observed], change)[:, 2]
    else:
        along = change[:, unknowns.components - 1]
    return RSE_FACTOR * float(np.diff(np.quantile(along, [0.1, 0.9]))[0])


def _calibration_update_rms(system: ReducedSystem) -> float | None:
    if (block := system.term_blocks.get("C")) is None:
        return None
    return float(np.sqrt(np.mean(system.estimate.movement[system.unknowns.n_attitude :][block.index] ** 2)))


def _record(
    system: ReducedSystem, checkpoint: Checkpoint, step: Step, reason: str | None, started: float
) -> Iteration:
    options, state, model = system.options, system.state, system.unknowns.model
    return Iteration(
        iteration=state.iteration + 1,
        scheme=options.scheme,
        step=step.kind,
        blocks=options.blocks,
        weights=options.weights,
        passes=system.estimate.passes,
        objective=checkpoint.objective,
        parallax_update_rse=step.outcome.updates.parallax.rse,
        attitude_update_rse=_attitude_update_rse(system),
        calibration_update_rms=_calibration_update_rms(system),
        parallax_error_rse=truth.parallax_error_rse(state),
        gamma_minus_one=float(model.values(state)[model.gamma_index]) if state.is_mission else None,
        n_primary=checkpoint.n_primary,
        weights_frozen=checkpoint.weights.frozen,
        stop_reason=reason,
        inner_steps=step.inner_steps,
        seconds=time.perf_counter() - started,
    )
