"""`forecast --total` of `size` times 100,000 sources, beside the release."""

from commands import TODAY, release, run
from harness import Row


def measure(folder, size):
    sources, seconds = max(2500, round(size * 1e5)), {}
    for who, source in (("today", TODAY), ("release", release())):
        run(source, "forecast", "--sources", 300, "--total")  # This fills the cache of kernels.
        seconds[who], peak_gb = run(source, "forecast", "--sources", sources, "--total")
        yield Row(f"forecast --total, {sources:,} sources: {who}, in {peak_gb:.1f} GB", seconds[who], "s")
    yield Row("forecast --total: speed", seconds["release"] / seconds["today"], "times", ">= 2")
