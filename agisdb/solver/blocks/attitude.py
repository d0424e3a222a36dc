"""The attitude block: its right-hand side, and its banded normal matrix K as a preconditioner.

The unknowns are the changes of the spline's coefficients, in mas. Turning all sources and the attitude
together changes almost no residual, so the six directions V that do this are taken out of every update:
the preconditioner is P K^-1 P', with P = 1 - V (V'KV)^-1 V'K. The frame rotator sets them instead,
or priors do: see ``frame``.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...models.attitude.model import Attitude
from ...models.spline import Knots
from ...udfs.linalg.attitude_normals import assemble_band
from ...udfs.linalg.cholesky import multiply_banded
from ...udfs.sums import ATTITUDE, MOMENTS
from ...udfs.support.jit import Floats, Ints
from ..linalg.segments import SegmentedFactor
from . import records
from .coarse import CoarseCorrection

SEGMENT_OVERLAP_KNOTS = 96  # the paper's 12 do not suffice for high orders and scaled missions
PIVOT_TOLERANCE = 1e-13
# Of the typical diagonal element, added to K alone. A coefficient at the edge of a gap, which the data
# barely touch, would otherwise take a step too large for the linearisation.
DAMPING = 1e-10


def powers_for(order: int) -> int:
    return 4 if order == 4 else 6


def powers_of(knots: Knots) -> int:
    return powers_for(knots.order)


def attitude_rhs(sums: pa.Table, knots: Knots, directions: int, components: int) -> Floats:
    """[direction, unknown]."""
    intervals, powers = len(knots.first), powers_of(knots)
    moments = records.dense(sums, ATTITUDE, intervals, directions * powers * 4).reshape(
        intervals, directions, powers, 4
    )
    return np.array(
        [knots.spread(moments[:, k, : knots.order, :components]).ravel() for k in range(directions)]
    )


class Normals(NamedTuple):
    band: Floats
    n_obs: Ints  # by knot interval

    @classmethod
    def of(cls, moments: Floats, knots: Knots, components: int) -> "Normals":
        """From [interval, 24 * powers], as ``assemble_band`` describes them."""
        moments = np.ascontiguousarray(moments).reshape(len(moments), 3, -1, 4)
        band = assemble_band(moments, knots.basis, knots.first, knots.n_coefficients, components)
        return cls(band, moments[:, 2, 0, 2].astype(np.int64))


def attitude_normals(sums: pa.Table, knots: Knots, components: int) -> Normals:
    return Normals.of(
        records.dense(sums, MOMENTS, len(knots.first), 24 * powers_of(knots)), knots, components
    )


class AttitudeBlock:
    def __init__(
        self, normals: Normals, attitude: Attitude, null: Floats | None, segment_knots: int | None
    ) -> None:
        """``null`` is V, or None for epoch astrometry, whose attitude has one component and no free frame."""
        band, self.n_obs = normals
        self._attitude, self.components = attitude, len(band) // attitude.knots.n_coefficients
        self.observed = band[:, 0].reshape(-1, self.components).any(axis=1)
        self._damping = DAMPING * float(np.median(band[band[:, 0] > 0, 0])) if self.observed.any() else 1.0
        band[:, 0] += self._damping
        segment = segment_knots and segment_knots * self.components
        self._factor = SegmentedFactor(
            band, segment, SEGMENT_OVERLAP_KNOTS * self.components, PIVOT_TOLERANCE
        )
        self.band = band
        self.coarse: CoarseCorrection | None = None
        self.coarse_tried = False
        self._null = self._dual = np.zeros((0, len(band)))
        if null is not None:
            self._null = null
            weighted = np.array([multiply_banded(band, vector) for vector in self._null])
            self._dual = np.linalg.pinv(weighted @ self._null.T, hermitian=True) @ weighted
        self._free = np.eye(len(self._null))

    def hold(self, held: Floats) -> tuple[Floats, Floats, Floats]:
        """Allow the turns that this projects on in a step. Returns them as rows, with V' and its dual."""
        self._free, turns = np.eye(6) - held, np.linalg.svd(held)[0].T[: round(np.trace(held))]
        return turns, turns @ self._null, turns @ held @ self._dual

    def solve(self, rhs: Floats, *, coarse: bool = True) -> Floats:
        rhs = rhs - (self._null @ rhs) @ self._dual
        update = (
            self.coarse.solve(rhs, self._factor.solve) if coarse and self.coarse else self._factor.solve(rhs)
        )
        return update - (self._dual @ update) @ self._null

    def explained(self, rhs: Floats) -> float:
        """What the attitude alone, frame included, takes from the objective."""
        return float(rhs @ self._factor.solve(rhs))

    def unbalanced(self, rhs: Floats) -> Floats:
        """P' times it, where P takes out the turns that are free."""
        return rhs - (self._null @ rhs @ self._free) @ self._dual

    def free_turn_in(self, vector: Floats) -> Floats:
        return self.of_frame(self._free @ self.frame_in(vector))

    def frame_in(self, vector: Floats) -> Floats:
        """The orientation and spin that a vector holds."""
        return self._dual @ vector

    def of_frame(self, frame: Floats) -> Floats:
        return frame[: len(self._null)] @ self._null

    def uncertainty(self) -> pa.Table:
        """For each interval: its observations, and the formal errors in mas about x, y and z mid-way."""
        knots, size = self._attitude.knots, self.components
        middles = knots.middles_ns
        (first, basis), inverse = knots.values(middles), self._factor.variances()
        covariance = np.zeros((len(middles), size, size))
        for a, b, c, d in np.ndindex(knots.order, knots.order, size, size):
            row, other = sorted((a * size + c, b * size + d))
            covariance[:, c, d] += basis[:, a] * basis[:, b] * inverse[first * size + row, other - row]
        if size == 1:
            variance = np.pad(covariance[:, 0], ((0, 0), (2, 0)), constant_values=np.nan)
        else:
            turn = self._attitude.turns(middles)
            variance = np.einsum("nik,nkl,nil->ni", turn, covariance, turn, optimize=True)
        variance[~(variance > 0) | (self.n_obs == 0)[:, None]] = np.nan
        errors = {
            f"error_{axis}": pa.array(np.sqrt(variance[:, k]), from_pandas=True)
            for k, axis in enumerate("xyz")
        }
        undetermined = (self.n_obs > 0) & (np.nan_to_num(variance).max(axis=1) * self._damping > 0.01)
        return pa.table({"n_obs": self.n_obs, **errors, "undetermined": undetermined})
