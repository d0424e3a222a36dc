"""An inner solve with and without the coarse correction, on `size` times 2.1 million knots.

A band of bright stars makes the sky uneven, and two strips keep the observations few.
"""

import resource
import shutil
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import Row

import agisdb
from agisdb.engine.executor import Threads, one_blas_thread
from agisdb.normal.krylov import Goal
from agisdb.solver.options import SolveOptions
from agisdb.solver.system import ReducedSystem
from agisdb.solver.table_plan import Detail
from agisdb.store.folder import writing

GOAL = Goal(0.004, latest=2, most_steps=60)


def banded_sky(path, count):
    rng = np.random.default_rng(1)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    magnitudes = np.where(np.abs(dec) < 10, 15.0, 18.0)
    pq.write_table(
        pa.table({"ra": rng.uniform(0, 360, count), "dec": dec, "phot_g_mean_mag": magnitudes}), path
    )
    return str(path)


def measure(folder, size):
    sky = banded_sky(folder / "banded.parquet", round(400_000 * size))
    config = {
        "simulation": {"sky": sky, "scale": size, "af_strips": 2, "calibration_rms_mas": 0},
        "attitude": {"knot_interval_s": 75 / size, "order": 4},
        "calibration": [],
    }
    database = agisdb.simulate(folder / "coarse.agis", "demo", config=config, progress=False)
    with writing(database.path) as writer, one_blas_thread():
        options = SolveOptions.of(writer.state, "SA", weights="formal")
        system = ReducedSystem(writer.state, writer, Threads(), options)
        rhs = system.evaluate(table=Detail.COMPACT).rhs[None]
        yield Row("Knots", system.unknowns.knots.n_coefficients / 1e6, "million")
        for kind in ("without", "with"):
            if kind == "with":
                started = time.perf_counter()
                system.add_coarse_correction()
                assert system.normal.attitude.coarse is not None
                yield Row("Making the correction", time.perf_counter() - started, "s")
            started = time.perf_counter()
            found = system.normal.solve_on_table(rhs, GOAL)
            what = f"{found.steps} steps {kind} it, {found.stop.name.lower()}, gain {found.gains[0]:.9g}"
            yield Row(what, time.perf_counter() - started, "s")
        system.drop_table()
    shutil.rmtree(database.path)
    yield Row("Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, "GB")
