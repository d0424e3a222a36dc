"""One source's posterior in a database, and the companion's mass from it.

A database keeps only percentiles. The draws are made again, with the options and the seed of its solve.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...orbits.masses import companion_mass
from ...orbits.posterior.columns import PERCENTS
from ...orbits.posterior.result import Posterior
from ...udfs.support.jit import Floats
from ..orbits.fit import best_fits
from ..orbits.models import Beside
from ..orbits.posterior import generator_of, posteriors_of
from .solve import searched_group
from .source import Source

DRAWS = 20_000
PERIOD_EDGES_DAYS = np.outer(10.0 ** np.arange(-1, 7), [1, 3]).ravel().round(1)
WIDE_PERIODS = 1.5  # From this ratio of its 84th percentile to its 16th, masses are also given by period.
LEAST_SHARE = 0.03  # Of the posterior, in a range of periods that is listed.


class Star(NamedTuple):
    """What the user says of the star. Masses are in solar masses."""

    mass: float | None = None
    mass_error: float = 0.0
    flux_ratio: float = 0.0  # The companion's flux over the star's.


def has_posterior(source: Source) -> bool:
    return bool(source.solution.get("posterior_ess"))


def contradicts_light(source: Source, star: Star) -> bool:
    """Whether the stored posterior has taken the companion to be dark, and the user says that it is not."""
    return bool(star.flux_ratio and source.solution.get("posterior_rv_tied"))


def _sampled_again(source: Source, with_velocities: bool) -> Posterior:
    state, options, partition = source.session.state, source.options, source.partition
    prior = partition.table("prior") if state.has("prior") else None
    beside = Beside(state.tables.get("epoch_rv"), state.tables.get("epoch_photometry"), prior)
    group, epoch = (
        searched_group(source.session.observations, partition, source.place),
        state.settings.mission.ref_epoch,
    )
    fits = best_fits(group, options, beside, epoch)
    beside = beside if with_velocities else beside._replace(epoch_rv=None)
    for _, found in posteriors_of(group, fits, options, beside, epoch):
        if found is not None:
            return found
    raise InputError(f"{state.root}: the posterior of source {source.source_id} is out of date; solve again")


def draws_of(source: Source, star: Star) -> dict[str, Floats]:
    """Of equal weight. With the star's mass, which is taken to be log-normal, they have the companion's."""
    if not has_posterior(source):
        raise InputError(
            f"{source.session.state.root} has no posterior for source {source.source_id}: "
            "solve with --posterior, and with the model orbit if it is a single star"
        )
    rng = generator_of(source.source_id, source.options, 2)
    draws = _sampled_again(source, not contradicts_light(source, star)).samples(DRAWS, rng)
    if star.mass is not None:
        masses = star.mass * np.exp(star.mass_error / star.mass * rng.standard_normal(DRAWS))
        # Where velocities measure the star's own orbit, the companion's light does not matter.
        ratio = 1.0 if star.flux_ratio else np.nan_to_num(draws["rv_amplitude_ratio"], nan=1.0)
        function = draws["mass_function"] * ratio**3
        is_known = np.isfinite(function)
        found = companion_mass(np.where(is_known, function, 0), masses, flux_ratio=star.flux_ratio).value
        draws["companion_mass"] = np.where(is_known, found, np.inf)
    return draws


def percentiles_of(values: Floats) -> list[float | None]:
    found = np.percentile(values, PERCENTS, method="inverted_cdf")
    return [float(each) if np.isfinite(each) else None for each in found]


def masses_by_period(draws: dict[str, Floats]) -> Iterator[tuple[str, list[float | None]]]:
    """Names and percentiles, if the period is poorly known."""
    name, periods = "companion_mass" if "companion_mass" in draws else "mass_function", draws["period"]
    low, _, high = np.percentile(periods, PERCENTS)
    for shortest, longest in pairwise(PERIOD_EDGES_DAYS) if high > WIDE_PERIODS * low else ():
        is_within = (shortest <= periods) & (periods < longest)
        if is_within.mean() >= LEAST_SHARE:
            yield f"{name}_{shortest:.7g}_to_{longest:.7g}_d", percentiles_of(draws[name][is_within])
