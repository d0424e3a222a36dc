"""A forecast's prior: what it says of the true sources."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa

from ..arguments import TableLike
from ..models.sources import state_of
from ..priors.catalogue import Prior, Tally, summed, tally
from ..priors.equations import prior_equations
from ..priors.reading import read_prior
from ..udfs.support.jit import Floats
from .transits import Design

SAME_SKY = "To observe the prior's own stars, set simulation.sky to its file."


def matched_prior(given: TableLike, designs: Iterable[Design]) -> Prior:
    """It is matched in every mission before any is worked out. The user hears of the fewest matches."""
    prior = read_prior(given, needs_values=False)
    tallies = [_tally(prior, design) for design in designs]
    prior.announce(min(tallies, key=lambda counts: counts["matched"]), SAME_SKY)
    return prior


def _tally(prior: Prior, design: Design) -> Tally:
    mission = design.recipe.settings.mission

    def of(draw: Callable[[], pa.Table]) -> Tally:
        sources = draw()
        return tally(prior.of(sources, mission.ref_epoch), sources, mission)

    return summed(map(of, design.partitions()))


def prior_design(prior: Prior | None, sources: pa.Table, ref_epoch: float) -> Floats:
    """A, as [source, equation, 5]; zero for a source that has no prior. The information is A'A."""
    if prior is None:
        return np.zeros((len(sources), 0, 5))
    return prior_equations(prior.of(sources, ref_epoch), state_of(sources))[:, :, :5]
