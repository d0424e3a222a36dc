"""The two ends of a probe: the sums of its noise, and the sources' response to its solution.

The transit table stands in for a pass wherever it holds all sources and effects that are needed.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ...engine import passes, transits
from ...engine.executor import Shared
from ...engine.passes import Job, Outcome
from ...engine.source_files import SourceTables, matrices_of
from ...solver.system import ReducedSystem
from ...store.files import save_array, storage_errors
from ...store.state import Partition
from ...udfs.support.jit import Floats
from .alignment import is_solved


def noise_sums(system: ReducedSystem, batch: slice, seed: int) -> tuple[Floats, Floats]:
    """The right-hand sides of the same noise, after the sources are fitted and before."""
    zeros, operator = np.zeros((batch.stop - batch.start, system.unknowns.size)), system.operator
    job, folder = operator.product_job(zeros, seed), system.estimate.writer.new_scratch("noise")

    def sums(job: Job) -> Floats:
        outcome = operator.run(partial(_noise_pass, system.executor.share(job), folder))
        return system.unknowns.rhs_of(outcome.sums, len(zeros))

    fitted = sums(job)
    if (table := system.normal.table) and system.table_has_all_terms:
        return fitted, fitted + table.from_rows(
            zeros, partial(_taken_by_sources, folder), system.state.partitions
        )
    return fitted, sums(job._replace(task=job.task._replace(post_fit=False)))


def source_response(system: ReducedSystem, directions: Floats) -> Callable[[Partition], Floats]:
    """A task that gives the steps [source, direction, parameter] of a partition's solved sources."""
    if (table := system.normal.table) and system.table_has_all_terms and not system.state.has("selection"):
        return partial(_response_on_table, table.share(directions))
    return partial(_response_in_pass, system.executor.share(system.operator.product_job(directions)))


def _noise_pass(shared: Shared[Job], folder: Path, partition: Partition) -> Outcome:
    """It leaves the sources' own right-hand sides in the folder. Priors have their noise too."""
    job, tables = shared.get(), SourceTables.of(partition)
    sources = passes.sources_for(job, tables)
    if sources.prior.size:
        rng = np.random.default_rng([job.task.noise_seed, partition.number])
        signs = rng.choice([-1.0, 1.0], (len(sources.prior), len(job.task.term_steps), 5))
        sources = sources._replace(load=signs @ sources.prior[:, :, :-2])
    work, sums = passes.run(job, partition, sources)
    assert tables.fits is not None
    normals = np.nan_to_num(matrices_of(tables.fits["normal"])[:, :-1, :-1])
    save_array(folder / f"{partition.number}.npy", work.step @ normals)
    return Outcome(sums)


def _taken_by_sources(
    folder: Path, shared: Shared[tuple[transits.Place, transits.Steps]], partition: Partition
) -> transits.Sums:
    with storage_errors(folder, "read"):
        loads = np.load(folder / f"{partition.number}.npy")
    return transits.run(*shared.get(), partition, loads)


def _response_on_table(shared: Shared[tuple[transits.Place, transits.Steps]], partition: Partition) -> Floats:
    return np.nan_to_num(transits.responses(shared, partition))


def _response_in_pass(shared: Shared[Job], partition: Partition) -> Floats:
    job, tables = shared.get(), SourceTables.of(partition)
    sources = passes.sources_for(job, tables)._replace(primary=is_solved(tables))
    return passes.run(job, partition, sources)[0].step
