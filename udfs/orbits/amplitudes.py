"""The integral over an orbit's four amplitudes, for a given period and shape, and a draw of them.

Let r and s be the moduli of the prograde and the retrograde amplitude. The semi-major axis is a = r + s, and
cos i = (r - s) / a. Isotropic orientations with a log-uniform in a range of logarithmic length L have the
density

    p = 1 / (4 pi² L a² r s).

A sum of Gaussians, on a ladder of sizes, comes close to that. Times the likelihood, which is a Gaussian too,
each has a known integral and is easy to draw from. Draws from that product are weighted by p over the sum of
the Gaussians, so their mean weight is an unbiased estimate of the true integral.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, kernel, stage, summing_stage
from .trials import NORMAL, PARALLAX_PULL, PULL

# The places in a trial's result. The pull is on the parallax, in units of its error.
LOG_INTEGRAL, PROGRADE_MAS, RETROGRADE_MAS, GAIN, PULL_ON_PARALLAX, N_RESULTS = 0, 1, 3, 5, 6, 7
# The rows of the scratch array: a Cholesky factor with its diagonal as reciprocals, and its solve of the
# pull.
_AA, _BA, _CA, _DA, _BB, _CB, _DB, _CC, _DC, _DD, _A, _B, _C, _D, _EXPONENT, _INTEGRAL, _N_ROWS = range(17)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(9, -1, -1))
_LOWEST_EXPONENT = -60.0


class Ladder(NamedTuple):
    """Gaussians of mean zero, by the reciprocals of their variances."""

    prograde: Floats
    retrograde: Floats
    height: Floats  # Each one's share of the sum, times both those reciprocals.
    smallest_mas: float
    largest_mas: float


@stage
def _decay(exponent: float) -> float:
    """exp(x) for x from -60 to 0, to nine digits, and zero below. The library's would not be vectorised."""
    part, value = max(exponent, _LOWEST_EXPONENT) * (1.0 / 256.0), 0.0
    for term in _TAYLOR:
        value = value * part + term
    for _ in range(8):
        value *= value
    return value if exponent > _LOWEST_EXPONENT else 0.0


@stage
def _factorise(sums: Floats, ladder: Ladder, scratch: Floats) -> None:
    """For each Gaussian, the normal matrix plus its reciprocal variances."""
    aa, ba, ca, da = sums[NORMAL], sums[NORMAL + 1], sums[NORMAL + 2], sums[NORMAL + 3]
    bb, cb, db = sums[NORMAL + 5], sums[NORMAL + 6], sums[NORMAL + 7]
    cc, dc, dd = sums[NORMAL + 10], sums[NORMAL + 11], sums[NORMAL + 15]
    a, b, c, d = sums[PULL], sums[PULL + 1], sums[PULL + 2], sums[PULL + 3]
    count = scratch.shape[1]
    for i in range(count):
        by_a = 1.0 / math.sqrt(abs(aa + ladder.prograde[i]))
        scratch[_AA, i], scratch[_BB, i] = by_a, bb + ladder.prograde[i] - (ba * by_a) ** 2
    for i in range(count):
        by_a = scratch[_AA, i]
        scratch[_BA, i], scratch[_CA, i], scratch[_DA, i], scratch[_A, i] = (
            ba * by_a,
            ca * by_a,
            da * by_a,
            a * by_a,
        )
    for i in range(count):
        by_b, first = 1.0 / math.sqrt(abs(scratch[_BB, i])), scratch[_BA, i]
        scratch[_BB, i], scratch[_B, i] = by_b, (b - first * scratch[_A, i]) * by_b
    for i in range(count):
        by_b, first = scratch[_BB, i], scratch[_BA, i]
        scratch[_CB, i] = (cb - first * scratch[_CA, i]) * by_b
        scratch[_DB, i] = (db - first * scratch[_DA, i]) * by_b
    for i in range(count):
        first, second = scratch[_CA, i], scratch[_CB, i]
        scratch[_CC, i] = 1.0 / math.sqrt(abs(cc + ladder.retrograde[i] - first**2 - second**2))
    for i in range(count):
        by_c, first, second = scratch[_CC, i], scratch[_CA, i], scratch[_CB, i]
        scratch[_DC, i] = (dc - first * scratch[_DA, i] - second * scratch[_DB, i]) * by_c
        scratch[_C, i] = (c - first * scratch[_A, i] - second * scratch[_B, i]) * by_c
    for i in range(count):
        first, second, third = scratch[_DA, i], scratch[_DB, i], scratch[_DC, i]
        scratch[_DD, i] = 1.0 / math.sqrt(abs(dd + ladder.retrograde[i] - first**2 - second**2 - third**2))
    for i in range(count):
        known = scratch[_DA, i] * scratch[_A, i] + scratch[_DB, i] * scratch[_B, i]
        scratch[_D, i] = (d - known - scratch[_DC, i] * scratch[_C, i]) * scratch[_DD, i]
    for i in range(count):
        squares = scratch[_A, i] ** 2 + scratch[_B, i] ** 2 + scratch[_C, i] ** 2 + scratch[_D, i] ** 2
        scratch[_EXPONENT, i] = 0.5 * squares


@stage
def _integrals(ladder: Ladder, scratch: Floats) -> float:
    """Leaves their running sum, over the exponential of the number that it returns."""
    count, top = scratch.shape[1], 0.0
    for i in range(count):
        top = max(top, scratch[_EXPONENT, i])
    for i in range(count):
        volume = scratch[_AA, i] * scratch[_BB, i] * scratch[_CC, i] * scratch[_DD, i]
        scratch[_INTEGRAL, i] = ladder.height[i] * volume * _decay(scratch[_EXPONENT, i] - top)
    for i in range(1, count):
        scratch[_INTEGRAL, i] += scratch[_INTEGRAL, i - 1]
    return top


@summing_stage
def _ladder_density(ladder: Ladder, ahead: float, back: float) -> float:
    """Times 4 pi², for the squared moduli of the two amplitudes."""
    total = 0.0
    for i in range(ladder.height.size):
        exponent = -0.5 * (ahead * ladder.prograde[i] + back * ladder.retrograde[i])
        total += ladder.height[i] * _decay(exponent)
    return total


@stage
def _drawn(scratch: Floats, i: int, normals: Floats) -> tuple[float, float, float, float]:
    d = (scratch[_D, i] + normals[3]) * scratch[_DD, i]
    c = (scratch[_C, i] + normals[2] - scratch[_DC, i] * d) * scratch[_CC, i]
    b = (scratch[_B, i] + normals[1] - scratch[_CB, i] * c - scratch[_DB, i] * d) * scratch[_BB, i]
    known = scratch[_BA, i] * b + scratch[_CA, i] * c + scratch[_DA, i] * d
    return (scratch[_A, i] + normals[0] - known) * scratch[_AA, i], b, c, d


@stage
def _describe(sums: Floats, out: Floats) -> None:
    """Fill in what the drawn amplitudes take off chi-square, and their pull on the parallax."""
    for j in range(4):
        amplitude = out[PROGRADE_MAS + j]
        out[GAIN] += 2.0 * amplitude * sums[PULL + j]
        out[PULL_ON_PARALLAX] += amplitude * sums[PARALLAX_PULL + j]
        for i in range(4):
            out[GAIN] -= amplitude * sums[NORMAL + 4 * j + i] * out[PROGRADE_MAS + i]


@kernel
def draw_amplitudes(sums: Floats, ladder: Ladder, normals: Floats, uniforms: Floats) -> Floats:
    """[trial, N_RESULTS]. The integral is that of the likelihood over a single star's.

    ``normals`` is [trial, draw, 4], and ``uniforms`` is [trial, 1 + draw]. One draw is kept, by its weight.
    """
    scratch, results = np.empty((_N_ROWS, ladder.height.size)), np.zeros((len(sums), N_RESULTS))
    count, last = normals.shape[1], ladder.height.size - 1
    length = math.log(ladder.largest_mas / ladder.smallest_mas)
    for trial in range(len(sums)):
        _factorise(sums[trial], ladder, scratch)
        top = _integrals(ladder, scratch)
        whole, weights, rung = scratch[_INTEGRAL, last], 0.0, 0
        for draw in range(count):
            while rung < last and scratch[_INTEGRAL, rung] * count < (draw + uniforms[trial, count]) * whole:
                rung += 1
            amplitudes = _drawn(scratch, rung, normals[trial, draw])
            ahead, back = amplitudes[0] ** 2 + amplitudes[1] ** 2, amplitudes[2] ** 2 + amplitudes[3] ** 2
            size = math.sqrt(ahead) + math.sqrt(back)
            if ladder.smallest_mas <= size <= ladder.largest_mas:
                weight = 1.0 / (size**2 * math.sqrt(ahead * back) * _ladder_density(ladder, ahead, back))
                weights += weight
                if uniforms[trial, draw] * weights <= weight:
                    for j in range(4):
                        results[trial, PROGRADE_MAS + j] = amplitudes[j]
        results[trial, LOG_INTEGRAL] = top + np.log(whole * weights / (count * length))
        _describe(sums[trial], results[trial])
    return results
