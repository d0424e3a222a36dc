"""The inverse Cholesky factor R of a sparse semidefinite matrix that falls into unconnected groups.

R R' is a generalised inverse. The pivot of unknown j is z' N z, where z is 1 at j and is the best
compensation by the unknowns eliminated before it. For N with a unit diagonal its rounding error is about
eps |z|^2, which after a few weak pivots is far above eps. So a pivot counts as null unless it exceeds
tolerance |z|^2. A random right-hand side p reduces to z'p, so a few such probes measure |z| at no cost.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ...udfs.support.jit import Floats, Ints

_LARGEST_SPARSE_GROUP = 16


def reach_squared(probes: Floats) -> Floats:
    """The estimate of |z|^2 from reduced probes, which run along the last axis."""
    return np.maximum(np.square(probes).sum(axis=-1) / probes.shape[-1], 1.0)


def row_of_entries(matrix: csr_array) -> Ints:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def rank_in_group(labels: Ints) -> Ints:
    """How many earlier elements have the same label."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    rank = np.empty(len(labels), np.int64)
    rank[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return rank


def runs(labels: Ints) -> list[slice]:
    """The stretches of equal labels."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def _invert_roots(stack: Floats, probes: Floats, tolerance: float) -> None:
    """Overwrite each matrix of a stack with its R, by halves. The probes are used up."""
    size = stack.shape[1]
    if size == 1:
        pivot = stack[:, 0]
        regular = pivot > tolerance * reach_squared(probes)
        pivot[:] = np.where(regular, pivot, np.inf) ** -0.5
        return
    half = size // 2
    first, cross, second = stack[:, :half, :half], stack[:, :half, half:], stack[:, half:, half:]
    _invert_roots(first, probes[:, :half].copy(), tolerance)
    whitened = first.mT @ cross
    response = first @ whitened
    second -= whitened.mT @ whitened
    _invert_roots(second, probes[:, half:] - response.mT @ probes[:, :half], tolerance)
    cross[:] = -(response @ second)
    stack[:, half:, :half] = 0.0


def _factorised_stacks(matrix: csr_array, probes: Floats, tolerance: float) -> Iterator[tuple[Ints, Floats]]:
    """Groups of like size, smallest first: their rows, padded with -1, and their R."""
    _, group = connected_components(matrix, directed=False)
    place, sizes = rank_in_group(group), np.bincount(group)
    step = 2 ** np.maximum(np.log2(sizes).astype(int) - 3, 0)
    padded = (-(-sizes // step) * step)[group]
    for size in np.unique(padded):
        rows = np.flatnonzero(padded == size)
        groups, slot = np.unique(group[rows], return_inverse=True)
        members = np.full((len(groups), size), -1)
        members[slot, place[rows]] = rows
        part = matrix[rows]
        stack = np.zeros((len(groups), size, size))
        start = (slot * size + place[rows]) * size
        stack.reshape(-1)[np.repeat(start, np.diff(part.indptr)) + place[part.indices]] = part.data
        _invert_roots(stack, probes[members], tolerance)
        yield members, stack


class InverseRoot:
    """R over `rows`, the rows with regular pivots: small groups in one sparse matrix, then packed ones."""

    def __init__(self, matrix: csr_array, probes: Floats, tolerance: float) -> None:
        rows, small, count = [], [csr_array((0, 0))], 0
        self.packed: list[tuple[slice, Floats]] = []
        for members, stack in _factorised_stacks(matrix, probes, tolerance):
            regular = np.diagonal(stack, axis1=1, axis2=2) > 0.0
            rows.append(members[regular])
            if stack.shape[1] <= _LARGEST_SPARSE_GROUP:
                small.append(_block_diagonal(stack, regular))
                count += len(rows[-1])
                continue
            for root, keep in zip(stack, regular, strict=True):
                if size := int(keep.sum()):
                    triangle, _ = lapack.dtrttp(root[keep][:, keep])
                    self.packed.append((slice(count, count + size), triangle))
                    count += size
        self.rows = np.concatenate(rows)
        self.small = csr_array(sparse.block_diag(small, format="csr"))
        self._small_transposed = self.small.T

    def dense_groups(self) -> Iterator[tuple[slice, Floats]]:
        for span, triangle in self.packed:
            yield span, lapack.dtpttr(span.stop - span.start, triangle)[0]

    def apply_inverse(self, values: Floats) -> Floats:
        """Overwrite values[n] or values[n, k] with R R' values, and return them."""
        count = self.small.shape[0]
        values[:count] = self.small @ (self._small_transposed @ values[:count])
        if values.ndim == 1:
            for span, triangle in self.packed:
                size = span.stop - span.start
                values[span] = blas.dtpmv(size, triangle, blas.dtpmv(size, triangle, values[span], trans=1))
        else:
            for span, root in self.dense_groups():
                values[span] = blas.dtrmm(1.0, root, blas.dtrmm(1.0, root, values[span], trans_a=1))
        return values

    def as_sparse(self) -> csr_array:
        groups = [csr_array(root) for _, root in self.dense_groups()]
        return csr_array(sparse.block_diag([self.small, *groups], format="csr"))


def _block_diagonal(stack: Floats, regular: Ints) -> csr_array:
    number = np.cumsum(regular, dtype=np.int32).reshape(regular.shape) - 1
    group, row, column = np.nonzero(stack)
    size = int(regular.sum())
    entries = (stack[group, row, column], (number[group, row], number[group, column]))
    return csr_array(entries, shape=(size, size))
