"""One index on disk: its pointer, its generations and its locks.

Locks are taken in one order: maintenance, writer, catalog. They live outside the index's
directory, so they outlast generations, and whoever gets one looks at the pointer again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import secrets
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from hashstore.errors import (
    BusyError,
    ClosedError,
    InputError,
    ReadOnlyError,
    StorageError,
)
from hashstore.interrupts import interruptible
from hashstore.storage import disk
from hashstore.storage.arrays import file_sizes
from hashstore.storage.draft import Draft
from hashstore.storage.environment import GATE, Environment, Overtaken, Reader
from hashstore.storage.generation import Generation
from hashstore.storage.locks import Lock
from hashstore.storage.manifest import Pointer
from hashstore.storage.seal import seal, unseal
from hashstore.storage.snapshot import Snapshot

POINTER_FILE = "current"
_GENERATION_PREFIX = "generation-"


class Access(NamedTuple):
    """How a store was opened."""

    readonly: bool
    immutable: bool
    timeout: float

    def require_writable(self, action: str) -> None:
        if self.readonly:
            flag = "immutable" if self.immutable else "readonly"
            raise ReadOnlyError(f"cannot {action}: the store was opened with {flag}=True")


def index_locks(directory: Path, locks: Path, name: str) -> tuple[Lock, Lock]:
    """The maintenance lock and the writer lock of the index in `directory`."""
    index = f"index {name!r}"
    return (
        Lock(locks, f"{directory.name}.maintenance", f"a merge, compaction or tuning held {index}"),
        Lock(locks, f"{directory.name}.writer", f"another writer held {index}"),
    )


def generation_name() -> str:
    return _GENERATION_PREFIX + secrets.token_hex(6)


def read_pointer(directory: Path) -> Pointer | None:
    """The pointer of the index in `directory`, or None if there is no index."""
    path = directory / POINTER_FILE
    for _ in range(3):  # An index that was being created or dropped is not a damaged one.
        sealed = disk.read_file(path)
        if sealed is not None:
            break
        if not os.path.isdir(directory):
            return None
    return Pointer(**unseal(sealed, path))


def write_pointer(directory: Path, pointer: Pointer) -> None:
    disk.replace_file(directory / POINTER_FILE, seal(vars(pointer)))


class Reading(Reader):
    """A `with` block in which a snapshot's tables stay put."""

    __slots__ = ("_environment", "_files")

    def __init__(self, files: IndexFiles) -> None:
        self._files = files
        self._environment: Environment | None = None

    def __enter__(self) -> Snapshot:
        files = self._files
        if files._draft is not None and (draft := files.own_draft()):
            return draft.snapshot()
        while True:
            generation = files._generation or files._refuse()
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
        try:
            self._follow_pointer(None)
            self.snapshot()
        except BaseException:
            self.close()
            raise

    def reopened(self) -> IndexFiles:
        """Another handle on the same index, which shares nothing that this one has cached."""
        if self._generation is None:
            self._refuse()
        return IndexFiles(self.directory, self._locks, self.pointer, self.access)

    def close(self, reason: str = "its store is closed") -> None:
        with GATE:
            generation, self._generation = self._generation, None
            self._gone = self._gone or reason
            if generation is not None:
                generation.close()

    def snapshot(self) -> Snapshot:
        """The latest snapshot, for what needs no tables. In a transaction, use it at once."""
        with Reading(self) as snapshot:
            return snapshot

    def unchanged_snapshot(self) -> Snapshot | None:
        """The last snapshot that was loaded, not pinned, if it is known to be the latest."""
        generation = self._generation
        snapshot = generation.cached if generation and self._draft is None else None
        return snapshot if snapshot and snapshot.is_latest() else None

    def lasting_snapshot(self) -> Snapshot:
        """As `snapshot`, to be kept. Call `require_valid` before each use."""
        draft = self.own_draft()
        return draft.lend() if draft else self.snapshot()

    def require_valid(self, snapshot: Snapshot) -> None:
        if self._generation is None:
            self._refuse()
        if snapshot.withdrawn:
            raise ClosedError("this began in a transaction that was rolled back; start it again")

    def own_draft(self) -> Draft | None:
        """The calling thread's write in progress."""
        current = self._draft
        if current is None or current[1] != (os.getpid(), threading.get_ident()):
            return None
        if self._generation is None:
            self._refuse()
        return current[0]

    def require_writable(self) -> None:
        if self._generation is None:
            self._refuse()
        if self.access.readonly:
            self.access.require_writable(f"change index {self.pointer.name!r}")

    def require_no_transaction(self) -> None:
        if self.own_draft():
            raise InputError("compact, tune and drop cannot be called inside a transaction")

    @contextlib.contextmanager
    def writing(self) -> Iterator[Draft]:
        """A draft that commits when the block ends, or joins the thread's transaction."""
        if draft := self.own_draft():
            with draft.savepoint():
                yield draft
            return
        process = os.getpid()
        with self.exclusive() as generation:
            draft = Draft(generation, self.snapshot())
            own = (draft, (process, threading.get_ident()))
            try:
                self._draft = own
                yield draft
                if os.getpid() != process:
                    raise ClosedError("a transaction stays with the process that began it")
                self.require_writable()
                draft.commit()
            finally:
                # Before any call: if Ctrl-C left it there, later writes would join a dead draft.
                if self._draft is own:
                    self._draft = None
                if os.getpid() == process:
                    draft.close()

    @contextlib.contextmanager
    def exclusive(self, timeout: float | None = None) -> Iterator[Generation]:
        """Hold the writer lock, and get the current generation."""
        self.require_writable()
        with self._writer_lock.held(self.access.timeout if timeout is None else timeout):
            self.move_to_current()
            generation = self._generation or self._refuse()
            if self._durable_generation != generation.directory.name:
                # Whoever made this generation current may have died before that was durable.
                for directory in (self.directory, *list(self.directory.parents)[:2]):
                    disk.sync_directory(directory)
                self._durable_generation = generation.directory.name
            try:
                generation.environment.recover()
                manifest = generation.latest().manifest
                if manifest.retiring:  # Left by a compaction or drop that did not finish.
                    generation.commit(dataclasses.replace(manifest, retiring=False))
                yield generation
            except Overtaken:  # With the lock held, only closing the store can overtake us.
                self._refuse()

    @contextlib.contextmanager
    def maintaining(self, timeout: float | None = None) -> Iterator[None]:
        """Hold the maintenance lock: the generation and its segments then change only by us."""
        self.require_writable()
        self.require_no_transaction()
        with self._maintenance_lock.held(self.access.timeout if timeout is None else timeout):
            self.move_to_current()
            self._sweep_generations()
            yield

    @contextlib.contextmanager
    def next_generation(self) -> Iterator[Generation]:
        """An empty generation to fill and `switch` to. Needs the maintenance lock."""
        try:
            with contextlib.closing(Generation.create(self.directory / generation_name())) as new:
                yield new
        finally:
            self._sweep_generations()

    def switch(self, current: Generation, new: Generation) -> None:
        """Make `new` the current generation. Needs both locks."""
        current.retire()
        pointer = dataclasses.replace(self.pointer, generation=new.directory.name)
        write_pointer(self.directory, pointer)
        self._follow_pointer(current)

    @interruptible
    def sweep(self) -> None:
        """Remove what killed writers left, unless someone is at work. Never waits."""
        with contextlib.suppress(BusyError, StorageError):
            if len(disk.entries(self.directory)) > 2:
                with self.maintaining(timeout=0):
                    pass
            if self._overlong_files(self.snapshot()):
                with self.exclusive(timeout=0):
                    for path, size in self._overlong_files(self.snapshot()).items():
                        with contextlib.closing(disk.File(path)) as file:
                            file.truncate(size)

    @staticmethod
    def _overlong_files(snapshot: Snapshot) -> dict[Path, int]:
        found = {}
        for name in disk.entries(snapshot.directory):
            path = snapshot.directory / name
            size = file_sizes(path.stem, len(snapshot.array(path.stem).bytes)).get(name)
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
                elif name.startswith(_GENERATION_PREFIX) and pointer and name != pointer.generation:
                    disk.sync_directory(self.directory)  # The pointer must be durable first.
                    disk.discard(self.directory / name)

    def move_to_current(self) -> None:
        with GATE:  # Or another thread's move, by an older pointer, could pass for ours.
            self._follow_pointer(self._generation)

    def _follow_pointer(self, known: Generation | None) -> bool:
        """Move to the current generation. False if that is still `known`."""
        with GATE:
            while True:
                if self._gone:
                    self._refuse()
                if self._generation is not known:
                    return True
                pointer = read_pointer(self.directory)
                if pointer is None or pointer.identity != self.pointer.identity:
                    self.close("it was dropped")
                    self._refuse()
                if known is not None and pointer.generation == known.directory.name:
                    return False
                try:
                    directory = self.directory / pointer.generation
                    self._generation = Generation(directory, locking=not self.access.immutable)
                except StorageError:
                    if read_pointer(self.directory) == pointer:
                        raise
                    continue
                if known is not None:
                    known.close()

    def _refuse(self) -> NoReturn:
        raise ClosedError(f"index {self.pointer.name!r} cannot be used: {self._gone}")
