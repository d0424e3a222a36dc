"""Robust least squares for the orientation and spin of a catalogue against a reference.

The differences of one source have the standard errors s and the correlations R of catalogue and
reference together. Each difference is downweighted on its own, by the decay function w of its
normalised residual, as if its variance had grown to s^2 / w. With D = diag(sqrt w) the weight matrix is

    W = s^-1 D (D R D + I - D^2)^-1 D s^-1,

which also holds for w = 0: a quasar with an offset position still serves for the spin. Where the
residuals of positions or of motions scatter more than their errors say, as in a solution that has not
converged, those errors are scaled up to match. Where neither table states errors, the scatter gives them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.linalg import qr

from ...udfs.support.jit import Floats, Ints
from ...udfs.weights import DECAY, OUTLIER_BELOW, downweights
from .equations import COMPARED_INDEX, NON_ROTATING, POSITION, PROPER_MOTION, FrameEquations, frame_equations
from .rotation import FrameRotation

COMPONENTS = tuple(f"{name}_{axis}" for name in ("orientation", "spin", "acceleration") for axis in "xyz")
_PAIRS = (slice(0, 2), slice(2, 4))
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817
_LEAST_SCATTER_MAS = 1e-5
_STELLAR_MAS_YR, _STELLAR_SIGMAS = 2.0, 5.0
_CONVERGED_MAS = 1e-7
_CORRELATED_RATIO = 3.0  # Two scales within this factor keep the whole of their correlation.
_START_ROUNDS, _MOST_ROUNDS = 8, 100


@dataclass(frozen=True)
class FrameFit:
    """`rotation` is what aligns the catalogue. The acceleration is reported, and never applied."""

    rotation: FrameRotation
    acceleration_mas_yr: Floats
    covariance: Floats  # [9, 9] in the order of COMPONENTS; zero for what was not fitted
    n_non_rotating: int
    n_position: int
    n_proper_motion: int
    outlier_ids: Ints  # sources with a difference whose weight is below 0.2
    undetermined: tuple[str, ...]  # those COMPONENTS that were asked for, but left at zero
    n_moving: int  # of the sources taken for quasars, those that plainly move

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def orientation_error_mas(self) -> Floats:
        return self.errors[0:3]

    @property
    def spin_error_mas_yr(self) -> Floats:
        return self.errors[3:6]

    @property
    def acceleration_error_mas_yr(self) -> Floats:
        return self.errors[6:9]

    @property
    def n_sources(self) -> int:
        """Each source counts under one kind, outliers included."""
        return self.n_non_rotating + self.n_position + self.n_proper_motion

    @property
    def n_outliers(self) -> int:
        return len(self.outlier_ids)


class FrameGain(NamedTuple):
    """Errors x[m, 5] of these sources change the fitted orientation and spin by gain . x.

    After alignment, any source is left with its own error plus its null vectors times that change.
    """

    source_ids: Ints
    gain: Floats  # [6, m, 5]
    reference_covariance: Floats  # [6, 6], from the errors of the reference alone


def fit_frame(
    catalogue: pa.Table,
    reference: pa.Table,
    ref_epoch: float,
    *,
    acceleration: bool = False,
    robust: bool = True,
) -> FrameFit:
    """Fit at `ref_epoch`, the epoch of the catalogue. The tables are matched by `source_id`."""
    equations = frame_equations(catalogue, reference, ref_epoch)
    asked = 9 if acceleration else 6
    problem = _Problem(equations, asked)
    unknowns = np.zeros(9)
    weights, scales = equations.present.astype(float), np.ones(4)
    for count in range(_MOST_ROUNDS):
        residuals = equations.residuals(unknowns)
        if robust:
            weights, scales = problem.downweight(residuals)
        starting = robust and count < _START_ROUNDS
        gain, covariance = problem.solve(weights * problem.levelling if starting else weights, scales)
        step = np.einsum("kmi,mi->k", gain, residuals)
        unknowns += step
        if not starting and np.abs(step).max() < _CONVERGED_MAS:
            break
    kinds = np.bincount(equations.kinds, minlength=3)
    return FrameFit(
        rotation=FrameRotation(unknowns[0:3], unknowns[3:6], ref_epoch),
        acceleration_mas_yr=unknowns[6:9],
        covariance=covariance,
        n_non_rotating=int(kinds[NON_ROTATING]),
        n_position=int(kinds[POSITION]),
        n_proper_motion=int(kinds[PROPER_MOTION]),
        outlier_ids=equations.source_ids[(equations.present & (weights < OUTLIER_BELOW)).any(axis=1)],
        undetermined=tuple(COMPONENTS[k] for k in range(asked) if k not in problem.free),
        n_moving=_count_moving(equations, equations.residuals(unknowns)),
    )


def _count_moving(equations: FrameEquations, residuals: Floats) -> int:
    errors = np.sqrt(np.einsum("mii->mi", equations.catalogue_covariance)[:, 2:])
    moves = np.abs(residuals[:, 2:]) > np.maximum(_STELLAR_SIGMAS * errors, _STELLAR_MAS_YR)
    return int((moves.any(axis=1) & (equations.kinds != PROPER_MOTION)).sum())


def frame_gain(catalogue: pa.Table, reference: pa.Table, ref_epoch: float) -> FrameGain:
    """The linear map of `fit_frame` without downweighting or acceleration."""
    equations = frame_equations(catalogue, reference, ref_epoch)
    gain = _Problem(equations, 6).solve(equations.present.astype(float), np.ones(4))[0][:6]
    of_five = np.zeros((6, len(equations.source_ids), 5))
    of_five[:, :, COMPARED_INDEX] = gain
    covariance = np.einsum("kmi,mij,lmj->kl", gain, equations.reference_covariance, gain, optimize=True)
    return FrameGain(equations.source_ids, of_five, covariance)


class _Problem:
    """What stays the same from one round of reweighting to the next."""

    def __init__(self, equations: FrameEquations, unknowns: int) -> None:
        self.present = equations.present
        self.free = _determined(equations.design[self.present][:, :unknowns])
        self.design = equations.design[:, :, self.free]
        covariance = equations.catalogue_covariance + equations.reference_covariance
        stated = np.sqrt(np.einsum("mii->mi", covariance))
        typical, self.least_scales = np.ones(4), np.full(4, _LEAST_SCATTER_MAS)
        for pair in _PAIRS:
            errors = stated[:, pair][self.present[:, pair] & (stated[:, pair] > 0)]
            if errors.size:
                typical[pair], self.least_scales[pair] = np.median(errors), 1.0
        self.errors = np.where(stated > 0, stated, typical)
        # A little less than stated, so that a correlation rounded to 1 leaves the matrix invertible.
        self.correlations = (1 - 1e-9) * covariance / (self.errors[:, :, None] * self.errors[:, None, :])
        self.correlations[:, range(4), range(4)] = 1.0
        # At the start no source outweighs the typical one: an outlier with tiny errors would hold the fit.
        self.levelling = np.minimum(1.0, self.errors / typical) ** 2

    def downweight(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The weights [m, 4], and the factors [4] on the errors."""
        z, scales = residuals / self.errors, self.least_scales.copy()
        for pair in _PAIRS:
            sizes = np.abs(z[:, pair][self.present[:, pair]])
            if sizes.size:
                scales[pair] = np.maximum(scales[pair], np.median(sizes) / _MEDIAN_OF_ABSOLUTE_NORMAL)
        weights = downweights((z / scales).ravel(), DECAY).reshape(z.shape)
        return np.maximum(weights, 1e-30) * self.present, scales

    def solve(self, weights: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The gain [9, m, 4] from differences to unknowns, and the covariance [9, 9] of those."""
        root = np.sqrt(weights)
        # A large scatter of only the motions, or only the positions, is not correlated with the others.
        # If it were, the spin would grow to explain the positions, and the motions' scale with it.
        ratios = np.minimum.outer(scales, scales) / np.maximum.outer(scales, scales)
        correlations = self.correlations * np.minimum(_CORRELATED_RATIO * ratios, 1.0)
        inner = correlations * root[:, :, None] * root[:, None, :] + np.eye(4) * (1 - weights)[:, None, :]
        outer = (root / (self.errors * scales))[:, :, None]
        weighted = outer * np.linalg.solve(inner, outer * self.design)
        normal = np.tensordot(self.design, weighted, axes=([0, 1], [0, 1]))
        norms = np.sqrt(np.outer(np.diag(normal), np.diag(normal)))
        covariance = np.zeros((9, 9))
        covariance[np.ix_(self.free, self.free)] = np.linalg.pinv(normal / norms, hermitian=True) / norms
        return np.tensordot(covariance[:, self.free], weighted, axes=(1, 2)), covariance


def _determined(design: Floats) -> list[int]:
    """Independent columns: the best of the orientation first, then of the spin, then of the acceleration."""
    free: list[int] = []
    for first in range(0, design.shape[1] if len(design) else 0, 3):
        basis = np.linalg.qr(design[:, free])[0]
        block = design[:, first : first + 3]
        _, triangle, order = qr(block - basis @ (basis.T @ block), mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-5)
        free += sorted(first + int(k) for k in order[:rank])
    return free
