"""Cuts a segment's bit planes into slabs, each of which is stored as one table without buckets.

`kernels.hamming.structs` defines tiles, strips and slabs, and docs/internals/format.md their bytes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from hashstore import kernels
from hashstore.engine.tables.building import PlainSource
from hashstore.errors import CorruptionError
from hashstore.kernels.hamming.structs import SLAB_HEADER_BYTES, STRIP_ROWS, TILE_ROWS
from hashstore.kernels.memory import CACHE_LINE, on_cache_lines
from hashstore.storage.tables import Table

_USUAL_SLAB_BYTES = 32 << 20
# A segment has at most 250 tables, of which 96 may be substrings and subsets.
_MOST_SLABS = 128


def slab_rows(rows: int, planes: int) -> int:
    """The rows in each slab of a new segment but the last: a whole number of strips."""
    usual = 8 * _USUAL_SLAB_BYTES // (planes * STRIP_ROWS)
    return STRIP_ROWS * max(usual, -(-rows // (_MOST_SLABS * STRIP_ROWS)))


def slab_sources(codes: np.ndarray, planes: int, rows_per_slab: int) -> list[PlainSource]:
    """The slabs of a segment's codes, which are rows of 64-bit words."""
    return [
        PlainSource(partial(_slab, codes[start : start + rows_per_slab], planes))
        for start in range(0, len(codes), rows_per_slab)
    ]


def slab_fields(
    start: int, stop: int, planes: int, rows_per_slab: int, tables: Sequence[Table]
) -> list[tuple[int, int, np.ndarray]]:
    """The fields of the SLAB struct of each of a segment's slabs."""
    found = []
    for first, table in zip(range(start, stop, rows_per_slab), tables, strict=True):
        last = min(first + rows_per_slab, stop)
        if table.words.nbytes != SLAB_HEADER_BYTES + _plane_bytes(last - first, planes):
            raise CorruptionError(
                f"the bit planes of rows {first} to {last} are of the wrong size; "
                "compact() will rebuild them"
            )
        found.append((first, last, table.words[SLAB_HEADER_BYTES // 4 :]))
    return found


def _plane_bytes(rows: int, planes: int) -> int:
    count_digits = max(planes.bit_length(), 4)
    return (planes + count_digits) * (rows + -rows % TILE_ROWS) // 8


def _slab(codes: np.ndarray, planes: int) -> np.ndarray:
    size, words = SLAB_HEADER_BYTES + _plane_bytes(len(codes), planes), codes.shape[1]
    # Tuning searches a slab without storing it, so it gets the alignment of a stored one.
    slab = on_cache_lines(np.zeros(size + CACHE_LINE, np.uint8), -SLAB_HEADER_BYTES)[:size]
    scratch = np.empty(words * TILE_ROWS, np.uint64)
    for start in range(0, len(codes), STRIP_ROWS):
        own = codes[start : start + STRIP_ROWS]
        if len(own) % TILE_ROWS:
            own = np.pad(own, ((0, -len(own) % TILE_ROWS), (0, 0)))
        strip = slab[SLAB_HEADER_BYTES + _plane_bytes(start, planes) :].view(np.uint64)
        digits = kernels.hamming.slabs.fill_strip(own.ravel(), words, planes, scratch, strip)
        slab[0] = max(slab[0], digits)
    return slab
