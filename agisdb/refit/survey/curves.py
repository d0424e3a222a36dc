"""The curves of detection against strength, fitted once to the decisions of ``auto`` on many stars."""

from itertools import cycle, islice

import numpy as np

from ...engine.executor import Executor
from ...udfs.support.jit import Floats, Ints
from ..companions.injection import Curve, Strengths, decisions, fitted_curves, random_signals, strengths_of
from .stars import Star

ROUNDS, ORBITS_PER_STAR = 6, 8
STARS_PER_ROUND, ROUGH_STARS_PER_ROUND = 60, 20


def pooled_curves(
    stars: list[Star], periods: Floats, eccentricity: float | None, executor: Executor
) -> list[Curve]:
    """One for each level, for stars that are all rough or all not. That of a level out of reach is NaN."""
    per_round = ROUGH_STARS_PER_ROUND if stars[0].is_rough else STARS_PER_ROUND
    cadences = [star.cadence for star in islice(cycle(stars), ROUNDS * per_round)]
    rng = np.random.default_rng(1)
    signals = [
        random_signals(cadence.transits, rng.choice(periods, ORBITS_PER_STAR), eccentricity, rng)
        for cadence in cadences
    ]
    by_star = [strengths_of(cadence, own) for cadence, own in zip(cadences, signals, strict=True)]
    strengths = Strengths(*map(np.hstack, zip(*by_star, strict=True)))

    def decide_on_star(task: tuple[int, Floats]) -> np.ndarray:
        place, sizes_mas = task
        noise = np.random.default_rng([2, place])
        return decisions(cadences[place], sizes_mas[:, None] * signals[place], noise)

    def decide(orbits: Ints, sizes_mas: Floats) -> np.ndarray:
        places = orbits[::ORBITS_PER_STAR] // ORBITS_PER_STAR
        tasks = list(zip(places.tolist(), sizes_mas.reshape(len(places), -1), strict=True))
        return np.hstack(list(executor.map(decide_on_star, tasks)))

    rounds = np.arange(len(cadences) * ORBITS_PER_STAR).reshape(ROUNDS, -1)
    curves, is_reached = fitted_curves(strengths, rounds, decide, rng)
    return [
        curve if reached else curve._replace(middle=curve.middle * np.nan)
        for curve, reached in zip(curves, is_reached, strict=True)
    ]
