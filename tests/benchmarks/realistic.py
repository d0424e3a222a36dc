"""A mission with gaps, gates and outliers, of `size` times 25,000 sources, beside the release."""

from commands import REALISTIC, TODAY, fill_caches, linked_copy, release, run
from harness import Row
from passes import scan_seconds

import agisdb

RELEASE_ITERATIONS = 60  # It does not converge on this mission.


def simulated(folder, sources):
    path = folder.resolve() / f"realistic-{sources}.agis"
    if not path.exists():
        run(TODAY, "simulate", path, "--preset", "galaxy", "--sources", sources, "--config", REALISTIC)
    return path


def outcome(path):
    query = """SELECT (SELECT sum(passes) FROM iterations), (SELECT last(stop_reason) FROM iterations),
        1000 * rse(delta_parallax), 1000 * rse(delta_pmra) FROM errors"""
    return agisdb.open(path).sql(query).fetchall()[0]


def measure(folder, size):
    fill_caches(folder)
    start, seconds = simulated(folder, max(2500, round(25_000 * size))), {}
    for who, source, limit in (("today", TODAY, 2000), ("release", release(), RELEASE_ITERATIONS)):
        path = linked_copy(start, f"{who}.agis")
        seconds[who], peak_gb = run(source, "solve", path, "--iterations", limit)
        passes, reason, parallax_uas, pmra_uas = outcome(path)
        yield Row(f"{who}: {reason} after {passes} passes, in {peak_gb:.1f} GB", seconds[who], "s")
        yield Row(f"{who}: RSE of the parallax errors", parallax_uas, "µas")
        yield Row(f"{who}: RSE of the errors in pmra", pmra_uas, "µas/yr")
    yield Row("Speed", seconds["release"] / seconds["today"], "times", ">= 2.5")
    yield Row("Today", seconds["today"] / scan_seconds(agisdb.open(start)), "idle scans")
