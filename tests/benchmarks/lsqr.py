"""Time to come within 1 µas of the converged parallaxes, against LSQR on the column-scaled matrix.

Both solve for sources and attitude with formal weights, from the same start. Ours is timed whole, commits
included. LSQR is given its matrix for nothing, linearised after the first fit of the sources.

The attitude is the paper's spline of a quaternion, or three small angles about a reference. Only in the
second does scaling the columns part the precise direction along scan from the others, which helps LSQR much.
With the variable ONLY_ANGLES set, the slow races with a quaternion are left out.
"""

import os
import shutil
import sys
import time
import tomllib

import numpy as np
from commands import REALISTIC, linked_copy
from harness import Row
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import agisdb
from agisdb.config import overlay
from agisdb.engine.passes import whole_batch
from agisdb.solver.parameters import Setup
from agisdb.store.state import read_state
from agisdb.udfs.passes import linearise_source

# Each has a preset, its sources, what takes the instrument's errors out of it, and a target for three angles.
MISSIONS = {
    "demo": ("demo", 10_000, {"simulation": {"calibration_rms_mas": 0, "ac_brighter_than": 13}}, ">= 3"),
    "paper": ("paper", 5000, {"simulation": {"inject": []}, "globals": {"gamma": 1.0}}, ">= 6"),
    "realistic": ("galaxy", 4000, {"simulation": {"calibration_rms_mas": 0}}, None),
}
ATTITUDES = {"none": ("quaternion", 4), "law": ("three angles", 3)}
LONGEST = 120  # times our time, after which LSQR is stopped


def parallaxes(path):
    return np.concatenate([each.table("astrometry")["parallax"] for each in read_state(path).partitions])


def distance_uas(difference):
    return 1000 * np.sqrt(np.mean(difference**2))


def explicit_problem(path, sources, components):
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
                np.hstack([own, 5 * sources + components * first[:, None] + np.arange(attitude.shape[1])])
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


class Stop(Exception):
    """Its argument says whether LSQR has arrived."""


def time_lsqr(matrix, rhs, has_arrived, limit_s):
    """LSQR has no callback, so its product looks at the solution in the calling frame."""
    transposed, count = matrix.T, 0

    def product(vector):
        nonlocal count
        frame = sys._getframe()
        while frame.f_code.co_name != "lsqr":
            frame = frame.f_back
        if count and has_arrived(frame.f_locals["x"]):
            raise Stop(True)
        if time.perf_counter() - started > limit_s:
            raise Stop(False)
        count += 1
        return matrix @ vector

    operator, started = (
        LinearOperator(matrix.shape, product, transposed.dot, dtype=float),
        time.perf_counter(),
    )
    try:
        lsqr(operator, rhs, atol=0, btol=0, conlim=0, iter_lim=10**6)
    except Stop as stop:
        return time.perf_counter() - started, count, stop.args[0]
    return time.perf_counter() - started, count, False


def measure(folder, size):
    for name in MISSIONS:
        for reference in ["law"] if name == "realistic" or os.environ.get("ONLY_ANGLES") else ATTITUDES:
            yield from race(folder / "lsqr.agis", name, reference, LONGEST * min(size, 1))


def race(path, name, reference, longest):
    preset, sources, config, target = MISSIONS[name]
    form, components = ATTITUDES[reference]
    if name == "realistic":
        config = overlay(tomllib.loads(REALISTIC.read_text(encoding="utf-8")), config)
    config = config | {"calibration": [], "attitude": {"reference": reference}}
    start = agisdb.simulate(path, preset, config=config, sources=sources, progress=False)
    start.solve("S", weights="formal", progress=False)
    for _ in range(2):  # the first loads the kernels
        our_seconds, needed, goal = time_ours(agisdb.open(linked_copy(path, "ours.agis")))
    matrix, rhs, scale = explicit_problem(path, sources, components)
    wanted = goal - parallaxes(path)
    shutil.rmtree(path)
    seconds, iterations, arrived = time_lsqr(
        matrix,
        rhs,
        lambda x: distance_uas((x * scale)[2 : 5 * sources : 5] - wanted) < 1,
        longest * our_seconds,
    )
    what, outcome = f"{name}, {form}", "" if arrived else ", stopped before it came within 1 µas"
    yield Row(f"{what}: to 1 µas on {sources} sources, {needed} iterations", our_seconds, "s")
    yield Row(f"{what}: LSQR, {iterations} iterations{outcome}", seconds, "s")
    bound = "" if arrived else ", at least"
    yield Row(
        f"{what}: LSQR's time over ours{bound}",
        seconds / our_seconds,
        "times",
        target if reference == "law" else None,
    )


def time_ours(database):
    """The seconds and iterations to come within 1 µas, and the converged parallaxes."""
    history = []

    def keep(done):
        history.append((done.seconds, parallaxes(database.path)))

    database.solve("SA", weights="formal", progress=False, callback=keep)
    goal = history[-1][1]
    needed = 1 + next(k for k, (_, values) in enumerate(history) if distance_uas(values - goal) < 1)
    return sum(seconds for seconds, _ in history[:needed]), needed, goal
