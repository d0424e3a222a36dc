"""Which way the kernels are compiled: by ``tuned``, or by ``public`` where that cannot be trusted.

Names are looked for beforehand, because a lost one need not raise anything: a stamp stored under a name that
numba no longer reads would let it load a stale kernel.
"""

import os

import numba

from agisdb.errors import InputError

from .names import Names, first_missing

# These are all that cache.py, linking.py, references.py and tuned.py use beyond numba's public interface.
PRIVATE_NAMES: Names = {
    "numba.core.caching:FunctionCache": "_cache_file load_overload save_overload flush",
    "numba.core.caching:IndexDataCacheFile": "_source_stamp _load_index",
    "numba.core.dispatcher:Dispatcher": "_cache py_func",
    "numba.core.codegen:JITCodeLibrary": (
        "_optimize_final_module _finalized _get_module_for_linking _final_module enable_object_caching"
    ),
    "numba.core.compiler:Compiler": "compile_extra state library targetctx",
    "numba.core.cpu:CPUContext": "codegen get_value_type",
    "numba.core.cpu:CPUTargetOptions": "_nrt no_cpython_wrapper no_cfunc_wrapper",
    "numba.core.cgutils": "gep_inbounds alloca_once_value",
    "numba.core.typing.templates": "infer_getattr",
    "numba.core.typing.templates:AttributeTemplate": "",
    "numba.core.types:BaseNamedTuple": "",
    "numba.core.types:NamedTuple": "instance_class fields",
}


def _is_on(setting: str) -> bool:
    """numba's own reading comes first, since it also covers its settings file."""
    if hasattr(numba.config, setting):
        return bool(getattr(numba.config, setting))
    return os.environ.get(f"NUMBA_{setting}", "") not in ("", "0")


def checks_bounds() -> bool:
    return _is_on("BOUNDSCHECK")


def refuse_disabled_compiler() -> None:
    if _is_on("DISABLE_JIT"):
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the kernels use vector instructions that only run compiled. "
            "Unset it; to look for a bad index, set NUMBA_BOUNDSCHECK=1"
        )


def reason_for_public_path() -> str | None:
    """None if the tuned path is to be taken. That never checks bounds, so its cache holds one kind only."""
    if checks_bounds():
        return "NUMBA_BOUNDSCHECK is set"
    if missing := first_missing(PRIVATE_NAMES):
        return f"numba {numba.__version__} has no {missing}"
    return None
