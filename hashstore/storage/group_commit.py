"""Lets threads that wait to make small writes share one commit, and so one sync."""

from __future__ import annotations

import copy
import threading
import time
from collections.abc import Callable
from typing import Any

from hashstore.errors import StorageError
from hashstore.storage.draft import Draft
from hashstore.storage.turns import PROCESS

# A job makes its whole change to a draft, or raises and leaves the draft as it was.
Job = Callable[[Draft], Any]


class _Ticket:
    """One thread's write. `wake` is released when it is done, or when its thread must lead."""

    __slots__ = ("deadline", "error", "is_done", "job", "result", "wake")

    def __init__(self, job: Job, timeout: float) -> None:
        self.job, self.deadline = job, time.monotonic() + timeout
        self.is_done = False
        self.result: Any = None
        self.error: BaseException | None = None
        self.wake = threading.Lock()
        self.wake.acquire()


class CommitGroup:
    """The first thread in line leads: it runs every waiting job in one draft, and commits.

    The main thread must not join. Ctrl-C could stop it as the leader at a point where nobody can
    tell what became of the others' writes.
    """

    def __init__(self) -> None:
        self.process = PROCESS[0]
        # Those that are in line. A finalizer on one of them cannot wait behind its own thread.
        self.threads: set[int] = set()
        self._guard = threading.Lock()
        self._line: list[_Ticket] = []

    def run(self, job: Job, timeout: float, commit: Callable[[Job, float], Any]) -> Any:
        """The job's result, once it has been committed. `commit` takes the seconds to wait."""
        ticket, thread = _Ticket(job, timeout), threading.get_ident()
        try:
            self.threads.add(thread)
            with self._guard:
                self._line.append(ticket)
                is_first = len(self._line) == 1
            if not is_first:
                ticket.wake.acquire()  # Those ahead give up no later than we would.
            if not ticket.is_done:
                self._lead(ticket, commit)
        finally:
            self.threads.discard(thread)
        if ticket.error is not None:
            try:
                raise ticket.error
            finally:
                ticket.error = None  # Or a cycle would keep the frames, and their files, alive.
        return ticket.result

    def _lead(self, own: _Ticket, commit: Callable[[Job, float], Any]) -> None:
        batch = [own]

        def run_all(draft: Draft) -> None:
            batch[:] = self._line
            for ticket in batch:
                try:
                    ticket.result = ticket.job(draft)
                except Exception as error:
                    ticket.error = error

        try:
            commit(run_all, max(own.deadline - time.monotonic(), 0))
        except BaseException as error:
            # A job's own error may rest on a write before it in the batch, which has now failed.
            for ticket in batch[1:]:
                ticket.error = _for_another_thread(error)
            own.error = None
            raise
        finally:
            with self._guard:
                del self._line[: len(batch)]
                successor = self._line[:1]
            for ticket in batch[1:]:
                ticket.is_done = True
            # The next leader wakes last, so that more of these are back in line when it starts.
            for ticket in batch[1:] + successor:
                ticket.wake.release()


def _for_another_thread(error: BaseException) -> BaseException:
    if not isinstance(error, Exception):
        return StorageError(f"the commit that this write shared was stopped by {error!r}")
    own = copy.copy(error)
    if isinstance(own, OSError) and isinstance(error, OSError):
        own.errno = error.errno
    return own
