"""Builds and scans stored bit planes. A query reads only the planes that it adds.

A slab holds the planes of a range of rows, strip after strip. Within a strip each plane is one run
of memory. A search reads sixteen such runs side by side, and keeps the strip's sums in cache.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.hamming.metric import Codes
from hashstore.kernels.hamming.nearness import (
    has_enough_overlap,
    keep_near_by_tanimoto,
    least_similarity,
    near_by_hamming,
    start_hamming_sum,
)
from hashstore.kernels.hamming.planes import (
    FIRST_PICK,
    GROUP,
    NUMBER_WORDS,
    PICK_COUNT,
    QUERY_ONES,
    add_planes,
    digits_to_count,
    offer_marked,
    slice_tile,
)
from hashstore.kernels.hamming.shortlist import Shortlists, radius_from, tighten
from hashstore.kernels.hamming.structs import (
    HAMMING,
    MOST_DIGITS,
    SLAB_HEADER_BYTES,
    STRIP_ROWS,
    TILE_ROWS,
)
from hashstore.kernels.runtime.intrinsics import array_at, from_word, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, any_set, load, repeated

_STRIP_TILES = STRIP_ROWS // TILE_ROWS
_STREAMS = 2 * GROUP
# A search's scratch: a run of zeros, to pad a group of planes, and then each tile's sum.
_ZEROS_WORDS = _STRIP_TILES * WIDE_WORDS
SUMS_WORDS = _ZEROS_WORDS + _STRIP_TILES * NUMBER_WORDS


class _Strip(NamedTuple):
    planes: Any  # The codes' planes, and then the digits of their counts.
    tiles: int
    digits: int  # Of the counts. Tanimoto leaves out those that are zero all through the slab.


@kernel(
    types.int64(
        reads(types.uint64), types.int64, types.int64, writes(types.uint64), writes(types.uint64)
    )
)
def fill_strip(data: Any, words: int, bits: int, tile_planes: Any, strip: Any) -> int:
    """Write the first `bits` planes of whole tiles of codes, then the digits of their counts.

    Returns how many digits the greatest count has.
    """
    codes = Codes(data, words, bits, HAMMING)
    tiles, digits, used = len(data) // (words * TILE_ROWS), digits_to_count(bits), 0
    counts = stack_array(NUMBER_WORDS, np.uint64)
    for tile in range(tiles):
        slice_tile(codes, tile * TILE_ROWS, tile_planes, counts, digits)
        for plane in range(bits):
            store(strip, (plane * tiles + tile) * WIDE_WORDS, load(tile_planes, plane * WIDE_WORDS))
        for digit in range(digits):
            value = load(counts, digit * WIDE_WORDS)
            store(strip, ((bits + digit) * tiles + tile) * WIDE_WORDS, value)
            used = max(used, (digit + 1) * any_set(value))
    return used


@routine
def scan_strip(
    codes: Codes,
    slab: Any,
    first_row: int,
    start: int,
    stop: int,
    queries: Any,
    query: int,
    picks: Any,
    scratch: Any,
    found: Shortlists,
) -> None:
    """Offer the rows from `start` to `stop` in the strip that begins at `first_row`."""
    strip, query_ones = _strip_at(codes, slab, first_row), np.int64(picks[QUERY_ONES])
    by_hamming, run = codes.metric == HAMMING, strip.tiles * WIDE_WORDS
    digits = strip.digits if by_hamming else digits_to_count(query_ones)
    hopeful = stack_array(_STRIP_TILES, np.int64)
    radius = radius_from(found, query, first_row)
    if radius < 0:
        return
    count = _sum_picked(codes, strip, picks, digits, radius, scratch, hopeful)

    marks = stack_array(WIDE_WORDS, np.uint64)
    for tile in hopeful[:count]:
        total = scratch[_ZEROS_WORDS + tile * digits * WIDE_WORDS :]
        counts = strip.planes[codes.planes * run + tile * WIDE_WORDS :]
        row = first_row + tile * TILE_ROWS
        radius = radius_from(found, query, row)  # It may have shrunk since.
        store(marks, 0, _may_be_near(codes, total, digits, counts, query_ones, radius))
        if not by_hamming and any_set(load(marks, 0)):
            similarity = least_similarity(radius)
            keep_near_by_tanimoto(
                marks, total, digits, counts, run, strip.digits, query_ones, similarity
            )
        if any_set(load(marks, 0)):
            offer_marked(codes, row, marks, start, stop, queries, query, found)
    tighten(found, query)


@inlined
def _strip_at(codes: Codes, slab: Any, first_row: int) -> _Strip:
    digits = digits_to_count(codes.planes)
    tiles = min(-((first_row - slab.stop) // TILE_ROWS), _STRIP_TILES)
    address = slab.address + (first_row - slab.start) // 8 * (codes.planes + digits)
    planes = array_at(address, (codes.planes + digits) * tiles * WIDE_WORDS, np.uint64)
    if codes.metric != HAMMING:
        digits = min(digits, np.int64(array_at(slab.address - SLAB_HEADER_BYTES, 1, np.uint8)[0]))
    return _Strip(planes, tiles, digits)


@inlined
def _may_be_near(
    codes: Codes, total: Any, digits: int, counts: Any, query_ones: int, radius: int
) -> Any:
    if codes.metric == HAMMING:
        return near_by_hamming(total, counts, digits, query_ones, codes.planes, radius)
    return has_enough_overlap(total, digits, query_ones, least_similarity(radius))


@inlined
def _sum_picked(
    codes: Codes, strip: _Strip, picks: Any, digits: int, radius: int, scratch: Any, hopeful: Any
) -> int:
    """Add the picked planes for each tile. List and count the tiles that may have a near code.

    Each pass over the tiles adds sixteen planes, and prefetches those of the next pass. The sums
    are started in the first pass and tested in the last, so that this work overlaps the fetching.
    """
    planes, run = strip.planes, strip.tiles * WIDE_WORDS
    by_hamming, query_ones = codes.metric == HAMMING, np.int64(picks[QUERY_ONES])
    picked, listed = np.int64(picks[PICK_COUNT]), 0
    for tile in range(max(strip.tiles, MOST_DIGITS)):
        store(scratch, tile * WIDE_WORDS, repeated(0))
    zeros = (np.int64(scratch.ctypes.data) - np.int64(planes.ctypes.data)) // 8
    places, coming = stack_array(_STREAMS, np.int64), stack_array(_STREAMS, np.int64)
    for first in range(0, picked, _STREAMS):
        is_last = first + _STREAMS >= picked
        for stream in range(_STREAMS):
            places[stream] = _place(codes, strip, picks, first + stream, 0, zeros)
            following = stream if is_last else first + _STREAMS + stream
            coming[stream] = _place(codes, strip, picks, following, len(planes) * is_last, zeros)
        for tile in range(strip.tiles):
            own = from_word(planes, tile * WIDE_WORDS)
            total = initial = from_word(scratch, _ZEROS_WORDS + tile * digits * WIDE_WORDS)
            counts = from_word(own, codes.planes * run)
            for stream in range(_STREAMS):
                prefetch(own, coming[stream])
            if first == 0 and by_hamming:
                start_hamming_sum(counts, run, digits, total)
            elif first == 0:
                initial = scratch
            add_planes(
                own, places, np.int64(0), min(picked - first, _STREAMS), initial, total, digits
            )
            if not is_last:
                continue
            is_hopeful = any_set(_may_be_near(codes, total, digits, counts, query_ones, radius))
            hopeful[listed] = tile
            listed += is_hopeful
            if by_hamming or is_hopeful:  # Hamming begins the next strip with its counts.
                for digit in range(strip.digits):
                    prefetch(counts, len(planes) * by_hamming + digit * run)
    return listed


@inlined
def _place(codes: Codes, strip: _Strip, picks: Any, number: int, offset: int, zeros: int) -> int:
    """Where a picked plane begins, in this strip or in the one `offset` words later.

    A pick that is only padding gets `zeros`, the place of a run of zeros.
    """
    if number >= picks[PICK_COUNT] or picks[FIRST_PICK + number] >= codes.planes * WIDE_WORDS:
        return zeros
    return offset + np.int64(picks[FIRST_PICK + number]) * strip.tiles
