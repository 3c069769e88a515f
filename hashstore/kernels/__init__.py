"""Compiled code: arrays in, arrays out, no knowledge of storage.

Importing numba takes half a second, so callers write `from hashstore import kernels` and then
`kernels.hamming.search(...)`, which imports the module at its first use.
"""

from typing import Any

from hashstore.forking import load


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return load(f"{__name__}.{name}")
