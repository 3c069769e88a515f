"""Compiles many kernels at once, on all cores: for a wheel, or into the cache."""

from __future__ import annotations

import contextlib
import os
import queue
import sys
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

from hashstore.errors import Error
from hashstore.kernels.runtime import caching, levels, loading, sources
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level
from hashstore.kernels.runtime.loading import Kernel
from hashstore.kernels.runtime.workers import CompileError, Worker

# Starting a worker takes as long as compiling a few small kernels, and 200 MB.
_LEAST_JOBS_FOR_A_WORKER = 4


class Job(NamedTuple):
    kernel: Kernel
    level: Level

    def file_name(self) -> str:
        return str(self.kernel.file_name(self.level))

    def sound_file(self, *, with_cache: bool) -> str | None:
        return next(
            filter(caching.read, self.kernel.files(self.level, with_cache=with_cache)), None
        )


def compile_all(jobs: list[Job]) -> Generator[tuple[Job, Image | CompileError]]:
    """Each job's outcome, as it is ready. Closing the iterator stops the workers."""
    # A worker keeps to one level for as long as it can. The longest jobs go first.
    jobs = sorted(jobs, key=lambda job: (job.level, -sources.module_count(str(job.kernel.source))))
    count = max(1, min(_cores(), len(jobs) // _LEAST_JOBS_FOR_A_WORKER))
    started: list[Worker] = []
    idle: queue.SimpleQueue[Worker | None] = queue.SimpleQueue()
    for _ in range(count):
        idle.put(None)

    def run(job: Job) -> tuple[Job, Image | CompileError]:
        worker = idle.get()
        if worker is None or worker.level != job.level:
            if worker is not None:
                worker.close()
            started.append(worker := Worker(job.level))
        try:
            return job, worker.compile(job.kernel)
        except CompileError as error:
            return job, error
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(count)
    try:
        for future in as_completed([pool.submit(run, job) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in started:
            worker.abandon()
        pool.shutdown()
        for worker in started:
            worker.close()


def ship() -> list[str]:
    """Make `SHIPPED` hold every kernel at the levels to build, and nothing else.

    Returns:
        What went wrong, for each kernel that is missing.
    """
    jobs = [Job(kernel, level) for level in levels.to_build() for kernel in loading.find_kernels()]
    os.makedirs(caching.SHIPPED, exist_ok=True)
    for name in set(os.listdir(caching.SHIPPED)) - {job.file_name() for job in jobs}:
        os.unlink(os.path.join(caching.SHIPPED, name))
    failures = []
    missing = [job for job in jobs if not job.sound_file(with_cache=False)]
    with contextlib.closing(compile_all(missing)) as outcomes:
        for job, outcome in outcomes:
            if isinstance(outcome, Image):
                caching.save(outcome, job.file_name(), [caching.SHIPPED])
            else:
                failures.append(f"{job.kernel.name} for {job.level.name}: {outcome}")
    return failures


def main() -> None:
    """What the build of a wheel runs, in its copy of the package."""
    try:
        sys.exit("\n".join(ship()) or None)
    except Error as error:
        sys.exit(str(error))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


if __name__ == "__main__":
    main()
