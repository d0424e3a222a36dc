"""FITS tables, read in blocks of rows. astropy, which reads arrays one cell at a time, reads the rest:
the headers, ASCII tables, and tables from which complex numbers or matrices are wanted.
"""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from .. import values
from ..faults import Fault
from . import binary, objects
from .notes import Notes, parse_notes
from .stored import Block, Choice, Constant, StoredTable, ready

BLOCK_BYTES = 2**24
_RECORD_BYTES = 2880
_NUMBERS = {"B": "u1", "I": "i2", "J": "i4", "K": "i8", "E": "f4", "D": "f8"}
_BITS = {"X": 1, "L": 8, "A": 8, "B": 8, "I": 16, "J": 32, "K": 64, "E": 32, "D": 64, "C": 64, "M": 128}
_STRUCTURE = re.compile(
    r"XTENSION|BITPIX|NAXIS|PCOUNT|THEAP|TFIELDS|T(TYPE|FORM|UNIT|NULL|ZERO|SCAL|DIM|COMM)\d"
)
_CONSTANT = re.compile(r"(?:HIERARCH )?([\w -]+?) *= *(?:'([^']*)'|([^ /]+))(?: */ *\[([^]]+)\])?")
_TRUNCATED = "the FITS file is truncated or damaged"


class _Column(NamedTuple):
    number: int
    code: str
    repeat: int
    pointer: str | None  # the type of a variable-length array's descriptor
    start: int
    width: int


class _Unit(NamedTuple):
    """A header and the place of its data."""

    number: int
    header: dict[str, Any]
    constants: dict[str, Constant]
    notes: Notes
    start: int


def tables(stream: IO[bytes]) -> list[StoredTable]:
    """The cards of the primary header hold for every table."""
    units = list(_units(stream))
    with _explained():
        return [
            StoredTable(
                tuple(
                    str(unit.header.get(f"TTYPE{i}", f"col{i}")) for i in range(1, unit.header["TFIELDS"] + 1)
                ),
                partial(_blocks, stream, unit),
                units[0].constants | unit.constants,
                ucds=_ucds(unit),
            )
            for unit in units
            if unit.header.get("XTENSION") in ("BINTABLE", "TABLE")
        ]


def _ucds(unit: _Unit) -> tuple[str, ...]:
    numbers = range(1, unit.header["TFIELDS"] + 1)
    cards = (unit.constants.get(f"tucd{i}") or unit.constants.get(f"tbucd{i}") for i in numbers)
    return tuple(card.text.strip() if card else "" for card in cards)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise Fault(f"the FITS header is damaged ({error})") from None


def _units(stream: IO[bytes]) -> Iterator[_Unit]:
    size, at = stream.seek(0, io.SEEK_END), 0
    for number in itertools.count():
        cards = _cards(stream, at)
        header, start = _header(cards), stream.tell()
        with _explained():
            axes = [header[f"NAXIS{i + 1}"] for i in range(header["NAXIS"])]
            length = abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0
        if start + length > size or length < 0:
            raise Fault(_TRUNCATED)
        yield _Unit(number, header, _constants(cards), _notes(cards), start)
        at = stream.seek(start + -(-length // _RECORD_BYTES) * _RECORD_BYTES)
        if stream.read(8) != b"XTENSION":
            return


def _cards(stream: IO[bytes], at: int) -> list[str]:
    """Each with its continuations."""
    stream.seek(at)
    cards: list[str] = []
    while "END".ljust(80) not in cards[-36:]:
        record = stream.read(_RECORD_BYTES).decode("latin-1")
        if len(record) < _RECORD_BYTES or len(cards) > 10**5:
            raise Fault(_TRUNCATED)
        for card in (record[i : i + 80] for i in range(0, _RECORD_BYTES, 80)):
            if card.startswith("CONTINUE") and cards:
                card = cards.pop() + card
            cards.append(card)
    return cards


def _header(cards: list[str]) -> dict[str, Any]:
    from astropy.io import fits

    try:
        return {card[:8].strip(): _value(card) for card in cards if _STRUCTURE.match(card)}
    except fits.VerifyError:
        raise Fault("the FITS header is damaged") from None


def _constants(cards: list[str]) -> dict[str, Constant]:
    found = (_CONSTANT.match(card) for card in cards if not _STRUCTURE.match(card))
    return {values.name_key(card[1]): Constant(card[2] or card[3] or "", card[4]) for card in found if card}


def _notes(cards: list[str]) -> Notes:
    """astropy keeps descriptions, and units that FITS cannot spell, in comments."""
    text = "".join(card[8:].rstrip() + "\n" for card in cards if card.startswith("COMMENT"))
    found = re.search(r"--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)--END-ASTROPY", text, re.DOTALL)
    return parse_notes(re.sub(r"(?m)^(.{70})\\\n", r"\1", found[1])) if found else Notes()


@lru_cache(maxsize=4096)
def _value(card: str) -> Any:
    """The files of one download share nearly all their cards."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fits.Card.fromstring(card).value


def _columns(header: dict[str, Any]) -> Iterator[_Column]:
    start = 0
    for number in range(1, header["TFIELDS"] + 1):
        form = re.match(r"\s*(\d*)([PQ]?)([XLABIJKEDCM])", header[f"TFORM{number}"])
        if form is None:
            raise Fault(f"the FITS column format {header[f'TFORM{number}']!r} is unknown")
        repeat, pointer = int(form[1] or 1), {"P": "i4", "Q": "i8"}.get(form[2])
        width = 2 * np.dtype(pointer).itemsize * repeat if pointer else (repeat * _BITS[form[3]] + 7) // 8
        yield _Column(number, form[3], repeat, pointer, start, width)
        start += width
    if start != header["NAXIS1"]:
        raise Fault("the FITS header is damaged: its columns do not add up to a row")


def _blocks(stream: IO[bytes], unit: _Unit, choice: Choice) -> Iterator[Block]:
    with _explained():
        if unit.header["XTENSION"] == "BINTABLE":
            columns = list(_columns(unit.header))
            columns = [columns[place] for place in choice.wanted]
            if all(_is_plain(column, unit.header) for column in columns):
                yield from map(ready, _binary_table(stream, unit, columns))
                return
        yield from _by_astropy(stream, unit, choice)


def _is_plain(column: _Column, header: dict[str, Any]) -> bool:
    axes = [int(axis) for axis in re.findall(r"\d+", str(header.get(f"TDIM{column.number}", "")))]
    return column.code not in "CM" and column.width > 0 and axes in ([], [column.repeat])


def _field(unit: _Unit, number: int, kind: pa.DataType) -> pa.Field:
    name = str(unit.header.get(f"TTYPE{number}", f"col{number}"))
    noted = unit.notes.of(name)
    description = noted.get("description") or unit.header.get(f"TCOMM{number}")
    return values.field(name, kind, unit.header.get(f"TUNIT{number}") or noted.get("unit"), description)


def _by_astropy(stream: IO[bytes], unit: _Unit, choice: Choice) -> Iterator[Block]:
    from astropy.io import fits

    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        hdu = fits.open(io.BytesIO(stream.read()))[unit.number]
        arrays = [objects.to_arrow(_masked(hdu, place)) for place in choice.wanted]
    fields = [_field(unit, place + 1, array.type) for place, array in zip(choice.wanted, arrays, strict=True)]
    yield ready(pa.table(arrays, pa.schema(fields)))


def _masked(hdu: Any, place: int) -> np.ndarray:
    """astropy leaves nulls as numbers: TNULL, and in an ASCII table blanks too."""
    cells, null = hdu.data.field(place), hdu.columns[place].null
    stored = np.asarray(hdu.data)[hdu.data.dtype.names[place]]
    if hdu.header["XTENSION"] == "TABLE":
        return np.ma.array(
            cells, mask=np.isin(np.char.strip(stored), [b"", str(null or "").strip().encode()])
        )
    if cells.dtype == object:
        masked = (cell if null is None else np.ma.masked_equal(cell, null) for cell in cells)
        return np.fromiter(masked, object, len(cells))
    if hdu.columns[place].format.endswith("L"):
        return np.ma.array(cells, mask=stored == 0)
    return cells if null is None else np.ma.array(cells, mask=stored == null)


def _binary_table(stream: IO[bytes], unit: _Unit, columns: list[_Column]) -> Iterator[pa.Table]:
    header, start = unit.header, unit.start
    width, n_rows, heap_bytes = header["NAXIS1"], header["NAXIS2"], header.get("PCOUNT", 0)
    heap_start, end = start + header.get("THEAP", width * n_rows), start + width * n_rows + heap_bytes
    step = max(1, BLOCK_BYTES // max(1, width + heap_bytes // max(1, n_rows)))
    for first in range(0, max(1, n_rows), step):
        heap = _heap(stream, heap_start, end - heap_start)  # mapped anew, to let go of the pages read
        stream.seek(start + first * width)
        count = min(step, n_rows - first)
        rows = np.frombuffer(stream.read(count * width), np.uint8).reshape(count, width)
        arrays = [_array(rows, heap, column, header) for column in columns]
        fields = [_field(unit, c.number, array.type) for c, array in zip(columns, arrays, strict=True)]
        yield pa.table(arrays, pa.schema(fields))


def _heap(stream: IO[bytes], start: int, size: int) -> np.ndarray:
    if size > BLOCK_BYTES:
        return np.asarray(np.memmap(stream, np.uint8, "r", start, (size,)))  # type: ignore[call-overload]
    stream.seek(start)
    return np.frombuffer(stream.read(max(0, size)), np.uint8)


def _array(rows: np.ndarray, heap: np.ndarray, column: _Column, header: dict[str, Any]) -> pa.Array:
    raw = np.ascontiguousarray(rows[:, column.start : column.start + column.width]).ravel()
    lengths = np.full(len(rows), column.repeat)
    if column.pointer:
        lengths, starts = binary.numbers(raw, column.pointer).astype(np.int64).reshape(-1, 2).T
        raw = binary.gather(heap, np.where(lengths, starts, 0), (lengths * _BITS[column.code] + 7) // 8)
    if column.code == "A":
        return binary.texts(raw, lengths, "utf-8")
    if column.code == "L":
        items = binary.logicals(raw)
    elif column.code == "X":
        items = pa.array(binary.bits(raw, lengths))
    elif column.pointer and column.code in "JK":  # these seldom declare their null
        lowest = {f"TNULL{column.number}": -(2 ** (_BITS[column.code] - 1))}
        items = _scaled(binary.numbers(raw, _NUMBERS[column.code]), lowest | header, column.number)
    else:
        items = _scaled(binary.numbers(raw, _NUMBERS[column.code]), header, column.number)
    return values.list_array(lengths, items) if column.pointer or column.repeat > 1 else items


def _scaled(stored: np.ndarray, header: dict[str, Any], number: int) -> pa.Array:
    null, zero, scale = (
        header.get(f"TNULL{number}"),
        header.get(f"TZERO{number}", 0),
        header.get(f"TSCAL{number}", 1),
    )
    missing = stored == null if isinstance(null, int) else None
    if scale != 1 or zero != int(zero) or (zero and stored.dtype.kind == "f"):
        stored = stored.astype(np.float64) * scale + zero
    elif zero == 2**63:
        stored = stored.view(np.uint64) ^ np.uint64(2**63)
    elif zero:
        stored = stored.astype(np.int64) + int(zero)
    return values.with_nulls(stored, missing)
