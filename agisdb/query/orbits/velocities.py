"""Radial velocities by epoch, with their residuals about the orbits that they were fitted with."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...models.orbits import YEAR_DAYS, eccentric_anomaly
from ...models.sources import column
from ...store.state import State
from ...udfs.support.jit import Floats

OF_VELOCITY = ("period", "eccentricity", "t_periastron", "arg_periastron", "semi_amplitude_primary")


def velocity_km_s(
    days: Floats, period: Any, eccentricity: Any, t_periastron: Any, argument_deg: Any, amplitude: Any
) -> Floats:
    """K (cos(argument + true anomaly) + e cos(argument)), at barycentric days from the reference epoch."""
    anomaly = eccentric_anomaly(2 * np.pi * (days - t_periastron) / period, eccentricity)
    true = np.arctan2(np.sqrt(1 - eccentricity**2) * np.sin(anomaly), np.cos(anomaly) - eccentricity)
    argument = np.radians(argument_deg)
    return amplitude * (np.cos(argument + true) + eccentricity * np.cos(argument))


def epoch_rv(state: State) -> pa.Table:
    rows, columns = state.tables["epoch_rv"], ("source_id", *OF_VELOCITY, "rv_zero_points")
    tables = (each.table("orbits", columns=columns) for each in state.partitions)
    joint = pa.concat_tables(table.filter(table["rv_zero_points"].is_valid()) for table in tables)
    places = pc.index_in(rows["source_id"], joint["source_id"])
    fitted, orbits = places.is_valid().to_numpy(), joint.take(places.drop_null())
    days = column(rows, "obs_time_rv")[fitted] - (state.settings.mission.ref_epoch - 2010) * YEAR_DAYS
    zero_point, motion = np.full((2, len(rows)), np.nan)
    motion[fitted] = velocity_km_s(days, *(column(orbits, name) for name in OF_VELOCITY))
    zero_point[fitted] = _zero_points(rows.filter(fitted), orbits["rv_zero_points"].to_pylist())
    residual = column(rows, "radial_velocity") - zero_point - motion
    rows = rows.append_column("zero_point", pa.array(zero_point, from_pandas=True))
    return rows.append_column("residual", pa.array(residual, from_pandas=True))


def _zero_points(rows: pa.Table, listed: list[list[float]]) -> list[float]:
    """A source's are in the order of its instruments' names."""
    keys = list(zip(rows["source_id"].to_pylist(), rows["instrument"].to_pylist(), strict=True))
    names: dict[int, list[str]] = {}
    for source_id, name in sorted(set(keys)):
        names.setdefault(source_id, []).append(name)
    return [own[names[source_id].index(name)] for (source_id, name), own in zip(keys, listed, strict=True)]
