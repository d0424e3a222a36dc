"""One source's astrometric equations for any trial orbit, with the other parameters eliminated."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...udfs.orbits.projection import PADDING
from ...udfs.orbits.trials import Rows, trial_columns
from ...udfs.support.jit import Floats
from ..earlier import Earlier
from ..solution import PARALLAX
from ..transits import Transits

DEPENDENT_BELOW = 1e-9  # Of a column's length.
_ORDER = [0, 1, 3, 4, PARALLAX]


class Scatter(NamedTuple):
    """What the CCDs say of a jitter, beyond the means of the transits."""

    chi2: float  # Within the transits.
    freedom: float
    least_factor: float  # The variance of the stated errors, over that with the fitted jitter.


@dataclass(frozen=True)
class Equations:
    transits: Transits
    origin_days: float  # Of the phase.
    others: Floats | None = None  # [column, transit]: the derivatives by a further companion's parameters.
    earlier: Earlier | None = None
    scatter: Scatter | None = None  # With it, the jitter is integrated out.

    @cached_property
    def _eliminated(self) -> tuple[Floats, Floats, Floats]:
        """An orthonormal basis with the parallax last, the weighted data, and the parallax's column."""
        transits, earlier = self.transits, self.earlier
        count = len(transits.days)
        size = count if earlier is None else count + len(earlier.value)
        others = np.zeros((0, count)) if self.others is None else self.others
        rows = np.zeros((len(others) + len(_ORDER) + 1, size + -size % PADDING))
        rows[:, :count] = np.vstack([others, transits.design[_ORDER], transits.centroid_mas])
        rows[:, :count] *= np.sqrt(transits.weight)
        if earlier is not None:
            rows[len(others) :, count:size] = np.vstack([earlier.design.T[_ORDER], earlier.value])
        columns, data = rows[:-1], rows[-1]
        basis, triangle = np.linalg.qr(columns.T)
        if (np.abs(np.diag(triangle)) <= DEPENDENT_BELOW * np.linalg.norm(columns, axis=1)).any():
            raise np.linalg.LinAlgError("the transits do not determine the linear parameters")
        return basis.T * np.sign(np.diag(triangle))[:, None], data, columns[-1]

    @cached_property
    def rows(self) -> Rows:
        (basis, data, _), transits, earlier = self._eliminated, self.transits, self.earlier
        for _ in range(2):  # The second round removes the rounding errors of the first.
            data = data - basis @ data @ basis
        days = np.append(transits.days, [] if earlier is None else earlier.days) - self.origin_days
        response = np.zeros((2, 0, 0)) if earlier is None else earlier.response
        parts = days, transits.design[:2] * np.sqrt(transits.weight), response, basis, data
        return Rows(*(np.array(part, float, order="C") for part in parts))

    @cached_property
    def parallax_error_mas(self) -> float:
        """With the orbit held."""
        basis, _, column = self._eliminated
        return float(1 / (basis[-1] @ column))

    @cached_property
    def parallax_mas(self) -> float:
        """Of a single star."""
        basis, data, _ = self._eliminated
        return float(basis[-1] @ data) * self.parallax_error_mas

    @cached_property
    def chi2_single(self) -> float:
        return float(self.rows.data @ self.rows.data)

    @cached_property
    def span_days(self) -> float:
        return float(np.ptp(self.transits.days))

    def columns(self, trials: Floats) -> Floats:
        """[trial, 4, equation], less what lies along the basis."""
        columns = trial_columns(self.rows, trials)
        return columns - columns @ self.rows.basis.T @ self.rows.basis

    def log_jitter_factor(self, gain: Floats) -> Floats:
        """What a free jitter adds to log(likelihood / a single star's), where chi-square falls by ``gain``.

        The jitter is taken to multiply all variances by one factor, which is log-uniform above its least
        value. Integrated over that, the likelihood is Q^(-n/2) times an incomplete gamma function, for a
        chi-square Q with n degrees of freedom.
        """
        if self.scatter is None:
            return np.zeros_like(gain)
        half = (self.scatter.freedom + len(self.transits.days) - len(self.rows.basis)) / 2
        chi2 = np.maximum(self.scatter.chi2 + self.chi2_single - np.append(gain, 0.0), 1e-300)
        at_least = np.geomspace(chi2.min(), chi2.max() * 1.001, 512) / (2 * self.scatter.least_factor)
        # Where the gamma function underflows, Kummer's series gives its logarithm.
        below = np.minimum(at_least, half)
        series = half * np.log(below) - below + np.log(special.hyp1f1(1, half + 1, below))
        log_gamma = np.where(
            at_least < half,
            series - special.gammaln(half + 1),
            np.log(special.gammainc(half, np.maximum(at_least, half))),
        )
        log_likelihood = np.interp(
            chi2 / (2 * self.scatter.least_factor), at_least, log_gamma - half * np.log(at_least)
        )
        return log_likelihood[:-1] - log_likelihood[-1] - gain / 2
