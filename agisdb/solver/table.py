"""The transit table that a pass writes, and the operator that it becomes."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from ..engine import transits
from ..engine.executor import Executor
from ..normal.table.operator import OwnMatrices, TableOperator
from ..store.folder import Writer
from ..store.state import State
from ..udfs.support.jit import Floats, Ints
from ..udfs.support.tuples import Terms
from ..udfs.transits.layout import NO_PLAN, Plan
from .table_plan import Detail, TermPlan
from .unknowns import Unknowns


class TableFiles:
    """A table in the database's scratch folder. Only one at a time is on the disk."""

    def __init__(
        self, state: State, unknowns: Unknowns, detail: Detail, writer: Writer, executor: Executor
    ) -> None:
        self._executor = executor
        self._partitions = state.partitions
        self._unknowns = unknowns
        self._writer = writer
        self._terms = TermPlan(state, unknowns, detail)
        self._plan = NO_PLAN
        self._folder: Path | None = None
        self.detail = detail
        pseudo_term = len(unknowns.model.effects) - 1
        self.has_all_terms = set(unknowns.solved_terms) <= {*self._terms.terms, pseudo_term}

    def begin(self, terms: Terms) -> tuple[Plan, Path]:
        """How a pass with these terms is to write the table, and in which folder."""
        self.remove()
        self._plan = self._terms.plan(terms)
        self._folder = self._writer.new_scratch("transits")
        return self._plan, self._folder

    def operator(self, band: Floats | None, term_normals: sparse.csr_array, counts: Ints) -> TableOperator:
        """The matrices, and the terms' numbers of observations, are those of the pass that wrote it."""
        assert self._folder is not None
        own = OwnMatrices(band, _own_matrix(term_normals, self._unknowns, self._terms.terms))
        averaging = self._terms.averaging(counts)
        knots = self._unknowns.knots
        return TableOperator(
            self._folder, self._plan, knots, averaging, own, self._executor, self._partitions
        )

    def remove(self) -> None:
        if self._folder is not None:
            transits.forget()
            with suppress(OSError):  # Freeing a large file takes time, so the threads share that.
                self._executor.here(Path.unlink, self._folder.iterdir())
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder = None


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
