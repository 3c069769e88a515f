"""How kernels and their parts are declared. Only their own source imports this.

Kernels allocate nothing. Callers pass output arrays, and small scratch comes from the stack.
That spares the hot loops numba's reference counting, and lets Ctrl-C through cleanly.

An edit here renames every kernel's file. What cannot change compiled code is in `loading`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba import types

from hashstore.kernels.runtime.loading import Declaration, Kernel, declare

__all__ = ["Kernel", "inlined", "kernel", "reads", "routine", "writes"]

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
PART_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

# The release of numba whose private parts are known well enough to skip some of its work.
if numba.__version__.startswith("0.68."):
    with contextlib.suppress(ImportError):
        from hashstore.kernels.runtime.shortcuts import PartCompiler

        PART_OPTIONS["pipeline_class"] = PartCompiler


def reads(dtype: Any, ndim: int = 1) -> Any:
    """The type of a contiguous array that a kernel only reads. Writable arrays match it too."""
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> Any:
    """The type of a contiguous array that a kernel fills."""
    return types.Array(dtype, ndim, "C")


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small part of a kernel, to be inlined wherever it is called."""
    return numba.njit(forceinline=True, **PART_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a larger part of a kernel, which LLVM may leave as a call."""
    return numba.njit(**PART_OPTIONS)(function)


def kernel(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare an entry point. `options` go to `numba.njit`.

    Write `@kernel(...)` on a function at the top level of its module, where `sources` looks for it.
    It takes arrays and numbers, and returns nothing, a number or a tuple of numbers.
    """
    return lambda function: declare(Declaration(function, signature, _OPTIONS | options))
