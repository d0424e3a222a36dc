"""Whole solves of the realistic mission with `size` times 250,000 sources, and with a tenth of them."""

import shutil

from commands import TODAY, linked_copy, run
from harness import Row
from realistic import outcome, simulated


def measure(folder, size):
    seconds, most = [], max(25_000, round(250_000 * size))
    for sources in (most // 10, most):
        path = linked_copy(simulated(folder, sources), "today.agis")
        cost = run(TODAY, "solve", path)
        passes, reason, *_ = outcome(path)
        shutil.rmtree(path)
        seconds.append(cost.seconds)
        yield Row(f"{sources:,} sources: {reason} after {passes} passes", cost.seconds, "s")
        yield Row(f"{sources:,} sources: peak memory", cost.peak_gb, "GB", "< 8")
    yield Row("Ten times the sources", seconds[1] / seconds[0], "times", "<= 12")
