"""The right-hand side r(y) and the Schur complement S of ``system``, by passes over the observations."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..engine import passes
from ..engine.executor import Executor
from ..engine.passes import Job, Outcome
from ..errors import AgisError
from ..store.files import FileSet
from ..udfs.support.jit import Floats
from ..udfs.support.lanes import aligned
from ..udfs.support.tuples import Terms
from ..udfs.transits.layout import Plan
from .estimate import Estimate
from .options import SolveOptions
from .parameters import new_task
from .unknowns import Unknowns

NewTable = Callable[[Terms], tuple[Plan, Path]]  # how a pass is to write the transit table, and where
SAMPLE_SOURCES = 4096
INNER_TOLERANCE_ALONE, INNER_TOLERANCE_GLOBAL = 1e-8, 1e-4


class PassOperator:
    def __init__(
        self, unknowns: Unknowns, estimate: Estimate, executor: Executor, options: SolveOptions
    ) -> None:
        self._unknowns, self._estimate, self._executor, self._options = unknowns, estimate, executor, options

    def look(self, **task: Any) -> Outcome:
        """An evaluating pass that leaves the sources as they are. Keywords are fields of its ``Task``."""
        return self._evaluate(self.evaluating_job(**task), None)

    def update_sources(self, source_factor: float = 1.0, **task: Any) -> Outcome:
        """The same, but it moves each source by this multiple of its step, and stores its fit."""
        estimate, job = self._estimate, self.evaluating_job(**task)._replace(step_factor=source_factor)
        targets = (estimate.writer.new_set("astrometry"), estimate.writer.new_set("fits"))
        outcome = self._evaluate(job, targets)
        if not np.isfinite(outcome.objective):
            raise AgisError("the solution diverges: the sum of squared residuals is not a finite number")
        estimate.state, estimate.forget_weights = estimate.state.with_files(outcome.files), False
        estimate.unaligned_mas += outcome.updates.size
        return outcome

    def multiply(self, directions: Floats, *, keep_response: bool = False) -> Floats:
        """S times each row. ``advance`` can use the sources' response to the first."""
        steps = None
        if keep_response:
            steps = self._steps = self._estimate.writer.new_scratch("steps")
        job = self._executor.share(self.product_job(directions))
        products = -self._unknowns.rhs_of(
            self.run(partial(passes.multiply, job, steps)).sums, len(directions)
        )
        for product, direction in zip(products, directions, strict=True):
            self._estimate.weak_prior.add_product(product, direction, self._estimate.gauge)
        return products

    def rhs_of(self, outcome: Outcome, *, post_fit: bool = True) -> Floats:
        """The right-hand side of an evaluating pass that was made at the present values."""
        rhs = self._unknowns.rhs_of(outcome.sums, post_fit=post_fit)[0]
        self._estimate.weak_prior.add_rhs(rhs, self._estimate.gauge)
        return rhs

    def multiply_unreduced(self, directions: Floats) -> Floats:
        """N_yy times each row: the sources stay as they are."""
        job = self.product_job(directions)
        shared = self._executor.share(job._replace(task=job.task._replace(post_fit=False)))
        return -self._unknowns.rhs_of(self.run(partial(passes.multiply, shared, None)).sums, len(directions))

    def advance(self, direction: Floats, factor: float) -> Outcome:
        """Move along the direction last multiplied, and the sources with it."""
        estimate = self._estimate
        task = partial(
            passes.advance, self._steps, factor, self._options.model, estimate.writer.new_set("astrometry")
        )
        outcome = self._executor.reduce(task, estimate.state.partitions, passes.combine)
        shutil.rmtree(self._steps, ignore_errors=True)
        estimate.state = estimate.state.with_files(outcome.files)
        estimate.unaligned_mas += outcome.updates.size
        estimate.move(factor * direction)
        return outcome

    def product_job(self, directions: Floats, noise_seed: int = 0, *, with_terms: bool = True) -> Job:
        unknowns, state = self._unknowns, self._estimate.state
        knots, model = unknowns.knots, unknowns.model
        solved = [k for k in unknowns.solved_terms if with_terms and k != len(model.effects) - 1]
        steps = aligned((len(directions), len(knots.first), 4 if knots.order == 4 else 6, 4))
        for pieces, direction in zip(steps, directions, strict=True):
            pieces[:, : knots.order] = knots.pieces(unknowns.by_coefficient(direction))
        task = new_task(
            self._options.weights,
            attitude=bool(unknowns.n_attitude),
            attitude_steps=steps,
            term_steps=np.array(directions[:, unknowns.n_attitude :], order="C"),
            noise_seed=noise_seed,
        )
        terms = model.kernel_terms(model.values(state), solved, apply=False)
        return Job(unknowns.setup.parameters(state, terms), task)

    def evaluating_job(self, table: NewTable | None = None, **changes: Any) -> Job:
        unknowns, state = self._unknowns, self._estimate.state
        tolerance = INNER_TOLERANCE_GLOBAL if unknowns.exist else INNER_TOLERANCE_ALONE
        task = new_task(
            self._options.weights, attitude=bool(unknowns.n_attitude), tolerance=tolerance, **changes
        )
        terms = unknowns.model.kernel_terms(
            unknowns.model.values(state), unknowns.solved_terms, apply=True, matrices=task.matrices
        )
        sample = -(-SAMPLE_SOURCES // len(state.partitions))
        return Job(
            unknowns.setup.parameters(state, terms),
            task,
            self._estimate.forget_weights,
            sample=sample,
            transits=table and table(terms),
        )

    def _evaluate(self, job: Job, targets: tuple[FileSet, FileSet] | None) -> Outcome:
        outcome = self.run(partial(passes.evaluate, self._executor.share(job), targets))
        prior = self._estimate.weak_prior.objective
        return replace(
            outcome, objective=outcome.objective + prior, former_objective=outcome.former_objective + prior
        )

    def run(self, task: "partial[Outcome]") -> Outcome:
        self._estimate.passes += 1
        return self._executor.reduce(task, self._estimate.state.partitions, passes.combine)
