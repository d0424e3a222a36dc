"""Are the orbits found, and are their errors and false-alarm probabilities right? On the real cadences."""

import logging
import sys

import numpy as np
from binaries import PRERELEASE, injected, normalised_errors, real_cadences, thinned, with_bad_transits
from harness import Row
from outside import rse

import agisdb

AT_A_TIME = 2000
HARD = {
    "e of 0.9 to 0.98": {"eccentricities": (0.9, 0.98)},
    "circular": {"eccentricities": (0, 0)},
    "face-on": {"inclination": 0.0},
    "edge-on": {"inclination": 90.0},
    "58 to 68 days": {"periods": (58, 68)},
    "345 to 385 days": {"periods": (345, 385)},
    "2000 to 10,000 days": {"periods": (2000, 10_000), "sizes": (5, 200)},
    "100 to 3000 errors": {"sizes": (100, 3000)},
    "0.2 to 1 error": {"sizes": (0.2, 1)},
}
SINGLE = {"semi_major_axis": 0.0}


def _fit(rows, model):
    return (
        agisdb.fit(rows, model=model, progress=False)
        .drop_columns(["corr_vec", "campbell_corr_vec"])
        .to_pandas()
    )


def _recovery(what, found, truth):
    share = np.mean(found["astrometric_chi2_al"] <= truth["chi2"] + 0.5)
    return Row(f"{len(found)} binaries, {what}: as good as the true orbit", 100 * share, "%", ">= 98")


def _binaries(cadences, count):
    rows, truth = injected(cadences, count, seed=1)
    found, rng = _fit(rows, "orbit"), np.random.default_rng(1)
    clear = found["significance"] > 20
    yield _recovery("10 to 3000 days", found, truth)
    for name, errors in normalised_errors(found, truth).items():
        yield Row(f"{clear.sum()} with significance over 20: {name}", rse(errors[clear]), "RSE", "1.0 ± 0.1")
    yield Row("auto gives them an orbit", 100 * np.mean(_fit(rows, "auto")["solution_type"] == "orbit"), "%")
    cases = [(what, cadences, settings) for what, settings in HARD.items()]
    cases += [(f"{n} transits", [thinned(each, n, rng) for each in cadences * 5], {}) for n in (30, 20, 15)]
    for seed, (what, own, settings) in enumerate(cases, 2):
        rows, truth = injected(own, count, seed, **settings)
        yield _recovery(what, _fit(rows, "orbit"), truth)


def _single_stars(cadences, count):
    chances, kinds = [], []
    for first in range(0, count, AT_A_TIME):
        rows, _ = injected(cadences, min(AT_A_TIME, count - first), 100 + first, **SINGLE)
        chances += _fit(rows, "orbit")["false_alarm_probability"].tolist()
        kinds += _fit(rows, "auto")["solution_type"].tolist()
    yield Row(
        f"{count:,} single stars: auto gives an orbit", 100 * kinds.count("orbit") / count, "%", "<= 0.1"
    )
    yield Row("and an acceleration", 100 * (kinds.count("7p") + kinds.count("9p")) / count, "%")
    for level in (0.1, 0.03, 0.01, 0.003, 0.001):
        below = np.sum(np.array(chances) < level)
        what = f"{below} have a false-alarm probability under {level}"
        yield Row(what, below / (level * count), "of expected", "0.5 to 2")
    for bad, size in ((1, 3), (1, 20), (3, 5)):
        rows = with_bad_transits(injected(cadences, count // 10, bad + size, **SINGLE)[0], bad, size)
        share = np.mean(_fit(rows, "auto")["solution_type"] == "orbit")
        yield Row(f"{count // 10} with {bad} transits off by {size} errors: an orbit", 100 * share, "%")


def measure(folder, size):
    if not PRERELEASE.exists():
        print(f"orbits is skipped: there is no {PRERELEASE}", file=sys.stderr)
        return
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    cadences = real_cadences()
    yield from _binaries(cadences, round(1000 * size))
    yield from _single_stars(cadences, round(10_000 * size))
