"""Watches every change that a store makes to its files, to fail it or to lose power at it."""

import contextlib
import errno
import itertools
import os
import stat
import sys
from pathlib import Path

import lmdb
import pytest
from sharing.processes import die

from hashstore.storage import disk, opening, system
from hashstore.storage.environment import Environment

_CHANGES = ("open_file", "allocate", "resize", "rename", "rename_unless_in_use", "unlink")
_WINDOWS_CODES = {errno.ENOSPC: 112, errno.EIO: 1117} if sys.platform == "win32" else {}


class _Watched:
    """Stands in for a module in the one module that writes, to test its error handling."""

    def __init__(self, module, changes, step, synced):
        self._module, self._changes, self._step, self._synced = module, changes, step, synced

    def __getattr__(self, name):
        real = getattr(self._module, name)
        if name not in self._changes:
            return real

        def call(*arguments, **options):
            if name != "open_file" or (arguments[1] & os.O_CREAT and not arguments[0].exists()):
                self._step(name)
            return real(*arguments, **options)

        return call

    def write_at(self, descriptor, data, offset):
        written = system.write_at(descriptor, data[: len(data) // 2], offset)
        self._step("write")  # With half of it written.
        return written + system.write_at(descriptor, data[written:], offset + written)

    def sync_file(self, file):
        self._step("sync")
        self._synced(file)

    def sync_directory(self, path):
        os.stat(path)
        self.sync_file(path)


def _as_lmdb_error(error):
    """Not in the frame that raises it, where a cycle would keep the store's files mapped."""
    failure = lmdb.Error(error.strerror)
    failure.code = _WINDOWS_CODES.get(error.errno, error.errno)
    return failure


@contextlib.contextmanager
def watching(step, synced=lambda file: None):
    """Calls `step(name)` before each change, which fails if that raises `OSError`."""
    real_apply, real_open, real_remove = Environment._apply, lmdb.open, disk.remove

    def lmdb_step(name):
        try:
            step(name)
        except OSError as error:
            raise _as_lmdb_error(error) from None

    def apply(self, environment, changes):
        lmdb_step("commit")
        real_apply(self, environment, changes)
        synced(self.data_path)  # LMDB's own promise.

    def open_environment(path, **options):
        if "max_dbs" not in options:
            lmdb_step("create environment")
        return real_open(path, **options)

    def remove(path):
        if os.path.exists(path):
            with contextlib.suppress(OSError):
                if files := sorted(file for file in path.rglob("*") if file.is_file()):
                    files[0].unlink()
                step("remove")  # With some of it gone.
                real_remove(path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk, "system", _Watched(system, _CHANGES, step, synced))
        patch.setattr(disk, "os", _Watched(os, ["makedirs"], step, synced))
        patch.setattr(disk, "remove", remove)
        patch.setattr(Environment, "_apply", apply)
        patch.setattr(lmdb, "open", open_environment)
        yield


def dying_at(fatal):
    """As `watching`, but this process is killed before the change of that number."""
    count = itertools.count()
    return watching(lambda name: next(count) == fatal and die())


class Drive:
    """What a drive is sure to hold of the tree under `root`, which is all synced at first."""

    def __init__(self, root):
        if os.stat not in os.supports_dir_fd:
            pytest.skip("the model of a drive holds removed files open, which Windows cannot")
        self._root = root
        self._descriptors = {}  # Held open, so that no inode number is used twice.
        self._synced = {}
        for path in [root, *root.rglob("*")]:
            if not _is_lock(path.name):
                self.sync(self._descriptors[self._inode(path)])

    def sync(self, file):
        """`file` is a path or a descriptor."""
        status = os.stat(file)
        if stat.S_ISDIR(status.st_mode):
            self._synced[status.st_ino] = self._entries(self._descriptors[self._inode(file)])
        else:
            self._entries_everywhere()
            self._synced[status.st_ino] = self._bytes(status.st_ino)

    def after_power_loss(self):
        """The trees that might be left. Unsynced bytes are lost. Of the directories with unsynced
        entries, none keeps them, or all do, or just one does, or all but one do.
        """
        live = self._entries_everywhere()
        dirty = {inode for inode, entries in live.items() if entries != self._synced.get(inode, {})}
        choices = [set(), dirty, *({one} for one in dirty), *(dirty - {one} for one in dirty)]
        return {
            self._tree(
                self._inode(self._root),
                self._synced | {inode: live[inode] for inode in kept},
                lambda inode: self._synced.get(inode, b""),
            )
            for kept in choices
        }

    def close(self):
        for descriptor in self._descriptors.values():
            os.close(descriptor)

    def _inode(self, name, directory=None):
        inode = os.stat(name, dir_fd=directory).st_ino
        if inode not in self._descriptors:
            self._descriptors[inode] = os.open(name, os.O_RDONLY, dir_fd=directory)
        return inode

    def _entries(self, descriptor):
        names = [name for name in os.listdir(descriptor) if not _is_lock(name)]
        return {name: self._inode(name, descriptor) for name in names}

    def _entries_everywhere(self):
        found, waiting = {}, [self._inode(self._root)]
        for inode in waiting:
            found[inode] = self._entries(self._descriptors[inode])
            waiting += filter(self._is_directory, found[inode].values())
        return found

    def _is_directory(self, inode):
        return stat.S_ISDIR(os.fstat(self._descriptors[inode]).st_mode)

    def _bytes(self, inode):
        descriptor = self._descriptors[inode]
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0)

    def _tree(self, inode, entries, read):
        if not self._is_directory(inode):
            return read(inode)
        children = sorted(entries.get(inode, {}).items())
        return tuple((name, self._tree(child, entries, read)) for name, child in children)


def _is_lock(name):
    # They mean nothing after a restart, and opening LMDB's would drop this process's locks on it.
    return name in ("locks", opening.LOCK_FILE)


def without_scraps(tree):
    """Trees that are the same but for what lies in scraps recover in the same way."""
    if isinstance(tree, bytes):
        return tree
    return tuple(
        (name, None if name.startswith(disk.SCRAP_PREFIX) else without_scraps(child))
        for name, child in tree
    )


def plant(tree, path: Path):
    if isinstance(tree, bytes):
        path.write_bytes(tree)
        return
    path.mkdir()
    for name, child in tree:
        plant(child, path / name)
