"""A write in progress.

Rows go to the array files, past their committed ends, and everything else waits in memory. LMDB is
not touched until the commit, so a transaction of any length holds no LMDB lock.
"""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from hashstore.errors import StorageError
from hashstore.log import log
from hashstore.storage import disk, journal, tombstones
from hashstore.storage.arrays import Write, appending, tails_of
from hashstore.storage.environment import LMDB_LOCK, Change
from hashstore.storage.generation import Generation
from hashstore.storage.journal import JOURNAL_FILE
from hashstore.storage.manifest import TUNING_KEY, journalled_fields, other_fields
from hashstore.storage.seal import seal
from hashstore.storage.snapshot import Part, Snapshot, View
from hashstore.storage.writer import FileWriter

# The most deleted rows that an entry of the journal lists.
_MOST_JOURNALLED_KILLS = 256


class Draft:
    """Changes to `base`, the latest snapshot. Needs the writer lock, or a private generation.

    Callers change `manifest` freely, except for the parts that `append` and `kill` keep.
    """

    def __init__(self, generation: Generation, base: View) -> None:
        self.base = base
        self.manifest = base.manifest.copy()
        # Single rows are added here, by array, and reach the files together.
        self.buffers: defaultdict[str, bytearray] = defaultdict(bytearray)
        self.killed_singly: list[int] = []
        # Belongs to whoever adds single rows. It is dropped whenever the draft changes otherwise.
        self.row_writer: Any = None
        # Whether the commit was, or could have been, an entry in the journal.
        self.was_small = False
        self._generation = generation
        self._files = FileWriter(generation.directory, generation.spare_key)
        self._writes: list[Write] = []  # Kept only while they would fit the journal.
        self._bytes_written = 0
        self._tombstones = base.tombstones
        self._killed: list[Any] = []  # Lists and arrays of rows.
        self._tuning = base.tuning
        self._tail_tables: dict[Any, Any] | None = None
        self._snapshot = base
        self._lent: list[Snapshot] = []
        self._may_be_committed = False

    def append(self, name: str, data: bytes | np.ndarray) -> None:
        self._end_single_rows()
        if isinstance(data, np.ndarray):
            view = np.ascontiguousarray(data).reshape(-1).view(np.uint8).data
        else:
            view = memoryview(data)
        if view:
            self._append({name: view})

    def size(self, name: str) -> int:
        return self.manifest.arrays.get(name, (0,))[0] + len(self.buffers.get(name, b""))

    def kill(self, rows: np.ndarray) -> None:
        """Mark rows as deleted. They must be distinct and live."""
        if len(rows):
            self._end_single_rows()
            # A copy, so that a snapshot never changes under a read.
            bitmap = tombstones.widened(
                self._tombstones.value, int(rows.max()) // tombstones.CHUNK_ROWS + 1
            )
            tombstones.flip(bitmap, rows)
            self._tombstones, self._killed = Part(lambda: bitmap), [*self._killed, rows]
            self.manifest.dead_rows += len(rows)

    def set_tuning(self, tuning: bytes | None, tuning_id: str | None = None) -> None:
        self._tuning = Part(lambda: tuning)
        self.manifest.building = None  # Its tables were planned under the old tuning.
        if tuning is not None and tuning_id is None:  # A new one, and not a copy.
            self.manifest.upgrade(2)
        self.manifest.tuning_id = "" if tuning is None else tuning_id or secrets.token_hex(8)

    def flush(self) -> None:
        """Apply what single rows have left waiting. If that fails, it goes on waiting."""
        if self.buffers:
            self._append(self.buffers)
        if rows := self.killed_singly:
            bitmap = self._tombstones.value
            dead, killed = Part(lambda: tombstones.with_rows(bitmap, rows)), [*self._killed, rows]
            self._tombstones, self._killed, self.killed_singly = dead, killed, []

    def snapshot(self) -> View:
        """The index with the changes so far."""
        if self._snapshot.manifest != self.manifest:
            self.flush()
            manifest, base = self.manifest.copy(), self.base
            if self._tail_tables is None:  # Tables over uncommitted rows must not outlast them.
                self._tail_tables = base.tail_tables.copy()
            self._snapshot = View(
                base.directory,
                manifest,
                self._generation.maps(manifest, self._snapshot, committed=False, just_written=True),
                self._tombstones,
                base.stored_segments,
                self._tuning,
                base.committed_rows,
                base.generation_memo,
                self._tail_tables,
            )
        return self._snapshot

    def lend(self) -> View:
        """A snapshot that may outlive the draft. A rollback marks it as `withdrawn`."""
        lent = dataclasses.replace(self.snapshot(), tail_tables={})
        self._lent.append(lent)
        return lent

    @contextlib.contextmanager
    def savepoint(self) -> Iterator[None]:
        """Undo the block's changes if it raises."""
        self._end_single_rows()
        tail_tables = None if self._tail_tables is None else self._tail_tables.copy()
        before = self.manifest.copy(), self._tombstones, self._killed, tail_tables
        loans, writes = len(self._lent), len(self._writes)
        try:
            yield
        except BaseException:
            self.manifest, self._tombstones, self._killed, self._tail_tables = before
            self._snapshot, self.killed_singly, self.row_writer = self.base, [], None
            del self._writes[writes:]
            self.buffers.clear()
            self._withdraw(loans)
            raise

    def commit(self, may_start_journal: bool = False) -> None:
        """Make the changes durable: in the journal if they are small and it has room."""
        self.flush()
        manifest, base = self.manifest, self.base
        if manifest == base.manifest:
            self._lent.clear()
            return
        self.was_small = (
            self._bytes_written <= journal.LARGEST_ENTRY
            and manifest.dead_rows - base.manifest.dead_rows <= _MOST_JOURNALLED_KILLS
            and other_fields(manifest) == other_fields(base.manifest)
        )
        size = base.journal.size if base.journal else 0
        if self.was_small and (size or may_start_journal):
            if self._commit_in_journal():
                return
            # Larger each time that it fills, so that only a busy index has a large one.
            size = min(max(4 * size, journal.SMALLEST_JOURNAL), journal.LARGEST_JOURNAL)
        self.checkpoint(journal_size=size)

    def checkpoint(self, changes: Sequence[Change] = (), journal_size: int | None = None) -> None:
        """Commit in LMDB, with all that the journal holds, and leave a journal of some size."""
        self.flush()
        manifest, held = self.manifest, self.base.journal
        changes, killed = list(changes), list(self._killed)

        def journalled_writes() -> Iterator[Write]:
            for entry in held.entries_before(self.base.journal_stop) if held else ():
                yield from entry.writes
                if entry.killed:
                    killed.append(entry.killed)

        tails = tails_of(journalled_writes())  # A list of entries would busy the collector.
        if killed:
            chunks = np.unique(np.concatenate(killed) // tombstones.CHUNK_ROWS).tolist()
            changes += tombstones.store(manifest, self._tombstones.value, chunks)
        if self._tuning is not self.base.tuning:
            tuning = self._tuning.value
            changes.append(Change(TUNING_KEY, None if tuning is None else seal(tuning)))
        # Written again, since they may have been lost with the power, or in a sync that failed.
        for name, (offset, data) in tails.items():
            self._files.whole_file(name, offset).write(data, offset)
        self._files.sync({name: offset for name, (offset, _) in tails.items()})
        old_size = held.size if held else 0
        self._resize_journal(old_size, old_size if journal_size is None else journal_size)
        self._may_be_committed = True
        self._generation.commit(manifest, changes)
        self._lent.clear()
        if manifest.format > (earlier := self.base.manifest.format):
            log.info(
                "%s: upgraded from format %d to %d", self.base.directory, earlier, manifest.format
            )
        if held and manifest.journal is None:
            disk.remove(held.path)

    def close(self) -> None:
        """Release the files, and take back whatever was not committed."""
        if self._lent:
            self._withdraw(0)
        self.row_writer = None
        # A commit that failed or was interrupted may still have happened. Its bytes must stay, and
        # the next writer decides where the files end.
        if not self._may_be_committed:
            with contextlib.suppress(StorageError):
                self._files.take_back()
        if self.was_small:
            self._files.keep_open()
        del self._files

    def _end_single_rows(self) -> None:
        self.flush()
        self.row_writer = None

    def _append(self, pieces: dict[str, Any]) -> None:
        arrays, size = self.manifest.arrays.copy(), self._bytes_written
        writes = appending(pieces, arrays)
        self._files.write(writes)
        size += sum(map(len, pieces.values()))
        kept = []
        if size <= journal.LARGEST_ENTRY:
            kept = [(name, offset, bytes(data)) for name, offset, data in writes]
        empty: defaultdict[str, bytearray] = defaultdict(bytearray)
        # Ctrl-C strikes only at calls, and there is none between these assignments.
        self.manifest.arrays, self.buffers, self._bytes_written = arrays, empty, size
        self._writes += kept

    def _commit_in_journal(self) -> bool:
        base, generation, held = self.base, self._generation, self.base.journal
        if held is None or base.needs_checkpoint:
            return False
        killed = [int(row) for rows in self._killed for row in rows]
        entry = journalled_fields(self.manifest), self._writes, killed
        file = self._files.whole_file(JOURNAL_FILE, held.size)
        self._may_be_committed = True
        try:
            stop = held.write(file, base.journal_stop, entry)
        except BaseException:
            base.journal_state = -1  # The entry may be there unmarked, so readers must look again.
            raise
        if stop is None:
            self._may_be_committed = False
            return False
        self._lent.clear()
        # The write has succeeded. If its snapshot cannot be made now, the next read will try.
        try:
            with LMDB_LOCK:
                state = held.words[stop >> 3]
                later = generation.after_entries(base, self.manifest, self._tombstones, stop, state)
                generation.keep(base, later)
        except StorageError:
            pass
        return True

    def _resize_journal(self, old_size: int, size: int) -> None:
        if size > old_size:
            try:
                journal.make_room(self._files.whole_file(JOURNAL_FILE, old_size), old_size, size)
                if not old_size:
                    disk.sync_directory(self.base.directory)
                self.manifest.upgrade(2)
            except StorageError:  # On a full disk, a delete matters more than its speed.
                size = old_size
        self.manifest.journal = [journal.new_epoch(), size] if size else None

    def _withdraw(self, kept: int) -> None:
        while len(self._lent) > kept:
            self._lent.pop().withdrawn = True


def drafting(generation: Generation) -> AbstractContextManager[Draft]:
    """A draft on a generation's latest snapshot, closed when the block ends."""
    return contextlib.closing(Draft(generation, generation.latest()))
