"""`agisdb demo` on a small mission, with the private names of numba and DuckDB renamed.

The first run compiles with all of them renamed, and the others use its cache. At size 1 each of those renames
one name of each library; at smaller sizes the names are shared among fewer runs.
"""

import os
import subprocess
import sys
import time

import numpy as np
from harness import Row
from renaming import ROOT, private_names

import agisdb

DEMO = """
import functools, sys, renaming
renaming.rename("numba", sys.argv[1].split(), in_library=True)
renaming.rename("duckdb", sys.argv[2].split(), in_library=False)
import agisdb.commands
agisdb.simulate = functools.partial(agisdb.simulate, sources=300, config={"simulation": {"years": 2}})
agisdb.commands.main(["demo", sys.argv[3]])
"""


def demo(folder, of_numba, of_duckdb):
    """The parallaxes and their errors. Each library's fall-back must be announced once if it is due."""
    path = folder / f"renamed-{os.urandom(4).hex()}.agis"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    if of_numba:
        environment["NUMBA_CACHE_DIR"] = str(folder / "renamed-cache")
    command = [sys.executable, "-c", DEMO, " ".join(of_numba), " ".join(of_duckdb), path]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    said = [done.stderr.count(f"more slowly, because {library}") for library in ("numba", "DuckDB")]
    assert done.returncode == 0 and said == [bool(of_numba), bool(of_duckdb)], (command[3:], done.stderr)
    assert ": converged" in done.stderr and path.with_suffix(".html").exists()
    query = "SELECT parallax, parallax_error FROM catalogue ORDER BY source_id"
    return np.array(agisdb.open(path).sql(query).fetchall()).T


def measure(folder, size):
    of_numba, of_duckdb = private_names("numba"), private_names("duckdb")
    usual, errors = demo(folder, [], [])
    count = min(len(of_numba), max(1, round(size * len(of_numba))))
    groups = [(of_numba, of_duckdb), *((of_numba[k::count], of_duckdb[k::count]) for k in range(count))]
    apart, seconds = [], []
    for group in groups:
        started = time.perf_counter()
        apart.append(np.max(np.abs(demo(folder, *group)[0] - usual) / errors))
        seconds.append(time.perf_counter() - started)
        print(*group, f"{apart[-1]:.2g} errors apart, {seconds[-1]:.0f} s", file=sys.stderr)
    yield Row("Private names of numba", len(of_numba), "names")
    yield Row("Private names of DuckDB", len(of_duckdb), "names")
    yield Row("Demos with names renamed", len(groups), "runs")
    yield Row("The first, which compiles", seconds[0], "s")
    yield Row("The largest change of a parallax", np.max(apart), "formal errors", "<= 0.001")
