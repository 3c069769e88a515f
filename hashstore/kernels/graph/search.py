"""Searches some graphs in turn, and measures the best nodes of each beam exactly."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.common.selection import count_up_to, selection_at
from hashstore.kernels.graph.estimates import Probe, aim, as_estimate, estimate_in
from hashstore.kernels.graph.structs import (
    BEAM_AT,
    DETOURS_AT,
    FLOATS_AT,
    GAP,
    GRAPH,
    GRAPH_METHOD,
    HAMMING,
    LAYER,
    LINE_SLOTS,
    MET_AT,
    MOST_K,
    MOST_LINES,
    MOST_MET,
    PART,
    REACH,
    RUNG,
    SEARCH,
    SEEN_AT,
)
from hashstore.kernels.graph.walk import Choice, Effort, Room, meet, next_copy, node_in, scan, walk
from hashstore.kernels.runtime.intrinsics import array_at, array_in, popcount, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.vectors.distance import (
    Found,
    distance,
    dot,
    floats_of,
    offer,
    prefetch_row,
    put_in_order,
)
from hashstore.kernels.vectors.structs import (
    CANDIDATES,
    DISTANCE_CALLS,
    HITS,
    INNER_PRODUCT,
    LOOKUPS,
    METHOD,
    NEAREST,
    SCAN,
    VECTORS,
)

_UPPER_WIDTH = 4
_WEIGHT_WORDS = MOST_LINES * LINE_SLOTS // 4
_ROWS_AHEAD, _BYTES_AHEAD = 4, 4096
# A node is measured while its estimate is within so many standard errors of the answer so far.
# A wider beam asks for more recall, and so for more of them. A scan is not calibrated, and takes
# many.
_LEAST_ERRORS, _ERRORS_PER_DOUBLING, _ERRORS_AFTER_A_SCAN = 1.0, 0.6, 3.5


class _Query(NamedTuple):
    """`errors` has the count, sum and sum of squares of the errors that its estimates have had."""

    items: Any
    values: Any
    spare: Any
    found: Found
    nearest: Any
    errors: Any


@routine
def _offer_with_copies(
    query: _Query, graph: Any, node: int, measured: float, has_copies: bool
) -> None:
    found, nearest, base = query.found, query.nearest, array_at(graph.base, 1, LAYER)[0]
    while node >= 0 and measured <= nearest.limit:
        row = graph.first_row + node
        if nearest.count == found.k and measured == nearest.limit and row > found.rows[0]:
            break
        offer(found, nearest, row, measured)
        node = next_copy(base, node) if has_copies else -1


@inlined
def _furthest_worth_measuring(query: _Query, graph: Any, allowance: float) -> float:
    nearest, errors = query.nearest, query.errors
    if nearest.count < query.found.k:
        return np.inf
    mean, unit = errors[1] / errors[0], graph.scale**2
    deviation = math.sqrt(max(errors[2] / errors[0] - mean * mean, 0.0))
    limit = as_estimate(query.items, graph, nearest.limit, nearest.query_square)
    # The best estimates are too low on the whole, which is why they are the best.
    return limit + (allowance * deviation - min(mean, 0.0)) * unit


@routine
def _measure(query: _Query, graph: Any, beam: Any, allowance: float, has_copies: bool) -> bool:
    """Offer a beam's nodes to the answer, best first. False if its last was worth measuring too."""
    items, nearest, fetched = query.items, query.nearest, 0
    for place in range(len(beam)):
        estimate, node = estimate_in(beam[place]), node_in(beam[place])
        if items.metric == HAMMING:
            if estimate > nearest.limit:
                return True
            _offer_with_copies(query, graph, node, estimate, has_copies)
            continue
        furthest = _furthest_worth_measuring(query, graph, allowance)
        if estimate > furthest:
            return True
        while (
            fetched < min(place + _ROWS_AHEAD, len(beam)) and estimate_in(beam[fetched]) <= furthest
        ):
            prefetch_row(items, graph.first_row + node_in(beam[fetched]), _BYTES_AHEAD)
            fetched += 1
        stored = floats_of(items, graph.first_row + node, query.spare)
        measured = distance(stored, query.values, items.metric, nearest.query_square)
        error = (
            as_estimate(items, graph, measured, nearest.query_square) - estimate
        ) / graph.scale**2
        query.errors[0] += 1
        query.errors[1] += error
        query.errors[2] += error * error
        nearest.distance_calls += 1
        _offer_with_copies(query, graph, node, measured, has_copies)
    return items.metric == HAMMING


@inlined
def _block(room: Room, blocked: Any, start: int, stop: int) -> int:
    met = 0
    for node in blocked:
        if start <= node < stop:
            met = meet(room, met, node - start)
    return met


@routine
def _descend(
    graph: Any, probe: Probe, room: Room, effort: Effort, choice: Choice, blocked: Any
) -> tuple[int, float]:
    """Walk the upper layer, and then the base from where that ends."""
    base, upper = array_at(graph.base, 1, LAYER)[0], array_at(graph.upper, 1, LAYER)[0]
    met = first = _block(room, blocked, base.count, base.count + upper.count)
    for entry in array_at(graph.entries, graph.entry_count, np.uint32):
        met = meet(room, met, min(np.int64(entry), upper.count - 1))
    narrow = array_in(stack_array(3, np.int64), 0, 1, RUNG)
    narrow[0].width, narrow[0].margin, narrow[0].limit = _UPPER_WIDTH, 0.0, np.inf
    anywhere = Choice(False, False, np.int64(0), choice.selection)
    quick = Effort(
        array_at(np.int64(narrow.ctypes.data), 1, RUNG), 0.0, np.int64(1), np.inf, effort.budget
    )
    size, _ = walk(upper, probe, room, quick, anywhere, first, met)

    met = first = _block(room, blocked, np.int64(0), base.count)
    upper_nodes = array_at(graph.upper_nodes, upper.count, np.uint32)
    for entry in room.beam[:size]:
        met = meet(room, met, min(np.int64(upper_nodes[node_in(entry)]), base.count - 1))
    return walk(base, probe, room, effort, choice, first, met)


@routine
def _search_part(
    plan: Any, part: Any, query: _Query, probe: Probe, room: Room, blocked: Any, work: Any
) -> float:
    """Returns the reach, which is infinite if this graph cannot keep the recall."""
    graph, nearest, selection = (
        array_at(part.graph, 1, GRAPH)[0],
        query.nearest,
        query.found.selection,
    )
    base = array_at(graph.base, 1, LAYER)[0]
    if part.scanned_width:
        start = count_up_to(selection.listed, graph.first_row - 1)
        rows = selection.listed[
            start : count_up_to(selection.listed, graph.first_row + base.count - 1)
        ]
        size = scan(base, probe, room, part.scanned_width, rows, graph.first_row)
        work[CANDIDATES] += len(rows)
        is_sure = _measure(query, graph, room.beam[:size], _ERRORS_AFTER_A_SCAN, False)
        return 0.0 if is_sure or size == len(rows) else np.inf

    known = as_estimate(query.items, graph, nearest.limit, nearest.query_square)
    rungs = array_at(part.rungs, part.rung_count, RUNG)
    # Under inner product the reach may be anything, while errors are those of a usual distance.
    effort = Effort(
        rungs, 1.0 if query.items.metric == INNER_PRODUCT else 0.0, plan.rank, known, part.budget
    )
    choice = Choice(plan.is_filtering != 0, graph.has_copies != 0, graph.first_row, selection)
    size, reach = _descend(graph, probe, room, effort, choice, blocked)
    work[CANDIDATES] += room.met[0]
    work[LOOKUPS] += size
    if not reach <= rungs[len(rungs) - 1].limit or reach == np.inf:
        return np.inf
    gap = estimate_in(room.beam[max(size - 1, 0)]) - reach
    array_in(work, GAP, 1, np.float64)[0] = gap / math.sqrt(max(reach, effort.least_reach, 1e-30))
    allowance = _LEAST_ERRORS + _ERRORS_PER_DOUBLING * math.log2(max(size / plan.rank, 1.0))
    _measure(query, graph, room.beam[:size], allowance, choice.has_copies)
    limit = as_estimate(query.items, graph, nearest.limit, nearest.query_square)
    # Among near-copies the edges and the estimates are a matter of chance. Exact copies are listed.
    return np.inf if limit < graph.resolution and limit != 0 else reach


@routine
def _scan_codes(query: _Query, asked: Any, first: int) -> None:
    words, nearest = query.items.dim // 2, query.nearest
    codes = array_at(query.items.address, query.items.rows * words, np.uint64)
    for row in range(first, query.items.rows):
        differing = 0
        for word in range(words):
            differing += popcount(codes[np.uint64(row * words + word)] ^ asked[word])
        if differing <= nearest.limit:
            offer(query.found, nearest, row, np.float64(differing))


@kernel(
    types.int64(
        STRUCT,
        reads(types.int32, 2),
        reads(types.int32, 2),
        writes(types.int64),
        writes(types.float64),
        writes(types.int64),
        writes(types.int64, 2),
    )
)
def search(
    plan_struct: Any, queries: Any, blocked: Any, memory: Any, distances: Any, rows: Any, work: Any
) -> int:
    """Write the queries' answers one after another, and count the hits.

    A query whose recall cannot be kept gets no rows and the method SCAN.

    `blocked` is empty, or has for each query some nodes to leave out of the graph. Upper nodes are
    numbered after the base's. `memory` has zeros from SEEN_AT on, a bit for each node, and is left
    so.
    """
    plan = array_in(plan_struct, 0, 1, SEARCH)[0]
    items, parts = array_at(plan.items, 1, VECTORS)[0], array_at(plan.parts, plan.part_count, PART)
    tombstones = array_at(items.tombstones, items.tombstone_words, np.uint64)
    dim, is_binary = items.dim, items.metric == HAMMING
    room = Room(
        array_in(memory, BEAM_AT, DETOURS_AT - BEAM_AT, np.int64),
        array_in(memory, DETOURS_AT, MOST_MET, np.int64),
        array_in(memory, MET_AT, MOST_MET, np.int32),
        array_in(memory, SEEN_AT, len(memory) - SEEN_AT, np.uint64),
    )
    floats = array_in(memory, FLOATS_AT, dim + MOST_LINES * LINE_SLOTS, np.float32)
    best, best_rows = stack_array(MOST_K, np.float64), stack_array(MOST_K, np.int64)
    found = Found(best, best_rows, plan.rank, selection_at(plan.selection, tombstones))
    nearest = array_in(memory, 0, 1, NEAREST)[0]
    weights, errors, total = stack_array(_WEIGHT_WORDS, np.int32), stack_array(3, np.float64), 0
    for number in range(len(queries)):
        values, own_work = array_in(queries, number * dim, dim, np.float32), work[number]
        own_work[:], errors[:] = 0, 0.0
        nearest.start = nearest.count = nearest.distance_calls = 0
        nearest.limit, nearest.query_square = np.inf, 0.0 if is_binary else dot(values, values)
        query, reach = _Query(items, values, floats, found, nearest, errors), np.inf
        width = blocked.shape[1]
        for part in parts:
            graph = array_at(part.graph, 1, GRAPH)[0]
            address, base, factor, bias = np.int64(values.ctypes.data), 0.0, 0.0, 0.0
            if not is_binary:
                base, factor, bias = aim(items, graph, values, floats, weights)
                address = np.int64(weights.ctypes.data)
            probe = Probe(
                array_at(address, dim, np.int32), graph.code_words, is_binary, base, factor, bias
            )
            hidden = array_in(blocked, number * width, width, np.int32)
            reach = _search_part(plan, part, query, probe, room, hidden, own_work)
            if reach == np.inf:
                break
        array_in(own_work, REACH, 1, np.float64)[0] = reach
        own_work[DISTANCE_CALLS] = own_work[CANDIDATES] if is_binary else nearest.distance_calls
        own_work[METHOD] = SCAN if reach == np.inf else GRAPH_METHOD
        if reach == np.inf:
            continue
        if is_binary:
            _scan_codes(query, array_in(values, 0, dim // 2, np.uint64), plan.first_scanned)
        put_in_order(found, nearest)
        for place in range(min(nearest.count, plan.k)):
            if best[place] <= plan.radius:
                distances[total], rows[total] = best[place], found.rows[place]
                own_work[HITS] += 1
                total += 1
    return total
