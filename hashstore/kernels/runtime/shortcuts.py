"""Quicker compiling, through private parts of one release of numba.

`jit` imports this only under that release. Under another, compiling takes longer, no more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there.

    numba would optimise it again, with all that it calls, at each level of nesting. It must not
    become machine code of its own either, or kernels would call that in place of their copies.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self.get_defined_functions():
            if function.linkage in (Linkage.external, Linkage.linkonce_odr):
                self._shared_module.get_function(function.name).linkage = Linkage.linkonce_odr
                function.linkage = Linkage.available_externally


class PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
