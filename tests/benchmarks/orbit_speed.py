"""The cost of orbits: beside kepmodel, beside a five-parameter fit, and in memory.

kepmodel is run by the interpreter that KEPMODEL_PYTHON names, or by this one if it has the package. It gets
transit means, a periodogram as fine as ours and one fit from its highest peak. Our time is for the whole of
`agisdb.fit`, from CCD observations to a catalogue with errors.
"""

import logging
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from binaries import PRERELEASE, along_scan, injected, real_cadences
from epoch_cases import design
from harness import Row

import agisdb
from agisdb.refit.archive.reader import groups_as_they_come, write_epochs

THEIRS = """
import contextlib, io, sys, time, numpy as np
from kepmodel.astro import AstroModel
from spleaf import term

def chi2_of(centroid, error, *design):
    days = 365.25 * (design[0] * design[3] + design[1] * design[4])
    order = np.argsort(days)
    days, centroid, error, *design = (each[order] for each in (days, centroid, error, *design))
    model = AstroModel(days, centroid, design[1], design[0], err=term.Error(error))
    for number, column in enumerate(design):
        model.add_lin(column, f"p{number}")
    model.fit_lin()
    step = 2 * np.pi / (8 * np.ptp(days))
    nu, power = model.periodogram(2 * np.pi / 10_000, step, int(2 * np.pi / 10 / step))
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        model.add_keplerian_from_period(2 * np.pi / nu[power.argmax()])
        model.fit()
    return model.chi2()

sources, started = list(np.load(sys.argv[1]).values()), time.process_time()
chi2 = [chi2_of(*each) for each in sources]
print(time.process_time() - started, *chi2)
"""
COMMAND = """
import sys
from agisdb.commands import main
try:
    main(sys.argv[1:])
finally:
    print([line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0])
"""


def last_words(*command):
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=one_thread, capture_output=True, text=True, check=True)
    return np.array(done.stdout.splitlines()[-1].split(), float)


def _timed(given, model):
    started = time.process_time()
    found = agisdb.fit(given, model=model, threads=1, progress=False)
    return time.process_time() - started, found


def by_source(rows):
    starts = np.flatnonzero(np.diff(rows["source_id"].to_numpy(), prepend=0, append=0))
    return [rows[first:end] for first, end in pairwise(starts)]


def _means(rows, orbit):
    """Centroids, errors and the five derivatives; and the chi-square of the true orbit in them."""
    _, transit = np.unique(rows["transit_id"], return_inverse=True)
    weight, centroid = rows["centroid_pos_error_al"].to_numpy() ** -2.0, rows["centroid_pos_al"].to_numpy()
    total = np.bincount(transit, weight)
    residual, centroid, *columns = (
        np.bincount(transit, weight * each) / total
        for each in (centroid - along_scan(rows, orbit), centroid, *design(rows).T[:5])
    )
    return np.array([centroid, total**-0.5, *columns]), total @ residual**2


def _beside_kepmodel(cadences, count, folder):
    rows, truth = injected(cadences, count, seed=1)
    seconds, found = _timed(rows, "orbit")
    recovered = found["astrometric_chi2_al"].to_numpy() <= truth["chi2"] + 0.5
    yield Row(f"{count} binaries", count / seconds, "a CPU second")
    python = os.environ.get("KEPMODEL_PYTHON") or (find_spec("kepmodel") and sys.executable)
    if not python:
        return
    some = by_source(rows)[: max(12, count // 4)]
    means, true_chi2 = zip(
        *(_means(own, {name: each[k] for name, each in truth.items()}) for k, own in enumerate(some)),
        strict=True,
    )
    np.savez(folder / "means.npz", *means)
    theirs, *chi2 = last_words(python, "-c", THEIRS, folder / "means.npz")
    yield Row(f"kepmodel, the first {len(some)}", len(some) / theirs, "a CPU second")
    yield Row("over kepmodel", (count / seconds) / (len(some) / theirs), "times", ">= 25")
    yield Row("as good as the true orbit: kepmodel", 100 * np.mean(chi2 <= np.add(true_chi2, 0.5)), "%")
    yield Row("as good as the true orbit: agisdb", 100 * recovered[: len(some)].mean(), "%", "no lower")


def _sample(cadences, count, noise=1.0):
    """Every twentieth source is a binary."""
    single = by_source(injected(cadences, count, 2, noise=noise, semi_major_axis=0.0)[0])
    for place, rows in enumerate(by_source(injected(cadences, count // 20, 3, noise=noise)[0])):
        number = np.full(len(rows), single[20 * place]["source_id"][0].as_py())
        single[20 * place] = rows.drop_columns("source_id").append_column("source_id", [number])
    return pa.concat_tables(single)


def _beside_5p(cadences, count, folder):
    for noise, what in ((1.0, "5 % binaries"), (1.5, "the same with errors that are too small")):
        path = folder / f"sample-{noise}.xml"
        write_epochs(
            groups_as_they_come([saved_copies(_sample(cadences, count, noise), folder)], None, map), path
        )
        plain, auto = (min(_timed(path, model)[0] for _ in range(2)) for model in ("5p", "auto"))
        yield Row(f"{count} sources in a VOTable, {what}: auto", count / auto, "a CPU second")
        yield Row("its time over that of 5p", auto / plain, "times", "<= 10")


def saved_copies(rows, folder, copies=1):
    with pq.ParquetWriter(folder / "epochs.parquet", rows.schema) as writer:
        for copy in range(copies):
            ids = rows["source_id"].to_numpy() + copy * 2**32
            writer.write_table(rows.set_column(rows.column_names.index("source_id"), "source_id", [ids]))
    return folder / "epochs.parquet"


def _memory(cadences, count, folder):
    rows = _sample(cadences, count)
    for copies in (5, 50):
        path = saved_copies(rows, folder, copies)
        for model in ("5p", "auto", "orbit"):
            command = ("fit", path, "--model", model, "--out", folder / "catalogue.parquet", "--threads", "2")
            (peak_kb,) = last_words(sys.executable, "-c", COMMAND, *command)
            yield Row(f"{model}, {copies * count:,} sources: peak memory", peak_kb / 1e6, "GB")


def measure(folder, size):
    if not PRERELEASE.exists():
        print(f"orbit_speed is skipped: there is no {PRERELEASE}", file=sys.stderr)
        return
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    cadences, count = real_cadences(), max(20, round(1000 * size))
    _timed(PRERELEASE, "auto")  # compiles
    for part in (_beside_kepmodel, _beside_5p, _memory):
        yield from part(cadences, count, folder)
