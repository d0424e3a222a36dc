"""Making a mission's database from a plan, whether simulated or read from a folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ..engine.executor import Executor
from ..errors import InputError
from ..models.instrument import observation_lines
from ..solver import configure, following
from ..solver.options import SolveOptions
from ..solver.stored_attitude import with_series
from ..store.folder import Writer
from ..store.state import MISSION, State
from .chunks import MissionPlan
from .partitions import new_state, write_partitions
from .planets import tell_if_inside_earth


def mission_state(
    plan: MissionPlan,
    writer: Writer,
    executor: Executor,
    origin: object,
) -> State:
    settings, regular = plan.settings, configure.regular_knots(plan.settings)
    tell_if_inside_earth(plan.ephemeris, plan.planets, settings.mission, origin)
    state = new_state(writer, MISSION, settings).with_tables(
        lines=observation_lines(plan.ccds, settings.instrument),
        ephemeris=plan.ephemeris,
        planets=plan.planets,
        reference=plan.reference,
        **plan.truth,
    )
    state = state.with_notes(solution=SolveOptions.of(state).as_notes())
    state, written = write_partitions(state, list(plan.chunks), regular.edges_ns, writer, executor)
    knots = configure.adapted_knots(settings, regular, (each.coverage for each in written))
    with _naming(origin):
        configure.refuse_idle_knots(state, knots)
    state = configure.with_attitude(state, plan.attitude(knots))
    if plan.series is not None:
        state = with_series(state, plan.series, writer)
    if caution := following.caution(state):
        logging.getLogger("agisdb").warning(caution)
    with _naming(origin):
        return configure.with_calibration(state, writer, executor)


@contextmanager
def _naming(origin: object) -> Iterator[None]:
    """Name the settings in the message of a fault that they have caused."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
