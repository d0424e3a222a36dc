"""The least-squares fit of any terms, with the five astrometric parameters, to one source's transits.

For given shapes all else is linear, and is eliminated (variable projection, in Kaufman's form).
Levenberg-Marquardt steps move the shapes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..udfs.support.jit import Floats
from .solution import inverse
from .terms import Keplerian, Scans, Term
from .transits import Transits

N_ASTROMETRIC = 5
MAX_STEPS = 60
ROUGH, FINE = 0.1, 1e-6  # The gain in chi-square, over its mean by transit, at which steps end.
RIDGE = 1e-10  # Of a column's length. It keeps the amplitudes of dependent columns finite.


def scans_of(one: Transits) -> Scans:
    return Scans(one.days, *one.design[:3])


@dataclass(frozen=True)
class Fit:
    """The parameters are in the order of the five, and then each term's amplitudes and shape."""

    transits: Transits  # With the weights that the terms leave them.
    terms: tuple[Term, ...]
    columns: list[Floats]  # Of each term, weighted.
    basis: Floats  # Orthonormal rows that span all linear parameters.
    linear: Floats
    residual: Floats  # Weighted.
    allowance: float = 0.0  # What the lower weights have taken off chi-square without explaining it.

    @cached_property
    def chi2(self) -> float:
        return float(self.residual @ self.residual) + self.allowance

    @cached_property
    def amplitudes(self) -> list[Floats]:
        ends = np.cumsum([N_ASTROMETRIC, *map(len, self.columns)])
        return np.split(self.linear, ends)[1:-1]

    @property
    def fitted(self) -> list[tuple[Term, Floats]]:
        return list(zip(self.terms, self.amplitudes, strict=True))

    @property
    def n_parameters(self) -> int:
        return len(self.linear) + sum(len(term.shape) for term in self.terms)

    @property
    def penalty(self) -> float:
        return sum(term.penalty(amplitudes) for term, amplitudes in self.fitted)

    @property
    def parameters(self) -> Floats:
        parts = (np.append(amplitudes, term.shape) for term, amplitudes in self.fitted)
        return np.concatenate([self.linear[:N_ASTROMETRIC], *parts])

    @cached_property
    def slopes(self) -> list[Floats]:
        """For each term, the weighted derivatives of its offset by its shape."""
        scans, root, found = scans_of(self.transits), np.sqrt(self.transits.weight), []
        for term, amplitudes in self.fitted:
            steps = np.diag(term.STEPS)
            if not len(steps):
                found.append(np.zeros((0, len(root))))
                continue
            shapes = np.reshape(term.shape, (-1, 1)) + np.hstack([steps, -steps])
            offsets = np.einsum("a,asn->sn", amplitudes, term.columns(scans, shapes[..., None]))
            found.append(
                (offsets[: len(steps)] - offsets[len(steps) :]) * root / (2 * np.reshape(term.STEPS, (-1, 1)))
            )
        return found

    @cached_property
    def jacobian(self) -> Floats:
        """[parameter, transit], weighted."""
        parts = (each for pair in zip(self.columns, self.slopes, strict=True) for each in pair)
        return np.vstack([self.transits.design * np.sqrt(self.transits.weight), *parts])

    @cached_property
    def covariance(self) -> Floats:
        """A parameter that the data do not depend on gets a vast variance."""
        return inverse(self.jacobian @ self.jacobian.T + 1e-100 * np.eye(self.n_parameters))

    def without_others(self, place: int) -> Transits:
        """The transits less the offsets of all terms but one."""
        others = [
            amplitudes @ own
            for k, (amplitudes, own) in enumerate(zip(self.amplitudes, self.columns, strict=True))
            if k != place
        ]
        offsets = sum(others, np.zeros(len(self.residual))) / np.sqrt(self.transits.weight)
        return self.transits._replace(centroid_mas=self.transits.centroid_mas - offsets)

    def period_error_days(self, place: int) -> float:
        """Of a Keplerian term. Such terms come first."""
        term, at = self.terms[place], N_ASTROMETRIC + 7 * place + 4
        assert isinstance(term, Keplerian)
        return float(np.sqrt(self.covariance[at, at]) * term.period_days**2)


def linear_fit(one: Transits, terms: Sequence[Term]) -> Fit:
    """With the shapes held."""
    scans, root = scans_of(one), np.sqrt(one.weight)
    columns = [np.nan_to_num(term.own_columns(scans)) * root for term in terms]
    design = np.vstack([one.design * root, *columns])
    ridge = np.diag(RIDGE * np.sqrt(np.einsum("ij,ij->i", design, design)) + 1e-100)
    q, r = np.linalg.qr(np.hstack([design, ridge]).T)
    basis, data = q[: len(root)].T, one.centroid_mas * root
    along = basis @ data
    return Fit(one, tuple(terms), columns, basis, np.linalg.solve(r, along), data - along @ basis)


def _moved(terms: Sequence[Term], step: np.ndarray) -> list[Term]:
    moved, at = [], 0
    for term in terms:
        shape = term.bounded(np.add(term.shape, step[at : at + len(term.shape)]))
        moved.append(replace(term, shape=shape.tolist()))
        at += len(term.shape)
    return moved


def _shapes(terms: Sequence[Term]) -> Floats:
    return np.concatenate([term.shape for term in terms])


def _refined(fit: Fit, tolerance: float, give_up_above: float) -> Fit:
    damping = 1e-3
    for count in range(MAX_STEPS):
        slopes = np.vstack(fit.slopes)
        slopes = slopes - slopes @ fit.basis.T @ fit.basis
        normal, pull = slopes @ slopes.T, slopes @ fit.residual
        diagonal = np.diag(np.diag(normal) + 1e-100)
        hope = pull @ np.linalg.solve(normal + 1e-9 * diagonal, pull)
        enough = tolerance * fit.chi2 / len(fit.residual)
        if not hope > enough or (count > 0 and fit.chi2 - 3 * hope > give_up_above):
            break
        for _ in range(8):
            step = np.linalg.solve(normal + damping * diagonal, pull)
            terms = _moved(fit.terms, step)
            # What a bound has cut off the step is held, and the other parameters make up for it.
            if (held := np.abs(_shapes(terms) - _shapes(fit.terms)) < 1e-3 * np.abs(step)).any():
                terms = _moved(fit.terms, np.linalg.solve(normal + (damping + 1e9 * held) * diagonal, pull))
            tried = replace(linear_fit(fit.transits, terms), allowance=fit.allowance)
            damping *= 0.15 if tried.chi2 < fit.chi2 else 8.0
            if tried.chi2 < fit.chi2:
                break
        if not tried.chi2 < fit.chi2:
            break
        fit, gain = tried, fit.chi2 - tried.chi2
        if gain < enough:
            break
    return fit


def fit_terms(
    one: Transits, terms: Sequence[Term], tolerance: float = ROUGH, give_up_above: float = np.inf
) -> Fit:
    """From the terms' own shapes to the nearest minimum, unless that plainly lies above a chi-square."""
    fit = _with_uncertain_columns(one, terms)
    has_shapes = any(len(term.shape) for term in terms)
    return _refined(fit, tolerance, give_up_above) if has_shapes and np.isfinite(fit.chi2) else fit


def _with_uncertain_columns(one: Transits, terms: Sequence[Term]) -> Fit:
    """A transit whose column is unknown drops out, and one whose column is noisy counts for less.

    So that chi-square can still be compared with that of other models, the first is charged one, and the
    second the logarithm of the rise in its variance, as in a likelihood.
    """
    fit, scans = linear_fit(one, terms), scans_of(one)
    for _ in range(3):
        added = [each for term, own in fit.fitted if (each := term.added_variance(scans, own)) is not None]
        if not added:
            break
        rise = 1 + sum(added) * one.weight
        is_known = np.isfinite(rise)
        allowance = np.sum(~is_known) + np.log(rise[is_known]).sum()
        lighter = one._replace(weight=one.weight / np.where(is_known, rise, 1e30))
        fit = replace(linear_fit(lighter, terms), allowance=float(allowance))
    return fit
