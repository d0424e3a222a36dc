"""Where a default solve of the realistic mission spends one thread, and what that makes of the real mission.

Tasks on partitions are the workers', and grow with the observations. The rest grows with the knots: the work
that the coordinator's threads share, and what is serial, which includes the last sum of each tree.
"""

import pickle
import time
from collections import Counter
from contextlib import contextmanager

from commands import linked_copy
from harness import Row
from realistic import simulated

import agisdb
from agisdb.analysis.frame.solution import during_solve
from agisdb.engine.executor import Threads, fold
from agisdb.solver.options import SolveOptions
from agisdb.solver.solve import solve
from agisdb.solver.stored_attitude import attitude_of
from agisdb.store.folder import writing

OBSERVATIONS, KNOTS = 8e10, 1e7
COORDINATOR_THREADS = 16


class Metered(Threads):
    """It runs everything in turn, and adds up the seconds and the bytes."""

    def __init__(self):
        super().__init__(1)
        self.seconds = Counter()
        self.bytes = Counter()
        self._is_timing = False

    @contextmanager
    def timed(self, who):
        is_outermost, started = not self._is_timing, time.perf_counter()
        self._is_timing = True
        yield
        if is_outermost:
            self.seconds[who] += time.perf_counter() - started
            self._is_timing = False

    def weigh(self, way, value):
        with self.timed("weighing"):
            buffers = []
            self.bytes[way] += len(pickle.dumps(value, protocol=5, buffer_callback=buffers.append))
            self.bytes[way] += sum(len(each.raw()) for each in buffers)
        return value

    def share(self, value):
        return super().share(self.weigh("sent", value))

    def map(self, function, items):
        for item in items:
            with self.timed("workers"):
                result = function(item)
            yield result

    def reduce(self, function, items, combine, *, same_workers=False):
        durations = [0.0]

        def combined(parts):
            started = time.perf_counter()
            result = combine(parts)
            durations.append(time.perf_counter() - started)
            return result

        result = fold(self.map(function, items), combined)
        self.seconds["workers"] += sum(durations[:-1])
        return self.weigh("received", result)

    def here(self, function, items):
        with self.timed("coordinator's threads"):
            return [function(item) for item in items]


def measure(folder, size):
    start = simulated(folder, max(2500, round(25_000 * size)))
    agisdb.open(linked_copy(start, "today.agis")).solve(iterations=2, progress=False)  # It loads the kernels.
    database, executor = agisdb.open(linked_copy(start, "today.agis")), Metered()
    with writing(database.path) as writer:
        started = time.perf_counter()
        done = list(solve(writer.state, writer, executor, SolveOptions.of(writer.state), None, during_solve))
        serial_s = time.perf_counter() - started - sum(executor.seconds.values())
        knots = attitude_of(writer.state).knots.n_coefficients
    observations = database.status().n_observations
    workers_s, threads_s = executor.seconds["workers"], executor.seconds["coordinator's threads"]
    passes, steps = (sum(getattr(each, name) for each in done) for name in ("passes", "inner_steps"))
    yield Row(f"{passes} passes and {steps} inner steps, on {observations:,} observations", knots, "knots")
    yield Row("Serial", 100 * serial_s / (serial_s + workers_s + threads_s), "%")
    yield Row("The workers", 1e6 * workers_s / observations, "µs/observation")
    yield Row("The coordinator's threads", 1e6 * threads_s / knots, "µs/knot")
    yield Row("Serial", 1e6 * serial_s / knots, "µs/knot")
    for way, count in executor.bytes.items():
        yield Row(f"The coordinator has {way}", count / knots / 1e3, "kB/knot")
    coordinator_s = (serial_s + threads_s / COORDINATOR_THREADS) / knots * KNOTS
    for cores in (10, 100, 1000):
        seconds = workers_s / observations * OBSERVATIONS / cores + coordinator_s
        what = f"Real mission, {cores} cores, {100 * coordinator_s / seconds:.0f} % of it the coordinator's"
        yield Row(what, seconds / 3600, "h")
