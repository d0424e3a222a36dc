"""One table, from a file in any format or from memory, with the columns, types and units asked for.

The tables of a mission are read so; `side` has the reader of those whose columns may have any name:

    columns = [
        Column("source_id", pa.int64(), complete=True),
        Column("radial_velocity", pa.float64(), "km/s", aliases=("rv",), limits=(-3e4, 3e4)),
        Column("instrument", pa.string(), required=False),
    ]
    table = read_table(table_input(given, "epoch_rv"), columns, keep_others=False)
"""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..arguments import PathLike, TableLike, is_table, table_input
from ..errors import InputError
from .batches import read_batches
from .columns import Column, Selection
from .faults import Fault
from .files import TABLE_SUFFIXES, Input, members
from .readers.detect import stored_tables
from .writers import write_table

__all__ = [
    "Column",
    "column_names",
    "find_table",
    "read_table",
    "stream_table",
    "tables_as_files",
]


def stream_table(
    source: TableLike, columns: Sequence[Column], *, keep_others: bool = True
) -> Iterator[pa.Table]:
    """At least one table, all with one schema: the asked columns that are present, then the others.

    With `keep_others`, the fields' metadata hold units and descriptions.
    """
    selection = Selection(columns, keep_others)
    chosen, schema = _the_input(source, selection), None
    for _, _, table in read_batches([chosen], selection, lambda batch: batch.table):
        if schema is not None and table.schema != schema:
            raise InputError(
                f"{chosen}: the file holds several tables with different columns, where one is expected."
            )
        schema = table.schema
        yield table


def read_table(source: TableLike, columns: Sequence[Column], *, keep_others: bool = True) -> pa.Table:
    return pa.concat_tables(stream_table(source, columns, keep_others=keep_others)).combine_chunks()


def column_names(source: TableLike, columns: Sequence[Column]) -> tuple[str, ...]:
    """Of the table that `read_table` has read, in its own order and spelling."""
    selection = Selection(columns, False)
    return _names(_the_input(source, selection), selection)


def _names(source: Input, selection: Selection) -> tuple[str, ...]:
    """No names if it lacks what is needed."""
    try:
        with stored_tables(source) as tables:
            return selection.relevant(source, tables)[0].names if tables else ()
    except Fault:
        return ()


def _the_input(source: TableLike, selection: Selection) -> Input:
    """Of the tables in a zip, the one that has the columns."""
    given = table_input(source, "the table")
    if not isinstance(given, Path):
        return given
    files = members(given)
    if len(files) > 1:
        files = [file for file in files if selection.plan(_names(file, selection)).choice.typed] or files
    if len(files) > 1:
        raise InputError(f"{given}: the zip holds {len(files)} tables where one is expected.")
    return files[0]


@contextmanager
def tables_as_files(settings: Mapping[str, Any], keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The settings, with the name of a temporary file for each table in memory under one of the keys."""
    with ExitStack() as stack:

        def as_file(key: str, given: Any) -> Any:
            if isinstance(given, list | tuple):
                return [as_file(key, each) for each in given]
            if not is_table(given):
                return given
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="agisdb-"))) / f"{key}.parquet"
            write_table(read_table(table_input(given, key), []).to_reader(), path)
            return str(path)

        yield {**settings, **{key: as_file(key, settings[key]) for key in keys if key in settings}}


def find_table(folder: PathLike, stem: str) -> Path | None:
    """The file in a folder that is named `stem` with a table's suffix, gzipped or not."""
    names = {stem.lower() + suffix + packed for suffix in TABLE_SUFFIXES for packed in ("", ".gz")}
    try:
        found = sorted(path for path in Path(folder).iterdir() if path.name.lower() in names)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}.") from None
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} could be {stem}. Keep one.")
    return found[0] if found else None
