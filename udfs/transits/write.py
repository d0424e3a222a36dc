"""Packing observation equations, with their weights, into rows of the table.

A pass calls ``add_source`` for each source. A forecast has no pass, and calls ``add_sources``.
"""

import numpy as np

from ..linalg import cholesky
from ..support.jit import Floats, Index, Ints, Singles, entry, stage, summing_stage
from ..support.tuples import ACROSS, ALONG, N_LINE_GROUPS, Model, Rows, Terms
from .layout import (
    BASIS_ROW,
    BASIS_SLOT,
    CELL_SLOT,
    DEGREE,
    DIRECTION,
    FIRST_VALUE,
    FULL_SCALE,
    GRADIENT_SCALE,
    RUN_GROUPS,
    TERM,
    WIDTH,
    Draft,
    Equations,
    Plan,
)

U = np.uint64
PIVOT_TOLERANCE = 1e-9


@stage
def _cut(plan: Plan, pieces_per_ccd: float, n_al: int, n: int, rows: Rows, draft: Draft) -> int:
    """Number the rows, and return how many there are."""
    lines, times, goes_on, count = rows.line, rows.time_ns, draft.goes_on, 0
    for i in range(U(n)):
        before = i - U(i > 0)
        line, last = U(lines[i]), U(lines[before])
        same = (plan.track[line] == plan.track[last]) & (plan.position[line] >= plan.position[last])
        same &= (rows.interval[i] == rows.interval[before]) & (
            times[i] - times[before] <= plan.longest_pause_ns
        )
        same &= int(plan.position[line] * pieces_per_ccd) == int(plan.position[last] * pieces_per_ccd)
        same &= abs(rows.downweight[i] - rows.downweight[before]) <= plan.largest_downweight_step
        same &= (i != U(0)) & (i != U(n_al))
        draft.first[U(count)] = i
        count += not same
        goes_on[i], draft.row_of[i] = same, count - 1
    draft.first[count] = n
    return count


@stage
def _sum_four(values: Floats, first: Index, n: int, rows: Rows | Equations, draft: Draft) -> None:
    """Weighted sums of four rows of ``values``, or of as many as there are. Alone, each would wait for
    itself."""
    last, sums = values.shape[0] - 1, draft.sums
    a, b = values[first], values[min(first + 1, last)]
    c, d = values[min(first + 2, last)], values[min(first + 3, last)]
    sa = sb = sc = sd = 0.0
    for i in range(n):
        keep, weight, row = draft.goes_on[i], rows.weight[i], draft.row_of[i]
        sa, sb = keep * sa + weight * a[i], keep * sb + weight * b[i]
        sc, sd = keep * sc + weight * c[i], keep * sd + weight * d[i]
        sums[0, row], sums[1, row], sums[2, row], sums[3, row] = sa, sb, sc, sd


@stage
def _pack(sums: Floats, scale: float, count: int, stride: Index, draft: Draft, out: Ints) -> None:
    for k in range(U(count)):
        out[k * U(stride)] = np.int16(np.floor(sums[k] * draft.per_weight[k] * scale + 0.5))


@stage
def _write_products(n: int, count: int, rows: Rows | Equations, draft: Draft) -> None:
    width, singles = 4 * draft.powers.shape[0], draft.table.attitude.view(np.float32)
    for power in range(draft.powers.shape[0]):
        for c in range(4):
            for i in range(n):
                rows.summand[c, i] = rows.gradient[c, i] * draft.powers[power, i]
        _sum_four(rows.summand, np.int64(0), n, rows, draft)
        for c in range(4):
            out = singles[draft.used[0] * width + 4 * power + c :]
            for k in range(U(count)):
                out[k * U(width)] = draft.sums[c, k] * draft.per_weight[k]


@stage
def _write_weights_and_attitude(n: int, count: int, rows: Rows | Equations, draft: Draft) -> None:
    table, at, powers, components = draft.table, draft.used[0], draft.powers, draft.plan.components
    for power in range(1, powers.shape[0]):
        for i in range(n):
            powers[power, i] = powers[power - 1, i] * rows.x[i]
    _sum_four(powers, np.int64(0), n, rows, draft)
    for k in range(count):
        weight = draft.sums[0, k]
        table.weight[at + k], draft.per_weight[k] = weight, 1.0 / weight if weight > 1e-30 else 0.0
        table.interval[at + k] = rows.interval[draft.first[k]]
    if not components:
        return
    if draft.plan.has_products:
        _write_products(n, count, rows, draft)
        return
    width = powers.shape[0] - 1 + components
    for power in range(1, powers.shape[0]):
        if power % 4 == 0:
            _sum_four(powers, power, n, rows, draft)
        _pack(
            draft.sums[power % 4], FULL_SCALE, count, width, draft, table.attitude[at * width + power - 1 :]
        )
    _sum_four(rows.gradient, np.int64(0), n, rows, draft)
    for c in range(components):
        out = table.attitude[(at + 1) * width - components + c :]
        _pack(draft.sums[c], GRADIENT_SCALE, count, width, draft, out)


@summing_stage
def _product(a: Ints, b: Ints, weight: Singles, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += np.float64(a[k]) * np.float64(b[k]) * weight[k]
    return total


@stage
def _write_design(
    prior_weight: Floats, source: int, n: int, count: int, rows: Rows | Equations, draft: Draft
) -> None:
    table, at, size = draft.table, draft.used[0], prior_weight.size
    for j in range(size):
        if j % 4 == 0:
            _sum_four(rows.design, j, n, rows, draft)
        largest = 1e-300
        for k in range(count):
            size_of_mean = abs(draft.sums[j % 4, k]) * draft.per_weight[k]
            largest = size_of_mean if size_of_mean > largest else largest
        table.scale[source, j] = largest / FULL_SCALE if largest > 1e-300 else 1.0
        _pack(
            draft.sums[j % 4], 1.0 / table.scale[source, j], count, np.int64(1), draft, table.design[j, at:]
        )
    normal = table.factor[source]
    for j in range(size):
        for k in range(j, size):
            normal[j, k] = _product(table.design[j, at:], table.design[k, at:], table.weight[at:], count)
            normal[j, k] += rows.information[j, k] / (table.scale[source, j] * table.scale[source, k])
        normal[j, j] += prior_weight[j] / table.scale[source, j] ** 2
    cholesky.factorise(normal, size, PIVOT_TOLERANCE)


@stage
def _write_terms(terms: Terms, n: int, along: Index, count: int, rows: Rows, draft: Draft) -> None:
    plan, table, at = draft.plan, draft.table, draft.used[0]
    summed = np.int64(-4)  # the first of the four basis functions whose sums are at hand
    for function in range(plan.functions.shape[0]):
        about = plan.functions[function]
        start, stop = (
            (along if about[DIRECTION] == ACROSS else 0),
            (along if about[DIRECTION] == ALONG else count),
        )
        if about[BASIS_SLOT] >= 0:
            if not summed <= about[BASIS_ROW] < summed + 4:
                summed = about[BASIS_ROW]
                _sum_four(rows.basis, summed, n, rows, draft)
            means, sums = table.basis[about[BASIS_SLOT], at:], draft.sums[about[BASIS_ROW] - summed]
            for k in range(U(start), U(stop)):
                means[k] = sums[k] * draft.per_weight[k]
        if about[CELL_SLOT] >= 0 and about[DEGREE] == 0:
            cells, groups = (
                table.cell[about[CELL_SLOT], at:],
                np.uint32(terms.shape[about[TERM], N_LINE_GROUPS]),
            )
            for k in range(U(start), U(stop)):
                first, last = U(draft.first[k]), U(draft.first[k + U(1)] - 1)
                line, other = U(rows.line[first]), U(rows.line[last])
                run = U(plan.first_run[line] + plan.position[other] - plan.position[line])
                key_and_interval = np.int64(rows.cell[about[TERM], (first + last) >> U(1)] // groups)
                group = key_and_interval * about[RUN_GROUPS] + plan.group_of_run[function, run]
                if not about[RUN_GROUPS]:
                    group = np.int64(rows.cell[about[TERM], first])
                cells[k] = about[FIRST_VALUE] + group * about[WIDTH]


@stage
def add_source(model: Model, terms: Terms, source: int, n_al: int, n: int, rows: Rows, draft: Draft) -> None:
    count = _cut(draft.plan, draft.pieces_per_ccd[source], n_al, n, rows, draft)
    along = np.int64(draft.row_of[n_al]) if n_al < n else count
    _write_weights_and_attitude(n, count, rows, draft)
    _write_design(model.prior_weight, source, n, count, rows, draft)
    _write_terms(terms, n, along, count, rows, draft)
    draft.table.n_along[source], draft.table.n_rows[source] = along, count
    draft.used[0] += count


@entry
def add_sources(
    given: Equations, information: Floats, no_prior: Floats, own: Equations, draft: Draft
) -> None:
    """Make a row of each equation. The table's counts say which are whose, and ``own`` is scratch for one
    source. ``information`` holds the priors' normal matrices, and ``no_prior`` a zero for each parameter."""
    size = no_prior.size
    for source in range(draft.table.n_rows.size):
        at, n = draft.used[0], draft.table.n_rows[source]
        for i in range(n):
            own.weight[i] = given.weight[at + i]
            own.interval[i] = given.interval[at + i]
            own.x[i] = given.x[at + i]
            draft.first[i] = draft.row_of[i] = i
        for c in range(given.gradient.shape[0]):
            for i in range(n):
                own.gradient[c, i] = given.gradient[c, at + i]
        for j in range(size):
            for i in range(n):
                own.design[j, i] = given.design[j, at + i]
            for k in range(size):
                own.information[j, k] = information[source, j, k]
        _write_weights_and_attitude(n, n, own, draft)
        _write_design(no_prior, source, n, n, own, draft)
        draft.used[0] += n
