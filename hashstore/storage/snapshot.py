"""An index as of one commit, or of one moment in a transaction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.storage.arrays import NO_ARRAY, Array
from hashstore.storage.journal import Journal
from hashstore.storage.manifest import Manifest
from hashstore.storage.opening import DATA_FILE, LOCK_FILES, used_bytes
from hashstore.storage.tables import Segment, SegmentEntry, Table

T = TypeVar("T")

# For a snapshot whose next commit cannot be watched for.
NEVER_LATEST = memoryview(bytes([255] * 8)).cast("Q")


class Part(Generic[T]):
    """A part of a snapshot that may be damaged.

    The error is kept for whoever needs the part, so that `check` can list it, and `compact` can
    work from the others. `cache` is for what callers compute from the part and want to keep.
    """

    def __init__(self, load: Callable[[], T]) -> None:
        self.problem: str | None = None
        self.cache: dict[Any, Any] = {}
        try:
            self._value = load()
        except CorruptionError as error:
            self.problem = str(error)

    @property
    def value(self) -> T:
        if self.problem is not None:
            raise CorruptionError(self.problem)
        return self._value


@dataclass(frozen=True)
class StoredSegments:
    """The list of segments and their tables, by segment id and sub-database."""

    entries: list[SegmentEntry]
    tables: dict[tuple[int, bytes], Table]
    data_path: Path
    data_bytes: int  # In use in LMDB when these were loaded, free pages included.

    def table(self, entry: SegmentEntry, database: bytes) -> Table:
        if (entry.id, database) not in self.tables:
            raise CorruptionError(
                f"{self.name(entry, database)} is missing or of the wrong size; "
                "compact() will rebuild it"
            )
        return self.tables[entry.id, database]

    def name(self, entry: SegmentEntry, database: bytes) -> str:
        return f"{self.data_path}: {database.decode()} of rows {entry.start} to {entry.stop}"

    def segment(self, entry: SegmentEntry, fields: int) -> Segment:
        """A segment as its kind sees it: without the last tables, which are those of its fields."""
        tables = [self.table(entry, database) for database in entry.by_database()]
        key_table = tables.pop() if entry.key_table else None
        return Segment(
            entry.start, entry.stop, entry.layout, tables[: len(tables) - fields], key_table
        )


@dataclass(eq=False)
class Snapshot:
    """Arrays and tombstones always stay valid. Tables are valid only while the snapshot is
    pinned by a `Reading`, or the writer lock is held.
    """

    directory: Path
    manifest: Manifest
    arrays: dict[str, Array]
    tombstones: Part[np.ndarray]
    stored_segments: Part[StoredSegments]
    tuning: Part[bytes | None]
    # What callers compute from the snapshot and want to keep while it is current.
    cache: dict[Any, Any] = field(default_factory=dict)
    # The same, but passed on to later snapshots. It is for facts that appends do not change.
    lasting: dict[Any, Any] = field(default_factory=dict)
    # Set when the uncommitted rows that it shows are taken back; they must not be read then.
    withdrawn: bool = False
    # The number of its commit in LMDB, and where the number of the next will appear.
    commit: int = -1
    watch: memoryview = NEVER_LATEST
    # The journal, where its entries in this snapshot end, and the word that was last seen there.
    journal: Journal | None = None
    journal_stop: int = 0
    journal_state: int = 0
    # A crash left work undone, which the next writer finishes with a checkpoint.
    needs_checkpoint: bool = False

    def has_intact_tables(self) -> bool:
        """True only if LMDB has had no commit since this one.

        LMDB reuses a commit's pages only after a later one. So a read that is safe on any bytes
        may skip the pin, and trust its answer if this is true afterwards.
        """
        return self.watch[0] <= self.commit

    def is_latest(self) -> bool:
        """True only if nothing has been committed since."""
        journal = self.journal
        return self.watch[0] <= self.commit and (
            journal is None or journal.words[self.journal_stop >> 3] == self.journal_state
        )

    def has_whole_journal(self) -> bool:
        journal = self.journal
        return journal is None or journal.words[self.journal_stop >> 3] == self.journal_state

    def without_cache(self) -> Snapshot:
        """A copy for something in the cache to refer to. A cycle would keep files open."""
        copy = object.__new__(Snapshot)
        copy.__dict__ = self.__dict__ | {"cache": {}}
        return copy

    def array(self, name: str) -> Array:
        return self.arrays.get(name, NO_ARRAY)

    @property
    def segments(self) -> list[Segment]:
        part = self.stored_segments
        if Segment not in part.cache:
            fields = len(self.manifest.fields)
            part.cache[Segment] = [part.value.segment(one, fields) for one in part.value.entries]
        return part.cache[Segment]

    @property
    def tail_start(self) -> int:
        entries = self.stored_segments.value.entries
        return entries[-1].stop if entries else 0

    def size_on_disk(self) -> int:
        """The bytes in the generation's files, but for locks and the spare room of a map."""
        try:
            files = [path for path in self.directory.iterdir() if path.name not in LOCK_FILES]
            return sum(
                used_bytes(path) if path.name == DATA_FILE else path.stat().st_size
                for path in files
            )
        except FileNotFoundError:  # A compaction has just replaced the generation.
            entries = self.stored_segments.value.tables.values()
            tables = sum(table.words.nbytes for table in entries)
            return tables + sum(array.size for array in self.arrays.values())
