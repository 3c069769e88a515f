"""Finds and reads one row at a time. Array calls would cost many times the work itself."""

from __future__ import annotations

from bisect import bisect_left
from functools import partial
from struct import Struct
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import codec, keys, records
from hashstore.engine.rows.key_input import Keys, PlainKey, fingerprint, text_of
from hashstore.engine.rows.rows import ITEMS
from hashstore.results import Hits
from hashstore.storage.snapshot import Snapshot

ABSENT = -1
# A row, and where its record starts and its key, payload and object end.
Place = tuple[int, int, int, int, int]

# Unpacks the last word of the previous entry, which is where this record starts, and this entry.
_AFTER_ANOTHER = Struct("<5q").unpack
_FIRST_ENTRY = Struct("<4q").unpack
# The look-ups expected per snapshot. It decides whether the tail's keys are scanned or get a table.
_LOOKUPS_EXPECTED = 128
_MOST_HITS_READ_SINGLY = 16


class Lookup:
    """Reads single rows of one snapshot. `find` needs its tables, and one item per key."""

    __slots__ = ("_bytes", "_entries", "_find", "_is_dense", "_kept", "_snapshot")

    def __init__(self, snapshot: Snapshot) -> None:
        # The snapshot's cache holds this object, and a reference cycle would keep files open.
        self._snapshot = snapshot.without_cache()
        self._bytes = snapshot.array(records.BYTES)
        self._entries = snapshot.array(records.ENTRIES)
        self._is_dense = self._entries.size == records.ENTRY_BYTES * snapshot.manifest.rows
        self._find: Any = None

    @staticmethod
    def of(snapshot: Snapshot) -> Lookup:
        lookup = snapshot.cache.get(Lookup)
        if lookup is None:
            lookup = snapshot.cache[Lookup] = Lookup(snapshot)
        return lookup

    def find(self, key: PlainKey) -> Place | None:
        """Where the live item of a key is. The key must be of the index's type."""
        find = self._find or self._prepare()
        if isinstance(key, int):
            row = find(key)
            return self.place(row) if row >= 0 else None
        row = find(fingerprint(key))
        if row == ABSENT:
            return None
        if row >= 0:  # Equal fingerprints do not prove equal keys.
            place = self.place(row)
            return place if self._bytes.read(place[1], place[2]) == key else None
        found = keys.find(self._snapshot, Keys(np.array([fingerprint(key)]), [key]))[1]
        return self.place(int(found[0])) if len(found) else None

    def place(self, row: int) -> Place:
        position = row
        if not self._is_dense:
            owners = self._entries.bytes.data.cast("q")[::4]
            if not owners:
                return row, 0, 0, 0, 0
            position = min(bisect_left(owners, row), len(owners) - 1)
        if position:
            entry = self._entries.read(32 * position - 8, 32 * position + 32)
            start, owner, key_end, payload_end, end = _AFTER_ANOTHER(entry)
        else:
            start, (owner, key_end, payload_end, end) = 0, _FIRST_ENTRY(self._entries.read(0, 32))
        return (row, start, key_end, payload_end, end) if owner == row else (row, 0, 0, 0, 0)

    def item(self, place: Place) -> memoryview:
        """The bytes of an item, or of an object."""
        items, row = self._snapshot.array(ITEMS), place[0]
        if not items.size:
            return self._bytes.read(place[3], place[4])
        width = items.size // self._snapshot.manifest.rows
        return items.read(row * width, (row + 1) * width)

    def payload(self, place: Place) -> Any:
        return codec.decode(self._bytes.read(place[2], place[3]))

    def hits(self, found: tuple[np.ndarray, np.ndarray, list[int]], payloads: bool) -> Hits:
        """A search's rows, distances and work, with keys in place of the rows."""
        rows, distances, work = found
        snapshot, count = self._snapshot, len(rows)
        if count > _MOST_HITS_READ_SINGLY:
            encoded = records.read(snapshot, rows, records.PAYLOAD) if payloads else ()
            stored = list(map(codec.decode, encoded))
            return Hits(keys.keys_of(snapshot, rows), distances, work, stored if payloads else None)
        has_text = snapshot.manifest.key_type == "str"
        found_keys = np.empty(count, object) if has_text else keys.keys_of(snapshot, rows)
        stored = []
        for position, row in enumerate(rows.tolist() if has_text or payloads else ()):
            _, start, key_end, payload_end, _ = self.place(row)
            record = self._bytes.read(start, payload_end if payloads else key_end)
            if has_text:
                found_keys[position] = text_of(record[: key_end - start])
            if payloads:
                stored.append(codec.decode(record[key_end - start :]))
        return Hits(found_keys, distances, work, stored if payloads else None)

    def _prepare(self) -> Any:
        snapshot = self._snapshot
        ranges, listed = snapshot.array(keys.RANGES), snapshot.array(keys.LISTED)
        tables = self._kept = keys.key_tables(snapshot, _LOOKUPS_EXPECTED)
        dead = snapshot.tombstones
        if int not in dead.cache:
            dead.cache[int] = dead.value.ctypes.data
        self._find = partial(
            kernels.common.keys.find_row.load(),
            ranges.address,
            ranges.size // keys.RANGE_BYTES,
            listed.address,
            listed.size // 8,
            snapshot.manifest.rows,
            tables.address,
            len(tables.described),
            tables.covered,
            dead.cache[int],
            len(dead.value),
        )
        return self._find
