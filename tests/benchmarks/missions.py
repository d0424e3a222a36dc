"""Two hundred random missions, each solved by default and judged by cg. `size` does not change them."""

import logging
import multiprocessing
import os
import sys

import numpy as np
from harness import Row
from random_missions import try_seed

COUNT = 200
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))


def _quietly(seed):
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    verdict = try_seed(seed)
    if not verdict.is_quick:
        print(f"Seed {seed}: {verdict}", file=sys.stderr)
    return verdict


def measure(folder, size):
    with multiprocessing.get_context("spawn").Pool() as pool:
        verdicts = pool.map(_quietly, range(FIRST_SEED, FIRST_SEED + COUNT), chunksize=1)
    wrong = sum(not (each.is_right or each.is_refused) for each in verdicts)
    yield Row(f"Of {COUNT}: diverged, unfinished or wrong", wrong, "missions", "0")
    yield Row("Refused as too thin", sum(each.is_refused for each in verdicts), "missions")
    quick = 100 * np.mean([each.is_quick for each in verdicts])
    yield Row("Solved in 12 passes, or 20 with robust weights", quick, "%", ">= 90")
    for weights, is_robust in (("formal", False), ("robust", True)):
        own = [each for each in verdicts if each.is_right and each.is_robust == is_robust]
        yield Row(f"{weights}: median", np.median([each.passes for each in own]), "passes")
        yield Row(f"{weights}: most", max(each.passes for each in own), "passes")
        yield Row(
            f"{weights}: most that cg moves the median source", max(each.moved for each in own), "errors"
        )
