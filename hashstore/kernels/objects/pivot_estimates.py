"""Estimates which objects are nearest a query, from distances to pivots alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.runtime.intrinsics import array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import kernel, reads, writes

AXES = 64
_AHEAD = 4
_WORDS_PER_LINE = 8


@kernel(
    types.void(
        reads(types.uint64, 2),
        types.int64,
        reads(types.int64),
        reads(types.float32),
        reads(types.float32, 2),
        writes(types.float32),
    )
)
def fill_estimates(
    derived: Any, first_word: int, rows: Any, roots: Any, axes: Any, estimates: Any
) -> None:
    """The squared length of `(sqrt(distances) - roots) @ axes` for each row.

    A row's distances are float32, from `first_word` on. `axes` has `AXES` columns.
    """
    width = derived.shape[1]
    along = stack_array(AXES, np.float32)
    for i in range(len(rows)):
        coming = rows[min(i + _AHEAD, len(rows) - 1)]
        for word in range(first_word, width, _WORDS_PER_LINE):
            prefetch(derived, coming * width + word)
        distances = array_in(derived, rows[i] * width + first_word, len(roots), np.float32)
        along[:] = 0
        for pivot in range(len(roots)):
            gap = np.sqrt(distances[pivot]) - roots[pivot]
            for axis in range(AXES):
                along[axis] += gap * axes[pivot, axis]
        total = np.float32(0)
        for axis in range(AXES):
            total += along[axis] * along[axis]
        estimates[i] = total


@kernel(
    types.void(
        reads(types.uint64, 2),
        types.int64,
        types.int64,
        reads(types.int64),
        reads(types.float32),
        writes(types.int64),
    ),
    fastmath={"reassoc"},
)
def fill_predictions(
    derived: Any, first_word: int, row_bits: int, candidates: Any, weights: Any, ranks: Any
) -> None:
    """Replace each candidate's differing bits with a score that sorts as its prediction does.

    The prediction is a weighted sum of the square roots of the row's distances to the pivots, and
    of the number of differing bits. The last of the `weights` is for that number.
    """
    width, pivots, row_mask = derived.shape[1], len(weights) - 1, (1 << row_bits) - 1
    predicted = stack_array(1, np.float32)
    for i in range(len(candidates)):
        coming = candidates[min(i + 2 * _AHEAD, len(candidates) - 1)] & row_mask
        for word in range(first_word, width, _WORDS_PER_LINE):
            prefetch(derived, coming * width + word)
        row = candidates[i] & row_mask
        distances = array_in(derived, row * width + first_word, pivots, np.float32)
        total = np.float32(candidates[i] >> row_bits) * weights[pivots]
        for pivot in range(pivots):
            total += np.sqrt(distances[pivot]) * weights[pivot]
        # The bits of floats sort as integers do, once those of negative ones are inverted.
        predicted[0] = total
        bits = np.int64(array_in(predicted, 0, 1, np.int32)[0])
        ordered = bits ^ ((bits >> 63) & 0x7FFFFFFF)
        ranks[i] = (ordered << 32) & ~row_mask | row
