"""Compiling the largest kernel in a second process, while this one has other work.

numba compiles one function at a time in a process. The second hands over its result through the cache.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from .engine.executor import available_cores
from .normal.linalg.segments import SegmentedFactor
from .udfs.adaptors import PartitionPass
from .udfs.linalg.attitude_normals import assemble_band
from .udfs.linalg.cholesky import multiply_banded
from .udfs.passes import run_pass
from .udfs.support.cache import is_kept
from .udfs.transits import product
from .udfs.transits.layout import NO_PLAN, joined, new_draft


@contextmanager
def pass_compiled_meanwhile() -> Iterator[bool]:
    """Whether it is being compiled. The end of the block waits for it; if it fails, a pass compiles anew."""
    if available_cores() < 2 or is_kept(run_pass):
        yield False
        return
    command = [sys.executable, "-m", __name__]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield True
            _solve_for_nothing()
        except BaseException:
            process.kill()
            raise


def _solve_for_nothing() -> None:
    """The kernels that a solve runs between its passes."""
    band = assemble_band(np.zeros((0, 3, 8, 4)), np.zeros((0, 4, 4)), np.zeros(0, np.int64), 1, 1)
    factor = SegmentedFactor(band, None, 0, 0.0)
    multiply_banded(factor.variances(), factor.solve(np.ones(1)))
    table = joined([new_draft(NO_PLAN, 0, 0, np.ones(0), 0, 0).table])
    for values in table:
        values.flags.writeable = False  # as in its mapped file
    nothing = product.Vectors(np.zeros(0, np.float32), np.zeros(0, np.float32))
    shape = product.Shape(0, 0, NO_PLAN.functions, 1.0)
    product.multiply(table, shape, nothing, np.zeros((0, 0, 0)), product.new_work(table), nothing)


def _pass_over_nothing() -> None:
    """All passes have the same types, so one with no observations compiles them all."""
    from .engine.source_files import SourceTables, kernel_sources, start_astrometry
    from .refit.linear import source_job

    job, sources = source_job(None, None, False), pa.table({"source_id": [0], "n_transits": [0]})
    own = kernel_sources(SourceTables(sources, start_astrometry(sources, True), None), "5p")
    work = PartitionPass(*job.parameters[:3], own, job.task)
    work({"row": pa.array([0]), "obs_time_tcb": pa.array([[]], pa.list_(pa.int64()))})


if __name__ == "__main__":
    _pass_over_nothing()
