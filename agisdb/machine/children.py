"""Starting a child process, which finds this one's libraries and nothing in the current folder."""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path

# This is the folder from which agisdb itself was imported.
HOME = Path(__file__).absolute().parents[2]
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def command(module: str, *arguments: str) -> list[str]:
    """Without -P, Python would search the current folder first."""
    return [sys.executable, "-P", "-m", module, *arguments]


def _is_current_folder(entry: str) -> bool:
    try:
        return Path(entry).samefile(os.curdir)
    except OSError:
        return False


def forget_current_folder() -> None:
    """``python -m`` puts it first in the search path, where a file could pose as a library."""
    if not sys.flags.safe_path and _is_current_folder(sys.path[0]) and not _is_current_folder(str(HOME)):
        del sys.path[0]


def _search_path() -> list[str]:
    """A prompt or a notebook has the current folder in its own path, as "" or by name."""
    absolute = [entry for entry in map(str, sys.path) if Path(entry).is_absolute()]
    kept = [entry for entry in absolute if not _is_current_folder(entry)]
    found = PathFinder.find_spec("agisdb", kept)
    if found is None:
        return [*kept, str(HOME)]
    is_this_one = found.origin == str(HOME / "agisdb" / "__init__.py")
    return kept if is_this_one else [str(HOME), *kept]


def environment() -> dict[str, str]:
    """The child's linear algebra gets one thread, since the cores are already shared out."""
    return {**os.environ, **dict.fromkeys(_THREAD_COUNTS, "1"), "PYTHONPATH": os.pathsep.join(_search_path())}
