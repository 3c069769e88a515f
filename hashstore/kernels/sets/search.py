"""Exact search by prefix filtering, for a radius, the k nearest, containment and joins alike.

A hit shares at least some number m of the query's q members, so it is in one of any q - m + 1 of
their lists. The shortest are read, and the rows in them are counted. Further lists are read while
that is cheaper than measuring the rows that they would rule out. Counts only bound the overlap from
above; every hit is measured on its own hashes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.common.selection import count_up_to, selection_at
from hashstore.kernels.common.sorting import sort
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, routine, writes
from hashstore.kernels.sets.hits import PROGRESS, Query, begin, compare, could_be_hit, put_in_order
from hashstore.kernels.sets.packed import BYTES, INTEGERS, Members, member, members_at
from hashstore.kernels.sets.postings import Postings, bucket_of, list_of, postings_of
from hashstore.kernels.sets.structs import PART, PREFIX, SCAN, SEARCH

# Measuring a row takes about as long as counting this many postings, and one more for each member.
_POSTINGS_PER_COMPARISON = 32
# Lists beyond those that are needed. They rule out the rows that share a member or two by chance.
_SPARE_LISTS = 2
_FEWEST_LOOKUPS, _MOST_LOOKUPS = 8, 64
# The count of a row that has been measured. No further counting brings it back up to zero.
_MEASURED = -(1 << 30)
# A call returns after about this much work, so that Ctrl-C is not kept waiting.
_POSTINGS_PER_CALL = 1 << 26


class _Scratch(NamedTuple):
    """`counts` is all zero between parts. A list is its length in the high half, and its start."""

    counts: Any
    candidates: Any
    lists: Any


@inlined
def _span(packed_list: int) -> tuple[int, int]:
    start = packed_list & 0xFFFFFFFF
    return start, start + (packed_list >> 32)


@inlined
def _prefetch_postings(table: Postings, hashed: int) -> None:
    start = np.int64(table.offsets[np.uint64(bucket_of(hashed, table.bucket_bits))])
    prefetch(table.entries, start)
    prefetch(table.entries, start + LANES - 1)


@inlined
def _look_up(query: Query, table: Postings, first_row: int, lists: Any) -> tuple[int, int]:
    """Find lists until enough are as short as can be. Gives how many have rows, and how many not.

    The lookups of a batch wait for memory together.
    """
    members = query.members
    needed = members.size - query.progress.least_overlap + 1
    done = filled = single = 0
    while done < members.size and done - filled < needed:
        lacking = needed + _SPARE_LISTS - (done - filled + single)
        if lacking <= 0:
            break
        stop = min(done + min(max(lacking, _FEWEST_LOOKUPS), _MOST_LOOKUPS), members.size)
        for place in range(done, stop):
            _prefetch_postings(table, member(members, place))
        for place in range(done, stop):
            start, end = list_of(table, member(members, place), first_row)
            lists[filled] = (end - start) << 32 | start
            filled, single = filled + (end > start), single + (end - start == 1)
        done = stop
    query.progress.lookups += done
    return filled, done - filled


@inlined
def _size_of(table: Postings, row: int) -> int:
    return np.int64(table.sizes[np.uint64(min(row, len(table.sizes) - 1))])


@inlined
def _admit(
    query: Query, table: Postings, first_row: int, packed_list: int, scratch: _Scratch, count: int
) -> int:
    """Count a list's rows, and add the new ones to the `count` candidates.

    A row whose count alone would make it a hit is measured at once. In a search for the k nearest
    that raises the bar early, and spares the longest lists.
    """
    progress, counts, candidates = query.progress, scratch.counts, scratch.candidates
    start, stop = _span(packed_list)
    least, last = progress.least_overlap, len(candidates) - 1
    for place in range(start, stop):
        row = table.entries[np.uint64(place)] & table.row_mask
        shared = counts[np.uint64(row)] + 1
        counts[np.uint64(row)] = shared
        candidates[np.uint64(min(count, last))] = row
        count += shared == 1
        if (
            shared >= least
            and row < len(table.sizes)
            and shared >= progress.base + progress.slope * table.sizes[np.uint64(row)]
            and could_be_hit(query, first_row + row, _size_of(table, row), shared)
        ):
            counts[row] = _MEASURED
            compare(query, first_row + row)
            least = progress.least_overlap
    return min(count, last)


@inlined
def _sift(query: Query, table: Postings, scratch: _Scratch, count: int, unread: int) -> int:
    """Drop the candidates that fall short even if they are in all the unread lists."""
    counts, candidates, kept = scratch.counts, scratch.candidates, 0
    base, slope = query.progress.base, query.progress.slope
    for place in range(count):
        row = np.int64(candidates[place])
        shared, size = counts[np.uint64(row)], _size_of(table, row)
        stays = min(shared + unread, size) >= base + slope * size
        counts[np.uint64(row)] = shared * stays
        candidates[np.uint64(kept)] = row
        kept += stays
    return kept


@inlined
def _count_candidates(table: Postings, packed_list: int, counts: Any) -> None:
    start, stop = _span(packed_list)
    for place in range(start, stop):
        row = np.uint64(table.entries[np.uint64(place)] & table.row_mask)
        counts[row] += counts[row] != 0


@inlined
def _probe(
    query: Query, table: Postings, first_row: int, lists: Any, unread: int, scratch: _Scratch
) -> None:
    """`lists` ascend by length. `unread` counts them, and the members not looked up."""
    progress, read, count = query.progress, 0, 0
    while read < len(lists) and unread >= progress.least_overlap:
        count = _admit(query, table, first_row, lists[read], scratch, count)
        progress.candidates += lists[read] >> 32
        read, unread = read + 1, unread - 1

    comparison = _POSTINGS_PER_COMPARISON + query.members.size
    count, since_sifting = _sift(query, table, scratch, count, unread), 0
    while read < len(lists) and lists[read] >> 32 < count * comparison:
        _count_candidates(table, lists[read], scratch.counts)
        progress.candidates += lists[read] >> 32
        since_sifting += lists[read] >> 32
        read, unread = read + 1, unread - 1
        if since_sifting >= count:
            count, since_sifting = _sift(query, table, scratch, count, unread), 0

    for place in range(count):
        row = np.int64(scratch.candidates[place])
        most_shared, scratch.counts[row] = scratch.counts[row] + unread, 0
        is_row = row < len(table.sizes)
        if is_row and could_be_hit(query, first_row + row, _size_of(table, row), most_shared):
            compare(query, first_row + row)


@inlined
def _listed_among(query: Query, start: int, stop: int) -> tuple[int, int]:
    listed = query.selection.listed
    return count_up_to(listed, start - 1), count_up_to(listed, stop - 1)


@inlined
def _scan(query: Query, start: int, stop: int) -> None:
    only_listed = query.selection.only_listed
    first, last = _listed_among(query, start, stop) if only_listed else (start, stop)
    for place in range(first, last):
        compare(query, query.selection.listed[place] if only_listed else place)
    query.progress.candidates += last - first


@routine
def _search_part(query: Query, part: Any, least_row: int, scratch: _Scratch) -> None:
    start, stop = max(part.first_row, least_row), part.first_row + part.rows
    if start >= stop:
        return
    if part.words == 0:
        _scan(query, start, stop)
        return
    table = postings_of(part)
    filled, empty = _look_up(query, table, start - part.first_row, scratch.lists)
    unread = query.members.size - empty
    if unread < query.progress.least_overlap:
        return
    lists = array_in(scratch.lists, 0, filled, np.int64)
    sort(lists)
    if query.selection.only_listed:
        postings = 0
        for place in range(min(unread - query.progress.least_overlap + 1, filled)):
            postings += lists[place] >> 32
        first, last = _listed_among(query, start, stop)
        if (last - first) * (_POSTINGS_PER_COMPARISON + query.members.size) < postings:
            _scan(query, start, stop)
            return
    _probe(query, table, part.first_row, lists, unread, scratch)


@inlined
def _likely_lookups(members: Members, radius: float) -> int:
    needed = np.int64(radius * members.size) + 1 + _SPARE_LISTS
    return min(max(needed, _FEWEST_LOOKUPS), _MOST_LOOKUPS, members.size)


@inlined
def _prefetch_for(queries: Any, starts: Any, number: int, table: Postings, radius: float) -> None:
    """A lookup reads a hash, then an offset, then postings. Start each for a query to come."""
    for line in range(3):
        prefetch(queries, starts[number + 3] + 64 * line)
    later = members_at(queries, starts[number + 2])
    following = members_at(queries, starts[number + 1])
    for place in range(_likely_lookups(later, radius)):
        prefetch(table.offsets, bucket_of(member(later, place), table.bucket_bits))
    for place in range(_likely_lookups(following, radius)):
        _prefetch_postings(table, member(following, place))


@kernel(
    types.UniTuple(types.int64, 3)(
        STRUCT,
        BYTES,
        INTEGERS,
        types.int64,
        writes(types.int32),
        writes(types.uint32),
        writes(types.int64),
        writes(types.int64),
        writes(types.float64),
        writes(types.int64),
        writes(types.int64, 2),
    )
)
def search(
    described: Any,
    queries: Any,
    query_starts: Any,
    own_row: int,
    counts: Any,
    candidates: Any,
    lists: Any,
    rows: Any,
    distances: Any,
    found: Any,
    work: Any,
) -> tuple[int, int, int]:
    """Answer the first queries, as far as there is room, in `rows`, `distances` and `found`.

    Unless `own_row` is negative, the queries are the rows from it on, and each finds only later
    rows. `counts` has an element for every row that a posting can name, and `candidates` one more.
    Gives the queries answered, their hits, and the next query's size if `lists` is too short.
    """
    given = array_at(address_of(described), 1, SEARCH)[0]
    parts = array_at(given.parts, given.part_count, PART)
    data = array_at(given.data, given.data_bytes, np.uint8)
    starts = array_at(given.starts, 0, np.int64)
    selection = selection_at(
        given.selection, array_at(given.tombstones, given.tombstone_words, np.uint64)
    )
    scratch, progress = _Scratch(counts, candidates, lists), stack_array(1, PROGRESS)[0]
    hits = effort = 0
    for number in range(len(query_starts)):
        members, room = members_at(queries, query_starts[number]), len(rows) - hits
        if members.size > len(lists):
            return number, hits, members.size
        if effort > _POSTINGS_PER_CALL:
            return number, hits, 0
        if number + 3 < len(query_starts) and len(parts) and parts[0].words:
            _prefetch_for(queries, query_starts, number, postings_of(parts[0]), given.radius)
        own_rows = array_in(rows, hits, room, np.int64)
        own_distances = array_in(distances, hits, room, np.float64)
        query = Query(members, given, progress, data, starts, selection, own_rows, own_distances)
        begin(query)
        for part in range(len(parts) if members.size else 0):
            _search_part(query, parts[part], 0 if own_row < 0 else own_row + number + 1, scratch)
        if progress.is_overflowing:
            return number, hits, 0
        if given.is_ordered:
            put_in_order(query)
        found[number], hits = progress.found, hits + progress.found
        work[number, 0], work[number, 1] = PREFIX if progress.lookups else SCAN, progress.lookups
        work[number, 2], work[number, 3] = progress.candidates, progress.comparisons
        effort += progress.candidates + _POSTINGS_PER_COMPARISON * progress.lookups
        effort += progress.comparisons * (_POSTINGS_PER_COMPARISON + members.size)
    return len(query_starts), hits, 0
