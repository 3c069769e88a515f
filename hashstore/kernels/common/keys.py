"""Finds the key of a row, and the rows of a key.

A row's key is either in a range, where keys count up with rows, or listed in an array. For a
string, what is listed is its 64-bit fingerprint. Range i is `(first row, first key, keys listed
before it)`, and ranges ascend in all three.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.selection import count_up_to, is_dead
from hashstore.kernels.common.tables import bucket_span, hashed_posting, mix, table_at
from hashstore.kernels.runtime.intrinsics import array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

_RANGE = np.dtype([(name, np.int64) for name in ("first_row", "first_key", "listed_before")])
# `start` is the position, among the listed keys, of the first that the table has.
_TABLE = np.dtype([(name, np.int64) for name in ("address", "bucket_bits", "postings", "start")])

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
                position = tables[t].start + table.rows[p]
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


@kernel(
    types.int64(
        _RANGES,
        _INTEGERS,
        types.int64,
        reads(types.int64, 2),
        types.int64,
        reads(types.uint64),
        _INTEGERS,
        writes(types.int64, 2),
    )
)
def find_rows(
    ranges: Any,
    listed: Any,
    row_count: int,
    tables: Any,
    covered: int,
    tombstones: Any,
    wanted: Any,
    found: Any,
) -> int:
    """Fill the columns of `found` with a position in `wanted` and a live row of that key.

    Returns the number of such pairs, which may be more than `found` has room for.
    """
    keys = _Keys(
        array_in(ranges, 0, len(ranges), _RANGE),
        listed,
        row_count,
        array_in(tables, 0, len(tables), _TABLE),
        covered,
        tombstones,
    )
    count = 0
    for i in range(len(wanted)):
        before, count = count, _find(keys, wanted[i], found[1], count)
        for place in range(before, min(count, found.shape[1])):
            found[0, place] = i
    return count


# It keeps the GIL, since handing that to another thread would take far longer than the look-up.
@kernel(types.int64(*[types.int64] * 11), nogil=False)
def find_row(
    ranges_address: int,
    range_count: int,
    listed_address: int,
    listed_count: int,
    row_count: int,
    tables_address: int,
    table_count: int,
    covered: int,
    tombstones_address: int,
    tombstone_words: int,
    key: int,
) -> int:
    """The live row of one key: -1 if there is none, and -2 if there are several.

    It takes addresses, since they are quicker to pass than arrays.
    """
    keys = _Keys(
        array_at(ranges_address, range_count, _RANGE),
        array_at(listed_address, listed_count, np.int64),
        row_count,
        array_at(tables_address, table_count, _TABLE),
        covered,
        array_at(tombstones_address, tombstone_words, np.uint64),
    )
    for t in range(table_count):  # Prefetch, so that the tables' cache misses overlap.
        table = table_at(
            keys.tables[t].address, keys.tables[t].bucket_bits, keys.tables[t].postings
        )
        prefetch(table.offsets, hashed_posting(mix(key), keys.tables[t].bucket_bits) >> 32)
    rows = stack_array(1, np.int64)
    count = _find(keys, key, rows, 0)
    return rows[0] if count == 1 else -1 if count == 0 else -2
