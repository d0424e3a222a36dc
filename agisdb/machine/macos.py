"""What macOS answers in its own way: the memory that a process holds, and the threads of its BLAS."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LIBPROC = "/usr/lib/libproc.dylib"
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
# The record rusage_info_v0 of <sys/resource.h> is twelve words long, and ri_phys_footprint is the tenth.
_RUSAGE_VERSION, _RUSAGE_WORDS, _FOOTPRINT = 0, 12, 9
_SINGLE_THREADED = 1


@cache
def _library(path: str) -> Any:
    """None on other systems."""
    try:
        return ctypes.CDLL(path) if sys.platform == "darwin" else None
    except OSError:
        return None


def footprint_bytes() -> int | None:
    """The memory that this process holds now, without mapped files. None on other systems."""
    library, record = _library(_LIBPROC), (ctypes.c_uint64 * _RUSAGE_WORDS)()
    if library is None or library.proc_pid_rusage(os.getpid(), _RUSAGE_VERSION, record) != 0:
        return None
    return record[_FOOTPRINT]


def limit_accelerate_at_start() -> None:
    """Before macOS 15 this is the only way, and it works only until NumPy is loaded."""
    if sys.platform == "darwin":
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")


def limit_accelerate() -> None:
    """From macOS 15 on. The setting holds for the calling thread alone."""
    library = _library(_ACCELERATE)
    if hasattr(library, "BLASSetThreading"):
        library.BLASSetThreading(_SINGLE_THREADED)


@contextmanager
def accelerate_limited() -> Iterator[None]:
    """The same, for a thread of the user's, which gets its setting back."""
    library = _library(_ACCELERATE)
    before = library.BLASGetThreading() if hasattr(library, "BLASGetThreading") else None
    limit_accelerate()
    try:
        yield
    finally:
        if before is not None:
            library.BLASSetThreading(before)
