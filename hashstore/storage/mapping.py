"""Read-only maps of files that only ever grow."""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.storage import disk, system
from hashstore.storage.system import Advice as Advice

NO_BYTES = np.frombuffer(b"", np.uint8)


class _Region:
    """Mapped memory that stays mapped for as long as any array refers to it."""

    def __init__(self, address: int, length: int) -> None:
        self.address = address
        weakref.finalize(self, system.unmap, address, length).atexit = False
        self._span = (address, length)
        self._advice = Advice.USUAL
        self.__array_interface__ = {
            "version": 3,
            "data": (address, True),
            "shape": (length,),
            "typestr": "|u1",
        }

    def advise(self, advice: Advice) -> None:
        if self._advice not in (advice, Advice.HUGE):  # Huge pages, once asked for, are kept.
            self._advice = advice
            system.advise(*self._span, advice)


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


class Map(NamedTuple):
    """Mapped bytes in two forms. They may reach past the end of the file."""

    array: np.ndarray
    view: memoryview


NO_MAP = Map(NO_BYTES, NO_BYTES.data)


class MappedFile:
    """The bytes of one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._map = NO_MAP

    def first(self, size: int) -> np.ndarray:
        """The first `size` bytes."""
        return self.covering(size).array[:size]

    def covering(self, size: int, is_known_to_be_there: bool = False) -> Map:
        """A map of `size` bytes or more. Reading past the file's end would kill the process."""
        if size and not is_known_to_be_there:
            require_size(self.path, size)
        mapped = self._map
        if size > len(mapped.view):
            with self._descriptor() as descriptor:
                mapped = self._map = _as_map(_Region(*system.map_file(descriptor, size)))
        return mapped

    def ends_with(self, start: int, expected: bytes) -> bool:
        """Whether the file has these bytes from `start` on."""
        try:
            return self.first(start + len(expected))[start:].tobytes() == expected
        except CorruptionError:
            return False

    def mended(self, start: int, rest: bytes) -> Map:
        """The file's first `start` bytes and then `rest`, in one piece, without changing it."""
        shared = start - start % mmap.PAGESIZE
        rest = self.first(start)[shared:].tobytes() + rest
        try:
            region = _Region(system.map_private(shared + len(rest)), shared + len(rest))
        except OSError as error:
            raise disk.failure("map", self.path, error) from error
        if shared:
            with self._descriptor() as descriptor:
                system.overlay(region.address, descriptor, shared)
        ctypes.memmove(region.address + shared, rest, len(rest))
        return _as_map(region)

    @contextlib.contextmanager
    def _descriptor(self) -> Iterator[int]:
        try:
            with disk.open_to_read(self.path) as file:
                yield file.fileno()
        except OSError as error:
            raise disk.failure("map", self.path, error) from error


def _as_map(region: _Region) -> Map:
    array = np.asarray(region)
    return Map(array, array.data)
