"""Maps a function over many inputs, in a process for each core.

Threads would not do: pdqhash and SimHash hold the interpreter's lock, and a decoder that crashes on
one damaged file would end the run. `multiprocessing` would not do either. It forks, or else runs
the caller's main script again, and its pools do not recover when a process crashes.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self

from hashstore.cli.media.serving import PROGRAM
from hashstore.engine.search.request import thread_count
from hashstore.errors import Error
from hashstore.io.reading.model import Bad

# Each worker has one core, so its libraries should start no threads.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"}
# Getting fresh memory from the system can take as long as decoding. So Pillow and glibc's allocator
# are told to keep one picture's memory for the next, up to 256 MiB and 512 MiB.
MEMORY_SETTINGS = {
    "PILLOW_BLOCKS_MAX": "16",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(512 << 20),
}
# With many tasks for each worker, all finish at about the same time.
_FEWEST_TASKS_PER_WORKER = 16
# Enough to keep the workers busy while the caller commits, or first loads its kernels.
_TASKS_AHEAD_PER_WORKER = 64
_LOST_CONTACT = (OSError, EOFError, pickle.UnpicklingError)


class Workers:
    """Processes that start when they are first needed. A count of 1 means this process alone."""

    def __init__(self, count: int | None) -> None:
        self._count, self._is_alone = thread_count(count), count == 1
        # Each thread sends tasks to a process of its own, and waits for the answers.
        self._threads = ThreadPoolExecutor(self._count)
        self._own = threading.local()
        self._lock = threading.Lock()
        self._processes: list[Any] = []
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._is_closed = True
            for process in self._processes:
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            _dispose(process)

    def map(
        self, function: Callable[[Any], Any], inputs: Sequence[Any], most_per_task: int = 16
    ) -> Iterator[Any]:
        """The results in order, with a `Bad` for an input that crashes its process."""
        if self._is_alone:
            yield from map(function, inputs)
            return
        size = min(len(inputs) // (self._count * _FEWEST_TASKS_PER_WORKER) + 1, most_per_task)
        ahead: deque[Future[list[Any]]] = deque()
        for start in range(0, len(inputs), size):
            ahead.append(self._threads.submit(self._run, function, inputs[start : start + size]))
            if len(ahead) > self._count * _TASKS_AHEAD_PER_WORKER:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()

    def _run(self, function: Callable[[Any], Any], inputs: Sequence[Any]) -> list[Any]:
        process = self._own.process = getattr(self._own, "process", None) or self._start()
        try:
            answer = _ask(process, (function, inputs))
        except _LOST_CONTACT:
            self._own.process = None
            _dispose(process)
            if len(inputs) == 1:
                return [Bad("the process that read it crashed, or ran out of memory")]
            # Try the inputs one by one, to find the one that caused the crash.
            return [self._run(function, [one])[0] for one in inputs]
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _start(self) -> Any:
        with self._lock:
            if self._is_closed:
                raise Error("the workers have been stopped")
            # Standard error is dropped, since decoders complain there without naming the file.
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | MEMORY_SETTINGS,
            )
            self._processes.append(process)
        try:
            _ask(process, sys.path)
        except _LOST_CONTACT:
            raise Error("a worker process did not start; --threads 1 needs none") from None
        return process


def _ask(process: Any, question: Any) -> Any:
    pickle.dump(question, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def _dispose(process: Any) -> None:
    process.kill()
    process.wait()
    process.stdout.close()
    with suppress(OSError):  # Closing tries to send what the dead process never read.
        process.stdin.close()
