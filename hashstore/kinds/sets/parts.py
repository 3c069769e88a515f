"""Splits rows into parts of bounded size, each with one table; see `kernels.sets.postings`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.kinds.sets.packed import PackedSets

# A table takes under 5 bytes a posting, so building one needs about 160 MB.
POSTINGS_PER_PART = 1 << 25
# Leaves a posting 10 bits or more of its hash, with which to tell the members of a bucket apart.
_ROWS_PER_PART = 1 << 22
_LARGEST_BUCKET_BITS = 28


class Shape(NamedTuple):
    """All that a segment's layout says of a table. Kernels trust this, and never the table."""

    rows: int
    postings: int

    @property
    def bucket_bits(self) -> int:
        """Four to eight postings a bucket."""
        return min(max(self.postings.bit_length() - 3, 1), _LARGEST_BUCKET_BITS)

    @property
    def row_bits(self) -> int:
        return (self.rows - 1).bit_length()

    @property
    def words(self) -> int:
        return (1 << self.bucket_bits) + 1 + self.rows + self.postings


class Part(NamedTuple):
    """Some consecutive rows. Without a table, they are scanned."""

    first_row: int
    shape: Shape
    table: np.ndarray | None = None


def split(sets: PackedSets, start: int, stop: int, most_postings: int) -> Iterator[Part]:
    """Parts that cover some rows, as yet without tables. A larger set is a part by itself."""
    window = _ROWS_PER_PART
    while start < stop:
        totals = sets[start : min(start + window, stop)].sizes().cumsum()
        rows = max(int(totals.searchsorted(most_postings, "right")), 1)
        if rows == window < _ROWS_PER_PART:
            window = _ROWS_PER_PART
            continue
        yield Part(start, Shape(rows, int(totals[rows - 1])))
        start, window = start + rows, min(2 * rows, _ROWS_PER_PART)


def table_of(sets: PackedSets, part: Part) -> np.ndarray:
    shape, own = part.shape, sets[part.first_row : part.first_row + part.shape.rows]
    words = np.zeros(shape.words, np.uint32)
    kernels.sets.postings.fill_table(own.data, own.starts, shape.bucket_bits, shape.row_bits, words)
    return words


def with_tables(sets: PackedSets, start: int, stop: int) -> Iterator[Part]:
    for part in split(sets, start, stop, POSTINGS_PER_PART):
        yield part._replace(table=table_of(sets, part))
