"""Runs the search kernel over one snapshot's codes and tables."""

from __future__ import annotations

import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, even_spans, in_threads
from hashstore.errors import Error
from hashstore.kernels.hamming import structs
from hashstore.kernels.hamming.structs import FORCED, MAY_SCAN, METHOD_BITS, MIH, SCAN
from hashstore.kinds.codes.directory import Directory

NO_GAINS = np.zeros(0, np.float32)
_NOTHING = np.zeros(0, np.int64)
_BLOCK_QUERIES = 1024
# A block's queries share the work of turning codes into bit planes; with fewer, its cost shows.
_WELL_SHARED = 512
# Ctrl-C waits for a kernel, so a block is cut to about a second of scanning.
_WORDS_PER_BLOCK = 1 << 35
# Room is the size of the kernel's workspace, in 64-bit words.
_USUAL_ROOM, _MOST_EXPECTED_ROOM = 1 << 21, 1 << 24
_ROOM_PER_HIT = 6
# A scan of at least this many words is worth starting threads for.
_LARGE_SCAN = 1 << 21


class Plan(NamedTuple):
    """A request as the kernel takes it, with the radius as its metric's whole number.

    Probing ends after `last_step`. For VARLEN, that is instead the number of subsets to probe. With
    a `recall` below 1, probing may end sooner; `codes.stopping` explains how, and the `gains`.
    """

    listed: np.ndarray
    k: int
    radius: int
    last_step: int
    options: int
    recall: float = 1.0
    gains: np.ndarray = NO_GAINS

    @staticmethod
    def exact(k: int, radius: int) -> Plan:
        return Plan(_NOTHING, k, radius, radius, MIH | MAY_SCAN)

    def by(self, method: int, last_step: int | None = None) -> Plan:
        """The same request, with a method forced."""
        options = self.options & ~METHOD_BITS | method | FORCED
        return self._replace(
            options=options, last_step=self.radius if last_step is None else last_step
        )


class _Workspace:
    """The kernel's memory. Pages that a search does not reach are never allocated."""

    def __init__(self, room: int) -> None:
        memory = np.empty(room + 8, np.int64)
        self.arena = memory[-memory.ctypes.data % 64 // 8 :][:room]
        self.distances = np.empty(room // 2, np.int32)
        self.work = np.empty(_BLOCK_QUERIES * structs.WORK_COLUMNS, np.int64)
        self.first_work = self.work[: structs.HITS]


_spare_workspaces: list[_Workspace] = []


def _usual_workspace() -> _Workspace:
    try:
        return _spare_workspaces.pop()
    except IndexError:
        return _Workspace(_USUAL_ROOM)


class Searcher:
    """Searches `codes`, which are rows of 64-bit words. Distances are the metric's whole numbers.

    With `owners`, each row is reported as its owner, which is the row that stands for its key. A
    forced scan begins at `first_row`.

    `addresses` are those of `codes`, `tombstones` and `owners`. Looking them up takes microseconds
    and every commit needs a new searcher, so a caller that has them can pass them.
    """

    def __init__(
        self,
        codes: np.ndarray,
        directory: Directory,
        tombstones: np.ndarray = _NOTHING,
        owners: np.ndarray = _NOTHING,
        first_row: int = 0,
        addresses: Sequence[int] = (),
    ) -> None:
        self.codes, self.directory, self.costs = codes, directory, directory.costs
        self._tombstones, self._owners = tombstones, owners
        self._kernel = kernels.hamming.search.search
        self._room_per_query = 0
        rows, words = codes.shape
        if rows > directory.metric.most_rows:
            raise Error(
                f"a {directory.metric.name} search takes at most {directory.metric.most_rows:,} "
                f"rows, and this index has {rows:,}; compact it, or spread it over shards"
            )
        at = addresses or [own.ctypes.data for own in (codes, tombstones, owners)]
        # The fields of `records.INDEX`.
        self._record = array.array(
            "q",
            (
                *(at[0], words, directory.metric.plane_count, directory.metric.number),
                *(first_row, rows, directory.tail_start),
                *(at[1], len(tombstones), at[2], len(owners)),
                *directory.fields,
            ),
        )
        self._address = self._record.buffer_info()[0]

    def only(self, rows: np.ndarray) -> Searcher:
        """A searcher over a copy of some live rows. It scans, and reports the original rows."""
        reported = self._owners[rows] if len(self._owners) else rows
        no_tables = Directory([], self.costs, self.directory.metric)
        return Searcher(self.codes.take(rows, axis=0), no_tables, owners=reported)

    def one(
        self, query: np.ndarray, plan: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
        """The rows, distances and work of one query, which is a flat array of words.

        Returns None if the answer needs more than the usual room.
        """
        space = _usual_workspace()
        arena, distances = space.arena, space.distances
        hits = self._kernel(self._address, query, *plan, arena, distances, space.work)
        found = None
        if hits >= 0:
            found = (
                arena[_USUAL_ROOM - hits :].copy(),
                distances[:hits].copy(),
                space.first_work.tolist(),
            )
        _spare_workspaces.append(space)
        return found

    def many(self, queries: np.ndarray, plan: Plan, threads: int) -> Answers:
        if not len(queries):
            return Answers.empty(0, np.int32)
        is_large = self.codes.size >= _LARGE_SCAN
        if len(queries) < 8 * threads and threads > 1:
            return self._few(queries, plan, threads) if is_large else self.many(queries, plan, 1)
        longest = max(_WORDS_PER_BLOCK // (self.codes.size + 1), 32)
        if threads > 1:  # Queries differ greatly in cost, so each thread takes several blocks.
            longest = min(longest, max(len(queries) // (4 * threads), _WELL_SHARED))
        spans = even_spans(len(queries), min(longest, most_queries(self.codes.shape[1])), threads)
        return Answers.joined(
            in_threads(lambda span: self._block(queries[span], plan), spans, threads)
        )

    def by_tables_alone(self, queries: np.ndarray, plan: Plan, threads: int) -> Answers | None:
        """The answers, found by probing alone; None if the planner would scan any segment."""
        if plan.options & METHOD_BITS == SCAN:
            return None
        try:
            threads = threads if len(queries) >= 8 * threads else 1
            return self.many(queries, plan._replace(options=plan.options & ~MAY_SCAN), threads)
        except _WouldScan:
            return None

    def _few(self, queries: np.ndarray, plan: Plan, threads: int) -> Answers:
        """For too few queries to split among threads. If they need a scan, split the rows."""
        if plan.options & METHOD_BITS != SCAN and self.directory.tail_start:
            if plan.options & FORCED:
                return self.many(queries, plan, 1)
            if (probed := self.by_tables_alone(queries, plan, 1)) is not None:
                return probed
        scanning = plan.by(SCAN)

        def scan(span: slice) -> Answers:
            arrays = (self._tombstones, self._owners)
            part = Searcher(self.codes[: span.stop], self.directory, *arrays, span.start)
            return part.many(queries, scanning, 1)

        spans = even_spans(len(self.codes), len(self.codes), threads)
        merged = Answers.merged(in_threads(scan, spans, threads), plan.k)
        merged.work[:, structs.METHOD] = SCAN
        return merged

    def few_hits(self, queries: np.ndarray, plan: Plan) -> Answers | None:
        """Answer up to `most_queries` queries; None if they need more than the usual room."""
        space = _usual_workspace()
        try:
            return self._attempt(queries, plan, space)
        finally:
            _spare_workspaces.append(space)

    def _block(self, queries: np.ndarray, plan: Plan) -> Answers:
        """Answer a block of queries, starting again with more room whenever it runs out.

        To make that rare, the first size goes by k and by what the last block needed.
        """
        each = max(self._room_per_query, 4 * plan.k if plan.k < len(self.codes) else 0)
        room = max(_USUAL_ROOM, min(each * len(queries), _MOST_EXPECTED_ROOM))
        answers = self.few_hits(queries, plan) if room == _USUAL_ROOM else None
        while answers is None:
            room *= 8
            answers = self._attempt(queries, plan, _Workspace(room))
        self._room_per_query = _ROOM_PER_HIT * len(answers.rows) // len(queries)
        return answers

    def _attempt(self, queries: np.ndarray, plan: Plan, space: _Workspace) -> Answers | None:
        outputs = (space.arena, space.distances, space.work)
        hits = self._kernel(self._address, queries.ravel(), *plan, *outputs)
        if hits == structs.WOULD_SCAN:
            raise _WouldScan
        if hits == structs.OUT_OF_ROOM:
            return None
        work = space.work.reshape(-1, structs.WORK_COLUMNS)[: len(queries)].copy()
        found = (space.arena[len(space.arena) - hits :].copy(), space.distances[:hits].copy())
        return Answers(*found, work[:, structs.HITS], work[:, : structs.HITS])


def most_queries(words: int) -> int:
    """The most queries in one block. Their lists of planes to add should stay in cache."""
    return max(min(32 * _BLOCK_QUERIES // words, _BLOCK_QUERIES), 32)


class _WouldScan(Exception):
    """The plan forbids the scan that the search needs."""
