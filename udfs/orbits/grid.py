"""What each of many trial orbits takes off the chi-square, to about five digits.

A trial has four columns: x = cos F and y = sin F, each times the east and north parts of the scan direction.
Its gain is b' inv(N) b, where b holds their products with the data, and N those with each other, less what
lies along the five astrometric columns. That makes 33 sums over the transits.

F depends on the time only through the phase. So x and y are tabulated once, by phase, for 64 shapes
(eccentricities and phases of periastron), and no trial solves Kepler's equation. Circular trials take 64
frequencies at a time instead, and turn x + i y from each frequency to a later one.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, Index, Ints, Singles, kernel, stage
from ..support.lanes import LANES
from .projection import DATA, DAYS, EAST, N_LINEAR, NORTH, Means, projected
from .sums import TRIALS, linear_sums, quadratic_sums

PHASES = 256
RIDGE = np.float32(2e-6)  # of the trace of N; above its rounding errors
_X_EAST, _Y_EAST, _X_NORTH, _Y_NORTH, _SQUARES, _N_SUMS = (TRIALS * row for row in (0, 6, 12, 18, 24, 33))


class Shapes(NamedTuple):
    k: Floats  # [TRIALS]
    h: Floats
    x: Singles  # [TRIALS / LANES, PHASES, LANES], flat
    y: Singles


class Grid(NamedTuple):
    """One source's factors, and scratch."""

    east: Singles  # [transit, 6]: times the astrometric basis, and times the data
    north: Singles
    squares: Singles  # [transit, 3]: east², east north, north²
    places: Ints
    sums: Singles


@kernel
def new_grid(rows: Floats, n: int) -> Grid:
    east, north, squares = (
        np.empty((n, 6), np.float32),
        np.empty((n, 6), np.float32),
        np.empty((n, 3), np.float32),
    )
    for i in range(n):
        for j in range(N_LINEAR + 1):
            value = rows[j if j < N_LINEAR else DATA, i]
            east[i, j], north[i, j] = rows[EAST, i] * value, rows[NORTH, i] * value
        for j in range(3):
            squares[i, j] = rows[EAST + j // 2, i] * rows[EAST + (j + 1) // 2, i]
    return Grid(east, north, squares, np.empty(n, np.int64), np.empty(_N_SUMS, np.float32))


@stage
def _add_up(grid: Grid, lane: int, x: Singles, y: Singles, start: Index) -> None:
    linear_sums(grid.sums, _X_EAST + lane, grid.east, x, y, start, grid.places)
    linear_sums(grid.sums, _X_NORTH + lane, grid.north, x, y, start, grid.places)
    quadratic_sums(grid.sums, _SQUARES + lane, grid.squares, x, y, start, grid.places)


@stage
def _gains(sums: Singles, out: Singles) -> None:
    """By elimination. The columns a, b, c and d are x east, x north, y east and y north."""
    for lane in range(TRIALS):
        at = _SQUARES + lane
        aa, ab, bb = sums[at], sums[at + TRIALS], sums[at + 2 * TRIALS]
        ac, ad, bd = sums[at + 3 * TRIALS], sums[at + 4 * TRIALS], sums[at + 5 * TRIALS]
        cc, cd, dd = sums[at + 6 * TRIALS], sums[at + 7 * TRIALS], sums[at + 8 * TRIALS]
        bc, ridge = ad, RIDGE * (aa + bb + cc + dd)
        for j in range(N_LINEAR):
            at = j * TRIALS + lane
            a, b, c, d = sums[_X_EAST + at], sums[_X_NORTH + at], sums[_Y_EAST + at], sums[_Y_NORTH + at]
            aa, ab, ac, ad, bb = aa - a * a, ab - a * b, ac - a * c, ad - a * d, bb - b * b
            bc, bd, cc, cd, dd = bc - b * c, bd - b * d, cc - c * c, cd - c * d, dd - d * d
        at, one = N_LINEAR * TRIALS + lane, np.float32(1.0)
        a, b, c, d = sums[_X_EAST + at], sums[_X_NORTH + at], sums[_Y_EAST + at], sums[_Y_NORTH + at]
        by_a = one / (abs(aa) + ridge)
        bb, bc, bd, b = bb - ab * by_a * ab, bc - ab * by_a * ac, bd - ab * by_a * ad, b - ab * by_a * a
        cc, cd, c = cc - ac * by_a * ac, cd - ac * by_a * ad, c - ac * by_a * a
        dd, d = dd - ad * by_a * ad, d - ad * by_a * a
        by_b = one / (abs(bb) + ridge)
        cc, cd, c = cc - bc * by_b * bc, cd - bc * by_b * bd, c - bc * by_b * b
        dd, d = dd - bd * by_b * bd, d - bd * by_b * b
        by_c = one / (abs(cc) + ridge)
        dd, d = dd - cd * by_c * cd, d - cd * by_c * c
        out[lane] = a * a * by_a + b * b * by_b + c * c * by_c + d * d / (abs(dd) + ridge)


@stage
def shape_gains(rows: Floats, grid: Grid, shapes: Shapes, frequency: float, out: Singles) -> None:
    for i in range(grid.places.size):
        grid.places[i] = (np.int64(np.rint(frequency * rows[DAYS, i] * PHASES)) & (PHASES - 1)) * LANES
    for lane in range(0, TRIALS, LANES):
        _add_up(grid, lane, shapes.x, shapes.y, lane * PHASES)
    _gains(grid.sums, out)


@kernel
def circular_gains(rows: Floats, grid: Grid, lowest: float, step: float, count: int) -> Singles:
    """At evenly spaced frequencies."""
    n, gains = grid.places.size, np.empty(-(-count // TRIALS) * TRIALS, np.float32)
    scratch = np.empty((4, n * LANES), np.float32)
    x, y, turn_x, turn_y = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(n):
        grid.places[i], first, each = (
            i * LANES,
            math.tau * lowest * rows[DAYS, i],
            math.tau * step * rows[DAYS, i],
        )
        point, small = complex(math.cos(first), math.sin(first)), complex(math.cos(each), math.sin(each))
        turn = complex(math.cos(LANES * each), math.sin(LANES * each))
        for at in range(i * LANES, (i + 1) * LANES):
            x[at], y[at], turn_x[at], turn_y[at] = point.real, point.imag, turn.real, turn.imag
            point *= small
    for start in range(0, count, TRIALS):
        for lane in range(0, TRIALS, LANES):
            _add_up(grid, lane, x, y, np.int64(0))
            for at in range(x.size):
                x[at], y[at] = (
                    x[at] * turn_x[at] - y[at] * turn_y[at],
                    x[at] * turn_y[at] + y[at] * turn_x[at],
                )
        _gains(grid.sums, gains[start:])
    return gains[:count]


@kernel
def all_gains(means: Means, origin_days: float, shapes: Shapes, frequencies: Floats) -> Singles:
    """[frequency, shape], of the first source."""
    rows, _ = projected(means, np.int64(0), origin_days)
    grid, gains = new_grid(rows, means.offsets[1]), np.empty((frequencies.size, TRIALS), np.float32)
    for index in range(frequencies.size):
        shape_gains(rows, grid, shapes, frequencies[index], gains[index])
    return gains
