"""A mission's sources, in HEALPix order on disk. Memory holds 16 bytes for each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..analysis.frame.catalogues import counterparts, match_reference
from ..analysis.frame.reference import read_reference
from ..engine.source_files import start_astrometry
from ..errors import InputError
from ..formats.tables import Column, find_table, stream_table
from ..models.healpix import pixel_of
from ..models.sources import column
from ..store.files import storage_errors
from ..udfs.support.jit import Ints
from .column_notes import ColumnNotes
from .mission_tables import FLOAT, further_columns, refuse, refuse_gaps, stacked, table_path

SOURCES = (
    Column("source_id", pa.int64()),
    Column("ra", FLOAT, "deg"),
    Column("dec", FLOAT, "deg"),
    Column("parallax", FLOAT, "mas", required=False),
    Column("pmra", FLOAT, "mas/yr", required=False),
    Column("pmdec", FLOAT, "mas/yr", required=False),
    Column("radial_velocity", FLOAT, "km/s", required=False),
    Column("phot_g_mean_mag", FLOAT, "mag", required=False),
    Column("nu_eff", FLOAT, "1/um", required=False),
)
OWN_SOURCE_COLUMNS = ("n_obs", "n_transits", "healpix")
RUN_BYTES = 32 << 20


class Sources(NamedTuple):
    given: pa.Table
    astrometry: pa.Table  # row for row, the values to go on from


def checked_sources(folder: Path, notes: ColumnNotes) -> Iterator[Sources]:
    path, ids, before = table_path(folder, "sources"), [], 0
    for rows in stream_table(path, SOURCES):
        refuse_gaps(path, rows, SOURCES, before)
        for name, limit in (("dec", 90), ("ra", 360)):
            cause = f"is outside -{limit} to {limit} degrees"
            refuse(path, np.abs(column(rows, name)) > limit, rows, name, cause, before)
        known = [each.name for each in SOURCES if each.name in rows.column_names]
        others = further_columns(rows.drop_columns(known), [*known, *OWN_SOURCE_COLUMNS])
        notes.add("sources", others.schema, path)
        given = pa.table([*rows.select(known).columns, *others.columns], [*known, *others.column_names])
        yield Sources(given, start_astrometry(given, False))
        ids.append(rows["source_id"].to_numpy().copy())
        before += rows.num_rows
    if not before:
        raise InputError(f"{path}: the table has 0 rows, and needs 1 or more")
    _refuse_repeats(path, np.concatenate(ids))


def _refuse_repeats(path: Path, ids: Ints) -> None:
    ascending = np.sort(ids)
    if (ascending[1:] == ascending[:-1]).any():
        is_repeat = np.ones(len(ids), bool)
        is_repeat[np.unique(ids, return_index=True)[1]] = False
        refuse(path, is_repeat, pa.table({"source_id": ids}), "source_id", "is listed twice")


def _in_sky_order(parts: Iterable[Sources]) -> tuple[Sources, Ints]:
    """With their pixels."""
    joined = Sources(*map(stacked, zip(*parts, strict=True)))
    pixels = pixel_of(column(joined.given, "ra"), column(joined.given, "dec")).astype(np.int32)
    order = np.lexsort((joined.given["source_id"].to_numpy(), pixels))
    return Sources(*(table.take(order) for table in joined)), pixels[order]


def _rows_of(run: Path, start: int, stop: int) -> Sources:
    def copied(path: Path) -> pa.Table:
        with storage_errors(path, "read"), pa.memory_map(str(path)) as file:
            return pa.ipc.open_file(file).read_all().take(np.arange(start, stop))

    return Sources(*(copied(run.with_suffix(f".{name}")) for name in Sources._fields))


@dataclass(frozen=True)
class SourceRange:
    """Neighbouring sources: where they stand in each run."""

    rows: list[tuple[Path, int, int]]

    def read(self) -> Sources:
        return _in_sky_order(_rows_of(*each) for each in self.rows)[0]


class SortedSources:
    """A source's rank is its place in the order of pixel and source_id."""

    def __init__(self, parts: Iterable[Sources], stem: Path) -> None:
        self._runs: list[Path] = []
        keys = [self._set_down(held, stem) for held in _bundled(parts)]
        sizes, (ids, pixels) = [len(own) for own, _ in keys], map(np.concatenate, zip(*keys, strict=True))
        del keys
        ranks = np.empty(len(ids), np.uint32)
        ranks[np.lexsort((ids, pixels))] = np.arange(len(ids), dtype=np.uint32)
        self._ranks_in_runs = np.split(ranks, np.cumsum(sizes)[:-1])
        self._ranks = ranks[np.argsort(ids)]
        ids.sort()
        self._ids = ids

    def _set_down(self, held: list[Sources], stem: Path) -> tuple[Ints, Ints]:
        sources, pixels = _in_sky_order(held)
        self._runs.append(run := stem.with_name(f"{stem.name}-{len(self._runs)}"))
        for name, table in zip(Sources._fields, sources, strict=True):
            path = run.with_suffix(f".{name}")
            with (
                storage_errors(path, "write"),
                path.open("wb") as file,
                pa.ipc.new_file(file, table.schema) as out,
            ):
                out.write_table(table.combine_chunks())
        return sources.given["source_id"].to_numpy().copy(), pixels

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[Sources]:
        for run, ranks in zip(self._runs, self._ranks_in_runs, strict=True):
            yield _rows_of(run, 0, len(ranks))

    def ranks_of(self, source_ids: Ints) -> Ints:
        """-1 for a stranger."""
        place = np.minimum(np.searchsorted(self._ids, source_ids), len(self) - 1)
        return np.where(self._ids[place] == source_ids, self._ranks[place].astype(np.int64), -1)

    def id_of(self, rank: int) -> int:
        return int(self._ids[np.argmax(self._ranks == rank)])

    def between(self, first: int, end: int) -> SourceRange:
        ends = np.array([first, end], np.uint32)
        runs = zip(self._runs, self._ranks_in_runs, strict=True)
        places = ((run, np.searchsorted(ranks, ends)) for run, ranks in runs)
        return SourceRange([(run, int(start), int(stop)) for run, (start, stop) in places])


def _bundled(parts: Iterable[Sources]) -> Iterator[list[Sources]]:
    held, size = list[Sources](), 0
    for part in parts:
        held.append(part)
        if (size := size + part.given.nbytes + part.astrometry.nbytes) >= RUN_BYTES:
            yield held
            held, size = [], 0
    if held:
        yield held


def matched_reference(folder: Path, sources: SortedSources) -> pa.Table | None:
    if (path := find_table(folder, "reference")) is None:
        return None
    # A folder's reference sources are quasars at rest by the format's definition, so that needs no notice.
    reference = read_reference(path, tell_assumptions=False).table
    candidates = stacked(counterparts(part.given, reference) for part in sources)
    if not candidates.num_rows:
        raise InputError(f"{path}: none of its sources is in the table sources")
    return match_reference(candidates, reference).sort_by("source_id")
