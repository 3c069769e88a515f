"""Reads and compares values in msgpack. It stays in bounds on any bytes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.filters.structs import (
    AWARE_TIME,
    BOOL,
    BYTES,
    DATE,
    LIST,
    MAP,
    MISSING,
    NAIVE_TIME,
    NUMBER,
    OTHER,
    PAYLOADS,
    TEXT,
    UUID,
)
from hashstore.kernels.runtime.intrinsics import array_at
from hashstore.kernels.runtime.jit import inlined, routine

# The extension that `index.scalars` writes.
_SCALAR_CODE = 106


class Value(NamedTuple):
    """A value with the fields of `records.OPERAND`, and the offset at which it stops.

    For a list or a map, `whole` is its length and `stop` is where its first element starts.
    """

    kind: int
    real: float
    whole: int
    start: int
    stop: int


@inlined
def _plain(kind: int, whole: int, stop: int) -> Value:
    return Value(np.int64(kind), 0.0, np.int64(whole), np.int64(0), np.int64(stop))


@inlined
def _text(data: Any, kind: int, start: int, length: int) -> Value:
    if start + length > len(data):
        return _plain(OTHER, 0, len(data))
    return Value(np.int64(kind), 0.0, np.int64(length), np.int64(start), np.int64(start + length))


@inlined
def _big_endian(data: Any, start: int, length: int) -> int:
    number = np.int64(0)
    for place in range(start, min(start + length, len(data))):
        number = number << 8 | data[np.uint64(place)]
    return number


@inlined
def _integer(number: int, is_unsigned: bool, stop: int) -> Value:
    """An integer as its nearest float and a remainder.

    Each half of 32 bits is exact as a float, so the rounding error of their sum can be computed.
    """
    high = np.float64(number >> 32 & 0xFFFFFFFF if is_unsigned else number >> 32) * 2.0**32
    low = np.float64(number & 0xFFFFFFFF)
    real = high + low
    return Value(np.int64(NUMBER), real, np.int64(low - (real - high)), np.int64(0), stop)


@inlined
def _extension(data: Any, at: int, length: int) -> Value:
    """A date, time or UUID as `index.scalars` packs it. `at` is the offset of the type code."""
    stop = at + 1 + length
    if stop > len(data) or length < 9 or data[at] != _SCALAR_CODE:
        return _plain(OTHER, 0, stop)
    kind = data[at + 1]
    if kind == 4:
        return _text(data, UUID, at + 2, length - 1)
    count = np.int64(0)
    for place in range(8):
        count |= np.int64(data[at + 2 + place]) << 8 * place
    if kind == 1 or kind == 2 or kind == 3:
        return _plain(DATE if kind == 1 else NAIVE_TIME if kind == 2 else AWARE_TIME, count, stop)
    return _plain(OTHER, 0, stop)


@routine
def read_value(data: Any, at: int) -> Value:
    if not 0 <= at < len(data):
        return _plain(MISSING, 0, len(data))
    tag, after = np.int64(data[np.uint64(at)]), at + 1
    if 0xA0 <= tag < 0xC0:
        return _text(data, TEXT, after, tag & 31)
    if tag < 0x80 or tag >= 0xE0:
        return _integer(np.int64(np.int8(tag)), False, after)
    if tag < 0xA0:
        return _plain(MAP if tag < 0x90 else LIST, tag & 15, after)
    if tag < 0xC4:
        return _plain(BOOL if tag >= 0xC2 else MISSING, tag & 1, after)
    if 0xD4 <= tag <= 0xD8:
        return _extension(data, after, 1 << (tag - 0xD4))

    # Each of the others starts with a big-endian number, whose size doubles from tag to tag.
    if tag < 0xCA:
        size = 1 << (tag - 0xC4) % 3
    elif tag < 0xD4:
        size = 1 << (tag & 3)
    else:
        size = 1 << (tag - 0xD9) if tag < 0xDC else 2 << (tag & 1)
    number, after = _big_endian(data, after, size), after + size
    if tag < 0xC7 or 0xD9 <= tag < 0xDC:
        return _text(data, BYTES if tag < 0xC7 else TEXT, after, number)
    if tag < 0xCA:
        return _extension(data, after, number)
    if tag < 0xCC:
        real = np.int64(number).view(np.float64)
        if tag == 0xCA:
            real = np.float64(np.int32(number).view(np.float32))
        if real != real:
            return _plain(OTHER, 0, after)
        return Value(np.int64(NUMBER), real + 0.0, np.int64(0), np.int64(0), after)  # Not -0.0.
    if tag < 0xD4:
        unused = 0 if tag < 0xD0 else 64 - 8 * size
        return _integer(number << unused >> unused, tag < 0xD0, after)
    return _plain(LIST if tag < 0xDE else MAP, number, after)


@routine
def stop_of(data: Any, value: Value) -> int:
    """Where a value ends, with all its parts."""
    waiting = np.int64(0)
    while True:
        if value.kind >= LIST:
            waiting += value.whole * (2 if value.kind == MAP else 1)
        if waiting == 0 or value.stop >= len(data):
            return value.stop
        value = read_value(data, value.stop)
        waiting -= 1


@inlined
def compare_bytes(first: Any, start: int, length: int, second: Any, other: int, span: int) -> int:
    for i in range(min(length, span)):
        difference = np.int64(first[np.uint64(start + i)]) - np.int64(second[np.uint64(other + i)])
        if difference:
            return difference
    return length - span


@routine
def compare(first_data: Any, first: Value, second_data: Any, second: Value) -> int:
    """Negative, zero or positive. UTF-8 has its code points in order, so text goes by bytes."""
    if first.kind != second.kind:
        return first.kind - second.kind
    if TEXT <= first.kind <= UUID:
        return compare_bytes(
            first_data, first.start, first.whole, second_data, second.start, second.whole
        )
    if first.real != second.real:
        return -1 if first.real < second.real else 1
    return -1 if first.whole < second.whole else np.int64(first.whole > second.whole)


class Payloads(NamedTuple):
    data: Any
    entries: Any  # Four words each.
    rows: int
    tombstones: Any


@inlined
def payloads_at(address: int) -> Payloads:
    given = array_at(address, 1, PAYLOADS)[0]
    return Payloads(
        array_at(given.bytes_address, given.byte_count, np.uint8),
        array_at(given.entries_address, 4 * given.entry_count, np.int64),
        given.rows,
        array_at(given.tombstones_address, given.tombstone_words, np.uint64),
    )


@routine
def payload_start(payloads: Any, row: int) -> int:
    """Where a row's payload starts, or -1 if it has none."""
    entries = payloads.entries
    low, high = (
        max(row - (payloads.rows - len(entries) // 4), 0),
        min(row, len(entries) // 4 - 1),
    )
    while low < high:  # Not entered if every row has an entry.
        middle = (low + high) >> 1
        if entries[4 * middle] < row:
            low = middle + 1
        else:
            high = middle
    if low > high or entries[4 * low] != row or entries[4 * low + 2] <= entries[4 * low + 1]:
        return -1
    return entries[4 * low + 1]


@routine
def find_field(data: Any, payload: int, names: Any, name_start: int, name_length: int) -> int:
    """Where the value of a payload's field starts, or -1."""
    whole = read_value(data, payload)
    at = whole.stop
    for _ in range(whole.whole if whole.kind == MAP else 0):
        if at >= len(data):
            break
        name = read_value(data, at)
        is_alike = name.kind == TEXT and name.whole == name_length
        if is_alike and not compare_bytes(
            data, name.start, name_length, names, name_start, name_length
        ):
            return name.stop
        at = stop_of(data, read_value(data, stop_of(data, name)))
    return -1
