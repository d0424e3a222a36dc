"""Views and query results as files and as astropy tables, with their units."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..errors import InputError
from ..formats.writers import check_output, put_in_place, write_table, write_text
from ..sql import identifier, statement
from ..store.state import STATE_FILE
from .session import Session

if TYPE_CHECKING:
    from astropy.table import Table

_BY_SOURCE = ("catalogue", "errors", "selection", "sources", "source_normals")
_SOLVED = ("catalogue", "errors", "residuals", "attitude", "calibration", "global_parameters")
LAYOUTS = ("table", "mission", "epochs", "transits")


def refuse_database_folder(path: Path) -> None:
    """Of this database or another; links are followed."""
    for folder in (*path.resolve().parents, *path.parent.resolve().joinpath(path.name).parents):
        if (folder / STATE_FILE).is_file() and (folder / "files").is_dir():
            raise InputError(f"{path} is inside the database {folder}; write it elsewhere")


def write_query(session: Session, query: str, path: Path, epoch: float | None = None) -> None:
    refuse_database_folder(path)
    check_output(path)
    with session.streaming(query) as reader:
        rows = reader if epoch is None else _propagated(reader, epoch)
        units, descriptions = session.described(query, rows.schema.names)
        write_table(rows, path, units=units, descriptions=descriptions)


def write_result(session: Session, query: str, path: Path, format: str | None) -> None:
    """In the format of the suffix, or as text in a format that no suffix contradicts."""
    if format is None:
        return write_query(session, query, path)
    refuse_database_folder(path)
    if path.suffix.lower() in {".parquet", ".csv", ".ecsv", ".fits", ".xml", ".vot", ".json"} - {
        f".{format}"
    }:
        raise InputError(f"{path}: the suffix does not go with the format {format}; leave out --format")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(
            f"{path}: this is a folder" if path.is_dir() else f"{path}: there is no folder {path.parent}"
        )
    draft = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        with session.streaming(query) as reader, draft.open("w", encoding="utf-8", newline="") as stream:
            write_text(reader, stream, format)
        put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _propagated(reader: pa.RecordBatchReader, epoch: float) -> pa.RecordBatchReader:
    from ..models.propagation import propagate

    schema = propagate(reader.schema.empty_table(), epoch).schema
    tables = (propagate(pa.table(batch), epoch).cast(schema) for batch in reader)
    return pa.RecordBatchReader.from_batches(
        schema, (batch for table in tables for batch in table.to_batches())
    )


def check_request(
    path: Path, table: str | None, epoch: float | None, layout: str, across_scan: bool, source_id: int | None
) -> None:
    if layout not in LAYOUTS:
        raise InputError(f"cannot export as {layout!r}: choose {', '.join(LAYOUTS)}")
    if layout != "table" and (table is not None or epoch is not None):
        whole = "one source" if layout == "transits" else "the whole database"
        raise InputError(f"an export as {layout} holds {whole}, and takes no table or epoch")
    if (layout == "transits") != (source_id is not None):
        raise InputError(
            "an export as transits, and no other, is of one source: --as transits --source-id ID"
        )
    if not across_scan and layout != "epochs":
        raise InputError("only an export as epochs can leave out the measurements across scan")
    refuse_database_folder(path)


def write_view(session: Session, path: Path, table: str | None, epoch: float | None) -> None:
    name = "catalogue" if table is None else table.lower()
    if name not in session.view_names:
        raise InputError(session.no_such_view(name))
    view = identifier(name)
    query = statement("export/by_source", view=view) if name in _BY_SOURCE else f"FROM {view}"
    write_query(session, query, path, epoch)
    if name in _SOLVED and not session.state.has("fits"):
        logging.getLogger("agisdb").warning(
            f"{session.state.root.name} is not solved, so {path} holds start values, and no result. "
            "Run `agisdb solve` first."
        )


def astropy_table(session: Session, query: str, tables: dict[str, Any]) -> "Table":
    from astropy.table import Table

    rows = session.arrow(query, **tables)
    units, descriptions = session.described(query, rows.column_names, [name.lower() for name in tables])
    columns = [
        _astropy_column(values, name=name, unit=units.get(name), description=descriptions.get(name))
        for name, values in zip(rows.column_names, rows.columns, strict=True)
    ]
    return Table(_renamed(columns), copy=False)


def _renamed(columns: list[Any]) -> list[Any]:
    seen: set[str] = set()
    for column in columns:
        name, repeats = column.name, 0
        while column.name in seen:
            repeats += 1
            column.name = f"{name}_{repeats}"
        seen.add(column.name)
    return columns


def _astropy_column(values: pa.ChunkedArray, **notes: Any) -> Any:
    """Nulls are masked, so that whole numbers stay whole."""
    from astropy.table import Column, MaskedColumn

    if pa.types.is_decimal(values.type):  # as a sum of integers is
        fits_integer = values.type.scale == 0 and all(abs(each or 0) < 2**63 for each in values.to_pylist())
        values = values.cast(pa.int64() if fits_integer else pa.float64())
    kind, mask = values.type, values.is_null().to_numpy()
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        data = values.fill_null("").to_numpy().astype(str)
    elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        data = values.fill_null(pa.scalar(0).cast(kind)).to_numpy().copy()
    else:
        data = values.to_numpy().copy()
    return MaskedColumn(data, mask=mask, **notes) if mask.any() else Column(data, **notes)
