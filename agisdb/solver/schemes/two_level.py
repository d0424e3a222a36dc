"""Two levels: the transit table proposes each step, and a pass over the observations judges it.

From the exact right-hand side r, conjugate gradients solve T p = r on the table. The next pass is made at
y + p. It gives the objective there, under the weights that the step was made for, and the next r. A step that
has raised the objective is taken back, so nothing that the table holds can harm the solution.

The same pass measures the table: the objective shows the best length of the step, and the change of r is S p.
A table that breaks down, misjudges a step or leaves too much to the next is written anew, in more detail.
If even the full table fails, the inner solves use S itself, at a pass for each step.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from ...engine.passes import Outcome
from ...models.units import MAS
from ..findings.sparseness import refuse_if_too_sparse
from ..system import Evaluation, ReducedSystem
from ..weights import noise
from ..weights.weighting import expect_noise, noise_step
from .checkpoint import Checkpoint, Phase
from .proposals import SLOW_FALL, Proposal, Proposer
from .step import ROUNDING_MAS, Refresh, Step, is_at_rest, is_rounding, refuse_rise, tolerance_mas
from .table_keeper import TableKeeper

USUAL_FALL = 0.02  # A step with a compact table leaves about this share of the error.
NO_FALL = 0.7  # From this share on, steps without a table would do as well.
WORST_LENGTH = 1.4  # A good table has the length of a step right to within this factor.
FRAME_SHARE = 1e-8  # Aligning the frame can change the objective by this share, whatever the step does.
# New weights change which part of the attitude is a turn of the frame, and moving that to the reference is no
# step. Beside large attitude events it can raise the objective by some per cent, but never by this share.
LARGEST_REFRESH = 1.0
GROSS_SHARE = 0.7  # A step that takes more of the objective leaves little of the attitude noise.


def two_level(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Iterator[Step]:
    scheme = TwoLevel(system, checkpoint, refresh)
    while True:
        if step := scheme.attempt():
            yield step


class TwoLevel:
    """It takes the steps of a ``Proposer``, judges them, and tells a ``TableKeeper`` what they show."""

    def __init__(self, system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> None:
        self._system = system
        self._checkpoint = checkpoint
        self._own = checkpoint.two_level
        self._refresh = refresh
        self._proposer = Proposer(system)
        self._table = TableKeeper(system, checkpoint)
        self._here: Evaluation | None = None  # The pass at the present values.
        self._shorter: Proposal | None = None  # What is left of a step that went too far.
        self._is_refreshed = False  # The frame has been aligned apart, so the next step is judged alone.
        # The next three are of the last trial pass.
        self._has_new_table = False
        self._noise_step = 0.0  # By this much it has changed the attitude noise.
        self._leaked_mas = 0.0  # Aligning the frame before it has added at most this to the error.

    def attempt(self) -> Step | None:
        """An iteration; or None if the table has failed, and the next attempt must do better."""
        system = self._system
        if self._own.phase is Phase.CONVERGED:
            return self._confirm()
        here = self._here = self._here or self._start()
        proposal = self._shorter or self._propose(here)
        if proposal.has_broken_down and not is_rounding(system, here):
            self._table.fail(give_up=True)
            self._here = None
            return None
        if last := self._without_step(here, proposal):
            return last
        self._judge_fall(here, proposal)
        if self._needs_two_steps(proposal):
            proposal = self._proposer.refined(here, proposal)

        before = system.estimate.mark()
        trial = self._evaluate_after(here, proposal)
        length = self._best_length(here, proposal, trial)
        if not self._has_lowered(here, trial, length):
            system.estimate.go_back(before)
            self._reject(proposal, length)
            return None
        return self._accept(here, proposal, trial, length)

    def _confirm(self) -> Step | None:
        """A solve that had converged needs one pass, and no table, to show that it still has."""
        here = self._system.evaluate()
        if is_at_rest(self._system, here):
            self._checkpoint.count(here, "two-level")
            return Step("two-level", here.outcome, converged=True)
        self._own.phase = Phase.CONVERGING
        return None

    def _start(self) -> Evaluation:
        """A pass at the present values, which writes the table. Only a solve's first renews the weights."""
        checkpoint = self._checkpoint
        is_first = not checkpoint.evaluations
        self._system.drop_table()
        here = self._system.evaluate(reweigh=is_first, table=self._table.detail)
        refuse_rise(self._system, here.outcome, LARGEST_REFRESH)
        refuse_if_too_sparse(self._system, here.outcome)
        if is_first:
            checkpoint.count(here, "two-level")
        if is_first or self._table.wants_table:
            self._note_new_table()
        self._proposer.directions.forget()
        self._note_phase()
        return here

    def _note_phase(self) -> None:
        if self._own.phase is not Phase.WITHOUT_TABLE:
            self._own.phase = Phase.CONVERGING if self._checkpoint.weights.frozen else Phase.RENEWING

    def _propose(self, here: Evaluation) -> Proposal:
        weights = self._checkpoint.weights
        if weights.frozen or weights.renewals > 1:  # The first robust weights say little of the sky.
            self._system.add_coarse_correction()
        if not weights.frozen:  # The step shapes the weights, and must be that of a resumed solve.
            self._proposer.directions.forget()
        return self._proposer.propose(here, is_open=not weights.frozen and weights.renewals > 1)

    def _without_step(self, here: Evaluation, proposal: Proposal) -> Step | None:
        """The end, if both the exact residual and the table show that no further step is worth a pass."""
        system, table, taken = self._system, self._system.normal.table, self._proposer.taken
        enough = tolerance_mas(system)
        if not (table and taken) or max(taken.left_mas, system.residual_mas(here.rhs)) > enough:
            return None
        updates = table.source_updates(proposal.step)
        if not updates.size < enough:
            return None
        self._own.phase = Phase.CONVERGED
        return Step("two-level", replace(here.outcome, updates=updates), True, self._proposer.inner_steps)

    def _judge_fall(self, here: Evaluation, proposal: Proposal) -> None:
        """Ask for a better table if the last step has left too much to this one."""
        if self._proposer.taken is None or self._table.detail is None or self._is_rounding(here, proposal):
            return
        if self._proposer.coming_mas(proposal) < max(tolerance_mas(self._system), self._leaked_mas):
            return
        fall = self._proposer.fall(proposal)
        if fall > NO_FALL:
            self._table.fail()
        elif fall > SLOW_FALL:
            self._table.improve()

    @property
    def _is_first_frozen_step(self) -> bool:
        return self._checkpoint.weights.frozen and self._checkpoint.evaluations == 1

    def _needs_two_steps(self, proposal: Proposal) -> bool:
        """Whether a good table is in use, and one step would leave more than the next pass can mend."""
        if self._shorter or self._table.wants_table or self._table.detail is None:
            return False
        if self._proposer.taken is None:
            return self._is_first_frozen_step
        left_mas = USUAL_FALL * self._proposer.coming_mas(proposal)
        return left_mas > max(tolerance_mas(self._system), self._system.estimate.leak_mas)

    def _evaluate_after(self, here: Evaluation, proposal: Proposal) -> Evaluation:
        """Take the step, and make the pass there."""
        system, weights = self._system, self._checkpoint.weights
        system.estimate.move(proposal.step)
        foreseen = None
        if self._is_first_frozen_step and system.normal.table and "reference" in system.state.tables:
            foreseen = system.move_sources(proposal.step)  # The frame is then aligned to where they will be.
        self._leaked_mas = system.estimate.leak_mas
        if not self._is_refreshed:
            self._refresh()
        self._has_new_table = self._table.wants_table
        used = noise.columns(system.state.tables["attitude_noise"], "variance")
        if not weights.frozen:
            if proposal.gain > GROSS_SHARE * here.outcome.objective:
                expect_noise(system.estimate, used / noise.LARGEST_FALL)
            self._has_new_table |= self._table.renewal_needs_table(here, proposal.gain, used)
        table = self._table.detail if self._has_new_table else None
        if self._table.detail is None:
            system.drop_table()
        trial = system.evaluate(
            reweigh=not weights.frozen, table=table, keep_matrices=self._table.detail is not None
        )
        self._noise_step = noise_step(
            system.state, noise.columns(system.state.tables["attitude_noise"], "variance"), used
        )
        if foreseen is not None and foreseen.size > trial.outcome.updates.size:
            return replace(trial, outcome=replace(trial.outcome, updates=foreseen))
        return trial

    def _best_length(self, here: Evaluation, proposal: Proposal, trial: Evaluation) -> float:
        """The multiple of the step that would have lowered the objective most: p'r / p'S p."""
        if self._checkpoint.weights.frozen:  # The right-hand sides have less rounding than the objectives.
            curvature = float(proposal.step @ self._system.normal.unbalanced(here.rhs - trial.rhs))
        else:
            curvature = trial.outcome.former_objective - here.outcome.objective + 2 * proposal.gain
        return proposal.gain / curvature if curvature > 0 else math.inf

    def _has_lowered(self, here: Evaluation, trial: Evaluation, length: float) -> bool:
        """Whether the step has lowered the objective. A step of less than twice its best length does."""
        rise = trial.outcome.former_objective - here.outcome.objective
        # The derivatives are those at the observed angles, so they err by the residuals, in radians.
        share = FRAME_SHARE + MAS * math.sqrt(here.outcome.objective / max(here.outcome.weight, 1e-300))
        is_slight = rise <= share * here.outcome.objective and 0.5 < length < math.inf
        return rise <= _rounding(here.outcome) or (self._checkpoint.weights.frozen and is_slight)

    def _reject(self, proposal: Proposal, length: float) -> None:
        """Try the step again at its best length. If that fails too, start afresh from the present values."""
        is_the_frames = self._checkpoint.weights.frozen and _is_good(length) and not self._is_refreshed
        can_shorten = self._shorter is None and 0 < length < 1 and not is_the_frames
        # Without a table, a step that was too long has only shown that the equations are not linear.
        if not is_the_frames and (self._table.detail is not None or not can_shorten):
            self._table.fail()
        self._table.wants_table = True
        self._proposer.taken = None
        if can_shorten:
            self._shorter = proposal.shortened(length)
        else:
            self._refresh()  # The new frame may be what has raised the objective.
            self._is_refreshed = True
            self._here = self._shorter = None

    def _accept(self, here: Evaluation, proposal: Proposal, trial: Evaluation, length: float) -> Step:
        system, checkpoint, own = self._system, self._checkpoint, self._own
        was_frozen = checkpoint.weights.frozen
        checkpoint.count(trial, "two-level", proposal.share)
        self._table.note_good_step()
        system.last_objective = trial.outcome.objective
        size_mas = trial.outcome.updates.size
        if was_frozen:
            self._proposer.learn(here, proposal, trial, length)
        else:
            self._table.note_renewal(self._noise_step)
        is_measurable = proposal.gain > 10 * _rounding(here.outcome)
        if self._has_new_table:
            if self._table.wants_table:
                self._proposer.taken = None  # The next fall is the old table's doing.
            self._note_new_table()
        elif not was_frozen and is_measurable and not _is_good(length):
            self._table.improve()
        # A step that was too short would have moved the sources that much more at its best length.
        is_done = size_mas * max(length, 1.0) < tolerance_mas(system) and is_at_rest(system, trial)
        converged = was_frozen and (is_done or self._is_rounding(trial, proposal))
        self._note_phase()
        if converged:
            own.phase = Phase.CONVERGED
        step = Step("two-level", trial.outcome, converged, self._proposer.inner_steps)
        self._here = trial
        self._is_refreshed = False
        self._proposer.inner_steps = 0
        self._shorter = None
        return step

    def _is_rounding(self, here: Evaluation, proposal: Proposal) -> bool:
        """Whether neither the step nor the exact residual is more than the rounding of the residuals."""
        return proposal.gain < ROUNDING_MAS**2 * here.outcome.weight and is_rounding(self._system, here)

    def _note_new_table(self) -> None:
        self._table.note_new_table()
        self._proposer.directions.forget()


def _is_good(length: float) -> bool:
    return 1 / WORST_LENGTH < length < WORST_LENGTH


def _rounding(outcome: Outcome) -> float:
    """By how much two passes at the same values may differ in the objective."""
    typical = outcome.objective / max(outcome.n_transits, 1)
    return 3 * ROUNDING_MAS * math.sqrt(outcome.weight * typical) + ROUNDING_MAS**2 * outcome.weight
