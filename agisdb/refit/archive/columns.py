"""Which tables are epoch astrometry, and how their columns are found and coded."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...formats import units, values
from ...formats.columns import Column, Selection, missing_cause
from ...formats.faults import Fault, OtherTable
from ...formats.files import Input
from ...formats.identifiers import with_source_id
from ...formats.readers.stored import Constant, StoredTable
from . import times
from .schema import OBSERVATION_COLUMNS, SOURCE_COLUMNS, STRIPS

BH3_FIRST_TRANSIT_ID = 20114916805338633
EITHER_MAPPER = len(STRIPS)  # the strip "SM", which the field of view decides
NO_SOURCE_ID = (
    "missing column source_id. Add it or, for a single source, put its source_id in the file's name"
)
_BH3_NAMES = (
    *("transit_id", "ccd_id", "obs_time_tcb", "centroid_pos_al", "centroid_pos_error_al"),
    *("parallax_factor_al", "scan_pos_angle", "outlier_flag"),
)
_NAMELESS = tuple(f"col{number + 1}" for number in range(len(_BH3_NAMES)))
_PRECEDING = pa.array(["p", "pfov", "preceding", "fov1"])
_FOLLOWING = pa.array(["f", "ffov", "following", "fov2"])


def _wavenumbers(items: pa.Array, unit: str | None) -> pa.Array:
    """Early files give 1/nm and no unit; no star has 0.01 per µm."""
    items = values.convert(items, pa.float64(), units.factor(unit, "1/um"))
    return items if unit else pc.if_else(pc.less(items, 0.01), pc.multiply(items, 1000.0), items)


def _fields_of_view(items: pa.Array, _unit: str | None) -> pa.Array:
    """+1 and -1; from those, from names, from 1 and 2, or from 0 and 1 as in transit_id."""
    if values.is_text(items.type):
        words = values.words(items)
        items = pc.if_else(
            pc.is_in(words, _PRECEDING), "1", pc.if_else(pc.is_in(words, _FOLLOWING), "-1", words)
        )
    numbers = values.convert(items, pa.int8())
    codes = values.filled(numbers, 1)
    values.refuse((codes < -1) | (codes > 2), numbers, "is no field of view")
    unknown = np.asarray(numbers.is_null())
    if (codes == 0).any() and ((codes == 0) | (codes == 1)).all():
        return values.with_nulls(1 - 2 * codes, unknown)
    return values.with_nulls(np.where(codes == 2, np.int8(-1), codes), unknown | (codes == 0))


def _strips(items: pa.Array, _unit: str | None) -> pa.Array:
    """Indices into `STRIPS`."""
    names = pc.ascii_upper(values.convert(items, pa.string()))
    index = pc.index_in(names, pa.array([*STRIPS.to_pylist(), "SM"]))
    values.refuse(pc.and_(names.is_valid(), index.is_null()), names, "is not SM1, SM2 or AF1 to AF9")
    return index.cast(pa.int8())


_PARSERS = {
    "obs_time_tcb": times.nanoseconds,
    "nu_eff": _wavenumbers,
    "fov": _fields_of_view,
    "strip": _strips,
}
_DISPENSABLE = ("phot_g_mean_mag", "fov", "ccd_row", "strip", "gate", "mu", "ccd_id")
COLUMNS = tuple(
    replace(
        column,
        arrays=column.name != "source_id" and column not in SOURCE_COLUMNS,
        constant=column.name in ("source_id", "ra0", "dec0"),
        dispensable=column.name in _DISPENSABLE,
        parse=_PARSERS.get(column.name),
    )
    for column in (
        Column("source_id", pa.int64()),
        *SOURCE_COLUMNS,
        *OBSERVATION_COLUMNS,
        Column("ccd_id", pa.int8(), required=False),
        Column("outlier_flag", pa.bool_(), required=False),
    )
)
_KEYS = {values.name_key(name) for column in COLUMNS for name in (column.name, *column.aliases)}
# ESA's table of Gaia BH3 has barycentric Julian dates, and does not name its source.
_BH3_COLUMNS = tuple(
    replace(column, parse=lambda items, unit: times.nanoseconds(items, unit or "d"))
    if column.name == "obs_time_tcb"
    else replace(column, required=column.required and column.name not in ("source_id", "obs_time_bary_corr"))
    for column in COLUMNS
)
# A table of transits for orbit samplers, as `export --as transits` writes it, has barycentric dates too.
_TRANSIT_COLUMNS = tuple(
    replace(column, aliases=("epoch",), parse=lambda items, unit: times.nanoseconds(items, unit or "d"))
    if column.name == "obs_time_tcb"
    else replace(column, required=column.required and column.name != "obs_time_bary_corr")
    for column in COLUMNS
)


def is_known(name: str) -> bool:
    return values.name_key(name) in _KEYS


class EpochSelection(Selection):
    def __init__(self, keep_others: bool) -> None:
        super().__init__(COLUMNS, keep_others)

    def understood(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], Sequence[Column]]:
        names = _BH3_NAMES if names == _NAMELESS else names
        keys = set(map(values.name_key, names))
        if {"epoch", "outlierflag"} <= keys and not {"obstimetcb", "obstimebarycorr"} & keys:
            return names, _TRANSIT_COLUMNS
        is_bh3 = set(map(values.name_key, _BH3_NAMES)) <= keys and "obstimebarycorr" not in keys
        return names, _BH3_COLUMNS if is_bh3 else COLUMNS

    def constants(self, source: Input, table: StoredTable) -> Mapping[str, Constant]:
        return with_source_id(source, table.constants)

    def relevant(self, source: Input, tables: list[StoredTable]) -> list[StoredTable]:
        """Those with centroids. If one of them lacks another column, it is not passed over in silence."""
        found = [table for table in tables if self._has_centroids(table)]
        if not found:
            best = min(tables, key=lambda table: len(self.missing(source, table)))
            raise OtherTable(_other_kind(best.names) or missing_cause(self.missing(source, best), best.names))
        for table in found:
            if missing := self.missing(source, table):
                raise Fault(NO_SOURCE_ID if missing == ["source_id"] else missing_cause(missing, table.names))
        return found

    def _has_centroids(self, table: StoredTable) -> bool:
        absent = [column.name for column in self.plan(table.names).absent]
        return "centroid_pos_al" not in absent or "centroid_pos_error_al" not in absent


def _other_kind(names: tuple[str, ...]) -> str | None:
    keys = set(map(values.name_key, names))
    if {"cpsi", "spsi"} <= keys or {"ia3", "ia4"} <= keys:
        return "these are Hipparcos intermediate data, and not Gaia's epoch astrometry"
    if {"ra", "dec"} <= keys:
        return (
            "this is a catalogue such as gaia_source, with one row per source, and not epoch "
            "astrometry: it has no centroid_pos_al. Download the product EPOCH_ASTROMETRY"
        )
    return None
