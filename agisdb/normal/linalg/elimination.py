"""Stepwise elimination in the sparse symmetric system [[N, C'], [C, 0]] of parameters and multipliers.

A step takes a set of unknowns whose matrix is sign * A, with A semidefinite and A^- = R R', and whose
coupling to the others is Q. It leaves the others the Schur complement M - sign (R'Q)'(R'Q). Only R and the
sparse Q are kept, never the denser R'Q.

A parameter with a null pivot stands for a null vector z of N. It goes dormant: it loses its row, and of
its column only W = C z is left. Before multipliers are eliminated, as many dormant parameters a are woken
as have independent columns W, since the constraints determine those. That leaves [[-S, W], [W', 0]], where
S = C N^- C' may be singular. The shear a -> a - W' lambda / 2 turns -S into the definite -(S + W W'), after
which the multipliers, and then the woken parameters, are ordinary steps. What stays dormant is held at zero.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ...udfs.support.jit import Floats, Ints
from .inverse_root import InverseRoot, reach_squared, row_of_entries, runs

_DENSE_SPEEDUP = 60  # of a multiplication in a dense product over one in a sparse product
_DENSE_OVERHEAD = 30_000  # of one dense product, in sparse multiplications
_STRONG_PIVOT = 1e-5  # over |z|^2
_ROUNDING = 1e-13  # of an element of the reduced matrix, over |z| of its row and of its column
_WEAKEST_CONSTRAINT = 1e-8  # the least |C z| / |z| that determines a null vector
_INDEPENDENCE = (0.1, 1e-3, 1e-5)  # sines of the angle to the columns chosen so far, tried in turn
_COLUMNS_AT_ONCE = 256


class Step:
    """The elimination of the unknowns `own`. Both sweeps work in place on values[n] or values[n, k]."""

    def __init__(self, own: Ints, root: InverseRoot, coupling: csr_array, sign: float) -> None:
        self.own, self.root, self.sign = own, root, sign
        self._coupling, self._transposed = coupling, coupling.T

    def forward(self, values: Floats) -> None:
        solution = self.sign * self.root.apply_inverse(values[self.own])
        values -= self._transposed @ solution
        values[self.own] = solution

    def backward(self, values: Floats) -> None:
        if self._coupling.nnz:
            values[self.own] -= self.sign * self.root.apply_inverse(self._coupling @ values)


class Shear:
    """The change of unknowns x -> x + shift x."""

    def __init__(self, shift: csr_array) -> None:
        self._shift, self._transposed = shift, shift.T

    def forward(self, values: Floats) -> None:
        values += self._transposed @ values

    def backward(self, values: Floats) -> None:
        values += self._shift @ values


def keep_entries(matrix: csr_array, keep: Ints) -> csr_array:
    kept = np.flatnonzero(keep)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)


class Front:
    """A system under elimination. It updates `probes` in place; `block` labels uncoupled parts."""

    def __init__(self, matrix: csr_array, probes: Floats, multiplier: Ints, block: Ints) -> None:
        self.matrix, self.probes, self.multiplier, self.block = matrix, probes, multiplier, block
        self.dormant = np.zeros(len(block), bool)
        self.steps: list[Step | Shear] = []

    def eliminate(self, members: Ints, tolerance: float) -> None:
        """Of dependent members, the later ones go dormant. Weak pivots wait until the strong are used."""
        weak = self._step(members, _STRONG_PIVOT, postpone=True)
        self._step(weak, tolerance)

    def _step(self, members: Ints, tolerance: float, sign: float = 1.0, postpone: bool = False) -> Ints:
        """Eliminate the members whose pivots pass, and return the others."""
        if not len(members):
            return members
        rows = self.matrix[members]
        root = InverseRoot(sign * rows[:, members], self.probes[members], tolerance)
        own = members[root.rows]
        remains = np.ones(len(self.block), bool)
        remains[own] = False
        self.dormant[members] = remains[members] & (not postpone)
        coupling = rows[root.rows]
        coupling = keep_entries(coupling, remains[coupling.indices])
        step = Step(own, root, coupling, sign)
        step.forward(self.probes)
        self.steps.append(step)

        awake = remains & ~self.dormant
        keep = np.repeat(awake, np.diff(self.matrix.indptr)) & remains[self.matrix.indices]
        update = _schur_update(root, coupling, self.block[own], awake)
        rest = keep_entries(self.matrix, keep)
        self.matrix = rest - update if sign > 0.0 else rest + update
        if sign > 0.0 and not postpone and self.dormant.any():
            self._clear_dormant_columns()
        return members[remains[members]]

    def constrain(self, multipliers: Ints, preference: Ints) -> None:
        """Eliminate independent multipliers. Dormant parameters of low `preference` are woken first."""
        if not len(multipliers):
            return
        woken = self._determined(multipliers, preference)
        if len(woken):
            self._wake(woken, multipliers)
        self._step(multipliers, 0.0, sign=-1.0)
        self._step(woken, 0.0)

    def _clear_dormant_columns(self) -> None:
        matrix = self.matrix
        floor = _ROUNDING * np.sqrt(reach_squared(self.probes))
        keep = ~self.dormant[matrix.indices]
        suspects = np.flatnonzero(~keep & np.repeat(self.multiplier, np.diff(matrix.indptr)))
        keep[suspects] = np.abs(matrix.data[suspects]) > floor[matrix.indices[suspects]]
        self.matrix = keep_entries(matrix, keep)

    def _determined(self, multipliers: Ints, preference: Ints) -> Ints:
        candidates = np.flatnonzero(self.dormant & ~self.multiplier)
        if not len(candidates):
            return candidates
        candidates = candidates[np.argsort(preference[candidates], kind="stable")]
        reach = np.sqrt(reach_squared(self.probes))
        signal = self.matrix[multipliers][:, candidates]
        noise = _WEAKEST_CONSTRAINT + _ROUNDING * reach[multipliers]
        signal.data /= noise[row_of_entries(signal)] * reach[candidates][signal.indices]
        return candidates[_independent_columns(signal)]

    def _wake(self, woken: Ints, multipliers: Ints) -> None:
        self.dormant[woken] = False
        size = len(self.block)
        is_woken, is_eliminated = np.zeros((2, size), bool)
        is_woken[woken] = is_eliminated[multipliers] = True
        rows = keep_entries(self.matrix, is_woken[self.matrix.indices]).T.tocsr()
        shift = keep_entries(rows, is_eliminated[rows.indices])
        row = row_of_entries(shift)
        shift.data *= -0.5 / np.bincount(row, shift.data**2)[row]
        change = shift.T.tocsr() @ rows
        self.matrix = self.matrix + rows + change + change.T
        self.steps.append(Shear(shift))
        self.steps[-1].forward(self.probes)


def _dense_rows(matrix: csr_array, span: slice) -> tuple[Ints, Floats]:
    """The columns in which a run of rows has entries, and those rows and columns."""
    starts = matrix.indptr[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices[entries]] = True
    columns = np.flatnonzero(used).astype(np.int32)
    place = np.empty(matrix.shape[1], np.int32)
    place[columns] = np.arange(len(columns))
    dense = np.zeros((len(starts) - 1, len(columns)))
    row = np.repeat(np.arange(len(dense)), np.diff(starts))
    dense[row, place[matrix.indices[entries]]] = matrix.data[entries]
    return columns, dense


def _schur_update(root: InverseRoot, coupling: csr_array, block: Ints, awake: Ints) -> csr_array:
    """The rows `awake` of (R'Q)'(R'Q), with dense products where they are faster."""
    count = root.small.shape[0]
    order = np.argsort(block[:count], kind="stable")
    whitened = root.small.T.tocsr()[order] @ coupling[:count]
    lengths = np.diff(whitened.indptr)
    stays_sparse = np.ones(count, bool)
    pieces = []
    for span in runs(block[order]):
        cost = np.square(lengths[span], dtype=float).sum()
        if cost > _DENSE_OVERHEAD:
            entries = whitened.indices[whitened.indptr[span.start] : whitened.indptr[span.stop]]
            width = int(np.count_nonzero(np.bincount(entries)))
            if cost > width**2 * (2 + (span.stop - span.start) / _DENSE_SPEEDUP):
                stays_sparse[span] = False
                pieces.append(_gram(*_dense_rows(whitened, span), awake))
    for span, triangle in root.dense_groups():
        columns, dense = _dense_rows(coupling, span)
        pieces.append(_gram(columns, triangle.T @ dense, awake))
    whitened = whitened[np.flatnonzero(stays_sparse)]
    update = keep_entries(whitened, awake[whitened.indices]).T.tocsr() @ whitened
    return update + _assemble(pieces, len(awake)) if pieces else update


def _gram(columns: Ints, dense: Floats, awake: Ints) -> tuple[Ints, Ints, Floats]:
    keep = awake[columns]
    return columns[keep], columns, (dense if keep.all() else dense[:, keep]).T @ dense


def _assemble(pieces: list[tuple[Ints, Ints, Floats]], size: int) -> csr_array:
    """The sum of dense matrices, each given with its rows and its columns."""
    target = np.concatenate([rows for rows, _, _ in pieces])
    lengths = np.concatenate([[0], *(np.full(len(rows), len(columns)) for rows, columns, _ in pieces)])
    indices = np.concatenate([np.tile(columns, len(rows)) for rows, columns, _ in pieces])
    data = np.concatenate([values.ravel() for _, _, values in pieces])
    stacked = csr_array((data, indices, np.cumsum(lengths, dtype=np.int32)), shape=(len(target), size))
    source = np.arange(len(target), dtype=np.int32)
    return csr_array((np.ones(len(target)), (target, source)), shape=(size, len(target))) @ stacked


def _independent_columns(signal: csr_array) -> Ints:
    """Early columns that span the others, of a matrix in units of its noise."""
    norms = np.sqrt(np.bincount(signal.indices, signal.data**2, signal.shape[1]))
    signal = keep_entries(signal, norms[signal.indices] > 1.0)
    chosen: list[int] = []
    for columns, part in _connected_parts(signal):
        chosen.extend(columns[_spanning_columns(part, norms[columns])])
    return np.sort(np.array(chosen, np.int64))


def _connected_parts(matrix: csr_array) -> Iterator[tuple[Ints, csr_array]]:
    """The columns of each connected part that has entries, and its transpose."""
    height = matrix.shape[0]
    graph = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    _, label = connected_components(graph, directed=False)
    used = np.flatnonzero(np.diff(graph.indptr))
    used = used[np.argsort(label[used], kind="stable")]
    rows, columns = used[used < height], used[used >= height]
    ordered = graph[columns][:, rows]
    for across, down in zip(runs(label[rows]), runs(label[columns]), strict=True):
        yield columns[down] - height, ordered[down, across]


def _spanning_columns(transposed: csr_array, norms: Floats) -> list[int]:
    """Gram-Schmidt that takes clearly independent columns first, as the others amplify rounding."""
    size = transposed.shape[1]
    complement = np.eye(size)
    floor = np.maximum(_INDEPENDENCE[-1] * norms, 1.0)
    alive = np.ones(len(norms), bool)
    chosen: list[int] = []
    for sine in _INDEPENDENCE:
        candidates = np.flatnonzero(alive)
        for start in range(0, len(candidates), _COLUMNS_AT_ONCE):
            some = candidates[start : start + _COLUMNS_AT_ONCE]
            residuals = transposed[some] @ complement
            taken, basis = _orthogonalise(residuals, np.maximum(sine * norms[some], 1.0))
            chosen.extend(some[taken])
            if len(chosen) >= size:
                return chosen[:size]
            alive[some] = np.linalg.norm(residuals, axis=1) > floor[some]
            if taken:
                complement -= basis.T @ basis
    return chosen


def _orthogonalise(vectors: Floats, least: Floats) -> tuple[list[int], Floats]:
    """Take the first vector longer than `least` and remove it from all, in place, until none is left."""
    taken, basis = [], []
    while len(long := np.flatnonzero(np.einsum("ij,ij->i", vectors, vectors) > least**2)):
        unit = vectors[long[0]] / np.linalg.norm(vectors[long[0]])
        vectors -= np.outer(vectors @ unit, unit)
        vectors[long[0]] = 0.0
        taken.append(int(long[0]))
        basis.append(unit)
    return taken, np.array(basis)
