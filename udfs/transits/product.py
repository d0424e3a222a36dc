"""The table's part of S p, source by source."""

from typing import NamedTuple

import numpy as np

from ..linalg import cholesky
from ..support.jit import Floats, Index, Ints, Singles, entry, stage, summing_stage
from ..support.tuples import ACROSS, ALONG
from . import vectors
from .layout import BASIS_SLOT, CELL_SLOT, DEGREE, DIRECTION, FIRST_VALUE, IS_GLOBAL, WIDTH, Table

U = np.uint64


class Vectors(NamedTuple):
    """Steps, or sums of the same shape."""

    attitude: Singles  # [interval, power, 4], which is flat in the kernels
    values: Singles  # by mean parameter of a run


class Work(NamedTuple):
    """Scratch for one source, by row."""

    of_attitude: Singles  # the parts of m
    of_calibration: Singles
    of_globals: Singles
    left: Singles  # m - D s
    pull: Singles
    ones: Singles
    step: Floats  # s, by parameter, in the stored numbers


class Shape(NamedTuple):
    powers: int
    width: int  # of a row's attitude; 0 if it is not solved
    functions: Ints
    own_share: float  # 1 if the blocks' own matrices are added apart from the rows, and otherwise 0


def new_work(table: Table) -> Work:
    most = int(table.n_rows.max(initial=0))
    attitude, calibration, of_globals, left, pull = np.zeros((5, most), np.float32)
    return Work(
        attitude, calibration, of_globals, left, pull, np.ones(most, np.float32), np.zeros(len(table.design))
    )


@stage
def _attitude_values(table: Table, shape: Shape, at: Index, n: int, pieces: Singles, out: Singles) -> None:
    intervals, packed, width = table.interval[at:], table.attitude, shape.width
    if width == 48:
        for k in range(n):
            out[k] = vectors.whole_quintic_value(
                packed, (at + k) * width, pieces, 24 * np.int64(intervals[k])
            )
    elif width == 32:
        for k in range(n):
            out[k] = vectors.whole_cubic_value(packed, (at + k) * width, pieces, 16 * np.int64(intervals[k]))
    elif shape.powers == 6:
        for k in range(n):
            out[k] = vectors.quintic_value(packed, (at + k) * width, pieces, 24 * np.int64(intervals[k]))
    else:
        for k in range(n):
            out[k] = vectors.cubic_value(packed, (at + k) * width, pieces, 16 * np.int64(intervals[k]))


@stage
def _attitude_sums(
    table: Table, shape: Shape, at: Index, n: int, places: Ints, pull: Singles, sums: Singles
) -> None:
    packed, width = table.attitude, shape.width
    if width == 48:
        for k in range(n):
            vectors.add_whole_quintic(packed, (at + k) * width, sums, 24 * np.int64(places[k]), pull[k])
    elif width == 32:
        for k in range(n):
            vectors.add_whole_cubic(packed, (at + k) * width, sums, 16 * np.int64(places[k]), pull[k])
    elif shape.powers == 6:
        for k in range(n):
            vectors.add_quintic(packed, (at + k) * width, sums, 24 * np.int64(places[k]), pull[k])
    else:
        for k in range(n):
            vectors.add_cubic(packed, (at + k) * width, sums, 16 * np.int64(places[k]), pull[k])


@stage
def rows_of(about: Ints, along: int, n: int) -> tuple[int, int]:
    return U(along if about[DIRECTION] == ACROSS else 0), U(along if about[DIRECTION] == ALONG else n)  # type: ignore[return-value]


@stage
def _term_values(
    table: Table, about: Ints, at: Index, along: int, n: int, values: Singles, work: Work
) -> None:
    """Basis functions are added to the observed angle, so their negatives are the derivatives."""
    (start, stop), out = (
        rows_of(about, along, n),
        work.of_globals if about[IS_GLOBAL] else work.of_calibration,
    )
    basis = table.basis[about[BASIS_SLOT], at:] if about[BASIS_SLOT] >= 0 else work.ones
    if about[CELL_SLOT] < 0:
        value = values[about[FIRST_VALUE] + about[DEGREE]]
        for k in range(start, stop):
            out[k] -= value * basis[k]
        return
    cells, own = table.cell[about[CELL_SLOT], at:], values[about[DEGREE] :]
    for k in range(start, stop):
        out[k] -= own[cells[k]] * basis[k]


@summing_stage
def _term_sums(table: Table, about: Ints, at: Index, along: int, n: int, sums: Singles, work: Work) -> None:
    (start, stop), pull = rows_of(about, along, n), work.pull
    basis = table.basis[about[BASIS_SLOT], at:] if about[BASIS_SLOT] >= 0 else work.ones
    if about[CELL_SLOT] < 0:
        total = np.float32(0)
        for k in range(start, stop):
            total += pull[k] * basis[k]
        sums[about[FIRST_VALUE] + about[DEGREE]] -= total
        return
    cells, own = table.cell[about[CELL_SLOT], at:], sums[about[DEGREE] :]
    for k in range(start, stop):
        own[cells[k]] -= pull[k] * basis[k]


@stage
def _is_quadratic(functions: Ints, first: int) -> bool:
    """Whether a term starts here that has cells and the basis 1, a and b, as a large scale has."""
    about = functions[first]
    if about[DEGREE] != 0 or about[WIDTH] != 3 or about[CELL_SLOT] < 0 or about[BASIS_SLOT] >= 0:
        return False
    return (
        not about[IS_GLOBAL]
        and functions[first + 1, BASIS_SLOT] >= 0
        and functions[first + 2, BASIS_SLOT] >= 0
    )


@stage
def _quadratic_term(
    table: Table,
    three: Ints,
    at: Index,
    along: int,
    n: int,
    values: Singles,
    rows: Singles,
    to_sums: np.bool_,
) -> None:
    """``_term_values`` or ``_term_sums`` for such a term, which finds each row's cell only once."""
    start, stop = rows_of(three[0], along, n)
    cells = table.cell[three[0, CELL_SLOT], at:]
    a, b = table.basis[three[1, BASIS_SLOT], at:], table.basis[three[2, BASIS_SLOT], at:]
    if to_sums:
        for k in range(start, stop):
            cell, pull = U(cells[k]), rows[k]
            values[cell] -= pull
            values[cell + U(1)] -= pull * a[k]
            values[cell + U(2)] -= pull * b[k]
    else:
        for k in range(start, stop):
            cell = U(cells[k])
            rows[k] -= values[cell] + values[cell + U(1)] * a[k] + values[cell + U(2)] * b[k]


@stage
def _all_term_values(
    table: Table, shape: Shape, at: Index, along: int, n: int, values: Singles, work: Work
) -> None:
    function = 0
    while function < shape.functions.shape[0]:
        if _is_quadratic(shape.functions, function):
            three = shape.functions[function:]
            _quadratic_term(table, three, at, along, n, values, work.of_calibration, np.bool_(False))
            function += 3
        else:
            _term_values(table, shape.functions[function], at, along, n, values, work)
            function += 1


@stage
def _all_term_sums(
    table: Table, shape: Shape, at: Index, along: int, n: int, sums: Singles, work: Work
) -> None:
    function, pulled = 0, -1  # The second is the block that ``work.pull`` is for.
    while function < shape.functions.shape[0]:
        about = shape.functions[function]
        if about[IS_GLOBAL] != pulled:
            pulled = about[IS_GLOBAL]
            _pull(table.weight[at:], work.of_calibration, shape.own_share * (1 - pulled), n, work)
        if _is_quadratic(shape.functions, function):
            _quadratic_term(table, shape.functions[function:], at, along, n, sums, work.pull, np.bool_(True))
            function += 3
        else:
            _term_sums(table, about, at, along, n, sums, work)
            function += 1


@summing_stage
def _fit(table: Table, source: int, at: Index, n: int, work: Work) -> None:
    """``work.step`` comes with a load on the source, and leaves with s."""
    left, pull, weight, size = work.left, work.pull, table.weight[at:], table.design.shape[0]
    for k in range(n):
        left[k] = work.of_attitude[k] + work.of_calibration[k] + work.of_globals[k]
        pull[k] = weight[k] * left[k]
    for j in range(size):
        design, total = table.design[j, at:], np.float32(0)
        for k in range(n):
            total += pull[k] * np.float32(design[k])
        work.step[j] += total
    cholesky.solve(table.factor[source], size, work.step)
    for j in range(size):
        design, value = table.design[j, at:], np.float32(work.step[j])
        for k in range(n):
            left[k] -= value * np.float32(design[k])


@stage
def _pull(weight: Singles, own: Singles, share: float, n: int, work: Work) -> None:
    """A block whose own matrix is exact takes none of its own part from the table."""
    for k in range(n):
        work.pull[k] = weight[k] * (work.left[k] - np.float32(share) * own[k])


@entry
def multiply(table: Table, shape: Shape, steps: Vectors, response: Floats, work: Work, sums: Vectors) -> None:
    """``response``, [source, 1, parameter], may be empty. It comes with loads on the sources, and leaves with
    their steps."""
    at = np.int64(0)
    for source in range(table.n_rows.size):
        along, n, weight = table.n_along[source], table.n_rows[source], table.weight[at:]
        if not n:
            continue
        for k in range(n):
            work.of_calibration[k] = work.of_globals[k] = 0.0
        if shape.width:
            _attitude_values(table, shape, at, n, steps.attitude, work.of_attitude)
        _all_term_values(table, shape, at, along, n, steps.values, work)
        for j in range(work.step.size):
            work.step[j] = -response[source, 0, j] / table.scale[source, j] if response.size else 0.0
        _fit(table, source, at, n, work)
        for j in range(work.step.size if response.size else 0):
            response[source, 0, j] = -work.step[j] / table.scale[source, j]
        if shape.width:
            _pull(weight, work.of_attitude, shape.own_share, n, work)
            _attitude_sums(table, shape, at, n, table.interval[at:], work.pull, sums.attitude)
        _all_term_sums(table, shape, at, along, n, sums.values, work)
        at += n


@entry
def couple(table: Table, shape: Shape, places: Ints, moves: Floats, work: Work, sums: Singles) -> None:
    """Add W a D m to the sums at each row's place, for each of a source's moves m: [source, move,
    parameter]."""
    at = np.int64(0)
    for source in range(table.n_rows.size):
        n, weight = table.n_rows[source], table.weight[at:]
        for move in range(moves.shape[1]):
            for k in range(n):
                work.pull[k] = 0.0
            for j in range(moves.shape[2]):
                design, value = (
                    table.design[j, at:],
                    np.float32(moves[source, move, j] * table.scale[source, j]),
                )
                for k in range(n if value else 0):
                    work.pull[k] += value * weight[k] * np.float32(design[k])
            _attitude_sums(table, shape, at, n, places[at:], work.pull, sums[move])
        at += n
