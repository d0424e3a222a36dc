"""``product.multiply`` for sixteen p at once: a row is read once for all.

Steps, sums and scratch hold one value of ``support.wide`` where that kernel has one number. Loops
over rows first take their arrays out of the tuples, and count without a sign: that saves a quarter.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import cholesky
from ..support import wide
from ..support.jit import Floats, Index, Ints, Singles, entry, stage
from ..support.lanes import aligned, prefetch
from ..support.wide import WIDTH
from .layout import (
    BASIS_SLOT,
    CELL_SLOT,
    DEGREE,
    FIRST_VALUE,
    FULL_SCALE,
    GRADIENT_SCALE,
    IS_GLOBAL,
    Table,
)
from .product import Shape, U, Vectors, rows_of

F = np.float32
LOOK_AHEAD = 8  # A knot interval's values are seldom in the cache, so they are fetched this many rows early.


class Work(NamedTuple):
    """Scratch for one source."""

    of_attitude: Singles  # the parts of m, by row
    of_calibration: Singles
    left: Singles  # m, and then m - D s
    steps: Singles  # s, by parameter, in the stored numbers
    step: Floats  # of one direction
    ones: Singles  # by row, like the next: the basis and the cell of a function that stores none
    zeros: Ints


def new_work(table: Table) -> Work:
    most, size = int(table.n_rows.max(initial=0)), len(table.design)
    attitude, calibration, left = aligned((3, most * WIDTH), "f4")
    plain = np.ones(most, np.float32), np.zeros(most, table.cell.dtype)
    return Work(attitude, calibration, left, aligned((size * WIDTH,), "f4"), np.zeros(size), *plain)


@stage
def _gradient(packed: Ints, start: Index, powers: Index) -> tuple[F, F, F]:
    """Epoch astrometry has one component; the others then meet zeros, as in ``vectors``."""
    at, scale = start + powers - U(1), F(1 / GRADIENT_SCALE)
    return scale * F(packed[at]), scale * F(packed[at + U(1)]), scale * F(packed[at + U(2)])


@stage
def _power(packed: Ints, start: Index, power: Index) -> F:
    return F(1 / FULL_SCALE) * F(packed[start + power - U(1)]) if power else F(1)


@stage
def _fetch_early(intervals: Ints, k: Index, n: int, powers: Index, values: Singles) -> None:
    coming = min(k + U(LOOK_AHEAD), U(n - 1))
    if intervals[coming] == intervals[coming - U(coming > 0)]:
        return  # The rows of a transit mostly share their interval.
    place = U(4) * powers * U(intervals[coming])
    for power in range(powers):
        for component in range(U(3)):
            prefetch(values, U(WIDTH) * (place + U(4) * power + component))


@stage
def _angle_values(table: Table, shape: Shape, at: Index, n: int, pieces: Singles, out: Singles) -> None:
    intervals, packed, powers = table.interval[at:], table.attitude[at * shape.width :], U(shape.powers)
    for k in range(U(n)):
        _fetch_early(intervals, k, n, powers, pieces)
        start, place = k * U(shape.width), U(4) * powers * U(intervals[k])
        x, y, z = wide.load(pieces, place), wide.load(pieces, place + U(1)), wide.load(pieces, place + U(2))
        for power in range(U(1), powers):
            factor, own = _power(packed, start, power), place + U(4) * power
            x = wide.plus_times(x, factor, wide.load(pieces, own))
            y = wide.plus_times(y, factor, wide.load(pieces, own + U(1)))
            z = wide.plus_times(z, factor, wide.load(pieces, own + U(2)))
        by_x, by_y, by_z = _gradient(packed, start, powers)
        total = wide.plus_times(wide.plus_times(wide.zero(), by_x, x), by_y, y)
        wide.store(out, k, wide.plus_times(total, by_z, z))


@stage
def _product_values(table: Table, shape: Shape, at: Index, n: int, pieces: Singles, out: Singles) -> None:
    count, intervals = U(4 * shape.powers), table.interval[at:]
    derivatives = table.attitude.view(np.float32)[at * 4 * shape.powers :]
    for k in range(U(n)):
        own, place = k * count, count * U(intervals[k])
        w = x = y = z = wide.zero()
        for j in range(U(0), count, U(4)):
            w = wide.plus_times(w, derivatives[own + j], wide.load(pieces, place + j))
            x = wide.plus_times(x, derivatives[own + j + U(1)], wide.load(pieces, place + j + U(1)))
            y = wide.plus_times(y, derivatives[own + j + U(2)], wide.load(pieces, place + j + U(2)))
            z = wide.plus_times(z, derivatives[own + j + U(3)], wide.load(pieces, place + j + U(3)))
        wide.store(out, k, wide.plus_times(wide.plus_times(w, 1, x), 1, wide.plus_times(y, 1, z)))


@stage
def _to_pulls(weight: Singles, own_share: float, n: int, work: Work) -> None:
    """Each block's part of m becomes its pull. One whose own matrix is exact leaves out that part."""
    left, of_attitude, of_calibration = work.left, work.of_attitude, work.of_calibration
    for k in range(U(n)):
        pull = wide.plus_times(wide.zero(), weight[k], wide.load(left, k))
        wide.store(left, k, pull)
        own = -F(own_share) * weight[k]
        wide.store(of_attitude, k, wide.plus_times(pull, own, wide.load(of_attitude, k)))
        wide.store(of_calibration, k, wide.plus_times(pull, own, wide.load(of_calibration, k)))


@stage
def _angle_sums(table: Table, shape: Shape, at: Index, n: int, pulls: Singles, sums: Singles) -> None:
    intervals, packed, powers = table.interval[at:], table.attitude[at * shape.width :], U(shape.powers)
    for k in range(U(n)):
        _fetch_early(intervals, k, n, powers, sums)
        start, place = k * U(shape.width), U(4) * powers * U(intervals[k])
        (by_x, by_y, by_z), pull = _gradient(packed, start, powers), wide.load(pulls, k)
        for power in range(powers):
            term, own = wide.plus_times(wide.zero(), _power(packed, start, power), pull), place + U(4) * power
            wide.add_times(sums, own, by_x, term)
            wide.add_times(sums, own + U(1), by_y, term)
            wide.add_times(sums, own + U(2), by_z, term)


@stage
def _product_sums(table: Table, shape: Shape, at: Index, n: int, pulls: Singles, sums: Singles) -> None:
    count, intervals = U(4 * shape.powers), table.interval[at:]
    derivatives = table.attitude.view(np.float32)[at * 4 * shape.powers :]
    for k in range(U(n)):
        own, place, pull = k * count, count * U(intervals[k]), wide.load(pulls, k)
        for j in range(count):
            wide.add_times(sums, place + j, derivatives[own + j], pull)


@stage
def _term(table: Table, about: Ints, at: Index, work: Work) -> tuple[Index, Ints, Singles]:
    """A function's value is at the first plus a row's cell. The derivative by it is minus the basis."""
    has_cells = about[CELL_SLOT] >= 0
    return (
        about[DEGREE] + (0 if has_cells else about[FIRST_VALUE]),
        table.cell[about[CELL_SLOT], at:] if has_cells else work.zeros,
        table.basis[about[BASIS_SLOT], at:] if about[BASIS_SLOT] >= 0 else work.ones,
    )


@stage
def _term_values(
    table: Table, about: Ints, at: Index, along: int, n: int, values: Singles, work: Work
) -> None:
    (start, stop), out = rows_of(about, along, n), work.left if about[IS_GLOBAL] else work.of_calibration
    first, cells, basis = _term(table, about, at, work)
    for k in range(start, stop):
        wide.add_times(out, k, -basis[k], wide.load(values, first + np.int64(cells[k])))


@stage
def _term_sums(table: Table, about: Ints, at: Index, along: int, n: int, sums: Singles, work: Work) -> None:
    (start, stop), pulls = rows_of(about, along, n), work.left if about[IS_GLOBAL] else work.of_calibration
    first, cells, basis = _term(table, about, at, work)
    for k in range(start, stop):
        wide.add_times(sums, first + np.int64(cells[k]), -basis[k], wide.load(pulls, k))


@stage
def _add_parts_and_load(table: Table, at: Index, n: int, work: Work) -> None:
    """Make m whole, and sum D'W m for the five parameters in the same sweep."""
    left, of_attitude, of_calibration, weight = (
        work.left,
        work.of_attitude,
        work.of_calibration,
        table.weight[at:],
    )
    d0, d1, d2 = table.design[0, at:], table.design[1, at:], table.design[2, at:]
    d3, d4 = table.design[3, at:], table.design[4, at:]
    s0 = s1 = s2 = s3 = s4 = wide.zero()
    for k in range(U(n)):
        m = wide.plus_times(wide.load(left, k), 1, wide.load(of_attitude, k))
        m = wide.plus_times(m, 1, wide.load(of_calibration, k))
        wide.store(left, k, m)
        s0 = wide.plus_times(s0, weight[k] * F(d0[k]), m)
        s1 = wide.plus_times(s1, weight[k] * F(d1[k]), m)
        s2 = wide.plus_times(s2, weight[k] * F(d2[k]), m)
        s3 = wide.plus_times(s3, weight[k] * F(d3[k]), m)
        s4 = wide.plus_times(s4, weight[k] * F(d4[k]), m)
    for j, total in enumerate((s0, s1, s2, s3, s4)):
        wide.store(work.steps, j, total)


@stage
def _subtract_five(table: Table, at: Index, n: int, work: Work) -> None:
    left, steps = work.left, work.steps
    d0, d1, d2 = table.design[0, at:], table.design[1, at:], table.design[2, at:]
    d3, d4 = table.design[3, at:], table.design[4, at:]
    for k in range(U(n)):
        m = wide.plus_times(wide.load(left, k), -F(d0[k]), wide.load(steps, 0))
        m = wide.plus_times(m, -F(d1[k]), wide.load(steps, 1))
        m = wide.plus_times(m, -F(d2[k]), wide.load(steps, 2))
        m = wide.plus_times(m, -F(d3[k]), wide.load(steps, 3))
        wide.store(left, k, wide.plus_times(m, -F(d4[k]), wide.load(steps, 4)))


@stage
def _fit(table: Table, source: int, at: Index, n: int, response: Floats, work: Work) -> None:
    size, steps, weight, left = work.step.size, work.steps, table.weight[at:], work.left
    _add_parts_and_load(table, at, n, work)
    for j in range(5, size):
        design, total = table.design[j, at:], wide.zero()
        for k in range(U(n)):
            total = wide.plus_times(total, weight[k] * F(design[k]), wide.load(left, k))
        wide.store(steps, j, total)
    for lane in range(WIDTH):
        is_asked = lane < response.shape[1]
        for j in range(size):
            load = response[source, lane, j] / table.scale[source, j] if is_asked else 0.0
            work.step[j] = steps[j * WIDTH + lane] - load
        cholesky.solve(table.factor[source], size, work.step)
        for j in range(size):
            steps[j * WIDTH + lane] = work.step[j]
            if is_asked:
                response[source, lane, j] = -work.step[j] / table.scale[source, j]
    _subtract_five(table, at, n, work)
    for j in range(5, size):
        design, step = table.design[j, at:], wide.load(steps, j)
        for k in range(U(n)):
            wide.add_times(left, k, -F(design[k]), step)


@entry
def multiply(
    table: Table, shape: Shape, steps: Vectors, given: Singles, response: Floats, work: Work, sums: Vectors
) -> None:
    """``given`` is added to each row's m, and may be empty. So the sums of no step are a right-hand side.

    It leaves with each row's residual after the source's fit, times its weight.
    """
    at = np.int64(0)
    for source in range(table.n_rows.size):
        along, n = table.n_along[source], table.n_rows[source]
        if not n:
            continue
        for k in range(n):
            wide.store(work.of_calibration, k, wide.zero())
            wide.store(work.left, k, wide.load(given, at + k) if given.size else wide.zero())
        if shape.width == 8 * shape.powers:
            _product_values(table, shape, at, n, steps.attitude, work.of_attitude)
        elif shape.width:
            _angle_values(table, shape, at, n, steps.attitude, work.of_attitude)
        for function in range(shape.functions.shape[0]):
            _term_values(table, shape.functions[function], at, along, n, steps.values, work)
        _fit(table, source, at, n, response, work)
        _to_pulls(table.weight[at:], shape.own_share, n, work)
        for k in range(n if given.size else 0):
            wide.store(given, at + k, wide.load(work.left, k))
        if shape.width == 8 * shape.powers:
            _product_sums(table, shape, at, n, work.of_attitude, sums.attitude)
        elif shape.width:
            _angle_sums(table, shape, at, n, work.of_attitude, sums.attitude)
        for function in range(shape.functions.shape[0]):
            _term_sums(table, shape.functions[function], at, along, n, sums.values, work)
        at += n
