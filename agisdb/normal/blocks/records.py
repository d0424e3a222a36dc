"""Reading the reduced sums: records of 16 numbers under one key (see ``udfs.sums``)."""

import numpy as np
import pyarrow as pa

from ...udfs.adaptors import VALUE_NAMES
from ...udfs.sums import BLOCK_SHIFT, RECORD
from ...udfs.support.jit import Floats, Ints


def of_block(sums: pa.Table, block: int) -> tuple[Ints, Floats]:
    """Keys within the block, and their records."""
    keys = sums["key"].to_numpy()
    chosen = np.flatnonzero(keys >> BLOCK_SHIFT == block >> BLOCK_SHIFT)
    values = np.empty((RECORD, len(chosen)))
    for row, name in zip(values, VALUE_NAMES, strict=True):
        np.take(sums[name].to_numpy(), chosen, out=row)
    return keys[chosen] - block, values.T


def dense(sums: pa.Table, block: int, runs: int, length: int) -> Floats:
    """[runs, length], for a block that holds runs of numbers, each padded to whole records."""
    keys, values = of_block(sums, block)
    per_run = -(-length // RECORD)
    result = np.zeros((runs * per_run, RECORD))
    result[keys] = values
    return result.reshape(runs, per_run * RECORD)[:, :length]
