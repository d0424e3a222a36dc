"""Aligning a database's sources and attitude to its reference sources."""

import logging
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine import source_files
from ...engine.executor import Executor, Shared, one_blas_thread
from ...engine.source_files import SourceTables, matrices_of, triangles, with_columns
from ...errors import InputError
from ...models.attitude.model import greville_years
from ...models.sources import state_of
from ...solver.configure import restarted
from ...solver.parameters import held_by_prior
from ...solver.stored_attitude import REFERENCE, coefficient_table, has_reference, spline_of
from ...store.files import FileEntry, FileSet
from ...store.folder import Writer
from ...store.state import Partition, State
from ...udfs.support.jit import Ints
from ...udfs.support.tuples import SOLVED
from .fit import COMPONENTS, FrameFit, fit_frame
from .rotation import FrameRotation, rotate_attitude, rotate_covariances, rotate_state, triad_turns

if TYPE_CHECKING:
    from ...formats.side import NamedTable

log = logging.getLogger("agisdb")

_FIVE = ("ra", "dec", "parallax", "pmra", "pmdec")


def _solved_rows(source_ids: Ints, partition: Partition) -> pa.Table:
    """The wanted sources that have a solution, with gaia_source's columns."""
    tables = SourceTables.of(partition)
    assert tables.fits is not None
    wanted = pc.and_(
        pc.is_in(tables.fits["source_id"], pa.array(source_ids)), pc.equal(tables.fits["status"], SOLVED)
    )
    covariance = matrices_of(tables.fits["covariance"])[wanted.to_numpy()]
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    columns = {f"{name}_error": errors[:, k].copy() for k, name in enumerate(_FIVE)}
    for j, k in zip(*np.triu_indices(5, 1), strict=True):
        columns[f"{_FIVE[j]}_{_FIVE[k]}_corr"] = covariance[:, j, k] / (errors[:, j] * errors[:, k])
    return with_columns(tables.astrometry.filter(wanted), columns)


def frame_sources(state: State, executor: Executor) -> pa.Table:
    source_ids = state.tables["reference"]["source_id"].to_numpy()
    return pa.concat_tables(executor.map(partial(_solved_rows, source_ids), state.partitions))


def _counterparts(shared: Shared[pa.Table], ref_epoch: float, partition: Partition) -> pa.Table:
    from .catalogues import counterparts

    reference, sources = shared.get(), partition.sources
    columns = {"ref_epoch": np.full(sources.num_rows, ref_epoch)}
    columns |= {name: sources[name] for name in {"iers_name"} & set(sources.column_names)}
    catalogue = with_columns(partition.table("astrometry").select(["source_id", "ra", "dec"]), columns)
    return counterparts(catalogue, reference)


def with_reference(state: State, reference: pa.Table, origin: object, executor: Executor) -> State:
    """Those of its rows that have a counterpart take the place of the stored reference."""
    from .catalogues import MATCH_RADIUS_MAS, match_reference  # It brings all readers of files.

    task = partial(_counterparts, executor.share(reference), state.settings.mission.ref_epoch)
    candidates = pa.concat_tables(executor.map(task, state.partitions))
    if not candidates.num_rows:
        raise InputError(
            f"{origin}: no source matches one of {state.root}, by source_id, by iers_name, "
            f"or by a position within {MATCH_RADIUS_MAS:g} mas"
        )
    return state.with_tables(reference=match_reference(candidates, reference))


def fit_table(fit: FrameFit, acceleration: bool) -> pa.Table:
    """One row for each component; one that the reference does not fix has no error."""
    names = COMPONENTS[: 9 if acceleration else 6]
    values = [*fit.rotation.orientation_mas, *fit.rotation.spin_mas_yr, *fit.acceleration_mas_yr]
    log.info(f"{fit.n_sources:,} reference sources, of which {fit.n_outliers:,} are outliers.")
    if 2 * fit.n_moving > (at_rest := fit.n_non_rotating + fit.n_position):
        log.warning(
            f"{fit.n_moving:,} of the {at_rest:,} reference sources without pmra and pmdec move like "
            "stars, but are taken for quasars at rest, so the result is wrong. Give their proper motions, or "
            "leave them out."
        )
    if fit.undetermined:
        log.warning(f"The reference does not fix {', '.join(fit.undetermined)}; left at zero.")
    return pa.table(
        {
            "component": names,
            "value": values[: len(names)],
            "error": pa.array(fit.errors[: len(names)], mask=np.isin(names, fit.undetermined)),
            "unit": ["mas" if name.startswith("orientation") else "mas/yr" for name in names],
        }
    )


def _rotate(rotation: FrameRotation, targets: tuple[FileSet, ...], partition: Partition) -> list[FileEntry]:
    astrometry = partition.table("astrometry")
    before = state_of(astrometry)
    tables = [source_files.with_state(astrometry, rotate_state(before, rotation, rotation.epoch))]
    if len(targets) > 1:
        fits, turns = (
            partition.table("fits"),
            triad_turns(before[:, :3], before[:, 3:6], rotation, rotation.epoch),
        )
        turned = {
            name: triangles(rotate_covariances(matrices_of(fits[name]), turns))
            for name in ("covariance", "normal")
        }
        tables.append(with_columns(fits, turned))
    return [
        source_files.save(target, partition, table) for target, table in zip(targets, tables, strict=True)
    ]


def rotated(
    state: State, rotation: FrameRotation, writer: Writer, executor: Executor, *, covariances: bool = True
) -> State:
    """The rotation's epoch must be the reference epoch."""
    targets = tuple(
        writer.new_set(kind) for kind in ("astrometry", "fits")[: 1 + (covariances and state.has("fits"))]
    )
    files = executor.map(partial(_rotate, rotation, targets), state.partitions)
    prefix = REFERENCE if has_reference(state) else ""
    spline = spline_of(state, prefix)
    coefficients = rotate_attitude(spline.coefficients, greville_years(spline.knots), rotation)
    state = state.with_files(entry for own in files for entry in own)
    return state.with_tables(**{prefix + "attitude": coefficient_table(coefficients)})


def aligned(
    state: State,
    writer: Writer,
    executor: Executor,
    iteration: int,
    *,
    acceleration: bool | None = None,
    covariances: bool = True,
) -> tuple[State, FrameFit]:
    """The choice of ``acceleration`` is remembered, so that later solves keep the frame."""
    acceleration = state.notes.get("fit_acceleration", False) if acceleration is None else acceleration
    ref_epoch = state.settings.mission.ref_epoch
    fit = fit_frame(
        frame_sources(state, executor), state.tables["reference"], ref_epoch, acceleration=acceleration
    )
    if (held := held_by_prior(state)).any():
        turn = (np.eye(6) - held) @ [*fit.rotation.orientation_mas, *fit.rotation.spin_mas_yr]
        fit = replace(fit, rotation=FrameRotation(turn[:3], turn[3:], ref_epoch))
    row: dict[str, float | None] = {
        "iteration": iteration,
        "ref_epoch": ref_epoch,
        "n_sources": fit.n_sources,
        "n_outliers": fit.n_outliers,
    }
    parts = [
        ("orientation", fit.rotation.orientation_mas, fit.orientation_error_mas),
        ("spin", fit.rotation.spin_mas_yr, fit.spin_error_mas_yr),
        ("acceleration", fit.acceleration_mas_yr, fit.acceleration_error_mas_yr),
    ]
    for name, values, errors in parts[: 2 + acceleration]:
        for axis, value, error in zip("xyz", values, errors, strict=True):
            known = np.isfinite(error) and f"{name}_{axis}" not in fit.undetermined
            row |= {f"{name}_{axis}": value, f"{name}_{axis}_error": error if known else None}
    state = rotated(state, fit.rotation, writer, executor, covariances=covariances)
    return state.with_rows("frame_rotations", [row]).with_notes(fit_acceleration=acceleration), fit


def during_solve(state: State, writer: Writer, executor: Executor, covariances: bool) -> State:
    """What a solve calls between its runs, and at its end."""
    if "reference" not in state.tables or np.array_equal(held_by_prior(state), np.eye(6)):
        return state
    return aligned(state, writer, executor, state.iteration + 1, covariances=covariances)[0]


def rotate(
    writer: Writer, executor: Executor, reference: "NamedTable | None", acceleration: bool | None
) -> pa.Table:
    """Align the committed solution, to a new reference if one is given, and commit it."""
    state = writer.state
    if not state.is_mission:
        raise InputError(
            f"{state.root} holds epoch astrometry, whose frame is fixed: "
            "export its catalogue, and rotate that file"
        )
    if not state.has("fits"):
        raise InputError(f"{state.root} has no solution yet: run `agisdb solve` first")
    if held_by_prior(state).any():
        raise InputError(
            f"{state.root} is in the frame of its prior: export its catalogue and rotate that file, or "
            "rotate the prior and solve with it"
        )
    if reference is not None:
        state = with_reference(state, reference.table, reference.name, executor)
    if "reference" not in state.tables:
        raise InputError(f"{state.root} has no reference sources: give a table of them, with --reference")
    with one_blas_thread():
        state, fit = aligned(state, writer, executor, state.iteration, acceleration=acceleration)
    if not fit.n_sources:
        raise InputError(
            f"{reference.name if reference else state.root}: none of the reference sources has a solution"
        )
    writer.commit(restarted(state))
    return fit_table(fit, state.notes["fit_acceleration"])
