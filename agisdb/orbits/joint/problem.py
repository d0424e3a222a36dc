"""The equations of one source's transits and radial velocities together.

Write the two amplitudes of ``solution`` as u² and v². Then the photocentre lies 2 Im(u conj(v) w) beyond the
barycentre, in mas, and the sign of v tells the nodes apart. The star's velocity is a *scale* times the rate
of that, plus a trend and a zero point for each instrument. If the companion is dark, the scale is one over
the parallax: it is *tied*. A second set of lines has a scale of its own, of the other sign.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...models.units import AU_PER_YEAR_KM_S
from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.support.jit import Floats, Ints
from ..earlier import Earlier
from ..kepler import YEAR_DAYS
from ..model import N_ASTROMETRIC, scans_of
from ..solution import (
    FREQUENCY,
    PARALLAX,
    PROGRADE,
    RETROGRADE,
    SHAPE,
    STEPS,
    Complexes,
    along_scan_mas,
    as_complex,
    in_plane,
    place_mas,
)
from ..terms import Acceleration
from ..transits import Transits
from .velocities import Velocities

AU_PER_DAY_KM_S = AU_PER_YEAR_KM_S * YEAR_DAYS
LIGHT_KM_S = 299_792.458
OF_AN_ORBIT = 7
MAX_EVALUATIONS = 100


class Minimum(NamedTuple):
    chi2: float
    unknowns: Floats


def one(unknowns: Floats) -> Floats:
    """A single vector, in the form that the functions of a problem take."""
    return unknowns[:, None, None]


def depth(orbit: Floats) -> Complexes:
    return 2 * as_complex(orbit, PROGRADE) * as_complex(orbit, RETROGRADE).conj()


@dataclass(frozen=True)
class Problem:
    """Its functions take several vectors of unknowns at once, as [unknown, vector, 1].

    The unknowns are those of a ``model.Fit``, with u and v for each orbit's amplitudes. Then come each
    orbit's scale, the scale of the second lines, the trend, and the zero points.
    """

    transits: Transits
    velocities: Velocities
    origins_days: tuple[float, ...]  # One for each orbit.
    periods: tuple[float, float]
    acceleration: Acceleration | None = None
    is_tied: bool = False
    is_trend_free: bool = False
    has_light_time: bool = False
    jitters_km_s: tuple[float, ...] = ()  # One for each instrument.
    earlier: Earlier | None = None  # It is for one orbit alone.

    @property
    def orbits(self) -> range:
        return range(len(self.origins_days))

    @property
    def at_scales(self) -> int:
        n_accelerations = 2 * (self.acceleration.degree - 1) if self.acceleration else 0
        return N_ASTROMETRIC + OF_AN_ORBIT * len(self.orbits) + n_accelerations

    @property
    def at_secondary(self) -> int:
        return self.at_scales + len(self.orbits)

    @property
    def at_trend(self) -> int:
        return self.at_secondary + 1

    @property
    def at_zero_points(self) -> int:
        return self.at_trend + 1

    @property
    def free(self) -> Ints:
        is_free = np.ones(self.at_zero_points + len(self.velocities.names), bool)
        is_free[self.at_scales : self.at_secondary] = not self.is_tied
        is_free[self.at_secondary] = self.velocities.is_secondary.any()
        is_free[self.at_trend] = self.is_trend_free
        return np.flatnonzero(is_free)

    @property
    def errors_km_s(self) -> Floats:
        jitters = np.take(self.jitters_km_s, self.velocities.instrument) if self.jitters_km_s else 0.0
        return np.hypot(self.velocities.error_km_s, jitters)

    def orbit(self, unknowns: Floats, number: int) -> Floats:
        """The five astrometric unknowns and the seven of one orbit, in the places that ``solution`` names."""
        at = N_ASTROMETRIC + OF_AN_ORBIT * number
        return np.concatenate([unknowns[:N_ASTROMETRIC], unknowns[at : at + OF_AN_ORBIT]])

    def with_squares(self, unknowns: Floats) -> Floats:
        """The parameters of a ``model.Fit``."""
        parameters = unknowns[: self.at_scales].copy()
        for at in (part + OF_AN_ORBIT * number for number in self.orbits for part in (PROGRADE, RETROGRADE)):
            square = as_complex(unknowns, at) ** 2
            parameters[at], parameters[at + 1] = square.real, square.imag
        return parameters

    def with_roots(self, parameters: Floats) -> Floats:
        """Unknowns from the parameters of a ``model.Fit``. Those of the velocities are zero."""
        unknowns = np.append(
            parameters, np.zeros(self.at_zero_points + len(self.velocities.names) - len(parameters))
        )
        for at in (part + OF_AN_ORBIT * number for number in self.orbits for part in (PROGRADE, RETROGRADE)):
            root = np.sqrt(as_complex(parameters, at))
            unknowns[at], unknowns[at + 1] = root.real, root.imag
        return unknowns

    def bounded(self, unknowns: Floats) -> Floats:
        inside = unknowns.copy()
        for shift in (OF_AN_ORBIT * number for number in self.orbits):
            frequency, shape = FREQUENCY + shift, slice(SHAPE + shift, SHAPE + shift + 2)
            inside[frequency] = np.clip(unknowns[frequency], 1 / self.periods[1], 1 / self.periods[0])
            inside[shape] /= np.maximum(1, np.hypot(*unknowns[shape]) / MAX_ECCENTRICITY)
        return inside

    def scale(self, unknowns: Floats, number: int = 0) -> Floats:
        return AU_PER_DAY_KM_S / unknowns[PARALLAX] if self.is_tied else unknowns[self.at_scales + number]

    def rate_mas_per_day(self, unknowns: Floats, number: int, scale: Floats | None = None) -> Floats:
        """With a scale, it is the rate at the time when the light left the star."""
        orbit, days = self.orbit(unknowns, number), self.velocities.days - self.origins_days[number]
        place, rate = in_plane(days, *orbit[FREQUENCY:])
        if scale is not None:
            _, rate = in_plane(days - scale * (depth(orbit) * place).imag / LIGHT_KM_S, *orbit[FREQUENCY:])
        return (depth(orbit) * rate).imag

    def velocity_residuals(self, unknowns: Floats) -> Floats:
        velocities = self.velocities
        model = unknowns[self.at_zero_points :, :, 0].T[:, velocities.instrument]
        model = model + unknowns[self.at_trend] * velocities.days / YEAR_DAYS
        for number in self.orbits:
            scale = self.scale(unknowns, number)
            if number == 0:
                scale = np.where(velocities.is_secondary, unknowns[self.at_secondary], scale)
            model = model + scale * self.rate_mas_per_day(
                unknowns, number, scale if self.has_light_time else None
            )
        return velocities.km_s - model

    def residuals(self, unknowns: Floats) -> Floats:
        """Over their errors: the transits', an earlier catalogue's, and last the velocities'."""
        _, days, design, centroid, weight = self.transits
        parameters = self.with_squares(unknowns)
        model = unknowns[:N_ASTROMETRIC, :, 0].T @ design
        for number, origin in enumerate(self.origins_days):
            model = model + along_scan_mas(self.orbit(parameters, number), days - origin, *design[:2])
        if self.acceleration:
            columns = self.acceleration.own_columns(scans_of(self.transits))
            model = model + parameters[-len(columns) :, :, 0].T @ columns
        parts = [(centroid - model) * np.sqrt(weight)]
        if earlier := self.earlier:
            then = earlier.of_orbit(place_mas(parameters, earlier.days - self.origins_days[0]))
            parts.append(earlier.value - unknowns[:N_ASTROMETRIC, :, 0].T @ earlier.design.T - then)
        return np.hstack([*parts, self.velocity_residuals(unknowns) / self.errors_km_s])

    def semi_amplitude(self, unknowns: Floats, number: int = 0, scale: Floats | None = None) -> Floats:
        orbit = self.orbit(unknowns, number)
        size = np.abs((self.scale(unknowns, number) if scale is None else scale) * depth(orbit))
        return 2 * np.pi * orbit[FREQUENCY] * size / np.sqrt(1 - np.abs(as_complex(orbit, SHAPE)) ** 2)

    def jacobian(self, function: Callable[[Floats], Floats], unknowns: Floats) -> Floats:
        """[value, free unknown], by central differences."""
        steps, free = 1e-6 * np.maximum(np.abs(unknowns), 1e-2), self.free
        for number in self.orbits:
            steps[FREQUENCY + OF_AN_ORBIT * number :][:3] = STEPS
        moves = np.diag(steps)[:, free]
        values = function((unknowns[:, None] + np.hstack([moves, -moves]))[..., None])
        return (values[: len(free)] - values[len(free) :]).T / (2 * steps[free])

    def with_linear_velocities(self, unknowns: Floats) -> Floats:
        """With the scales and zero points that fit the velocities best, the orbits and the trend being
        held.
        """
        velocities, errors = self.velocities, self.errors_km_s
        rates = [self.rate_mas_per_day(unknowns, number) for number in self.orbits]
        columns = [rates[0] * ~velocities.is_secondary, *rates[1:], rates[0] * velocities.is_secondary]
        speeds = velocities.km_s - unknowns[self.at_trend] * velocities.days / YEAR_DAYS
        found = np.linalg.lstsq((np.vstack([columns, velocities.indicators()]) / errors).T, speeds / errors)[
            0
        ]
        return np.concatenate(
            [unknowns[: self.at_scales], np.insert(found, len(columns), unknowns[self.at_trend])]
        )

    def minimum(self, start: Floats) -> Minimum:
        start, free = self.bounded(start), self.free
        lower, upper = np.full((2, len(start)), np.inf) * [[-1], [1]]
        frequencies = [FREQUENCY + OF_AN_ORBIT * number for number in self.orbits]
        upper[frequencies], lower[frequencies] = 1 / self.periods[0], 1 / self.periods[1]

        def whole(values: Floats) -> Floats:
            unknowns = start.copy()
            unknowns[free] = values
            return unknowns

        found = optimize.least_squares(
            lambda values: self.residuals(one(self.bounded(whole(values))))[0],
            start[free],
            lambda values: self.jacobian(lambda each: self.residuals(self.bounded(each)), whole(values)),
            (lower[free], upper[free]),
            x_scale="jac",
            max_nfev=MAX_EVALUATIONS,
        )
        return Minimum(2 * found.cost, self.bounded(whole(found.x)))
