"""One source's orbit from its transits and its radial velocities together.

Write the two amplitudes of ``solution`` as u² and v². Then the photocentre lies 2 Im(u conj(v) w) beyond the
barycentre, in mas, and the sign of v tells the nodes apart. If the companion is dark, the star's velocity is
the rate of that, over the parallax, plus a zero point for each instrument.

The search leaves the scale of the velocities free. Then it is tied to the parallax, unless the data refuse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...models.orbits import YEAR_DAYS
from ...models.units import AU_PER_YEAR_KM_S
from ...udfs.orbits.grid import all_gains
from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.orbits.search import START_SHARE
from ...udfs.support.jit import Floats, Ints
from .choice import COMPANION_BELOW
from .search import N_PARAMETERS, Minima, frequency_grid
from .shapes import trial_shapes
from .solution import (
    FREQUENCY,
    PARALLAX,
    PROGRADE,
    RETROGRADE,
    SHAPE,
    STEPS,
    Complexes,
    Solution,
    along_scan_mas,
    as_complex,
    in_plane,
    inverse,
    solution_at,
)
from .transits import Transits
from .velocities import Velocities

AU_PER_DAY_KM_S = AU_PER_YEAR_KM_S * YEAR_DAYS
SCALE, ZERO_POINTS = N_PARAMETERS, N_PARAMETERS + 1  # the places of the further unknowns
GRID_STARTS = 6
MAX_EVALUATIONS = 100
REFUSED_ABOVE = 30.0  # a rise of chi-square, in units of the reduced one
MISFIT_ABOVE = 25.0  # the velocities' reduced chi-square
EXCUSED_BELOW = 0.1  # the share of their variance that the orbit leaves
JITTER_ROUNDS = 2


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


class Minimum(NamedTuple):
    chi2: float
    unknowns: Floats


def _with_squares(unknowns: Floats) -> Floats:
    """The twelve parameters of a ``Solution``."""
    ahead, back = as_complex(unknowns, PROGRADE) ** 2, as_complex(unknowns, RETROGRADE) ** 2
    return np.array(
        [*unknowns[:PROGRADE], ahead.real, ahead.imag, back.real, back.imag, *unknowns[FREQUENCY:SCALE]]
    )


def _depth(unknowns: Floats) -> Complexes:
    return 2 * as_complex(unknowns, PROGRADE) * as_complex(unknowns, RETROGRADE).conj()


@dataclass(frozen=True)
class Problem:
    """Its functions take several vectors of unknowns at once, as [unknown, vector, 1]."""

    transits: Transits
    velocities: Velocities
    origin_days: float
    periods: tuple[float, float]
    is_tied: bool = False
    jitter_km_s: float = 0.0

    def bounded(self, unknowns: Floats) -> Floats:
        inside = unknowns.copy()
        inside[FREQUENCY] = np.clip(unknowns[FREQUENCY], 1 / self.periods[1], 1 / self.periods[0])
        inside[SHAPE:SCALE] /= np.maximum(1, np.hypot(*unknowns[SHAPE:SCALE]) / MAX_ECCENTRICITY)
        return inside

    def scale(self, unknowns: Floats) -> Floats:
        return AU_PER_DAY_KM_S / unknowns[PARALLAX] if self.is_tied else unknowns[SCALE]

    def rate_mas_per_day(self, unknowns: Floats) -> Floats:
        _, rate = in_plane(self.velocities.days - self.origin_days, *unknowns[FREQUENCY:SCALE])
        return (_depth(unknowns) * rate).imag

    def velocity_residuals(self, unknowns: Floats) -> Floats:
        zero_points = unknowns[ZERO_POINTS:, :, 0].T[:, self.velocities.instrument]
        return self.velocities.km_s - zero_points - self.scale(unknowns) * self.rate_mas_per_day(unknowns)

    def residuals(self, unknowns: Floats) -> Floats:
        """Over their errors: the transits', then the velocities'."""
        _, days, design, centroid, weight = self.transits
        orbit = along_scan_mas(_with_squares(unknowns), days - self.origin_days, *design[:2])
        astrometric = (centroid - orbit - unknowns[:5, :, 0].T @ design) * np.sqrt(weight)
        errors = np.hypot(self.velocities.error_km_s, self.jitter_km_s)
        return np.hstack([astrometric, self.velocity_residuals(unknowns) / errors])

    def semi_amplitude(self, unknowns: Floats) -> Floats:
        root = np.sqrt(1 - np.abs(as_complex(unknowns, SHAPE)) ** 2)
        return 2 * np.pi * unknowns[FREQUENCY] * np.abs(self.scale(unknowns) * _depth(unknowns)) / root

    def free(self, unknowns: Floats) -> Ints:
        return np.flatnonzero((np.arange(len(unknowns)) != SCALE) | (not self.is_tied))

    def minimum(self, start: Floats) -> Minimum:
        lower, upper = np.full((2, len(start)), np.inf) * [[-1], [1]]
        upper[FREQUENCY], lower[FREQUENCY] = 1 / np.array(self.periods)
        found = optimize.least_squares(
            lambda unknowns: self.residuals(_one(self.bounded(unknowns)))[0],
            self.bounded(start),
            lambda unknowns: _jacobian(lambda each: self.residuals(self.bounded(each)), unknowns),
            (lower, upper),
            x_scale="jac",
            max_nfev=MAX_EVALUATIONS,
        )
        return Minimum(2 * found.cost, self.bounded(found.x))


def _one(unknowns: Floats) -> Floats:
    return unknowns[:, None, None]


def _jacobian(function: Callable[[Floats], Floats], unknowns: Floats) -> Floats:
    steps = 1e-6 * np.maximum(np.abs(unknowns), 1e-2)
    steps[FREQUENCY:SCALE] = STEPS
    values = function((unknowns[:, None] + np.hstack([np.diag(steps), -np.diag(steps)]))[..., None])
    return (values[: len(steps)] - values[len(steps) :]).T / (2 * steps)


def _unit_variance(alone: Minima, transits: Transits) -> float:
    return max(1.0, alone.chi2[0] / (len(transits.days) - N_PARAMETERS))


def _trials(problem: Problem, alone: Minima) -> Floats:
    """[3, trial]: the astrometry's own minimum, and the peaks of a grid that adds the velocities' gains."""
    transits, velocities, shapes = problem.transits, problem.velocities, trial_shapes()
    frequencies = frequency_grid(problem.periods, np.ptp(np.concatenate([transits.days, velocities.days])))
    gains = all_gains(transits.for_kernels(), problem.origin_days, shapes, frequencies)
    own = gains.max(axis=1)
    is_possible = own >= START_SHARE * (own.max() - 2 * REFUSED_ABOVE * _unit_variance(alone, transits))
    gains += all_gains(
        velocities.as_transits().for_kernels(), problem.origin_days, trial_shapes(True), frequencies
    )
    tops = np.pad(gains.max(axis=1) * is_possible, 1)
    peaks = np.flatnonzero(
        (tops[1:-1] >= np.maximum(tops[2:], tops[:-2])) & (tops[1:-1] >= START_SHARE * tops.max())
    )
    peaks = peaks[np.argsort(-tops[peaks + 1])[:GRID_STARTS]]
    best = gains[peaks].argmax(axis=1)
    return np.hstack(
        [[alone.frequency, alone.k, alone.h], [frequencies[peaks], shapes.k[best], shapes.h[best]]]
    )


def _starts(problem: Problem, alone: Minima) -> list[Floats]:
    """For each trial, the amplitudes that the transits give, and then the velocities' linear unknowns."""
    frequency, k, h = _trials(problem, alone)
    same, velocities, starts = np.zeros(len(k), int), problem.velocities, []
    linear = solution_at(
        alone.take(same)._replace(frequency=frequency, k=k, h=h), problem.transits.take(same)
    )
    for orbit in linear.parameters.T:
        for at in (PROGRADE, RETROGRADE):
            root = np.sqrt(as_complex(orbit, at))
            orbit[at : at + 2] = root.real, root.imag
        columns = (
            np.array([problem.rate_mas_per_day(orbit), *velocities.indicators()]) / velocities.error_km_s
        )
        starts.append(
            np.append(orbit, np.linalg.lstsq(columns.T, velocities.km_s / velocities.error_km_s)[0])
        )
    return starts


def _jitter_km_s(problem: Problem, unknowns: Floats) -> float:
    """What brings the chi-square of the velocities down to their number, less the unknowns' share in them."""
    basis, _ = np.linalg.qr(_jacobian(problem.residuals, unknowns)[:, problem.free(unknowns)])
    errors, squares = problem.velocities.error_km_s, problem.velocity_residuals(_one(unknowns))[0] ** 2
    freedom = max(len(errors) - np.sum(basis[-len(errors) :] ** 2), 1.0)

    def excess(jitter: float) -> float:
        return np.sum(squares / (errors**2 + jitter**2)) - freedom

    return optimize.brentq(excess, 0, np.sqrt(squares.sum() / freedom)) if excess(0) > 0 else 0.0


def _tied(problem: Problem, loose: Minimum) -> Minimum:
    """From the loose solution with its inclination as it is, and with that which gives its velocities."""
    start, tied = loose.unknowns.copy(), replace(problem, is_tied=True)
    start[PARALLAX] = max(start[PARALLAX], 1e-3)
    ratio = start[SCALE] * start[PARALLAX] / AU_PER_DAY_KM_S
    smaller = min((PROGRADE, RETROGRADE), key=lambda at: abs(as_complex(start, at)))
    starts = [start.copy(), start.copy()]
    starts[0][smaller : smaller + 2] *= np.copysign(1, ratio)
    starts[1][smaller : smaller + 2] *= ratio
    return min(map(tied.minimum, starts), key=lambda each: each.chi2)


def _report(
    problem: Problem, unknowns: Floats, ratio: float, is_misfit: bool
) -> tuple[Solution, VelocityFit]:
    free, velocities = problem.free(unknowns), problem.velocities
    jacobian, covariance = _jacobian(problem.residuals, unknowns)[:, free], np.zeros((len(unknowns),) * 2)
    covariance[np.ix_(free, free)] = inverse(jacobian.T @ jacobian)
    to_solution = _jacobian(lambda each: _with_squares(each)[..., 0].T, unknowns)
    to_amplitude = _jacobian(problem.semi_amplitude, unknowns)[0]
    node = np.angle(
        as_complex(unknowns, PROGRADE) * as_complex(unknowns, RETROGRADE) * problem.scale(unknowns)
    )
    solution = Solution(
        _with_squares(unknowns)[:, None],
        (to_solution @ covariance @ to_solution.T)[None],
        np.array([problem.origin_days]),
        np.array([node if len(velocities.days) > len(velocities.names) else np.nan]),
    )
    return solution, VelocityFit(
        len(velocities.days),
        np.sum((problem.velocity_residuals(_one(unknowns)) / velocities.error_km_s) ** 2),
        problem.jitter_km_s,
        "; ".join(velocities.names),
        unknowns[ZERO_POINTS:].tolist(),
        np.sqrt(np.diag(covariance)[ZERO_POINTS:]).tolist(),
        float(problem.semi_amplitude(unknowns)),
        np.sqrt(to_amplitude @ covariance @ to_amplitude),
        ratio,
        not problem.is_tied,
        is_misfit,
    )


def _rivalry(problem: Problem, minima: list[Minimum], alone: Minima) -> Minima:
    """The other minima, by how far they lie above the best, now that the velocities count."""
    best, span = minima[0], np.ptp(np.concatenate([problem.transits.days, problem.velocities.days]))
    frequency = best.unknowns[FREQUENCY]
    apart = [
        each for each in minima if abs(each.unknowns[FREQUENCY] - frequency) > 0.5 * min(1 / span, frequency)
    ]
    rival = (apart[0].unknowns[FREQUENCY], apart[0].chi2 - best.chi2) if apart else (np.nan, np.inf)
    longest = np.inf
    if frequency * span < 1:
        at_limit = replace(problem, periods=(problem.periods[1] * (1 - 1e-6), problem.periods[1]))
        longest = at_limit.minimum(best.unknowns).chi2 - best.chi2
    return alone._replace(
        rival_frequency=np.array([rival[0]]),
        chi2_rival=alone.chi2 + rival[1],
        chi2_longest=alone.chi2 + longest,
    )


def _is_misfit(problem: Problem, loose: Minimum, alone: Minima) -> bool:
    """The velocities pull the transits off a real orbit, or miss it. A jitter excuses only a small miss."""
    transits, velocities, unknowns = problem.transits, problem.velocities, _one(loose.unknowns)
    rise = np.sum(problem.residuals(unknowns)[0, : len(transits.days)] ** 2) - alone.chi2[0]
    is_real = alone.false_alarm_probability[0] < COMPANION_BELOW
    left = np.mean((problem.velocity_residuals(unknowns) / velocities.error_km_s) ** 2)
    whole = np.mean((velocities.as_transits().centroid_mas / velocities.error_km_s) ** 2)
    is_excused = problem.jitter_km_s > 0 and left < EXCUSED_BELOW * whole
    is_pulled = is_real and rise > REFUSED_ABOVE * _unit_variance(alone, transits)
    return bool(is_pulled or (left > MISFIT_ABOVE and not is_excused))


def fit_jointly(
    transits: Transits, velocities: Velocities, alone: Minima, periods: tuple[float, float], jitter: bool
) -> tuple[Solution, Minima, VelocityFit]:
    """``alone`` is what the search found in the transits."""
    problem, n = Problem(transits, velocities, alone.origin_days[0], periods), len(transits.days)
    minima = sorted(map(problem.minimum, _starts(problem, alone)), key=lambda each: each.chi2)
    for _ in range(JITTER_ROUNDS * jitter):
        problem = replace(problem, jitter_km_s=_jitter_km_s(problem, minima[0].unknowns))
        minima = sorted((problem.minimum(each.unknowns) for each in minima), key=lambda each: each.chi2)
    loose, tied = minima[0], _tied(problem, minima[0])
    squares = problem.residuals(_one(loose.unknowns))[0] ** 2
    is_tied = tied.chi2 - loose.chi2 < REFUSED_ABOVE * max(
        _unit_variance(alone, transits), squares[n:].mean()
    )
    is_misfit = _is_misfit(problem, loose, alone)
    ratio = abs(loose.unknowns[SCALE] * loose.unknowns[PARALLAX]) / AU_PER_DAY_KM_S
    solution, fit = _report(
        replace(problem, is_tied=is_tied), (tied if is_tied else loose).unknowns, ratio, is_misfit
    )
    return solution, _rivalry(problem, minima, alone), fit
