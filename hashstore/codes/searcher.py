"""Runs the Hamming kernel over one snapshot's codes and tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.codes.costs import Costs
from hashstore.codes.layout import Layout
from hashstore.index.query import Answers, even_spans, in_threads
from hashstore.storage.tables import Table

_NOTHING = np.zeros(0, np.int64)
_BLOCK_QUERIES = 512
# Ctrl-C waits for a kernel, so a block is cut to about a second of scanning.
_WORDS_A_BLOCK = 1 << 33
_USUAL_ARENA = 1 << 19
# A scan that is worth the threads' start, in words.
_LARGE_SCAN = 1 << 21


class Plan(NamedTuple):
    """A request as the kernel takes it."""

    listed: np.ndarray
    k: int
    radius: int
    last_step: int
    options: int


class SegmentTables(NamedTuple):
    start: int
    stop: int
    layout: Layout
    tables: Sequence[Table]


class Directory:
    """The segments, as the kernel's records. Keeps alive what they point at."""

    def __init__(self, segments: Sequence[SegmentTables], costs: Costs) -> None:
        plan = kernels.hamming_plan
        self._segments = segments
        segment_rows: list[tuple[int, ...]] = []
        table_rows: list[tuple[int, ...]] = []
        for start, stop, layout, tables in segments:
            counts = (len(layout.substrings), len(layout.keys), len(layout.lookups) - 2)
            segment_rows.append((start, stop, len(table_rows), *counts, layout.lookups.ctypes.data))
            for table, hashed in zip(tables, layout.substrings + layout.keys, strict=True):
                terms = (hashed.terms.ctypes.data, len(hashed.terms))
                checking = (hashed.spanned, hashed.near_bits, hashed.budget)
                table_rows.append((table.address, table.bucket_bits, *terms, *checking))
        self.costs = costs
        self.tail_start = segments[-1].stop if segments else 0
        self._records = (
            np.array(segment_rows, plan.SEGMENT),
            np.array(table_rows, plan.TABLE),
            np.array([tuple(costs)], plan.COSTS),
        )
        segment_address, table_address, costs_address = (r.ctypes.data for r in self._records)
        self.fields = (
            segment_address,
            len(segments),
            table_address,
            len(table_rows),
            costs_address,
        )


class _Workspace:
    """The kernel's memory. Pages that a search does not reach are never allocated."""

    def __init__(self, words: int) -> None:
        memory = np.empty(words + 8, np.int64)
        self.arena = memory[-memory.ctypes.data % 64 // 8 :][:words]
        self.distances = np.empty(words // 2, np.int32)
        self.work = np.empty(_BLOCK_QUERIES * 5, np.int64)
        self.first_work = self.work[:4]


_spare_workspaces: list[_Workspace] = []


class Searcher:
    """`codes` are rows of 64-bit words. With `owners`, each row is reported as its owner."""

    def __init__(
        self,
        codes: np.ndarray,
        directory: Directory,
        tombstones: np.ndarray = _NOTHING,
        owners: np.ndarray = _NOTHING,
        first_row: int | None = None,
    ) -> None:
        self.codes, self.directory = codes, directory
        self._tombstones, self._owners = tombstones, owners
        self._kernel = kernels.hamming.search
        rows, words = codes.shape
        fields = (
            *(
                codes.ctypes.data,
                words,
                rows,
                directory.tail_start if first_row is None else first_row,
            ),
            *(tombstones.ctypes.data, len(tombstones), owners.ctypes.data, len(owners)),
            *directory.fields,
        )
        self._record = np.array([fields], kernels.hamming.INDEX)
        self._address = self._record.ctypes.data

    def one(
        self, query: np.ndarray, plan: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The rows, distances and work of one query, given as flat words."""
        try:
            space = _spare_workspaces.pop()
        except IndexError:
            space = _Workspace(_USUAL_ARENA)
        arena = space.arena
        hits = self._kernel(self._address, query, *plan, arena, space.distances, space.work)
        if hits < 0:
            _spare_workspaces.append(space)
            answers = self._block(query[None], Plan(*plan), 8 * _USUAL_ARENA)
            assert answers is not None
            return answers.rows, answers.distances, answers.work[0].tolist()
        answer = (
            arena[_USUAL_ARENA - hits :].copy(),
            space.distances[:hits].copy(),
            space.first_work.tolist(),
        )
        _spare_workspaces.append(space)
        return answer

    def many(self, queries: np.ndarray, plan: Plan, threads: int) -> Answers:
        if not len(queries):
            return Answers.empty(0, np.int32)
        if len(queries) < threads and self.codes.size >= _LARGE_SCAN:
            return self._few(queries, plan, threads)
        words = self.codes.shape[1]
        longest = min(_WORDS_A_BLOCK // (self.codes.size + 1), 4096 // words, _BLOCK_QUERIES)
        if (
            threads > 1
        ):  # Queries differ a hundredfold in cost, so each thread takes several blocks.
            longest = min(longest, len(queries) // (4 * threads))
        spans = even_spans(len(queries), max(longest, 32 if threads == 1 else 64), threads)
        if len(queries) < 16 * threads and self.codes.size < _LARGE_SCAN:
            spans = [slice(None)]
        parts = in_threads(lambda span: self._block(queries[span], plan), spans, threads)
        return Answers.joined([part for part in parts if part is not None])

    def _few(self, queries: np.ndarray, plan: Plan, threads: int) -> Answers:
        """With too few queries to share out, the threads share the rows, if it comes to a scan."""
        hamming = kernels.hamming
        if plan.options & 3 != hamming.SCAN and self.directory.tail_start:
            probed = self._block(queries, plan._replace(options=plan.options & ~hamming.MAY_SCAN))
            if probed is not None:
                return probed
            if plan.options & 3 != hamming.AUTO:
                return self.many(queries, plan, 1)
        no_tables = Directory([], self.directory.costs)
        tail_only = plan._replace(options=plan.options & (hamming.ONLY_LISTED | hamming.MAY_SCAN))

        def scan(span: slice) -> Answers:
            arrays = (self._tombstones, self._owners)
            part = Searcher(self.codes[: span.stop], no_tables, *arrays, first_row=span.start)
            return part.many(queries, tail_only, 1)

        parts = in_threads(scan, even_spans(len(self.codes), len(self.codes), threads), threads)
        return Answers.merged(parts, plan.k)

    def _block(self, queries: np.ndarray, plan: Plan, room: int = _USUAL_ARENA) -> Answers | None:
        """None if the plan forbids the scan that it needs."""
        hamming = kernels.hamming
        room = max(room, 8 * len(queries) * min(plan.k, 4096) * (plan.k < len(self.codes)))
        while True:
            try:
                space = _spare_workspaces.pop() if room == _USUAL_ARENA else _Workspace(room)
            except IndexError:
                space = _Workspace(room)
            outputs = (space.arena, space.distances, space.work)
            hits = self._kernel(self._address, queries.ravel(), *plan, *outputs)
            answers = None
            if hits >= 0:
                work = space.work[: 5 * len(queries)].reshape(-1, 5).copy()
                found = (space.arena[room - hits :].copy(), space.distances[:hits].copy())
                answers = Answers(*found, work[:, 4], work[:, :4])
            if room == _USUAL_ARENA:
                _spare_workspaces.append(space)
            if hits != hamming.OUT_OF_ROOM:
                return answers
            room *= 8
