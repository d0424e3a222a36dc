"""Time to come within 1 µas of the converged parallaxes, against LSQR on the column-scaled matrix.

Both solve for sources and attitude with formal weights, from the same start. Ours is timed whole, commits
included. LSQR is given its matrix for nothing, linearised after the first fit of the sources.

The attitude is first the paper's spline of a quaternion, and then three small angles about a reference. Scaling
the columns parts the well-measured direction along scan from the others only in the second, which LSQR finds
far easier.
"""

import shutil
import sys
import time

import numpy as np
from commands import linked_copy
from harness import Row
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import agisdb
from agisdb.engine.passes import whole_batch
from agisdb.solver.parameters import Setup
from agisdb.store.state import read_state
from agisdb.udfs.passes import linearise_source

SOURCES = 10_000
CONFIG = {"calibration": [], "simulation": {"calibration_rms_mas": 0, "ac_brighter_than": 13}}


def parallaxes(path):
    return np.concatenate([each.table("astrometry")["parallax"] for each in read_state(path).partitions])


def distance_uas(difference):
    return 1000 * np.sqrt(np.mean(difference**2))


def explicit_problem(path, components):
    state, values, columns, residuals = read_state(path), [], [], []
    setup, first_source = Setup(state), 0
    for partition in state.partitions:
        context, batch = whole_batch(setup.residual_job(state), partition)
        for index in range(len(batch.row)):
            n, rows = linearise_source(context, batch, index)[1], context.rows
            first, splines = setup.knots.values(rows.time_ns[:n])
            attitude = (splines[:, :, None] * rows.gradient[:components, :n].T[:, None]).reshape(n, -1)
            own = np.broadcast_to(5 * (first_source + index) + np.arange(5), (n, 5))
            root = np.sqrt(rows.weight[:n])
            values.append(root[:, None] * np.hstack([rows.design[:5, :n].T, attitude]))
            columns.append(
                np.hstack([own, 5 * SOURCES + components * first[:, None] + np.arange(attitude.shape[1])])
            )
            residuals.append(root * rows.residual[:n])
        first_source += len(batch.row)
    values, columns = np.vstack(values), np.vstack(columns).astype(np.int32)
    scale = 1 / np.sqrt(np.maximum(np.bincount(columns.ravel(), values.ravel() ** 2), 1e-30))
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return (
        sparse.csr_array(((values * scale[columns]).ravel(), columns.ravel(), starts)),
        np.concatenate(residuals),
        scale,
    )


class Arrived(Exception):
    pass


def time_lsqr(matrix, rhs, has_arrived, limit):
    """LSQR has no callback, so its product looks at the solution in the calling frame."""
    transposed, count = matrix.T, 0

    def product(vector):
        nonlocal count
        frame = sys._getframe()
        while frame.f_code.co_name != "lsqr":
            frame = frame.f_back
        if count and has_arrived(frame.f_locals["x"]):
            raise Arrived
        count += 1
        return matrix @ vector

    operator, started = (
        LinearOperator(matrix.shape, product, transposed.dot, dtype=float),
        time.perf_counter(),
    )
    try:
        lsqr(operator, rhs, atol=0, btol=0, conlim=0, iter_lim=limit)
    except Arrived:
        return time.perf_counter() - started, count, True
    return time.perf_counter() - started, count, False


def measure(folder, size):
    yield from beside_lsqr(folder, size, "Quaternion", "none", 4, ">= 100")
    yield from beside_lsqr(folder, size, "Three angles", "law", 3, None)


def beside_lsqr(folder, size, what, reference, components, target):
    config = CONFIG | {"attitude": {"reference": reference}}
    start = agisdb.simulate(folder / "lsqr.agis", config=config, sources=SOURCES, progress=False)
    start.solve("S", weights="formal", progress=False)
    agisdb.open(linked_copy(start.path, "ours.agis")).solve(
        "SA", weights="formal", progress=False
    )  # compiles
    ours, history = agisdb.open(linked_copy(start.path, "ours.agis")), []
    ours.solve(
        "SA",
        weights="formal",
        progress=False,
        callback=lambda done: history.append((done, parallaxes(ours.path))),
    )
    goal = history[-1][1]
    needed = 1 + next(k for k, (_, values) in enumerate(history) if distance_uas(values - goal) < 1)
    our_seconds = sum(done.seconds for done, _ in history[:needed])
    matrix, rhs, scale = explicit_problem(start.path, components)
    wanted = goal - parallaxes(start.path)
    seconds, iterations, arrived = time_lsqr(
        matrix,
        rhs,
        lambda x: distance_uas((x * scale)[2 : 5 * SOURCES : 5] - wanted) < 1,
        round(5000 * min(size, 1)),
    )
    shutil.rmtree(start.path)
    outcome = "" if arrived else ", stopped before it came within 1 µas"
    return [
        Row(f"{what}, to 1 µas on {SOURCES} sources: {needed} iterations", our_seconds, "s"),
        Row(f"{what}, LSQR: {iterations} iterations{outcome}", seconds, "s"),
        Row(
            f"{what}, LSQR's time over ours" + ("" if arrived else ", at least"),
            seconds / our_seconds,
            "times",
            target,
        ),
    ]
