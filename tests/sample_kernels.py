"""Small kernels that between them take and return every type."""

import math

import numpy as np
from numba import from_dtype, types

from hashstore.kernels.runtime.intrinsics import stack_array
from hashstore.kernels.runtime.jit import kernel, reads, writes

POINT = np.dtype([("x", np.int64), ("y", np.float64)], align=True)
SQUARES = np.arange(100) ** 2
NUMBERS = (types.int64, types.uint64, types.int32, types.uint8, types.float32, types.boolean)


@kernel(types.Tuple(NUMBERS)(*NUMBERS))
def echo(signed, unsigned, short, byte, fraction, flag):
    return signed, unsigned, short, byte, fraction, flag


@kernel(types.void(reads(types.float32, 2), writes(types.float64)))
def sum_rows(matrix, sums):
    for row in range(len(matrix)):
        sums[row] = matrix[row].sum()


@kernel(types.float64(reads(from_dtype(POINT))))
def last_y(points):
    return points[-1].y


@kernel(types.int64(types.int64), no_cfunc_wrapper=False)
def square(number):
    if number >= len(SQUARES):
        raise IndexError("too large")
    return SQUARES[number]


@kernel(types.float64(types.int64))
def sum_logarithms(count):
    """Calls the C library, from a frame of many pages."""
    scratch = stack_array(20_000, np.float64)
    for i in range(count):
        scratch[i] = math.log(i + 1)
    return scratch[:count].sum()


@kernel(types.int64(writes(types.int64), writes(types.int64)))
def wait_for_flag(state, progress):
    """Says that it has started, and returns when another thread answers."""
    state[0] = 1
    while state[1] == 0:
        progress[0] += 1  # For all the compiler knows, this changes `state`.
    return state[1]
