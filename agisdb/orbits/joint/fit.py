"""One source's orbits from its transits and its radial velocities together.

The search leaves the scale of the velocities free. Then come a trend, the instruments' jitters and the light
time, each where it is needed. Last, the scale is tied to the parallax if the data show no light of the
companion.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...udfs.orbits.grid import all_gains
from ...udfs.orbits.search import START_SHARE
from ...udfs.support.jit import Floats
from ..earlier import Earlier
from ..kepler import YEAR_DAYS
from ..model import Fit
from ..search import COMPANION_BELOW, N_PARAMETERS, Minima, frequency_grid
from ..shapes import trial_shapes
from ..solution import FREQUENCY, PARALLAX, PROGRADE, RETROGRADE, as_complex, solution_at
from ..terms import Acceleration, Keplerian
from ..transits import Transits
from .problem import AU_PER_DAY_KM_S, LIGHT_KM_S, OF_AN_ORBIT, Minimum, Problem, one
from .report import Estimates, VelocityFit
from .velocities import Velocities

GRID_STARTS = 6
# These are changes of chi-square, in units of the reduced one.
PULLED_ABOVE = 30.0  # By this much, the velocities pull the transits off their own orbit.
LUMINOUS_ABOVE, TOO_SLOW_ABOVE = 4.0, 12.0  # For a scale above and below that of a dark companion.
TREND_ABOVE = 16.0
MISFIT_ABOVE = 25.0  # The velocities' reduced chi-square.
EXCUSED_BELOW = 0.1  # The share of their variance that the orbit leaves.
NEGLIGIBLE = 0.05  # Of the velocities' errors.
LARGEST_RATIO = 30.0  # Beyond it the velocities are in another unit, and their light time means nothing.
JITTER_ROUNDS = 3


class JointFit(NamedTuple):
    parameters: Floats  # In the order of a `model.Fit`.
    covariance: Floats
    nodes_rad: np.ndarray  # Roughly the ascending one of each orbit, or NaN if the velocities cannot tell.
    velocities: VelocityFit


def _unit_variance(alone: Minima, transits: Transits) -> float:
    return max(1.0, alone.chi2[0] / (len(transits.days) - N_PARAMETERS))


def _trials(problem: Problem, alone: Minima) -> Floats:
    """[3, trial]: the astrometry's own minimum, and the peaks of a grid that adds the velocities' gains."""
    transits, velocities, shapes = problem.transits, problem.velocities, trial_shapes()
    (origin,) = problem.origins_days
    frequencies = frequency_grid(problem.periods, np.ptp(np.concatenate([transits.days, velocities.days])))
    gains = all_gains(transits.for_kernels(), origin, shapes, frequencies)
    own = gains.max(axis=1)
    is_possible = own >= START_SHARE * (own.max() - 2 * PULLED_ABOVE * _unit_variance(alone, transits))
    gains += all_gains(velocities.as_transits().for_kernels(), origin, trial_shapes(True), frequencies)
    tops = np.pad(gains.max(axis=1) * is_possible, 1)
    is_peak = (tops[1:-1] >= np.maximum(tops[2:], tops[:-2])) & (tops[1:-1] >= START_SHARE * tops.max())
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-tops[peaks + 1])[:GRID_STARTS]]
    best = gains[peaks].argmax(axis=1)
    return np.hstack(
        [[alone.frequency, alone.k, alone.h], [frequencies[peaks], shapes.k[best], shapes.h[best]]]
    )


def _starts(problem: Problem, alone: Minima) -> list[Floats]:
    """For each trial, the amplitudes that the transits give, and then the velocities' linear unknowns."""
    frequency, k, h = _trials(problem, alone)
    same = np.zeros(len(k), int)
    linear = solution_at(
        alone.take(same)._replace(frequency=frequency, k=k, h=h), problem.transits.take(same)
    )
    return [problem.with_linear_velocities(problem.with_roots(each)) for each in linear.parameters.T]


def _jitters_km_s(problem: Problem, unknowns: Floats) -> tuple[float, ...]:
    """What brings each instrument's chi-square down to its number of velocities, less the unknowns' share."""
    velocities = problem.velocities
    basis, _ = np.linalg.qr(problem.jacobian(problem.residuals, unknowns))
    spare = 1 - np.sum(basis[-len(velocities.days) :] ** 2, axis=1)
    all_squares = problem.velocity_residuals(one(unknowns))[0] ** 2

    def of_instrument(own: np.ndarray) -> float:
        squares, variances, freedom = (
            all_squares[own],
            velocities.error_km_s[own] ** 2,
            max(spare[own].sum(), 1.0),
        )

        def excess(jitter: float) -> float:
            return np.sum(squares / (variances + jitter**2)) - freedom

        return optimize.brentq(excess, 0, np.sqrt(squares.sum() / freedom)) if excess(0) > 0 else 0.0

    return tuple(of_instrument(velocities.instrument == number) for number in range(len(velocities.names)))


def secular_acceleration(unknowns: Floats) -> float:
    """In km/s a year: the proper motion times the transverse velocity."""
    parallax, motion = unknowns[PARALLAX], np.hypot(*unknowns[PARALLAX + 1 : PARALLAX + 3])
    return float(AU_PER_YEAR_KM_S * motion**2 * MAS / parallax) if parallax > 0 else np.nan


def _with_trend(problem: Problem, found: Minimum) -> tuple[Problem, Minimum]:
    """Some pipelines take the secular acceleration off, and some leave it in. A third body adds any trend."""
    velocities, secular = problem.velocities, secular_acceleration(found.unknowns)
    spare = len(velocities.days) - len(velocities.names) - 5
    if problem.is_trend_free or spare < 0:
        return problem, found
    if secular * np.ptp(velocities.days) / YEAR_DAYS > NEGLIGIBLE * problem.errors_km_s.min():
        start = found.unknowns.copy()
        start[problem.at_trend] = secular
        found = min(problem.minimum(start), found, key=lambda each: each.chi2)
    if spare < 3:
        return problem, found
    sloping = replace(problem, is_trend_free=True)
    with_trend = sloping.minimum(found.unknowns)
    left = np.sum((sloping.velocity_residuals(one(with_trend.unknowns)) / sloping.errors_km_s) ** 2)
    is_needed = found.chi2 - with_trend.chi2 > TREND_ABOVE * max(1.0, left / (spare - 1))
    return (sloping, with_trend) if is_needed else (problem, found)


def _needs_light_time(problem: Problem, unknowns: Floats) -> bool:
    """It changes a velocity by about K² / c."""
    ratio = abs(problem.scale(unknowns) * unknowns[PARALLAX]) / AU_PER_DAY_KM_S
    change = problem.semi_amplitude(unknowns) ** 2 / LIGHT_KM_S
    return bool(ratio < LARGEST_RATIO and change > NEGLIGIBLE * np.median(problem.errors_km_s))


def _tied(problem: Problem, loose: Minimum) -> Minimum:
    """From the loose solution with its inclinations as they are, and with those that give its velocities."""
    start, tied = loose.unknowns.copy(), replace(problem, is_tied=True)
    start[PARALLAX] = max(start[PARALLAX], 1e-3)
    starts = [start.copy(), start.copy()]
    for number in problem.orbits:
        ratio = problem.scale(start, number) * start[PARALLAX] / AU_PER_DAY_KM_S
        parts = [part + OF_AN_ORBIT * number for part in (PROGRADE, RETROGRADE)]
        smaller = min(parts, key=lambda at: abs(as_complex(start, at)))
        starts[0][smaller : smaller + 2] *= np.copysign(1, ratio)
        starts[1][smaller : smaller + 2] *= ratio
    return min(map(tied.minimum, starts), key=lambda each: each.chi2)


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
    transits, velocities, unknowns = problem.transits, problem.velocities, one(loose.unknowns)
    rise = np.sum(problem.residuals(unknowns)[0, : -len(velocities.days)] ** 2) - alone.chi2[0]
    is_real = alone.false_alarm_probability[0] < COMPANION_BELOW
    left = np.mean((problem.velocity_residuals(unknowns) / velocities.error_km_s) ** 2)
    whole = np.mean((velocities.as_transits().centroid_mas * np.sqrt(velocities.as_transits().weight)) ** 2)
    is_excused = any(problem.jitters_km_s) and left < EXCUSED_BELOW * whole
    is_pulled = is_real and rise > PULLED_ABOVE * _unit_variance(alone, transits)
    return bool(is_pulled or (left > MISFIT_ABOVE and not is_excused))


def _settled(problem: Problem, minima: list[Minimum], jitter: bool) -> tuple[Problem, list[Minimum]]:
    """With the light time, the trend and the jitters that the best of the minima needs."""
    if _needs_light_time(problem, minima[0].unknowns):
        problem = replace(problem, has_light_time=True)
        minima[0] = problem.minimum(minima[0].unknowns)
    problem, best = _with_trend(problem, minima[0])
    for _ in range(JITTER_ROUNDS * jitter):
        problem = replace(problem, jitters_km_s=_jitters_km_s(problem, best.unknowns))
        best = problem.minimum(best.unknowns)
    others = minima[1:]
    if jitter or problem.has_light_time or best.unknowns[problem.at_trend]:
        for each in others:
            each.unknowns[problem.at_trend] = best.unknowns[problem.at_trend]
        others = [problem.minimum(each.unknowns) for each in others]
    return problem, sorted([best, *others], key=lambda each: each.chi2)


def _finished(problem: Problem, loose: Minimum, alone: Minima) -> JointFit:
    velocities, is_misfit = problem.velocities, _is_misfit(problem, loose, alone)
    final = free = Estimates(problem, loose.unknowns)
    is_larger = abs(problem.scale(loose.unknowns) * loose.unknowns[PARALLAX]) > AU_PER_DAY_KM_S
    if not velocities.is_secondary.any():
        tied = _tied(problem, loose)
        squares = problem.residuals(one(loose.unknowns))[0, -len(velocities.days) :] ** 2
        unit = max(_unit_variance(alone, problem.transits), squares.mean())
        allowed = (LUMINOUS_ABOVE if is_larger else TOO_SLOW_ABOVE) + 3 * (len(problem.orbits) - 1)
        if tied.chi2 - loose.chi2 < allowed * unit:
            final = Estimates(replace(problem, is_tied=True), tied.unknowns)
    problem, unknowns = final.problem, final.unknowns
    orbits = [problem.orbit(unknowns, number) for number in problem.orbits]
    turns = [as_complex(each, PROGRADE) * as_complex(each, RETROGRADE) for each in orbits]
    nodes = np.angle([turn * problem.scale(unknowns, number) for number, turn in enumerate(turns)])
    return JointFit(
        problem.with_squares(unknowns),
        final.covariance_of(lambda each: problem.with_squares(each)[..., 0].T),
        nodes if len(velocities.days) > len(velocities.names) else nodes * np.nan,
        final.described(free, secular_acceleration(unknowns), is_misfit),
    )


def fit_one_orbit(
    transits: Transits,
    velocities: Velocities,
    alone: Minima,
    periods: tuple[float, float],
    jitter: bool,
    earlier: Earlier | None = None,
) -> tuple[JointFit, Minima]:
    """``alone`` is what the astrometry's search found. The second result is that with the joint rivals."""
    problem = Problem(transits, velocities, (alone.origin_days[0],), periods, earlier=earlier)
    minima = sorted(map(problem.minimum, _starts(problem, alone)), key=lambda each: each.chi2)
    problem, minima = _settled(problem, minima, jitter)
    return _finished(problem, minima[0], alone), _rivalry(problem, minima, alone)


def fit_richer(
    fit: Fit, velocities: Velocities, alone: Minima, periods: tuple[float, float], jitter: bool
) -> JointFit:
    """Two orbits, or an orbit and an acceleration, from the transits' own fit of them."""
    origins = tuple(term.origin_days for term in fit.terms if isinstance(term, Keplerian))
    acceleration = next((term for term in fit.terms if isinstance(term, Acceleration)), None)
    is_sloping = acceleration is not None and len(velocities.days) > len(velocities.names) + 2
    problem = Problem(fit.transits, velocities, origins, periods, acceleration, is_trend_free=is_sloping)
    start = problem.with_linear_velocities(problem.with_roots(fit.parameters))
    problem, minima = _settled(problem, [problem.minimum(start)], jitter)
    return _finished(problem, minima[0], alone._replace(chi2=np.array([fit.chi2])))
