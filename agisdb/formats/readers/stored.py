"""What a reader makes of a table before any row is decoded."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pyarrow as pa

CUT_SHORT = (
    "the server cut this result short (QUERY_STATUS is OVERFLOW), so rows are missing, and its last source "
    "may be incomplete. Raise the query's row limit, or ask for fewer sources"
)
Decoded = tuple[pa.Table, list[int]]  # the rows of several blocks, and how many each gave


class Block(NamedTuple):
    """Some rows. Blocks of one kind are decoded in one call, which spares small files most of their cost."""

    kind: Hashable
    decode: Callable[[Sequence[Any]], Decoded]
    content: Any


class Choice(NamedTuple):
    """The places of the columns to read, and of those among them that the caller parses from text itself."""

    wanted: tuple[int, ...]
    typed: frozenset[int]


class Constant(NamedTuple):
    """A value that is stated once for a table: a VOTable's PARAM, a FITS card, an entry of its metadata."""

    text: str
    unit: str | None = None


class StoredTable(NamedTuple):
    names: tuple[str, ...]
    blocks: Callable[[Choice], Iterator[Block]]  # at least one. Fields carry `unit` and `description`
    constants: Mapping[str, Constant] = MappingProxyType({})  # by `name_key`
    warning: str | None = None
    ucds: tuple[str, ...] = ()  # Each column's Unified Content Descriptor, if the format has them.


def joined(tables: Sequence[pa.Table]) -> Decoded:
    return pa.concat_tables(tables), [len(table) for table in tables]


def ready(table: pa.Table) -> Block:
    """A block that is decoded already."""
    return Block(table.schema.serialize().to_pybytes(), joined, table)
