"""What one orbit may hide: a second orbit, an acceleration beside it, or a period below those searched.

Each is first tried in a cheap, linear form, and is fitted in full only where that promises a gain.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..udfs.support.jit import Floats
from .gains import gains_of
from .model import Fit, fit_terms, linear_fit, scans_of
from .search import COMPANION_BELOW, Minima, chi2_without_outliers, frequency_grid, search
from .terms import Acceleration, Keplerian, Term
from .transits import Transits

Periods = tuple[float, float]
FEWEST_TRANSITS = {"acceleration": 22, "second orbit": 28}
LOOK_BELOW, PLAINLY_POOR_BELOW = 0.1, 2e-3  # These are chances of one orbit's chi-square.
# The gains in chi-square, in units of the reduced one, from which a term is tried and from which it is taken.
ACCELERATION_HINT = {2: 5.0, 3: 8.0}
ACCELERATION_COST = {2: 14.0, 3: 21.0}
SECOND_HINT, SECOND_COST = 27.0, 36.0
SECOND_BELOW = 1e-3  # The false-alarm probability of a second orbit.
SHIFT_ERRORS = 3.0  # A period that a hinted term moves by more errors than this is in doubt.
SHORTEST_DAYS = 1.0
PEAKS = 2
FIRST_CIRCLES, PAIRS = (
    12,
    4,
)  # So many circles are each given their best partner, and so many pairs are fitted.
ALIKE_SCORES = 9.0


class Richer(NamedTuple):
    fit: Fit
    cost: float  # The gain that it needs over one orbit.
    other_period_days: float = np.nan  # What the first period becomes in a model that was nearly taken.


def unit_variance(fit: Fit) -> float:
    return max(1.0, fit.chi2 / max(len(fit.residual) - fit.n_parameters, 1))


def _outside(fit: Fit) -> tuple[Floats, Floats]:
    """Orthonormal rows that span all the fit's parameters, and the residual that they leave."""
    basis = np.linalg.qr(fit.jacobian.T)[0].T
    return basis, fit.residual - (basis @ fit.residual) @ basis


def _acceleration_gains(fit: Fit) -> dict[int, float]:
    basis, residual = _outside(fit)
    columns = Acceleration(degree=3).own_columns(scans_of(fit.transits)) * np.sqrt(fit.transits.weight)
    along = np.linalg.qr((columns - columns @ basis.T @ basis).T)[0].T @ residual
    return {2: float(along[:2] @ along[:2]), 3: float(along @ along)}


def _circles(fit: Fit, like: Keplerian, count: int = PEAKS) -> tuple[list[Keplerian], float]:
    """The circular orbits that add most to a fit, and the gain of the best."""
    one, (basis, residual) = fit.transits, _outside(fit)
    frequencies = frequency_grid((like.periods[0], like.periods[1]), float(np.ptp(one.days)) / 2)
    phases = (2 * np.pi * frequencies[:, None] * (one.days - like.origin_days)).astype(np.float32)
    x, y = np.cos(phases).astype(float), np.sin(phases).astype(float)
    gains = np.pad(gains_of(x, y, one.design[:2] * np.sqrt(one.weight), basis, residual)[0], 1)
    peaks = np.flatnonzero((gains[1:-1] >= gains[2:]) & (gains[1:-1] >= gains[:-2]))
    peaks = peaks[np.argsort(-gains[peaks + 1])[:count]]
    circles = [Keplerian((frequencies[at], 0.01, 0.01), like.origin_days, like.periods) for at in peaks]
    return circles, float(gains.max())


def _searched(transits: Transits, periods: Periods) -> Keplerian:
    return Keplerian.at(search(transits, periods), periods)


def _score(fit: Fit) -> float:
    """Chi-square, and a charge for the freedom of short and of very eccentric orbits.

    Two orbits have nearly as many parameters as a source has independent epochs. Among so many sharp and fast
    orbits, some pair fits by chance, and often a little better than the true one.
    """
    orbits, span = [term for term in fit.terms if isinstance(term, Keplerian)], np.ptp(fit.transits.days)
    charges = (
        2 * np.log1p(frequency * span) - 5 * np.log1p(-(k**2) - h**2)
        for frequency, k, h in (term.shape for term in orbits)
    )
    return float(np.nan_to_num(fit.chi2 + sum(charges), nan=np.inf))


def _least(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=_score)


def _pairs_of_circles(one: Transits, like: Keplerian) -> list[list[Keplerian]]:
    """Where two orbits are of like size, the best single one is often an alias of their sum."""
    found: dict[frozenset[int], tuple[float, list[Keplerian]]] = {}
    for first in _circles(linear_fit(one, []), like, FIRST_CIRCLES)[0]:
        alone = linear_fit(one, [first])
        (second, *_), gain = _circles(alone, like)
        left = _outside(alone)[1]
        # A pair is found from either side, so it is known by its periods, to about their resolution.
        key = frozenset(round(each.shape[0] * np.ptp(one.days)) for each in (first, second))
        found.setdefault(key, (float(left @ left) - gain, [first, second]))
    return [pair for _, pair in sorted(found.values(), key=lambda each: each[0])[:PAIRS]]


def _with_acceleration(alone: Fit, is_poor: bool, periods: Periods) -> dict[int, Fit]:
    """A strong acceleration makes the best single orbit a long one, so the inner orbit is sought anew."""
    one, starts = alone.transits, [alone.terms[0]]
    if is_poor:
        curved = linear_fit(one, [Acceleration(degree=3)])
        inner = _searched(curved.without_others(-1), periods)
        starts += [inner, *_circles(curved, inner)[0]]
    cubic = _least(
        fit_terms(one, [start, Acceleration(degree=3)], give_up_above=alone.chi2) for start in starts
    )
    curved = _least(fit_terms(one, [start, Acceleration(degree=2)]) for start in (starts[0], cubic.terms[0]))
    return {2: curved, 3: cubic}


def _with_second(alone: Fit, cubic: Fit | None, is_poor: bool, periods: Periods) -> list[Fit]:
    """Fits of two orbits, the best first. There are none if no second orbit is hinted at."""
    one, first = alone.transits, alone.terms[0]
    assert isinstance(first, Keplerian)
    circles, gain = _circles(alone, first)
    if not is_poor and gain < SECOND_HINT * max(1.0, (alone.chi2 - gain) / (len(one.days) - 16)):
        return []
    pairs: list[Sequence[Term]] = [[first, circles[0]]]
    if is_poor or gain > SECOND_COST:
        pairs += _pairs_of_circles(one, first)
    pairs.append([first, _searched(alone.without_others(-1), periods)])
    if cubic is not None and cubic.chi2 < alone.chi2 - ACCELERATION_COST[3]:
        pairs.append([cubic.terms[0], _searched(cubic.without_others(1), periods)])
    fits: list[Fit] = []
    for pair in pairs:
        fits.append(fit_terms(one, pair, give_up_above=min([alone.chi2, *map(_score, fits)])))
    # Once the second orbit is off the data, the first may turn out to have been an alias or a blend.
    for place in (0, 1):
        if (best := _least(fits)).chi2 > alone.chi2 - SECOND_COST:
            break
        terms = list(best.terms)
        terms[place] = _searched(best.without_others(place), periods)
        fits.append(fit_terms(one, terms, give_up_above=best.chi2))
    return sorted(fits, key=_score)


def minima_of(fit: Fit, place: int, periods: Periods) -> Minima:
    """The search for one of a fit's orbits, with the other terms taken off."""
    minima, count = search(fit.without_others(place), periods), len(fit.residual)
    # The other terms have used up degrees of freedom that the search does not know of.
    share = (count - fit.n_parameters) / (count - 12)
    return minima._replace(false_alarm_probability=minima.false_alarm_probability**share)


def _is_real(fit: Fit, periods: Periods) -> bool:
    places = [place for place, term in enumerate(fit.terms) if isinstance(term, Keplerian)]
    chances = sorted(float(minima_of(fit, place, periods).false_alarm_probability[0]) for place in places)
    return chances[0] < COMPANION_BELOW and chances[-1] < SECOND_BELOW


def _periods_of(fit: Fit) -> Floats:
    return np.array([term.period_days for term in fit.terms if isinstance(term, Keplerian)])


def _other_period(chosen: Fit, hinted: list[Fit]) -> float:
    """The period that an orbit has in a hinted model, if that is far from its own.

    Against a model of fewer orbits, only the best-known one is compared.
    """
    periods = _periods_of(chosen)
    errors = np.array([chosen.period_error_days(place) for place in range(len(periods))])
    for others in map(_periods_of, hinted):
        for place in np.argsort(errors / periods)[: len(others)]:
            nearest = others[np.argmin(np.abs(np.log(others / periods[place])))]
            if abs(nearest - periods[place]) > SHIFT_ERRORS * errors[place] * np.sqrt(unit_variance(chosen)):
                return float(nearest)
    return np.nan


def richest(one: Transits, minima: Minima, periods: Periods) -> Richer:
    """One orbit, or the richer model that the transits need."""
    alone, count = linear_fit(one, [Keplerian.at(minima, periods)]), len(one.days)
    if count < FEWEST_TRANSITS["acceleration"]:
        return Richer(alone, 0.0)
    # A second orbit could pass through a few bad transits, so one orbit is excused its plain outliers.
    excused = float(chi2_without_outliers(alone.without_others(-1))[0])
    chance, gains = special.chdtrc(count - alone.n_parameters, excused), _acceleration_gains(alone)
    is_poor = chance < PLAINLY_POOR_BELOW
    tried: list[tuple[Fit, float, float]] = [(alone, 0.0, 0.0)]  # Each with its cost and its hint.
    curved: dict[int, Fit] = {}
    pairs: list[Fit] = []
    if is_poor or any(
        gains[degree] > hint * unit_variance(alone) for degree, hint in ACCELERATION_HINT.items()
    ):
        curved = _with_acceleration(alone, chance < LOOK_BELOW, periods)
        tried += [
            (fit, ACCELERATION_COST[degree], ACCELERATION_HINT[degree]) for degree, fit in curved.items()
        ]
    if count >= FEWEST_TRANSITS["second orbit"] and chance < LOOK_BELOW:
        pairs = _with_second(alone, curved.get(3), is_poor, periods)
        tried += [(both, SECOND_COST, SECOND_HINT) for both in pairs[:1]]
    if len(tried) == 1:
        return Richer(alone, 0.0)
    unit = min(unit_variance(fit) for fit, _, _ in tried)
    tried.sort(key=lambda each: (excused if each[0] is alone else each[0].chi2) / unit + each[1])
    chosen, cost, hint = next(each for each in tried if each[0] is alone or _is_real(each[0], periods))
    hinted = [
        fit
        for fit, _, own in tried
        if fit is not chosen and fit.chi2 / unit + own < chosen.chi2 / unit + hint
    ]
    if pairs and chosen is pairs[0]:
        hinted += [fit for fit in pairs[1:] if _score(fit) < _score(chosen) + ALIKE_SCORES * unit]
    return Richer(chosen, cost, _other_period(chosen, hinted))


def below_the_range(one: Transits, periods: Periods) -> Minima | None:
    """The best orbit of a shorter period than those searched, of which a found one may be an alias."""
    return search(one, (SHORTEST_DAYS, periods[0])) if periods[0] > 1.1 * SHORTEST_DAYS else None
