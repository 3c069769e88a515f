"""Frees the semaphores with which LMDB locks on macOS, when their holder has been killed.

The system does not, and LMDB would wait for ever. So each is taken only under a file lock, which
does die with its holder: the writers' under the index's writer lock, and the readers' under a lock
on the data file. Whoever has that lock and finds the semaphore taken knows that it was abandoned.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import sys
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hashstore.storage.system.libc import last_error, libc, map_memory

# Where LMDB's lock file has the semaphores' names, and the commit that transactions start from.
_READERS_NAME_AT, _COMMIT_AT, _WRITERS_NAME_AT, _HEADER_BYTES = 8, 40, 64, 128
_NAME_BYTES, _NAME_PREFIX = 32, b"/MDB"
# An earlier release takes the readers' semaphore without the file lock, but only for an instant.
_SECONDS_OF_GRACE, _PAUSE = 0.05, 0.0002
_SECONDS_FOR_A_TURN = 10.0


def open_environment(data: Path, lock: Path, open_lmdb: Callable[[], Any]) -> Any:
    """Open an LMDB environment that uses its lock file, safely beside other processes."""
    header = _map_header(lock)
    if header is None:  # LMDB will say what is wrong.
        return open_lmdb()
    guard = _Guard(data, header)
    if sys.platform == "linux" and not header.had_names:
        environment = open_lmdb()
    else:
        environment = guard.in_turn(lambda: guard.open_beside_others(lock, open_lmdb))
    if not header.name(_READERS_NAME_AT).startswith(_NAME_PREFIX):
        return environment  # This build has mutexes, which the system frees.
    return _Guarded(environment, guard)


class _Header:
    """The start of the lock file. Closing a descriptor for it would drop LMDB's locks on it."""

    def __init__(self, descriptor: int) -> None:
        self.had_names = os.pread(descriptor, len(_NAME_PREFIX), _READERS_NAME_AT) == _NAME_PREFIX
        access = mmap.PROT_READ | mmap.PROT_WRITE
        self._address = map_memory(None, _HEADER_BYTES, access, mmap.MAP_SHARED, descriptor)
        weakref.finalize(self, libc.munmap, self._address, _HEADER_BYTES).atexit = False

    def name(self, offset: int) -> bytes:
        return ctypes.string_at(self._address + offset, _NAME_BYTES).partition(b"\0")[0]

    def set_commit(self, commit: int) -> None:
        ctypes.c_uint64.from_address(self._address + _COMMIT_AT).value = commit


def _map_header(lock: Path) -> _Header | None:
    with contextlib.suppress(OSError), open(lock, "r+b", buffering=0) as file:
        return _Header(file.fileno())
    return None


class _Semaphore:
    def __init__(self, name: bytes) -> None:
        libc.sem_open.restype = ctypes.c_ssize_t
        handle = libc.sem_open(name, 0)
        if handle in (0, -1):  # Systems differ in which of these is failure.
            raise last_error()
        self._handle = ctypes.c_void_p(handle)
        weakref.finalize(self, libc.sem_close, self._handle).atexit = False

    def take_over(self) -> None:
        """Take it, or the place of its dead holder. Needs its file lock."""
        if libc.sem_trywait(self._handle):
            deadline = time.monotonic() + _SECONDS_OF_GRACE
            while libc.sem_trywait(self._handle) and time.monotonic() < deadline:
                time.sleep(_PAUSE)
        while not libc.sem_trywait(
            self._handle
        ):  # Undo the release by a holder that was only slow.
            pass

    def give_back(self) -> None:
        libc.sem_post(self._handle)

    def free(self) -> None:
        self.take_over()
        self.give_back()


class _Guard:
    """The file lock for the readers' semaphore. Threads share it, so it needs `LMDB_LOCK`."""

    def __init__(self, data: Path, header: _Header) -> None:
        self.header = header
        self._descriptor = os.open(data, os.O_RDONLY)
        self.close = weakref.finalize(self, os.close, self._descriptor)
        self.close.atexit = False

    def in_turn(self, work: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + _SECONDS_FOR_A_TURN
        try:
            while not self._try_lock():
                if time.monotonic() > deadline:
                    raise TimeoutError(errno.ETIMEDOUT, "a stopped process is starting a read")
                time.sleep(_PAUSE)
            return work()
        finally:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def open_beside_others(self, lock: Path, open_lmdb: Callable[[], Any]) -> Any:
        """Opening begins a read. With no other user LMDB makes new semaphores, and the names in
        the file may then be those of the store that this one was copied from.
        """
        with open(lock, "r+b", buffering=0) as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
            except OSError:
                name = os.pread(file.fileno(), _NAME_BYTES, _READERS_NAME_AT).partition(b"\0")[0]
                with contextlib.suppress(OSError):  # The last of them has just left.
                    _Semaphore(name).free()
        return open_lmdb()

    def _try_lock(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True


class _Guarded:
    """An `lmdb.Environment` that frees each semaphore before LMDB waits for it."""

    def __init__(self, environment: Any, guard: _Guard) -> None:
        self._environment, self._guard = environment, guard
        self._readers = _Semaphore(guard.header.name(_READERS_NAME_AT))
        self._writers = _Semaphore(guard.header.name(_WRITERS_NAME_AT))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._environment, name)

    def begin(self, write: bool = False, buffers: bool = False) -> Any:
        if not write:
            return self._as_reader(lambda: self._environment.begin(buffers=buffers))
        self._writers.take_over()
        # A writer that was killed after its commit has not announced it. Starting from the commit
        # before would overwrite its pages. LMDB does the same for a mutex whose holder died.
        self._guard.header.set_commit(self._environment.info()["last_txnid"])
        self._writers.give_back()
        return self._environment.begin(write=True, buffers=buffers)

    def reader_check(self) -> int:
        return self._as_reader(self._environment.reader_check)

    def close(self) -> None:
        self._environment.close()
        self._guard.close()

    def _as_reader(self, work: Callable[[], Any]) -> Any:
        def once_free() -> Any:
            self._readers.free()
            return work()

        return self._guard.in_turn(once_free)
