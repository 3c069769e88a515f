"""Reads values in msgpack, and finds the fields of payloads. It stays in bounds on any bytes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.filters.structs import (
    ARRAY,
    AWARE_TIME,
    BOOL,
    BYTES,
    DATE,
    DECIMAL,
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

# The extensions that `rows.codec` and `rows.scalars` write.
_ARRAY_CODE, _SCALAR_CODE = 105, 106
_DOT = ord(".")


class Value(NamedTuple):
    """A value with the fields of `structs.OPERAND`. `stop` is the offset at which it stops.

    For a list or a map, `whole` is its length and `stop` is where its first element starts.
    A text from a numpy array is in UTF-32, and its `real` is not 0; see `texts`.
    """

    kind: int
    real: float
    whole: int
    start: int
    stop: int


@inlined
def plain(kind: int, whole: int, stop: int) -> Value:
    return Value(np.int64(kind), 0.0, np.int64(whole), np.int64(0), np.int64(stop))


@inlined
def text(data: Any, kind: int, start: int, length: int) -> Value:
    if start + length > len(data):
        return plain(OTHER, 0, len(data))
    return Value(np.int64(kind), 0.0, np.int64(length), np.int64(start), np.int64(start + length))


@inlined
def big_endian(data: Any, start: int, length: int) -> int:
    number = np.int64(0)
    for place in range(start, min(start + length, len(data))):
        number = number << 8 | data[np.uint64(place)]
    return number


@inlined
def integer(number: int, is_unsigned: bool, stop: int) -> Value:
    """An integer as its nearest float and a remainder.

    Each half of 32 bits is exact as a float, so the rounding error of their sum can be computed.
    """
    high = np.float64(number >> 32 & 0xFFFFFFFF if is_unsigned else number >> 32) * 2.0**32
    low = np.float64(number & 0xFFFFFFFF)
    real = high + low
    return Value(np.int64(NUMBER), real, 2 * np.int64(low - (real - high)), np.int64(0), stop)


@inlined
def floating(real: float, stop: int) -> Value:
    if real != real:
        return plain(OTHER, 0, stop)
    return Value(np.int64(NUMBER), real + 0.0, np.int64(0), np.int64(0), stop)  # Not -0.0.


@inlined
def _extension(data: Any, at: int, length: int) -> Value:
    """`at` is the offset of the type code. A decimal or an array is given as its bytes."""
    stop = at + 1 + length
    if stop > len(data) or length < 2:
        return plain(OTHER, 0, stop)
    if data[at] == _ARRAY_CODE:
        return text(data, ARRAY, at + 1, length)
    kind = data[at + 1] if data[at] == _SCALAR_CODE else 0
    if kind == 5:
        return text(data, DECIMAL, at + 2, length - 1)
    if length < 9:
        return plain(OTHER, 0, stop)
    if kind == 4:
        return text(data, UUID, at + 2, length - 1)
    count = np.int64(0)
    for place in range(8):
        count |= np.int64(data[at + 2 + place]) << 8 * place
    if kind == 1 or kind == 2 or kind == 3:
        return plain(DATE if kind == 1 else NAIVE_TIME if kind == 2 else AWARE_TIME, count, stop)
    return plain(OTHER, 0, stop)


@routine
def read_value(data: Any, at: int) -> Value:
    if not 0 <= at < len(data):
        return plain(MISSING, 0, len(data))
    tag, after = np.int64(data[np.uint64(at)]), at + 1
    if 0xA0 <= tag < 0xC0:
        return text(data, TEXT, after, tag & 31)
    if tag < 0x80 or tag >= 0xE0:
        return integer(np.int64(np.int8(tag)), False, after)
    if tag < 0xA0:
        return plain(MAP if tag < 0x90 else LIST, tag & 15, after)
    if tag < 0xC4:
        return plain(BOOL if tag >= 0xC2 else MISSING, tag & 1, after)
    if 0xD4 <= tag <= 0xD8:
        return _extension(data, after, 1 << (tag - 0xD4))

    # Each of the others starts with a big-endian number, whose size doubles from tag to tag.
    if tag < 0xCA:
        size = 1 << (tag - 0xC4) % 3
    elif tag < 0xD4:
        size = 1 << (tag & 3)
    else:
        size = 1 << (tag - 0xD9) if tag < 0xDC else 2 << (tag & 1)
    number, after = big_endian(data, after, size), after + size
    if tag < 0xC7 or 0xD9 <= tag < 0xDC:
        return text(data, BYTES if tag < 0xC7 else TEXT, after, number)
    if tag < 0xCA:
        return _extension(data, after, number)
    if tag < 0xCC:
        real = np.int64(number).view(np.float64)
        if tag == 0xCA:
            real = np.float64(np.int32(number).view(np.float32))
        return floating(real, after)
    if tag < 0xD4:
        unused = 0 if tag < 0xD0 else 64 - 8 * size
        return integer(number << unused >> unused, tag < 0xD0, after)
    return plain(LIST if tag < 0xDE else MAP, number, after)


@routine
def skip(data: Any, at: int) -> int:
    """Where the value at an offset ends, with all its parts."""
    waiting = 1
    while waiting and at < len(data):
        tag, waiting = np.int64(data[np.uint64(at)]), waiting - 1
        if 0xA0 <= tag < 0xC0:
            at += 1 + (tag & 31)
        elif tag < 0x80 or tag >= 0xE0 or 0xC0 <= tag < 0xC4:
            at += 1
        elif tag < 0xA0:
            at, waiting = at + 1, waiting + (tag & 15) * (2 if tag < 0x90 else 1)
        elif 0xCA <= tag < 0xD4:
            at += 1 + (1 << (tag & 3))
        elif (tag == 0xD9 or tag == 0xC7) and at + 1 < len(data):
            at += np.int64(data[np.uint64(at + 1)]) + (2 if tag == 0xD9 else 3)
        else:
            value = read_value(data, at)
            if value.kind == LIST or value.kind == MAP:
                waiting += value.whole * (2 if value.kind == MAP else 1)
            at = value.stop
    return at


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


@inlined
def _entries_at(data: Any, at: int) -> tuple[int, int]:
    """Where the entries of a map start, and their number. Any other value has none."""
    if 0 <= at < len(data) and data[np.uint64(at)] >> 4 == 8:
        return at + 1, np.int64(data[np.uint64(at)] & 15)
    whole = read_value(data, at)
    return whole.stop, whole.whole if whole.kind == MAP else 0


@inlined
def _name_at(data: Any, at: int) -> tuple[int, int]:
    """The length of an entry's name, or -1 if that is not text; and where its value starts."""
    tag = np.int64(data[np.uint64(at)])
    if tag >> 5 == 5 and at + (tag & 31) < len(data):
        return tag & 31, at + 1 + (tag & 31)
    name = read_value(data, at)
    return (name.whole, name.stop) if name.kind == TEXT else (-1, skip(data, at))


@inlined
def _is_alike(data: Any, at: int, names: Any, start: int, length: int) -> bool:
    for i in range(length):  # noqa: SIM110
        if data[np.uint64(at + i)] != names[np.uint64(start + i)]:
            return False
    return True


@inlined
def _step_length(names: Any, start: int, stop: int) -> int:
    """The length of a path up to its first dot."""
    at = start
    while at < stop and names[np.uint64(at)] != _DOT:
        at += 1
    return at - start


@routine
def find_entry(data: Any, at: int, names: Any, start: int, length: int) -> int:
    """Where the value of a map's entry of exactly this name starts, or -1."""
    at, count = _entries_at(data, at)
    while count and at < len(data):
        own_length, at = _name_at(data, at)
        if own_length == length and _is_alike(data, at - length, names, start, length):
            return at
        at, count = skip(data, at), count - 1
    return -1


@routine
def find_field(data: Any, payload: int, names: Any, start: int, length: int) -> int:
    """Where the value of a payload's field starts, or -1.

    A name with dots is a path into nested maps, unless the payload has an entry of that very name.
    One pass over the payload looks for both.
    """
    at, count = _entries_at(data, payload)
    found, step = -1, 0
    while count and at < len(data):
        own_length, at = _name_at(data, at)
        if own_length == length:
            if _is_alike(data, at - length, names, start, length):
                return at
        elif (
            0 <= own_length < length
            and names[np.uint64(start + own_length)] == _DOT
            and _is_alike(data, at - own_length, names, start, own_length)
            and _step_length(names, start, start + own_length) == own_length
        ):
            found, step = at, own_length
        count -= 1
        at = skip(data, at) if count else at
    stop = start + length
    while found >= 0 and start + step < stop:
        start += step + 1
        step = _step_length(names, start, stop)
        found = find_entry(data, found, names, start, step)
    return found
