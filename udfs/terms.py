"""Calibration effects and global parameters: each row's cell and basis functions, and their sums.

A term adds  sum over k of  value[cell, k] basis_k  to the observed angle.
"""

import numpy as np

from .source_fit import dot
from .support.jit import Floats, stage
from .support.tuples import (
    ACROSS,
    ALONG,
    BY_DEC,
    BY_PARALLAX,
    BY_RA,
    LEGENDRE,
    N_COLUMN_GROUPS,
    N_INTERVALS,
    N_KEYS,
    N_LINE_GROUPS,
    OF_OBSERVATION,
    OF_SOURCE,
    ON_SKY,
    PARALLAX_SHIFT,
    Batch,
    Model,
    Rows,
    Terms,
)

U = np.uint64


@stage
def row_range(terms: Terms, term: int, n_al: int, n: int) -> tuple[int, int]:
    direction = terms.direction[term]
    return (n_al if direction == ACROSS else 0), (n_al if direction == ALONG else n)


@stage
def is_one_cell(terms: Terms, term: int) -> bool:
    return (
        terms.shape[term, N_KEYS]
        * terms.shape[term, N_INTERVALS]
        * terms.shape[term, N_LINE_GROUPS]
        * terms.shape[term, N_COLUMN_GROUPS]
        == 1
    )


@stage
def _spread(values: Floats, n_al: int, n: int, rows: Rows, out: Floats) -> None:
    """From one value an observation to one a row."""
    for i in range(n_al):
        out[i] = values[i]
    for i in range(U(n_al), U(n)):
        out[i] = values[rows.observation[i]]


@stage
def basis_functions(
    model: Model, terms: Terms, batch: Batch, source: int, n_al: int, n: int, rows: Rows
) -> None:
    """All but gamma's. Legendre polynomials come first, by degree."""
    features = batch.features[batch.feature_offsets[source] :]
    for row in range(terms.row_kind.size):
        kind, feature, out = terms.row_kind[row], terms.row_feature[row], rows.basis[row]
        if kind == OF_SOURCE or (kind == LEGENDRE and feature == 0):
            value = np.float64(features[feature]) if kind == OF_SOURCE else 1.0
            for i in range(n):
                out[i] = value
        elif kind == LEGENDRE and feature == 1:
            centre, scale = model.mu_centre, 2.0 / model.n_columns
            for i in range(n):
                out[i] = (rows.mu[i] - centre) * scale
        elif kind == LEGENDRE:
            x, last, before = rows.basis[1], rows.basis[row - 1], rows.basis[row - 2]
            up, down = (2 * feature - 1) / feature, (feature - 1) / feature
            for i in range(n):
                out[i] = up * x[i] * last[i] - down * before[i]
        elif kind == OF_OBSERVATION:
            _spread(features[terms.n_source_features + feature * n_al :], n_al, n, rows, out)
        elif kind == PARALLAX_SHIFT:
            for i in range(n):
                out[i] = -rows.design[BY_PARALLAX, i]
        elif kind == ON_SKY:  # To displace the source is to displace the line the other way.
            east = features[terms.n_source_features + feature * n_al :]
            north = east[n_al:]
            for i in range(n):
                k = rows.observation[i]
                out[i] = -(rows.design[BY_RA, i] * east[k] + rows.design[BY_DEC, i] * north[k])


@stage
def cells(model: Model, terms: Terms, batch: Batch, source: int, n_al: int, n: int, rows: Rows) -> None:
    features = batch.features[batch.feature_offsets[source] :]
    for term in range(terms.offset.size):
        start, stop = row_range(terms, term, n_al, n)
        count, cell = stop - start, rows.cell[term, start:stop]
        intervals, groups, columns = (
            terms.shape[term, N_INTERVALS],
            terms.shape[term, N_LINE_GROUPS],
            terms.shape[term, N_COLUMN_GROUPS],
        )
        per_key, per_interval = intervals * groups * columns, groups * columns
        kind, feature = terms.key_kind[term], terms.key_feature[term]
        first = int(features[feature]) * per_key if kind == OF_SOURCE else 0
        if groups > 1:
            lines, group = rows.line[start:stop], terms.group_of_line[term]
            for i in range(count):
                cell[i] = first + group[U(lines[i])]
        else:
            for i in range(count):
                cell[i] = first
        if intervals > 1:
            times, length = rows.time_ns[start:stop], terms.interval_ns[term]
            for i in range(count):
                elapsed = times[i] - terms.start_ns
                interval = int(elapsed * (1.0 / length) + 0.5)
                interval -= interval * length > elapsed  # exact, which the float product is not
                cell[i] += min(max(interval, 0), intervals - 1) * per_interval
        if columns > 1:
            mu, edge = rows.mu[start:stop], model.mu_centre - model.n_columns / 2
            width = terms.columns_per_cell[term]
            for i in range(count):
                cell[i] += np.int32(min(max((mu[i] - edge) / width, 0.0), columns - 1.0))
        if kind == OF_OBSERVATION:
            _spread(features[terms.n_source_features + feature * n_al :], n_al, n, rows, rows.key)
            keys = rows.key[start:stop]
            for i in range(count):
                cell[i] += np.int32(keys[i]) * per_key


@stage
def add_term(terms: Terms, term: int, values: Floats, sign: float, n_al: int, n: int, rows: Rows) -> None:
    """Add the term, with these values of the parameters, to the residuals."""
    start, stop = row_range(terms, term, n_al, n)
    cell, residual, width = rows.cell[term, start:stop], rows.residual[start:stop], terms.width[term]
    own, stride, k = values[terms.offset[term] :], U(width), 0
    while k < width:
        a = rows.basis[terms.basis[term, k], start:stop]
        if is_one_cell(terms, term):
            value = sign * own[k]
            for i in range(stop - start):
                residual[i] += value * a[i]
        elif k + 3 <= width:
            b, c = (
                rows.basis[terms.basis[term, k + 1], start:stop],
                rows.basis[terms.basis[term, k + 2], start:stop],
            )
            for i in range(stop - start):
                at = cell[i] * stride + U(k)
                residual[i] += sign * (own[at] * a[i] + own[at + U(1)] * b[i] + own[at + U(2)] * c[i])
            k += 2
        else:
            for i in range(stop - start):
                residual[i] += sign * own[cell[i] * stride + U(k)] * a[i]
        k += 1


@stage
def sum_term(terms: Terms, term: int, weighted: Floats, n_al: int, n: int, rows: Rows, rhs: Floats) -> None:
    """Add the term's right-hand side, from residuals times weights."""
    start, stop = row_range(terms, term, n_al, n)
    cell, pull, width = rows.cell[term, start:stop], weighted[start:stop], terms.width[term]
    own, stride, k = rhs[terms.offset[term] :], U(width), 0
    while k < width:
        a = rows.basis[terms.basis[term, k], start:stop]
        if is_one_cell(terms, term):
            own[k] -= dot(a, pull, stop - start)
        elif k + 3 <= width:
            b, c = (
                rows.basis[terms.basis[term, k + 1], start:stop],
                rows.basis[terms.basis[term, k + 2], start:stop],
            )
            for i in range(stop - start):
                at, force = cell[i] * stride + U(k), pull[i]
                own[at] -= force * a[i]
                own[at + U(1)] -= force * b[i]
                own[at + U(2)] -= force * c[i]
            k += 2
        else:
            for i in range(stop - start):
                own[cell[i] * stride + U(k)] -= pull[i] * a[i]
        k += 1
