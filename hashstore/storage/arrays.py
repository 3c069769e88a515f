"""Append-only arrays: one file each, checksummed in blocks.

The CRC-32 of each complete block is in a `.sums` file beside the array, and that of the last,
incomplete block is in the manifest. A CRC can be continued, so an append never reads what is
there, and cannot put a fresh checksum on damaged bytes.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.interrupts import pause_point
from hashstore.storage.mapping import NO_MAP, Map, MappedFile

_BLOCK_BITS = 15
BLOCK_BYTES = 1 << _BLOCK_BITS

Write = tuple[str, int, Any]  # A file's name, an offset, and bytes.
Tail = tuple[int, bytes]  # An offset, and the bytes from there to the end.


def file_sizes(name: str, size: int) -> dict[str, int]:
    """The files of an array of `size` bytes, and their lengths."""
    return {f"{name}.bin": size, f"{name}.sums": size // BLOCK_BYTES * 4}


class _Verified:
    """What a handle has found to be sound, so that it checks no byte twice."""

    def __init__(self) -> None:
        self.blocks: set[int] = set()
        # A length that ends inside a block, and the CRC-32 of that block so far.
        self.last_part = (0, 0)


class Mapped(NamedTuple):
    """The maps of an array and of its checksums. They serve any size up to `capacity`."""

    path: Path
    data: Map
    sums: Map
    verified: _Verified
    capacity: int


NOT_MAPPED = Mapped(Path(), NO_MAP, NO_MAP, _Verified(), 0)


class Array:
    """The `size` bytes of an array as of one snapshot."""

    __slots__ = ("_data", "_last_sum", "_sums", "_verified", "path", "size")

    def __init__(self, mapped: Mapped, size: int, last_sum: int) -> None:
        self.path, self._data, self._sums, self._verified, _ = mapped
        self.size, self._last_sum = size, last_sum

    @property
    def bytes(self) -> np.ndarray:
        return self._data.array[: self.size]

    def read(self, start: int, stop: int) -> memoryview:
        """Some bytes, checked against their checksums."""
        block = start >> _BLOCK_BITS
        if block != stop >> _BLOCK_BITS or block not in self._verified.blocks:
            self.verify(start, stop)
        return self._data.view[start:stop]

    def verify(self, start: int = 0, stop: int | None = None) -> None:
        """Raise `CorruptionError` unless these bytes are as they were written."""
        stop = self.size if stop is None else stop
        for block in range(start >> _BLOCK_BITS, (stop - 1 >> _BLOCK_BITS) + 1):
            pause_point()
            self._verify_block(block)

    def verify_spans(self, starts: np.ndarray, stops: np.ndarray) -> None:
        """As `verify`, for many spans. A handle checks each block only once."""
        firsts, lasts = (starts // BLOCK_BYTES).tolist(), ((stops - 1) // BLOCK_BYTES).tolist()
        sound, spans = self._verified.blocks, zip(firsts, lasts, strict=True)
        for first, last in {(a, b) for a, b in spans if a != b or a not in sound}:
            for block in range(first, last + 1):
                self._verify_block(block)

    def damaged_blocks(self) -> list[int]:
        blocks = range(-(-self.size // BLOCK_BYTES))
        return [block for block in blocks if not self._matches(block, block * BLOCK_BYTES, 0)]

    def describe_damage(self, block: int) -> str:
        start = block * BLOCK_BYTES
        stop = min(start + BLOCK_BYTES, self.size)
        is_complete = block < self.size >> _BLOCK_BITS
        keeper = self.path.with_suffix(".sums").name if is_complete else "the manifest"
        return f"{self.path}: bytes {start} to {stop} do not match their checksum in {keeper}"

    def _verify_block(self, block: int) -> None:
        verified = self._verified
        if block in verified.blocks:
            return
        start, so_far = verified.last_part
        is_complete = block < self.size >> _BLOCK_BITS
        if start >> _BLOCK_BITS != block:
            start, so_far = block * BLOCK_BYTES, 0
        elif start >= self.size:
            return
        if not self._matches(block, start, so_far):
            raise CorruptionError(self.describe_damage(block))
        if is_complete:
            verified.blocks.add(block)
        else:
            verified.last_part = (self.size, self._last_sum)

    def _matches(self, block: int, start: int, so_far: int) -> bool:
        """Continues the block's CRC-32, which is `so_far` at byte `start` of the array."""
        expected = self._last_sum
        if block < self.size >> _BLOCK_BITS:
            expected = int.from_bytes(self._sums.view[4 * block : 4 * block + 4], "little")
        stop = min((block + 1) * BLOCK_BYTES, self.size)
        return zlib.crc32(self._data.view[start:stop], so_far) == expected


NO_ARRAY = Array(NOT_MAPPED, 0, 0)


class ArrayFiles:
    """The maps of one array, shared by every snapshot of a generation."""

    def __init__(self, directory: Path, name: str) -> None:
        self._data, self._sums = (MappedFile(directory / file) for file in file_sizes(name, 0))
        self._verified = _Verified()

    def mapped(self, size: int, committed: bool, just_written: bool) -> Mapped:
        data = self._data.covering(size, just_written)
        sums = self._sums.covering((size >> _BLOCK_BITS) * 4, just_written)
        # Uncommitted blocks may be written again, so what is learnt about them is not kept.
        verified = self._verified if committed else _Verified()
        capacity = min(len(data.view), (len(sums.view) // 4 + 1) * BLOCK_BYTES - 1)
        return Mapped(self._data.path, data, sums, verified, capacity)

    def mended(self, size: int, tails: dict[str, Tail]) -> Mapped | None:
        """The array with the bytes that the journal has for it; None if the files have them too.

        They may not after a loss of power, and a reader cannot put them back.
        """
        files = [(file, tails.get(file.path.name)) for file in (self._data, self._sums)]
        if all(tail is None or file.ends_with(*tail) for file, tail in files):
            return None
        data, sums = (
            file.mended(*tail) if tail else file.covering(length)
            for (file, tail), length in zip(files, file_sizes("", size).values(), strict=True)
        )
        return Mapped(self._data.path, data, sums, _Verified(), size)


def tails_of(writes: Iterable[Write]) -> dict[str, Tail]:
    """For each file, what a run of appends to it comes to."""
    pieces: dict[str, tuple[int, list[bytes]]] = {}
    for file, offset, data in writes:
        if file not in pieces:
            pieces[file] = offset, []
        pieces[file][1].append(data)
    return {file: (offset, b"".join(parts)) for file, (offset, parts) in pieces.items()}


def appending(pieces: dict[str, Any], entries: dict[str, list[int]]) -> list[Write]:
    """The writes that append some bytes to each of some arrays. Updates their manifest entries."""
    writes: list[Write] = []
    for name, data in pieces.items():
        if not data:
            continue
        size, last_sum = entries.get(name, (0, 0))
        writes.append((name + ".bin", size, data))
        rest, room = data, BLOCK_BYTES - size % BLOCK_BYTES
        if len(data) >= room:
            sums = []
            for stop in range(room, len(data) + 1, BLOCK_BYTES):
                sums.append(zlib.crc32(data[max(stop - BLOCK_BYTES, 0) : stop], last_sum))
                last_sum = 0
            rest = data[stop:]
            writes.append(
                (name + ".sums", size // BLOCK_BYTES * 4, np.array(sums, "<u4").tobytes())
            )
        entries[name] = [size + len(data), zlib.crc32(rest, last_sum)]
    return writes
