"""The head of a CSV or ECSV file: its encoding, separator, column names and units."""

import codecs
import csv
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .. import units, values
from ..faults import Fault, OtherTable
from .notes import constants_of, metadata_of, parse_notes
from .stored import Constant

FORMULA = r"^('*[-+=@\t\r])"  # text that a spreadsheet would run; written behind an apostrophe
# What starts a comment: not a spreadsheet's error, nor the marks of a cell that was too narrow.
COMMENT = r"#(?!(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|NV|WERT!|ZAHL!|BEZUG!)|##+[,;\t|])"
_UNIT_IN_NAME = re.compile(r"(.*\S)(?:\s*\[|\s+\()([^\[\]()]+)[\])]")
_SAMPLE_ROWS = 12
_VIZIER_COLUMN = re.compile(r"#Column\t([^\t]+)\t\([^\t]*\)\t([^\t]*)(?:\t\[ucd=([^\]]*)\])?")
# A row of dashes below the names, or the row of an RDB file that gives each column's type.
_RULE = re.compile(r"[-=]+([\s,;|]+[-=]+)+\s*|\d*[NS](\t\d*[NS])+\s*")


class Layout(NamedTuple):
    delimiter: str
    fields: tuple[pa.Field, ...]  # of type null where the file does not say
    header_lines: int
    constants: Mapping[str, Constant]
    is_ecsv: bool = False
    ucds: tuple[str, ...] = ()


def encoding_of(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(head) >= 8 and not any(head[start:8:2]) and all(head[1 - start : 8 : 2]):
            return name
    return "utf-8-sig"


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:100_000].strip(" " if delimiter == "\t" else None)
    line = line.replace("\t", " ") if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _is_number(cell: str) -> bool:
    return re.match(values.NUMBER, cell.replace(",", ".")) is not None


def _first_rows(lines: list[str]) -> dict[int, str]:
    """By the number of their first line. A quoted cell may run over several."""
    rows: dict[int, str] = {}
    number = 0
    while number < len(lines) and len(rows) < _SAMPLE_ROWS:
        line, end = lines[number], number + 1
        if line.strip(' \t,;"') and not re.match(COMMENT, line.lstrip(' "')):
            if line.count('"') % 2 and re.search(r'(^|[,;|\s])"[^"]*$', line):
                end = next((i + 1 for i in range(end, len(lines)) if lines[i].count('"') % 2), end)
            rows[number] = " ".join(lines[number:end])
        number = end
    return rows


def layout_of(text: str) -> Layout:
    lines = text.split("\n", 5000)[:5000]
    rows = _first_rows(lines)
    if not rows:
        raise Fault("the file is empty" if not text.strip() else "the file has comments but no table")
    if "\0" in text[:4096]:
        raise Fault("this is not a Parquet, CSV, ECSV, FITS or VOTable file")
    if text.lstrip().startswith("# %ECSV"):
        return _ecsv_layout(lines[: min(rows) + 1])
    delimiter = _delimiter(list(rows.values()))
    cells = {number: _cells(row, delimiter) for number, row in rows.items()}
    first = _header_row(cells)
    stated = (re.fullmatch(r"[#\s]*([\w ]+?)\s*[:=]\s*(\S+?)[\s,;]*", line) for line in lines[:first])
    constants = constants_of({pair[1]: pair[2] for pair in stated if pair})
    names, start = cells[first], first + 1
    if sum(map(_is_number, names)) * 2 > len(names):
        names, start = _commented_names(lines[:first], delimiter, len(names)), first
        if len(names) == 8 and [len(row) for i, row in cells.items() if i > first][:3] == [7] * 3:
            raise OtherTable(
                "a line of 8 numbers above rows of 7: these look like Hipparcos intermediate data"
            )
    else:
        start += next(
            n for n in range(len(lines)) if len(" ".join(lines[first : start + n])) >= len(rows[first])
        )
    fields = [_named_field(name) for name in names]
    below = [row for number, row in cells.items() if number > start]
    following = _cells(lines[start].lstrip("#"), delimiter) if start < len(lines) else []
    is_rule = start < len(lines) and _RULE.fullmatch(lines[start])
    if not is_rule and len(following) == len(fields) and (row := _units_row(following, below)):
        fields, start = [_with_unit(*pair) for pair in zip(fields, row, strict=True)], start + 1
    if start < len(lines) and _RULE.fullmatch(lines[start]):
        start += 1
    noted = {found[1]: found for line in lines[:first] if (found := _VIZIER_COLUMN.match(line))}
    ucds = tuple((noted[field.name][3] or "") if field.name in noted else "" for field in fields)
    fields = [
        values.field(f.name, f.type, values.unit_of(f), noted[f.name][2]) if f.name in noted else f
        for f in fields
    ]
    return Layout(delimiter, tuple(fields), start, constants, ucds=ucds)


def _header_row(rows: dict[int, list[str]]) -> int:
    """Below any title, and below a row that names groups of columns."""
    filled = {number: [cell for cell in row if cell] for number, row in rows.items()}
    first, *below = [number for number, cells in filled.items() if len(cells) > 1] or [min(rows)]
    names = filled[below[0]] if below else []
    are_names = len(set(names)) > len(filled[first]) and all(re.match(r"[^\W\d]", name) for name in names)
    return below[0] if are_names and not any(map(units.is_unit, names[:1] + names[-1:])) else first


def _commented_names(above: list[str], delimiter: str, count: int) -> list[str]:
    """NumPy writes the header as a comment, and people put the units in another."""
    rows = [_cells(line.lstrip("# "), delimiter) for line in above[-2:]]
    rows = [row if len(row) == count and not any(map(_is_number, row)) else [] for row in rows]
    if len(rows) == 2 and rows[0] and (declared := _units_row(rows[1], [["0"] * count])):
        return [f"{name} [{unit}]" if unit else name for name, unit in zip(rows[0], declared, strict=True)]
    return rows[-1] if rows and rows[-1] else [f"col{i + 1}" for i in range(count)]


def _units_row(cells: list[str], below: list[list[str]]) -> list[str] | None:
    """A row with no number, in which a unit stands above a number. The offset of Julian dates is a unit."""
    cells = [re.sub(r"^[(\[][-−](24\d{5}(\.\d)?)[)\]]$", r"JD-\1", cell) for cell in cells]
    if any(re.match(r"[(\[]?\s*[-+−]?\.?\d[\d.,]*($|[\s,eE)\]])", cell) and cell != "1" for cell in cells):
        return None
    cells = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip() for cell in cells]
    if set(cells) - {""} == {"-"}:
        return [""] * len(cells)
    cells = ["" if cell.lower() in values.NULL_SPELLINGS or cell == "1" else cell for cell in cells]
    for row in below:
        if any(
            re.match(r"[(\[\s]*[-+]?\.?\d", b) and units.is_unit(a) for a, b in zip(cells, row, strict=False)
        ):
            return cells
    return None


def _with_unit(field: pa.Field, unit: str) -> pa.Field:
    named = values.unit_of(field)
    if named and unit and units.plain(named) != units.plain(unit):
        raise Fault(f"its name says {named!r}, and the row of units {unit!r}", column=field.name)
    return values.field(field.name, field.type, unit or named)


def _delimiter(lines: list[str]) -> str:
    """The mark that most lines are split alike by."""

    def agreement(delimiter: str) -> int:
        marked = [line for line in lines if delimiter in line or delimiter == " "]
        counts = [count for line in marked if (count := len(_cells(line, delimiter))) > 1]
        return max(map(counts.count, counts), default=0)

    agreements = {mark: agreement(mark) for mark in "\t;,|"}
    best = max(agreements, key=agreements.__getitem__)
    if agreements[best] * 2 >= len(lines):
        return best
    return best if agreements[best] * 2 >= agreement(" ") or agreement(" ") * 2 <= len(lines) else " "


def _named_field(name: str) -> pa.Field:
    name = re.sub("^'" + FORMULA[1:], r"\1", name)
    match = _UNIT_IN_NAME.fullmatch(name)
    if match:
        return values.field(match[1], pa.null(), match[2])
    return pa.field(name, pa.null())


def _ecsv_layout(lines: list[str]) -> Layout:
    comments = [line[2:] for line in lines[:-1] if line.startswith("#") and not line.startswith("##")]
    notes = parse_notes("\n".join(comments[1:]))
    try:
        fields = tuple(
            values.field(c["name"], _ecsv_type(c), c.get("unit"), c.get("description")) for c in notes.columns
        )
        names = _cells(lines[-1], notes.delimiter)
    except (KeyError, TypeError, AttributeError, ValueError):
        raise Fault("the ECSV header is damaged") from None
    if names != [field.name for field in fields]:
        raise Fault("the column names differ from those in the ECSV header")
    ucds = tuple(str(metadata_of(column).get("ucd", "")) for column in notes.columns)
    return Layout(notes.delimiter, fields, len(lines), notes.constants, is_ecsv=True, ucds=ucds)


def _ecsv_type(column: dict[str, Any]) -> pa.DataType:
    name, _, shape = column.get("subtype", column["datatype"]).partition("[")
    if not re.fullmatch(r"bool|u?int(8|16|32|64)|float(16|32|64|128)", name):
        return pa.string()
    kind = pa.from_numpy_dtype(np.dtype({"float16": "float32", "float128": "float64"}.get(name, name)))
    axes = [axis.strip() for axis in shape.rstrip("]").split(",")] if shape else []
    for axis in reversed(axes):
        kind = pa.list_(kind, int(axis) if len(axes) > 1 and axis != "null" else -1)
    return kind
