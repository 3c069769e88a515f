"""Reads a `Decimal`, which is stored as its text, as a number. It stays in bounds on any bytes."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.filters.structs import LARGEST_INTEGER, LARGEST_REMAINDER, NUMBER, OTHER
from hashstore.kernels.filters.values import Value, plain
from hashstore.kernels.runtime.intrinsics import stack_array
from hashstore.kernels.runtime.jit import inlined, routine

_ZERO, _NINE, _POINT, _MINUS, _INFINITY = b"09.-I"
_LARGEST_FLOAT = sys.float_info.max
# Floats lie between these powers of ten.
_LEAST_POINT, _MOST_POINT = -330, 310
# Room for a number's digits, and how many of them come before the point. A number that is halfway
# between two floats has at most 1,075 digits after it.
_ROOM, _WHOLE_DIGITS = 1440, 320
_MOST_SHIFT = 1076  # Two bits below the least float.
_SHIFT_PER_PASS = 56


class _Digits(NamedTuple):
    """The number `sign` * 0.ddd * 10 ** `point`. Zero has a sign of 0.

    Its `count` digits lie from `start` on, perhaps around a point, and neither end is a zero.
    """

    sign: int
    start: int
    count: int
    point: int


@routine
def _digits_of(data: Any, start: int, stop: int) -> _Digits:
    is_negative = data[start] == _MINUS
    at, first, seen, count, point, is_fraction = start + is_negative, start, 0, 0, 0, False
    while at < stop and (_ZERO <= data[at] <= _NINE or (data[at] == _POINT and not is_fraction)):
        if data[at] == _POINT:
            is_fraction = True
        elif seen or data[at] != _ZERO:
            first, seen, point = first if seen else at, seen + 1, point + (not is_fraction)
            count = count if data[at] == _ZERO else seen
        else:
            point -= is_fraction
        at += 1
    exponent = 0
    for place in range(at + 2, min(stop, at + 21)):  # After the E and its sign.
        exponent = 10 * exponent + (np.int64(data[place]) & 15)
    point += -exponent if at + 1 < stop and data[at + 1] == _MINUS else exponent
    return _Digits(0 if not count else -1 if is_negative else 1, first, count, point)


@inlined
def _next_digit(data: Any, at: int) -> tuple[int, int]:
    at += data[at] == _POINT
    return np.int64(data[at]) - _ZERO, at + 1


@inlined
def _leading(data: Any, digits: _Digits, count: int) -> Any:
    """The first digits as an integer, modulo 2 ** 64. Zeros follow the last."""
    number, at = np.uint64(0), digits.start
    for i in range(count):
        digit = 0
        if i < digits.count:
            digit, at = _next_digit(data, at)
        number = number * np.uint64(10) + np.uint64(digit)
    return number


@inlined
def _doubled(held: Any, first: int, stop: int, times: int) -> int:
    """Multiply some digits by 2 ** `times`. Returns where they then start."""
    carry, place = 0, stop
    while place > 0 and (place > first or carry):
        place -= 1
        carry += np.int64(held[place]) << times if place >= first else 0
        held[place], carry = carry % 10, carry // 10
    return place


@inlined
def _halved(held: Any, first: int, times: int) -> int:
    """Divide the digits before the point by 2 ** `times`. Returns the remainder."""
    rest = 0
    for place in range(first, _WHOLE_DIGITS):
        rest = 10 * rest + np.int64(held[place])
        held[place], rest = rest >> times, rest & (1 << times) - 1
    return rest


@routine
def _rounded(data: Any, digits: _Digits) -> float:
    """The float nearest to a magnitude of any length.

    It is scaled by a power of two, exactly, until its whole part has 56 to 62 bits. The lowest bit
    then notes whether anything is left over, so that one rounding gives the right float.
    """
    held = stack_array(_ROOM, np.uint8)
    first, at = _WHOLE_DIGITS - digits.point, digits.start
    stop = min(max(first + digits.count, _WHOLE_DIGITS), _ROOM)
    for place in range(first, stop):
        digit = 0
        if place - first < digits.count:
            digit, at = _next_digit(data, at)
        held[place] = digit
    left_over = np.int64(first + digits.count > stop)
    shift = min(61 - (digits.point * 217706 >> 16), _MOST_SHIFT)  # The factor is log2(10).
    for done in range(0, abs(shift), _SHIFT_PER_PASS):
        times = min(abs(shift) - done, _SHIFT_PER_PASS)
        if shift > 0:
            first = _doubled(held, first, stop, times)
        else:
            left_over |= _halved(held, first, times)
    whole = 0
    for place in range(first, stop):
        if place < _WHOLE_DIGITS:
            whole = 10 * whole + np.int64(held[place])
        else:
            left_over |= np.int64(held[place])
    whole |= np.int64(left_over != 0)
    if whole < 1 << 54:  # The least floats have fewer bits.
        whole = (whole + 1 + (whole >> 2 & 1)) & ~3
    real = np.float64(whole)
    for done in range(0, abs(shift), _SHIFT_PER_PASS):
        factor = np.float64(1 << min(abs(shift) - done, _SHIFT_PER_PASS))
        real = real / factor if shift > 0 else real * factor
    return real


@inlined
def _nearest_float(data: Any, digits: _Digits) -> float:
    if not digits.count or digits.point < _LEAST_POINT:
        return 0.0
    if digits.point > _MOST_POINT:
        return np.inf
    exponent = digits.point - digits.count
    if digits.count > 15 or abs(exponent) > 22:
        return _rounded(data, digits)
    # Both of these are exact as floats, so there is only one rounding.
    whole, power = np.float64(_leading(data, digits, digits.count)), 1.0
    for _ in range(abs(exponent)):
        power *= 10.0
    return whole * power if exponent > 0 else whole / power


@inlined
def _remainder(data: Any, digits: _Digits, real: float) -> int:
    """By how many halves a magnitude exceeds its nearest float; see `structs.OPERAND`."""
    if real > LARGEST_INTEGER or not digits.count:
        return 0
    high = np.int64(real / 2.0**32)
    low = real - high * 2.0**32
    if low != np.int64(low):
        return 0
    nearest = (np.uint64(high) << np.uint64(32)) + np.uint64(low)
    excess = np.int64(_leading(data, digits, digits.point) - nearest)
    return 2 * excess + np.int64(digits.count > digits.point)


@routine
def as_number(data: Any, decimal: Value) -> Value:
    """A value of kind DECIMAL as a NUMBER with its digits, or as OTHER if it is NaN."""
    is_negative = data[decimal.start] == _MINUS
    lead, remainder = data[min(decimal.start + is_negative, decimal.stop - 1)], 0
    if lead == _INFINITY:
        real = np.inf
    elif _ZERO <= lead <= _NINE:
        digits = _digits_of(data, decimal.start, decimal.stop)
        real = _nearest_float(data, digits)
        remainder = _remainder(data, digits, real)
        if real > _LARGEST_FLOAT:
            real, remainder = _LARGEST_FLOAT, LARGEST_REMAINDER
    else:
        return plain(OTHER, 0, decimal.stop)
    sign = -1 if is_negative else 1
    return Value(np.int64(NUMBER), sign * real + 0.0, sign * remainder, decimal.start, decimal.stop)


@routine
def compare_digits(first_data: Any, first: Value, second_data: Any, second: Value) -> int:
    """Negative, zero or positive, for two finite numbers that have their digits."""
    own = _digits_of(first_data, first.start, first.stop)
    other = _digits_of(second_data, second.start, second.stop)
    if own.sign != other.sign:
        return own.sign - other.sign
    if own.point != other.point:
        return own.sign if own.point > other.point else -own.sign
    at, other_at = own.start, other.start
    for _ in range(min(own.count, other.count)):
        digit, at = _next_digit(first_data, at)
        other_digit, other_at = _next_digit(second_data, other_at)
        if digit != other_digit:
            return own.sign * (digit - other_digit)
    return own.sign * (own.count - other.count)
