"""Rotations of the reference frame (Lindegren et al. 2012, A&A 538, A78, Sect. 6.1).

With orientation e and spin w, the frame quaternion is f(t) = Q[(t - epoch) w] Q(e), where Q turns by
a rotation vector. The axes turn by f, so the coordinates of a fixed vector v and an attitude a become

    v' = f^-1 v f  ~  v + v x (e + (t - epoch) w),        a' = f^-1 a,

and a proper motion vector m becomes f^-1 (m - w x r) f. In the triad (p, q, r) of east, north and
source, to first order,

    d(ra cos dec) = -q.e,    d(dec) = +p.e,    d(pmra) = -q.w,    d(pmdec) = +p.w.

The null vectors are these derivatives. Those of the sources have the opposite sign to the paper's,
so that sources and attitude move together. Epochs are Julian years of TCB.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ...models.attitude.quaternions import product
from ...models.sphere import dot, east, ra_dec, triad
from ...models.units import MAS
from ...udfs.support.jit import Floats


@dataclass(frozen=True, init=False, eq=False)
class FrameRotation:
    """A correction to the frame: the turn of its axes at `epoch`, and the rate of that turn."""

    orientation_mas: Floats
    spin_mas_yr: Floats
    epoch: float

    def __init__(self, orientation_mas: ArrayLike, spin_mas_yr: ArrayLike, epoch: float) -> None:
        object.__setattr__(self, "orientation_mas", np.array(orientation_mas, float).reshape(3))
        object.__setattr__(self, "spin_mas_yr", np.array(spin_mas_yr, float).reshape(3))
        object.__setattr__(self, "epoch", float(epoch))

    def at(self, years: ArrayLike) -> Rotation:
        """f^-1, which takes old coordinates to new ones."""
        spun = np.multiply.outer(np.asarray(years, float) - self.epoch, self.spin_mas_yr)
        return Rotation.from_rotvec(-MAS * self.orientation_mas) * Rotation.from_rotvec(-MAS * spun)


def rotate_state(state: Floats, rotation: FrameRotation, ref_epoch: float) -> Floats:
    """Rotate rows of r (3), p (3), parallax, pmra, pmdec. Further columns are copied."""
    r, p = state[:, 0:3], state[:, 3:6]
    motion = p * state[:, 7:8] + np.cross(r, p) * state[:, 8:9] - np.cross(rotation.spin_mas_yr, r)
    matrix = rotation.at(ref_epoch).as_matrix().T
    r, motion = r @ matrix, motion @ matrix
    r /= np.linalg.norm(r, axis=1, keepdims=True)
    p = east(r)
    result = np.array(state)
    result[:, 0:3], result[:, 3:6] = r, p
    result[:, 7], result[:, 8] = dot(motion, p), dot(motion, np.cross(r, p))
    return result


def rotate_sources(
    ra: Floats, dec: Floats, pmra: Floats, pmdec: Floats, rotation: FrameRotation, ref_epoch: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The same four in the new frame, in degrees and mas/yr. An unknown (NaN) motion stays unknown."""
    p, _, r = triad(ra, dec)
    state = rotate_state(np.column_stack([r, p, np.zeros(len(r)), pmra, pmdec]), rotation, ref_epoch)
    return *ra_dec(state[:, 0:3]), state[:, 7], state[:, 8]


def triad_turns(r: Floats, p: Floats, rotation: FrameRotation, ref_epoch: float) -> Floats:
    """Radians from each source's old east to its new east, counted towards north."""
    matrix = rotation.at(ref_epoch).as_matrix().T
    r, p = r @ matrix, p @ matrix
    new_east = east(r / np.linalg.norm(r, axis=1, keepdims=True))
    return np.arctan2(dot(new_east, np.cross(r, p)), dot(new_east, p))


def turn_matrices(turns: Floats, size: int = 5) -> Floats:
    """Jacobians [n, size, size] of ra, dec, parallax, pmra, pmdec and any further, unchanged parameters."""
    matrices = np.tile(np.eye(size), (len(turns), 1, 1))
    for i in (0, 3):
        matrices[:, i, i] = matrices[:, i + 1, i + 1] = np.cos(turns)
        matrices[:, i, i + 1], matrices[:, i + 1, i] = np.sin(turns), -np.sin(turns)
    return matrices


def rotate_covariances(matrices: Floats, turns: Floats) -> Floats:
    """Covariances [n, 5, 5] or [n, 6, 6] in the turned triads. Normal matrices transform alike."""
    jacobian = turn_matrices(turns, matrices.shape[-1])
    return jacobian @ matrices @ jacobian.swapaxes(1, 2)


def rotate_attitude(coefficients: Floats, years: Floats, rotation: FrameRotation) -> Floats:
    """Spline coefficients [n, 4] (x, y, z, w), each rotated at its own time. Lengths and signs are kept."""
    return product(rotation.at(years).as_quat(canonical=True), coefficients)
