"""Dask workers on this machine, as processes of their own.

Dask's own are started through ``multiprocessing``, which runs the user's script again in each. These need no
main guard, do not hear the terminal's Ctrl-C, and end with the process that started them, however that ends:
each waits for its standard input to close.
"""

import asyncio
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from ..errors import AgisError
from ..machine import children

LOOPBACK = "127.0.0.1"
RESTARTS_PER_WORKER = 5


class LocalWorkers:
    def __init__(self, address: str, count: int, threads: int, scratch: Path) -> None:
        self._command = children.command(__name__, address, str(threads), str(scratch))
        self._log, self._restarts = scratch / "workers.log", RESTARTS_PER_WORKER * count
        self._lock, self._stopping = threading.Lock(), False
        self.failure: AgisError | None = None
        self.processes = [self._start() for _ in range(count)]
        for place in range(count):
            threading.Thread(target=self._keep_alive, args=(place,), daemon=True).start()

    def _start(self) -> subprocess.Popen[bytes]:
        environment = children.environment()
        with self._log.open("ab") as log:
            return subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, process_group=0
            )

    def _keep_alive(self, place: int) -> None:
        while True:
            with self.processes[place] as process:  # which closes its pipe
                status = process.wait()
            with self._lock:
                if self._stopping:
                    return
                self._restarts -= 1
                try:
                    if self._restarts < 0:
                        said = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                        raise OSError(f"the last ended with status {status}. {said}")
                    self.processes[place] = self._start()
                except OSError as error:
                    self.failure = AgisError(f"the local workers keep failing: {error}")
                    return

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.wait()


@contextmanager
def local_workers(address: str, count: int, threads: int, scratch: Path) -> Iterator[LocalWorkers]:
    workers = LocalWorkers(address, count, threads, scratch)
    try:
        yield workers
    finally:
        workers.stop()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


async def _serve(address: str, threads: int, scratch: str) -> None:
    import_module("agisdb.engine.worker")
    # Dask's own limit would pause a worker for good, since it can free none of the kernels' memory.
    async with import_module("distributed").Worker(
        address,
        nthreads=threads,
        memory_limit=0,
        host=LOOPBACK,
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        local_directory=scratch,
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    import_module("dask.config").set({"distributed.worker.profile.enabled": False})
    asyncio.run(_serve(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
