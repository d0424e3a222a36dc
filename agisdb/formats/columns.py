"""The columns that a caller asks for: finding them in a table, and giving them their type and unit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import units, values
from .faults import Fault, OtherTable, UnitFault, in_column
from .files import Input
from .readers.stored import Choice, Constant, Decoded, StoredTable
from .values import name_key

_MASK = ".mask"  # astropy may keep the mask of `x` in a column `x.mask`


@dataclass(frozen=True)
class Column:
    """A column to read. Aliases are other names for it, tried in order if its own is absent."""

    name: str
    type: pa.DataType
    unit: str | None = None  # None for a plain number
    required: bool = True
    aliases: Sequence[str] = ()
    arrays: bool = False  # a cell may be an array of this type
    constant: bool = False  # a table may state it once, outside its rows
    dispensable: bool = False  # if it cannot be read it counts as absent, with a warning
    parse: Callable[[pa.Array, str | None], pa.Array] | None = None  # of the values and their declared unit

    limits: tuple[float, float] | None = None  # a value outside them is refused, with its row
    complete: bool = False  # so is a missing value

    def place_in(self, names: Sequence[str]) -> int | None:
        if self.name in names:
            return names.index(self.name)
        keys = list(map(name_key, names))
        return next((keys.index(k) for k in map(name_key, (self.name, *self.aliases)) if k in keys), None)


class Plan(NamedTuple):
    """How tables with certain names are read."""

    names: tuple[str, ...]
    columns: Sequence[Column]
    choice: Choice
    absent: tuple[Column, ...]
    given: tuple[str, ...]  # The names as the table has them.


class Selection:
    """Picks tables and columns, by any spelling of their names."""

    def __init__(self, columns: Sequence[Column], keep_others: bool) -> None:
        self.columns, self.keep_others = columns, keep_others
        self._plans: dict[tuple[str, ...], Plan] = {}

    def understood(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], Sequence[Column]]:
        """The names that a table's columns go by, and what is asked of it."""
        return names, self.columns

    def constants(self, source: Input, table: StoredTable) -> Mapping[str, Constant]:
        return table.constants

    def plan(self, given: tuple[str, ...]) -> Plan:
        if given not in self._plans:
            names, columns = self.understood(given)
            keys = {name_key(name) for column in columns for name in (column.name, *column.aliases)}
            asked = {i for i, name in enumerate(names) if name_key(name.removesuffix(_MASK)) in keys}
            wanted = tuple(i for i, name in enumerate(names) if name and (self.keep_others or i in asked))
            absent = tuple(column for column in columns if column.place_in(names) is None)
            self._plans[given] = Plan(names, columns, Choice(wanted, frozenset(asked)), absent, given)
        return self._plans[given]

    def stated(self, source: Input, table: StoredTable) -> dict[Column, Constant]:
        """The absent columns that the table states once."""
        possible = [column for column in self.plan(table.names).absent if column.constant]
        constants = self.constants(source, table) if possible else {}
        found = ((column, constants.get(name_key(column.name))) for column in possible)
        return {column: value for column, value in found if value and value.text.strip()}

    def typed(self, rows: Decoded, plan: Plan, on_fault: Callable[[Fault], None]) -> pa.Table:
        return _typed(rows, plan, self.keep_others, on_fault)

    def missing(self, source: Input, table: StoredTable) -> list[str]:
        lacking = [column for column in self.plan(table.names).absent if column.required]
        return [column.name for column in lacking if column not in self.stated(source, table)]

    def relevant(self, source: Input, tables: list[StoredTable]) -> list[StoredTable]:
        """The tables that have the most of what is asked; others in the same file are passed over."""

        def merit(table: StoredTable) -> tuple[int, int]:
            return -len(self.missing(source, table)), -len(self.plan(table.names).absent)

        best = max(tables, key=merit)
        if missing := self.missing(source, best):
            raise OtherTable(missing_cause(missing, best.names))
        return [
            table
            for table in tables
            if table.names == best.names or (self.columns and merit(table) == merit(best))
        ]


def listed(names: Sequence[str]) -> str:
    if not names or names[0] == "col1":
        return "no header row" if names else "no columns"
    return ", ".join(name[:40] for name in names[:12]) + (", ..." if len(names) > 12 else "")


def missing_cause(missing: list[str], names: Sequence[str]) -> str:
    return f"missing column{'s' * (len(missing) > 1)} {', '.join(missing)}; the file has {listed(names)}"


def _typed(rows: Decoded, plan: Plan, keep_others: bool, on_fault: Callable[[Fault], None]) -> pa.Table:
    """The asked columns that are present, then the others. `on_fault` hears of dispensable ones."""
    raw, counts = rows
    columns = _without_repeats(_masked(raw, plan), plan)
    names, result = list(columns), {}
    for column in plan.columns:
        if (place := column.place_in(names)) is None:
            continue
        field, array = columns.pop(names[place])
        try:
            with in_column(names[place]):
                array = converted(array, values.unit_of(field), column, counts)
        except Fault as fault:
            if not column.dispensable:
                raise
            on_fault(fault)
            columns[f"{column.name}_given"] = (field, array)
        else:
            description = values.note(field, "description")
            result[column.name] = (values.field("", array.type, column.unit, description), array)
    for name, (field, array) in columns.items() if keep_others else ():
        is_float = (array.type.value_type if values.is_list(array.type) else array.type) in values.FLOATS
        keeps_shape = is_float and not pa.types.is_fixed_size_list(array.type)
        result.setdefault(name, (field, values.convert(array, array.type) if keeps_shape else array))
    fields = (
        pa.field(name, a.type, metadata=f.metadata if keep_others else None)
        for name, (f, a) in result.items()
    )
    return pa.table([array for _, array in result.values()], pa.schema(fields))


def converted(array: pa.Array, unit: str | None, column: Column, counts: Sequence[int] = ()) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    is_text, is_flag = values.is_text(array.type), column.type == pa.bool_()
    if column.arrays and is_text and values.holds_arrays(array, is_flag):
        array = values.split_arrays(array, column.type)

    def convert(items: pa.Array) -> pa.Array:
        if column.parse:
            return column.parse(items, unit)
        is_quantity = column.unit is not None or pa.types.is_floating(column.type)
        return values.convert(items, column.type, units.factor(unit, column.unit) if is_quantity else 1.0)

    result = (
        values.map_items(array, convert) if column.arrays and values.is_list(array.type) else convert(array)
    )
    if column.name == "source_id" and result.type == pa.int64() and is_text:
        values.check_identifiers(result, counts or [len(result)])
    if column.complete and result.null_count:
        raise Fault("the value is missing", pc.index(result.is_null(), True).as_py())
    if column.limits:
        low, high = column.limits
        outside = pc.or_(pc.less(result, low), pc.greater(result, high))
        values.refuse(
            outside, result, f"is outside {low:g} to {high:g} {column.unit or ''}".strip(), UnitFault
        )
    return result


Described = tuple[pa.Field, pa.Array]


def _masked(raw: pa.Table, plan: Plan) -> list[Described]:
    """Each column under its planned name, with its mask applied if that is a column too."""
    names = [plan.names[place] for place in plan.choice.wanted]
    masks = {name.removesuffix(_MASK): i for i, name in enumerate(names) if name.endswith(_MASK)}
    columns = []
    for name, field, column in zip(names, raw.schema, raw.columns, strict=True):
        array = values.whole(column)
        if name in masks:
            with in_column(name + _MASK):
                array = _with_mask(array, values.whole(raw.column(masks[name])))
        if not (name.endswith(_MASK) and name.removesuffix(_MASK) in names):
            columns.append((field.with_name(name), array))
    return columns


def _with_mask(array: pa.Array, mask: pa.Array) -> pa.Array:
    if values.is_text(mask.type) and values.holds_arrays(mask):
        mask = values.split_arrays(mask)
    if not values.is_list(mask.type):
        hidden = np.asarray(values.convert(mask, pa.bool_()).fill_null(False))
        return array.take(values.with_nulls(np.arange(len(array)), hidden))
    array = values.split_arrays(array) if values.is_text(array.type) else array
    if not values.is_list(array.type) or not np.array_equal(
        values.list_lengths(array), values.list_lengths(mask)
    ):
        raise Fault("the mask does not have the shape of its column")
    return values.map_items(array, lambda items: _with_mask(items, mask.flatten()))


def _trimmed(array: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(array) if array.type == pa.string() else array


def _without_repeats(columns: list[Described], plan: Plan) -> dict[str, Described]:
    """By their names in snake_case. A column given twice counts once, if it is the same both times."""
    kept: dict[str, Described] = {}
    for number, (field, array) in enumerate(columns, 1):
        _, earlier = kept.setdefault(name := values.snake_case(field.name), (field, array))
        if earlier is not array and not _trimmed(array).equals(_trimmed(earlier)):
            if plan.names.index(field.name) in plan.choice.typed:
                raise Fault("two columns have this name, with different values", column=field.name)
            kept[f"{name}_{number}"] = (field, array)
    return kept
