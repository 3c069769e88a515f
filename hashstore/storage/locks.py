"""Exclusive locks between threads and processes, which die with their holder."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import get_ident
from weakref import ref

from hashstore.errors import BusyError, Error
from hashstore.interrupts import BACKGROUND, pause_point
from hashstore.storage import disk, spares, system
from hashstore.storage.environment import LMDB_LOCK, holds_lmdb_lock, interrupting

_OPEN_FLAGS = os.O_RDONLY | os.O_CREAT
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.0001, 0.004
# Handing a lock over in turn leaves it idle until the next in line wakes. So a waiter first spends
# this long trying to slip in between two holds. It tries ever less often, because each new holder
# must first catch up with the others' writes.
_SECONDS_BEFORE_QUEUEING, _FIRST_PAUSE_BEFORE_QUEUEING = 0.05, 0.001

_LOOKS_AT_THE_QUEUE = 8
_SECONDS_FOR_UPKEEP = 0.25

# Every hold that has files open, by its id.
_holds: dict[int, ref[Hold]] = {}


def _close_inherited() -> None:
    """A forked child must close its copies, or they would keep a lock held after the parent died.

    It must never unlock them, since the lock is shared with the parent.
    """
    for reference in list(_holds.values()):
        if hold := reference():
            hold.close()


system.around_fork(after_in_child=_close_inherited)


class Hold:
    """One thread's descriptors for a lock and its queue. Having its own excludes other threads."""

    _lock = _queue = -1
    _inode = 0
    is_held = False
    thread: int | None = None  # The one that holds the lock or waits for it.

    def __init__(self, path: str, queue_path: str) -> None:
        self.path, self._queue_path = path, queue_path

    def try_in_turn(self) -> bool:
        """Waiters poll, so a busy writer would always get back in first.

        It cannot while the next in line holds the queue.
        """
        if not self.try_queue():
            return False
        acquired = self.try_lock()
        system.unlock(self._queue)
        return acquired

    def wait_in_turn(self, timeout: float) -> bool:
        began, pause = time.monotonic(), _FIRST_PAUSE_BEFORE_QUEUEING
        while time.monotonic() + pause < began + min(_SECONDS_BEFORE_QUEUEING, timeout / 4):
            time.sleep(pause)
            if self.try_in_turn():
                return True
            pause *= 2
        if not _poll(self.try_queue, began + timeout):
            return False
        acquired = _poll(self.try_lock, began + timeout)
        system.unlock(self._queue)
        return acquired

    def try_queue(self) -> bool:
        if self._queue < 0:
            with LMDB_LOCK:  # So that no fork comes between opening a file and noting it.
                _holds[id(self)] = ref(self)
                self._queue = system.open_file(self._queue_path, _OPEN_FLAGS, 0o666)
        return system.try_lock(self._queue)

    def try_lock(self) -> bool:
        while True:
            if self._lock < 0:
                with LMDB_LOCK:
                    self._lock = system.open_file(self.path, _OPEN_FLAGS, 0o666)
                self._inode = os.fstat(self._lock).st_ino
            if not system.try_lock(self._lock):
                return False
            # A file that was removed since we opened it excludes nobody. For the queue, that only
            # makes turns less fair.
            try:
                if os.stat(self.path).st_ino == self._inode:
                    self.is_held = True
                    return True
            except FileNotFoundError:
                pass
            descriptor, self._lock = self._lock, -1
            os.close(descriptor)

    def is_awaited(self) -> bool:
        """Whether someone stands in the queue. Trying the lock takes it for only an instant."""
        for _ in range(_LOOKS_AT_THE_QUEUE):
            if self.try_queue():
                system.unlock(self._queue)
                return False
            time.sleep(_FIRST_PAUSE_BEFORE_QUEUEING)
        return True

    def release(self) -> None:
        if self._lock >= 0:
            system.unlock(self._lock)
        self.thread, self.is_held = None, False

    def close(self) -> None:
        """Closing the files lets go of the lock too, should Ctrl-C have cut its release short."""
        descriptors, self._lock, self._queue, self.thread = (self._lock, self._queue), -1, -1, None
        for descriptor in descriptors:
            if descriptor >= 0:
                with suppress(OSError):
                    os.close(descriptor)
        _holds.pop(id(self), None)

    __del__ = close


class Lock:
    """A lock that waiters take in turns. `holder` says who would be in the way, for errors."""

    def __init__(self, directory: Path, name: str, holder: str) -> None:
        self._directory = directory
        self._path = str(directory / f"{name}.lock")
        self._queue_path = str(directory / f"{name}.queue.lock")
        self._holder = holder

    def acquire(self, timeout: float, outwaits_upkeep: bool = True) -> Hold:
        """The caller releases the hold, and may then `keep` it.

        A program cannot tell when its own upkeep will hold a lock, so that wait is not counted.
        """
        if holds_lmdb_lock():
            raise interrupting()
        hold = spares.take(self) or self._new_hold()
        try:
            hold.thread = get_ident()
            if hold.try_in_turn():
                return hold
            if self.is_wanted_here(beside=hold):
                raise BusyError(
                    f"{self._holder}, in this very thread, so waiting would not help; "
                    "try again when that call or transaction has ended"
                )
            while outwaits_upkeep and self._is_only_upkeep_in_the_way(hold):
                if hold.wait_in_turn(_SECONDS_FOR_UPKEEP):
                    return hold
            if hold.wait_in_turn(timeout):  # With no time at all, it still tries once more.
                return hold
            raise BusyError(
                f"{self._holder} for more than {timeout:g} s; "
                "try again, or open the store with a longer timeout"
            )
        except BaseException as error:
            hold.close()
            if isinstance(error, OSError) and not isinstance(error, Error) and error.errno:
                raise disk.failure("lock", self._path, error) from error
            raise

    @contextmanager
    def held(self, timeout: float, outwaits_upkeep: bool = True) -> Iterator[Hold]:
        hold = self.acquire(timeout, outwaits_upkeep)
        try:
            yield hold
        finally:
            hold.release()

    def keep(self, hold: Hold) -> None:
        """Leave the files of a released hold open for the next, until `forget`."""
        spares.keep(self, hold)

    def forget(self) -> None:
        spares.take(self)

    def is_wanted_here(self, beside: Hold | None = None) -> bool:
        """Whether the calling thread holds this lock or waits for it, through any handle."""
        return any(hold is not beside for hold in self._holds_of([get_ident()]))

    def upkeep_holds(self) -> list[bool]:
        """For each of this process's background threads that wants the lock, whether it has it."""
        return [hold.is_held for hold in self._holds_of(BACKGROUND)]

    def _is_only_upkeep_in_the_way(self, hold: Hold) -> bool:
        holds = self.upkeep_holds()
        if not holds or any(holds):
            return bool(holds)
        if hold.try_lock():  # It is free, and upkeep is next in line.
            hold.release()
            hold.thread = get_ident()
            return True
        time.sleep(_LONGEST_PAUSE)  # Upkeep may have just taken it.
        return self.upkeep_holds() != holds

    def _holds_of(self, threads: Container[int | None]) -> list[Hold]:
        every = (reference() for reference in list(_holds.values()))
        return [
            hold for hold in every if hold and hold.thread in threads and hold.path == self._path
        ]

    def _new_hold(self) -> Hold:
        if not os.path.isdir(self._directory) and os.path.isdir(self._directory.parent):
            disk.make_directory(self._directory)  # But a store that was removed stays removed.
        return Hold(self._path, self._queue_path)


def _poll(attempt: Callable[[], bool], deadline: float) -> bool:
    pause = _SHORTEST_PAUSE
    while not attempt():
        if time.monotonic() >= deadline:
            return False
        pause_point()
        time.sleep(pause)
        pause = min(pause * 1.2, _LONGEST_PAUSE)
    return True
