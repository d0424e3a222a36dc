"""Kepler's equation, E - e sin E = M, by Halley's method from Danby's start, E = M + 0.85 e sign(M).

Sines are polynomials here, since a call to the library's would keep a loop from being vectorised.
"""

import math

import numpy as np

from ..support.jit import Floats, kernel, stage

MAX_STEPS = 30
LAST_STEP_RAD = 1e-5  # the error after a step is of the order of its cube
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@stage
def sine_cosine(angle_rad: float) -> tuple[float, float]:
    """To 1e-15 within half a turn of zero, by the series of the half angle."""
    half = 0.5 * angle_rad
    square, sine, cosine = half * half, 0.0, 0.0
    for term in _SINE:
        sine = sine * square + term
    for term in _COSINE:
        cosine = cosine * square + term
    sine *= half
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@stage
def within_half_a_turn(angle_rad: float) -> float:
    return angle_rad - math.tau * np.rint(angle_rad * (1.0 / math.tau))


@stage
def first_guess(mean_anomaly: float, eccentricity: float) -> float:
    return mean_anomaly + math.copysign(0.85 * eccentricity, mean_anomaly)


@stage
def halley_step(anomaly: float, mean_anomaly: float, eccentricity: float) -> float:
    sine, cosine = sine_cosine(anomaly)
    excess, slope = anomaly - eccentricity * sine - mean_anomaly, 1.0 - eccentricity * cosine
    return -excess * slope / (slope * slope - 0.5 * excess * eccentricity * sine)


@kernel
def eccentric_anomalies(mean_anomaly: Floats, eccentricity: Floats) -> Floats:
    """Between -pi and pi."""
    result = np.empty(mean_anomaly.size)
    for i in range(result.size):
        mean = within_half_a_turn(mean_anomaly[i])
        anomaly = first_guess(mean, eccentricity[i])
        for _ in range(MAX_STEPS):
            step = halley_step(anomaly, mean, eccentricity[i])
            anomaly += step
            if not abs(step) > LAST_STEP_RAD**2:
                break
        result[i] = anomaly
    return result
