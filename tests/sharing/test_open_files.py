"""Windows does not cut, remove or move files that are in use. On Linux these tests refuse too."""

import contextlib
import errno
import itertools
import mmap
import os
import shutil
import sys
import threading
from pathlib import Path

import pytest
from faults.boundary import Drive, plant, watching, without_scraps
from faults.subjects import (
    CODES,
    NAME,
    add,
    assert_matches,
    assert_no_leftovers,
    filled,
    generation_of,
)
from sharing.processes import Child, Flag

import hashstore
from hashstore.storage import disk, system
from hashstore.storage.opening import LOCK_FILE


def held(path, only_maps=False):
    """Whether this process or a child of it has a file at or under `path` open or mapped."""
    children = "".join(file.read_text() for file in Path("/proc/self/task").glob("*/children"))
    names = []
    for process in ("self", *children.split()):
        with contextlib.suppress(OSError):
            names += Path("/proc", process, "maps").read_text().split()
            if not only_maps:
                names += map(os.path.realpath, Path("/proc", process, "fd").iterdir())
    return any(f"{name}/".startswith(f"{path}/") for name in names)


@pytest.fixture(autouse=True)
def windows_rules(monkeypatch):
    if sys.platform == "win32":
        return
    if sys.platform != "linux":
        pytest.skip("finds open files through /proc")
    from hashstore.storage.system.libc import map_memory

    remove = disk.remove

    def rename(source, target):
        if held(source) or held(target):
            raise PermissionError(errno.EACCES, "in use")
        os.replace(source, target)

    def resize(descriptor, size):
        is_mapped = held(os.readlink(f"/proc/self/fd/{descriptor}"), only_maps=True)
        if not is_mapped or size > os.fstat(descriptor).st_size:
            os.ftruncate(descriptor, size)

    def map_file(descriptor, size):
        assert size <= os.fstat(descriptor).st_size
        return map_memory(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor), size

    for replacement in (rename, resize, map_file):
        monkeypatch.setattr(system, replacement.__name__, replacement)
    monkeypatch.setattr(
        system, "rename_unless_in_use", lambda old, new: not held(old) and not os.replace(old, new)
    )
    monkeypatch.setattr(disk, "remove", lambda path: held(path) or remove(path))


@contextlib.contextmanager
def held_elsewhere(path, afterwards):
    """Another process reads the index, idles during the block, and then calls `afterwards`."""
    holding, resume = Flag(), Flag()

    def hold():
        with hashstore.open(path, readonly=True) as store:
            index = store[NAME]
            list(index.records())
            holding.set()
            resume.wait()
            afterwards(index)

    with Child(hold) as child:
        holding.wait()
        yield
        resume.set()
        child.result()


def generations(path):
    return sorted(path.glob("indexes/*/generation-*"))


def test_a_lone_user_leaves_nothing_behind(loaded, store, tmp_path):
    index, model = loaded
    index.compact()
    assert len(generations(store.path)) == 1
    store.backup(tmp_path / "copy")
    for target in (index, model):
        for number in range(100, 104):
            add(CODES, target, [number])
    CODES.open(store, "other").add(1)
    store.drop("other")
    store.close()

    assert len(os.listdir(store.path / "indexes")) == 1
    assert not [*tmp_path.rglob(".scrap-*"), *tmp_path.rglob("journal.log")]
    with hashstore.open(store.path) as again:
        assert_matches(CODES, again[NAME], model)


def test_an_old_generation_stays_whole_while_it_is_held_and_goes_later(loaded, store, tmp_path):
    index, model = loaded
    index._files.remove_journal()
    old = generation_of(store.path)
    files = sorted(os.listdir(old))
    add(CODES, model, [100])

    with held_elsewhere(store.path, lambda reader: assert_matches(CODES, reader, model)):
        index.compact()
        add(CODES, index, [100])
        store.backup(tmp_path / "copy")
        assert sorted(os.listdir(old)) == files
    store.close()

    assert old != generation_of(store.path)
    with hashstore.open(tmp_path / "copy") as copy:
        assert_matches(CODES, copy[NAME], model)


@pytest.mark.parametrize("made_again", [False, True])
def test_an_index_is_dropped_while_it_is_held(made_again, loaded, store):
    def is_closed(reader):
        with pytest.raises(hashstore.ClosedError, match="dropped"):
            len(reader)

    old = generation_of(store.path)
    with held_elsewhere(store.path, is_closed):
        store.drop(NAME)
        assert old.exists()
        with hashstore.open(store.path) as other:
            assert other.names() == [] and NAME not in other
            with pytest.raises(KeyError):
                other.drop(NAME)
            if made_again:
                other.vectors(NAME, 2).add([1, 2], "new")
    store.close()

    assert_no_leftovers(store.path)
    assert len(os.listdir(store.path / "indexes")) == made_again
    with hashstore.open(store.path) as again:
        assert [list(again[name]) for name in again] == [["new"]] * made_again


def test_losing_power_while_a_held_index_is_dropped_and_made_again(
    memory_path, tiny_segments, monkeypatch
):
    root, trees = memory_path / "root", {}
    with hashstore.open(root / "store") as store:
        old = list(filled(CODES, store)[1].items)

    def note(*_):
        for tree in drive.after_power_loss():
            trees[without_scraps(tree), len(permitted), str(permitted)] = tree, permitted

    with monkeypatch.context() as patch, contextlib.closing(Drive(root)) as drive:
        # The drive's own descriptors would keep every directory where it is.
        patch.setattr(system, "rename", os.replace)
        patch.setattr(system, "rename_unless_in_use", lambda old, new: False)
        with hashstore.open(root / "store") as store, watching(note, drive.sync):
            permitted = [old, None]
            store.drop(NAME)
            permitted = [None, []]
            CODES.open(store)
            permitted = [[]]
            note()

    assert len(trees) > 5
    for tree, permitted in trees.values():
        shutil.rmtree(root)
        plant(tree, root)
        with hashstore.open(root / "store") as store:
            assert (list(store[NAME]) if NAME in store else None) in permitted
        assert_no_leftovers(root / "store")


def test_a_postponed_removal_spares_an_older_copy_that_was_put_back(tmp_path, monkeypatch):
    path = tmp_path / "store"
    with hashstore.open(path) as store:
        store.codes(NAME, 8).add(1, "kept")
    shutil.copytree(path, tmp_path / "copy")
    with monkeypatch.context() as patch, hashstore.open(path) as store:
        patch.setattr(system, "rename_unless_in_use", lambda old, new: False)
        store[NAME].compact()
    assert len(generations(path)) == 2

    shutil.rmtree(path)
    os.rename(tmp_path / "copy", path)

    for _ in range(2):
        with hashstore.open(path) as store:
            assert list(store[NAME]) == ["kept"]


def test_rows_that_cannot_be_cut_off_are_written_over(loaded, store):
    index, model = loaded
    reader = hashstore.open(store.path, readonly=True)[NAME]
    items = generation_of(store.path) / "items.bin"
    with pytest.raises(ZeroDivisionError), index.transaction():
        add(CODES, index, range(200, 260))
        index.search(CODES.item(200))
        raise ZeroDivisionError
    assert items.stat().st_size > index._files.snapshot().array("items").size

    for number in range(100, 112):
        for target in (index, model):
            add(CODES, target, [number])
        assert_matches(CODES, reader, model)


def test_the_next_opening_cuts_off_those_rows_in_spite_of_its_own_maps(loaded, store):
    store.close()
    items = generation_of(store.path) / "items.bin"
    committed = items.read_bytes()
    items.write_bytes(committed + b"unfinished")

    with hashstore.open(store.path) as again:
        assert_matches(CODES, again[NAME], loaded[1])
    assert items.read_bytes() == committed


@pytest.mark.parametrize("call", ["backup", "compact"])
def test_a_failed_copy_is_removed_while_its_error_is_alive(call, loaded, store, tmp_path):
    def fail_once_rows_are_mapped(name):
        if name == "commit" and len(list(tmp_path.rglob("items.bin"))) > 1 and next(commits):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    commits = itertools.count()
    with watching(fail_once_rows_are_mapped), pytest.raises(hashstore.StorageError) as caught:
        store.backup(tmp_path / "copy") if call == "backup" else loaded[0].compact()

    assert caught.value.errno == errno.EIO
    assert list(tmp_path.rglob("items.bin")) == [generation_of(store.path) / "items.bin"]
    assert not (tmp_path / "copy").exists()


def test_a_journal_that_cannot_be_removed_is_not_read_again(loaded, store):
    _, model = loaded
    store.close()
    with hashstore.open(store.path, readonly=True) as reading:
        for first in (100, 110):
            with hashstore.open(store.path) as writing:
                for number in range(first, first + 3):
                    for target in (writing[NAME], model):
                        add(CODES, target, [number])
                assert_matches(CODES, reading[NAME], model)
            assert (generation_of(store.path) / "journal.log").exists()
            with hashstore.open(store.path, immutable=True) as again:
                assert_matches(CODES, again[NAME], model)
    assert_no_leftovers(store.path)


def test_an_empty_store_is_removed_in_spite_of_its_own_lock(tmp_path):
    with hashstore.open(tmp_path) as store:
        CODES.open(store)
        store.drop(NAME)
        store._catalog.remove_if_empty()
    assert os.listdir(tmp_path) == []


def test_the_spare_room_of_a_map_is_not_counted(loaded, store):
    """A process that is killed on Windows leaves it in the file."""
    index, model = loaded
    index._files.remove_journal()
    size = index.info().size_bytes
    store.close()
    data = generation_of(store.path) / "data.mdb"
    os.truncate(data, data.stat().st_size + (8 << 20))

    with hashstore.open(store.path) as again:
        assert again[NAME].info().size_bytes == size < 200_000
        for target in (again[NAME], model):
            add(CODES, target, range(100, 160))
        assert_matches(CODES, again[NAME], model)
    assert sum(file.stat().st_size for file in store.path.rglob("*") if file.is_file()) < 9 << 20


def test_an_empty_store_is_small(store):
    CODES.open(store)
    for most in (1_300_000, 200_000):
        assert sum(file.stat().st_size for file in store.path.rglob("*") if file.is_file()) < most
        store.close()


def test_a_store_may_lie_deep(tmp_path, tiny_segments):
    path = tmp_path.joinpath(*["фото 2024 " + "x" * 60] * 5)
    with hashstore.open(path / "store") as store:
        index, model = filled(CODES, store, name="n" * 100)
        index.compact()
        store.backup(path / "copy")
        assert store.path == path / "store"
    with hashstore.open(path / "copy") as copy:
        assert_matches(CODES, copy["n" * 100], model)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows lets a reader keep others out")
@pytest.mark.parametrize("name", ["hashstore.txt", "current", "data.mdb", LOCK_FILE, "items.bin"])
def test_a_scanner_that_holds_a_file_for_a_moment_fails_nothing(name, loaded, store):
    import _winapi

    def scan():
        (file,) = store.path.rglob(name)
        sharing = 1 if name == "current" else 0  # Readers may pass, but not its replacement.
        handle = _winapi.CreateFile(str(file), _winapi.GENERIC_READ, sharing, 0, 3, 0, 0)
        threading.Timer(0.5, _winapi.CloseHandle, [handle]).start()

    _, model = loaded
    store.close()
    scan()
    with hashstore.open(store.path) as again:
        again[NAME].compact()
        assert_matches(CODES, again[NAME], model)
