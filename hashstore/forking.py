"""Keeps `fork` away from lazy imports and compilation.

A child forked while another thread is importing or compiling inherits locks that nobody will
release, and a half-made module. Such work holds `LOADING`, and `fork` waits for it.
"""

import functools
import importlib
import os
import threading
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from hashstore.errors import BusyError


class Gate(NamedTuple):
    """`close` waits for other work that a fork must not cut, and keeps more from starting."""

    close: Callable[[], None]
    open: Callable[[], None]
    open_in_child: Callable[[], None]


LOADING = threading.RLock()
is_loading: Callable[[], bool] = LOADING._is_owned  # type: ignore[attr-defined]
_gates: list[Gate] = []
_closed: list[Gate] = []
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


def guard(gate: Gate) -> None:
    """Have every later `fork` pass through a gate."""
    _gates.append(gate)


def _before_fork() -> None:
    """Never waits for a gate while it holds `LOADING`, nor the reverse.

    A writer may have to load a kernel, and a thread that loads may run a finalizer that writes.
    """
    while True:
        gates = list(_gates)
        for gate in gates:
            gate.close()
        if LOADING.acquire(blocking=False):
            if gates == _gates:  # Or an import has just added one.
                _closed[:] = gates
                return
            LOADING.release()
        for gate in gates:
            gate.open()
        with LOADING:
            pass


def _after_fork(*, in_child: bool) -> None:
    for gate in _closed:
        gate.open_in_child() if in_child else gate.open()
    LOADING.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=functools.partial(_after_fork, in_child=False),
        after_in_child=functools.partial(_after_fork, in_child=True),
    )
