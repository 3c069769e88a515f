"""One copy of an index's data: an LMDB environment and arrays, in a directory of their own."""

from __future__ import annotations

import dataclasses
import mmap
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hashstore.errors import CorruptionError, StorageError
from hashstore.memo import Memo
from hashstore.storage import disk, opening, spares, table_files, tombstones
from hashstore.storage.arrays import NOT_MAPPED, ArrayFiles, Mapped, tails_of
from hashstore.storage.environment import LMDB_LOCK, Change, Environment, Overtaken, Reader
from hashstore.storage.journal import Entry, Journal, Read
from hashstore.storage.manifest import JOURNALLED, MANIFEST_KEY, SEGMENTS_KEY, TUNING_KEY, Manifest
from hashstore.storage.mapping import MappedFile, require_size
from hashstore.storage.seal import seal, unseal
from hashstore.storage.snapshot import NEVER_LATEST, Part, StoredSegments, View
from hashstore.storage.tables import (
    IN_FILE,
    KEY_DATABASE,
    TABLE_PREFIX,
    SegmentEntry,
    Table,
    table_words,
)
from hashstore.storage.values import CANARY_KEY, Locator, canary, next_commit_watch


class Generation:
    """Loads snapshots, reusing whatever the last one shares with the next, and commits."""

    def __init__(self, directory: Path, locking: bool = True) -> None:
        self.directory, self.name = directory, directory.name
        self.environment = Environment.attach(directory, locking)
        self._detach = weakref.finalize(self, self.environment.detach, locking)
        self._detach.atexit = False
        self._closed = False
        self._locking = locking
        self._data_bytes = 0
        # The key under which `spares` keeps our open files. It does not keep this object alive.
        self.spare_key = object()
        self._data = MappedFile(self.environment.data_path)
        self._arrays: dict[str, ArrayFiles] = {}
        self._memo: Memo = {}
        self.cached: View | None = None

    @classmethod
    def create(cls, directory: Path) -> Generation:
        disk.make_directory(directory)
        opening.create(directory)
        generation = cls(directory)
        try:
            first = [Change(CANARY_KEY, canary(mmap.PAGESIZE)), Change(SEGMENTS_KEY, seal([]))]
            generation.commit(Manifest(), first)
            disk.sync_directory(directory)
        except BaseException:
            generation.close()
            raise
        return generation

    def close(self) -> None:
        """Let go of the files. Reads under way keep what they need until they end."""
        with LMDB_LOCK:
            self._closed = True
            self.cached, self._arrays, self._memo = None, {}, {}
            self._data = MappedFile(self._data.path)
            self._detach()
            spares.take(self.spare_key)

    def pin(self, reader: Reader, as_writer: bool = False) -> View:
        """The latest snapshot. Its tables stay valid until `environment.end(reader)`.

        The holder of the writer lock passes `as_writer`. Nobody else can be writing to the journal
        then, so it ignores the journal's lock, which the system may be slow to take from a dead
        writer.
        """
        with LMDB_LOCK:
            if self._closed:
                raise Overtaken
            commit, cached = self.environment.begin(reader), self.cached
            if cached is not None and commit == cached.commit and cached.has_whole_journal():
                return cached
            probing = self._locking and not as_writer
            try:
                if cached is None or commit != cached.commit or cached.needs_checkpoint:
                    loaded = self._load(reader, commit, cached, probing)
                else:
                    loaded = self._follow(cached, probing)
            except StorageError:
                if self.environment.latest_commit() == commit:
                    raise
                raise Overtaken from None
            # A checkpoint may have started the journal again while we read it. Without a pin, a
            # commit may also have reused the pages that we read.
            is_exposed = loaded.journal is not None or not self.environment.pins_pages
            if (
                is_exposed
                and not loaded.is_last_in_lmdb()
                and self.environment.latest_commit() != commit
            ):
                raise Overtaken
            self.cached = loaded
            return loaded

    def latest(self) -> View:
        """The latest snapshot, not pinned. Needs the writer lock, or a private generation."""
        cached = self.cached
        if cached is not None and cached.is_last_in_lmdb():
            if cached.journal is None or not cached.journal.is_begun(cached.journal_stop):
                return cached
            if not cached.needs_checkpoint:
                with LMDB_LOCK:
                    return self.keep(cached, self._follow(cached, probing=False))
        reader = Reader()
        try:
            with LMDB_LOCK:
                if cached is not None:  # Look again at an entry whose writer has since died.
                    cached.journal_state = -1
                return self.pin(reader, as_writer=True)
        finally:
            self.environment.end(reader)

    def undisturbed(self) -> View | None:
        """The latest snapshot, if all is as this process last saw it, so that a writer has nothing
        to clear up. Needs the writer lock.
        """
        cached, environment = self.cached, self.environment
        # The file is looked at first, since reading the map of a cut one is SIGBUS.
        if (
            cached is None
            or environment.is_in_doubt
            or not environment.is_in_place(self._data_bytes)
        ):
            return None
        return self.latest() if cached.watch[0] <= cached.commit else None

    def keep(self, earlier: View, later: View) -> View:
        """Cache a snapshot in place of the one that it follows. Needs `LMDB_LOCK`."""
        if self.cached is earlier:
            self.cached = later
        return later

    def after_entries(
        self, earlier: View, manifest: Manifest, dead: Part[np.ndarray], stop: int, state: int
    ) -> View:
        """The snapshot that entries of the journal, which end at `stop`, make of an earlier one."""
        maps = earlier.maps
        for name, (size, _) in manifest.arrays.items():
            if size > maps.get(name, NOT_MAPPED).capacity:
                maps = self.maps(manifest, earlier, committed=True, just_written=True)
                break
        return View(
            self.directory,
            manifest,
            maps,
            dead,
            earlier.stored_segments,
            earlier.tuning,
            manifest.rows,
            earlier.generation_memo,
            earlier.tail_tables,
            earlier.commit,
            earlier.watch,
            earlier.journal,
            stop,
            state,
        )

    def commit(self, manifest: Manifest | None, changes: Sequence[Change] = ()) -> None:
        """Make changes, and with them a new manifest, visible and durable."""
        if manifest is not None:
            changes = [*changes, Change(MANIFEST_KEY, manifest.sealed())]
        self.environment.commit(changes)

    def retire(self, retiring: bool = True) -> None:
        """Tell every open handle to watch the pointer, or to stop. Needs the writer lock."""
        reader = Reader()
        with LMDB_LOCK:  # Read the manifest directly, since a damaged array prevents a snapshot.
            try:
                self.environment.begin(reader)
                manifest = self._manifest(reader)
            finally:
                self.environment.end(reader)
        self.commit(dataclasses.replace(manifest, retiring=retiring))

    def databases(self) -> set[bytes]:
        """The names of the sub-databases that hold tables, or once did."""
        reader = Reader()
        with LMDB_LOCK:
            try:
                self.environment.begin(reader)
                return {
                    name
                    for prefix in (TABLE_PREFIX, KEY_DATABASE)
                    for name, _ in self.environment.starting_with(reader, prefix)
                }
            finally:
                self.environment.end(reader)

    def maps(
        self,
        manifest: Manifest,
        earlier: View | None,
        committed: bool,
        just_written: bool = False,
        mended: dict[str, Mapped] | None = None,
    ) -> dict[str, Mapped]:
        """Raises `CorruptionError` for the first file that is short, with a note on each other."""
        found, faults = {}, []
        known = earlier.manifest.arrays if earlier else {}
        for name, entry in manifest.arrays.items():
            try:
                if mended and name in mended:
                    found[name] = mended[name]
                elif earlier and known.get(name) == entry:
                    found[name] = earlier.maps[name]
                else:
                    found[name] = self._files(name).mapped(entry[0], committed, just_written)
            except CorruptionError as error:
                faults.append(error)
        if faults:
            for other in faults[1:]:
                faults[0].add_note(str(other))
            raise faults[0]
        return found

    def _files(self, name: str) -> ArrayFiles:
        files = self._arrays.get(name)
        if files is None:
            files = self._arrays[name] = ArrayFiles(self.directory, name)
        return files

    def _follow(self, earlier: View, probing: bool) -> View:
        """Read on in the journal. LMDB must have had no commit since `earlier`."""
        assert earlier.journal is not None
        entries, stop, state, is_marked = earlier.journal.read(earlier.journal_stop, probing)
        if not entries:
            earlier.journal_state = state
            return earlier
        manifest, dead = _applied(entries, earlier.manifest, earlier.tombstones)
        later = self.after_entries(earlier, manifest, dead, stop, state)
        later.needs_checkpoint = not is_marked
        return later

    def _mended(self, manifest: Manifest, entries: list[Entry]) -> dict[str, Mapped]:
        """The arrays whose files lack bytes that the journal has."""
        tails = tails_of(write for entry in entries for write in entry.writes)
        arrays = {
            name: self._files(name).mended(size, tails)
            for name, (size, _) in manifest.arrays.items()
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def _manifest(self, reader: Reader) -> Manifest:
        sealed = self.environment.get(reader, MANIFEST_KEY)
        return Manifest.unsealed(sealed, self._name("manifest"))

    def _load(self, reader: Reader, commit: int, earlier: View | None, probing: bool) -> View:
        environment = self.environment
        page_size, self._data_bytes = environment.extent()
        if earlier is None:  # Another handle may have opened the environment long ago.
            require_size(environment.data_path, self._data_bytes)
        manifest = self._manifest(reader)

        def unchanged(field: str) -> bool:
            return (
                getattr(earlier.manifest, field) == getattr(manifest, field) if earlier else False
            )

        def load_tombstones() -> np.ndarray:
            known, writes = tombstones.NONE_DEAD, -1 - len(manifest.recent_chunks)
            if earlier and not earlier.tombstones.problem:
                known, writes = earlier.tombstones.value, earlier.manifest.tombstone_writes
            return tombstones.load(environment, reader, manifest, known, writes)

        def load_tuning() -> bytes | None:
            if not manifest.tuning_id:
                return None
            return unseal(environment.get(reader, TUNING_KEY), self._name("tuning"))

        if earlier and unchanged("last_segment"):
            segments = earlier.stored_segments
        else:
            # Mapped outside the `Part`. A file that a compaction has just removed must raise now,
            # and not be remembered as damage.
            data = self._data.first(self._data_bytes if manifest.last_segment else 0)
            segments = Part(lambda: self._load_segments(reader, commit, data, page_size, earlier))

        tuning = earlier.tuning if earlier and unchanged("tuning_id") else Part(load_tuning)
        dead, journal, read, mended = Part(load_tombstones), None, Read([], 0, 0, True), {}
        if manifest.journal is not None:
            journal = Journal(self.directory, *manifest.journal)
            read = journal.read(0, probing)
            if earlier is None:
                journal.require_nothing_after(read.stop)
            manifest, dead = _applied(read.entries, manifest, dead)
            # The files can only have lost bytes before this process first saw them.
            if read.entries and (earlier is None or earlier.needs_checkpoint):
                mended = self._mended(manifest, read.entries)
        # The next commit may be in another generation if this one is retiring.
        watch = None
        if not manifest.retiring:
            watch = next_commit_watch(self._data.first(2 * page_size), page_size, commit)
        reusable = None if earlier is None or earlier.needs_checkpoint else earlier
        return View(
            self.directory,
            manifest,
            self.maps(manifest, reusable, committed=True, mended=mended),
            dead,
            segments,
            tuning,
            manifest.rows,
            self._memo,
            earlier.tail_tables if earlier and unchanged("last_segment") else {},
            commit=commit,
            watch=watch or NEVER_LATEST,
            journal=journal,
            journal_stop=read.stop,
            journal_state=read.state,
            needs_checkpoint=bool(mended) or not read.is_marked,
        )

    def _load_segments(
        self, reader: Reader, commit: int, data: np.ndarray, page_size: int, earlier: View | None
    ) -> StoredSegments:
        sealed = self.environment.get(reader, SEGMENTS_KEY)
        listed = unseal(sealed, self._name("list of segments"))
        entries = [SegmentEntry.decode(fields) for fields in listed]
        tables = self._tables_in_files(entries, commit, earlier)
        if entries:
            with self.environment.browsing() as cursor:
                if cursor(None).get(SEGMENTS_KEY) != sealed:
                    raise Overtaken
                locator = Locator(data, page_size, cursor(None))
                for entry in entries:
                    for database, (bits, postings, _) in entry.by_database().items():
                        if bits == IN_FILE:
                            continue
                        value = locator.value(cursor(database), entry.key)
                        if value is not None and len(value) == 4 * table_words(bits, postings):
                            tables[entry.id, database] = Table(value.view("<u4"), bits, postings)
        in_files = sum(
            4 * own.postings for e in entries for own in e.tables if own.bucket_bits == IN_FILE
        )
        return StoredSegments(
            entries, tables, self.environment.data_path, self._data_bytes + in_files
        )

    def _tables_in_files(
        self, entries: list[SegmentEntry], commit: int, earlier: View | None
    ) -> dict[tuple[int, bytes], Table]:
        part, tables = earlier and earlier.stored_segments, {}
        known = part.value._tables if part and not part.problem else {}
        for entry in entries:
            for database, (bits, words, _) in entry.by_database().items():
                if bits != IN_FILE:
                    continue
                path = table_files.path_of(self.directory, entry.id, database)
                if table := known.get((entry.id, database)) or table_files.load(path, words):
                    tables[entry.id, database] = table
                elif self.environment.latest_commit() != commit:  # It may just have been replaced.
                    raise Overtaken
        return tables

    def _name(self, part: str) -> str:
        return f"the {part} in {self.environment.data_path}"


def _applied(
    entries: list[Entry], manifest: Manifest, dead: Part[np.ndarray]
) -> tuple[Manifest, Part[np.ndarray]]:
    """The manifest and the tombstones after some entries of the journal."""
    if not entries:
        return manifest, dead
    manifest = manifest.copy()
    vars(manifest).update(zip(JOURNALLED, entries[-1].fields, strict=True))
    killed = [row for entry in entries for row in entry.killed]
    return manifest, Part(lambda: tombstones.with_rows(dead.value, killed)) if killed else dead
