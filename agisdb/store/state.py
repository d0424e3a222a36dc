"""What one committed transaction holds: the small tables, and the list of all other files."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from ..config import Settings, validate
from ..errors import AgisError, InputError
from ..sql import identifier, statement
from .files import FileEntry, attached, read_table, refuse_unusable, storage_errors

FORMAT_VERSION = 4  # A database states the lowest format that can hold it.
NEEDING_THREE = ("orbits", "draft_orbits", "prior")  # These are kinds of set.
STATE_FILE = "state.duckdb"
MISSION, EPOCHS = "mission", "epoch astrometry"
# The kinds of set of an unfinished search for orbits, and those that they become.
DRAFTS = {f"draft_{kind}": kind for kind in ("astrometry", "fits", "orbits")}
# What a note means where it is absent. A note that is added later gets its entry here.
NOTE_DEFAULTS: dict[str, Any] = {
    "has_truth": False,
    "memory": None,
    "given": {},
    "feature_rates": [],
    "restraint": 1e-4,
    "cautions": [],
    "orbits": None,
    "with_terms": False,  # Whether the orbits' tables are of format 4.
    "search": None,
    "solution_types": None,
    "prior": None,
}
_FILE_PATH = re.compile(r"files/[\w-]+/[\w-]+\.(duckdb|arrow)", re.ASCII)
_FILES = pa.schema(
    zip(FileEntry._fields, (pa.string(), pa.int32(), pa.string(), pa.int64(), pa.string()), strict=True)
)


@dataclass(frozen=True)
class Partition:
    """One partition's files. It is small, and is what a worker is sent."""

    number: int
    paths: Mapping[str, Path]  # by kind

    def table(self, kind: str, name: str | None = None, columns: tuple[str, ...] = ()) -> pa.Table:
        return read_table(self.paths[kind], name or kind, columns)

    @property
    def sources(self) -> pa.Table:
        return self.table("observations", "sources")


@dataclass(frozen=True, eq=False)
class State:
    """Never changed: each ``with_`` method returns another."""

    root: Path
    tables: Mapping[str, pa.Table]
    files: tuple[FileEntry, ...]
    notes: Mapping[str, Any]  # plain values, stored as JSON

    @classmethod
    def new(cls, root: Path, kind: str, settings: Settings) -> "State":
        return cls(root, {}, (), NOTE_DEFAULTS | {"kind": kind}).with_settings(settings)

    @property
    def is_mission(self) -> bool:
        return self.notes["kind"] == MISSION

    @cached_property
    def settings(self) -> Settings:
        try:
            return validate(Settings, self.notes["settings"], self.root)
        except InputError as error:
            raise InputError(f"{error} (its stored settings may be those of a newer agisdb)") from None

    @cached_property
    def partitions(self) -> list[Partition]:
        paths: dict[int, dict[str, Path]] = {}
        for entry in self.files:
            paths.setdefault(entry.partition, {})[entry.kind] = self.root / entry.path
        return [Partition(number, paths[number]) for number in sorted(paths)]

    @property
    def iteration(self) -> int:
        return self.tables["iterations"].num_rows

    def has(self, kind: str) -> bool:
        return any(entry.kind == kind for entry in self.files)

    def with_settings(self, settings: Settings) -> "State":
        return self.with_notes(settings=settings.model_dump(mode="json"))

    def with_notes(self, **notes: Any) -> "State":
        return replace(self, notes={**self.notes, **notes})

    def with_tables(self, **tables: pa.Table | None) -> "State":
        """None drops a table."""
        merged = {**self.tables, **tables}
        return replace(self, tables={name: table for name, table in merged.items() if table is not None})

    def with_rows(self, name: str, rows: list[dict[str, Any]]) -> "State":
        """A column that is newer than the database is added, empty in the rows before."""
        table = self.tables[name]
        added = pa.Table.from_pylist(rows, table.schema)
        for key in rows[0] if rows else ():
            if (
                key not in table.column_names
                and (values := pa.array([row[key] for row in rows])).type != pa.null()
            ):
                added = added.append_column(key, values)
        joined = pa.concat_tables([table, added], promote_options="default")
        return self.with_tables(**{name: joined.combine_chunks()})

    def with_files(self, entries: Iterable[FileEntry]) -> "State":
        """These take the place of all files of their kinds."""
        new = tuple(entries)
        kept = self.without(*{entry.kind for entry in new})
        return replace(self, files=kept.files + new)

    def without(self, *kinds: str) -> "State":
        return replace(self, files=tuple(entry for entry in self.files if entry.kind not in kinds))

    @property
    def _lowest_format(self) -> int:
        effects = self.notes["settings"].get("calibration", ())
        if any("east" in effect or isinstance(effect.get("value"), list) for effect in effects):
            return 4
        if self.has("orbits") and self.notes["with_terms"]:
            return 4
        return 3 if any(map(self.has, NEEDING_THREE)) else 2

    def changes_from(self, before: "State | None") -> dict[str, pa.Table | None]:
        """The tables that a commit must write."""
        old = before.tables if before else {}
        changes: dict[str, pa.Table | None] = dict.fromkeys(old.keys() - self.tables.keys())
        changes |= {name: table for name, table in self.tables.items() if old.get(name) is not table}
        changes["files"] = pa.table(list(zip(*self.files, strict=True)) or [()] * len(_FILES), _FILES)
        changes["meta"] = pa.table(
            {"format_version": [self._lowest_format], "notes": [json.dumps(self.notes)]}
        )
        return changes

    def verify_sizes(self) -> None:
        for entry in self.files:
            if damage := entry.damage(self.root):
                raise AgisError(f"{damage}; `agisdb check` lists damaged files")


def read_state(root: Path, file: str = STATE_FILE, *, tables: bool | Collection[str] = True) -> State:
    """``tables`` picks all of the small tables, none, or some."""
    refuse_unusable(root)
    path = root / file
    with storage_errors(path, "read"):
        if not path.is_file():
            if (root / "files").is_dir() and (root / "writer.lock").exists():
                raise FileNotFoundError("it is missing")
            cause = (
                f"it has no {file}"
                if root.is_dir()
                else "not a folder"
                if root.exists()
                else "no such folder"
            )
            raise InputError(f"{root} is not an agisdb database: {cause}")
        try:
            with attached(path, "state") as con:
                return _state_in(con, root, tables)
        except (duckdb.ProgrammingError, duckdb.DataError, ValueError, TypeError, KeyError) as error:
            raise OSError(f"it is not a whole state file ({str(error).splitlines()[0]})") from None


def _state_in(con: duckdb.DuckDBPyConnection, root: Path, tables: bool | Collection[str]) -> State:
    names = [name for (name,) in con.sql(statement("store/state_tables")).fetchall()]

    def table(name: str) -> pa.Table:
        if name not in names:  # a view could read any file
            raise ValueError(f"no table {name}")
        return con.sql(f"FROM state.{identifier(name)}").to_arrow_table()

    (meta,) = table("meta").to_pylist()
    if meta["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{root} has format version {meta['format_version']}, and this agisdb reads up to "
            f"version {FORMAT_VERSION}; upgrade agisdb"
        )
    files = tuple(map(FileEntry, *table("files").select(FileEntry._fields).to_pydict().values()))
    for entry in files:
        if not _FILE_PATH.fullmatch(entry.path):
            raise ValueError(f"it lists {entry.path!r}, which is not one of the folder's own files")
    if isinstance(tables, bool):
        tables = [name for name in names if tables and name not in ("meta", "files")]
    return State(
        root, {name: table(name) for name in tables}, files, NOTE_DEFAULTS | json.loads(meta["notes"])
    )
