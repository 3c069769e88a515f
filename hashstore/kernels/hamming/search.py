"""Searches for a block of queries: scans the tail, probes the tables, then scans what is left.

The kernel allocates nothing. Its working memory is the arena, an array that the caller gives.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.common.selection import selection_at
from hashstore.kernels.hamming.metric import Codes
from hashstore.kernels.hamming.plan import (
    PROGRESS,
    Planning,
    probe_subsets,
    probe_substrings,
)
from hashstore.kernels.hamming.planes import picks_length
from hashstore.kernels.hamming.scan import FEWEST_TO_SLICE, scan
from hashstore.kernels.hamming.shortlist import (
    EXHAUSTED,
    SHORTLIST,
    Shortlists,
    begin,
    row_of,
    settle,
    tighten,
)
from hashstore.kernels.hamming.slabs import SUMS_WORDS
from hashstore.kernels.hamming.slicing import Slicing, planes_length
from hashstore.kernels.hamming.structs import (
    CANDIDATES,
    COSTS,
    DIRECTORY,
    DISTANCE_CALLS,
    FORCED,
    HAMMING,
    HAMMING_ROW_BITS,
    INDEX,
    MAY_SCAN,
    METHOD,
    METHOD_BITS,
    MOST_K_THAT_SHRINKS,
    OUT_OF_ROOM,
    PLAN,
    SCAN,
    SEGMENT,
    SLAB,
    TABLE,
    TANIMOTO_ROW_BITS,
    VARLEN,
    WORK_AT,
    WORK_COLUMNS,
    WOULD_SCAN,
)
from hashstore.kernels.runtime.intrinsics import array_at, array_in
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

_SHORTLIST_WORDS = SHORTLIST.itemsize // 8
_PROGRESS_WORDS = PROGRESS.itemsize // 8
# Turning codes into bit planes costs about as much as this many lone scans of them.
_SLICING_SCANS = 2
# See `Planning.speculation`. A single query's scan of stored planes costs more than its part of a
# shared scan, so a smaller share of that cost pays for as many steps.
_SPECULATION, _SPECULATION_BESIDE_PLANES = 0.1, 0.04
# Probing for the k nearest usually ends sooner than its present radius says, so it is favoured.
_SHRINKING_HANDICAP = 2.8


@inlined
def _take(arena: Any, words: int) -> int:
    """Reserve whole cache lines of the arena, which itself starts at one."""
    start = arena[0]
    arena[0] += (words + 7) & -8
    return start


@inlined
def _row_cost(costs: Any, k: int, scanners: int, planned: int, count: int) -> float:
    """The cost per row of scanning for one query, which falls as more queries share the scan.

    `scanners` of the `planned` queries have chosen to scan. The rest are expected to do likewise.
    """
    share = (scanners + 0.25) / (planned + 2)
    sharers = scanners + 1 + share * (count - planned - 1)
    pooled = costs.scan_pooled * (_SHRINKING_HANDICAP if k <= MOST_K_THAT_SHRINKS else 1)
    return min(costs.scan_planes, pooled + _SLICING_SCANS * costs.scan_alone / sharers)


@kernel(
    types.int64(
        STRUCT,
        STRUCT,
        reads(types.uint64, 2),
        writes(types.int64),
        writes(types.int32),
    )
)
def search(
    index_struct: Any,
    plan_struct: Any,
    codes_asked: Any,
    arena: Any,
    distances: Any,
) -> int:
    """Answer a block of queries. Returns the number of hits, or OUT_OF_ROOM or WOULD_SCAN.

    The hits' rows are left at the very end of the arena, query after query. See also WORK_AT.
    """
    index, plan = array_in(index_struct, 0, 1, INDEX)[0], array_in(plan_struct, 0, 1, PLAN)[0]
    directory = array_at(index.directory, 1, DIRECTORY)[0]
    queries = array_in(codes_asked, 0, codes_asked.size, np.uint64)
    k, radius, last_step, options, recall = (
        plan.k,
        plan.radius,
        plan.last_step,
        plan.options,
        plan.recall,
    )
    gains = array_at(plan.gains_address, plan.gain_count, np.float32)
    words, segment_count = index.words, directory.segment_count
    count = len(queries) // words
    method, forced = options & METHOD_BITS, options & FORCED != 0
    codes = Codes(
        array_at(index.codes_address, index.rows * words, np.uint64),
        words,
        index.planes,
        index.metric,
    )

    arena[0], reported = WORK_AT, count * (WORK_COLUMNS + 1)
    work = array_in(arena, _take(arena, reported), reported, np.int64)
    lists = array_in(arena, _take(arena, count * _SHORTLIST_WORDS), count, SHORTLIST)
    pool = array_in(arena, _take(arena, count), count, np.int64)
    flags = count * segment_count
    to_scan = array_in(arena, _take(arena, flags // 8 + 1), flags, np.bool_)
    planes = planes_length(words) if count >= FEWEST_TO_SLICE else 0
    picks = count * picks_length(words)
    sums = SUMS_WORDS if directory.slab_count else 0
    slicing = Slicing(
        array_at(directory.slabs_address, directory.slab_count, SLAB),
        array_in(arena, _take(arena, planes), planes, np.uint64),
        array_in(arena, _take(arena, picks // 2), picks, np.uint32),
        array_in(arena, _take(arena, sums), sums, np.uint64),
    )
    costs = array_at(directory.costs_address, 1, COSTS)[0]
    segments = array_at(directory.segments_address, segment_count, SEGMENT)
    tables = array_at(directory.tables_address, directory.table_count, TABLE)
    progress = array_in(
        arena, _take(arena, segment_count * _PROGRESS_WORDS), segment_count, PROGRESS
    )
    postings = array_in(arena, _take(arena, directory.table_count), directory.table_count, np.int64)
    if arena[0] > len(arena):
        return OUT_OF_ROOM
    tombstones = array_at(index.tombstones_address, index.tombstone_words, np.uint64)
    selection = selection_at(plan.selection, tombstones)
    owners = array_at(index.owners_address, index.owner_count, np.int64)
    row_bits = HAMMING_ROW_BITS if index.metric == HAMMING else TANIMOTO_ROW_BITS
    found = Shortlists(lists, arena, k, row_bits, selection, owners)

    # The tail goes first, since its hits may shrink the radius and so save steps of probing.
    start = index.first_row if method == SCAN else index.tail_start
    for query in range(count):
        begin(found, query, radius)
        pool[query] = query
    scan(codes, start, index.rows, queries, pool, found, slicing)

    scanners, is_lone_scan = 0, count < FEWEST_TO_SLICE and directory.slab_count > 0
    speculation = _SPECULATION_BESIDE_PLANES if is_lone_scan else _SPECULATION
    for query in range(count):
        own_work = work[query * WORK_COLUMNS : (query + 1) * WORK_COLUMNS]
        for column in range(WORK_COLUMNS):
            own_work[column] = 0
        own_work[CANDIDATES] = own_work[DISTANCE_CALLS] = index.rows - start
        if method == SCAN:
            continue
        tighten(found, query)
        row_cost = _row_cost(costs, k, scanners, query, count)
        planning = Planning(
            segments, tables, costs, row_cost, speculation, recall, gains, progress, postings
        )
        left = to_scan[query * segment_count : (query + 1) * segment_count]
        if method == VARLEN:
            probe_subsets(planning, forced, last_step, codes, queries, query, found, left, own_work)
        else:
            probe_substrings(
                planning, options, last_step, codes, queries, query, found, left, own_work
            )
        scanned = 0
        for number in range(segment_count):
            scanned += left[number] * (segments[number].stop - segments[number].start)
        scanners += 2 * scanned > start
        if scanned and not options & MAY_SCAN:
            return WOULD_SCAN
        own_work[CANDIDATES] += scanned
        own_work[DISTANCE_CALLS] += scanned
        # An answer is called a scan only if it is exact, and the planner scanned most of it.
        approximate = method == VARLEN or recall < 1
        if forced or 2 * scanned < start or (approximate and scanned < start):
            own_work[METHOD] = method

    for number in range(0 if method == SCAN else segment_count):
        pooled = 0
        for query in range(count):
            pool[pooled] = query
            pooled += to_scan[query * segment_count + number]
        if pooled:
            segment = segments[number]
            scan(codes, segment.start, segment.stop, queries, pool[:pooled], found, slicing)

    return _report(found, distances, work)


@inlined
def _report(found: Shortlists, distances: Any, work: Any) -> int:
    arena, total = found.arena, 0
    for query in range(len(found.lists)):
        settle(found, query)
        total += found.lists[query].count
    if arena[0] == EXHAUSTED or arena[0] + total > len(arena) or total > len(distances):
        return OUT_OF_ROOM
    hit = 0
    for query in range(len(found.lists)):
        own = found.lists[query]
        work[len(found.lists) * WORK_COLUMNS + query] = own.count
        for entry in arena[own.start : own.start + own.count]:
            arena[len(arena) - total + hit] = row_of(found, entry)
            distances[hit] = entry >> found.row_bits
            hit += 1
    return total
