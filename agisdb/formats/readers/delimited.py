"""CSV and ECSV, as programs and spreadsheets save them. Blocks of whole rows are parsed by Arrow."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .. import values
from ..faults import Fault, after_rows, in_column
from .layout import COMMENT, FORMULA, Layout, encoding_of, layout_of
from .stored import Block, Choice, Decoded, StoredTable, joined

BLOCK_BYTES = 2**23
_HEAD_BYTES = 2**21
_COMMA_NUMBER = r"^\s*[-+−]?\d*,\d+([eE][-+]?\d+)?\s*$"
_COMMENT_OR_QUOTED = re.compile(rb'(?m)("[^"]*(?:"|\Z))|^' + COMMENT.encode() + b".*")
_NO_ROW_OR_QUOTED = re.compile(rb'(?m)("[^"]*")|^[ \t]*' + COMMENT.encode() + rb".*\n|^[ \t,;]*\n")
_PADDING = np.isin(np.arange(256), list(b" \t,;"))
_BRACKETS = np.isin(np.arange(256), list(b"(["))

Kinds = dict[int, pa.DataType | None]  # by the column's place; None leaves it as text


def tables(stream: IO[bytes]) -> list[StoredTable]:
    layout = layout_of(next(_chunks(stream, _HEAD_BYTES), b"").decode(errors="replace"))
    names = tuple(field.name for field in layout.fields)
    return [StoredTable(names, partial(_blocks, stream, layout), layout.constants, ucds=layout.ucds)]


def _blocks(stream: IO[bytes], layout: Layout, choice: Choice) -> Iterator[Block]:
    """In a CSV, the columns that the caller does not parse get their type from a first pass."""
    kinds: Kinds = {i: None if i in choice.typed else layout.fields[i].type for i in choice.wanted}
    if unknown := [i for i, kind in kinds.items() if kind == pa.null()]:
        rows_before = 0
        for data in _rows(stream, layout):
            with after_rows(rows_before):
                columns = _columns(data, layout, unknown)
            for i, text in zip(unknown, columns, strict=True):
                kinds[i] = values.common_type(kinds[i], values.guess_type(text))
            rows_before += len(columns[0])
    fields = pa.schema(layout.fields).serialize().to_pybytes()
    kind = (fields, layout.delimiter, layout.is_ecsv, tuple(kinds.items()))
    for data in _rows(stream, layout):
        yield Block(kind, partial(_decode, layout, kinds), data)


def _decode(layout: Layout, kinds: Kinds, contents: Sequence[bytes]) -> Decoded:
    names = list(map(str, kinds))
    text, counts = joined([pa.table(_columns(data, layout, list(kinds)), names) for data in contents])
    arrays = [_typed(values.whole(text[str(i)]), kind, layout, i) for i, kind in kinds.items()]
    fields = (layout.fields[i].with_type(array.type) for i, array in zip(kinds, arrays, strict=True))
    return pa.table(arrays, pa.schema(fields)), counts


def _typed(text: pa.Array, kind: pa.DataType | None, layout: Layout, index: int) -> pa.Array:
    declared = layout.fields[index].type
    with in_column(layout.fields[index].name):
        if kind is None and declared in (pa.float32(), pa.list_(pa.float32())):
            kind = declared  # its shortest spelling means the nearest float32, not that decimal
        if kind is None or kind == pa.string():
            if not layout.is_ecsv and ord("'") in values.first_bytes(text):
                text = pc.replace_substring_regex(text, "^'" + FORMULA[1:], r"\1")
            return text
        if values.is_list(kind) and values.is_list(kind.value_type):
            return _matrices(text, kind)
        if pa.types.is_null(kind.value_type if values.is_list(kind) else kind):
            return pa.nulls(len(text), pa.float64())
        return values.convert(text, kind)


def _matrices(text: pa.Array, kind: pa.DataType) -> pa.Array:
    try:
        return pa.array([cell and json.loads(cell) for cell in text.to_pylist()], kind, from_pandas=True)
    except (ValueError, TypeError):
        raise Fault("its matrices are not as the ECSV header describes them") from None


def _chunks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """The content in UTF-8, with plain line ends."""
    stream.seek(0)
    head = stream.read(8)
    encoding = encoding_of(head)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    stream.seek(len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8))
    after_return = False
    while data := stream.read(size):
        data = data if encoding == "utf-8-sig" else decoder.decode(data).encode()
        data, after_return = data.removeprefix(b"\n" * after_return), data.endswith(b"\r")
        yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _rows(stream: IO[bytes], layout: Layout) -> Iterator[bytes]:
    """What follows the header, in blocks of whole rows."""
    data, skip = b"", layout.header_lines
    for following in _chunks(stream, BLOCK_BYTES):
        end = _last_row_end(data)
        if len(data) - end > 2**26:
            raise Fault("a row is over 64 MiB long; a quotation mark may be unclosed")
        if end:
            yield data[:end]
        data = data[end:] + following
        if skip:
            *skipped, data = data.split(b"\n", skip)
            skip -= len(skipped)
            data = b"" if skip else data
    yield data if data.endswith(b"\n") and not data.endswith(b"\x1a\n") else data.rstrip(b"\x1a\n") + b"\n"


def _count_quotes(data: bytes, end: int) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8, end) == ord('"')))


def _last_row_end(data: bytes) -> int:
    if b"#" in data:  # quotation marks in comments do not count
        data = _COMMENT_OR_QUOTED.sub(lambda match: match[1] or b" " * len(match[0]), data)
    end = data.rfind(b"\n") + 1
    quotes = _count_quotes(data, end)
    while quotes % 2 and end:
        before = data.rfind(b"\n", 0, end - 1) + 1
        quotes -= data.count(b'"', before, end)
        end = before
    return end


def _columns(data: bytes, layout: Layout, chosen: list[int]) -> list[pa.Array]:
    is_ascii = data.isascii()
    data = data if is_ascii else data.decode(errors="replace").encode()
    columns = _parse_if_tidy(data, layout, chosen) or _parse(_tidy(data, layout.delimiter), layout, chosen)
    names = [layout.fields[i].name for i in chosen]
    for name, text in () if is_ascii else zip(names, columns, strict=True):
        with in_column(name):
            values.refuse(pc.match_substring(text, "\ufffd"), text, "is not UTF-8. Save the file as UTF-8")
    if layout.is_ecsv or layout.delimiter == " ":
        return columns
    return _decimal_points(columns, names, layout.delimiter)


def _parse_if_tidy(data: bytes, layout: Layout, chosen: list[int]) -> list[pa.Array] | None:
    """Looking for padding and empty rows is quicker among the cells than in the text."""
    if layout.delimiter == " " or b"#" in data:
        return None
    try:
        columns = _parse(data, layout, chosen)
    except Fault:
        return None
    padded = any(_PADDING[values.first_bytes(column)].any() for column in columns)
    return None if padded or all(column.null_count for column in columns) else columns


def _tidy(data: bytes, delimiter: str) -> bytes:
    """Without comments, empty rows and padding; what is quoted stays."""
    if re.search(rb"\n[ \t,;]*[#\n]", b"\n" + data):
        data = _NO_ROW_OR_QUOTED.sub(rb"\1", data)
    if delimiter == " " and any(mark in data for mark in (b"  ", b"\t", b"\n ", b" \n")):
        padding = rb'(?m)("[^"]*")|^[ \t]+|[ \t]+$|[ \t]*([ \t])'
        data = re.sub(padding, lambda match: match[1] or (b" " if match[2] else b""), data)
    elif delimiter != " " and f'{delimiter} "'.encode() in data:
        data = re.sub(rb'("[^"]*")| +(?=")', rb"\1", data)
    return data.lstrip(b" ")


def _parse(data: bytes, layout: Layout, chosen: list[int]) -> list[pa.Array]:
    if not chosen or not data or data.isspace():
        return [pa.array([], pa.string()) for _ in chosen]
    names = [str(i) for i in range(len(layout.fields))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter
            ),  # within one block, cells may hold line ends
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[i] for i in chosen],
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        raise _parse_fault(str(error), data) from None
    if data.count(b'"', data.rfind(b"\n", 0, -1) + 1) % 2 and _count_quotes(data, len(data)) % 2:
        raise Fault("a quotation mark is not closed; the file may be truncated", len(table) - 1)
    return [values.whole(column) for column in table.columns]


def _parse_fault(error: str, data: bytes) -> Fault:
    match = re.search(r"Row #(\d+): Expected (\d+) columns, got (\d+)", error)
    if match is None:
        return Fault(f"the table cannot be parsed ({error:.200})")
    row, expected, got = map(int, match.groups())
    hint = "a value may hold the separator"
    if got < expected:
        is_last = row >= re.sub(rb'"[^"]*("|\Z)', b"", data).strip(b"\n").count(b"\n") + 1
        hint = "the file may be truncated" if is_last else "an empty cell needs its separator too"
    return Fault(f"{got} values under {expected} column names; {hint}", row - 1)


def _may_have_decimal_commas(text: pa.Array) -> bool:
    return not _BRACKETS[values.first_bytes(text)].all() and ord(",") in values.text_buffers(text)[0]


def _decimal_points(columns: list[pa.Array], names: list[str], delimiter: str) -> list[pa.Array]:
    """Turn decimal commas into points, where they cannot be thousands separators."""
    if not any(map(_may_have_decimal_commas, columns)):
        return columns
    commas = [pc.match_substring_regex(column, _COMMA_NUMBER) for column in columns]
    if not any(found.true_count for found in commas):
        return columns
    thousands = [pc.match_substring_regex(c, r"^\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*$") for c in columns]
    proven = any(pc.and_not(found, maybe).true_count for found, maybe in zip(commas, thousands, strict=True))
    result = []
    for name, column, found, maybe in zip(names, columns, commas, thousands, strict=True):
        pointed = pc.if_else(found, pc.replace_substring(column, ",", "."), column)
        if pc.match_substring_regex(values.words(pointed), values.NUMBER).false_count:
            result.append(column)
            continue
        doubtful = pc.and_not(maybe, found) if proven else maybe
        if (
            not proven
            and delimiter == ";"
            and not any(pc.match_substring(c, ".").true_count for c in columns)
        ):
            doubtful = pc.and_not(maybe, found)
        with in_column(name):
            values.refuse(
                doubtful, column, "may hold a decimal mark or a thousands separator. Use decimal points"
            )
        result.append(pointed)
    return result
