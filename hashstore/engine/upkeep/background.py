"""A thread for work that nobody waits for. It gives way to `fork` and to the program's end."""

from __future__ import annotations

import atexit
import math
import threading
import time
from collections.abc import Callable

from hashstore.interrupts import BACKGROUND, Abandoned
from hashstore.storage import system

# Far longer than work takes between two pause points.
_SECONDS_TO_PAUSE = 3.0
_POLL_SECONDS = 0.001

_workers: set[Worker] = set()
_forks: list[None] = []
_is_exiting = False


class Worker:
    """Runs `work` on a daemon thread. If told to stop, it does so at its next pause point."""

    def __init__(self, work: Callable[[Worker], object]) -> None:
        self.must_stop = self.is_paused = False
        # Says whether to give up what it is doing, at a pause point.
        self.must_yield: Callable[[], bool] = bool
        self._thread = threading.Thread(None, self._run, "hashstore upkeep", [work], daemon=True)

    def start(self) -> None:
        if not _is_exiting:
            self._thread.start()

    def is_at_work(self) -> bool:
        return self._thread.is_alive()

    def join(self, seconds: float = math.inf) -> bool:
        """Wait until it ends, and say whether it has. Ctrl-C ends the wait."""
        deadline = time.monotonic() + seconds
        while self.is_at_work() and self._thread is not threading.current_thread():
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _run(self, work: Callable[[Worker], object]) -> None:
        thread = threading.get_ident()
        try:
            _workers.add(self)
            BACKGROUND[thread] = self._pause
            self._pause()
            work(self)
        except Abandoned:
            pass
        finally:
            BACKGROUND.pop(thread, None)
            _workers.discard(self)

    def _pause(self) -> None:
        while _forks:
            self.is_paused = True
            time.sleep(_POLL_SECONDS)
            self.is_paused = False
        if self.must_stop or _is_exiting or self.must_yield():
            raise Abandoned


def _wait_for_all(is_ready: Callable[[Worker], bool]) -> None:
    deadline = time.monotonic() + _SECONDS_TO_PAUSE
    while threading.get_ident() not in BACKGROUND and time.monotonic() < deadline:
        if all(map(is_ready, list(_workers))):
            return
        time.sleep(_POLL_SECONDS)


def _before_fork() -> None:
    """A fork in the middle of a matrix product can hang the library that computes it."""
    _forks.append(None)
    _wait_for_all(lambda worker: worker.is_paused)


def _after_fork_in_child() -> None:
    for inherited in (_forks, _workers, BACKGROUND):
        inherited.clear()


def _stop_all() -> None:
    """Python frees the memory of kernels as it exits, so none may be running by then."""
    global _is_exiting
    _is_exiting = True
    _wait_for_all(lambda worker: False)


system.around_fork(
    before=_before_fork, after_in_parent=_forks.pop, after_in_child=_after_fork_in_child
)
atexit.register(_stop_all)
