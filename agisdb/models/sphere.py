"""Directions on the sky, and their local triads."""

import numpy as np
from numpy.typing import ArrayLike

from ..udfs.support.jit import Floats


def triad(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Unit vectors p (east), q (north) and r (the source), each [n, 3], from degrees."""
    alpha, delta = np.radians(ra), np.radians(dec)
    p = np.stack([-np.sin(alpha), np.cos(alpha), np.zeros_like(alpha)], axis=-1)
    r = np.stack([np.cos(delta) * np.cos(alpha), np.cos(delta) * np.sin(alpha), np.sin(delta)], axis=-1)
    return p, np.cross(r, p), r


def east(r: Floats) -> Floats:
    """The unit vector p. At a pole it is that of ra = 0."""
    p = np.stack([-r[:, 1], r[:, 0], np.zeros(len(r))], axis=-1)
    p[(r[:, 0] == 0) & (r[:, 1] == 0), 1] = 1.0
    return p / np.hypot(p[:, :1], p[:, 1:2])


def ra_dec(r: Floats) -> tuple[Floats, Floats]:
    """Degrees, with 0 <= ra < 360, and ra = 0 at a pole."""
    p = east(r)
    ra = np.degrees(np.arctan2(-p[:, 0], p[:, 1])) % 360.0
    return np.where(ra == 360.0, 0.0, ra), np.degrees(np.arctan2(r[:, 2], np.hypot(r[:, 0], r[:, 1])))


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def source_null_vectors(r: Floats, p: Floats, ref_epoch: float = 0.0, epoch: float | None = None) -> Floats:
    """[6, n, 5]: the change of the five parameters per mas of orientation and per mas/yr of spin.

    `epoch` is that of the orientation, by default `ref_epoch`. The turn of a source's own proper motion
    is left out: 5e-9 of that motion per mas.
    """
    shift = np.stack([-np.cross(r, p).T, p.T], axis=-1)
    vectors = np.zeros((6, len(r), 5))
    vectors[:3, :, 0:2] = vectors[3:, :, 3:5] = shift
    if epoch is not None:
        vectors[3:, :, 0:2] = (ref_epoch - epoch) * shift
    return vectors
