"""The noise of solved sources' transits, as their residuals show it.

Where the CCDs plainly scatter within their transits by more than their errors, the errors are scaled up, as
``auto`` does. What the transits plainly scatter beyond that is added. Where the errors are plainly too
large, the noise is what the transits show, though ``auto`` keeps to the errors.
"""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import optimize, special

from ...models.sources import column
from ...orbits.kepler import PERIODS_DAYS
from ...query.residuals import Piece
from ...query.session import Session
from ...store.state import Partition, State
from ...udfs.support.jit import Floats, Ints
from ..export import stored_epochs
from ..orbits.ccds import ccds_of
from ..orbits.structure import Scatter
from .injection import Cadence

EXCESS_CHANCE = 1e-3
N_FITTED = {"7p": 7, "9p": 9}


def searched_periods(state: State) -> tuple[float, float]:
    options = state.notes["orbits"]
    return tuple(options["periods"]) if options else PERIODS_DAYS


def model_of(state: State, solution: Mapping[str, Any]) -> str:
    """That of a row of the catalogue."""
    return solution.get("solution_type") or state.notes["solution"]["model"]


def advice_on_excess(state: State) -> str:
    return "" if state.has("orbits") else " If it is a companion's motion, solve with the model auto first."


def warn_of_prior(state: State) -> None:
    if state.has("prior") and state.has("orbits"):
        logging.getLogger("agisdb").warning(
            "The limits are those of the epoch astrometry alone. With its prior the solve found more, above "
            "all at long periods, so an occurrence rate would come out too high: solve with --prior none."
        )


def _excess_variance(variance: Floats, residuals_mas: Floats, n_parameters: int) -> float:
    squares = residuals_mas**2
    freedom = len(squares) - n_parameters
    if freedom < 1 or special.chdtrc(freedom, np.sum(squares / variance)) > EXCESS_CHANCE:
        return 0.0
    return optimize.brentq(lambda more: np.sum(squares / (variance + more)) - freedom, 0, squares.sum())


def _is_too_low(chi2: Floats | float, freedom: Floats | int) -> np.ndarray:
    return special.chdtr(freedom, chi2) < EXCESS_CHANCE


class Residuals:
    """Of some sources of a partition. Their CCDs and transits have residuals in place of the centroids."""

    def __init__(self, session: Session, partition: Partition, places: Ints) -> None:
        self._state = state = session.state
        self.group = stored_epochs(session.observations, partition, places, keep_others=False)
        piece, names = Piece(session.observations, partition, places), ("residual_al", "weight_al")
        piece.load(names)
        fitted = pa.table({name: piece.column(name) for name in names})
        ccds = ccds_of(self.group, state.notes["solution"]["all_rows"], state.settings.mission.ref_epoch)
        self.ccds = ccds._replace(centroid_mas=column(fitted, "residual_al"))
        # Downweights count only after a search, since others would cut into an orbit.
        self.downweights = column(fitted, "weight_al") if state.has("orbits") else np.ones(len(fitted))
        self.transits = self.ccds.means(np.zeros(len(places)), self.downweights)
        with np.errstate(divide="ignore", invalid="ignore"):
            scatter = Scatter.of(self.ccds, self.downweights)
            self._white_variance = scatter.white_variance
        self._is_quiet_within = (scatter.within_freedom > 0) & _is_too_low(
            scatter.within, scatter.within_freedom
        )

    def cadence(self, index: int, solution: Mapping[str, Any]) -> tuple[Cadence, float]:
        """Of the source with that row of the catalogue; and its typical noise beyond the stated, in mas."""
        transits = self.transits.take([index])
        stated = 1 / transits.weight
        white = stated * self._white_variance[index]
        n_parameters = solution.get("n_parameters") or N_FITTED.get(model_of(self._state, solution), 5)
        variance = white + _excess_variance(white, transits.centroid_mas, n_parameters)
        chi2, freedom = np.sum(transits.centroid_mas**2 / white), len(white) - n_parameters
        if chi2 < freedom and (self._is_quiet_within[index] or _is_too_low(chi2, freedom)):
            variance = white * chi2 / freedom
        cadence = Cadence(
            transits._replace(weight=1 / white), np.sqrt(variance), searched_periods(self._state)
        )
        return cadence, float(np.sqrt(max(np.median(variance - stated), 0.0)))
