"""Detection limits by plain injection and recovery: binaries from NumPy, CCD by CCD, through `fit`."""

import numpy as np
from binaries import injected
from epoch_cases import FIRST_ID

import agisdb

LIMITS = [(level, percent) for level in ("detected", "orbit") for percent in (50, 90)]


def single_star(cadence, path, noise=1.0):
    database = agisdb.import_files(path, injected([cadence], 1, 0, noise=noise, semi_major_axis=0.0)[0])
    database.solve(model="5p", progress=False)
    return database, FIRST_ID


def percent_found(cadence, period, size_mas, level, count, seed=0, eccentricities=(0, 0.8), noise=1.0):
    rows, _ = injected(
        [cadence], count, seed, (period, period), eccentricities, noise=noise, semi_major_axis=size_mas
    )
    kinds = np.array(agisdb.fit(rows, model="auto", progress=False, threads=1)["solution_type"])
    return 100 * np.mean(kinds == "orbit" if level == "orbit" else kinds != "5p")
