"""Stores the tables of a new segment, and then publishes it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from hashstore.errors import BusyError
from hashstore.storage import table_files
from hashstore.storage.draft import drafting
from hashstore.storage.environment import Change
from hashstore.storage.generation import Generation
from hashstore.storage.manifest import SEGMENTS_KEY
from hashstore.storage.seal import seal
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import (
    IN_FILE,
    KEY_DATABASE,
    PLAIN,
    SegmentEntry,
    Table,
    table_database,
)

# LMDB holds a transaction's values on the heap, and writers wait while they are written.
_BYTES_PER_COMMIT = 16 << 20


class SegmentWriter:
    """Needs the maintenance lock. `exclusive` takes the writer lock, for each commit.

    The segment is of the snapshot's format. Tables that are stored but never published are
    overwritten or deleted by the next segment, which gets their id.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        start: int,
        stop: int,
        layout: Any,
        graphs: int,
        exclusive: Callable[[], AbstractContextManager[Generation]],
    ) -> None:
        self.entry = SegmentEntry(
            snapshot.manifest.last_segment + 1, start, stop, layout, [], None, graphs
        )
        self._snapshot, self._exclusive = snapshot, exclusive
        self._waiting: list[Change] = []
        if snapshot.manifest.building:  # Or that release would carry on, with tables of ours.
            with exclusive() as generation, drafting(generation) as draft:
                draft.manifest.building = None
                draft.checkpoint()

    def add_table(self, table: Table) -> None:
        database, described = table_database(len(self.entry.tables)), table.describe()
        is_large = table.words.nbytes >= table_files.SMALLEST_BYTES
        if table.bucket_bits == PLAIN and is_large and self._snapshot.manifest.format >= 3:
            path = table_files.path_of(self._snapshot.directory, self.entry.id, database)
            table_files.write(path, table.words)
            described = described._replace(bucket_bits=IN_FILE)
        else:
            self._put(database, table)
        self.entry.tables.append(described)

    def add_key_table(self, table: Table) -> None:
        self._put(KEY_DATABASE, table)
        self.entry = self.entry._replace(key_table=table.describe())

    def publish(self) -> None:
        """Make it the last segment, in place of any from its first row on.

        If the snapshot was given another tuning or format, the index gets them in the same commit.
        """
        new, planned = self.entry, self._snapshot
        with self._exclusive() as generation, drafting(generation) as draft:
            if draft.manifest.last_segment != new.id - 1:
                raise BusyError("the segments changed while one was being built")
            entries = draft.base.stored_segments.value.entries
            kept = [entry for entry in entries if entry.start < new.start]
            changes = [
                *self._waiting,
                Change(SEGMENTS_KEY, seal([own.encoded() for own in (*kept, new)])),
            ]
            for entry in entries[len(kept) :]:
                changes += [Change(entry.key, None, name) for name in _in_lmdb(entry)]
            unused = generation.databases().difference(_in_lmdb(new))
            changes += [Change(new.key, None, name) for name in unused]
            if planned.manifest.tuning_id != draft.manifest.tuning_id:
                draft.set_tuning(planned.tuning.value, planned.manifest.tuning_id)
            draft.manifest.upgrade(planned.manifest.format)
            draft.manifest.last_segment = new.id
            draft.checkpoint(changes)
            latest = generation.latest()
        table_files.remove_unlisted(latest)

    def _put(self, database: bytes, table: Table) -> None:
        self._waiting.append(Change(self.entry.key, table.words.data, database))
        if sum(change.value.nbytes for change in self._waiting) >= _BYTES_PER_COMMIT:
            with self._exclusive() as generation:
                generation.commit(None, self._waiting)
            self._waiting = []


def _in_lmdb(entry: SegmentEntry) -> list[bytes]:
    return [name for name, table in entry.by_database().items() if table.bucket_bits != IN_FILE]
