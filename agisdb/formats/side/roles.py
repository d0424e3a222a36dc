"""What a kind of table holds, and how the names of its columns are compared."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..columns import Column
from ..values import snake_case

_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]\s*")
_UNIT_SUFFIXES = {
    suffix: unit
    for unit, suffixes in {
        "m/s": "ms mps m_s m/s ms-1",
        "km/s": "kms kmps km_s km/s kms-1",
        "mas/yr": "masyr mas_yr mas/yr",
        "mas": "mas",
        "arcsec": "arcsec",
        "deg": "deg degrees",
        "rad": "rad",
        "h": "hours hour hr",
        "yr": "yr year jyear",
        "d": "days",
        "jd": "jd",
        "mjd": "mjd",
        "rev": "rev obmt",
        "utc": "utc",
    }.items()
    for suffix in suffixes.split()
}
_SUFFIX = re.compile(f"(.+?)_({'|'.join(_UNIT_SUFFIXES)})")


@dataclass(frozen=True)
class Role(Column):
    """A column that may have any name. An alias may carry the unit that it implies, as in ``mnvel[m/s]``.

    If an optional role is absent, ``default`` says what is assumed in its place. A column whose name
    ``resembles`` the role, but is not certain to play it, gets a warning and is not used.
    """

    ucd: str | None = None  # A pattern that the whole Unified Content Descriptor must match.
    error_of: str | None = None  # The role whose uncertainty this is. Its names then follow from that one's.
    shares_unit: bool = False  # If only the error or only its value states a unit, both have that one.
    unit_of: str | None = None  # The role whose unit this one has, if it states none.
    resembles: str | None = None  # A pattern that is searched for in a name's key.
    default: str | None = None
    # In a table that has a column with such a key, an alias counts only in its very spelling.
    confusable: str | None = None
    looks_like: str = (
        r"\d"  # A column that is found by an alias must have this in its first cell, if that is text.
    )
    # Where a unit alone does not say enough: the unit for `parse`, from the name, the unit and the
    # description.
    scale: Callable[[str, str | None, str], str | None] | None = None
    usual_units: Sequence[str] = ()  # Units other than its own in which people give it.


class Kind(NamedTuple):
    name: str  # As the argument that takes the table is called.
    roles: tuple[Role, ...]
    signature: tuple[str, ...]  # A table that has none of these roles is of some other kind.
    # For a published file without a header: the names of its columns, from its first row.
    headerless: Callable[[Sequence[str]], tuple[str, ...] | None] | None = None
    example_header: str = ""

    def role(self, name: str) -> Role:
        return next(role for role in self.roles if role.name == name)


class Spelling(NamedTuple):
    """A name, apart from any unit within it."""

    name: str
    unit: str | None


def in_brackets(text: str) -> Spelling:
    """Splits ``RVel[m/s]`` and ``RV (m/s)``."""
    found = _UNIT_IN_BRACKETS.fullmatch(text)
    return Spelling(found[1].strip(), found[2].strip() or None) if found else Spelling(text.strip(), None)


@lru_cache(maxsize=4096)
def spellings(name: str) -> tuple[Spelling, ...]:
    """The ways to read a column's name: as it stands, and without an offset or a unit at its end."""
    bare = in_brackets(name)
    found = [bare]
    if offset := re.fullmatch(r"(.*?)[\s_]*[-−_][\s_]*2[,. ]?4[\d,. ]{5,}", bare.name):
        found.append(Spelling(offset[1], bare.unit))
    if suffix := _SUFFIX.fullmatch(snake_case(bare.name)):
        found.append(Spelling(suffix[1], bare.unit or _UNIT_SUFFIXES[suffix[2]]))
    return tuple(found)


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """What is left of a name without its case and its punctuation."""
    return re.sub(r"[\W_]", "", name.lower())
