"""Explicit vectors for the kernels' table look-ups and scattered sums.

LLVM vectorises plain loops over rows, but turns look-ups into gather instructions that cost several times
what follows them. These operations load each row's table entry as one short vector and transpose eight
rows at a time, so that all other loops see one contiguous array for each component. Arrays are
C-contiguous, scratch rows are padded to whole eights, and there is no bounds check.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_FUSED = ("contract",)
_INDEX = ir.IntType(np.iinfo(np.intp).bits)


def aligned(shape: tuple[int, ...], dtype: str = "f8") -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class _Array(NamedTuple):
    size: Any
    data: Any
    shape: Any


def _array(builder: Any, value: Any, kind: Any) -> _Array:
    """The parts of an array, from the end of its record: size, item size, data, shape and strides."""
    size, _, data, shape, _ = (builder.extract_value(value, k) for k in range(len(value.type.elements))[-5:])
    assert size.type == _INDEX and shape.type == ir.ArrayType(_INDEX, kind.ndim)
    return _Array(size, data, shape)


class Code:
    """LLVM instructions on the arguments of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.args = [
            _array(builder, value, kind) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, args, strict=True)
        ]

    def variable(self, value: Any) -> Any:
        """A pointer to a copy of the value. LLVM keeps it in a register, as it is made at the start."""
        with self.builder.goto_entry_block():
            pointer = self.builder.alloca(value.type)
        self.builder.store(value, pointer)
        return pointer

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """The instructions of the block run for each index below the count."""
        builder, counter = self.builder, self.variable(_INDEX(0))
        test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.load(counter)
        builder.cbranch(builder.icmp_signed("<", index, count), body, end)
        builder.position_at_end(body)
        yield index
        builder.store(builder.add(index, _INDEX(1), flags=["nsw"]), counter)
        builder.branch(test)
        builder.position_at_end(end)

    def plus(self, offset: Any, step: int) -> Any:
        return self.builder.add(offset, _INDEX(step))

    def times(self, offset: Any, factor: int) -> Any:
        return self.builder.mul(offset, _INDEX(factor))

    def in_row(self, array: Any, row: int, column: Any) -> Any:
        return self.builder.add(self.times(self.builder.extract_value(array.shape, 1), row), column)

    def element(self, array: Any, offset: Any) -> Any:
        return self.builder.load(self.builder.gep(array.data, [offset]))

    def _pointer(self, array: Any, offset: Any, width: int) -> Any:
        vector = ir.VectorType(array.data.type.pointee, width)
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), vector.as_pointer())

    def load(self, array: Any, offset: Any, width: int) -> Any:
        return self.builder.load(self._pointer(array, offset, width), align=1)

    def store(self, vector: Any, array: Any, offset: Any) -> None:
        self.builder.store(vector, self._pointer(array, offset, vector.type.count), align=1)

    def pick(self, left: Any, right: Any, lanes: Any) -> Any:
        lanes = list(lanes)
        return self.builder.shuffle_vector(
            left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        )

    def splat(self, value: Any, width: int) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
        return self.pick(self.builder.insert_element(empty, value, ir.IntType(32)(0)), empty, [0] * width)

    def product(self, left: Any, right: Any) -> Any:
        return self.builder.fmul(left, right, flags=_FUSED)

    def total(self, left: Any, right: Any) -> Any:
        return self.builder.fadd(left, right, flags=_FUSED)

    def transposed(self, vectors: list[Any], rounds: int) -> list[Any]:
        """Each round moves the even elements, of all vectors of eight laid end to end, before the odd."""
        for _ in range(rounds):
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [self.pick(*pair, range(odd, 2 * LANES, 2)) for odd in (0, 1) for pair in pairs]
        return vectors


def _look_up(terms: int) -> Any:
    """``(out, i, table, index, x)``: out[c, j] = sum_k x[j]^k table[index[j], k, c], for 8 j from i."""
    width = 4

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        out, first, table, index, xs = code.args
        rows = []
        for lane in range(LANES):
            start = code.times(code.element(index, code.plus(first, lane)), terms * width)
            x = code.splat(code.element(xs, code.plus(first, lane)), width)
            value = code.load(table, code.plus(start, (terms - 1) * width), width)
            for k in range(terms - 2, -1, -1):
                value = code.total(
                    code.product(value, x), code.load(table, code.plus(start, k * width), width)
                )
            rows.append(value)
        rows = [code.pick(*pair, range(LANES)) for pair in zip(rows[::2], rows[1::2], strict=True)]
        for component, values in enumerate(code.transposed(rows, 2)):
            code.store(values, out, code.in_row(out, component, first))

    def typed(typing: Any, out: Any, i: Any, table: Any, index: Any, x: Any) -> Any:
        assert index.dtype == types.int64
        return types.void(out, types.intp, table, index, x), generate

    return intrinsic(typed)


@intrinsic
def shared_cubic6(typing: Any, out: Any, i: Any, table: Any, entry: Any, x: Any) -> Any:
    """out[c, j] = sum_k x[j]^k table[entry, k, c], for 6 c and 4 j from i. One entry needs no transposing."""

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        out, first, table, entry, xs = code.args
        x, start = code.load(xs, first, 4), code.times(entry, 4 * LANES)
        for component in range(6):
            places = (code.plus(start, k * LANES + component) for k in (3, 2, 1, 0))
            value, *lower = (code.splat(code.element(table, place), 4) for place in places)
            for coefficient in lower:
                value = code.total(code.product(value, x), coefficient)
            code.store(value, out, code.in_row(out, component, first))

    return types.void(out, types.intp, table, types.intp, x), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of an element, counted as in a flat array. Any offset is harmless."""

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        array, offset = code.args
        byte_pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
        module, name = code.builder.module, "llvm.prefetch.p0"
        function = module.globals.get(name) or ir.Function(module, kind, name)
        address = code.builder.bitcast(code.builder.gep(array.data, [offset]), byte_pointer)
        code.builder.call(function, [address, word(0), word(3), word(1)])  # To read, to keep, as data.

    return types.void(array, types.intp), generate


@intrinsic
def interleave4(typing: Any, out: Any, components: Any, i: Any) -> Any:
    """out[4 j + c] = components[c, j], for 8 j from i."""

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        out, components, first = code.args
        vectors = [code.load(components, code.in_row(components, c, first), LANES) for c in range(4)]
        for k, values in enumerate(code.transposed(vectors, 3)):
            code.store(values, out, code.plus(code.times(first, 4), LANES * k))

    return types.void(out, components, types.intp), generate


def _add_powers(terms: int) -> Any:
    """``(sums, at, values, start, x)``: sums[at + 4 k + c] += x^k values[start + c]; the k come in pairs."""

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        sums, at, values, start, x = code.args
        plain = code.load(values, start, 4)
        term = code.pick(plain, code.product(plain, code.splat(x, 4)), range(LANES))
        square = code.splat(code.product(x, x), LANES)
        for k in range(0, terms, 2):
            place = code.plus(at, 4 * k)
            code.store(code.total(code.load(sums, place, LANES), term), sums, place)
            term = code.product(term, square)

    def typed(typing: Any, sums: Any, at: Any, values: Any, start: Any, x: Any) -> Any:
        return types.void(sums, types.intp, values, types.intp, types.float64), generate

    return intrinsic(typed)


constant4, cubic4, quintic4, septic4 = (_look_up(terms) for terms in (1, 4, 6, 8))
add_4_powers, add_6_powers, add_8_powers, add_12_powers = (_add_powers(terms) for terms in (4, 6, 8, 12))
