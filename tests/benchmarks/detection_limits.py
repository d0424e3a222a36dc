"""The share of injected binaries that `auto` finds at the sizes that `limits` gives.

The limits are those of single sources on real cadences, and those of two surveys. One survey is timed.
"""

import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
from binaries import real_cadences, thinned
from cadences import random_cadences, single_stars, thinned_real_cadences
from harness import Row
from injections import LIMITS, found_at_limits, percent_found, single_star

PERIODS = (20, 365.25, 1000, 2000, 5000)
MARGIN = 1.05


def measure(folder, size):
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    return [*of_one_source(folder, size), *of_real_cadences(folder, size), *of_random_cadences(folder, size)]


def surveyed(cadences, folder, threads):
    """The limits that the whole command writes, and its time in seconds."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        database, out = (
            single_stars(cadences, Path(scratch) / "a.agis", model="auto"),
            Path(scratch) / "a.parquet",
        )
        options = ["--star-mass", "1", "--out", out, "--threads", str(threads)]
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "agisdb", "limits", database.path, *options],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        seconds = time.perf_counter() - started
        return pq.read_table(out), seconds


def of_real_cadences(folder, size):
    """If a limit's size is right within 5 %, its percentage lies between those found 5 % below and above."""
    cadences = thinned_real_cadences(max(50, round(2000 * size)), 0)
    limits, seconds = surveyed(cadences, folder, threads=2)
    rows = [Row(f"limits of {len(cadences)} sources, on two threads", seconds, "s", "under 120 for 2000")]
    for seed, (level, percent) in enumerate(LIMITS):
        for name, factor, target in (
            ("below", 1 / MARGIN, "under"),
            ("at", 1, "about"),
            ("above", MARGIN, "over"),
        ):
            _, found = found_at_limits(
                cadences, limits, level, percent, max(50, round(1500 * size)), seed, factor
            )
            rows.append(
                Row(
                    f"survey: found {name} a0_{level}_{percent}",
                    100 * found.mean(),
                    "%",
                    f"{target} {percent}",
                )
            )
    return rows + of_single_cases(cadences, limits, size)


def of_single_cases(cadences, limits, size):
    """A mean could hide errors that differ from source to source, so some rows are tried one by one."""
    count, rows = max(30, round(200 * size)), []
    cases = [
        limits.filter(pc.field("period") == period).slice(place, 1)
        for place, period in enumerate(2 * PERIODS)
    ]
    for level, percent in LIMITS:
        shares = [
            100 * found_at_limits(cadences, case, level, percent, count, 10 + seed)[1].mean()
            for seed, case in enumerate(cases)
        ]
        sampling = f"{np.sqrt(percent * (100 - percent) / count):.1f} from sampling"
        rms = np.sqrt(np.mean((np.array(shares) - percent) ** 2))
        rows.append(Row(f"survey: rms departure of single rows at a0_{level}_{percent}", rms, "%", sampling))
    return rows


def of_random_cadences(folder, size):
    cadences = random_cadences(max(50, round(200 * size)), 0)
    limits, _ = surveyed(cadences, folder, threads=1)
    rows = []
    for seed, (level, percent) in enumerate(LIMITS):
        _, found = found_at_limits(cadences, limits, level, percent, max(50, round(1500 * size)), seed)
        rows.append(
            Row(f"random cadences: found at a0_{level}_{percent}", 100 * found.mean(), "%", str(percent))
        )
    return rows


def of_one_source(folder, size):
    real, count = real_cadences(), max(30, round(300 * size))
    found, seconds = {limit: [] for limit in LIMITS}, []
    for number, cadence in enumerate((real[2], real[7], thinned(real[1], 30, np.random.default_rng(0)))):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            database, source_id = single_star(cadence, Path(scratch) / "a.agis")
            database.detection_limits(source_id, at=[100], progress=False)  # compiles
            started = time.process_time()
            limits = database.detection_limits(source_id, at=PERIODS, progress=False, threads=1)
            seconds.append((time.process_time() - started) / len(PERIODS))
        for place, row in enumerate(limits.to_pylist()):
            for level, percent in LIMITS:
                size_mas, seed = row[f"a0_{level}_{percent}"], [number, place, percent]
                found[level, percent].append(
                    percent_found(cadence, row["period"], size_mas, level, count, seed)
                )
    rows = [
        Row(f"found at a0_{level}_{percent}: {name}", statistic(shares), "%", str(percent))
        for (level, percent), shares in found.items()
        for name, statistic in (("least", np.min), ("mean", np.mean), ("most", np.max))
    ]
    return [*rows, Row("a period, on one core", np.mean(seconds), "s")]
