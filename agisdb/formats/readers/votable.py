"""VOTables. The rows are cut out of the document, and what remains is parsed as XML.

The files of one download differ in little but their rows, so that parse is mostly remembered. A document
whose rows cannot be cut out plainly is astropy's to read.
"""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

from .. import values
from ..faults import Fault
from . import objects, votable_rows
from .stored import CUT_SHORT, Block, Choice, Constant, StoredTable
from .votable_rows import Fields

BLOCK_BYTES = 2**23
_ROWS_START = re.compile(rb"<DATA>\s*(?:<(TABLEDATA)>|<BINARY2?>\s*<STREAM\s+encoding=.base64.\s*>)")
_NUMBER_IN_PARAM = re.compile(rb'(<PARAM\s[^>]*?\bvalue=")([-+\d.eE]+)(?=")')


class _Table(NamedTuple):
    fields: Fields
    constants: Mapping[str, Constant]
    serialisation: str | None  # TABLEDATA, BINARY or BINARY2
    span: int | None  # which of the stretches that were cut out holds its rows
    ucds: tuple[str, ...]


class _Content:
    """A file as if it were bytes, of which one block at a time is in memory."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.size = stream, stream.seek(0, io.SEEK_END)

    def __getitem__(self, span: slice) -> bytes:
        self.stream.seek(span.start)
        return self.stream.read(-1 if span.stop is None else span.stop - span.start)

    def find(self, mark: bytes, start: int) -> int:
        for at in range(start, self.size, BLOCK_BYTES):
            if (found := self[at : at + BLOCK_BYTES + len(mark)].find(mark)) >= 0:
                return at + found
        return -1


def tables(stream: IO[bytes], encoding: str) -> list[StoredTable]:
    content: bytes | _Content = _Content(stream)
    if encoding != "utf-8-sig":
        content = re.sub(r"^\s*<\?xml[^>]*>", "", content[0:].decode(encoding, "replace")).encode()
    elif stream.tell() <= BLOCK_BYTES:
        content = content[0:]
    markup, spans = _cut(content)
    found, warning = _described(markup)
    if any(table.serialisation and table.span is None for table in found):
        by_astropy = _by_astropy(content[0:])
        return [
            new._replace(constants=old.constants, warning=warning)
            for new, old in zip(by_astropy, found, strict=False)
        ]
    declaration = markup[: markup.find(b"?>") + 2] if markup.startswith(b"<?xml") else b""
    return [
        StoredTable(
            table.fields.names,
            partial(_blocks, table, content, spans, declaration),
            table.constants,
            warning,
            table.ucds,
        )
        for table in found
    ]


def _cut(content: bytes | _Content) -> tuple[bytes, list[range]]:
    """The document with a numbered element in place of each table's rows, and where those lie."""
    markup: list[bytes] = []
    spans: list[range] = []
    kept = at = 0
    while (at := content.find(b"<DATA>", at)) >= 0:
        opening = _ROWS_START.match(content[at : at + 256])
        at += opening.end() if opening else 1
        if opening and (end := content.find(b"</TABLEDATA" if opening[1] else b"<", at)) < 0:
            raise Fault("the VOTable is truncated: its rows do not end")
        if opening and content[end : end + 2] == b"</":
            markup += [content[kept:at], b'<ROWS span="%d"/>' % len(spans)]
            spans.append(range(at, end))
            kept = at = end
    return b"".join([*markup, content[kept:]]).lstrip(), spans


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _described(markup: bytes) -> tuple[list[_Table], str | None]:
    """The numbers in PARAMs, such as a source_id, are set aside, so that the files' markup is the same."""
    numbers: dict[str, str] = {}

    def set_aside(match: re.Match[bytes]) -> bytes:
        numbers[mark := f"number {len(numbers)} set aside"] = match[2].decode()
        return match[1] + mark.encode()

    found, warning = _parsed(_NUMBER_IN_PARAM.sub(set_aside, markup))
    return [table._replace(constants=_with_numbers(table.constants, numbers)) for table in found], warning


def _with_numbers(constants: Mapping[str, Constant], numbers: dict[str, str]) -> dict[str, Constant]:
    return {name: Constant(numbers.get(each.text, each.text), each.unit) for name, each in constants.items()}


@lru_cache(maxsize=4)
def _parsed(markup: bytes) -> tuple[list[_Table], str | None]:
    if b"<!ENTITY" in markup:
        raise Fault("XML entity declarations are not accepted in a VOTable")
    try:
        root = fromstring(markup)
    except (ParseError, ValueError, LookupError) as error:
        raise Fault(f"the VOTable is truncated or damaged (XML: {error})") from None
    if _tag(root) != "VOTABLE":
        raise Fault(f"this is an XML <{_tag(root)}> document, perhaps an error page, and not a VOTable")
    statuses = {
        i.get("value"): i.text for i in root.iterfind(".//{*}INFO") if i.get("name") == "QUERY_STATUS"
    }
    if "ERROR" in statuses:
        reason = " ".join((statuses["ERROR"] or "").split())
        raise Fault(f"this is an error message from the archive, not data: {reason!r:.300}")
    return list(_tables(root, root, {})), CUT_SHORT if "OVERFLOW" in statuses else None


def _tables(root: Element, element: Element, outer: dict[str, Constant]) -> Iterator[_Table]:
    """A PARAM holds for the element that it stands in, and for nothing after it."""
    constants = outer | dict(_params(element))
    if _tag(element) == "TABLE":
        yield _table(root, element, constants)
    for child in element:
        if _tag(child) in ("RESOURCE", "TABLE"):
            yield from _tables(root, child, constants)


def _params(element: Element) -> Iterator[tuple[str, Constant]]:
    for child in element:
        if (tag := _tag(child)) == "PARAM":
            name = child.get("name", child.get("ID", ""))
            yield values.name_key(name), Constant(child.get("value", ""), child.get("unit"))
        elif tag == "GROUP":
            yield from _params(child)


def _table(root: Element, table: Element, constants: dict[str, Constant]) -> _Table:
    described = table
    if ref := table.get("ref"):
        described = next((each for each in root.iterfind(".//{*}TABLE") if each.get("ID") == ref), table)
    fields = votable_rows.fields_of(tuple(_field(root, f) for f in described if _tag(f) == "FIELD"))
    inside = {_tag(each): each for data in table if _tag(data) == "DATA" for each in data.iter()}
    stream = inside.get("STREAM")
    if "FITS" in inside or (
        stream is not None and (stream.get("href") or stream.get("encoding") != "base64")
    ):
        raise Fault("the VOTable's rows are in a FITS or external stream. Save it as BINARY2 or TABLEDATA")
    serialisation = next((tag for tag in ("TABLEDATA", "BINARY", "BINARY2") if tag in inside), None)
    ucds = tuple(field.get("ucd", "") for field in described if _tag(field) == "FIELD")
    if "ROWS" in inside:
        return _Table(fields, constants, serialisation, int(inside["ROWS"].get("span", 0)), ucds)
    has_rows = "TR" in inside or stream is not None
    return _Table(fields, constants, serialisation if has_rows else None, None, ucds)


def _field(root: Element, field: Element) -> votable_rows.Declared:
    null = description = None
    for child in field:
        if (tag := _tag(child)) == "DESCRIPTION":
            description = child.text
        elif tag == "VALUES":
            shared = (v for v in root.iterfind(".//{*}VALUES") if v.get("ID") == child.get("ref"))
            null = (next(shared, child) if child.get("ref") else child).get("null")
    name, size = field.get("name", field.get("ID", "")), field.get("arraysize", "1")
    return name, field.get("datatype", ""), size, field.get("unit"), null, description


def _blocks(
    table: _Table, content: bytes | _Content, spans: list[range], declaration: bytes, choice: Choice
) -> Iterator[Block]:
    span = range(0) if table.span is None else spans[table.span]
    starts = range(span.start, max(span.stop, span.start + 1), BLOCK_BYTES)
    chunks = ((content[at : min(at + BLOCK_BYTES, span.stop)], at == starts[-1]) for at in starts)
    if table.serialisation in ("BINARY", "BINARY2"):
        return votable_rows.binary_blocks(
            table.fields, choice.wanted, chunks, table.serialisation == "BINARY2"
        )
    return votable_rows.text_blocks(table.fields, choice.wanted, chunks, declaration)


def _by_astropy(content: bytes) -> list[StoredTable]:
    from astropy.io import votable

    # astropy knows no namespace prefixes
    content = re.sub(rb"(</?)\w+:(?=[A-Z]+\d?\b)", rb"\1", content.lstrip())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return objects.tables(votable.parse(io.BytesIO(content), verify="ignore"))
        except (ValueError, TypeError, EOFError) as error:
            raise Fault(f"the VOTable is damaged ({error!s:.200})") from None
