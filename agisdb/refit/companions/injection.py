"""The size from which orbits of one period are found: they are put into a source's transits for ``auto``.

Whether an orbit is found depends above all on its strength: the root of the chi-square that it adds to a
single star's. To be given an orbit it must also beat an acceleration, so there what a cubic leaves counts
too. At each period, a logistic curve of the chance against the logarithm of the strength is fitted to the
decisions, in rounds that close in on the threshold. Strengths cost no search, so the curve is then averaged
over thousands of orientations and phases, for the share of the orbits of one size that are found.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...orbits.choice import choose
from ...orbits.kepler import YEAR_DAYS, offsets_mas, thiele_innes
from ...orbits.transits import Transits
from ...udfs.support.jit import Floats

PERCENTAGES = (50, 90)
LEVELS = ("detected", "orbit")
MAX_ECCENTRICITY = 0.8
SHAPES, ROUNDS, TRIALS = 2000, 4, 20  # the last for each round and level
WEAKEST, STRONGEST = 3.0, 100.0  # of the first round
BEYOND_CUBIC = 1.8  # how much less of a signal tells an orbit from an acceleration than from a single star
TYPICAL_SLOPE = 8.0


class Cadence(NamedTuple):
    transits: Transits
    noise_mas: Floats
    periods: tuple[float, float]  # that are searched


class Curve(NamedTuple):
    """The chance of success by the logarithm of the strength."""

    middle: float
    slope: float

    @classmethod
    def fitted(cls, log_strength: Floats, found: np.ndarray) -> "Curve":
        """A weak prior keeps the slope finite where all weaker orbits failed and all stronger ones passed."""

        def cost(guess: Floats) -> float:
            odds = np.exp(guess[1]) * (log_strength - guess[0])
            return (
                2 * (guess[1] - np.log(TYPICAL_SLOPE)) ** 2
                - special.log_expit(np.where(found, odds, -odds)).sum()
            )

        bounds = [(log_strength.min() - 1, log_strength.max() + 1), (-1, 4)]
        middle, log_slope = optimize.minimize(cost, [np.median(log_strength), 1.0], bounds=bounds).x
        return cls(middle, np.exp(log_slope))

    def size_for(self, share: float, log_strength_per_mas: Floats) -> float:
        def surplus(log_size: float) -> float:
            return special.expit(self.slope * (log_size + log_strength_per_mas - self.middle)).mean() - share

        return float(np.exp(optimize.brentq(surplus, -100, 100)))


def _signals(
    transits: Transits, period: float, eccentricity: float | None, rng: np.random.Generator
) -> Floats:
    """[shape, transit]: of orbits of 1 mas, with any phase and orientation."""
    cosine, argument, node, phase, e = rng.random((5, SHAPES, 1))
    elements = thiele_innes(1.0, np.degrees(np.arccos(2 * cosine - 1)), 360 * argument, 360 * node)
    e = MAX_ECCENTRICITY * e if eccentricity is None else np.full_like(e, eccentricity)
    east, north = offsets_mas(transits.days, period, e, phase * period, *elements)
    return east * transits.design[0] + north * transits.design[1]


def _log_strengths(cadence: Cadence, signals: Floats) -> Floats:
    """[level, shape]"""
    design, years = cadence.transits.design, cadence.transits.days / YEAR_DAYS
    columns = np.vstack([design, design[:2] * years**2, design[:2] * years**3]) / cadence.noise_mas
    basis, scaled = np.linalg.qr(columns.T)[0], signals / cadence.noise_mas
    single, cubic = (
        np.linalg.norm(scaled - scaled @ basis[:, :size] @ basis[:, :size].T, axis=1) for size in (5, 9)
    )
    return np.log([single, np.minimum(single, BEYOND_CUBIC * cubic)])


def _decisions(cadence: Cadence, signals: Floats, rng: np.random.Generator) -> np.ndarray:
    """[level, trial]"""
    centroids = signals + cadence.noise_mas * rng.normal(size=signals.shape)
    trials = cadence.transits.take([0] * len(signals))._replace(centroid_mas=centroids.ravel())
    model = choose(trials, cadence.periods, one_companion=True).model
    return np.array([model != "5p", model == "orbit"])


def limits_mas(cadence: Cadence, eccentricity: float | None, period: float) -> Floats:
    """[level, percentage]; NaN where even the strongest trials were mostly missed."""
    rng = np.random.default_rng(round(1000 * period))
    signals = _signals(cadence.transits, period, eccentricity, rng)
    per_mas, level = _log_strengths(cadence, signals), np.repeat(np.arange(len(LEVELS)), TRIALS)
    aims = rng.uniform(np.log(WEAKEST), np.log(STRONGEST), len(level))
    tried, found = np.zeros((len(LEVELS), 0)), np.zeros((len(LEVELS), 0), bool)
    for shapes in np.arange(ROUNDS * len(level)).reshape(ROUNDS, -1):
        log_size = aims - per_mas[level, shapes]
        tried = np.hstack([tried, log_size + per_mas[:, shapes]])
        found = np.hstack([found, _decisions(cadence, np.exp(log_size)[:, None] * signals[shapes], rng)])
        curves = [Curve.fitted(*each) for each in zip(tried, found, strict=True)]
        aims = np.concatenate([each.middle + rng.uniform(-2, 3, TRIALS) / each.slope for each in curves])
    sizes = np.array(
        [
            [curve.size_for(p / 100, own) for p in PERCENTAGES]
            for curve, own in zip(curves, per_mas, strict=True)
        ]
    )
    sizes[1] = np.maximum(*sizes)  # a source with an orbit is detected
    return np.where(found.sum(axis=1, keepdims=True) >= TRIALS / 2, sizes, np.nan)
