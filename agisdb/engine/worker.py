"""What runs on a Dask worker, and the files through which large values reach it.

A shared value is one immutable file: the length of an index, the index (a pickle, and the places of its
buffers), and the buffers, aligned. Workers map it copy-on-write, so a machine holds one copy, and arrays come
back as they were sent: numba would compile again for an array that had become read-only or unaligned.
"""

import mmap
import os
import pickle
import socket
import threading
import weakref
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from ..machine import macos
from ..store.files import limit_duckdb, storage_errors
from . import memory, transits

Value = TypeVar("Value")

VERSION = version("agisdb")
_ALIGNMENT = 64
_lock = threading.RLock()


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


@dataclass(frozen=True)
class SharedFile(Generic[Value]):
    path: Path

    @classmethod
    def of(cls, value: Value, folder: Path) -> "SharedFile[Value]":
        """The file goes when this object does; copies on workers do not count."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = import_module("cloudpickle").dumps(value, protocol=5, buffer_callback=buffers.append)
        views = [buffer.raw() for buffer in buffers]
        index = pickle.dumps((pickled, [len(view) for view in views]))
        shared = cls(folder / f"shared-{os.urandom(8).hex()}")
        weakref.finalize(shared, shared.path.unlink, missing_ok=True)
        with storage_errors(shared.path, "write"), shared.path.open("wb") as file:
            file.write(len(index).to_bytes(8, "little") + index)
            for view in views:
                file.write(bytes(_aligned(file.tell()) - file.tell()))
                file.write(view)
        return shared

    def get(self) -> Value:
        with _lock:
            return _mapped(self.path)


@lru_cache(maxsize=3)  # These hold a pass's parameters and its functions.
def _mapped(path: Path) -> Any:
    with storage_errors(path, "read"), path.open("rb") as file:
        whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    end = 8 + int.from_bytes(whole[:8], "little")
    pickled, sizes = pickle.loads(whole[8:end])
    buffers = []
    for size in sizes:
        start = _aligned(end)
        end = start + size
        buffers.append(whole[start:end])
    return pickle.loads(pickled, buffers=buffers)


def forget() -> None:
    _mapped.cache_clear()
    transits.forget()


@dataclass(frozen=True)
class Done:
    """A result that Dask will not look into: it would turn lists into tuples."""

    value: Any


@cache
def _prepare() -> None:
    import_module("scipy.linalg")  # it brings a BLAS of its own
    threadpool_limits(1, "blas")
    memory.keep_freed_memory()


def run(task: bytes | tuple[bytes, ...], parts: tuple[Done, ...]) -> Done:
    """Apply a function to its item, or else combine the results of other tasks. Several tasks do both."""
    if isinstance(task, tuple):
        return run(task[0], tuple(run(each, ()) for each in task))
    with _lock:
        _prepare()
    macos.limit_accelerate()
    functions, item, limit_bytes = pickle.loads(task)
    function, combine = functions.get()
    worker = import_module("distributed").get_worker()
    own_bytes = limit_bytes or worker.memory_manager.memory_limit or None
    # The last sums hold every knot of the mission, and need more than a partition's share.
    limit_duckdb(own_bytes if parts else memory.duckdb_share(own_bytes, worker.state.nthreads))
    if parts:
        result = combine([part.value for part in parts])
    else:
        result = function(item.get() if isinstance(item, SharedFile) else pickle.loads(item))
    memory.refuse_excess(limit_bytes, f"a worker on {socket.gethostname()}")
    return Done(result)
