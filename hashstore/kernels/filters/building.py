"""Builds the table of one field: its distinct values in order, and the rows that have each."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.common.tables import mix
from hashstore.kernels.filters.comparing import compare
from hashstore.kernels.filters.elements import Elements, element_at, elements_of, next_element
from hashstore.kernels.filters.structs import ARRAY, DECIMAL, INCOMPLETE, NUMBER, OTHER, TEXT
from hashstore.kernels.filters.texts import next_byte, shared_length
from hashstore.kernels.filters.values import (
    Value,
    find_entry,
    find_field,
    payload_start,
    payloads_at,
    plain,
)
from hashstore.kernels.runtime.intrinsics import prefetch
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes

_WORDS, _SHORT = writes(types.int64), writes(types.uint32)
_AHEAD = 16
# A value's place is its offset in the payloads. For an element of an array, its form is above that.
_OFFSET_BITS = 44
_MOST_FORMS = 1 << 63 - _OFFSET_BITS


@inlined
def value_at(data: Any, place: int) -> Value:
    """The value at a place. The place -1 stands for any value of kind OTHER.

    A decimal comes without its digits, so those with one nearest float and remainder are one value.
    """
    if place < 0:
        return plain(OTHER, 0, 0)
    value = element_at(data, place & (1 << _OFFSET_BITS) - 1, place >> _OFFSET_BITS)
    start = value.start if value.kind >= TEXT else 0
    return Value(value.kind, value.real, value.whole, start, value.stop)


@inlined
def _hash(data: Any, value: Value) -> int:
    is_text = value.kind >= TEXT
    real = 0.0 if is_text else value.real
    hashed, cursor = mix(np.float64(real).view(np.int64) + value.kind) ^ value.whole, 0
    for _ in range(value.whole if is_text else 0):
        byte, cursor = next_byte(data, value, cursor)
        hashed = (hashed ^ byte) * 0x100000001B3
    return mix(hashed)


@inlined
def _is_decimal(value: Value) -> bool:
    return value.kind == NUMBER and value.start > 0


@kernel(
    types.UniTuple(types.int64, 2)(
        STRUCT, reads(types.uint8), types.int64, types.int64, types.boolean, _WORDS, _SHORT
    )
)
def list_postings(
    payloads_struct: Any,
    name: Any,
    start: int,
    stop: int,
    as_format_2: bool,
    places: Any,
    rows: Any,
) -> tuple[int, int]:
    """Note where each value of a field is, and its row, counted from `start`.

    A list gives one value per element. Returns the number of values, which may be more than the
    arrays have room for, and the bits DECIMAL and INCOMPLETE of the table's mask of kinds.
    Format 2 follows no path, and files decimals and arrays as OTHER.
    """
    payloads = payloads_at(address_of(payloads_struct))
    data, count, flags = payloads.data, 0, 0
    for row in range(start, stop):
        if as_format_2:
            field = find_entry(data, payload_start(payloads, row), name, 0, len(name))
        else:
            field = find_field(data, payload_start(payloads, row), name, 0, len(name))
        elements = elements_of(data, field)
        if elements.form and (as_format_2 or elements.form >= _MOST_FORMS):
            elements = Elements(field, np.int64(1), np.int64(0))
            flags |= 0 if as_format_2 else 1 << INCOMPLETE
        at, remaining, form = elements
        while remaining and at < len(data):
            value = element_at(data, at, form)
            place = -1 if value.kind == OTHER else form << _OFFSET_BITS | at
            if _is_decimal(value):
                place, flags = (-1, flags) if as_format_2 else (place, flags | 1 << DECIMAL)
            if count < len(places):
                places[count], rows[count] = place, row - start
            count, remaining = count + 1, remaining - 1
            at = next_element(data, at, form) if remaining else at
    return count, flags


@kernel(types.int64(STRUCT, reads(types.uint8), reads(types.int64)))
def kinds_in(payloads_struct: Any, name: Any, rows: Any) -> int:
    """A mask of the kinds of value that a field has in some rows, with DECIMAL and ARRAY."""
    payloads = payloads_at(address_of(payloads_struct))
    data, kinds = payloads.data, 0
    for row in rows:
        field = find_field(data, payload_start(payloads, row), name, 0, len(name))
        at, remaining, form = elements_of(data, field)
        while remaining and at < len(data):
            value = element_at(data, at, form)
            kinds |= 1 << value.kind | _is_decimal(value) << DECIMAL | (form != 0) << ARRAY
            at, remaining = next_element(data, at, form), remaining - 1
    return kinds


@kernel(types.int64(STRUCT, _WORDS, _SHORT, _WORDS))
def number_values(payloads_struct: Any, places: Any, numbers: Any, slots: Any) -> int:
    """Give equal values one number, and count the distinct ones, whose places move to the front.

    `slots` is an empty hash table, filled with zeros. Its length is a power of two, and more than
    that of `places`. A slot holds the high half of a hash, and a value's number plus one.
    """
    data, distinct = payloads_at(address_of(payloads_struct)).data, 0
    for i in range(len(places)):
        # Prefetching pays only if many values are distinct, so that their slots outgrow the cache.
        if 8 * distinct > i + _AHEAD > 0 and i + _AHEAD < len(places):
            prefetch(slots, _hash(data, value_at(data, places[i + _AHEAD])) & (len(slots) - 1))
        value = value_at(data, places[i])
        hashed = _hash(data, value)
        slot = hashed & (len(slots) - 1)
        while slots[slot]:
            if slots[slot] >> 32 == hashed >> 32:
                known = value_at(data, places[(slots[slot] & 0xFFFFFFFF) - 1])
                if compare(data, value, data, known) == 0:
                    break
            slot = (slot + 1) & (len(slots) - 1)
        if not slots[slot]:
            places[distinct] = places[i]
            distinct += 1
            slots[slot] = hashed >> 32 << 32 | distinct
        numbers[i] = (slots[slot] & 0xFFFFFFFF) - 1
    return distinct


@kernel(types.int64(STRUCT, reads(types.int64), _WORDS))
def rough_order(payloads_struct: Any, places: Any, keys: Any) -> int:
    """Give each value an integer to sort by. Returns a mask of the kinds of value.

    Different values may get the same integer, and `break_ties` then orders them. The kind is in the
    top bits. For text, the rest is the seven bytes after the prefix that all the texts share.
    """
    data = payloads_at(address_of(payloads_struct)).data
    model, shared = plain(OTHER, 0, 0), 0
    for place in places:
        value = value_at(data, place)
        if value.kind >= TEXT:
            if model.kind == OTHER:
                model, shared = value, value.whole
            shared = shared_length(data, model, data, value, min(shared, value.whole))
    kinds = 0
    for i in range(len(places)):
        value = value_at(data, places[i])
        key = min(max(value.whole + (1 << 58), 0), (1 << 59) - 1)
        if value.kind == NUMBER:
            bits = np.float64(value.real).view(np.int64)
            key = ((bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF)) >> 5) + (1 << 58)
        elif value.kind >= TEXT:
            key = cursor = 0
            for offset in range(shared + 7):
                byte = 0
                if offset < value.whole:
                    byte, cursor = next_byte(data, value, cursor)
                key = (key & (1 << 48) - 1) << 8 | byte
        keys[i] = value.kind << 59 | key
        kinds |= 1 << value.kind
    return kinds


@routine
def _is_above(data: Any, place: int, other: int) -> bool:
    return compare(data, value_at(data, place), data, value_at(data, other)) > 0


@routine
def _sift(data: Any, places: Any, heap: Any, start: int, length: int) -> None:
    parent = start
    for _ in range(64):
        largest = parent
        for child in range(2 * parent + 1, min(2 * parent + 3, length)):
            if _is_above(data, places[heap[child]], places[heap[largest]]):
                largest = child
        if largest == parent:
            return
        heap[parent], heap[largest] = heap[largest], heap[parent]
        parent = largest


@kernel(types.void(STRUCT, reads(types.int64), reads(types.int64), _WORDS))
def break_ties(payloads_struct: Any, places: Any, keys: Any, order: Any) -> None:
    """Finish the sort that `rough_order` began, with a heap sort of each stretch of equal keys."""
    data, start = payloads_at(address_of(payloads_struct)).data, 0
    for stop in range(1, len(order) + 1):
        if stop == len(order) or keys[order[stop]] != keys[order[start]]:
            heap = order[start:stop]
            for parent in range(len(heap) // 2 - 1, -1, -1):
                _sift(data, places, heap, parent, len(heap))
            for last in range(len(heap) - 1, 0, -1):
                heap[0], heap[last] = heap[last], heap[0]
                _sift(data, places, heap, np.int64(0), last)
            start = stop


@kernel(types.void(reads(types.uint32), reads(types.uint32), _SHORT, _SHORT))
def file_rows(numbers: Any, rows: Any, cursors: Any, filed: Any) -> None:
    """Put each row at the cursor of its value, and advance the cursor."""
    for i in range(len(rows)):
        filed[cursors[numbers[i]]] = rows[i]
        cursors[numbers[i]] += 1
