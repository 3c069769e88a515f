"""Finds and reads one row at a time. Array calls would cost many times the work itself."""

from __future__ import annotations

from bisect import bisect_left
from functools import partial
from struct import Struct
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import codec, keys, records
from hashstore.engine.rows.arrays import OWNERS
from hashstore.engine.rows.key_input import Keys, PlainKey, text_of
from hashstore.engine.rows.members import payloads_of
from hashstore.engine.rows.rows import ITEMS
from hashstore.storage.snapshot import Snapshot, View, per_snapshot

ABSENT = -1
# A row, and where its record starts and its key, payload and object end.
Place = tuple[int, int, int, int, int]

# Unpacks the last word of the previous entry, which is where this record starts, and this entry.
_AFTER_ANOTHER = Struct("<5q").unpack
_FIRST_ENTRY = Struct("<4q").unpack
# The look-ups expected per snapshot. It decides whether the tail's keys are scanned or get a table.
_LOOKUPS_EXPECTED = 128
_MOST_HITS_READ_SINGLY = 16
_OBJECT = np.dtype(object)


class Lookup:
    """Reads single rows of one snapshot. Its memo holds this, so this must not hold it."""

    __slots__ = (
        *("_bytes", "_entries", "_find", "_has_text", "_is_dense", "_items", "_rows"),
        "keys_are_rows",
    )

    def __init__(self, snapshot: Snapshot) -> None:
        manifest = snapshot.manifest
        self._bytes = snapshot.array(records.BYTES)
        self._entries = snapshot.array(records.ENTRIES)
        self._items, self._rows = snapshot.array(ITEMS), manifest.rows
        self._is_dense = self._entries.size == records.ENTRY_BYTES * manifest.rows
        self._has_text = manifest.key_type == "str"
        self._find: Any = None
        last = manifest.rows - 1
        self.keys_are_rows = (
            manifest.last_ranged == [last, last] and keys.key_map_of(snapshot).offset == 0
        )

    def find(self, view: View, key: PlainKey, number: int) -> Place | None:
        """Where the live item of a key is. `number` is the key, or the fingerprint of its text.

        The key must be of the index's type, and have one item.
        """
        if self._find is None:
            stored = keys.stored_keys(view, _LOOKUPS_EXPECTED)
            self._find = partial(kernels.common.keys.find_row, *stored)
        row = self._find(number)
        if row == ABSENT:
            return None
        if isinstance(key, int):
            return self.place(row) if row >= 0 else None
        if row >= 0:  # Equal fingerprints do not prove equal keys.
            place = self.place(row)
            return place if self._bytes.read(place[1], place[2]) == key else None
        found = keys.find(view, Keys(np.array([number]), [key]))[1]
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
        items, row = self._items, place[0]
        if not items.size:
            return self._bytes.read(place[3], place[4])
        width = items.size // self._rows
        return items.read(row * width, (row + 1) * width)

    def payload(self, place: Place) -> Any:
        return codec.decode(self._bytes.read(place[2], place[3]))

    def keys_and_payloads(
        self, view: View, rows: np.ndarray, payloads: bool
    ) -> tuple[np.ndarray, list[Any] | None]:
        """Those of the first rows of some keys. Payloads are read only if they are asked for."""
        count, has_text = len(rows), self._has_text
        if count > _MOST_HITS_READ_SINGLY or (payloads and OWNERS in view.manifest.arrays):
            return keys.keys_of(view, rows), payloads_of(view, rows) if payloads else None
        found_keys = np.empty(count, _OBJECT) if has_text else keys.keys_of(view, rows)
        stored: list[Any] | None = [] if payloads else None
        position = 0
        for row in rows.tolist() if count and (has_text or payloads) else ():
            _, start, key_end, payload_end, _ = self.place(row)
            if has_text:
                found_keys[position] = text_of(self._bytes.read(start, key_end))
                position += 1
            if stored is not None:
                stored.append(codec.decode(self._bytes.read(key_end, payload_end)))
        return found_keys, stored


@per_snapshot()
def lookup_of(snapshot: Snapshot) -> Lookup:
    return Lookup(snapshot)
