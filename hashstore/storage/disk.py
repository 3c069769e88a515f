"""Every change to the file system outside LMDB, behind one boundary that tests can fail.

Each function raises `StorageError`, never a bare `OSError`.
"""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from hashstore.errors import StorageError
from hashstore.storage import system

SCRAP_PREFIX = ".scrap-"

# Directories that nothing refers to any more, but whose files were open when they were to go.
_postponed: dict[Path, int] = {}


def failure(action: str, path: os.PathLike[str] | str, cause: OSError) -> StorageError:
    error = StorageError(f"cannot {action} {path}: {cause.strerror or cause}")
    error.errno = cause.errno
    return error


def open_to_read(path: Path) -> io.FileIO:
    """Raises a bare `OSError`."""
    return io.FileIO(path, opener=system.open_file)


@contextlib.contextmanager
def shared_lock(path: Path, wanted: bool) -> Iterator[bool]:
    """Try for a shared lock, and yield whether it was got. If not `wanted`, just yield True."""
    if not wanted:
        yield True
        return
    try:
        with open_to_read(path) as file:
            try:
                yield system.try_lock(file.fileno(), system.SHARED)
            finally:
                system.unlock(file.fileno())  # Closing will not do if a forked child has it open.
    except OSError as error:
        raise (error if isinstance(error, StorageError) else failure("lock", path, error)) from None


class File:
    """A file open for writing, created if it is missing. It closes when it is dropped."""

    _descriptor = -1

    def __init__(self, path: Path) -> None:
        self.path, self._name = path, os.fsencode(path)
        try:
            self._descriptor = system.open_file(path, os.O_WRONLY | os.O_CREAT, 0o666)
            self._inode = os.fstat(self._descriptor).st_ino
        except OSError as error:
            raise failure("open", path, error) from error

    def size(self) -> int:
        return os.lseek(self._descriptor, 0, os.SEEK_END)

    def size_in_place(self) -> int:
        """The file's size, or -1 if it is no longer the one at its path."""
        try:
            inode, size = system.inode_and_size(self._name)
        except OSError:
            return -1
        return size if inode == self._inode else -1

    def write(self, data: bytes | bytearray | memoryview, offset: int) -> None:
        try:
            written = system.write_at(self._descriptor, data, offset)
            while written < len(data):
                written += system.write_at(
                    self._descriptor, memoryview(data)[written:], offset + written
                )
        except OSError as error:
            raise failure("write", self.path, error) from error

    def truncate(self, size: int) -> None:
        """Where a mapped file cannot be cut, it is left as it is."""
        try:
            system.resize(self._descriptor, size)
        except OSError as error:
            raise failure("resize", self.path, error) from error

    def sync(self) -> None:
        try:
            system.sync_file(self._descriptor)
        except OSError as error:
            raise failure("sync", self.path, error) from error

    def try_lock(self) -> bool:
        try:
            return system.try_lock(self._descriptor)
        except OSError as error:
            raise failure("lock", self.path, error) from error

    def unlock(self) -> None:
        system.unlock(self._descriptor)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


def reserve(path: Path, size: int) -> None:
    """Give a file's first bytes their place on the disk, without changing any that it has."""
    try:
        descriptor = system.open_file(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            system.allocate(descriptor, size)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise failure("make room for", path, error) from error


def sync_directory(path: Path) -> None:
    try:
        system.sync_directory(path)
    except OSError as error:
        raise failure("sync", path, error) from error


def make_directory(path: Path) -> None:
    """Create a directory and any missing parents, durably."""
    if os.path.isdir(path):
        return
    if path.parent != path:  # A drive that is missing has no parent.
        make_directory(path.parent)
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise failure("create", path, error) from error
    sync_directory(path.parent)


def rename(source: Path, target: Path) -> None:
    try:
        system.rename(source, target)
    except OSError as error:
        raise failure("rename", source, error) from error


def scrap_path(directory: Path) -> Path:
    """A fresh name for unfinished or discarded files, which the next sweep may remove."""
    return directory / f"{SCRAP_PREFIX}{secrets.token_hex(8)}"


def replace_file(path: Path, data: bytes) -> None:
    """Give a small file new contents, atomically and durably."""
    unfinished = scrap_path(path.parent)
    try:
        with contextlib.closing(File(unfinished)) as file:
            file.write(data, 0)
            file.sync()
        rename(unfinished, path)
    except BaseException:
        remove(unfinished)
        raise
    sync_directory(path.parent)


def remove(path: Path) -> None:
    """Remove a file or tree if possible. What stays is found by a later sweep."""
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def unlink(path: Path) -> None:
    """Remove a file whose presence means something, durably."""
    try:
        system.unlink(path)
    except OSError as error:
        raise failure("remove", path, error) from error
    sync_directory(path.parent)


def discard(directory: Path) -> bool:
    """Remove a directory so that no reader finds it half empty.

    False if it stays, whole, because this system cannot remove files that are open.
    """
    scrap = scrap_path(directory.parent)
    try:
        if not system.rename_unless_in_use(directory, scrap):
            return False
    except OSError as error:
        raise failure("rename", directory, error) from error
    sync_directory(directory.parent)
    remove(scrap)
    if os.path.exists(scrap):  # A map can keep a file that nobody has open.
        _postpone(scrap)
    return True


def discard_now_or_later(directory: Path) -> None:
    """For a directory whose name will never be used again."""
    if not discard(directory):
        _postpone(directory)


def discard_postponed() -> None:
    """Try again. What this process never manages is found by a later sweep."""
    for directory in list(_postponed):
        inode = _postponed.pop(directory, None)
        with contextlib.suppress(StorageError):
            # If an older copy of the store was put back meanwhile, this name is a live one again.
            if status(directory).st_ino == inode:
                discard_now_or_later(directory)


def _postpone(directory: Path) -> None:
    with contextlib.suppress(StorageError):
        _postponed[directory] = status(directory).st_ino


def entries(directory: Path) -> list[str]:
    """The names in a directory; none if it is missing."""
    try:
        return os.listdir(directory)
    except FileNotFoundError:
        return []
    except OSError as error:
        raise failure("list", directory, error) from error


def status(path: Path) -> os.stat_result:
    try:
        return os.stat(path)
    except OSError as error:
        raise failure("read", path, error) from error


def read_file(path: Path) -> bytes | None:
    """The contents of a small file, or None if it is missing."""
    try:
        with open_to_read(path) as file:
            return file.readall()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise failure("read", path, error) from error
