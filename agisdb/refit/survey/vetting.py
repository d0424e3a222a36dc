"""The share of the orbits that pass the user's cuts, measured by plain injection and recovery.

At each period its log odds are the sum of two smooth functions. One is of the margin: the logarithm of an
orbit's size over the size at which that same orbit of that same star would be found half of the time. The
other is of the point of the map's grid. It is needed because the stars that can show a light companion differ
from the rest, and a cut may favour them. So each trial is drawn from the orbits that count at its point.
Neither function has a set form, since one cut removes weak orbits, another all long ones, and a third a fixed
share.
"""

import logging
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import linalg, optimize, special

from ...engine.executor import Executor
from ...errors import InputError
from ...orbits.joint.report import VelocityFit
from ...orbits.posterior.columns import POSTERIOR_COLUMNS
from ...query.session import Session
from ...udfs.support.jit import Floats, Ints
from ..companions.injection import Thresholds, random_signals, strengths_of
from .recovery import Trial, recovered
from .sample import MASSES, Sample, rows_by_condition
from .stars import Host
from .thresholds import Curves

MARGINS = np.array([-0.2, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2, 3.0, 4.0])
TRIALS, FEWEST_PER_PERIOD = 1200, 200
ORBITS_TO_DRAW_FROM = 1200
LEAST_CHANCE = 0.03  # An orbit that is found more seldom is not worth a trial.
BEND = 1.0  # The prior's typical second difference of the log odds, from one of the margins to the next.
STEP = 0.4  # Its typical difference from one point of the grid to the next.
LARGEST_ODDS = 30.0  # The prior's width for the log odds, which keeps them finite where all or none pass.
NOT_INJECTED = {*VelocityFit._fields, *POSTERIOR_COLUMNS.names, "prior_chi2", "prior_dof", "flag_prior_only"}


class PassRate(NamedTuple):
    by_margin: Floats  # The log odds at the MARGINS; they are linear between them, and constant beyond.
    by_point: Floats  # These are added.

    @classmethod
    def fitted(cls, margins: Floats, points: Ints, has_passed: np.ndarray) -> "PassRate":
        if not has_passed.any():
            return cls(np.full(len(MARGINS), -LARGEST_ODDS), np.zeros(len(MASSES)))
        of_margins, of_points = np.eye(len(MARGINS)), np.eye(len(MASSES))
        design = np.vstack([[np.interp(margins, MARGINS, row) for row in of_margins], of_points[:, points]])
        changes = linalg.block_diag(np.diff(of_margins, 2, axis=0) / BEND, np.diff(of_points, axis=0) / STEP)
        precision = changes.T @ changes + np.eye(len(design)) / LARGEST_ODDS**2

        def cost_and_gradient(guess: Floats) -> tuple[float, Floats]:
            odds = guess @ design
            pull = precision @ guess
            cost = pull @ guess / 2 - special.log_expit(np.where(has_passed, odds, -odds)).sum()
            return cost, pull + design @ (special.expit(odds) - has_passed)

        best = optimize.minimize(cost_and_gradient, np.zeros(len(design)), jac=True).x
        return cls(*np.split(best, [len(MARGINS)]))

    def at(self, margins: Floats, point: int) -> Floats:
        return special.expit(np.interp(margins, MARGINS, self.by_margin) + self.by_point[point])


def check_cuts(session: Session, cuts: str) -> None:
    """They are tried on the real catalogue, so that a slip shows before the work."""
    if (session.state.notes["orbits"] or {}).get("model") != "auto":
        raise InputError(
            f"cuts choose among the orbits of a search: solve {session.state.root} with the model auto"
        )
    if named := sorted(NOT_INJECTED.intersection(re.findall(r"\w+", cuts.lower()))):
        raise InputError(
            f"cuts {cuts!r}: the injected orbits have no radial velocities, prior or posterior, so the "
            f"completeness of a cut on {named[0]} cannot be measured. Leave it out, for the candidates too"
        )
    rows_by_condition(session, "survey/passes_cuts", "cuts", cuts, {}, rows="catalogue", order="source_id")
    if "epoch_rv" in session.state.tables:
        logging.getLogger("agisdb").warning(
            "The injected orbits have no radial velocities. Real ones that have them pass cuts more often "
            "than the map says, so take the candidates from a solve without --epoch-rv."
        )


def _are_candidates(session: Session, cuts: str, rows: pa.Table) -> np.ndarray:
    tables = {"injected": rows.append_column("trial", [np.arange(len(rows))])}
    passed = rows_by_condition(
        session, "survey/passes_cuts", "cuts", cuts, tables, rows="injected", order="trial"
    )
    return passed["is_candidate"].to_numpy()


def _trials_at(
    period: float,
    count: int,
    sample: Sample,
    hosts: list[Host],
    eccentricity: float | None,
    curves: Curves,
    rng: np.random.Generator,
) -> tuple[list[Trial], Floats, Ints]:
    """With their margins, and their points of the grid. Most are near a threshold, where the rate changes."""
    each = -(-ORBITS_TO_DRAW_FROM // len(hosts))
    signals: list[Floats] = []
    by_host = []
    for host in hosts:
        cadence = host.star.cadence
        own = random_signals(cadence.transits, np.full(each, period), eccentricity, rng)
        signals.extend(own)
        by_host.append(Thresholds.of(curves[host.star.is_rough], strengths_of(cadence, own)))
    log_threshold, slope = (np.hstack(values)[-1] for values in zip(*by_host, strict=True))
    sizes_mas = sample.grid_sizes_mas(period, np.repeat([host.star.number for host in hosts], each))
    margins = np.nan_to_num(np.log(sizes_mas) - log_threshold, nan=-np.inf)  # [point, orbit]
    is_worth = special.expit(slope * margins) > LEAST_CHANCE
    aims = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(MARGINS)), MARGINS)
    aimed = np.abs(margins[:, rng.integers(len(signals), size=count)] - aims).argmin(axis=0)
    points = aimed[is_worth[aimed].any(axis=1)]
    orbits = np.array([rng.choice(np.flatnonzero(is_worth[point])) for point in points], int)
    trials = [
        Trial.of(hosts[orbit // each], sizes_mas[point, orbit] * signals[orbit], rng)
        for point, orbit in zip(points, orbits, strict=True)
    ]
    return trials, margins[points, orbits], points


def pass_rates(
    session: Session,
    cuts: str,
    sample: Sample,
    hosts: list[Host],
    periods: Floats,
    eccentricity: float | None,
    curves: Curves,
    executor: Executor,
) -> list[PassRate]:
    """One for each period."""
    rng = np.random.default_rng(4)
    count = max(FEWEST_PER_PERIOD, TRIALS // len(periods))
    rates = []
    for period in periods:
        trials, margins, points = _trials_at(period, count, sample, hosts, eccentricity, curves, rng)
        has_orbit = has_passed = np.zeros(0, bool)
        if trials:
            rows = recovered(session.state, trials, executor)
            has_orbit = rows["solution_type"].to_numpy() == "orbit"
            has_passed = _are_candidates(session, cuts, rows)[has_orbit]
        rates.append(PassRate.fitted(margins[has_orbit], points[has_orbit], has_passed))
    if all((rate.by_margin == -LARGEST_ODDS).all() for rate in rates):
        logging.getLogger("agisdb").warning(
            "None of the injected orbits passes the cuts, so the map has no candidates. A comparison with a "
            "column that is NULL, such as second_period, fails for every orbit."
        )
    return rates
