"""Compares and searches texts by their bytes in UTF-8, which has its code points in order.

A numpy array holds its texts in UTF-32. Such a value is read as the bytes that UTF-8 would have,
and its `whole` counts those.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.filters.structs import TEXT
from hashstore.kernels.filters.values import Value
from hashstore.kernels.runtime.intrinsics import (
    element_pointer,
    lane_mask,
    load_vector,
    splat,
    trailing_zeros,
)
from hashstore.kernels.runtime.jit import inlined, routine

_LANES = 64
# The `real` of a text in UTF-32.
_LITTLE_ENDIAN, _BIG_ENDIAN = 1.0, 2.0


@intrinsic
def _lanes_equal(typingctx: Any, data: Any, start: Any, byte: Any) -> Any:
    """Bit i is set where data[start + i] is the byte. Reads _LANES bytes, without checking."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), _LANES)
        pointer = element_pointer(context, builder, signature.args[0], args[0], args[1])
        block, wanted = load_vector(builder, pointer, vector), splat(builder, args[2], vector)
        return lane_mask(builder, builder.icmp_unsigned("==", block, wanted))

    return types.int64(data, types.int64, types.uint8), emit


@inlined
def _code_point(data: Any, at: int, is_big_endian: bool) -> int:
    point = np.int64(0)
    for i in range(4):
        point = point << 8 | data[np.uint64(at + (i if is_big_endian else 3 - i))]
    return point


@inlined
def _utf8_length(point: int) -> int:
    return 1 + np.int64(point >= 0x80) + np.int64(point >= 0x800) + np.int64(point >= 0x10000)


@inlined
def wide_text(data: Any, start: int, stop: int, is_big_endian: bool) -> Value:
    """A text in UTF-32, without the zeros that pad it."""
    length = padded = 0
    for at in range(start, stop - 3, 4):
        point = _code_point(data, at, is_big_endian)
        padded += _utf8_length(point)
        length = padded if point else length
    order = _BIG_ENDIAN if is_big_endian else _LITTLE_ENDIAN
    return Value(np.int64(TEXT), order, np.int64(length), np.int64(start), np.int64(stop))


@routine
def _next_wide_byte(data: Any, text: Value, cursor: int) -> tuple[int, int]:
    """The cursor is the offset of a code point, plus the number of its bytes already given."""
    point = _code_point(data, text.start + (cursor & ~3), text.real == _BIG_ENDIAN)
    length, done = _utf8_length(point), cursor & 3
    byte = point >> 6 * (length - 1 - done)
    if length > 1:
        byte = 0x80 | byte & 0x3F if done else (0xFF00 >> length | byte) & 0xFF
    return byte, cursor + 1 if done + 1 < length else (cursor | 3) + 1


@inlined
def next_byte(data: Any, text: Value, cursor: int) -> tuple[int, int]:
    """The byte at a cursor, and the cursor of the next. The first is 0. Read at most `whole`."""
    if text.real:
        return _next_wide_byte(data, text, np.int64(cursor))
    return np.int64(data[np.uint64(text.start + cursor)]), cursor + 1


@inlined
def shortened(text: Value, length: int) -> Value:
    return Value(text.kind, text.real, min(text.whole, length), text.start, text.stop)


@routine
def _first_difference(
    first_data: Any, first: Value, cursor: int, second_data: Any, second: Value, most: int
) -> tuple[int, int]:
    """How many of `most` bytes are alike, and the difference of the next two, or else 0."""
    other_cursor = 0
    for alike in range(most):
        byte, cursor = next_byte(first_data, first, cursor)
        other, other_cursor = next_byte(second_data, second, other_cursor)
        if byte != other:
            return alike, byte - other
    return most, 0


@inlined
def shared_length(first_data: Any, first: Value, second_data: Any, second: Value, most: int) -> int:
    return _first_difference(first_data, first, np.int64(0), second_data, second, most)[0]


@inlined
def _compare_bytes(first: Any, start: int, second: Any, other: int, length: int) -> int:
    for i in range(length):
        difference = np.int64(first[np.uint64(start + i)]) - np.int64(second[np.uint64(other + i)])
        if difference:
            return difference
    return 0


@inlined
def compare_texts(first_data: Any, first: Value, second_data: Any, second: Value) -> int:
    most = min(first.whole, second.whole)
    if first.real or second.real:
        order = _first_difference(first_data, first, np.int64(0), second_data, second, most)[1]
    else:
        order = _compare_bytes(first_data, first.start, second_data, second.start, most)
    return order if order else first.whole - second.whole


@routine
def contains(data: Any, text: Value, program: Any, part: Value) -> bool:
    """Whether an operand is part of a text.

    Many positions are tried at once by the part's first and last bytes, and few pass both.
    """
    positions, last = text.whole - part.whole + 1, part.whole - 1
    if last < 0:
        return True
    if text.real or text.start + text.whole + _LANES > len(data):
        cursor = np.int64(0)
        for _ in range(positions):
            if not _first_difference(data, text, cursor, program, part, part.whole)[1]:
                return True
            cursor = next_byte(data, text, cursor)[1]
        return False
    head, tail = program[np.uint64(part.start)], program[np.uint64(part.start + last)]
    stop = text.start + positions
    for start in range(text.start, stop, _LANES):
        likely = _lanes_equal(data, start, head) & _lanes_equal(data, start + last, tail)
        while likely:
            at = start + trailing_zeros(likely)
            if at >= stop:
                return False
            if not _compare_bytes(data, at, program, part.start, last):
                return True
            likely = np.int64(np.uint64(likely) & np.uint64(likely) - np.uint64(1))
    return False
