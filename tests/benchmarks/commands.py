"""Whole commands, of today's code and of the release whose source is in the folder AGISDB_RELEASE."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Row
from passes import scan_seconds

import agisdb

TODAY = Path(__file__).resolve().parents[2]
REALISTIC = TODAY.parent / "shared" / "data" / "realistic.toml"


class Cost(NamedTuple):
    seconds: float
    peak_gb: float


def release():
    if "AGISDB_RELEASE" not in os.environ:
        sys.exit("This benchmark needs the release: run it with `make bench`.")
    return Path(os.environ["AGISDB_RELEASE"]).resolve()


def run(source, *arguments, **environment):
    started, command = time.perf_counter(), [sys.executable, "-m", "agisdb", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as elsewhere:
        environment = os.environ | environment | {"PYTHONPATH": str(source)}
        process = subprocess.Popen(command, env=environment, cwd=elsewhere, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return Cost(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9)


def linked_copy(path, name):
    """Files never change, so copies can share them."""
    shutil.rmtree(path.with_name(name), ignore_errors=True)
    return shutil.copytree(path, path.with_name(name), copy_function=os.link)


def mission(folder, preset, sources):
    """Simulated by the release, so that both can solve it."""
    path = folder.resolve() / f"release-{preset}-{sources}.agis"
    if not path.exists():
        run(release(), "simulate", path, "--preset", preset, "--sources", sources)
    return path


def fill_caches(folder):
    if not (folder / "release-galaxy-1000.agis").exists():
        for source in (release(), TODAY):
            run(source, "solve", linked_copy(mission(folder, "galaxy", 1000), "warm.agis"), "--iterations", 4)


def column(path, name):
    return agisdb.open(path).sql(f"SELECT {name} FROM catalogue ORDER BY source_id").fetchnumpy()[name]


def solves(start, what, blocks, weights, least):
    """The solved databases stay beside the start, as release.agis and today.agis."""
    paths, seconds = {}, {}
    for who, source in (("today", TODAY), ("release", release())):
        paths[who] = linked_copy(start, f"{who}.agis")
        seconds[who] = run(source, "solve", paths[who], "--blocks", blocks, "--weights", weights).seconds
        ((passes,),) = agisdb.open(paths[who]).sql("SELECT sum(passes) FROM iterations").fetchall()
        yield Row(f"{what}, {weights}: {who}, {passes} passes", seconds[who], "s")
    apart = np.quantile(column(paths["today"], "parallax") - column(paths["release"], "parallax"), [0.1, 0.9])
    yield Row(f"{what}, {weights}: speed", seconds["release"] / seconds["today"], "times", f">= {least}")
    yield Row(f"{what}, {weights}: today", seconds["today"] / scan_seconds(agisdb.open(start)), "idle scans")
    yield Row(f"{what}, {weights}: RSE of the parallaxes' difference", 390.152 * np.diff(apart)[0], "µas")
