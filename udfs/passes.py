"""A pass over a batch of sources: the order of the stages.

An *evaluating* pass forms each source's residuals, fits the source, and sums what is left for the other
blocks: the reduced right-hand side r(y). A *product* pass does the same with the residuals that a step p
of the other blocks would leave, -J p, and so yields minus the Schur complement times p.
"""

import math
from typing import NamedTuple

import numpy as np

from . import source_fit, sums, terms, timeline
from .physics import direction, field_angles, local_plane
from .physics.direction import Sight
from .sums import Sums
from .support.jit import Floats, Index, by_reference, entry, stage
from .support.tuples import (
    CHI2_AL,
    EXCESS,
    EXCESS_SIG,
    FEW_TRANSITS,
    FORMER,
    GAMMA,
    MEAN_WEIGHT,
    N_AC,
    N_AL,
    N_GOOD_AL,
    OBJECTIVE,
    PERIODS,
    PRESENT,
    SINGULAR,
    SOLVED,
    STATUS,
    TOO_FEW,
    Batch,
    Model,
    Results,
    Rows,
    Sources,
    Task,
    Terms,
    Timeline,
    W,
    X,
    Y,
    Z,
)
from .timeline import repeat_across, repeat_each_across
from .transits.layout import Draft
from .transits.write import add_source
from .weights import OUTLIER_BELOW, is_robust

VISIBILITY_GAP_NS = 4 * 86_400 * 10**9


class Context(NamedTuple):
    model: Model
    timeline: Timeline
    terms: Terms
    sources: Sources
    rows: Rows
    sight: Sight
    load: Floats


@stage
def _linearise(context: Context, batch: Batch, source: int, residuals: bool | np.bool_) -> tuple[int, int]:
    """Fill the rows with the derivatives, the frozen downweights and, if asked, the residuals."""
    model, rows, sight, effects = context.model, context.rows, context.sight, context.terms
    state = context.sources.state[batch.row[source]]
    if model.local_plane:
        n_al, n = local_plane.gather(model, batch, source, rows)
    else:
        n_al, n = field_angles.gather(batch, source, rows)
    timeline.locate(context.timeline, n_al, rows, rows.interval, rows.x)
    timeline.evaluate(model.attitude, n_al, rows, rows.spline)
    repeat_across(rows.interval, n_al, n, rows)
    repeat_across(rows.x, n_al, n, rows)
    repeat_each_across(rows.spline, n_al, n, rows)
    timeline.add_attitude_noise(context.timeline, context.timeline.noise, n_al, n, rows)
    if model.local_plane:
        local_plane.derivatives(model, batch, source, state, rows)
        local_plane.attitude_derivatives(n, rows)
        if residuals:
            local_plane.residuals(model, batch, source, state, n, rows)
    else:
        _field_angles(model, effects, state, bool(residuals), n_al, n, sight, rows)
    terms.basis_functions(model, effects, batch, source, n_al, n, rows)
    terms.cells(model, effects, batch, source, n_al, n, rows)
    for term in range(effects.offset.size):
        if residuals and effects.applied[term]:
            terms.add_term(effects, term, effects.values, 1.0, n_al, n, rows)
    _load_downweights(context.sources, batch.row[source], n, rows)
    _clear_prior(context)
    return n_al, n


@stage
def _clear_prior(context: Context) -> None:
    size = context.model.n_solved + 1
    for j in range(size if context.sources.prior.size else 0):
        for k in range(size):
            context.rows.information[j, k] = 0.0


@stage
def _field_angles(
    model: Model, effects: Terms, state: Floats, residuals: bool, n_al: int, n: int, sight: Sight, rows: Rows
) -> None:
    field_angles.nominal_directions(model, n, rows)
    if model.reference.size:
        timeline.evaluate_reference(model, n_al, rows)
        field_angles.correct_reference(n_al, rows)
        repeat_each_across(rows.corrected, n_al, n, rows)
        field_angles.correction_derivatives(n_al, n, rows)
    else:
        field_angles.attitude_derivatives(n_al, n, rows)
    direction.locate_observer(model.ephemeris, state, model.epoch_ns, rows.time_ns, n_al, sight)
    repeat_each_across(sight.observer, n_al, n, rows)
    repeat_across(sight.years, n_al, n, rows)
    field_angles.source_derivatives(state, n, sight, rows)
    with_gamma = effects.row_kind[-1] == GAMMA
    if residuals or with_gamma:
        direction.coordinate_direction(state, n_al, sight)
        # A product pass leaves the planets out of gamma's derivative. That changes a step, not the solution.
        bodies = model.ephemeris.masses.size if residuals else 1
        direction.sum_deflections(model.ephemeris, bodies, n_al, sight)
    if with_gamma:
        repeat_each_across(sight.deflection, n_al, n, rows)
        field_angles.gamma_derivative(n, sight, rows, rows.basis[-1])
    if residuals:
        direction.deflect_and_aberrate(model.gamma, n_al, sight)
        repeat_each_across(sight.u, n_al, n, rows)
        field_angles.residuals(rows.corrected if model.reference.size else rows.spline, n_al, n, sight, rows)
        field_angles.radial_derivative(state, n, sight, rows)


@stage
def _load_downweights(sources: Sources, row: int, n: int, rows: Rows) -> None:
    for i in range(n):
        rows.downweight[i] = 1.0
    for k in range(sources.down_offsets[row], sources.down_offsets[row + 1]):
        rows.downweight[min(sources.down_rows[k], n)] = sources.down_values[k]


@stage
def _keep_downweights(results: Results, row: int, n: int, rows: Rows) -> None:
    """They are stored in single precision, and rounded here so that all passes see the same."""
    first = used = results.down_used[0]
    for i in range(n):
        if rows.downweight[i] < 1.0:
            results.down_rows[used], results.down_values[used] = i, rows.downweight[i]
            rows.downweight[i] = results.down_values[used]
            used += 1
    results.down_count[row], results.down_used[0] = used - first, used


@stage
def _describe(n_al: int, rows: Rows, out: Floats) -> None:
    """The counts and sums of ``STATISTICS``."""
    measured = good = chi2 = periods = 0.0
    last_ns = rows.time_ns[0] - 2 * VISIBILITY_GAP_NS
    for i in range(n_al):
        measured += rows.measured[i]
        if rows.variance[i] < math.inf and rows.downweight[i] >= OUTLIER_BELOW:
            good, chi2 = good + 1, chi2 + rows.fitted[i] ** 2 / rows.variance[i]
            periods, last_ns = periods + (rows.time_ns[i] - last_ns > VISIBILITY_GAP_NS), rows.time_ns[i]
    out[N_AL], out[N_GOOD_AL], out[CHI2_AL], out[PERIODS] = measured, good, chi2, periods


@stage
def _start_load(context: Context, row: int) -> None:
    """The load on a source before its prior is added: only a colour term is drawn towards zero."""
    for j in range(context.model.n_solved):
        context.load[j] = -context.model.prior_weight[j] * context.sources.state[row, j]


@stage
def _objective(context: Context, row: int, n: int) -> float:
    """A fitted source's share of all that the solve minimises."""
    model, sources = context.model, context.sources
    total = source_fit.objective(model, n, context.rows)
    for j in range(model.n_solved):
        total += model.prior_weight[j] * (sources.state[row, j] + context.rows.step[j]) ** 2
    if sources.prior.size:
        total += source_fit.prior_chi2(sources.prior[row], model.n_solved, context.rows)
    return total


@stage
def _fit_with_former_weights(context: Context, task: Task, row: int, n_al: int, n: int) -> float:
    """The objective under the stored weights, which shows whether the last step has lowered it."""
    model, rows, sources = context.model, context.rows, context.sources
    timeline.add_attitude_noise(context.timeline, task.former_noise, n_al, n, rows)
    _start_load(context, row)
    if sources.prior.size:
        source_fit.add_prior(sources.prior[row], context.load, rows)
    source_fit.fit(model, context.load, sources.excess_variance[row], model.n_solved, n, rows)
    timeline.add_attitude_noise(context.timeline, context.timeline.noise, n_al, n, rows)
    _clear_prior(context)
    return _objective(context, row, n)


@stage
def _update_source(context: Context, task: Task, row: int, n_al: int, n: int, results: Results) -> bool:
    """Fit one source, with its inner iteration if the weights are open. True if it has a solution."""
    model, rows, sources, load = context.model, context.rows, context.sources, context.load
    out, excess, size = results.statistics[row], sources.excess_variance[row], model.n_solved
    has_former_weights = task.reweigh and sources.primary[row] and excess >= 0
    if has_former_weights:
        results.objective[row, FORMER] = _fit_with_former_weights(context, task, row, n_al, n)
    _start_load(context, row)
    _, _, good, bad = source_fit.misfit(task.weights, 0.0, n_al, rows)
    status = (
        FEW_TRANSITS if sources.status[row] == FEW_TRANSITS else TOO_FEW if good + bad <= size else SOLVED
    )
    if status == SOLVED and is_robust(task.weights) and (task.reweigh or not sources.primary[row]):
        start = rows.fitted if has_former_weights else rows.residual
        excess = source_fit.inner_iteration(
            model, task.weights, task.tolerance, load, excess, start, n_al, n, rows
        )
    excess = excess if excess >= 0 else 0.0
    _keep_downweights(results, row, n, rows)
    if status == SOLVED:
        regular = source_fit.fit(model, load, 0.0, size + (excess == 0), n, rows)
        q, _, good, _ = source_fit.misfit(task.weights, 0.0, n_al, rows)
        freedom = good - source_fit.n_fitted(model, rows)
        out[EXCESS_SIG] = (q - freedom) / math.sqrt(2 * freedom) if freedom > 0 else math.nan
        has_prior = sources.prior.size > 0 and source_fit.add_prior(sources.prior[row], load, rows)
        if excess > 0 or has_prior:
            regular = source_fit.fit(model, load, excess, size + 1, n, rows)
        status = TOO_FEW if good <= size else SOLVED if regular and math.isfinite(q) else SINGULAR
    _describe(n_al, rows, out)
    out[STATUS], out[N_AC], out[EXCESS] = status, n - n_al, excess
    if status != SOLVED:
        return False
    for i in range(n):
        rows.pull[i] = rows.weight[i] * rows.fitted[i]
    out[OBJECTIVE] = source_fit.dot(rows.pull, rows.fitted, n)
    results.objective[row, PRESENT] = _objective(context, row, n)
    out[MEAN_WEIGHT] = source_fit.dot(rows.weight, rows.measured, n_al) / out[N_AL]
    for j in range(size + 1):
        for k in range(size + 1):
            results.normal[row, j, k] = rows.normal[j, k]
    for j in range(size):
        results.step[row, 0, j] = rows.step[j]
    return True


@stage
def _contribute(context: Context, task: Task, index: Index, n_al: int, n: int, totals: Sums) -> None:
    """Add the right-hand sides of the attitude and the solved terms."""
    rows, effects = context.rows, context.terms
    residual = rows.fitted if task.post_fit else rows.residual
    if task.attitude:
        sums.attitude_rhs(context.model, residual, index, totals.term_rhs.shape[0], n, rows, totals)
    for i in range(n):
        rows.pull[i] = rows.weight[i] * residual[i]
    for term in range(effects.offset.size):
        if effects.solved[term]:
            terms.sum_term(effects, term, rows.pull, n_al, n, rows, totals.term_rhs[index])


@stage
def _evaluate(
    context: Context, task: Task, row: int, n_al: int, n: int, results: Results, totals: Sums
) -> bool:
    """True if the source counts for the other blocks."""
    rows = context.rows
    if not (_update_source(context, task, row, n_al, n, results) and context.sources.primary[row]):
        return False
    _contribute(context, task, np.int64(0), n_al, n, totals)
    if task.histogram:
        sums.noise_histogram(context.timeline, results.statistics[row, EXCESS], n_al, n, rows, totals)
    if task.matrices:
        if task.attitude:
            sums.attitude_moments(context.model, n, rows, totals)
        sums.term_counts(context.terms, n_al, n, rows, totals)
        for pair in range(context.terms.pairs.shape[0]):
            sums.term_normals(context.terms, pair, n_al, n, rows, totals)
    return True


@stage
def _residuals_of_step(context: Context, task: Task, index: int, n_al: int, n: int) -> None:
    rows, effects = context.rows, context.terms
    residual, slack, change, g = rows.residual, rows.slack, rows.spline_step, rows.gradient
    q = rows.stretch
    if task.attitude:
        timeline.evaluate(task.attitude_steps[index], n_al, rows, change)
        repeat_each_across(change, n_al, n, rows)
        for i in range(n):
            x, y, z, w = change[X, i], change[Y, i], change[Z, i], change[W, i]
            residual[i] = -(g[X, i] * x + g[Y, i] * y + g[Z, i] * z + g[W, i] * w)
            slack[i] = -2.0 * (q[X, i] * x + q[Y, i] * y + q[Z, i] * z + q[W, i] * w)
    else:
        for i in range(n):
            residual[i] = 0.0
    for term in range(effects.offset.size):
        if effects.solved[term]:
            terms.add_term(effects, term, task.term_steps[index], 1.0, n_al, n, rows)


@stage
def _draw_noise(seed: int, n: int, rows: Rows) -> None:
    """Residuals of plus or minus one standard deviation, by the SplitMix64 generator."""
    for i in range(n):
        bits = (seed * np.uint64(0xD1342543DE82EF95) + np.uint64(i)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        size = 1.0 / math.sqrt(rows.weight[i]) if rows.weight[i] > 0 else 0.0
        rows.residual[i], rows.slack[i] = size if bits >> np.uint64(63) else -size, 0.0


@stage
def _multiply(
    context: Context, task: Task, row: int, n_al: int, n: int, results: Results, totals: Sums
) -> None:
    model, rows, sources = context.model, context.rows, context.sources
    source_fit.set_weights(sources.excess_variance[row], n, rows)
    if sources.prior.size:
        source_fit.add_prior(sources.prior[row], context.load, rows)
    source_fit.form_normals(model, model.n_solved, n, rows)
    for index in range(task.term_steps.shape[0]):
        if task.noise_seed:
            _draw_noise(sources.seed[row] + np.uint64(task.noise_seed + index), n, rows)
        else:
            _residuals_of_step(context, task, index, n_al, n)
        for j in range(model.n_solved):
            context.load[j] = sources.load[row, index, j] if sources.load.size else 0.0
        source_fit.solve(model, context.load, n, rows)
        for j in range(model.n_solved):
            results.step[row, index, j] = rows.step[j]
        _contribute(context, task, index, n_al, n, totals)


@entry
def run_pass(
    context: Context,
    task: Task,
    batch: Batch,
    first: int,
    room: int,
    results: Results,
    totals: Sums,
    draft: Draft,
) -> int:
    """Work from a source on until the batch ends or ``room`` records are in use; returns the next source."""
    context, task, batch = by_reference(context), by_reference(task), by_reference(batch)
    results, totals, draft = by_reference(results), by_reference(totals), by_reference(draft)
    product = task.term_steps.shape[0] > 0
    for source in range(first, batch.row.size):
        row = batch.row[source]
        if totals.used[0] > room:
            return source
        if product and (context.sources.status[row] != SOLVED or not context.sources.primary[row]):
            continue
        n_al, n = _linearise(context, batch, source, not product)
        if product:
            _multiply(context, task, row, n_al, n, results, totals)
        elif _evaluate(context, task, row, n_al, n, results, totals) and draft.first.size > 1:
            add_source(context.model, context.terms, source, n_al, n, context.rows, draft)
    return batch.row.size


@stage
def _weighed(context: Context, batch: Batch, source: int) -> tuple[int, int]:
    n_al, n = _linearise(context, batch, source, np.bool_(True))
    excess = context.sources.excess_variance[batch.row[source]]
    source_fit.set_weights(excess if excess >= 0 else 0.0, n, context.rows)
    return n_al, n


@entry
def linearise_source(context: Context, batch: Batch, source: int) -> tuple[int, int]:
    """Leave one source's observation equations, with their frozen weights, in ``context.rows``."""
    return _weighed(by_reference(context), by_reference(batch), source)


@entry
def batch_residuals(context: Context, batch: Batch, out: Floats) -> None:
    """out[AL, AC, their downweights, their standard deviations][observation]; NaN where there is none."""
    context, batch = by_reference(context), by_reference(batch)
    rows = context.rows
    for source in range(batch.row.size):
        n_al, n = _weighed(context, batch, source)
        start, excess = (
            batch.offsets[source] - batch.offsets[0],
            context.sources.excess_variance[batch.row[source]],
        )
        for i in range(n):
            if rows.measured[i]:
                side, at, used = int(i >= n_al), start + rows.observation[i], rows.variance[i] < math.inf
                out[side, at], out[2 + side, at] = rows.residual[i], rows.downweight[i] if used else 0.0
                if used:
                    out[4 + side, at] = math.sqrt(rows.noise[i] + (excess if excess >= 0 else 0.0))
