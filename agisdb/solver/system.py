"""From a database to its normal equations with the sources eliminated, as the schemes see them.

With y the attitude, calibration and global parameters, an evaluating pass gives the right-hand side r(y)
that is left when every source has been fitted. A product pass gives S p = r(y) - r(y + p). A pass that sums
the matrices too gives a new ``normal.System``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..engine import passes, patches
from ..engine.executor import Executor
from ..engine.passes import Outcome, after
from ..engine.updates import Updates
from ..normal.blocks import coarse
from ..normal.blocks.attitude import AttitudeBlock, attitude_normals
from ..normal.system import System
from ..store.folder import Writer
from ..store.state import State
from ..udfs.support.jit import Floats, Ints
from .blocks.terms import ModelBlock, normal_matrix, observation_counts
from .estimate import Estimate
from .operator import NewTable, PassOperator
from .options import SolveOptions
from .parameters import held_by_prior
from .table import TableFiles
from .table_plan import Detail
from .unknowns import Unknowns
from .weights.weighting import with_new_noise

LEAST_WEIGHT = 1e-10  # This share of an observation's weight keeps the attitude's matrix regular.
COARSE_DRIFT = 2.0  # A coarse correction serves until the total weight has changed by this factor.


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
        self.executor = executor
        self.options = options
        self.unknowns = Unknowns(state, options.blocks, diagnostics=diagnostics)
        self.estimate = Estimate(state, self.unknowns, writer)
        self.operator = PassOperator(self.unknowns, self.estimate, executor, options)
        self.on_inner_step: Callable[[], None] = lambda: None
        self.last_objective = math.inf  # That of the last evaluating pass which a scheme has accepted.
        self.total_weight = math.inf  # Of all observations along scan, in the last pass that summed it.
        # These three come from the last pass that summed the matrices, and are empty before it.
        self.normal = System(None, None, {}, self.unknowns.size, executor)
        self.term_blocks: dict[str, ModelBlock] = {}
        self.counts: Ints | None = None  # of observations, by term parameter
        self._table: TableFiles | None = None
        self._coarse_weight = math.inf  # The total weight for which the coarse correction was made.

    @property
    def state(self) -> State:
        return self.estimate.state

    @property
    def table_has_all_terms(self) -> bool:
        return self.normal.table is not None and self._table is not None and self._table.has_all_terms

    def evaluate(
        self,
        *,
        reweigh: bool = False,
        post_fit: bool = True,
        source_factor: float = 1.0,
        table: Detail | None = None,
        keep_matrices: bool = False,
    ) -> Evaluation:
        """Update the sources, and sum what is left.

        New weights bring new matrices, unless the caller keeps the present ones. So does a new ``table``.
        """
        reweigh = reweigh and self.options.is_robust
        matrices = self.counts is None or table is not None or (reweigh and not keep_matrices)
        histogram = reweigh and (self.state.is_mission or bool(self.unknowns.n_attitude))
        update = partial(self.operator.update_sources, source_factor, post_fit=post_fit)
        run = partial(update, reweigh=reweigh, matrices=matrices, histogram=histogram, table=self._new(table))
        noise_change = 0.0
        if histogram:
            lenient = keep_matrices or table is not None
            outcome, noise_change = with_new_noise(self.estimate, run, lenient=lenient)
        else:
            outcome = run()
        if matrices:
            keep_coarse = 1 / COARSE_DRIFT < outcome.weight / self._coarse_weight < COARSE_DRIFT
            self._build(outcome, with_table=table is not None, keep_coarse=keep_coarse)
            excess = self.normal.violation(self.unknowns.model.values(self.state))
            if np.abs(excess).max() > 1e-9:  # Cells have lost or gained their observations, for example.
                self.estimate.move(-excess)
                outcome = after(outcome, update())
        return Evaluation(self.operator.rhs_of(outcome, post_fit=post_fit), outcome, noise_change)

    def look(self, *, post_fit: bool = True, table: Detail | None = None) -> Floats:
        """The right-hand side, with the sources left as they are. It builds matrices that are missing."""
        matrices = table is not None or self.counts is None
        outcome = self.operator.look(matrices=matrices, post_fit=post_fit, table=self._new(table))
        if matrices:
            self._build(outcome, with_table=table is not None)
        return self.operator.rhs_of(outcome, post_fit=post_fit)

    def residual_mas(self, rhs: Floats) -> float:
        """The weighted rms of what attitude, calibration and globals could still take from the residuals."""
        return math.sqrt(self.normal.block_gain(rhs) / self.total_weight)

    def add_coarse_correction(self) -> None:
        """For conjugate gradients, once for each set of matrices. Without a transit table it takes a pass."""
        block, table, state = self.normal.attitude, self.normal.table, self.state
        if block is None or block.coarse_tried or not state.is_mission:
            return
        block.coarse_tried = True
        self._coarse_weight = self.total_weight
        n_sources = int(state.tables["partitions"]["n_sources"].to_numpy().sum())
        sky = coarse.Sky(state.partitions, patches.stored_members, n_sources)
        blocks_of = partial(table.patch_blocks, sky.members_of, sky.partitions) if table else self._patch_pass
        block.coarse = coarse.correction_for(block.band, sky, blocks_of, self.executor)

    def _patch_pass(self, chosen: patches.Patches) -> patches.Blocks:
        job = self.operator.product_job(np.zeros((5, self.unknowns.size)), with_terms=False)
        sums = self.operator.run(partial(patches.patch_pass, self.executor.share((job, chosen)))).sums
        moments = coarse.moments_of_pass(sums, job.parameters.model.attitude.shape[1])
        return patches.in_blocks(*moments, self.unknowns.knots, self.unknowns.components, len(chosen.axes))

    def move_sources(self, step: Floats) -> Updates:
        """Move the sources by the response to a step that the table foresees. The next pass corrects them."""
        assert self.normal.table is not None
        target = self.estimate.writer.new_set("astrometry")
        task = partial(passes.follow_table, self.normal.table.share(step[None]), self.options.model, target)
        outcome = self.executor.reduce(task, self.state.partitions, passes.combine, same_workers=True)
        self.estimate.state = self.state.with_files(outcome.files)
        return outcome.updates

    def drop_table(self) -> None:
        self.normal.table = None
        if self._table is not None:
            self._table.remove()

    def _new(self, detail: Detail | None) -> NewTable | None:
        """Make room for the table that the coming pass is to write, if any."""
        if detail is None:
            return None
        self.drop_table()
        if self._table is None or self._table.detail is not detail:
            self._table = TableFiles(self.state, self.unknowns, detail, self.estimate.writer, self.executor)
        return self._table.begin

    def _build(self, outcome: Outcome, *, with_table: bool, keep_coarse: bool = False) -> None:
        assert outcome.sums is not None
        unknowns, state = self.unknowns, self.state
        self.total_weight = outcome.weight or math.inf
        if not with_table:
            self.drop_table()
        kept = self.normal.attitude.coarse if self.normal.attitude and keep_coarse else None
        self.normal.attitude = None  # The memory of the old blocks is needed for the new ones.
        self.term_blocks.clear()
        attitude, null = self._attitude_block(outcome) if unknowns.n_attitude else (None, None)
        if attitude and kept:
            attitude.coarse, attitude.coarse_tried = kept, True
        term_normals = normal_matrix(outcome.sums, unknowns.model, unknowns.solved_terms)
        self.counts = observation_counts(outcome.sums, unknowns.model)
        self.term_blocks = {
            name: ModelBlock(term_normals, self.counts, unknowns.model, terms)
            for name, terms in unknowns.terms.items()
            if terms
        }
        exact = self.operator.multiply
        self.normal = System(attitude, null, self.term_blocks, unknowns.size, self.executor, exact)
        self.estimate.gauge = self.normal.gauge
        if attitude and (held := held_by_prior(state)).any():
            self.normal.gauge.hold(held, exact, unknowns.size)
        if with_table and self._table is not None:
            band = attitude.band if attitude else None
            self.normal.table = self._table.operator(band, term_normals, self.counts)
            self.normal.table.on_product = self.on_inner_step

    def _attitude_block(self, outcome: Outcome) -> tuple[AttitudeBlock, Floats | None]:
        """The block, and the turns of the frame. Epoch astrometry has none that are free."""
        assert outcome.sums is not None
        attitude, settings = self.estimate.attitude, self.state.settings
        null = None
        if attitude.reference is not None:
            null = self.unknowns.setup.null_vectors
        elif self.state.is_mission:
            null = attitude.null_vectors(settings.mission.ref_epoch)
        normals = attitude_normals(outcome.sums, attitude.knots, self.unknowns.components)
        prior, typical = self.estimate.weak_prior, self.state.notes["typical_variance"]
        # Robust weights may make an observation less precise than its stated error says.
        variance = max(normals.n_obs.sum() / self.total_weight, typical)
        segment_knots = settings.attitude.segment_knots
        block = AttitudeBlock(normals, attitude, segment_knots, self.executor.here, LEAST_WEIGHT / variance)
        block.add_prior(prior.unknowns, prior.weight)
        wider = prior.extended(block.variances(), variance)
        block.add_prior(wider.unknowns[len(prior.unknowns) :], prior.weight)
        self.estimate.state = wider.stored(self.state)
        return block, null
