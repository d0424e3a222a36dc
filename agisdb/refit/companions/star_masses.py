"""The masses of stars: one number for all, or a table by source."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ...arguments import TableLike, is_table
from ...errors import InputError
from ...formats.faults import Fault
from ...formats.side import Kind, Role, SideTable, read_side_table
from ...formats.side.catalogue import role
from ...models.catalogue_columns import floats
from ...udfs.support.jit import Floats, Ints

HEAVIEST = 1000.0  # No star has so many solar masses.


def _mass(name: str, aliases: str, **more: Any) -> Role:
    return Role(name, pa.float64(), "solMass", name == "star_mass", aliases.split(), **more)


STAR_MASSES = Kind(
    "star_mass",
    (
        role("source_id", required=True, complete=True),
        _mass(
            "star_mass",
            # A plain "mass" comes last, since beside any of the others it may be the companion's.
            "mass_flame stellar_mass mstar st_mass mass_flame_spec m1 mass50 mass",
            ucd=r"phys\.mass",
            resembles="mass(?!.*(lower|upper))",
            looks_like=r"\d|(?i:inf)",
        ),
        _mass("star_mass_error", "", error_of="star_mass", shares_unit=True),
        _mass(
            "star_mass_lower",
            "mass_flame_lower b_Mass-Flame mass_lower mass_flame_spec_lower m1_lower mass16",
            unit_of="star_mass",
        ),
        _mass(
            "star_mass_upper",
            "mass_flame_upper B_Mass-Flame mass_upper mass_flame_spec_upper m1_upper mass84",
            unit_of="star_mass",
        ),
    ),
    signature=("star_mass",),
    example_header="source_id,star_mass,star_mass_error",
)


@dataclass(frozen=True, eq=False)
class StarMasses:
    """In solar masses, sorted by source. At least one source is listed."""

    name: str
    source_ids: Ints
    mass: Floats
    error: Floats

    def of(self, source_ids: ArrayLike) -> tuple[Floats, Floats]:
        """The masses, NaN where a source is not listed, and their errors, 0 where none is given."""
        wanted = np.asarray(source_ids, np.int64)
        places = np.minimum(np.searchsorted(self.source_ids, wanted), len(self.source_ids) - 1)
        is_listed = self.source_ids[places] == wanted
        return np.where(is_listed, self.mass[places], np.nan), np.where(is_listed, self.error[places], 0.0)


def read_star_masses(given: TableLike) -> StarMasses:
    """Rows without a mass are left out, and a repeated row counts once."""
    read = read_side_table(given, STAR_MASSES)
    mass = read.table["star_mass"].to_numpy()
    read.refuse(mass <= 0, "star_mass", "is not above zero. Leave the cell empty if the mass is unknown")
    read.refuse(mass > HEAVIEST, "star_mass", "is too many solar masses for a star", unit="kg")
    error = _errors(read, mass)
    rows = np.flatnonzero(np.isfinite(mass))
    if not len(rows):
        read.fail(Fault(f"no row has a mass in the column {read.column_of('star_mass')}"))
    listed = read.table["source_id"].to_numpy()
    source_ids, first, place = np.unique(listed[rows], return_index=True, return_inverse=True)
    is_contradicted = np.zeros(len(mass), bool)
    is_contradicted[rows] = mass[rows] != mass[rows[first]][place]
    read.refuse(is_contradicted, "source_id", "has another mass in an earlier row. Keep one of them")
    read.tell()
    return StarMasses(read.name, source_ids, mass[rows[first]], error[rows[first]])


def _errors(read: SideTable, mass: Floats) -> Floats:
    """Gaia gives the 16th and the 84th percentile, and half their distance is taken for the error."""
    lower, upper, stated = (floats(read.table, f"star_mass_{name}") for name in ("lower", "upper", "error"))
    read.refuse(stated < 0, "star_mass_error", "is negative")
    cause = "the mass. It must be a percentile of the mass, and not a distance from it"
    read.refuse(lower > mass, "star_mass_lower", f"is above {cause}")
    read.refuse(upper < mass, "star_mass_upper", f"is below {cause}")
    either_side = np.fmax(upper - mass, mass - lower)
    spread = np.where(np.isnan(upper - lower), either_side, (upper - lower) / 2)
    return np.nan_to_num(np.where(np.isnan(stated), spread, stated))


def number_or_table(given: float | TableLike | None) -> float | StarMasses | None:
    """A star's mass as the user gave it. Text is a number if it reads as one, and else a file's name.

    Call it within ``column_choices``. A number is returned unchecked.
    """
    if isinstance(given, str):
        try:
            return float(given)
        except ValueError:
            return read_star_masses(given)
    first = given[0] if isinstance(given, list | tuple) and given else given
    return read_star_masses(given) if isinstance(first, str | os.PathLike) or is_table(first) else given


def star_mass_of(masses: float | StarMasses | None, source_id: int) -> tuple[float | None, float]:
    """One source's mass and its error, which is 0 unless a table gives one."""
    if not isinstance(masses, StarMasses):
        return masses, 0.0
    mass, error = masses.of(source_id)
    if np.isnan(mass):
        raise InputError(f"{masses.name} has no mass for source {source_id}")
    return float(mass), float(error)
