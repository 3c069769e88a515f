"""Stores the tables of a new segment, and then publishes it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from hashstore.storage.environment import Change
from hashstore.storage.generation import Generation
from hashstore.storage.manifest import SEGMENTS_KEY
from hashstore.storage.seal import seal
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import (
    KEY_DATABASE,
    SegmentEntry,
    Table,
    TableEntry,
    segment_key,
    table_database,
)

# LMDB holds a transaction's values on the heap, and writers wait while they are written.
_BYTES_A_COMMIT = 32 << 20


class SegmentWriter:
    """Needs the maintenance lock. `exclusive` takes the writer lock, for each commit.

    Tables that are stored but never published are overwritten or deleted by the next segment,
    which gets the same id.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        exclusive: Callable[[], AbstractContextManager[Generation]],
    ) -> None:
        self._id = snapshot.manifest.last_segment + 1
        self._exclusive = exclusive
        self._tables: list[TableEntry] = []
        self._key_table: TableEntry | None = None
        self._waiting: list[Change] = []

    def add_table(self, table: Table) -> None:
        self._tables.append(table.describe())
        self._put(table_database(len(self._tables) - 1), table)

    def add_key_table(self, table: Table) -> None:
        self._key_table = table.describe()
        self._put(KEY_DATABASE, table)

    def publish(self, start: int, stop: int, layout: Any) -> None:
        """Make it the last segment, in place of any from row `start` on."""
        with self._exclusive() as generation:
            snapshot = generation.latest()
            entries = snapshot.stored_segments.value.entries
            kept = [entry for entry in entries if entry.start < start]
            new = SegmentEntry(self._id, start, stop, layout, self._tables, self._key_table)
            changes = [*self._waiting, Change(SEGMENTS_KEY, seal([*kept, new]))]
            for entry in entries[len(kept) :]:
                changes += [Change(entry.key, None, name) for name in entry.by_database()]
            unused = generation.databases() - new.by_database().keys()
            changes += [Change(new.key, None, name) for name in unused]
            manifest = snapshot.manifest.copy()
            manifest.last_segment = self._id
            generation.commit(manifest, changes)

    def _put(self, database: bytes, table: Table) -> None:
        self._waiting.append(Change(segment_key(self._id), table.words.data, database))
        if sum(change.value.nbytes for change in self._waiting) >= _BYTES_A_COMMIT:
            with self._exclusive() as generation:
                generation.commit(None, self._waiting)
            self._waiting = []
