"""The files of a generation that one write changes."""

from __future__ import annotations

from pathlib import Path

from hashstore.errors import CorruptionError
from hashstore.storage import disk, spares
from hashstore.storage.arrays import Write
from hashstore.storage.mapping import require_size


class FileWriter:
    """Writes past the committed ends of files. Needs the writer lock.

    The files stay open afterwards, as the spare of `owner`.
    """

    def __init__(self, directory: Path, owner: object) -> None:
        self._directory, self._owner = directory, owner
        self._open: dict[str, disk.File] = spares.take(owner) or {}
        self._ends: dict[str, int] = {}  # Of the files that this write has used, as it found them.

    def write(self, writes: list[Write]) -> None:
        """The first write to a file must be at its committed end."""
        for name, offset, data in writes:
            file = self._open.get(name)
            if file is None or name not in self._ends:
                if file is None or file.size() != offset:
                    file = self.whole_file(name, offset)
                    if file.size() > offset:  # Left by a write that failed.
                        file.truncate(offset)
                self._ends[name] = offset
            file.write(data, offset)

    def whole_file(self, name: str, least: int) -> disk.File:
        """A file that has at least so many bytes, to be written in place."""
        file = self._open.get(name)
        if file is None or file.size_in_place() < least:
            if least:
                require_size(self._directory / name, least)  # Writing past a hole would hide it.
            file = self._open[name] = disk.File(self._directory / name)
        return file

    def sync(self, also: dict[str, int]) -> None:
        """Sync what was appended, and `also` some files that were written again from an offset."""
        starts = self._ends | also
        for name in starts:
            file = self._open[name]
            if file.size_in_place() < 0:
                raise CorruptionError(f"{file.path} was removed or replaced while open")
            file.sync()
        if 0 in starts.values():
            disk.sync_directory(self._directory)

    def take_back(self) -> None:
        for name, committed in self._ends.items():
            self._open[name].truncate(committed)

    def keep_open(self) -> None:
        spares.keep(self._owner, self._open)
