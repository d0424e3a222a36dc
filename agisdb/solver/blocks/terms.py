"""The calibration block and the global block, from the sums of a pass."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from scipy import sparse

from ...normal.blocks import records
from ...normal.blocks.terms import TermBlock
from ...udfs.sums import RECORD, TERM_COUNT, TERM_NORMAL
from ...udfs.support.jit import Floats, Ints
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


class ModelBlock(TermBlock):
    """The block of some of a database's terms, with their errors and statuses."""

    def __init__(
        self, normal: sparse.csr_array, counts: Ints, model: TermModel, terms: Sequence[int]
    ) -> None:
        layouts = [model.layouts[term] for term in terms]
        index = np.concatenate([np.arange(model.size)[model.span(term)] for term in terms])
        observed = normal.diagonal() > 0
        constraints = []
        for term, layout in zip(terms, layouts, strict=True):
            own = observed[model.span(term)]
            is_thin = layout.thin_cells(counts[model.span(term)])
            constraints.append(layout.constraints_for(own, is_thin))
            own &= ~layout.held_degrees(own, is_thin)
        if observed.sum() < np.count_nonzero(normal.diagonal()):
            solved = sparse.diags_array(observed.astype(float))
            normal = sparse.csr_array(solved @ normal @ solved)
        super().__init__(normal, index, layouts, terms, constraints)
        self.terms = terms
        self._model = model
        self._observed = observed[index]

    def solve(self, rhs: Floats) -> Floats:
        update = super().solve(rhs)
        update[-1] = 0.0  # The pseudo-parameter is solved, but never applied.
        return update

    def errors(self) -> Floats:
        errors = np.sqrt(np.maximum(self.solver.variances(), 0.0))
        return np.where(self._observed & ~self.solver.undetermined, errors, np.nan)

    def statuses(self, counts: Ints) -> np.ndarray:
        status = np.where(self._observed & ~self.solver.undetermined, "ok", "undetermined").astype(object)
        for effect, other in self.duplicates():
            status[self.solver.undetermined & (self.effect == effect)] = (
                f"duplicates {self._model.effects[other].name}"
            )
        status[counts[self.index] == 0] = "no observations"
        return status

    def duplicates(self) -> list[tuple[int, int]]:
        """Each effect of which most undetermined parameters repeat another's, with that other."""
        if not self.solver.undetermined.any():
            return []
        most = {
            effect: other for effect, other, _ in sorted(self.solver.duplicates(), key=lambda found: found[2])
        }
        return [(effect, other) for effect, other in most.items() if effect != other]
