"""The eccentricities and phases of periastron that the grid tries, and their motion by phase."""

from functools import cache

import numpy as np

from ..udfs.orbits.grid import PHASES, Shapes
from ..udfs.support.jit import Floats
from ..udfs.support.lanes import LANES, aligned
from .kepler import eccentric_anomaly

RINGS = {0.25: 6, 0.55: 10, 0.75: 18, 0.92: 30}  # by eccentricity, how many phases


def longitude(phase_rad: Floats, k: Floats, h: Floats) -> Floats:
    """The eccentric longitude F: see ``udfs.orbits.refinement``."""
    periastron = np.arctan2(h, k)
    return eccentric_anomaly(phase_rad - periastron, np.hypot(k, h)) + periastron


@cache
def trial_shapes(of_velocity: bool = False) -> Shapes:
    """With cos F and sin F, or else with their rates of change."""
    rings = [e * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count) for e, count in RINGS.items()]
    shape = np.concatenate(rings).reshape(-1, 1, LANES)
    k, h = shape.real, shape.imag
    point = np.exp(1j * longitude(2 * np.pi * np.arange(PHASES)[:, None] / PHASES, k, h))
    if of_velocity:
        point = 1j * point / (1 - k * point.real - h * point.imag)
    x, y = aligned((point.size,), "f4"), aligned((point.size,), "f4")
    x[:], y[:] = point.real.ravel(), point.imag.ravel()
    return Shapes(k.flatten(), h.flatten(), x, y)
