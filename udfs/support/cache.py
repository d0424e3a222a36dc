"""Keeping compiled kernels between runs.

numba notices a change to a kernel's own file only. Here its entry is stamped with the content of every file
that it imports, directly or not. A cache that cannot be read or written costs time, and never a result.
"""

import ast
import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


@cache
def _imports(path: Path) -> list[Path]:
    found = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [base.with_suffix(".py"), *(base / f"{each.name}.py" for each in node.names)]
    return [each for each in found if each.is_file()]


@cache
def _stamp(path: Path) -> str:
    """Kernels import each other by relative names, and without cycles."""
    return hashlib.sha256(path.read_bytes() + "".join(map(_stamp, _imports(path))).encode()).hexdigest()


@cache
def _warn_once() -> None:
    logging.getLogger("agisdb").warning(
        "The kernels are compiled in every run. To keep them, set NUMBA_CACHE_DIR to a writable folder "
        "with some free space."
    )


@cache
def _announce_once() -> None:
    logging.getLogger("agisdb").info("Compiling for this processor. That takes up to a minute, and is kept.")


class _Cache(FunctionCache):
    def __init__(self, function: Any, is_large: bool) -> None:
        super().__init__(function)
        self._is_large = is_large
        self.wait: Callable[[], object] = lambda: None  # It waits for a process that is filling this cache.
        self._cache_file._source_stamp = _stamp(Path(inspect.getfile(function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        if self._is_large and not self.has_entry():
            _announce_once()
        self.wait()
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
        if found is None and self._is_large:
            _announce_once()
        return found

    def has_entry(self) -> bool:
        try:
            return bool(self._cache_file._load_index())
        except Exception:  # Unpickling a damaged file can raise anything.
            return False

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            _warn_once()


def cached(dispatcher: Any, *, is_large: bool = False) -> Any:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func, is_large)
    except (RuntimeError, OSError):  # numba found no folder to write in
        _warn_once()
    return dispatcher


def is_kept(dispatcher: Any) -> bool:
    """Whether the cache has this function. Where there is no cache, nothing is gained by filling it."""
    return not isinstance(dispatcher._cache, _Cache) or dispatcher._cache.has_entry()


def before_loading(dispatcher: Any, wait: Callable[[], object]) -> None:
    """Have this called before the cache is searched for the function."""
    if isinstance(dispatcher._cache, _Cache):
        dispatcher._cache.wait = wait
