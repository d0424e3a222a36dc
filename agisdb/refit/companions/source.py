"""One source of a database of epoch astrometry, as means of its transits."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...models.sources import column
from ...orbits.kepler import PERIODS_DAYS
from ...orbits.model import linear_fit
from ...orbits.terms.variable import at_transits
from ...orbits.transits import Transits
from ...query.residuals import Piece
from ...query.session import Session
from ...sql import statement
from ...store.state import Partition
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup
from ..export import stored_epochs
from ..orbits.ccds import Ccds, ccds_of
from ..orbits.findings import doubts
from ..orbits.options import OrbitOptions
from ..orbits.photometry import lights_of


def checked_id(source_id: object) -> int:
    if not isinstance(source_id, Integral) or abs(int(source_id)) >= 2**63:
        raise InputError(f"source_id must be an integer of 64 bits, not {source_id!r}")
    return int(source_id)


@dataclass(frozen=True)
class Source:
    session: Session
    source_id: int
    partition: Partition
    place: Ints  # its one row

    @classmethod
    def of(cls, session: Session, source_id: object) -> Self:
        state, wanted = session.state, checked_id(source_id)
        if state.is_mission:
            raise InputError(f"{state.root} is a mission: export it --as epochs, and import that file")
        for partition, span in zip(state.partitions, state.tables["partitions"].to_pylist(), strict=True):
            if span["source_id_min"] <= wanted <= span["source_id_max"]:
                place = np.flatnonzero(partition.sources["source_id"].to_numpy() == wanted)
                if len(place):
                    return cls(session, wanted, partition, place)
        raise InputError(f"{state.root} has no source {wanted}")

    @cached_property
    def _catalogue(self) -> pa.Table:
        return self.session.arrow(statement("report/source", source_id=self.source_id))

    @cached_property
    def _row(self) -> dict[str, Any]:
        return self._catalogue.to_pylist()[0]

    @property
    def solution(self) -> dict[str, Any]:
        """Its row of the catalogue."""
        if (status := self._row["status"]) != "ok":
            cause = "run `agisdb solve`" if status == "not solved" else status
            raise InputError(
                f"{self.session.state.root} has no solution for source {self.source_id}: {cause}"
            )
        return self._row

    @property
    def has_orbit(self) -> bool:
        return self._row.get("solution_type") == "orbit"

    @property
    def options(self) -> OrbitOptions:
        """Those of the last search."""
        return OrbitOptions(**self.session.state.notes["orbits"])

    @property
    def doubts(self) -> list[str]:
        return doubts(self._catalogue, self.options, self.session.state.tables.get("epoch_rv"))

    @property
    def periods(self) -> tuple[float, float]:
        """Those of the last search."""
        options = self.session.state.notes["orbits"]
        return tuple(options["periods"]) if options else PERIODS_DAYS

    @cached_property
    def group(self) -> EpochGroup:
        return stored_epochs(self.session.observations, self.partition, self.place, keep_others=False)

    @cached_property
    def transits(self) -> Transits:
        """With the stated errors. Downweights count only after a search: others would cut into an orbit."""
        return self._ccds.means(np.zeros(1), self._downweights)

    @property
    def residuals_mas(self) -> Floats:
        """Of ``transits``."""
        residuals = self._ccds._replace(centroid_mas=column(self._fitted, "residual_al"))
        return residuals.means(np.zeros(1), self._downweights).centroid_mas

    @cached_property
    def weighted_residuals(self) -> Transits:
        """With the solution's own weights, and residuals in place of the centroids."""
        fitted = self._fitted
        residuals = self._ccds._replace(
            centroid_mas=column(fitted, "residual_al"), variance=column(fitted, "noise_al", np.inf) ** 2
        )
        return residuals.means(np.zeros(1), column(fitted, "weight_al"))

    @property
    def single_star_residuals_mas(self) -> Floats:
        """Of the transits of ``weighted_residuals``, had five parameters been fitted to them."""
        fitted = self._fitted
        ccds = self._ccds._replace(variance=column(fitted, "noise_al", np.inf) ** 2)
        transits = ccds.means(np.zeros(1), column(fitted, "weight_al"))
        return linear_fit(transits, []).residual / np.sqrt(transits.weight)

    @cached_property
    def flux(self) -> Floats:
        """In the transits of ``weighted_residuals``; NaN where it is unknown."""
        days, photometry = self.weighted_residuals.days, self.session.state.tables.get("epoch_photometry")
        light = None if photometry is None else lights_of(photometry, self.group, self._ccds).get(0)
        if light is None or not len(light.days):
            return np.full(len(days), np.nan)
        return at_transits(light.days, light.flux, days)

    @cached_property
    def _ccds(self) -> Ccds:
        state = self.session.state
        return ccds_of(self.group, state.notes["solution"]["all_rows"], state.settings.mission.ref_epoch)

    @property
    def _downweights(self) -> Floats | float:
        return column(self._fitted, "weight_al") if self.session.state.has("orbits") else 1.0

    @cached_property
    def _fitted(self) -> pa.Table:
        piece, names = (
            Piece(self.session.observations, self.partition, self.place),
            ("residual_al", "weight_al", "noise_al"),
        )
        piece.load(names)
        return pa.table({name: piece.column(name) for name in names})
