"""The distance between two codes, as the whole number that searches order by.

For Hamming distance that is the distance itself. A Tanimoto distance is the bits that differ over
the bits that either code has, and its number is that fraction in fixed point; see `records`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.hamming.structs import FRACTION_BITS, TANIMOTO
from hashstore.kernels.runtime.intrinsics import popcount
from hashstore.kernels.runtime.jit import inlined


class Codes(NamedTuple):
    """Codes as 64-bit words, one code after another."""

    data: Any
    words: int
    planes: int  # The number of bits in a code's whole bytes. The rest of its words is zero.
    metric: int


@inlined
def differing_bits(codes: Any, row: int, queries: Any, query: int, words: int) -> int:
    total = 0
    for word in range(words):
        total += popcount(
            codes[np.uint64(row * words + word)] ^ queries[np.uint64(query * words + word)]
        )
    return total


@inlined
def differing_share(codes: Any, row: int, queries: Any, query: int, words: int) -> int:
    differing = either = 0
    for word in range(words):
        own, other = codes[np.uint64(row * words + word)], queries[np.uint64(query * words + word)]
        differing += popcount(own ^ other)
        either += popcount(own | other)
    return (differing << FRACTION_BITS) // either if either else 1 << FRACTION_BITS


@inlined
def distance(codes: Codes, row: int, queries: Any, query: int) -> int:
    if codes.metric == TANIMOTO:
        return differing_share(codes.data, row, queries, query, codes.words)
    return differing_bits(codes.data, row, queries, query, codes.words)
