"""Aligning a plain catalogue with a reference: match, fit, rotate."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from ...errors import InputError
from ...formats.files import PathLike
from ...formats.side import Columns, column_choices
from ...models.catalogue_columns import covariances, floats, stated, uncertainty_columns, with_floats
from ...models.propagation import CARRIED, propagate
from ...models.sphere import triad
from ...models.units import MAS
from ...udfs.support.jit import Floats, Ints
from .fit import FrameFit, fit_frame
from .reference import read_catalogue, read_reference
from .rotation import FrameRotation, rotate_covariances, rotate_sources, triad_turns

MATCH_RADIUS_MAS = 1000.0


def align_catalogue(
    catalogue_path: PathLike, reference_path: PathLike, *, acceleration: bool = False, columns: Columns = None
) -> tuple[pa.Table, FrameFit]:
    """The catalogue in the frame of the reference, with all its columns, and the fit that took it there."""
    catalogue = read_catalogue(catalogue_path)
    with column_choices(columns):
        reference = read_reference(reference_path).table
    epochs = np.unique(floats(catalogue, "ref_epoch")[stated(catalogue, "ra")])
    if len(epochs) != 1 or np.isnan(epochs[0]):
        found = ", ".join(f"{epoch:g}".replace("nan", "null") for epoch in epochs[:4]) or "no position"
        raise InputError(
            f"{catalogue_path}: all positions must have the same ref_epoch; the file has {found}."
        )
    numbered = catalogue
    if "source_id" not in catalogue.column_names or catalogue["source_id"].null_count:
        numbered, reference = (
            _with_ids(catalogue, pa.array(np.arange(len(catalogue)))),
            _without_ids(reference),
        )
    fit = fit_frame(numbered, match_reference(numbered, reference), epochs[0], acceleration=acceleration)
    if not fit.n_sources:
        raise InputError(
            f"{reference_path}: no source can be compared with one of {catalogue_path}, by source_id, "
            f"by iers_name, or by a position within {MATCH_RADIUS_MAS:g} mas."
        )
    return rotate_catalogue(catalogue, fit.rotation, epochs[0]), fit


def match_reference(
    catalogue: pa.Table, reference: pa.Table, radius_mas: float = MATCH_RADIUS_MAS
) -> pa.Table:
    """The rows of the reference that have a counterpart, with the catalogue's `source_id`.

    A row is matched by `source_id`, else by `iers_name`, else to the nearest position within the radius.
    It falls to the next way only if it lacks the key, or if that key matches no row at all.
    """
    rows, pending = np.full(len(reference), -1), np.ones(len(reference), bool)
    for key, kind in (("source_id", pa.int64()), ("iers_name", pa.string())):
        if key in catalogue.column_names and key in reference.column_names:
            ours, theirs = (_key(table[key].cast(kind)) for table in (catalogue, reference))
            found = pc.index_in(theirs, value_set=ours, skip_nulls=True).fill_null(-1).to_numpy()
            if (found >= 0).any():
                rows[pending] = found[pending]
                pending &= theirs.is_null().to_numpy()
    distances = np.zeros(len(reference))
    pending &= stated(reference, "ra")
    if pending.any():
        rows[pending], distances[pending] = _nearest(catalogue, reference.filter(pending), radius_mas)
    closest_first = np.argsort(distances, kind="stable")
    taken, first = np.unique(rows[closest_first], return_index=True)
    kept = np.sort(closest_first[first[taken >= 0]])
    return _with_ids(reference.take(kept), catalogue["source_id"].take(rows[kept]))


def counterparts(catalogue: pa.Table, reference: pa.Table) -> pa.Table:
    """Of a part of a catalogue, the sources that a row of the reference may stand for, by key or position."""
    keys = [name for name in ("source_id", "iers_name") if name in reference.column_names]
    ways = [reference.drop_columns(keys[:count]) for count in range(len(keys) + 1)]
    found = [match_reference(catalogue, way)["source_id"].to_numpy() for way in ways if way.num_columns]
    return catalogue.filter(np.isin(catalogue["source_id"], np.concatenate(found)))


def rotate_catalogue(catalogue: pa.Table, rotation: FrameRotation, ref_epoch: float) -> pa.Table:
    """Positions, proper motions, and the errors and correlations that the table has, in the new frame."""
    names = ("ra", "dec", "pmra", "pmdec")
    ra, dec, pmra, pmdec = (floats(catalogue, name) for name in names)
    columns = dict(zip(names, rotate_sources(ra, dec, pmra, pmdec, rotation, ref_epoch), strict=True))
    p, _, r = triad(ra, dec)
    turned = rotate_covariances(covariances(catalogue, CARRIED), triad_turns(r, p, rotation, ref_epoch))
    columns |= uncertainty_columns(turned, {name: stated(catalogue, f"{name}_error") for name in CARRIED})
    changed = {
        name: np.where(stated(catalogue, name) & np.isfinite(new), new, floats(catalogue, name))
        for name, new in columns.items()
        if name in catalogue.column_names
    }
    return with_floats(catalogue, changed)


def _key(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """IERS names are written both as `0002-478` and as `IERS B0002-478`."""
    if column.type != pa.string():
        return column
    return pc.replace_substring_regex(
        pc.utf8_trim_whitespace(column), r"^(IERS\s*)?B?", "", max_replacements=1
    )


def _nearest(catalogue: pa.Table, reference: pa.Table, radius_mas: float) -> tuple[Ints, Floats]:
    """The catalogue's row, or -1, and the distance. Stars are compared at the catalogue's epoch."""
    epochs = floats(catalogue, "ref_epoch")[stated(catalogue, "ref_epoch")]
    if len(epochs) and {"ref_epoch", "pmra", "pmdec"} <= set(reference.column_names):
        reference = propagate(reference, epochs[0])
    ours, theirs = (triad(floats(table, "ra"), floats(table, "dec"))[2] for table in (catalogue, reference))
    placed = np.flatnonzero(np.isfinite(ours).all(axis=1))
    distances, found = KDTree(ours[placed]).query(theirs, distance_upper_bound=radius_mas * MAS)
    return np.append(placed, -1)[found], distances


def _without_ids(table: pa.Table) -> pa.Table:
    return table.drop_columns("source_id") if "source_id" in table.column_names else table


def _with_ids(table: pa.Table, ids: pa.Array | pa.ChunkedArray) -> pa.Table:
    return pa.table([ids, *_without_ids(table).columns], ["source_id", *_without_ids(table).column_names])
