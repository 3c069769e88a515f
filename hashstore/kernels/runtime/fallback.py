"""The last resort: numba compiles a kernel in this process, and nothing is saved.

It serves where no worker can run, as in a frozen program, and under a numba that `compiling` does
not understand. It also raises numba's own error for a kernel that has a mistake in it.
"""

from __future__ import annotations

import importlib

import numba

from hashstore.errors import Error
from hashstore.kernels.runtime.loading import Kernel, Loaded


def compile_here(kernel: Kernel) -> Loaded:
    if numba.config.DISABLE_JIT:
        raise Error(
            f"hashstore cannot compile {kernel.name} in this process with NUMBA_DISABLE_JIT set, "
            "and kernels have no plain Python form. Unset it"
        )
    if kernel.declaration is None:
        importlib.import_module(kernel.module)
    if kernel.declaration is None:
        raise Error(f"{kernel.name} is gone from its module. Was hashstore upgraded just now?")
    function, signature, options = kernel.declaration
    dispatcher = numba.njit(signature, **options)(function)
    if options["no_cfunc_wrapper"]:
        return Loaded(dispatcher, None, None)
    (compiled,) = dispatcher.overloads.values()
    return Loaded(dispatcher, numba.types.CompileResultWAP(compiled).__wrapper_address__(), None)
