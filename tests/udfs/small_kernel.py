"""A kernel with an entry, a stage, a tuple handed on by reference, and explicit vectors."""

from typing import NamedTuple

import numpy as np

from agisdb.udfs.support import wide
from agisdb.udfs.support.jit import by_reference, entry, stage


class Arrays(NamedTuple):
    given: np.ndarray
    out: np.ndarray


@stage
def _add(arrays, at):
    wide.add_times(arrays.out, 0, arrays.given[at], wide.load(arrays.given, 0))


@entry
def add(arrays, at):
    _add(by_reference(arrays), at)


def is_right(at=3):
    arrays = Arrays(np.arange(16, dtype="f4"), np.ones(16, "f4"))
    add(arrays, at)
    return arrays.out.tolist() == [1 + at * k for k in range(16)]
