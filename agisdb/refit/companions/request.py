"""A search for orbits in a database: its options, checked against those of a solve and against the data."""

import hashlib
from typing import Any, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...formats.side import NamedTable
from ...solver.options import SolveOptions
from ...store.state import State
from ..importing import warn_if_unmatched
from ..orbits.options import OrbitOptions


class Search(NamedTuple):
    """What all its tasks read."""

    state: State
    options: OrbitOptions
    epoch_rv: pa.Table | None

    @classmethod
    def of(cls, state: State, options: OrbitOptions, epoch_rv: NamedTable | None, **others: Any) -> Self:
        """``others`` are the options of a solve that iterates, which must be as by default."""
        if state.is_mission:
            raise InputError(
                f"{state.root} is a mission, and orbits are fitted to epoch astrometry: "
                "solve it, export it --as epochs, and import or fit that file"
            )
        given = SolveOptions.of(state, **others)
        if given.blocks != "S":
            raise InputError(
                f"the model {options.model} holds attitude and calibration fixed: solve the blocks "
                f"{given.blocks} first, with the model 5p or 6p, and then the orbits, with no --blocks"
            )
        if given != SolveOptions.of(state):
            raise InputError(f"the model {options.model} takes one pass, and no scheme, order or tolerance")
        return cls(state, options, None if epoch_rv is None else _velocities_for(state, epoch_rv))

    @property
    def fingerprint(self) -> str:
        velocities = self.epoch_rv.to_pydict() if self.epoch_rv else None
        return hashlib.sha256(repr((self.options, velocities)).encode()).hexdigest()


def _velocities_for(state: State, given: NamedTable) -> pa.Table | None:
    """Those of the database's sources."""
    table = given.table
    ids = [each.sources["source_id"] for each in state.partitions]
    warn_if_unmatched(given, ids)
    known = pc.is_in(table["source_id"], pa.concat_arrays([each.combine_chunks() for each in ids]))
    return table.filter(known) or None
