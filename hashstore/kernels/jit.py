"""How kernels are compiled: once, on first use, without the GIL, and cached on disk.

Kernels allocate nothing. Callers pass output arrays, and small scratch comes from the stack.
That spares the hot loops numba's reference counting, and lets Ctrl-C through cleanly.
"""

from __future__ import annotations

import contextlib
import gc
import re
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from hashstore.forking import LOADING

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SIBLING_IMPORT = re.compile(rb"^from hashstore\.kernels\.(\w+) import", re.MULTILINE)


def reads(dtype: Any, ndim: int = 1) -> Any:
    """The type of a contiguous array that a kernel only reads. Writable arrays match it too."""
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> Any:
    """The type of a contiguous array that a kernel fills."""
    return types.Array(dtype, ndim, "C")


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there.

    numba would optimise it again, with all that it calls, at each level of nesting. Should this
    hook be renamed, it will do so, and only the first compile will be slower.
    """

    def _optimize_final_module(self) -> None:
        pass


class _PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_PART_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}


def step(function: Callable[..., Any]) -> Any:
    """Compile a small part of a kernel, to be inlined wherever it is called."""
    return numba.njit(forceinline=True, **_PART_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a larger part of a kernel, which LLVM may leave as a call."""
    return numba.njit(**_PART_OPTIONS)(function)


class _QuickCache(FunctionCache):
    """Loads a kernel without first importing all that numba can compile, scipy included.

    That is a third of a new process's time to its first answer.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class Kernel:
    """A function with one signature, callable from Python."""

    def __init__(self, function: Callable[..., Any], signature: Any, options: dict[str, Any]):
        self.__doc__ = function.__doc__
        self._function = function
        self._signature = signature
        self._options = options
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with LOADING, _collection_paused():
                self._compiled = self._compiled or self._compile()
        return self._compiled(*arguments)

    def _compile(self) -> Callable[..., Any]:
        function = self._function
        # numba names cache files after the function, and misses edits to other files.
        digest = _source_digest(Path(function.__code__.co_filename))
        function.__qualname__ = f"{function.__name__}_{digest:08x}"
        try:
            dispatcher = numba.njit(cache=True, **self._options)(function)
            if hasattr(FunctionCache, "_load_overload"):
                dispatcher._cache = _QuickCache(function)
            dispatcher.compile(self._signature)
            dispatcher.disable_compile()
            return dispatcher
        except (RuntimeError, OSError, EOFError):
            # No cache folder is writable, its disk is full, or a cache file is cut short.
            return numba.njit(self._signature, **self._options)(function)


@contextlib.contextmanager
def _collection_paused() -> Iterator[None]:
    """Compiling makes millions of lasting objects, which the collector would walk repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kernel(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare an entry point. `options` go to `numba.njit`."""
    return lambda function: Kernel(function, signature, _OPTIONS | options)


@cache
def _source_digest(path: Path) -> int:
    """A checksum of a kernel module and of the kernel modules that it imports."""
    try:
        source = path.read_bytes()
    except OSError:
        return 0  # Installed without sources, so there are none to edit.
    digest = zlib.crc32(source)
    for name in _SIBLING_IMPORT.findall(source):
        digest = zlib.crc32(b"%d" % _source_digest(path.with_name(f"{name.decode()}.py")), digest)
    return digest
