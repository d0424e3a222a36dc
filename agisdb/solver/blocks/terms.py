"""The calibration block and the global block: sparse normal equations under their constraints."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from scipy import sparse

from ...models.calibration import Layout, group_rows
from ...udfs.sums import RECORD, TERM_COUNT, TERM_NORMAL
from ...udfs.support.jit import Floats, Ints
from ..linalg.sparse_normals import ConstrainedSolver
from . import records
from .term_model import TermModel


def normal_matrix(sums: pa.Table, model: TermModel, terms: Sequence[int]) -> sparse.csr_array:
    """Over all parameters, for a pass that solved ``terms``."""
    keys, values = records.of_block(sums, TERM_NORMAL)
    pairs = model.pairs(terms)
    pair_of, total = (
        np.searchsorted(pairs[:, 4], keys, side="right") - 1,
        sparse.csr_array((model.size, model.size)),
    )
    for index, (coarse, fine, shift, count, first_key, stride) in enumerate(pairs):
        own = values[pair_of == index]
        record, place = np.nonzero(own)
        key, height, width = (
            keys[pair_of == index][record] - first_key,
            *(model.effects[k].n_basis for k in (coarse, fine)),
        )
        coarse_cell, key = np.divmod(key, stride) if stride else (None, key)
        neighbour, entry = np.divmod(key % count * RECORD + place, height * width)
        fine_cell = (key // count << shift) + neighbour
        rows = (
            model.offsets[coarse]
            + (fine_cell if coarse_cell is None else coarse_cell) * height
            + entry // width
        )
        columns = model.offsets[fine] + fine_cell * width + entry % width
        total += sparse.csr_array((own[record, place], (rows, columns)), shape=total.shape)
    return sparse.csr_array(total + total.T - sparse.diags_array(total.diagonal()))


def observation_counts(sums: pa.Table, model: TermModel) -> Ints:
    counts = records.dense(sums, TERM_COUNT, 1, model.size)[0].astype(np.int64)
    for term, effect in enumerate(model.effects):
        counts[model.span(term)] = np.repeat(counts[model.span(term)][:: effect.n_basis], effect.n_basis)
    return counts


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


def constrained_solver(
    normal: sparse.csr_array, layouts: Sequence[Layout], numbers: Sequence[int], constraints: sparse.csr_array
) -> ConstrainedSolver:
    """For the parameters of some effects, one after another. ``numbers`` label the effects."""
    effect = np.repeat(numbers, [each.size for each in layouts])
    is_first = np.concatenate([np.arange(each.size) % each.effect.n_basis == 0 for each in layouts])
    return ConstrainedSolver(normal, effect, np.cumsum(is_first), _block_labels(layouts), constraints)


class TermBlock:
    """Vectors hold all the model's parameters; those of other terms are left at zero."""

    def __init__(self, normal: sparse.csr_array, model: TermModel, terms: Sequence[int]) -> None:
        self.terms, self._model, layouts = terms, model, [model.layouts[term] for term in terms]
        self.index = np.concatenate([np.arange(model.size)[model.span(term)] for term in terms])
        constraints = sparse.csr_array(sparse.block_diag([each.constraints for each in layouts]))
        own = normal[self.index][:, self.index]
        self._effect, self._observed = np.repeat(terms, [each.size for each in layouts]), own.diagonal() > 0
        self.diagonal = np.zeros(model.size)
        self.diagonal[self.index] = own.diagonal()
        self._solver = constrained_solver(own, layouts, terms, constraints)

    def solve(self, rhs: Floats) -> Floats:
        update = np.zeros(len(rhs))
        update[self.index] = self._solver.solve(rhs[self.index])
        return update

    def violation(self, values: Floats) -> Floats:
        """What to subtract from the values to make them obey the constraints."""
        excess = np.zeros(len(values))
        excess[self.index] = values[self.index] - self._solver.project(values[self.index])
        return excess

    def errors(self) -> Floats:
        errors = np.sqrt(np.maximum(self._solver.variances(), 0.0))
        return np.where(self._observed & ~self._solver.undetermined, errors, np.nan)

    def statuses(self, counts: Ints) -> np.ndarray:
        status = np.where(self._observed & ~self._solver.undetermined, "ok", "undetermined").astype(object)
        for effect, other in self.duplicates():
            status[self._solver.undetermined & (self._effect == effect)] = (
                f"duplicates {self._model.effects[other].name}"
            )
        status[counts[self.index] == 0] = "no observations"
        return status

    def duplicates(self) -> list[tuple[int, int]]:
        """Each effect of which most undetermined parameters repeat another's, with that other."""
        if not self._solver.undetermined.any():
            return []
        most = {
            effect: other
            for effect, other, _ in sorted(self._solver.duplicates(), key=lambda found: found[2])
        }
        return [(effect, other) for effect, other in most.items() if effect != other]
