"""Compares many queries with codes of one word, by Hamming distance, one query after another.

A tile's distances to one query follow from its distances to the query before, by adding a plane for
each bit in which the two queries differ. The queries are put in a chain, in which each is near the
one before. That takes about half as many planes as starting afresh for each query.

The running sum holds `distance + 63 - radius`, modulo 128. So its top digit is clear for the codes
that are within the radius.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.hamming.metric import Codes
from hashstore.kernels.hamming.planes import (
    FIRST_PICK,
    GROUP,
    NUMBER_WORDS,
    PICK_COUNT,
    add_planes,
    offer_marked,
    picks_length,
    slice_tile,
)
from hashstore.kernels.hamming.shortlist import Shortlists, radius_from
from hashstore.kernels.hamming.structs import TILE_ROWS
from hashstore.kernels.runtime.intrinsics import (
    from_word,
    popcount,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, any_set, full_adder, load, repeated

_DIGITS = 7
# A tile has its 64 planes, their complements, and a plane of zeros to pad a group.
_COMPLEMENTS, _ZEROS, _TILE_WORDS = 64 * WIDE_WORDS, 128 * WIDE_WORDS, 129 * WIDE_WORDS
# Tiles are taken three at a time, which shares a query's set-up and still fits in the L1 cache.
_TILES, _TILE_BITS = 3, 2
_PLANES_WORDS, _SUMS_WORDS = _TILES * _TILE_WORDS, _TILES * NUMBER_WORDS
# Tiles with a near code wait in a queue, since a branch after each could not be predicted.
_QUEUE = 64
_MARKS_WORDS = _QUEUE * WIDE_WORDS
# The place in a query's picks of the number of bits in which it differs from the query before.
_DIFFERING = 1


@routine
def scan_chained(
    codes: Codes, start: int, stop: int, queries: Any, pool: Any, found: Shortlists, picks: Any
) -> None:
    """The range is a whole number of tiles. This reorders `pool`, and overwrites `picks`."""
    _chain(queries, pool, (stop - start) // TILE_ROWS, picks)
    planes, sums = stack_array(_PLANES_WORDS, np.uint64), stack_array(_SUMS_WORDS, np.uint64)
    marks, marked = stack_array(_MARKS_WORDS, np.uint64), stack_array(_QUEUE, np.int64)
    first_row = start
    while first_row < stop:
        # A search for the k nearest starts with a wide radius, which its first tiles narrow.
        tiles = min(_TILES, (stop - first_row) // TILE_ROWS, (first_row - start) // TILE_ROWS + 1)
        for tile in range(tiles):
            own, counts = (
                from_word(planes, tile * _TILE_WORDS),
                from_word(sums, tile * NUMBER_WORDS),
            )
            slice_tile(codes, first_row + tile * TILE_ROWS, own, counts, np.int64(_DIGITS))
            for place in range(0, _COMPLEMENTS, WIDE_WORDS):
                store(own, _COMPLEMENTS + place, load(own, place) ^ repeated(-1))
            store(own, _ZEROS, repeated(0))
        bias = queued = 0  # The counts are the distances to a query of zeros.
        for slot in range(len(pool)):
            query, own_picks = pool[slot], from_word(picks, slot * picks_length(1))
            radius = radius_from(found, query, first_row)
            bias, earlier = max(63 - radius, 0), bias
            constant = bias - earlier - np.int64(own_picks[_DIFFERING])
            for tile in range(tiles):
                own, total = (
                    from_word(planes, tile * _TILE_WORDS),
                    from_word(sums, tile * NUMBER_WORDS),
                )
                near = _advance(own, own_picks, constant, total) | repeated(-np.int64(radius > 63))
                store(marks, queued * WIDE_WORDS, near)
                marked[np.uint64(queued)] = query << _TILE_BITS | tile
                queued += any_set(near)
            if queued > _QUEUE - _TILES or slot == len(pool) - 1:
                for place in range(queued):
                    query, tile = divmod(marked[place], 1 << _TILE_BITS)
                    row = first_row + tile * TILE_ROWS
                    own = from_word(marks, place * WIDE_WORDS)
                    offer_marked(codes, row, own, row, row + TILE_ROWS, queries, query, found)
                queued = 0
        first_row += tiles * TILE_ROWS


@inlined
def _advance(planes: Any, picks: Any, constant: int, total: Any) -> Any:
    """Add twice the picked planes, and a constant. Gives the complement of the top digit."""
    halves = stack_array(NUMBER_WORDS, np.uint64)
    end, initial = FIRST_PICK + np.int64(picks[PICK_COUNT]), from_word(total, WIDE_WORDS)
    add_planes(planes, picks, np.int64(FIRST_PICK), end, initial, halves, np.int64(_DIGITS - 1))
    value, added = load(total, 0), repeated(-(constant & 1))
    store(total, 0, value ^ added)
    carry = value & added
    for digit in range(1, _DIGITS):
        added = repeated(-(constant >> digit & 1))
        value, carry = full_adder(carry, load(halves, (digit - 1) * WIDE_WORDS), added)
        store(total, digit * WIDE_WORDS, value)
    return value ^ repeated(-1)


@inlined
def _chain(queries: Any, pool: Any, candidates: int, picks: Any) -> None:
    """Order the pool so that each query is near the one before, and list the planes between them.

    Each next query is the nearest among the following `candidates` queries.
    """
    last = 0
    for slot in range(len(pool)):
        best = 1 << 62
        for other in range(slot, min(slot + candidates, len(pool))):
            word = np.int64(queries[np.uint64(pool[np.uint64(other)])])
            best = min(best, popcount(word ^ last) << 32 | other)
        pool[slot], pool[best & 0xFFFFFFFF] = pool[best & 0xFFFFFFFF], pool[slot]
        word, own = np.int64(queries[pool[slot]]), from_word(picks, slot * picks_length(1))
        # A changed bit adds 1 to the distance of each code that now differs there, and takes 1 from
        # all others. So the scan adds twice the plane of those that differ, and subtracts 1 from
        # all.
        remaining, count = word ^ last, 0
        while remaining:
            bit = trailing_zeros(remaining)
            own[FIRST_PICK + count] = bit * WIDE_WORDS + (word >> bit & 1) * _COMPLEMENTS
            remaining = without_lowest_bit(remaining)
            count += 1
        own[_DIFFERING] = count
        while count % GROUP:
            own[FIRST_PICK + count] = _ZEROS
            count += 1
        own[PICK_COUNT], last = count, word
