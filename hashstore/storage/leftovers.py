"""Finds and removes what an unfinished write or compaction left in an index's directory."""

from __future__ import annotations

import contextlib
from pathlib import Path

from hashstore.errors import StorageError
from hashstore.log import log
from hashstore.storage import disk
from hashstore.storage.arrays import file_sizes
from hashstore.storage.journal import JOURNAL_FILE
from hashstore.storage.pointer import GENERATION_PREFIX, read_pointer
from hashstore.storage.snapshot import Snapshot


def overlong_files(snapshot: Snapshot) -> dict[Path, int]:
    """The files that are longer than the manifest says, and the sizes that it gives them."""
    found = {}
    for name in disk.entries(snapshot.directory):
        path = snapshot.directory / name
        size = file_sizes(path.stem, snapshot.array(path.stem).size).get(name)
        if name == JOURNAL_FILE and snapshot.journal is None:
            found[path] = 0
        with contextlib.suppress(OSError):
            if size is not None and path.stat().st_size > size:
                found[path] = size
    return found


def cut(sizes: dict[Path, int]) -> None:
    """Cut `overlong_files` to their sizes. Needs the writer lock, held since they were found."""
    for path, size in sizes.items():
        log.info("%s: dropped what an unfinished write left", path)
        if path.name == JOURNAL_FILE:
            disk.remove(path)
        else:
            with contextlib.closing(disk.File(path)) as file:
                file.truncate(size)


def sweep_generations(directory: Path) -> None:
    """Remove scraps, and every generation but the current one. Needs the maintenance lock."""
    with contextlib.suppress(StorageError):
        pointer, names = read_pointer(directory), disk.entries(directory)
        if pointer and pointer.generation not in names:
            return  # Another generation may then be the only copy.
        for name in names:
            if name.startswith(disk.SCRAP_PREFIX):
                disk.remove(directory / name)
            elif name.startswith(GENERATION_PREFIX) and pointer and name != pointer.generation:
                disk.sync_directory(directory)  # The pointer must be durable first.
                disk.discard_now_or_later(directory / name)
