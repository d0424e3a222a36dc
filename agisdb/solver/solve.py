"""A solve: run a scheme from the last committed iteration, and commit each of its iterations."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from ..engine.executor import Executor, one_blas_thread
from ..errors import AgisError
from ..models.attitude.quaternions import body_turn
from ..models.units import RSE_FACTOR
from ..store.folder import Writer
from ..store.state import State
from . import configure, following, noise, schemes
from .findings import diagnosis, truth
from .findings.joint import prior_cautions
from .options import SolveOptions
from .schemes.memory import Memory, Step
from .stored_attitude import has_reference, with_reference_turned
from .system import ReducedSystem

CONVERGED, ITERATION_LIMIT, NOT_CONVERGED = "converged", "iteration limit", "not converged"
MAX_ITERATIONS = 2000
DIVERGENCE = 1000.0  # times the largest of the first updates
NEGLIGIBLE_TURN_MAS = 1e-7
UNSETTLED_SIGMA = 0.02
_VECTORS = ("rhs", "direction", "sample")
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
        system, memory = _resumed(state, writer, executor, options, on_inner_step)
        tidying.callback(system.drop_table)
        limit = MAX_ITERATIONS if iterations is None else iterations
        for count, step in enumerate(schemes.steps(system, memory, lambda: _refresh(system, align)), 1):
            if memory.evaluations == 1 and step.kind not in ("conjugate", "two-level"):
                diagnosis.refuse_if_too_sparse(system, step.outcome)
            _refuse_divergence(memory, step)
            at_limit = NOT_CONVERGED if iterations is None else ITERATION_LIMIT
            reason = CONVERGED if step.converged else at_limit if count >= limit else None
            if reason:
                _finish(system, memory, align, None if step.converged else count)
            record = _record(system, memory, step, reason, started)
            system.estimate.state = _remembering(system.state, memory).with_rows(
                "iterations", [asdict(record)]
            )
            system.estimate.commit()
            started = time.perf_counter()
            yield record
            if reason:
                return


def _resumed(
    state: State, writer: Writer, executor: Executor, options: SolveOptions, on_inner_step: Callable[[], None]
) -> tuple[ReducedSystem, Memory]:
    state, before = configure.without_orbits(state), state.notes["solution"]
    memory = Memory(frozen=not options.is_robust)
    if before == options.as_notes() and (kept := state.notes.get("memory")) and set(kept) < set(vars(memory)):
        tables = {name: state.tables.get(f"memory_{name}") for name in _VECTORS}
        memory = Memory(
            **kept,
            vectors={name: np.array(table[name]) for name, table in tables.items() if table is not None},
        )
    had_converged = state.tables["iterations"]["stop_reason"][-1:].to_pylist() == [CONVERGED]
    if memory.unsettled >= UNSETTLED_SIGMA and had_converged:
        memory = Memory(frozen=False)
    reweighted = any(before[name] != getattr(options, name) for name in ("weights", "model", "all_rows"))
    if reweighted or not state.has("fits"):
        rough = options.is_robust and state.is_mission and not state.iteration
        start = state.settings.attitude.initial_error_mas**2 if rough else 0.0
        state = state.with_tables(
            attitude_noise=noise.noise_table(np.full((state.tables["attitude_noise"].num_rows, 3), start))
        )
    state = configure.without_covariances(state).with_notes(solution=options.as_notes(), cautions=[])
    system = ReducedSystem(state, writer, executor, options)
    system.estimate.forget_weights, system.on_inner_step = reweighted, on_inner_step
    if memory.in_run:
        system.look()  # for the matrices, which are not stored
        system.add_coarse_correction()
    elif memory.evaluations and not had_converged and system.unknowns.n_attitude and has_reference(state):
        # They also say what part of the correction is a turn of the frame.
        system.look(table=options.scheme == "two-level" and not memory.gives_up)
    return system, memory


def _remembering(state: State, memory: Memory) -> State:
    plain = {name: value for name, value in vars(memory).items() if name != "vectors"}
    vectors = {
        name: pa.table({name: memory.vectors[name]}) if name in memory.vectors else None for name in _VECTORS
    }
    return state.with_notes(memory=plain).with_tables(
        **{f"memory_{name}": table for name, table in vectors.items()}
    )


def _align(system: ReducedSystem, align: Align, *, covariances: bool) -> None:
    """Where the attitude is not solved, it sets the frame."""
    if system.unknowns.n_attitude:
        system.estimate.state = align(system.state, system.estimate.writer, system.executor, covariances)


def _refresh(system: ReducedSystem, align: Align) -> None:
    """A frame that is off leaks into the solution through aberration, at 0.1 µas for each mas."""
    _move_frame_to_reference(system)
    _align(system, align, covariances=False)
    if system.unknowns.model.plan.uses_rates and configure.rates_have_changed(system.state):
        system.estimate.state = configure.with_features(system.state, system.estimate.writer, system.executor)


def _move_frame_to_reference(system: ReducedSystem) -> None:
    """A turn of the frame is exact in the reference attitude, and only roughly a spline in the correction."""
    block, attitude = system.preconditioner.attitude_block, system.estimate.attitude
    if block is not None and attitude.reference is not None:
        frame = block.frame_in(attitude.spline.coefficients[:, :3].ravel())
        if np.abs(frame).max() > NEGLIGIBLE_TURN_MAS:
            state = system.unknowns.moved(
                system.state, np.pad(-block.of_frame(frame), (0, system.unknowns.model.size))
            )
            system.estimate.state = with_reference_turned(state, frame)


def _finish(system: ReducedSystem, memory: Memory, align: Align, max_passes: int | None) -> None:
    """``max_passes`` is None once it has converged; a solve that was cut short does not go on at length."""
    _align(system, align, covariances=True)
    diagnosis.describe_parameters(system)
    diagnosis.estimate_diagnostics(system, max_passes or MAX_ITERATIONS)
    cautions = [
        following.caution(system.state, diagnosis.typical_residual_mas(system.state)),
        _unsettled(memory),
    ]
    if max_passes is None:
        cautions += [*diagnosis.mark_degenerate(system), *prior_cautions(system)]
    system.estimate.state = system.state.with_notes(cautions=list(filter(None, cautions)))


def _unsettled(memory: Memory) -> str | None:
    if memory.unsettled < UNSETTLED_SIGMA:
        return None
    return (
        f"The robust weights had not settled when they were frozen, after {memory.renewals} renewals: the "
        f"last "
        f"still moved the parallaxes by {memory.unsettled:.2g} of their errors. Look for what the model "
        f"lacks, "
        "such as attitude events; another solve goes on renewing them."
    )


def _refuse_divergence(memory: Memory, step: Step) -> None:
    size = step.outcome.updates.size
    if memory.evaluations <= 3:
        memory.first_update = max(memory.first_update, size)
    if size > DIVERGENCE * max(memory.first_update, 1e-3) or size > 1e8:
        raise AgisError(
            f"the solution diverges: the parallax updates have grown to {size:.3g} mas. "
            "The iterations before are kept. Try the scheme cg, and look for a calibration effect that "
            "repeats the attitude"
        )


def _record(
    system: ReducedSystem, memory: Memory, step: Step, reason: str | None, started: float
) -> Iteration:
    options, state, attitude, calibration = system.options, system.state, None, None
    if (
        system.preconditioner.attitude_block is not None
        and system.preconditioner.attitude_block.observed.any()
    ):
        change = system.unknowns.by_coefficient(system.estimate.movement)[
            system.preconditioner.attitude_block.observed
        ]
        q = system.estimate.attitude.spline.coefficients[system.preconditioner.attitude_block.observed]
        along = (
            body_turn(q, change)[:, 2]
            if system.unknowns.components == 4
            else change[:, system.unknowns.components - 1]
        )
        attitude = RSE_FACTOR * float(np.diff(np.quantile(along, [0.1, 0.9]))[0])
    if "C" in system.preconditioner.term_blocks:
        calibration = float(
            np.sqrt(
                np.mean(
                    system.estimate.movement[system.unknowns.n_attitude :][
                        system.preconditioner.term_blocks["C"].index
                    ]
                    ** 2
                )
            )
        )
    return Iteration(
        iteration=state.iteration + 1,
        scheme=options.scheme,
        step=step.kind,
        blocks=options.blocks,
        weights=options.weights,
        passes=system.estimate.passes,
        objective=memory.objective,
        parallax_update_rse=step.outcome.updates.rse,
        attitude_update_rse=attitude,
        calibration_update_rms=calibration,
        parallax_error_rse=truth.parallax_error_rse(state),
        gamma_minus_one=float(system.unknowns.model.values(state)[system.unknowns.model.gamma_index])
        if state.is_mission
        else None,
        n_primary=memory.n_primary,
        weights_frozen=memory.frozen,
        stop_reason=reason,
        inner_steps=step.inner_steps,
        seconds=time.perf_counter() - started,
    )
