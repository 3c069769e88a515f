"""Makes kernels ready to call, from their files or else by having them compiled.

Loading a file takes no lock and imports nothing. Threads, forked children and signal handlers may
all do it at once, and the first result wins.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hashstore import forking
from hashstore.errors import StorageError
from hashstore.kernels.runtime import caching, calling, image, levels, sources
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level

ROOT_PACKAGE = "hashstore.kernels"

_kernels: dict[str, Kernel] = {}


class Declaration(NamedTuple):
    """What `@kernel` was given. Only a process that has imported the source knows it."""

    function: Any
    signature: Any
    options: dict[str, Any]


class Loaded(NamedTuple):
    """`file` is None for code that was compiled for this process and could not be saved."""

    function: Callable[..., Any]
    entry_point: int | None
    file: str | None


class Kernel:
    """A function with one signature, callable from Python with positional arguments."""

    # As a slot, `__call__` can hold the compiled function, so a call runs no Python on its way.
    __slots__ = ("__call__", "__dict__")
    __call__: Callable[..., Any]

    def __init__(self, module: str, function: str, source: str | None):
        """`source` is the module's file, or None if another process could not find the kernel."""
        self.__call__ = self._load_and_call
        self.module, self.name, self.source = module, f"{module}.{function}", source
        self.declaration: Declaration | None = None
        self._results: list[Loaded] = []

    def __repr__(self) -> str:
        return f"<kernel {self.name}>"

    def load(self) -> Callable[..., Any]:
        """Load or compile the kernel without calling it, and return the compiled function."""
        return self.loaded().function

    def entry_point(self) -> int:
        """Where the kernel's C function is, for other kernels to call. It is never unloaded."""
        address = self.loaded().entry_point
        if address is None:
            raise TypeError(f"{self.name} is not declared with no_cfunc_wrapper=False")
        return address

    def loaded(self) -> Loaded:
        if not self._results:
            # A new release's kernel would misread the structs that this one's Python makes.
            if sources.were_replaced():
                raise StorageError(
                    "hashstore was installed again while this process ran; restart it"
                )
            self.adopt(self.from_disk() or _runtime("first_use").compile_and_load(self))
        return self._results[0]

    def adopt(self, loaded: Loaded) -> None:
        """Use this code from now on, unless some other came first."""
        self._results.append(loaded)
        self.__call__ = self._results[0].function

    def from_disk(self) -> Loaded | None:
        """What this process has already, or else the best code that a sound file holds."""
        if self._results:
            return self._results[0]
        best, *lesser = levels.usable()
        # A lesser level that was shipped is better than a wait. One in the cache is a leftover.
        for level in (best, *lesser):
            for file in self.files(level, with_cache=level is best):
                if found := caching.read(file):
                    caching.trace("loaded from", file)
                    return self.from_image(found, level, file)
        return None

    def from_image(self, compiled: Image, level: Level, file: str | None) -> Loaded:
        entries = image.place(compiled) if level.triple else _runtime("foreign").place(compiled)
        function = calling.builtin(self.name, entries[image.PYTHON_ENTRY], compiled.parameters)
        return Loaded(function, entries.get(image.C_ENTRY), file)

    def source_digest(self) -> str | None:
        return sources.digest(self.source) if self.source else None

    def file_name(self, level: Level) -> str | None:
        digest = self.source_digest()
        return caching.file_name(self.name, digest, level) if digest else None

    def cache_folders(self) -> list[str]:
        return caching.cache_folders(self.source) if self.source else []

    def files(self, level: Level, *, with_cache: bool) -> list[str]:
        """The paths at which the code for a level may be."""
        name = self.file_name(level)
        folders = [caching.SHIPPED, *(self.cache_folders() if with_cache else ())]
        return [os.path.join(folder, name) for folder in folders] if name else []

    def _load_and_call(self, *arguments: Any) -> Any:
        return self.load()(*arguments)


def kernel_named(module: str, function: str, source: str | None = None) -> Kernel:
    """The one object for a kernel, whether or not its module has been imported."""
    new = Kernel(module, function, source or f"{sources.place_of(module)}.py")
    return _kernels.setdefault(new.name, new)


def declare(declaration: Declaration) -> Kernel:
    function = declaration.function
    module, name = function.__module__, function.__qualname__
    if module.startswith(f"{ROOT_PACKAGE}.") and name.isidentifier():
        kernel = kernel_named(module, name)
    elif module != "__main__" and name.isidentifier():
        kernel = kernel_named(module, name, function.__code__.co_filename)
    else:
        kernel = Kernel(module, name, None)
    kernel.declaration, kernel.__doc__ = declaration, function.__doc__
    return kernel


def find_kernels(package: str = ROOT_PACKAGE) -> list[Kernel]:
    """The kernels of every module under a package. None of them is imported."""
    modules = _modules_under(package)
    return [kernel_named(module, name) for module in modules for name in sources.kernels_in(module)]


def _modules_under(package: str) -> Iterator[str]:
    found = forking.load("pkgutil").iter_modules([sources.place_of(package)], f"{package}.")
    for module in found:
        yield from _modules_under(module.name) if module.ispkg else [module.name]


def _runtime(module: str) -> Any:
    return forking.load(f"{ROOT_PACKAGE}.runtime.{module}")
