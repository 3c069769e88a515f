"""Builds the table of one field: its distinct values in order, and the rows that have each."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, address_of
from hashstore.kernels.common.tables import mix
from hashstore.kernels.filters.structs import LIST, MISSING, NUMBER, OTHER, TEXT, UUID
from hashstore.kernels.filters.values import (
    Value,
    compare,
    find_field,
    payload_start,
    payloads_at,
    read_value,
    stop_of,
)
from hashstore.kernels.runtime.intrinsics import prefetch
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes

_WORDS, _SHORT = writes(types.int64), writes(types.uint32)
_AHEAD = 16


@inlined
def value_at(data: Any, place: int) -> Value:
    """The value at an offset in the payloads. The offset -1 stands for any value of kind OTHER."""
    value = read_value(data, place)
    if value.kind > UUID:
        return Value(np.int64(OTHER), 0.0, np.int64(0), np.int64(0), np.int64(0))
    return value


@inlined
def _hash(data: Any, value: Value) -> int:
    hashed = mix(np.float64(value.real).view(np.int64) + value.kind) ^ value.whole
    for place in range(value.start, value.start + value.whole if value.kind >= TEXT else 0):
        hashed = (hashed ^ data[np.uint64(place)]) * 0x100000001B3
    return mix(hashed)


@kernel(types.int64(STRUCT, reads(types.uint8), types.int64, types.int64, _WORDS, _SHORT))
def list_postings(
    payloads_struct: Any, name: Any, start: int, stop: int, places: Any, rows: Any
) -> int:
    """Note where each value of a field is, and its row, counted from `start`.

    A list gives one value per element. Returns the number of values, which may be more than the
    arrays have room for.
    """
    payloads = payloads_at(address_of(payloads_struct))
    data, count = payloads.data, 0
    for row in range(start, stop):
        at = find_field(data, payload_start(payloads, row), name, 0, len(name))
        value = read_value(data, at)
        remaining = np.int64(value.kind != MISSING)
        if value.kind == LIST and value.whole:
            at, remaining = value.stop, value.whole
        while remaining and at < len(data):
            value = read_value(data, at)
            if count < len(places):
                places[count], rows[count] = at if OTHER < value.kind <= UUID else -1, row - start
            count, remaining = count + 1, remaining - 1
            at = stop_of(data, value) if remaining else at
    return count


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
    model, shared = -1, 0
    for place in places:
        value = value_at(data, place)
        if value.kind >= TEXT:
            if model < 0:
                model, shared = value.start, value.whole
            alike = 0
            while alike < min(shared, value.whole) and (
                data[model + alike] == data[value.start + alike]
            ):
                alike += 1
            shared = alike
    kinds = 0
    for i in range(len(places)):
        value = value_at(data, places[i])
        key = min(max(value.whole + (1 << 58), 0), (1 << 59) - 1)
        if value.kind == NUMBER:
            bits = np.float64(value.real).view(np.int64)
            key = ((bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF)) >> 5) + (1 << 58)
        elif value.kind >= TEXT:
            key = 0
            for offset in range(shared, shared + 7):
                key = key << 8 | (data[value.start + offset] if offset < value.whole else 0)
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
