"""Sixteen numbers of single precision as one value, for kernels that do the same to many right-hand sides.

Arrays of them are flat, and are indexed by whole values. There is no bounds check.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .lanes import Code

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Wide(types.Type):
    pass


@register_model(_Wide)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Wide) -> None:
        super().__init__(manager, kind, _VECTOR)


_wide = _Wide("sixteen singles")


@intrinsic
def zero(typing: Any) -> Any:
    return _wide(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(*arguments: Any) -> Any:
        code = Code(*arguments)
        return code.load(code.args[0], code.times(code.args[1], WIDTH), WIDTH)

    return _wide(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        code.store(code.args[2], code.args[0], code.times(code.args[1], WIDTH))

    return types.void(array, types.intp, _wide), generate


@intrinsic
def plus_times(typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """total + factor * value, where the factor is one number."""

    def generate(*arguments: Any) -> Any:
        code = Code(*arguments)
        total, factor, value = code.args
        return code.total(total, code.product(code.splat(factor, WIDTH), value))

    return _wide(_wide, types.float32, _wide), generate


@intrinsic
def add_times(typing: Any, array: Any, index: Any, factor: Any, value: Any) -> Any:
    """array[index] += factor * value."""

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        array, index, factor, value = code.args
        at, term = code.times(index, WIDTH), code.product(code.splat(factor, WIDTH), value)
        code.store(code.total(code.load(array, at, WIDTH), term), array, at)

    return types.void(array, types.intp, types.float32, _wide), generate
