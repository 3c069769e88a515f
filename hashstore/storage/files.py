"""One index on disk: its pointer, its generations and its locks.

Locks are taken in one order: maintenance, writer, catalog. They live outside the index's
directory, so they outlast generations, and whoever gets one looks at the pointer again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from hashstore.errors import (
    BusyError,
    ClosedError,
    Error,
    InputError,
    ReadOnlyError,
    StorageError,
)
from hashstore.interrupts import clear_frames, interruptible
from hashstore.storage import disk, idle
from hashstore.storage.arrays import file_sizes
from hashstore.storage.draft import Draft, drafting
from hashstore.storage.environment import GATE, Environment, Overtaken, Reader
from hashstore.storage.generation import Generation
from hashstore.storage.group_commit import CommitGroup, Job
from hashstore.storage.journal import JOURNAL_FILE
from hashstore.storage.manifest import Pointer
from hashstore.storage.pointer import (
    GENERATION_PREFIX,
    generation_name,
    index_locks,
    read_pointer,
    write_pointer,
)
from hashstore.storage.snapshot import Snapshot


class Access(NamedTuple):
    """How a store was opened."""

    readonly: bool
    immutable: bool
    timeout: float
    auto_compact: bool = True

    def require_writable(self, action: str) -> None:
        if self.readonly:
            flag = "immutable" if self.immutable else "readonly"
            raise ReadOnlyError(f"cannot {action}: the store was opened with {flag}=True")


class Reading(Reader):
    """A `with` block that gives the latest snapshot, and keeps LMDB from reusing its tables."""

    __slots__ = ("_environment", "_files")

    def __init__(self, files: IndexFiles) -> None:
        self._files = files
        self._environment: Environment | None = None

    def __enter__(self) -> Snapshot:
        files = self._files
        if files._draft is not None and (draft := files.own_draft()):
            return draft.snapshot()
        while True:
            generation = files._generation or files._wake()
            files.was_used = True
            self._environment = generation.environment
            try:
                snapshot = generation.pin(self)
                if not snapshot.manifest.retiring or not files._follow_pointer(generation):
                    return snapshot
            except BaseException as error:
                self.__exit__()
                # Files vanish under a reader when a compaction has just finished.
                moved = isinstance(error, StorageError) and files._follow_pointer(generation)
                if not moved and not isinstance(error, Overtaken):
                    raise
            self.__exit__()

    def __exit__(self, *_: Any) -> None:
        if self._environment is not None:
            self._environment.end(self)


class IndexFiles:
    """A handle on one index, safe to share between threads and across `fork`."""

    def __init__(self, directory: Path, locks: Path, pointer: Pointer, access: Access) -> None:
        self.directory = directory
        self._locks = locks
        self.pointer = pointer
        self.access = access
        self._maintenance_lock, self._writer_lock = index_locks(directory, locks, pointer.name)
        self._generation: Generation | None = None
        self._gone = ""
        self._draft: tuple[Draft, tuple[int, int]] | None = None
        self._durable_generation = ""
        self._is_writing = False
        self._has_written_small = False
        self._group: CommitGroup | None = None
        self.was_used = True
        self.next_compaction = 0.0  # The earliest time for an automatic one.
        try:
            self._follow_pointer(None)
            self.snapshot()
        except BaseException:
            self.close()
            raise

    def reopened(self) -> IndexFiles:
        """Another handle on the same index, which shares nothing that this one has cached."""
        self._require_open()
        return IndexFiles(self.directory, self._locks, self.pointer, self.access)

    def close(self, reason: str = "its store is closed") -> None:
        with GATE:
            self._gone = self._gone or reason
            idle.note_closed(self)
            self._let_go()
        disk.discard_postponed()

    def rest(self) -> bool:
        """Close the files until the next call, unless a write is under way. Hold the gate."""
        if not self._is_writing:
            self._let_go()
        return not self._is_writing

    @interruptible
    def remove_journal(self) -> None:
        """Checkpoint and remove the journal, if this handle has used one. Never waits."""
        if self._has_written_small and self._has_journal() and not self._is_writing:
            with contextlib.suppress(Error), self.exclusive(timeout=0) as current:
                with drafting(current) as draft:
                    draft.checkpoint(journal_size=0)
                del draft
                if os.path.exists(path := current.directory / JOURNAL_FILE):
                    with GATE:  # On Windows, our own map of it is in the way.
                        self._let_go()
                    disk.remove(path)

    def _has_journal(self) -> bool:
        cached = self._generation and self._generation.cached
        return bool(cached and cached.journal)

    def snapshot(self) -> Snapshot:
        """The latest snapshot, not pinned, so its tables must not be read.

        Inside a transaction it is valid only until the next change.
        """
        with Reading(self) as snapshot:
            return snapshot

    def unchanged_snapshot(self) -> Snapshot | None:
        """The last snapshot that was loaded, not pinned, if it is known to be the latest."""
        generation, self.was_used = self._generation, True
        if generation is None or (self._draft is not None and self.own_draft()):
            return None
        snapshot = generation.cached
        return snapshot if snapshot and snapshot.is_latest() else None

    def last_snapshot(self) -> Snapshot:
        """The last snapshot that was loaded, however old. It seldom touches a file."""
        return (self._generation and self._generation.cached) or self.snapshot()

    def require_valid(self, snapshot: Snapshot) -> None:
        self._require_open()
        if snapshot.withdrawn:
            raise ClosedError("this began in a transaction that was rolled back; start it again")

    def own_draft(self) -> Draft | None:
        """The calling thread's write in progress."""
        current = self._draft
        if current is None or current[1] != (os.getpid(), threading.get_ident()):
            return None
        if self._gone:
            self._refuse()
        return current[0]

    def require_writable(self) -> None:
        if self._gone:
            self._refuse()
        if self.access.readonly:
            self.access.require_writable(f"change index {self.pointer.name!r}")

    def require_no_transaction(self) -> None:
        if self.own_draft():
            raise InputError("compact, tune and drop cannot be called inside a transaction")

    @contextlib.contextmanager
    def writing(self, timeout: float | None = None) -> Iterator[Draft]:
        """A draft that commits when the block ends, or joins the thread's transaction."""
        if draft := self.own_draft():
            with draft.savepoint():
                yield draft
            return
        process = os.getpid()
        with self.exclusive(timeout) as generation:
            draft = Draft(generation, generation.latest())
            own = (draft, (process, threading.get_ident()))
            try:
                self._draft = own
                yield draft
                if os.getpid() != process:
                    raise ClosedError("a transaction stays with the process that began it")
                self.require_writable()
                # Making a journal costs more than it saves a program that writes only once.
                draft.commit(may_start_journal=self._has_written_small)
                self._has_written_small |= draft.was_small
            finally:
                # This comes before any call, since Ctrl-C can strike at a call. If the draft stayed
                # registered, later writes would join it and never be committed.
                if self._draft is own:
                    self._draft = None
                if os.getpid() == process:
                    draft.close()

    def write(self, job: Job, may_share: bool) -> Any:
        """Run a job and commit, perhaps along with other threads' jobs. Not in a transaction."""
        if not may_share or threading.current_thread() is threading.main_thread():
            with self.writing() as draft:
                return job(draft)
        group = self._group
        if group is None or group.process != os.getpid():
            group = self._group = CommitGroup()
        return group.run(job, self.access.timeout, self.writing)

    @contextlib.contextmanager
    def exclusive(self, timeout: float | None = None) -> Iterator[Generation]:
        """Hold the writer lock, and get the current generation."""
        self.require_writable()
        timeout = self.access.timeout if timeout is None else timeout
        with self._writer_lock.held(timeout, keep_open=self._has_written_small):
            try:
                with GATE:
                    self._is_writing = self.was_used = True
                generation = self._generation
                # The pointer moves only after a commit in LMDB has said that it may.
                is_durable = generation and generation.name == self._durable_generation
                if not (generation and is_durable and generation.is_undisturbed()):
                    generation = self._recover()
                if generation.latest().needs_checkpoint:
                    with drafting(generation) as draft:
                        draft.checkpoint()
                yield generation
            except Overtaken:  # With the lock held, only closing the store can overtake us.
                self._refuse()
            finally:
                self._is_writing = False

    def _recover(self) -> Generation:
        """Finish or undo what a killed process left. Needs the writer lock."""
        self.move_to_current()
        generation = self._generation or self._refuse()
        if self._durable_generation != generation.name:
            # Whoever made this generation current may have died before that was durable.
            for directory in (self.directory, *list(self.directory.parents)[:2]):
                disk.sync_directory(directory)
            self._durable_generation = generation.name
        generation.environment.recover()
        if generation.latest().manifest.retiring:  # By a compaction or drop that did not finish.
            generation.retire(False)
        return generation

    @contextlib.contextmanager
    def maintaining(self, timeout: float | None = None) -> Iterator[None]:
        """Hold the maintenance lock, so that nobody else changes the generation or its segments."""
        self.require_writable()
        self.require_no_transaction()
        with self._maintenance_lock.held(self.access.timeout if timeout is None else timeout):
            self.move_to_current()
            self._sweep_generations()
            yield
        disk.discard_postponed()

    @contextlib.contextmanager
    def next_generation(self) -> Iterator[Generation]:
        """An empty generation to fill and `switch` to. Needs the maintenance lock."""
        try:
            with contextlib.closing(Generation.create(self.directory / generation_name())) as new:
                yield new
        except BaseException as error:
            clear_frames(error)  # They hold maps, and Windows cannot remove a mapped file.
            raise
        finally:
            self._sweep_generations()

    def switch(self, current: Generation, new: Generation) -> None:
        """Make `new` the current generation. Needs both locks."""
        current.retire()
        pointer = dataclasses.replace(self.pointer, generation=new.name)
        write_pointer(self.directory, pointer)
        self._follow_pointer(current)

    @interruptible
    def sweep(self) -> None:
        """Remove what killed writers left, unless someone is at work. Never waits."""
        with contextlib.suppress(BusyError, StorageError):
            if len(disk.entries(self.directory)) > 2:
                with self.maintaining(timeout=0):
                    pass
            if self.snapshot().needs_checkpoint or self._leftovers():
                with self.exclusive(timeout=0):
                    leftovers = self._leftovers()
                    with GATE:  # On Windows, our own maps of these files are in the way.
                        self._let_go()
                    for path, size in leftovers.items():
                        if path.name == JOURNAL_FILE:
                            disk.remove(path)
                        else:
                            with contextlib.closing(disk.File(path)) as file:
                                file.truncate(size)

    def _leftovers(self) -> dict[Path, int]:
        """The files that are longer than the manifest says, and the sizes that it gives them."""
        found, snapshot = {}, self.snapshot()
        for name in disk.entries(snapshot.directory):
            path = snapshot.directory / name
            size = file_sizes(path.stem, snapshot.array(path.stem).size).get(name)
            if name == JOURNAL_FILE and snapshot.journal is None:
                found[path] = 0
            with contextlib.suppress(OSError):
                if size is not None and path.stat().st_size > size:
                    found[path] = size
        return found

    def _sweep_generations(self) -> None:
        with contextlib.suppress(StorageError):
            pointer = read_pointer(self.directory)
            for name in disk.entries(self.directory):
                if name.startswith(disk.SCRAP_PREFIX):
                    disk.remove(self.directory / name)
                elif name.startswith(GENERATION_PREFIX) and pointer and name != pointer.generation:
                    disk.sync_directory(self.directory)  # The pointer must be durable first.
                    disk.discard_now_or_later(self.directory / name)

    def move_to_current(self) -> None:
        with GATE:  # Or another thread could act on an older pointer, and we would trust that.
            self._follow_pointer(self._generation)

    def _follow_pointer(self, known: Generation | None) -> bool:
        """Move to the current generation. False if that is still `known`."""
        with GATE:
            while True:
                if self._gone:
                    self._refuse()
                if self._generation is not known:
                    return True
                if known is None:
                    idle.make_room()
                pointer = read_pointer(self.directory)
                if pointer is None or pointer.identity != self.pointer.identity:
                    self.close("it was dropped")
                    self._refuse()
                if known is not None and pointer.generation == known.name:
                    return False
                try:
                    directory = self.directory / pointer.generation
                    self._generation = Generation(directory, locking=not self.access.immutable)
                except StorageError:
                    if read_pointer(self.directory) == pointer:
                        raise
                    continue
                idle.note_open(self)
                if known is not None:
                    known.close()

    def _wake(self) -> Generation:
        """Open the files again after a rest."""
        with GATE:
            self._follow_pointer(None)
            return self._generation or self._refuse()

    def _let_go(self) -> None:
        generation, self._generation = self._generation, None
        self._writer_lock.forget()
        if generation is not None:
            generation.close()

    def _require_open(self) -> None:
        if self._gone:
            self._refuse()

    def _refuse(self) -> NoReturn:
        raise ClosedError(f"index {self.pointer.name!r} cannot be used: {self._gone}")
