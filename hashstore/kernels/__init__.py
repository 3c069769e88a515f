"""Compiled code, with no knowledge of storage.

Importing numba takes half a second, so callers write `from hashstore import kernels` and then
`kernels.hamming.search.search(...)`, which imports the module at its first use.
"""

from hashstore.forking import lazy_modules
from hashstore.forking import load as _import

__getattr__ = lazy_modules(__name__)

_loaded: set[str] = set()


def is_loaded(package: str) -> bool:
    return package in _loaded


def load(*packages: str) -> None:
    """Load every kernel of some packages. Do it before taking a lock that others may wait for."""
    for package in packages:
        if package not in _loaded:
            _import(f"{__name__}.runtime.loading").load_package(package)
            _loaded.add(package)
