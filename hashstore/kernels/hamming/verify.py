"""Measures the distances of the survivors: the postings whose check words passed their test.

Survivors wait in a queue that can span probes, so that their cache misses overlap.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.common.tables import TableView
from hashstore.kernels.hamming.metric import Codes, differing_bits
from hashstore.kernels.hamming.shortlist import Shortlists, offer, radius_of
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, prefetch
from hashstore.kernels.runtime.jit import inlined, routine

# One query's survivors are an array of words. It starts with the end of the queue, the count of
# codes measured, and whether rows are being remembered. Then come the queue and the rows lately
# seen.
_END, MEASURED, _REMEMBERS, _QUEUE = range(4)
# A survivor is two words: the address of its row in a table, and its segment's first row.
_FULL = _QUEUE + 2 * 96
_SEEN = _FULL + 2 * LANES
_SEEN_BITS = 14
SURVIVOR_ROOM = _SEEN + (1 << _SEEN_BITS) // 2
# A neighbour turns up in many tables, and remembering rows saves measuring it again. But their
# table must be cleared first, which is worth the time only once a query has this many neighbours.
_MANY_NEIGHBOURS = 24


@inlined
def reset(survivors: Any) -> None:
    survivors[_END], survivors[MEASURED], survivors[_REMEMBERS] = _QUEUE, 0, 0


@inlined
def enqueue(survivors: Any, table: TableView, place: int, first_row: int) -> None:
    """Queue one posting. The queue has room for LANES more after `is_full` becomes true."""
    prefetch(table.rows, place)
    end = np.uint64(survivors[_END])
    survivors[end] = np.int64(table.rows.ctypes.data) + 4 * place
    survivors[end + np.uint64(1)] = first_row
    survivors[_END] += 2


@inlined
def is_full(survivors: Any) -> bool:
    return survivors[_END] >= _FULL


@routine
def verify(survivors: Any, codes: Codes, queries: Any, query: int, found: Shortlists) -> None:
    """Measure and offer the survivors, and empty their queue."""
    seen = array_in(survivors, _SEEN, 1 << _SEEN_BITS, np.int32)
    if not survivors[_REMEMBERS] and found.lists[query].count >= _MANY_NEIGHBOURS:
        survivors[_REMEMBERS] = 1
        for slot in range(len(seen)):
            seen[slot] = -1
    waiting, count = survivors[_QUEUE : survivors[_END]], 0
    last_row = len(codes.data) // codes.words - 1  # A damaged table can name any row.
    for i in range(0, len(waiting), 2):
        row = min(waiting[i + 1] + array_at(waiting[i], 1, np.uint32)[0], last_row)
        prefetch(codes.data, row * codes.words)
        waiting[np.uint64(count)] = row
        count += 1
        if survivors[_REMEMBERS]:
            slot = np.uint64(row & (len(seen) - 1))
            count -= seen[slot] == row >> _SEEN_BITS
            seen[slot] = row >> _SEEN_BITS
    for row in waiting[:count]:
        measured = differing_bits(codes.data, row, queries, query, codes.words)
        if measured <= radius_of(found, query):
            offer(found, query, row, measured)
    survivors[_END] = _QUEUE
    survivors[MEASURED] += count
