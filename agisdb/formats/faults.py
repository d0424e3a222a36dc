"""What is wrong in a table. Each step outwards adds what it knows of the place."""

from collections.abc import Iterator
from contextlib import contextmanager


class Fault(Exception):
    """What is wrong in a file, before the caller adds the file's name. `index` counts from 0."""

    def __init__(self, cause: str, index: int | None = None, column: str | None = None) -> None:
        super().__init__(cause)
        self.cause, self.index, self.column = cause, index, column

    def message(self, file: object, rows_before: int = 0) -> str:
        row = "" if self.index is None else f", row {rows_before + self.index + 1}"
        column = "" if self.column is None else f", column {self.column}"
        return f"{file}{row}{column}: {self.cause}."


class OtherTable(Fault):
    """The input is sound, but holds nothing of what is wanted."""


class UnitFault(Fault):
    """Values that another unit would make right. `units` are the likely ones, if any are known."""

    units: tuple[str, ...] = ()


@contextmanager
def in_column(name: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        fault.column = name
        raise


@contextmanager
def after_rows(count: int) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        fault.index = None if fault.index is None else fault.index + count
        raise
