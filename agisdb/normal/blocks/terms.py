"""A block of calibration effects or of global parameters: sparse normal equations under constraints."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...models.calibration import Layout, group_rows
from ...udfs.support.jit import Floats, Ints
from ..linalg.sparse_normals import ConstrainedSolver


def _block_labels(layouts: Sequence[Layout]) -> Ints:
    """Parameters on different CCDs share no observation, nor on different gates if all effects have gates."""
    labels = {layout: np.full(layout.size, -1) for layout in layouts}
    for side, direction in enumerate(("al", "ac")):
        own = [each for each in layouts if each.effect.direction == direction]
        by_ccd = [each for each in own if {"ccd_row", "strip"} <= set(each.line_columns)]
        gated = all("gate" in each.line_columns for each in by_ccd)
        for layout in by_ccd:
            columns = [layout.lines[name] for name in ("ccd_row", "strip", "gate")[: 2 + gated]]
            of_group = np.zeros(layout.shape[2], np.int64)
            of_group[layout.group_of_line[layout.lines["line"].to_numpy()]] = group_rows(
                columns, layout.lines.num_rows
            )[0]
            labels[layout] = np.broadcast_to(2 * of_group[:, None, None] + side, layout.shape).ravel()
    return np.concatenate(list(labels.values()))


class TermBlock:
    """Vectors hold the parameters of all terms; those of other blocks are left at zero."""

    def __init__(
        self,
        normal: sparse.csr_array,
        index: Ints,
        layouts: Sequence[Layout],
        numbers: Sequence[int],
        constraints: Sequence[sparse.csr_array],
    ) -> None:
        """``index`` picks the block from ``normal``. The last three have an entry for each of its effects."""
        own = normal[index][:, index]
        self.index = index
        self.effect = np.repeat(numbers, [each.size for each in layouts])
        self.diagonal = np.zeros(normal.shape[0])
        self.diagonal[index] = own.diagonal()
        is_first = np.concatenate([np.arange(each.size) % each.effect.n_basis == 0 for each in layouts])
        every_constraint = sparse.csr_array(sparse.block_diag(constraints))
        self.solver = ConstrainedSolver(
            own, self.effect, np.cumsum(is_first), _block_labels(layouts), every_constraint
        )

    def solve(self, rhs: Floats) -> Floats:
        update = np.zeros(len(rhs))
        update[self.index] = self.solver.solve(rhs[self.index])
        return update

    def violation(self, values: Floats) -> Floats:
        """What to subtract from the values to make them obey the constraints."""
        excess = np.zeros(len(values))
        excess[self.index] = values[self.index] - self.solver.project(values[self.index])
        return excess
