"""Runs a filter's program on the payloads of rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.filters.comparing import compare
from hashstore.kernels.filters.elements import element_at, elements_of, next_element
from hashstore.kernels.filters.structs import (
    ABOVE,
    ACCEPT,
    AT_LEAST,
    BELOW,
    CONTAINS,
    EXISTS,
    MISSING,
    NUMBER,
    OPERAND,
    OPERAND_BYTES,
    OTHER,
    OUTSIDE,
    PROGRAM_HEADER_BYTES,
    STARTS_WITH,
    TEST,
    TEST_BYTES,
)
from hashstore.kernels.filters.texts import contains, shortened
from hashstore.kernels.filters.values import (
    Value,
    find_field,
    payload_start,
    payloads_at,
    read_value,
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
    return Value(operand.kind, operand.real, operand.whole, operand.start, operand.stop)


@routine
def _decimal_is_among(data: Any, value: Value, program: Any, low: int, stop: int) -> bool:
    """Operands with one nearest float have no one order for a decimal, so each of them is tried."""
    high = stop
    while low < high:
        middle = (low + high) >> 1
        operand = operand_of(program, middle)
        is_before = operand.kind < NUMBER or (operand.kind == NUMBER and operand.real < value.real)
        low, high = (middle + 1, high) if is_before else (low, middle)
    for number in range(low, stop):
        operand = operand_of(program, number)
        if operand.kind != NUMBER or operand.real != value.real:
            break
        if compare(data, value, program, operand) == 0:
            return True
    return False


@inlined
def _is_among(data: Any, value: Value, program: Any, low: int, high: int) -> bool:
    if value.kind == NUMBER and value.start:
        return _decimal_is_among(data, value, program, low, high)
    while low < high:
        middle = (low + high) >> 1
        order = compare(data, value, program, operand_of(program, middle))
        if order == 0:
            return True
        low, high = (middle + 1, high) if order > 0 else (low, middle)
    return False


@inlined
def _holds(data: Any, value: Value, program: Any, test: Any) -> bool:
    """Whether one value passes a comparison. For a list, the caller passes each element."""
    if test.operator <= OUTSIDE:
        stop = test.first_operand + test.operand_count
        is_among = _is_among(data, value, program, test.first_operand, stop)
        return value.kind != OTHER and is_among != (test.operator == OUTSIDE)
    operand = operand_of(program, test.first_operand)
    if value.kind != operand.kind:
        return False
    if test.operator == CONTAINS:
        return contains(data, value, program, operand)
    if test.operator == STARTS_WITH:
        return compare(data, shortened(value, operand.whole), program, operand) == 0
    order = compare(data, value, program, operand)
    if test.operator == ABOVE or test.operator == AT_LEAST:
        return order > 0 or (order == 0 and test.operator == AT_LEAST)
    return order < 0 or (order == 0 and test.operator != BELOW)


@routine
def _any_holds(data: Any, field: int, program: Any, test: Any) -> bool:
    at, remaining, form = elements_of(data, field)
    while remaining and at < len(data):
        if _holds(data, element_at(data, at, form), program, test):
            return True
        at, remaining = next_element(data, at, form), remaining - 1
    return False


@routine
def matches(payloads: Any, program: Any, row: int) -> bool:
    data, payload = payloads.data, payload_start(payloads, row)
    number = array_in(program, 8, 1, np.int64)[0]
    while number >= 0:
        test = test_of(program, number)
        field = find_field(data, payload, program, test.name_start, test.name_length)
        value = read_value(data, field)
        if test.operator == EXISTS or value.kind == MISSING:
            passes = value.kind != MISSING
        elif value.kind < MISSING:
            passes = _holds(data, value, program, test)
        else:
            passes = _any_holds(data, field, program, test)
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
