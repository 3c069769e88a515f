"""Opens LMDB so that damage, a full disk and a killed neighbour are errors, not signals."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import secrets
import struct
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lmdb

from hashstore.errors import BusyError, CorruptionError, Error, StorageError
from hashstore.storage import disk, system
from hashstore.storage.mapping import require_size

DATA_FILE = "data.mdb"
LOCK_FILES = ("lock.mdb", "data.mdb-lock")  # A store that has moved between systems has both.
LOCK_FILE = LOCK_FILES[0 if system.LMDB_TAKES_DIRECTORY else 1]
MAX_SUB_DATABASES = 256
MAX_READERS = 2048
# Growing the map has to wait for every reader, so it has room to spare: the larger of a number of
# bytes and a multiple of the file. It has less where address space is limited, or where the file
# must be as long as the map.
ROOMY_MAP, _ROOMY_MULTIPLE = 64 << 20, 7
TIGHT_MAP, _TIGHT_MULTIPLE = 1 << 20, 0.25
# LMDB reads its two first pages unchecked, and would take an empty file for a new environment.
HEADER_BYTES = 2 * 4096
_LOCK_HEADER_BYTES, _READER_SLOT_BYTES = 128, 64
_ATTEMPTS = 400
# From each of those pages: the magic number, the page size, the last page and the commit's number.
_HEADER, _MAGIC = struct.Struct("<16xI20xI92xQQ"), 0xBEEFC0DE
COMMIT_NUMBER_AT = _HEADER.size - 8

FAILURES = (lmdb.Error, TimeoutError)
DAMAGE = (
    lmdb.BadValsizeError,
    lmdb.CorruptedError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


def _open(directory: Path, **options: Any) -> Any:
    place = directory if system.LMDB_TAKES_DIRECTORY else directory / DATA_FILE
    # With `create`, py-lmdb would make the directory, and on Windows misspell its name.
    options |= {"create": False, "mode": 0o777, "lib_version": 0}
    return lmdb.open(bytes(place), subdir=system.LMDB_TAKES_DIRECTORY, **options)


def create(directory: Path) -> None:
    try:
        _patiently(lambda: _open(directory, map_size=TIGHT_MAP, lock=False)).close()
    except lmdb.Error as error:
        raise translated(error, "create", directory / DATA_FILE) from error


def extent(environment: Any) -> tuple[int, int]:
    """The page size, and the bytes of the data file in use."""
    page_size = environment.stat()["psize"]
    return page_size, (environment.info()["last_pgno"] + 1) * page_size


def has_reader_table(environment: Any) -> bool:
    """On a read-only file system LMDB opens without its lock file, and does not say so."""
    return not environment.readers().startswith("(no reader locks)")


def used_bytes(path: Path) -> int:
    """The bytes of a data file that its latest commit uses; 0 if its header is not LMDB's.

    The file may be longer, by the spare room of a map on Windows. Raises a bare `OSError`.
    """
    return max(_commits(path), default=(0, 0))[1]


def _commits(path: Path) -> list[tuple[int, int]]:
    """The number and the bytes in use of the commit in each header; none if one is not LMDB's."""
    commits, page_size = [], 0
    with disk.open_to_read(path) as file:
        for _ in range(2):
            file.seek(page_size)
            header = file.read(_HEADER.size).ljust(_HEADER.size, b"\0")
            magic, page_size, last_page, commit = _HEADER.unpack(header)
            if magic != _MAGIC:
                return []
            commits.append((commit, (last_page + 1) * page_size))
    return commits


def _require_consecutive_commits(path: Path) -> None:
    """With a damaged number LMDB would go back to the commit before, whose arrays are shorter."""
    earlier, commits = None, _commits(path)
    while commits and abs(commits[0][0] - commits[1][0]) > 1:
        if commits == earlier:  # Otherwise writers came between our reads of the two.
            raise CorruptionError(f"{path} is damaged: its headers are not of consecutive commits")
        earlier, commits = commits, _commits(path)


def open_checked(directory: Path, locking: bool, least_map: int) -> Any:
    """An `lmdb.Environment`. This process must not have it open already."""
    path = directory / DATA_FILE

    def open_lmdb() -> Any:
        _require_consecutive_commits(path)
        used = used_bytes(path)
        require_size(path, used)  # Now, since on Windows opening would fill a cut file with zeros.
        return _mapped(path, locking, max(least_map, used))

    def attempt() -> Any:
        require_size(path, HEADER_BYTES)
        if not locking:
            return open_lmdb()
        _reserve_lock_file(directory / LOCK_FILE)
        with contextlib.ExitStack() as unless_sound:
            environment = system.open_environment(path, directory / LOCK_FILE, open_lmdb)
            unless_sound.callback(environment.close)
            if not _lock_file_is_ready(environment):
                return None  # Whoever is next alone sets it up.
            unless_sound.pop_all()
            return environment

    try:
        environment = _patiently(attempt)
    except StorageError:
        raise
    except FAILURES as error:
        raise translated(error, "open", path) from error
    except OSError as error:
        raise disk.failure("open", path, error) from error
    if environment is None:
        raise StorageError(
            f"{directory / LOCK_FILE} is in use but not set up; close its other users"
        )
    return environment


def _patiently(attempt: Callable[[], Any]) -> Any:
    """Try until there is a result. A scanner may have a file open, or the last user may have just
    taken LMDB's named locks away with it.
    """
    for _ in range(_ATTEMPTS):
        try:
            if (result := attempt()) is not None:
                return result
        except lmdb.Error as error:
            if _errno(error) not in (errno.EBUSY, errno.ENOENT):
                raise
        time.sleep(secrets.randbelow(15) / 1000)
    return attempt()


def _reserve_lock_file(path: Path) -> None:
    """LMDB writes this file through a map, where a full disk would be SIGBUS."""
    try:
        disk.reserve(path, _LOCK_HEADER_BYTES + _READER_SLOT_BYTES * MAX_READERS)
    except StorageError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise


def _mapped(path: Path, locking: bool, least: int) -> Any:
    is_writable = locking and os.access(path, os.W_OK)
    spare = max(ROOMY_MAP, _ROOMY_MULTIPLE * least)
    if system.address_space() < math.inf or not system.MAPS_AHEAD:
        spare = max(TIGHT_MAP, int(_TIGHT_MULTIPLE * least))
    while True:
        size = (least + spare) >> 16 << 16
        if not system.MAPS_AHEAD:  # The file cannot be cut under other maps, nor grown by a reader.
            size = max(size * is_writable, disk.status(path).st_size)
        try:
            return _open(
                path.parent,
                map_size=size,
                readonly=not is_writable,
                lock=locking,
                max_dbs=MAX_SUB_DATABASES,
                max_readers=MAX_READERS,
                max_spare_txns=0,
                readahead=False,  # Only its tree is read through this map.
            )
        except lmdb.Error as error:
            if _errno(error) != errno.ENOMEM or spare < 1 << 20:
                raise
            spare //= 2


def _lock_file_is_ready(environment: Any) -> bool:
    """The first process to open an environment notes its latest commit in the lock file.

    If it dies before that, those that waited for it see commit 0, and a write from there would
    destroy later ones.
    """
    environment.reader_check()
    latest = environment.info()["last_txnid"]
    try:
        with environment.begin() as transaction:
            return transaction.id() > 0 or latest == 0
    except (lmdb.MapResizedError, lmdb.ReadersFullError):
        return True  # Others are at work in it.


def _errno(error: Any) -> int | None:
    code = getattr(error, "code", 0)
    return system.lmdb_errno(code) if code > 0 else None


def translated(error: Any, action: str, path: Path) -> Error:
    """Our error for one of `FAILURES`."""
    code = _errno(error)
    if isinstance(error, TimeoutError):
        return BusyError(f"cannot {action} {path}: {error.strerror}; resume or end that process")
    if isinstance(error, DAMAGE):
        return CorruptionError(f"{path} is damaged: {error}")
    message = f"cannot {action} {path}: {error}"
    if action == "open" and code in (errno.EACCES, errno.EROFS, errno.EPERM):
        message += (
            ". Even a reader must be able to write the lock file; "
            "for a store that nobody changes, pass immutable=True"
        )
    failure = StorageError(message)
    failure.errno = code
    return failure
