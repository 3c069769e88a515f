"""Arithmetic on bit planes, where one logical operation works on one bit of each of 512 codes.

Both metrics follow from two numbers: the count of a code's ones, `|x|`, and its overlap with the
query, `|q & x|`. The overlap is the sum of the planes at which the query has a one. A sum is a
binary number for each code, kept as a plane for each digit, lowest first. Carry-save adders build
it, which pass a carry to the higher digits only once for many planes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.hamming.metric import Codes, differing_bits, distance
from hashstore.kernels.hamming.nearness import adds_zeros
from hashstore.kernels.hamming.shortlist import Shortlists, offer, radius_of
from hashstore.kernels.hamming.structs import HAMMING, MOST_DIGITS, TILE_ROWS
from hashstore.kernels.runtime.intrinsics import (
    from_word,
    leading_zeros,
    popcount,
    prefetch,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, full_adder, load, repeated, set_lanes

GROUP = 8  # Planes that one round of adders takes.
NUMBER_WORDS = MOST_DIGITS * WIDE_WORDS
# A query's picks are the list of planes to add for it. The list starts with their number, padding
# included, and the query's count of ones. Then comes each plane's place in a tile.
PICK_COUNT, QUERY_ONES, FIRST_PICK = range(3)


@inlined
def picks_length(words: int) -> int:
    """The 32-bit entries in one query's picks. It is even, so they fill whole 64-bit words."""
    return FIRST_PICK + 64 * words


@inlined
def digits_to_count(bits: int) -> int:
    """The binary digits of a count up to `bits`. The adders always use at least four."""
    return 64 - leading_zeros(bits | 8)


@routine
def pick_planes(codes: Codes, queries: Any, query: int, picks: Any) -> None:
    """List the planes to add for a query."""
    words = codes.words
    ones = count = 0
    for word in range(words):
        ones += popcount(queries[query * words + word])
    by_zeros = codes.metric == HAMMING and adds_zeros(ones, codes.planes)
    for word in range(words):
        remaining = np.int64(queries[query * words + word]) ^ -np.int64(by_zeros)
        while remaining:
            plane = 64 * word + trailing_zeros(remaining)
            picks[FIRST_PICK + count] = plane * WIDE_WORDS
            remaining = without_lowest_bit(remaining)
            count += plane < codes.planes
    while count % GROUP or not count:
        picks[FIRST_PICK + count] = 64 * words * WIDE_WORDS
        count += 1
    picks[PICK_COUNT], picks[QUERY_ONES] = count, ones


@routine
def slice_tile(codes: Codes, tile: int, planes: Any, counts: Any, digits: int) -> None:
    """Turn the 512 codes from row `tile` on into planes, and put their counts of ones in `counts`.

    Bit i of word w of plane b becomes bit b of row `tile + 64 * w + i`.
    """
    data, words = codes.data, codes.words
    for row in range(64):  # Reads and writes whole cache lines.
        for word in range(words):
            prefetch(data, (tile + TILE_ROWS + WIDE_WORDS * row) * words + WIDE_WORDS * word)
            for lane in range(WIDE_WORDS):
                source = np.uint64((tile + 64 * lane + row) * words + word)
                planes[np.uint64(word * TILE_ROWS + WIDE_WORDS * row + lane)] = data[source]
    every_plane = stack_array(64, np.uint32)
    for plane in range(64):
        every_plane[plane] = plane * WIDE_WORDS
    for digit in range(digits):
        store(counts, digit * WIDE_WORDS, repeated(0))
    for word in range(words):
        block = from_word(planes, word * TILE_ROWS)
        _transpose(block)
        add_planes(block, every_plane, np.int64(0), np.int64(64), counts, counts, digits)


@inlined
def _transpose(block: Any) -> None:
    """Transpose eight 64 by 64 bit matrices side by side, by swapping ever smaller blocks."""
    for first in range(8):
        _swap_eight_rows(block, first, np.int64(8))
    for first in range(0, 64, 8):
        _swap_eight_rows(block, first, np.int64(1))


@inlined
def _swap_eight_rows(block: Any, first: int, apart: int) -> None:
    """Do the three rounds of swaps that involve only these eight rows, within registers."""
    at, step = first * WIDE_WORDS, apart * WIDE_WORDS
    a, e = _swap(load(block, at), load(block, at + 4 * step), 4 * apart)
    b, f = _swap(load(block, at + step), load(block, at + 5 * step), 4 * apart)
    c, g = _swap(load(block, at + 2 * step), load(block, at + 6 * step), 4 * apart)
    d, h = _swap(load(block, at + 3 * step), load(block, at + 7 * step), 4 * apart)
    _swap_four_rows(block, at, a, b, c, d, apart)
    _swap_four_rows(block, at + 4 * step, e, f, g, h, apart)


@inlined
def _swap_four_rows(block: Any, at: int, a: Any, b: Any, c: Any, d: Any, apart: int) -> None:
    a, c = _swap(a, c, 2 * apart)
    b, d = _swap(b, d, 2 * apart)
    a, b = _swap(a, b, apart)
    c, d = _swap(c, d, apart)
    store(block, at, a)
    store(block, at + apart * WIDE_WORDS, b)
    store(block, at + 2 * apart * WIDE_WORDS, c)
    store(block, at + 3 * apart * WIDE_WORDS, d)


@inlined
def _swap(upper: Any, lower: Any, width: int) -> tuple[Any, Any]:
    """Exchange the odd fields of so many bits in one row with the even fields in the other."""
    even_fields = repeated(np.int64(np.uint64(-1) // np.uint64((1 << width) + 1)))
    swapped = ((upper >> repeated(width)) ^ lower) & even_fields
    return upper ^ (swapped << repeated(width)), lower ^ swapped


@inlined
def _add_four(planes: Any, picks: Any, at: int, ones: Any, twos: Any) -> tuple[Any, Any, Any]:
    """Add four picked planes to the two lowest digits; also gives the carry out of them."""
    place = np.uint64(at)
    ones, first = full_adder(
        ones, load(planes, picks[place]), load(planes, picks[place + np.uint64(1)])
    )
    ones, second = full_adder(
        ones, load(planes, picks[place + np.uint64(2)]), load(planes, picks[place + np.uint64(3)])
    )
    twos, carry = full_adder(twos, first, second)
    return ones, twos, carry


@inlined
def _add_eight(
    planes: Any, picks: Any, at: int, ones: Any, twos: Any, fours: Any
) -> tuple[Any, Any, Any, Any]:
    ones, twos, first = _add_four(planes, picks, at, ones, twos)
    ones, twos, second = _add_four(planes, picks, at + 4, ones, twos)
    fours, carry = full_adder(fours, first, second)
    return ones, twos, fours, carry


@inlined
def add_planes(
    planes: Any, picks: Any, at: int, end: int, initial: Any, total: Any, digits: int
) -> None:
    """Set `total` to `initial` plus the planes at `picks[at:end]`, which are whole groups."""
    ones, twos = load(initial, 0), load(initial, WIDE_WORDS)
    fours, eights = load(initial, 2 * WIDE_WORDS), load(initial, 3 * WIDE_WORDS)
    for digit in range(4, digits):
        store(total, digit * WIDE_WORDS, load(initial, digit * WIDE_WORDS))
    while at < end:
        ones, twos, fours, carry = _add_eight(planes, picks, at, ones, twos, fours)
        other = repeated(0)
        if at + GROUP < end:
            ones, twos, fours, other = _add_eight(planes, picks, at + GROUP, ones, twos, fours)
        eights, carry = full_adder(eights, carry, other)
        for digit in range(4, digits):
            held = load(total, digit * WIDE_WORDS)
            store(total, digit * WIDE_WORDS, held ^ carry)
            carry = held & carry
        at += 2 * GROUP
    store(total, 0, ones)
    store(total, WIDE_WORDS, twos)
    store(total, 2 * WIDE_WORDS, fours)
    store(total, 3 * WIDE_WORDS, eights)


@routine
def offer_marked(
    codes: Codes,
    tile: int,
    marks: Any,
    start: int,
    stop: int,
    queries: Any,
    query: int,
    found: Shortlists,
) -> None:
    """Measure the marked rows of a tile from `start` to `stop`, and offer the near ones."""
    lanes = set_lanes(load(marks, 0))
    is_one_word = codes.words == 1 and codes.metric == HAMMING
    while lanes:  # One loop, since the ends of nested ones could not be predicted.
        lane = np.uint64(trailing_zeros(lanes))
        remaining = np.int64(marks[lane])
        row = tile + 64 * np.int64(lane) + trailing_zeros(remaining)
        remaining = without_lowest_bit(remaining)
        marks[lane] = remaining
        lanes &= lanes - np.int64(remaining == 0)
        if start <= row < stop:
            if is_one_word:  # The general loop would take longer to start than to run.
                measured = differing_bits(codes.data, row, queries, query, 1)
            else:
                measured = distance(codes, row, queries, query)
            if measured <= radius_of(found, query):
                offer(found, query, row, measured)
