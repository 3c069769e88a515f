"""Compiles a kernel that is called before anything has compiled it, and says so on the log."""

from __future__ import annotations

import atexit
import contextlib
import os
import threading
from collections.abc import Iterator

from hashstore import forking
from hashstore.errors import StorageError
from hashstore.kernels.runtime import caching, levels
from hashstore.kernels.runtime.exclusion import exclusively
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level
from hashstore.kernels.runtime.loading import Kernel, Loaded
from hashstore.kernels.runtime.workers import CompileError, Worker
from hashstore.log import log

_LONGEST_WAIT_SECONDS = 120

# By process, so that a forked child neither waits for its parent's threads nor uses their workers.
_turns: dict[int, threading.RLock] = {}
_idle_workers: dict[int, list[Worker]] = {}
_said: set[str] = set()


def compile_and_load(kernel: Kernel) -> Loaded:
    with _turn():
        loaded = kernel.from_disk() or _compile(kernel, levels.usable()[0])
        kernel.adopt(loaded)  # Before the next thread has its turn.
    return loaded


def _compile(kernel: Kernel, level: Level) -> Loaded:
    _warn_once(
        "hashstore is compiling kernels for this processor (%s), which takes some seconds. "
        "`hashstore warm` does that ahead of time",
        level.name,
    )
    log.debug("compiling %s", kernel.name)
    try:
        image = _compile_in_worker(kernel, level)
    except CompileError as error:
        _warn_once(
            "hashstore has to compile %s anew in each process: %s",
            kernel.name,
            str(error).partition("\n")[0],
        )
        return exclusively(lambda: forking.load(f"{__package__}.fallback").compile_here(kernel))
    try:
        file = caching.save(image, str(kernel.file_name(level)), kernel.cache_folders())
    except StorageError as error:
        _warn_once("hashstore cannot keep the kernels that it compiles: %s", error)
        file = None
    return kernel.from_image(image, level, file)


def _compile_in_worker(kernel: Kernel, level: Level) -> Image:
    # A worker is out of the list while it is in use, so a signal handler gets one of its own.
    idle = _idle_workers.setdefault(os.getpid(), [])
    try:
        worker = idle.pop()
    except IndexError:
        worker = Worker(level)
    try:
        return worker.compile(kernel)
    finally:
        idle.append(worker)


@contextlib.contextmanager
def _turn() -> Iterator[None]:
    """Keeps threads that need one kernel from each compiling it. Nothing else depends on it.

    So the wait can end: whoever has the turn may be in a signal handler that waits for us.
    """
    lock = _turns.setdefault(os.getpid(), threading.RLock())
    try:
        lock.acquire(timeout=_LONGEST_WAIT_SECONDS)
        yield
    finally:
        with contextlib.suppress(RuntimeError):  # It was not acquired.
            lock.release()


def _warn_once(message: str, *details: object) -> None:
    if message not in _said:
        _said.add(message)
        log.warning(message, *details)


@atexit.register
def _close_workers() -> None:
    for worker in _idle_workers.get(os.getpid(), []):
        worker.close()
