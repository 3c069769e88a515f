"""Append-only arrays: one file each, checksummed in blocks.

The CRC-32 of each complete block is in a `.sums` file beside the array, and that of the last,
incomplete block is in the manifest. A CRC can be continued, so an append never reads what is
there, and cannot put a fresh checksum on damaged bytes.
"""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.storage import disk
from hashstore.storage.mapping import NO_BYTES, MappedFile, require_size

BLOCK_BYTES = 32 << 10


def file_sizes(name: str, size: int) -> dict[str, int]:
    """The files of an array of `size` bytes, and their lengths."""
    return {f"{name}.bin": size, f"{name}.sums": size // BLOCK_BYTES * 4}


class Array:
    """The bytes of an array as of one snapshot."""

    def __init__(
        self, path: Path, data: np.ndarray, sums: np.ndarray, last_sum: int, sound: set[int]
    ) -> None:
        self.path = path
        self.bytes = data
        self._sums = sums
        self._last_sum = last_sum
        self._sound_blocks = sound
        self._last_block_is_sound = False

    def verify(self, start: int = 0, stop: int | None = None) -> None:
        """Raise `CorruptionError` unless these bytes are as they were written."""
        stop = len(self.bytes) if stop is None else stop
        for block in range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1):
            self._verify_block(block)

    def verify_spans(self, starts: np.ndarray, stops: np.ndarray) -> None:
        """As `verify`, for many spans. A handle checks each block only once."""
        firsts, lasts = (starts // BLOCK_BYTES).tolist(), ((stops - 1) // BLOCK_BYTES).tolist()
        for first, last in set(zip(firsts, lasts, strict=True)):
            for block in range(first, last + 1):
                self._verify_block(block)

    def damaged_blocks(self) -> list[int]:
        blocks = range(-(-len(self.bytes) // BLOCK_BYTES))
        return [block for block in blocks if not self._matches(block)]

    def describe_damage(self, block: int) -> str:
        start = block * BLOCK_BYTES
        stop = min(start + BLOCK_BYTES, len(self.bytes))
        keeper = self.path.with_suffix(".sums").name if block < len(self._sums) else "the manifest"
        return f"{self.path}: bytes {start} to {stop} do not match their checksum in {keeper}"

    def _verify_block(self, block: int) -> None:
        complete = block < len(self._sums)
        if block in self._sound_blocks if complete else self._last_block_is_sound:
            return
        if not self._matches(block):
            raise CorruptionError(self.describe_damage(block))
        if complete:
            self._sound_blocks.add(block)
        else:
            self._last_block_is_sound = True

    def _matches(self, block: int) -> bool:
        expected = self._sums[block] if block < len(self._sums) else self._last_sum
        data = self.bytes[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES]
        return zlib.crc32(data.data) == expected


NO_ARRAY = Array(Path(), NO_BYTES, NO_BYTES, 0, set())


class ArrayFiles:
    """The maps of one array, shared by every snapshot of a generation."""

    def __init__(self, directory: Path, name: str) -> None:
        self._data, self._sums = (MappedFile(directory / file) for file in file_sizes(name, 0))
        self._sound_blocks: set[int] = set()

    def view(self, size: int, last_sum: int, committed: bool) -> Array:
        sums = self._sums.first(size // BLOCK_BYTES * 4).view("<u4")
        # Uncommitted blocks may be written again, so what is learnt about them is not kept.
        sound = self._sound_blocks if committed else set()
        return Array(self._data.path, self._data.first(size), sums, last_sum, sound)


class Appender:
    """Writes past the committed end of a generation's arrays. Needs the writer lock."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._files: dict[str, tuple[disk.File, int]] = {}

    def append(self, name: str, data: memoryview, size: int, last_sum: int) -> list[int]:
        """Write `data` after the array's first `size` bytes; return its new manifest entry."""
        sums = []
        position, room = 0, BLOCK_BYTES - size % BLOCK_BYTES
        while position + room <= len(data):
            sums.append(zlib.crc32(data[position : position + room], last_sum))
            position, room, last_sum = position + room, BLOCK_BYTES, 0
        contents = (data, memoryview(np.array(sums, "<u4").tobytes() if sums else b""))
        for (file, offset), content in zip(file_sizes(name, size).items(), contents, strict=True):
            if content:
                self._file(file, offset).write(content, offset)
        return [size + len(data), zlib.crc32(data[position:], last_sum)]

    def sync(self) -> None:
        for file, _ in self._files.values():
            file.sync()
        if any(committed == 0 for _, committed in self._files.values()):
            disk.sync_directory(self._directory)

    def take_back(self) -> None:
        for file, committed in self._files.values():
            file.truncate(committed)

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1][0].close()

    def _file(self, name: str, committed: int) -> disk.File:
        if name not in self._files:
            path = self._directory / name
            if committed:
                require_size(path, committed)  # Writing past a hole would hide the damage.
            file = disk.File(path)
            self._files[name] = (file, committed)
            if file.size() > committed:
                file.truncate(committed)
        return self._files[name][0]
