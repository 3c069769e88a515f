"""Keeps `fork` away from lazy imports and compilation.

A child forked while another thread is importing or compiling inherits locks that nobody will
release, and a half-made module. Such work holds `LOADING`, and the hook in `storage/environment.py`
makes `fork` wait for it.
"""

import functools
import importlib
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

from hashstore.errors import BusyError

LOADING = threading.RLock()
is_loading: Callable[[], bool] = LOADING._is_owned  # type: ignore[attr-defined]
_importing: set[str] = set()


@functools.cache
def load(module: str) -> ModuleType:
    """Import a module that is too slow to import with the package."""
    with LOADING:
        if module in _importing:  # Python would give the half-made module.
            raise BusyError(f"this call interrupted the import of {module}; make it again later")
        try:
            _importing.add(module)
            return importlib.import_module(module)
        finally:
            _importing.discard(module)


def lazy_modules(package: str) -> Callable[[str], Any]:
    """A `__getattr__` for a package, which loads each of its modules when it is first named."""

    def module(name: str) -> ModuleType:
        if name.startswith("_"):
            raise AttributeError(name)
        return load(f"{package}.{name}")

    return module
