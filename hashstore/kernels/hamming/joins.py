"""All close pairs between two tables of codes, and the codes that are equal."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.tables import bucket_span, mix, table_at
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    lanes_within,
    popcount,
    prefetch,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

# `rules` has a row for each table so far: the most bits that may differ in its bucket, and the most
# in its bucket and check word together. `table_bits` has a mask of each of those sets of bits.
RADIUS, BUDGET = range(2)
# A cursor: where to go on, and the bucket at which to stop.
BUCKET, MASK, POSTING, LAST_BUCKET = range(4)

# The kernel returns after this many comparisons, so that Python can notice Ctrl-C.
_QUOTA = 1 << 26
_CODES, _INTEGERS, _FILLED = reads(types.uint64, 2), reads(types.int64), writes(types.int64)


@inlined
def _found_earlier(left: Any, right: Any, rules: Any, table_bits: Any) -> bool:
    """Whether a table before the last of `rules` passes this pair, and so has reported it."""
    for rule in range(len(rules) - 1):
        in_bucket = in_posting = 0
        for word in range(len(left)):
            differing = left[word] ^ right[word]
            in_bucket += popcount(differing & table_bits[rule, RADIUS, word])
            in_posting += popcount(differing & table_bits[rule, BUDGET, word])
        if in_bucket <= rules[rule, RADIUS] and in_posting <= rules[rule, BUDGET]:
            return True
    return False


@kernel(
    types.int64(
        _CODES,
        _CODES,
        _INTEGERS,
        _INTEGERS,
        reads(types.int64, 2),
        reads(types.uint64, 3),
        types.int64,
        _FILLED,
        writes(types.int64, 2),
    )
)
def join_buckets(
    left_codes: Any,
    right_codes: Any,
    tables: Any,
    masks: Any,
    rules: Any,
    table_bits: Any,
    radius: int,
    cursor: Any,
    pairs: Any,
) -> int:
    """Compare each left bucket with the right ones that `masks` lead to, from the cursor on.

    `tables` is a JOINED_TABLES struct. Each pair becomes a column of `pairs`: (left row, right row,
    distance). `pairs` must have room for a whole right bucket.

    Returns the number of pairs, and leaves the cursor where the next call should go on.
    """
    same = tables[0] == tables[1]
    left = table_at(tables[0], tables[2], len(left_codes))
    right = table_at(tables[1], tables[2], len(right_codes))
    count = compares = 0
    first_mask, first_posting = cursor[MASK], cursor[POSTING]
    for bucket in range(cursor[BUCKET], cursor[LAST_BUCKET]):
        left_start, left_stop = bucket_span(left, bucket)
        for number in range(first_mask, len(masks) if left_start < left_stop else 0):
            other = bucket ^ masks[number]
            if same and other < bucket:
                continue
            right_start, right_stop = bucket_span(right, other)
            budget = rules[-1, BUDGET] - popcount(masks[number])
            for posting in range(max(left_start, first_posting), left_stop):
                start = posting + 1 if same and other == bucket else right_start
                if count + right_stop - start > pairs.shape[1] or compares > _QUOTA:
                    cursor[BUCKET], cursor[MASK], cursor[POSTING] = bucket, number, posting
                    return count
                check = left.checks[np.uint64(posting)]
                while start < right_stop:
                    passed = lanes_within(right.checks, start, check, budget)
                    passed &= (1 << min(right_stop - start, LANES)) - 1
                    while passed:
                        left_row = left.rows[posting]
                        right_row = right.rows[start + trailing_zeros(passed)]
                        passed = without_lowest_bit(passed)
                        first, second = left_codes[left_row], right_codes[right_row]
                        distance = 0
                        for word in range(len(first)):
                            distance += popcount(first[word] ^ second[word])
                        is_near = distance <= radius
                        if is_near and not _found_earlier(first, second, rules, table_bits):
                            pairs[0, count], pairs[1, count] = left_row, right_row
                            pairs[2, count] = distance
                            count += 1
                    start += LANES
                    compares += 1
            first_posting = 0
        first_mask = 0
    cursor[BUCKET] = cursor[LAST_BUCKET]
    return count


@inlined
def _slot_of(codes: Any, row: int, slots: Any) -> int:
    hashed = 0
    for word in range(codes.shape[1]):
        hashed = mix(hashed ^ np.int64(codes[row, word]))
    return hashed & (len(slots) - 1)


@kernel(types.void(_CODES, _INTEGERS, _FILLED, _FILLED))
def first_copies(codes: Any, rows: Any, slots: Any, firsts: Any) -> None:
    """For each of some rows, the first of them with the same code.

    `slots` is an empty hash table: all -1, with a length that is a power of two above `len(rows)`.
    """
    for i in range(len(rows)):
        prefetch(slots, _slot_of(codes, rows[min(i + 16, len(rows) - 1)], slots))
        row = rows[i]
        slot = _slot_of(codes, row, slots)
        while slots[slot] >= 0:
            differing = np.uint64(0)
            for word in range(codes.shape[1]):
                differing |= codes[row, word] ^ codes[slots[slot], word]
            if not differing:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = row
        firsts[i] = slots[slot]
