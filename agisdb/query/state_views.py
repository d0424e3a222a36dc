"""The views that come from the state file alone."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..engine.source_files import with_columns
from ..models.attitude.quaternions import turn_between
from ..solver.blocks.term_model import TermModel
from ..solver.parameters import NOISE_COMPONENTS
from ..solver.stored_attitude import COMPONENTS, attitude_of, true_attitude
from ..solver.weights import noise
from ..store.state import State


def _totals(state: State, name: str) -> dict[str, pa.ChunkedArray]:
    """The columns that `covariance` adds."""
    table = state.tables.get(name)
    return {} if table is None else dict(zip(table.column_names, table.columns, strict=True))


def calibration(state: State) -> pa.Table:
    model, cells, mission = TermModel(state), state.tables["calibration_cells"], state.settings.mission
    layouts = model.layouts[: model.n_effects]
    sizes = [layout.size for layout in layouts]
    length_ns = np.repeat(np.array([layout.interval_ns for layout in layouts], np.int64), sizes)
    start_ns = mission.start_tcb_ns + cells["interval"].to_numpy() * length_ns
    values = state.tables["calibration"]
    return with_columns(
        cells,
        {
            **dict(zip(values.column_names, values.columns, strict=True)),
            "applied": np.repeat(np.array([not layout.effect.diagnostic for layout in layouts], bool), sizes),
            "start_tcb": start_ns,
            "end_tcb": np.minimum(start_ns + length_ns, mission.end_tcb_ns),
            "parameter": np.arange(cells.num_rows),
            **_totals(state, "calibration_totals"),
        },
    )


def attitude(state: State) -> pa.Table:
    """One row for each distinct knot but the last; errors are those at the middle of its interval."""
    spline = attitude_of(state)
    edges, count = spline.knots.edges_ns, len(spline.knots.first)
    columns = {"knot": np.arange(count), "obs_time_tcb": edges[:-1], "end_tcb": edges[1:]}
    columns["multiplicity"] = np.diff(spline.knots.first, prepend=-spline.knots.order)
    values = spline(edges[:-1])
    if state.is_mission:
        columns |= dict(
            zip(COMPONENTS, (values / np.linalg.norm(values, axis=1, keepdims=True)).T.copy(), strict=True)
        )
    else:
        columns["correction_al"] = values[:, 0].copy()
    errors = state.tables.get("attitude_errors")
    kinds = {
        "n_obs": pa.int64(),
        **{f"error_{axis}": pa.float64() for axis in "xyz"},
        "undetermined": pa.bool_(),
    }
    columns |= {
        name: pa.nulls(count, kind) if errors is None else errors[name] for name, kind in kinds.items()
    }
    if "true_attitude" in state.tables:
        difference = turn_between(
            true_attitude(state, spline.knots.middles_ns), spline(spline.knots.middles_ns)
        )
        unobserved = None if errors is None else errors["n_obs"].to_numpy() == 0
        columns |= {
            f"delta_{axis}": pa.array(difference[:, k].copy(), mask=unobserved)
            for k, axis in enumerate("xyz")
        }
    return pa.table(columns | _totals(state, "attitude_totals"))


def attitude_noise(state: State) -> pa.Table:
    edges, table = attitude_of(state).knots.edges_ns, state.tables["attitude_noise"]
    starts = edges[:-1][:: state.settings.attitude.noise_bucket_intervals]
    columns = {
        "bucket": np.arange(len(starts)),
        "start_tcb": starts,
        "end_tcb": np.append(starts[1:], edges[-1]),
    }
    sizes = np.sqrt(noise.columns(table, "variance"))
    columns |= {f"excess_noise_{name}": sizes[:, k].copy() for k, name in enumerate(NOISE_COMPONENTS)}
    return pa.table(columns | {f"n_obs_{name}": table[f"n_obs_{name}"] for name in NOISE_COMPONENTS})


def global_parameters(state: State) -> pa.Table:
    table = state.tables["global_parameters"]
    columns = {"parameter": state.tables["calibration"].num_rows + np.arange(table.num_rows)}
    if (totals := state.tables.get("global_totals")) is not None:
        columns["error_total"] = totals["error_total"].take(pc.index_in(table["name"], totals["name"]))
    table = with_columns(table, columns)
    return table if state.is_mission else table.slice(0, 0)


def iterations(state: State) -> pa.Table:
    """Format 1 has no inner steps."""
    table = state.tables["iterations"]
    steps = table["inner_steps"] if "inner_steps" in table.column_names else pa.nulls(table.num_rows)
    return with_columns(table, {"inner_steps": steps.cast(pa.int32()).fill_null(0)})


COMPUTED: dict[str, Callable[[State], pa.Table]] = {
    "iterations": iterations,
    "calibration": calibration,
    "attitude": attitude,
    "attitude_noise": attitude_noise,
    "global_parameters": global_parameters,
}
STORED = (
    "frame_rotations",
    "partitions",
    "reference",
    "true_calibration",
    "true_globals",
    "true_events",
    "simulation",
    "attitude_events",
    "parallax_covariance",
    "global_totals",
    "lines",
    "ephemeris",
    "planets",
)
