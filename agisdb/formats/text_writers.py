"""CSV, ECSV, JSON and the terminal's table."""

import json
import math
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import values
from .readers.layout import FORMULA

TABLE_ROWS = 200
_SLICE_ROWS = 8192


def plain_type(kind: pa.DataType) -> pa.DataType:
    """A boolean, number, array of these, or text: what every format can hold."""
    if values.is_list(kind):
        item = plain_type(kind.value_type)
        return pa.string() if item == pa.string() or values.is_list(item) else pa.list_(item)
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_decimal(kind):  # DuckDB sums integers as decimals
        return pa.float64() if kind.scale else pa.int64()
    if pa.types.is_null(kind) or kind == pa.float16():
        return pa.float64()
    return (
        kind if pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_() else pa.string()
    )


def plain(array: pa.Array) -> pa.Array:
    """The array as its plain type; as text if it has integers beyond 64 bits."""
    kind = plain_type(array.type)
    try:
        if pa.types.is_decimal(array.type):
            return array.cast(pa.string()).cast(kind)
        return array.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = array.to_pylist()
        spell = (lambda cell: json.dumps(_json_value(cell))) if pa.types.is_nested(array.type) else str
        return pa.array([None if cell is None else spell(cell) for cell in cells], pa.string())


def slices(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    for batch in reader:
        for start in range(0, len(batch), _SLICE_ROWS):
            yield batch.slice(start, _SLICE_ROWS)


def _spelled(array: pa.Array, is_ecsv: bool) -> pa.Array:
    """Text that reads back as the same values."""
    if values.is_list(array.type):
        items = values.map_items(array, lambda items: _numbers(items).fill_null("null"))
        return pc.binary_join_element_wise("[", pc.binary_join(items, ","), "]", "")
    if array.type == pa.bool_() and is_ecsv:
        return pc.if_else(array, "True", "False")
    return array if array.type == pa.string() else _numbers(array)


def _numbers(array: pa.Array) -> pa.Array:
    if not pa.types.is_floating(array.type):
        return array.cast(pa.string())
    text = values.convert(array, array.type).cast(pa.string())
    if not pc.equal(array, pc.floor(array)).true_count:
        return text
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text) if whole.true_count else text


def _quoted(text: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise('"', text, '"', "")


def _lines(columns: list[pa.Array], is_ecsv: bool) -> str:
    cells = []
    for column in columns:
        text = _spelled(plain(column), is_ecsv)
        if plain_type(column.type) == pa.string() and not is_ecsv:
            text = pc.replace_substring_regex(text, FORMULA, r"'\1")
        if values.is_list(plain_type(column.type)):
            text = pc.if_else(pc.match_substring(text, ","), _quoted(text), text)
        elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            needs_quotes = pc.match_substring_regex(text, r'[",;\t\r\n]|^[\s#]|\s$')
            text = pc.if_else(needs_quotes, _quoted(pc.replace_substring(text, '"', '""')), text)
        cells.append(text.fill_null(""))
    rows = pc.binary_join_element_wise(*cells, ",").to_pylist()
    return "".join((row if row.strip(",") else '""' + row) + "\n" for row in rows)


def csv_text(reader: pa.RecordBatchReader, schema: pa.Schema, is_ecsv: bool = False) -> Iterator[str]:
    yield _lines([pa.array([name]) for name in schema.names], is_ecsv)
    for batch in slices(reader):
        yield _lines(batch.columns, is_ecsv)


def write_csv(reader: pa.RecordBatchReader, schema: pa.Schema, out: IO[bytes]) -> None:
    out.writelines(text.encode() for text in csv_text(reader, schema))


def write_ecsv(reader: pa.RecordBatchReader, schema: pa.Schema, out: IO[bytes]) -> None:
    columns = [f"- {json.dumps(_ecsv_column(field), ensure_ascii=False)}" for field in schema]
    header = ["%ECSV 1.0", "---", "delimiter: ','", "datatype:", *columns]
    out.write("".join(f"# {line}\n" for line in header).encode())
    out.writelines(text.encode() for text in csv_text(reader, schema, is_ecsv=True))


def _ecsv_column(field: pa.Field) -> dict[str, str]:
    kind = plain_type(field.type)
    column = {"name": field.name, "datatype": "string"}
    axes, item = list[str](), field.type
    while pa.types.is_fixed_size_list(item):
        axes, item = [*axes, str(item.list_size)], item.value_type
    if len(axes) > 1 and (pa.types.is_integer(item) or item in (*values.FLOATS, pa.bool_())):
        column["subtype"] = f"{np.dtype(item.to_pandas_dtype()).name}[{','.join(axes)}]"
    elif values.is_list(kind):
        column["subtype"] = f"{np.dtype(kind.value_type.to_pandas_dtype()).name}[null]"
    elif kind != pa.string():
        column["datatype"] = np.dtype(kind.to_pandas_dtype()).name
    return column | {key.decode(): note.decode() for key, note in (field.metadata or {}).items()}


def _json_value(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _json_value(item) for key, item in value.items()}
    return value if value is None or isinstance(value, int | str) else str(value)


def _python_values(array: pa.Array) -> list[Any]:
    return list((plain(array) if pa.types.is_temporal(array.type) else array).to_pylist())


def json_text(reader: pa.RecordBatchReader, schema: pa.Schema) -> Iterator[str]:
    """An array of objects, one a line. Integers are written with all their digits."""
    separator = "\n"
    yield "["
    for batch in slices(reader):
        for row in zip(*map(_python_values, batch.columns), strict=True):
            yield separator + json.dumps(_json_value(dict(zip(schema.names, row, strict=True))))
            separator = ",\n"
    yield "\n]\n"


def write_json(reader: pa.RecordBatchReader, schema: pa.Schema, out: IO[bytes]) -> None:
    out.writelines(text.encode() for text in json_text(reader, schema))


def table_text(reader: pa.RecordBatchReader, schema: pa.Schema) -> Iterator[str]:
    """Aligned columns, never wrapped or cut, so that no digit of an identifier is lost."""
    rows: list[tuple[str, ...]] = []
    for batch in slices(reader):
        columns = [_spelled(plain(column), False) for column in batch[: TABLE_ROWS + 1 - len(rows)].columns]
        rows += zip(*(map(_visible, column.fill_null("NULL").to_pylist()) for column in columns), strict=True)
        if len(rows) > TABLE_ROWS:
            break
    names = tuple(map(_visible, schema.names))
    widths = [max(map(len, cells)) for cells in zip(names, *rows[:TABLE_ROWS], strict=True)]
    aligners = [str.ljust if plain_type(field.type) == pa.string() else str.rjust for field in schema]
    for row in [names, tuple("-" * width for width in widths), *rows[:TABLE_ROWS]]:
        cells = (align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True))
        yield "  ".join(cells).rstrip() + "\n"
    if len(rows) > TABLE_ROWS:
        yield f"Only the first {TABLE_ROWS} rows are shown; --format csv gives all.\n"


def _visible(text: str) -> str:
    """Control characters as escapes, which a terminal would otherwise obey."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def with_error(value: float, error: float | None) -> str:
    """In plain decimals, with two digits of the error."""
    if error is None or not 0 < error < math.inf:
        return f"{value:.3g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
