"""Tables in memory: pandas, astropy, Arrow, DuckDB, and whatever else offers an Arrow stream."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from .. import values
from ..faults import Fault
from .notes import constants_of
from .stored import CUT_SHORT, Block, Choice, Constant, StoredTable, ready

BLOCK_ROWS = 2**15


def is_a(content: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: a module that is not loaded has no instances."""
    return module in sys.modules and isinstance(content, getattr(sys.modules[module], name, ()))


def tables(content: Any) -> list[StoredTable]:
    if is_a(content, "astropy.io.votable.tree", "VOTableFile"):
        statuses = [info.value for info in content.iter_info() if info.name == "QUERY_STATUS"]
        warning = CUT_SHORT if "OVERFLOW" in statuses else None
        return [_from_votable(table)._replace(warning=warning) for table in content.iter_tables()]
    if is_a(content, "astropy.io.votable.tree", "TableElement"):
        return [_from_votable(content)]
    if is_a(content, "astropy.io.fits", "HDUList"):
        return [table for unit in content if hasattr(unit, "columns") for table in tables(unit)]
    if is_a(content, "astropy.io.fits", "BinTableHDU") or is_a(content, "astropy.io.fits", "TableHDU"):
        from astropy.table import Table

        content = Table.read(content, unit_parse_strict="silent")
    if is_a(content, "astropy.table", "Row"):
        content = content.table[[content.index]]
    if is_a(content, "astropy.table", "Table"):
        return [_from_columns(list(content.columns.items()), constants_of(content.meta))]
    if is_a(content, "pandas", "DataFrame"):
        levels = [name for name in content.index.names if name is not None and name not in content.columns]
        columns = [(name, content.index.get_level_values(name)) for name in levels]
        return [_from_columns([*columns, *content.items()], constants_of(content.attrs))]
    if isinstance(content, Mapping):
        return [_from_columns(list(content.items()), {})]
    if isinstance(content, np.ndarray):
        return [_from_columns([(name, content[name]) for name in content.dtype.names or ()], {})]
    try:
        table = pa.table(content)
    except (pa.ArrowException, TypeError) as error:
        raise Fault(f"this is not a table of named columns ({error!s:.100})") from None
    return [StoredTable(tuple(table.column_names), partial(_slices, table.select))]


def _from_votable(element: Any) -> StoredTable:
    constants = {
        values.name_key(param.name): Constant(str(param.value), str(param.unit) if param.unit else None)
        for param in element.params
    }
    return _from_columns(list(element.to_table(use_names_over_ids=True).columns.items()), constants)


def _from_columns(columns: list[tuple[Any, Any]], constants: Mapping[str, Constant]) -> StoredTable:
    columns = [part for name, column in columns for part in _plain_columns(str(name), column)]

    def select(places: Sequence[int]) -> pa.Table:
        chosen = [_described(*columns[place]) for place in places]
        if len({len(array) for _, array in chosen}) > 1:
            raise Fault("its columns have different lengths")
        return pa.table([array for _, array in chosen], pa.schema(field for field, _ in chosen))

    ucds = tuple(_ucd_of(column) for _, column in columns)
    return StoredTable(tuple(name for name, _ in columns), partial(_slices, select), constants, ucds=ucds)


def _ucd_of(column: Any) -> str:
    """An astropy column keeps it among its metadata."""
    meta = getattr(getattr(column, "info", None), "meta", None)
    return str(meta.get("ucd") or "") if isinstance(meta, Mapping) else ""


def _plain_columns(name: str, column: Any) -> list[tuple[str, Any]]:
    """Coordinates become `ra` and `dec`, and times modified Julian dates of TCB."""
    if is_a(column, "astropy.coordinates", "SkyCoord"):
        return [("ra", column.icrs.ra), ("dec", column.icrs.dec)]
    if is_a(column, "astropy.time", "TimeDelta"):
        return [(name, column.to("s"))]
    if is_a(column, "astropy.time", "Time"):
        days = column.tcb.mjd * sys.modules["astropy.units"].day
        days.info.description = "Modified Julian date (TCB)"
        return [(name, days)]
    return [(name, column)]


def _slices(select: Callable[[list[int]], pa.Table], choice: Choice) -> Iterator[Block]:
    table = select(list(choice.wanted)).replace_schema_metadata()
    for start in range(0, max(1, len(table)), BLOCK_ROWS):
        yield ready(table.slice(start, BLOCK_ROWS))


def _described(name: str, column: Any) -> tuple[pa.Field, pa.Array]:
    if is_a(column, "pandas", "Series") or is_a(column, "pandas", "Index"):
        column = column.to_numpy() if isinstance(column.dtype, np.dtype) else pa.array(column.array)
    if isinstance(column, list | tuple):
        column = np.fromiter(column, object, len(column))
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return pa.field(name, column.type), column
    if not getattr(column, "shape", ()):
        raise Fault("it is a single value, where a list or an array is expected", column=name)
    unit = getattr(column, "unit", None)
    if column.dtype == object and unit is None:
        unit = _unit_of_cells(name, column)
    array = to_arrow(column)
    description = getattr(getattr(column, "info", None), "description", None)
    return values.field(name, array.type, None if unit is None else str(unit), description), array


def _unit_of_cells(name: str, cells: np.ndarray) -> Any:
    """Cells may each be a quantity."""
    units = {cell.unit for cell in np.asarray(cells).ravel() if getattr(cell, "unit", None) is not None}
    if len(units) > 1:
        raise Fault("its cells have different units", column=name)
    return next(iter(units), None)


def _unmasked(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The plain data and the mask, of NumPy's and of astropy's masked arrays."""
    data = np.asarray(getattr(column, "unmasked", column))
    mask = getattr(column, "mask", False)
    return data, np.broadcast_to(False if data.dtype.names else mask, data.shape)


def to_arrow(column: Any) -> pa.Array:
    data, missing = _unmasked(column)
    items = _items(data.ravel(), missing.ravel())
    for size in data.shape[:0:-1]:
        if not size:
            return pa.nulls(len(data), pa.list_(items.type))
        items = pa.FixedSizeListArray.from_arrays(items, size)
    return items


def _items(data: np.ndarray, missing: np.ndarray) -> pa.Array:
    if data.dtype.kind in "biuf":
        native = np.float64 if data.dtype.itemsize > 8 else data.dtype.newbyteorder("=")
        return values.with_nulls(data.astype(native, copy=False), missing)
    if data.dtype.kind in "mM" and np.datetime_data(data.dtype)[0] in ("s", "ms", "us", "ns"):
        return pa.array(data, mask=missing | np.isnat(data))
    cells = [
        None if absent or _is_missing(cell) else cell for cell, absent in zip(data, missing, strict=True)
    ]
    if any(isinstance(cell, np.ndarray) and cell.ndim for cell in cells):
        return _arrays(cells)
    if data.dtype.kind in "SU":
        return pa.array(
            [None if cell is None else _text(cell).rstrip() or None for cell in cells], pa.string()
        )
    try:
        return pa.array([getattr(cell, "value", cell) for cell in cells], from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.array([None if cell is None else _text(cell) for cell in cells], pa.string())


def _is_missing(cell: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if cell is None or cell is np.ma.masked or (pandas and (cell is pandas.NA or cell is pandas.NaT)):
        return True
    return isinstance(cell, float) and cell != cell


def _text(cell: Any) -> str:
    if isinstance(cell, list | dict):
        return json.dumps(cell, default=str)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _arrays(cells: list[Any]) -> pa.Array:
    """Cells that are arrays, each of its own length."""
    parts = [_unmasked(() if cell is None else cell) for cell in cells]
    lengths = np.array([len(data) if data.ndim else 1 for data, _ in parts])
    filled = [(np.atleast_1d(data), np.atleast_1d(mask)) for data, mask in parts if data.size]
    if len({data.shape[1:] for data, _ in filled}) > 1:
        return pa.array([None if cell is None else _text(np.asarray(cell).tolist()) for cell in cells])
    items = pa.array([], pa.float64())
    if filled:
        data, mask = (np.concatenate(each) for each in zip(*filled, strict=True))
        items = to_arrow(np.ma.array(data, mask=mask))
    return values.list_array(lengths, items, np.array([cell is None for cell in cells]))
