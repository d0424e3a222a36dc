"""From a trial orbit to the nearest minimum of chi-square.

A trial is (frequency, k, h), with k + i h = e exp(i p), and p the phase 2 pi frequency t of periastron. The
eccentric longitude F = E + p obeys F - k sin F + h cos F = 2 pi frequency t. Up to a constant, which the
position takes up, any orbit is a sum of cos F and sin F east and north. Nothing here is singular at e = 0.

Those four amplitudes are eliminated like the astrometric parameters (variable projection, in Kaufman's
form), and Levenberg-Marquardt steps move the other three, along

    dF = (2 pi t dfrequency + sin F dk - cos F dh) / (1 - k cos F - h sin F).
"""

import math
from typing import NamedTuple

import numpy as np

from ..physics import kepler
from ..support.jit import Floats, stage
from .projection import (
    ANOMALY,
    COSINE,
    DATA,
    DAYS,
    EAST,
    MEAN,
    NORTH,
    ORBIT,
    RESIDUAL,
    SINE,
    SLOPES,
    dot,
    orthonormalise,
    remove,
)

MAX_ECCENTRICITY = 0.99
MAX_STEPS = 150
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-12
HELD = 1e8  # the stiffness of a bound, relative to the curvature
Trial = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # 00, 01, 02, 11, 12, 22


class Goal(NamedTuple):
    """Where a refinement may go, and when it ends."""

    lowest: float  # frequency, per day
    highest: float
    tolerance: float  # of chi-square, in units of its mean by transit
    give_up_above: float  # a chi-square


@stage
def longitudes(rows: Floats, trial: Trial) -> None:
    """Fill the rows COSINE and SINE."""
    frequency, k, h = trial
    eccentricity, phase = math.sqrt(k * k + h * h), math.atan2(h, k)
    for i in range(rows.shape[1]):
        rows[MEAN, i] = kepler.within_half_a_turn(math.tau * frequency * rows[DAYS, i] - phase)
        rows[ANOMALY, i] = kepler.first_guess(rows[MEAN, i], eccentricity)
    for _ in range(kepler.MAX_STEPS):
        moving = 0
        for i in range(rows.shape[1]):
            step = kepler.halley_step(rows[ANOMALY, i], rows[MEAN, i], eccentricity)
            rows[ANOMALY, i] += step
            moving += abs(step) > kepler.LAST_STEP_RAD
        if not moving:
            break
    for i in range(rows.shape[1]):
        rows[SINE, i], rows[COSINE, i] = kepler.sine_cosine(
            kepler.within_half_a_turn(rows[ANOMALY, i] + phase)
        )


@stage
def chi2_of(rows: Floats, triangle: Floats, amplitudes: Floats, trial: Trial) -> float:
    """Leaves the residuals, and the amplitudes of cos F east, cos F north, sin F east and sin F north."""
    longitudes(rows, trial)
    for i in range(rows.shape[1]):
        rows[RESIDUAL, i] = rows[DATA, i]
    for j in range(4):
        for i in range(rows.shape[1]):
            rows[ORBIT + j, i] = rows[COSINE + j // 2, i] * rows[EAST + j % 2, i]
        orthonormalise(rows, ORBIT + j, triangle)
        amplitudes[j] = remove(rows, RESIDUAL, ORBIT + j)
    for j in range(3, -1, -1):
        for later in range(j + 1, 4):
            amplitudes[j] -= triangle[ORBIT + j, ORBIT + later] * amplitudes[later]
        amplitudes[j] *= triangle[ORBIT + j, ORBIT + j]
    return dot(rows, RESIDUAL, RESIDUAL)


@stage
def _normal_equations(rows: Floats, amplitudes: Floats, trial: Trial) -> tuple[Symmetric, Trial]:
    """After ``chi2_of`` the same trial."""
    _, k, h = trial
    cos_east, cos_north, sin_east, sin_north = amplitudes[0], amplitudes[1], amplitudes[2], amplitudes[3]
    for i in range(rows.shape[1]):
        cosine, sine, east, north = rows[COSINE, i], rows[SINE, i], rows[EAST, i], rows[NORTH, i]
        rate = cosine * (sin_east * east + sin_north * north) - sine * (cos_east * east + cos_north * north)
        rows[SLOPES, i] = rate / (1.0 - k * cosine - h * sine)
    for i in range(rows.shape[1]):
        rate = rows[SLOPES, i]
        rows[SLOPES + 1, i], rows[SLOPES + 2, i] = rate * rows[SINE, i], -rate * rows[COSINE, i]
        rows[SLOPES, i] = rate * math.tau * rows[DAYS, i]
    a, b, c, r = SLOPES, SLOPES + 1, SLOPES + 2, RESIDUAL
    for basis in range(SLOPES):
        for row in range(a, c + 1):
            remove(rows, row, basis)
    normal = (
        dot(rows, a, a),
        dot(rows, a, b),
        dot(rows, a, c),
        dot(rows, b, b),
        dot(rows, b, c),
        dot(rows, c, c),
    )
    return normal, (dot(rows, a, r), dot(rows, b, r), dot(rows, c, r))


@stage
def _solved(normal: Symmetric, pull: Trial) -> Trial:
    ff, fk, fh, kk, kh, hh = normal
    kk, kh, hh = kk - fk * fk / ff, kh - fk * fh / ff, hh - fh * fh / ff
    by_k, by_h = pull[1] - fk / ff * pull[0], pull[2] - fh / ff * pull[0]
    dh = (by_h - kh / kk * by_k) / (hh - kh * kh / kk)
    dk = (by_k - kh * dh) / kk
    return (pull[0] - fk * dk - fh * dh) / ff, dk, dh


@stage
def _step(normal: Symmetric, pull: Trial, trial: Trial, damping: float, goal: Goal) -> tuple[Trial, float]:
    """The next trial, which slides along a bound that it would cross, and the gain that is expected."""
    frequency, k, h = trial
    ff, fk, fh, kk, kh, hh = normal
    shape = 0.5 * (kk + hh)
    ff, kk, hh = ff * (1.0 + damping), kk + damping * shape, hh + damping * shape
    df, dk, dh = _solved((ff, fk, fh, kk, kh, hh), pull)
    for _ in range(2):
        if (frequency <= goal.lowest and df < 0) or (frequency >= goal.highest and df > 0):
            ff *= HELD
        elif k * k + h * h > MAX_ECCENTRICITY**2 - 1e-9 and k * dk + h * dh > 0:
            kk, kh, hh = kk + HELD * shape * k * k, kh + HELD * shape * k * h, hh + HELD * shape * h * h
        else:
            break
        df, dk, dh = _solved((ff, fk, fh, kk, kh, hh), pull)
    inside = min(1.0, MAX_ECCENTRICITY / math.sqrt((k + dk) ** 2 + (h + dh) ** 2))
    moved = min(max(frequency + df, goal.lowest), goal.highest), (k + dk) * inside, (h + dh) * inside
    return moved, df * pull[0] + dk * pull[1] + dh * pull[2]


@stage
def refine(
    rows: Floats, triangle: Floats, amplitudes: Floats, trial: Trial, goal: Goal
) -> tuple[Trial, float]:
    """The minimum, and its chi-square."""
    chi2, damping, moved, expected = math.inf, FIRST_DAMPING, trial, 0.0
    normal, pull = (1.0, 0.0, 0.0, 1.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    for count in range(MAX_STEPS):
        tried = chi2_of(rows, triangle, amplitudes, moved)
        enough = goal.tolerance * min(tried, chi2) / rows.shape[1]
        if tried < chi2:
            damping *= (
                0.2 if chi2 - tried > 0.6 * expected else 1.0 if chi2 - tried > 0.25 * expected else 3.0
            )
            trial, chi2 = moved, tried
            normal, pull = _normal_equations(rows, amplitudes, trial)
            _, remaining = _step(normal, pull, trial, np.float64(LEAST_DAMPING), goal)
            if remaining < enough or (count > 2 and chi2 - 3.0 * remaining > goal.give_up_above):
                break
        else:
            damping *= 8.0
        moved, expected = _step(normal, pull, trial, damping, goal)
        if not expected > 0.1 * enough:
            break
    return trial, chi2
