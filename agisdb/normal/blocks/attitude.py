"""The attitude block: its right-hand side, and its banded normal matrix K as a preconditioner.

The unknowns are the changes of the spline's coefficients, in mas.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...models.attitude.model import Attitude
from ...models.spline import Knots
from ...udfs.linalg.attitude_normals import assemble_band
from ...udfs.sums import ATTITUDE, MOMENTS
from ...udfs.support.jit import Floats, Ints
from ..linalg.segments import Each, SegmentedFactor
from . import records
from .coarse import CoarseCorrection

SEGMENT_KNOTS = 8192  # A solve of so many outlasts its handing to a thread.
SEGMENT_OVERLAP_KNOTS = 96  # the paper's 12 do not suffice for high orders and scaled missions
PIVOT_TOLERANCE = 1e-13
# Unless a caller states one, this share of the typical diagonal element keeps K regular.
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
        self,
        normals: Normals,
        attitude: Attitude,
        segment_knots: int | None,
        each: Each,
        damping: float | None = None,
    ) -> None:
        """``each`` maps a function over the segments. ``damping`` is added to the diagonal."""
        self.band, self.n_obs = normals
        diagonal = self.band[:, 0]
        self._attitude = attitude
        self.components = len(diagonal) // attitude.knots.n_coefficients
        self.observed = diagonal.reshape(-1, self.components).any(axis=1)
        self._segment = (segment_knots or SEGMENT_KNOTS) * self.components
        self._each = each
        self._weakest = damping or (
            DAMPING * float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0
        )
        diagonal += self._weakest
        self.coarse: CoarseCorrection | None = None
        self.coarse_tried = False

    @cached_property
    def _factor(self) -> SegmentedFactor:
        overlap = SEGMENT_OVERLAP_KNOTS * self.components
        return SegmentedFactor(self.band, self._segment, overlap, PIVOT_TOLERANCE, self._each)

    def add_prior(self, unknowns: Ints, weight: float) -> None:
        """Add a weight to the diagonal in these places."""
        if len(unknowns):
            self.band[unknowns, 0] += weight
            self._weakest = max(self._weakest, weight)
            vars(self).pop("_factor", None)

    def variances(self) -> Floats:
        """The diagonal of K^-1. It is zero for the coefficients that no observation touches."""
        variances = self._factor.variances()[:, 0]
        variances[self._factor.undetermined] = np.inf
        return np.where(np.repeat(self.observed, self.components), variances, 0.0)

    def solve(self, rhs: Floats, *, coarse: bool = True) -> Floats:
        """K^-1 times a right-hand side, with the coarse correction if there is one and it is wanted."""
        if coarse and self.coarse:
            return self.coarse.solve(rhs, self._factor.solve)
        return self._factor.solve(rhs)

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
        undetermined = (self.n_obs > 0) & (np.nan_to_num(variance).max(axis=1) * self._weakest > 0.01)
        return pa.table({"n_obs": self.n_obs, **errors, "undetermined": undetermined})
