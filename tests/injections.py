"""Detection limits by plain injection and recovery: binaries from NumPy, CCD by CCD, through `fit`."""

import numpy as np
import pyarrow as pa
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


def fitted_binaries(cadences, periods, sizes_mas, seed, **options):
    """The catalogue of one binary on each cadence, with its own period and size."""
    tables = []
    for number, (cadence, period, size) in enumerate(zip(cadences, periods, sizes_mas, strict=True)):
        rows, _ = injected([cadence], 1, [seed, number], (period, period), (0, 0.8), semi_major_axis=size)
        ids = np.full(len(rows), FIRST_ID + 128 * number)
        tables.append(rows.drop_columns("source_id").append_column("source_id", [ids]))
    return agisdb.fit(pa.concat_tables(tables), model="auto", progress=False, threads=1, **options)


def found_at_limits(cadences, limits, level, percent, count, seed=0, factor=1.0):
    """Random rows of a survey's limits, and whether a binary of each row's size is found."""
    rows = limits.take(np.random.default_rng(seed).integers(len(limits), size=count))
    own = [cadences[number] for number in (rows["source_id"].to_numpy() - FIRST_ID) // 128]
    sizes = factor * rows[f"a0_{level}_{percent}"].to_numpy()
    kinds = np.array(fitted_binaries(own, rows["period"].to_numpy(), sizes, seed)["solution_type"])
    return rows, kinds == "orbit" if level == "orbit" else kinds != "5p"
