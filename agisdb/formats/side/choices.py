"""``--column ROLE=NAME[UNIT]``: the user's word on which column plays a role.

The choices of a command hold for every table that it reads, however deep in the settings that is named. So
they are kept in a context variable for the length of the call.
"""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ...arguments import Columns
from ...config import suggestion
from ...errors import InputError
from ..columns import listed
from .roles import Kind, in_brackets

NO_COLUMN = "none"


class Choice(NamedTuple):
    text: str  # As the user wrote it.
    kind: str | None  # The only kind of table that it is for, as in `prior.ra`.
    role: str
    name: str  # A column, a number, "none", or empty for the column that would be taken anyway.
    unit: str | None

    @property
    def is_number(self) -> bool:
        return re.fullmatch(r"J?[-+]?\d+\.?\d*(e[-+]?\d+)?", self.name) is not None


def _parsed(text: str) -> Choice:
    role, equals, column = text.partition("=")
    kind, _, role = role.strip().lower().replace("-", "_").rpartition(".")
    name, unit = in_brackets(column)
    if not (equals and role and (name or unit)):
        raise InputError(
            f"--column {text!r}: write ROLE=NAME or ROLE=NAME[UNIT], as in 'radial_velocity=RVel[m/s]'"
        )
    return Choice(text, kind or None, role, name, unit)


class Choices:
    """It also remembers what was said of the tables, since a sweep reads them once for each mission."""

    def __init__(self, given: Columns) -> None:
        if isinstance(given, Mapping):
            given = [f"{role}={NO_COLUMN if name is None else name}" for role, name in given.items()]
        self.all = [_parsed(str(text)) for text in ([given] if isinstance(given, str) else given or ())]
        self.used: set[Choice] = set()
        self.seen: dict[str, tuple[Kind, object, tuple[str, ...]]] = {}  # The first table of each kind.
        self._said: set[str] = set()
        targets = [(choice.kind, choice.role) for choice in self.all]
        for choice, target in zip(self.all, targets, strict=True):
            if targets.count(target) > 1:
                raise InputError(f"--column gives {choice.role} twice; a role has one column")

    def of(self, kind: Kind) -> dict[str, Choice]:
        """By role. A choice that names the kind outranks one that does not."""
        roles = {role.name for role in kind.roles}
        fitting = [each for each in self.all if each.kind in (None, kind.name) and each.role in roles]
        return {each.role: each for each in sorted(fitting, key=lambda each: each.kind is not None)}

    def say(self, level: int, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            logging.getLogger("agisdb").log(level, message)

    def refuse_unused(self) -> None:
        """To be called once all the tables of a command are read."""
        for choice in self.all:
            if choice not in self.used:
                raise InputError(f"--column {choice.text}: {self._why_unused(choice)}.")

    def _why_unused(self, choice: Choice) -> str:
        tables = [table for name, table in self.seen.items() if choice.kind in (None, name)]
        if not tables:
            others = f"; it reads {', '.join(self.seen)}" if self.seen else ""
            return f"this command reads no table {choice.kind or 'beside the astrometry'}{others}"
        for kind, source, names in tables:
            if any(role.name == choice.role for role in kind.roles):
                return f"{source} has no column {choice.name or 'for that role'}; it has {listed(names)}"
        roles = list(dict.fromkeys(role.name for kind, _, _ in tables for role in kind.roles))
        hint = suggestion(choice.role, roles) or f"; the roles are {', '.join(roles)}"
        return f"there is no role {choice.role}{hint}".rstrip("?.")


_CURRENT: ContextVar[Choices | None] = ContextVar("column choices", default=None)


@contextmanager
def column_choices(given: Columns) -> Iterator[Choices]:
    """The choices for the tables that are read within. Any that no table has used is refused at the end."""
    choices = Choices(given)
    token = _CURRENT.set(choices)
    try:
        yield choices
    finally:
        _CURRENT.reset(token)
    choices.refuse_unused()


def current_choices() -> Choices:
    return _CURRENT.get() or Choices(None)
