"""Changes context variables in ways that a finalizer's own changes cannot harm.

Python 3.11 may collect garbage in the middle of `ContextVar.set` or `reset`. If a finalizer then
changes the same context, the first call reads freed memory (CPython's gh-148891). numpy's
`errstate` sets such a variable.
"""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

_Value = TypeVar("_Value")


def assign(variable: ContextVar[_Value], value: _Value) -> None:
    held = copy_context()  # It shares the context's memory, and so keeps that alive.
    variable.set(value)
    del held


def ignoring_float_errors(compute: Callable[[], _Value]) -> _Value:
    """Computes in a context of its own, which leaves that of any interrupted call alone."""

    def run() -> _Value:
        with np.errstate(all="ignore"):
            return compute()

    return copy_context().run(run)
