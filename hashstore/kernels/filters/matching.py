"""Runs a filter's program on the payloads of rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.filters.structs import (
    ABOVE,
    ACCEPT,
    ANY_OF,
    AT_LEAST,
    BELOW,
    EXISTS,
    LIST,
    MISSING,
    OPERAND,
    OPERAND_BYTES,
    PROGRAM_HEADER_BYTES,
    TEST,
    TEST_BYTES,
)
from hashstore.kernels.filters.values import (
    Value,
    compare,
    find_field,
    payload_start,
    payloads_at,
    read_value,
    stop_of,
)
from hashstore.kernels.runtime.intrinsics import array_at, array_in, prefetch
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes

_AHEAD = 12


@inlined
def test_of(program: Any, number: int) -> Any:
    return array_in(program, PROGRAM_HEADER_BYTES + number * TEST_BYTES, 1, TEST)[0]


@inlined
def operand_of(program: Any, number: int) -> Value:
    tests = array_in(program, 0, 1, np.int64)[0]
    start = PROGRAM_HEADER_BYTES + tests * TEST_BYTES + number * OPERAND_BYTES
    operand = array_in(program, start, 1, OPERAND)[0]
    return Value(operand.kind, operand.real, operand.whole, operand.start, np.int64(0))


@routine
def _holds(data: Any, value: Value, program: Any, test: Any) -> bool:
    """Whether one value passes a comparison. For a list, the caller passes each element."""
    if test.operator == ANY_OF:
        low, high = test.first_operand, test.first_operand + test.operand_count
        while low < high:
            middle = (low + high) >> 1
            order = compare(data, value, program, operand_of(program, middle))
            if order == 0:
                return True
            low, high = (middle + 1, high) if order > 0 else (low, middle)
        return False
    operand = operand_of(program, test.first_operand)
    if value.kind != operand.kind:
        return False
    order = compare(data, value, program, operand)
    if test.operator == ABOVE or test.operator == AT_LEAST:
        return order > 0 or (order == 0 and test.operator == AT_LEAST)
    return order < 0 or (order == 0 and test.operator != BELOW)


@routine
def matches(payloads: Any, program: Any, row: int) -> bool:
    data, payload = payloads.data, payload_start(payloads, row)
    number = array_in(program, 8, 1, np.int64)[0]
    while number >= 0:
        test = test_of(program, number)
        value = read_value(
            data, find_field(data, payload, program, test.name_start, test.name_length)
        )
        if test.operator == EXISTS:
            passes = value.kind != MISSING
        elif value.kind == LIST:
            passes, at, remaining = False, value.stop, value.whole
            while remaining and not passes and at < len(data):
                element = read_value(data, at)
                passes = _holds(data, element, program, test)
                at, remaining = stop_of(data, element), remaining - 1
        else:
            passes = _holds(data, value, program, test)
        number = test.if_true if passes else test.if_false
    return number == ACCEPT


@kernel(types.int64(types.int64, types.int64, types.int64), no_cfunc_wrapper=False)
def row_matches(payloads_address: int, program_address: int, row: int) -> int:
    """Search kernels call this through its address, so that each need not compile it."""
    program = array_at(program_address, 1 << 40, np.uint8)
    return np.int64(matches(payloads_at(payloads_address), program, row))


@kernel(types.int64(STRUCT, reads(types.uint8), reads(types.int64), writes(types.boolean)))
def mark_matches(payloads_struct: Any, program: Any, rows: Any, marks: Any) -> int:
    """Mark which of some rows match, deleted or not, and count them."""
    payloads = payloads_at(address_of(payloads_struct))
    entries = payloads.entries
    count = 0
    # A row costs two cache misses, for its entry and then its payload. Both are prefetched.
    for i in range(-2 * _AHEAD, len(rows)):
        if i + 2 * _AHEAD < len(rows):
            prefetch(entries, 4 * rows[i + 2 * _AHEAD])
        if 0 <= i + _AHEAD < len(rows):
            prefetch(payloads.data, payload_start(payloads, rows[i + _AHEAD]))
        if i >= 0:
            marks[i] = matches(payloads, program, rows[i])
            count += marks[i]
    return count


@kernel(
    types.int64(STRUCT, reads(types.uint8), writes(types.int64), writes(types.int32), types.int64)
)
def keep_matches(payloads_struct: Any, program: Any, rows: Any, distances: Any, k: int) -> int:
    """Move the first k matches of a short answer to its front, and count them.

    A distance may take several words of `distances`.
    """
    payloads, count = payloads_at(address_of(payloads_struct)), 0
    words = len(distances) // max(len(rows), 1)
    for row in rows:
        prefetch(payloads.entries, 4 * row)
    for row in rows:
        prefetch(payloads.data, payload_start(payloads, row))
    for i in range(len(rows)):
        if count < k and matches(payloads, program, rows[i]):
            rows[count] = rows[i]
            for word in range(words):
                distances[count * words + word] = distances[i * words + word]
            count += 1
    return count
