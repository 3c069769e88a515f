"""Read-only maps of files that only ever grow."""

from __future__ import annotations

import ctypes
import enum
import mmap
import os
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.storage import disk

_HUGE_PAGE = 2 << 20

# Python's mmap cannot reach past the end of a file. Mapping ahead lets a reader follow appends
# without mapping again, which would make it fault in every page anew after each commit.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]

NO_BYTES = np.frombuffer(b"", np.uint8)


class Advice(enum.Enum):
    """The `madvise` calls for each way of reading. Huge pages are only on Linux."""

    USUAL = (mmap.MADV_NORMAL,)
    SPARSE = (mmap.MADV_RANDOM,)
    HUGE = (mmap.MADV_NORMAL, getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL))


class _Region:
    """Mapped memory that stays mapped for as long as any array refers to it."""

    def __init__(self, descriptor: int, length: int) -> None:
        address = _libc.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
        if address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        weakref.finalize(self, _libc.munmap, address, length).atexit = False
        self._span = (address, length)
        self._advice = Advice.USUAL
        self.__array_interface__ = {
            "version": 3,
            "data": (address, True),
            "shape": (length,),
            "typestr": "|u1",
        }

    def advise(self, advice: Advice) -> None:
        if self._advice not in (advice, Advice.HUGE):  # Which is for good.
            self._advice = advice
            for call in advice.value:
                _libc.madvise(*self._span, call)  # Only a hint, so a refusal changes nothing.


def advise(arrays: Iterable[np.ndarray], advice: Advice) -> None:
    """Advise on the whole of each map that the arrays lie in."""
    for array in arrays:
        owner: object = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, _Region):
            owner.advise(advice)


def require_size(path: Path, size: int) -> None:
    """Raise `CorruptionError` unless the file has at least `size` bytes."""
    try:
        found = os.stat(path).st_size
    except FileNotFoundError:
        raise CorruptionError(f"{path} is missing; restore the store from a backup") from None
    except OSError as error:
        raise disk.failure("read", path, error) from error
    if found < size:
        raise CorruptionError(
            f"{path} has {found} bytes where at least {size} were written; "
            "restore the store from a backup"
        )


class MappedFile:
    """The bytes of one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._mapped = NO_BYTES

    def first(self, size: int) -> np.ndarray:
        """The first `size` bytes. Touching a page past the end is a signal, hence the check."""
        if size == 0:
            return NO_BYTES
        require_size(self.path, size)
        mapped = self._mapped
        if size > len(mapped):
            mapped = self._mapped = self._map((size + size // 4) // _HUGE_PAGE + 1)
        return mapped[:size]

    def _map(self, huge_pages: int) -> np.ndarray:
        try:
            with open(self.path, "rb", buffering=0) as file:
                return np.asarray(_Region(file.fileno(), huge_pages * _HUGE_PAGE))
        except OSError as error:
            raise disk.failure("map", self.path, error) from error
