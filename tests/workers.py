"""How pytest-xdist's workers share the suite: which tests each starts with, and what only one need make."""

import fcntl
import shutil


def slow_first(items, workers):
    """The tests in an order that starts every worker on slow ones, and leaves quick ones to even out the end.

    The scheduler `worksteal` cuts the list into equal runs, one for each worker. A worker that has finished
    takes tests from the end of another's run. Neighbours stay together here, since they share fixtures.
    """
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = [item for item in items if not item.get_closest_marker("slow")]
    ordered = []
    for left in range(workers, 0, -1):
        n_slow = len(slow) // left
        n_quick = (len(slow) + len(quick)) // left - n_slow
        ordered += slow[:n_slow] + quick[:n_quick]
        slow, quick = slow[n_slow:], quick[n_quick:]
    return ordered


def made_once(path, make):
    """Has `make` create this folder, unless some worker has done so. A worker that comes meanwhile waits."""
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.with_suffix(".done").exists():
            shutil.rmtree(path, ignore_errors=True)
            make(path)
            path.with_suffix(".done").touch()
    return path
