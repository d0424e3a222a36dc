"""Whether posteriors cover the truth, and agree with nested sampling of a likelihood in plain NumPy.

The nested sampling takes an hour at size 1. With --folder its results are kept.
"""

import json
import logging
import sys

import numpy as np
import posteriors
import pyarrow.compute as pc
import pyarrow.parquet as pq
from binaries import PRERELEASE, groups_as_they_come, injected, real_cadences
from harness import Row

import agisdb

ELEMENTS = posteriors.NAMES[:3]
REAL = (4318465066420528000, 1457486023639239296, 3937211745905473024)


def _sampled(rows, folder, **options):
    path = folder / "samples.parquet"
    found = agisdb.fit(rows, model="orbit", posterior=True, samples=path, progress=False, **options)
    return found, pq.read_table(path)


def _coverage(what, rows, truth, folder, within, **options):
    found, samples = _sampled(rows, folder, **options)
    is_detected = found["log_bayes_factor"].to_numpy() > 5
    yield Row(
        f"{what}: 200 effective samples",
        100 * np.mean(found["posterior_ess"].to_numpy() >= 200),
        "%",
        ">= 95",
    )
    for name in ELEMENTS:
        in_68 = posteriors.covered(found, truth, name)
        in_95 = np.abs(posteriors.ranks(samples, truth, name) - 0.5) <= 0.475
        for which, chosen, slack in (
            ("all", np.full(len(found), True), within),
            ("detected", is_detected, within + 1),
        ):
            for level, hits in ((68, in_68), (95, in_95)):
                label = f"{what}, {which} {chosen.sum()}: {name}"
                yield Row(
                    label, 100 * hits[chosen].mean(), "%", f"{level} ± {slack}" if within else f"{level}"
                )


def _of_the_prior(cadences, size, folder):
    def drawn(count, seed, periods, sizes, eccentricities="uniform", jitter=0.0):
        given = {"periods": periods, "sizes": sizes, "eccentricities": eccentricities}
        rows, truth = posteriors.drawn_from_the_prior(
            cadences, round(count * size), seed, jitter=jitter, **given
        )
        return rows, truth, given

    rows, truth, given = drawn(2000, 1, (10, 1e4), (1e-3, 1e3))
    yield from _coverage("the default prior", rows, truth, folder, 3, **given)
    rows, truth, given = drawn(2000, 2, (10, 1e5), (0.01, 3), "planets", 1.5)
    yield from _coverage("planets, with jitter", rows, truth, folder, 3, jitter=True, **given)
    rows, truth, given = drawn(1000, 3, (1e3, 1e5), (0.3, 100), "thermal")
    yield from _coverage("with Hipparcos", rows, truth, folder, 0, prior=posteriors.hipparcos(truth), **given)
    rows, truth, given = drawn(200, 4, (10, 1e4), (0.01, 3))
    velocities = posteriors.velocities_from_the_prior(truth, 20, 0.02, jitter=1.5, instruments=2)
    yield from _coverage("with velocities", rows, truth, folder, 0, epoch_rv=velocities, jitter=True, **given)


def _of_25_years(cadences, count, folder):
    rows, truth = posteriors.drawn_from_the_prior(cadences, count, 5, (9131, 9132), (10, 10.001))
    for what, prior in (("alone", None), ("with Hipparcos", posteriors.hipparcos(truth))):
        found, samples = _sampled(rows, folder, periods=(10, 1e5), prior=prior)
        low, middle, high = (found[f"period_p{each}"].to_numpy() for each in posteriors.PERCENTS)
        label = f"25 years and 10 mas, {what}"
        yield Row(f"{label}: median period", np.median(middle) / 365.25, "years")
        yield Row(f"{label}: its half-width", 100 * np.median((high - low) / 2 / middle), "%")
        for name in ELEMENTS:
            from_middle = np.abs(posteriors.ranks(samples, truth, name) - 0.5)
            for level in (68, 95):
                yield Row(f"{label}: {name}", 100 * np.mean(from_middle <= level / 200), "%", f"{level}")


def _by_nested_sampling(likelihood, live, steps, seed, path):
    if not path.exists():
        path.write_text(json.dumps(posteriors.by_nested_sampling(likelihood, live, steps, seed)))
    return json.loads(path.read_text())


def _beside_nested(what, sources, periods, sizes, live, steps, runs, folder):
    """``sources`` has each one's rows, by its source_id. The reference is the mean of several runs."""
    gaps, evidences, noise = [], [], []
    for source_id, rows in sources.items():
        likelihood = posteriors.Likelihood(rows, periods, sizes)
        found = [
            _by_nested_sampling(likelihood, live, steps, seed, folder / f"{source_id}-{live}-{seed}.json")
            for seed in range(runs)
        ]
        theirs = {name: np.mean([each[name] for each in found]) for name in found[0]}
        if runs > 1:
            apart = [list(posteriors.differences(each, theirs).values()) for each in found]
            noise.append(np.std(apart, axis=0, ddof=1) / runs**0.5)
        (ours,) = _sampled(rows, folder, periods=periods, sizes=sizes)[0].to_pylist()
        gaps.append(np.abs(list(posteriors.differences(ours, theirs).values())))
        evidences.append(abs(ours["log_bayes_factor"] - theirs["log_bayes_factor"]))
    for name, own in zip(
        posteriors.NAMES, np.split(np.array(gaps), len(posteriors.NAMES), axis=1), strict=True
    ):
        yield Row(f"{what}: {name}, at worst", own.max(), "half-widths", "<= 0.15")
    yield Row(f"{what}: percentiles within 0.15", 100 * np.mean(np.array(gaps) <= 0.15), "%")
    if noise:
        yield Row(f"{what}: the reference's own error, at worst", np.max(noise), "half-widths")
    yield Row(f"{what}: log evidence, at worst", max(evidences), "", "<= 0.5")


def _real_orbits():
    (group,) = groups_as_they_come([PRERELEASE], None, map)
    ids = np.repeat(group.sources["source_id"].to_numpy(), group.sources["n_obs"].to_numpy())
    rows = group.observations.append_column("source_id", [ids]).filter(group.observations["used_by_agis_al"])
    return {each: rows.filter(pc.equal(rows["source_id"], each)) for each in REAL}


def measure(folder, size):
    if not PRERELEASE.exists():
        print(f"posterior_accuracy is skipped: there is no {PRERELEASE}", file=sys.stderr)
        return
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    cadences = real_cadences()
    yield from _beside_nested(
        "real orbits", _real_orbits(), (50, 1e4), (0.01, 100), round(6000 * size), 40, 1, folder
    )
    rows, truth = injected(cadences, 20, 27, periods=(100, 3000), sizes=(0.25, 0.7))
    weak = {each: rows.filter(pc.equal(rows["source_id"], each)) for each in truth["source_id"].tolist()}
    yield from _beside_nested(
        "weak signals", weak, (100, 3000), (0.01, 10), round(20_000 * size), 25, 5, folder
    )
    yield from _of_25_years(cadences, round(300 * size), folder)
    yield from _of_the_prior(cadences, size, folder)
