"""Makes the outlines of vectors, and puts each in the cell with the nearest centre."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.bounds.lanes import greatest
from hashstore.kernels.bounds.stages import (
    LARGEST_SQUARE,
    add_stage,
    block_address,
    place_of,
    project,
    projection_in,
    query_stage,
    round_query_stage,
    round_row_stage,
)
from hashstore.kernels.bounds.structs import (
    BYTE_ZERO,
    CELL,
    MOST_STAGES,
    OFFSET,
    OUTLINER,
    QUERY_STAGE_WORDS,
    REST,
    STAGE_AXES,
    STAGE_WORDS,
    STEP,
    TABLE,
)
from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    array_at,
    array_in,
    stack_array,
)
from hashstore.kernels.runtime.jit import kernel, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import centre_on, dot, floats_of
from hashstore.kernels.vectors.lanes import convert, load, spread, where_less
from hashstore.kernels.vectors.structs import INNER_PRODUCT, VECTORS

# A tile of rows is compared with a few blocks of centres at a time, so that both stay in the
# first-level cache.
_TILE_ROWS, _TILE_BLOCKS = 16, 8
_TILE_SCORES = _TILE_BLOCKS * LANES
_ROW_WORDS = MOST_STAGES * QUERY_STAGE_WORDS
_TILE_WORDS = _TILE_ROWS * _ROW_WORDS


@kernel(types.void(STRUCT, STRUCT, writes(types.float32), writes(types.int32, 2)))
def outline_rows(vectors_struct: Any, outliner_struct: Any, floats: Any, outlines: Any) -> None:
    """Write each vector's outline, with cell 0."""
    vectors = array_in(vectors_struct, 0, 1, VECTORS)[0]
    outliner = array_in(outliner_struct, 0, 1, OUTLINER)[0]
    own = projection_in(floats, vectors.dim, outliner.stages)
    mean = array_at(outliner.mean, vectors.dim, np.float64)
    mean_length, end = math.sqrt(dot(mean, mean)), outliner.stages * STAGE_WORDS
    for row in range(vectors.rows):
        words = outlines[row]
        values = array_in(words, 0, len(words), np.float32)
        centre_on(vectors, floats_of(vectors, row, own.spare), mean, outliner.scale, own.centred)
        square = dot(own.centred, own.centred)
        words[end + OFFSET] = words[end + CELL] = 0
        if not square < LARGEST_SQUARE:  # An infinite rest means that no bound rules the row out.
            words[:end] = 0
            values[REST:end:STAGE_WORDS] = np.inf
            continue
        project(outliner, own, square, np.int64(STAGE_WORDS), words)
        for stage in range(outliner.stages):
            round_row_stage(own.coordinates[stage * STAGE_AXES :], words[stage * STAGE_WORDS :])
        if vectors.metric != INNER_PRODUCT:
            values[end + OFFSET] = -square * (1 - outliner.error) / 2
        elif mean_length:
            values[end + OFFSET] = dot(own.centred, mean) / mean_length


@routine
def score_centres(
    outliner: Any, words: Any, offsets_at: int, weight: float, first: int, blocks: int, scores: Any
) -> None:
    """Estimate a query's closeness to the centres in some blocks."""
    centres = array_at(outliner.centres, 1, TABLE)[0]
    offsets = array_at(offsets_at, centres.blocks * LANES, np.float32)
    for i in range(blocks):
        store(scores, i * LANES, load(offsets, (first + i) * LANES) * spread(np.float32(weight)))
    for stage in range(outliner.centre_stages):
        query, address = query_stage(words, stage, 0.0), block_address(centres, stage, first)
        for i in range(blocks):
            sums = add_stage(query, address + 4 * STAGE_WORDS * LANES * i, load(scores, i * LANES))
            store(scores, i * LANES, sums)


@routine
def _as_query(outline: Any, stages: int, words: Any) -> None:
    """Rewrite an outline's stages as a query's, so that it can be scored against the centres."""
    coordinates = stack_array(STAGE_AXES, np.float32)
    for stage in range(stages):
        own = outline[stage * STAGE_WORDS :]
        small = array_in(own, 0, STAGE_AXES, np.uint8)
        step = spread(array_in(own, 0, STAGE_WORDS, np.float32)[STEP])
        for i in range(0, STAGE_AXES, LANES):
            steps = convert(load(small, i), np.float32) - spread(np.float32(BYTE_ZERO))
            store(coordinates, i, steps * step)
        round_query_stage(coordinates, words[stage * QUERY_STAGE_WORDS :])


@kernel(types.void(STRUCT, writes(types.int32, 2)))
def assign_cells(outliner_struct: Any, outlines: Any) -> None:
    """Set the cell of each outline."""
    outliner = array_in(outliner_struct, 0, 1, OUTLINER)[0]
    centres = array_at(outliner.centres, 1, TABLE)[0]
    cell_word = outliner.stages * STAGE_WORDS + CELL
    words, best = stack_array(_TILE_WORDS, np.int32), stack_array(_TILE_ROWS, np.float32)
    scores = stack_array(_TILE_SCORES, np.float32)
    for top in range(0, len(outlines), _TILE_ROWS):
        rows = min(_TILE_ROWS, len(outlines) - top)
        for i in range(rows):
            _as_query(outlines[top + i], outliner.centre_stages, words[i * _ROW_WORDS :])
            best[i] = -np.inf
        for block in range(0, centres.blocks, _TILE_BLOCKS):
            blocks = min(_TILE_BLOCKS, centres.blocks - block)
            for i in range(rows):
                query = words[i * _ROW_WORDS :]
                score_centres(outliner, query, centres.offsets, 1.0, block, blocks, scores)
                highest = load(scores, 0)
                for at in range(LANES, blocks * LANES, LANES):
                    highest = where_less(highest, load(scores, at), load(scores, at), highest)
                score = greatest(highest)
                if score > best[i]:
                    best[i] = score
                    outlines[top + i, cell_word] = block * LANES + place_of(scores, score)
