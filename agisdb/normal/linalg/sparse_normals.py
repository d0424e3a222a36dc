"""Sparse semidefinite normal equations N x = b under constraints C x = 0, solved block by block.

N is scaled to a unit diagonal, and redundant constraints are dropped. In each block the large effects are
eliminated one by one, largest first, which splits the work into small unconnected groups; then the small
effects together, in their order; then the constraints that lie within the block. The border and the
constraints that span blocks come last. Of parameters that depend on each other, the last in this order is
held at zero, unless the constraints determine it. Blocks are worked in batches, to bound the memory.

The constrained inverse is the sum over the steps of sign (T R)(T R)', where T is the backward sweep through
the earlier steps. The variances are summed so, and different blocks share the columns of one sweep.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array

from ...errors import AgisError
from ...udfs.support.jit import Floats, Ints
from .elimination import Front, Shear, Step, keep_entries
from .inverse_root import rank_in_group, row_of_entries, runs

_TOLERANCE = 1e-11  # the least z'Nz / z'z of a determined direction z, for N with a unit diagonal
_REDUNDANCY = 1e-13  # the same for C C'
_LARGE_EFFECT = 64  # parameters in a block
_BATCH_ELEMENTS = 20_000_000  # of the blocks of one batch, were they dense
_SWEEP_ELEMENTS = 10_000_000
_PROBES = 4
_BORDER = -1
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Stage(NamedTuple):
    """The steps of a batch of blocks, or of the border; they index `unknowns`."""

    unknowns: Ints
    block: Ints
    steps: list[Step | Shear]


def _probes(rows: int, columns: int = _PROBES) -> Floats:
    return np.random.default_rng(0).standard_normal((rows, columns))


def _sweep_back(steps: list[Step | Shear], values: Floats) -> Floats:
    for step in reversed(steps):
        step.backward(values)
    return values


def _scaled(matrix: csr_array, rows: Floats, columns: Floats) -> csr_array:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    result = csr_array((data, matrix.indices.astype(index), matrix.indptr.astype(index)), shape=matrix.shape)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _inverse_sqrt(values: NDArray[Any]) -> Floats:
    return np.where(values > 0.0, values, np.inf) ** -0.5


class _Constraints:
    """Constraints on the parameters x / scale, as unit rows; a zero scale leaves a parameter out."""

    def __init__(self, constraints: csr_array, scale: Floats, block: Ints) -> None:
        count = constraints.shape[0]
        rows = _scaled(constraints, np.ones(count), scale)
        row = row_of_entries(rows)
        rows.data *= _inverse_sqrt(np.bincount(row, rows.data**2, count))[row]
        self.rows, self._transposed = rows, rows.T
        self.block = np.full(count, _BORDER)
        self.block[row] = block[rows.indices]
        self.block[row[self.block[row] != block[rows.indices]]] = _BORDER
        front = Front(rows @ rows.T, _probes(count), np.zeros(count, bool), self.block)
        front.eliminate(np.flatnonzero(self.block != _BORDER), _REDUNDANCY)
        front.eliminate(np.flatnonzero(self.block == _BORDER), _REDUNDANCY)
        self.redundant, self._steps = front.dormant, front.steps

    def project(self, values: Floats) -> Floats:
        excess = self.rows @ values
        for step in self._steps:
            step.forward(excess)
        excess[self.redundant] = 0.0
        return values - self._transposed @ _sweep_back(self._steps, excess)


def _scattered(cell: Ints) -> Floats:
    """An order of the cells that keeps neighbours apart.

    The last cells pin null vectors such as a polynomial across the columns, which neighbours do badly.
    """
    return np.unique(cell, return_inverse=True)[1].astype(np.float64) * _GOLDEN_RATIO % 1.0


def _turns(effect: Ints, block: Ints) -> Ints:
    """In which step of its block each parameter is eliminated."""
    effects = effect.max(initial=0) + 1
    pairs, pair, sizes = np.unique(block * effects + effect, return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    turn = np.empty(len(pairs), np.int64)
    turn[order] = rank_in_group(pairs[order] // effects)
    return np.where(sizes >= _LARGE_EFFECT, turn, effects)[pair]


def _batches(unknowns: Ints, block: Ints) -> Iterator[Ints]:
    unknowns = unknowns[np.argsort(block[unknowns], kind="stable")]
    start = elements = 0
    for span in runs(block[unknowns]):
        elements += (span.stop - span.start) ** 2
        if elements >= _BATCH_ELEMENTS or span.stop == len(unknowns):
            yield unknowns[start : span.stop]
            start, elements = span.stop, 0


class _Factoriser:
    """Eliminates the system of parameters and multipliers; the latter have the effect -1."""

    def __init__(self, system: csr_array, effect: Ints, block: Ints, order: Ints) -> None:
        self._system, self._effect, self._block, self._order = system, effect, block, order
        self._preference = np.zeros(len(block), np.int64)
        self._preference[order] = np.arange(len(order))
        self._probes = _probes(len(block))
        self.stages: list[_Stage] = []

    def run(self) -> Ints:
        """Fill `stages`, the border's last, and return the unknowns that are held at zero."""
        on_border = self._block[self._order] == _BORDER
        border = self._order[on_border]
        reduced = self._system[border][:, border]
        columns, dormant = [], []
        for own in _batches(self._order[~on_border], self._block):
            rows = self._system[own]
            inner, outer = rows[:, own], rows[:, border]
            matrix = sparse.block_array(
                [[inner, outer], [outer.T.tocsr(), csr_array(reduced.shape)]], format="csr"
            )
            front = self._eliminate(matrix, np.concatenate([own, border]), len(own))
            left = front.matrix[len(own) :]
            reduced = reduced + left[:, len(own) :]
            columns.append(left[:, np.flatnonzero(front.dormant)])
            dormant.append(own[front.dormant[: len(own)]])
        unknowns = np.concatenate([border, *dormant])
        matrix = sparse.hstack([reduced, *columns], format="csr")
        matrix.resize((len(unknowns), len(unknowns)))
        return unknowns[self._eliminate(matrix, unknowns, len(border), last=True).dormant]

    def _eliminate(self, matrix: csr_array, unknowns: Ints, count: int, last: bool = False) -> Front:
        """Eliminate the first `count` unknowns as a new stage. In the last stage the others are dormant."""
        effect, block = self._effect[unknowns], self._block[unknowns]
        front = Front(matrix, self._probes[unknowns], effect < 0, block)
        front.dormant[count:] = last
        parameters = np.flatnonzero(effect[:count] >= 0)
        turns = _turns(effect[parameters], block[parameters])
        for turn in np.unique(turns):
            front.eliminate(parameters[turns == turn], _TOLERANCE)
        front.constrain(np.flatnonzero(effect[:count] < 0), self._preference[unknowns])
        self._probes[unknowns] = front.probes
        self.stages.append(_Stage(unknowns, np.full_like(block, _BORDER) if last else block, front.steps))
        return front


def _root_columns(stage: _Stage, number: int, width: int) -> Iterator[Floats]:
    """The columns T R of one step within its stage, `width` at a time."""
    step = stage.steps[number]
    assert isinstance(step, Step)
    shared = rank_in_group(stage.block[step.own])
    root = step.root.as_sparse()
    columns = csr_array((root.data, shared[root.indices], root.indptr), shape=root.shape).tocsc()
    count = shared.max(initial=-1) + 1
    for start in range(0, count, width):
        part = columns[:, start : min(start + width, count)]
        values = np.zeros((len(stage.unknowns), part.shape[1]))
        values[step.own] = part.toarray()
        yield _sweep_back(stage.steps[:number], values)


def _squares(values: Floats) -> Floats:
    return np.einsum("ij,ij->i", values, values)


class ConstrainedSolver:
    """Minimises x'Nx / 2 - b'x subject to C x = 0, as a symmetric positive semidefinite operator of b.

    `effect`, `cell` and `block` label the parameters. Different blocks do not couple, except that block -1
    may couple with any. Parameters with a zero diagonal element are unobserved: they stay zero, and are left
    out of the constraints. `undetermined` marks the observed ones held at zero because they depend on others.
    """

    def __init__(self, normal: Any, effect: Ints, cell: Ints, block: Ints, constraints: Any) -> None:
        normal = csr_array(normal, dtype=np.float64)
        self._given = csr_array(constraints, dtype=np.float64)
        if not (np.isfinite(normal.data).all() and np.isfinite(self._given.data).all()):
            raise AgisError("The calibration's normal equations or constraints hold a NaN or an infinity")
        self._effect, self._block = np.asarray(effect, np.int64), np.asarray(block, np.int64)
        self._scale = _inverse_sqrt(normal.diagonal())
        self._observed = self._scale > 0.0
        self._constraints = _Constraints(self._given, self._scale, self._block)
        self._factorise(normal, cell)
        self.undetermined = np.zeros(len(self._scale), bool)
        self.undetermined[self._held[self._held < len(self._scale)]] = True
        touched = self.undetermined[self._constraints.rows.indices]
        if touched.any():
            rows = keep_entries(self._constraints.rows, ~touched)
            self._constraints = _Constraints(rows, np.ones(len(self._scale)), self._block)

    def _factorise(self, normal: csr_array, cell: Ints) -> None:
        independent = np.flatnonzero(~self._constraints.redundant)
        rows, count = self._constraints.rows[independent], len(independent)
        normal = _scaled(normal, self._scale, self._scale)
        system = sparse.block_array(
            [[normal, rows.T.tocsr()], [rows, csr_array((count, count))]], format="csr"
        )
        del normal
        self._size = system.shape[0]
        order = np.lexsort((_scattered(cell), self._effect))
        factoriser = _Factoriser(
            system,
            np.concatenate([self._effect, np.full(count, -1)]),
            np.concatenate([self._block, self._constraints.block[independent]]),
            np.concatenate([order[self._observed[order]], np.arange(len(order), self._size)]),
        )
        self._held, self._stages = factoriser.run(), factoriser.stages

    def _reduce(self, rhs: Floats) -> Floats:
        values = np.zeros((self._size, *rhs.shape[1:]))
        values[: len(rhs)] = rhs
        for stage in self._stages:
            local = values[stage.unknowns]
            for step in stage.steps:
                step.forward(local)
            values[stage.unknowns] = local
        return values

    def solve(self, rhs: Floats) -> Floats:
        """The solution for rhs[n], or for each column of rhs[n, k]."""
        scale = self._scale if rhs.ndim == 1 else self._scale[:, None]
        # Projecting on both sides changes nothing but the rounding errors, which it keeps out of C x.
        values = self._reduce(self._constraints.project(scale * rhs))
        values[self._held] = 0.0
        for stage in reversed(self._stages):
            values[stage.unknowns] = _sweep_back(stage.steps, values[stage.unknowns])
        return scale * self._constraints.project(values[: len(rhs)])

    @cached_property
    def _unscaled_constraints(self) -> _Constraints:
        return _Constraints(self._given, self._observed.astype(np.float64), self._block)

    def project(self, x: Floats) -> Floats:
        """The nearest vector that obeys the constraints. Unobserved parameters keep their values."""
        return self._unscaled_constraints.project(x)

    def duplicates(self) -> list[tuple[int, int, int]]:
        """(effect, other effect, how many undetermined parameters of the first depend on the second).

        An effect is paired with itself for those that depend on no other, as in a cell with too few data.
        """
        held = np.flatnonzero(self.undetermined)
        if not len(held):
            return []
        effects = np.unique(self._effect)
        probes = _probes(len(self._effect), 2) * ~self.undetermined[:, None]
        shares = np.column_stack(
            [_squares(self._reduce(probes * (self._effect == other)[:, None])[held]) for other in effects]
        )
        own = self._effect[held, None] == effects
        depends = (shares > _TOLERANCE * (1.0 + shares.sum(axis=1, keepdims=True))) & ~own
        depends |= own & ~depends.any(axis=1, keepdims=True)
        counts = own.T.astype(np.int64) @ depends
        return [(int(effects[i]), int(effects[j]), int(counts[i, j])) for i, j in np.argwhere(counts)]

    def variances(self) -> Floats:
        """The diagonal of the operator `solve`: zero for the unobserved and the undetermined."""
        total = np.zeros(self._size)
        width = max(_SWEEP_ELEMENTS // max(1, *(len(stage.unknowns) for stage in self._stages)), 1)
        for stage in self._stages:
            feeds_blocks = stage is self._stages[-1] and len(self._stages) > 1
            for number, step in enumerate(stage.steps):
                if not isinstance(step, Step):
                    continue
                if number == 0 and not feeds_blocks:
                    total[stage.unknowns[step.own]] += step.sign * step.root.as_sparse().power(2).sum(axis=1)
                    continue
                for values in _root_columns(stage, number, width):
                    total[stage.unknowns] += step.sign * _squares(values)
                    if feeds_blocks:
                        total += step.sign * self._squares_in_blocks(values)
        return np.maximum(total[: len(self._scale)], 0.0) * self._scale**2

    def _squares_in_blocks(self, border_values: Floats) -> Floats:
        """The sums of squares of the blocks' responses to columns of values of the last stage."""
        place = np.full(self._size, -1)
        place[self._stages[-1].unknowns] = np.arange(len(border_values))
        squares = np.zeros(self._size)
        for stage in self._stages[:-1]:
            given = place[stage.unknowns] >= 0
            values = np.zeros((len(given), border_values.shape[1]))
            values[given] = border_values[place[stage.unknowns[given]]]
            squares[stage.unknowns[~given]] = _squares(_sweep_back(stage.steps, values))[~given]
        return squares
