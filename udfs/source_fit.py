"""One source's weighted least squares, and its inner iteration (Lindegren et al. 2012, Sect. 5.1).

A row's weight is w / (sigma^2 + excess attitude variance + y), with y the excess source variance. The
inner iteration finds the y >= 0 at which Q, the weighted sum of squared along-scan residuals, equals
nu = rows - outliers - parameters, by steps of (1 - Q/nu) Q/Q', and renews the downweights w after each.
Under Huber's weights an outlier's share of Q would grow without bound, so Q and nu take those of decay.
An earlier catalogue has no part in the weights: a source that disagrees with it keeps its observations.
"""

import math

import numpy as np

from .linalg import cholesky
from .support.jit import Floats, stage, summing_stage
from .support.tuples import BY_DEC, BY_PARALLAX, BY_PMDEC, BY_PMRA, BY_RA, BY_SIXTH, Model, Rows
from .weights import DECAY, FULL_WEIGHT_BELOW, HUBER, OUTLIER_BELOW, downweight

PIVOT_TOLERANCE = 1e-7
MAX_ROUNDS = 60
WARM_START_OUTLIERS = 0.1
# A factor serves again until all weights have changed by the first share, or any one by the second.
SAME_MATRIX_BELOW, SAME_MATRIX_DOWNWEIGHT = 0.1, 0.5


@summing_stage
def dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@summing_stage
def _five_dots(design: Floats, values: Floats, weight: Floats, n: int, out: Floats) -> None:
    s0 = s1 = s2 = s3 = s4 = 0.0
    for i in range(n):
        v = values[i] * weight[i]
        s0, s1, s2 = s0 + v * design[BY_RA, i], s1 + v * design[BY_DEC, i], s2 + v * design[BY_PARALLAX, i]
        s3, s4 = s3 + v * design[BY_PMRA, i], s4 + v * design[BY_PMDEC, i]
    out[0], out[1], out[2], out[3], out[4] = s0, s1, s2, s3, s4


@summing_stage
def _dots(design: Floats, size: int, values: Floats, weight: Floats, n: int, out: Floats) -> None:
    _five_dots(design, values, weight, n, out)
    for j in range(5, size):
        total = 0.0
        for i in range(n):
            total += values[i] * weight[i] * design[j, i]
        out[j] = total


@stage
def set_weights(excess_variance: float, n: int, rows: Rows) -> None:
    weight, down, noise = rows.weight, rows.downweight, rows.noise
    for i in range(n):
        weight[i] = down[i] / (noise[i] + excess_variance)


@stage
def form_normals(model: Model, size: int, n: int, rows: Rows) -> bool:
    """The normal matrix of the first ``size`` parameters, and the solved ones' factor if they have one."""
    for j in range(size):
        _dots(rows.design, size, rows.design[j], rows.weight, n, rows.normal[j])
        for k in range(size):
            rows.normal[j, k] += rows.information[j, k]
    for j in range(model.n_solved):
        rows.normal[j, j] += model.prior_weight[j]
        for k in range(j, model.n_solved):
            rows.factor[j, k] = rows.normal[j, k]
    return cholesky.factorise(rows.factor, model.n_solved, PIVOT_TOLERANCE) == 0


@stage
def add_prior(equations: Floats, load: Floats, rows: Rows) -> bool:
    """From [equation, column], of unit weight. False if all are zero."""
    size, total = equations.shape[1] - 1, 0.0
    for i in range(equations.shape[0]):
        for j in range(size):
            load[j] += equations[i, j] * equations[i, size]
            total += abs(equations[i, j])
            for k in range(size):
                rows.information[j, k] += equations[i, j] * equations[i, k]
    return total > 0


@stage
def prior_chi2(equations: Floats, n_solved: int, rows: Rows) -> float:
    """The sum of the squared residuals that the source's step leaves in the equations of ``add_prior``."""
    total = 0.0
    for i in range(equations.shape[0]):
        residual = equations[i, -1]
        for j in range(n_solved):
            residual -= equations[i, j] * rows.step[j]
        total += residual * residual
    return total


@summing_stage
def objective(model: Model, n: int, rows: Rows) -> float:
    """The weighted sum of the squared residuals after the step, with those of the attitude's restraint."""
    total = 0.0
    for i in range(n):
        total += rows.weight[i] * (rows.fitted[i] ** 2 + (model.restraint * rows.slack[i]) ** 2)
    return total


@stage
def n_fitted(model: Model, rows: Rows) -> int:
    """After ``form_normals``. A colour that only its prior determines takes no degree of freedom."""
    return model.n_solved - int(
        model.has_colour and rows.normal[BY_SIXTH, BY_SIXTH] == model.prior_weight[BY_SIXTH]
    )


@stage
def solve(model: Model, load: Floats, n: int, rows: Rows) -> None:
    """The step, and the residuals after it. ``load`` is added to the right-hand side."""
    design, step, fitted, residual = rows.design, rows.step, rows.fitted, rows.residual
    _dots(design, model.n_solved, residual, rows.weight, n, step)
    for j in range(model.n_solved):
        step[j] += load[j]
    cholesky.solve(rows.factor, model.n_solved, step)
    s0, s1, s2, s3, s4 = step[0], step[1], step[2], step[3], step[4]
    for i in range(n):
        moved = (
            s0 * design[BY_RA, i]
            + s1 * design[BY_DEC, i]
            + s2 * design[BY_PARALLAX, i]
            + s3 * design[BY_PMRA, i]
        )
        fitted[i] = residual[i] - moved - s4 * design[BY_PMDEC, i]
    for j in range(5, model.n_solved):
        value = step[j]
        for i in range(n):
            fitted[i] -= value * design[j, i]


@stage
def fit(model: Model, load: Floats, excess_variance: float, size: int, n: int, rows: Rows) -> bool:
    set_weights(excess_variance, n, rows)
    regular = form_normals(model, size, n, rows)
    solve(model, load, n, rows)
    return regular


@stage
def _refit(excess_variance: float, n: int, rows: Rows) -> None:
    """Move ``fitted`` towards a five-parameter fit with new weights, by the last factor. No prior."""
    design, step, fitted = rows.design, rows.step, rows.fitted
    set_weights(excess_variance, n, rows)
    _five_dots(design, fitted, rows.weight, n, step)
    cholesky.solve(rows.factor, 5, step)
    s0, s1, s2, s3, s4 = step[0], step[1], step[2], step[3], step[4]
    for i in range(n):
        moved = s0 * design[BY_RA, i] + s1 * design[BY_DEC, i] + s2 * design[BY_PARALLAX, i]
        fitted[i] -= moved + s3 * design[BY_PMRA, i] + s4 * design[BY_PMDEC, i]


@stage
def misfit(mode: int, excess_variance: float, n_al: int, rows: Rows) -> tuple[float, float, float, float]:
    """Q, -Q', the good rows and the outliers, along scan."""
    if mode != HUBER:
        return _misfit(excess_variance, rows.downweight, n_al, rows)
    for i in range(n_al):
        down = rows.downweight[i]
        rows.ranked[i] = downweight(FULL_WEIGHT_BELOW / down, DECAY) if down < 1.0 else 1.0
    return _misfit(excess_variance, rows.ranked, n_al, rows)


@summing_stage
def _misfit(
    excess_variance: float, downs: Floats, n_al: int, rows: Rows
) -> tuple[float, float, float, float]:
    q = slope = good = bad = 0.0
    for i in range(n_al):
        inverse, down = 1.0 / (rows.noise[i] + excess_variance), downs[i]
        term = down * inverse * rows.fitted[i] ** 2
        q, slope = q + term, slope + term * inverse
        good += 1.0 if inverse > 0 and down >= OUTLIER_BELOW else 0.0
        bad += 1.0 if inverse > 0 and down < OUTLIER_BELOW else 0.0
    return q, slope, good, bad


@stage
def _renew_downweights(mode: int, residual: Floats, excess_variance: float, n: int, rows: Rows) -> float:
    """Returns the largest change."""
    squares, down, change = rows.square, rows.downweight, 0.0
    for i in range(n):
        squares[i] = residual[i] ** 2 / (rows.noise[i] + excess_variance)
    places, count = rows.place, 0
    for i in range(n):  # listed without a branch, which would be mispredicted
        places[np.uint64(count)] = i
        count += (squares[i] > FULL_WEIGHT_BELOW**2) | (down[i] < 1.0)
    for k in range(count):
        at = np.uint64(places[k])
        new = downweight(math.sqrt(squares[at]), mode)
        change, down[at] = max(change, abs(new - down[at])), new
    return change


@stage
def _select(values: Floats, n: int, rank: int) -> float:
    """The value of a rank, by Hoare's method; the values are reordered."""
    low, high = 0, n - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return values[rank]


@stage
def _cold_start(mode: int, start: Floats, n_al: int, n: int, rows: Rows) -> None:
    """Downweight against half the intersextile range of the residuals, which gross errors cannot move."""
    count = 0
    for i in range(n_al):
        rows.ranked[count] = start[i]
        count += rows.noise[i] < math.inf
    low, high = _select(rows.ranked, count, count // 6), _select(rows.ranked, count, count - 1 - count // 6)
    _renew_downweights(mode, start, max(0.5 * (high - low), 0.5 * abs(high + low)) ** 2, n, rows)


@stage
def inner_iteration(
    model: Model,
    mode: int,
    tolerance: float,
    load: Floats,
    previous: float,
    start: Floats,
    n_al: int,
    n: int,
    rows: Rows,
) -> float:
    """Leaves the downweights and returns the excess variance.

    ``previous`` is the last excess variance, or NaN. ``start`` holds the residuals to begin with.
    """
    excess = previous if previous >= 0 else 0.0
    _renew_downweights(mode, start, excess, n, rows)
    _, _, good, bad = misfit(mode, excess, n_al, rows)
    if not previous >= 0 or bad > WARM_START_OUTLIERS * (good + bad):
        excess = 0.0
        _cold_start(mode, start, n_al, n, rows)
    drift = math.inf  # of the weights, since the normal matrix was formed
    for _ in range(MAX_ROUNDS):
        if drift < SAME_MATRIX_BELOW and not model.local_plane:
            _refit(excess, n, rows)
        else:
            drift = 0.0 if fit(model, load, excess, model.n_solved, n, rows) else math.inf
        q, slope, good, _ = misfit(mode, excess, n_al, rows)
        freedom = max(good - n_fitted(model, rows), 1.0)
        before, excess = excess, max(excess + (q / freedom - 1.0) * q / slope, 0.0) if slope > 0 else 0.0
        shift = abs(excess - before) * slope / q if q > 0 else 0.0
        change = _renew_downweights(mode, rows.fitted, excess, n, rows)
        if max(change, shift) < tolerance:
            break
        drift += shift + change * SAME_MATRIX_BELOW / SAME_MATRIX_DOWNWEIGHT
    return excess
