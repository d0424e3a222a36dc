"""A batch of epoch astrometry, whatever its layout, flattened to one row per CCD in the same order."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...formats import values
from ...formats.batches import Batch
from ...formats.faults import Fault, in_column
from ...formats.identifiers import BH3_SOURCE_ID
from . import plausibility
from .columns import BH3_FIRST_TRANSIT_ID, COLUMNS, EITHER_MAPPER, NO_SOURCE_ID
from .schema import OBSERVATIONS, SLOTS, SOURCE_COLUMNS, STRIPS

SAME_POINT_DEG = 1e-9
_ASKED = {column.name for column in COLUMNS}
_MEASURED = [n for n in OBSERVATIONS.names if n not in ("used_by_agis_al", "fov", "ccd_row", "strip")]

Columns = dict[str, pa.Array]


class Runs(NamedTuple):
    """Like an `EpochGroup`, but a source may have several rows, and its observations any order."""

    sources: pa.Table  # with `origin`, the number of the input from 1
    observations: pa.Table


def flattened(batch: Batch) -> Runs | None:
    """None if there are no rows."""
    if not len(batch.table):
        return None
    columns = _completed(batch)
    rows = _Rows(columns["obs_time_tcb"])
    flat = {name: rows.spread(columns[name], name) for name in _MEASURED if name in columns}
    flat |= {"used_by_agis_al": _used(columns, rows)} | _focal_plane(columns, rows)
    flat = {f.name: flat[f.name] if f.name in flat else pa.nulls(rows.n_cells, f.type) for f in OBSERVATIONS}
    plausibility.check(flat, columns, rows.offsets, batch)
    flat |= {name: _other(array, name, rows) for name, array in columns.items() if name not in _ASKED}
    observations, counts = pa.table(flat), rows.lengths
    if flat["obs_time_tcb"].null_count:
        timed = flat["obs_time_tcb"].is_valid()
        counts = np.diff(np.concatenate([[0], np.cumsum(np.asarray(timed))])[rows.offsets])
        observations = observations.filter(timed)
    return Runs(_sources(columns, counts, np.repeat(batch.numbers, batch.counts) + 1), observations)


def _completed(batch: Batch) -> Columns:
    """With what the table of Gaia BH3 leaves unsaid."""
    table = batch.table
    columns = dict(zip(table.column_names, map(values.whole, table.columns), strict=True))
    if "obs_time_bary_corr" not in columns:
        columns["obs_time_bary_corr"] = pa.array(np.zeros(len(table), np.float32))
    if "source_id" not in columns:
        if len(batch.numbers) > 1 or BH3_FIRST_TRANSIT_ID not in columns["transit_id"].to_pylist():
            raise Fault(NO_SOURCE_ID)
        columns["source_id"] = pa.array(np.full(len(table), BH3_SOURCE_ID))
    return columns


def _other(array: pa.Array, name: str, rows: "_Rows") -> pa.Array:
    """A user's own column. Arrays that are not one entry a CCD are kept as text."""
    with in_column(name):
        array = values.storable(array)
        if array.type in (pa.string(), pa.large_string(), pa.string_view()):
            array = array.cast(pa.string())
            kind = values.guess_type(array)
            array = values.convert(array, kind) if values.is_list(kind) else array
    with suppress(Fault):
        if not (values.is_list(array.type) and pa.types.is_nested(array.type.value_type)):
            return rows.spread(array, name)
    return rows.spread(
        pa.array(
            [json.dumps(cell, default=str) if cell else None for cell in array.to_pylist()], pa.string()
        ),
        name,
    )


class _Rows:
    """How many CCDs each row of the file holds: as many as it has times."""

    def __init__(self, times: pa.Array) -> None:
        self.has_arrays = values.is_list(times.type)
        self.lengths = values.list_lengths(times) if self.has_arrays else np.ones(len(times), np.int32)
        self.timeless = None if self.has_arrays else np.asarray(times.is_null())
        self.offsets = np.concatenate([[0], np.cumsum(self.lengths)])
        self.n_cells = int(self.offsets[-1])

    def repeat(self, per_row: np.ndarray) -> np.ndarray:
        return np.repeat(per_row, self.lengths) if self.has_arrays else per_row

    def spread(self, column: pa.Array, name: str) -> pa.Array:
        """One value per CCD: arrays flattened, single values repeated, absent arrays as nulls."""
        if not values.is_list(column.type):
            return self._repeated(column) if self.has_arrays else column
        lengths = values.list_lengths(column)
        if np.array_equal(lengths, self.lengths):
            return column.flatten()
        expected = self.lengths if self.timeless is None else np.where(self.timeless, 0, 1)
        unequal = np.flatnonzero((lengths != expected) & (lengths > 0) & (expected > 0))
        if len(unequal):
            row = int(unequal[0])
            cause = f"arrays of unequal length: {lengths[row]} entries here, {expected[row]} in obs_time_tcb"
            raise Fault(cause, row, name)
        index = self.repeat(np.cumsum(lengths) - lengths - self.offsets[:-1]) + np.arange(self.n_cells)
        return column.flatten().take(values.with_nulls(index, self.repeat(lengths != self.lengths)))

    def _repeated(self, column: pa.Array) -> pa.Array:
        if not (pa.types.is_integer(column.type) or column.type in values.FLOATS):
            return column.take(self.repeat(np.arange(len(column))))
        if not column.null_count:
            return values.with_nulls(self.repeat(np.asarray(column)))
        return values.with_nulls(
            self.repeat(values.filled(column, 0)), self.repeat(np.asarray(column.is_null()))
        )


def _used(columns: Columns, rows: _Rows) -> pa.Array:
    if "used_by_agis_al" in columns:
        return rows.spread(columns["used_by_agis_al"], "used_by_agis_al").fill_null(False)
    if "outlier_flag" in columns:
        return pc.invert(rows.spread(columns["outlier_flag"], "outlier_flag").fill_null(False))
    return pa.repeat(True, rows.n_cells)


def _focal_plane(columns: Columns, rows: _Rows) -> Columns:
    """Field, CCD row and strip: as stated, or from the bits of transit_id and the place in the array."""
    flat: Columns = {name: rows.spread(columns[name], name) for name in ("fov", "ccd_row") if name in columns}
    ids = columns.get("transit_id")
    if ids is not None and not values.is_list(ids.type):
        bits = values.filled(ids, 0)
        field, row = ((bits >> 15) & 3).astype(np.int8), ((bits >> 12) & 7).astype(np.int8)
        foreign = (bits < 2**42) | (field > 1) | (row == 0)  # a plain counter, not Gaia's identifier
        for name, per_row in (("fov", 1 - 2 * field), ("ccd_row", row)):
            if name not in flat:
                flat[name] = rows.spread(values.with_nulls(per_row, foreign), name)
    fov = values.filled(flat["fov"], 0) if "fov" in flat else np.zeros(rows.n_cells, np.int8)
    strips = _strips(columns, rows, fov)
    return {
        **flat,
        "strip": pa.DictionaryArray.from_arrays(values.with_nulls(strips, strips < 0), STRIPS, safe=False),
    }


def _strips(columns: Columns, rows: _Rows, fov: np.ndarray) -> np.ndarray:
    """Indices into `STRIPS`, negative where unknown. The field tells which sky mapper saw a transit."""
    if "strip" in columns:
        strips = values.filled(rows.spread(columns["strip"], "strip"), -1).copy()
        mappers = np.flatnonzero(strips == EITHER_MAPPER)
    elif "ccd_id" in columns:
        slots = values.filled(rows.spread(columns["ccd_id"], "ccd_id"), -1)
        strips = np.where((slots > 0) & (slots < SLOTS), slots + 1, -1).astype(np.int8)
        mappers = np.flatnonzero(slots == 0)
    else:
        full = rows.lengths == SLOTS
        strips = np.tile(np.arange(1, SLOTS + 1, dtype=np.int8), full.sum())
        if len(strips) < rows.n_cells:
            strips, known = np.full(rows.n_cells, -1, np.int8), strips
            strips[rows.repeat(full)] = known
        mappers = rows.offsets[:-1][full]
    strips[mappers] = np.array([-1, 0, 1], np.int8)[fov[mappers]]
    return strips


def _sources(columns: Columns, counts: np.ndarray, origins: np.ndarray) -> pa.Table:
    """One row for each stretch of one input's rows that share a source_id."""
    if columns["source_id"].null_count:
        raise Fault(
            "the value is missing", pc.index(columns["source_id"].is_null(), True).as_py(), "source_id"
        )
    per_row = {"source_id": np.asarray(columns["source_id"]), "n_obs": counts.astype(np.int64)}
    for name in (column.name for column in SOURCE_COLUMNS):
        known = name in columns
        per_row[name] = (
            columns[name].to_numpy(zero_copy_only=False) if known else np.full(len(counts), np.nan)
        )
    for name, bad, cause in (
        *((column.name, np.isinf(per_row[column.name]), "is not finite") for column in SOURCE_COLUMNS),
        ("dec0", np.abs(per_row["dec0"]) > 90, "is not a declination in degrees"),
        ("agis_source_excess_noise", per_row["agis_source_excess_noise"] < 0, "is negative"),
    ):
        if bad.any():
            raise Fault(f"{per_row[name][bad][0]} {cause}", int(bad.argmax()), name)
    starts = np.flatnonzero((np.diff(origins, prepend=0) != 0) | _is_new(per_row["source_id"]))
    return pa.table(one_row_each(per_row, starts) | {"origin": origins[starts]})


def _is_new(ids: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], ids[1:] != ids[:-1]])


def one_row_each(columns: dict[str, np.ndarray], starts: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Merge neighbouring rows of a source: counts add up, and of other values the first known stands."""
    ids = columns["source_id"]
    starts = np.flatnonzero(_is_new(ids)) if starts is None else starts
    merged = {"source_id": ids[starts], "n_obs": np.add.reduceat(columns["n_obs"], starts)}
    for name in (column.name for column in SOURCE_COLUMNS):
        place = np.where(np.isnan(columns[name]), len(ids), np.arange(len(ids)))
        merged[name] = np.append(columns[name], np.nan)[np.minimum.reduceat(place, starts)]
    for name in ("ra0", "dec0"):
        differs = (
            np.abs(columns[name] - np.repeat(merged[name], np.diff(starts, append=len(ids)))) > SAME_POINT_DEG
        )
        if differs.any():
            row = int(differs.argmax())
            raise Fault(
                f"source {ids[row]} has two reference points, so its centroids cannot be combined", row, name
            )
    return merged
