"""A group of sources under ``orbit`` or ``auto``: its fits, its posteriors and its catalogue."""

import numpy as np
import pyarrow as pa

from ...engine.source_files import with_columns
from ...models.catalogue_columns import floats
from ...models.sources import column
from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...udfs.support.tuples import SOLVED
from ..archive.schema import EpochGroup
from ..catalogue import catalogue_of
from ..importing import DR4_REF_EPOCH
from .auto import fit_chosen_models
from .earlier import rows_for
from .models import Beside, OrbitFits, fit_one_orbit_each, fits_of, some_of, velocities_beside
from .options import OrbitOptions
from .posterior import with_posteriors
from .weighing import Weigher

NEGLIGIBLE_MAS = 1e-3  # Of the perspective acceleration, over the years below.
HALF_SPAN_YEARS = 3.0
VAGUE_ABOVE_KM_S = 10.0


def _with_velocities_of_prior(group: EpochGroup, prior: pa.Table | None) -> EpochGroup:
    """A source with no velocity of its own gets the prior's, unless that only stands for an unknown one."""
    if prior is None:
        return group
    rows, own = rows_for(prior, group.sources), column(group.sources, "radial_velocity", np.nan)
    is_known = ~(floats(rows, "radial_velocity_error") > VAGUE_ABOVE_KM_S)
    speeds = np.where(np.isnan(own) & is_known, floats(rows, "radial_velocity"), own)
    return group._replace(
        sources=with_columns(group.sources, {"radial_velocity": pa.array(speeds, from_pandas=True)})
    )


def _with_systemic_velocities(group: EpochGroup, weigher: Weigher, beside: Beside) -> EpochGroup:
    """A near, fast star with no velocity of its own gets the middle of those by epoch, for its
    perspective.
    """
    speeds = column(group.sources, "radial_velocity", np.nan)
    velocities = velocities_beside(group, beside, weigher.ref_epoch)
    places = np.array([place for place in velocities if np.isnan(speeds[place])], int)
    if not len(places):
        return group
    some = some_of(group, places)
    stars = weigher.plain_fit(some, "5p").astrometry
    systemic = np.array([velocities[place].systemic_km_s for place in places])
    rate = column(stars, "parallax") * MAS * np.abs(systemic) / AU_PER_YEAR_KM_S
    shift_mas = rate * np.hypot(column(stars, "pmra"), column(stars, "pmdec")) * HALF_SPAN_YEARS**2
    speeds = speeds.copy()
    speeds[places] = np.where(shift_mas > NEGLIGIBLE_MAS, systemic, np.nan)
    return group._replace(
        sources=with_columns(group.sources, {"radial_velocity": pa.array(speeds, from_pandas=True)})
    )


def best_fits(group: EpochGroup, options: OrbitOptions, beside: Beside, ref_epoch: float) -> OrbitFits:
    weigher = Weigher(options, ref_epoch)
    with np.errstate(all="ignore"):  # NaN stands for a source with no orbit.
        group = _with_systemic_velocities(_with_velocities_of_prior(group, beside.prior), weigher, beside)
        if options.model == "auto":
            (tables, orbits, _), types = fit_chosen_models(group, weigher, beside)
        else:
            tables, orbits, _ = fit_one_orbit_each(group, weigher, beside)
            types = np.full(len(orbits), "orbit")
            orbits = with_columns(orbits, {"variability_untested": pa.nulls(len(orbits), pa.bool_())})
    unsolved = fits_of(tables)["status"].to_numpy() != SOLVED
    known = {
        "source_id": group.sources["source_id"],
        "solution_type": pa.array(types, pa.string(), mask=unsolved),
        "n_orbits": orbits["n_orbits"].fill_null(0),
    }
    prior = None if beside.prior is None else rows_for(beside.prior, group.sources)
    return OrbitFits(tables._replace(prior=prior), with_columns(orbits, known))


def fit_orbits(
    group: EpochGroup, options: OrbitOptions, beside: Beside | None = None, ref_epoch: float = DR4_REF_EPOCH
) -> OrbitFits:
    beside = beside or Beside()
    fits = best_fits(group, options, beside, ref_epoch)
    return with_posteriors(group, fits, options, beside, ref_epoch) if options.posterior else fits


def catalogue_with_orbits(fits: OrbitFits, ref_epoch: float) -> pa.Table:
    """As the view has it. Most of the orbits' columns only pass through that, and are quicker put in by
    hand.
    """
    hidden = [name for name in fits.orbits.column_names if name.startswith("stored_")]
    narrow = catalogue_of(
        fits.tables, ref_epoch, "5p", fits.orbits.select(["source_id", "n_parameters", *hidden])
    )
    orbits = fits.orbits.sort_by("source_id").drop_columns(["source_id", *hidden])
    of_prior = [name for name in ("prior_chi2", "prior_dof") if name in narrow.column_names]
    after = narrow.select(["gof", *of_prior])
    parts = narrow.drop_columns(["n_parameters", *after.column_names]), orbits, after
    return pa.table(
        [values for part in parts for values in part.columns],
        [name for part in parts for name in part.column_names],
    )
