"""Reading and checking a mission folder's small tables."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..config import Settings, read_toml, validate
from ..errors import InputError
from ..formats.tables import Column, find_table, read_table
from ..formats.values import storable, whole
from ..models import ephemeris
from ..models.attitude.series import GAP_IN_STEPS, series_gaps
from ..models.calibration import group_rows
from ..models.sources import column
from ..models.units import DAY_NS
from ..udfs.support.jit import Ints

SETTINGS_FILE = "mission.toml"
FLOAT = pa.float64()
TIME = Column("obs_time_tcb", pa.int64(), "ns")
LINE = (Column("ccd_row", pa.int8()), Column("strip", pa.string()), Column("gate", pa.int8()))
CCDS = (
    *LINE,
    Column("x_fpa_mm", FLOAT, "mm"),
    Column("y_fpa_mm", FLOAT, "mm"),
    Column("exposure_s", FLOAT, "s", required=False),
)
ATTITUDE = (TIME, *(Column(name, FLOAT) for name in ("qx", "qy", "qz", "qw")))
EPHEMERIS = (TIME, *(Column(name, FLOAT, "AU/d" if name[0] == "v" else "AU") for name in ephemeris.COLUMNS))
MAX_CCD_ROWS = 32_768  # line numbers are 16 bits
EPHEMERIS_GAP_DAYS = 11  # a shorter pause is interpolated across
REACH_STEPS = GAP_IN_STEPS // 2


@dataclass(frozen=True)
class MissionTables:
    folder: Path
    settings: Settings
    ccds: pa.Table
    attitude: pa.Table  # in order of time, like the next two
    reference_series: pa.Table  # the same table, unless the folder has an attitude_reference
    ephemeris: pa.Table
    reference: pa.Table | None = None
    planets: pa.Table | None = None  # by body, and then in order of time


def is_mission_folder(path: Path) -> bool:
    """Also one that lacks its settings, so that the message can say so."""
    return (path / SETTINGS_FILE).exists() or (
        path.is_dir() and bool(find_table(path, "ccds") or find_table(path, "attitude"))
    )


def table_path(folder: Path, stem: str) -> Path:
    path = find_table(folder, stem)
    if path is None:
        raise InputError(
            f"{folder}: the table {stem} is missing ({stem}.parquet, .csv, .ecsv, .fits or .xml)"
        )
    return path


def refuse(
    path: object, bad: np.ndarray, table: pa.Table, name: str, cause: str, rows_before: int = 0
) -> None:
    """Name the first bad row, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        value = table[name][row].as_py()
        shown = f"{name} is empty" if value is None else f"{name} = {value!r} {cause}"
        raise InputError(f"{path}, row {rows_before + row + 1}: {shown}")


def refuse_gaps(path: Path, table: pa.Table, columns: Sequence[Column], rows_before: int = 0) -> None:
    """Required values must be there, and no number infinite."""
    for each in columns:
        if each.name in table.column_names:
            values = table[each.name]
            bad = values.is_null().to_numpy() & each.required
            if pa.types.is_floating(values.type):
                bad |= pc.is_inf(values).fill_null(False).to_numpy()
            refuse(path, bad, table, each.name, "is not finite", rows_before)


def _read(
    folder: Path, stem: str, columns: Sequence[Column], key: Sequence[str], minimum: int = 1
) -> tuple[Path, pa.Table]:
    path = table_path(folder, stem)
    return path, checked(path, read_table(path, columns, keep_others=False), columns, key, minimum)


def checked(
    path: Path, table: pa.Table, columns: Sequence[Column], key: Sequence[str], minimum: int
) -> pa.Table:
    if table.num_rows < minimum:
        raise InputError(f"{path}: the table has {table.num_rows} rows, and needs {minimum} or more")
    refuse_gaps(path, table, columns)
    group, first = group_rows([table[name] for name in key], table.num_rows)
    others = f" with the same {' and '.join(key[1:])}" if key[1:] else ""
    refuse(path, first[group] != np.arange(table.num_rows), table, key[0], f"is listed twice{others}")
    return table


def further_columns(table: pa.Table, taken: Collection[str]) -> pa.Table:
    """A user's own columns, in types that DuckDB gives back. A name in use, in any case, gains ``_given``."""
    used, fields, columns = set(taken), [], []
    for field, values in zip(table.schema, table.columns, strict=True):
        name = field.name or "unnamed"
        while name.lower() in used:
            name += "_given"
        used.add(name.lower())
        column = storable(whole(values))
        columns.append(column.cast(pa.float64()) if pa.types.is_null(column.type) else column)
        fields.append(pa.field(name, columns[-1].type, metadata=field.metadata))
    return pa.table(columns, pa.schema(fields))


def stacked(tables: Iterable[pa.Table]) -> pa.Table:
    """A column that some lack is empty there."""
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
        raise InputError(f"a further column has another type than in the database: {error}") from None


def _stretches(series: pa.Table, shortest_gap_ns: int, reach_steps: int) -> Ints:
    """Starts and stops in turn. Each stretch reaches some steps into a gap."""
    times_ns = series["obs_time_tcb"].to_numpy()
    gaps, reach_ns = series_gaps(times_ns), reach_steps * int(np.median(np.diff(times_ns)))
    gaps = gaps[times_ns[gaps + 1] - times_ns[gaps] > shortest_gap_ns]
    inner_ns = np.column_stack([times_ns[gaps] + reach_ns + 1, times_ns[gaps + 1] - reach_ns]).ravel()
    return np.concatenate([times_ns[:1], inner_ns, times_ns[-1:] + 1])


def attitude_stretches(attitude: pa.Table, reach_steps: int = REACH_STEPS) -> Ints:
    return _stretches(attitude, 0, reach_steps)


def ephemeris_stretches(orbit: pa.Table, reach_steps: int = REACH_STEPS) -> Ints:
    return _stretches(orbit, EPHEMERIS_GAP_DAYS * DAY_NS, reach_steps)


def within(stretches_ns: Ints, times_ns: Ints) -> np.ndarray:
    return np.searchsorted(stretches_ns, times_ns, side="right") % 2 == 1


def read_attitude(path: Path, least_rows: int = 4) -> pa.Table:
    """In order of time."""
    series = checked(
        path, read_table(path, ATTITUDE, keep_others=False), ATTITUDE, ["obs_time_tcb"], least_rows
    )
    length = np.sqrt(sum(column(series, each.name) ** 2 for each in ATTITUDE[1:]))
    refuse(path, np.abs(length - 1) > 0.01, series, "qw", "is part of a quaternion whose length is not one")
    return series.sort_by("obs_time_tcb").combine_chunks()


def read_ccds(path: Path) -> pa.Table:
    ccds = checked(path, read_table(path, CCDS, keep_others=False), CCDS, ["strip", "ccd_row", "gate"], 1)
    if ccds.num_rows > MAX_CCD_ROWS:
        raise InputError(f"{path}: {ccds.num_rows:,} observation lines; the limit is {MAX_CCD_ROWS:,}")
    return ccds.sort_by([(each.name, "ascending") for each in LINE])


def read_mission(folder: Path) -> MissionTables:
    """Without the reference and the planets."""
    own = {name: value for name, value in read_toml(folder / SETTINGS_FILE).items() if name != "simulation"}
    settings = validate(Settings, own, folder / SETTINGS_FILE)
    ccds = read_ccds(table_path(folder, "ccds"))
    attitude = base = read_attitude(table_path(folder, "attitude"))
    if found := find_table(folder, "attitude_reference"):
        base = read_attitude(found)
        if not within(attitude_stretches(base), attitude["obs_time_tcb"].to_numpy()).all():
            raise InputError(f"{found}: it does not cover all times of the table attitude")
    path, orbit = _read(folder, "ephemeris", EPHEMERIS, ["obs_time_tcb"], 4)
    for names, limit, unit in ((("x", "y", "z"), 1000, "au"), (("vx", "vy", "vz"), 0.2, "au/day")):
        for name in names:
            refuse(path, np.abs(column(orbit, name)) > limit, orbit, name, f"is too large to be in {unit}")
    orbit = orbit.sort_by("obs_time_tcb").combine_chunks()
    return MissionTables(folder, settings, ccds, attitude, base, orbit)
