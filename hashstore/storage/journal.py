"""The journal, which makes a small commit durable with one write and one sync.

A commit in LMDB needs two syncs, after one for each array. A small commit appends to the arrays
without a sync, and puts a copy of those bytes in an entry here. Now and then a *checkpoint* syncs
the arrays, commits the manifest in LMDB, and starts the journal again from its first byte.

The file is filled with zeros in advance, so that a sync has no change of size to record.

A damaged sector must not pass for the end of the entries. If it cuts into an entry, that entry's
mark shows it. If it begins with one, the mark is lost too. So the mark of an entry that begins a
sector is also put in the file's last word, the *witness*.
"""

from __future__ import annotations

import contextlib
import secrets
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mmh3
import msgpack
import numpy as np

from hashstore.errors import CorruptionError, StorageError
from hashstore.storage import disk, spares, system
from hashstore.storage.mapping import MappedFile

JOURNAL_FILE = "journal.log"
SMALLEST_JOURNAL, LARGEST_JOURNAL = 16 << 10, 512 << 10
# A commit of more than this gains little, and would soon fill the journal.
LARGEST_ENTRY = 32 << 10

_HEADER = struct.Struct("<QQQ")  # The state, the body's length, and its checksum.
_STATE = struct.Struct("<Q")
_ALL_ONES = (1 << 64) - 1
_SECTOR, _PAGE = 512, 4096


class Entry(NamedTuple):
    """One commit: the manifest's changing fields, `[file, offset, bytes]`s, and deleted rows."""

    fields: list[Any]
    writes: list[tuple[str, int, bytes]]
    killed: list[int]


class Read(NamedTuple):
    """Some entries, where the next would start, and the state word that was found there.

    `is_marked` is false if the writer of any of them never said that it had finished.
    """

    entries: list[Entry]
    stop: int
    state: int
    is_marked: bool


def new_epoch() -> int:
    """A number that tells new entries from those left in the file before the last checkpoint."""
    return secrets.randbits(62) | 1 << 62


def make_room(file: disk.File, size: int, new_size: int) -> None:
    """One long write would be cached as one large page, which is slower to sync a part of."""
    zeros = bytes(_PAGE)
    for start in range(size, new_size, _PAGE):
        file.write(zeros[: new_size - start], start)
    file.sync()


class Journal:
    """The entries since one checkpoint.

    No entry reaches the witness, so there is always a word after the last entry. Readers watch that
    word for the next one.
    """

    def __init__(self, directory: Path, epoch: int, size: int) -> None:
        self.path, self.epoch, self.size = directory / JOURNAL_FILE, epoch, size
        self._bytes = MappedFile(self.path).first(size).data
        self.words = system.ordered(self._bytes.cast("Q"))
        self._witness = size // 8 - 1

    def read(self, start: int, probing: bool = True) -> Read:
        """The entries from `start` on that have been committed.

        An entry is marked once it has been synced. One that is whole but unmarked is either being
        synced now, and must not be seen, or has lost its mark in a crash, and must be. Its writer
        holds a lock on the file while it syncs. With `probing`, we test that lock to tell which.
        """
        entries: list[Entry] = []
        is_marked = True
        while True:
            state, body = self._at(start)
            if body is not None and state != self.epoch + start:
                with disk.shared_lock(self.path, probing) as is_free:
                    body = self._at(start)[1] if is_free else None
                is_marked &= body is None
            if body is None:
                return Read(entries, start, state, is_marked)
            entries.append(Entry(*msgpack.unpackb(body)))
            start += _padded(len(body))

    def entries_before(self, stop: int) -> Iterator[Entry]:
        """Entries that have been read before. Needs the writer lock."""
        start = 0
        while start < stop:
            body = self._at(start)[1]
            if body is None:
                raise self._damage(start)
            yield Entry(*msgpack.unpackb(body))
            start += _padded(len(body))

    def require_nothing_after(self, stop: int) -> None:
        """Raise if a marked entry lies beyond what looks like the end.

        It finds damage that the witness does not, as in a journal of a release that kept none.
        """
        places = np.arange(stop, self.size - 8, 8, dtype=np.uint64)
        words = np.frombuffer(self._bytes, np.uint64, len(places), stop)
        # A writer may have added entries since we came to the end.
        if (words == places + np.uint64(self.epoch)).any() and self._at(stop)[1] is None:
            raise self._damage(stop)

    def is_begun(self, start: int) -> bool:
        """Whether a writer has started an entry here, whether or not it finished."""
        mark, words = self.epoch + start, self.words
        is_witnessed = 0 <= words[self._witness] - mark < self.size
        return is_witnessed or words[start >> 3] in (mark, mark ^ _ALL_ONES)

    def write(self, file: disk.File, start: int, entry: tuple[Any, ...]) -> int | None:
        """Commit the fields of an `Entry`, and return where it ends. Needs the writer lock.

        Gives None, having written nothing, if there is no room, or a reader is looking at the lock
        just now.
        """
        # Making a packer is slow. One that was interrupted may hold bytes, so it is not kept.
        packer = spares.take(Journal) or msgpack.Packer()
        body = packer.pack(entry)
        spares.keep(Journal, packer)
        mark, stop = self.epoch + start, start + _padded(len(body))
        if stop >= self.size or start >= self.size - _SECTOR:  # That sector holds the witness.
            return None
        header = _HEADER.pack(mark ^ _ALL_ONES, len(body), _checksum(body) ^ mark)
        try:
            if not file.try_lock():
                return None
            try:
                file.write(header + body, start)
                file.sync()
            except BaseException:
                # After a failed sync the entry may never reach the disk, so none may follow it.
                with contextlib.suppress(StorageError):
                    file.write(bytes(2 * _HEADER.size), start)
                raise
            file.write(_STATE.pack(mark), start)
            if not start % _SECTOR:
                file.write(_STATE.pack(mark), 8 * self._witness)
        finally:
            file.unlock()
        return stop

    def _at(self, start: int) -> tuple[int, bytes | None]:
        """The state word, and the body if there is a whole entry of this epoch."""
        witness = self.words[self._witness]  # First, since it is written after its entry.
        state, mark, first = self.words[start >> 3], self.epoch + start, start + _HEADER.size
        if first < self.size:
            _, length, expected = _HEADER.unpack_from(self._bytes, start)
            if 0 < length < self.size - first:
                body = self._bytes[first : first + length].tobytes()
                if _checksum(body) ^ mark == expected:
                    return state, body
        if state == mark or 0 <= witness - mark < self.size:
            raise self._damage(start)
        return state, None

    def _damage(self, start: int) -> CorruptionError:
        return CorruptionError(
            f"{self.path}: the entry at byte {start} fails its checksum; "
            "restore the store from a backup"
        )


def _checksum(body: bytes) -> int:
    return mmh3.mmh3_x64_128_utupledigest(body)[0]


def _padded(body_length: int) -> int:
    return _HEADER.size + (body_length + 7 & -8)
