"""The exact columns and normal equations of many trial orbits of one source.

A trial is (frequency, k, h), as in ``refinement``. Its four columns are those of the prograde and the
retrograde amplitude of ``orbits.solution``. Every equation has been multiplied by the root of its weight.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, kernel, stage, summing_stage
from .projection import COSINE, DAYS, N_ROWS, PADDING, SINE
from .refinement import longitudes

# The places in a trial's row of sums. The normal matrix is a full 4 by 4.
NORMAL, PULL, PARALLAX_PULL, N_SUMS = 0, 16, 20, 24


class Rows(NamedTuple):
    """A source's equations: those of its transits, and then those of an earlier catalogue."""

    days: Floats  # From the origin of the phase: of the transits, and then within the earlier mission.
    scan: Floats  # [2, transit]: east and north.
    response: Floats  # [2, earlier equation, its date]: to an offset east and north.
    basis: Floats  # Orthonormal rows for the linear parameters, with the parallax last.
    data: Floats  # Less what lies along the basis.


@kernel
def _scratch(days: Floats) -> Floats:
    scratch = np.zeros((N_ROWS, -(-days.size // PADDING) * PADDING))
    for i in range(days.size):
        scratch[DAYS, i] = days[i]
    return scratch


@stage
def _in_plane(k: float, h: float, cosine: float, sine: float) -> tuple[float, float]:
    """The real and the imaginary part of w, less its constant, from cos F and sin F."""
    share = 1.0 / (1.0 + math.sqrt(1.0 - k * k - h * h))
    mixed = share * h * k
    return (1.0 - share * h * h) * cosine + mixed * sine, (1.0 - share * k * k) * sine + mixed * cosine


@stage
def _columns(rows: Rows, scratch: Floats, trial: Floats, out: Floats) -> None:
    k, h, count = trial[1], trial[2], rows.scan.shape[1]
    longitudes(scratch, (trial[0], k, h))
    for i in range(scratch.shape[1]):
        x, y = _in_plane(k, h, scratch[COSINE, i], scratch[SINE, i])
        scratch[COSINE, i], scratch[SINE, i] = x - k, y - h
    for i in range(count):
        x, y, east, north = scratch[COSINE, i], scratch[SINE, i], rows.scan[0, i], rows.scan[1, i]
        out[0, i], out[1, i] = x * north + y * east, x * east - y * north
        out[2, i], out[3, i] = x * north - y * east, x * east + y * north
    for row in range(rows.response.shape[1]):
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for i in range(rows.response.shape[2]):
            x, y = scratch[COSINE, count + i], scratch[SINE, count + i]
            east, north = rows.response[0, row, i], rows.response[1, row, i]
            a, b, c, d = a + x * north, b + y * east, c + x * east, d + y * north
        out[0, count + row], out[1, count + row] = a + b, c - d
        out[2, count + row], out[3, count + row] = a - b, c + d


@summing_stage
def _products(columns: Floats, other: Floats) -> tuple[float, float, float, float]:
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for i in range(other.size):
        a += columns[0, i] * other[i]
        b += columns[1, i] * other[i]
        c += columns[2, i] * other[i]
        d += columns[3, i] * other[i]
    return a, b, c, d


@kernel
def trial_columns(rows: Rows, trials: Floats) -> Floats:
    """[trial, 4, equation]"""
    scratch, columns = _scratch(rows.days), np.zeros((len(trials), 4, rows.data.size))
    for trial in range(len(trials)):
        _columns(rows, scratch, trials[trial], columns[trial])
    return columns


@summing_stage
def _remove(values: Floats, unit: Floats) -> None:
    along = 0.0
    for i in range(unit.size):
        along += values[i] * unit[i]
    for i in range(unit.size):
        values[i] -= along * unit[i]


@kernel
def trial_residuals(rows: Rows, trials: Floats, stiffness: float) -> Floats:
    """[trial, equation], with the best amplitudes. Four more equations hold those to zero, as stiffly as
    given.
    """
    count = rows.data.size
    scratch, columns = _scratch(rows.days), np.empty((4, count + 4))
    residuals = np.zeros((len(trials), count + 4))
    for trial in range(len(trials)):
        columns.fill(0.0)
        _columns(rows, scratch, trials[trial], columns)
        for i in range(count):
            residuals[trial, i] = rows.data[i]
        for j in range(4):
            columns[j, count + j] = stiffness
            for basis in range(len(rows.basis)):
                _remove(columns[j], rows.basis[basis])
            for earlier in range(j):
                _remove(columns[j], columns[earlier])
            scale = 1.0 / math.sqrt(_products(columns, columns[j])[j])
            for i in range(count + 4):
                columns[j, i] *= scale
            _remove(residuals[trial], columns[j])
    return residuals


@kernel
def trial_sums(rows: Rows, trials: Floats) -> Floats:
    """[trial, N_SUMS], with the linear parameters eliminated.

    ``PARALLAX_PULL`` has the columns' products with the last row of the basis.
    """
    scratch, columns = _scratch(rows.days), np.zeros((4, rows.data.size))
    sums = np.empty((len(trials), N_SUMS))
    for trial in range(len(trials)):
        _columns(rows, scratch, trials[trial], columns)
        for j in range(4):
            along = _products(columns, columns[j])
            for i in range(4):
                sums[trial, NORMAL + 4 * j + i] = along[i]
        for basis in range(len(rows.basis)):
            along = _products(columns, rows.basis[basis])
            for j in range(4):
                sums[trial, PARALLAX_PULL + j] = along[j]
                for i in range(4):
                    sums[trial, NORMAL + 4 * j + i] -= along[j] * along[i]
        along = _products(columns, rows.data)
        for j in range(4):
            sums[trial, PULL + j] = along[j]
    return sums


@kernel
def trial_rates(days: Floats, trials: Floats) -> Floats:
    """[trial, 2, date]: the imaginary and the real part of the change of w in a day."""
    scratch, rates = _scratch(days), np.empty((len(trials), 2, days.size))
    for trial in range(len(trials)):
        frequency, k, h = trials[trial, 0], trials[trial, 1], trials[trial, 2]
        longitudes(scratch, (frequency, k, h))
        for i in range(days.size):
            cosine, sine = scratch[COSINE, i], scratch[SINE, i]
            rate = math.tau * frequency / (1.0 - k * cosine - h * sine)
            rates[trial, 1, i], rates[trial, 0, i] = _in_plane(k, h, -rate * sine, rate * cosine)
    return rates
