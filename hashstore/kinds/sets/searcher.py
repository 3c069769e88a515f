"""Runs one request on some parts, for any number of queries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, Request, even_spans, in_threads
from hashstore.engine.search.workspaces import Pool
from hashstore.kernels.memory import struct, structs
from hashstore.kernels.sets.structs import PART, SEARCH
from hashstore.kinds.sets.packed import PackedSets
from hashstore.kinds.sets.parts import Part

# A radius counts as met within this much, so that 1 - 0.8 means the same as 0.2.
_TOLERANCE = 1e-9
QUERIES_PER_TASK = 4096
_USUAL_MEMBERS, _USUAL_HITS = 1 << 12, 1 << 16
_MOST_HITS_KEPT = 1 << 22
_NO_TOMBSTONES = np.zeros(0, np.uint64)


class _Workspace:
    def __init__(self, rows: int, members: int, hits: int) -> None:
        self.sizes = rows, members, hits
        self.rows, self.distances = np.empty(hits, np.int64), np.empty(hits, np.float64)
        counts, candidates = np.zeros(rows, np.int32), np.empty(rows + 1, np.uint32)
        self.arrays = counts, candidates, np.empty(members, np.int64), self.rows, self.distances


_workspaces = Pool(_Workspace)


class Searcher:
    def __init__(
        self,
        sets: PackedSets,
        parts: Sequence[Part],
        request: Request,
        tombstones: np.ndarray = _NO_TOMBSTONES,
        is_ordered: bool = True,
    ) -> None:
        described = [
            (0 if table is None else table, first_row, *shape, shape.bucket_bits, shape.row_bits)
            for first_row, shape, table in parts
        ]
        self._described = struct(
            SEARCH,
            *(sets.data, len(sets.data), sets.starts, sets.step),
            *(structs(PART, described), len(parts)),
            *(tombstones, len(tombstones), request.selection.struct),
            *(request.k, request.measure == "containment", is_ordered),
            min(request.radius, 1.0) + _TOLERANCE,
        )
        row_bits = max((own.shape.row_bits for own in parts if own.table is not None), default=0)
        self._sizes = 1 << row_bits, _USUAL_MEMBERS, _USUAL_HITS

    def search(self, queries: PackedSets, threads: int) -> Answers:
        count = len(queries.starts)
        if count <= 1:
            return self._first_answers(queries, -1) if count else Answers.empty(0, np.float64)
        parts = [queries[span] for span in even_spans(count, QUERIES_PER_TASK, threads)]
        found = in_threads(lambda some: list(self.chunks(some)), parts, threads)
        return Answers.joined([chunk for chunks in found for chunk in chunks])

    def chunks(self, queries: PackedSets, own_row: int | None = None) -> Iterator[Answers]:
        """The answers to successive queries, in chunks of bounded size.

        If the queries are the rows from `own_row` on, each finds only later rows.
        """
        done = 0
        while done < len(queries):
            found = self._first_answers(queries[done:], -1 if own_row is None else own_row + done)
            done += len(found.counts)
            yield found

    def _first_answers(self, queries: PackedSets, own_row: int) -> Answers:
        """As many as one call of the kernel gives, and at least one."""
        starts, sizes, answered = queries.starts, self._sizes, 0
        found, work = np.empty(len(starts), np.int64), np.empty((len(starts), 4), np.int64)
        while not answered:
            space = _workspaces.take(sizes)
            answered, hits, members = kernels.sets.search.search(
                self._described, queries.data, starts, own_row, *space.arrays, found, work
            )
            if not answered:  # The first query, or else its answer, needs more room.
                sizes = (
                    (sizes[0], members, sizes[2]) if members else (*sizes[:2], 4 * len(space.rows))
                )
        rows, distances = space.rows[:hits].copy(), space.distances[:hits].copy()
        if len(space.rows) <= _MOST_HITS_KEPT:
            _workspaces.give_back(space)
        if answered < len(starts):
            found, work = found[:answered], work[:answered]
        return Answers(rows, distances, found, work)
