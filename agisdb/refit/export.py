"""A database as DR4 epoch astrometry, such that a five-parameter fit gives its catalogue back.

A mission's observation equation has the derivatives s (sin a, cos a, f, t sin a, t cos a). The scale s holds
sec(zeta), aberration and perspective. Divided by s it is an equation of the archive's form, with the scan
angle a, the parallax factor f, the barycentric time t, the residual R / s and the error 1 / (s sqrt(weight)).
The centroid is that residual plus the linear model of the source at J2017.5, where ra0 and dec0 are its
position. The normal equations are then those of the mission, whose solution leaves no step to take.

The error so defined includes the downweight and both excess noises. A measurement across scan is an equation
of the same form, whose angle is 90 degrees from the scan. It takes the transit_id -1 - id, because readers
drop a second row of the same transit and CCD.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..engine.executor import Threads
from ..engine.source_files import with_columns
from ..errors import InputError
from ..models.propagation import propagate
from ..models.sources import column
from ..models.sphere import dot, triad
from ..models.units import YEAR_NS, year_to_ns
from ..query.descriptions import imported
from ..query.equations import Equations, linearised
from ..query.residuals import OF_LINE, Observations, Piece
from ..query.session import Session
from ..store.state import Partition
from ..udfs.support.jit import Ints
from .archive.schema import OBSERVATIONS, SOURCES, STRIPS, EpochGroup
from .archive.writer import write_epochs

DR4_EPOCH = 2017.5
_LEAST_WEIGHT = 1e-24  # per mas^2: an error of 1e12 mas


def epoch_groups_of(shared: Observations, across_scan: bool) -> Iterator[EpochGroup]:
    task = partial(_of_mission, across_scan) if shared.state.is_mission else stored_epochs
    return Threads().map(partial(task, shared), iter(shared.state.partitions))


def _typed(columns: dict, schema: pa.Schema) -> pa.Table:
    """The schema's columns, empty where they are not given, and then the others."""
    given = pa.table(columns)
    known = {
        field.name: given[field.name].cast(field.type, safe=False)
        if field.name in columns
        else pa.nulls(len(given), field.type)
        for field in schema
    }
    return pa.table(known | {name: given[name] for name in columns if name not in known})


def _strips(strips: pa.Array) -> pa.Array:
    """A strip that Gaia does not have has no place in the archive's arrays."""
    return pa.DictionaryArray.from_arrays(
        pc.index_in(strips.cast(pa.string()), STRIPS).cast(pa.int8()), STRIPS
    )


def stored_epochs(
    shared: Observations, partition: Partition, places: Ints | None = None, *, keep_others: bool = True
) -> EpochGroup:
    """As imported, with the solved calibration and attitude correction added to the centroids."""
    piece, tables = Piece(shared, partition, places), shared.state.tables
    stored = {
        name: each.name for name, each in shared.stored.items() if keep_others or name in OBSERVATIONS.names
    }
    piece.load([*stored, *OF_LINE])
    columns = {given: piece.column(name) for name, given in stored.items()}
    columns |= {name: piece.column(name) for name in OF_LINE} | {"strip": _strips(piece.column("strip"))}
    solved = (tables["calibration"]["value"], tables["attitude"]["qx"], tables["global_parameters"]["value"])
    if any(values.to_numpy().any() for values in solved):
        columns["centroid_pos_al"] = pa.array(piece.corrected_centroids(), from_pandas=True)
    return EpochGroup(
        partition.sources.select(SOURCES.names).take(piece.places), _typed(columns, OBSERVATIONS)
    )


def _of_mission(across_scan: bool, shared: Observations, partition: Partition) -> EpochGroup:
    piece, ref_epoch = Piece(shared, partition), shared.state.settings.mission.ref_epoch
    copied = ("transit_id", "obs_time_tcb", "mu", *OF_LINE)
    piece.load([*copied, "residual_al"])
    found = linearised(piece, shared.job)
    order = np.argsort(found.observation, kind="stable")
    found = Equations(
        *(values[..., order if across_scan else order[~found.is_across[order]]] for values in found)
    )
    columns = {name: piece.column(name).take(found.observation) for name in copied}
    columns["strip"] = _strips(columns["strip"])
    before = partition.table("astrometry")
    before = with_columns(before, {"ref_epoch": np.full(before.num_rows, ref_epoch)})
    after = before if ref_epoch == DR4_EPOCH else propagate(before, DR4_EPOCH)
    columns |= _local_plane(found, columns["obs_time_tcb"].to_numpy(), before, after, ref_epoch)
    sources = {name: partition.sources[name] for name in ("source_id", "nu_eff", "phot_g_mean_mag")} | {
        "n_obs": np.bincount(found.source, minlength=after.num_rows),
        "ra0": after["ra"],
        "dec0": after["dec"],
        "agis_source_excess_noise": np.zeros(after.num_rows),
    }
    if across_scan:
        ids = columns["transit_id"].to_numpy()
        columns |= {"transit_id": np.where(found.is_across, ~ids, ids), "across_scan": found.is_across}
    return EpochGroup(_typed(sources, SOURCES), _typed(columns, OBSERVATIONS))


def _local_plane(
    found: Equations, times_ns: np.ndarray, before: pa.Table, after: pa.Table, ref_epoch: float
) -> dict[str, np.ndarray]:
    by_ra, by_dec, by_parallax, by_pmra, by_pmdec = found.design[:5]
    scale = np.hypot(by_ra, by_dec)
    # North turns as a source moves from one epoch to the other.
    (east, north, _), (_, new_north, _) = (triad(column(t, "ra"), column(t, "dec")) for t in (before, after))
    angle = np.arctan2(by_ra, by_dec) - np.arctan2(dot(new_north, east), dot(new_north, north))[found.source]
    years = (by_pmra * by_ra + by_pmdec * by_dec) / scale**2
    delay_ns = (years * YEAR_NS - (times_ns - year_to_ns(ref_epoch))).astype(np.float32)
    years = ((times_ns - year_to_ns(DR4_EPOCH)) + delay_ns.astype(float)) / YEAR_NS
    factor = (by_parallax / scale).astype(np.float32)
    parallax, pmra, pmdec = (column(after, name)[found.source] for name in ("parallax", "pmra", "pmdec"))
    model = parallax * factor + years * (pmra * np.sin(angle) + pmdec * np.cos(angle))
    return {
        "obs_time_bary_corr": delay_ns,
        "centroid_pos_al": model + found.residual / scale,
        "centroid_pos_error_al": 1 / (scale * np.sqrt(np.maximum(found.weight, _LEAST_WEIGHT))),
        "scan_pos_angle": (np.degrees(angle) + 180) % 360 - 180,
        "parallax_factor_al": factor,
        "colour_factor_al": np.zeros(len(scale)),
        "used_by_agis_al": found.weight > _LEAST_WEIGHT,
    }


def export_epochs(session: Session, path: Path, across_scan: bool) -> None:
    if session.state.is_mission and not session.state.has("fits"):
        raise InputError(
            f"{session.state.root} is not solved: epoch astrometry needs its attitude and calibration"
        )
    names = [] if session.state.is_mission else session.state.tables["observation_columns"].column_names
    notes = imported(session.state, "observations", names)
    write_epochs(epoch_groups_of(session.observations, across_scan), path, *notes)
