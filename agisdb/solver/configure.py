"""Giving a database its knots and its calibration model, at first or anew, with no new import."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..config import MANY_KNOTS, MAX_KNOTS, Settings, overlay, validate
from ..engine import flat
from ..engine.executor import Executor, Shared
from ..errors import InputError
from ..models.attitude.knots import thinned, with_breaks
from ..models.attitude.model import Attitude, angular_velocity
from ..models.calibration import Layout
from ..models.spline import Knots
from ..models.units import MAS, SECOND_NS
from ..store.folder import Writer
from ..store.state import DRAFTS, Partition, State
from ..udfs.support.jit import Floats, Ints
from . import following
from .blocks import features
from .blocks.term_model import TermModel, global_names
from .parameters import Setup, n_buckets
from .stored_attitude import (
    REFERENCE,
    attitude_of,
    reference_for,
    series_of,
    spline_tables,
)
from .weights import noise

RATE_TOLERANCE_MAS_S = 1e-6
_DEFINING = ("cells", "interval_days", "columns_per_cell", "value")
FIXED_AT_IMPORT = {
    "mission": ("start_tcb_ns", "end_tcb_ns", "ref_epoch"),
    "instrument": ("focal_length_m", "field_centre_offset_mm"),
}


def regular_knots(settings: Settings) -> Knots:
    mission, attitude = settings.mission, settings.attitude
    count = (mission.end_tcb_ns - mission.start_tcb_ns) / (attitude.knot_interval_s * SECOND_NS)
    if count > MAX_KNOTS:
        raise InputError(
            f"attitude.knot_interval_s = {attitude.knot_interval_s:g} gives {count:,.0f} knots; "
            f"the limit is {MAX_KNOTS:,}"
        )
    return Knots.regular(mission.start_tcb_ns, mission.end_tcb_ns, attitude.knot_interval_s, attitude.order)


def adapted_knots(settings: Settings, regular: Knots, coverage: Iterable[tuple[Ints, Ints]]) -> Knots:
    """With breaks at gaps, thinned where asked, and with the extra knots. See ``flat.transit_coverage``."""
    changes = np.zeros(len(regular.edges_ns), np.int64)
    for places, steps in coverage:
        changes[places] += steps
    transits = np.cumsum(changes)[:-1]
    knots = with_breaks(regular, transits)
    if minimum := settings.attitude.min_transits_per_interval:
        knots = thinned(knots, transits[np.searchsorted(regular.edges_ns, knots.edges_ns[:-1])], minimum)
    return knots.inserting(np.array(settings.attitude.extra_knots_tcb_ns, np.int64))


def refuse_idle_knots(state: State, knots: Knots) -> None:
    """Refuse a spline with more intervals than observations, before its matrices take gigabytes."""
    intervals = len(knots.edges_ns) - 1
    observations = int(state.tables["partitions"]["n_observations"].to_numpy().sum())
    if intervals > max(observations, MANY_KNOTS):
        raise InputError(
            f"the attitude is undetermined: attitude.knot_interval_s = "
            f"{state.settings.attitude.knot_interval_s:g} gives {intervals:,} knot intervals, for only "
            f"{observations:,} observations. Raise it until each interval has some sixteen transits"
        )


def with_attitude(state: State, attitude: Attitude) -> State:
    """On new knots. Each bucket takes the excess noise that its start had."""
    variance = np.zeros((n_buckets(attitude.knots, state), 3))
    if "attitude_noise" in state.tables:
        old, before = attitude_of(state).knots, noise.columns(state.tables["attitude_noise"], "variance")
        starts_ns = attitude.knots.edges_ns[:-1][:: state.settings.attitude.noise_bucket_intervals]
        variance = before[old.locate(starts_ns)[0] // state.notes["noise_bucket_intervals"]]
    if state.is_mission and attitude.reference is None:
        state = state.with_notes(restraint=following.length_restraint(attitude))
    return state.with_notes(
        noise_bucket_intervals=state.settings.attitude.noise_bucket_intervals
    ).with_tables(
        **spline_tables(attitude.spline),
        **spline_tables(attitude.reference, REFERENCE),
        attitude_noise=noise.noise_table(variance),
        attitude_errors=None,
        attitude_prior=None,
    )


def _sampled_rates(state: State) -> Floats:
    attitude = attitude_of(state)
    middles = attitude.knots.middles_ns[:: -(-len(attitude.knots.edges_ns) // 64)]
    return np.nan_to_num(angular_velocity(attitude, middles)[0][:, 2] / MAS)


def rates_have_changed(state: State) -> bool:
    now, then = _sampled_rates(state), np.array(state.notes["feature_rates"])
    return len(now) != len(then) or bool(np.median(np.abs(now - then)) > RATE_TOLERANCE_MAS_S)


def with_features(state: State, writer: Writer, executor: Executor, *, new_keys: bool = False) -> State:
    state = state.with_tables(calibration_keys=None) if new_keys else state
    setup = Setup(state)
    if setup.terms.plan.is_empty:
        return state.without("features")
    stored = state.tables["observation_columns"].column_names
    ephemeris = setup.ephemeris if state.is_mission else None
    inputs = features.Inputs(
        setup.terms.plan, state.settings, state.tables["lines"], stored, attitude_of(state), ephemeris
    )
    files, keys = features.build(inputs, state.partitions, writer.new_set("features"), executor)
    if new_keys and keys:
        named = [
            table.add_column(0, "effect", pa.repeat(name, table.num_rows)) for name, table in keys.items()
        ]
        state = state.with_tables(calibration_keys=pa.concat_tables(named))
    rates = _sampled_rates(state).tolist() if setup.terms.plan.uses_rates else []
    return state.with_files(files).with_notes(feature_rates=rates)


def _unsolved(values: Floats, status: str = "not solved") -> dict[str, Any]:
    count = len(values)
    return {
        "value": values,
        "error": pa.nulls(count, pa.float64()),
        "n_obs": np.zeros(count, np.int64),
        "status": pa.repeat(status, count),
    }


def _start_values(layout: Layout, before: State | None, old: TermModel | None) -> Floats:
    """An effect that has the same parameters as before keeps their values."""
    for term, other in enumerate(old.layouts[: old.n_effects] if old and before else []):
        same = all(getattr(other.effect, key) == getattr(layout.effect, key) for key in _DEFINING)
        if same and other.parameters.equals(layout.parameters):
            assert old is not None and before is not None
            return old.values(before)[old.span(term)]
    return np.resize(np.array(layout.effect.value, float), layout.size)


def with_calibration(state: State, writer: Writer, executor: Executor, before: State | None = None) -> State:
    """Features, cells and start values for the model in the state's settings."""
    state = with_features(state, writer, executor, new_keys=True)
    model, old = TermModel(state), TermModel(before) if before else None
    layouts = model.layouts[: model.n_effects]
    for layout in layouts:
        _ = layout.constraints  # a faulty one is refused now, not in the solve
    cells = pa.concat_tables(
        [model.layouts[-1].parameters.slice(0, 0), *(layout.parameters for layout in layouts)]
    )
    parts = [
        pa.table(
            _unsolved(_start_values(layout, before, old), "frozen" if layout.effect.frozen else "not solved")
        )
        for layout in layouts
    ]
    known = {"gamma_minus_one": state.settings.globals.gamma - 1}
    if before is not None:
        kept = {row["name"]: row["value"] for row in before.tables["global_parameters"].to_pylist()}
        known = kept if before.settings.globals.gamma == state.settings.globals.gamma else kept | known
    names = global_names(state.settings)
    return state.with_tables(
        calibration_cells=cells,
        calibration=pa.concat_tables([pa.table(_unsolved(np.zeros(0))), *parts]),
        global_parameters=pa.table(
            {"name": names, **_unsolved(np.array([known.get(name, 0.0) for name in names]))}
        ),
    )


def without_covariances(state: State) -> State:
    """Total uncertainties belong to the solution that they were computed for."""
    return state.without("totals").with_tables(
        parallax_covariance=None,
        global_totals=None,
        calibration_totals=None,
        basic_angle_totals=None,
        attitude_totals=None,
    )


def without_orbits(state: State) -> State:
    """For a solve in which all sources have one model. Fits about orbits are no start for it."""
    state = state.without(*DRAFTS).with_notes(search=None)
    if not state.has("orbits"):
        return state
    return (
        state.without("orbits", "fits")
        .with_notes(orbits=None, solution_types=None)
        .with_tables(epoch_rv=None, epoch_photometry=None)
    )


def restarted(state: State) -> State:
    """After any change to the problem: the next solve starts its scheme afresh, from the present values."""
    return (
        without_covariances(state)
        .without(*DRAFTS)
        .with_notes(memory=None, search=None)
        .with_tables(memory_rhs=None, memory_direction=None, memory_sample=None)
    )


def _coverage(edges_ns: Shared[Ints], partition: Partition) -> tuple[Ints, Ints]:
    observations = flat.read_flat(partition, ["obs_time_tcb", "transit_id"])
    return flat.transit_coverage(edges_ns.get(), partition.sources, observations)


def knots_for(state: State, executor: Executor) -> Knots:
    regular = regular_knots(state.settings)
    coverage = executor.map(partial(_coverage, executor.share(regular.edges_ns)), state.partitions)
    knots = adapted_knots(state.settings, regular, coverage)
    refuse_idle_knots(state, knots)
    return knots


def changed_settings(settings: Settings, changes: Mapping[str, Any], origin: object) -> Settings:
    own = {name: value for name, value in changes.items() if name != "simulation"}
    return validate(Settings, overlay(settings.model_dump(mode="json"), own), origin)


def reconfigured(
    before: State, changes: Mapping[str, Any], origin: object, writer: Writer, executor: Executor
) -> State:
    """With the settings changed. The attitude is fitted to new knots; unchanged effects keep their values."""
    old, new = before.settings, changed_settings(before.settings, changes, origin)
    if new == old:
        return before
    for section, names in FIXED_AT_IMPORT.items():
        for name in names:
            if getattr(getattr(old, section), name) != getattr(getattr(new, section), name):
                raise InputError(f"{origin}: {section}.{name} cannot change once the data are imported")
    state = restarted(before.with_settings(new)).with_notes(
        given=overlay(before.notes.get("given", {}), changes)
    )
    try:
        if new.attitude != old.attitude:
            attitude, same = attitude_of(before), new.attitude.reference == old.attitude.reference
            reference = attitude.reference if same else reference_for(state, series_of(state))
            state = with_attitude(state, attitude.refitted(knots_for(state, executor), reference))
        if (new.calibration, new.globals, new.instrument) != (old.calibration, old.globals, old.instrument):
            state = with_calibration(state, writer, executor, before)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return state
