"""Cadences drawn at random, with gaps, few transits and uneven weights, and single stars on them."""

import numpy as np
import pyarrow as pa
from binaries import injected, real_cadences, thinned
from epoch_cases import YEAR_NS

import agisdb


def random_cadence(rng, transits=(20, 110), ccds=3):
    """Transits come in visits of one or two, over three to five and a half years with one long gap."""
    count = round(np.exp(rng.uniform(*np.log(transits))))
    span, gap = rng.uniform(3, 5.5), rng.uniform(0, 0.8)
    visits = rng.uniform(0, span - gap, count)
    visits += gap * (visits > rng.uniform(0, span - gap))
    visit = np.cumsum(rng.random(count) < 0.65) % count
    years = 7.5 - span / 2 + visits[visit] + np.arange(count) % 2 * 2e-4 + rng.uniform(0, 1e-4, count)
    angle = rng.uniform(-180, 180, count)[visit]
    factor = 0.7 * np.sin(2 * np.pi * years + np.radians(angle))
    sigma = np.exp(rng.uniform(np.log(0.05), np.log(1)) + rng.uniform(0, 0.5) * rng.normal(size=count))
    transit = np.repeat(np.argsort(years), ccds)
    ccd = np.tile(np.arange(ccds), count)
    return pa.table(
        {
            "transit_id": 1 + np.repeat(np.arange(count), ccds),
            "obs_time_tcb": (years[transit] * YEAR_NS).astype(np.int64) + ccd * 5 * 10**9,
            "obs_time_bary_corr": np.zeros(len(transit), np.float32),
            "scan_pos_angle": angle[transit],
            "parallax_factor_al": factor[transit].astype(np.float32),
            "centroid_pos_error_al": sigma[transit].astype(np.float32),
        }
    )


def random_cadences(count, seed, **options):
    rng = np.random.default_rng(seed)
    return [random_cadence(rng, **options) for _ in range(count)]


def thinned_real_cadences(count, seed):
    """Each keeps from half to all of the transits of a real source."""
    rng, real = np.random.default_rng(seed), real_cadences()
    counts = [len(each["transit_id"].unique()) for each in real]
    chosen = rng.integers(len(real), size=count)
    return [thinned(real[each], round(counts[each] * rng.uniform(0.5, 1)), rng) for each in chosen]


def single_stars(cadences, path, noise=1.0, model="5p"):
    """A solved database with one source on each cadence, in their order."""
    rows, _ = injected(cadences, len(cadences), 0, noise=noise, semi_major_axis=0.0)
    database = agisdb.import_files(path, rows, progress=False)
    database.solve(model=model, progress=False, threads=1)
    return database
