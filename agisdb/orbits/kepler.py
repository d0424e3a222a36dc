"""The Keplerian orbit of a photocentre.

With M = 2 pi (t - t_periastron) / period, E - e sin E = M, X = cos E - e and Y = sqrt(1 - e²) sin E, it lies
B X + G Y east and A X + F Y north of the barycentre. All arguments broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..udfs.physics.kepler import eccentric_anomalies
from ..udfs.support.jit import Floats

YEAR_DAYS = 365.25
PERIODS_DAYS = (10.0, 10_000.0)  # The range that is searched by default.
Numbers = Floats | float


def eccentric_anomaly(mean_anomaly: ArrayLike, eccentricity: ArrayLike) -> Floats:
    both = np.array(np.broadcast_arrays(mean_anomaly, eccentricity), float)
    return eccentric_anomalies(both[0].ravel(), both[1].ravel()).reshape(both.shape[1:])


def offsets_mas(
    days: Numbers,
    period: Numbers,
    eccentricity: Numbers,
    t_periastron: Numbers,
    a: Numbers,
    b: Numbers,
    f: Numbers,
    g: Numbers,
) -> tuple[Floats, Floats]:
    """East and north, at barycentric days from the reference epoch, from the catalogue's columns."""
    anomaly = eccentric_anomaly(2 * np.pi * (days - t_periastron) / period, eccentricity)
    x, y = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    return b * x + g * y, a * x + f * y


def thiele_innes(
    semi_major_axis: Numbers, inclination_deg: Numbers, arg_periastron_deg: Numbers, node_deg: Numbers
) -> tuple[Floats, Floats, Floats, Floats]:
    """A, B, F and G."""
    argument, tilt = np.radians(arg_periastron_deg), np.cos(np.radians(inclination_deg))
    node = semi_major_axis * np.exp(1j * np.radians(node_deg))
    towards = node * (np.cos(argument) + 1j * tilt * np.sin(argument))
    across = node * (-np.sin(argument) + 1j * tilt * np.cos(argument))
    return towards.real, towards.imag, across.real, across.imag


def mass_function(semi_major_axis_mas: Numbers, parallax_mas: Numbers, period_days: Numbers) -> Numbers:
    """In solar masses."""
    return (semi_major_axis_mas / parallax_mas) ** 3 / (period_days / YEAR_DAYS) ** 2


def velocity_km_s(
    days: Floats,
    period: Numbers,
    eccentricity: Numbers,
    t_periastron: Numbers,
    argument_deg: Numbers,
    amplitude: Numbers,
) -> Floats:
    """K (cos(argument + true anomaly) + e cos(argument)), at barycentric days from the reference epoch."""
    anomaly = eccentric_anomaly(2 * np.pi * (days - t_periastron) / period, eccentricity)
    true = np.arctan2(np.sqrt(1 - eccentricity**2) * np.sin(anomaly), np.cos(anomaly) - eccentricity)
    argument = np.radians(argument_deg)
    return amplitude * (np.cos(argument + true) + eccentricity * np.cos(argument))
