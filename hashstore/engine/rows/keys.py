"""Stored keys: from rows to keys, and from keys to rows.

Keys that count up with their rows, as automatic ones do, are stored as ranges. The others are
listed in an array, and found through one more hash table in each segment.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import records
from hashstore.engine.rows.arrays import LISTED, OWNERS, RANGES
from hashstore.engine.rows.key_input import Keys, text_of
from hashstore.engine.tables.building import (
    TableSource,
    build_table,
    hash_tables,
    hashed_bucket_bits,
)
from hashstore.engine.tables.tail import Run, tail_runs
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import (
    Snapshot,
    View,
    per_segments,
    per_snapshot,
)
from hashstore.storage.tables import KEY_DATABASE, Table

RANGE_BYTES = 24
_KEYS_PER_BLOCK = 4096
# Comparisons beyond which it is cheaper to index the keys of the tail than to scan them.
_SCAN_LIMIT = 1 << 17


class KeyMap:
    """The keys of one snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.ranges = snapshot.array(RANGES).bytes.view(np.int64).reshape(-1, 3)
        self.listed = snapshot.array(LISTED).bytes.view(np.int64)
        self.owners = snapshot.array(OWNERS).bytes.view(np.int64)
        self.row_count = snapshot.manifest.rows
        # Not None when every key is its row plus this number.
        self.offset = None
        if len(self.ranges) <= 1 and not len(self.listed):
            self.offset = int(self.ranges[0, 1]) if len(self.ranges) else 0

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """The integer keys, or fingerprints, of rows. May be `rows` itself."""
        if self.offset is not None:
            return rows + self.offset if self.offset else rows
        if not len(self.ranges):
            return self.listed[rows]
        numbers = np.empty(len(rows), np.int64)
        kernels.common.keys.keys_of_rows(self.ranges, self.listed, self.row_count, rows, numbers)
        return numbers

    def first_rows(self, rows: np.ndarray) -> np.ndarray:
        """Keep the rows that are the first of their key. Without `multi=True`, that is all."""
        return rows[self.owners[rows] == rows] if len(self.owners) else rows

    def listed_before(self, row: int) -> int:
        """How many of the first `row` rows have a listed key."""
        earlier = int(self.ranges[:, 0].searchsorted(row, "right"))
        if earlier == 0:
            return row
        ranged_through = self.row_count - len(self.listed)
        if earlier < len(self.ranges):
            ranged_through = int(self.ranges[earlier, 0] - self.ranges[earlier, 2])
        return max(row - ranged_through, int(self.ranges[earlier - 1, 2]))

    def table(self, start: int, stop: int) -> Table:
        """A table over the listed keys at positions `start` to `stop`."""
        listed = self.listed[start:stop]
        bucket_bits = hashed_bucket_bits(len(listed))

        def postings(first: int, last: int) -> np.ndarray:
            filled = np.empty(last - first, np.int64)
            kernels.common.keys.key_postings(listed[first:last], bucket_bits, filled)
            return filled

        return build_table(TableSource(bucket_bits, postings), len(listed))


@per_snapshot()
def key_map_of(snapshot: Snapshot) -> KeyMap:
    return KeyMap(snapshot)


def keys_of(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """The keys of rows: int64, or an object array of str."""
    if snapshot.manifest.key_type == "str":
        texts = records.read(snapshot, rows, records.KEY_TEXT)
        return np.fromiter(map(text_of, texts), object, len(texts))
    return key_map_of(snapshot).numbers(rows)


def verify_keys(snapshot: Snapshot, start: int, stop: int) -> None:
    """Check the stored keys and owners of some consecutive rows against their checksums."""
    key_map = key_map_of(snapshot)
    first, last = key_map.ranges[:, 0].searchsorted([start, stop], "right").tolist()
    around = (max(first - 1, 0), min(last + 1, len(key_map.ranges)))
    snapshot.array(RANGES).verify(*(RANGE_BYTES * number for number in around))
    snapshot.array(LISTED).verify(8 * key_map.listed_before(start), 8 * key_map.listed_before(stop))
    if len(key_map.owners):
        snapshot.array(OWNERS).verify(8 * start, 8 * stop)


def verify_keys_of(snapshot: Snapshot, rows: np.ndarray) -> None:
    """As `verify_keys`, for ascending rows that may be far apart."""
    for block in np.unique(rows // _KEYS_PER_BLOCK).tolist():
        start = block * _KEYS_PER_BLOCK
        verify_keys(snapshot, start, min(start + _KEYS_PER_BLOCK, snapshot.manifest.rows))


def find(view: View, wanted: Keys) -> tuple[np.ndarray, np.ndarray]:
    """The live rows of keys, as `(position in wanted, row)` arrays sorted by position."""
    key_map, count = key_map_of(view), len(wanted.numbers)
    if not key_map.row_count or not count:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    stored, found = stored_keys(view, count), np.empty((2, count), np.int64)
    while (count := kernels.common.keys.find_rows(*stored, wanted.numbers, found)) > found.shape[1]:
        found = np.empty((2, count), np.int64)
    positions, rows = found[:, :count]
    if wanted.texts is not None and count:  # Equal fingerprints do not prove equal keys.
        owners = key_map.owners[rows].clip(0, rows) if len(key_map.owners) else rows
        is_new = np.ones(count, bool)  # A key's many rows need its text compared only once.
        is_new[1:] = (positions[1:] != positions[:-1]) | (owners[1:] != owners[:-1])
        texts = records.read(view, owners[is_new], records.KEY_TEXT)
        asked = list(map(wanted.texts.__getitem__, positions[is_new].tolist()))
        if asked != texts:
            same = np.fromiter(map(bytes.__eq__, asked, texts), bool)[is_new.cumsum() - 1]
            positions, rows = positions[same], rows[same]
    return positions, rows


def stored_keys(view: View, lookups: int) -> tuple[Any, ...]:
    """The first arguments of the kernels that find keys.

    The tail's keys get tables only if scanning them `lookups` times would be slow.
    """
    listed = view.array(LISTED).bytes
    count, start = len(listed) >> 3, _tables(view, ())[1]
    tail: tuple[Run, ...] = ()
    if (count - start) * lookups > _SCAN_LIMIT:

        def build(start: int, stop: int) -> Table:
            return key_map_of(view).table(start, stop)

        tail = tail_runs(view, LISTED, start, count, build, _SCAN_LIMIT // lookups)
    ranges, dead = view.array(RANGES).bytes, view.tombstones.value
    return ranges, listed, view.manifest.rows, *_tables(view, tail), dead


@per_segments(most=8)
def _tables(view: View, tail: tuple[Run, ...]) -> tuple[np.ndarray, int]:
    """The structs of the segments' tables and of these, and how many listed keys they cover."""
    listed_before = key_map_of(view).listed_before
    tables = [
        (view.table(entry, KEY_DATABASE), listed_before(entry.start))
        for entry in view.stored_segments.value.entries
        if entry.key_table
    ]
    tables += [(run.table, run.start) for run in tail]
    return hash_tables(tables), tables[-1][1] + tables[-1][0].postings if tables else 0


def append(draft: Draft, keys: Keys) -> None:
    """Store the keys of the next rows. Their text, if any, belongs in the records."""
    manifest, numbers = draft.manifest, keys.numbers
    manifest.key_type = keys.type
    if keys.texts is not None:
        draft.append(LISTED, numbers)
        return
    # The second test keeps a run from wrapping round from the largest integer to the least.
    continues = (numbers[1:] - numbers[:-1] == 1) & (numbers[1:] > numbers[:-1])
    starts = np.concatenate([[0], np.flatnonzero(~continues) + 1])
    lengths = np.diff(starts, append=len(numbers))
    # A run of one key is cheaper to list than to store as a range. The next automatic key is the
    # exception, because later ones are likely to extend its range.
    worthwhile = np.flatnonzero((lengths > 1) | (numbers[starts] == manifest.next_key))
    starts, lengths = starts[worthwhile], lengths[worthwhile]
    firsts, lasts = numbers[starts], numbers[starts + lengths - 1]
    ascending = np.ones(len(starts), bool)
    ascending[1:] = firsts[1:] > np.maximum.accumulate(lasts[:-1])
    if manifest.last_ranged is not None:
        ascending &= firsts > manifest.last_ranged[1]
    starts, lengths = starts[ascending], lengths[ascending]

    listed_before = draft.size(LISTED) // 8 + starts - (lengths.cumsum() - lengths)
    ranges = np.stack([manifest.rows + starts, numbers[starts], listed_before], axis=1)
    if len(ranges):
        extends_last = manifest.last_ranged == [int(ranges[0, 0]) - 1, int(ranges[0, 1]) - 1]
        draft.append(RANGES, ranges[int(extends_last) :])
        last = int(starts[-1] + lengths[-1] - 1)
        manifest.last_ranged = [manifest.rows + last, int(numbers[last])]
    if lengths.sum() < len(numbers):
        edges = np.zeros(len(numbers) + 1, np.int8)
        edges[starts] += 1
        edges[starts + lengths] -= 1
        draft.append(LISTED, numbers[edges[:-1].cumsum(dtype=np.int8) == 0])
    manifest.next_key = max(manifest.next_key, int(numbers.max()) + 1)


def append_counting(draft: Draft, first_key: int, count: int) -> None:
    """As `append`, for keys that count up from `first_key`, the next automatic key or above."""
    manifest = draft.manifest
    if manifest.last_ranged != [manifest.rows - 1, first_key - 1]:
        draft.append(RANGES, np.array([manifest.rows, first_key, draft.size(LISTED) // 8]))
    manifest.key_type = "int"
    manifest.last_ranged = [manifest.rows + count - 1, first_key + count - 1]
    manifest.next_key = first_key + count
