"""Adds and deletes one row at a time, for an index with one item per key.

It stores the same data as the module `writes`, which handles batches. Each method first works
everything out, and then changes the draft in statements that make no call. Python raises
KeyboardInterrupt only at a call or a loop, so a change is whole or absent without a savepoint.
"""

from __future__ import annotations

from struct import Struct

from hashstore.engine.kind import Kind
from hashstore.engine.rows import records
from hashstore.engine.rows.key_input import (
    PlainKey,
    fingerprint,
    key_of,
    number_of,
    parse_keys,
    require_key_type,
)
from hashstore.engine.rows.keys import LISTED, RANGES
from hashstore.engine.rows.lookup import Place, lookup_of
from hashstore.engine.rows.records import BYTES, ENTRIES, ENTRY_BYTES
from hashstore.engine.rows.rows import DERIVED, ITEMS, Rows
from hashstore.engine.write.writes import duplicate_error, require_automatic_keys
from hashstore.storage.draft import Draft

# A transaction's rows reach the files when they come to about this much.
_MOST_BYTES_HELD = 4 << 20
_BYTES_HELD_PER_ROW = 128

_NUMBER, _RANGE, _ENTRY = Struct("<q").pack, Struct("<3q").pack, Struct("<4q").pack


class _RowWriter:
    """Remembers the keys that it changes, so that it needs no new snapshot for each."""

    __slots__ = ("_changed", "_lookup", "_record_bytes", "_view", "held")

    def __init__(self, draft: Draft) -> None:
        self._view = view = draft.snapshot()
        self._lookup = lookup_of(view)
        self._changed: dict[PlainKey, Place | None] = {}
        self._record_bytes = view.manifest.arrays.get(BYTES, (0,))[0]
        self.held = 0

    def find(self, key: PlainKey, number: int) -> Place | None:
        """The key must be of the index's type."""
        changed = self._changed
        return changed[key] if key in changed else self._lookup.find(self._view, key, number)

    def add(
        self,
        draft: Draft,
        kind: Kind,
        item: bytes,
        key: PlainKey | None,
        payload: bytes,
        replace: bool,
    ) -> PlainKey:
        manifest = draft.manifest
        row, old, last_ranged = manifest.rows, None, manifest.last_ranged
        text = listed = new_range = derived = varied = b""
        if manifest.tuning_id:
            new = Rows.packed(item, kind.item_bytes > 0)
            kind.derive(self._view, new)
            derived = b"" if new.derived is None else new.derived.tobytes()
        if not kind.item_bytes:
            item, varied = b"", item
        next_key, key_type = manifest.next_key, "int"
        if key is None:
            require_automatic_keys(manifest, 1)
            key = next_key
        number = key
        if isinstance(number, bytes):
            text, key_type, number = number, "str", fingerprint(number)
            listed = _NUMBER(number)
        elif number == next_key:
            if last_ranged != [row - 1, number - 1]:
                new_range = _RANGE(row, key, draft.size(LISTED) // 8)
            last_ranged = [row, number]
        else:
            listed = _NUMBER(key)
        if manifest.key_type != key_type:
            require_key_type(key, manifest.key_type)
        elif key_type == "str" or number < next_key:
            old = self.find(key, number)
            if old and not replace:
                raise duplicate_error(parse_keys([key_of(key)], None), 0, [0], repeated=False)
        if key_type == "int" and number >= next_key:
            next_key = number + 1

        start = self._record_bytes
        key_end = start + len(text)
        payload_end = key_end + len(payload)
        end = payload_end + len(varied)
        entry = _ENTRY(row, key_end, payload_end, end) if end > start else b""
        held = self.held + len(item) + end - start + _BYTES_HELD_PER_ROW
        if manifest.format == 1:
            records.note_format(draft, payload)
        dead_records = old and _with_record(manifest.dead_records, old)

        buffers = draft.buffers
        if item:
            buffers[ITEMS] += item
        if derived:
            buffers[DERIVED] += derived
        if listed:
            buffers[LISTED] += listed
        if new_range:
            buffers[RANGES] += new_range
        if entry:
            buffers[ENTRIES] += entry
            buffers[BYTES] += text + payload + varied
        if old and dead_records:
            draft.killed_singly += old[:1]
            manifest.dead_rows += 1
            manifest.dead_records = dead_records
        else:
            manifest.live_keys += 1
        manifest.rows, manifest.key_type = row + 1, key_type
        manifest.next_key, manifest.last_ranged = next_key, last_ranged
        self._changed[key] = (row, start, key_end, payload_end, end)
        self._record_bytes, self.held = end, held
        return key

    def delete(self, draft: Draft, key: PlainKey) -> bool:
        manifest = draft.manifest
        require_key_type(key, manifest.key_type)
        old = self.find(key, number_of(key))
        if old is None:
            return False
        dead_records = _with_record(manifest.dead_records, old)

        draft.killed_singly += old[:1]
        manifest.dead_rows += 1
        manifest.live_keys -= 1
        manifest.dead_records = dead_records
        self._changed[key] = None
        self.held += _BYTES_HELD_PER_ROW
        return True


def add(
    draft: Draft, kind: Kind, item: bytes, key: PlainKey | None, payload: bytes, replace: bool
) -> PlainKey:
    return _writer_of(draft).add(draft, kind, item, key, payload, replace)


def delete(draft: Draft, key: PlainKey) -> bool:
    return _writer_of(draft).delete(draft, key)


def holds(draft: Draft, key: PlainKey) -> bool:
    require_key_type(key, draft.manifest.key_type)
    return _writer_of(draft).find(key, number_of(key)) is not None


def _writer_of(draft: Draft) -> _RowWriter:
    writer = draft.row_writer
    if writer is None or writer.held > _MOST_BYTES_HELD:
        writer = draft.row_writer = _RowWriter(draft)
    return writer


def _with_record(dead_records: list[int], place: Place) -> list[int]:
    size = place[4] - place[1]
    return [dead_records[0] + 1, dead_records[1] + (size and size + ENTRY_BYTES)]
