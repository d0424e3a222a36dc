"""The tasks that run on each partition in a pass, and what they return."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import AgisError
from ..models.sources import column
from ..store.files import FileEntry, FileSet, save_array, storage_errors
from ..store.state import Partition
from ..udfs.adaptors import PartitionPass, new_context, to_batch
from ..udfs.passes import Context
from ..udfs.support.jit import Floats
from ..udfs.support.tuples import (
    FORMER,
    MEAN_WEIGHT,
    N_AL,
    OF_OBSERVATION,
    OF_SOURCE,
    ON_SKY,
    PRESENT,
    SOLVED,
    STATISTICS,
    Batch,
    Model,
    Sources,
    Task,
    Terms,
    Timeline,
)
from ..udfs.transits.layout import Plan
from ..udfs.weights import ARCHIVE, FORMAL
from . import source_files, transits
from .executor import Shared
from .scan import combined_sums, features_of, partition_sums, scanning
from .source_files import WEIGHT_COLUMNS, SourceTables
from .updates import Histogram, Updates

LARGEST_FORESEEN_MAS = 1e4  # A longer step is left to a pass, since a table might have it wrong.


class Parameters(NamedTuple):
    """All that is not a source's own."""

    model: Model
    timeline: Timeline
    terms: Terms
    source_model: str | None

    @property
    def needs_features(self) -> bool:
        kinds = np.concatenate([self.terms.row_kind, self.terms.key_kind])
        return bool(np.isin(kinds, (OF_SOURCE, OF_OBSERVATION, ON_SKY)).any())


class Job(NamedTuple):
    parameters: Parameters
    task: Task
    forget_weights: bool = False  # the stored ones are of another weighting
    step_factor: float = 1.0
    sample: int = 0  # parallax updates that each partition returns
    transits: tuple[Plan, Path] | None = None  # how to write the transit table, and in which folder


@dataclass(frozen=True)
class Outcome:
    """Of some partitions. Its size does not grow with their sources."""

    sums: pa.Table | None = None
    files: tuple[FileEntry, ...] = ()
    updates: Updates = field(default_factory=lambda: Updates.of(np.zeros((0, 5))))
    # The parallax updates over their errors.
    significance: Histogram = field(default_factory=lambda: Histogram.of(np.zeros(0)))
    sample: Floats = field(default_factory=lambda: np.zeros(0))
    objective: float = 0.0
    former_objective: float = 0.0  # under the weights that the pass found stored
    weight: float = 0.0  # the sum over all observations along scan, in 1 / mas^2
    n_sources: int = 0  # solved and primary, like the next
    n_transits: int = 0


def combine(parts: list[Outcome]) -> Outcome:
    sums = [part.sums for part in parts if part.sums is not None]
    totals = (
        "files",
        "updates",
        "significance",
        "objective",
        "former_objective",
        "weight",
        "n_sources",
        "n_transits",
    )
    return Outcome(
        sums=combined_sums(sums) if sums else None,
        sample=np.concatenate([part.sample for part in parts]),
        **{name: reduce(add, (getattr(part, name) for part in parts)) for name in totals},
    )


def after(first: Outcome, again: Outcome) -> Outcome:
    """Of a pass that had to be repeated: the sources' updates were made in the first."""
    return replace(
        again,
        updates=first.updates,
        significance=first.significance,
        sample=first.sample,
        former_objective=first.former_objective,
    )


def sources_for(job: Job, tables: SourceTables) -> Sources:
    excess = None
    if job.task.weights == ARCHIVE:
        excess = column(tables.sources, "agis_source_excess_noise") ** 2
    elif job.task.weights == FORMAL:
        excess = np.zeros(tables.sources.num_rows)
    elif job.forget_weights:
        excess = np.full(tables.sources.num_rows, np.nan)
    return source_files.kernel_sources(tables, job.parameters.source_model, excess)


def run(job: Job, partition: Partition, sources: Sources) -> tuple[PartitionPass, pa.Table]:
    model, timeline, terms, _ = job.parameters
    work = PartitionPass(model, timeline, terms, sources, job.task, job.transits and job.transits[0])

    def with_features(columns: Mapping[str, pa.ChunkedArray]) -> pa.Array:
        return work({**columns, "features": features_of(partition, columns["row"].to_numpy())})

    with scanning(partition, model.local_plane) as scan:
        return work, partition_sums(scan, with_features if job.parameters.needs_features else work)


def whole_batch(job: Job, partition: Partition) -> tuple[Context, Batch]:
    """A partition at once, for work that needs its rows and not their sums."""
    with scanning(partition, job.parameters.model.local_plane) as scan:
        lists = scan.to_arrow_table()
    columns = dict(zip(lists.column_names, lists.columns, strict=True))
    if job.parameters.needs_features:
        columns["features"] = features_of(partition, lists["row"].to_numpy())
    batch = to_batch(columns)
    return new_context(
        *job.parameters[:3], sources_for(job, SourceTables.of(partition, WEIGHT_COLUMNS)), batch
    ), batch


def evaluate(shared: Shared[Job], targets: tuple[FileSet, FileSet] | None, partition: Partition) -> Outcome:
    """An evaluating pass. The sources and their fits are updated only if there are ``targets`` for them."""
    job, tables = shared.get(), SourceTables.of(partition, WEIGHT_COLUMNS)
    sources = sources_for(job, tables)
    work, sums = run(job, partition, sources)
    if job.transits:
        transits.save(job.transits[1], partition, work.transit_table())
    step = job.step_factor * work.step[:, 0]
    files: tuple[FileEntry, ...] = ()
    solved = work.statistics[:, STATISTICS.index("status")] == SOLVED
    if targets is not None:
        astrometry = source_files.moved(tables.astrometry, step, job.parameters.source_model)
        fits = source_files.fits_table(tables.sources["source_id"], work)
        files = (
            source_files.save(targets[0], partition, astrometry),
            source_files.save(targets[1], partition, fits),
        )
    counted = solved & sources.primary
    objective = float(work.objective[counted, PRESENT].sum())
    return Outcome(
        sums,
        files,
        updates=Updates.of(step[counted]),
        significance=Histogram.of(step[counted, 2] * np.sqrt(work.normal[counted, 2, 2])),
        sample=step[:: -(-len(step) // job.sample), 2] if job.sample else np.zeros(0),
        objective=objective,
        former_objective=float(work.objective[:, FORMER].sum()) if job.task.reweigh else objective,
        weight=float(work.statistics[counted, MEAN_WEIGHT] @ work.statistics[counted, N_AL]),
        n_sources=int(counted.sum()),
        n_transits=int(tables.sources["n_transits"].to_numpy()[counted].sum()),
    )


def multiply(shared: Shared[Job], steps: Path | None, partition: Partition) -> Outcome:
    """A product pass. The folder ``steps`` takes the primary sources' response to the first direction."""
    job = shared.get()
    sources = sources_for(job, SourceTables.of(partition, WEIGHT_COLUMNS))
    work, sums = run(job, partition, sources)
    if steps is not None:
        counted = (sources.status == SOLVED) & sources.primary
        save_array(steps / f"{partition.number}.npy", np.where(counted[:, None], work.step[:, 0], np.nan))
    return Outcome(sums)


def advance(steps: Path, factor: float, model: str | None, target: FileSet, partition: Partition) -> Outcome:
    """Move the sources by a multiple of the response that ``multiply`` left."""
    with storage_errors(steps, "read"):
        step = factor * np.load(steps / f"{partition.number}.npy")
    return _move(step, model, target, partition)


def follow_table(
    shared: Shared[tuple[transits.Place, transits.Steps]],
    model: str | None,
    target: FileSet,
    partition: Partition,
) -> Outcome:
    """Move the sources by the response that the transit table gives."""
    step = transits.responses(shared, partition)[:, 0]
    return _move(np.where(np.abs(step) < LARGEST_FORESEEN_MAS, step, np.nan), model, target, partition)


def _move(step: Floats, model: str | None, target: FileSet, partition: Partition) -> Outcome:
    """NaN stands for a source that does not count, and stays."""
    if np.isinf(step).any():
        raise AgisError("the solution diverges: a source's update is infinite")
    astrometry = source_files.moved(partition.table("astrometry"), np.nan_to_num(step), model)
    updates = Updates.of(step[~np.isnan(step[:, 2])])
    return Outcome(files=(source_files.save(target, partition, astrometry),), updates=updates)
