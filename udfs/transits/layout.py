"""What the table holds, and where."""

from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, Ints, Singles

FULL_SCALE = 32767.0  # a mean power of x is at most one; a source's derivatives are scaled to the same
GRADIENT_SCALE = 8192.0
TRACK_CCDS = 11
PADDING = 16  # numbers after the last row's attitude, which is read in whole vectors

# The columns of ``Plan.functions``. A slot of -1 stands for the only cell, or for a basis function of one.
# A function with no RUN_GROUPS has the cells of the observations themselves.
N_COLUMNS = 10
TERM, BASIS_ROW, DIRECTION, IS_GLOBAL, CELL_SLOT = range(5)
BASIS_SLOT, FIRST_VALUE, DEGREE, WIDTH, RUN_GROUPS = range(5, N_COLUMNS)


class Plan(NamedTuple):
    """A *track* is the CCDs that an image crosses in turn. A *run* is a stretch of one."""

    track: Ints  # by line, like the next two
    position: Ints
    first_run: Ints  # of those that start at the line; the next are longer by one CCD each
    longest_pause_ns: int  # within a transit
    largest_downweight_step: float  # from one observation of a row to the next
    fineness: float  # see ``pieces_per_ccd``
    components: int  # of the attitude; 0 if it is not solved
    has_products: bool  # see ``attitude_width``
    functions: Ints  # [basis function of any term, column]
    group_of_run: Ints  # [function, run]: which mean of its CCDs' parameters a run sees


class Table(NamedTuple):
    """Of some sources. Each has its rows along scan first; one that is not solved or primary has none."""

    n_along: Ints  # by source, like the next three
    n_rows: Ints
    scale: Floats  # [source, parameter]: a derivative is this times its stored number
    factor: Floats  # [source, parameter, parameter]: Cholesky's, of D'WD in the stored numbers
    interval: Ints  # by row, like the others
    weight: Singles
    attitude: Ints  # flat: each row's means of x, x^2 ... and of the gradient; see ``attitude_width``
    design: Ints  # [parameter, row]
    cell: Ints  # [slot, row]: the place of its first value
    basis: Singles  # [slot, row]


class Equations(NamedTuple):
    """Observation equations that no pass has made. The fields are those of ``Rows`` that the table needs."""

    weight: Floats
    interval: Ints
    x: Floats
    gradient: Floats  # [4, row], like the next
    summand: Floats  # scratch
    design: Floats  # [parameter, row]
    information: Floats  # of the prior: [parameter, parameter] for one source


class Draft(NamedTuple):
    """The table of a batch as a pass writes it, with scratch for one source."""

    plan: Plan
    table: Table
    pieces_per_ccd: Floats  # by source
    used: Ints  # one number: the rows so far
    row_of: Ints  # by observation row, like the next two
    goes_on: Floats  # 1 if it is in the same row as the one before, else 0
    powers: Floats  # [k, observation row]: x^k
    first: Ints  # by row, and one more: its first observation row
    sums: Floats  # [4, row]: some weighted sums
    per_weight: Floats


_ROW_LAST = ("design", "cell", "basis")
_NONE, _NO_ROWS = np.zeros(0, np.int64), np.zeros((0, N_COLUMNS), np.int64)
NO_PLAN = Plan(_NONE, _NONE, _NONE, 0, 0.0, 0.0, 0, False, _NO_ROWS, _NO_ROWS)


def attitude_width(powers: int, plan: Plan) -> int:
    """The number of 16-bit places that a row's derivatives by the attitude take.

    They are the products of the gradient with the powers of x. A table that ``has_products`` keeps the mean
    of each, in single precision. Otherwise it keeps the means of the factors, in a fifth of the room.
    """
    if not plan.components:
        return 0
    return 8 * powers if plan.has_products else powers - 1 + plan.components


def pieces_per_ccd(weights: Floats, fineness: float) -> Floats:
    """Into how many pieces the transits of some sources are cut, over the CCDs of a track.

    A mean misses what attitude and calibration share within a row. That matters most where one transit
    outweighs the others in its knot interval, so the number of pieces grows as the root of the weight.
    """
    mean = weights[weights > 0].mean() if weights.any() else 1.0
    return np.rint(np.sqrt(fineness * weights / mean)) / TRACK_CCDS


def new_draft(plan: Plan, n_solved: int, powers: int, weights: Floats, rows: int, scratch: int) -> Draft:
    """For sources of these weights, with room for ``rows``; memory that is never written costs nothing."""
    sources = len(weights)
    cells, bases = (int(plan.functions[:, slot].max(initial=-1)) + 1 for slot in (CELL_SLOT, BASIS_SLOT))
    table = Table(
        np.zeros(sources, np.int64),
        np.zeros(sources, np.int64),
        np.zeros((sources, n_solved)),
        np.zeros((sources, n_solved, n_solved)),
        np.empty(rows, np.uint32),
        np.empty(rows, np.float32),
        np.empty(rows * attitude_width(powers, plan), np.int16),
        np.empty((n_solved, rows), np.int16),
        np.zeros((cells, rows), np.uint32),
        np.zeros((bases, rows), np.float32),
    )
    return Draft(
        plan,
        table,
        pieces_per_ccd(weights, plan.fineness),
        np.zeros(1, np.int64),
        np.zeros(scratch, np.uint32),
        np.zeros(scratch),
        np.ones((powers, scratch)),
        np.zeros(scratch + 1, np.int64),
        np.zeros((4, scratch)),
        np.zeros(scratch),
    )


def written(draft: Draft, powers: int) -> Table:
    table, used = draft.table, draft.used[0]
    rows = {name: getattr(table, name)[..., :used] for name in ("interval", "weight", *_ROW_LAST)}
    return table._replace(attitude=table.attitude[: used * attitude_width(powers, draft.plan)], **rows)


def joined(tables: list[Table]) -> Table:
    parts = {name: [getattr(table, name) for table in tables] for name in Table._fields}
    parts["attitude"].append(np.zeros(PADDING, np.int16))
    return Table(*(np.concatenate(own, -1 if name in _ROW_LAST else 0) for name, own in parts.items()))
