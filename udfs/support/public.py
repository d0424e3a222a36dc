"""The way to compile that needs only numba's public interface. It is slower to compile, and to run.

numba's own cache would miss a change in a file that a kernel imports, and takes no note of bounds checks. So
each stamp, with checks or without, has a folder of its own, which the tuned path never reads.
"""

import inspect
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from .choice import checks_bounds
from .notices import warn_of_no_cache
from .stamps import stamp_of

_END_OF_PICKLE = b"."
_lock = threading.Lock()


def _homes(source: Path) -> list[Path]:
    """The places that may hold the cache, in the order in which numba itself tries them."""
    chosen = [Path(name).absolute() for name in [os.environ.get("NUMBA_CACHE_DIR")] if name]
    of_user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [*chosen, source.parent / "__pycache__", Path(of_user) / "numba"]


def _remove_damaged(folder: Path) -> None:
    """numba would stop at a file that a crash has cut short or left as zeros."""
    for path in folder.rglob("*.nb[ic]"):
        with suppress(FileNotFoundError):
            if not path.read_bytes().endswith(_END_OF_PICKLE):
                path.unlink()


@cache
def _folder(source: Path, stamp: str) -> Path | None:
    name = f"agisdb-{'checked' if checks_bounds() else 'unchecked'}-{stamp[:32]}"
    for home in _homes(source):
        with suppress(OSError):
            (home / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home / name).close()
            _remove_damaged(home / name)
            return home / name
    return None


def _kept_in(folder: Path, function: Any, options: dict[str, Any]) -> Any:
    """The function, cached in this folder; None unless numba confirms that it took the folder."""
    with _lock, suppress(AttributeError, RuntimeError, OSError):
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            dispatcher = numba.njit(nogil=True, cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual
        if Path(dispatcher.stats.cache_path).is_relative_to(folder):
            return dispatcher
    return None


def kernel(function: Any, options: dict[str, Any]) -> Any:
    folder = _folder(Path(inspect.getfile(function)), stamp_of(function))
    if folder is not None and (dispatcher := _kept_in(folder, function, options)) is not None:
        return dispatcher
    warn_of_no_cache()
    return numba.njit(nogil=True, **options)(function)


entry = kernel


def stage(function: Any, options: dict[str, Any]) -> Any:
    return register_jitable(**options)(function)


@register_jitable
def by_reference(values: Any) -> Any:
    """Here a tuple is handed on by value."""
    return values


def is_kept(dispatcher: Any) -> bool:
    """This cache cannot wait for another process, so none is asked to fill it."""
    return True


def before_loading(dispatcher: Any, wait: Callable[[], object]) -> None:
    """Nothing is ever waited for: see ``is_kept``."""
