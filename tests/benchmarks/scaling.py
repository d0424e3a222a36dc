"""The costs for each observation, source and knot, and what they make of the real mission."""

import pickle
import shutil

import numpy as np
from harness import Row, best_of, paper_mission

import agisdb
from agisdb.engine import passes
from agisdb.engine.executor import Threads
from agisdb.solver.options import SolveOptions
from agisdb.solver.system import ReducedSystem
from agisdb.store.folder import writing

OBSERVATIONS, KNOTS = 8e10, 1e7
FIELDS = 2  # the last sums to be added hold each knot interval once for each


def step_costs(system, writer):
    """Seconds of one thread for a conjugate step: on the workers, in the last sum, and on the coordinator."""
    direction = 1e-9 * np.random.default_rng(0).normal(size=(1, system.unknowns.size))
    job = system.operator.product_job(direction)
    shared = system.executor.share(job)
    outcome = passes.combine([passes.multiply(shared, None, each) for each in system.state.partitions])

    def whole():
        system.operator.multiply(direction, keep_response=True)
        system.operator.advance(direction[0], 1.0)

    def alone():
        system.operator.product_job(direction)
        system.estimate.move(0 * system.normal.precondition(system.unknowns.rhs_of(outcome.sums)[0]))
        vectors = {name: system.state.tables["attitude"].slice(0) for name in ("memory_a", "memory_b")}
        writer.commit(system.state.with_tables(**vectors))

    seconds = best_of(whole, 2), best_of(lambda: passes.combine([outcome] * FIELDS)), best_of(alone)
    return *seconds, len(pickle.dumps(job)), outcome.sums.nbytes


def measure(folder, size):
    database = agisdb.open(shutil.copytree(paper_mission(folder, 80e6 * size).path, folder / "scaling.agis"))
    status = database.status()
    with writing(database.path) as writer:
        system = ReducedSystem(writer.state, writer, Threads(1), SolveOptions.of(writer.state))
        renewal_s = best_of(lambda: system.evaluate(reweigh=True), 1)
        step_s, sum_s, alone_s, job_bytes, sum_bytes = step_costs(system, writer)
        knots, files = system.unknowns.knots.n_coefficients, system.state.files
    shutil.rmtree(database.path)
    observed = sum(file.bytes for file in files if file.kind == "observations")
    per_source = sum(file.bytes for file in files) - observed
    serial_s = (sum_s + alone_s) / knots * KNOTS
    return [
        Row("Conjugate step, one thread", 1e9 * step_s / status.n_observations, "ns/observation"),
        Row("Renewal of the weights, one thread", 1e9 * renewal_s / status.n_observations, "ns/observation"),
        Row("The last sum of a pass", 1e6 * sum_s / knots, "µs/knot"),
        Row("The coordinator's solve and commit", 1e6 * alone_s / knots, "µs/knot"),
        Row("Observations on disk", observed / status.n_observations, "bytes/observation"),
        Row("Results on disk", per_source / status.n_sources, "bytes/source"),
        Row("A pass's parameters", job_bytes / knots, "bytes/knot"),
        Row("A pass's sums", sum_bytes / knots, "bytes/knot"),
        *(
            Row(
                f"Real mission, {cores} cores: a conjugate step, {serial_s:.0f} s of it serial",
                step_s / status.n_observations * OBSERVATIONS / cores + serial_s,
                "s",
            )
            for cores in (10, 100, 1000)
        ),
    ]
