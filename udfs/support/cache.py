"""Keeping compiled kernels between runs, through numba's private cache classes.

Each entry carries its kernel's stamp. A cache that cannot be read or written costs time, and never a result.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache

from .notices import announce_compiling, warn_of_no_cache
from .stamps import stamp_of


class _Cache(FunctionCache):
    def __init__(self, function: Any, is_large: bool) -> None:
        super().__init__(function)
        self._is_large = is_large
        self.wait: Callable[[], object] = lambda: None  # It waits for a process that is filling this cache.
        self._cache_file._source_stamp = stamp_of(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        if self._is_large and not self.has_entry():
            announce_compiling()
        self.wait()
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
        if found is None and self._is_large:
            announce_compiling()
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
            warn_of_no_cache()


def cached(dispatcher: Any, *, is_large: bool = False) -> Any:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func, is_large)
    except (RuntimeError, OSError):  # numba found no folder to write in
        warn_of_no_cache()
    return dispatcher


def is_kept(dispatcher: Any) -> bool:
    """Whether the cache has this function. Where there is no cache, nothing is gained by filling it."""
    return not isinstance(dispatcher._cache, _Cache) or dispatcher._cache.has_entry()


def before_loading(dispatcher: Any, wait: Callable[[], object]) -> None:
    """Have this called before the cache is searched for the function."""
    if isinstance(dispatcher._cache, _Cache):
        dispatcher._cache.wait = wait
