"""Builds a table from postings by counting sort, for any method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.interrupts import pause_point
from hashstore.kernels.common.structs import HASH_TABLE
from hashstore.kernels.memory import structs
from hashstore.storage.tables import MAX_BUCKET_BITS, PLAIN, Table, table_words

_CHUNK_ROWS = 1 << 16
_MOST_ROWS_REMEMBERED = 1 << 22


class TableSource(NamedTuple):
    """How to file the rows of one segment in one table.

    `postings(start, stop)` gives an int64 for each of those rows, counted from the start of the
    segment: `bucket << 32 | check word`, or -1 to leave the row out. A large build asks twice
    for each row, so that it needs no memory but the table's own.
    """

    bucket_bits: int
    postings: Callable[[int, int], np.ndarray]


class PlainSource(NamedTuple):
    """A table without buckets, which format 2 added. `words()` gives its contents, under 4 GiB.

    Stored, a table of over 2 KiB starts 16 bytes after a page boundary. A shorter one is copied.
    One that may come out differently on another processor has `is_sound`, which checks stored
    words.
    """

    words: Callable[[], np.ndarray]
    is_sound: Callable[[np.ndarray], bool] | None = None


class SegmentPlan(NamedTuple):
    """The tables of one segment. `layout` is stored with it, and must suit plain msgpack."""

    layout: Any = None
    sources: Sequence[TableSource | PlainSource] = ()


def hashed_bucket_bits(rows: int) -> int:
    """Bucket bits that give four to eight postings per bucket, which one instruction can test."""
    return min(max(rows.bit_length() - 3, 1), MAX_BUCKET_BITS)


def build_table(source: TableSource | PlainSource, rows: int) -> Table:
    pause_point()
    if isinstance(source, PlainSource):
        words = source.words().reshape(-1).view(np.uint32)
        return Table(words, PLAIN, len(words))
    chunks = [(start, min(start + _CHUNK_ROWS, rows)) for start in range(0, rows, _CHUNK_ROWS)]
    postings = cache(source.postings) if rows <= _MOST_ROWS_REMEMBERED else source.postings
    counts = np.zeros(1 << source.bucket_bits, np.uint32)
    filed = 0
    for chunk in chunks:
        pause_point()
        filed += kernels.common.tables.count_postings(postings(*chunk), counts)
    table = Table(
        np.zeros(table_words(source.bucket_bits, filed), np.uint32), source.bucket_bits, filed
    )
    # Each cursor starts where its bucket does, and ends as the offset of the next.
    cursors = table.offsets[1:]
    np.cumsum(counts[:-1], out=cursors[1:])
    del counts
    for start, stop in chunks:
        pause_point()
        kernels.common.tables.file_postings(
            postings(start, stop), start, cursors, table.checks, table.rows
        )
    return table


def hash_tables(tables: Iterable[tuple[Table, int]]) -> np.ndarray:
    """The HASH_TABLE structs of some tables, each given with its first row."""
    return structs(
        HASH_TABLE, ((own.words, own.bucket_bits, own.postings, at) for own, at in tables)
    )
