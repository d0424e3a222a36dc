"""A group of sources under ``orbit`` or ``auto``, as the tables that a solve stores.

The models are fitted to transit means. Their weights come from a five-parameter fit of the CCD observations,
less the rest of the model so far. Where the weights depend on that fit, the two alternate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from ...engine.source_files import SOURCE_MODELS, SourceTables, state_array, with_columns
from ...models.sources import column
from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...orbits.choice import PLAINLY_SINGLE_ABOVE, Choice, Context, choose
from ...orbits.columns import table_of
from ...orbits.joint.velocities import Velocities, velocities_of
from ...orbits.kepler import YEAR_DAYS
from ...orbits.model import N_ASTROMETRIC
from ...orbits.search import MIN_TRANSITS, Minima
from ...orbits.terms.term import Light
from ...orbits.terms.variable import FEWEST_FLUXES
from ...orbits.transits import Transits, ranges, sums_by_range
from ...udfs.orbits.projection import polynomial_chi2
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import FEW_TRANSITS, SINGULAR, SOLVED
from ...udfs.weights import OUTLIER_BELOW
from ..archive.schema import EpochGroup
from ..catalogue import catalogue_of
from ..importing import DR4_REF_EPOCH
from .ccds import Ccds, ccds_of
from .found import Found, one_orbit_each, with_terms
from .options import OrbitOptions
from .photometry import lights_of
from .structure import POOR_BELOW, Scatter, has_structure
from .weighing import Weigher, downweights_of, without_perspective

ROBUST_ROUNDS, JITTER_ROUNDS = 5, 3
NO_ORBIT = SINGULAR + 1  # One more status.
NEGLIGIBLE_MAS = 1e-3  # Of the perspective acceleration, over the years below.
HALF_SPAN_YEARS = 3.0
# A photocentre this far from a variable star moves by the orbit's size within the noise of poor fluxes.
NEIGHBOUR_MAS = 50.0
ACCELERATIONS = SOURCE_MODELS["9p"][N_ASTROMETRIC:]
Fitter = Callable[[Transits, Ccds, dict[int, Velocities]], Found]


class OrbitFits(NamedTuple):
    tables: SourceTables  # Each row under its own model; for an orbit, of the astrometric parameters alone.
    orbits: pa.Table


class Beside(NamedTuple):
    """The tables that may come with the astrometry."""

    epoch_rv: pa.Table | None = None
    photometry: pa.Table | None = None


def _fits(tables: SourceTables) -> pa.Table:
    assert tables.fits is not None
    return tables.fits


def _velocities(group: EpochGroup, epoch_rv: pa.Table | None, ref_epoch: float) -> dict[int, Velocities]:
    return (
        {} if epoch_rv is None else velocities_of(epoch_rv, group.sources["source_id"].to_numpy(), ref_epoch)
    )


def _with_systemic_velocities(group: EpochGroup, weigher: Weigher, epoch_rv: pa.Table | None) -> EpochGroup:
    """A near, fast star with no velocity of its own gets the middle of those by epoch, for its
    perspective.
    """
    speeds = column(group.sources, "radial_velocity", np.nan)
    velocities = _velocities(group, epoch_rv, weigher.ref_epoch)
    places = np.array([place for place in velocities if np.isnan(speeds[place])], int)
    if not len(places):
        return group
    some = _some(group, places)
    stars = weigher.plain_fit(some, "5p").astrometry
    systemic = np.array([velocities[place].systemic_km_s for place in places])
    rate = column(stars, "parallax") * MAS * np.abs(systemic) / AU_PER_YEAR_KM_S
    shift_mas = rate * np.hypot(column(stars, "pmra"), column(stars, "pmdec")) * HALF_SPAN_YEARS**2
    speeds = speeds.copy()
    speeds[places] = np.where(shift_mas > NEGLIGIBLE_MAS, systemic, np.nan)
    return group._replace(
        sources=with_columns(group.sources, {"radial_velocity": pa.array(speeds, from_pandas=True)})
    )


def _about_the_model(
    tables: SourceTables, ccds: Ccds, found: Found, is_thin: np.ndarray
) -> tuple[SourceTables, Floats]:
    """With the model's own astrometry, covariance and chi-square; and the CCDs' residuals.

    The CCDs come less all but the uniform motion.
    """
    five = np.nan_to_num(np.array([each[:N_ASTROMETRIC] for each in found.linear]).T)
    status, is_found = (
        _fits(tables)["status"].to_numpy(),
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
    return SourceTables(tables.sources, astrometry, with_columns(_fits(tables), statistics)), residuals


def _fitted(
    group: EpochGroup, weigher: Weigher, epoch_rv: pa.Table | None, fitter: Fitter, fewest: int
) -> OrbitFits:
    """``fewest`` is the number of transits that the models need."""
    options, velocities = weigher.options, _velocities(group, epoch_rv, weigher.ref_epoch)
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    tables = weigher.fit(group, ccds, "5p", options.companion_weights)
    for _ in range(ROBUST_ROUNDS if options.is_robust else JITTER_ROUNDS if options.jitter else 1):
        excess_variance = column(_fits(tables), "excess_variance")
        transits = without_perspective(tables, ccds).means(excess_variance, downweights_of(tables, ccds))
        found = fitter(transits, ccds, velocities)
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
    is_poor = has_structure(
        rest_ccds._replace(centroid_mas=residuals), downweights_of(tables, ccds), n_parameters
    )
    orbits = table_of(found.columns | {"flag_poor_fit": is_poor}, len(is_poor))
    unsolved = _fits(tables)["status"].to_numpy() != SOLVED
    return OrbitFits(
        tables, orbits.take(pa.array(np.arange(len(unsolved)), mask=unsolved)) if unsolved.any() else orbits
    )


def _with_orbits(
    group: EpochGroup, weigher: Weigher, epoch_rv: pa.Table | None, known: Minima | None = None
) -> OrbitFits:
    return _fitted(
        group, weigher, epoch_rv, partial(one_orbit_each, options=weigher.options, known=known), MIN_TRANSITS
    )


def _linear(group: EpochGroup, weigher: Weigher, model: str, weights: str) -> OrbitFits:
    ccds = ccds_of(group, weigher.options.all_rows, weigher.ref_epoch)
    tables = weigher.fit(group, ccds, model, weights)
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


def _some(group: EpochGroup, places: Ints) -> EpochGroup:
    offsets = np.concatenate([[0], np.cumsum(group.sources["n_obs"].to_numpy())])
    return EpochGroup(group.sources.take(places), group.observations.take(ranges(offsets, places)[1]))


def _refitted(
    group: EpochGroup, places: Ints, model: str, choice: Choice, weigher: Weigher, epoch_rv: pa.Table | None
) -> OrbitFits:
    some, options = _some(group, places), weigher.options
    if model == "terms":
        starts = [choice.verdicts[place].terms for place in places]
        return _fitted(some, weigher, epoch_rv, partial(with_terms, options=options, starts=starts), 0)
    if model == "orbit":
        is_as_searched = options.companion_weights == "formal" and not options.jitter
        is_as_searched &= bool(np.isnan(column(some.sources, "radial_velocity", np.nan)).all())
        return _with_orbits(some, weigher, epoch_rv, choice.minima.take(places) if is_as_searched else None)
    return _linear(
        some, weigher, model, options.single_weights if model == "6p" else options.companion_weights
    )


def _for_the_choice(single: SourceTables, ccds: Ccds) -> tuple[Transits, Floats]:
    """The transits, with errors that include any white excess noise; and the factor of their variances."""
    ccds, downweights = without_perspective(single, ccds), downweights_of(single, ccds)
    transits, variance = ccds.means(np.zeros(len(single.sources)), downweights), np.ones(len(single.sources))
    chi2 = polynomial_chi2(transits.for_kernels())[:, 0]
    places = np.flatnonzero(special.chdtrc(transits.counts - N_ASTROMETRIC, chi2) < PLAINLY_SINGLE_ABOVE)
    some, rows = ccds.take(places)
    five = state_array(single.astrometry, "5p")[places, :N_ASTROMETRIC].T
    residuals = some._replace(centroid_mas=some.centroid_mas - some.motion_mas(five))
    variance[places] = Scatter.of(residuals, downweights[rows]).white_variance
    return transits._replace(weight=transits.weight / np.repeat(variance, transits.counts)), variance


def _chosen(group: EpochGroup, weigher: Weigher, beside: Beside) -> tuple[OrbitFits, np.ndarray]:
    """Every source is fitted as a single star. The rows of those that are not are then replaced."""
    options, count = weigher.options, group.sources.num_rows
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    single = weigher.fit(group, ccds, "6p", options.single_weights)
    transits, white_variance = _for_the_choice(single, ccds)
    lights = {} if beside.photometry is None else lights_of(beside.photometry, group, ccds)
    has_velocity = ~np.isnan(column(group.sources, "radial_velocity", np.nan))
    choice = choose(transits, options.periods, Context(lights.get, has_velocity.item))
    choice = choice._replace(minima=choice.minima.with_variances_over(white_variance))
    types = np.where(_fits(single)["status"].to_numpy() == SOLVED, choice.model, "5p")
    has_terms = np.array([bool(verdict.terms) for verdict in choice.verdicts]) & (types != "5p")
    # Only a single star whose transits scatter beyond their errors can fit poorly, and needs a closer look.
    is_scattered = special.chdtrc(transits.counts - N_ASTROMETRIC, choice.chi2_single) < POOR_BELOW
    models = np.select([has_terms, (types == "5p") & is_scattered], ["terms", "6p"], types)
    parts = [OrbitFits(single, table_of({"flag_poor_fit": np.zeros(count, bool)}, count))]
    rows = np.arange(count)
    for model in sorted(set(models) - {"5p"}):
        places = np.flatnonzero(models == model)
        rows[places] = sum(len(part.orbits) for part in parts) + np.arange(len(places))
        parts.append(_refitted(group, places, str(model), choice, weigher, beside.epoch_rv))
    astrometry = pa.concat_tables(part.tables.astrometry for part in parts).take(rows)
    tables = SourceTables(
        single.sources, astrometry, pa.concat_tables(_fits(part.tables) for part in parts).take(rows)
    )
    orbits = pa.concat_tables(part.orbits for part in parts).take(rows)
    orbits = with_columns(
        orbits, _of_the_choice(orbits, choice, None if beside.photometry is None else lights, transits.counts)
    )
    has_colour = column(single.astrometry, "colour_offset") != 0
    return OrbitFits(tables, orbits), np.where((types == "5p") & has_colour, "6p", types)


def _of_the_choice(
    orbits: pa.Table, choice: Choice, lights: dict[int, Light] | None, n_transits: Ints
) -> dict[str, Any]:
    """The columns that tell of the other explanations."""
    _, _, rivals, deltas, are_close, periods = zip(*choice.verdicts, strict=True)
    other_period = pa.array(periods, pa.float64(), from_pandas=True)
    n_fluxes, flux_errors = np.zeros(len(orbits), np.int32), np.zeros(len(orbits))
    for place, light in (lights or {}).items():
        n_fluxes[place] = len(light.days)
        flux_errors[place] = np.median(light.error / light.flux) if len(light.days) else 0.0
    is_untested = (n_fluxes < FEWEST_FLUXES) | (2 * n_fluxes < n_transits)
    is_untested |= NEIGHBOUR_MAS * flux_errors > column(orbits, "semi_major_axis")
    return {
        "rival": pa.array(rivals, pa.string()),
        "rival_delta_chi2": pa.array(deltas, pa.float64(), from_pandas=True),
        "flag_rival": pa.array(are_close),
        "second_period": pc.coalesce(other_period, orbits["second_period"]),
        "flag_period_ambiguous": pc.if_else(other_period.is_valid(), True, orbits["flag_period_ambiguous"]),
        "variability_untested": pc.and_(
            orbits["variability_untested"], pa.array(is_untested & orbits["rv_n_obs"].is_null().to_numpy())
        ),
        "n_transits_with_flux": pa.array(n_fluxes, mask=np.full(len(orbits), lights is None)),
    }


def fit_orbits(
    group: EpochGroup, options: OrbitOptions, beside: Beside | None = None, ref_epoch: float = DR4_REF_EPOCH
) -> OrbitFits:
    weigher, beside = Weigher(options, ref_epoch), beside or Beside()
    with np.errstate(all="ignore"):  # NaN stands for a source with no orbit.
        group = _with_systemic_velocities(group, weigher, beside.epoch_rv)
        if options.model == "auto":
            (tables, orbits), types = _chosen(group, weigher, beside)
        else:
            tables, orbits = _with_orbits(group, weigher, beside.epoch_rv)
            types = np.full(len(orbits), "orbit")
            orbits = with_columns(orbits, {"variability_untested": pa.nulls(len(orbits), pa.bool_())})
    unsolved = _fits(tables)["status"].to_numpy() != SOLVED
    known = {
        "source_id": group.sources["source_id"],
        "solution_type": pa.array(types, pa.string(), mask=unsolved),
        "n_orbits": orbits["n_orbits"].fill_null(0),
    }
    return OrbitFits(tables, with_columns(orbits, known))


def catalogue_with_orbits(fits: OrbitFits, ref_epoch: float) -> pa.Table:
    """As the view has it. Most of the orbits' columns only pass through that, and are quicker put in by
    hand.
    """
    hidden = [name for name in fits.orbits.column_names if name.startswith("stored_")]
    narrow = catalogue_of(
        fits.tables, ref_epoch, "5p", fits.orbits.select(["source_id", "n_parameters", *hidden])
    )
    orbits = fits.orbits.sort_by("source_id").drop_columns(["source_id", *hidden])
    before = narrow.drop_columns(["n_parameters", "gof"])
    return pa.table(
        [*before.columns, *orbits.columns, narrow["gof"]], [*before.column_names, *orbits.column_names, "gof"]
    )
