"""The Schur complement S, nearly, from a transit table and the blocks' own matrices."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...engine import patches, transits
from ...engine.executor import Executor, Shared
from ...engine.transits import Numbered, Place, Steps, Sums
from ...engine.updates import Updates
from ...models.spline import Knots
from ...udfs.linalg.cholesky import multiply_banded
from ...udfs.linalg.pieces import spread_pieces, to_pieces
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.lanes import aligned
from ...udfs.support.wide import WIDTH
from ...udfs.transits.layout import Plan, attitude_width
from ...udfs.transits.product import Shape
from ..blocks.attitude import powers_of

MOST_MAPPED_BYTES, MAPPED_SHARE = 4 << 30, 0.15  # the second is of a memory limit
Task = Callable[[Shared[tuple[Place, Steps]], Any], Sums]


class OwnMatrices(NamedTuple):
    """The exact normal matrices of the blocks, which hold what varies within the table's rows too."""

    band: Floats | None  # None where the attitude is not solved
    terms: sparse.csr_array


class TableOperator:
    """Its methods take up to ``WIDTH`` directions, as rows."""

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        knots: Knots,
        averaging: sparse.csr_array,
        own: OwnMatrices | None,
        executor: Executor,
        partitions: Sequence[Numbered],
    ) -> None:
        """The folder holds the table. ``averaging`` is [mean that a row sees, term parameter].

        Without ``own``, the rows are the whole of the observation equations, and T is their Gram matrix.
        """
        room = MOST_MAPPED_BYTES if executor.limit_bytes is None else MAPPED_SHARE * executor.limit_bytes
        powers = powers_of(knots)
        shape = Shape(powers, attitude_width(powers, plan), plan.functions, float(own is not None))
        self.place = Place(folder, shape, sum(path.stat().st_size for path in folder.iterdir()) <= room)
        self._knots = knots
        self._own = own
        self._executor = executor
        self._numbers = [transits.Number(each.number) for each in partitions]
        self._n_attitude = plan.components * knots.n_coefficients
        self._averaging = averaging
        self._spreading = sparse.csr_array(averaging.T)
        self.prior: tuple[Ints, float] = np.zeros(0, np.int64), 0.0  # Unknowns, and a weight that they gain.
        self.on_product: Callable[[], None] = lambda: None

    def multiply(self, directions: Floats) -> Floats:
        """T times each row."""
        result = self.from_rows(directions, transits.multiply, self._numbers)
        if (own := self._own) is None:
            unknowns, weight = self.prior
            result[:, unknowns] += weight * directions[:, unknowns]
            return result
        count = self._n_attitude

        def add_own(row: int) -> None:
            if own.band is not None:
                result[row, :count] += multiply_banded(own.band, directions[row, :count])
            result[row, count:] += own.terms @ directions[row, count:]

        self._executor.here(add_own, range(len(result)))
        return result

    def from_rows(self, directions: Floats, task: Task, partitions: Sequence[Numbered]) -> Floats:
        """The sums that a task forms over the table's rows. They leave out the blocks' own matrices."""
        knots, count = self._knots, self._n_attitude
        self.on_product()
        progress, self._executor.on_task = self._executor.on_task, None  # A bar would only flicker.
        try:
            task_of = partial(task, self.share(directions))
            sums = self._executor.reduce(task_of, partitions, transits.added, same_workers=True)
        finally:
            self._executor.on_task = progress
        result = np.zeros((directions.shape[1], sums.values.shape[1]))
        if count:
            by_power = sums.attitude.reshape(-1, self.place.shape.powers, 4 * len(result.T))
            by_coefficient = result[:count].reshape(knots.n_coefficients, -1)
            spread_pieces(knots.basis, knots.first, sums.intervals, by_power, by_coefficient)
        result[count:] = self._spreading @ sums.values
        return np.ascontiguousarray(result.T[: len(directions)])

    def source_updates(self, step: Floats) -> Updates:
        """How the sources would respond to a step."""
        task = partial(_updates, self.share(step[None]))
        return self._executor.reduce(task, self._numbers, partial(reduce, add), same_workers=True)

    def patch_blocks(
        self, members_of: patches.MembersOf, partitions: Sequence[Numbered], chosen: patches.Patches
    ) -> patches.Blocks:
        """For the coarse correction."""
        components = self._n_attitude // self._knots.n_coefficients
        shared = self._executor.share((self.place, chosen, self._knots, components))
        task = partial(patches.table_blocks, members_of, shared)
        return self._executor.reduce(task, partitions, patches.merged)

    def share(self, directions: Floats) -> Shared[tuple[Place, Steps]]:
        """For the tasks of ``engine.transits``."""
        return self._executor.share((self.place, self._steps(directions)))

    def _steps(self, directions: Floats) -> Steps:
        knots, count, powers = self._knots, self._n_attitude, self.place.shape.powers
        lanes = 1 if len(directions) == 1 else WIDTH
        columns = np.zeros((directions.shape[1], lanes), np.float32)
        columns[:, : len(directions)] = directions.T
        pieces = np.zeros((len(knots.first) if count else 0, powers, 4 * lanes), np.float32)
        if count:
            to_pieces(knots.basis, knots.first, columns[:count].reshape(knots.n_coefficients, -1), pieces)
        values = aligned((self._averaging.shape[0], lanes), "f4")
        values[:] = self._averaging @ columns[count:]
        return Steps(len(directions), pieces.reshape(len(pieces), 4 * powers * lanes), values)


def _updates(shared: Shared[tuple[Place, Steps]], partition: Numbered) -> Updates:
    steps = transits.responses(shared, partition)[:, 0]
    return Updates.of(steps[~np.isnan(steps[:, 0])])
