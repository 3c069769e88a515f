"""The exact scan. float32 arithmetic rules rows out, with a bound on its error; `verify` decides.

In the errors below, u is the unit roundoff of float32. Near overflow, no row is ruled out.

- A batch uses |x - q|² = |x|² + |q|² - 2 x·q. It first subtracts a centre near the queries, so
  that an offset which all vectors share costs no precision. The result is off by less than
  (2·dim + 8)·u·(|x|² + |q|²), plus what underflows.
- A lone query sums squared differences, or for cosine uses x·q / |x||q|. That is off by a share of
  less than (2·dim + 8)·u.
- An inner product is not centred, and is off by less than dim·u·|x||q| ≤ dim·u·(|x|² + |q|²) / 2.

A batch converts a **tile** of rows at a time. It multiplies each **strip** of six rows by each
**panel** of sixteen queries.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    array_in,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.vectors.distance import (
    Found,
    centre_on,
    dot,
    floats_of,
    floats_of_rows,
    least_product,
    prefetch_row,
    put_in_order,
    selection_of,
    squared_length,
    verify,
)
from hashstore.kernels.vectors.lanes import load, multiply_add, not_less, spread, total, where_less
from hashstore.kernels.vectors.structs import (
    FLOAT32,
    INNER_PRODUCT,
    L2,
    NEAREST,
    RUN_VALUES,
    TILE_ROWS,
    VECTORS,
)

_UNIT_ROUNDOFF = 2.0**-24
_UNDERFLOW = 1e-30
_LEAST_SAFE_SQUARE, _SAFE_SQUARE = 1e-20, 1e36
# Six rows by sixteen queries fill twelve of AVX2's sixteen registers.
_STRIP = 6
_ROWS_AHEAD = 8


class _Ending(NamedTuple):
    """The last dimensions, from `start` on, when they are too few to fill sixteen lanes.

    `used` is 1 in the lanes that they take. `query` has the query's values there, and 0 elsewhere.
    """

    start: int
    used: Any
    query: Any


@inlined
def _relative_error(dim: int) -> float:
    return (4 * dim + 64) * _UNIT_ROUNDOFF


@inlined
def _row_at(found: Found, position: int) -> int:
    return found.selection.listed[position] if found.selection.only_listed else position


@inlined
def _has_room(found: Found, heaps: Any) -> bool:
    for nearest in heaps:  # noqa: SIM110  # numba cannot compile a generator here.
        if nearest.capacity < min(found.k, nearest.count + TILE_ROWS):
            return False
    return True


@inlined
def _rough_square(values: Any, query: Any, ending: _Ending) -> float:
    sums = spread(np.float32(0))
    for i in range(0, ending.start, LANES):
        gaps = load(values, i) - load(query, i)
        sums = multiply_add(gaps, gaps, sums)
    if ending.start < len(query):
        gaps = _last_values(values, ending) - load(ending.query, 0)
        sums = multiply_add(gaps, gaps, sums)
    return min(np.float64(total(sums)), _SAFE_SQUARE)


@inlined
def _rough_product(values: Any, query: Any, ending: _Ending) -> tuple[float, float]:
    """The inner product with the query, and the row's squared length."""
    products = squares = spread(np.float32(0))
    for i in range(0, ending.start, LANES):
        some = load(values, i)
        products = multiply_add(some, load(query, i), products)
        squares = multiply_add(some, some, squares)
    if ending.start < len(query):
        some = _last_values(values, ending)
        products = multiply_add(some, load(ending.query, 0), products)
        squares = multiply_add(some, some, squares)
    return np.float64(total(products)), np.float64(total(squares))


@inlined
def _last_values(values: Any, ending: _Ending) -> Any:
    zeros = spread(np.float32(0))
    return where_less(zeros, load(ending.used, 0), load(values, ending.start), zeros)


@inlined
def _is_too_far(values: Any, query: Any, metric: int, nearest: Any, ending: _Ending) -> bool:
    error = _relative_error(len(query))
    if metric == L2:
        least = _rough_square(values, query, ending) * (1 - error) - _UNDERFLOW
        return least > squared_length(nearest.limit, L2)
    product, square = _rough_product(values, query, ending)
    other = nearest.query_square
    if min(square, other) < _LEAST_SAFE_SQUARE or max(square, other) > _SAFE_SQUARE:
        return False  # float32 could overflow, or lose the vectors to underflow.
    lengths = math.sqrt(square * other)
    if metric == INNER_PRODUCT:
        return product + error * lengths < least_product(nearest.limit)
    return 1 - product / lengths - error > nearest.limit


@routine
def _scan_directly(
    vectors: Any, start: int, stop: int, query: Any, memory: Any, found: Found, nearest: Any
) -> None:
    dim, metric, listed = len(query), vectors.metric, found.selection.only_listed
    ending = _Ending(
        dim - dim % LANES, stack_array(LANES, np.float32), stack_array(LANES, np.float32)
    )
    for lane in range(LANES):
        ending.used[lane] = ending.start + lane < dim
        ending.query[lane] = query[ending.start + lane] if ending.used[lane] else 0
    # An ending reads past its row, so the last rows of the file go straight to `verify`.
    filtered = vectors.rows - LANES
    converted = vectors.dtype != FLOAT32 and not listed
    longest_run = 1 if listed else max(RUN_VALUES // dim, 1)
    for position in range(start, stop, longest_run):
        first, count = _row_at(found, position), min(longest_run, stop - position)
        if listed:
            prefetch_row(vectors, _row_at(found, min(position + _ROWS_AHEAD, stop - 1)))
        run = floats_of_rows(vectors, first, count, memory[dim:])
        for i in range(count):
            values = array_in(run, i * dim, dim, np.float32)
            if converted:  # Converting reads in bursts, which the processor does not foresee.
                prefetch_row(vectors, first + i + TILE_ROWS)
            if first + i >= filtered or not _is_too_far(values, query, metric, nearest, ending):
                verify(vectors, first + i, query, memory, found, nearest)


@inlined
def _half_square(centred: Any, metric: int) -> float:
    """Half the squared length, less the rounding error that this vector can cause.

    Lengths are no part of an inner product's distance, so there only the error is left.
    """
    square, counted = dot(centred, centred), metric != INNER_PRODUCT
    return (
        square * (counted - _relative_error(len(centred))) / 2 if square < _SAFE_SQUARE else -np.inf
    )


@inlined
def _allowance(vectors: Any, nearest: Any, query_half_square: float) -> float:
    """A row is too far if its product with the query, plus this, is under its `_half_square`."""
    if vectors.metric == INNER_PRODUCT:
        allowed = -least_product(nearest.limit)
    else:
        allowed = squared_length(nearest.limit, vectors.metric) / 2
    return allowed + abs(allowed) * _relative_error(vectors.dim) - query_half_square + _UNDERFLOW


@routine
def _strip_survivors(
    strip: Any, halves: Any, panel: Any, dim: int, allowances: Any, survivors: Any
) -> int:
    """For each of six rows, a mask of the queries that it may be near. Returns their union."""
    first = second = third = fourth = fifth = sixth = spread(np.float32(0))
    width = np.uint64(dim)
    for i in range(width):
        column = load(panel, np.int64(i) * LANES)
        first = multiply_add(spread(strip[i]), column, first)
        second = multiply_add(spread(strip[i + width]), column, second)
        third = multiply_add(spread(strip[i + np.uint64(2) * width]), column, third)
        fourth = multiply_add(spread(strip[i + np.uint64(3) * width]), column, fourth)
        fifth = multiply_add(spread(strip[i + np.uint64(4) * width]), column, fifth)
        sixth = multiply_add(spread(strip[i + np.uint64(5) * width]), column, sixth)
    allowed = load(allowances, 0)
    survivors[0] = not_less(first + allowed, spread(halves[0]))
    survivors[1] = not_less(second + allowed, spread(halves[1]))
    survivors[2] = not_less(third + allowed, spread(halves[2]))
    survivors[3] = not_less(fourth + allowed, spread(halves[3]))
    survivors[4] = not_less(fifth + allowed, spread(halves[4]))
    survivors[5] = not_less(sixth + allowed, spread(halves[5]))
    return survivors[0] | survivors[1] | survivors[2] | survivors[3] | survivors[4] | survivors[5]


@routine
def _scan_in_panels(
    vectors: Any,
    start: int,
    stop: int,
    queries: Any,
    centre: Any,
    memory: Any,
    found: Found,
    heaps: Any,
) -> int:
    count, dim = queries.shape
    padded = -(-count // LANES) * LANES
    spare, tile = memory[:dim], memory[dim:]
    panels = tile[TILE_ROWS * dim :]
    allowances = panels[padded * dim :]
    query_halves = array_in(allowances, padded, count, np.float32)
    halves, survivors = stack_array(TILE_ROWS, np.float32), stack_array(_STRIP, np.int64)
    for query in range(count):
        centre_on(vectors, queries[query], centre, 1.0, spare)
        query_halves[query] = _half_square(spare, vectors.metric)
        allowances[query] = _allowance(vectors, heaps[query], query_halves[query])
        for i in range(dim):
            panels[(query // LANES * dim + i) * LANES + query % LANES] = spare[i]
    for query in range(count, padded):
        allowances[query] = -np.inf

    while start < stop and _has_room(found, heaps):
        rows = min(TILE_ROWS, stop - start)
        for i in range(rows):
            centred, row = tile[i * dim : (i + 1) * dim], _row_at(found, start + i)
            prefetch_row(vectors, row + _ROWS_AHEAD)
            centre_on(vectors, floats_of(vectors, row, spare), centre, 1.0, centred)
            halves[i] = _half_square(centred, vectors.metric)
        for first in range(0, count, LANES):
            panel, allowed = panels[first * dim :], allowances[first:]
            for top in range(0, rows, _STRIP):
                if not _strip_survivors(
                    tile[top * dim :], halves[top:], panel, dim, allowed, survivors
                ):
                    continue
                for i in range(min(_STRIP, rows - top)):
                    mask = survivors[i] & ((1 << min(LANES, count - first)) - 1)
                    while mask:
                        query = first + trailing_zeros(mask)
                        mask = without_lowest_bit(mask)
                        row, nearest = _row_at(found, start + top + i), heaps[query]
                        verify(vectors, row, queries[query], spare, found, nearest)
                        allowances[query] = _allowance(vectors, nearest, query_halves[query])
        start += rows
    return start


@kernel(
    types.int64(
        STRUCT,
        reads(types.float32, 2),
        reads(types.float64),
        STRUCT,
        types.int64,
        types.int64,
        types.int64,
        writes(types.float32),
        writes(from_dtype(NEAREST)),
        writes(types.float64),
        writes(types.int64),
    )
)
def scan(
    vectors_struct: Any,
    queries: Any,
    centre: Any,
    selection: Any,
    k: int,
    start: int,
    stop: int,
    memory: Any,
    heaps: Any,
    distances: Any,
    rows: Any,
) -> int:
    """Offer rows `start` to `stop` to each query's heap; of those listed, if only they may be.

    Returns how far it got, which is short of `stop` if a heap needs more room. After the last row
    it sorts the heaps. Without a centre, the queries are taken one by one.
    """
    vectors = array_in(vectors_struct, 0, 1, VECTORS)[0]
    found = Found(distances, rows, k, selection_of(vectors, selection))
    for query in range(len(queries)):
        heaps[query].query_square = dot(queries[query], queries[query])
    if len(centre):
        start = _scan_in_panels(vectors, start, stop, queries, centre, memory, found, heaps)
    else:
        while start < stop and _has_room(found, heaps):
            end = min(start + TILE_ROWS, stop)
            for query in range(len(queries)):
                _scan_directly(vectors, start, end, queries[query], memory, found, heaps[query])
            start = end
    if start == (len(found.selection.listed) if found.selection.only_listed else vectors.rows):
        for nearest in heaps:
            put_in_order(found, nearest)
    return start
