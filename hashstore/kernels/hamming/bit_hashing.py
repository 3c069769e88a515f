"""Works out the postings of binary codes: a bucket in the high half, a check word in the low.

Every table over codes uses a linear hash: each chosen bit of the code, if set, XORs its own mask
into the posting. Masks of one bit copy a substring, in any order; random masks mix a long subset.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

_ROWS_AT_ONCE = 1024


@inlined
def posting_of(words: Any, first_word: int, terms: Any) -> int:
    """The posting of one code. `terms` has pairs of a bit's place in the words and its mask."""
    posting = 0
    for term in range(0, len(terms), 2):
        place = terms[term]
        bit = np.int64(words[np.uint64(first_word + (place >> 6))]) >> (place & 63) & 1
        posting ^= terms[term + 1] & -bit
    return posting


@kernel(
    types.void(
        reads(types.uint8, 2), reads(types.int64), reads(types.int64, 2), writes(types.int64)
    )
)
def postings_of(codes: Any, columns: Any, masks: Any, postings: Any) -> None:
    """The postings of many codes. `masks[i, value]` is what byte `columns[i]` contributes.

    The number of columns must be a multiple of four.
    """
    for start in range(0, len(codes), _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, len(codes))
        for row in range(start, stop):
            postings[np.uint64(row)] = 0
        for i in range(0, len(columns), 4):
            a, b = np.uint64(columns[i]), np.uint64(columns[i + 1])
            c, d = np.uint64(columns[i + 2]), np.uint64(columns[i + 3])
            first, second, third, fourth = masks[i], masks[i + 1], masks[i + 2], masks[i + 3]
            for row in range(np.uint64(start), np.uint64(stop)):
                code = codes[row]
                postings[row] ^= first[code[a]] ^ second[code[b]] ^ third[code[c]] ^ fourth[code[d]]
