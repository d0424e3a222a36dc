"""Radial velocities by epoch, with their residuals about the orbits that they were fitted with."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...models.sources import column
from ...orbits.kepler import YEAR_DAYS, velocity_km_s
from ...store.state import State
from .stored import orbits_of

OF_VELOCITY = ("period", "eccentricity", "t_periastron", "arg_periastron", "semi_amplitude_primary")


def epoch_rv(state: State) -> pa.Table:
    rows, columns = (
        state.tables["epoch_rv"],
        ("source_id", *OF_VELOCITY, "rv_zero_points", "stored_rv_residuals"),
    )
    tables = (orbits_of(each).select(columns) for each in state.partitions)
    joint = pa.concat_tables(table.filter(table["rv_zero_points"].is_valid()) for table in tables)
    places = pc.index_in(rows["source_id"], joint["source_id"])
    fitted, orbits = places.is_valid().to_numpy(), joint.take(places.drop_null())
    days = column(rows, "obs_time_rv")[fitted] - (state.settings.mission.ref_epoch - 2010) * YEAR_DAYS
    zero_point, motion = np.full((2, len(rows)), np.nan)
    motion[fitted] = velocity_km_s(days, *(column(orbits, name) for name in OF_VELOCITY))
    zero_point[fitted] = _zero_points(rows.filter(fitted), orbits["rv_zero_points"].to_pylist())
    residual = column(rows, "radial_velocity") - zero_point - motion
    if "component" not in rows.column_names:  # Format 3 has one orbit, and nothing else in the velocities.
        rows = rows.add_column(4, "component", pa.array(np.ones(len(rows), np.int8)))
    else:
        residual[fitted] = pc.list_flatten(joint.sort_by("source_id")["stored_rv_residuals"]).to_numpy()
    rows = rows.append_column("zero_point", pa.array(zero_point, from_pandas=True))
    return rows.append_column("residual", pa.array(residual, from_pandas=True))


def _zero_points(rows: pa.Table, listed: list[list[float]]) -> list[float]:
    """A source's are in the order of its instruments' names."""
    keys = list(zip(rows["source_id"].to_pylist(), rows["instrument"].to_pylist(), strict=True))
    names: dict[int, list[str]] = {}
    for source_id, name in sorted(set(keys)):
        names.setdefault(source_id, []).append(name)
    return [own[names[source_id].index(name)] for (source_id, name), own in zip(keys, listed, strict=True)]
