"""Total uncertainties of all sources, from random probes.

A probe y (see ``normal.probes``) moves the sources by d = -B y (see ``exact``). In the catalogue's frame
(see ``alignment``) a source whose formal covariance is C then has the covariance

    C + V G C + C G' V' + V (sum of G C G' over all sources + Cov f) V'  +  mean of (d + V G d) (d + V G d)',

of which only the last term is random.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine import source_files
from ...engine.executor import Shared
from ...engine.source_files import SourceTables, matrices_of
from ...normal.probes import MAX_PROBES, Solves
from ...solver.system import ReducedSystem
from ...store.files import FileEntry, FileSet, save_array, storage_errors
from ...store.folder import Writer
from ...store.state import Partition, State
from ...udfs.support.jit import Floats
from . import pairs
from .alignment import Alignment, is_solved, sum_arrays
from .draws import noise_sums, source_response
from .exact import PARAMETERS, GlobalColumns
from .instrument import InstrumentErrors


class _Draws(NamedTuple):
    """What the last step needs."""

    alignment: Alignment
    folder: Path
    batches: list[slice]
    frame_errors: Floats  # G d, [6, probe]
    frame_covariance: Floats
    sample: int  # sources that each partition gives to the pairs between partitions


class _Totals(NamedTuple):
    file: FileEntry
    near: Floats  # sums over the pairs within the partition
    sample: pairs.Sample


def with_totals(
    system: ReducedSystem, solves: Solves, alignment: Alignment, writer: Writer, probes: int, seed: int
) -> State:
    state, executor = system.state, system.executor
    exact = GlobalColumns.of(system, solves)
    shared = executor.share(alignment)
    instrument = InstrumentErrors(system)
    frame_errors = [np.zeros((6, 0))]
    drawn = []
    before_fit: list[Floats] = []  # The right-hand sides of the last batch, before the sources are fitted.

    def sums_of(batch: slice) -> Floats:
        fitted, unfitted = noise_sums(system, batch, 1 + seed * MAX_PROBES + batch.start)
        before_fit[:] = unfitted
        return fitted

    for batch, rhs, solutions in solves.probes(probes if system.unknowns.exist else 0, sums_of):
        drawn.append(batch)
        probed = exact.refined(rhs, solutions)
        task = partial(_respond, source_response(system, probed), shared, writer.scratch, batch)
        frame_errors.append(executor.reduce(task, state.partitions, sum_arrays))
        for parts in zip(probed, before_fit, frame_errors[-1].T, strict=True):
            instrument.add(*parts)
    own = executor.reduce(partial(_frame_covariance, shared), state.partitions, sum_arrays)
    sample = -(-pairs.FAR_SOURCES // len(state.partitions))
    draws = _Draws(
        alignment,
        writer.scratch,
        drawn,
        np.hstack(frame_errors),
        own + alignment.reference_covariance,
        sample,
    )
    files, samples, sums = [], [], pairs.no_sums(draws.frame_errors.shape[1])
    every = -(-len(state.partitions) // pairs.FAR_SOURCES)
    finish = partial(_totals, executor.share(draws), writer.new_set("totals"))
    for index, done in enumerate(executor.map(finish, state.partitions)):
        files.append(done.file)
        sums += done.near
        samples += [done.sample] if index % every == 0 else []
    errors = pa.array(exact.errors(system), from_pandas=True)
    return state.with_files(files).with_tables(
        **instrument.tables(draws.frame_covariance),
        parallax_covariance=pairs.table(sums + pairs.far_sums(samples)),
        global_totals=pa.table({"name": state.tables["global_parameters"]["name"], "error_total": errors}),
    )


def _path(folder: Path, batch: slice, partition: Partition) -> Path:
    return folder / f"probes-{batch.start}-{partition.number}.npy"


def _respond(
    response: Callable[[Partition], Floats],
    alignment: Shared[Alignment],
    folder: Path,
    batch: slice,
    partition: Partition,
) -> Floats:
    """Leaves d in the folder, and returns the partition's part of G d."""
    step, tables = response(partition)[:, :, :5], SourceTables.of(partition)
    save_array(_path(folder, batch, partition), step.astype(np.float32))
    return np.tensordot(alignment.get().frame(tables).gain, step, ((1, 2), (0, 2)))


def _formal(tables: SourceTables) -> Floats:
    assert tables.fits is not None
    return np.nan_to_num(matrices_of(tables.fits["covariance"])[:, :5, :5])


def _frame_covariance(alignment: Shared[Alignment], partition: Partition) -> Floats:
    tables = SourceTables.of(partition)
    return alignment.get().frame(tables).covariance(_formal(tables))


def _totals(shared: Shared[_Draws], target: FileSet, partition: Partition) -> _Totals:
    draws, tables = shared.get(), SourceTables.of(partition)
    frame, formal, known = draws.alignment.frame(tables), _formal(tables), is_solved(tables)
    variance = frame.variances(formal, draws.frame_covariance)
    parallaxes = np.zeros((len(formal), draws.frame_errors.shape[1]))
    for batch in draws.batches:
        with storage_errors(draws.folder, "read"):
            moved = np.load(_path(draws.folder, batch, partition))
        moved = moved + np.einsum("kni,kp->npi", frame.null, draws.frame_errors[:, batch])
        variance += (moved**2).sum(axis=1) / parallaxes.shape[1]
        parallaxes[:, batch] = moved[:, :, 2]
    errors = np.sqrt(np.maximum(variance, 0.0)).T.copy()
    columns = {f"{name}_error_total": pa.array(errors[k], mask=~known) for k, name in enumerate(PARAMETERS)}
    file = source_files.save(
        target, partition, pa.table({"source_id": tables.sources["source_id"], **columns})
    )
    sample = pairs.Sample.of(tables, parallaxes, known)
    return _Totals(file, pairs.near_sums(sample), sample.thinned(draws.sample))
