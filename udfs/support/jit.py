"""The decorators of all compiled code. They take the tuned path or the public one: see ``choice``."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .choice import reason_for_public_path, refuse_disabled_compiler
from .notices import warn_of_public_path

refuse_disabled_compiler()
if _reason := reason_for_public_path():
    from . import public as _path

    warn_of_public_path(_reason)
else:
    from . import tuned as _path  # type: ignore[no-redef]

by_reference, is_kept, before_loading = _path.by_reference, _path.is_kept, _path.before_loading

Floats = NDArray[np.float64]
Singles = NDArray[Any]  # of single precision
Ints = NDArray[Any]
Index = Any  # an int or one of NumPy's integers: compiled code tells signed from unsigned
Function = TypeVar("Function", bound=Callable[..., Any])

_AS_WRITTEN: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_REORDERED: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile with fused multiply-adds; the order of operations and NaN handling stay as written."""
    return cast(Function, _path.kernel(function, _AS_WRITTEN))


def summing_kernel(function: Function) -> Function:
    """Compile a loop that sums: it vectorises only if its additions may be reordered."""
    return cast(Function, _path.kernel(function, _REORDERED))


def stage(function: Function) -> Function:
    """Compile a step of a pass. It allocates nothing, and only other compiled code may call it.

    It has no machine code and no cache of its own: see ``linking``.
    """
    return cast(Function, _path.stage(function, _AS_WRITTEN))


def summing_stage(function: Function) -> Function:
    return cast(Function, _path.stage(function, _REORDERED))


def entry(function: Function) -> Function:
    """Compile what Python calls to run stages."""
    return cast(Function, _path.entry(function, _AS_WRITTEN))
