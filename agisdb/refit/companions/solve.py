"""A solve with the model orbit or auto: one pass, in which each source is fitted as ``fit`` would.

Calibration and attitude stay as they are. The pass can take hours, so the partitions that are done are
committed now and then as drafts, which no view shows. A solve with the same options goes on from them. The
last commit makes the drafts the solution.
"""

import time
from collections import Counter
from collections.abc import Generator
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...analysis.joint import announce, with_stored_prior
from ...engine import source_files
from ...engine.executor import Executor, Shared, one_blas_thread
from ...engine.source_files import SourceTables
from ...interruption import if_interrupted
from ...models.sources import column
from ...priors.catalogue import disagreement_caution
from ...query.residuals import Observations
from ...solver import configure
from ...solver.options import SolveOptions
from ...solver.solve import CONVERGED, Iteration
from ...solver.weights import noise
from ...store.files import FileEntry, FileSet, storage_errors, sync_folder
from ...store.folder import Writer
from ...store.state import DRAFTS, Partition, State
from ...udfs.support.jit import Ints
from ...udfs.support.tuples import SOLVED
from ..archive.schema import EpochGroup
from ..export import stored_epochs
from ..orbits import findings
from ..orbits.fit import catalogue_with_orbits, fit_orbits
from ..orbits.models import OrbitFits
from ..orbits.options import OrbitOptions
from .request import Search

CHECKPOINT_SECONDS = 20.0


class Summary(NamedTuple):
    """Of a partition."""

    objective: float
    solution_types: Counter[str]
    doubts: findings.Tally
    of_prior: pa.Table  # The columns that compare the sources with their prior, if there is one.


def solve_orbits(search: Search, writer: Writer, executor: Executor) -> Generator[Iteration, None, None]:
    """Yields its one iteration, once that is committed."""
    started = time.perf_counter()
    if_interrupted(lambda: f"{writer.root.name} is whole, and the same command goes on with the search.")
    announce(search.state, search.prior, executor)
    drafts, options = _drafts(search, writer, executor), search.options
    state = with_stored_prior(_with_solution(search, drafts), search.prior, writer, executor)
    summaries = list(executor.map(partial(_summary, executor.share(search)), state.partitions))
    record = _record(state, options, summaries, time.perf_counter() - started)
    cautions = findings.worded(each.doubts for each in summaries)
    if state.has("prior") and (
        caution := disagreement_caution(pa.concat_tables(each.of_prior for each in summaries))
    ):
        cautions.insert(0, caution)
    counts = dict(sorted(sum((each.solution_types for each in summaries), Counter[str]()).items()))
    writer.commit(
        state.with_notes(cautions=cautions, solution_types=counts).with_rows("iterations", [asdict(record)])
    )
    yield record


def _drafts(search: Search, writer: Writer, executor: Executor) -> list[FileEntry]:
    """Of all partitions."""
    state, fingerprint = search.state, search.fingerprint
    drafts = [each for each in state.files if each.kind in DRAFTS and state.notes["search"] == fingerprint]
    done = {entry.partition for entry in drafts}
    targets = [writer.new_set(kind) for kind in DRAFTS.values()]
    task, committed = partial(_fit, executor.share(search), targets), time.monotonic()
    with one_blas_thread():
        for files in executor.map(task, [each for each in state.partitions if each.number not in done]):
            drafts += [entry._replace(kind=kind) for entry, kind in zip(files, DRAFTS, strict=True)]
            if time.monotonic() - committed > CHECKPOINT_SECONDS:
                _sync(targets)
                writer.commit(state.with_files(drafts).with_notes(search=fingerprint))
                committed = time.monotonic()
    _sync(targets)
    return drafts


def _sync(targets: list[FileSet]) -> None:
    """A commit syncs only the folders that it is the first to list."""
    for target in targets:
        with storage_errors(target.root / target.folder, "write"):
            sync_folder(target.root / target.folder)


def searched_group(
    observations: Observations, partition: Partition, places: Ints | None = None
) -> EpochGroup:
    """The sources as a search takes them, with their radial velocities."""
    group = stored_epochs(observations, partition, places, keep_others=False)
    speeds = partition.table("astrometry")["radial_velocity"]
    speeds = speeds if places is None else speeds.take(places)
    return group._replace(sources=group.sources.append_column("radial_velocity", speeds))


def _fit(shared: Shared[Search], targets: list[FileSet], partition: Partition) -> list[FileEntry]:
    search = shared.get()
    state, options, beside = search.state, search.options, search.beside_for(partition)
    parts = searched_group(Observations(state), partition).parts(options.sources_per_task)
    found = [fit_orbits(part, options, beside, state.settings.mission.ref_epoch) for part in parts]
    tables = {
        "astrometry": pa.concat_tables(each.tables.astrometry for each in found),
        "fits": pa.concat_tables(each.tables.fits for each in found),
        "orbits": pa.concat_tables(each.orbits for each in found),
    }
    more = (
        {"orbits": {"samples": pa.concat_tables(each.samples for each in found)}}
        if options.keeps_samples
        else {}
    )
    return [
        source_files.save(target, partition, tables[target.kind], **more.get(target.kind, {}))
        for target in targets
    ]


def _with_solution(search: Search, drafts: list[FileEntry]) -> State:
    state, options = configure.restarted(search.state), search.options
    # For the residuals: under robust weights a pass takes each source's stored ones, whatever made them.
    shared = SolveOptions.of(state, weights="decay", model="6p", all_rows=options.all_rows)
    no_noise = noise.noise_table(np.zeros((state.tables["attitude_noise"].num_rows, 3)))
    return (
        state.with_files(entry._replace(kind=DRAFTS[entry.kind]) for entry in drafts)
        .with_notes(solution=shared.as_notes(), orbits=asdict(options), with_terms=True)
        .with_tables(
            attitude_noise=no_noise,
            epoch_rv=search.beside.epoch_rv,
            epoch_photometry=search.beside.photometry,
        )
    )


def _summary(shared: Shared[Search], partition: Partition) -> Summary:
    search, tables = shared.get(), SourceTables.of(partition)
    assert tables.fits is not None
    solved = tables.fits.filter(pc.equal(tables.fits["status"], SOLVED))
    rows = catalogue_with_orbits(
        OrbitFits(tables, partition.table("orbits")), search.state.settings.mission.ref_epoch
    )
    return Summary(
        float(column(solved, "objective").sum()),
        Counter(rows["solution_type"].drop_null().to_pylist()),
        findings.tally(rows, search.options, search.beside.epoch_rv),
        rows.select([name for name in ("source_id", "prior_chi2", "prior_dof") if name in rows.column_names]),
    )


def _record(state: State, options: OrbitOptions, summaries: list[Summary], seconds: float) -> Iteration:
    absent: dict[str, Any] = dict.fromkeys(
        ("attitude_update_rse", "calibration_update_rms", "parallax_error_rse", "gamma_minus_one")
    )
    return Iteration(
        iteration=state.iteration + 1,
        scheme="search",
        step=options.model,
        blocks="S",
        weights=options.weights or ("formal" if options.model == "orbit" else "archive and formal"),
        passes=1,
        seconds=seconds,
        objective=sum(each.objective for each in summaries),
        parallax_update_rse=None,
        n_primary=sum(each.solution_types.total() for each in summaries),
        weights_frozen=True,
        stop_reason=CONVERGED,
        **absent,
    )
