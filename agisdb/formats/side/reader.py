"""Files, folders, zips, patterns, lists and objects in; one table of roles out."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from ...arguments import table_inputs
from ...errors import InputError
from .. import units, values
from ..batches import Batch, read_batches
from ..faults import Fault, OtherTable
from ..files import Input, find_inputs
from .choices import NO_COLUMN, current_choices
from .roles import Kind, Role, key
from .selection import Reading, RoleSelection, option, readings_of

TEXT_SUFFIXES = (".txt", ".rdb", ".tbl", ".mrt", ".vels", ".rv", ".rvs")  # Of tables within a folder or zip.
MOST_NAMED = 4  # Of the different columns from which many files give one role.
_DATALINK_PRODUCT = re.compile(r"[A-Z_]+-Gaia")


class NamedTable(NamedTuple):
    """A table as a caller has finished it, and what messages call its inputs."""

    name: str
    table: pa.Table


class _Part(NamedTuple):
    table: pa.Table
    inputs: np.ndarray  # For each row, the number of its input,
    rows: np.ndarray  # and its row within the batch's share of that input.
    readings: dict[str, Reading]


@dataclass(frozen=True, eq=False)
class SideTable:
    """A column for each role that any input has, and where each row came from."""

    kind: Kind
    name: str  # What messages call the inputs as a whole.
    table: pa.Table
    inputs: list[Input]
    input_of_row: np.ndarray
    row_in_input: np.ndarray
    readings: Mapping[int, Mapping[str, Reading]]  # By the number of the input.
    names: tuple[str, ...]  # All the columns of the first input.
    waived: frozenset[str]  # The roles of which the user says that there is no column.
    lookalikes: Mapping[str, str]  # For an absent role, an unused column that resembles it.

    def __str__(self) -> str:
        return self.name

    def has(self, role: str) -> bool:
        return role in self.table.column_names

    def count_without(self, role: str, *, but_with: str) -> int:
        """The number of rows that have a value for one role and none for another."""
        if not self.has(but_with):
            return 0
        lacking = self.table[role].is_null().to_numpy() if self.has(role) else True
        return int(np.sum(lacking & self.table[but_with].is_valid().to_numpy()))

    def rows_with(self, role: str, *, without_unit: bool = False) -> np.ndarray:
        """The rows whose input has a column for the role; if asked, only one that states no unit."""
        numbers = [
            number
            for number, readings in self.readings.items()
            if role in readings and not (without_unit and readings[role].unit)
        ]
        return np.isin(self.input_of_row, numbers)

    def column_of(self, role: str, row: int = 0) -> str:
        """The name that the role has in the input of that row."""
        reading = self.readings[int(self.input_of_row[row])].get(role) if len(self.table) else None
        return role if reading is None else reading.name

    def option(self, role: str, unit: str | None = None, row: int = 0) -> str:
        return option(role, self.column_of(role, row), unit)

    def fail(self, fault: Fault) -> NoReturn:
        """The fault's index is a row of the whole table, and its column a role."""
        if fault.index is None:
            raise InputError(fault.message(self.name)) from None
        row = fault.index
        column = None if fault.column is None else self.column_of(fault.column, row)
        placed = Fault(fault.cause, int(self.row_in_input[row]), column)
        raise InputError(placed.message(self.inputs[self.input_of_row[row]])) from None

    def refuse(self, bad: np.ndarray, role: str, cause: str, unit: str | None = None) -> None:
        """Refuses the first bad row, if there is one. With a unit, the message says how to declare it."""
        if bad.any():
            row = int(bad.argmax())
            value = self.table[role][row].as_py()
            cause = "the value is missing" if value is None else f"{value!r:.60} {cause}"
            if unit and value is not None:
                cause += f". If it is in {unit}, add {self.option(role, unit, row)}"
            self.fail(Fault(cause, row, role))

    def warn(self, doubt: str) -> None:
        current_choices().say(logging.WARNING, f"{self.name}: {doubt}.")

    def tell(self, *assumed: str, silent: Iterable[str] = ()) -> None:
        """Says in one line which columns have other names than their roles, and what is assumed.

        A column that is left out although it resembles a role gets a warning. The defaults of the roles in
        ``silent`` do not matter here, or the caller has its own words for them.
        """
        for lacking, name in self.lookalikes.items():
            default = self.kind.role(lacking).default
            self.warn(
                f"the column {name} is not used{f', and {default}' if default else ''}. If it is {lacking}, "
                f"add {option(lacking, name)}; if not, {option(lacking, NO_COLUMN)}"
            )
        taken = [text for role in self.kind.roles if (text := self._taken(role))]
        quiet = {*self.lookalikes, *self.waived, *silent}
        absent = [role for role in self.kind.roles if not self.has(role.name) and role.name not in quiet]
        defaults = [role.default for role in absent if role.default]
        for role in (role for role in self.kind.roles if role.default and role.name not in quiet):
            if self.has(role.name) and (count := self.table[role.name].null_count):
                defaults.append(f"in {count:,} rows without values, {role.default}")
        parts = [", ".join(taken)] * bool(taken) + list(dict.fromkeys([*defaults, *filter(None, assumed)]))
        if parts:
            current_choices().say(logging.INFO, f"{self.name}: {'; '.join(parts)}.")

    def _taken(self, role: Role) -> str | None:
        readings = dict.fromkeys(each[role.name] for each in self.readings.values() if role.name in each)
        texts = dict.fromkeys(text for reading in readings if (text := _how_read(role, reading)))
        return f"{role.name} {' or '.join(list(texts)[:MOST_NAMED])}" if texts else None


def _how_read(role: Role, reading: Reading) -> str:
    """Empty for a column that has the role's own name and unit."""
    name, unit, _ = reading
    is_renamed = key(name) != key(role.name)
    words = [f"from {name}"] * is_renamed
    if role.unit in (None, "mag", "yr") or role.scale or (role.parse and unit is None):
        return " ".join(words)
    if unit is None and (is_renamed or (role.required and role.unit == "km/s")):
        words.append(f"in {role.unit} (assumed)")
    elif unit is not None and units.is_unit(unit) and not units.are_equal(unit, str(role.unit)):
        words.append(f"in {units.plain(unit)}")
    return " ".join(words)


def read_side_table(given: Any, kind: Kind) -> SideTable:
    """The caller checks the values for sense, and then calls ``tell``."""
    named = table_inputs(given, kind.name)
    inputs = find_inputs(named, TEXT_SUFFIXES)
    name = str(named[0]) + f" and {len(named) - 1:,} more" * (len(named) > 1)
    selection = RoleSelection(kind, current_choices())
    parts = _parts(inputs, selection, name)
    names = next(iter(selection.first_with))
    matches = [selection.matches[each] for each in selection.first_with]
    table = pa.concat_tables([part.table for part in parts], promote_options="default")
    return SideTable(
        kind,
        name,
        table.select([role.name for role in kind.roles if role.name in table.column_names]).combine_chunks(),
        inputs,
        np.concatenate([part.inputs for part in parts]),
        np.concatenate([part.rows for part in parts]),
        {int(number): part.readings for part in parts for number in np.unique(part.inputs)},
        names,
        frozenset(role for found in matches for role in found.waived),
        {role: column for found in matches for role, column in found.lookalikes.items()},
    )


def _parts(inputs: list[Input], selection: RoleSelection, name: str) -> list[_Part]:
    """A folder or a zip may hold other tables too, such as the other products of a download."""
    refusals: list[str] = []
    strangers: list[str] = []

    def pass_over(source: Input, fault: Fault) -> bool:
        if not (isinstance(fault, OtherTable) and source.among_others):
            return False
        refusals.append(fault.message(source))
        if not _DATALINK_PRODUCT.match(source.name):
            strangers.append(refusals[-1])
        return True

    parts, rows_before = [], np.zeros(len(inputs), np.int64)
    for _, _, (part, numbers, counts) in read_batches(inputs, selection, _one_value_a_row, map, pass_over):
        parts.append(part._replace(rows=part.rows + rows_before[part.inputs]))
        rows_before[numbers] += counts
    if not parts:
        raise InputError((strangers or refusals)[0])
    if strangers:
        count = "1 table is" if len(strangers) == 1 else f"{len(strangers):,} tables are"
        selection.choices.say(
            logging.WARNING, f"{name}: {count} of another kind, and left out. {strangers[0]}"
        )
    return parts


def _one_value_a_row(batch: Batch) -> tuple[_Part, list[int], list[int]]:
    """A row may hold the arrays of one source, as in the archive's own files."""
    table, readings = batch.table.replace_schema_metadata(), readings_of(batch.table)
    inputs = np.repeat(batch.numbers, batch.counts)
    rows = np.arange(len(table)) - np.repeat(np.cumsum(batch.counts) - batch.counts, batch.counts)
    arrays = {f.name: values.whole(table[f.name]) for f in table.schema if values.is_list(f.type)}
    if arrays:
        lengths = _common_lengths(arrays.values(), [readings[role].name for role in arrays])
        each = np.repeat(np.arange(len(table)), lengths)
        table = pa.table(
            {n: arrays[n].flatten() if n in arrays else table[n].take(each) for n in table.column_names}
        )
        inputs, rows = inputs[each], rows[each]
    return _Part(table, inputs, rows, readings), batch.numbers, batch.counts


def _common_lengths(arrays: Iterable[pa.Array], names: list[str]) -> np.ndarray:
    lengths = np.array([values.list_lengths(each) for each in arrays])
    if (uneven := (lengths != lengths[0]).any(axis=0)).any():
        raise Fault(f"the arrays {', '.join(names)} differ in length", int(uneven.argmax()))
    return lengths[0]
