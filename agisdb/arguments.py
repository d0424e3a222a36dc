"""Paths, tables and settings as the public functions take them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .config import read_toml
from .errors import InputError

PathLike = str | os.PathLike[str]
Config = PathLike | Mapping[str, Any]
Columns = (
    Mapping[str, Any] | Iterable[str] | None
)  # Which column plays a role: {"ra": "RA[h]"} or ["ra=RA[h]"].
TableLike = (
    Any  # a path, a DataFrame, an astropy or Arrow table, a DuckDB relation or a dictionary of columns
)


@dataclass(frozen=True, eq=False)
class InMemory:
    """A table that is no file, and what messages call it."""

    content: Any
    name: str
    among_others: bool = False  # part of a download, which may hold other products too

    def __str__(self) -> str:
        return self.name


def is_table(given: Any) -> bool:
    kind = type(given)
    marks = ("__arrow_c_stream__", "colnames", "iter_tables", "to_table", "writeto")
    if isinstance(given, Mapping):
        return bool(given) and not any(map(_holds_tables, given.values()))
    return any(hasattr(kind, mark) for mark in marks) or bool(getattr(getattr(given, "dtype", 0), "names", 0))


def _holds_tables(entry: Any) -> bool:
    first = entry[0] if isinstance(entry, list | tuple) and entry else entry
    return any(
        hasattr(type(first), mark) for mark in ("columns", "colnames", "iter_tables", "to_table", "writeto")
    )


def table_input(given: TableLike, role: str) -> Path | InMemory:
    """Either prints as its name. `role` is what messages call an object, such as the argument's name."""
    if isinstance(given, InMemory):
        return given
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser()
    if not is_table(given):
        raise InputError(
            f"{role}: expected a path, a DataFrame, an astropy or Arrow table or a DuckDB relation, "
            f"not {type(given).__name__}"
        )
    is_stream = hasattr(given, "read_next_batch")  # it could be read only once
    return InMemory(given.read_all() if is_stream else given, f"{role} ({type(given).__name__})")


def table_inputs(given: Any, role: str) -> list[Path | InMemory]:
    """One input or several, also as the dictionary of lists that astroquery's `Gaia.load_data` returns."""
    if (
        isinstance(given, str | bytes | os.PathLike | InMemory)
        or is_table(given)
        or not isinstance(given, Iterable)
    ):
        return [table_input(given, role)]
    if isinstance(given, Mapping):
        entries = [
            (key, entry if isinstance(entry, list | tuple) else [entry]) for key, entry in given.items()
        ]
        named = [(str(key), table_input(each, str(key))) for key, entry in entries for each in entry]
        return [
            InMemory(each.content, key, True) if isinstance(each, InMemory) else each for key, each in named
        ]
    return [each for number, entry in enumerate(given) for each in table_inputs(entry, f"{role}[{number}]")]


def settings_changes(config: Config | None) -> tuple[Mapping[str, Any], object]:
    """Settings from a TOML file or a dictionary, and their name in messages."""
    if config is None or isinstance(config, Mapping):
        return config or {}, "settings"
    return read_toml(Path(config).expanduser()), config


def folder_path(path: PathLike) -> Path:
    return Path(path).expanduser().resolve()


def refuse_unwritable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable.")


def within(name: str, given: int | None, default: int, least: int, most: int) -> int:
    if given is not None and not least <= given <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {given}")
    return default if given is None else given
