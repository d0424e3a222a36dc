"""A partition's transit table: its scratch file, and the tasks that read it.

The file is mapped, so the system keeps as much of the table in memory as there is room for, and streams the
rest. Its rows number only the knot intervals that the partition meets, which keeps their sums short.
"""

import threading
from functools import reduce
from operator import add
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ..store.files import scratch_file, storage_errors
from ..udfs.linalg.pieces import add_rows
from ..udfs.support.jit import Floats, Ints, Singles
from ..udfs.support.lanes import aligned
from ..udfs.transits import many, product
from ..udfs.transits.layout import Table
from ..udfs.transits.product import Shape, Vectors
from .executor import Shared

_NO_RESPONSE, _NOTHING_GIVEN = np.zeros((0, 0, 0)), np.zeros(0, np.float32)
_lock = threading.Lock()
_kept: dict[Path, tuple[Table, Ints]] = {}


class Place(NamedTuple):
    folder: Path
    shape: Shape
    keep_mapped: bool  # a mapped file counts as resident memory, but mapping it anew takes time


class Numbered(Protocol):
    """A partition of a database, or of a forecast."""

    @property
    def number(self) -> int: ...


class Number(NamedTuple):
    """All that a product needs of a partition."""

    number: int


class Steps(NamedTuple):
    """One direction has one lane. Several have the lanes of ``many``, and leave the last ones zero."""

    directions: int
    attitude: Singles  # [interval, power * 4 * lane]
    values: Singles  # [mean parameter of a run, lane]


class Sums(NamedTuple):
    intervals: Ints
    attitude: Singles  # like that of the steps, for these intervals
    values: Singles


def _path(folder: Path, partition: Numbered) -> Path:
    return folder / f"{partition.number:05d}.arrow"


def save(folder: Path, partition: Numbered, table: Table) -> tuple[Table, Ints]:
    """As one Arrow row of flat lists, with their shapes. It returns what ``load`` will."""
    is_met = np.zeros(int(table.interval.max(initial=0)) + 1, bool)
    is_met[table.interval] = True
    own = (np.cumsum(is_met) - 1).astype(np.uint32)[table.interval]
    table, intervals = table._replace(interval=own), np.flatnonzero(is_met)
    arrays = table._asdict() | {"intervals": intervals}
    lists = {
        name: pa.LargeListArray.from_arrays([0, each.size], each.ravel()) for name, each in arrays.items()
    }
    batch = pa.record_batch(lists | {"shapes": [[each.shape for each in arrays.values()]]})
    with scratch_file(_path(folder, partition)) as file, pa.ipc.new_file(file, batch.schema) as writer:
        writer.write_batch(batch)
    return table, intervals


def load(place: Place, partition: Numbered) -> tuple[Table, Ints]:
    """The table, and the knot intervals that its own numbers stand for."""
    path = _path(place.folder, partition)
    if found := _kept.get(path):
        return found
    with storage_errors(path, "read"), pa.memory_map(str(path)) as file:
        *lists, shapes = pa.ipc.open_file(file).get_batch(0).columns
    *arrays, intervals = (
        each.values.to_numpy().reshape(shape) for each, shape in zip(lists, shapes[0].as_py(), strict=True)
    )
    if place.keep_mapped:
        with _lock:
            if _kept and next(iter(_kept)).parent != place.folder:
                _kept.clear()
            _kept[path] = Table(*arrays), intervals
    return Table(*arrays), intervals


def forget() -> None:
    with _lock:
        _kept.clear()


def run(
    place: Place,
    steps: Steps,
    partition: Numbered,
    response: Floats = _NO_RESPONSE,
    given: Singles = _NOTHING_GIVEN,
) -> Sums:
    """See ``product.multiply`` for ``response``, and ``many.multiply`` for ``given``."""
    table, intervals = load(place, partition)
    intervals = intervals if place.shape.width else intervals[:0]
    pieces, attitude = (aligned((len(intervals), steps.attitude.shape[1]), "f4") for _ in range(2))
    steps.attitude.take(intervals, axis=0, out=pieces, mode="clip")
    values = np.zeros_like(steps.values)
    own, sums = Vectors(pieces.ravel(), steps.values.ravel()), Vectors(attitude.ravel(), values.ravel())
    if values.shape[1] == 1:
        product.multiply(table, place.shape, own, response, product.new_work(table), sums)
    else:
        many.multiply(table, place.shape, own, given.ravel(), response, many.new_work(table), sums)
    return Sums(intervals, attitude, values)


def multiply(shared: Shared[tuple[Place, Steps]], partition: Numbered) -> Sums:
    return run(*shared.get(), partition)


def added(parts: list[Sums]) -> Sums:
    """The sum of some partitions' sums, over the knot intervals that any of them meets."""
    is_met = np.zeros(max(int(part.intervals.max(initial=0)) for part in parts) + 1, bool)
    for part in parts:
        is_met[part.intervals] = True
    intervals, place = np.flatnonzero(is_met), np.cumsum(is_met) - 1
    attitude = np.zeros((len(intervals), parts[0].attitude.shape[1]), np.float32)
    for part in parts:
        add_rows(attitude, place[part.intervals], part.attitude)
    return Sums(intervals, attitude, reduce(add, (part.values for part in parts)))


def responses(shared: Shared[tuple[Place, Steps]], partition: Numbered) -> Floats:
    """The sources' steps, [source, direction, parameter]; NaN for those that are not in the table."""
    place, steps = shared.get()
    table = load(place, partition)[0]
    response = np.zeros((len(table.n_rows), steps.directions, len(table.design)))
    run(place, steps, partition, response)
    return np.where(table.n_rows[:, None, None] > 0, response, np.nan)
