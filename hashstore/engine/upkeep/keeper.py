"""Carries out the upkeep that writes make due: inside the write, in the background, or at closing.

The write has succeeded by then, so nothing here may fail it. Whoever holds the maintenance lock
does the work, and stores nothing of it until it is whole. So after a kill, a later writer simply
finds that it is still due.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

from hashstore.engine.kind import Kind
from hashstore.engine.upkeep import due, merge_policy
from hashstore.engine.upkeep.background import Worker
from hashstore.errors import BusyError, ClosedError
from hashstore.forking import is_loading
from hashstore.interrupts import clear_frames, interruptible
from hashstore.log import log
from hashstore.storage.files import IndexFiles
from hashstore.storage.locks import Hold
from hashstore.storage.turns import PROCESS

# If there is no room for some work, every write would otherwise fill the disk again.
SECONDS_AFTER_FAILURE = 60.0
_SECONDS_AFTER_BUSY = 0.05
_SECONDS_BETWEEN_LOOKS = 0.02
# How long a bulk load, or closing, waits for other upkeep to give way.
_SECONDS_TO_TAKE_OVER = 3.0
_LEAST_PATIENCE = 1.0
# Enough for a compaction, a fit and their merges. Other writers could otherwise add jobs for ever.
_MOST_JOBS_AT_CLOSING = 4


class Keeper:
    """The upkeep of one index, by one handle. `failure` is kept until some work succeeds."""

    def __init__(self, files: IndexFiles, kind: Kind) -> None:
        self._files, self._kind = files, kind
        self.failure = ""
        self._worker: Worker | None = None
        # The process that last wrote, and the rows that it has written.
        self._process: object = None
        self._written = 0
        self._next_attempt = self._next_long_job = 0.0
        self._jobs_left = math.inf

    def after_commit(self, written: int) -> None:
        if self._process is not PROCESS[0]:
            self._process, self._written, self._worker = PROCESS[0], 0, None
            self._jobs_left = math.inf
        self._written += written
        files = self._files
        try:
            snapshot = files.snapshot()
            if due.is_due(snapshot, self._kind, files.access.auto_compact):
                self._attend(written, _is_bulk(written, snapshot.manifest.rows))
        except Exception as error:
            self._note("upkeep", error)

    @interruptible
    def finish(self) -> None:
        """Do what is due, if this process has written. Ctrl-C abandons it."""
        files, worker = self._files, self._worker
        if self._process is not PROCESS[0]:
            return
        self._process, self._jobs_left = None, _MOST_JOBS_AT_CLOSING
        try:
            # Upkeep may be waiting for the very call that this one has interrupted.
            if files.is_in_use_here() or is_loading():
                return
            settles = _is_bulk(self._written, files.snapshot().manifest.rows)
            if worker is not None:
                worker.must_stop = settles  # Its segment would only be merged again.
                if not self._outwait(worker):
                    return
            is_due = due.is_due(files.snapshot(), self._kind, files.access.auto_compact)
            if (is_due or settles) and time.monotonic() >= self._next_long_job:
                self._work(None, _SECONDS_TO_TAKE_OVER * settles, settles=settles)
        except Exception as error:
            self._note("upkeep", error)
        finally:
            if worker is not None:
                worker.must_stop = True

    def _outwait(self, worker: Worker) -> bool:
        """False if another writer keeps it waiting for longer than a write would wait."""
        patience, since = max(self._files.access.timeout, _LEAST_PATIENCE), time.monotonic()
        while not worker.join(_SECONDS_BETWEEN_LOOKS):
            if not self._files.is_upkeep_waiting():
                since = time.monotonic()
            elif time.monotonic() > since + patience:
                return False
        return True

    def _attend(self, written: int, is_bulk: bool) -> None:
        """A bulk load takes over from other upkeep, whose work it would soon replace."""
        is_busy = self._worker is not None and self._worker.is_at_work()
        if not is_bulk and (is_busy or time.monotonic() < self._next_attempt):
            return
        if not self._work(written, _SECONDS_TO_TAKE_OVER * is_bulk):
            return
        may_start = time.monotonic() >= self._next_long_job
        if may_start and self._next_job(None, False):
            if self._worker is not None:
                self._worker.must_stop = True
            self._worker = Worker(self._work_in_background)
            with contextlib.suppress(
                RuntimeError
            ):  # No more threads can start; closing will do it.
                self._worker.start()

    def _work_in_background(self, worker: Worker) -> None:
        self._work(None, 0.0, worker)

    def _work(
        self,
        written: int | None,
        patience: float,
        worker: Worker | None = None,
        settles: bool = False,
    ) -> bool:
        """Do the jobs that suit a write of so many rows, or all. False if that was cut short."""
        task = "upkeep"
        try:
            if self._next_job(written, settles) is None:
                return True
            with self._files.maintaining(patience) as hold, _yielding(worker, hold):
                while self._jobs_left > 0 and (job := self._next_job(written, settles)):
                    self._jobs_left -= 1
                    task, began, settles = job.name, time.monotonic(), False
                    job.run()
                    self.failure, seconds = "", time.monotonic() - began
                    name = self._files.pointer.name
                    log.info("index %r: %s of %d rows took %.3f s", name, task, job.rows, seconds)
                    if written is not None and job.rows > merge_policy.SHORTEST_SEGMENT * 2:
                        break  # Other writers could keep this one at work for ever.
            return True
        except Exception as error:
            self._note(task, error)
            return False

    def _next_job(self, written: int | None, settles: bool) -> due.Job | None:
        is_rested = time.monotonic() >= self._next_long_job
        may_compact = self._files.access.auto_compact and is_rested
        return due.next_job(self._files, self._kind, written, may_compact, settles)

    def _note(self, task: str, error: Exception) -> None:
        clear_frames(error)
        if isinstance(error, BusyError | ClosedError):
            self._next_attempt = time.monotonic() + _SECONDS_AFTER_BUSY
            return
        self._next_long_job = time.monotonic() + SECONDS_AFTER_FAILURE
        # As text: a handler that keeps its records would keep the error's frames, and their maps.
        self.failure = f"the last {task} failed, and a later write will try again: {error!r}"
        log.warning("index %r: %s", self._files.pointer.name, self.failure)


def _is_bulk(written: int, rows: int) -> bool:
    return written >= max(merge_policy.SHORTEST_SEGMENT, rows / merge_policy.ROWS_PER_ROW_WRITTEN)


@contextlib.contextmanager
def _yielding(worker: Worker | None, hold: Hold) -> Iterator[None]:
    """In the background, give the lock up to anyone who waits for it, in any process."""
    next_look = 0.0

    def is_awaited() -> bool:
        nonlocal next_look
        if time.monotonic() < next_look:
            return False
        next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        return hold.is_awaited()

    if worker is not None:
        worker.must_yield = is_awaited
    try:
        yield
    finally:
        if worker is not None:
            worker.must_yield = bool
