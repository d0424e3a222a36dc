"""The size from which orbits of one period are found: they are put into a source's transits for ``auto``.

Whether an orbit is found depends above all on its strength: the root of the chi-square that it adds to a
single star's. To be given an orbit it must also beat an acceleration, so there what a cubic leaves counts
too. At each period, a logistic curve of the chance against the logarithm of the strength is fitted to the
decisions, in rounds that close in on the threshold. Strengths cost no search, so the curve is then averaged
over thousands of orientations and phases, for the share of the orbits of one size that are found.

A survey fits one curve to many sources and periods. Its middle and its slope then depend on covariates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...orbits.choice import choose
from ...orbits.kepler import YEAR_DAYS, offsets_mas, thiele_innes
from ...orbits.search import N_PARAMETERS
from ...orbits.transits import Transits
from ...udfs.support.jit import Floats, Ints

PERCENTAGES = (50, 90)
LEVELS = ("detected", "orbit")
MAX_ECCENTRICITY = 0.8
SHAPES, ROUNDS, TRIALS = 2000, 4, 20  # the last for each round and level
WEAKEST, STRONGEST = 3.0, 100.0  # of the first round
BEYOND_CUBIC = 1.8  # how much less of a signal tells an orbit from an acceleration than from a single star
STRONGEST_OF_ALL = 1e6
TYPICAL_SLOPE = 8.0
BISECTIONS = 16


class Cadence(NamedTuple):
    transits: Transits
    noise_mas: Floats
    periods: tuple[float, float]  # that are searched


class Strengths(NamedTuple):
    """Of orbits of 1 mas."""

    log_per_mas: Floats  # [level, orbit]
    covariates: Floats  # [covariate, orbit]; the first is 1.


class Curve(NamedTuple):
    """The chance of success by the logarithm of the strength, as coefficients of the covariates."""

    middle: Floats
    log_slope: Floats

    @classmethod
    def fitted(cls, log_strength: Floats, covariates: Floats, found: np.ndarray) -> "Curve":
        """A weak prior keeps the slope finite where all weaker orbits failed and all stronger ones passed.

        It also holds the coefficients of covariates that hardly vary among the trials.
        """
        count = len(covariates)
        expected, precision, start = np.zeros(2 * count), np.ones(2 * count), np.zeros(2 * count)
        expected[count] = np.log(TYPICAL_SLOPE)
        precision[[0, count]] = 0.0, 4.0
        start[[0, count]] = np.median(log_strength), 1.0
        bounds = [(-5.0, 5.0)] * (2 * count)
        bounds[0] = (log_strength.min() - 1, log_strength.max() + 1)
        bounds[count] = (-1, 4)

        def cost_and_gradient(guess: Floats) -> tuple[float, Floats]:
            middle, slope = cls(*np.split(guess, 2)).at(covariates)
            odds = slope * (log_strength - middle)
            surplus = special.expit(odds) - found
            pull = precision * (guess - expected)
            cost = pull @ (guess - expected) / 2 - special.log_expit(np.where(found, odds, -odds)).sum()
            return cost, pull + np.append(covariates @ (-surplus * slope), covariates @ (surplus * odds))

        return cls(*np.split(optimize.minimize(cost_and_gradient, start, jac=True, bounds=bounds).x, 2))

    def at(self, covariates: Floats) -> tuple[Floats, Floats]:
        """The logarithm of the strength at which half succeed, and the slope, for each orbit."""
        return self.middle @ covariates, np.exp(self.log_slope @ covariates)


class Thresholds(NamedTuple):
    """For orbits that are equally likely, along the last axis: the logistic curves against their size."""

    log_size_mas: Floats  # Half of the orbits of this size succeed.
    slope: Floats

    @classmethod
    def of(cls, curves: list[Curve], strengths: Strengths) -> "Thresholds":
        """[level, orbit]"""
        middles, slopes = zip(*(curve.at(strengths.covariates) for curve in curves), strict=True)
        return cls(np.array(middles) - strengths.log_per_mas, np.array(slopes))

    def chances(self, log_size_mas: Floats) -> Floats:
        """Of each orbit. The sizes lack the orbits' axis."""
        return special.expit(self.slope * (log_size_mas[..., None] - self.log_size_mas))

    def limits_mas(self) -> Floats:
        """[..., level, percentage], by bisection."""
        shares = np.reshape(PERCENTAGES, (-1,) + (1,) * (self.slope.ndim - 1)) / 100
        own = self.log_size_mas + special.logit(shares)[..., None] / self.slope
        low, high = own.min(axis=-1), own.max(axis=-1)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_enough = self.chances(middle).mean(axis=-1) > shares
            low = np.where(is_enough, low, middle)
            high = np.where(is_enough, middle, high)
        sizes = np.moveaxis(np.exp((low + high) / 2), 0, -1)
        return np.maximum.accumulate(sizes, axis=-2)  # A source with an orbit is detected.


def orbit_offsets_mas(
    days: Floats, period: Floats | float, eccentricity: float | None, uniform: Floats
) -> tuple[Floats, Floats]:
    """East and north, [orbit, day], for orbits of 1 mas.

    ``uniform`` is [5, orbit, 1], from 0 to 1, and picks each orbit's orientation, phase and eccentricity.
    """
    cosine, argument, node, phase, e = uniform
    elements = thiele_innes(1.0, np.degrees(np.arccos(2 * cosine - 1)), 360 * argument, 360 * node)
    e = MAX_ECCENTRICITY * e if eccentricity is None else np.full_like(e, eccentricity)
    return offsets_mas(days, period, e, phase * period, *elements)


def random_signals(
    transits: Transits, periods: Floats, eccentricity: float | None, rng: np.random.Generator
) -> Floats:
    """[orbit, transit]: along scan, for one orbit of 1 mas at each period, with any phase and orientation."""
    uniform = rng.random((5, len(periods), 1))
    east, north = orbit_offsets_mas(transits.days, periods[:, None], eccentricity, uniform)
    return east * transits.design[0] + north * transits.design[1]


def strengths_of(cadence: Cadence, signals: Floats) -> Strengths:
    """Three things shift the threshold, and make the covariates.

    Few transits raise it. A signal that a cubic takes up passes the easier test of an acceleration. One that
    lies in few transits is taken for outliers.
    """
    design, years = cadence.transits.design, cadence.transits.days / YEAR_DAYS
    unit_mas = np.maximum(cadence.noise_mas, cadence.transits.weight**-0.5)  # As in the tests of ``auto``.
    columns = np.vstack([design, design[:2] * years**2, design[:2] * years**3]) / unit_mas
    basis = np.linalg.qr(columns.T)[0]
    left = signals / unit_mas
    left -= left @ basis[:, :5] @ basis[:, :5].T
    squares = left * left
    single = np.sqrt(squares.sum(axis=1))
    left -= left @ basis[:, 5:] @ basis[:, 5:].T
    cubic = np.sqrt(np.einsum("ij,ij->i", left, left))
    fewness = np.full(len(signals), 10 / (len(years) - N_PARAMETERS + 1))
    beyond = cubic / single
    peakedness = 3 * np.einsum("ij,ij->i", squares, squares) / single**4
    covariates = [fewness**0, fewness**0.5, fewness, beyond, beyond**2, beyond * fewness, peakedness]
    return Strengths(np.log([single, np.minimum(single, BEYOND_CUBIC * cubic)]), np.array(covariates))


def decisions(cadence: Cadence, signals: Floats, rng: np.random.Generator) -> np.ndarray:
    """[level, trial]"""
    centroids = signals + cadence.noise_mas * rng.normal(size=signals.shape)
    trials = cadence.transits.take([0] * len(signals))._replace(centroid_mas=centroids.ravel())
    return levels_reached(choose(trials, cadence.periods, one_companion=True).model)


def levels_reached(solution_types: np.ndarray) -> np.ndarray:
    """[level, source]"""
    return np.array([~np.isin(solution_types, ("5p", "6p")), solution_types == "orbit"])


def fitted_curves(
    strengths: Strengths,
    rounds: Ints,
    decide: Callable[[Ints, Floats], np.ndarray],
    rng: np.random.Generator,
) -> tuple[list[Curve], np.ndarray]:
    """The curve of each level, and whether enough trials reached that level to believe it.

    ``rounds`` is [round, trial], and numbers the orbits. ``decide`` is given one row of it and the orbits'
    sizes in mas, and returns their ``decisions``. Each level has an equal share of the trials aimed at it.
    """
    per_mas, covariates = strengths
    count = rounds.shape[1]
    level = np.repeat(np.arange(len(LEVELS)), count // len(LEVELS))
    tried, found = np.zeros((len(LEVELS), 0)), np.zeros((len(LEVELS), 0), bool)
    curves: list[Curve] = []
    for number, orbits in enumerate(rounds):
        if curves:
            near = Thresholds.of(curves, Strengths(per_mas[:, orbits], covariates[:, orbits]))
            aims = near.log_size_mas + rng.uniform(-2, 3, count) / near.slope
            log_size = np.minimum(aims, np.log(STRONGEST_OF_ALL) - per_mas[:, orbits])[
                level, np.arange(count)
            ]
        else:
            log_size = rng.uniform(np.log(WEAKEST), np.log(STRONGEST), count) - per_mas[level, orbits]
        tried = np.hstack([tried, log_size + per_mas[:, orbits]])
        found = np.hstack([found, decide(orbits, np.exp(log_size))])
        so_far = covariates[:, rounds[: number + 1].ravel()]
        curves = [Curve.fitted(own, so_far, passed) for own, passed in zip(tried, found, strict=True)]
    return curves, found.sum(axis=1) >= TRIALS / 2


def limits_mas(cadence: Cadence, eccentricity: float | None, period: float) -> Floats:
    """[level, percentage]; NaN where even the strongest trials were mostly missed."""
    rng = np.random.default_rng(round(1000 * period))
    signals = random_signals(cadence.transits, np.full(SHAPES, period), eccentricity, rng)
    # The trials are too few for covariates, and have the same transits and period anyway.
    strengths = strengths_of(cadence, signals)._replace(covariates=np.ones((1, SHAPES)))

    def decide(orbits: Ints, sizes_mas: Floats) -> np.ndarray:
        return decisions(cadence, sizes_mas[:, None] * signals[orbits], rng)

    rounds = np.arange(ROUNDS * len(LEVELS) * TRIALS).reshape(ROUNDS, -1)
    curves, is_reached = fitted_curves(strengths, rounds, decide, rng)
    return np.where(is_reached[:, None], Thresholds.of(curves, strengths).limits_mas(), np.nan)
