"""Reading a store that one may not write."""

import functools
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from faults.subjects import (
    CODES,
    NAME,
    assert_matches,
    generation_of,
)
from sharing.processes import in_child

import hashstore
from hashstore.engine.search import answer_size
from hashstore.storage.opening import LOCK_FILE

NOBODY = 65534


@pytest.fixture
def unwritable(loaded, store):
    """A copy of the store that `as_stranger` may read and not write."""
    if not hasattr(os, "setuid"):
        pytest.skip("Windows has no permission bits, and no change of user")
    store.close()
    with tempfile.TemporaryDirectory() as directory:
        path = shutil.copytree(store.path, Path(directory) / "store")
        for entry in [path.parent, path, *path.rglob("*")]:
            entry.chmod(0o555 if entry.is_dir() else 0o444)
        yield path


def as_stranger(work):
    def run():
        if os.getuid() == 0:
            os.setgroups([])
            os.setgid(NOBODY)
            os.setuid(NOBODY)
        work()

    in_child(run)


def test_immutable_needs_no_write_permission_and_readonly_points_to_it(unwritable, loaded):
    def read():
        index = hashstore.open(unwritable, immutable=True)[NAME]
        assert_matches(CODES, index, loaded[1])
        with pytest.raises(hashstore.ReadOnlyError, match="immutable=True"):
            index.add(1)
        for options in ({"readonly": True}, {}):
            with pytest.raises(hashstore.StorageError, match="pass immutable=True"):
                hashstore.open(unwritable, **options)[NAME]
        assert_matches(CODES, index, loaded[1])
        with pytest.raises(hashstore.StorageError, match="Permission denied"):
            hashstore.open(unwritable.parent / "new")

    as_stranger(read)


def test_readonly_needs_only_the_lock_file(unwritable, loaded):
    (generation_of(unwritable) / "lock.mdb").chmod(0o666)

    def read():
        assert_matches(CODES, hashstore.open(unwritable, readonly=True)[NAME], loaded[1])
        with pytest.raises(hashstore.StorageError, match="Permission denied"):
            hashstore.open(unwritable)[NAME].add(1, key=-1)

    as_stranger(read)


def test_immutable_changes_no_file(loaded, store):
    store.close()
    (generation_of(store.path) / LOCK_FILE).unlink()
    (store.path / ".scrap-0").mkdir()
    before = {path: path.stat().st_mtime_ns for path in store.path.rglob("*")}

    with hashstore.open(store.path, immutable=True) as frozen:
        assert_matches(CODES, frozen[NAME], loaded[1])

    assert {path: path.stat().st_mtime_ns for path in store.path.rglob("*")} == before


def test_a_reader_without_locks_notices_that_a_writer_reused_its_pages(tmp_path, monkeypatch):
    """It reads as on a read-only mount, and is paused in the middle of a search."""
    codes = np.random.default_rng(0).integers(0, 256, (9, 5000, 8), np.uint8)
    with hashstore.open(tmp_path) as store:
        store.codes("c", 64).add_many(codes[0])
    run, pauses = answer_size.within_memory, iter([codes[1:]])

    def write(batches):
        with hashstore.open(tmp_path) as store:
            for batch in batches:
                store["c"].add_many(batch)

    def paused(*arguments):
        for batches in pauses:
            in_child(functools.partial(write, batches))
        return run(*arguments)

    def read():
        monkeypatch.setattr(answer_size, "within_memory", paused)
        with hashstore.open(tmp_path, immutable=True) as store:
            found = store["c"].search_many(codes[0], radius=0, method="mih", threads=1)
        assert found.keys.tolist() == list(range(5000))

    in_child(read)
