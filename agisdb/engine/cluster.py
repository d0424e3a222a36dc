"""The executor on Dask. Results are combined on the workers, in the tree of ``fold``."""

import itertools
import logging
import os
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import AgisError, InputError
from ..store.files import storage_errors
from . import memory
from .executor import FAN_IN, Item, Result, Shared, Threads, fold
from .local_workers import LOOPBACK, LocalWorkers, local_workers
from .resources import Resources
from .worker import VERSION, SharedFile

CONNECT_SECONDS = 4
PATIENCE_SECONDS = 10  # before the user is told that there are no workers
RUNS_PER_THREAD = 8  # With so many, it matters little that some threads get one more than the others.
_TICK_SECONDS = 0.25
_LARGEST_MESSAGE_BYTES = 100_000  # a larger item goes by file

log = logging.getLogger("agisdb")


def _entry(marker: str, wanted: str, folder: str) -> Callable[..., Any]:
    """A nested function is sent as code: the scheduler needs no agisdb, and a worker without it says so."""

    def agisdb_task(task: bytes | tuple[bytes, ...], *parts: Any) -> Any:
        import importlib
        import os
        import socket

        who = f"the Dask worker on {socket.gethostname()}"
        try:
            worker = importlib.import_module("agisdb.engine.worker")
        except ImportError as error:
            raise ImportError(
                f"{who} cannot import agisdb ({error}); install version {wanted} there"
            ) from None
        refusal = importlib.import_module("agisdb").AgisError
        if wanted != worker.VERSION:
            raise refusal(
                f"{who} has agisdb {worker.VERSION}, and this process {wanted}; install the same on both"
            )
        if not os.access(marker, os.R_OK):
            raise refusal(f"{who} cannot see {folder}; all workers need that folder, under the same path")
        return worker.run(task, parts)

    return agisdb_task


class Cluster:
    def __init__(self, client: Any, scratch: Path, limit_bytes: int | None, own: LocalWorkers | None) -> None:
        self.client, self.own, self._scratch, self.limit_bytes = client, own, scratch, limit_bytes
        self.on_task: Callable[[int, int], None] | None = None
        self._dask, self._marker = import_module("distributed"), self.share(None)
        self._task = _entry(str(self._marker.path), VERSION, str(scratch.parent))

    def share(self, value: Result) -> SharedFile[Result]:
        return SharedFile.of(value, self._scratch)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        shared, total = self.share((function, None)), len(items) if isinstance(items, Sequence) else 0
        running: deque[tuple[Any, object]] = deque()
        remaining, name, done = enumerate(items), _name("partition"), 0
        with self._explained():
            try:
                while True:
                    if not done % 16:
                        threads = max(2, self._threads())
                    while len(running) <= (3 if total else 1) * threads and (taken := next(remaining, None)):
                        task, kept = self._packed(shared, taken[1])
                        running.append((self.client.submit(self._task, task, key=f"{name}-{taken[0]}"), kept))
                    if not running:
                        return
                    result = self._result(running[0][0], lambda: None)
                    running.popleft()[0].release()
                    done += 1
                    if self.on_task:
                        self.on_task(done, total)
                    yield result
            finally:
                for future, _ in running:
                    future.release()  # which cancels it

    def here(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return Threads().here(function, items)

    def reduce(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        combine: Callable[[list[Result]], Result],
        *,
        same_workers: bool = False,
    ) -> Result:
        if not items:
            return combine([])
        shared = self.share((function, combine))
        packed = [self._packed(shared, item) for item in items]
        joining = self._packed(shared, None)[0]
        if same_workers:
            return self._reduce_in_place([task for task, _ in packed], joining)
        leaf, node = _name("partition"), _name("sum")
        graph: dict[str, tuple] = {f"{leaf}-{k}": (self._task, task) for k, (task, _) in enumerate(packed)}
        leaves = list(graph)

        def join(keys: list[str]) -> str:
            graph[key := f"{node}-{len(graph)}"] = (self._task, joining, *keys)
            return key

        last = fold(leaves, join)
        with self._explained():
            root, *pending = self.client.get(graph, [last, *(k for k in leaves if k != last)], sync=False)

            def count() -> None:
                """A partition's sums leave the workers once they are combined and no future holds them."""
                pending[:] = [future for future in pending if not future.done()]
                if self.on_task:
                    self.on_task(len(leaves) - len(pending), len(leaves))

            try:
                return self._result(root, count)
            finally:
                for future in (root, *pending):
                    future.release()

    def _reduce_in_place(self, tasks: list[bytes], joining: bytes) -> Any:
        """Each worker gets a run of neighbouring tasks. Another takes them over if it is lost.

        Dask spends milliseconds on a task. So where that leaves no worker idle, the tasks of one sum are sent
        as one, together with their addition.
        """
        name, numbers = _name("step"), itertools.count()

        def submit(task: bytes | tuple[bytes, ...], *parts: Any, place: int | None = None) -> Any:
            number = next(numbers)
            options = {"key": f"{name}-{number}", "priority": -number}
            if homes and place is not None:
                options |= {"workers": [homes[place * len(homes) // len(tasks)]], "allow_other_workers": True}
            return self.client.submit(self._task, task, *parts, **options)

        def future_of(part: Any) -> Any:
            return submit(tasks[part], place=part) if isinstance(part, int) else part

        def join(parts: list[Any]) -> Any:
            """A part is a future, or the place of a task that has not been sent."""
            if in_runs and all(isinstance(part, int) for part in parts):
                return submit(tuple(tasks[part] for part in parts), place=parts[0])
            return submit(joining, *map(future_of, parts))

        with self._explained():
            threads = sorted(self.client.nthreads().items())
            homes = [address for address, count in threads for _ in range(count)]
            runs, per_round = len(tasks) // FAN_IN, max(len(homes), 1)
            in_runs = runs >= RUNS_PER_THREAD * per_round or (runs > 0 and runs % per_round == 0)
            root = future_of(fold(range(len(tasks)), join))
            try:
                return self._result(root, lambda: None)
            finally:
                root.release()

    def _packed(self, function: Shared[Any], item: object) -> tuple[bytes, object]:
        """A task, and what must be kept until it is done."""
        sent: object = (pickled := import_module("cloudpickle").dumps(item, protocol=5))
        if len(pickled) > _LARGEST_MESSAGE_BYTES:
            sent = self.share(item)
        return pickle.dumps((function, sent, self.limit_bytes)), sent

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def _result(self, future: Any, tick: Callable[[], None]) -> Any:
        asked, finished = time.monotonic(), threading.Event()
        future.add_done_callback(lambda _: finished.set())
        while not (future.done() or finished.wait(_TICK_SECONDS)):
            tick()
            if self.own and self.own.failure:
                raise self.own.failure
            if self.client.status != "running":
                raise CancelledError
            if not self.own and time.monotonic() - asked > PATIENCE_SECONDS:
                asked = float("inf")
                if not self._threads():
                    log.warning("the Dask scheduler has no workers; waiting for some")
        tick()
        try:
            return future.result().value
        except ImportError as error:
            raise AgisError(str(error)) from None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        closed = import_module("distributed.comm").CommClosedError
        try:
            yield
        except self._dask.KilledWorker:
            raise AgisError(
                "one partition was running on several workers when they died, perhaps for lack of memory; "
                "committed data are unchanged"
            ) from None
        except Exception as error:
            if not isinstance(error, CancelledError | closed) and self.client.status == "running":
                raise
            raise AgisError(
                "the Dask scheduler was lost, or cancelled the work; committed data are unchanged"
            ) from None

    def release(self) -> None:
        """Workers that live on would keep the last shared files mapped."""

        def forget() -> None:
            import sys

            if worker := sys.modules.get("agisdb.engine.worker"):
                worker.forget()

        if self.client.status == "running":
            with suppress(OSError):
                self.client.run(forget, on_error="ignore")


def _name(kind: str) -> str:
    return f"agisdb_{kind}-{os.urandom(8).hex()}"


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for what is retried, or reported here in one line."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers += [
        logging.getLogger(n) for n in list(logging.root.manager.loggerDict) if n.startswith("distributed.")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _connected(dask: Any, address: str, *, is_local: bool) -> Any:
    """From another thread: Dask would wait for ever on a port that accepts and then says nothing."""
    answer: Future[Any] = Future()

    def connect() -> None:
        try:
            options = {"timeout": CONNECT_SECONDS, "set_as_default": False, "direct_to_workers": is_local}
            answer.set_result(dask.Client(address, **options))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    try:
        return answer.result(2 * CONNECT_SECONDS)
    except (OSError, TimeoutError):
        raise AgisError(f"no Dask scheduler answers at {address}") from None
    except Exception as error:
        raise InputError(f"scheduler {address!r}: {error}. Give an address such as tcp://host:8786") from None


@contextmanager
def dask_executor(resources: Resources, scratch: Path) -> Iterator[Cluster]:
    try:
        dask = import_module("distributed")
    except ImportError:
        raise InputError("workers and schedulers need Dask: pip install 'agisdb[dask]'") from None
    client, address, own = resources.client, resources.scheduler, None
    threads = memory.threads_within(resources.memory_bytes, resources.threads or 1)
    if client is not None and (not isinstance(client, dask.Client) or client.status != "running"):
        raise InputError(f"client must be a running dask.distributed.Client, not {client!r}")
    with ExitStack() as stack:
        if client is None:
            stack.enter_context(_quiet())
        if resources.workers is not None:
            scheduler = dask.LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False,
            )
            address = stack.enter_context(scheduler).scheduler_address
            with storage_errors(scratch, "write"):
                own = stack.enter_context(local_workers(address, resources.workers, threads, scratch))
        if client is None:
            assert address is not None
            client = _connected(dask, address, is_local=own is not None)
            stack.callback(client.close)
        cluster = Cluster(client, scratch, resources.memory_bytes, own)
        yield cluster
        if own is None:
            cluster.release()
