"""The model auto: each source of a group is given its own model, and fitted with it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from ...engine.source_files import SourceTables, state_array, with_columns
from ...models.catalogue_columns import floats, stated
from ...models.sources import column
from ...orbits.choice import CURVED_BELOW, PLAINLY_SINGLE_ABOVE, RICHER_BELOW, Choice, Context, choose
from ...orbits.columns import table_of
from ...orbits.model import N_ASTROMETRIC
from ...orbits.terms.term import Light
from ...orbits.terms.variable import FEWEST_FLUXES
from ...orbits.transits import Transits
from ...udfs.orbits.projection import polynomial_chi2
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import SOLVED
from ..archive.schema import EpochGroup
from .ccds import Ccds, ccds_of
from .earlier import rows_for
from .found import with_terms
from .models import (
    Beside,
    OrbitFits,
    fit_in_rounds,
    fit_linear_model,
    fit_one_orbit_each,
    fits_of,
    some_of,
)
from .photometry import lights_of
from .structure import POOR_BELOW, Scatter
from .weighing import Weigher, downweights_of, without_perspective

# A photocentre this far from a variable star moves by the orbit's size within the noise of poor fluxes.
NEIGHBOUR_MAS = 50.0
AS_SEARCHED = "searched"  # This stands for an orbit whose final transits are those that the choice searched.


def _refitted(
    group: EpochGroup, places: Ints, model: str, choice: Choice, weigher: Weigher, beside: Beside
) -> OrbitFits:
    some, options = some_of(group, places), weigher.options
    if model == "terms":
        starts = [choice.verdicts[place].terms for place in places]
        return fit_in_rounds(some, weigher, beside, partial(with_terms, options=options, starts=starts), 0)
    if model in ("orbit", AS_SEARCHED):
        return fit_one_orbit_each(
            some, weigher, beside, choice.minima.take(places) if model == AS_SEARCHED else None
        )
    weights = options.single_weights if model == "6p" else options.companion_weights
    return fit_linear_model(some, weigher, model, weights, beside.prior)


def _replaced(fits: OrbitFits, places: Ints, others: OrbitFits, kept: Ints) -> OrbitFits:
    """With the rows ``kept`` of the others in these places."""
    rows = np.arange(len(fits.orbits))
    rows[places] = len(rows) + kept

    def merged(own: pa.Table, other: pa.Table) -> pa.Table:
        return pa.concat_tables([own, other.select(own.column_names)]).take(rows)

    astrometry = merged(fits.tables.astrometry, others.tables.astrometry)
    tables = SourceTables(
        fits.tables.sources, astrometry, merged(fits_of(fits.tables), fits_of(others.tables))
    )
    return OrbitFits(tables, merged(fits.orbits, others.orbits))


def _chance_of_prior(fits: OrbitFits) -> Floats:
    """That it disagrees as much by chance. It is NaN for a source without one."""
    statistics = fits_of(fits.tables)
    freedom = floats(statistics, "prior_dof")
    return special.chdtrc(np.where(freedom > 0, freedom, np.nan), floats(statistics, "prior_chi2"))


def _reconciled(
    fits: OrbitFits, types: np.ndarray, refit: Callable[[Ints, str], OrbitFits]
) -> tuple[OrbitFits, np.ndarray]:
    """A source that disagrees with its prior gets an acceleration or else an orbit, if that settles it."""
    before, types = types, types.copy()
    for model, simpler in (("7p", ["5p"]), ("orbit", ["5p", "7p", "9p"])):
        places = np.flatnonzero((_chance_of_prior(fits) < CURVED_BELOW) & np.isin(types, simpler))
        if len(places):
            richer = refit(places, model)
            settled = np.flatnonzero(_chance_of_prior(richer) > RICHER_BELOW)
            fits, types[places[settled]] = _replaced(fits, places[settled], richer, settled), model
    has_prior = stated(fits_of(fits.tables), "prior_chi2")
    flags = {"flag_prior_only": pa.array((before == "5p") & (types != "5p"), mask=~has_prior)}
    return fits._replace(orbits=with_columns(fits.orbits, flags)), types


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


def fit_chosen_models(group: EpochGroup, weigher: Weigher, beside: Beside) -> tuple[OrbitFits, np.ndarray]:
    """Every source is fitted as a single star. The rows of those that are not are then replaced."""
    options, count = weigher.options, group.sources.num_rows
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    single = weigher.fit(group, ccds, "6p", options.single_weights)
    transits, white_variance = _for_the_choice(single, ccds)
    lights = {} if beside.photometry is None else lights_of(beside.photometry, group, ccds)
    has_velocity = ~np.isnan(column(group.sources, "radial_velocity", np.nan))
    choice = choose(transits, options.periods, Context(lights.get, has_velocity.item))
    choice = choice._replace(minima=choice.minima.with_variances_over(white_variance))
    types = np.where(fits_of(single)["status"].to_numpy() == SOLVED, choice.model, "5p")
    has_terms = np.array([bool(verdict.terms) for verdict in choice.verdicts]) & (types != "5p")
    # Only a single star whose transits scatter beyond their errors can fit poorly, and needs a closer look.
    is_scattered = special.chdtrc(transits.counts - N_ASTROMETRIC, choice.chi2_single) < POOR_BELOW
    has_prior = np.zeros(count, bool)
    if beside.prior is not None:
        has_prior = stated(rows_for(beside.prior, group.sources), "years")
        absent = {"prior_chi2": pa.nulls(count, pa.float64()), "prior_dof": pa.nulls(count, pa.int32())}
        single = single._replace(fits=with_columns(fits_of(single), absent))
    is_as_searched = ~has_velocity & (options.companion_weights == "formal" and not options.jitter)
    models = np.select(
        [has_terms, (types == "5p") & (is_scattered | has_prior), (types == "orbit") & is_as_searched],
        ["terms", "6p", AS_SEARCHED],
        types,
    )
    refit = partial(_refitted, group, choice=choice, weigher=weigher, beside=beside)
    fits = OrbitFits(single, table_of({"flag_poor_fit": np.zeros(count, bool)}, count))
    for model in sorted(set(models) - {"5p"}):
        places = np.flatnonzero(models == model)
        fits = _replaced(fits, places, refit(places, str(model)), np.arange(len(places)))
    if beside.prior is not None:
        fits, types = _reconciled(fits, types, refit)
    tables, orbits, _ = fits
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
