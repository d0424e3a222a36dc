"""The roles of a kind of table, put to the readers of files as columns with the roles' own names."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from .. import units, values
from ..columns import Column, Plan, Selection, missing_cause
from ..faults import Fault, OtherTable, UnitFault
from ..files import Input
from ..identifiers import with_source_id
from ..readers.stored import Choice, Constant, Decoded, StoredTable
from .choices import Choices
from .matching import Match, Taken, match, with_lookalikes
from .roles import Kind, Role, key


class Reading(NamedTuple):
    """How a role was read from a table."""

    name: str
    unit: str | None  # None if nothing gave one.
    is_chosen: bool


def option(role: str, name: str = "NAME", unit: str | None = None) -> str:
    """The option that gives a role its column, quoted as a shell needs it."""
    text = f"{role}={name}" + (f"[{unit}]" if unit else "")
    return f"--column {text}" if re.fullmatch(r"[\w=.]+", text) else f"--column '{text}'"


def readings_of(table: pa.Table) -> dict[str, Reading]:
    """Of a table that a `RoleSelection` has typed."""
    return {role: Reading(*each) for role, each in json.loads(table.schema.metadata[b"readings"]).items()}


def _first_row(table: StoredTable, places: Iterable[int]) -> list[Any]:
    """It is empty if the table has no rows."""
    wanted = tuple(places)
    block = next(table.blocks(Choice(wanted, frozenset(wanted))))
    rows, _ = block.decode([block.content])
    return [column[0].as_py() for column in rows.columns] if len(rows) else []


class RoleSelection(Selection):
    def __init__(self, kind: Kind, choices: Choices) -> None:
        super().__init__(kind.roles, keep_others=False)
        self.kind, self.choices = kind, choices
        self.matches: dict[tuple[str, ...], Match] = {}
        self.first_with: dict[tuple[str, ...], Input] = {}  # The first input that was read with these names.

    def understood(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], Sequence[Column]]:
        """Columns that play no role lose their names, and so are not read."""
        found = self.matches[names]
        roles = {place: role for role, taken in found.taken.items() for place in taken.places}
        masks = {f"{names[place]}.mask": f"{role}.mask" for place, role in roles.items()}
        renamed = tuple(roles.get(place) or masks.get(name, "") for place, name in enumerate(names))
        return renamed, [self._column(role, found) for role in self.kind.roles]

    @staticmethod
    def _column(role: Role, found: Match) -> Role:
        is_chosen = role.name in found.taken and found.taken[role.name].is_chosen
        return replace(
            role,
            aliases=(),
            constant=(role.constant or role.name in found.values) and role.name not in found.waived,
            dispensable=role.dispensable and not is_chosen,
        )

    def constants(self, source: Input, table: StoredTable) -> Mapping[str, Constant]:
        given = self.matches[table.names].values
        chosen = {values.name_key(role): Constant(each.name, each.unit) for role, each in given.items()}
        return {**with_source_id(source, table.constants), **chosen}

    def relevant(self, source: Input, tables: list[StoredTable]) -> list[StoredTable]:
        tables = [self._matched(self._with_header(table)) for table in tables]
        own = [table for table in tables if self._is_of_this_kind(table)]
        best = min(own or tables, key=lambda table: len(self.missing(source, table)))
        self.choices.seen.setdefault(self.kind.name, (self.kind, source, best.names))
        if not own:
            raise OtherTable(self._refusal(source, best))
        if self.missing(source, best):
            raise Fault(self._refusal(source, best))
        chosen = super().relevant(source, own)
        for table in chosen:
            self.first_with.setdefault(table.names, source)
            self.choices.used |= self.matches[table.names].used
        return chosen

    def _with_header(self, table: StoredTable) -> StoredTable:
        if self.kind.headerless is None or table.names[:1] != ("col1",):
            return table
        first_row = _first_row(table, range(len(table.names)))
        return table._replace(names=self.kind.headerless(list(map(str, first_row))) or table.names)

    def _matched(self, table: StoredTable) -> StoredTable:
        names = table.names
        while table.names not in self.matches:
            found = match(self.kind, names, table.ucds, self.choices.of(self.kind))
            if namesakes := self._namesakes(table, found):
                names = tuple("" if place in namesakes else name for place, name in enumerate(names))
            else:
                others = [own for own, name in zip(table.names, names, strict=True) if own != name]
                self.matches[table.names] = with_lookalikes(found, self.kind, others)
        return table

    def _namesakes(self, table: StoredTable, found: Match) -> list[int]:
        """Columns that have an alias of a role, but hold something else, as `Source` may hold a citation."""
        guesses = {
            taken.places[0]: role
            for role in self.kind.roles
            if (taken := found.taken.get(role.name)) and role.type not in (pa.string(), pa.bool_())
            if not taken.is_chosen and key(taken.name) != key(role.name)
        }
        places = sorted(guesses)
        return [
            place
            for place, cell in zip(places, _first_row(table, places) if places else (), strict=False)
            if isinstance(cell, str) and cell.strip().lower() not in values.NULL_SPELLINGS
            if not re.search(guesses[place].looks_like, cell)
        ]

    def _is_of_this_kind(self, table: StoredTable) -> bool:
        return any(role in self.matches[table.names].taken for role in self.kind.signature)

    def _refusal(self, source: Input, table: StoredTable) -> str:
        found, missing = self.matches[table.names], self.missing(source, table)
        for role, choice in self.choices.of(self.kind).items():
            if choice not in found.used and choice.name and role in (*missing, *self.kind.signature):
                return f"--column {choice.text}: {missing_cause([choice.name], table.names)}"
        if any(re.fullmatch(r"col\d+", name) for name in table.names[-1:]) and not found.used:
            return (
                f"the file has no header row. Add one that names its {len(table.names)} columns"
                + f", such as '{self.kind.example_header}'" * bool(self.kind.example_header)
                + f", or name them by number, as in {self._option_by_number()}"
            )
        if not missing:
            needed = ", ".join(self.kind.signature)
            cause = missing_cause([f"(one of {needed})"], table.names)
            return f"{cause}. Say which it is, as in {option(self.kind.signature[0])}"
        cures = [self._cure(self.kind.role(name), found) for name in missing]
        return f"{missing_cause(missing, table.names)}. Add {', and '.join(cures)}"

    def _option_by_number(self) -> str:
        role = self.kind.role(self.kind.signature[0])
        number = 1 + [each for each in self.kind.roles if not each.constant].index(role)
        return option(role.name, f"col{number}", next(iter(role.usual_units), None))

    @staticmethod
    def _cure(role: Role, found: Match) -> str:
        if role.name == "source_id" and role.constant:
            return (
                f"{option(role.name)}; or for a single source {option(role.name, 'NUMBER')}, "
                "or put its source_id in the file's name"
            )
        cure = option(role.name, found.lookalikes.get(role.name, "NAME"))
        return f"{cure} or {option(role.name, 'NUMBER')}" if role.constant else cure

    def typed(self, rows: Decoded, plan: Plan, on_fault: Callable[[Fault], None]) -> pa.Table:
        """Each column gets the unit that holds for it. Faults get the file's own name for the column."""
        (raw, counts), taken = rows, self.matches[plan.given].taken
        names = [plan.names[place] for place in plan.choice.wanted]
        readings = self._readings(taken, dict(zip(names, raw.schema, strict=True)))
        fields = [
            values.field(field.name, field.type, self._unit_for_parse(name, readings.get(name), field))
            for name, field in zip(names, raw.schema, strict=True)
        ]
        try:
            table = super().typed(
                (pa.table(raw.columns, pa.schema(fields)), counts),
                plan,
                lambda fault: on_fault(self._in_own_words(fault, taken)),
            )
        except Fault as fault:
            raise self._in_own_words(fault, taken) from None
        read = {role: reading for role, reading in readings.items() if role in table.column_names}
        return table.replace_schema_metadata({"readings": json.dumps(read)})

    def _readings(self, taken: Mapping[str, Taken], fields: Mapping[str, pa.Field]) -> dict[str, Reading]:
        """An error has the unit that the user gives its values. Some roles share a declared one too."""
        stated = {
            role: each.chosen_unit or values.unit_of(fields[role]) or each.named_unit
            for role, each in taken.items()
        }
        for role in (role for role in self.kind.roles if role.name in taken and role.error_of in taken):
            value = str(role.error_of)
            if role.shares_unit:
                stated[role.name] = stated[role.name] or stated[value]
                stated[value] = stated[value] or stated[role.name]
            elif role.unit == self.kind.role(value).unit:
                stated[role.name] = stated[role.name] or taken[value].chosen_unit
        for role in (role for role in self.kind.roles if role.name in taken and role.unit_of in taken):
            stated[role.name] = stated[role.name] or stated[str(role.unit_of)]
        return {role: Reading(each.name, stated[role], each.is_chosen) for role, each in taken.items()}

    def _unit_for_parse(self, name: str, reading: Reading | None, field: pa.Field) -> str | None:
        if reading is None:
            return None
        role = self.kind.role(name)
        if role.scale is None:
            return reading.unit if role.unit is not None or units.plain(reading.unit) else None
        return role.scale(reading.name, reading.unit, values.note(field, "description"))

    def _in_own_words(self, fault: Fault, taken: Mapping[str, Taken]) -> Fault:
        if fault.column is None or fault.column not in taken:
            return fault
        role, name, cause = self.kind.role(fault.column), taken[fault.column].name, fault.cause
        if isinstance(fault, UnitFault) and role.unit:
            first, *others = fault.units or role.usual_units or ("UNIT",)
            cause += f". Give its unit, as in {option(role.name, name, first)}"
            cause += "".join(f" or [{unit}]" for unit in others)
        return Fault(cause, fault.index, name)
