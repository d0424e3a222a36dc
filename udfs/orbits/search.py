"""The global search for each source's orbit, in three steps.

1. Circular orbits at all frequencies. Even at e = 0.9, most of a position's variance is in the fundamental.
2. All shapes, at the frequencies where a circle gains a fair share of the most that any circle does.
3. Refinement of the best trials. Each one rules out its neighbours, so that the next tries another basin.
"""

import math

import numpy as np

from ..support.jit import Floats, Ints, Singles, kernel, stage
from .grid import Grid, Shapes, circular_gains, new_grid, shape_gains
from .projection import DATA, Means, dot, middle_and_span, projected
from .refinement import Goal, Trial, chi2_of, refine
from .sums import TRIALS

OVERSAMPLING = 8  # frequencies in 1 / span
LONG_PERIODS = 2 * OVERSAMPLING  # the first frequencies, at which all shapes are always tried
CIRCLE_SHARE = 0.4
SHAPE_BUDGET = 600_000  # frequencies times transits squared: the fewer the transits, the less a circle tells
MIN_FREQUENCIES = 64
STARTS, START_BUDGET = 12, 60_000  # at least; and starts times transits squared
MAX_STARTS = 96
START_SHARE = 0.8  # of the best gain so far; a trial on the grid with less is not refined
NEAR_STEPS, NEAR_SHAPE = 2.5, 0.3
RIVAL_CHI2 = 15.0  # in units of the reduced chi-square; minima are followed up to so far above the best
ROUGH, FINE = 1e-2, 1e-6
# What is found, for each source.
(
    FREQUENCY,
    K,
    H,
    CHI2,
    ORIGIN,
    CHI2_SINGLE,
    CIRCLE_GAIN,
    RIVAL_FREQUENCY,
    CHI2_RIVAL,
    CHI2_LONGEST,
    N_FOUND,
) = range(11)


@stage
def _highest(values: Singles) -> int:
    best = 0
    for i in range(values.size):
        best = i if values[i] > values[best] else best
    return best


@stage
def _peak(gains: Singles) -> float:
    """The top of a parabola through the highest gain and its neighbours."""
    at = _highest(gains)
    if at == 0 or at == gains.size - 1:
        return gains[at]
    slope, bend = 0.5 * (gains[at + 1] - gains[at - 1]), 2.0 * gains[at] - gains[at + 1] - gains[at - 1]
    return gains[at] + 0.5 * slope * slope / bend if bend > 0 else gains[at]


@stage
def _promising(gains: Singles, most: int, places: Ints) -> int:
    """List the frequencies for step 2, and count them. The threshold is found by bisection."""
    top = np.float64(gains[_highest(gains)])
    low, high = CIRCLE_SHARE * top, top
    for _ in range(12):
        middle, above = 0.5 * (low + high), 0
        for i in range(gains.size):
            above += gains[i] >= middle
        low, high = (middle, high) if above > most else (low, middle)
    count = 0
    for i in range(gains.size):
        places[count] = i
        count += i < LONG_PERIODS or gains[i] >= low
    return count


@stage
def _rule_out(
    gains: Singles, tops: Singles, frequencies: Floats, shapes: Shapes, trial: Trial, step: float
) -> None:
    for row in range(frequencies.size):
        if abs(frequencies[row] - trial[0]) < NEAR_STEPS * step:
            for shape in range(TRIALS):
                if (shapes.k[shape] - trial[1]) ** 2 + (shapes.h[shape] - trial[2]) ** 2 < NEAR_SHAPE**2:
                    gains[row, shape] = -1.0
            tops[row] = gains[row, _highest(gains[row])]


@kernel
def _trials(
    rows: Floats, grid: Grid, shapes: Shapes, lowest: float, step: float, count: int
) -> tuple[Floats, Singles, Singles, float]:
    """Steps 1 and 2: frequencies, the gains of their shapes, the highest of each, and the best circle's."""
    circles, places = circular_gains(rows, grid, lowest, step, count), np.empty(count, np.int64)
    kept = _promising(circles, max(SHAPE_BUDGET // grid.places.size**2, MIN_FREQUENCIES, count // 50), places)
    frequencies, gains, tops = (
        np.empty(kept),
        np.empty((kept, TRIALS), np.float32),
        np.empty(kept, np.float32),
    )
    for row in range(kept):
        frequencies[row] = lowest + step * places[row]
        shape_gains(rows, grid, shapes, frequencies[row], gains[row])
        tops[row] = gains[row, _highest(gains[row])]
    return frequencies, gains, tops, _peak(circles)


@stage
def _note_rival(minima: Floats, span_days: float, found: Floats) -> None:
    """The best minimum whose phase drifts half a turn from the solution's, or whose period is far off."""
    found[CHI2_RIVAL] = math.inf
    for minimum in range(len(minima)):
        frequency, chi2 = minima[minimum, 0], minima[minimum, 1]
        apart = min(0.5 / span_days, 0.5 * min(frequency, found[FREQUENCY]))
        if abs(frequency - found[FREQUENCY]) > apart and chi2 < found[CHI2_RIVAL]:
            found[RIVAL_FREQUENCY], found[CHI2_RIVAL] = frequency, chi2


@kernel
def search_source(
    means: Means, source: int, shapes: Shapes, lowest: float, highest: float, found: Floats
) -> None:
    n, (origin, span) = means.offsets[source + 1] - means.offsets[source], middle_and_span(means, source)
    rows, triangle = projected(means, source, origin)
    intervals = max(math.ceil((highest - lowest) * span * OVERSAMPLING), 1)
    step, single = (highest - lowest) / intervals, dot(rows, DATA, DATA)
    frequencies, gains, tops, found[CIRCLE_GAIN] = _trials(
        rows, new_grid(rows, n), shapes, lowest, step, intervals + 1
    )
    longest = _highest(gains[0])
    best, least, amplitudes = (math.nan, 0.0, 0.0), single, np.empty(4)
    minima, count = np.empty((min(max(STARTS, START_BUDGET // n**2), MAX_STARTS), 2)), 0
    while count < len(minima):
        row, margin = _highest(tops), RIVAL_CHI2 * max(least / (n - 12), 1.0)
        if count and not tops[row] > max(START_SHARE * (single - least - margin), 0.0):
            break
        shape = _highest(gains[row])
        start = frequencies[row], shapes.k[shape], shapes.h[shape]
        trial, chi2 = refine(rows, triangle, amplitudes, start, Goal(lowest, highest, ROUGH, least + margin))
        for each in (start, trial):
            _rule_out(gains, tops, frequencies, shapes, each, max(step, 0.5 / (OVERSAMPLING * span)))
        minima[count, 0], minima[count, 1], count = trial[0], chi2, count + 1
        if chi2 <= least:
            best, least = trial, chi2
    start, goal = (lowest, shapes.k[longest], shapes.h[longest]), Goal(lowest, lowest, ROUGH, least + margin)
    trial, found[CHI2_LONGEST] = refine(rows, triangle, amplitudes, start, goal)
    best = trial if found[CHI2_LONGEST] < least else best
    best, found[CHI2] = refine(rows, triangle, amplitudes, best, Goal(lowest, highest, FINE, math.inf))
    found[FREQUENCY], found[K], found[H] = best
    found[ORIGIN], found[CHI2_SINGLE] = origin, single
    _note_rival(minima[:count], span, found)


@kernel
def profile(means: Means, origin_days: float, starts: Floats) -> Floats:
    """[start, 2], of the first source: chi-square of the circle and of the best shape at each frequency."""
    rows, triangle = projected(means, np.int64(0), origin_days)
    chi2, amplitudes = np.empty((len(starts), 2)), np.empty(4)
    for index in range(len(starts)):
        frequency, k, h = starts[index, 0], starts[index, 1], starts[index, 2]
        chi2[index, 0] = chi2_of(rows, triangle, amplitudes, (frequency, 0.0, 0.0))
        goal = Goal(frequency, frequency, ROUGH, math.inf)
        chi2[index, 1] = min(refine(rows, triangle, amplitudes, (frequency, k, h), goal)[1], chi2[index, 0])
    return chi2
