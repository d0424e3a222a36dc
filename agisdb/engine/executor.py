"""Running one task for each partition, and adding up the results in an order that no machine changes."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..machine import macos
from ..store.files import limit_duckdb
from . import memory

Item = TypeVar("Item")
Result = TypeVar("Result")
Value = TypeVar("Value", covariant=True)

_THREAD_NAME = "agisdb-task"
FAN_IN = 8
INTERRUPT_SECONDS = 1.0  # for which Ctrl-C waits for running tasks: one may be compiling


class Shared(Protocol[Value]):
    """A large value that all tasks of a pass read."""

    def get(self) -> Value: ...


class Executor(Protocol):
    """Functions and items must be picklable, and tasks safe to run twice."""

    on_task: Callable[[int, int], None] | None  # tasks done, and their number
    limit_bytes: int | None  # of each process

    def share(self, value: Result) -> Shared[Result]: ...

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of the items, which are taken only as there is room for them."""
        ...

    def reduce(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        combine: Callable[[list[Result]], Result],
        *,
        same_workers: bool = False,
    ) -> Result:
        """``combine`` is applied as by ``fold``.

        With ``same_workers``, each item goes to the worker that had it before, and has its files in memory.
        """
        ...

    def here(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Work on this process's own memory, on its threads if it has several."""
        ...


def fold(results: Iterable[Result], combine: Callable[[list[Result]], Result]) -> Result:
    """Combine neighbours by eights, then those results, and so on; few are held at a time."""
    levels: list[list[Result]] = [[]]
    for result in results:
        levels[0].append(result)
        for depth, level in enumerate(levels):
            if len(level) < FAN_IN:
                break
            if depth + 1 == len(levels):
                levels.append([])
            levels[depth + 1].append(combine(level[:]))
            level.clear()
    rest = [result for level in reversed(levels) for result in level]
    return rest[0] if len(rest) == 1 else combine(rest)


class Local(Generic[Result]):
    def __init__(self, value: Result) -> None:
        self._value = value

    def get(self) -> Result:
        return self._value


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, because each thread opens its own DuckDB. A forked process gets its own."""
    memory.keep_freed_memory()
    return ThreadPoolExecutor(threads, thread_name_prefix=_THREAD_NAME, initializer=macos.limit_accelerate)


class Threads:
    def __init__(self, threads: int | None = None, memory_bytes: int | None = None) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads must be 1 or more, not {threads}")
        self.threads = memory.threads_within(memory_bytes, threads or available_cores())
        self.limit_bytes = memory_bytes
        self.on_task: Callable[[int, int], None] | None = None

    def share(self, value: Result) -> Shared[Result]:
        return Local(value)

    def _run(self, function: Callable[[Item], Result], item: Item) -> Result:
        limit_duckdb(memory.duckdb_share(self.limit_bytes, self.threads))
        return function(item)

    def _room(self, ahead: int) -> int:
        """The coordinator's matrices count too: near the limit, fewer tasks run."""
        if self.limit_bytes is None:
            return ahead
        free = (self.limit_bytes - memory.used_bytes()) // memory.TASK_BYTES
        return ahead if free >= self.threads else max(1, free)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        pool, total = _pool(self.threads, os.getpid()), len(items) if isinstance(items, Sequence) else 0
        running: deque[Future[Any]] = deque()
        remaining, done = iter(items), 0
        # Items that are made as they are taken are large, so fewer of those wait.
        ahead = 3 * self.threads if total else self.threads + 1
        ahead = self._room(ahead)
        patience: float | None = None
        try:
            while True:
                for item in remaining:
                    running.append(pool.submit(self._run, function, item))
                    if len(running) >= ahead:
                        break
                if not running:
                    return
                result = running[0].result()
                running.popleft()
                done += 1
                memory.refuse_excess(self.limit_bytes, "this process")
                if self.on_task:
                    self.on_task(done, total)
                yield result
        except KeyboardInterrupt:
            patience = INTERRUPT_SECONDS
            raise
        finally:
            started = [future for future in running if not future.cancel()]
            # The garbage collector may close this generator in one of those very tasks.
            if not _is_task():
                wait(started, patience)

    def reduce(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        combine: Callable[[list[Result]], Result],
        *,
        same_workers: bool = False,
    ) -> Result:
        pool = _pool(self.threads, os.getpid())

        def joined(parts: list[Future[Result]]) -> Result:
            limit_duckdb(self.limit_bytes)  # The last sums hold every knot, and need more than a share.
            return combine([part.result() for part in parts])

        # The pool starts its tasks in order, so those that a sum waits for are already running.
        results = map(_finished, self.map(function, items))
        return fold(results, lambda parts: pool.submit(joined, parts)).result()

    def here(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        items = list(items)
        if len(items) < 2 or self.threads < 2 or _is_task():
            return [function(item) for item in items]
        return list(_pool(self.threads, os.getpid()).map(function, items))


def _finished(result: Result) -> Future[Result]:
    future: Future[Result] = Future()
    future.set_result(result)
    return future


def _is_task() -> bool:
    """Whether this thread is one of the pool's, which must not wait for the others."""
    return threading.current_thread().name.startswith(_THREAD_NAME)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More would change the rounding, and take the passes' cores."""
    with threadpool_limits(1, "blas"), macos.accelerate_limited():
        yield
