"""Tracks which worker has each shard, and runs tasks there without waiting for ever."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import secrets
import time
from collections.abc import Iterator
from typing import Any

from hashstore.cluster import shard
from hashstore.engine.filters import mistakes
from hashstore.errors import Error, StorageError

# How long a worker may be paused, or away being restarted, before a call gives up on it.
GRACE_SECONDS = 10.0
# If a task's worker dies more often than this, the task is taken to be what kills it.
MOST_RESTARTS = 2
_POLL_SECONDS = 0.25
_MEMORY_ADVICE = (
    "Dask counts a shard's mapped files as memory, so start the workers with memory_limit=0 "
    "(dask worker --memory-limit 0), or with a limit well above the size of their shards"
)

Task = tuple[Any, ...]  # A function, then its arguments.


class Workers:
    """Ties each shard to a worker's address, and to a new one when that worker is restarted."""

    def __init__(self, client: Any, paths: list[str], name: str) -> None:
        self._client, self.paths, self.name = client, paths, name
        self._hosts: list[str] = []
        self._first_seen = sorted(self._present())

    def describe(self, position: int) -> str:
        return f"shard {position} ({self.paths[position]})"

    def discover(self) -> list[shard.Found | None]:
        """Ask every worker what it has at each path, and choose a worker for each shard.

        The first choice is a worker that has that very shard, and the next is one with any index
        there. Among equals, it is the one with the fewest shards so far.
        """
        workers = self._first_seen
        if not workers:
            raise StorageError("the cluster has no workers; call wait_for_workers() first")
        seen = {}
        for worker in workers:
            self._hosts = [worker] * len(self.paths)
            seen[worker] = self.run({n: self._inspection(n) for n in range(len(self.paths))})
        self._hosts = []
        for position, path in enumerate(self.paths):
            # One path may name a different shard on each machine.
            taken = {w for w, other in zip(self._hosts, self.paths, strict=False) if other == path}
            free = [worker for worker in workers if worker not in taken] or workers
            choices = (
                [worker for worker in workers if _position(seen[worker][position]) == position]
                or [worker for worker in free if seen[worker][position] is not None]
                or free
            )
            self._hosts.append(min(choices, key=self._hosts.count))
        return [seen[worker][position] for position, worker in enumerate(self._hosts)]

    def run(self, tasks: dict[int, Task]) -> dict[int, Any]:
        """Run a task for each of some shards. Waits for all, and raises if any failed."""
        hosts = list(self._hosts)
        submitted = {n: self._submit(hosts[n], task) for n, task in tasks.items()}
        # Shared by the tasks, so that a worker with many shards is waited for only once.
        stalled_since: dict[str, float] = {}
        results, failures, findings = {}, {}, []
        for position, task in tasks.items():
            try:
                results[position], own = self._await(
                    position, task, hosts[position], submitted[position], stalled_since
                )
                findings += own
            except Error as error:
                failures[position] = error
        if failures:
            kind = type(next(iter(failures.values())))
            raise kind("; ".join(f"{self.describe(n)}: {error}" for n, error in failures.items()))
        mistakes.warn_of(findings)
        return results

    def _present(self) -> set[str]:
        with _through_dask():
            return set(self._client.nthreads())

    def _running(self) -> set[str]:
        """The workers that start tasks: those that are neither paused nor closing."""
        with _through_dask():
            return set(self._client.sync(self._client.scheduler.ncores_running))

    def _inspection(self, position: int) -> Task:
        return shard.inspect, self.paths[position], self.name

    def _submit(self, worker: str, task: Task) -> _Submitted:
        key = f"hashstore-{task[0].__name__}-{secrets.token_hex(12)}"
        with _through_dask():
            future = self._client.submit(_Call(task), workers=[worker], pure=False, key=key)
        return _Submitted(self._client, future)

    def _await(
        self,
        position: int,
        task: Task,
        worker: str,
        submitted: _Submitted,
        stalled_since: dict[str, float],
    ) -> Any:
        """Wait for a task's result. If its worker is restarted, run the task again on the new one.

        Dask would hold a task for a lost or paused worker for ever, so this polls for that.
        """
        restarts = 0
        while True:
            with contextlib.suppress(_Pending):
                return submitted.result(_POLL_SECONDS)
            future = submitted.future
            present, running = self._present(), self._running()
            if worker in running or (worker in present and self._has_started(future)):
                stalled_since.pop(worker, None)
                continue
            stalled_for = time.monotonic() - stalled_since.setdefault(worker, time.monotonic())
            if worker not in present and (successor := self._successor(position, running)):
                future.cancel()
                worker = self._hosts[position] = successor
                restarts += 1
                if restarts > MOST_RESTARTS:
                    raise StorageError(
                        f"its worker died {restarts} times during this call, perhaps killed for "
                        f"its memory limit. {_MEMORY_ADVICE}"
                    )
                submitted = self._submit(worker, task)
            elif stalled_for > GRACE_SECONDS:
                future.cancel()  # Otherwise a write could still run when the worker came back.
                raise _stalled_error(worker, worker in present)

    def _has_started(self, future: Any) -> bool:
        """Whether a task has begun. A paused worker finishes those that it has begun."""
        try:
            return future.done() or bool(self._client.call_stack(keys=[future.key]))
        except (OSError, KeyError):
            return False  # The worker has just died, or the scheduler has yet to hear of the task.

    def _successor(self, position: int, running: set[str]) -> str | None:
        """A worker that has joined since the start and has the shard on its disk."""
        for worker in sorted(running.difference(self._first_seen)):
            with contextlib.suppress(_Pending):
                found, _ = self._submit(worker, self._inspection(position)).result(GRACE_SECONDS)
                if _position(found) == position:
                    return worker
        return None


def _stalled_error(worker: str, is_present: bool) -> StorageError:
    if is_present:
        return StorageError(
            f"its worker at {worker} is paused, as happens near its memory limit. {_MEMORY_ADVICE}"
        )
    return StorageError(
        f"its worker at {worker} is lost; restart it, and call again. If it was killed for its "
        f"memory limit: {_MEMORY_ADVICE}"
    )


def _position(found: shard.Found | None) -> int | None:
    return found.place.position if found and found.place else None


class _Pending(Exception):
    pass


@contextlib.contextmanager
def _through_dask(unless: Any = ()) -> Iterator[None]:
    try:
        yield
    except unless:
        raise
    except Exception as failure:
        raise StorageError(f"a call through Dask failed: {failure!r}") from failure


class _Submitted:
    """A task whose result is fetched once, however often it is waited for.

    A timeout in Dask's own `result` cancels the fetch. If that strikes just as the fetch begins,
    every later fetch through the same client fails.
    """

    def __init__(self, client: Any, future: Any) -> None:
        self._client, self.future = client, future
        self._fetch: concurrent.futures.Future[Any] | None = None

    def result(self, timeout: float) -> Any:
        try:
            with _through_dask(unless=TimeoutError):
                if self._fetch is None:
                    self.future.exception(timeout=timeout)  # Only waits for the task.
                    fetching = self._client.gather(self.future, asynchronous=True)
                    loop = self._client.loop.asyncio_loop
                    self._fetch = asyncio.run_coroutine_threadsafe(fetching, loop)
        except TimeoutError:
            raise _Pending from None
        if concurrent.futures.wait([self._fetch], timeout).not_done:
            raise _Pending
        with _through_dask():
            value, error = self._fetch.result()
        if error is not None:
            raise error
        return value


class _Call:
    """Hides a task's arguments from Dask, which would search keys and payloads for tasks.

    Our own errors come back as values, so that a `BusyError` is not taken for Dask's timeout. A
    result comes with what its filter found, of which the caller may need to be warned.
    """

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self) -> tuple[Any, Error | None]:
        function, *arguments = self._task
        try:
            with mistakes.collecting() as findings:
                return (function(*arguments), findings), None
        except Error as error:
            return None, error
