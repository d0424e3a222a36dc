"""The memory limit of one process: how many partitions it runs at once, and when it must stop."""

import ctypes
import os
import platform
import resource
import sys
from pathlib import Path

from ..errors import AgisError, InputError
from ..machine import macos

# The libraries and compiled kernels of a process that has done a pass.
PROCESS_BYTES = 400 * 10**6
# A running partition: its batch in DuckDB, in Arrow, and the kernel's sums.
TASK_BYTES = 600 * 10**6


_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of glibc's mallopt


def keep_freed_memory() -> None:
    """By default glibc returns each batch's buffers to the system, and a sixth of a pass is page faults."""
    if platform.libc_ver()[0] == "glibc":
        for option, megabytes in ((_TRIM_THRESHOLD, 256), (_TOP_PAD, 64), (_MMAP_THRESHOLD, 32)):
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


def threads_within(limit_bytes: int | None, threads: int) -> int:
    if limit_bytes is None:
        return threads
    if limit_bytes < PROCESS_BYTES + TASK_BYTES:
        raise InputError(
            f"a memory limit of {limit_bytes / 1e6:,.0f} MB cannot be met: a process needs "
            f"{PROCESS_BYTES / 1e6:,.0f} MB, and each thread {TASK_BYTES / 1e6:,.0f} MB more"
        )
    return min(threads, (limit_bytes - PROCESS_BYTES) // TASK_BYTES)


def duckdb_share(limit_bytes: int | None, threads: int) -> int | None:
    return None if limit_bytes is None else max(TASK_BYTES, (limit_bytes - PROCESS_BYTES) // threads)


def used_bytes() -> int:
    """Resident memory without mapped files, which the system can drop.

    A system that is neither Linux nor macOS gives only the peak so far.
    """
    if (footprint := macos.footprint_bytes()) is not None:
        return footprint
    try:
        _, resident, mapped, *_ = Path("/proc/self/statm").read_text().split()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (int(resident) - int(mapped)) * os.sysconf("SC_PAGE_SIZE")


def refuse_excess(limit_bytes: int | None, who: str) -> None:
    if limit_bytes is not None and (used := used_bytes()) > limit_bytes:
        raise AgisError(
            f"{who} holds {used / 1e6:,.0f} MB, above the memory limit of {limit_bytes / 1e6:,.0f} MB; "
            "committed data are unchanged. Raise the limit, or use fewer knots or calibration cells"
        )
