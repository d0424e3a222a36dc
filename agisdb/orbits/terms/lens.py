"""A dark point lens that passes in front of the source.

With u the source's offset from the lens in Einstein radii, the light's centroid shifts by θ_E u / (u² + 2).

    u = (t - t_closest) / t_E m + u_0 n - π_E p(t)

m is the direction of the source's motion relative to the lens, n is m turned by a right angle, and p(t) is
the parallax vector. π_E is the lens's parallax less the source's, over θ_E.

Without π_E, and with x = (t - t_closest) / (t_E sqrt(u_0² + 2)), the shift is a vector times x / (1 + x²)
plus another times 1 / (1 + x²). The search leaves those two vectors free, so that its grid has two
dimensions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...udfs.support.jit import Floats
from ..gains import gains_of
from ..kepler import YEAR_DAYS
from .term import FOR_A_SEARCH, Evidence, Scans, Term

WIDTHS_DAYS = 20 * 2.0 ** np.arange(7)  # The values of t_E sqrt(u_0² + 2) on the grid.
DATES_IN_A_WIDTH = 1.5
LOWEST = np.array([-4000.0, np.log(5.0), -30.0, -np.inf, -0.5])
HIGHEST = np.array([4000.0, np.log(5000.0), 30.0, np.inf, 3.0])
GRID_SHARE = 0.8  # The grid's best must gain this share of what the best other explanation does.
FEWEST_TRANSITS = 16
PARALLAX_MISFIT = 0.05  # The rms with which the Earth's orbit must explain the parallax factors.
# The Earth's orbit, at the reference epoch of any mission near Gaia's: its eccentricity and perihelion.
EARTH_ECCENTRICITY, PERIHELION_DAYS = 0.0167, -180.5


def _earth(days: Floats) -> Floats:
    """[2, time], in au and in the plane of its orbit, to first order in the eccentricity."""
    mean = 2 * np.pi * (days - PERIHELION_DAYS) / YEAR_DAYS
    place = np.exp(1j * mean) + EARTH_ECCENTRICITY * (np.exp(2j * mean) - 3) / 2
    return np.array([place.real, place.imag])


def _parallax_matrix(scans: Scans) -> Floats:
    """From the Earth's place to the parallax vector, east and north; zero if the scans do not follow one.

    The factors along scan fix it, so neither the source's position nor the factors across scan are needed.
    """
    earth = _earth(scans.days)
    columns = np.concatenate([earth * scans.east, earth * scans.north]).T
    matrix = np.linalg.lstsq(columns, scans.parallax_factor)[0]
    return matrix * (np.std(columns @ matrix - scans.parallax_factor) < PARALLAX_MISFIT)


@dataclass(frozen=True)
class Lens(Term):
    """Its shape is t_closest, the logarithm of t_E, u_0, the position angle of m in radians, and π_E."""

    NAME = "lens"
    DESCRIPTION = "a passing lens"
    STEPS = (1e-3, 1e-5, 1e-5, 1e-5, 1e-5)
    COLUMNS = (
        "einstein_radius",
        "t_closest",
        "einstein_time",
        "impact_parameter",
        "lens_pos_angle",
        "lens_parallax",
    )
    TRIALS = 100.0

    parallax_matrix: Sequence[float] = ()

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        closest, log_time, impact, angle, parallax = shape
        east, north = np.reshape(self.parallax_matrix, (2, 2)) @ _earth(scans.days)
        path = ((scans.days - closest) / np.exp(log_time) + 1j * impact) * np.exp(1j * angle)
        offset = path - parallax * (north + 1j * east)
        along_scan = offset.real * scans.north + offset.imag * scans.east
        return (along_scan / (offset.real**2 + offset.imag**2 + 2))[None]

    def bounded(self, shape: Floats) -> Floats:
        return np.clip(shape, LOWEST, HIGHEST)

    @classmethod
    def starts(cls, evidence: Evidence, chi2_to_beat: float) -> Iterator[Self]:
        scans, single = evidence.scans, evidence.residual @ evidence.residual
        if len(scans.days) < FEWEST_TRANSITS:
            return
        first, last = scans.days.min(), scans.days.max()
        dates = [np.arange(first - each, last + each, each / DATES_IN_A_WIDTH) for each in WIDTHS_DAYS]
        closest, width = np.concatenate(dates), np.repeat(WIDTHS_DAYS, list(map(len, dates)))
        x = (scans.days - closest[:, None]) / width[:, None]
        bump = 1 / (1 + x**2)
        gains, amplitudes = gains_of(
            x * bump, bump, np.array(scans[1:3]) * evidence.root_weight, evidence.basis, evidence.residual
        )
        if not gains.max() > GRID_SHARE * (single - chi2_to_beat):
            return
        matrix = _parallax_matrix(scans).tolist()
        for node in np.argsort(-gains)[:2]:
            odd_east, odd_north, even_east, even_north = amplitudes[node]
            odd, even = complex(odd_north, odd_east), complex(even_north, even_east)
            share = float(np.clip((even / odd).imag, -0.95, 0.95))  # This is u_0 / sqrt(u_0² + 2).
            impact = share * np.sqrt(2 / (1 - share**2))
            log_time = np.log(width[node] / np.sqrt(impact**2 + 2))
            yield cls((closest[node], log_time, impact, float(np.angle(odd)), 0.05), matrix)

    def penalty(self, amplitudes: Floats) -> float:
        """That of an orbit, which has one more parameter but is far more common."""
        return super().penalty(amplitudes) + FOR_A_SEARCH + 3.0

    def described(self, amplitudes: Floats) -> tuple[Floats, Floats]:
        """A negative amplitude is the same lens with u reversed."""
        (radius,), (closest, log_time, impact, angle, parallax) = amplitudes, self.shape
        sign, days = np.sign(radius), np.exp(log_time)
        angle_deg = (np.degrees(angle) + 180 * (sign < 0)) % 360
        parallax = sign * parallax if any(self.parallax_matrix) else np.nan
        values = np.array([abs(radius), closest, days, impact, angle_deg, parallax])
        return values, np.diag([1, 1, days, 1, 180 / np.pi, 1])
