"""The cost of posteriors: beside harv, and in memory.

harv is run by the interpreter that HARV_PYTHON names. It gets transit means, its fastest parametrisation and
a million draws from its prior, after a first run that compiles. The draws that it accepts are independent, so
their number is its effective sample size. Our time is for the whole of `agisdb.fit`, with the best fit.
"""

import logging
import os
import sys
import time

import numpy as np
import posteriors
from binaries import PRERELEASE, injected, real_cadences
from harness import Row
from orbit_speed import COMMAND, by_source, last_words, saved_copies

import agisdb

THEIRS = """
import sys, time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import harv, harv.models.parameterizations as models, numpyro.distributions as dist
from unxt import Q

def accepted(days, east, north, factor, centroid, weight, parallax):
    data = harv.GaiaAstrometryData(
        time=Q(days, "day"), al_position=Q(centroid, "mas"), al_position_err=Q(weight**-0.5, "mas"),
        scan_angle=Q(np.arctan2(east, north), "rad"), parallax_factor=factor,
    )
    form = models.ThieleInnesGaiaAstrometry.from_data(data)
    prior = form.default_prior(
        period_min=Q(100, "day"), period_max=Q(3000, "day"), sigma_a0=Q(0.01, "au"), sigma_pos=Q(300, "mas"),
        sigma_vtan=Q(30, "km/s"), parallax=harv.QD(dist.TruncatedNormal(parallax[0], 0.02, low=0.0), "mas"),
    )
    sampler = harv.RejectionSampler(prior, harv.GaiaAstrometryModel(parameterization=form))
    return sampler.run(data, n_prior_samples=1_000_000, seed=1).n_samples

found = []
for source in np.load(sys.argv[1]).values():
    accepted(*source)
    started = time.process_time()
    found += [accepted(*source), time.process_time() - started]
print(*found)
"""


def _timed(rows, **options):
    started = time.process_time()
    found = agisdb.fit(rows, model="orbit", posterior=True, threads=1, progress=False, **options)
    return (time.process_time() - started) / len(found), found


def _beside_harv(python, cadences, count, folder):
    rows, _ = injected(cadences, count, 27, periods=(100, 3000), sizes=(0.25, 0.7))
    seconds, found = _timed(rows, periods=(100, 3000), sizes=(0.01, 10))
    means = [
        np.array([days, *five[:3], centroid, weight, np.full(len(days), parallax)])
        for (days, five, centroid, weight), parallax in zip(
            map(posteriors.transit_means, by_source(rows)), found["parallax_p50"].to_pylist(), strict=True
        )
    ]
    np.savez(folder / "means.npz", *means)
    accepted, theirs = last_words(python, "-c", THEIRS, folder / "means.npz").reshape(-1, 2).T
    ratios = (found["posterior_ess"].to_numpy() / seconds) / (accepted / theirs)
    yield Row(f"harv, {count} weak signals", np.median(theirs), "CPU seconds each")
    yield Row("its effective samples, median", np.median(accepted), "")
    yield Row("ours, median", np.median(found["posterior_ess"]), "")
    yield Row("effective samples a second over harv's: median", np.median(ratios), "times", ">= 100")
    yield Row("the same, at least", ratios.min(), "times")


def measure(folder, size):
    if not PRERELEASE.exists():
        print(f"posterior_speed is skipped: there is no {PRERELEASE}", file=sys.stderr)
        return
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    cadences = real_cadences()
    rows, _ = posteriors.drawn_from_the_prior(cadences, round(500 * size), 1, (10, 1e4), (1e-3, 1e3))
    _timed(by_source(rows)[0])
    seconds, found = _timed(rows)
    yield Row(f"{len(found)} sources from the default prior", 1 / seconds, "a CPU second", ">= 20")
    yield Row("effective samples, least", np.min(found["posterior_ess"]), "", ">= 200")
    if python := os.environ.get("HARV_PYTHON"):
        yield from _beside_harv(python, cadences, max(2, round(8 * size)), folder)
    for copies in (15, 45):
        outputs = ("--out", folder / "catalogue.parquet", "--samples", folder / "samples.parquet")
        command = ("fit", saved_copies(rows, folder, copies), "--model", "orbit", "--posterior", *outputs)
        started = time.perf_counter()
        (peak_kb,) = last_words(sys.executable, "-c", COMMAND, *command, "--threads", "2")
        count = copies * len(found)
        yield Row(
            f"{count:,} sources with samples, two threads",
            count / (time.perf_counter() - started),
            "a second",
        )
        yield Row("their peak memory", peak_kb / 1e6, "GB")
