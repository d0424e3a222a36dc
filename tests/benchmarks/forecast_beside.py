"""`forecast --total` of `size` times 100,000 sources, beside the release's simulate, solve and covariance."""

from commands import TODAY, fill_caches, release, run
from harness import Row


def measure(folder, size):
    fill_caches(folder)
    sources, path = max(2500, round(size * 1e5)), folder.resolve() / "long-way.agis"
    run(TODAY, "forecast", "--sources", 300, "--total")
    ours, theirs = run(TODAY, "forecast", "--sources", sources, "--total").seconds, 0.0
    yield Row(f"forecast --total, {sources:,} sources", ours, "s")
    for name, *options in (
        ("simulate", "--sources", sources),
        ("solve", "--weights", "formal", "--tolerance-mas", 0.001),
        ("covariance",),
    ):
        theirs += run(release(), name, path, *options).seconds
        yield Row(f"The release's time over that, up to {name}", theirs / ours, "times", ">= 5")
