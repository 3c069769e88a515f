"""Compares queries with every code of a range.

With few queries, each reads the stored bit planes that it needs, or the codes themselves where no
planes are stored. With many, each tile of codes is turned into planes once, which is called
slicing. All the queries then use those planes while they are in cache.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.hamming.chain import scan_chained
from hashstore.kernels.hamming.metric import Codes, differing_bits, differing_share, distance
from hashstore.kernels.hamming.planes import (
    PICK_COUNT,
    pick_planes,
    picks_length,
)
from hashstore.kernels.hamming.shortlist import Shortlists, offer, radius_from
from hashstore.kernels.hamming.slabs import scan_strip
from hashstore.kernels.hamming.slicing import Slicing, scan_sliced
from hashstore.kernels.hamming.structs import HAMMING, STRIP_ROWS, TANIMOTO, TILE_ROWS
from hashstore.kernels.runtime.intrinsics import popcount, prefetch
from hashstore.kernels.runtime.jit import inlined, routine

FEWEST_TO_SLICE = 5
# Slicing beats reading stored planes once the queries together would read each plane this often.
_READS_THAT_REPAY_SLICING = 6
_RUN = 64
_WORDS_AHEAD = 384


@routine
def scan(
    codes: Codes,
    start: int,
    stop: int,
    queries: Any,
    pool: Any,
    found: Shortlists,
    slicing: Slicing,
) -> None:
    """Offer rows `start` to `stop` to each query in `pool`."""
    slabs, stride = slicing.slabs, picks_length(codes.words)
    has_planes = len(slabs) > 0 and start < min(stop, slabs[-1].stop)
    may_slice = len(pool) >= FEWEST_TO_SLICE and stop - start >= 2 * TILE_ROWS
    is_chained = codes.words == 1 and codes.metric == HAMMING  # Such codes have no stored planes.
    if has_planes or (may_slice and not is_chained):
        reads = 0
        for slot in range(len(pool)):
            pick_planes(codes, queries, pool[slot], slicing.picks[slot * stride :])
            reads += slicing.picks[slot * stride + PICK_COUNT]
        has_planes &= not may_slice or reads < _READS_THAT_REPAY_SLICING * codes.planes
    number = 0
    while start < stop:
        while has_planes and number < len(slabs) and slabs[number].stop <= start:
            number += 1
        end = stop
        if has_planes and number < len(slabs):
            slab = slabs[number]
            end = min(stop, slab.stop if slab.start <= start else slab.start)
            if slab.start <= start:
                _scan_slab(codes, slab, start, end, queries, pool, found, slicing)
                start = end
                continue
        sliced_from = end - (end - start) // TILE_ROWS * TILE_ROWS * may_slice
        _scan_plainly(codes, start, sliced_from, queries, pool, found)
        if sliced_from < end and is_chained:
            scan_chained(codes, sliced_from, end, queries, pool, found, slicing.picks)
        elif sliced_from < end:
            scan_sliced(codes, sliced_from, end, queries, pool, found, slicing)
        start = end


@inlined
def _scan_slab(
    codes: Codes,
    slab: Any,
    start: int,
    stop: int,
    queries: Any,
    pool: Any,
    found: Shortlists,
    slicing: Slicing,
) -> None:
    """The queries take each strip in turn, so that it is read from memory once."""
    for row in range(start - (start - slab.start) % STRIP_ROWS, stop, STRIP_ROWS):
        for slot in range(len(pool)):
            query, picks = pool[slot], slicing.picks[slot * picks_length(codes.words) :]
            scan_strip(codes, slab, row, start, stop, queries, query, picks, slicing.sums, found)


@routine
def _scan_plainly(
    codes: Codes, start: int, stop: int, queries: Any, pool: Any, found: Shortlists
) -> None:
    tile_rows = max(2048 // codes.words, _RUN)
    for tile in range(start, stop, tile_rows):
        end = min(tile + tile_rows, stop)
        for query in pool:
            row = tile
            while row < end:
                radius = radius_from(found, query, row)
                row = _next_within(codes, row, end, queries, query, radius)
                if row < end:
                    offer(found, query, row, distance(codes, row, queries, query))
                    row += 1


@routine
def _next_within(codes: Codes, row: int, end: int, queries: Any, query: int, radius: int) -> int:
    """The first row from `row` on within the radius, or `end`."""
    data, words = codes.data, codes.words
    if codes.metric == TANIMOTO:
        while row < end and differing_share(data, row, queries, query, words) > radius:
            row += 1
        return row
    # A constant width lets LLVM unroll the distance and keep the query in registers.
    if words == 1:
        word = queries[query]
        while row + _RUN <= end and popcount(data[row] ^ word) > radius:
            for line in range(0, _RUN, 8):
                prefetch(data, row + _WORDS_AHEAD + line)
            least = np.int32(64)
            for i in range(_RUN):
                least = min(least, np.int32(popcount(data[np.uint64(row + i)] ^ word)))
            if least <= radius:
                break
            row += _RUN
        return _walk(data, row, end, queries, query, radius, 1)
    if words == 2:
        return _walk(data, row, end, queries, query, radius, 2)
    if words == 4:
        return _walk(data, row, end, queries, query, radius, 4)
    if words == 8:
        return _walk(data, row, end, queries, query, radius, 8)
    return _walk(data, row, end, queries, query, radius, words)


@inlined
def _walk(data: Any, row: int, end: int, queries: Any, query: int, radius: int, words: int) -> int:
    while row < end and differing_bits(data, row, queries, query, words) > radius:
        for line in range(0, words, 8):
            prefetch(data, row * words + _WORDS_AHEAD + line)
        row += 1
    return row
