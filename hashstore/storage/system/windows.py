"""Windows. `posix` says what each name is for.

Here a map cannot reach past the end of its file, a mapped file cannot be cut, an open file cannot
be removed or replaced, and a directory with an open file in it cannot be renamed.
"""

from __future__ import annotations

import contextlib
import ctypes
import enum
import errno
import math
import mmap
import msvcrt
import os
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hashstore.storage.system import kernel32, ordering

assert sys.platform == "win32"

T = TypeVar("T")

MAPS_AHEAD = False
# LMDB would append "/data.mdb", and the form of a long path allows no forward slash.
LMDB_TAKES_DIRECTORY = False
SHARED = kernel32.FAIL_IMMEDIATELY
EXCLUSIVE = kernel32.FAIL_IMMEDIATELY | kernel32.EXCLUSIVE_LOCK

# Scanners and indexers open each new file for a moment, and keep others out meanwhile.
_SECONDS_FOR_A_SCANNER, _LONGEST_PAUSE = 3.0, 0.01
_SECONDS_FOR_A_TURN = 10.0
# A lock keeps others from reading and writing its bytes, so it goes where no file has any.
_LOCKED_BYTE = 1 << 62
# Paths are limited to 260 characters, and a store adds up to 130 to that of its directory.
_LONGEST_PLAIN_ROOT = 120
_MOST_DESCRIPTORS = 8192
_CANNOT_FLUSH_DIRECTORY = (
    kernel32.ACCESS_DENIED,
    kernel32.INVALID_FUNCTION,
    kernel32.INVALID_PARAMETER,
    kernel32.NOT_SUPPORTED,
)
# LMDB gives Windows' own codes, and these few of the C library's.
_LMDB_ERRNOS = {code: code for code in (errno.ENOMEM, errno.EACCES, errno.EINVAL, errno.ENOSPC)}
_LMDB_ERRNOS |= {19: errno.EROFS, 39: errno.ENOSPC, 1117: errno.EIO, 1455: errno.ENOMEM}
_LMDB_ERRNOS |= dict.fromkeys((kernel32.SHARING_VIOLATION, kernel32.USER_MAPPED_FILE), errno.EBUSY)

_pauses = random.Random()

sync_file = os.fsync
work_seconds = time.perf_counter  # A thread's own time advances only every 16 ms.
ordered = ordering.unfenced if "AMD64" in sys.version else ordering.fenced


def _patiently(call: Callable[..., T], *arguments: Any) -> T:
    deadline = time.monotonic() + _SECONDS_FOR_A_SCANNER
    while True:
        try:
            return call(*arguments)
        except PermissionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(_pauses.uniform(0, _LONGEST_PAUSE))


def reachable(root: Path) -> Path:
    text = str(root)
    if len(text) <= _LONGEST_PLAIN_ROOT or text.startswith(("\\\\?\\", "\\\\.\\")):
        return root
    return Path("\\\\?\\UNC" + text[1:] if text.startswith("\\\\") else "\\\\?\\" + text)


def open_file(path: Path | str, flags: int, mode: int = 0o666) -> int:
    return _patiently(os.open, path, flags | os.O_BINARY, mode)


def inode_and_size(path: bytes) -> tuple[int, int]:
    found = os.stat(path)
    return found.st_ino, found.st_size


def write_at(descriptor: int, data: Any, offset: int) -> int:
    os.lseek(descriptor, offset, os.SEEK_SET)  # No two threads share a descriptor.
    return os.write(descriptor, data)


def resize(descriptor: int, size: int) -> None:
    """A file that is mapped anywhere stays longer. Nobody reads past the committed end."""
    end = ctypes.c_int64(size)
    try:
        handle = msvcrt.get_osfhandle(descriptor)
        kernel32.set_information(handle, kernel32.END_OF_FILE_INFO, ctypes.byref(end), 8)
    except OSError as error:
        if error.winerror != kernel32.USER_MAPPED_FILE:
            raise


def sync_directory(path: Path) -> None:
    """Flush a directory, if its file system can and we may write to it.

    Failing that, renames are still durable, since `_move` asks for them to be written through.
    """
    try:
        handle = _open_handle(
            path, kernel32.GENERIC_WRITE, kernel32.SHARE_ALL, kernel32.BACKUP_SEMANTICS
        )
        try:
            kernel32.flush(handle)
        finally:
            kernel32.close_handle(handle)
    except OSError as error:
        if error.winerror not in (*_CANNOT_FLUSH_DIRECTORY, kernel32.SHARING_VIOLATION):
            raise


def _open_handle(path: Path, access: int, sharing: int, flags: int = 0) -> int:
    return kernel32.create_file(
        str(path), access, sharing, None, kernel32.OPEN_EXISTING, flags, None
    )


def allocate(descriptor: int, size: int) -> None:
    """Nothing to do: the lock file is not sparse, so LMDB allocates it by setting its size."""


def _move(source: Path, target: Path) -> None:
    sys.audit("os.rename", source, target, -1, -1)
    replacing = 0 if os.path.isdir(source) else kernel32.REPLACE_EXISTING
    kernel32.move(str(source), str(target), kernel32.WRITE_THROUGH | replacing)


def rename(source: Path, target: Path) -> None:
    _patiently(_move, source, target)


def rename_unless_in_use(source: Path, target: Path) -> bool:
    try:
        _move(source, target)
    except PermissionError:
        return False
    return True


def unlink(path: Path) -> None:
    _patiently(os.unlink, path)


def try_lock(descriptor: int, mode: int = EXCLUSIVE) -> bool:
    place = kernel32.Overlapped(offset=_LOCKED_BYTE)
    try:
        kernel32.lock(msvcrt.get_osfhandle(descriptor), mode, 0, 1, 0, ctypes.byref(place))
    except OSError as error:
        if error.winerror != kernel32.LOCK_VIOLATION:
            raise
        return False
    return True


def unlock(descriptor: int) -> None:
    place = kernel32.Overlapped(offset=_LOCKED_BYTE)
    try:
        kernel32.unlock(msvcrt.get_osfhandle(descriptor), 0, 1, 0, ctypes.byref(place))
    except OSError as error:
        if error.winerror not in (kernel32.NOT_LOCKED, kernel32.LOCK_VIOLATION):
            raise


class Advice(enum.Enum):
    USUAL, SPARSE, HUGE = range(3)


def advise(address: int, length: int, advice: Advice) -> None:
    """Windows takes no advice on a map."""


def ask_for_pages(addresses: list[int]) -> None:
    words = [word for address in addresses for word in (address, mmap.PAGESIZE)]
    ranges = (ctypes.c_size_t * len(words))(*words)
    with contextlib.suppress(OSError):
        kernel32.prefetch(kernel32.THIS_PROCESS, len(addresses), ranges, 0)


def _view(handle: Any, protection: int, access: int, length: int) -> int:
    mapping = kernel32.create_mapping(handle, None, protection, *divmod(length, 1 << 32), None)
    try:
        return kernel32.map_view(mapping, access, 0, 0, length)
    finally:
        kernel32.close_handle(mapping)  # The view keeps it.


def map_file(descriptor: int, size: int) -> tuple[int, int]:
    handle = msvcrt.get_osfhandle(descriptor)
    return _view(handle, kernel32.PAGE_READONLY, kernel32.MAP_READ, size), size


def map_private(length: int) -> int:
    return _view(kernel32.NO_FILE, kernel32.PAGE_READWRITE, kernel32.MAP_WRITE, length)


def overlay(address: int, descriptor: int, size: int) -> None:
    """A view cannot be put inside another, so the bytes are copied."""
    source, _ = map_file(descriptor, size)
    try:
        ctypes.memmove(address, source, size)
    finally:
        unmap(source, size)


def unmap(address: int, length: int) -> None:
    kernel32.unmap_view(address)


def open_environment(data: Path, lock: Path, open_lmdb: Callable[[], Any]) -> Any:
    """Opening sets the data file's size to that of the map, so two must not do it at once.

    The slower could cut off what the other has since committed.
    """
    with open(data, "rb", buffering=0, opener=open_file) as file:
        deadline = time.monotonic() + _SECONDS_FOR_A_TURN
        try:
            while not try_lock(file.fileno()):
                if time.monotonic() > deadline:
                    raise TimeoutError(errno.ETIMEDOUT, "a stopped process is opening it")
                time.sleep(_pauses.uniform(0, _LONGEST_PAUSE))
            return open_lmdb()
        finally:
            unlock(file.fileno())


def trim_if_unused(path: Path, used_bytes: Callable[[Path], int]) -> None:
    """Cut off the map's spare room. It takes no disk here, but would in a copy of the store."""
    with contextlib.suppress(OSError):
        # This fails if anyone can still write to the file, and so commit while we look.
        handle = _open_handle(path, kernel32.GENERIC_WRITE, kernel32.SHARE_READ)
        with open(msvcrt.open_osfhandle(handle, os.O_WRONLY), "wb", buffering=0) as file:
            try:
                if try_lock(file.fileno()) and 0 < (used := used_bytes(path)) < path.stat().st_size:
                    resize(file.fileno(), used)
            finally:
                unlock(file.fileno())


def is_closed_pipe(error: Exception) -> bool:
    """The C library reports a write to one as an invalid argument."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return is_invalid or isinstance(error, BrokenPipeError)


def lmdb_errno(code: int) -> int:
    return _LMDB_ERRNOS.get(code) or OSError(0, "", None, code).errno or errno.EIO


def around_fork(**hooks: Callable[[], object]) -> None:
    """There is no fork."""


def _memory() -> kernel32.MemoryStatus:
    status = kernel32.MemoryStatus(length=ctypes.sizeof(kernel32.MemoryStatus))
    kernel32.memory_status(ctypes.byref(status))
    return status


def installed_memory() -> int:
    return _memory().total_physical


def available_memory() -> float:
    return _memory().available_physical


def container_limits() -> tuple[float, float]:
    return math.inf, math.inf


def address_space() -> float:
    return math.inf


def most_descriptors() -> int:
    return _MOST_DESCRIPTORS


def cores() -> int:
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1
