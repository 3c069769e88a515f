"""The directory of a store: its marker, and the indexes in it."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mmh3

from hashstore.errors import BusyError, CorruptionError, InputError, StorageError
from hashstore.interrupts import clear_frames, interruptible
from hashstore.storage import disk, system
from hashstore.storage.files import Access, IndexFiles
from hashstore.storage.generation import Generation
from hashstore.storage.locks import Lock
from hashstore.storage.manifest import Pointer
from hashstore.storage.pointer import (
    DROPPED_SUFFIX,
    drop_notice,
    generation_name,
    index_locks,
    is_dropped,
    read_pointer,
    write_pointer,
)
from hashstore.storage.seal import FORMAT, require_known_format

MARKER_FILE = "hashstore.txt"
MAX_NAME_CHARACTERS = 1024
_MARKER = re.compile(rb"hashstore format (\d{1,9})\n")
_INDEX_DIRECTORY = re.compile(r"[a-z0-9_]*-[0-9a-f]{20}")
# What a file system or a desktop puts into a directory that is otherwise empty.
_CLUTTER = {"lost+found", ".DS_Store", "desktop.ini", "Thumbs.db", "System Volume Information"}


class MissingStoreError(StorageError, FileNotFoundError):
    """There is nothing at the path, and the caller asked not to create it."""


def directory_name(name: str) -> str:
    """A name that is safe on any file system, and different for names that differ in case."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_CHARACTERS:
        raise InputError(
            f"an index name must be a str of 1 to {MAX_NAME_CHARACTERS} characters, "
            f"not {repr(name)[:80]}"
        )
    readable = re.sub(r"[^a-z0-9]+", "_", name.lower())[:24]
    digest = mmh3.mmh3_x64_128_digest(name.encode("utf-8", "surrogatepass"))
    return f"{readable}-{digest[:10].hex()}"


def _sync_parent(path: Path) -> None:
    """Make a directory's own name durable, unless we may not read its parent."""
    if os.access(path.parent, os.R_OK):
        disk.sync_directory(path.parent)


class Catalog:
    """Opens the store at `path`, creating it in a missing or empty directory."""

    def __init__(self, path: Path, access: Access, may_create: bool = True) -> None:
        self.given_path = path
        self.path = path = system.reachable(path)
        self.access = access
        self._has_swept = False
        self._indexes = path / "indexes"
        self._locks = path / "locks"
        self._lock = Lock(self._locks, "catalog", f"another process was changing {path}")
        marker = disk.read_file(path / MARKER_FILE) if os.path.isdir(path) else None
        if marker is None:
            marker = self._create_marker(may_create and not access.readonly)
        version = _MARKER.match(marker)
        if version is None:
            raise CorruptionError(f"{path / MARKER_FILE} is damaged: it gives no format version")
        require_known_format(int(version[1]), f"the store at {path}")
        if not access.readonly:
            self._sweep_if_idle()

    def names(self) -> list[str]:
        pointers = [read_pointer(self._indexes / entry) for entry in self._index_directories()]
        return sorted(pointer.name for pointer in pointers if pointer)

    def pointer(self, name: str) -> Pointer | None:
        return read_pointer(self._indexes / directory_name(name))

    def open(self, pointer: Pointer) -> IndexFiles:
        directory = self._indexes / directory_name(pointer.name)
        files = IndexFiles(directory, self._locks, pointer, self.access)
        if not self.access.readonly:
            files.sweep()
        return files

    @interruptible
    def create(
        self,
        name: str,
        kind: str,
        settings: dict[str, Any],
        fill: Callable[[Generation], None] | None = None,
    ) -> None:
        """Make an index appear whole, unless one of that name exists by now."""
        with self._lock.held(self.access.timeout):
            if not os.path.exists(self.path / MARKER_FILE):
                raise MissingStoreError(f"the store at {self.path} was removed; open it again")
            disk.make_directory(self._indexes)
            disk.sync_directory(self.path)  # The directory's maker may have died before syncing.
            if not self._has_swept:  # Only once, since a sweep lists every index.
                self._sweep()
            if self.pointer(name) is not None:
                return
            pointer = Pointer(name, kind, settings, secrets.token_hex(8), generation_name())
            unfinished = disk.scrap_path(self._indexes)
            try:
                with contextlib.closing(
                    Generation.create(unfinished / pointer.generation)
                ) as first:
                    if fill is not None:
                        fill(first)
                self._put_in_place(unfinished, pointer)
            except BaseException as error:
                clear_frames(error)  # They hold maps, and Windows cannot remove a mapped file.
                raise
            finally:
                disk.remove(unfinished)

    def _put_in_place(self, unfinished: Path, pointer: Pointer) -> None:
        directory = self._indexes / directory_name(pointer.name)
        if is_dropped(directory) and os.path.isdir(directory):
            # Move in beside the dropped index's files, which then go as any old generation does.
            disk.rename(unfinished / pointer.generation, directory / pointer.generation)
            disk.sync_directory(directory)
            write_pointer(directory, pointer)
        else:
            write_pointer(unfinished, pointer)
            disk.rename(unfinished, directory)
            disk.sync_directory(self._indexes)
        if is_dropped(directory):
            disk.unlink(drop_notice(directory))

    @interruptible
    def drop_if_unused(self, files: IndexFiles) -> None:
        """Drop the index of a handle, unless anyone has ever committed a row to it."""
        with files.maintaining(), files.exclusive() as current:
            manifest = current.latest().manifest
            if manifest.rows or manifest.serial_offset:  # The offset counts compacted rows.
                return
            current.retire()
            self._discard_index(files.directory)
            files.close("it was dropped")
        self._sweep_if_idle()

    @interruptible
    def remove_if_empty(self) -> None:
        """Leave the directory empty, unless the store has an index."""
        with self._lock.held(self.access.timeout):
            self._sweep()
            if disk.entries(self._indexes):
                return
            disk.remove(self._indexes)
            disk.remove(self.path / MARKER_FILE)
            if disk.discard(self._locks):  # One rename, which also ends our hold on the lock.
                return
        disk.discard(self._locks)  # On Windows our own hold on the lock prevented that.

    @interruptible
    def drop(self, name: str, own: IndexFiles | None) -> bool:
        """Remove an index, and close the caller's handle on it. False if there is none."""
        if own is not None:
            own.require_no_transaction()
        directory = self._indexes / directory_name(name)
        if not os.path.isdir(directory):
            return False
        maintenance, writer = index_locks(directory, self._locks, name)
        with maintenance.held(self.access.timeout), writer.held(self.access.timeout):
            if not os.path.isdir(directory) or is_dropped(directory):
                return False
            # A damaged index has no readers to tell, and must still be removable.
            with contextlib.suppress(CorruptionError):
                if pointer := read_pointer(directory):
                    with contextlib.closing(Generation(directory / pointer.generation)) as current:
                        current.environment.recover()
                        current.retire()
            self._discard_index(directory)
        if own is not None:
            own.close("it was dropped")
        self._sweep_if_idle()
        return True

    def _discard_index(self, directory: Path) -> None:
        """Needs both of the index's locks."""
        if not disk.discard(directory):
            with contextlib.closing(disk.File(drop_notice(directory))) as notice:
                notice.sync()
            disk.sync_directory(self._indexes)

    @contextlib.contextmanager
    def new_store(self, path: Path) -> Iterator[Catalog]:
        """An empty store to fill, which appears at `path` if the block succeeds."""
        if path.is_relative_to(self.given_path):
            raise InputError(f"{path} is inside the store; give a path outside it")
        path = system.reachable(path)
        existed = os.path.exists(path)
        if existed:
            self._require_vacant(path)
        unfinished = disk.scrap_path(path)
        moved: list[Path] = []
        try:
            disk.make_directory(path)
            yield Catalog(unfinished, Access(False, False, self.access.timeout))
            # Built inside `path`, which may be a mount point. The marker makes it a store.
            for name in (self._indexes.name, MARKER_FILE):
                if os.path.exists(unfinished / name):
                    disk.rename(unfinished / name, path / name)
                    moved.append(path / name)
                    disk.sync_directory(path)
            _sync_parent(path)
        except BaseException:
            for leftover in [*reversed(moved), unfinished]:
                disk.remove(leftover)
                if os.path.exists(leftover):
                    break  # The scrap stays too, to tell the next backup whose files these are.
            if not existed and not disk.entries(path):
                disk.remove(path)
            raise
        disk.remove(unfinished)

    def _require_vacant(self, path: Path) -> None:
        """Accept an empty directory, or clear one that has only what a killed backup left."""
        present = set(disk.entries(path)) - _CLUTTER if os.path.isdir(path) else {path.name}
        leftovers = [name for name in present if name.startswith(disk.SCRAP_PREFIX)]
        if leftovers:
            leftovers.insert(0, self._indexes.name)  # It may have died between its two renames.
        if present.difference(leftovers):
            raise InputError(f"{path} is not empty; give a new path or an empty directory")
        for name in leftovers:
            disk.remove(path / name)

    def _index_directories(self) -> list[str]:
        return [name for name in disk.entries(self._indexes) if _INDEX_DIRECTORY.fullmatch(name)]

    def _create_marker(self, may_create: bool) -> bytes:
        path = self.path / MARKER_FILE
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise InputError(f"{self.path} is a file, and a store is a directory")
        present = {e for e in disk.entries(self.path) if not e.startswith(disk.SCRAP_PREFIX)}
        # The marker comes before everything else, so look again in case of another creator.
        if (marker := disk.read_file(path)) is not None:
            return marker
        if os.path.isdir(self._indexes) and self._index_directories():
            raise CorruptionError(f"{path} is missing; restore the store from a backup")
        if os.path.isfile(self._locks / "catalog.queue.lock"):
            present.discard(self._locks.name)  # Ours, from a store that was removed.
        if strangers := sorted(present - _CLUTTER):
            raise InputError(
                f"{self.path} is not a store: it has no {MARKER_FILE}, and holds other files such "
                f"as {strangers[0]!r}. Give a store, an empty directory or a new path"
            )
        if not may_create:
            raise MissingStoreError(f"there is no store at {self.path}")
        disk.make_directory(self.path)
        _sync_parent(self.path)
        marker = b"hashstore format %d\n" % FORMAT
        try:
            disk.replace_file(path, marker)
        except StorageError:
            if not os.path.exists(path):  # Otherwise another creator won, and swept our copy away.
                raise
            disk.sync_directory(self.path)
        return marker

    def _leftovers(self) -> list[Path]:
        return [
            directory / name
            for directory in (self.path, self._indexes)
            for name in disk.entries(directory)
            if name.startswith(disk.SCRAP_PREFIX)
            or (name.endswith(DROPPED_SUFFIX) and directory is self._indexes)
        ]

    def _sweep(self) -> None:
        for leftover in self._leftovers():
            disk.sync_directory(leftover.parent)  # A drop must be durable before its files go.
            dropped = leftover.with_suffix("")
            if leftover.suffix != DROPPED_SUFFIX:
                disk.remove(leftover)
            elif not os.path.isdir(dropped) or disk.discard(dropped):
                disk.unlink(leftover)
        self._has_swept = True

    def _sweep_if_idle(self) -> None:
        with contextlib.suppress(BusyError, StorageError):
            if self._leftovers():
                with self._lock.held(timeout=0):
                    self._sweep()
