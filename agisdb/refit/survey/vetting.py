"""The share of the orbits that pass the user's cuts, measured by plain injection and recovery.

At each period it is a smooth function of the margin: the logarithm of an orbit's size over the size at which
that same orbit of that same star would be found half of the time. The function has no set form, since one
cut removes weak orbits, another all long ones, and a third a fixed share.
"""

import logging
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import optimize, special

from ...engine.executor import Executor
from ...errors import InputError
from ...query.session import Session
from ...udfs.support.jit import Floats
from ..companions.injection import Thresholds, random_signals, strengths_of
from .recovery import Trial, recovered
from .sample import rows_by_condition
from .stars import Host
from .thresholds import Curves

MARGINS = np.array([-0.2, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2, 3.0, 4.0])
TRIALS, FEWEST_PER_PERIOD = 1200, 150
BEND = 1.0  # The prior's typical second difference of the log odds, from one of the margins to the next.
LARGEST_ODDS = 30.0  # The prior's width for the log odds, which keeps them finite where all or none pass.


class PassRate(NamedTuple):
    log_odds: Floats  # At the MARGINS; they are linear between them, and constant beyond.

    @classmethod
    def fitted(cls, margins: Floats, has_passed: np.ndarray) -> "PassRate":
        if not has_passed.any():
            return cls(np.full(len(MARGINS), -LARGEST_ODDS))
        identity = np.eye(len(MARGINS))
        hats = np.array([np.interp(margins, MARGINS, row) for row in identity])
        bends = np.diff(identity, 2, axis=0) / BEND
        precision = bends.T @ bends + identity / LARGEST_ODDS**2

        def cost_and_gradient(guess: Floats) -> tuple[float, Floats]:
            odds = guess @ hats
            pull = precision @ guess
            cost = pull @ guess / 2 - special.log_expit(np.where(has_passed, odds, -odds)).sum()
            return cost, pull + hats @ (special.expit(odds) - has_passed)

        return cls(optimize.minimize(cost_and_gradient, np.zeros(len(MARGINS)), jac=True).x)

    def at(self, margins: Floats) -> Floats:
        return special.expit(np.interp(margins, MARGINS, self.log_odds))


def check_cuts(session: Session, cuts: str) -> None:
    """They are tried on the real catalogue, so that a slip shows before the work."""
    if (session.state.notes["orbits"] or {}).get("model") != "auto":
        raise InputError(
            f"cuts choose among the orbits of a search: solve {session.state.root} with the model auto"
        )
    rows_by_condition(session, "survey/passes_cuts", "cuts", cuts, {}, rows="catalogue", order="source_id")


def _are_candidates(session: Session, cuts: str, rows: pa.Table) -> np.ndarray:
    tables = {"injected": rows.append_column("trial", [np.arange(len(rows))])}
    passed = rows_by_condition(
        session, "survey/passes_cuts", "cuts", cuts, tables, rows="injected", order="trial"
    )
    return passed["is_candidate"].to_numpy()


def pass_rates(
    session: Session,
    cuts: str,
    hosts: list[Host],
    periods: Floats,
    eccentricity: float | None,
    curves: Curves,
    executor: Executor,
) -> list[PassRate]:
    """One for each period. Most trials are near the threshold, where the rate changes fastest."""
    rng = np.random.default_rng(4)
    count = max(FEWEST_PER_PERIOD, TRIALS // len(periods))
    margins = np.interp(rng.permutation(count) / (count - 1), np.linspace(0, 1, len(MARGINS)), MARGINS)
    turns = cycle(hosts)
    rates = []
    for period in periods:
        trials = []
        for margin, host in zip(margins, turns, strict=False):
            cadence = host.star.cadence
            signals = random_signals(cadence.transits, np.array([period]), eccentricity, rng)
            thresholds = Thresholds.of(curves[host.star.is_rough], strengths_of(cadence, signals))
            size_mas = np.nan_to_num(np.exp(thresholds.log_size_mas[-1, 0] + margin))
            trials.append(Trial.of(host, size_mas * signals[0], rng))
        rows = recovered(session.state, trials, executor)
        has_orbit = rows["solution_type"].to_numpy() == "orbit"
        rates.append(PassRate.fitted(margins[has_orbit], _are_candidates(session, cuts, rows)[has_orbit]))
    if all((rate.log_odds == -LARGEST_ODDS).all() for rate in rates):
        logging.getLogger("agisdb").warning(
            "None of the injected orbits passes the cuts, so the map has no candidates. Those orbits have no "
            "radial velocities, prior or posterior: leave such columns out of the cuts."
        )
    return rates
