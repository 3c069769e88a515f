"""An index as of one commit, or of one moment in a transaction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.memo import Memo, memoized
from hashstore.storage.arrays import NO_ARRAY, Array, Mapped
from hashstore.storage.journal import Journal
from hashstore.storage.manifest import Manifest
from hashstore.storage.opening import DATA_FILE, LOCK_FILES, used_bytes
from hashstore.storage.tables import IN_FILE, Segment, SegmentEntry, Table, table_database

T = TypeVar("T")

# For a snapshot whose next commit cannot be watched for.
NEVER_LATEST = memoryview(bytes([255] * 8)).cast("Q")


class Part(Generic[T]):
    """A part of a snapshot that may be damaged.

    The error is kept for whoever needs the part, so that `check` can list it, and `compact` can
    work from the others.
    """

    def __init__(self, load: Callable[[], T]) -> None:
        self.problem: str | None = None
        self.memo: Memo = {}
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
    """The list of segments. Their tables are read through a `View`."""

    entries: list[SegmentEntry]
    _tables: dict[tuple[int, bytes], Table]  # By segment id and sub-database.
    data_path: Path
    data_bytes: int  # In their files and in LMDB when these were loaded, free pages included.

    def name(self, entry: SegmentEntry, database: bytes) -> str:
        is_in_file = entry.by_database().get(database, (0,))[0] == IN_FILE
        place = self.data_path.parent if is_in_file else self.data_path
        return f"{place}: {database.decode()} of rows {entry.start} to {entry.stop}"


@dataclass(eq=False, slots=True)
class Snapshot:
    """What always stays valid: the manifest, the arrays, the tombstones and the tuning."""

    directory: Path
    manifest: Manifest
    maps: dict[str, Mapped]
    tombstones: Part[np.ndarray]
    stored_segments: Part[StoredSegments]
    tuning: Part[bytes | None]
    # Later rows belong to a transaction, and may be taken back.
    committed_rows: int
    generation_memo: Memo
    # Tables in memory over the tail, by what they index. Later snapshots build on them.
    tail_tables: dict[Any, Any]
    # The number of its commit in LMDB, and where the number of the next will appear.
    commit: int = -1
    watch: memoryview = NEVER_LATEST
    # The journal, where its entries in this snapshot end, and the word that was last seen there.
    journal: Journal | None = None
    journal_stop: int = 0
    journal_state: int = 0
    # A crash left work undone, which the next writer finishes with a checkpoint.
    needs_checkpoint: bool = False
    # Set when the uncommitted rows that it shows are taken back; they must not be read then.
    withdrawn: bool = False
    memo: Memo = field(default_factory=dict, init=False)

    def is_last_in_lmdb(self) -> bool:
        """True only if LMDB has had no commit since this one, and so has reused no page of it."""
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

    def array(self, name: str) -> Array:
        entry = self.manifest.arrays.get(name)
        return NO_ARRAY if entry is None else Array(self.maps[name], entry[0], entry[1])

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
            arrays = sum(size for size, _ in self.manifest.arrays.values())
            return self.stored_segments.value.data_bytes + arrays


# For functions of a snapshot, whose results hold for as long as these stay the same.
per_snapshot = partial(memoized, attrgetter("memo"))
per_segments = partial(memoized, attrgetter("stored_segments.memo"))
per_tuning = partial(memoized, attrgetter("tuning.memo"))
per_generation = partial(memoized, attrgetter("generation_memo"))


class View(Snapshot):
    """A snapshot with its tables, which LMDB may overwrite once they have been replaced.

    Only `IndexFiles.read` and a draft give one, and it must not be used after them.
    """

    __slots__ = ()

    def table(self, entry: SegmentEntry, database: bytes) -> Table:
        stored = self.stored_segments.value
        if (entry.id, database) not in stored._tables:
            raise CorruptionError(
                f"{stored.name(entry, database)} is missing or of the wrong size; "
                "compact() will rebuild it"
            )
        return stored._tables[entry.id, database]

    @property
    @per_segments()
    def segments(self) -> list[Segment]:
        """The segments with only their kind's own tables."""
        return [
            Segment(entry.start, entry.stop, entry.layout, self._tables(entry, 0, self._own(entry)))
            for entry in self.stored_segments.value.entries
        ]

    def graph_tables(self, entry: SegmentEntry) -> list[Table]:
        return self._tables(entry, self._own(entry), entry.graphs)

    def _own(self, entry: SegmentEntry) -> int:
        return len(entry.tables) - len(self.manifest.fields) - entry.graphs

    def _tables(self, entry: SegmentEntry, first: int, count: int) -> list[Table]:
        return [self.table(entry, table_database(number)) for number in range(first, first + count)]
