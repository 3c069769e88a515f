"""Bounds on a query's closeness to the rows of a table, stage by stage.

`structs.py` defines stages, steps and rests. Vectors are centred and scaled first. The
**closeness** of a row x to a query q is

    q·x + weight * offset

For Euclidean and cosine distance the weight is 1 and the offset is -|x|² / 2. For inner products, q
is the query without its component along the mean. The weight is then that component, and the offset
is the row's component along the mean. In both cases the distance falls as the closeness rises.

After some stages, the closeness is at most the sum so far plus |rest of q| * |rest of x|, by the
Cauchy-Schwarz inequality. The bound is raised for three kinds of error, so that it always holds:

- Each byte of a row is off by up to half its step, and each byte of a query by what was rounded
  away. Each stage adds the most that these errors can change the product.
- With unit roundoff u and m axes, a projection is off by less than `error` = (√m (dim + 4) + 64) u
  times the vector's length. Products and squared rests are then off by about twice that share. Each
  squared rest is raised by eight times that share, which covers both, and the sums in float32.
- Each rest is raised by a tiny constant, which covers values that underflow.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.bounds.lanes import MOST_STEPS_IN_A_PAIR, greatest, sum_byte_products
from hashstore.kernels.bounds.structs import (
    BYTE_ZERO,
    CODE_WORDS,
    MOST_STEPS,
    QUERY_STAGE_WORDS,
    REST,
    STAGE_AXES,
    STAGE_WORDS,
    STEP,
)
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, trailing_zeros
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import centre_on, dot, least_product, squared_length
from hashstore.kernels.vectors.lanes import (
    convert,
    load,
    magnitude,
    multiply_add,
    not_less,
    rounded,
    spread,
    total,
    where_less,
)
from hashstore.kernels.vectors.sketch import multiply
from hashstore.kernels.vectors.structs import INNER_PRODUCT, SKETCH_BLOCK

# A query's stage starts with the same words as a row's, but its bytes are signed. ROUNDING is the
# most that rounding to bytes can add to the product, in units of the row's step.
#
# A stage's products are summed in four **strands** of 16 bits each. Adjacent pairs of bytes are
# dealt to the strands in turn. From CORRECTIONS on, a 16-bit number for each strand cancels the
# BYTE_ZERO that was added to each of the row's bytes.
ROUNDING, CORRECTIONS = STAGE_WORDS, STAGE_WORDS + 1
_STRANDS = 4
_BYTES_PER_STRAND = STAGE_AXES // _STRANDS
# If the sizes of a query's bytes in a strand add up to no more than this, its sum fits in 16 bits.
_MOST_STEPS_IN_A_STRAND = 255
BLOCK_WORDS = STAGE_WORDS * LANES
# A longer vector could overflow float32, and a smaller coordinate lose its precision.
LARGEST_SQUARE, _SMALLEST_COORDINATE = 1e24, 1e-30
_UNDERFLOW, _ERRORS_PER_REST = 1e-15, 8
_HALF_A_STEP = 0.5001  # A little over, since dividing by the step rounds too.
# Far more than the rounding of an inner product in float64, as a share of the two lengths.
_PRODUCT_ROUNDING = 1e-10


class Projection(NamedTuple):
    """Room for one vector: as it is stored, centred, and on the axes."""

    spare: Any
    centred: Any
    coordinates: Any


@inlined
def projection_in(floats: Any, dim: int, stages: int) -> Projection:
    columns = -(-stages * STAGE_AXES // SKETCH_BLOCK) * SKETCH_BLOCK
    return Projection(floats[:dim], floats[dim : 2 * dim], floats[2 * dim : 2 * dim + columns])


@routine
def project(outliner: Any, own: Projection, error_square: float, stride: int, words: Any) -> None:
    """Project the centred vector, and write each stage's rest.

    `error_square` is the squared length that the allowance for rounding is a share of, and `stride`
    is the number of words from one stage to the next.
    """
    multiply(own.centred, outliner.axes, own.coordinates)
    floats = array_in(words, 0, len(words), np.float32)
    left = dot(own.centred, own.centred)
    for stage in range(outliner.stages):
        part = own.coordinates[stage * STAGE_AXES : (stage + 1) * STAGE_AXES]
        left -= dot(part, part)
        rest = math.sqrt(max(left, 0.0) + _ERRORS_PER_REST * outliner.error * error_square)
        floats[stage * stride + REST] = rest + _UNDERFLOW


@inlined
def _round_to_bytes(coordinates: Any, reach: float, zero: int, words: Any) -> None:
    """Write a stage's bytes, each plus `zero`, and its step. MOST_STEPS steps make up `reach`."""
    step = np.float32(reach / MOST_STEPS if reach > _SMALLEST_COORDINATE else 0)
    inverse = spread(np.float32(1 / step if step else 0))
    small = array_in(words, 0, STAGE_AXES, np.int8)
    for i in range(0, STAGE_AXES, LANES):
        steps = convert(rounded(load(coordinates, i) * inverse), np.int8)
        store(small, i, steps ^ spread(np.int8(zero)))
    array_in(words, 0, STAGE_WORDS, np.float32)[STEP] = step


@inlined
def round_row_stage(coordinates: Any, words: Any) -> None:
    """Write a stage's bytes and step, as an outline has them."""
    first, second = magnitude(load(coordinates, 0)), magnitude(load(coordinates, LANES))
    _round_to_bytes(coordinates, max(greatest(first), greatest(second)), BYTE_ZERO, words)


@routine
def round_query_stage(coordinates: Any, words: Any) -> None:
    """Write all of a query's stage but its rest.

    The step is the finest at which no sum overflows. Rounding can add half a step to each byte.
    """
    largest_pair = largest_strand = np.float32(0)
    for strand in range(_STRANDS):
        size = np.float32(0)
        for i in range(2 * strand, STAGE_AXES, 2 * _STRANDS):
            pair = abs(coordinates[i]) + abs(coordinates[i + 1])
            largest_pair, size = max(largest_pair, pair), size + pair
        largest_strand = max(largest_strand, size)
    reach = MOST_STEPS * max(
        largest_pair / (MOST_STEPS_IN_A_PAIR - 1),
        largest_strand / (_MOST_STEPS_IN_A_STRAND - _BYTES_PER_STRAND / 2),
    )
    _round_to_bytes(coordinates, reach, 0, words)

    small = array_in(words, 0, STAGE_AXES, np.int8)
    corrections = array_in(words, CORRECTIONS, _STRANDS, np.int16)
    for strand in range(_STRANDS):
        steps = 0
        for i in range(2 * strand, STAGE_AXES, 2 * _STRANDS):
            steps += small[i] + small[i + 1]
        corrections[strand] = -BYTE_ZERO * steps

    floats, most = array_in(words, 0, QUERY_STAGE_WORDS, np.float32), spread(np.float32(0))
    for i in range(0, STAGE_AXES, LANES):
        exact = load(coordinates, i)
        lost = exact - convert(load(small, i), np.float32) * spread(floats[STEP])
        most = multiply_add(magnitude(exact), spread(np.float32(_HALF_A_STEP)), most)
        most = multiply_add(magnitude(lost), spread(np.float32(MOST_STEPS)), most)
    floats[ROUNDING] = total(most)


@routine
def prepare(
    vectors: Any, outliner: Any, values: Any, own: Projection, query: Any, words: Any
) -> bool:
    """Fill a QUERY and its stages. False if bounds cannot serve the query, which needs a scan."""
    mean = array_at(outliner.mean, vectors.dim, np.float64)
    if vectors.metric == INNER_PRODUCT:
        length, mean_length = math.sqrt(dot(values, values)), math.sqrt(dot(mean, mean))
        if length == 0:
            return False
        with_mean = dot(values, mean)
        share = with_mean / mean_length**2 if mean_length else 0.0
        for i in range(vectors.dim):
            own.centred[i] = (values[i] - share * mean[i]) / length
        query.weight, query.factor = share * mean_length / length, outliner.scale / length
        query.base = with_mean + _PRODUCT_ROUNDING * length * mean_length
        square = 1.0
    else:
        centre_on(vectors, values, mean, outliner.scale, own.centred)
        square = dot(own.centred, own.centred)
        if not square < LARGEST_SQUARE:
            return False
        query.weight, query.base = 1.0, square * (1 - outliner.error) / 2
        query.factor = outliner.scale**2 * (1 + outliner.error) / 2
    project(outliner, own, square, np.int64(QUERY_STAGE_WORDS), words)
    for stage in range(outliner.stages):
        round_query_stage(own.coordinates[stage * STAGE_AXES :], words[stage * QUERY_STAGE_WORDS :])
    return True


@inlined
def threshold(metric: int, query: Any, limit: float, share: float) -> np.float32:
    """The closeness below which a row is further than the distance `limit`.

    The squared Euclidean length that `limit` stands for is first multiplied by `share`.
    """
    if metric == INNER_PRODUCT:
        needed = (least_product(limit) - query.base) * query.factor
        return np.float32(needed * (1 - 1e-6 if needed > 0 else 1 + 1e-6))
    return np.float32(query.base - share * squared_length(limit, metric) * query.factor)


class QueryStage(NamedTuple):
    """One stage of a query, with each number in every lane."""

    even_words: Any
    odd_words: Any
    corrections: Any
    step: Any
    rounding: Any
    rest: Any


@inlined
def query_stage(words: Any, stage: int, rounding_share: float) -> QueryStage:
    own = array_in(words, stage * QUERY_STAGE_WORDS, QUERY_STAGE_WORDS, np.int32)
    floats = array_in(own, 0, QUERY_STAGE_WORDS, np.float32)
    return QueryStage(
        (spread(own[0]), spread(own[2]), spread(own[4]), spread(own[6])),
        (spread(own[1]), spread(own[3]), spread(own[5]), spread(own[7])),
        (spread(own[CORRECTIONS]), spread(own[CORRECTIONS + 1])),
        spread(floats[STEP]),
        spread(np.float32(floats[ROUNDING] * rounding_share)),
        spread(floats[REST]),
    )


@inlined
def block_address(table: Any, stage: int, block: int) -> int:
    return table.stages + 4 * BLOCK_WORDS * (stage * table.blocks + block)


@inlined
def _every_other_word(address: int, first: int) -> Any:
    words = array_at(address + 4 * LANES * first, (CODE_WORDS - first) * LANES, np.int32)
    return load(words, 0), load(words, 2 * LANES), load(words, 4 * LANES), load(words, 6 * LANES)


@inlined
def add_stage(query: QueryStage, address: int, sums: Any) -> Any:
    """The sums of a block's rows, with the stage at this address added."""
    even = sum_byte_products(query.corrections[0], _every_other_word(address, 0), query.even_words)
    odd = sum_byte_products(query.corrections[1], _every_other_word(address, 1), query.odd_words)
    in_row_steps = multiply_add(convert(even + odd, np.float32), query.step, query.rounding)
    steps = load(array_at(address, BLOCK_WORDS, np.float32), STEP * LANES)
    return multiply_add(in_row_steps, steps, sums)


@inlined
def most_closeness(query: QueryStage, address: int, sums: Any) -> Any:
    """The bound for a block's rows, given their sums up to the stage at this address."""
    rests = load(array_at(address, BLOCK_WORDS, np.float32), REST * LANES)
    return multiply_add(query.rest, rests, sums)


# The next three functions take the highest of many scores, then the next highest, and so on.
# `tops` holds the highest score of each block, so that each turn searches only one block.


@routine
def fill_tops(scores: Any, blocks: int, tops: Any) -> None:
    store(tops, blocks & -LANES, spread(np.float32(-np.inf)))
    for block in range(blocks):
        tops[block] = greatest(load(scores, block * LANES))


@inlined
def place_of(scores: Any, highest: float) -> int:
    at = 0
    while not not_less(load(scores, at), spread(highest)):
        at += LANES
    return at + trailing_zeros(not_less(load(scores, at), spread(highest)))


@routine
def take_highest(scores: Any, blocks: int, tops: Any) -> tuple[int, np.float32]:
    """The place and the value of the highest score, which is then lowered to minus infinity."""
    highest = load(tops, 0)
    for at in range(LANES, blocks, LANES):
        highest = where_less(highest, load(tops, at), load(tops, at), highest)
    score = greatest(highest)
    block = min(place_of(tops, score), blocks - 1)
    lanes = not_less(load(scores, block * LANES), spread(score)) | 1 << (LANES - 1)
    place = block * LANES + trailing_zeros(lanes)
    scores[place] = -np.inf
    tops[block] = greatest(load(scores, block * LANES))
    return place, score
