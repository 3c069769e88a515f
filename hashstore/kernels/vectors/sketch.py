"""Projects vectors on their principal axes, and filters candidates by the sketches so made.

Coordinates are counted in steps, the unit of a sketch's bytes, whatever the scale of the data.
A candidate is one word, `score << ROW_BITS | row`, and a lower score is better.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import (
    Found,
    centre_on,
    dot,
    floats_of,
    prefetch_row,
    squared_length,
    verify,
)
from hashstore.kernels.vectors.lanes import (
    convert,
    load,
    multiply_add,
    not_less,
    rounded,
    spread,
    total,
    where_less,
)
from hashstore.kernels.vectors.structs import (
    CODE_BITS,
    CODE_BYTES,
    FIRST_AXIS,
    LARGEST_COORDINATE,
    NEAREST,
    SKETCH_BLOCK,
    SKETCHER,
    VECTORS,
)

ROW_BITS = 40
ROW_MASK = (1 << ROW_BITS) - 1
LARGEST_SCORE = (1 << (63 - ROW_BITS)) - 1
_BINS = 1024
# Far outside any sketch, and small enough that no sum of squares overflows.
_FURTHEST = 1e12
_SKETCHES_AHEAD, _ROWS_AHEAD = 24, 4

# The searches of QsRank and of lattices take the same arguments, which `SketchProber` passes.
SEARCH = types.int64(
    STRUCT,
    reads(types.float32, 2),
    reads(types.float64),
    STRUCT,
    types.int64,
    types.float64,
    types.int64,
    types.int64,
    writes(types.float32),
    writes(types.int64),
    writes(types.int64),
    writes(from_dtype(NEAREST)),
    writes(types.float64),
    writes(types.int64),
    writes(types.int64, 2),
)


class Projected(NamedTuple):
    """Room for one vector: as float32, centred, on the axes, and as a sketch not yet rounded.

    `rest` is the scratch memory that is left over.
    """

    spare: Any
    centred: Any
    coordinates: Any
    sketch: Any
    rest: Any


@inlined
def lay_out(floats: Any, dim: int, sketch_bytes: int) -> Projected:
    after = floats[2 * dim :]
    return Projected(
        floats[:dim],
        floats[dim : 2 * dim],
        after[:sketch_bytes],
        after[sketch_bytes : 2 * sketch_bytes],
        after[2 * sketch_bytes :],
    )


@routine
def multiply(values: Any, matrix_at: int, out: Any) -> None:
    """A vector times a matrix that is stored as blocks of SKETCH_BLOCK columns."""
    matrix = array_at(matrix_at, len(values) * len(out), np.float32)
    for column in range(0, len(out), SKETCH_BLOCK):
        first = second = third = fourth = spread(np.float32(0))
        at = column * len(values)
        for value in values:
            first = multiply_add(spread(value), load(matrix, at), first)
            second = multiply_add(spread(value), load(matrix, at + LANES), second)
            third = multiply_add(spread(value), load(matrix, at + 2 * LANES), third)
            fourth = multiply_add(spread(value), load(matrix, at + 3 * LANES), fourth)
            at += SKETCH_BLOCK
        store(out, column, first)
        store(out, column + LANES, second)
        store(out, column + 2 * LANES, third)
        store(out, column + 3 * LANES, fourth)


@routine
def clip(values: Any, largest: float) -> None:
    high = np.float32(largest)
    for i in range(len(values)):
        values[i] = min(max(values[i], -high), high)


@routine
def project(vectors: Any, sketcher: Any, values: Any, own: Projected) -> None:
    mean = array_at(sketcher.mean, vectors.dim, np.float64)
    centre_on(vectors, values, mean, sketcher.scale, own.centred)
    clip(own.centred, _FURTHEST)
    multiply(own.centred, sketcher.axes, own.coordinates)
    kept = own.coordinates[: sketcher.sketch_bytes - FIRST_AXIS]
    for i in range(FIRST_AXIS):
        own.sketch[i] = 0
    if len(kept) < vectors.dim:
        left_out = dot(own.centred, own.centred) - dot(kept, kept)
        own.sketch[CODE_BYTES] = math.sqrt(max(left_out, 0.0))
    for i in range(len(kept)):
        own.sketch[FIRST_AXIS + i] = kept[i]
    clip(own.sketch, LARGEST_COORDINATE)


@inlined
def sign_code(coordinates: Any) -> int:
    """Bit j is set where coordinate j is not negative."""
    code = 0
    for first in range(0, CODE_BITS, LANES):
        code |= not_less(load(coordinates, first), spread(np.float32(0))) << first
    return code


@inlined
def write_sketch(vectors: Any, sketcher: Any, row: int, own: Projected, derived: Any) -> None:
    """Put a stored vector's sketch at the start of `derived`, and leave its projection in `own`."""
    project(vectors, sketcher, floats_of(vectors, row, own.spare), own)
    for at in range(0, len(own.sketch), LANES):
        store(derived, at, convert(rounded(load(own.sketch, at)), np.int8))
    array_in(derived, 0, 1, np.int64)[0] = sign_code(own.coordinates)


@kernel(types.void(STRUCT, STRUCT, writes(types.float32), writes(types.int8, 2)))
def sketch_rows(vectors_struct: Any, sketcher_struct: Any, floats: Any, derived: Any) -> None:
    """Write each vector's sketch at the start of its derived row."""
    vectors = array_in(vectors_struct, 0, 1, VECTORS)[0]
    sketcher = array_in(sketcher_struct, 0, 1, SKETCHER)[0]
    own = lay_out(floats, vectors.dim, sketcher.sketch_bytes)
    for row in range(vectors.rows):
        write_sketch(vectors, sketcher, row, own, derived[row])


@routine
def score_of_best(candidates: Any, wanted: int, highest: int) -> int:
    """A cut-off score that keeps the best `wanted` candidates, and few others.

    No candidate may have a score above `highest`.
    """
    if wanted >= len(candidates):
        return highest
    shift = 0
    while highest >> shift >= _BINS:
        shift += 1
    counts = stack_array(_BINS, np.int64)
    for i in range(_BINS):
        counts[i] = 0
    for candidate in candidates:
        counts[np.uint64(candidate >> (ROW_BITS + shift))] += 1
    for i in range(_BINS):
        wanted -= counts[i]
        if wanted <= 0:
            return min(((i + 1) << shift) - 1, highest)
    return highest


@routine
def move_forward(candidates: Any, score: int) -> int:
    """Move the candidates that do not exceed a score to the front, and count them."""
    front = np.uint64(0)
    for i in range(len(candidates)):
        candidate = candidates[i]
        candidates[i] = candidates[front]
        candidates[front] = candidate
        front += np.uint64(candidate >> ROW_BITS <= score)
    return np.int64(front)


@routine
def _score_by_sketch(tuned: Any, rows: int, sketch: Any, candidates: Any) -> int:
    """Give candidates their squared distance between sketches as a score. Returns the highest."""
    width = tuned.row_bytes
    derived = array_at(tuned.derived, rows * width, np.int8)
    lanes = stack_array(LANES, np.float32)
    for i in range(LANES):
        lanes[i] = i
    zero = spread(np.float32(0))
    past_code = where_less(
        load(lanes, 0), spread(np.float32(CODE_BYTES)), zero, spread(np.float32(1))
    )
    highest = 0
    for i in range(-_SKETCHES_AHEAD, len(candidates)):
        if i + _SKETCHES_AHEAD < len(candidates):
            coming = (candidates[i + _SKETCHES_AHEAD] & ROW_MASK) * width
            for line in range(0, len(sketch), SKETCH_BLOCK):
                prefetch(derived, coming + line)
        if i < 0:
            continue
        row = min(candidates[i] & ROW_MASK, rows - 1)  # A damaged table can name any row.
        gaps = convert(load(derived, row * width), np.float32) * past_code - load(sketch, 0)
        sums = gaps * gaps
        for at in range(LANES, len(sketch), LANES):
            gaps = convert(load(derived, row * width + at), np.float32) - load(sketch, at)
            sums = sums + gaps * gaps
        score = min(np.int64(total(sums)), LARGEST_SCORE)
        candidates[i], highest = score << ROW_BITS | row, max(highest, score)
    return highest


@inlined
def _worth_verifying(tuned: Any, sketcher: Any, vectors: Any, limit: float) -> int:
    """The highest score by sketch at which a row is still likely to be within `limit`.

    Rounding aside, sketches are never further apart than their vectors, and are usually nearer.
    `slack` is the ratio of the two distances that few true neighbours exceeded in tuning.
    """
    steps = math.sqrt(squared_length(limit, vectors.metric)) * sketcher.scale * tuned.slack + 1
    rounding = min(vectors.dim, sketcher.sketch_bytes - CODE_BYTES) / 4
    score = steps * steps + rounding  # NaN for an infinite limit and a slack of 0.
    return np.int64(score) if score < LARGEST_SCORE else LARGEST_SCORE


@routine
def refine(
    tuned: Any, query: Any, own: Projected, candidates: Any, count: int, found: Found, nearest: Any
) -> None:
    """Verify the likely ones among `count` distinct candidates and the tail, the best first."""
    vectors = array_at(tuned.vectors, 1, VECTORS)[0]
    sketcher = array_at(tuned.sketcher, 1, SKETCHER)[0]
    for row in range(tuned.tail_start, vectors.rows):
        candidates[count] = row
        count += 1
    waiting = candidates[:count]
    highest = _score_by_sketch(tuned, vectors.rows, own.sketch, waiting)
    wanted = 2 * min(found.k, count)
    while len(waiting):
        worth = _worth_verifying(tuned, sketcher, vectors, nearest.limit)
        if worth < highest:
            waiting, highest = waiting[: move_forward(waiting, worth)], worth
        taken = move_forward(waiting, score_of_best(waiting, wanted, highest))
        for i in range(-_ROWS_AHEAD, taken):
            if i + _ROWS_AHEAD < taken:
                prefetch_row(vectors, waiting[i + _ROWS_AHEAD] & ROW_MASK)
            if i >= 0:
                verify(vectors, waiting[i] & ROW_MASK, query, own.spare, found, nearest)
        waiting, wanted = waiting[taken:], min(2 * wanted, count)
