"""The best orbit of a source's transits and an earlier catalogue together.

The catalogue says little of an orbit of a year or less. So the search starts from the transits' own best
orbit, and from a grid of longer periods that is fine enough for the whole baseline.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..udfs.orbits.trials import NORMAL, PARALLAX_PULL, PULL, trial_sums
from ..udfs.support.jit import Floats
from .earlier import LOOSEN_ABOVE, Earlier
from .posterior.astrometric import Astrometric
from .posterior.climbing import climbed
from .posterior.equations import Equations
from .posterior.prior import OrbitPrior
from .posterior.shapes import bin_edges, frequencies_between, peaks, points_of, trials_of
from .search import ECCENTRIC_TRIALS, N_PARAMETERS, Minima, chance_of, chi2_without_outliers
from .shapes import trial_shapes
from .solution import FREQUENCY, PROGRADE, STEPS, Solution, along_scan_mas, inverse, place_mas
from .transits import Transits

SHORTEST_DAYS = 500.0  # Of the grid.
ANY_SIZE_MAS = (1e-3, 1e6)
PEAKS, MOST_STEPS, MARGIN = 12, 60, 30.0


class Joint(NamedTuple):
    minima: Minima  # Its chi-squares include the earlier catalogue's.
    solution: Solution
    earlier: Earlier  # With the errors that the orbit leaves it.


def _surface(equations: Equations, periods: tuple[float, float]) -> Astrometric:
    return Astrometric(equations, OrbitPrior(periods, ANY_SIZE_MAS, "uniform"))


def _grid_starts(equations: Equations, periods: tuple[float, float], span_days: float) -> Floats:
    """The last is the best at the longest period."""
    edges = bin_edges((min(max(periods[0], SHORTEST_DAYS), 0.99 * periods[1]), periods[1]), span_days)
    shapes, frequencies = trial_shapes(), frequencies_between(edges)
    trials = np.stack(np.broadcast_arrays(frequencies[:, None], shapes.k, shapes.h), axis=-1)
    sums = trial_sums(equations.rows, trials.reshape(-1, 3))
    normal = sums[:, NORMAL:PULL].reshape(-1, 4, 4) + np.eye(4) / ANY_SIZE_MAS[1]
    pull = sums[:, PULL:PARALLAX_PULL]
    gains = (
        (pull * np.linalg.solve(normal, pull[..., None])[..., 0]).sum(axis=1).reshape(len(frequencies), -1)
    )
    return np.vstack([peaks(gains, edges, PEAKS), peaks(gains[:1], edges[:2], 1)])


def _polished(surface: Astrometric, point: Floats) -> tuple[Floats, float]:
    def moved(step: Floats) -> Floats:
        return surface.domain.clipped(point + step * surface.reach(point[None]))

    found = optimize.least_squares(lambda step: surface.residuals(moved(step))[0], np.zeros(3), max_nfev=50)
    return moved(found.x)[0], 2 * found.cost


def _solution(transits: Transits, earlier: Earlier, origin_days: float, trial: Floats) -> Solution:
    root = np.sqrt(transits.weight)

    def model(parameters: Floats) -> Floats:
        """[vector, equation], for [parameter, vector, 1]."""
        five = parameters[:PROGRADE, :, 0].T
        orbit = along_scan_mas(parameters, transits.days - origin_days, *transits.design[:2])
        then = earlier.of_orbit(place_mas(parameters, earlier.days - origin_days))
        return np.hstack([(five @ transits.design + orbit) * root, five @ earlier.design.T + then])

    parameters = np.append(np.zeros(FREQUENCY), trial)
    linear = model((parameters[:, None] + np.eye(N_PARAMETERS, FREQUENCY))[..., None])
    lengths, data = np.linalg.norm(linear, axis=1), np.append(transits.centroid_mas * root, earlier.value)
    parameters[:FREQUENCY] = np.linalg.lstsq(linear.T / lengths, data)[0] / lengths
    moves = np.eye(N_PARAMETERS, 3, -FREQUENCY) * STEPS
    ahead, behind = (model((parameters[:, None] + way)[..., None]) for way in (moves, -moves))
    jacobian = np.vstack([linear, (ahead - behind) / (2 * STEPS[:, None])])
    covariance = inverse(jacobian @ jacobian.T)
    return Solution(parameters[:, None], covariance[None], np.array([origin_days]), np.array([np.nan]))


def _fitted(transits: Transits, earlier: Earlier, alone: Minima, periods: tuple[float, float]) -> Joint:
    equations = Equations(transits, alone.origin_days[0], earlier=earlier)
    surface, span_days = _surface(equations, periods), float(np.ptp(equations.rows.days))
    grid = _grid_starts(equations, periods, span_days)
    own = points_of(np.column_stack([alone.frequency, alone.k, alone.h]))
    points, chi2 = climbed(surface, np.vstack([own, grid]), MOST_STEPS, MARGIN)
    best = points[chi2.argmin()]
    at_limit = _surface(equations, (periods[1] * (1 - 1e-6), periods[1]))
    longest = climbed(at_limit, np.vstack([best, grid[-1]]), MOST_STEPS, MARGIN)[1].min()
    best, least = _polished(surface, best)
    trial, frequencies = trials_of(best[None])[0], np.exp(points[:, 0])
    apart = 0.5 * np.minimum(1 / span_days, np.minimum(frequencies, trial[0]))
    others = np.where(np.abs(frequencies - trial[0]) > apart, chi2, np.inf)
    rivals = [(others.min(), frequencies[others.argmin()])]
    if alone.rival_frequency[0] > 1 / SHORTEST_DAYS:
        rivals.append((alone.chi2_rival[0] - alone.chi2[0] + chi2[0], alone.rival_frequency[0]))
    # As in the search, a single star is excused its plain outliers.
    single = equations.chi2_single - alone.chi2_single + chi2_without_outliers(transits)
    trials = ECCENTRIC_TRIALS * (1 + equations.span_days * (1 / periods[0] - 1 / periods[1]))
    chance = trials * chance_of(
        np.array([least]), single, transits.counts + len(earlier.value) - N_PARAMETERS, 7
    )
    found = dict(
        zip(("frequency", "k", "h", "chi2_rival", "rival_frequency"), [*trial, *min(rivals)], strict=True)
    )
    found |= {"chi2": least, "chi2_single": equations.chi2_single, "chi2_longest": longest}
    found["false_alarm_probability"] = min(alone.false_alarm_probability[0], chance[0])
    minima = alone._replace(**{name: np.array([value]) for name, value in found.items()})
    return Joint(minima, _solution(transits, earlier, equations.origin_days, trial), earlier)


def fit_with_earlier(
    transits: Transits, earlier: Earlier, alone: Minima, periods: tuple[float, float]
) -> Joint:
    """Of one source. ``alone`` is what the search found in its transits."""
    joint = _fitted(transits, earlier, alone, periods)
    place = place_mas(joint.solution.parameters, earlier.days - alone.origin_days[0])
    factor = float(earlier.variance_factor(place))
    return _fitted(transits, earlier.loosened(factor), alone, periods) if factor > LOOSEN_ABOVE else joint
