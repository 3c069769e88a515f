"""Tables and segments, as they lie in memory and in LMDB."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hashstore.storage.seal import checksum

MAX_BUCKET_BITS = 28
# Keeps a table, at 8 bytes a posting, well under LMDB's limit of 4 GiB on a value.
MAX_SEGMENT_ROWS = 1 << 27
# Kernels read check words a whole vector at a time.
CHECK_PADDING = 16

# The `bucket_bits` of a table that has no buckets: its `postings` words belong to whoever made it.
PLAIN = -1
# Stands for PLAIN in the list of segments, if the table has a file of its own.
IN_FILE = -2

KEY_DATABASE = b"keys"
TABLE_PREFIX = b"table-"


def table_database(number: int) -> bytes:
    return b"%s%03d" % (TABLE_PREFIX, number)


def table_words(bucket_bits: int, postings: int) -> int:
    if bucket_bits == PLAIN:
        return postings
    return (1 << bucket_bits) + 1 + 2 * postings + CHECK_PADDING


@dataclass(frozen=True, eq=False)
class Table:
    """Postings grouped by bucket, in one array of 32-bit words: offsets, check words, rows.

    Bucket b holds the postings from `offsets[b]` to `offsets[b + 1]`, in row order. Rows count
    from the start of the segment.
    """

    words: np.ndarray
    bucket_bits: int
    postings: int

    @property
    def offsets(self) -> np.ndarray:
        return self.words[: (1 << self.bucket_bits) + 1]

    @property
    def checks(self) -> np.ndarray:
        return self.words[(1 << self.bucket_bits) + 1 :][: self.postings]

    @property
    def rows(self) -> np.ndarray:
        return self.words[len(self.words) - self.postings :]

    def describe(self) -> TableEntry:
        return TableEntry(self.bucket_bits, self.postings, checksum(self.words))


class TableEntry(NamedTuple):
    """What the list of segments says about a table."""

    bucket_bits: int
    postings: int
    checksum: bytes

    def in_memory(self) -> TableEntry:
        """The entry that the table itself gives."""
        return self._replace(bucket_bits=PLAIN) if self.bucket_bits == IN_FILE else self


class SegmentEntry(NamedTuple):
    """One item of the stored list of segments. `layout` belongs to the kind of index.

    The kind's own tables come first, then so many `graphs`, then one for each indexed field.
    """

    id: int
    start: int
    stop: int
    layout: Any
    tables: list[TableEntry]
    key_table: TableEntry | None
    graphs: int = 0

    @classmethod
    def decode(cls, fields: list[Any]) -> SegmentEntry:
        number, start, stop, layout, tables, key_table, *graphs = fields
        entries = [TableEntry(*table) for table in tables]
        return cls(
            number, start, stop, layout, entries, key_table and TableEntry(*key_table), *graphs
        )

    def encoded(self) -> list[Any]:
        """Formats before 3 have no graphs."""
        return list(self if self.graphs else self[:-1])

    @property
    def key(self) -> bytes:
        return segment_key(self.id)

    def by_database(self) -> dict[bytes, TableEntry]:
        found = {table_database(number): table for number, table in enumerate(self.tables)}
        return found | ({KEY_DATABASE: self.key_table} if self.key_table else {})


def segment_key(segment_id: int) -> bytes:
    return segment_id.to_bytes(8, "big")


class Segment(NamedTuple):
    """The tables over rows `start` to `stop`, ready to be probed."""

    start: int
    stop: int
    layout: Any
    tables: list[Table]
