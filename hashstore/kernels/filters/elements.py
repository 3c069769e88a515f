"""The values that a field offers to a comparison: itself, or the elements of a list or an array.

An element of a numpy array is bare bytes. Its form says how to read them: a type in the lowest
three bits, then a bit for big-endian, and then its size. A value in msgpack has the form 0.
All of this stays in bounds on any bytes and any form.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.filters.decimals import as_number
from hashstore.kernels.filters.structs import (
    ARRAY,
    BOOL,
    BYTES,
    DECIMAL,
    LIST,
    MISSING,
    NAIVE_TIME,
    OTHER,
    TEXT,
)
from hashstore.kernels.filters.texts import wide_text
from hashstore.kernels.filters.values import Value, floating, integer, plain, read_value, skip, text
from hashstore.kernels.runtime.jit import inlined, routine

# The types, and numpy's letter for each. A time has its unit in place of its size.
_BOOL, _SIGNED, _UNSIGNED, _FLOAT, _BYTES, _WIDE_TEXT, _TIME = range(1, 8)
_LETTERS = tuple(b"biufSUM")
_BIG_ENDIAN, _SIZE_SHIFT = 8, 4
_GREATER_THAN, _ZERO, _NINE = b">09"

# The units, each as the first two letters after the bracket in a type such as "<M8[ms]".
_UNITS = tuple(int.from_bytes(unit) for unit in b"Y] M] ns W] D] h] m] s] ms us".split())
_YEARS, _MONTHS, _NANOSECONDS = range(3)
_DAY = 86_400_000_000
_MICROSECONDS = (_DAY, _DAY, 1, 7 * _DAY, _DAY, 3_600_000_000, 60_000_000, 1_000_000, 1000, 1)
_FIRST_TIME, _LAST_TIME = -719_162 * _DAY, 2_932_897 * _DAY - 1  # The years 1 to 9999.
_NOT_A_TIME = -(1 << 63)


class Elements(NamedTuple):
    start: int
    count: int
    form: int


@inlined
def _width(form: int) -> int:
    return 8 if form & 7 == _TIME else form >> _SIZE_SHIFT


@inlined
def _form_of(data: Any, dtype: Value) -> int:
    """The form for a type such as "<i8", or 0 if its elements equal nothing."""
    code, size, at = 0, 0, dtype.start + 2
    for number in range(len(_LETTERS)):
        code = number + 1 if data[dtype.start + 1] == _LETTERS[number] else code
    while at < min(dtype.stop, dtype.start + 12) and _ZERO <= data[at] <= _NINE:
        size, at = 10 * size + np.int64(data[at]) - _ZERO, at + 1
    if code == _TIME:
        size = -1
        for unit in range(len(_UNITS) if at + 2 < dtype.stop else 0):
            size = unit if np.int64(data[at + 1]) << 8 | data[at + 2] == _UNITS[unit] else size
    if not code or size < 0 or (code <= _FLOAT and size > 8):
        return 0
    order = _BIG_ENDIAN if data[dtype.start] == _GREATER_THAN else 0
    return (4 * size if code == _WIDE_TEXT else size) << _SIZE_SHIFT | order | code


@routine
def _elements_of_array(data: Any, array: Value) -> Elements:
    """An array is stored as `[type, shape, bytes]`. Only one of one dimension has elements."""
    dtype = read_value(data, array.start + 1)
    shape = read_value(data, dtype.stop)
    contents = read_value(data, read_value(data, shape.stop).stop)
    is_flat = shape.kind == LIST and shape.whole == 1 and contents.kind == BYTES
    form = _form_of(data, dtype) if is_flat and dtype.kind == TEXT and dtype.whole > 2 else 0
    count = contents.whole // _width(form) if _width(form) else 0
    return Elements(contents.start, count, form)


@inlined
def elements_of(data: Any, at: int) -> Elements:
    """A field that is missing has none. One that is there has at least one, if only of OTHER."""
    value = read_value(data, at)
    if value.kind == LIST and value.whole:
        return Elements(value.stop, value.whole, np.int64(0))
    if value.kind == ARRAY:
        elements = _elements_of_array(data, value)
        if elements.count:
            return elements
    return Elements(at, np.int64(value.kind != MISSING), np.int64(0))


@inlined
def _half_float(bits: int) -> float:
    exponent, fraction = bits >> 10 & 31, bits & 1023
    magnitude = ((fraction | 1024) << exponent - 1 if exponent else fraction) / 2.0**24
    if exponent == 31:
        magnitude = np.nan if fraction else np.inf
    return -magnitude if bits >> 15 & 1 else magnitude


@inlined
def _first_day(months: int) -> int:
    """The days from 1970 to the start of a month. The year is taken to start in March."""
    year, month = (months + 1970 * 12 - 2) // 12, (months + 1970 * 12 - 2) % 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_468


@inlined
def _time(count: int, unit: int, stop: int) -> Value:
    """As a `numpy.datetime64` is stored by itself: in microseconds, with no time zone."""
    if count == _NOT_A_TIME or unit >= len(_UNITS):
        return plain(OTHER, 0, stop)
    if unit == _NANOSECONDS:
        count //= 1000
    elif unit <= _MONTHS and abs(count) < 1 << 32:
        count = _first_day(12 * count if unit == _YEARS else count)
    each = _MICROSECONDS[unit]
    if not -(-_FIRST_TIME // each) <= count <= _LAST_TIME // each:
        return plain(OTHER, 0, stop)
    return plain(NAIVE_TIME, count * each, stop)


@routine
def _bare_element(data: Any, at: int, form: int) -> Value:
    code, width, is_big_endian = form & 7, _width(form), form & _BIG_ENDIAN != 0
    stop = at + width
    if stop > len(data) or not width:
        return plain(OTHER, 0, stop)
    if code == _WIDE_TEXT:
        return wide_text(data, at, stop, is_big_endian)
    if code == _BYTES:
        while width and not data[at + width - 1]:
            width -= 1
        return text(data, BYTES, at, width)
    bits, width = np.int64(0), min(width, 8)
    for i in range(width):
        bits = bits << 8 | data[at + (i if is_big_endian else width - 1 - i)]
    if code == _BOOL:
        return plain(BOOL, bits != 0, stop)
    if code == _TIME:
        return _time(bits, form >> _SIZE_SHIFT, stop)
    if code != _FLOAT:
        unused = 64 - 8 * width if code == _SIGNED else 0
        return integer(bits << unused >> unused, code == _UNSIGNED, stop)
    if width == 8:
        return floating(np.int64(bits).view(np.float64), stop)
    real = np.float64(np.int32(bits).view(np.float32)) if width == 4 else _half_float(bits)
    return floating(real, stop)


@inlined
def element_at(data: Any, at: int, form: int) -> Value:
    """One element, as a kind that a table can have."""
    if form:
        return _bare_element(data, at, form)
    value = read_value(data, at)
    if value.kind == DECIMAL:
        return as_number(data, value)
    return value if value.kind < MISSING else plain(OTHER, 0, value.stop)


@inlined
def next_element(data: Any, at: int, form: int) -> int:
    return at + _width(form) if form else skip(data, at)
