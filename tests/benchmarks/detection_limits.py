"""The share of injected binaries that `auto` finds at the sizes that `limits` gives, on real cadences."""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
from binaries import real_cadences, thinned
from harness import Row
from injections import LIMITS, percent_found, single_star

PERIODS = (20, 365.25, 1000, 2000, 5000)


def measure(folder, size):
    logging.getLogger("agisdb").setLevel(logging.ERROR)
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
