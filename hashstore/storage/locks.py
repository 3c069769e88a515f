"""Exclusive locks between threads and processes, which die with their holder."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hashstore.errors import BusyError
from hashstore.forking import load
from hashstore.storage import disk
from hashstore.storage.environment import GATE

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.0001, 0.004

# Descriptor to its owner's id. A forked child must close its copies, or they would keep a lock held
# after the parent died, and must never unlock them, since the lock is shared with the parent.
_open_descriptors: dict[int, int] = {}


def _close_inherited() -> None:
    while _open_descriptors:
        os.close(_open_descriptors.popitem()[0])


os.register_at_fork(after_in_child=_close_inherited)


class _Hold:
    """One attempt on one lock file. Its own descriptor makes it exclude other threads too."""

    _descriptor = -1

    def __init__(self, path: str) -> None:
        self._path = path
        self._filelock = load("filelock")  # Slow to import, and readers never need it.

    def acquire(self, deadline: float) -> bool:
        try:
            while self._lock_opened(deadline):
                # A file that was removed while we waited for it excludes nobody.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(self._descriptor), os.stat(self._path)):
                        return True
                self.release()
        except OSError as error:
            raise disk.failure("lock", self._path, error) from error
        return False

    def _lock_opened(self, deadline: float) -> bool:
        with GATE:  # So that no fork comes between these two.
            self._descriptor = os.open(self._path, os.O_RDONLY | os.O_CREAT, 0o666)
            _open_descriptors[self._descriptor] = id(self)
        pause = _SHORTEST_PAUSE
        while not self._filelock.lock_descriptor(self._descriptor, blocking=False):
            if time.monotonic() >= deadline:
                return False
            time.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_PAUSE)
        return True

    def release(self) -> None:
        if _open_descriptors.get(self._descriptor) == id(self):
            try:
                self._filelock.unlock_descriptor(self._descriptor)
            finally:
                del _open_descriptors[self._descriptor]
                os.close(self._descriptor)

    __del__ = release  # Ctrl-C can cut short the `finally` that would call it.


class Lock:
    """A lock that waiters take in turns. `holder` says who would be in the way, for errors."""

    def __init__(self, directory: Path, name: str, holder: str) -> None:
        self._directory = directory
        self._path = str(directory / f"{name}.lock")
        self._queue_path = str(directory / f"{name}.queue.lock")
        self._holder = holder

    @contextmanager
    def held(self, timeout: float) -> Iterator[None]:
        deadline = time.monotonic() + timeout
        if not os.path.isdir(self._directory) and os.path.isdir(self._directory.parent):
            disk.make_directory(self._directory)  # But a store that was removed stays removed.
        # Waiters poll, so a busy writer would always get back in first. It cannot while the
        # next in line holds the queue.
        queue, hold = _Hold(self._queue_path), _Hold(self._path)
        try:
            acquired = queue.acquire(deadline) and hold.acquire(deadline)
            queue.release()
            if not acquired:
                raise BusyError(
                    f"{self._holder} for more than {timeout:g} s; "
                    "try again, or open the store with a longer timeout"
                )
            yield
        finally:
            queue.release()
            hold.release()
