"""Radial velocities by epoch: reading them, with the usual slips of unit and time scale caught."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...arguments import InMemory
from ...errors import InputError
from ...formats import units, values
from ...formats.columns import Column, Selection
from ...formats.faults import Fault
from ...formats.files import Input
from ...formats.readers.stored import Constant, StoredTable
from ...formats.tables import read_selected
from ...ingest.mission_tables import refuse
from ...models.catalogue_columns import Flags
from ...models.orbits import YEAR_DAYS
from ...models.sources import column
from ...models.units import JD_2010
from ...udfs.support.jit import Floats, Ints
from ..archive.columns import NO_SOURCE_ID, with_source_id
from .transits import Transits

MJD_2010 = JD_2010 - 2400000.5
UNIX_2010_S = 1_262_304_000
EARLIEST_DAYS = -110 * YEAR_DAYS
FASTEST_KM_S, VAGUEST_KM_S = 3000.0, 300.0
_WANTED = f"barycentric Julian dates minus {JD_2010}"
_OTHER_SCALES = (
    (2.41e6, 2.5e6, f"is a Julian date: subtract {JD_2010}, or name the column bjd"),
    (2e4, 1e5, f"looks like a modified Julian date: subtract {MJD_2010}, or name the column mjd"),
    (1e14, np.inf, f"looks like nanoseconds: give {_WANTED}"),
)
_DATES = {"bjd": JD_2010, "mjd": MJD_2010, "rjd": JD_2010 - 2400000}
Check = Callable[[Flags, str, str], None]  # refuses the first bad row of a column, for a cause
_BH3_NAMES = ("transit_id", "bjd", "radial_velocity", "radial_velocity_error")  # ESA's table has no header


def _days(items: pa.Array, unit: str | None) -> pa.Array:
    """Julian years are told from days by their declared unit, and so are whole dates."""
    if pa.types.is_temporal(items.type):
        raise Fault(f"dates do not state their time scale. Give {_WANTED}")
    days = values.convert(items, pa.float64(), units.factor(unit, "d"))
    origin = {"jd": JD_2010, "yr": 2010 * YEAR_DAYS, **_DATES}.get((unit or "").lower(), 0.0)
    is_whole = pc.greater(days, origin / 2)
    lowest, highest = pc.min(days).as_py(), pc.max(days).as_py()
    if not unit and lowest is not None and 1980 < lowest < highest - 0.5 < 2040:
        raise Fault(
            f"times from {lowest:g} to {highest:g} look like years. Give {_WANTED}, "
            "or declare the unit, as in 'obs_time_rv [yr]' or 'obs_time_rv [d]'"
        )
    return pc.if_else(is_whole, pc.subtract(days, origin), days)


def _metres(items: pa.Array, unit: str | None) -> pa.Array:
    return values.convert(items, pa.float64(), units.factor(unit or "m/s", "km/s"))


def _numbers(name: str, unit: str, *aliases: str, **options: Any) -> Column:
    return Column(name, pa.float64(), unit, aliases=aliases, arrays=True, **options)


_TIMES_AND_NAMES = (
    Column("source_id", pa.int64(), complete=True, constant=True),
    _numbers("obs_time_rv", "d", "rv_obs_time", required=False, parse=_days),
    _numbers("bjd", "d", "bjd_tdb", "bjd_tcb", "jd", "hjd", "time", required=False),
    _numbers("mjd", "d", "bmjd", required=False),
    _numbers("rjd", "d", required=False),
    Column("instrument", pa.string(), required=False, aliases=("inst", "tel")),
)
_COLUMNS = (
    *_TIMES_AND_NAMES,
    _numbers("radial_velocity", "km/s", "rv", "vrad"),
    _numbers("radial_velocity_error", "km/s", "rv_error", "rv_err", "e_rv", "sigma_rv", "svrad"),
)
_RADVEL_COLUMNS = (
    *_TIMES_AND_NAMES,
    _numbers("radial_velocity", "km/s", "mnvel", parse=_metres),
    _numbers("radial_velocity_error", "km/s", "errvel", parse=_metres),
)


class _VelocitySelection(Selection):
    def understood(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], Sequence[Column]]:
        if names == ("col1", "col2", "col3", "col4"):
            return _BH3_NAMES, _COLUMNS
        is_radvel = {"mnvel", "errvel"} <= set(map(values.name_key, names))
        return names, _RADVEL_COLUMNS if is_radvel and _COLUMNS[-1].place_in(names) is None else _COLUMNS

    def constants(self, source: Input, table: StoredTable) -> Mapping[str, Constant]:
        return with_source_id(source, table.constants)

    def relevant(self, source: Input, tables: list[StoredTable]) -> list[StoredTable]:
        lacking = [self.missing(source, table) for table in tables]
        if all(lacking) and ["source_id"] in lacking:
            raise Fault(NO_SOURCE_ID)
        return super().relevant(source, tables)


def _one_a_row(path: Path | InMemory, table: pa.Table) -> tuple[pa.Table, Ints]:
    """Where a row holds a source's arrays; and the row that each velocity comes from."""
    arrays = {f.name: values.whole(table[f.name]) for f in table.schema if values.is_list(f.type)}
    lengths = np.array([values.list_lengths(each) for each in arrays.values()] or [np.ones(len(table), int)])
    if (uneven := (lengths != lengths[0]).any(axis=0)).any():
        raise InputError(
            f"{path}, row {uneven.argmax() + 1}: the arrays {', '.join(arrays)} differ in length"
        )
    rows = np.repeat(np.arange(len(table)), lengths[0])
    columns = {n: arrays[n].flatten() if n in arrays else table[n].take(rows) for n in table.column_names}
    return pa.table(columns), rows


def _holds_times(given: Path | InMemory) -> bool:
    """astropy's arrive as modified Julian dates, whatever the column's name."""
    content = getattr(given, "content", None)
    columns = content if isinstance(content, Mapping) else getattr(content, "columns", None)
    return isinstance(columns, Mapping) and any(hasattr(each, "jd1") for each in columns.values())


def _checked_days(path: Path | InMemory, table: pa.Table, check: Check) -> Floats:
    name = next((name for name in ("obs_time_rv", *_DATES) if name in table.column_names), None)
    if name is None:
        raise InputError(f"{path}: missing column obs_time_rv ({_WANTED}), bjd or mjd")
    given = column(table, name, np.nan)
    is_mjd = _holds_times(path) and 2e4 < np.nanmedian(given) < 1e5
    days = given - (MJD_2010 if is_mjd else _DATES.get(name, 0.0))
    for low, high, cause in () if name in _DATES else _OTHER_SCALES:
        check((low < days) & (days < high), name, cause)
    latest = (time.time() - UNIX_2010_S) / 86_400 + YEAR_DAYS
    wanted = f"whole {name.upper()}s" if name in _DATES else _WANTED
    cause = f"lies in the future or before 1900, so it is on another time scale: give {wanted}"
    check(~((days > EARLIEST_DAYS) & (days < latest)), name, cause)
    return days


def read_epoch_rv(path: Path | InMemory) -> pa.Table:
    """Sorted by source. Rows with no velocity are left out, and one that is repeated counts once."""
    table, places = _one_a_row(path, read_selected(path, _VelocitySelection(_COLUMNS, keep_others=False)))
    speed, error = column(table, "radial_velocity", np.nan), column(table, "radial_velocity_error", np.nan)
    measured = ~np.isnan(speed)
    if not measured.any():
        raise InputError(f"{path}: the table has no radial velocities")

    def check(bad: Flags, name: str, cause: str) -> None:
        first = int(np.argmax(bad & measured))
        refuse(path, bad & measured, table, name, cause, places[first] - first)

    days = _checked_days(path, table, check)
    for name, size, most in (
        ("radial_velocity", speed, FASTEST_KM_S),
        ("radial_velocity_error", error, VAGUEST_KM_S),
    ):
        cause = f"is too large to be in km/s. If it is in m/s, declare that, as in '{name} [m/s]'"
        check(np.abs(size) > most, name, cause)
    check(~(error > 0), "radial_velocity_error", "is not above zero")
    names = table["instrument"] if "instrument" in table.column_names else pa.nulls(len(days), pa.string())
    rows = pa.table(
        {
            "source_id": table["source_id"],
            "obs_time_rv": days,
            "radial_velocity": speed,
            "radial_velocity_error": error,
            "instrument": [" ".join(name.split()) for name in names.fill_null("").to_pylist()],
        }
    ).filter(measured)
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
    return distinct.sort_by([(name, "ascending") for name in rows.column_names]).combine_chunks()


class Velocities(NamedTuple):
    """Of one source."""

    days: Floats  # barycentric, from the reference epoch
    km_s: Floats
    error_km_s: Floats
    instrument: Ints
    names: list[str]

    def indicators(self) -> Floats:
        return (self.instrument == np.c_[: len(self.names)]).astype(float)

    def as_transits(self) -> Transits:
        """For the grid: all are scans to the east, and zero points stand for the astrometric parameters."""
        weight, indicators, design = self.error_km_s**-2, self.indicators(), np.zeros((5, len(self.days)))
        means = indicators @ (weight * self.km_s) / (indicators @ weight)
        design[0], design[2 : 1 + len(indicators[:4])] = 1.0, indicators[1:4]
        return Transits(
            np.array([0, len(weight)]), self.days, design, self.km_s - means[self.instrument], weight
        )


def velocities_of(epoch_rv: pa.Table, source_ids: Ints, ref_epoch: float) -> dict[int, Velocities]:
    """By place among the identifiers, for those that have any."""
    listed, found = epoch_rv["source_id"].to_numpy(), {}
    first, end = (np.searchsorted(listed, source_ids, side) for side in ("left", "right"))
    for place in np.flatnonzero(end > first):
        rows = epoch_rv[first[place] : end[place]]
        names, instrument = np.unique(rows["instrument"].to_pylist(), return_inverse=True)
        days = column(rows, "obs_time_rv") - (ref_epoch - 2010) * YEAR_DAYS
        speed, error = column(rows, "radial_velocity"), column(rows, "radial_velocity_error")
        found[int(place)] = Velocities(days, speed, error, instrument, names.tolist())
    return found
