"""Some sources fitted with one model, as the tables that a solve stores.

The models are fitted to transit means. Their weights come from a five-parameter fit of the CCD observations,
less the rest of the model so far. Where the weights depend on that fit, the two alternate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.source_files import SOURCE_MODELS, SourceTables, state_array, with_columns
from ...models.sources import column
from ...orbits.columns import table_of
from ...orbits.earlier import Earlier
from ...orbits.joint.velocities import Velocities, velocities_of
from ...orbits.kepler import YEAR_DAYS
from ...orbits.model import N_ASTROMETRIC
from ...orbits.search import MIN_TRANSITS, Minima
from ...orbits.transits import Transits, ranges, sums_by_range
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import FEW_TRANSITS, SINGULAR, SOLVED
from ...udfs.weights import OUTLIER_BELOW
from ..archive.schema import EpochGroup
from .ccds import Ccds, ccds_of
from .earlier import earlier_of, rows_for
from .found import Found, one_orbit_each
from .structure import has_structure
from .weighing import Weigher, downweights_of, without_perspective

ROBUST_ROUNDS, JITTER_ROUNDS = 5, 3
NO_ORBIT = SINGULAR + 1  # One more status.
ACCELERATIONS = SOURCE_MODELS["9p"][N_ASTROMETRIC:]
Fitter = Callable[[Transits, Ccds, dict[int, Velocities], dict[int, Earlier]], Found]


class OrbitFits(NamedTuple):
    tables: SourceTables  # Each row under its own model; for an orbit, of the astrometric parameters alone.
    orbits: pa.Table
    samples: pa.Table | None = None  # A row for each posterior, with its samples in lists.


class Beside(NamedTuple):
    """The tables that may come with the astrometry."""

    epoch_rv: pa.Table | None = None
    photometry: pa.Table | None = None
    prior: pa.Table | None = None  # A row for each source that is being fitted.


def fits_of(tables: SourceTables) -> pa.Table:
    assert tables.fits is not None
    return tables.fits


def velocities_beside(group: EpochGroup, beside: Beside, ref_epoch: float) -> dict[int, Velocities]:
    epoch_rv = beside.epoch_rv
    return (
        {} if epoch_rv is None else velocities_of(epoch_rv, group.sources["source_id"].to_numpy(), ref_epoch)
    )


def _about_the_model(
    tables: SourceTables, ccds: Ccds, found: Found, is_thin: np.ndarray
) -> tuple[SourceTables, Floats]:
    """With the model's own astrometry, covariance and chi-square; and the CCDs' residuals.

    The CCDs come less all but the uniform motion.
    """
    five = np.nan_to_num(np.array([each[:N_ASTROMETRIC] for each in found.linear]).T)
    status, is_found = (
        fits_of(tables)["status"].to_numpy(),
        np.array([np.isfinite(each).all() for each in found.covariance]),
    )
    status = np.select([is_thin, status != SOLVED, ~is_found], [FEW_TRANSITS, status, NO_ORBIT], SOLVED)
    residuals = without_perspective(tables, ccds).centroid_mas - ccds.motion_mas(five)
    squares = residuals**2 / ccds.variance * (downweights_of(tables, ccds) >= OUTLIER_BELOW)
    covariances = [
        each[np.tri(len(each), dtype=bool)] * (1.0 if own == SOLVED else np.nan)
        for each, own in zip(found.covariance, status, strict=True)
    ]
    statistics = {
        "status": status.astype(np.int32),
        "chi2_al": sums_by_range(squares, ccds.offsets),
        "covariance": pa.array(covariances, pa.list_(pa.float64()), from_pandas=True),
    }
    values = dict(zip(SOURCE_MODELS["5p"], five, strict=True))
    for at, name in enumerate(ACCELERATIONS, N_ASTROMETRIC):
        values[name] = pa.array([each[at] if at < len(each) else None for each in found.linear], pa.float64())
    astrometry = with_columns(tables.astrometry, values)
    return SourceTables(tables.sources, astrometry, with_columns(fits_of(tables), statistics)), residuals


def _with_disagreement(tables: SourceTables, found: Found, earlier: dict[int, Earlier]) -> SourceTables:
    """A prior that the model could not use has no degrees of freedom."""
    places, is_solved = range(len(tables.sources)), fits_of(tables)["status"].to_numpy() == SOLVED
    freedom = {place: len(own.value) * (place in found.prior_chi2) for place, own in earlier.items()}
    statistics = {
        "prior_chi2": pa.array([found.prior_chi2.get(place) for place in places], pa.float64()),
        "prior_dof": pa.array(
            [freedom.get(place) if is_solved[place] else None for place in places], pa.int32()
        ),
    }
    return tables._replace(fits=with_columns(fits_of(tables), statistics))


def fit_in_rounds(
    group: EpochGroup, weigher: Weigher, beside: Beside, fitter: Fitter, fewest: int
) -> OrbitFits:
    """``fewest`` is the number of transits that the models need."""
    options, velocities = weigher.options, velocities_beside(group, beside, weigher.ref_epoch)
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    tables = weigher.fit(group, ccds, "5p", options.companion_weights)
    for _ in range(ROBUST_ROUNDS if options.is_robust else JITTER_ROUNDS if options.jitter else 1):
        excess_variance = column(fits_of(tables), "excess_variance")
        transits = without_perspective(tables, ccds).means(excess_variance, downweights_of(tables, ccds))
        earlier = earlier_of(beside.prior, tables)
        found = fitter(transits, ccds, velocities, earlier)
        n_parameters = np.array([each or N_ASTROMETRIC for each in found.columns.get("n_parameters", [0])])
        centroids = {
            "centroid_pos_al": column(group.observations, "centroid_pos_al", np.nan) - found.offset_mas
        }
        rest = group._replace(observations=with_columns(group.observations, centroids))
        tables = weigher.fit(rest, ccds, "5p", options.companion_weights, n_parameters - N_ASTROMETRIC)
    rest_ccds = ccds._replace(
        centroid_mas=ccds.centroid_mas - np.nan_to_num(found.offset_mas),
        variance=np.where(np.isnan(found.offset_mas), np.inf, ccds.variance),
    )
    tables, residuals = _about_the_model(tables, rest_ccds, found, transits.counts < fewest)
    if beside.prior is not None:
        tables = _with_disagreement(tables, found, earlier)
    is_poor = has_structure(
        rest_ccds._replace(centroid_mas=residuals), downweights_of(tables, ccds), n_parameters
    )
    orbits = table_of(found.columns | {"flag_poor_fit": is_poor}, len(is_poor))
    unsolved = fits_of(tables)["status"].to_numpy() != SOLVED
    return OrbitFits(
        tables, orbits.take(pa.array(np.arange(len(unsolved)), mask=unsolved)) if unsolved.any() else orbits
    )


def fit_one_orbit_each(
    group: EpochGroup, weigher: Weigher, beside: Beside, known: Minima | None = None
) -> OrbitFits:
    return fit_in_rounds(
        group, weigher, beside, partial(one_orbit_each, options=weigher.options, known=known), MIN_TRANSITS
    )


def fit_linear_model(
    group: EpochGroup, weigher: Weigher, model: str, weights: str, prior: pa.Table | None
) -> OrbitFits:
    ccds = ccds_of(group, weigher.options.all_rows, weigher.ref_epoch)
    rows = None if prior is None else rows_for(prior, group.sources)
    tables = weigher.fit(group, ccds, model, weights, prior=rows)
    return OrbitFits(
        tables, table_of({"flag_poor_fit": _fits_poorly(group, ccds, tables, model)}, len(group.sources))
    )


def _fits_poorly(group: EpochGroup, ccds: Ccds, tables: SourceTables, model: str) -> np.ndarray:
    """Of a linear model."""
    state, years = state_array(tables.astrometry, model).T, ccds.days / YEAR_DAYS
    residuals = without_perspective(tables, ccds).centroid_mas - ccds.motion_mas(state[:N_ASTROMETRIC])
    if model == "6p":
        residuals += (
            1000 * np.nan_to_num(column(group.observations, "colour_factor_al")) * ccds.by_ccd(state[5])
        )
    else:
        for at, power in ((5, years**2 / 2), (7, years**3 / 6)):
            residuals -= power * (
                ccds.by_ccd(state[at]) * ccds.east + ccds.by_ccd(state[at + 1]) * ccds.north
            )
    sizes = np.full(len(group.sources), len(SOURCE_MODELS[model]))
    return has_structure(ccds._replace(centroid_mas=residuals), downweights_of(tables, ccds), sizes)


def some_of(group: EpochGroup, places: Ints) -> EpochGroup:
    offsets = np.concatenate([[0], np.cumsum(group.sources["n_obs"].to_numpy())])
    return EpochGroup(group.sources.take(places), group.observations.take(ranges(offsets, places)[1]))
