"""Compiling kernels in other processes, while this one has other work.

numba compiles one function at a time in a process. So a command names the groups of kernels that it will need
later, and each further core compiles some of them by a call on no data. They arrive through the cache.
A kernel that is wanted sooner is waited for, and one whose process has failed is compiled here.
"""

import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .engine.executor import available_cores
from .engine.source_files import SourceTables, kernel_sources, start_astrometry
from .machine import children
from .normal.linalg.segments import SegmentedFactor
from .udfs.adaptors import PartitionPass, new_context, residuals, to_batch
from .udfs.linalg import cholesky
from .udfs.linalg.attitude_normals import assemble_band
from .udfs.passes import batch_residuals, run_pass
from .udfs.support.jit import before_loading, is_kept
from .udfs.transits import many, product
from .udfs.transits.layout import NO_PLAN, joined, new_draft


class Group(NamedTuple):
    kernels: tuple[Any, ...]
    call: Callable[[], None]


def _pass(*, for_residuals: bool) -> None:
    """All passes have the same types, so one with no observations compiles them all."""
    from .refit.linear import source_job

    job = source_job(None, None, False)
    sources = pa.table({"source_id": [0], "n_transits": [0]})
    own = kernel_sources(SourceTables(sources, start_astrometry(sources, True), None), "5p")
    columns = {"row": pa.array([0]), "obs_time_tcb": pa.array([[]], pa.list_(pa.int64()))}
    if for_residuals:
        batch = to_batch(columns)
        residuals(new_context(*job.parameters[:3], own, batch), batch)
    else:
        PartitionPass(*job.parameters[:3], own, job.task)(columns)


def _linear_algebra() -> None:
    band = assemble_band(np.zeros((0, 3, 8, 4)), np.zeros((0, 4, 4)), np.zeros(0, np.int64), 1, 1)
    factor = SegmentedFactor(band, None, 0, 0.0)
    cholesky.multiply_banded(factor.variances(), factor.solve(np.ones(1)))


def _product(*, for_probes: bool) -> None:
    table = joined([new_draft(NO_PLAN, 0, 0, np.ones(0), 0, 0).table])
    for values in table:
        values.flags.writeable = False  # So they are in its mapped file.
    nothing = product.Vectors(np.zeros(0, np.float32), np.zeros(0, np.float32))
    shape = product.Shape(0, 0, NO_PLAN.functions, 1.0)
    response = np.zeros((0, 0, 0))
    if for_probes:
        many.multiply(table, shape, nothing, nothing.values, response, many.new_work(table), nothing)
    else:
        product.multiply(table, shape, nothing, response, product.new_work(table), nothing)


_BANDED = (cholesky.factorise_banded, cholesky.solve_banded, cholesky.multiply_banded, cholesky.inverse_band)
GROUPS = {
    "pass": Group((run_pass,), partial(_pass, for_residuals=False)),
    "residuals": Group((batch_residuals,), partial(_pass, for_residuals=True)),
    "linear algebra": Group((assemble_band, *_BANDED), _linear_algebra),
    "inner steps": Group((product.multiply,), partial(_product, for_probes=False)),
    "probes": Group((many.multiply,), partial(_product, for_probes=True)),
}
_claimed: set[str] = set()  # These groups have been given to a process.


@contextmanager
def compiled_meanwhile(*names: str) -> Iterator[None]:
    """Compile those of these groups that are not kept yet, in this order, until the block ends."""
    missing = [name for name in names if name not in _claimed and not all(map(is_kept, GROUPS[name].kernels))]
    helpers = min(available_cores() - 1, len(missing))
    with ExitStack() as stack:
        for first in range(helpers):
            stack.enter_context(_helper(missing[first::helpers]))
        yield


@contextmanager
def _helper(names: Sequence[str]) -> Iterator[None]:
    """A process that compiles these groups, and prints the name of each when it is in the cache."""
    process = subprocess.Popen(
        children.command(__name__, *names),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=children.environment(),
    )
    done = {name: threading.Event() for name in names}

    def listen() -> None:
        assert process.stdout is not None
        with process.stdout as lines:
            for line in lines:
                done.get(line.strip(), threading.Event()).set()
        for event in done.values():
            event.set()

    threading.Thread(target=listen, daemon=True).start()
    for name in names:
        for kernel in GROUPS[name].kernels:
            before_loading(kernel, done[name].wait)
    _claimed.update(names)
    try:
        yield
    finally:
        process.kill()
        process.wait()
        _claimed.difference_update(names)


if __name__ == "__main__":
    for wanted in sys.argv[1:]:
        GROUPS[wanted].call()
        print(wanted, flush=True)
