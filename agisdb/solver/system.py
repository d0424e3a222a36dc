"""The normal equations with the sources eliminated, as the schemes see them.

With y the attitude, calibration and global parameters, an evaluating pass gives the right-hand side r(y)
that is left when every source has been fitted. A product pass gives S p = r(y) - r(y + p), where
S = N_yy - N_ys N_ss^-1 N_sy is the Schur complement. The preconditioner is the block diagonal of N_yy.

This module only joins the parts: ``Unknowns``, ``Estimate``, ``Preconditioner``, and S in its two
forms: ``PassOperator``, which is exact, and ``PassTable``, which is fast.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..engine import patches
from ..engine.executor import Executor
from ..engine.passes import Outcome, after
from ..store.folder import Writer
from ..store.state import State
from ..udfs.support.jit import Floats
from ..udfs.support.tuples import Terms
from ..udfs.transits.layout import Plan
from .blocks import coarse
from .blocks.frame import HeldFrame
from .estimate import Estimate
from .operator import PassOperator
from .options import SolveOptions
from .parameters import held_by_prior
from .preconditioner import Preconditioner
from .transits.of_pass import PassTable
from .transits.plan import TermPlan
from .unknowns import Unknowns
from .weighting import with_new_noise


@dataclass(frozen=True)
class Evaluation:
    rhs: Floats
    outcome: Outcome
    noise_change: float = 0.0


class ReducedSystem:
    def __init__(
        self,
        state: State,
        writer: Writer | None,
        executor: Executor,
        options: SolveOptions,
        *,
        diagnostics: bool = False,
    ) -> None:
        self.executor, self.options = executor, options
        self.unknowns = Unknowns(state, options.blocks, diagnostics=diagnostics)
        self.estimate = Estimate(state, self.unknowns, writer)
        self.operator = PassOperator(self.unknowns, self.estimate, executor, options)
        self.preconditioner = Preconditioner(self.unknowns)
        self.table: PassTable | None = None
        self.on_inner_step: Callable[[], None] = lambda: None
        self._written: tuple[Plan, Path] | None = None

    @property
    def state(self) -> State:
        return self.estimate.state

    def evaluate(
        self,
        *,
        reweigh: bool = False,
        post_fit: bool = True,
        source_factor: float = 1.0,
        table: bool | None = None,
    ) -> Evaluation:
        """Update the sources, and sum what is left.

        New weights bring new matrices, unless ``table`` is False. If it is True, they come with a transit
        table.
        """
        reweigh = reweigh and self.options.is_robust
        matrices = (reweigh if table is None else table) or not self.preconditioner.is_built
        histogram = reweigh and (self.state.is_mission or bool(self.unknowns.n_attitude))
        update = partial(self.operator.update_sources, source_factor, post_fit=post_fit)
        new_table = self._new_table if table else None
        run = partial(update, reweigh=reweigh, matrices=matrices, histogram=histogram, table=new_table)
        outcome, noise_change = (
            with_new_noise(self.estimate, run, lenient=table is not None) if histogram else (run(), 0.0)
        )
        if matrices:
            self._build(outcome, with_table=bool(table))
            excess = self.preconditioner.violation(self.unknowns.model.values(self.state))
            if np.abs(excess).max() > 1e-9:  # as when cells have lost or gained their observations
                self.estimate.move(-excess)
                outcome = after(outcome, update())
        return Evaluation(self.unknowns.rhs_of(outcome.sums, post_fit=post_fit)[0], outcome, noise_change)

    def look(self, *, post_fit: bool = True, table: bool = False) -> Floats:
        """The right-hand side, with the sources left as they are. It builds matrices that are missing."""
        matrices = table or not self.preconditioner.is_built
        outcome = self.operator.look(
            matrices=matrices, post_fit=post_fit, table=self._new_table if table else None
        )
        if matrices:
            self._build(outcome, with_table=table)
        return self.unknowns.rhs_of(outcome.sums, post_fit=post_fit)[0]

    def add_coarse_correction(self) -> None:
        """For conjugate gradients, once for each set of matrices. Without a transit table it takes a pass."""
        block, state = self.preconditioner.attitude_block, self.state
        if block is None or block.coarse_tried or not state.is_mission:
            return
        n_sources = int(state.tables["partitions"]["n_sources"].to_numpy().sum())
        sky, block.coarse_tried = coarse.Sky(state.partitions, patches.stored_members, n_sources), True
        blocks_of = partial(self.table.patch_blocks, sky.members_of) if self.table else self._patch_pass
        block.coarse = coarse.correction_for(block.band, sky, blocks_of, self.executor)

    def _patch_pass(self, chosen: patches.Patches) -> patches.Blocks:
        job = self.operator.product_job(np.zeros((5, self.unknowns.size)), with_terms=False)
        sums = self.operator.run(partial(patches.patch_pass, self.executor.share((job, chosen)))).sums
        moments = coarse.moments_of_pass(sums, job.parameters.model.attitude.shape[1])
        return patches.in_blocks(*moments, self.unknowns.knots, self.unknowns.components, len(chosen.axes))

    def drop_table(self) -> None:
        if self.table is not None:
            self.table.close()
        self.table = None

    @cached_property
    def _term_plan(self) -> TermPlan:
        return TermPlan(self.state, self.unknowns)

    def _new_table(self, terms: Terms) -> tuple[Plan, Path]:
        """Only one at a time is on the disk."""
        self.drop_table()
        if self._written is not None:
            shutil.rmtree(self._written[1], ignore_errors=True)
        self._written = self._term_plan.plan(terms), self.estimate.writer.new_scratch("transits")
        return self._written

    def _build(self, outcome: Outcome, *, with_table: bool) -> None:
        self.drop_table()
        self.preconditioner.build(outcome.sums, self.estimate)
        if (block := self.preconditioner.attitude_block) and (held := held_by_prior(self.state)).any():
            self.preconditioner.frame = HeldFrame(block, held, self.operator.multiply, self.unknowns.size)
        if with_table and self._written is not None:
            self.table = PassTable(
                self.unknowns,
                self._term_plan,
                self._written,
                self.preconditioner,
                self.executor,
                self.state.partitions,
            )
            self.table.on_product = self.on_inner_step
