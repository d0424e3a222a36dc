"""One hit or clank, fitted to the residuals of some knot intervals.

The model is the attitude's own spline, and an event at the time T, of one of the ``shapes``. A quaternion
spline's length is restrained as in the solve, because it too takes up some of an event.
With Q an orthonormal basis of the weighted splines, r the residuals and E the event's columns, the event
lowers chi-square by b' G^-1 b, where b = E'(1 - QQ')r and G = E'(1 - QQ')E. Sums taken backwards in time
give that for a sudden event at every T at once. A smeared one is then sought near the best T.

The solve's downweights and attitude noise have reacted to the event, so the fit makes its own: Huber's
weights, which never lose an observation, and an excess variance. During the search that is the worst
interval's throughout, lest the event's own interval count least. For the significance each has its own.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import pascal
from scipy.optimize import minimize_scalar

from ...models.attitude.model import Attitude
from ...models.units import MAS, SECOND_NS
from ...solver.weights import noise
from ...udfs.support.jit import Floats, Ints
from .scan import BINS_PER_INTERVAL, Residuals, joined
from .shapes import POWERS, SHAPES, Shape, smeared, sudden

HUBER = 2.5
LENGTH, LENGTH_EVERY = 3, 8  # the component of the restraint's rows, and the residuals for each
MAX_ROUNDS = 12
SETTLED = 0.005  # the mean relative change of the weights' roots
MAX_TRIAL_TIMES = 4096
SMEARED_TIMES = np.linspace(-1.5, 1.5, 13)  # in exposures from the best sudden event
SHORTEST_EXPOSURE = 1e-6  # of a knot interval
RANK_TOLERANCE = 1e-10
RIDGE = 1e-8
PROMISING = 0.6  # of the threshold: a fit that stays below it is given up
WITHOUT_BEST_SOURCE = 0.7  # of the threshold must remain


class Trial(NamedTuple):
    gain: float
    shape: Shape
    axis: int
    x: float
    is_smeared: bool = False

    @property
    def merit(self) -> float:
        return self.gain * self.shape.share - self.shape.penalty


def _best(trials: list[Trial]) -> Trial:
    """A shape's share counts only against the other kind."""
    kinds = ([trial for trial in trials if trial.shape.kind == kind] for kind in ("hit", "clank"))
    firsts = [max(own, key=lambda trial: trial.gain - trial.shape.penalty) for own in kinds if own]
    return max(firsts, key=lambda trial: trial.merit)


class Event(NamedTuple):
    kind: str
    obs_time_tcb: int
    axis: str
    size: float  # mas for a clank, mas/s for a hit
    significance: float
    misfit_mas: float  # the largest error of the present attitude
    smear_s: float  # the exposure that it is spread over; 0 if it fits better as a sudden one
    n_smeared: int  # the along-scan observations in that time


def _orthonormal(columns: Floats) -> Floats:
    scaled = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    for _ in range(2):  # the second round mends the rounding of the first
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        kept = values > RANK_TOLERANCE
        scaled = scaled @ (vectors[:, kept] / np.sqrt(values[kept]))
    return scaled


def _beside(basis: Floats, columns: Floats) -> Floats:
    return columns - basis @ (basis.T @ columns)


def _tails(values: Floats, starts: Ints) -> Floats:
    """The sums from each start to the end."""
    return np.cumsum(values[::-1], axis=0)[len(values) - 1 - starts]


def _with_restraint(rows: Residuals, attitude: Attitude, restraint: float) -> Residuals:
    if not restraint:
        return rows
    some = rows.take(slice(None, None, LENGTH_EVERY))
    slack = (1 - np.sum(attitude(some.time_ns) ** 2, axis=1)) / MAS
    held = some._replace(
        component=np.full(len(slack), LENGTH),
        value=restraint * slack,
        variance=some.variance / LENGTH_EVERY,
        gradient=np.zeros_like(some.gradient),
    )
    both = joined([rows, held])
    return both.take(np.argsort(both.time_ns, kind="stable"))


def _spline_design(rows: Residuals, attitude: Attitude, restraint: float) -> Floats:
    """[row, coefficient and component]."""
    first, values = attitude.knots.values(rows.time_ns)
    gradient = np.einsum("ni,nik->nk", rows.gradient, attitude.turns(rows.time_ns))
    if restraint:
        gradient += 2 * restraint * attitude(rows.time_ns) * (rows.component == LENGTH)[:, None]
    places = (first - first[0])[:, None] + np.arange(attitude.knots.order)
    splines = np.zeros((len(first), places.max() + 1))
    np.put_along_axis(splines, places, values, axis=1)
    return _products(gradient, splines)


def _products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


class Window:
    """The residuals are in order of time, and x counts typical knot intervals from their middle."""

    def __init__(self, rows: Residuals, attitude: Attitude, restraint: float) -> None:
        rows, knots = _with_restraint(rows, attitude, restraint), attitude.knots
        self.rows, interval = rows, knots.locate(rows.time_ns)[0]
        self.origin_ns = int(rows.time_ns[len(interval) // 2])
        self.unit_ns = float(np.median(knots.edges_ns[interval + 1] - knots.edges_ns[interval]))
        self.x = (rows.time_ns - self.origin_ns) / self.unit_ns
        self.exposures = np.maximum(rows.exposure_s * SECOND_NS / self.unit_ns, SHORTEST_EXPOSURE)
        self.exposure = float(np.median(self.exposures))
        self.splines = _spline_design(rows, attitude, restraint)
        self.group = (interval - interval[0]) * 4 + rows.component
        starts = np.flatnonzero(np.diff(rows.time_ns)) + 1
        self.starts = starts[:: len(starts) // MAX_TRIAL_TIMES + 1]
        self._weigh(rows.value)

    def _weigh(self, left: Floats) -> None:
        self.root = self._root_weights(left)
        self.basis = _orthonormal(self.root[:, None] * self.splines)
        self.left = _beside(self.basis, self.root * self.rows.value)

    def _powers(self, trial: Trial, powers: tuple[int, ...]) -> Floats:
        since = self.x - trial.x
        return (smeared(since, self.exposures) if trial.is_smeared else sudden(since))[:, list(powers)]

    def _root_weights(self, left: Floats, *, even: bool = True) -> Floats:
        excess = noise.by_group(left**2 - self.rows.variance, self.group)
        worst = np.array([excess[component::4].max(initial=0.0) for component in range(4)])
        worst = np.maximum(worst, worst[0])
        variance = self.rows.variance + (worst[self.rows.component] if even else excess[self.group])
        return (variance * np.maximum(np.abs(left) / np.sqrt(variance) / HUBER, 1.0)) ** -0.5

    def _gains(self, axis: int, times: Floats) -> list[Floats]:
        """For each shape, the gain at each trial time."""
        columns = (self.root * self.rows.gradient[:, axis])[:, None] * np.vander(
            self.x, POWERS, increasing=True
        )
        lower = np.maximum(np.subtract.outer(np.arange(POWERS), np.arange(POWERS)), 0)
        shift = pascal(POWERS, "lower", exact=False) * np.vander(-times, POWERS, increasing=True)[:, lower]
        shared = _tails(columns[:, :, None] * self.basis[:, None, :], self.starts)
        whole = _tails(columns[:, :, None] * columns[:, None, :], self.starts)
        gram = shift @ (whole - shared @ shared.transpose(0, 2, 1)) @ shift.transpose(0, 2, 1)
        gram += (RIDGE * whole[0, 0, 0] + np.finfo(float).tiny) * np.eye(POWERS)
        rhs = shift @ _tails(columns * self.left[:, None], self.starts)[:, :, None]
        parts = [shape.part for shape in SHAPES]
        return [np.sum(rhs[:, p] * np.linalg.solve(gram[:, p, p], rhs[:, p]), axis=(1, 2)) for p in parts]

    def best_trial(self) -> Trial:
        times = (self.x[self.starts - 1] + self.x[self.starts]) / 2
        trials = [
            Trial(float(gains.max()), shape, axis, float(times[gains.argmax()]))
            for axis in range(3)
            for shape, gains in zip(SHAPES, self._gains(axis, times), strict=True)
        ]
        return _best(trials)

    def n_exposed(self, x: float) -> int:
        """The along-scan observations within half an exposure of a time."""
        return int(np.sum((np.abs(self.x - x) < self.exposure / 2) & (self.rows.component == 0)))

    def _smeared_gains(self, axis: int, x: float) -> Floats:
        """For each shape."""
        columns = (self.root * self.rows.gradient[:, axis])[:, None] * smeared(self.x - x, self.exposures)
        whole, shared, rhs = columns.T @ columns, self.basis.T @ columns, self.left @ columns
        gram = whole - shared.T @ shared + (RIDGE * whole[0, 0] + np.finfo(float).tiny) * np.eye(POWERS)
        parts = [shape.part for shape in SHAPES]
        return np.array([rhs[p] @ np.linalg.solve(gram[p, p], rhs[p]) for p in parts])

    def best_smeared(self, near: Trial) -> Trial:
        times = near.x + self.exposure * SMEARED_TIMES
        step, gains = times[1] - times[0], np.array([self._smeared_gains(near.axis, x) for x in times])

        def refined(k: int) -> Trial:
            x = times[gains[:, k].argmax()]
            best = minimize_scalar(
                lambda shift: -self._smeared_gains(near.axis, x + shift * step)[k],
                bounds=(-1, 1),
                options={"xatol": 0.3 / np.sqrt(1 + gains[:, k].max())},
            )
            return Trial(-float(best.fun), SHAPES[k], near.axis, float(x + best.x * step), True)

        return _best([refined(k) for k in range(len(SHAPES))])

    def best(self, promising_gain: float) -> Trial:
        trial = self.best_trial()
        if trial.gain > promising_gain and self.n_exposed(trial.x):
            trial = _best([trial, self.best_smeared(trial)])
        return self.sharpened(trial) if trial.shape.kind == "hit" and not trial.is_smeared else trial

    def fit(self, trial: Trial, powers: tuple[int, ...]) -> tuple[Floats, Floats]:
        """The event's coefficients [axis, power], and the residuals that are left."""
        columns = _beside(
            self.basis, self.root[:, None] * _products(self.rows.gradient, self._powers(trial, powers))
        )
        coefficients = np.linalg.lstsq(columns, self.left, rcond=1e-7)[0].astype(np.float64)
        return coefficients.reshape(3, -1), (self.left - columns @ coefficients) / self.root

    def reweigh(self, trial: Trial) -> float:
        """Returns the mean relative change of the weights' roots."""
        before = self.root
        self._weigh(self.fit(trial, trial.shape.powers)[1])
        return float(np.abs(np.log(self.root / before)).mean())

    def sharpened(self, trial: Trial) -> Trial:
        """A hit lies where the two sides meet, which may be anywhere between two observations."""
        step, rate = self.fit(trial, (0, *trial.shape.powers))[0][trial.axis, :2]
        after = np.searchsorted(self.x, trial.x)
        reach = self.x[min(after + 3, len(self.x) - 1)] - self.x[max(after - 4, 0)]
        return trial._replace(x=trial.x - step / rate) if abs(step) < reach * abs(rate) else trial

    def significance(self, trial: Trial, left: Floats, common: Floats) -> tuple[float, float]:
        """Size over standard error, with all sources and without the one that says most.

        The error is the formal one, or that from the scatter of the rows or the sources if it is larger. It
        includes the variances that are ``common`` to the residuals of a time bin, by component.
        """
        source = np.unique(self.rows.source, return_inverse=True)[1]
        column = self.rows.gradient[:, trial.axis] * self._powers(trial, trial.shape.powers[:1])[:, 0]
        bins = 4 * ((self.x - self.x[0]) * BINS_PER_INTERVAL).astype(np.int64) + self.rows.component
        of_bins = np.resize(np.append(common, 0.0), bins.max() + 1)
        root, results = self._root_weights(left, even=False), []
        for _ in range(2):
            basis = _orthonormal(root[:, None] * self.splines)
            template = _beside(basis, root * column)
            votes = np.bincount(source, template * _beside(basis, root * self.rows.value))
            pulls = template * root * left
            scatter = max(pulls @ pulls, np.sum(np.bincount(source, pulls) ** 2))
            floor = RANK_TOLERANCE * np.sum((root * column) ** 2) + np.finfo(float).tiny
            variance = (
                np.max([template @ template, scatter, floor])
                + of_bins @ np.bincount(bins, template * root) ** 2
            )
            results.append(abs(votes.sum()) / np.sqrt(variance))
            root = np.where(source == np.argmax(votes * votes.sum()), 0.0, root)
        return results[0], results[1]


def fit_event(
    rows: Residuals, attitude: Attitude, restraint: float, threshold: float, common: Mapping[str, Floats]
) -> Event | None:
    """The strongest event among some residuals, which are in order of time, if it is significant.

    ``common`` has the variances of ``Window.significance``, by the kind of event.
    """
    if not len(rows.time_ns) or rows.time_ns[0] == rows.time_ns[-1]:
        return None
    window = Window(rows, attitude, restraint)
    for _ in range(MAX_ROUNDS):
        trial = window.best((PROMISING * threshold) ** 2 / 2)
        change = window.reweigh(trial)
        if change < 10 * SETTLED and trial.gain < (PROMISING * threshold) ** 2:
            return None
        if change < SETTLED:
            break
    coefficients, left = window.fit(trial, trial.shape.powers)
    significance, without_best = window.significance(trial, left, common[trial.shape.kind])
    if significance < threshold or without_best < WITHOUT_BEST_SOURCE * threshold:
        return None
    return Event(
        trial.shape.kind,
        window.origin_ns + round(trial.x * window.unit_ns),
        "xyz"[trial.axis],
        float(coefficients[trial.axis, 0] * (SECOND_NS / window.unit_ns) ** trial.shape.powers[0]),
        float(significance),
        float(np.abs(window.rows.value - left).max()),
        trial.is_smeared * window.exposure * window.unit_ns / SECOND_NS,
        trial.is_smeared * window.n_exposed(trial.x),
    )
