"""The table from members to the rows that have them.

It is one array of 32-bit words: where each bucket starts and the last ends, the size of each set,
and the postings. A hash's high bits are its bucket. A posting has a row in its low bits, and above
them the same bits of the hash. Each bucket ascends, so one member's postings lie together. Members
that agree in all those bits share a list, which may thus hold too many rows but never too few.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.common.sorting import sort
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    array_at,
    array_in,
    element_pointer,
    lane_mask,
    load_vector,
    popcount,
    prefetch,
    splat,
    stack_array,
)
from hashstore.kernels.runtime.jit import inlined, kernel, writes
from hashstore.kernels.sets.packed import BYTES, INTEGERS, member, members_at

_BATCH = 256
_SHORT_BUCKET = 16


class Postings(NamedTuple):
    offsets: Any
    sizes: Any
    entries: Any
    bucket_bits: int
    row_mask: int


@inlined
def postings_of(part: Any) -> Postings:
    offsets = (1 << part.bucket_bits) + 1
    return Postings(
        array_at(part.words, offsets, np.uint32),
        array_at(part.words + 4 * offsets, part.rows, np.uint32),
        array_at(part.words + 4 * (offsets + part.rows), part.postings, np.uint32),
        part.bucket_bits,
        (1 << part.row_bits) - 1,
    )


@inlined
def bucket_of(hashed: int, bucket_bits: int) -> int:
    return np.int64(np.uint64(hashed) >> np.uint64(64 - bucket_bits))


@inlined
def _posting(hashed: int, row_mask: int, row: int) -> int:
    return hashed & 0xFFFFFFFF & ~row_mask | row


@intrinsic
def _lanes_up_to(typingctx: Any, entries: Any, start: Any, most: Any) -> Any:
    """Bit i is set where entries[start + i] <= most. Reads LANES words, without checking bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), LANES)
        block = load_vector(builder, element_pointer(context, builder, entries, *args[:2]), vector)
        flags = builder.icmp_unsigned("<=", block, splat(builder, args[2], vector))
        return lane_mask(builder, flags)

    return types.int64(entries, types.int64, types.uint32), emit


@inlined
def _first_from(entries: Any, start: int, stop: int, wanted: int) -> int:
    """Where the postings of a bucket reach `wanted`."""
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half * (entries[np.uint64(start + half - 1)] < wanted)
        length -= half
    return start + (length > 0 and entries[np.uint64(start)] < wanted)


@inlined
def list_of(table: Postings, hashed: int, first_row: int) -> tuple[int, int]:
    """Where a member's postings lie, from a row on. Stays in bounds if the table is damaged."""
    bucket = np.uint64(bucket_of(hashed, table.bucket_bits))
    stop = min(np.int64(table.offsets[bucket + np.uint64(1)]), len(table.entries))
    start = min(np.int64(table.offsets[bucket]), stop)
    least = _posting(hashed, table.row_mask, 0)
    entries, first, last = table.entries, least + first_row, least + table.row_mask
    if stop - start <= LANES and start + LANES <= len(entries) and first > 0:
        inside = (1 << (stop - start)) - 1
        before = _lanes_up_to(entries, start, np.uint32(first - 1)) & inside
        up_to = _lanes_up_to(entries, start, np.uint32(last)) & inside
        return start + popcount(np.uint64(before)), start + popcount(np.uint64(up_to))
    start = _first_from(entries, start, stop, first)
    return start, _first_from(entries, start, stop, last + 1)


@inlined
def _file_batch(batch: Any, count: int, cursors: Any, entries: Any) -> None:
    """Each of `batch` is a bucket in the high half, and a posting in the low."""
    for i in range(count):
        bucket = np.uint64(batch[i] >> 32)
        position = min(np.int64(cursors[bucket]), len(entries) - 1)
        cursors[bucket] = position + 1
        prefetch(entries, position)
        batch[i] = position << 32 | batch[i] & 0xFFFFFFFF
    for i in range(count):
        entries[np.uint64(batch[i] >> 32)] = batch[i]


@inlined
def _sort_bucket(entries: Any, start: int, stop: int) -> None:
    if stop - start <= _SHORT_BUCKET:
        # Every posting is compared with all before it, which is quicker than a branch that fails.
        for unsorted in range(start + 1, stop):
            carried = entries[np.uint64(unsorted)]
            for place in range(start, unsorted):
                held = entries[np.uint64(place)]
                entries[np.uint64(place)], carried = min(held, carried), max(held, carried)
            entries[np.uint64(unsorted)] = carried
        return
    for place in range(start + 1, stop):  # The postings of a single member are in order already.
        if entries[place - 1] > entries[place]:
            sort(array_in(entries, start, stop - start, np.uint32))
            return


@kernel(types.void(BYTES, INTEGERS, types.int64, types.int64, writes(types.uint32)))
def fill_table(data: Any, starts: Any, bucket_bits: int, row_bits: int, words: Any) -> None:
    """`words` is zeroed, and has room for exactly the members of these sets."""
    buckets, rows = 1 << bucket_bits, len(starts)
    # Each cursor starts where its bucket does, and ends as the offset of the next.
    cursors = array_in(words, 1, buckets, np.uint32)
    sizes = array_in(words, buckets + 1, rows, np.uint32)
    entries = array_in(words, buckets + 1 + rows, len(words) - buckets - 1 - rows, np.uint32)
    for row in range(rows):
        members = members_at(data, starts[row])
        sizes[row] = members.size
        for place in range(members.size):
            cursors[np.uint64(bucket_of(member(members, place), bucket_bits))] += 1
    total = 0
    for bucket in range(buckets):
        cursors[bucket], total = total, total + cursors[bucket]
    if total != len(entries):  # A rollback has taken these rows back since they were counted.
        return

    batch, count = stack_array(_BATCH, np.int64), 0
    for row in range(rows):
        members = members_at(data, starts[row])
        for place in range(members.size):
            hashed = member(members, place)
            bucket = bucket_of(hashed, bucket_bits)
            prefetch(cursors, bucket)
            batch[count] = bucket << 32 | _posting(hashed, (1 << row_bits) - 1, row)
            count += 1
            if count == _BATCH:
                _file_batch(batch, count, cursors, entries)
                count = 0
    _file_batch(batch, count, cursors, entries)
    for bucket in range(buckets):
        _sort_bucket(entries, np.int64(words[bucket]), np.int64(words[bucket + 1]))
