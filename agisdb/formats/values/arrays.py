"""Arrow arrays, made and taken apart without copies."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..faults import Fault

FLOATS = (pa.float32(), pa.float64())


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def with_nulls(values: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    """An Arrow array over the same memory, null where `missing` or NaN."""
    if values.dtype.kind == "f":
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    valid = bitmap(~missing) if missing is not None and missing.any() else None
    data = bitmap(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, data])


def bitmap(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def memory_of(numbers: pa.Array) -> np.ndarray:
    """The memory of an array of numbers, with whatever lies under its nulls."""
    dtype = np.dtype(numbers.type.to_pandas_dtype())
    if not len(numbers):
        return np.empty(0, dtype)
    return np.frombuffer(numbers.buffers()[1], dtype, len(numbers), numbers.offset * dtype.itemsize)


def may_be_infinite(numbers: pa.Array) -> bool:
    """Quick, since it looks under the nulls too."""
    return bool(np.isinf(memory_of(numbers)).any())


def filled(numbers: pa.Array, fill: float) -> np.ndarray:
    """The numbers with `fill` for null; quicker than Arrow's fill_null."""
    if not numbers.null_count:
        return memory_of(numbers)
    result = memory_of(numbers).copy()
    result[np.asarray(numbers.is_null())] = fill
    return result


def text_buffers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of an array of strings, and the offsets of its cells."""
    _, offsets, data = text.buffers()
    content = np.frombuffer(data or b"", np.uint8)
    starts = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    content.flags.writeable = starts.flags.writeable = False  # or kernels would be compiled for both
    return content, starts


def first_bytes(text: pa.Array) -> np.ndarray:
    """Of the cells that are not empty."""
    data, offsets = text_buffers(text)
    return data[offsets[:-1][offsets[:-1] < offsets[1:]]]


def list_array(lengths: np.ndarray, items: pa.Array, missing: np.ndarray | None = None) -> pa.Array:
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    valid = bitmap(~missing) if missing is not None and missing.any() else None
    buffers = [valid, pa.py_buffer(offsets)]
    return pa.Array.from_buffers(pa.list_(items.type), len(lengths), buffers, children=[items])


def list_lengths(lists: pa.Array) -> np.ndarray:
    lengths = pc.list_value_length(lists)
    return np.asarray(lengths.fill_null(0) if lengths.null_count else lengths)


def map_items(lists: pa.Array, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply a conversion to the entries of a list column; a fault names the row, not the entry."""
    lengths = list_lengths(lists)
    try:
        items = function(lists.flatten())
    except Fault as fault:
        if fault.index is not None:
            fault.index = int(np.searchsorted(np.cumsum(lengths), fault.index, side="right"))
        raise
    return list_array(lengths, items, np.asarray(lists.is_null()) if lists.null_count else None)


def refuse(bad: pa.Array | np.ndarray, values: pa.Array, cause: str, kind: type[Fault] = Fault) -> None:
    """Raise for the first bad value, if there is one."""
    flags = pa.array(bad) if isinstance(bad, np.ndarray) else bad
    if flags.true_count:
        index = pc.index(flags, True).as_py()
        raise kind(f"{values[index].as_py()!r:.60} {cause}", index)
