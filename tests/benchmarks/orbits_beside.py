"""`auto` and `orbit` beside the release, on a sample with 5 % binaries; and two orbits beside kepmodel."""

import os
import subprocess
import sys

import numpy as np
from binaries import real_cadences
from commands import TODAY, release
from harness import Row
from lookalikes import second_orbit, with_signal
from orbit_speed import _means, _sample, by_source, last_words, saved_copies

import agisdb

TIMED = """
import logging, sys, time, agisdb, pyarrow.parquet as pq
logging.disable()
def seconds(given, model):
    started = time.process_time()
    agisdb.fit(given, model=model, threads=1, progress=False)
    return time.process_time() - started
some = pq.read_table(sys.argv[1])[:300_000]
seconds(some, "auto")
print(min(seconds(sys.argv[1], "auto") for _ in range(3)), min(seconds(some, "orbit") for _ in range(3)))
"""
KEPMODEL = """
import contextlib, io, sys, numpy as np
from kepmodel.astro import AstroModel
from spleaf import term
found = []
for (centroid, error, *design), periods in zip(np.load(sys.argv[1]).values(), np.load(sys.argv[2])):
    days = 365.25 * (design[0] * design[3] + design[1] * design[4])
    order = np.argsort(days)
    days, centroid, error, *design = (each[order] for each in (days, centroid, error, *design))
    model = AstroModel(days, centroid, design[1], design[0], err=term.Error(error))
    for number, column in enumerate(design):
        model.add_lin(column, f"p{number}")
    model.fit_lin()
    with contextlib.redirect_stdout(io.StringIO()):
        for period in periods:
            model.add_keplerian_from_period(period)
            model.fit()
        for name in model.keplerian:
            model.set_keplerian_param(name, param=["P", "Tp", "as", "e", "w", "i", "bigw"])
        model.fit()
    values, errors = (dict(zip(model.fit_param, each)) for each in model.get_param_error())
    names = [f"kep.{name}.{element}" for name in model.keplerian for element in ("P", "e", "as")]
    found += [each[name] for name in names for each in (values, errors)]
print(*found)
"""


def _beside_release(folder, count):
    path, seconds = saved_copies(_sample(real_cadences(), count), folder), []
    for source in (TODAY, release()):
        environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(
            [sys.executable, "-P", "-c", TIMED, path], env=environment, capture_output=True, check=True
        )
        seconds.append(np.array(done.stdout.split(), float))
    auto, orbit = seconds[0] / seconds[1]
    yield Row(f"auto, {count} sources from Parquet", count / seconds[0][0], "a CPU second")
    yield Row("auto: its time over the release's", auto, "times", "<= 1.3")
    yield Row("orbit: its time over the release's", orbit, "times", "<= 1")


def _beside_kepmodel(folder, python):
    """kepmodel starts from the true periods, and agisdb from nothing."""
    signal = second_orbit((60, 200), (3, 5), (0.2, 0.5))
    rows, truth = with_signal(signal, 12, 1, periods=(400, 900), eccentricities=(0.2, 0.5), sizes=(15, 30))
    orbits = [{name: values[k] for name, values in truth.items()} for k in range(12)]
    np.savez(
        folder / "means.npz",
        *(_means(own, orbit)[0] for own, orbit in zip(by_source(rows), orbits, strict=True)),
    )
    np.save(folder / "periods.npy", np.column_stack([truth["period"], truth["period_2"]]))
    theirs = last_words(python, "-c", KEPMODEL, folder / "means.npz", folder / "periods.npy").reshape(
        12, 6, 2
    )
    found = agisdb.fit(rows, model="auto", progress=False).to_pandas()
    names = [
        (name, suffix) for suffix in ("", "_2") for name in ("period", "eccentricity", "semi_major_axis")
    ]
    values, errors = (
        found[[name + middle + suffix for name, suffix in names]].to_numpy() for middle in ("", "_error")
    )
    apart = np.abs((values - theirs[..., 0]) / errors).max(axis=1)
    yield Row("Two orbits within 0.05 errors of kepmodel's, of 12", np.sum(apart < 0.05), "")
    print("Errors apart:", np.round(apart, 3), file=sys.stderr)
    yield Row("Their errors over kepmodel's, median", np.nanmedian(errors / theirs[..., 1]), "")


def measure(folder, size):
    if python := os.environ.get("KEPMODEL_PYTHON"):
        yield from _beside_kepmodel(folder, python)
    yield from _beside_release(folder, max(200, round(4000 * size)))
