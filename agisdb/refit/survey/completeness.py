"""The limits of all sources, and the mean of their chances of detection.

The observations are read twice, a partition at a time. The first pass draws a panel of stars, on which the
curves of detection are fitted. The second applies those curves to the strengths of every star's orbits.
"""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.executor import Executor, one_blas_thread
from ...errors import InputError
from ...orbits.search import MIN_TRANSITS
from ...query.session import Session
from ...store.state import State
from ...udfs.support.jit import Floats
from ..companions.injection import LEVELS, PERCENTAGES, Thresholds
from ..companions.limits import (
    DISTANCE_SIGMAS,
    ROUGH_BELOW_TRANSITS,
    check_eccentricity,
    limits_table,
    trial_periods,
)
from ..companions.noise import advice_on_excess, searched_periods, warn_of_prior
from ..companions.star_masses import StarMasses
from .check import check_limits
from .curves import pooled_curves
from .maps import map_table, summed_chances
from .panel import draw_panel
from .sample import Sample
from .stars import PartitionStars, Star
from .thresholds import Curves, thresholds_at
from .vetting import PassRate, check_cuts, pass_rates

log = logging.getLogger("agisdb")


class Completeness(NamedTuple):
    map: pa.Table
    limits: pa.Table


class _Census(NamedTuple):
    """By source of the sample."""

    has_limits: np.ndarray
    is_rough: np.ndarray
    has_excess: np.ndarray


def completeness(
    session: Session,
    star_mass: float | StarMasses | None,
    eccentricity: float | None,
    at: Sequence[float] | None,
    where: str | None,
    cuts: str | None,
    executor: Executor,
) -> Completeness:
    check_eccentricity(eccentricity)
    sample = Sample.of(session, where, star_mass)
    periods = trial_periods(at, searched_periods(session.state))
    if cuts is not None:
        check_cuts(session, cuts)
    warn_of_prior(session.state)
    with one_blas_thread():
        panel = draw_panel(session, sample, executor)
        mapped_hosts = [host for host in panel.hosts if sample.is_mapped[host.star.number]]
        if not mapped_hosts:
            needs = ", a mass and a distance" * (sample.star_mass is not None)
            raise InputError(
                f"{session.state.root}: no source of the sample has a solution{needs} and the "
                f"{MIN_TRANSITS} usable transits that an orbit needs"
            )
        curves = {
            stars[0].is_rough: pooled_curves(stars, periods, eccentricity, executor)
            for stars in (panel.regular, panel.rough)
            if stars
        }
        rates: Sequence[PassRate | None] = [None] * len(periods)
        if cuts is not None:
            rates = pass_rates(session, cuts, sample, mapped_hosts, periods, eccentricity, curves, executor)
        sizes, sums, census = _of_all_stars(session, sample, periods, eccentricity, curves, rates, executor)
        _warn(session.state, sample, census)
        check_limits(session.state, panel.hosts, periods, eccentricity, sizes, executor)
    n_mapped = int(np.sum(census.has_limits & sample.is_mapped))
    return Completeness(
        map_table(periods, sample.star_mass is not None, sums, n_mapped),
        limits_table(sample.source_ids, periods, sizes, sample.parallax, sample.star_mass),
    )


def _of_all_stars(
    session: Session,
    sample: Sample,
    periods: Floats,
    eccentricity: float | None,
    curves: Curves,
    rates: Sequence[PassRate | None],
    executor: Executor,
) -> tuple[Floats, Floats, _Census]:
    """The limits [source, period, level, percentage], and the sums of the map."""
    count = len(sample.source_ids)
    sizes = np.full((count, len(periods), len(LEVELS), len(PERCENTAGES)), np.nan)
    census = _Census(*np.zeros((len(_Census._fields), count), bool))
    sums = np.zeros(1)
    for partition in session.state.partitions:
        stars = PartitionStars(session, sample, partition).stars
        if not stars:
            continue
        task = partial(_at_period, sample, stars, eccentricity, curves)
        own_sizes, own_sums = zip(*executor.map(task, list(zip(periods, rates, strict=True))), strict=True)
        numbers = [star.number for star in stars]
        sizes[numbers] = np.stack(own_sizes, axis=1)
        sums = sums + np.array(own_sums)
        census.has_limits[numbers] = True
        census.is_rough[numbers] = [star.is_rough for star in stars]
        census.has_excess[numbers] = [star.has_excess for star in stars]
    return sizes, sums, census


def _at_period(
    sample: Sample,
    stars: list[Star],
    eccentricity: float | None,
    curves: Curves,
    task: tuple[float, PassRate | None],
) -> tuple[Floats, Floats]:
    """The stars' limits, and their part of the map's sums."""
    period, pass_rate = task
    thresholds = thresholds_at(period, eccentricity, stars, curves)
    numbers = np.array([star.number for star in stars])
    is_mapped = sample.is_mapped[numbers]
    grid = sample.grid_sizes_mas(period, numbers[is_mapped])
    of_mapped = Thresholds(*(values[is_mapped] for values in thresholds))
    return thresholds.limits_mas(), summed_chances(of_mapped, grid, pass_rate)


def _counted(sample: Sample, chosen: np.ndarray) -> str:
    first = sample.source_ids[chosen.argmax()]
    return f"source {first}" if chosen.sum() == 1 else f"{chosen.sum():,} sources, such as {first}"


def _warn(state: State, sample: Sample, census: _Census) -> None:
    """Once for all sources that the map leaves out, and once for each kind of doubt."""
    causes = {
        "no solution": ~sample.is_solved,
        f"fewer than {MIN_TRANSITS} usable transits": sample.is_solved & ~census.has_limits,
    }
    if sample.star_mass is not None:
        has_mass = np.isfinite(sample.star_mass)
        causes["no star's mass"] = census.has_limits & ~has_mass
        is_too_far = census.has_limits & has_mass & np.isnan(sample.parallax)
        causes[f"a parallax under {DISTANCE_SIGMAS} times its error"] = is_too_far
    if found := [f"{cause} for {_counted(sample, own)}" for cause, own in causes.items() if own.any()]:
        left_out = sum(own.sum() for own in causes.values())
        log.warning(
            f"The map leaves out {left_out:,} of {len(sample.source_ids):,} sources, which get NULLs: "
            f"{'; '.join(found)}. Leave them out of the candidates too."
        )
    if census.is_rough.any():
        log.warning(
            f"With fewer than {ROUGH_BELOW_TRANSITS} usable transits, the limits are rough for "
            f"{_counted(sample, census.is_rough)}. A condition on astrometric_matched_transits in --where "
            "leaves such sources out."
        )
    if census.has_excess.any():
        log.warning(
            f"The transits scatter about the solution beyond their errors for "
            f"{_counted(sample, census.has_excess)}. The limits include that noise.{advice_on_excess(state)}"
        )
