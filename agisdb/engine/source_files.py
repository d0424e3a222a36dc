"""The per-source tables that iterations rewrite, to and from the kernels' arrays.

``astrometry`` holds the parameters. ``fits`` holds what the last evaluating pass found: statistics, the
frozen weights, and the upper triangles, column by column, of the covariance and of the normal matrix
with the radial motion as its last parameter.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..models import sources as motion
from ..priors.equations import disagreement, equations_in_plane, prior_equations
from ..store.files import FileEntry, FileSet, remember
from ..store.state import Partition
from ..udfs.adaptors import PartitionPass
from ..udfs.physics.direction import RADIAL_VELOCITY, STATE_SIZE
from ..udfs.support.jit import Floats, Ints
from ..udfs.support.tuples import FEW_TRANSITS, NOT_YET, SOLVED, STATISTICS, Sources

_FIVE = ("ra_offset", "dec_offset", "parallax", "pmra", "pmdec")
_ACCELERATION = ("accel_ra", "accel_dec", "deriv_accel_ra", "deriv_accel_dec")
SOURCE_MODELS = {
    "5p": _FIVE,
    "6p": (*_FIVE, "colour_offset"),
    "7p": (*_FIVE, *_ACCELERATION[:2]),
    "9p": (*_FIVE, *_ACCELERATION),
}
MIN_TRANSITS = 5
WEIGHT_COLUMNS = ("status", "excess_variance", "down_rows", "down_values")  # all that a pass needs of a fit
_COUNTS = ("status", "n_obs_al", "n_good_obs_al", "n_obs_ac", "visibility_periods")


class SourceTables(NamedTuple):
    sources: pa.Table
    astrometry: pa.Table
    fits: pa.Table | None
    selection: pa.Table | None = None
    prior: pa.Table | None = None

    @classmethod
    def of(cls, partition: Partition, fit_columns: tuple[str, ...] = ()) -> "SourceTables":
        fits = partition.table("fits", columns=fit_columns) if "fits" in partition.paths else None
        selection, prior = (
            partition.table(kind) if kind in partition.paths else None for kind in ("selection", "prior")
        )
        return cls(partition.sources, partition.table("astrometry"), fits, selection, prior)


def state_array(astrometry: pa.Table, model: str | None) -> Floats:
    """``model`` is a key of SOURCE_MODELS for epoch astrometry, and None for a mission."""
    if model is None:
        return motion.state_of(astrometry)
    state = np.zeros((astrometry.num_rows, STATE_SIZE))
    for index, name in enumerate(SOURCE_MODELS[model]):
        state[:, index] = motion.column(astrometry, name)
    state[:, RADIAL_VELOCITY] = motion.column(astrometry, "radial_velocity", np.nan)
    return state


def with_columns(table: pa.Table, columns: dict[str, Floats]) -> pa.Table:
    return pa.table({**dict(zip(table.column_names, table.columns, strict=True)), **columns})


def with_state(astrometry: pa.Table, state: Floats) -> pa.Table:
    """Of a mission. A radial velocity that is unknown stays so."""
    columns = motion.columns_of(state)
    del columns["radial_velocity"]
    return with_columns(astrometry, columns)


def moved(astrometry: pa.Table, step: Floats, model: str | None) -> pa.Table:
    state, update = state_array(astrometry, model), {"parallax_update": np.ascontiguousarray(step[:, 2])}
    if model is None:
        return with_columns(with_state(astrometry, motion.moved(state, step)), update)
    values = dict.fromkeys(("colour_offset", *_ACCELERATION), pa.nulls(len(state), pa.float64()))
    values |= {name: state[:, index] + step[:, index] for index, name in enumerate(SOURCE_MODELS[model])}
    return with_columns(astrometry, values | update)


def start_astrometry(sources: pa.Table, local_plane: bool) -> pa.Table:
    count = sources.num_rows
    known = {
        "source_id": sources["source_id"],
        "radial_velocity": pa.array(motion.column(sources, "radial_velocity", np.nan), from_pandas=True),
        "parallax_update": pa.nulls(count, pa.float64()),
    }
    if local_plane:
        unsolved = dict.fromkeys(("colour_offset", *_ACCELERATION), pa.nulls(count, pa.float64()))
        return pa.table(known | dict.fromkeys(_FIVE, np.zeros(count)) | unsolved)
    return pa.table(known | {name: motion.column(sources, name) for name in ("ra", "dec", *_FIVE[2:])})


def has_enough_transits(n_transits: Ints, prior: Floats) -> np.ndarray:
    """Each of a prior's equations, [source, equation, parameter], stands for one; but not for the first."""
    return (n_transits > 0) & (n_transits + prior.any(axis=2).sum(axis=1) >= MIN_TRANSITS)


def _prior_of(tables: SourceTables, state: Floats, model: str | None) -> Floats:
    if tables.prior is None:
        return np.zeros((len(state), 0, 0))
    if model is None:
        return prior_equations(tables.prior, state)
    solved = state[:, : len(SOURCE_MODELS[model])]
    return equations_in_plane(tables.prior, tables.sources, solved, state[:, RADIAL_VELOCITY])


def kernel_sources(tables: SourceTables, model: str | None, fresh_excess: Floats | None = None) -> Sources:
    """``fresh_excess`` discards the stored weights, and gives the excess variances to start from."""
    count, fits = tables.sources.num_rows, tables.fits
    status = np.full(count, NOT_YET) if fits is None else fits["status"].to_numpy().astype(np.int64)
    state, n_transits = state_array(tables.astrometry, model), tables.sources["n_transits"].to_numpy()
    prior = _prior_of(tables, state, model)
    status[status == FEW_TRANSITS] = NOT_YET
    status[~has_enough_transits(n_transits, prior)] = FEW_TRANSITS
    offsets, rows, values = np.zeros(count + 1, np.int64), np.zeros(0, np.uint32), np.zeros(0, np.float32)
    excess = np.full(count, np.nan) if fresh_excess is None else fresh_excess
    if fits is not None and fresh_excess is None:
        excess = np.where(status == SOLVED, motion.column(fits, "excess_variance"), np.nan)
        lists = fits["down_rows"].combine_chunks()
        offsets[1:] = np.cumsum(lists.value_lengths().to_numpy())
        rows, values = np.array(lists.flatten()), np.array(fits["down_values"].combine_chunks().flatten())
    primary = np.ones(count, bool) if tables.selection is None else np.array(tables.selection["is_primary"])
    seed = tables.sources["source_id"].to_numpy().astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return Sources(state, seed, status, primary, excess, offsets, rows, values, np.zeros((0, 0, 0)), prior)


def triangles(matrices: Floats) -> pa.Array:
    """Lists in which element (j, k), j <= k, has the index k (k + 1) / 2 + j, whatever the size."""
    k, j = np.tril_indices(matrices.shape[1])
    offsets = np.arange(len(matrices) + 1, dtype=np.int32) * len(j)
    return pa.ListArray.from_arrays(offsets, pa.array(matrices[:, j, k].ravel(), from_pandas=True))


def matrices_of(lists: pa.ChunkedArray) -> Floats:
    flat = lists.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)
    size = int(np.sqrt(2 * flat.shape[1]))
    k, j = np.tril_indices(size)
    matrices = np.empty((len(lists), size, size))
    matrices[:, j, k] = matrices[:, k, j] = flat
    return matrices


def fits_table(source_id: pa.ChunkedArray, done: PartitionPass) -> pa.Table:
    statistics = {
        name: values.astype(np.int32) if name in _COUNTS else pa.array(values, from_pandas=True)
        for name, values in zip(STATISTICS, done.statistics.T, strict=True)
    }
    solved = statistics["status"] == SOLVED
    covariance = np.full_like(done.normal[:, :-1, :-1], np.nan)
    covariance[solved] = np.linalg.inv(done.normal[solved, :-1, :-1])
    if (prior := done.inputs[3].prior).size:
        chi2, freedom = disagreement(prior, done.step[:, 0], np.nan_to_num(covariance))
        lacking = ~(solved & prior.any(axis=(1, 2)))
        statistics["prior_chi2"] = pa.array(chi2, mask=lacking)
        statistics["prior_dof"] = pa.array(freedom, pa.int32(), mask=lacking)
    rows, values = done.downweights()
    matrices = {"covariance": triangles(covariance), "normal": triangles(done.normal)}
    return pa.table(
        {"source_id": source_id, **statistics, **matrices, "down_rows": rows, "down_values": values}
    )


def save(files: FileSet, partition: Partition, table: pa.Table, **others: pa.Table) -> FileEntry:
    entry = files.write(partition.number, {files.kind: table, **others})
    remember(files.root / entry.path, files.kind, table, WEIGHT_COLUMNS if files.kind == "fits" else ())
    return entry
