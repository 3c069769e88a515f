"""Finds the rows that collide with a query in distance-based hash tables, and ranks them.

A row of `derived` starts with an object's signature: `WORDS` words of hash bits. A table's hash
function takes some bits of one word, and its check word is the low half of another. A row collides
when its hash equals the query's and its check word differs in few enough bits. A segment's rows are
found by probing its tables, and rows in the tail by reading their signatures. Both apply that same
test, so the result does not depend on where a row is.

A candidate is one integer that sorts best first: differing bits `<< ROW_BITS | row`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.common.selection import Selection, is_selected, selection_at
from hashstore.kernels.common.tables import bucket_span, hashed_posting, mix, table_at
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    lanes_within,
    popcount,
    prefetch,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes

WORDS = 16
ROW_BITS = 40
# The columns of a table's description in `functions`.
_HASH_WORD, _HASH_MASK, _CHECK_WORD, _CHECK_BUDGET = range(4)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_TILE = 64
_TILE_WORDS = _TILE * WORDS
_WAITING = 64
_WAITING_ROOM = _WAITING + LANES
_AHEAD = 16


class Gathering(NamedTuple):
    derived: Any
    signature: Any
    selection: Selection
    seen: Any
    candidates: Any


@inlined
def _posting(signature: Any, function: Any, bucket_bits: int) -> int:
    hashed = mix(signature[function[_HASH_WORD]] & np.uint64(function[_HASH_MASK]))
    bucket = hashed_posting(hashed, bucket_bits) >> 32
    return bucket << 32 | np.int64(signature[function[_CHECK_WORD]] & _LOW_HALF)


@inlined
def _differing_bits(derived: Any, row: int, signature: Any) -> int:
    count = 0
    for word in range(WORDS):
        count += popcount(derived[np.uint64(row), word] ^ signature[word])
    return count


@inlined
def _prefetch_signature(derived: Any, row: int) -> None:
    for word in (0, WORDS // 2, WORDS - 1):
        prefetch(derived, row * derived.shape[1] + word)


@inlined
def _accept(gathering: Gathering, row: int, count: int) -> int:
    if gathering.seen[row] or not is_selected(gathering.selection, row):
        return count
    gathering.seen[row] = True
    differing = _differing_bits(gathering.derived, row, gathering.signature)
    gathering.candidates[count] = differing << ROW_BITS | row
    return count + 1


@routine
def _accept_equal_hashes(gathering: Gathering, functions: Any, waiting: Any, count: int) -> int:
    """Accept the waiting rows whose hash really equals the query's: hashes can share a bucket.

    Rows wait in a list so that their signatures have time to be prefetched.
    """
    for entry in waiting:
        row, number = entry >> 8, entry & 255
        word = functions[number, _HASH_WORD]
        differing = gathering.derived[row, word] ^ gathering.signature[word]
        if differing & np.uint64(functions[number, _HASH_MASK]) == 0:
            count = _accept(gathering, row, count)
    return count


@routine
def _probe(gathering: Gathering, functions: Any, tables: Any, count: int) -> tuple[int, int]:
    """Probe one segment. Returns the number of candidates, and of postings examined."""
    waiting = stack_array(_WAITING_ROOM, np.int64)
    waits = examined = 0
    for number in range(len(functions)):
        address, bucket_bits = tables[number, 0], tables[number, 1]
        bucket = _posting(gathering.signature, functions[number], bucket_bits) >> 32
        prefetch(table_at(address, bucket_bits, tables[number, 2]).offsets, bucket)
    for number in range(len(functions)):
        table = table_at(tables[number, 0], tables[number, 1], tables[number, 2])
        posting = _posting(gathering.signature, functions[number], tables[number, 1])
        start, stop = bucket_span(table, posting >> 32)
        examined += stop - start
        check, budget = np.uint32(posting), np.int32(functions[number, _CHECK_BUDGET])
        for block in range(start, stop, LANES):
            lanes = lanes_within(table.checks, block, check, budget)
            lanes &= (1 << min(stop - block, LANES)) - 1
            while lanes:
                row = tables[number, 3] + np.int64(table.rows[block + trailing_zeros(lanes)])
                lanes = without_lowest_bit(lanes)
                if row < len(gathering.derived) and not gathering.seen[row]:
                    _prefetch_signature(gathering.derived, row)
                    waiting[waits] = row << 8 | number
                    waits += 1
            if waits >= _WAITING:
                count = _accept_equal_hashes(gathering, functions, waiting[:waits], count)
                waits = 0
    return _accept_equal_hashes(gathering, functions, waiting[:waits], count), examined


@routine
def _filter(gathering: Gathering, functions: Any, start: int, count: int) -> int:
    """Test the rows from `start` on, 64 at a time, so that the test of a function is vectorised."""
    derived = gathering.derived
    planes = stack_array(_TILE_WORDS, np.uint64)
    collides = stack_array(_TILE, np.int64)
    planes[:] = 0
    for first in range(start, len(derived), _TILE):
        size = min(_TILE, len(derived) - first)
        for i in range(size):
            _prefetch_signature(derived, first + i + _AHEAD)
            for word in range(WORDS):
                own = derived[np.uint64(first + i), word]
                planes[np.uint64(word * _TILE + i)] = own ^ gathering.signature[word]
        collides[:] = 0
        for function in functions:
            hash_plane, check_plane = function[_HASH_WORD] * _TILE, function[_CHECK_WORD] * _TILE
            mask, budget = np.uint64(function[_HASH_MASK]), function[_CHECK_BUDGET]
            for i in range(_TILE):
                equal = planes[np.uint64(hash_plane + i)] & mask == 0
                close = popcount(planes[np.uint64(check_plane + i)] & _LOW_HALF) <= budget
                collides[i] |= np.int64(equal & close)
        for i in range(size):
            if collides[i]:
                count = _accept(gathering, first + i, count)
    return count


@kernel(
    types.UniTuple(types.int64, 2)(
        reads(types.uint64, 2),
        reads(types.uint64),
        reads(types.int64, 2),
        reads(types.int64, 3),
        types.int64,
        reads(types.uint64),
        STRUCT,
        writes(types.boolean),
        writes(types.int64),
    )
)
def gather(
    derived: Any,
    signature: Any,
    functions: Any,
    tables: Any,
    tail_start: int,
    tombstones: Any,
    selection: Any,
    seen: Any,
    candidates: Any,
) -> tuple[int, int]:
    """List the selected rows that collide under any of `functions` and are not yet `seen`.

    `tables[segment, function]` is a HASH_TABLE struct. Returns the
    number of candidates, and of postings and rows examined.
    """
    selected = selection_at(address_of(selection), tombstones)
    gathering = Gathering(derived, signature, selected, seen, candidates)
    count, examined = np.int64(0), max(len(derived) - tail_start, 0)
    for segment in range(len(tables)):
        count, postings = _probe(gathering, functions, tables[segment], count)
        examined += postings
    return _filter(gathering, functions, tail_start, count), examined


@kernel(types.void(reads(types.uint64, 2), reads(types.int64), types.int64, writes(types.int64)))
def fill_postings(derived: Any, function: Any, bucket_bits: int, postings: Any) -> None:
    for row in range(len(derived)):
        ahead = (row + _AHEAD) * derived.shape[1]
        prefetch(derived, ahead + function[_HASH_WORD])
        prefetch(derived, ahead + function[_CHECK_WORD])
        postings[row] = _posting(derived[row], function, bucket_bits)


@kernel(types.void(reads(types.uint64, 2), reads(types.uint64), writes(types.int64)))
def count_differing_bits(derived: Any, signature: Any, counts: Any) -> None:
    for row in range(len(derived)):
        _prefetch_signature(derived, row + _AHEAD)
        counts[row] = _differing_bits(derived, row, signature)
