"""The tutorial on occurrence rates, run with other seeds: is its rate unbiased, and its error honest?"""

import logging
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib
import numpy as np
from harness import Row

DOCS = Path(__file__).resolve().parents[2] / "docs"
TRUE_PERCENT = 12.5


def rate_and_error(seed, folder):
    sys.path.append(str(DOCS))
    from examples import outputs

    text = (DOCS / "tutorial-occurrence.md").read_text(encoding="utf-8")
    assert text.count("default_rng(1)") == 1
    with tempfile.TemporaryDirectory(dir=folder) as scratch, chdir(scratch):
        page = Path("page.md")
        page.write_text(text.replace("default_rng(1)", f"default_rng({seed})"), encoding="utf-8")
        *_, last = outputs(page)
    matplotlib.pyplot.close("all")
    print(f"seed {seed}: {' '.join(last.real.split())}", file=sys.stderr)
    return [float(each) for each in re.search(r"rate: (\S+) ± (\S+) %", last.real).groups()]


def measure(folder, size):
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    matplotlib.use("agg")
    seeds = range(2, 2 + max(2, round(16 * size)))
    rates, errors = np.array([rate_and_error(seed, folder) for seed in seeds]).T
    deviations = (rates - TRUE_PERCENT) / errors
    return [
        Row("seeds", len(rates), ""),
        Row("mean rate", rates.mean(), "%", str(TRUE_PERCENT)),
        Row("error of that mean", rates.std(ddof=1) / len(rates) ** 0.5, "%"),
        Row("scatter of the rates", rates.std(ddof=1), "%"),
        Row("mean stated error", errors.mean(), "%"),
        Row("within one stated error", 100 * np.mean(abs(deviations) <= 1), "%", "68"),
        Row("within two stated errors", 100 * np.mean(abs(deviations) <= 2), "%", "95"),
    ]
