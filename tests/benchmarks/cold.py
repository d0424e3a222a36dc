"""`agisdb demo` with nothing compiled yet, beside the release."""

import tempfile

from commands import TODAY, release, run
from harness import Row


def measure(folder, size):
    seconds = {}
    for who, source in (("today", TODAY), ("release", release())):
        with tempfile.TemporaryDirectory() as empty:
            seconds[who] = run(source, "demo", NUMBA_CACHE_DIR=empty).seconds
        yield Row(f"A cold demo: {who}", seconds[who], "s")
    yield Row("A cold demo: speed", seconds["release"] / seconds["today"], "times", ">= 1.2")
