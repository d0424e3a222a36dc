"""Which column of a table plays which role: by the user's choice, else by name, else by UCD."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .choices import NO_COLUMN, Choice
from .roles import Kind, Role, Spelling, in_brackets, key, spellings

_ABOUT_A_VALUE = "err|corr$|bias$|^true"  # Such a column says something of a value, and does not hold it.
SHORT_NAME = 4  # Only in names up to this length does the case tell one quantity from another.
_ERROR_NAMES = (
    *("{}_error", "e_{}", "{}_err", "err_{}", "error_{}", "sigma_{}", "sig_{}", "s{}", "σ{}"),
    *("{}_sigma", "{}_unc", "{}_uncertainty", "{}_errors", "{}_e"),
)


class Taken(NamedTuple):
    """The column that plays a role."""

    places: tuple[int, ...]  # There are several if the table has the name twice.
    name: str  # Without its unit.
    chosen_unit: str | None  # The user's, which outranks a declared one.
    named_unit: str | None  # The one within the name, or that the name implies.
    is_chosen: bool = False


class Match(NamedTuple):
    taken: dict[str, Taken]
    values: dict[str, Choice]  # Roles for which the user gives one value in place of a column.
    waived: set[str]  # Roles of which the user says that the table has no such column.
    lookalikes: dict[str, str]  # For an absent role, an unused column whose name resembles it.
    used: set[Choice]


class _Table:
    """The columns that no role has taken yet."""

    def __init__(self, names: Sequence[str], ucds: Sequence[str]) -> None:
        self.names = names
        self.ucds = [ucd.lower().replace(" ", "") for ucd in ucds]
        self.free = [place for place, name in enumerate(names) if name and not name.endswith(".mask")]

    def named(self, wanted: Spelling, is_exact: bool = False) -> Taken | None:
        """The very spelling outranks another case, and a whole name one with a unit at its end."""
        found = [
            (depth, spelling.name != wanted.name, place, spelling)
            for place in self.free
            for depth, spelling in enumerate(spellings(self.names[place]))
            if spelling.name == wanted.name or (key(spelling.name) == key(wanted.name) and not is_exact)
        ]
        if not found:
            return None
        depth, is_other_case, place, spelling = min(found)
        places = tuple(each[2] for each in found if each[:2] == (0, is_other_case)) if not depth else (place,)
        return Taken(places, in_brackets(self.names[place]).name, None, spelling.unit or wanted.unit)

    def described(self, pattern: str) -> Taken | None:
        """Of several columns with the UCD, only the one marked as the main one will do."""
        found = [
            place
            for place in self.free
            if place < len(self.ucds) and re.fullmatch(pattern, self.ucds[place].replace(";meta.main", ""))
        ]
        found = [place for place in found if "meta.main" in self.ucds[place]] or found
        if len(found) != 1:
            return None
        name, unit = in_brackets(self.names[found[0]])
        return Taken((found[0],), name, None, unit)

    def take(self, taken: Taken) -> Taken:
        self.free = [place for place in self.free if place not in taken.places]
        return taken


def _names_of(role: Role, kind: Kind, taken: Mapping[str, Taken]) -> Iterator[Spelling]:
    """In the order of preference. An error is first looked for beside the column that holds its values."""
    own = [in_brackets(name) for name in (role.name, *role.aliases)]
    if role.error_of is None:
        yield from own
        return
    if found := taken.get(role.error_of):
        for value in spellings(found.name):
            yield from (Spelling(form.format(value.name), None) for form in _ERROR_NAMES)
        if number := re.fullmatch(r"col(\d+)", found.name):
            yield Spelling(f"col{int(number[1]) + 1}", None)
    yield from own
    values = kind.role(role.error_of)
    for name in (values.name, *values.aliases):
        yield from (Spelling(form.format(in_brackets(name).name), None) for form in _ERROR_NAMES)


def match(kind: Kind, names: Sequence[str], ucds: Sequence[str], choices: Mapping[str, Choice]) -> Match:
    table = _Table(names, ucds)
    result = Match({}, {}, set(), {}, set())
    _apply_choices(kind, table, choices, result)
    settled = {*result.values, *result.waived}
    roles = sorted(kind.roles, key=lambda role: role.error_of is not None)
    for by_ucd in (False, True):
        for role in (role for role in roles if role.name not in settled and role.name not in result.taken):
            is_exact = any(role.confusable and re.fullmatch(role.confusable, key(name)) for name in names)
            wanted = _names_of(role, kind, result.taken)
            found = (table.named(each, is_exact and len(key(each.name)) <= SHORT_NAME) for each in wanted)
            if taken := next(filter(None, found), None) or (by_ucd and _by_ucd(role, kind, table)):
                result.taken[role.name] = table.take(taken)
    for name, choice in choices.items():
        if not choice.name and name in result.taken:
            result.taken[name] = result.taken[name]._replace(chosen_unit=choice.unit, is_chosen=True)
            result.used.add(choice)
    return with_lookalikes(result, kind, [names[place] for place in table.free])


def with_lookalikes(found: Match, kind: Kind, unused: Sequence[str]) -> Match:
    """With the first of these names that resembles each absent role."""
    settled = {*found.taken, *found.values, *found.waived}
    lookalikes = {
        role.name: name
        for role in kind.roles
        for name in reversed(unused)
        if role.name not in settled and role.resembles and re.search(role.resembles, key(name))
        if role.error_of or not re.search(_ABOUT_A_VALUE, key(name))
    }
    return found._replace(lookalikes=lookalikes | found.lookalikes)


def _apply_choices(kind: Kind, table: _Table, choices: Mapping[str, Choice], result: Match) -> None:
    """A choice of a column that this table lacks is left for other tables."""
    for name, choice in choices.items():
        if choice.name and (taken := table.named(Spelling(choice.name, None))):
            result.taken[name] = table.take(taken._replace(chosen_unit=choice.unit, is_chosen=True))
        elif choice.name.lower() == NO_COLUMN:
            result.waived.add(name)
        elif choice.is_number:
            result.values[name] = choice
        else:
            continue
        result.used.add(choice)


def _by_ucd(role: Role, kind: Kind, table: _Table) -> Taken | None:
    of_values = kind.role(role.error_of).ucd if role.error_of else None
    pattern = role.ucd or (of_values and rf"stat\.error;(?:{of_values})")
    return table.described(pattern) if pattern else None
