"""LMDB environments, made safe to share between handles, threads and forked children.

Every read-side call into LMDB happens while `GATE` is held, and a read transaction is referred
to only by its environment. So whoever holds the gate, `fork` included, knows that no other thread
is inside LMDB or has a transaction on its stack. Writes run outside the gate and are counted.
"""

from __future__ import annotations

import contextlib
import errno
import os
import resource
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import lmdb

from hashstore.errors import BusyError, CorruptionError, Error, StorageError
from hashstore.forking import LOADING
from hashstore.storage import disk
from hashstore.storage.mapping import require_size

DATA_FILE = "data.mdb"
MAX_SUB_DATABASES = 256
MAX_READERS = 4096
# Address space is free unless limited, and growing the map has to wait for every reader.
ROOMY_MAP = 64 << 30
TIGHT_MAP = 32 << 20
_DRAIN_SECONDS = 600.0

_DAMAGE = (
    lmdb.BadValsizeError,
    lmdb.CorruptedError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)

GATE = threading.RLock()
_changed = threading.Condition(GATE)
# LMDB must not be opened twice in a process, so handles share environments, by inode.
_shared: dict[tuple[int, int], Environment] = {}


class Change(NamedTuple):
    """A put, or with no value a delete, in a sub-database or with none in the main one."""

    key: bytes
    value: Any
    database: bytes | None = None


class Environment:
    """One LMDB environment. Get it from `attach`, and `detach` once for each."""

    def __init__(self, directory: Path, inode: tuple[int, int]) -> None:
        self.directory = directory
        self.data_path = directory / DATA_FILE
        self._inode = inode
        self._users = 0
        self._locking = False
        self._lmdb: Any = None
        self._handles: dict[bytes, Any] = {}
        self._readers: dict[object, Any] = {}
        self._writers = 0
        self._must_reopen = False
        self._least_map = 0

    @staticmethod
    def create(directory: Path) -> None:
        try:
            lmdb.open(str(directory), map_size=1 << 20, mode=0o777, lib_version=0).close()
        except lmdb.Error as error:
            raise StorageError(f"cannot create {directory / DATA_FILE}: {error}") from error

    @staticmethod
    def attach(directory: Path, locking: bool) -> Environment:
        path = directory / DATA_FILE
        require_size(path, 1)  # LMDB would take an empty file for a new environment.
        try:
            status = os.stat(path)
        except OSError as error:
            raise disk.failure("read", path, error) from error
        inode = (status.st_dev, status.st_ino)
        with GATE:
            environment = _shared.setdefault(inode, Environment(directory, inode))
            environment._users += 1
            environment.directory, environment.data_path = directory, path
            if locking and not environment._locking:
                environment._locking = environment._must_reopen = True
            return environment

    def detach(self) -> None:
        with GATE:
            self._users -= 1
            self._on_idle()

    def begin(self, reader: object) -> int:
        """Start a read transaction for `reader` and return the commit's number. Hold the gate."""
        while True:
            if self._lmdb is None or self._must_reopen:
                self._reopen()
            try:
                self._readers[reader] = self._lmdb.begin()
                return self._readers[reader].id()
            except (lmdb.MapResizedError, lmdb.PanicError):
                self._must_reopen = True
            except lmdb.ReadersFullError as error:
                if not self._lmdb.reader_check():
                    raise BusyError(f"{self.directory} has {MAX_READERS} reads running") from error
            except lmdb.Error as error:
                raise self._translated(error, "read") from error

    def end(self, reader: object) -> None:
        """End the transaction of `reader`, if it has one."""
        with GATE:
            if reader in self._readers:
                self._readers.pop(reader).abort()
                if self._must_reopen or not self._users:
                    self._on_idle()

    def get(self, reader: object, key: bytes) -> bytes | None:
        """A copy of a value in the main database. Hold the gate."""
        try:
            return self._readers[reader].get(key)
        except lmdb.Error as error:
            raise self._translated(error, "read") from error

    def starting_with(self, reader: object, prefix: bytes) -> list[tuple[bytes, bytes]]:
        """Copies of the main database's entries with a prefix. Hold the gate."""
        found = []
        try:
            with self._readers[reader].cursor() as cursor:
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
        once, which is why this is not the reader's own. Hold the gate, and a transaction.
        """

        def cursor(name: bytes | None) -> Any:
            if name is None:
                return transaction.cursor()
            try:
                if name not in handles:
                    handles[name] = self._lmdb.open_db(name, txn=transaction, create=False)
            except (lmdb.NotFoundError, *_DAMAGE):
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
        except lmdb.Error as error:
            raise self._translated(error, "read") from error

    def extent(self) -> tuple[int, int]:
        """The page size, and the bytes of the data file in use. Hold the gate."""
        page_size = self._lmdb.stat()["psize"]
        return page_size, (self._lmdb.info()["last_pgno"] + 1) * page_size

    def recover(self) -> None:
        """Clear up after killed processes. Hold the writer lock.

        A writer killed late in its commit leaves that commit hidden until LMDB's own lock is next
        taken, so this must come before a writer looks at the manifest.
        """
        with self._writing() as environment:
            environment.reader_check()
            environment.begin(write=True).abort()

    def commit(self, changes: Sequence[Change]) -> None:
        """Apply changes atomically and durably. Hold the writer lock."""
        while True:
            with self._writing() as environment:
                try:
                    self._apply(environment, changes)
                    return
                except lmdb.MapFullError:
                    self._least_map = environment.info()["map_size"] * 5 // 4 + sum(
                        memoryview(change.value or b"").nbytes for change in changes
                    )
                    self._must_reopen = True

    def _apply(self, environment: Any, changes: Sequence[Change]) -> None:
        names = {change.database for change in changes if change.database} - self._handles.keys()
        if names:
            # A commit of its own keeps the handles, and keeps the gate from a large write.
            with GATE:
                with environment.begin(write=True) as transaction:
                    opened = {name: environment.open_db(name, txn=transaction) for name in names}
                self._handles |= opened
        with environment.begin(write=True) as transaction:
            # Deletes go first. Pages that they free last could be counted but never written,
            # and the file would look truncated.
            for key, value, name in sorted(changes, key=lambda change: change.value is not None):
                database = self._handles[name] if name else None
                if value is None:
                    transaction.delete(key, db=database)
                else:
                    transaction.put(key, value, db=database)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Any]:
        with GATE:
            if not self._users:
                raise Overtaken
            probe = object()
            self.begin(probe)  # Opens the environment, and adopts a map that another process grew.
            self._writers += 1
            self.end(probe)
        try:
            yield self._lmdb
        except lmdb.Error as error:
            self._must_reopen = True  # A failed commit can leave the environment unusable.
            raise self._translated(error, "write") from error
        finally:
            with GATE:
                self._writers -= 1
                self._on_idle()

    def _on_idle(self) -> None:
        _changed.notify_all()
        if not (self._users or self._readers or self._writers):
            self._close()
            if _shared.get(self._inode) is self:
                del _shared[self._inode]

    def _close(self) -> None:
        environment, self._lmdb, self._handles = self._lmdb, None, {}
        if environment is not None:
            environment.close()

    def _reopen(self) -> None:
        """Open afresh once no transaction is live. A failed resize would kill the environment."""
        self._users += 1
        try:
            if not _changed.wait_for(self._ready_to_reopen, _DRAIN_SECONDS):
                raise BusyError(f"cannot remap {self.data_path} while other threads read it")
            if self._lmdb is None or self._must_reopen:
                self._close()
                self._open()
                self._must_reopen = False
        finally:
            self._users -= 1

    def _ready_to_reopen(self) -> bool:
        return not (self._must_reopen and (self._readers or self._writers))

    def _open(self) -> None:
        require_size(self.data_path, 1)
        least = max(self._least_map, os.path.getsize(self.data_path))
        limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
        spare = max(TIGHT_MAP, least // 8) if limited else max(ROOMY_MAP, least)
        while self._lmdb is None:
            try:
                self._lmdb = lmdb.open(
                    str(self.directory),
                    map_size=(least + spare) >> 16 << 16,
                    readonly=not (self._locking and os.access(self.data_path, os.W_OK)),
                    lock=self._locking,
                    create=False,
                    mode=0o777,
                    max_dbs=MAX_SUB_DATABASES,
                    max_readers=MAX_READERS,
                    max_spare_txns=0,
                    lib_version=0,
                )
            except lmdb.Error as error:
                if error.code != errno.ENOMEM or spare < 1 << 20:
                    raise self._translated(error, "open") from error
                spare //= 2
        try:
            require_size(self.data_path, self.extent()[1])
            if self._locking:
                self._lmdb.reader_check()
        except BaseException:
            self._close()
            raise

    def _translated(self, error: Any, action: str) -> Error:
        code = getattr(error, "code", 0)
        if isinstance(error, _DAMAGE):
            return CorruptionError(f"{self.data_path} is damaged: {error}")
        message = f"cannot {action} {self.data_path}: {error}"
        if action == "open" and code in (errno.EACCES, errno.EROFS, errno.EPERM):
            message += (
                ". Even a reader must be able to write the lock file; "
                "for a store that nobody changes, pass immutable=True"
            )
        translated = StorageError(message)
        translated.errno = code if code > 0 else None
        return translated


class Overtaken(Exception):
    """What a read set out to see is gone, and it should start again."""


def _before_fork() -> None:
    # In this order: a thread that is compiling may run a finalizer that needs the gate.
    LOADING.acquire()
    GATE.acquire()
    _changed.wait_for(lambda: not any(shared._writers for shared in list(_shared.values())))


def _after_fork() -> None:
    GATE.release()
    LOADING.release()


def _after_fork_in_child() -> None:
    for environment in list(_shared.values()):
        # Dropped, not aborted: aborting would free the parent's reader slots.
        environment._readers.clear()
        environment._close()
    _changed.notify_all()  # Forgets the parent's waiting threads.
    _after_fork()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
)
