"""The posteriors of a group's sources, with the weights and the model that their fits ended with."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...engine.source_files import SourceTables, state_array
from ...models.sources import column
from ...orbits import terms
from ...orbits.columns import ORBIT_COLUMNS
from ...orbits.joint.fit import secular_acceleration
from ...orbits.joint.velocities import Velocities
from ...orbits.kepler import YEAR_DAYS, velocity_km_s
from ...orbits.model import N_ASTROMETRIC, linear_fit
from ...orbits.posterior import columns
from ...orbits.posterior.draws import Guess, posterior_of
from ...orbits.posterior.equations import Equations, Scatter
from ...orbits.posterior.result import Posterior
from ...orbits.posterior.velocities import VelocityEquations
from ...orbits.search import COMPANION_BELOW, MIN_TRANSITS, N_PARAMETERS, search
from ...orbits.transits import Transits, sums_by_range
from ...query.orbits.velocities import OF_VELOCITY
from ...udfs.support.jit import Floats
from ..archive.schema import EpochGroup
from .ccds import ccds_of
from .earlier import earlier_of
from .models import Beside, OrbitFits, fits_of, some_of, velocities_beside
from .options import OrbitOptions
from .weighing import downweights_of, without_perspective

WITH_POSTERIOR = ("7p", "9p", "orbit")
NEGLIGIBLE_DRIFT = 0.1  # Of the velocities' errors.
Row = dict[str, Any]


def _weighted(
    group: EpochGroup, tables: SourceTables, options: OrbitOptions, ref_epoch: float
) -> tuple[Transits, list[Scatter | None]]:
    """The transits; and what their CCDs say of the jitter, if the fit has estimated one."""
    ccds = without_perspective(tables, ccds_of(group, options.all_rows, ref_epoch))
    excess, downweights = column(fits_of(tables), "excess_variance"), downweights_of(tables, ccds)
    transits = ccds.means(excess, downweights)
    if not (options.jitter or options.is_robust):
        return transits, [None] * len(excess)
    five = np.nan_to_num(state_array(tables.astrometry, "5p")[:, :N_ASTROMETRIC].T)
    residuals = ccds._replace(centroid_mas=ccds.centroid_mas - ccds.motion_mas(five))
    weight, means = downweights / (ccds.variance + ccds.by_ccd(excess)), residuals.means(excess, downweights)
    within = sums_by_range(weight * residuals.centroid_mas**2, ccds.offsets)
    within -= sums_by_range(means.weight * means.centroid_mas**2, means.offsets)
    counts = sums_by_range(downweights * (weight > 0), ccds.offsets)
    least = sums_by_range(weight, ccds.offsets) / sums_by_range(downweights / ccds.variance, ccds.offsets)
    return transits, list(map(Scatter, np.maximum(within, 0), np.maximum(counts - transits.counts, 0), least))


def _further_columns(one: Transits, row: Row) -> Floats:
    """The derivatives by the parameters of a second orbit or an acceleration, at their fitted values."""
    model = [term for term, _ in terms.from_text(row["stored_terms"])]
    if row["accel_ra"] is not None:
        model.append(terms.Acceleration(degree=2 if row["deriv_accel_ra"] is None else 3))
    return linear_fit(one, model).jacobian[N_PARAMETERS:] / np.sqrt(one.weight)


def _second_orbit_columns(days: Floats, row: Row) -> list[Floats]:
    elements = np.array([row[f"{name}_2"] for name in OF_VELOCITY])
    steps = 1e-6 * np.array([elements[0], 1, elements[0], 360, elements[4]])
    return [
        velocity_km_s(days, *(elements + step)) - velocity_km_s(days, *(elements - step))
        for step in np.diag(steps)
    ]


def _readings(given: Velocities, row: Row, has_jitter: bool) -> list[VelocityEquations]:
    """Of the star's own lines, less the light time that the fit found.

    Where the secular acceleration matters there are two, since a pipeline may or may not have taken it off.
    """
    km_s = given.km_s
    if row["rv_light_time"]:
        km_s = row["stored_rv_residuals"] + velocity_km_s(given.days, *(row[name] for name in OF_VELOCITY))
        km_s += row["rv_trend"] * given.days / YEAR_DAYS
    own = given._replace(km_s=km_s).of_the_star()
    if len(own.days) <= len(own.names):
        return []
    has_trend = row["rv_trend_error"] is not None
    others = [own.days] * has_trend + (_second_orbit_columns(own.days, row) if row["n_orbits"] == 2 else [])
    astrometry = np.array([0, 0, row["parallax"], row["pmra"], row["pmdec"]])
    drift = secular_acceleration(astrometry) * own.days / YEAR_DAYS
    matters = not has_trend and np.ptp(drift) > NEGLIGIBLE_DRIFT * np.median(own.error_km_s)
    readings = [own.km_s, own.km_s - drift] if matters else [own.km_s]
    columns = np.reshape(others, (len(others), len(own.days)))
    return [VelocityEquations(own._replace(km_s=each), columns, has_jitter) for each in readings]


def _guess(equations: Equations, readings: list[VelocityEquations], row: Row, options: OrbitOptions) -> Guess:
    jitters = dict(zip((row["rv_instruments"] or "").split("; "), row["rv_jitters"] or (), strict=False))
    own = np.array([jitters.get(name, 0.0) for name in (readings[0].measured.names if readings else ())])
    if row["period"] is None:
        found = search(equations.transits, options.periods)
        return Guess(np.column_stack([found.frequency, found.k, found.h])[0], own)
    shape = row["eccentricity"] * np.exp(
        2j * np.pi * (row["t_periastron"] - equations.origin_days) / row["period"]
    )
    is_luminous = row["mass_ratio"] is not None
    is_luminous |= bool(row["flag_rv_amplitude"]) and row["false_alarm_probability"] < COMPANION_BELOW
    return Guess(
        np.array([1 / row["period"], shape.real, shape.imag]),
        own,
        row["inclination"],
        row["pos_ascending_node"],
        row["rv_amplitude_ratio"] if is_luminous else None,
    )


def generator_of(source_id: int, options: OrbitOptions, stream: int) -> np.random.Generator:
    """Each source has its own, so its draws do not depend on the others or on who works on it."""
    return np.random.default_rng([options.seed, source_id % 2**64, stream])


def _sampled(
    equations: Equations, given: Velocities | None, row: Row, options: OrbitOptions
) -> Posterior | None:
    if len(equations.transits.days) < MIN_TRANSITS:
        return None
    try:
        if row["stored_terms"] is not None:
            equations = replace(equations, others=_further_columns(equations.transits, row), earlier=None)
        readings = [] if given is None else _readings(given, row, options.jitter)
        guess, rng = _guess(equations, readings, row, options), generator_of(row["source_id"], options, 0)
        found = posterior_of(equations, readings, options.orbit_prior, guess, rng)
    except ValueError:  # This is NumPy's and SciPy's, for singular matrices and numbers that are not finite.
        return None
    return found if found is not None and np.isfinite(found.log_bayes_factor) else None


def posteriors_of(
    group: EpochGroup, fits: OrbitFits, options: OrbitOptions, beside: Beside, ref_epoch: float
) -> Iterator[tuple[int, Posterior | None]]:
    """The place of each source that should have a posterior, and that posterior if it could be sampled."""
    types = fits.orbits["solution_type"].fill_null("").to_numpy()
    places = np.flatnonzero(np.isin(types, WITH_POSTERIOR) | (options.model == "orbit"))
    if not len(places):
        return
    some = some_of(group, places)
    tables = SourceTables(*(each.take(places) for each in (*fits.tables[:2], fits_of(fits.tables))))
    rows = fits.orbits.select(ORBIT_COLUMNS.names).take(places)
    for name in ("parallax", "pmra", "pmdec", "accel_ra", "deriv_accel_ra"):
        rows = rows.append_column(name, tables.astrometry[name])
    with np.errstate(all="ignore"):
        transits, scatters = _weighted(some, tables, options, ref_epoch)
    velocities, earlier = velocities_beside(some, beside, ref_epoch), earlier_of(beside.prior, tables)
    for at, place in enumerate(places.tolist()):
        one, (row,) = transits.take([at]), rows[at : at + 1].to_pylist()
        origin_days = (one.days.min() + one.days.max()) / 2 if len(one.days) else 0.0
        equations = Equations(one, origin_days, None, earlier.get(at), scatters[at])
        with np.errstate(all="ignore"):  # A draw that the prior rules out has a logarithm of minus infinity.
            found = _sampled(equations, velocities.get(at), row, options)
        yield place, found


def with_posteriors(
    group: EpochGroup, fits: OrbitFits, options: OrbitOptions, beside: Beside, ref_epoch: float
) -> OrbitFits:
    """With the columns of the posteriors, and their samples if those are wanted."""
    rows: list[Row] = [{} for _ in range(len(fits.orbits))]
    ids, samples = group.sources["source_id"].to_pylist(), []
    for place, posterior in posteriors_of(group, fits, options, beside, ref_epoch):
        rows[place] = columns.FAILED if posterior is None else columns.row_of(posterior, options.orbit_prior)
        if posterior is not None and options.keeps_samples:
            drawn = posterior.samples(columns.SAMPLES, generator_of(ids[place], options, 1))
            samples.append(drawn | {"source_id": ids[place]})
    added = pa.Table.from_pylist(rows, columns.POSTERIOR_COLUMNS)
    orbits = pa.table(
        [*fits.orbits.columns, *added.columns], [*fits.orbits.column_names, *added.column_names]
    )
    lists = pa.Table.from_pylist(samples, columns.SAMPLE_LISTS) if options.keeps_samples else None
    return fits._replace(orbits=orbits, samples=lists)
