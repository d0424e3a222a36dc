"""A loose prior on the attitude's coefficients that the observations barely touch.

At the edge of a gap, or where one field of view is empty, least squares would turn the attitude by minutes of
arc to absorb the noise of one transit. No linearisation holds that far, so no scheme would converge. Once a
coefficient's formal error is found to exceed ``WEAK`` errors of an observation, the objective therefore gains

    (offset / (WIDTH sigma))^2,

where the offset is the coefficient's change from then on, and sigma is the typical error of an observation.
A turn of the whole frame is no offset. The other coefficients have no prior.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..normal.gauge import Gauge
from ..store.state import State
from ..udfs.support.jit import Floats, Ints

TABLE = "attitude_prior"
WEAK, WIDTH = 1e3, 3e3


class WeakPrior(NamedTuple):
    unknowns: Ints  # The places of the weak coefficients in a vector of unknowns.
    offsets_mas: Floats
    weight: float

    @classmethod
    def for_variance(cls, observation_variance: float) -> "WeakPrior":
        """A prior that has no coefficients yet."""
        return cls(np.zeros(0, np.int64), np.zeros(0), 1 / (WIDTH**2 * observation_variance))

    @classmethod
    def of(cls, state: State, n_attitude: int) -> "WeakPrior":
        empty = cls.for_variance(state.notes["typical_variance"])
        if (table := state.tables.get(TABLE)) is None:
            return empty
        unknowns, offsets_mas = (column.to_numpy() for column in table.columns)
        solved = unknowns < n_attitude
        return cls(unknowns[solved], offsets_mas[solved], empty.weight)

    def stored(self, state: State) -> State:
        if not len(self.unknowns):
            return state
        return state.with_tables(**{TABLE: pa.table({"unknown": self.unknowns, "offset": self.offsets_mas})})

    @property
    def objective(self) -> float:
        return self.weight * float(self.offsets_mas @ self.offsets_mas)

    def extended(self, variances: Floats, observation_variance: float) -> "WeakPrior":
        """Add the coefficients that these variances show to be weak. That leaves the objective as it is."""
        new = np.setdiff1d(np.flatnonzero(variances > WEAK**2 * observation_variance), self.unknowns)
        return self._replace(
            unknowns=np.append(self.unknowns, new), offsets_mas=np.pad(self.offsets_mas, (0, len(new)))
        )

    def moved(self, step: Floats, gauge: Gauge) -> "WeakPrior":
        return self._replace(offsets_mas=self.offsets_mas + self._offsets_of(step, gauge))

    def add_rhs(self, rhs: Floats, gauge: Gauge) -> None:
        self._add_gradient(rhs, -self.offsets_mas, gauge)

    def add_product(self, product: Floats, direction: Floats, gauge: Gauge) -> None:
        self._add_gradient(product, self._offsets_of(direction, gauge), gauge)

    def _offsets_of(self, step: Floats, gauge: Gauge) -> Floats:
        if not len(self.unknowns):
            return np.zeros(0)
        return gauge.without_turns(step[: gauge.size])[self.unknowns]

    def _add_gradient(self, total: Floats, offsets_mas: Floats, gauge: Gauge) -> None:
        if len(self.unknowns):
            gradient = np.bincount(self.unknowns, self.weight * offsets_mas, gauge.size).astype(float)
            total[: gauge.size] += gauge.without_torques(gradient)
