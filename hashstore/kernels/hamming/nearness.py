"""Marks the codes of a tile that are within a radius, using only operations on bit planes.

Here q is the query, x is a code, and `|x|` is its count of ones.

    Hamming distance     |q| + |x| - 2 * |q & x|, and also |q| - |x| + 2 * |~q & x|
    Tanimoto similarity  |q & x| / (|q| + |x| - |q & x|)

So a Hamming search can add the planes of q's ones or of q's zeros, and takes whichever are fewer.
`counts` holds `|x|` as a plane for each binary digit. Those planes lie `stride` words apart.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.hamming.structs import FRACTION_BITS, MOST_DIGITS
from hashstore.kernels.runtime.intrinsics import stack_array, trailing_zeros, without_lowest_bit
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, full_adder, load, repeated

_SLOPE_DIGITS = 8
_PRODUCT_WORDS = (MOST_DIGITS + _SLOPE_DIGITS) * WIDE_WORDS


@inlined
def adds_zeros(query_ones: int, planes: int) -> bool:
    return 2 * query_ones > planes


@inlined
def start_hamming_sum(counts: Any, stride: int, digits: int, initial: Any) -> None:
    """Set `initial` to half of `2**digits - 1 - |x|`, rounded down.

    Adding the overlap to that gives a sum that alone decides whether a code is near.
    """
    for digit in range(1, digits):
        store(initial, (digit - 1) * WIDE_WORDS, load(counts, digit * stride) ^ repeated(-1))
    store(initial, (digits - 1) * WIDE_WORDS, repeated(0))


@inlined
def near_by_hamming(
    total: Any, counts: Any, digits: int, query_ones: int, planes: int, radius: int
) -> Any:
    """Marks the codes within the radius, from a sum that began with `start_hamming_sum`.

    The value tested is twice the total, plus the lowest digit that the halving dropped. If the
    planes of the query's ones were added, a code is near when that value is at least `needed`. If
    those of its zeros were added, a code is near when the value is less.
    """
    excess = query_ones - radius
    by_zeros = adds_zeros(query_ones, planes)
    needed = (1 << digits) + (-excess if by_zeros else excess - 1)
    reached = (load(counts, 0) ^ repeated(-1)) | repeated((needed & 1) - 1)
    reached = _reaches(total, digits, needed >> 1, reached)
    if needed >> (digits + 1):  # Below zero, or more than any total.
        reached = repeated(needed >> 63)
    return reached ^ repeated(-np.int64(by_zeros))


@inlined
def _reaches(number: Any, digits: int, needed: int, if_equal: Any) -> Any:
    """Marks the codes whose number is above `needed`, or equal to it and marked in `if_equal`."""
    reached = if_equal
    for digit in range(digits):
        spare = repeated((needed >> digit & 1) - 1)
        _, reached = full_adder(reached, load(number, digit * WIDE_WORDS), spare)
    return reached


@inlined
def least_similarity(radius: int) -> float:
    """A little less than the similarity of any code within a Tanimoto radius."""
    return max(1 - (radius + 2) / (1 << FRACTION_BITS), 0.0)


@inlined
def has_enough_overlap(overlap: Any, digits: int, query_ones: int, similarity: float) -> Any:
    """Marks the codes that would be near if they had no ones outside the query's."""
    return _reaches(overlap, digits, np.int64(np.ceil(similarity * query_ones)), repeated(-1))


@routine
def keep_near_by_tanimoto(
    marks: Any,
    overlap: Any,
    overlap_digits: int,
    counts: Any,
    stride: int,
    digits: int,
    query_ones: int,
    similarity: float,
) -> None:
    """Clear the marks of codes that are too far by Tanimoto distance.

    A similarity of at least t needs an overlap of `t / (1 + t) * (|q| + |x|)`. The first factor,
    the slope, is rounded down to a few binary digits. So a few codes that are too far stay marked,
    and are dropped when they are measured.
    """
    slope = similarity / (1 + similarity) * (1 << _SLOPE_DIGITS)
    constant = np.int64(slope * query_ones) + (1 << _SLOPE_DIGITS) - 1
    needed, length = stack_array(_PRODUCT_WORDS, np.uint64), max(digits, overlap_digits)
    for digit in range(_SLOPE_DIGITS + length):
        store(needed, digit * WIDE_WORDS, repeated(-(constant >> digit & 1)))
    shifts = np.int64(slope)
    while shifts:
        shift, carry = trailing_zeros(shifts), repeated(0)
        shifts = without_lowest_bit(shifts)
        for digit in range(_SLOPE_DIGITS + length - shift):
            place = (shift + digit) * WIDE_WORDS
            added = load(counts, digit * stride) if digit < digits else repeated(0)
            value, carry = full_adder(load(needed, place), added, carry)
            store(needed, place, value)
    reached = repeated(-1)
    for digit in range(length):
        value = load(overlap, digit * WIDE_WORDS) if digit < overlap_digits else repeated(0)
        spare = load(needed, (_SLOPE_DIGITS + digit) * WIDE_WORDS) ^ repeated(-1)
        _, reached = full_adder(reached, value, spare)
    store(marks, 0, load(marks, 0) & reached)
