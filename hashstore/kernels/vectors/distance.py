"""The one distance that every search reports, and the heap of a query's nearest rows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from hashstore.kernels.common.arguments import address_of
from hashstore.kernels.common.selection import Selection, is_selected, selection_at
from hashstore.kernels.runtime.intrinsics import LANES, array_at, prefetch
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.lanes import convert, from_halves, load, spread, total
from hashstore.kernels.vectors.structs import (
    COSINE,
    DISTANCE_CALLS,
    FLOAT16,
    FLOAT32,
    HITS,
    INNER_PRODUCT,
)

# Far more than the rounding of a distance in float64: relative for l2, absolute for cosine.
_ROUNDING = 1e-10
_PREFETCHED_BYTES = 1024
# More than the rounding of 1 - x in float64.
_SUBTRACTION_ROUNDING = 1e-15


class Found(NamedTuple):
    """Where the heaps lie, and what may enter them."""

    distances: Any
    rows: Any
    k: int
    selection: Selection


@inlined
def selection_of(vectors: Any, selection: Any) -> Selection:
    tombstones = array_at(vectors.tombstones, vectors.tombstone_words, np.uint64)
    return selection_at(address_of(selection), tombstones)


@inlined
def _row_bytes(vectors: Any) -> int:
    return vectors.dim * (4 >> vectors.dtype)


@inlined
def prefetch_row(vectors: Any, row: int, most_bytes: int = _PREFETCHED_BYTES) -> None:
    size = _row_bytes(vectors)
    values = array_at(vectors.address + row * size, size, np.uint8)
    for line in range(0, min(size, most_bytes), 64):
        prefetch(values, line)


@njit(inline="always")  # An `inlined` function cannot return an array.
def floats_of_rows(vectors: Any, first: int, count: int, spare: Any) -> Any:
    """Stored vectors as float32: where they lie if they are that already, or else in `spare`."""
    address = vectors.address + first * _row_bytes(vectors)
    if vectors.dtype != FLOAT32:
        _widen(address, count * vectors.dim, vectors.dtype, spare)
        address = np.int64(spare.ctypes.data)
    return array_at(address, count * vectors.dim, np.float32)


@njit(inline="always")
def floats_of(vectors: Any, row: int, spare: Any) -> Any:
    return floats_of_rows(vectors, row, 1, spare)


@routine
def _widen(address: int, dim: int, dtype: int, floats: Any) -> None:
    whole = dim - dim % LANES
    if dtype == FLOAT16:
        halves = array_at(address, dim, np.uint16)
        for i in range(0, whole, LANES):
            store(floats, i, from_halves(load(halves, i)))
        for i in range(whole, dim):
            floats[i] = total(from_halves(spread(halves[i]))) / LANES
    else:
        small = array_at(address, dim, np.uint8)
        for i in range(0, whole, LANES):
            store(floats, i, convert(load(small, i), np.float32))
        for i in range(whole, dim):
            floats[i] = small[i]


@routine
def dot(left: Any, right: Any) -> float:
    whole = len(left) - len(left) % LANES
    sums = spread(np.float64(0))
    for i in range(0, whole, LANES):
        sums = sums + convert(load(left, i), np.float64) * convert(load(right, i), np.float64)
    result = total(sums)
    for i in range(whole, len(left)):
        result += np.float64(left[i]) * np.float64(right[i])
    return result


@routine
def distance(values: Any, query: Any, metric: int, query_square: float) -> float:
    """The distance in float64, where products of float32 values neither overflow nor underflow.

    The order of operations is fixed, so that every method and processor gives the same bits.
    """
    if metric == INNER_PRODUCT:
        return 1.0 - dot(values, query)
    if metric == COSINE:
        similarity = dot(values, query) / math.sqrt(dot(values, values) * query_square)
        return min(max(1.0 - similarity, 0.0), 2.0)
    whole = len(values) - len(values) % LANES
    sums = spread(np.float64(0))
    for i in range(0, whole, LANES):
        gaps = convert(load(values, i), np.float64) - convert(load(query, i), np.float64)
        sums = sums + gaps * gaps
    square = total(sums)
    for i in range(whole, len(values)):
        gap = np.float64(values[i]) - np.float64(query[i])
        square += gap * gap
    return math.sqrt(square)


@inlined
def squared_length(limit: float, metric: int) -> float:
    """No row within `limit` has a greater squared Euclidean distance from the query.

    For cosine, that is the distance between the two vectors once they are normalised.
    """
    return 2 * (limit + _ROUNDING) if metric == COSINE else limit * limit * (1 + _ROUNDING)


@inlined
def least_product(limit: float) -> float:
    """No row within `limit` has a smaller inner product with the query."""
    return 1 - limit - _SUBTRACTION_ROUNDING * (1 + abs(limit))


@routine
def centre_on(vectors: Any, values: Any, centre: Any, scale: float, out: Any) -> None:
    """`(values - centre) * scale`, rounded once. For cosine, the values are normalised first."""
    shrink = 1 / math.sqrt(dot(values, values)) if vectors.metric == COSINE else 1.0
    whole = len(values) - len(values) % LANES
    for i in range(0, whole, LANES):
        moved = convert(load(values, i), np.float64) * spread(shrink) - load(centre, i)
        store(out, i, convert(moved * spread(scale), np.float32))
    for i in range(whole, len(values)):
        out[i] = (values[i] * shrink - centre[i]) * scale


@routine
def verify(vectors: Any, row: int, query: Any, spare: Any, found: Found, nearest: Any) -> None:
    """Measure a row, and keep it if it belongs among the nearest so far."""
    nearest.distance_calls += 1
    values = floats_of(vectors, row, spare)
    measured = distance(values, query, vectors.metric, nearest.query_square)
    if nearest.floor < measured <= nearest.limit:
        offer(found, nearest, row, measured)


@inlined
def _is_after(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return distance > other_distance or (distance == other_distance and row > other_row)


@routine
def offer(found: Found, nearest: Any, row: int, measured: float) -> None:
    """Put a measured row in the heap, if the filter allows it and it is among the best k.

    The caller must offer each row only once, and make sure that the heap has room.
    """
    if not is_selected(found.selection, row):
        return
    distances, rows = found.distances[nearest.start :], found.rows[nearest.start :]
    if nearest.count < found.k:
        place = nearest.count
        nearest.count += 1
        while place:
            parent = (place - 1) >> 1
            if not _is_after(measured, row, distances[parent], rows[parent]):
                break
            distances[place], rows[place] = distances[parent], rows[parent]
            place = parent
        distances[place], rows[place] = measured, row
    elif _is_after(distances[0], rows[0], measured, row):
        _replace_worst(distances, rows, nearest.count, measured, row)
    if nearest.count == found.k:
        nearest.limit = distances[0]


@routine
def _replace_worst(distances: Any, rows: Any, count: int, measured: float, row: int) -> None:
    place = 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and _is_after(
            distances[child + 1], rows[child + 1], distances[child], rows[child]
        ):
            child += 1
        if not _is_after(distances[child], rows[child], measured, row):
            break
        distances[place], rows[place] = distances[child], rows[child]
        place = child
    distances[place], rows[place] = measured, row


@inlined
def begin(nearest: Any, query: Any, radius: float, floors: Any, number: int) -> None:
    """Empty a heap for the query with this number. `floors` has one for each query, or is empty."""
    nearest.count = nearest.distance_calls = 0
    nearest.limit, nearest.query_square = radius, dot(query, query)
    nearest.floor = floors[number] if len(floors) else -np.inf


@inlined
def finish(found: Found, nearest: Any, work: Any) -> None:
    """Sort an answer and record its work. The next query's heap starts where this answer ends."""
    put_in_order(found, nearest)
    work[DISTANCE_CALLS], work[HITS] = nearest.distance_calls, nearest.count
    nearest.start += nearest.count


@routine
def put_in_order(found: Found, nearest: Any) -> None:
    """Turn a heap into a list by distance, then row."""
    distances, rows = found.distances[nearest.start :], found.rows[nearest.start :]
    for last in range(nearest.count - 1, 0, -1):
        measured, row = distances[last], rows[last]
        distances[last], rows[last] = distances[0], rows[0]
        _replace_worst(distances, rows, last, measured, row)
