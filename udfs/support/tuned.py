"""The usual way to compile. It is the faster one, and rests on the private names that ``choice`` lists."""

from typing import Any

import numba

from .cache import before_loading, cached, is_kept
from .linking import EntryCompiler, StageCompiler
from .references import by_reference

__all__ = ["before_loading", "by_reference", "entry", "is_kept", "kernel", "stage"]

_COMMON: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}


def kernel(function: Any, options: dict[str, Any]) -> Any:
    return cached(numba.njit(pipeline_class=EntryCompiler, **_COMMON, **options)(function))


def stage(function: Any, options: dict[str, Any]) -> Any:
    own = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": StageCompiler}
    return numba.njit(**own, **_COMMON, **options)(function)


def entry(function: Any, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(_nrt=False, pipeline_class=EntryCompiler, **_COMMON, **options)(function)
    return cached(dispatcher, is_large=True)
