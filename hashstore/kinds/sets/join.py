"""Streams every pair of sets within a radius, exactly, with one table in memory at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.joins.join import RowPairs, Side, interleaved
from hashstore.engine.search.request import NO_LIMIT, Request
from hashstore.kinds.sets import parts
from hashstore.kinds.sets.searcher import QUERIES_PER_TASK, Searcher


class SetJoin(NamedTuple):
    """The `Join` of `PackedSets`."""

    radius: float
    threads: int

    @property
    def distance_type(self) -> type[np.number]:
        return np.float64

    @property
    def only_copies(self) -> bool:
        return self.radius == 0

    def pairs(self, left: Side, right: Side | None) -> Iterator[RowPairs]:
        if right is not None and len(left.rows) < len(right.rows):
            # Filing a set takes longer than searching for one, so the shorter side is filed.
            for theirs, own, distances in self.pairs(right, left):
                yield RowPairs(own, theirs, distances)
            return
        filed = left if right is None else right
        sets, request = filed.items[filed.rows], Request(NO_LIMIT, self.radius)
        for part in parts.with_tables(sets, 0, len(sets)):
            searcher = Searcher(sets, [part], request, is_ordered=False)
            asking = left.part(0, part.first_row + part.shape.rows) if right is None else left
            firsts = range(0, len(asking.rows), QUERIES_PER_TASK)
            streams = map(
                _pairs_of,
                repeat(searcher),
                repeat(filed.rows),
                asking.blocks(QUERIES_PER_TASK),
                firsts if right is None else repeat(None),
            )
            yield from interleaved(streams, self.threads)
            del part, searcher, streams  # Before the next table is built.

    def first_copies(self, side: Side) -> np.ndarray:
        sets, firsts = side.items[side.rows], np.empty(len(side.rows), np.int64)
        slots = np.full(1 << (len(firsts) * 3 // 2).bit_length(), -1)
        kernels.sets.packed.first_copies(sets.data, sets.starts, slots, firsts)
        return side.rows[firsts]


def _pairs_of(
    searcher: Searcher, filed_rows: np.ndarray, asking: Side, own_place: int | None
) -> Iterator[RowPairs]:
    done = 0
    for found in searcher.chunks(asking.items[asking.rows], own_place):
        yield RowPairs(asking.rows[done + found.queries], filed_rows[found.rows], found.distances)
        done += len(found.counts)
