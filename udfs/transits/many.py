"""``product.multiply`` for sixteen p at once, at about twice the cost of one: a row is read once for all.

Steps, sums and scratch hold one value of ``support.wide`` where that kernel has one number.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import cholesky
from ..support import wide
from ..support.jit import Floats, Index, Ints, Singles, entry, stage
from ..support.lanes import aligned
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
from .product import Shape, Vectors, rows_of

F = np.float32


class Work(NamedTuple):
    """Scratch for one source."""

    of_attitude: Singles  # the parts of m, by row
    of_calibration: Singles
    left: Singles  # m, and then m - D s
    steps: Singles  # s, by parameter, in the stored numbers
    step: Floats  # of one direction


def new_work(table: Table) -> Work:
    most, size = int(table.n_rows.max(initial=0)), len(table.design)
    attitude, calibration, left = aligned((3, most * WIDTH), "f4")
    return Work(attitude, calibration, left, aligned((size * WIDTH,), "f4"), np.zeros(size))


@stage
def _gradient(packed: Ints, start: Index, shape: Shape) -> tuple[F, F, F]:
    """Epoch astrometry has one component; the others then meet zeros, as in ``vectors``."""
    at, scale = start + shape.powers - 1, F(1 / GRADIENT_SCALE)
    return scale * F(packed[at]), scale * F(packed[at + 1]), scale * F(packed[at + 2])


@stage
def _power(packed: Ints, start: Index, power: int) -> F:
    return F(1 / FULL_SCALE) * F(packed[start + power - 1]) if power else F(1)


@stage
def _angle_values(table: Table, shape: Shape, at: Index, n: int, pieces: Singles, out: Singles) -> None:
    for k in range(n):
        start, place = (at + k) * shape.width, 4 * shape.powers * np.int64(table.interval[at + k])
        x = y = z = wide.zero()
        for power in range(shape.powers):
            factor, own = _power(table.attitude, start, power), place + 4 * power
            x = wide.plus_times(x, factor, wide.load(pieces, own))
            y = wide.plus_times(y, factor, wide.load(pieces, own + 1))
            z = wide.plus_times(z, factor, wide.load(pieces, own + 2))
        by_x, by_y, by_z = _gradient(table.attitude, start, shape)
        total = wide.plus_times(wide.plus_times(wide.zero(), by_x, x), by_y, y)
        wide.store(out, k, wide.plus_times(total, by_z, z))


@stage
def _quaternion_values(table: Table, shape: Shape, at: Index, n: int, pieces: Singles, out: Singles) -> None:
    derivatives, count = table.attitude.view(np.float32), 4 * shape.powers
    for k in range(n):
        own, place = derivatives[(at + k) * count :], count * np.int64(table.interval[at + k])
        even = odd = wide.zero()  # two sums, lest each addition wait for the last
        for j in range(0, count, 2):
            even = wide.plus_times(even, own[j], wide.load(pieces, place + j))
            odd = wide.plus_times(odd, own[j + 1], wide.load(pieces, place + j + 1))
        wide.store(out, k, wide.plus_times(even, 1, odd))


@stage
def _attitude_sums(table: Table, shape: Shape, at: Index, n: int, sums: Singles, work: Work) -> None:
    derivatives, count = table.attitude.view(np.float32), 4 * shape.powers
    for k in range(n):
        pull = wide.plus_times(wide.load(work.left, k), -1, wide.load(work.of_attitude, k))
        pull = wide.plus_times(wide.zero(), table.weight[at + k], pull)
        start, place = (at + k) * shape.width, count * np.int64(table.interval[at + k])
        if shape.width == 2 * count:
            for j in range(count):
                wide.add_times(sums, place + j, derivatives[(at + k) * count + j], pull)
            continue
        by_x, by_y, by_z = _gradient(table.attitude, start, shape)
        for power in range(shape.powers):
            term = wide.plus_times(wide.zero(), _power(table.attitude, start, power), pull)
            wide.add_times(sums, place + 4 * power, by_x, term)
            wide.add_times(sums, place + 4 * power + 1, by_y, term)
            wide.add_times(sums, place + 4 * power + 2, by_z, term)


@stage
def _term(table: Table, about: Ints, row: Index) -> tuple[Index, F]:
    """The place of a basis function's value in a row, and the derivative by it."""
    first = about[FIRST_VALUE] if about[CELL_SLOT] < 0 else np.int64(table.cell[about[CELL_SLOT], row])
    return first + about[DEGREE], F(-1) if about[BASIS_SLOT] < 0 else -table.basis[about[BASIS_SLOT], row]


@stage
def _term_values(
    table: Table, about: Ints, at: Index, along: int, n: int, values: Singles, work: Work
) -> None:
    (start, stop), out = rows_of(about, along, n), work.left if about[IS_GLOBAL] else work.of_calibration
    for k in range(np.int64(start), np.int64(stop)):
        place, derivative = _term(table, about, at + k)
        wide.add_times(out, k, derivative, wide.load(values, place))


@stage
def _term_sums(table: Table, about: Ints, at: Index, along: int, n: int, sums: Singles, work: Work) -> None:
    (start, stop), own_share = rows_of(about, along, n), F(about[IS_GLOBAL] - 1)
    for k in range(np.int64(start), np.int64(stop)):
        place, derivative = _term(table, about, at + k)
        pull = wide.plus_times(wide.load(work.left, k), own_share, wide.load(work.of_calibration, k))
        wide.add_times(sums, place, derivative * table.weight[at + k], pull)


@stage
def _fit(table: Table, source: int, at: Index, n: int, response: Floats, work: Work) -> None:
    size, steps = work.step.size, work.steps
    for j in range(size):
        wide.store(steps, j, wide.zero())
    for k in range(n):
        m = wide.plus_times(wide.load(work.left, k), 1, wide.load(work.of_attitude, k))
        m = wide.plus_times(m, 1, wide.load(work.of_calibration, k))
        wide.store(work.left, k, m)
        for j in range(size):
            wide.add_times(steps, j, table.weight[at + k] * F(table.design[j, at + k]), m)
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
    for k in range(n):
        left = wide.load(work.left, k)
        for j in range(size):
            left = wide.plus_times(left, -F(table.design[j, at + k]), wide.load(steps, j))
        wide.store(work.left, k, left)


@entry
def multiply(
    table: Table, shape: Shape, steps: Vectors, given: Singles, response: Floats, work: Work, sums: Vectors
) -> None:
    """``given`` is added to each row's m, and may be empty. So the sums of no step are a right-hand side."""
    at = np.int64(0)
    for source in range(table.n_rows.size):
        along, n = table.n_along[source], table.n_rows[source]
        if not n:
            continue
        for k in range(n):
            wide.store(work.of_calibration, k, wide.zero())
            wide.store(work.left, k, wide.load(given, at + k) if given.size else wide.zero())
        if shape.width == 8 * shape.powers:
            _quaternion_values(table, shape, at, n, steps.attitude, work.of_attitude)
        elif shape.width:
            _angle_values(table, shape, at, n, steps.attitude, work.of_attitude)
        for function in range(shape.functions.shape[0]):
            _term_values(table, shape.functions[function], at, along, n, steps.values, work)
        _fit(table, source, at, n, response, work)
        if shape.width:
            _attitude_sums(table, shape, at, n, sums.attitude, work)
        for function in range(shape.functions.shape[0]):
            _term_sums(table, shape.functions[function], at, along, n, sums.values, work)
        at += n
