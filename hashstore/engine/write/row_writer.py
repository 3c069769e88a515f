"""Adds and deletes one row at a time, for an index with one item per key.

It stores the same data as the module `writes`, which handles batches. Each method first works
everything out, and then changes the draft in statements that make no call. Python raises
KeyboardInterrupt only at a call or a loop, so a change is whole or absent without a savepoint.
"""

from __future__ import annotations

from struct import Struct

from hashstore.engine.rows import records
from hashstore.engine.rows.key_input import (
    PlainKey,
    fingerprint,
    key_of,
    parse_keys,
    require_key_type,
)
from hashstore.engine.rows.keys import LISTED, RANGES
from hashstore.engine.rows.lookup import Lookup, Place
from hashstore.engine.rows.records import BYTES, ENTRIES, ENTRY_BYTES
from hashstore.engine.rows.rows import DERIVED, ITEMS
from hashstore.engine.write.writes import duplicate_error, require_automatic_keys
from hashstore.storage.draft import Draft
from hashstore.storage.seal import FORMAT

# A transaction's rows reach the files when they come to about this much.
_MOST_BYTES_HELD = 4 << 20
_BYTES_HELD_PER_ROW = 128

_NUMBER, _RANGE, _ENTRY = Struct("<q").pack, Struct("<3q").pack, Struct("<4q").pack


class RowWriter:
    """Remembers the keys that it changes, so that it needs no new snapshot for each."""

    __slots__ = ("_changed", "_held", "_lookup", "_record_bytes", "snapshot")

    def __init__(self, draft: Draft) -> None:
        self.snapshot = draft.snapshot()
        self._lookup = Lookup.of(self.snapshot)
        self._changed: dict[PlainKey, Place | None] = {}
        self._record_bytes = self.snapshot.array(BYTES).size
        self._held = 0

    @staticmethod
    def of(draft: Draft) -> RowWriter:
        writer = draft.row_writer
        if writer is None or writer._held > _MOST_BYTES_HELD:
            writer = draft.row_writer = RowWriter(draft)
        return writer

    def find(self, key: PlainKey) -> Place | None:
        """The key must be of the index's type."""
        return self._changed[key] if key in self._changed else self._lookup.find(key)

    def add(
        self,
        draft: Draft,
        item: bytes,
        derived: bytes,
        key: PlainKey | None,
        payload: bytes,
        replace: bool,
    ) -> PlainKey:
        manifest = draft.manifest
        row, old, last_ranged = manifest.rows, None, manifest.last_ranged
        text = listed = new_range = b""
        next_key, key_type = manifest.next_key, "int"
        if key is None:
            require_automatic_keys(manifest, 1)
            key = next_key
        if isinstance(key, bytes):
            text, listed, key_type = key, _NUMBER(fingerprint(key)), "str"
        elif key == next_key:
            if last_ranged != [row - 1, key - 1]:
                new_range = _RANGE(row, key, draft.size(LISTED) // 8)
            last_ranged = [row, key]
        else:
            listed = _NUMBER(key)
        if manifest.key_type != key_type:
            require_key_type(key, manifest.key_type)
        elif isinstance(key, bytes) or key < next_key:
            old = self.find(key)
            if old and not replace:
                raise duplicate_error(parse_keys([key_of(key)], None), 0, [0], repeated=False)
        if isinstance(key, int) and key >= next_key:
            next_key = key + 1

        start = self._record_bytes
        key_end = start + len(text)
        end = key_end + len(payload)
        entry = _ENTRY(row, key_end, end, end) if end > start else b""
        held = self._held + len(item) + end - start + _BYTES_HELD_PER_ROW
        if manifest.format < FORMAT:
            records.note_format(draft, payload)
        dead_records = old and _with_record(manifest.dead_records, old)

        buffers = draft.buffers
        buffers[ITEMS] += item
        if derived:
            buffers[DERIVED] += derived
        if listed:
            buffers[LISTED] += listed
        if new_range:
            buffers[RANGES] += new_range
        if entry:
            buffers[ENTRIES] += entry
            buffers[BYTES] += text + payload
        if old and dead_records:
            draft.killed_singly += old[:1]
            manifest.dead_rows += 1
            manifest.dead_records = dead_records
        else:
            manifest.live_keys += 1
        manifest.rows, manifest.key_type = row + 1, key_type
        manifest.next_key, manifest.last_ranged = next_key, last_ranged
        self._changed[key] = (row, start, key_end, end, end)
        self._record_bytes, self._held = end, held
        return key

    def delete(self, draft: Draft, key: PlainKey) -> bool:
        manifest = draft.manifest
        require_key_type(key, manifest.key_type)
        old = self.find(key)
        if old is None:
            return False
        dead_records = _with_record(manifest.dead_records, old)

        draft.killed_singly += old[:1]
        manifest.dead_rows += 1
        manifest.live_keys -= 1
        manifest.dead_records = dead_records
        self._changed[key] = None
        self._held += _BYTES_HELD_PER_ROW
        return True


def _with_record(dead_records: list[int], place: Place) -> list[int]:
    size = place[4] - place[1]
    return [dead_records[0] + 1, dead_records[1] + (size and size + ENTRY_BYTES)]
