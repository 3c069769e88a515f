"""Compiled code, with no knowledge of storage.

Callers write `from hashstore import kernels` and then `kernels.hamming.search.search(...)`. That
loads the kernel's machine code at its first call, and imports neither its source nor numba.
"""

import sys
from typing import TYPE_CHECKING, Any

from hashstore.kernels.runtime import stand_ins

_loaded: set[str] = set()

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


def is_loaded(package: str) -> bool:
    return package in _loaded


def load(*packages: str) -> None:
    """Load every kernel of some packages. Do it before taking a lock that others may wait for."""
    from hashstore.kernels.runtime.loading import find_kernels

    for package in packages:
        if package not in _loaded:
            for kernel in find_kernels(f"{__name__}.{package}"):
                kernel.load()
            _loaded.add(package)


sys.modules[__name__].__class__ = stand_ins.RootPackage
