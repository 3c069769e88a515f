"""Runs the search kernel over one snapshot's codes and tables."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, even_spans, in_threads
from hashstore.engine.search.selection import EVERY_ROW, Selection
from hashstore.engine.search.workspaces import Pool
from hashstore.errors import Error
from hashstore.kernels.hamming import structs
from hashstore.kernels.hamming.structs import (
    FORCED,
    MAY_SCAN,
    METHOD_BITS,
    MIH,
    SCAN,
    WORK_AT,
    WORK_COLUMNS,
    WOULD_SCAN,
)
from hashstore.kernels.memory import on_cache_lines, struct
from hashstore.kinds.codes.directory import Directory

_new = tuple.__new__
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


class Plan:
    """A request as the kernel takes it, with the radius as its metric's whole number.

    Probing ends after `last_step`. For VARLEN, that is instead the number of subsets to probe. With
    a `recall` below 1, probing may end sooner; `codes.stopping` explains how, and the `gains`.
    """

    def __init__(
        self,
        selection: Selection,
        k: int,
        radius: int,
        last_step: int,
        options: int,
        recall: float = 1.0,
        gains: np.ndarray | None = None,
    ) -> None:
        self.selection, self.k, self.radius, self.last_step = selection, k, radius, last_step
        self.options, self.recall, self.gains = options, recall, gains
        listed = (0, 0) if gains is None else (gains, len(gains))
        self.struct = struct(
            structs.PLAN, selection.struct, k, radius, last_step, options, *listed, recall
        )

    @staticmethod
    def exact(k: int, radius: int) -> Plan:
        return Plan(EVERY_ROW, k, radius, radius, MIH | MAY_SCAN)

    def but(self, **changes: Any) -> Plan:
        fields = {name: value for name, value in vars(self).items() if name != "struct"}
        return Plan(**fields | changes)

    def by(self, method: int, last_step: int | None = None) -> Plan:
        """The same request, with a method forced."""
        options = self.options & ~METHOD_BITS | method | FORCED
        return self.but(options=options, last_step=self.radius if last_step is None else last_step)


class _Workspace:
    """The kernel's memory. Pages that a search does not reach are never allocated."""

    def __init__(self, room: int) -> None:
        self.sizes = (room,)
        self.arena = on_cache_lines(np.empty(room + 8, np.int64))[:room]
        self.distances = np.empty(room // 2, np.int32)
        # Slicing takes longer than copying a short answer, so the slices are kept.
        self.answer_of = lru_cache(64)(partial(_answer_in, self.arena, self.distances))


def _answer_in(arena: np.ndarray, distances: np.ndarray, queries: int, hits: int) -> Answers:
    counts = WORK_AT + queries * WORK_COLUMNS
    work = arena[WORK_AT:counts].reshape(queries, WORK_COLUMNS)
    return Answers(arena[len(arena) - hits :], distances[:hits], arena[counts:][:queries], work)


_USUAL_WORKSPACES, _USUAL_SIZES = Pool(_Workspace), (_USUAL_ROOM,)


class Searcher:
    """Searches `codes`, which are rows of 64-bit words. Distances are the metric's whole numbers.

    With `owners`, each row is reported as its owner, which is the row that stands for its key. A
    forced scan begins at `first_row`.
    """

    def __init__(
        self,
        codes: np.ndarray,
        directory: Directory,
        tombstones: np.ndarray = _NOTHING,
        owners: np.ndarray = _NOTHING,
        first_row: int = 0,
    ) -> None:
        self.codes, self.directory, self.costs = codes, directory, directory.costs
        self._tombstones, self._owners = tombstones, owners
        self._kernel = kernels.hamming.search.search
        self._room_per_query = 0
        (rows, words), metric = codes.shape, directory.metric
        if rows > metric.most_rows:
            raise Error(
                f"a {metric.name} search takes at most {metric.most_rows:,} "
                f"rows, and this index has {rows:,}; compact it, or spread it over shards"
            )
        self._struct = struct(
            structs.INDEX,
            *(
                codes,
                words,
                metric.plane_count,
                metric.number,
                first_row,
                rows,
                directory.tail_start,
            ),
            *(tombstones, len(tombstones), owners, len(owners), directory.struct),
        )

    def only(self, rows: np.ndarray) -> Searcher:
        """A searcher over a copy of some live rows. It scans, and reports the original rows."""
        reported = self._owners[rows] if len(self._owners) else rows
        no_tables = Directory([], self.costs, self.directory.metric)
        return Searcher(self.codes.take(rows, axis=0), no_tables, owners=reported)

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
            return self.many(queries, plan.but(options=plan.options & ~MAY_SCAN), threads)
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

    def few_hits(self, queries: np.ndarray, plan: Plan, room: int = _USUAL_ROOM) -> Answers | None:
        """Answer up to `most_queries` queries; None if they need more room."""
        is_usual = room == _USUAL_ROOM
        space = _USUAL_WORKSPACES.take(_USUAL_SIZES) if is_usual else _Workspace(room)
        hits = self._kernel(self._struct, plan.struct, queries, space.arena, space.distances)
        answers = None
        if hits >= 0:
            rows, distances, counts, work = space.answer_of(len(queries), hits)
            answers = _new(Answers, (rows.copy(), distances.copy(), counts.copy(), work.copy()))
        if is_usual:
            _USUAL_WORKSPACES.give_back(space)
        if hits == WOULD_SCAN:
            raise _WouldScan
        return answers

    def _block(self, queries: np.ndarray, plan: Plan) -> Answers:
        """Answer a block of queries, starting again with more room whenever it runs out.

        To make that rare, the first size goes by k and by what the last block needed.
        """
        each = max(self._room_per_query, 4 * plan.k if plan.k < len(self.codes) else 0)
        room = min(each * len(queries), _MOST_EXPECTED_ROOM)
        room = _USUAL_ROOM if room <= _USUAL_ROOM else 8 * room
        while (answers := self.few_hits(queries, plan, room)) is None:
            room *= 8
        self._room_per_query = _ROOM_PER_HIT * len(answers.rows) // len(queries)
        return answers


def most_queries(words: int) -> int:
    """The most queries in one block. Their lists of planes to add should stay in cache."""
    return max(min(32 * _BLOCK_QUERIES // words, _BLOCK_QUERIES), 32)


class _WouldScan(Exception):
    """The plan forbids the scan that the search needs."""
