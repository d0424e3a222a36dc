"""Making or extending a database of epoch astrometry."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arguments import InMemory, TableLike
from ..config import Attitude, Mission, Settings, overlay
from ..engine import flat
from ..engine.executor import Executor, Threads
from ..engine.source_files import with_columns
from ..errors import InputError
from ..formats.side import Kind, NamedTable, read_side_table
from ..formats.side.catalogue import role
from ..ingest.chunks import Chunk
from ..ingest.column_notes import ColumnNotes
from ..ingest.partitions import new_state, write_partitions
from ..models.attitude.model import zero_correction
from ..models.instrument import epoch_line_numbers, epoch_lines
from ..models.sources import column
from ..models.units import SECOND_NS
from ..solver import configure
from ..solver.options import SolveOptions
from ..solver.stored_attitude import reference_for
from ..store.folder import Writer
from ..store.state import EPOCHS, State
from .archive.reader import OBSERVATIONS, SOURCES, EpochGroup, epoch_groups

log = logging.getLogger("agisdb")

DR4_REF_EPOCH = 2017.5
TRANSITS_PER_KNOT = 200  # of a corrective attitude, unless its knot interval is set
LINE_COLUMNS = ("fov", "ccd_row", "strip", "gate")
_RENAMED = {"line": "line_given", "row": "row_given"}  # the partitions use these names themselves
_VELOCITIES = Kind(
    "radial_velocities",
    (role("source_id", required=True, complete=True), role("radial_velocity", required=True)),
    signature=("radial_velocity",),
)


def read_radial_velocities(given: TableLike | None) -> NamedTable | None:
    """One velocity for each source, for the perspective term."""
    if given is None:
        return None
    read = read_side_table(given, _VELOCITIES)
    table = read.table
    speed = column(table, "radial_velocity", np.nan)
    first = pc.index_in(table["source_id"], table["source_id"]).to_numpy()
    differs = (speed != speed[first]) & ~(np.isnan(speed) & np.isnan(speed[first]))
    read.refuse(differs, "source_id", "is listed twice, with different radial velocities")
    read.tell()
    return NamedTable(read.name, table.filter(~np.isnan(speed)))


def with_velocities(sources: pa.Table, velocities: pa.Table | None) -> pa.Table:
    """Of a source listed twice, the first counts."""
    if velocities is None:
        return sources
    known = velocities["radial_velocity"].take(pc.index_in(sources["source_id"], velocities["source_id"]))
    return with_columns(sources, {"radial_velocity": known})


def warn_if_unmatched(velocities: NamedTable, source_ids: Iterable[pa.ChunkedArray]) -> None:
    """A table may well list more sources than the data have, so only a total miss is suspect."""
    listed = velocities.table["source_id"]
    if not any(pc.any(pc.is_in(ids, listed)).as_py() for ids in source_ids):
        log.warning(
            f"{velocities.name}: none of its {len(listed):,} radial velocities belongs to a source of the "
            f"epoch astrometry, so none is used. Identifiers differ between data releases."
        )


def chunk_of(group: EpochGroup, velocities: pa.Table | None) -> Chunk:
    """Field, CCD and gate become the number of an observation line."""
    rows = group.observations
    rows = rows.rename_columns([_RENAMED.get(name, name) for name in rows.column_names])
    observations = with_columns(rows.drop_columns(list(LINE_COLUMNS)), {"line": epoch_line_numbers(rows)})
    return Chunk(with_velocities(group.sources, velocities), observations)


def stored_groups(state: State) -> Iterator[EpochGroup]:
    """The inverse of ``chunk_of``, for each partition."""
    for partition in state.partitions:
        rows = flat.read_flat(partition, state.tables["observation_columns"].column_names)
        lines = state.tables["lines"]
        lines = lines.take(np.searchsorted(lines["line"].to_numpy(), rows["line"].to_numpy()))
        strips = lines["strip"].dictionary_encode().cast(OBSERVATIONS.field("strip").type)
        rows = with_columns(
            rows.drop_columns("line"), {name: lines[name] for name in LINE_COLUMNS} | {"strip": strips}
        )
        given = {stored: name for name, stored in _RENAMED.items()}
        rows = rows.rename_columns([given.get(name, name) for name in rows.column_names])
        others = [name for name in rows.column_names if name not in OBSERVATIONS.names]
        yield EpochGroup(partition.sources.select(SOURCES.names), rows.select([*OBSERVATIONS.names, *others]))


def _stored_velocities(state: State) -> pa.Table:
    """Those of the sources, then those that were given for sources yet to come."""
    tables = [each.table("astrometry").select(["source_id", "radial_velocity"]) for each in state.partitions]
    if "radial_velocities" in state.tables:
        tables.append(state.tables["radial_velocities"])
    return pa.concat_tables(tables).drop_null()


def _unused(velocities: pa.Table, state: State) -> pa.Table:
    ids = pa.concat_tables(each.sources.select(["source_id"]) for each in state.partitions)["source_id"]
    return velocities.filter(pc.invert(pc.is_in(velocities["source_id"], ids)))


def epoch_settings(
    first_ns: int, last_ns: int, n_transits: int, changes: Mapping[str, Any], origin: object
) -> Settings:
    mission = Mission(
        start_tcb_ns=first_ns, end_tcb_ns=last_ns + SECOND_NS, ref_epoch=DR4_REF_EPOCH, deflectors=()
    )
    interval_s = (mission.end_tcb_ns - first_ns) / SECOND_NS / max(1, n_transits // TRANSITS_PER_KNOT)
    settings = Settings(mission=mission, attitude=Attitude(knot_interval_s=interval_s, initial_error_mas=0))
    settings = configure.changed_settings(settings, changes, origin)
    if settings.mission.start_tcb_ns > first_ns or settings.mission.end_tcb_ns < last_ns:
        raise InputError(f"{origin}: [mission] does not span the observations, {first_ns} to {last_ns}")
    return settings


def import_epochs(
    paths: Sequence[Path | InMemory],
    changes: tuple[Mapping[str, Any], object],
    given_velocities: NamedTable | None,
    writer: Writer,
    executor: Executor,
) -> State:
    """A database that is extended keeps its settings and radial velocities; its solution starts anew."""
    before, velocities = writer.committed, [given_velocities.table] if given_velocities else []
    earlier: Iterable[EpochGroup] = ()
    if before is not None:
        velocities.append(_stored_velocities(before))
        earlier = stored_groups(before)
    known = pa.concat_tables(velocities).combine_chunks() if velocities else None
    progress, executor.on_task = executor.on_task, None
    notes = ColumnNotes(before)
    groups = epoch_groups(
        paths,
        keep_others=True,
        scratch=writer.scratch,
        earlier=earlier,
        on_progress=progress,
        run=executor.map if isinstance(executor, Threads) else map,
        on_others=partial(notes.add, "observations"),
    )
    state = new_state(writer, EPOCHS, epoch_settings(0, 0, 0, {}, None))
    if before is not None:
        state = state.with_tables(iterations=before.tables["iterations"])
    chunks = (chunk_of(group, known) for group in groups)
    state, written = write_partitions(state, chunks, np.array([0, 1]), writer, executor)
    executor.on_task = progress
    if given_velocities:
        warn_if_unmatched(given_velocities, (each.sources["source_id"] for each in state.partitions))
    if known is not None:
        state = state.with_tables(radial_velocities=_unused(known, state))
    summary, own = state.tables["partitions"], overlay(before.notes["given"] if before else {}, changes[0])
    span = pc.min(summary["obs_time_tcb_min"]).as_py(), pc.max(summary["obs_time_tcb_max"]).as_py()
    settings = epoch_settings(
        *span, sum(int(each.coverage[1].clip(0).sum()) for each in written), own, changes[1]
    )
    lines = epoch_lines(np.unique(np.concatenate([each.lines for each in written])))
    state = notes.kept_in(state).with_settings(settings).with_tables(lines=lines)
    state = state.with_notes(solution=SolveOptions.of(state).as_notes(), given=own)
    knots = configure.knots_for(state, executor)
    state = configure.with_attitude(state, zero_correction(knots))
    try:
        reference_for(state, None)  # refuses any
        return configure.with_calibration(state, writer, executor)
    except InputError as error:
        raise InputError(f"{changes[1]}: {error}") from None
