"""The arguments of a search, checked, and its answer before rows become keys."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from hashstore.engine.search.selection import EVERY_ROW, NO_ROWS, Selection
from hashstore.errors import InputError
from hashstore.interrupts import pause_point
from hashstore.methods import EXACT_METHODS
from hashstore.storage import machine

T = TypeVar("T")
R = TypeVar("R")

DEFAULT_K = 10
# More than any index holds, and small enough that kernels can double it.
NO_LIMIT = 1 << 60
_NUMBER = (int, float, np.integer, np.floating)


class Served(Protocol):
    """What an index, or a set of shards, can be asked for."""

    methods: tuple[str, ...]
    measures: tuple[str, ...]
    least_radius: float


class Request(NamedTuple):
    """What a search asks for. Without a limit, `k` is NO_LIMIT and `radius` is infinite."""

    k: int
    radius: float
    recall: float = 1.0
    method: str = "auto"
    selection: Selection = EVERY_ROW
    # One of the kind's `measures`, or None for its usual distance.
    measure: str | None = None

    def selecting(self, selection: Selection) -> Request:
        return Request(*self[:4], selection, *self[5:])


class Answers(NamedTuple):
    """The rows found and their distances, query after query.

    `counts` has the number of rows per query. `work` has four integers per query: see `METHODS`.
    """

    rows: np.ndarray
    distances: np.ndarray
    counts: np.ndarray
    work: np.ndarray

    @staticmethod
    def joined(parts: Sequence[Answers]) -> Answers:
        return (
            parts[0] if len(parts) == 1 else Answers(*map(np.concatenate, zip(*parts, strict=True)))
        )

    @staticmethod
    def merged(parts: Sequence[Answers], k: int) -> Answers:
        """The k best distinct rows of each query, from answers to the same queries."""
        queries = np.concatenate([part.queries for part in parts])
        rows, distances, _, _ = Answers.joined(parts)
        by_row = np.lexsort((distances, rows, queries))
        repeated = (np.diff(rows[by_row], prepend=-1) == 0) & (
            np.diff(queries[by_row], prepend=-1) == 0
        )
        kept = by_row[~repeated]
        kept = kept[np.lexsort((distances[kept], queries[kept]))]
        counts = np.bincount(queries[kept], minlength=len(parts[0].counts))
        work = np.sum([part.work for part in parts], axis=0)
        work[:, 0] = np.max([part.work[:, 0] for part in parts], axis=0)
        return Answers(rows[kept], distances[kept], counts, work).first(k)

    @staticmethod
    def empty(queries: int, dtype: Any) -> Answers:
        work = np.zeros((queries, 4), np.int64)
        return Answers(NO_ROWS.copy(), np.zeros(0, dtype), np.zeros(queries, np.int64), work)

    @property
    def queries(self) -> np.ndarray:
        """For each row found, the query that found it."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def offsets(self) -> np.ndarray:
        """Where each query's rows start, and after them where the last end."""
        return np.concatenate([[0], self.counts.cumsum()])

    def where(self, kept: np.ndarray) -> Answers:
        """Only the rows for which `kept` is true."""
        counts = np.bincount(self.queries[kept], minlength=len(self.counts))
        return Answers(self.rows[kept], self.distances[kept], counts, self.work)

    def replaced(self, chosen: np.ndarray, better: Answers) -> Answers:
        """Put `better` in place of the answers for which `chosen` is true. The work adds up."""
        if not len(better.counts):
            return self
        kept = self.where(~chosen[self.queries])
        queries = np.concatenate([kept.queries, np.flatnonzero(chosen)[better.queries]])
        order, counts, work = queries.argsort(kind="stable"), kept.counts.copy(), self.work.copy()
        counts[chosen] = better.counts
        work[chosen] += better.work
        work[chosen, 0] = better.work[:, 0]
        rows, distances, _, _ = Answers.joined([kept, better])
        return Answers(rows[order], distances[order], counts, work)

    def first(self, k: int) -> Answers:
        """At most k rows for each query."""
        return self.where(np.arange(len(self.rows)) - self.offsets[self.queries] < k)


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def checked_radius(radius: Any, least: float = 0.0) -> float:
    if isinstance(radius, bool) or not isinstance(radius, _NUMBER) or not radius >= least:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"radius must be a number{bound}, not {radius!r}")
    if isinstance(radius, int) and abs(radius) > 1e300:
        return math.inf if radius > 0 else -math.inf
    return float(radius)


def checked_recall(recall: Any) -> float:
    if isinstance(recall, bool) or not isinstance(recall, _NUMBER) or not 0 < float(recall) <= 1:
        raise InputError(f"recall must be a number above 0 and at most 1, not {recall!r}")
    return float(recall)


def checked_method(method: Any, methods: Sequence[str]) -> str:
    if not isinstance(method, str) or method not in methods:
        raise InputError(f"method must be one of {', '.join(map(repr, methods))}, not {method!r}")
    return method


def checked_measure(measure: Any, measures: Sequence[str]) -> str:
    if not measures:
        raise InputError("measure is only for sets; this index has one distance, so leave it out")
    if not isinstance(measure, str) or measure not in measures:
        raise InputError(f"measure must be {' or '.join(map(repr, measures))}, not {measure!r}")
    return measure


def parse_request(
    k: Any, radius: Any, recall: Any, method: Any, kind: Served, measure: Any = None
) -> Request:
    if k is None:
        k = DEFAULT_K if radius is None else NO_LIMIT
    request = Request(
        min(whole_number(k, "k", 1), NO_LIMIT),
        math.inf if radius is None else checked_radius(radius, kind.least_radius),
        checked_recall(recall),
        checked_method(method, kind.methods),
        measure=None if measure is None else checked_measure(measure, kind.measures),
    )
    if request.recall == 1 and method not in EXACT_METHODS:
        raise InputError(f"method={method!r} is approximate, so it needs a recall below 1")
    return request


def thread_count(threads: Any) -> int:
    if threads is not None:
        return whole_number(threads, "threads", 1)
    return machine.core_count()


def in_threads(work: Callable[[T], R], tasks: Sequence[T], threads: int) -> list[R]:
    """`work` on each task. The pool lasts one call, so a forked child never inherits it."""
    if threads == 1 or len(tasks) <= 1:
        done = []
        for task in tasks:
            pause_point()
            done.append(work(task))
        return done
    pool = ThreadPoolExecutor(min(threads, len(tasks)))
    try:
        return list(pool.map(work, tasks))
    finally:
        pool.shutdown(cancel_futures=True)  # Waits: running kernels need the caller's snapshot.


def even_spans(count: int, longest: int, threads: int) -> list[slice]:
    """Spans of at most `longest` that cover `count`, in a number that the threads share evenly."""
    pieces = -(-count // longest)
    pieces = min(-(-pieces // threads) * threads, count)
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
