"""Linux, macOS and their kin."""

from __future__ import annotations

import contextlib
import ctypes
import enum
import errno
import fcntl
import math
import mmap
import os
import resource
import struct
import sys
import time
from collections.abc import Callable
from pathlib import Path

from hashstore.storage.system import ordering
from hashstore.storage.system.containers import container_limits as container_limits
from hashstore.storage.system.libc import libc, map_memory
from hashstore.storage.system.semaphores import open_environment as open_environment

# Whether a map may reach past the end of its file.
MAPS_AHEAD = True
# Whether LMDB is given the directory of its files, or else the data file.
LMDB_TAKES_DIRECTORY = True

_HUGE_PAGE, _SMALLEST_MAP = 2 << 20, 64 << 10
_MAP_FIXED = 0x10
_MEMORY_FIGURES = Path("/proc/meminfo")
_flock, _UNLOCK = fcntl.flock, fcntl.LOCK_UN
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.ENOSYS)
_statx = getattr(libc, "statx", None) if sys.platform == "linux" else None
_StatxBuffer, _statx_fields = ctypes.c_char * 256, struct.Struct("I28x2Q").unpack_from
_AT_FDCWD, _INODE_AND_SIZE = -100, 0x300

SHARED, EXCLUSIVE = fcntl.LOCK_SH | fcntl.LOCK_NB, fcntl.LOCK_EX | fcntl.LOCK_NB

open_file = os.open
write_at = os.pwrite
resize = os.ftruncate
rename = os.replace
unlink = os.unlink
around_fork = os.register_at_fork
work_seconds = time.thread_time
ordered = ordering.unfenced if os.uname().machine in ("x86_64", "amd64") else ordering.fenced


def reachable(root: Path) -> Path:
    """A name for a store's directory under which its deepest file can be opened."""
    return root


def inode_and_size(path: bytes) -> tuple[int, int]:
    """As `os.stat` gives them, but without asking for the file's times.

    From Linux 6.13, once a file's times have been read, its next write gets a time of its own. The
    inode is then rewritten, which makes a small sync nearly half as long again.
    """
    if _statx is not None:
        status = _StatxBuffer()
        if _statx(_AT_FDCWD, path, 0, _INODE_AND_SIZE, status) == 0:
            filled, inode, size = _statx_fields(status)
            if filled & _INODE_AND_SIZE == _INODE_AND_SIZE:
                return inode, size
    found = os.stat(path)  # This raises the error, unless a sandbox has only refused `statx`.
    return found.st_ino, found.st_size


def sync_to_drive(descriptor: int) -> None:
    """On macOS `fsync` stops at the drive's cache, but is all that some file systems offer."""
    try:
        fcntl.fcntl(descriptor, _FULL_SYNC)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # After a real failure, a second sync could lie.
            raise
        os.fsync(descriptor)


_FULL_SYNC = getattr(fcntl, "F_FULLFSYNC", 0)
sync_file = sync_to_drive if _FULL_SYNC else getattr(os, "fdatasync", os.fsync)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        (sync_to_drive if _FULL_SYNC else os.fsync)(descriptor)
    finally:
        os.close(descriptor)


def allocate(descriptor: int, size: int) -> None:
    """Give a file's first bytes their place on the disk, where the system can."""
    if hasattr(os, "posix_fallocate") and os.fstat(descriptor).st_blocks * 512 < size:
        os.posix_fallocate(descriptor, 0, size)


def rename_unless_in_use(source: Path, target: Path) -> bool:
    """Rename a directory. False if that must wait until the files in it are closed."""
    os.replace(source, target)
    return True


def try_lock(descriptor: int, mode: int = EXCLUSIVE) -> bool:
    """Lock a file against every other descriptor for it, without hindering reads or writes."""
    try:
        _flock(descriptor, mode)
    except BlockingIOError:
        return False
    return True


def unlock(descriptor: int) -> None:
    """It need not be locked."""
    _flock(descriptor, _UNLOCK)


class Advice(enum.Enum):
    """The `madvise` calls for each way of reading. Huge pages are only on Linux."""

    USUAL = (mmap.MADV_NORMAL,)
    SPARSE = (mmap.MADV_RANDOM,)
    HUGE = (mmap.MADV_NORMAL, getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL))


def advise(address: int, length: int, advice: Advice) -> None:
    for call in advice.value:
        libc.madvise(address, length, call)  # Only a hint, so a refusal changes nothing.


def ask_for_pages(addresses: list[int]) -> None:
    """Start reading pages of mapped files, without waiting for them."""
    for address in addresses:
        libc.madvise(address, mmap.PAGESIZE, mmap.MADV_WILLNEED)


def map_file(descriptor: int, size: int) -> tuple[int, int]:
    """The address and length of a read-only map of at least `size` bytes.

    Mapping ahead lets a reader follow appends without mapping again, which would make it fault in
    every page anew after each commit.
    """
    length = max(2 << size.bit_length(), _SMALLEST_MAP)
    if length > _HUGE_PAGE:
        length = ((size + size // 4) // _HUGE_PAGE + 1) * _HUGE_PAGE
    return map_memory(None, length, mmap.PROT_READ, mmap.MAP_SHARED, descriptor), length


def map_private(length: int) -> int:
    """The address of new memory that can be written."""
    access = mmap.PROT_READ | mmap.PROT_WRITE
    return map_memory(None, length, access, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1)


def overlay(address: int, descriptor: int, size: int) -> None:
    """Make the start of private memory show the first pages of a file."""
    map_memory(address, size, mmap.PROT_READ, mmap.MAP_SHARED | _MAP_FIXED, descriptor)


unmap: Callable[[int, int], object] = libc.munmap


def trim_if_unused(path: Path, used_bytes: Callable[[Path], int]) -> None:
    """Give back the room that LMDB's map took in its data file. Here it takes none."""


def is_closed_pipe(error: Exception) -> bool:
    return isinstance(error, BrokenPipeError)


def lmdb_errno(code: int) -> int:
    """The `errno` for a system error that LMDB passed on."""
    return code


def installed_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def available_memory() -> float:
    """What all processes leave for the page cache, where the system says."""
    with contextlib.suppress(OSError, IndexError, ValueError):
        return 1024 * int(_MEMORY_FIGURES.read_text().split("MemAvailable:")[1].split()[0])
    return math.inf


def address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def most_descriptors() -> int:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return limit if limit >= 0 else sys.maxsize


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
