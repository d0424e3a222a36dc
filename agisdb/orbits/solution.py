"""All twelve parameters of an orbit, and their covariance, in a form that no orbit makes singular.

With the shape s = k + i h and the eccentric longitude F of ``udfs.orbits.refinement``, and with
q = 1 + sqrt(1 - e²), the place in the orbit's own plane is

    w = (q exp(i F) + s² exp(-i F) / q) / 2 - s.

On the sky, north + i east = prograde w + retrograde conj(w), with two complex amplitudes.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..udfs.support.jit import Floats
from .search import N_PARAMETERS, Minima
from .shapes import longitude
from .transits import Transits, sums_by_range

Complexes = NDArray[np.complex128]
# The five astrometric parameters come first. Each of the three complex ones takes two places.
PARALLAX, PROGRADE, RETROGRADE, FREQUENCY, SHAPE = 2, 5, 7, 9, 10
STEPS = np.array([5e-9, 3e-5, 3e-5])  # of frequency, k and h, for central differences
LARGEST_BENDING = 0.5  # as a share of the normal matrix, in any direction
LEAST_EIGENVALUE = 1e-15  # of a normal matrix with a unit diagonal


class Solution(NamedTuple):
    parameters: Floats  # [12, source]
    covariance: Floats  # [source, 12, 12]
    origin_days: Floats
    node_rad: Floats  # the ascending one, roughly, where velocities have told; else NaN


def as_complex(parameters: Floats, at: int) -> Complexes:
    return parameters[at] + 1j * parameters[at + 1]


def in_plane(days: Floats, frequency: Floats, k: Floats, h: Floats) -> tuple[Complexes, Complexes]:
    """w, and its change in a day. The days count from the origin of the phase."""
    shape, q = k + 1j * h, 1 + np.sqrt(1 - k**2 - h**2)
    turn = np.exp(1j * longitude(2 * np.pi * frequency * days, k, h))
    forward, backward = q * turn / 2, shape**2 * turn.conj() / (2 * q)
    rate = 2 * np.pi * frequency / (1 - (shape * turn.conj()).real)
    return forward + backward - shape, 1j * rate * (forward - backward)


def amplitude_columns(place: Complexes, east: Floats, north: Floats) -> Floats:
    """The along-scan offset's derivatives by the four parts of the amplitudes."""
    prograde, retrograde = place * (north - 1j * east), place.conj() * (north - 1j * east)
    return np.array([prograde.real, -prograde.imag, retrograde.real, -retrograde.imag])


def along_scan_mas(orbit: Floats, days: Floats, east: Floats, north: Floats) -> Floats:
    """``orbit`` has the twelve parameters for each observation; the first five are left out of the sum."""
    columns = amplitude_columns(in_plane(days, *orbit[FREQUENCY:])[0], east, north)
    return (columns * orbit[PROGRADE:FREQUENCY]).sum(axis=0)


def place_mas(orbit: Floats, days: Floats) -> Complexes:
    """North + i east of the barycentre, for the twelve parameters."""
    place, _ = in_plane(days, *orbit[FREQUENCY:])
    return as_complex(orbit, PROGRADE) * place + as_complex(orbit, RETROGRADE) * place.conj()


def inverse(normal: Floats) -> Floats:
    """Of each matrix. What the data leave open gets a vast variance; a matrix that is no use gets NaN."""
    scale = np.einsum("...ii->...i", normal) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(normal * scales, posinf=0.0, neginf=0.0))
    roots = vectors / np.sqrt(np.maximum(values, LEAST_EIGENVALUE))[..., None, :]
    return scales * (roots @ roots.swapaxes(-1, -2))


def _normal_matrices(columns: Floats, transits: Transits) -> Floats:
    rows = [sums_by_range(columns * (transits.weight * column), transits.offsets) for column in columns]
    return np.array(rows).transpose(2, 0, 1)


def _curvature(
    transits: Transits, days: Floats, orbit: Floats, linear: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """The normal matrix, and the weighted sum of the residuals times the model's second derivatives."""

    def around(step: Floats) -> tuple[Floats, Floats]:
        """The odd and the even part of what a step in frequency and shape does to the amplitudes' columns."""
        ahead, behind = (
            amplitude_columns(in_plane(days, *(orbit[FREQUENCY:] + way[:, None]))[0], *transits.design[:2])
            for way in (step, -step)
        )
        return (ahead - behind) / 2, ahead + behind - 2 * linear[PROGRADE:]

    def pull(values: Floats) -> Floats:
        return sums_by_range(transits.weight * residual * values, transits.offsets).T

    steps, amplitudes = np.diag(STEPS), orbit[PROGRADE:FREQUENCY]
    odd, even = zip(*map(around, steps), strict=True)
    slopes = (np.array(odd) * amplitudes).sum(axis=1) / STEPS[:, None]
    bending = np.zeros((len(transits.counts), N_PARAMETERS, N_PARAMETERS))
    for j, k in combinations_with_replacement(range(3), 2):
        second = even[j] if j == k else (around(steps[j] + steps[k])[1] - even[j] - even[k]) / 2
        bending[:, FREQUENCY + j, FREQUENCY + k] = pull((second * amplitudes).sum(axis=0)) / (
            STEPS[j] * STEPS[k]
        )
    bending[:, PROGRADE:FREQUENCY, FREQUENCY:] = pull(np.array(odd)) / STEPS
    bending += np.triu(bending, 1).swapaxes(1, 2)
    return _normal_matrices(np.concatenate([linear, slopes]), transits), bending


def _covariance(normal: Floats, bending: Floats) -> Floats:
    """The inverse of half the Hessian of chi-square. Where the two terms of that nearly cancel, as at a bound
    or in a flat valley, chi-square is no parabola, and the normal matrix alone is the better guide."""
    plain = inverse(normal)
    shares = np.linalg.eigvals(np.nan_to_num(plain @ bending, posinf=0.0, neginf=0.0))
    is_parabola = np.abs(shares).max(axis=1) < LARGEST_BENDING
    return np.where(is_parabola[:, None, None], inverse(normal - bending), plain)


def solution_at(minima: Minima, transits: Transits) -> Solution:
    days, scan = transits.days - np.repeat(minima.origin_days, transits.counts), transits.design[:2]
    parameters = np.zeros((N_PARAMETERS, len(minima.k)))
    parameters[FREQUENCY:] = minima.frequency, minima.k, minima.h
    place, _ = in_plane(days, *np.repeat(parameters[FREQUENCY:], transits.counts, axis=1))
    linear = np.concatenate([transits.design, amplitude_columns(place, *scan)])
    weights, residual = inverse(_normal_matrices(linear, transits)), transits.centroid_mas
    for _ in range(2):  # the second round removes the rounding errors of the first
        pull = sums_by_range(linear * (transits.weight * residual), transits.offsets)
        parameters[:FREQUENCY] += (weights * pull.T[:, None]).sum(axis=2).T
        orbit = np.repeat(parameters, transits.counts, axis=1)
        residual = transits.centroid_mas - (linear * orbit[:FREQUENCY]).sum(axis=0)
    normal, bending = _curvature(transits, days, orbit, linear, residual)
    covariance = _covariance(normal, bending)
    return Solution(parameters, covariance, minima.origin_days, np.full(len(minima.k), np.nan))
