"""Imports what only some processes need, without meeting a half-made module.

A signal handler or a finalizer can call a kernel at any point of its thread's work. It cannot wait
for that work to finish, so where the two would collide it gets `BusyError`.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import FrameType, ModuleType
from typing import TypeVar

from hashstore.errors import BusyError
from hashstore.forking import LOADING

_Result = TypeVar("_Result")
_imported: dict[str, ModuleType] = {}


def load(module: str) -> ModuleType:
    if module not in _imported:
        _imported[module] = exclusively(lambda: importlib.import_module(module))
    return _imported[module]


def exclusively(work: Callable[[], _Result]) -> _Result:
    """Do work that imports or uses numba or LLVM. Other threads and `fork` wait for it."""
    # The stack says what was interrupted. Unlike a flag, Ctrl-C cannot leave it set.
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if (
            frame.f_code is exclusively.__code__
            or module.partition(".")[0] in ("numba", "llvmlite")
            or (frame.f_code.co_name == "<module>" and module.startswith("hashstore.kernels."))
        ):
            raise BusyError(
                "a kernel has to be compiled, but this call has interrupted the compiler on its "
                "own thread. Call again later, or run `hashstore warm` beforehand"
            )
        frame = frame.f_back
    with LOADING:
        return work()
