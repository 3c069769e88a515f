"""The best rows found so far, for each query of a block.

An entry is `distance << row_bits | row`, so comparing entries orders by distance and then by
insertion. Entries are appended as they come. Only now and then is a list settled: sorted, freed of
repeats and cut to k. That needs no set of visited rows. It works alike for k, for a radius, and for
keys that have many codes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.common.selection import Selection, is_selected
from hashstore.kernels.common.sorting import sort
from hashstore.kernels.hamming.radix import radix_sort
from hashstore.kernels.runtime.jit import inlined, routine

_FIRST_CAPACITY = 32
# A list of fewer than k entries grows unsorted up to this length. Past it, repeats waste room.
_MOST_UNSETTLED = 1 << 14
_FEWEST_FOR_RADIX = 48

# Only an entry below `limit` can be in the answer. The first `settled` are sorted and distinct.
SHORTLIST = np.dtype(
    [(name, np.int64) for name in ("start", "capacity", "count", "settled", "limit")]
)
# `arena[0]` holds the place of the arena's next free word, or this once the arena is full.
EXHAUSTED = -1


class Shortlists(NamedTuple):
    lists: Any
    arena: Any
    k: int
    row_bits: int
    selection: Selection
    owners: Any  # The row that each row is reported as; empty if that is itself.


@inlined
def begin(found: Shortlists, query: int, radius: int) -> None:
    own = found.lists[query]
    own.start = own.capacity = own.count = own.settled = 0
    own.limit = (radius + 1) << found.row_bits


@inlined
def row_of(found: Shortlists, entry: int) -> int:
    return entry & ((1 << found.row_bits) - 1)


@inlined
def distance_at(found: Shortlists, query: int, place: int) -> int:
    """The distance of one of a query's settled entries."""
    return found.arena[np.uint64(found.lists[query].start + place)] >> found.row_bits


@inlined
def radius_of(found: Shortlists, query: int) -> int:
    """The greatest distance that can still enter the answer; -1 if none can."""
    return (found.lists[query].limit - 1) >> found.row_bits


@inlined
def radius_from(found: Shortlists, query: int, row: int) -> int:
    """As `radius_of`, for rows from `row` on. It may be one less, since later rows lose ties."""
    return (found.lists[query].limit - 1 - (0 if len(found.owners) else row)) >> found.row_bits


@routine
def offer(found: Shortlists, query: int, row: int, distance: int) -> None:
    """Add a row to a query's list, if it could be in the answer and the selection allows it."""
    own = found.lists[query]
    entry = distance << found.row_bits | row
    if len(found.owners):
        entry = distance << found.row_bits | row_of(found, found.owners[row])
    if entry >= own.limit or not is_selected(found.selection, row):
        return
    if own.count == own.capacity:
        if own.count >= min(found.k, _MOST_UNSETTLED):
            settle(found, query)
        if 2 * own.count >= own.capacity and own.capacity < 2 * found.k:
            _grow(found, query)
        if entry >= own.limit:
            return
    found.arena[own.start + own.count] = entry
    own.count += 1


@inlined
def _grow(found: Shortlists, query: int) -> None:
    own, arena = found.lists[query], found.arena
    start, capacity = arena[0], min(max(4 * own.capacity, _FIRST_CAPACITY), 2 * found.k)
    if start == EXHAUSTED or start + capacity > len(arena):
        arena[0] = EXHAUSTED
        for other in range(len(found.lists)):  # Ends every search at once.
            found.lists[other].limit = 0
        return
    for i in range(own.count):
        arena[start + i] = arena[own.start + i]
    own.start, own.capacity, arena[0] = start, capacity, start + capacity


@routine
def _sort(entries: Any, arena: Any, row_bits: int) -> None:
    free = arena[0]
    if len(entries) >= _FEWEST_FOR_RADIX and EXHAUSTED < free <= len(arena) - len(entries):
        radix_sort(entries, arena[free : free + len(entries)], row_bits)
    else:
        sort(entries)


@routine
def settle(found: Shortlists, query: int) -> None:
    """Sort a list, drop repeats, cut it to k and tighten its limit."""
    own, k, by_owner = found.lists[query], found.k, len(found.owners) > 0
    if own.settled == own.count:
        return
    entries = found.arena[own.start : own.start + own.count]
    distance_bits, ignored_bits = 63 - found.row_bits, 0
    if by_owner:  # An owner comes at several distances; sort by owner to keep its least.
        ignored_bits = distance_bits
        for i in range(len(entries)):
            entries[i] = row_of(found, entries[i]) << distance_bits | entries[i] >> found.row_bits
    _sort(entries, found.arena, found.row_bits)
    kept = 1
    for i in range(1, len(entries)):
        if entries[i] >> ignored_bits != entries[kept - 1] >> ignored_bits:
            entries[kept] = entries[i]
            kept += 1
    if by_owner:
        for i in range(kept):
            distance = entries[i] & ((1 << distance_bits) - 1)
            entries[i] = distance << found.row_bits | entries[i] >> distance_bits
        _sort(entries[:kept], found.arena, found.row_bits)
    own.count = own.settled = min(kept, k)
    if kept >= k:
        own.limit = min(own.limit, entries[k - 1])


@inlined
def tighten(found: Shortlists, query: int) -> None:
    """Settle a list if that could lower its limit."""
    own = found.lists[query]
    if own.count >= found.k and own.count > own.settled:
        settle(found, query)
