"""Makes kernels ready to call, from the cache or else by compiling them."""

from __future__ import annotations

import contextlib
import gc
import pkgutil
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba

from hashstore import forking
from hashstore.errors import Error
from hashstore.kernels.runtime.caching import HAS_SHORTCUTS, KernelCache
from hashstore.kernels.runtime.sources import source_digest

__all__ = ["HAS_SHORTCUTS", "Kernel", "find_kernels", "load_package"]

_ROOT_PACKAGE = "hashstore.kernels"
_DECLARED: list[Kernel] = []


class Kernel:
    """A function with one signature, callable from Python."""

    # As a slot, `__call__` can hold the compiled function, so a call runs no Python on its way.
    __slots__ = ("__call__", "__dict__")
    __call__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], signature: Any, options: dict[str, Any]):
        self.__doc__ = function.__doc__
        self.__call__ = self._load_and_call
        self.name = f"{function.__module__}.{function.__name__}"
        self._function = function
        self._signature = signature
        self._options = options
        self._compiled: Callable[..., Any] | None = None
        # The sources are read now, since an upgrade may replace them before the first call.
        sources = source_digest(Path(function.__code__.co_filename))
        self.cache = KernelCache(function, options, sources)
        _DECLARED.append(self)

    def load(self) -> Callable[..., Any]:
        """Load or compile the kernel without calling it, and return the compiled function."""
        if self._compiled is None:
            with forking.LOADING, _collection_paused():
                self.__call__ = self._compiled = self._compiled or self._compile()
        return self._compiled

    def entry_point(self) -> int:
        """Where the kernel's C function is, for other kernels to call. It is never unloaded."""
        (compiled,) = self.load().overloads.values()  # type: ignore[attr-defined]
        return numba.types.CompileResultWAP(compiled).__wrapper_address__()

    def _load_and_call(self, *arguments: Any) -> Any:
        return self.load()(*arguments)

    def _compile(self) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            raise Error(
                "hashstore cannot run with NUMBA_DISABLE_JIT set, because its kernels use machine "
                "instructions that have no Python form. Unset it. To avoid waiting for the "
                "compiler, run `hashstore warm` once"
            )
        dispatcher = numba.njit(**self._options)(self._function)
        self.cache.serve(dispatcher)
        dispatcher.compile(self._signature)
        dispatcher.disable_compile()
        return dispatcher


@cache
def load_package(name: str) -> None:
    """Load every kernel under `hashstore.kernels.<name>`. A second call costs a dict lookup."""
    for kernel in find_kernels(f"{_ROOT_PACKAGE}.{name}"):
        kernel.load()


def find_kernels(package: str = _ROOT_PACKAGE) -> list[Kernel]:
    """Import every module under a package, and return the kernels that they declare."""
    _import_all(package)
    return [kernel for kernel in _DECLARED if kernel.name.startswith(f"{package}.")]


def _import_all(name: str) -> None:
    if name == f"{_ROOT_PACKAGE}.runtime":
        return  # It has no kernels, and `shortcuts` may not import under this release of numba.
    folders = getattr(forking.load(name), "__path__", [])
    for module in pkgutil.iter_modules(folders, f"{name}."):
        _import_all(module.name)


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
