"""Choosing the primary sources (Lindegren et al. 2012, A&A 538, A78, Sect. 6.2).

The steps in sql/selection run in a scratch database, which spills to disk.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ..engine import source_files
from ..engine.executor import Executor, available_cores
from ..engine.resources import Resources
from ..engine.source_files import MIN_TRANSITS, SourceTables
from ..errors import InputError
from ..models.healpix import LEVEL
from ..models.sources import column
from ..solver.configure import restarted
from ..solver.options import refuse_orbits
from ..sql import statement
from ..store.files import FileEntry, FileSet, attached, storage_errors
from ..store.folder import Writer
from ..store.state import Partition, State
from ..udfs.support.tuples import SOLVED

log = logging.getLogger("agisdb")

STEPS = ("by_density", "by_magnitude", "by_weight", "outcome")
MAX_RELEGATION = 1.4
SKY_DEG2 = 129_600 / math.pi
# By default, cells are the smallest that hold this many sources on average, down to the paper's level.
SOURCES_PER_CELL, FINEST_DEFAULT_LEVEL = 50, 7
DEFAULT_SHARE = 0.02  # of the mean density; with much more, the Galactic poles would need their binaries
RANKING_BYTES = 1 << 30  # unless a memory limit is given
_MOST_SOURCES = 1 << 62

MagnitudeBin = tuple[float, float, int]  # from G, up to G, and the least number of primary sources


@dataclass(frozen=True)
class Criteria:
    target: int | None
    max_relegation: float
    min_density_deg2: float | None
    level: int | None
    magnitude_bins: Sequence[MagnitudeBin]
    noise_floor_mas: float

    def __post_init__(self) -> None:
        rules = (
            ("the target", self.target, 1, _MOST_SOURCES, "1 or more"),
            ("the largest relegation factor", self.max_relegation, 1, math.inf, "1 or more"),
            ("the least density", self.min_density_deg2, 0, 1e12, "from 0 to 1e12 per square degree"),
            ("the HEALPix level", self.level, 0, LEVEL, f"from 0 to {LEVEL}"),
            ("the noise floor", self.noise_floor_mas, 0, 1e6, "from 0 to 1e6 mas"),
        )
        for name, value, least, most, allowed in rules:
            if value is not None and not least <= value <= most:
                raise InputError(f"{name} must be {allowed}, not {value}")
        for bright, faint, minimum in self.magnitude_bins:
            if not (bright < faint and 0 <= minimum <= _MOST_SOURCES):
                raise InputError(
                    f"magnitude bin {bright:g}:{faint:g}:{minimum}: give the bright end, the faint end, "
                    "and a number of sources"
                )
        for first, second in pairwise(sorted(self.magnitude_bins)):
            if second[0] < first[1]:
                raise InputError(f"the magnitude bins from {first[0]:g} and from {second[0]:g} overlap")

    def cells(self, n_sources: int) -> tuple[int, int]:
        """The HEALPix level, and the least number of primary sources in each of its cells."""
        wanted, level, density = min(self.target or n_sources, n_sources), self.level, self.min_density_deg2
        if level is None:
            level = int(np.clip(math.log(wanted / (12 * SOURCES_PER_CELL), 4), 0, FINEST_DEFAULT_LEVEL))
        cell_deg2 = SKY_DEG2 / (12 * 4**level)
        if density is None:
            return level, int(min(DEFAULT_SHARE * n_sources, wanted / 2) / SKY_DEG2 * cell_deg2)
        return level, math.ceil(density * cell_deg2 - 1e-9)


def select(writer: Writer, executor: Executor, criteria: Criteria, resources: Resources) -> pa.Table:
    """Commit a new selection, and count the sources by reason."""
    state = writer.state
    refuse_orbits(state, "primary sources")
    config: dict[str, Any] = {
        "threads": resources.threads or available_cores(),
        "memory_limit": f"{resources.memory_bytes or RANKING_BYTES}B",
    }
    state.verify_sizes()
    level, per_cell = criteria.cells(int(state.tables["partitions"]["n_sources"].to_numpy().sum()))
    variables = {
        "max_relegation": float(criteria.max_relegation),
        "per_cell": per_cell,
        "target": int(criteria.target or _MOST_SOURCES),
    }
    all_rows = None if state.is_mission else state.notes["solution"]["all_rows"]
    task = partial(_candidates, all_rows, level, float(criteria.noise_floor_mas))
    path = writer.scratch / "ranking.duckdb"
    with storage_errors(path, "write"), duckdb.connect(path, config=config) as con:
        con.execute(statement("store/no_progress_bar"))
        for name, value in variables.items():
            con.execute(statement("selection/set_variable", name=name), [value])
        con.execute(statement("selection/start"))
        for bright, faint, minimum in criteria.magnitude_bins:
            con.execute(statement("selection/add_magnitude_bin"), [bright, faint, minimum])
        for table in executor.map(task, state.partitions):
            con.from_arrow(table).insert_into("candidates")
        for step in STEPS:
            con.execute(statement(f"selection/{step}"))
        summary = con.sql(statement("selection/summary")).to_arrow_table()
        _check(state, criteria, summary)
        _tell_shortfalls(con, level, per_cell)
        rows = (
            (
                each,
                con.sql(
                    statement("selection/of_partition"), params={"partition": each.number}
                ).to_arrow_table(),
            )
            for each in state.partitions
        )
        files = list(executor.map(partial(_save, writer.new_set("selection")), rows))
    writer.commit(restarted(state).with_files(files).with_notes(selected_at=state.iteration))
    return summary


def _candidates(all_rows: bool | None, level: int, floor_mas: float, partition: Partition) -> pa.Table:
    """``all_rows`` is None for a mission."""
    tables, path = SourceTables.of(partition), partition.paths["observations"]
    sigmas, given = ("mission", {}) if all_rows is None else ("epoch", {"all_rows": all_rows})
    values = {"partition": partition.number, "shift": 2 * (LEVEL - level), "floor": floor_mas}
    query = statement("selection/candidates", sigmas=statement(f"selection/{sigmas}_sigmas"))
    with storage_errors(path, "read"), attached(path, "partition_file") as con:
        con.register("selection_sources", _fitted(tables))
        try:
            return con.sql(query, params=values | given).to_arrow_table()
        finally:
            con.unregister("selection_sources")


def _fitted(tables: SourceTables) -> pa.Table:
    """Before the first solve, no source has excess noise or downweights."""
    count, fits = tables.sources.num_rows, tables.fits
    if fits is None:
        fits = pa.table(
            {
                "status": np.full(count, SOLVED),
                "down_rows": pa.nulls(count, pa.list_(pa.uint32())),
                "down_values": pa.nulls(count, pa.list_(pa.float32())),
            }
        )
    usable = (fits["status"].to_numpy() == SOLVED) & (tables.sources["n_transits"].to_numpy() >= MIN_TRANSITS)
    columns = {name: tables.sources[name] for name in ("source_id", "healpix", "phot_g_mean_mag")}
    columns |= {name: fits[name] for name in ("down_rows", "down_values")}
    return pa.table(
        {"row": np.arange(count), "usable": usable, "excess": column(fits, "excess_variance"), **columns}
    )


def _check(state: State, criteria: Criteria, summary: pa.Table) -> None:
    count = sum(row["n_sources"] for row in summary.to_pylist() if row["is_primary"])
    if not count:
        raise InputError(
            f"{state.root}: no source has a solution with a relegation factor up to "
            f"{criteria.max_relegation:g}; the selection is unchanged"
        )
    if criteria.target is not None and count != criteria.target:
        cause = "the least numbers ask for more" if count > criteria.target else "no more are suitable"
        log.warning(f"{count:,} sources are primary instead of {criteria.target:,}: {cause}.")


def _tell_shortfalls(con: duckdb.DuckDBPyConnection, level: int, per_cell: int) -> None:
    ((filled, bins),), cells = con.sql(statement("selection/shortfalls")).fetchall(), 12 * 4**level
    if per_cell and filled < cells:
        log.warning(
            f"{cells - filled:,} of the {cells:,} cells at HEALPix level {level} have fewer than "
            f"{per_cell:,} sources to choose from."
        )
    for bright, faint, found, minimum in bins or ():
        log.warning(f"G = {bright:g} to {faint:g} has {found:,} sources to choose from, not {minimum:,}.")


def _save(target: FileSet, rows: tuple[Partition, pa.Table]) -> FileEntry:
    return source_files.save(target, *rows)
