"""What the catalogue says of a joint fit's velocities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...udfs.support.jit import Floats
from ..kepler import mass_function
from ..solution import FREQUENCY, PARALLAX, PROGRADE, RETROGRADE, as_complex, inverse
from .problem import AU_PER_DAY_KM_S, Problem, one

NOTHING = (np.nan, np.nan)


class VelocityFit(NamedTuple):
    """Under the names of the catalogue; in km/s."""

    rv_n_obs: int
    rv_chi2: float
    rv_jitter: float
    rv_instruments: str
    rv_zero_points: list[float]
    rv_zero_points_error: list[float]
    semi_amplitude_primary: float
    semi_amplitude_primary_error: float
    rv_amplitude_ratio: float
    flag_rv_amplitude: bool
    flag_rv_misfit: bool
    rv_amplitude_ratio_error: float
    rv_jitters: list[float]
    rv_trend: float
    rv_trend_error: float
    rv_secular_acceleration: float
    rv_light_time: bool
    mass_function_primary: float
    mass_function_primary_error: float
    semi_amplitude_secondary: float
    semi_amplitude_secondary_error: float
    mass_ratio: float
    mass_ratio_error: float
    flux_ratio: float
    flux_ratio_error: float
    semi_amplitude_primary_2: float
    semi_amplitude_primary_error_2: float
    stored_rv_residuals: list[float]


class Estimates:
    """Any function of a joint fit's unknowns, with its error to first order."""

    def __init__(self, problem: Problem, unknowns: Floats) -> None:
        self.problem, self.unknowns = problem, unknowns
        jacobian = problem.jacobian(problem.residuals, unknowns)
        self.covariance = inverse(jacobian.T @ jacobian)

    def covariance_of(self, function: Callable[[Floats], Floats]) -> Floats:
        slopes = self.problem.jacobian(function, self.unknowns)
        return slopes @ self.covariance @ slopes.T

    def __call__(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        return float(function(self.unknowns)), float(np.sqrt(self.covariance_of(function)[0, 0]))

    def _amplitude_ratio(self, unknowns: Floats) -> Floats:
        """The size of the star's orbit over that of the photocentre's."""
        return np.abs(self.problem.scale(unknowns) * unknowns[PARALLAX]) / AU_PER_DAY_KM_S

    def _mass_function(self, unknowns: Floats) -> Floats:
        """Of the star's own orbit. It is P K³ (1 - e²)^1.5 / (2π G sin³ i), whatever the companion's
        light.
        """
        photocentre = (
            np.abs(as_complex(unknowns, PROGRADE)) ** 2 + np.abs(as_complex(unknowns, RETROGRADE)) ** 2
        )
        size_au = photocentre * np.abs(self.problem.scale(unknowns)) / AU_PER_DAY_KM_S
        return np.asarray(mass_function(size_au, 1.0, 1 / unknowns[FREQUENCY]))

    def _mass_ratio(self, unknowns: Floats) -> Floats:
        return -self.problem.scale(unknowns) / unknowns[self.problem.at_secondary]

    def _flux_ratio(self, unknowns: Floats) -> Floats:
        """The photocentre's orbit is (B - b) / B of the star's, for shares B of the mass and b of the
        light.
        """
        light = (1 - 1 / self._amplitude_ratio(unknowns)) / (1 + 1 / self._mass_ratio(unknowns))
        return light / (1 - light)

    def described(self, loose: "Estimates", secular: float, is_misfit: bool) -> VelocityFit:
        """``loose`` is the fit that left the scale free. It says what the velocities measure of the light."""
        ratio = loose(loose._amplitude_ratio)
        problem, unknowns, velocities = self.problem, self.unknowns, self.problem.velocities
        residuals = problem.velocity_residuals(one(unknowns))[0]
        jitters = list(problem.jitters_km_s or np.zeros(len(velocities.names)))
        amplitude, is_double = self(problem.semi_amplitude), velocities.is_secondary.any()
        trend, trend_error = self(lambda each: each[problem.at_trend])
        secondary = self(lambda each: problem.semi_amplitude(each, 0, each[problem.at_secondary]))
        return VelocityFit(
            len(residuals),
            float(np.sum((residuals / velocities.error_km_s) ** 2)),
            max(jitters),
            "; ".join(velocities.names),
            unknowns[problem.at_zero_points :].tolist(),
            np.sqrt(np.diag(self.covariance)[-len(velocities.names) :]).tolist(),
            *amplitude,
            ratio[0],
            not (problem.is_tied or is_double),
            is_misfit,
            ratio[1],
            jitters,
            trend,
            trend_error if problem.is_trend_free else np.nan,
            secular,
            problem.has_light_time,
            *loose(loose._mass_function),
            *(secondary if is_double else NOTHING),
            *(self(self._mass_ratio) if is_double else NOTHING),
            *(self(self._flux_ratio) if is_double else NOTHING),
            *(self(lambda each: problem.semi_amplitude(each, 1)) if len(problem.orbits) > 1 else NOTHING),
            residuals.tolist(),
        )
