"""Formal errors: each source by itself, with the attitude and the calibration known."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa

from ..engine.executor import Executor
from ..engine.source_files import has_enough_transits
from ..models.catalogue_columns import PARAMETERS, uncertainty_columns, with_floats
from ..models.healpix import places
from ..priors.catalogue import Prior
from ..udfs.source_fit import PIVOT_TOLERANCE
from ..udfs.support.jit import Floats, Ints
from .priors import prior_design
from .transits import Scanner, Transits

PIXELS_AT_ONCE = 3072


def normal_matrices(transits: Transits, counts: Ints) -> Floats:
    """[source, 5, 5], for sources with so many transits each."""
    normals, seen = np.zeros((len(counts), 5, 5)), np.flatnonzero(counts)
    starts, (along, across) = (np.cumsum(counts) - counts)[seen], transits.derivatives()
    weighted_al, weighted_ac = along * transits.weight_al, across * transits.weight_ac
    for i, j in combinations_with_replacement(range(5), 2):
        products = weighted_al[i] * along[j] + weighted_ac[i] * across[j]
        normals[seen, i, j] = normals[seen, j, i] = np.add.reduceat(products, starts)
    return normals


def inverted(normals: Floats) -> Floats:
    """With NaN for those that are singular."""
    sizes = np.sqrt(np.einsum("nii->ni", normals))
    sizes = np.where(sizes > 0, sizes, 1.0)
    scales = sizes[:, :, None] * sizes[:, None, :]
    regular, covariances = np.linalg.eigvalsh(normals / scales)[:, 0] > PIVOT_TOLERANCE, np.nan * scales
    covariances[regular] = np.linalg.inv((normals / scales)[regular]) / scales[regular]
    return covariances


def _errors(scanner: Scanner, sources: pa.Table, prior: Prior | None = None) -> pa.Table:
    parts = []
    for some, transits in scanner.batches(sources):
        counts = np.bincount(transits.owner, minlength=len(some))
        parts.append((counts, normal_matrices(transits, counts)))
    counts, normals = map(np.concatenate, zip(*parts, strict=True))
    counts = np.rint(counts * scanner.kept_share(sources)).astype(np.int64)
    ref_epoch = scanner.recipe.settings.mission.ref_epoch
    design = prior_design(prior, sources, ref_epoch)
    normals += design.swapaxes(1, 2) @ design
    table = pa.table(
        {
            "source_id": sources["source_id"],
            "ref_epoch": np.full(len(sources), ref_epoch),
            **{name: sources[name] for name in ("ra", "dec", "phot_g_mean_mag")},
            "n_transits": counts,
        }
    )
    known = dict.fromkeys(PARAMETERS, has_enough_transits(counts, design))
    return with_floats(table, uncertainty_columns(inverted(normals), known))


def formal_errors(
    scanner: Scanner, partitions: Sequence[Callable[[], pa.Table]], executor: Executor, prior: Prior | None
) -> pa.Table:
    """One row a source. The errors are null where the solver would find no solution."""
    return pa.concat_tables(executor.map(lambda sources: _errors(scanner, sources(), prior), partitions))


def sky_of_errors(scanner: Scanner, level: int, magnitude: float, executor: Executor) -> pa.Table:
    """The same for a source at rest in the middle of each nested HEALPix pixel, in their order."""
    pixels = np.arange(12 * 4**level)
    ra, dec = places(pixels, level)
    grid = pa.table(
        {"source_id": pixels, "ra": ra, "dec": dec, "phot_g_mean_mag": np.full(len(ra), magnitude)}
    )
    starts = range(0, len(grid), PIXELS_AT_ONCE)
    return pa.concat_tables(executor.map(lambda at: _errors(scanner, grid.slice(at, PIXELS_AT_ONCE)), starts))
