"""A search for orbits in a database: its options, checked against those of a solve and against the data."""

import hashlib
from typing import Any, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from ...analysis.joint import digest_of
from ...errors import InputError
from ...formats.side import NamedTable
from ...priors.catalogue import Prior
from ...solver.options import SolveOptions
from ...store.state import Partition, State
from ..importing import warn_if_unmatched
from ..orbits.models import Beside
from ..orbits.options import OrbitOptions


class Search(NamedTuple):
    """What all its tasks read."""

    state: State
    options: OrbitOptions
    beside: Beside
    prior: Prior | str | None = None  # As it was given to the solve.

    @classmethod
    def of(
        cls,
        state: State,
        options: OrbitOptions,
        epoch_rv: NamedTable | None,
        photometry: NamedTable | None,
        prior: Prior | str | None,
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
        return cls(state, options, Beside(velocities or None, fluxes), prior)

    def beside_for(self, partition: Partition) -> Beside:
        """A new prior is stored only with the solution, so until then its rows are looked up."""
        if isinstance(self.prior, Prior):
            return self.beside._replace(
                prior=self.prior.of(partition.sources, self.state.settings.mission.ref_epoch)
            )
        stays = self.prior is None and self.state.has("prior")
        return self.beside._replace(prior=partition.table("prior")) if stays else self.beside

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.options, [table is None for table in self.beside])).encode())
        if isinstance(self.prior, Prior):
            digest.update(digest_of(self.prior).encode())
        elif self.prior is None and self.state.has("prior"):
            digest.update(self.state.notes["prior"]["sha256"].encode())
        for values in (values for table in self.beside if table is not None for values in table.columns):
            is_text = values.type == pa.string()
            digest.update(repr(values.to_pylist()).encode() if is_text else values.to_numpy().tobytes())
        return digest.hexdigest()
