"""Which sources a survey holds, and what the catalogue and the table of masses say of them."""

import logging
import re
from typing import NamedTuple, Self

import duckdb
import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...models.catalogue_columns import floats
from ...orbits.kepler import YEAR_DAYS
from ...query.session import Session
from ...sql import statement
from ...udfs.support.jit import Floats, Ints
from ..companions.elements import check_star
from ..companions.limits import DISTANCE_SIGMAS, solar_masses
from ..companions.star_masses import StarMasses

# The map's grid is one of these two, which are equally long.
PER_DECADE = 10
MASSES = 10 ** (np.arange(-5 * PER_DECADE, 2 * PER_DECADE + 1) / PER_DECADE)
SIZES_MAS = 10 ** (np.arange(-3 * PER_DECADE, 4 * PER_DECADE + 1) / PER_DECADE)
# A companion changes these columns of the catalogue.
_OUTCOMES = re.compile(
    r"\b(solution_type|n_orbits|n_parameters|period|significance|r?uwe|gof|flag_\w+|\w+_error"
    r"|astrometric_(chi2|gof|excess)\w*)\b",
    re.IGNORECASE,
)


def rows_by_condition(
    session: Session, name: str, option: str, condition: str, tables: dict[str, pa.Table], **parts: str
) -> pa.Table:
    """The result of a statement that holds a user's condition, which must be one expression."""
    try:
        duckdb.SQLExpression(condition)
        return session.arrow(statement(name, condition=condition, **parts), **tables)
    except (duckdb.Error, InputError, TypeError) as error:
        raise InputError(f"{option} {condition!r}: {str(error).splitlines()[0]}") from None


class Sample(NamedTuple):
    """By source, in the order of their identifiers."""

    catalogue: pa.Table
    source_ids: Ints
    is_solved: np.ndarray
    parallax: Floats  # It is NaN where it gives no distance.
    star_mass: Floats | None

    @classmethod
    def of(cls, session: Session, where: str | None, masses: float | StarMasses | None) -> Self:
        state = session.state
        if state.is_mission:
            raise InputError(f"{state.root} is a mission: export it --as epochs, and import that file")
        if not state.has("fits"):
            raise InputError(f"{state.root} has no solution yet: run `agisdb solve` first")
        rows = rows_by_condition(session, "survey/sample", "where", "true" if where is None else where, {})
        if not len(rows):
            raise InputError(f"{state.root}: no source meets the condition {where!r}")
        if outcome := _OUTCOMES.search(where or ""):
            logging.getLogger("agisdb").warning(
                f"The sample is chosen by {outcome[0]}, which a companion changes, so it biases an "
                "occurrence rate. Choose the stars by what they are, and the candidates with --cuts."
            )
        source_ids = rows["source_id"].to_numpy()
        parallax = floats(rows, "parallax")
        has_distance = parallax >= DISTANCE_SIGMAS * floats(rows, "parallax_error")
        return cls(
            rows.combine_chunks(),
            source_ids,
            rows["is_solved"].to_numpy(),
            np.where(has_distance, parallax, np.nan),
            _masses_of(source_ids, masses),
        )

    @property
    def is_mapped(self) -> np.ndarray:
        """Whether a source counts in the map, if it has limits. Masses need its own mass and distance."""
        if self.star_mass is None:
            return self.is_solved
        return self.is_solved & np.isfinite(self.star_mass + self.parallax)

    def grid_sizes_mas(self, period: float, numbers: Ints) -> Floats:
        """[point of the grid, source]: the size of the photocentre's orbit."""
        if self.star_mass is None:
            return np.tile(SIZES_MAS[:, None], len(numbers))
        masses = MASSES[:, None]
        return (
            self.parallax[numbers]
            * masses
            * (period / YEAR_DAYS / (self.star_mass[numbers] + masses)) ** (2 / 3)
        )


def _masses_of(source_ids: Ints, masses: float | StarMasses | None) -> Floats | None:
    if not isinstance(masses, StarMasses):
        check_star(masses)
        return None if masses is None else np.full(len(source_ids), solar_masses(masses))
    found, _ = masses.of(source_ids)
    if np.isnan(found).all():
        raise InputError(
            f"{masses.name} has a mass for none of the sources, such as {source_ids[0]}. "
            "Are its identifiers of the same data release?"
        )
    return found
