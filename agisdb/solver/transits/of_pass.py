"""The transit table that a pass has written, as a solve uses it."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from ...engine import transits
from ...engine.executor import Executor
from ...store.state import Partition
from ...udfs.support.jit import Floats
from ...udfs.transits.layout import Plan
from ..linalg.recycling import Recycling
from ..preconditioner import Preconditioner
from ..unknowns import Unknowns
from .operator import OwnMatrices, TableOperator, place_of
from .plan import TermPlan


class PassTable(TableOperator):
    def __init__(
        self,
        unknowns: Unknowns,
        terms: TermPlan,
        written: tuple[Plan, Path],
        matrices: Preconditioner,
        executor: Executor,
        partitions: list[Partition],
    ) -> None:
        """The matrices must be those of the pass that wrote the table."""
        assert matrices.counts is not None
        plan, folder = written
        own = OwnMatrices(
            matrices.attitude_block.band if matrices.attitude_block else None,
            _own_matrix(matrices.term_normals, unknowns, terms.terms),
            terms.averaging(matrices.counts),
        )
        place = place_of(folder, unknowns.knots, plan.components, plan.functions, executor)
        super().__init__(place, unknowns.knots, own, executor, partitions)
        self.frame = matrices.frame
        pseudo = len(unknowns.model.effects) - 1
        self.has_all_terms = set(unknowns.solved_terms) <= {*terms.terms, pseudo}
        self.solver = Recycling(self.multiply, matrices, unknowns.size)

    def leave_response(self, direction: Floats, folder: Path) -> None:
        """For ``PassOperator.advance``."""
        task = partial(transits.respond, self.share(direction[None]), folder)
        list(self._executor.map(task, self._partitions))

    def close(self) -> None:
        del self.solver  # it refers to this object
        transits.forget()
        shutil.rmtree(self.place.folder, ignore_errors=True)


def _own_matrix(normal: sparse.csr_array, unknowns: Unknowns, in_table: list[int]) -> sparse.csr_array:
    """That of the calibration. An effect that is not in the table is coupled to none that is: with only a
    part of its couplings, S might not be positive."""
    model, total = unknowns.model, sparse.csr_array(normal.shape)
    for is_in_table in (True, False):
        chosen = np.zeros(model.size)
        for term in unknowns.terms["C"]:
            chosen[model.span(term)] = (term in in_table) == is_in_table
        total += sparse.diags_array(chosen) @ normal @ sparse.diags_array(chosen)
    return sparse.csr_array(total)
