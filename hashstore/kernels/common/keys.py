"""Finds the key of a row, and the rows of a key.

A row's key is either in a range, where keys count up with rows, or listed in an array. For a
string, what is listed is its 64-bit fingerprint. Range i is `(first row, first key, keys listed
before it)`, and ranges ascend in all three.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCTS
from hashstore.kernels.common.selection import count_up_to, is_dead
from hashstore.kernels.common.structs import HASH_TABLE
from hashstore.kernels.common.tables import bucket_span, hashed_posting, mix, table_at
from hashstore.kernels.runtime.intrinsics import array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

_RANGE = np.dtype([(name, np.int64) for name in ("first_row", "first_key", "listed_before")])
_RANGE_BYTES, _BYTES = _RANGE.itemsize, reads(types.uint8)

_RANGES, _INTEGERS, _FILLED = reads(types.int64, 2), reads(types.int64), writes(types.int64)


@inlined
def _ranged_before(ranges: Any, number: int, ranged_rows: int) -> int:
    """The rows in the ranges before range `number`, which may be one past the last."""
    if number == len(ranges):
        return ranged_rows
    return ranges[number].first_row - ranges[number].listed_before


@inlined
def _length(ranges: Any, number: int, ranged_rows: int) -> int:
    return _ranged_before(ranges, number + 1, ranged_rows) - _ranged_before(
        ranges, number, ranged_rows
    )


@inlined
def _row_of_listed(ranges: Any, position: int, ranged_rows: int) -> int:
    earlier_ranges = count_up_to(ranges["listed_before"], position)
    return position + _ranged_before(ranges, earlier_ranges, ranged_rows)


@kernel(types.void(_RANGES, _INTEGERS, types.int64, _INTEGERS, _FILLED))
def keys_of_rows(matrix: Any, listed: Any, row_count: int, rows: Any, keys: Any) -> None:
    ranges = array_in(matrix, 0, len(matrix), _RANGE)
    ranged_rows = row_count - len(listed)
    for i in range(len(rows)):
        number = count_up_to(ranges["first_row"], rows[i]) - 1
        if number >= 0:
            offset = rows[i] - ranges[number].first_row
            if offset < _length(ranges, number, ranged_rows):
                keys[i] = ranges[number].first_key + offset
                continue
        position = rows[i] - _ranged_before(ranges, number + 1, ranged_rows)
        keys[i] = listed[position] if 0 <= position < len(listed) else -1


@kernel(types.void(_INTEGERS, types.int64, _FILLED))
def key_postings(listed: Any, bucket_bits: int, postings: Any) -> None:
    for i in range(len(listed)):
        postings[i] = hashed_posting(mix(listed[i]), bucket_bits)


class _Keys(NamedTuple):
    """Together the tables index the first `covered` listed keys."""

    ranges: Any
    listed: Any
    row_count: int
    tables: Any
    covered: int
    tombstones: Any


@inlined
def _note(keys: _Keys, row: int, rows: Any, count: int) -> int:
    if not 0 <= row < keys.row_count or is_dead(keys.tombstones, row):
        return count
    if count < len(rows):
        rows[count] = row
    return count + 1


@inlined
def _find(keys: _Keys, key: int, rows: Any, count: int) -> int:
    """Put the live rows of a key in `rows` from `count` on, and return the new count.

    Rows that do not fit are still counted, so that the caller can make room and try again.
    """
    ranges, listed, tables = keys.ranges, keys.listed, keys.tables
    ranged_rows = keys.row_count - len(listed)
    number = count_up_to(ranges["first_key"], key) - 1
    if number >= 0:
        offset = key - ranges[number].first_key  # Negative if the difference overflows.
        if 0 <= offset < _length(ranges, number, ranged_rows):
            count = _note(keys, ranges[number].first_row + offset, rows, count)

    for t in range(len(tables)):
        table = table_at(tables[t].address, tables[t].bucket_bits, tables[t].postings)
        posting = hashed_posting(mix(key), tables[t].bucket_bits)
        start, stop = bucket_span(table, posting >> 32)
        for p in range(start, stop):
            if table.checks[p] == np.uint32(posting):
                position = tables[t].first_row + table.rows[p]
                if position < len(listed) and listed[position] == key:
                    count = _note(keys, _row_of_listed(ranges, position, ranged_rows), rows, count)

    unindexed = listed[keys.covered :]
    matches = 0
    for p in range(len(unindexed)):  # This loop is vectorised, and usually finds no match.
        matches += unindexed[p] == key
    for p in range(len(unindexed) if matches else 0):
        if unindexed[p] == key:
            count = _note(keys, _row_of_listed(ranges, keys.covered + p, ranged_rows), rows, count)
    return count


# A snapshot's ranges and listed keys as bytes, its rows, tables, keys covered, and tombstones.
_STORED = (_BYTES, _BYTES, types.int64, STRUCTS, types.int64, reads(types.uint64))


@inlined
def _keys_of(ranges: Any, listed: Any, rows: int, tables: Any, covered: int, dead: Any) -> _Keys:
    return _Keys(
        array_in(ranges, 0, len(ranges) // _RANGE_BYTES, _RANGE),
        array_in(listed, 0, len(listed) // 8, np.int64),
        rows,
        array_in(tables, 0, len(tables), HASH_TABLE),
        covered,
        dead,
    )


@kernel(types.int64(*_STORED, _INTEGERS, writes(types.int64, 2)))
def find_rows(
    ranges: Any,
    listed: Any,
    rows: int,
    tables: Any,
    covered: int,
    dead: Any,
    wanted: Any,
    found: Any,
) -> int:
    """Fill the columns of `found` with a position in `wanted` and a live row of that key.

    Returns the number of such pairs, which may be more than `found` has room for.
    """
    keys, count = _keys_of(ranges, listed, rows, tables, covered, dead), 0
    for i in range(len(wanted)):
        before, count = count, _find(keys, wanted[i], found[1], count)
        for place in range(before, min(count, found.shape[1])):
            found[0, place] = i
    return count


# It keeps the GIL, since handing that to another thread would take far longer than the look-up.
@kernel(types.int64(*_STORED, types.int64), nogil=False)
def find_row(
    ranges: Any, listed: Any, rows: int, tables: Any, covered: int, dead: Any, key: int
) -> int:
    """The live row of one key: -1 if there is none, and -2 if there are several."""
    keys = _keys_of(ranges, listed, rows, tables, covered, dead)
    for own in keys.tables:  # Prefetch, so that the tables' cache misses overlap.
        table = table_at(own.address, own.bucket_bits, own.postings)
        prefetch(table.offsets, hashed_posting(mix(key), own.bucket_bits) >> 32)
    found = stack_array(1, np.int64)
    count = _find(keys, key, found, 0)
    return found[0] if count == 1 else -1 if count == 0 else -2
