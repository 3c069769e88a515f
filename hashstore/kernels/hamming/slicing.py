"""Compares many queries with every code of a range, a tile of bit planes at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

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
    NUMBER_WORDS,
    PICK_COUNT,
    QUERY_ONES,
    add_planes,
    digits_to_count,
    offer_marked,
    picks_length,
    slice_tile,
)
from hashstore.kernels.hamming.shortlist import Shortlists, radius_from
from hashstore.kernels.hamming.structs import TANIMOTO, TILE_ROWS
from hashstore.kernels.runtime.intrinsics import (
    from_word,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, any_set, load, repeated

# The tiles of short codes are taken several at a time, so that they share each query's set-up.
_WORDS_TOGETHER = 4
_NUMBERS_WORDS, _MARKS_WORDS = _WORDS_TOGETHER * NUMBER_WORDS, _WORDS_TOGETHER * WIDE_WORDS


class Slicing(NamedTuple):
    slabs: Any  # The stored planes, in order of rows.
    planes: Any  # Scratch: the planes of the tiles that are being scanned.
    picks: Any  # Scratch: for each query, the planes to add.
    sums: Any  # Scratch for stored planes.


@inlined
def planes_length(words: int) -> int:
    return _tiles_together(words) * _tile_length(words)


@inlined
def _tiles_together(words: int) -> int:
    return max(_WORDS_TOGETHER // words, 1)


@inlined
def _tile_length(words: int) -> int:
    return (64 * words + 1) * WIDE_WORDS  # The last plane stays zero, to pad a group.


@routine
def scan_sliced(
    codes: Codes,
    start: int,
    stop: int,
    queries: Any,
    pool: Any,
    found: Shortlists,
    slicing: Slicing,
) -> None:
    """The range is a whole number of tiles, and the queries' planes have been picked."""
    digits, together = digits_to_count(codes.planes), _tiles_together(codes.words)
    counts = stack_array(_NUMBERS_WORDS, np.uint64)
    first = start
    while first < stop:
        # A search for the k nearest starts with a wide radius, which its first tiles narrow.
        tiles = min(together, (stop - first) // TILE_ROWS, (first - start) // TILE_ROWS + 1)
        for tile in range(tiles):
            planes = slicing.planes[tile * _tile_length(codes.words) :]
            slice_tile(
                codes, first + tile * TILE_ROWS, planes, counts[tile * NUMBER_WORDS :], digits
            )
            store(planes, 64 * codes.words * WIDE_WORDS, repeated(0))
        if codes.metric == TANIMOTO:
            for tile in range(tiles):
                _tanimoto_tile(codes, first, tile, counts, digits, queries, pool, found, slicing)
        else:
            _hamming_tiles(codes, first, tiles, counts, digits, queries, pool, found, slicing)
        first += tiles * TILE_ROWS


@inlined
def _picked(slicing: Slicing, slot: int, words: int) -> tuple[int, int, int]:
    """A query's count of ones, and where its picks begin and end."""
    own = slot * picks_length(words)
    count = np.int64(slicing.picks[np.uint64(own + PICK_COUNT)])
    ones = np.int64(slicing.picks[np.uint64(own + QUERY_ONES)])
    return ones, own + FIRST_PICK, own + FIRST_PICK + count


@inlined
def _hamming_tiles(
    codes: Codes,
    first_row: int,
    tiles: int,
    counts: Any,
    digits: int,
    queries: Any,
    pool: Any,
    found: Shortlists,
    slicing: Slicing,
) -> None:
    initial, total = stack_array(_NUMBERS_WORDS, np.uint64), stack_array(NUMBER_WORDS, np.uint64)
    marks = stack_array(_MARKS_WORDS, np.uint64)
    for tile in range(tiles):
        number = tile * NUMBER_WORDS
        start_hamming_sum(from_word(counts, number), WIDE_WORDS, digits, from_word(initial, number))
    for slot in range(len(pool)):
        query = pool[slot]
        radius = radius_from(found, query, first_row)
        if radius < 0:
            continue
        ones, first, last = _picked(slicing, slot, codes.words)
        marked_tiles = 0
        for tile in range(tiles):
            planes = from_word(slicing.planes, tile * _tile_length(codes.words))
            start = from_word(initial, tile * NUMBER_WORDS)
            add_planes(planes, slicing.picks, first, last, start, total, digits)
            own_counts = from_word(counts, tile * NUMBER_WORDS)
            near = near_by_hamming(total, own_counts, digits, ones, codes.planes, radius)
            store(marks, tile * WIDE_WORDS, near)
            marked_tiles |= np.int64(any_set(near)) << tile
        while marked_tiles:
            tile = trailing_zeros(marked_tiles)
            marked_tiles = without_lowest_bit(marked_tiles)
            row, own = first_row + tile * TILE_ROWS, from_word(marks, tile * WIDE_WORDS)
            offer_marked(codes, row, own, row, row + TILE_ROWS, queries, query, found)


@inlined
def _tanimoto_tile(
    codes: Codes,
    first_row: int,
    tile: int,
    every_count: Any,
    digits: int,
    queries: Any,
    pool: Any,
    found: Shortlists,
    slicing: Slicing,
) -> None:
    planes = from_word(slicing.planes, tile * _tile_length(codes.words))
    counts, row = from_word(every_count, tile * NUMBER_WORDS), first_row + tile * TILE_ROWS
    zero, overlap = stack_array(NUMBER_WORDS, np.uint64), stack_array(NUMBER_WORDS, np.uint64)
    marks = stack_array(WIDE_WORDS, np.uint64)
    for digit in range(digits):
        store(zero, digit * WIDE_WORDS, repeated(0))
    while digits and not any_set(load(counts, (digits - 1) * WIDE_WORDS)):
        digits -= 1
    for slot in range(len(pool)):
        query = pool[slot]
        ones, first, last = _picked(slicing, slot, codes.words)
        length, similarity = digits_to_count(ones), least_similarity(radius_from(found, query, row))
        add_planes(planes, slicing.picks, first, last, zero, overlap, length)
        near = has_enough_overlap(overlap, length, ones, similarity)
        if any_set(near):
            store(marks, 0, near)
            keep_near_by_tanimoto(
                marks, overlap, length, counts, WIDE_WORDS, digits, ones, similarity
            )
            offer_marked(codes, row, marks, row, row + TILE_ROWS, queries, query, found)
