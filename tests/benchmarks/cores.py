"""A whole solve of `size` times 25,000 sources on the Galaxy's sky: on one thread, two, and two workers."""

from commands import TODAY, fill_caches, linked_copy, run
from harness import Row


def measure(folder, size):
    fill_caches(folder)
    start = folder.resolve() / "cores.agis"
    if not start.exists():
        run(TODAY, "simulate", start, "--preset", "galaxy", "--sources", max(2500, round(25_000 * size)))
    seconds = {}
    for where in ("--threads=1", "--threads=2", "--workers=2"):
        path = linked_copy(start, "today.agis")
        seconds[where] = run(TODAY, "solve", path, "--weights", "formal", where).seconds
        yield Row(where, seconds[where], "s")
    one, two, workers = seconds.values()
    yield Row("Two threads against one", one / two, "times", ">= 1.75")
    yield Row("Two workers against two threads", 100 * two / workers, "%", ">= 90")
