"""Optimising each stage once, within the entry that runs it.

Left alone, numba optimises a function and turns it into machine code, and then does both again in each of
its callers, and in theirs. This module uses numba's code libraries, which are not public: see ``choice``.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _StageLibrary(JITCodeLibrary):
    """Its callers get the code as it is, and the machine gets none."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _EntryLibrary(JITCodeLibrary):
    """It keeps its copies of the stages to itself, so its bits do not depend on what else was compiled."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


def _compiler(kind: type) -> type:
    class Own(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Own


StageCompiler, EntryCompiler = _compiler(_StageLibrary), _compiler(_EntryLibrary)
