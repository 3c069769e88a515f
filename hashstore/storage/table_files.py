"""Large tables without buckets, each in a file of its own.

In LMDB such a table would keep writers waiting while it was committed, and leave a hole when it was
replaced. A file is written beside the writers, is never changed, and gives its space back.
"""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from hashstore.errors import CorruptionError
from hashstore.interrupts import pause_point
from hashstore.storage import disk
from hashstore.storage.mapping import MappedFile
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import IN_FILE, PLAIN, Table

SMALLEST_BYTES = 256 << 10
_SUFFIX = ".table"
# As long as the header of a page of LMDB, so that a table is aligned alike in both places.
_HEADER = b"hashstore table\n"
# Each piece is synced, since a file system may make a small write's sync wait for all our bytes.
_PIECE_BYTES = 16 << 20


def path_of(directory: Path, segment_id: int, database: bytes) -> Path:
    return directory / f"{segment_id}-{database.decode().removeprefix('table-')}{_SUFFIX}"


def write(path: Path, words: np.ndarray) -> None:
    """Store a table durably. Needs the maintenance lock."""
    disk.remove(path)  # Left by a segment that was never published.
    data = words.view(np.uint8).data
    with contextlib.closing(disk.File(path)) as file:
        file.write(_HEADER, 0)
        for start in range(0, len(data), _PIECE_BYTES):
            pause_point()
            file.write(data[start : start + _PIECE_BYTES], len(_HEADER) + start)
            file.sync()
    disk.sync_directory(path.parent)


def load(path: Path, words: int) -> Table | None:
    """None if the file is missing or short."""
    try:
        data = MappedFile(path).first(len(_HEADER) + 4 * words)
    except CorruptionError:
        return None
    return Table(data[len(_HEADER) :].view("<u4"), PLAIN, words)


def unlisted(snapshot: Snapshot) -> list[Path]:
    """The files of tables that were replaced, or that are not published."""
    directory, part = snapshot.directory, snapshot.stored_segments
    if part.problem:
        return []
    listed = {
        path_of(directory, entry.id, database)
        for entry in part.value.entries
        for database, table in entry.by_database().items()
        if table.bucket_bits == IN_FILE
    }
    present = (directory / name for name in disk.entries(directory) if name.endswith(_SUFFIX))
    return [path for path in present if path not in listed]


def remove_unlisted(latest: Snapshot) -> None:
    """Needs the maintenance lock. Readers keep the maps that they have."""
    for path in unlisted(latest):
        disk.remove(path)
