"""Total errors of `size` times 10,000 sources on the Galaxy's sky, beside the release."""

import numpy as np
from commands import TODAY, column, fill_caches, linked_copy, mission, release, run
from harness import Row


def measure(folder, size):
    fill_caches(folder)
    solved = linked_copy(mission(folder, "galaxy", max(2500, round(10_000 * size))), "solved.agis")
    run(release(), "solve", solved, "--weights", "formal", "--tolerance-mas", 0.01)
    seconds, errors = {}, {}
    for who, source in (("today", TODAY), ("release", release())):
        path = linked_copy(solved, f"{who}.agis")
        seconds[who], errors[who] = (
            run(source, "covariance", path).seconds,
            column(path, "parallax_error_total"),
        )
        yield Row(f"covariance: {who}", seconds[who], "s")
    yield Row("covariance: speed", seconds["release"] / seconds["today"], "times", ">= 1")
    apart = np.abs(errors["today"] / errors["release"] - 1)
    yield Row("Largest difference of a total parallax error", 100 * apart.max(), "%")
