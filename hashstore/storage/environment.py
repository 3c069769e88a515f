"""LMDB environments, made safe to share between handles, threads and forked children.

`LMDB_LOCK` is one lock for the whole process. Every call that reads LMDB is made while holding it,
and only an environment refers to its read transactions. So whoever holds it knows that no other
thread is reading LMDB or has a transaction on its stack, which is what `fork` needs. Writes are too
slow to hold it. They are counted, and `fork` waits until there are none.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from threading import get_ident
from typing import Any, NamedTuple
from weakref import ref

import lmdb

from hashstore.errors import BusyError, CorruptionError, Error, StorageError
from hashstore.forking import Gate, guard
from hashstore.storage import disk, opening, system
from hashstore.storage.mapping import require_size

_DRAIN_SECONDS, _POLL_SECONDS = 600.0, 0.1
# More than one delete can allocate: a path through the tree, and a neighbour at each level.
_PAGES_PER_DELETE = 16

LMDB_LOCK = threading.RLock()
_changed = threading.Condition(LMDB_LOCK)
# LMDB must not be opened twice in a process, so handles share environments, by inode. The
# directory's random name tells a removed file from a new one that was given its inode.
_Identity = tuple[int, int, str]
_shared: dict[_Identity, Environment] = {}

# True at the start of a call only if it is a signal handler's or a finalizer's. What the lock
# guards may then be half changed.
holds_lmdb_lock: Callable[[], bool] = LMDB_LOCK._is_owned  # type: ignore[attr-defined]


def interrupting() -> BusyError:
    """The error for a call that needs what the call which it interrupted is using."""
    return BusyError(
        "this call, from a signal handler or a finalizer, interrupted another that it cannot wait "
        "for; make it again when that has returned"
    )


class Change(NamedTuple):
    """A put, or with no value a delete, in a sub-database or with none in the main one."""

    key: bytes
    value: Any
    database: bytes | None = None


class Reader:
    """The owner of a read transaction, which ends with its owner if Ctrl-C skipped `end`."""

    __slots__ = ("__weakref__",)


class Environment:
    """One LMDB environment. Get it from `attach`, and `detach` once for each."""

    def __init__(self, directory: Path, identity: _Identity) -> None:
        self.directory = directory
        self.data_path = directory / opening.DATA_FILE
        self._data_name = os.fspath(self.data_path)
        self._identity = identity
        self._users = self._locking_users = 0
        self._has_locks = False
        self._lmdb: Any = None
        self._handles: dict[bytes, Any] = {}
        self._readers: dict[ref[Reader], tuple[Any, int]] = {}  # To its transaction and thread.
        self._writers: dict[Reader, int] = {}  # To its thread.
        self._must_reopen = False
        self._least_map = 0
        # False without a lock file, as on a read-only mount. Writers then cannot see our reads.
        self.pins_pages = False
        # Set by a commit that failed. Its header may be on the disk, though no reader sees it.
        self.is_in_doubt = False

    @staticmethod
    def attach(directory: Path, locking: bool) -> Environment:
        identity = _identify(directory)
        with LMDB_LOCK:
            environment = _shared.get(identity) or Environment(directory, identity)
            environment._users += 1
            _shared[identity] = environment  # After the count, or a finalizer could remove it.
            environment._locking_users += locking
            environment.directory, environment.data_path = directory, directory / opening.DATA_FILE
            environment._data_name = os.fspath(environment.data_path)
            if locking and not environment._has_locks:
                environment._must_reopen = True
            return environment

    def detach(self, locking: bool) -> None:
        with LMDB_LOCK:
            self._users -= 1
            self._locking_users -= locking
            self._on_idle()

    def begin(self, reader: Reader) -> int:
        """Start a read transaction for `reader`, and give its commit. Needs `LMDB_LOCK`."""
        while True:
            if self._lmdb is None or self._must_reopen:
                self._reopen()
            try:
                transaction = self._lmdb.begin()
                self._readers[ref(reader, self._readers.pop)] = transaction, get_ident()
                return transaction.id()
            except (lmdb.MapResizedError, lmdb.PanicError):
                self._must_reopen = True
            except lmdb.ReadersFullError as error:
                if not self._lmdb.reader_check():
                    raise BusyError(
                        f"{self.directory} has {opening.MAX_READERS} reads running; try again"
                    ) from error
            except opening.FAILURES as error:
                raise self._translated(error, "read") from error

    def end(self, reader: Reader) -> None:
        """End the transaction of `reader`, if it has one."""
        with LMDB_LOCK:
            if reading := self._readers.pop(ref(reader), None):
                reading[0].abort()
                if self._must_reopen or not self._users:
                    self._on_idle()

    def get(self, reader: Reader, key: bytes) -> bytes | None:
        """A copy of a value in the main database. Needs `LMDB_LOCK`."""
        try:
            return self._readers[ref(reader)][0].get(key)
        except lmdb.Error as error:
            raise self._translated(error, "read") from error

    def starting_with(self, reader: Reader, prefix: bytes) -> list[tuple[bytes, bytes]]:
        """Copies of the main database's entries with a prefix. Needs `LMDB_LOCK`."""
        found = []
        try:
            with self._readers[ref(reader)][0].cursor() as cursor:
                more = cursor.set_range(prefix)
                while more and cursor.key().startswith(prefix):
                    found.append(cursor.item())
                    more = cursor.next()
        except lmdb.Error as error:
            raise self._translated(error, "read") from error
        return found

    @contextlib.contextmanager
    def browsing(self) -> Iterator[Callable[[bytes | None], Any]]:
        """A short transaction, as a function from a sub-database's name to a cursor or None.

        Handles opened here die with the transaction, and no two transactions may open handles at
        once, which is why this is not the reader's own. Needs `LMDB_LOCK`, and a transaction.
        """

        def cursor(name: bytes | None) -> Any:
            if name is None:
                return transaction.cursor()
            try:
                if name not in handles:
                    handles[name] = self._lmdb.open_db(name, txn=transaction, create=False)
            except (lmdb.NotFoundError, *opening.DAMAGE):
                return None
            return transaction.cursor(handles[name])

        handles = dict(self._handles)
        try:
            transaction = self._lmdb.begin(buffers=True)
            try:
                yield cursor
            finally:
                transaction.abort()
        except lmdb.MapResizedError:
            self._must_reopen = True
            raise Overtaken from None
        except opening.FAILURES as error:
            raise self._translated(error, "read") from error

    def extent(self) -> tuple[int, int]:
        """The page size, and the bytes of the data file in use. Needs `LMDB_LOCK`."""
        return opening.extent(self._lmdb)

    def is_in_place(self, size: int) -> bool:
        """Whether the data file is still the one that was opened, and has this many bytes."""
        try:
            status = os.stat(self._data_name)
        except OSError:
            return False
        return status.st_ino == self._identity[1] and status.st_size >= size

    def latest_commit(self) -> int:
        reader = Reader()
        with LMDB_LOCK:
            try:
                return self.begin(reader)
            except BusyError:  # The map must grow for a newer commit, and cannot just now.
                return -1
            finally:
                self.end(reader)

    def recover(self) -> None:
        """Clear up after killed processes. Hold the writer lock.

        A writer killed late in its commit leaves that commit hidden until LMDB's own lock is next
        taken, so this must come before a writer looks at the manifest. After a failed write of its
        header, LMDB puts the old one back without a sync, so this also syncs.
        """
        if _identify(self.directory) != self._identity:  # Commits would go to the old file.
            raise CorruptionError(f"{self.data_path} was replaced while open; open the store again")

        def take_lmdbs_lock(environment: Any) -> None:
            require_size(self.data_path, opening.extent(environment)[1])
            environment.begin(write=True).abort()
            environment.sync(True)

        self._write(take_lmdbs_lock)

    def commit(self, changes: Sequence[Change]) -> None:
        """Apply changes atomically and durably. Hold the writer lock."""

        def attempt(environment: Any) -> bool:
            try:
                with LMDB_LOCK:
                    environment.reader_check()  # A killed reader would keep pages from reuse.
                self._apply(environment, changes)
                return True
            except lmdb.MapFullError:
                self._least_map = environment.info()["map_size"] * 5 // 4 + sum(
                    memoryview(change.value or b"").nbytes for change in changes
                )
                self._must_reopen = True
                return False
            except lmdb.Error:
                self.is_in_doubt = True
                raise

        try:
            while not self._write(attempt):
                pass
        except StorageError:
            with contextlib.suppress(Error):  # At once, since the next writer may be elsewhere.
                self.recover()
            raise

    def _apply(self, environment: Any, changes: Sequence[Change]) -> None:
        names = {change.database for change in changes if change.database} - self._handles.keys()
        if names:
            # Handles outlive only a transaction that commits. Opening them needs the lock, so they
            # get a short commit of their own, and the large write runs without it.
            with LMDB_LOCK:
                with environment.begin(write=True) as transaction:
                    opened = {name: environment.open_db(name, txn=transaction) for name in names}
                self._handles |= opened
        deletes = sum(change.value is None for change in changes)
        with self._padded(environment, deletes), environment.begin(write=True) as transaction:
            for key, value, name in sorted(changes, key=lambda change: change.value is not None):
                database = self._handles[name] if name else None
                if value is None:
                    transaction.delete(key, db=database)
                else:
                    transaction.put(key, value, db=database)

    @contextlib.contextmanager
    def _padded(self, environment: Any, deletes: int) -> Iterator[None]:
        """Make room in the file for the pages of some deletes, which must come before the puts.

        LMDB counts a page that one commit both takes and frees, but never writes it. At the end
        of the file, that would look like truncation.
        """
        if not deletes or not system.MAPS_AHEAD:  # Then the file is as long as the map.
            yield
            return
        page_size, used = opening.extent(environment)
        with contextlib.closing(disk.File(self.data_path)) as file:
            file.truncate(used + deletes * _PAGES_PER_DELETE * page_size)
            yield
            with contextlib.suppress(StorageError):
                file.truncate(opening.extent(environment)[1])

    def _write(self, work: Callable[[Any], Any]) -> Any:
        """Call `work` with the open environment, counted as a writer.

        From Python 3.12, a context manager that raised another error would leave the first in a
        cycle, whose frames keep files mapped. So this is a plain call.
        """
        writer = Reader()
        try:
            with LMDB_LOCK:
                if not self._users:
                    raise Overtaken
                self.begin(writer)  # Opens the environment, and adopts a map that another grew.
                self._writers[writer] = get_ident()
                self.end(writer)
            return work(self._lmdb)
        except opening.FAILURES as error:
            raise self._translated(error, "write") from error
        finally:
            self._writers.pop(writer, None)  # First, since Ctrl-C can strike at any call.
            with LMDB_LOCK:
                self.end(writer)
                self._on_idle()

    def _on_idle(self) -> None:
        _changed.notify_all()
        if not (self._users or self._readers or self._writers):
            if self._close() and self._has_locks:
                system.trim_if_unused(self.data_path, opening.used_bytes)
            if _shared.get(self._identity) is self:
                del _shared[self._identity]

    def _close(self) -> bool:
        """False if it was not open."""
        environment, self._lmdb, self._handles = self._lmdb, None, {}
        if environment is not None:
            environment.close()
        return environment is not None

    def _reopen(self) -> None:
        """Open afresh once no transaction is live. A failed resize would kill the environment."""
        users = [*(reading[1] for reading in list(self._readers.values())), *self._writers.values()]
        if get_ident() in users:
            raise BusyError(
                f"cannot remap {self.data_path} from inside another call on it; "
                "try again when that has returned"
            )
        self._users += 1
        try:
            if not _wait_until(self._ready_to_reopen, _DRAIN_SECONDS):
                raise BusyError(f"cannot remap {self.data_path} while other threads read it")
            if self._lmdb is None or self._must_reopen:
                self._close()
                locking = self._has_locks or self._locking_users > 0
                self._lmdb = opening.open_checked(self.directory, locking, self._least_map)
                self.pins_pages = opening.has_reader_table(self._lmdb)
                self._has_locks, self._must_reopen = locking, False
        finally:
            self._users -= 1

    def _ready_to_reopen(self) -> bool:
        return not (self._must_reopen and (self._readers or self._writers))

    def _translated(self, error: Any, action: str) -> Error:
        return opening.translated(error, action, self.data_path)


def _wait_until(is_ready: Callable[[], bool], seconds: float = float("inf")) -> bool:
    """Needs `LMDB_LOCK`. It polls too, since a call that Ctrl-C cut short notifies nobody."""
    deadline = time.monotonic() + seconds
    while not _changed.wait_for(is_ready, _POLL_SECONDS):
        if time.monotonic() > deadline:
            return False
    return True


def _identify(directory: Path) -> _Identity:
    path = directory / opening.DATA_FILE
    require_size(path, opening.HEADER_BYTES)
    status = disk.status(path)
    # Where a file system numbers no files, only the path tells a store from its copy.
    return status.st_dev, status.st_ino, directory.name if status.st_ino else str(directory)


class Overtaken(Exception):
    """A newer commit or generation has replaced what a read was loading. It must start again."""


def _before_fork() -> None:
    LMDB_LOCK.acquire()
    _wait_until(lambda: not any(shared._writers for shared in list(_shared.values())))


def _after_fork_in_child() -> None:
    for environment in list(_shared.values()):
        # Dropped, not aborted: aborting would free the parent's reader slots.
        environment._readers.clear()
        environment._close()
    _changed.notify_all()  # Forgets the parent's waiting threads.
    LMDB_LOCK.release()


guard(Gate(_before_fork, LMDB_LOCK.release, _after_fork_in_child))
