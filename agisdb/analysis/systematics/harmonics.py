"""Vector spherical harmonics of a field on the sky, fitted by weighted least squares.

With the real, orthonormal Y_lm, whose degree one is sqrt(3 / 4 pi) times (y, z, x) for m = -1, 0, 1,

    spheroidal  S_lm = grad Y_lm / sqrt(l (l + 1)),        toroidal  T_lm = -u x S_lm.

Of degree one, T is a rotation w x u and S a glide g - u (u.g). Both vectors are sqrt(3 / 8 pi) times the
coefficients of m = 1, -1 and 0.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...udfs.support.jit import Floats, Ints

KINDS = ("toroidal", "spheroidal")
MOST_NUMBERS = 1 << 22  # The design matrix is formed in pieces of this size.
NEAREST_TO_POLE_DEG = 1e-7
SINGULAR_BELOW = 1e-10  # This is the normal matrix's least eigenvalue over its largest.


def degrees_and_orders(degree: int) -> tuple[Ints, Ints]:
    pairs = [(own, order) for own in range(1, degree + 1) for order in range(-own, own + 1)]
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


class Harmonics(NamedTuple):
    """The arrays are [kind, harmonic], in the order of ``degrees_and_orders``."""

    values: Floats
    errors: Floats

    def vector(self, kind: str) -> tuple[Floats, Floats]:
        """The rotation or the glide along x, y and z, and its errors."""
        values, errors = (math.sqrt(3 / (8 * math.pi)) * each[KINDS.index(kind), [2, 0, 1]] for each in self)
        return values, errors


def basis(ra: Floats, dec: Floats, degree: int) -> Floats:
    """[kind and harmonic, east or north, source]."""
    degrees, orders = degrees_and_orders(degree)
    colatitude = np.radians(np.clip(90 - dec, NEAREST_TO_POLE_DEG, 180 - NEAREST_TO_POLE_DEG))
    legendre, slope = special.sph_legendre_p_all(degree, degree, colatitude, diff_n=1)[
        :, degrees, abs(orders)
    ]
    scale = np.where(orders, (-1.0) ** orders * math.sqrt(2), 1.0) / np.sqrt(degrees * (degrees + 1))
    phase = abs(orders)[:, None] * np.radians(ra) - (orders < 0)[:, None] * np.pi / 2
    east = -(scale * abs(orders))[:, None] * legendre * np.sin(phase) / np.sin(colatitude)
    north = -scale[:, None] * slope * np.cos(phase)
    return np.concatenate([np.stack([north, -east], axis=1), np.stack([east, north], axis=1)])


def fit_harmonics(ra: Floats, dec: Floats, field: Floats, sigmas: Floats, degree: int) -> Harmonics | None:
    """``field`` and ``sigmas`` are [source, east or north]. None if the sources do not determine the fit.

    The errors are scaled by the residuals' own scatter.
    """
    size = 2 * degree * (degree + 2)
    normal, step = np.zeros((size + 1, size + 1)), MOST_NUMBERS // (2 * size)
    for first in range(0, len(ra), step):
        own = slice(first, first + step)
        equations = np.concatenate([basis(ra[own], dec[own], degree), field[own].T[None]]) / sigmas[own].T
        normal += equations.reshape(size + 1, -1) @ equations.reshape(size + 1, -1).T
    sizes = np.linalg.eigvalsh(normal[:-1, :-1])
    if field.size < 2 * size or sizes[0] <= SINGULAR_BELOW * sizes[-1]:
        return None
    covariance = np.linalg.inv(normal[:-1, :-1])
    values = covariance @ normal[-1, :-1]
    unit_variance = max(normal[-1, -1] - values @ normal[-1, :-1], 0.0) / (field.size - size)
    return Harmonics(values.reshape(2, -1), np.sqrt(unit_variance * covariance.diagonal()).reshape(2, -1))
