"""Searches tables of outlines: all of them for an exact answer, or only the nearest cells.

Both searches **sift** a group of blocks: they take it through the stages, and drop a block as soon
as none of its rows can be near enough. The rows that pass the last stage are read and measured, in
order of their bounds. `structs.py` and `stages.py` define the terms.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from hashstore.kernels.bounds.outlines import score_centres
from hashstore.kernels.bounds.stages import (
    BLOCK_WORDS,
    add_stage,
    block_address,
    fill_tops,
    most_closeness,
    prepare,
    projection_in,
    query_stage,
    take_highest,
    threshold,
)
from hashstore.kernels.bounds.structs import (
    BOUNDED,
    BOUNDS,
    CELLS,
    GROUP_BLOCKS,
    MOST_CELLS,
    MOST_STAGES,
    OUTLINER,
    QUERY,
    QUERY_STAGE_WORDS,
    TABLE,
)
from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.common.selection import is_selected
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import (
    Found,
    begin,
    finish,
    prefetch_row,
    put_in_order,
    selection_of,
    verify,
)
from hashstore.kernels.vectors.lanes import load, not_less, spread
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

_GROUP_ROWS = GROUP_BLOCKS * LANES
_GROUP_TOPS, _CELL_TOPS = GROUP_BLOCKS + LANES, MOST_CELLS // LANES + LANES
_QUERY_WORDS = MOST_STAGES * QUERY_STAGE_WORDS
_ROW_BYTES_AHEAD = 4096
# In a batch, the first query brings each block into the cache for the others. With fewer queries
# than this, most blocks come from memory, so they are prefetched.
_FEWEST_TO_SHARE = 4
# Rounding errors mostly cancel. An approximate search allows for this share of their worst case,
# which is still over three standard deviations in each stage.
_LIKELY_ROUNDING = 0.25
# Added to the closeness of a row that a filter excludes. It is finite, because a rest may be
# infinite, and the sum must not be NaN.
_RULED_OUT = -1e38


class _Sieve(NamedTuple):
    """What sifting needs, whatever the query. `blocks` lists the blocks of the present group.

    After each stage, a row's bound must be within `shares[stage]` of the squared distance to beat.
    `rounding_share` is the share of the worst rounding error that is allowed for. For an exact
    answer all these are 1. `handicaps` has, for each lane of the group, 0 or _RULED_OUT.
    """

    vectors: Any
    found: Found
    shares: Any
    rounding_share: float
    prefetches: bool
    blocks: Any
    handicaps: Any
    spare: Any


@inlined
def _prefetch_block(address: int) -> None:
    words = array_at(address, BLOCK_WORDS, np.int32)
    for at in range(0, BLOCK_WORDS, LANES):
        prefetch(words, at)


@routine
def _sift(
    sieve: _Sieve, table: Any, count: int, values: Any, query: Any, words: Any, nearest: Any
) -> bool:
    """Offer the rows of the first `count` listed blocks. False if the heap runs out of room."""
    blocks, metric, last = sieve.blocks, sieve.vectors.metric, len(sieve.shares) - 1
    sums, tops = stack_array(_GROUP_ROWS, np.float32), stack_array(_GROUP_TOPS, np.float32)
    offsets = array_at(table.offsets, table.blocks * LANES, np.float32)
    weight = spread(np.float32(query.weight))
    for i in range(np.uint64(count)):
        store(
            sums,
            i * LANES,
            load(offsets, blocks[i] * LANES) * weight + load(sieve.handicaps, i * LANES),
        )
    for stage in range(last + 1):
        own = query_stage(words, stage, sieve.rounding_share)
        needed = spread(threshold(metric, query, nearest.limit, sieve.shares[stage]))
        start, onward = block_address(table, stage, 0), 4 * BLOCK_WORDS * table.blocks
        prefetches, kept = sieve.prefetches and stage < last, np.uint64(0)
        for i in range(np.uint64(count)):
            block = blocks[i]
            address = start + 4 * BLOCK_WORDS * block
            so_far = add_stage(own, address, load(sums, i * LANES))
            most = most_closeness(own, address, so_far)
            stays = not_less(most, needed) != 0
            store(sums, kept * LANES, most if stage == last else so_far)
            blocks[kept] = block
            kept += np.uint64(stays)
            if prefetches:
                _prefetch_block(address + onward * stays)
        count = np.int64(kept)
        if not count:
            return True

    rows = array_at(table.rows, table.blocks * LANES, np.uint32)
    fill_tops(sums, count, tops)
    row = -1  # Each row is fetched while the one before it is measured.
    while True:
        place, most = take_highest(sums, count, tops)
        coming = table.first_row + np.int64(rows[blocks[place // LANES] * LANES + place % LANES])
        is_wanted = most > -np.inf and not most < threshold(
            metric, query, nearest.limit, sieve.shares[last]
        )
        if is_wanted:
            prefetch_row(sieve.vectors, coming, _ROW_BYTES_AHEAD)
        if row >= 0 and not _offer(sieve, row, values, nearest):
            return False
        if not is_wanted:
            return True
        row = coming


@inlined
def _offer(sieve: _Sieve, row: int, values: Any, nearest: Any) -> bool:
    # A table can name rows that the snapshot lacks, if it is newer or damaged.
    if row < sieve.vectors.rows and is_selected(sieve.found.selection, row):
        if nearest.capacity <= nearest.count < sieve.found.k:
            return False
        verify(sieve.vectors, row, values, sieve.spare, sieve.found, nearest)
    return True


@routine
def _rule_out_others(allowed: Any, table: Any, first_block: int, handicaps: Any) -> None:
    """Set the handicaps of the group that starts at `first_block`, from a flag for each row."""
    rows = array_at(table.rows + 4 * LANES * first_block, len(handicaps), np.uint32)
    first_row, last = np.uint64(table.first_row), np.uint64(len(allowed) - 1)
    for lane in range(np.uint64(len(handicaps))):
        flag = allowed[min(first_row + np.uint64(rows[lane]), last)]
        handicaps[lane] = np.float32(1 - np.int32(flag)) * np.float32(_RULED_OUT)


@routine
def _offer_uncovered(sieve: _Sieve, covered: int, values: Any, nearest: Any) -> bool:
    for row in range(covered, sieve.vectors.rows):  # noqa: SIM110  # numba needs the loop.
        if not _offer(sieve, row, values, nearest):
            return False
    return True


@kernel(
    types.void(
        STRUCT,
        reads(types.float32, 2),
        reads(types.float64),
        reads(types.float64),
        STRUCT,
        reads(types.uint8),
        types.int64,
        types.int64,
        types.int64,
        writes(types.float32),
        writes(from_dtype(QUERY)),
        writes(from_dtype(NEAREST)),
        writes(types.float64),
        writes(types.int64),
        writes(types.int64, 2),
    )
)
def sweep(
    bounded_struct: Any,
    queries: Any,
    floors: Any,
    radii: Any,
    selection: Any,
    allowed: Any,
    k: int,
    first_block: int,
    patience: int,
    floats: Any,
    prepared: Any,
    heaps: Any,
    distances: Any,
    rows: Any,
    work: Any,
) -> None:
    """Exact answers within each query's radius, one after another, from `first_block` on.

    A query is given up once it has measured over `patience` rows that bounds failed to rule out, or
    has filled its share of `rows`. Its answer is then empty, and its method is SCAN.

    `allowed` is empty, or has a flag for each row and a clear one at the end. It repeats the list
    and only saves time: a block can be dropped sooner if its excluded rows do not count.
    """
    bounded = array_in(bounded_struct, 0, 1, BOUNDED)[0]
    vectors = array_at(bounded.vectors, 1, VECTORS)[0]
    outliner = array_at(bounded.outliner, 1, OUTLINER)[0]
    own = projection_in(floats, vectors.dim, outliner.stages)
    stride, count = outliner.stages * QUERY_STAGE_WORDS, len(queries)
    words = array_in(floats, 2 * vectors.dim + len(own.coordinates), count * stride, np.int32)
    found = Found(distances, rows, k, selection_of(vectors, selection))
    shares = stack_array(MOST_STAGES, np.float64)[: outliner.stages]
    shares[:] = 1.0
    blocks = stack_array(GROUP_BLOCKS, np.int64)
    handicaps = stack_array(_GROUP_ROWS, np.float32)
    handicaps[:] = 0
    sieve = _Sieve(
        vectors, found, shares, 1.0, count < _FEWEST_TO_SHARE, blocks, handicaps, own.spare
    )
    room, candidates = min(len(rows) // count, k), 0
    for i in range(count):
        query, nearest = prepared[i], heaps[i]
        nearest.start, nearest.capacity = i * room, room
        begin(nearest, queries[i], radii[i], floors, i)
        query.is_open = prepare(
            vectors, outliner, queries[i], own, query, words[i * stride :]
        ) and _offer_uncovered(sieve, bounded.covered, queries[i], nearest)
    for table in array_at(bounded.tables, bounded.table_count, TABLE):
        for first in range(max(first_block - table.first_block, 0), table.blocks, GROUP_BLOCKS):
            size = min(GROUP_BLOCKS, table.blocks - first)
            candidates += size * LANES
            if len(allowed):
                _rule_out_others(allowed, table, first, handicaps[: size * LANES])
            for i in range(count):
                query, nearest = prepared[i], heaps[i]
                if query.is_open:
                    for j in range(size):
                        blocks[j] = first + j
                    query.is_open = (
                        _sift(sieve, table, size, queries[i], query, words[i * stride :], nearest)
                        and nearest.distance_calls - 2 * nearest.count <= patience
                    )
    end = 0
    for i in range(count):
        nearest = heaps[i]
        nearest.count *= prepared[i].is_open
        put_in_order(found, nearest)
        for at in range(nearest.start, nearest.start + nearest.count):
            distances[end], rows[end] = distances[at], rows[at]
            end += 1
        work[i, METHOD], work[i, LOOKUPS] = BOUNDS if prepared[i].is_open else SCAN, 0
        work[i, CANDIDATES] = min(candidates + vectors.rows - bounded.covered, vectors.rows)
        work[i, DISTANCE_CALLS], work[i, HITS] = nearest.distance_calls, nearest.count


@routine
def _is_within(sieve: _Sieve, nearest: Any, rank: int, limit: float) -> bool:
    """Whether the distance of the `rank`-th row, or the radius, is within a rung's limit."""
    found = sieve.found
    if sieve.vectors.metric == INNER_PRODUCT:  # See `Space.comparable`, which this undoes.
        limit = 1 + limit * np.sqrt(nearest.query_square)
    if nearest.limit <= limit or rank == found.k:
        return nearest.limit <= limit
    near = 0
    for at in range(nearest.start, nearest.start + nearest.count):
        near += found.distances[at] <= limit
    return near >= rank


@routine
def _sift_cells(
    sieve: _Sieve,
    bounded: Any,
    cells: Any,
    stamps: Any,
    values: Any,
    query: Any,
    words: Any,
    nearest: Any,
) -> int:
    """Sift the blocks of some cells, and count them.

    A block can hold rows of several cells, so `stamps` marks those that this query has sifted.
    """
    sifted = 0
    for table in array_at(bounded.tables, bounded.table_count, TABLE):
        starts, count = array_at(table.starts, MOST_CELLS + 1, np.uint32), 0
        offsets = array_at(table.offsets, table.blocks * LANES, np.float32)
        for cell in cells:
            start, stop = np.int64(starts[cell]), np.int64(starts[cell + 1])
            stop_block = min(-(-stop // LANES), table.blocks) if start < stop else 0
            for block in range(start // LANES, stop_block):
                if stamps[1 + table.first_block + block] == stamps[0]:
                    continue
                stamps[1 + table.first_block + block] = stamps[0]
                prefetch(offsets, block * LANES)
                _prefetch_block(block_address(table, 0, block))
                sieve.blocks[count] = block
                count, sifted = count + 1, sifted + 1
                if count == GROUP_BLOCKS:
                    _sift(sieve, table, count, values, query, words, nearest)
                    count = 0
        _sift(sieve, table, count, values, query, words, nearest)
    return sifted


@kernel(
    types.int64(
        STRUCT,
        reads(types.float32, 2),
        reads(types.float64),
        STRUCT,
        types.int64,
        types.float64,
        types.int64,
        reads(types.int64),
        reads(types.float64),
        reads(types.float64),
        writes(types.float32),
        writes(types.int64),
        writes(from_dtype(QUERY)),
        writes(from_dtype(NEAREST)),
        writes(types.float64),
        writes(types.int64),
        writes(types.int64, 2),
    )
)
def probe(
    bounded_struct: Any,
    queries: Any,
    floors: Any,
    selection: Any,
    k: int,
    radius: float,
    rank: int,
    probes: Any,
    limits: Any,
    shares: Any,
    floats: Any,
    stamps: Any,
    prepared: Any,
    heaps: Any,
    distances: Any,
    rows: Any,
    work: Any,
) -> int:
    """Search the nearest cells: `probes[rung]` of them, up to the first rung whose limit is met.

    `engine/tuning/calibration.py` explains rungs and limits. A query that meets no limit gets the
    method BOUNDS, and needs an exact search. `stamps[0]` counts the queries, and `stamps[1 +
    block]` is the count at which that block was last sifted. Returns the number of queries that it
    answered, which falls short if `rows` has no room for another answer.
    """
    bounded = array_in(bounded_struct, 0, 1, BOUNDED)[0]
    vectors = array_at(bounded.vectors, 1, VECTORS)[0]
    outliner = array_at(bounded.outliner, 1, OUTLINER)[0]
    own = projection_in(floats, vectors.dim, outliner.stages)
    scores = floats[2 * vectors.dim + len(own.coordinates) :]
    found = Found(distances, rows, k, selection_of(vectors, selection))
    blocks, cells = stack_array(GROUP_BLOCKS, np.int64), stack_array(GROUP_BLOCKS, np.int64)
    handicaps = stack_array(_GROUP_ROWS, np.float32)
    handicaps[:] = 0
    sieve = _Sieve(vectors, found, shares, _LIKELY_ROUNDING, True, blocks, handicaps, own.spare)
    words, tops = stack_array(_QUERY_WORDS, np.int32), stack_array(_CELL_TOPS, np.float32)
    query, nearest, centre_blocks = prepared[0], heaps[0], outliner.cells // LANES
    nearest.start, nearest.capacity = 0, min(k, vectors.rows)
    for i in range(len(queries)):
        if nearest.start + nearest.capacity > len(rows):
            return i
        values, probed, sifted = queries[i], 0, 0
        begin(nearest, values, radius, floors, i)
        work[i, METHOD] = BOUNDS
        if prepare(vectors, outliner, values, own, query, words):
            stamps[0] += 1
            offsets_at = outliner.centre_offsets
            score_centres(outliner, words, offsets_at, query.weight, probed, centre_blocks, scores)
            fill_tops(scores, centre_blocks, tops)
            _offer_uncovered(sieve, bounded.covered, values, nearest)
            for rung in range(len(probes)):
                # A small step mostly waits for memory. So it is merged with the next rung's, if the
                # answer so far would not meet even that rung's limit.
                is_small = rung + 1 < len(probes) and probes[rung + 1] <= 2 * probed + 2
                if is_small and not _is_within(sieve, nearest, rank, limits[rung + 1]):
                    continue
                while probed < probes[rung]:
                    count = min(probes[rung] - probed, GROUP_BLOCKS)
                    for j in range(count):
                        cells[j] = take_highest(scores, centre_blocks, tops)[0]
                    probed += count
                    sifted += _sift_cells(
                        sieve, bounded, cells[:count], stamps, values, query, words, nearest
                    )
                if _is_within(sieve, nearest, rank, limits[rung]):
                    work[i, METHOD] = CELLS
                    break
        work[i, LOOKUPS] = probed * bounded.table_count
        work[i, CANDIDATES] = min(sifted * LANES + vectors.rows - bounded.covered, vectors.rows)
        finish(found, nearest, work[i])
    return len(queries)
