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
from ..orbits.fit import Beside
from ..orbits.options import OrbitOptions


class Search(NamedTuple):
    """What all its tasks read."""

    state: State
    options: OrbitOptions
    beside: Beside

    @classmethod
    def of(
        cls,
        state: State,
        options: OrbitOptions,
        epoch_rv: NamedTable | None,
        photometry: NamedTable | None,
        **others: Any,
    ) -> Self:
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
        ids = pa.concat_tables(each.sources.select(["source_id"]) for each in state.partitions)["source_id"]
        if epoch_rv:
            warn_if_unmatched(epoch_rv, [ids])
        velocities, fluxes = (
            each.table.filter(pc.is_in(each.table["source_id"], ids)).combine_chunks() if each else None
            for each in (epoch_rv, photometry)
        )
        return cls(state, options, Beside(velocities or None, fluxes))

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.options, [table is None for table in self.beside])).encode())
        for values in (values for table in self.beside if table is not None for values in table.columns):
            is_text = values.type == pa.string()
            digest.update(repr(values.to_pylist()).encode() if is_text else values.to_numpy().tobytes())
        return digest.hexdigest()
