"""Refusing a problem that has too few observations for its attitude, before any step is taken."""

import numpy as np

from ...engine.passes import Outcome
from ...errors import AgisError
from ...models.attitude.knots import GOOD_TRANSITS_PER_INTERVAL, intervals_reached
from ...models.units import SECOND_NS
from .. import following
from ..system import ReducedSystem

MOST_WEAK_SHARE = 0.1  # of the attitude's coefficients


def refuse_if_too_sparse(system: ReducedSystem, outcome: Outcome) -> None:
    """Judge an evaluating pass, and the matrices that the system has by then."""
    if not system.unknowns.exist:
        return
    if not outcome.n_sources:
        raise AgisError(
            f"{system.state.root}: no primary source has a solution, so the attitude and the calibration are "
            "undetermined. A source needs five transits or more; `catalogue.status` gives each one's cause"
        )
    if (block := system.normal.attitude) is None:
        return
    is_mission = system.state.is_mission
    lengths_s = np.diff(system.unknowns.knots.edges_ns)[block.n_obs > 0] / SECOND_NS
    transit_s = following.transit_s(system.state) if is_mission else 0.0
    # A transit tells of its source only if another shares the knot interval.
    spare = intervals_reached(transit_s, np.median(lengths_s)) * outcome.n_transits - 5 * outcome.n_sources
    has_enough = bool(spare >= (2 if is_mission else 1) * len(lengths_s))
    weak_share = len(system.estimate.weak_prior.unknowns) / (block.components * block.observed.sum())
    if has_enough and weak_share <= MOST_WEAK_SHARE:
        return
    weak = f", and leave {weak_share:.0%} of the attitude's coefficients nearly free" * has_enough
    raise AgisError(
        f"{system.state.root}: the attitude is undetermined: {outcome.n_transits:,} transits must fix "
        f"{outcome.n_sources:,} sources and {len(lengths_s):,} knot intervals{weak}. "
        + _cure(system, outcome, transit_s)
    )


def _cure(system: ReducedSystem, outcome: Outcome, transit_s: float) -> str:
    state, edges_ns = system.state, system.unknowns.knots.edges_ns
    interval_s = state.settings.attitude.knot_interval_s
    spacing_s = (edges_ns[-1] - edges_ns[0]) / SECOND_NS / max(outcome.n_transits - 5 * outcome.n_sources, 1)
    wanted_s = GOOD_TRANSITS_PER_INTERVAL * spacing_s
    advised_s = min(wanted_s, following.longest_interval_s(state))
    if advised_s > max(4 * spacing_s - transit_s, interval_s):
        cure = f"Raise attitude.knot_interval_s from {interval_s:g} to about {advised_s:.2g}, or add sources"
    elif advised_s < wanted_s:
        cure = (
            "A longer attitude.knot_interval_s could not follow the spin: set attitude.reference, "
            "add sources, or use --blocks S"
        )
    else:
        cure = "Raise attitude.knot_interval_s, or add sources, above all some that are measured across scan"
    return cure + "; a simulation can lower its scale" * ("true_attitude" in state.tables)
