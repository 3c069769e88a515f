"""Lets one caller at a time use numba or LLVM in this process.

A signal handler or a finalizer can call a kernel at any point of its thread's work. It cannot wait
for that work to finish, so where the two would collide it gets `BusyError`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

from hashstore.errors import BusyError
from hashstore.forking import LOADING

_Result = TypeVar("_Result")


def exclusively(work: Callable[[], _Result]) -> _Result:
    """Other threads and `fork` wait for the work."""
    # The stack says what was interrupted. Unlike a flag, Ctrl-C cannot leave it set.
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if frame.f_code is exclusively.__code__ or package in ("numba", "llvmlite"):
            raise BusyError(
                "a kernel has to be compiled, but this call has interrupted the compiler on its "
                "own thread. Call again later, or run `hashstore warm` beforehand"
            )
        frame = frame.f_back
    with LOADING:
        return work()
