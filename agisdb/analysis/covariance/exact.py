"""Exact covariances, by solving the normal equations.

With the Schur complement S and B = N_ss^-1 N_sy, the errors of the sources are x = u - B y. The part u, of
covariance N_ss^-1, comes from a source's own observations. The errors y of attitude, calibration and globals
have the covariance S^-1 and are independent of u, for secondary sources too. So

    Cov(x) l = N_ss^-1 l + B S^-1 B' l

for any load l on the sources: one pass gives -B' l, conjugate gradients give p = -S^-1 B' l, and one more
pass gives the response N_ss^-1 (l - N_sy p). For a function L x' of the errors in the catalogue's frame (see
``alignment``) the load is L + L V G.
"""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...engine import passes
from ...engine.executor import Executor, Shared
from ...engine.passes import Job, Outcome
from ...engine.source_files import SourceTables
from ...normal.gauge import WEAK_FRAME
from ...normal.probes import Solves
from ...solver.options import SolveOptions
from ...solver.schemes.checkpoint import Checkpoint
from ...solver.system import ReducedSystem
from ...solver.table_plan import Detail
from ...store.folder import Writer
from ...store.state import Partition, State
from ...udfs.support.jit import Floats, Ints
from .alignment import Alignment, matching, sum_arrays

log = logging.getLogger("agisdb")

PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
MOST_NUMBERS = 1 << 24  # in the right-hand sides that share a pass


class Functions(NamedTuple):
    """Linear functions L of the five parameters of some sources."""

    source_ids: Ints
    weights: sparse.csc_array  # [function, 5 * source + parameter]

    @classmethod
    def each_parameter(cls, source_ids: Ints) -> "Functions":
        return cls(source_ids, sparse.eye_array(5 * len(source_ids), format="csc"))

    @classmethod
    def weighted_sum(cls, source_ids: Ints, parameter: str, weights: Floats) -> "Functions":
        columns = 5 * np.arange(len(source_ids)) + PARAMETERS.index(parameter)
        entries = (weights, (np.zeros_like(columns), columns))
        return cls(source_ids, sparse.csc_array(entries, shape=(1, 5 * len(source_ids))))

    def within(self, tables: SourceTables) -> tuple[Ints, Floats]:
        """The rows of a partition that they involve, and their weights there: [function, row, 5]."""
        rows, places = matching(tables.sources["source_id"], self.source_ids)
        weights = self.weights[:, (5 * places[:, None] + np.arange(5)).ravel()].toarray()
        return rows, weights.reshape(len(weights), len(rows), 5)


class _Loads(NamedTuple):
    functions: Functions
    alignment: Alignment
    turns: Floats  # L V, [function, 6]


def solved_system(state: State, writer: Writer, executor: Executor) -> tuple[ReducedSystem, Alignment]:
    """The normal equations of the last solve, with its blocks and its weights."""
    state.verify_sizes()
    if state.notes.get("selected_at") == state.iteration:
        log.warning("The primary sources have changed since the last solve; these are the next one's errors.")
    elif state.iteration and state.tables["iterations"]["stop_reason"][-1].as_py() != "converged":
        log.warning("The last solve has not converged, so its errors may be larger than these.")
    for caution in state.notes["cautions"]:
        if not caution.startswith(WEAK_FRAME):  # The total errors do include that.
            log.warning(f"These errors leave out what the solve warned of: {caution}")
    system = ReducedSystem(state, writer, executor, SolveOptions(**state.notes["solution"]))
    if system.unknowns.exist:
        checkpoint = Checkpoint.stored_in(state)
        system.look(table=checkpoint.two_level.detail if checkpoint else Detail.COMPACT)
        system.add_coarse_correction()
    return system, Alignment.of(state, executor, bool(system.unknowns.n_attitude))


def covariance_of(
    system: ReducedSystem, solves: Solves, alignment: Alignment, functions: Functions
) -> Floats:
    executor, partitions = system.executor, system.state.partitions
    turns = executor.reduce(partial(_turns, executor.share((functions, alignment))), partitions, sum_arrays)
    loads, columns = executor.share(_Loads(functions, alignment, turns)), []
    for batch in solves.batches(len(turns)):
        steps = np.zeros((batch.stop - batch.start, system.unknowns.size))
        if system.unknowns.exist:
            task = partial(
                _right_hand_sides, executor.share(system.operator.product_job(steps)), loads, batch
            )
            outcome = executor.reduce(task, partitions, passes.combine)
            steps = solves.exact(system.unknowns.rhs_of(outcome.sums, len(steps)))
        job = executor.share(system.operator.product_job(steps))
        columns.append(executor.reduce(partial(_responses, job, loads, batch), partitions, sum_arrays))
    covariance = np.hstack(columns) + turns @ alignment.reference_covariance @ turns.T
    return (covariance + covariance.T) / 2


class GlobalColumns(NamedTuple):
    """The columns of S^-1 that belong to the solved global parameters."""

    places: Ints  # in a vector of the system
    columns: Floats  # [global, unknown]

    @classmethod
    def of(cls, system: ReducedSystem, solves: Solves) -> "GlobalColumns":
        statuses = np.array(system.state.tables["global_parameters"]["status"])
        wanted = np.flatnonzero((statuses != "undetermined") & bool(system.unknowns.terms["G"]))
        places = system.unknowns.n_attitude + system.unknowns.model.n_calibration + wanted
        columns = (np.arange(system.unknowns.size) == places[:, None]).astype(float)
        for batch in solves.batches(len(places)):
            columns[batch] = solves.exact(columns[batch])
        return cls(places, columns)

    def errors(self, system: ReducedSystem) -> Floats:
        """In the order of the table ``global_parameters``; NaN for one that was not solved."""
        variances = np.zeros(system.unknowns.size)
        variances[self.places] = self.columns[:, self.places].diagonal()
        own = variances[system.unknowns.n_attitude + system.unknowns.model.n_calibration : -1]
        return np.sqrt(np.where(own > 0, own, np.nan))

    def refined(self, rhs: Floats, solution: Floats) -> Floats:
        """With its globals made exact, and all else moved with them. They are the slowest to converge."""
        lacking = rhs @ self.columns.T - solution[:, self.places]
        return solution + lacking @ np.linalg.pinv(self.columns[:, self.places]) @ self.columns


def _turns(shared: Shared[tuple[Functions, Alignment]], partition: Partition) -> Floats:
    (functions, alignment), tables = shared.get(), SourceTables.of(partition)
    rows, weights = functions.within(tables)
    return np.tensordot(weights, alignment.frame(tables).null[:, rows], ((1, 2), (1, 2)))


def _loaded_pass(job: Job, loads: _Loads, batch: slice, partition: Partition) -> tuple[Outcome, Floats]:
    """The sums, and the partition's part of (L + L V G) times the response."""
    tables = SourceTables.of(partition)
    (rows, weights), gain = loads.functions.within(tables), loads.alignment.frame(tables).gain
    load = np.zeros((tables.sources.num_rows, batch.stop - batch.start, job.parameters.model.n_solved))
    load[:, :, :5] = np.tensordot(loads.turns[batch], gain, 1).swapaxes(0, 1)
    load[rows, :, :5] += weights[batch].swapaxes(0, 1)
    involved = np.asarray(gain.any(axis=(0, 2)) & loads.turns.any())
    involved[rows] = True
    sources = passes.sources_for(job, tables)._replace(primary=involved, load=load)
    work, sums = passes.run(job, partition, sources)
    step, over_sources = work.step[:, :, :5], ((1, 2), (0, 2))
    own = np.tensordot(weights, step[rows], over_sources)
    return Outcome(sums), own + loads.turns @ np.tensordot(gain, step, over_sources)


def _right_hand_sides(job: Shared[Job], loads: Shared[_Loads], batch: slice, partition: Partition) -> Outcome:
    return _loaded_pass(job.get(), loads.get(), batch, partition)[0]


def _responses(job: Shared[Job], loads: Shared[_Loads], batch: slice, partition: Partition) -> Floats:
    return _loaded_pass(job.get(), loads.get(), batch, partition)[1]
