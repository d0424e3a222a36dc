"""A database's prior. It stays for later solves, until another takes its place."""

import hashlib
import logging
from functools import partial
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from ..arguments import TableLike
from ..config import Mission
from ..engine import flat, source_files
from ..engine.executor import Executor, Shared
from ..engine.source_files import SourceTables, with_columns
from ..errors import InputError
from ..models.catalogue_columns import floats
from ..priors.catalogue import Prior, Tally, summed, tally
from ..priors.reading import read_prior
from ..solver.configure import restarted
from ..solver.options import SolveOptions
from ..solver.parameters import held_by_prior
from ..store.files import FileEntry, FileSet
from ..store.folder import Writer
from ..store.state import Partition, State
from ..udfs.support.jit import Floats
from ..udfs.support.tuples import FEW_TRANSITS
from .frame.held import held_part, prior_information, reference_information

NO_PRIOR = "none"


def drops_prior(given: TableLike) -> bool:
    return isinstance(given, str | PurePath) and str(given).lower() == NO_PRIOR


def prior_of(given: TableLike | None) -> Prior | str | None:
    """The argument of a solve, read: a prior, the word that drops one, or nothing."""
    if given is None:
        return None
    return NO_PRIOR if drops_prior(given) else read_prior(given)


def with_prior(
    state: State, given: Prior | str | None, options: SolveOptions, writer: Writer, executor: Executor
) -> State:
    """Ready for a solve. The prior that it has already changes nothing, so a stopped solve goes on."""
    announce(state, given, executor)
    state = with_stored_prior(state, given, writer, executor)
    prior = state.notes["prior"] if state.has("prior") and state.is_mission else None
    if prior and (state.notes["memory"] is None or "information" not in prior):
        known = executor.share(state.tables.get("reference"))
        task = partial(_of_frame, known, state.settings.mission)
        of_prior, of_reference = executor.reduce(task, state.partitions, partial(np.sum, axis=0))
        held = held_part(of_prior, of_reference) if state.notes["memory"] is None else held_by_prior(state)
        state = state.with_notes(prior=prior | {"held": held.tolist(), "information": of_prior.tolist()})
    if held_by_prior(state).any() and options.is_jacobi and "A" in options.blocks:
        raise InputError("the order jacobi cannot solve for the frame that a prior sets: take S[ACG] or SACG")
    return state


def announce(state: State, given: Prior | str | None, executor: Executor) -> None:
    """Say which prior a solve will use, and refuse one that matches no source."""
    if isinstance(given, Prior):
        given.announce(
            summed(
                executor.map(partial(_tally, executor.share(given), state.settings.mission), state.partitions)
            )
        )
    elif given is None and state.has("prior"):
        name = state.notes["prior"]["name"]
        logging.getLogger("agisdb").info(f"The prior {name} stays in use; --prior {NO_PRIOR} drops it.")


def digest_of(prior: Prior) -> str:
    digest = hashlib.sha256(prior.rows["source_id"].to_numpy().tobytes())
    for name in prior.rows.column_names:
        digest.update(name.encode() + floats(prior.rows, name).tobytes())
    return digest.hexdigest()


def with_stored_prior(state: State, given: Prior | str | None, writer: Writer, executor: Executor) -> State:
    """Only the user drops a prior."""
    if given is None:
        return state
    if isinstance(given, str):
        return restarted(state).without("prior").with_notes(prior=None) if state.has("prior") else state
    digest = digest_of(given)
    if state.has("prior") and state.notes["prior"]["sha256"] == digest:
        return state
    task = partial(_store, executor.share(given), state.settings.mission, writer.new_set("prior"))
    files, counts = zip(*executor.map(task, state.partitions), strict=True)
    note = {"name": PurePath(given.name).name, "sha256": digest, "n_sources": sum(counts)}
    return restarted(state).with_files(files).with_notes(prior=note | {"held": np.zeros((6, 6)).tolist()})


def _tally(prior: Shared[Prior], mission: Mission, partition: Partition) -> Tally:
    speeds = {"radial_velocity": partition.table("astrometry")["radial_velocity"]}
    sources = with_columns(partition.sources, speeds)
    return tally(prior.get().of(sources, mission.ref_epoch), sources, mission)


def _store(
    prior: Shared[Prior], mission: Mission, target: FileSet, partition: Partition
) -> tuple[FileEntry, int]:
    """Also the number of sources that have a prior."""
    rows = prior.get().of(partition.sources, mission.ref_epoch)
    return source_files.save(target, partition, rows), len(rows) - rows["years"].null_count


def _of_frame(reference: Shared[pa.Table | None], mission: Mission, partition: Partition) -> Floats:
    """The information of the prior and of the reference, from the sources that can have a solution."""
    tables = SourceTables.of(partition, source_files.WEIGHT_COLUMNS)
    sources = source_files.kernel_sources(tables, None)
    is_seen, sigmas = (
        sources.status != FEW_TRANSITS,
        floats(flat.read_flat(partition, ["sigma_al"]), "sigma_al", np.inf),
    )
    weights = is_seen * np.bincount(flat.owners(tables.sources), sigmas**-2.0, len(is_seen))
    counted = is_seen & sources.primary
    return np.array(
        [
            prior_information(sources.prior[counted, :, :5], sources.state[counted]),
            reference_information(tables.astrometry, weights, reference.get(), mission),
        ]
    )
