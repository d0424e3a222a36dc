"""A group of sources under ``orbit`` or ``auto``, as the tables that a solve stores.

The search works on transit means. Their weights come from a five-parameter fit of the CCD observations, less
the orbit so far. Where the weights depend on that fit, the two alternate.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.source_files import SOURCE_MODELS, SourceTables, triangles, with_columns
from ...models.sources import column
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import FEW_TRANSITS, SINGULAR, SOLVED
from ...udfs.weights import OUTLIER_BELOW
from ..archive.schema import EpochGroup
from ..catalogue import catalogue_of
from ..importing import DR4_REF_EPOCH
from .choice import choose
from .columns import ORBIT_COLUMNS, orbit_columns
from .joint import VelocityFit, fit_jointly
from .options import OrbitOptions
from .search import MIN_TRANSITS, N_PARAMETERS, Minima, search
from .solution import Solution, along_scan_mas, solution_at
from .transits import Ccds, Transits, ccds_of, ranges, sums_by_range
from .velocities import Velocities, velocities_of
from .weighing import Weigher, downweights_of, without_perspective

ROBUST_ROUNDS, JITTER_ROUNDS = 5, 3
NO_ORBIT = SINGULAR + 1  # one more status


class OrbitFits(NamedTuple):
    tables: SourceTables  # each row under its own model; for an orbit, of the five astrometric parameters
    orbits: pa.Table


class Found(NamedTuple):
    solution: Solution
    minima: Minima
    joint: dict[int, VelocityFit]


def _fits(tables: SourceTables) -> pa.Table:
    assert tables.fits is not None
    return tables.fits


def _found(transits: Transits, velocities: dict[int, Velocities], options: OrbitOptions) -> Found:
    minima = search(transits, options.periods)
    solution, joint = solution_at(minima, transits), {}
    for place in (place for place in velocities if np.isfinite(solution.covariance[place]).all()):
        one = np.array([place])
        try:
            own, rivalry, joint[place] = fit_jointly(
                transits.take(one), velocities[place], minima.take(one), options.periods, options.jitter
            )
        except ValueError:  # NumPy's and SciPy's, for numbers that are not finite
            solution.covariance[place] = np.nan
            continue
        solution.parameters[:, one], solution.covariance[one], _, solution.node_rad[one] = own
        for values, value in zip(minima, rivalry, strict=True):
            values[one] = value
    return Found(solution, minima, joint)


def _orbit_mas(solution: Solution, ccds: Ccds) -> Floats:
    days = ccds.days - ccds.by_ccd(solution.origin_days)
    return np.nan_to_num(along_scan_mas(ccds.by_ccd(solution.parameters), days, ccds.east, ccds.north))


def _about_the_orbit(tables: SourceTables, ccds: Ccds, solution: Solution, n_transits: Ints) -> SourceTables:
    """With the solution's own astrometry, covariance and chi-square. The CCDs are less the orbit."""
    five, status = np.nan_to_num(solution.parameters[:5]), _fits(tables)["status"].to_numpy()
    is_found = np.isfinite(solution.covariance).all(axis=(1, 2))
    status = np.select(
        [n_transits < MIN_TRANSITS, status != SOLVED, ~is_found], [FEW_TRANSITS, status, NO_ORBIT], SOLVED
    )
    squares = (without_perspective(tables, ccds).centroid_mas - ccds.motion_mas(five)) ** 2 / ccds.variance
    covariance = np.where((status == SOLVED)[:, None, None], solution.covariance[:, :5, :5], np.nan)
    statistics = {
        "status": status.astype(np.int32),
        "chi2_al": sums_by_range(squares * (downweights_of(tables, ccds) >= OUTLIER_BELOW), ccds.offsets),
        "covariance": triangles(covariance),
    }
    astrometry = with_columns(tables.astrometry, dict(zip(SOURCE_MODELS["5p"], five, strict=True)))
    return SourceTables(tables.sources, astrometry, with_columns(_fits(tables), statistics))


def _with_orbits(group: EpochGroup, weigher: Weigher, epoch_rv: pa.Table | None) -> OrbitFits:
    options, source_ids = weigher.options, group.sources["source_id"].to_numpy()
    velocities = {} if epoch_rv is None else velocities_of(epoch_rv, source_ids, weigher.ref_epoch)
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    tables = weigher.fit(group, ccds, "5p", options.companion_weights)
    for _ in range(ROBUST_ROUNDS if options.is_robust else JITTER_ROUNDS if options.jitter else 1):
        excess_variance = column(_fits(tables), "excess_variance")
        transits = without_perspective(tables, ccds).means(excess_variance, downweights_of(tables, ccds))
        found = _found(transits, velocities, options)
        orbit_mas = _orbit_mas(found.solution, ccds)
        centroids = {"centroid_pos_al": column(group.observations, "centroid_pos_al", np.nan) - orbit_mas}
        rest = group._replace(observations=with_columns(group.observations, centroids))
        tables = weigher.fit(rest, ccds, "5p", options.companion_weights, N_PARAMETERS - 5)
    rest_ccds = ccds._replace(centroid_mas=ccds.centroid_mas - orbit_mas)
    tables = _about_the_orbit(tables, rest_ccds, found.solution, transits.counts)
    orbits = orbit_columns(found.solution, found.minima, transits.counts, found.joint, options.periods)
    unsolved = _fits(tables)["status"].to_numpy() != SOLVED
    return OrbitFits(tables, orbits.take(pa.array(np.arange(len(unsolved)), mask=unsolved)))


def _some(group: EpochGroup, offsets: Ints, places: Ints) -> EpochGroup:
    return EpochGroup(group.sources.take(places), group.observations.take(ranges(offsets, places)[1]))


def _chosen(group: EpochGroup, weigher: Weigher, epoch_rv: pa.Table | None) -> tuple[OrbitFits, np.ndarray]:
    """Every source is fitted as a single star. The rows of those that are not are then replaced."""
    options, count = weigher.options, group.sources.num_rows
    ccds = ccds_of(group, options.all_rows, weigher.ref_epoch)
    single = weigher.fit(group, ccds, "6p", options.single_weights)
    transits = without_perspective(single, ccds).means(np.zeros(count), downweights_of(single, ccds))
    models = np.where(
        _fits(single)["status"].to_numpy() == SOLVED, choose(transits, options.periods).model, "5p"
    )
    parts, rows, orbits = [single], np.arange(count), ORBIT_COLUMNS.empty_table()
    for model in sorted(set(models) - {"5p"}):
        places = np.flatnonzero(models == model)
        some, rows[places] = _some(group, ccds.offsets, places), rows.max() + 1 + np.arange(len(places))
        if model == "orbit":
            tables, orbits = _with_orbits(some, weigher, epoch_rv)
        else:
            own = ccds_of(some, options.all_rows, weigher.ref_epoch)
            tables = weigher.fit(some, own, str(model), options.companion_weights)
        parts.append(tables)
    astrometry = pa.concat_tables(each.astrometry for each in parts).take(rows)
    tables = SourceTables(single.sources, astrometry, pa.concat_tables(map(_fits, parts)).take(rows))
    orbits = orbits.take(pa.array(np.cumsum(models == "orbit") - 1, mask=models != "orbit"))
    has_colour = column(single.astrometry, "colour_offset") != 0
    return OrbitFits(tables, orbits), np.where((models == "5p") & has_colour, "6p", models)


def fit_orbits(
    group: EpochGroup,
    options: OrbitOptions,
    epoch_rv: pa.Table | None = None,
    ref_epoch: float = DR4_REF_EPOCH,
) -> OrbitFits:
    weigher = Weigher(options, ref_epoch)
    with np.errstate(all="ignore"):  # NaN stands for a source with no orbit
        if options.model == "auto":
            (tables, orbits), models = _chosen(group, weigher, epoch_rv)
        else:
            (tables, orbits), models = (
                _with_orbits(group, weigher, epoch_rv),
                np.full(len(group.sources), "orbit"),
            )
    kinds = pa.array(models, pa.string(), mask=_fits(tables)["status"].to_numpy() != SOLVED)
    orbits = orbits.add_column(0, "solution_type", kinds).add_column(
        0, "source_id", group.sources["source_id"]
    )
    return OrbitFits(tables, orbits)


def catalogue_with_orbits(fits: OrbitFits, ref_epoch: float) -> pa.Table:
    return catalogue_of(fits.tables, ref_epoch, "5p", fits.orbits)
