"""The boundary between systems, and what macOS and ARM need of it."""

import ast
import errno
import os
import re
import shutil
from pathlib import Path

import pytest
from faults.subjects import CODES, NAME, add, assert_matches, filled
from sharing.processes import Child, die, in_child, module_of_posix
from sharing.test_lmdb import lmdb_of

import hashstore
from hashstore.storage import system
from hashstore.storage.environment import Change
from hashstore.storage.system import ordering

PACKAGE, BOUNDARY = Path(hashstore.__file__).parent, Path(system.__file__).parent


def sources_outside():
    return [file for file in PACKAGE.rglob("*.py") if file.parent != BOUNDARY]


def test_no_other_module_asks_which_system_it_is_on():
    asking = re.compile(
        r"sys\.platform|os\.name\b|platform\.system|register_at_fork|ctypes\.(CDLL|WinDLL)"
        r"|import (fcntl|msvcrt|resource)\b|thread_time|\"/proc"
    )
    found = [file for file in sources_outside() if asking.search(file.read_text("utf-8"))]
    # These two must work before storage is imported, and in a build that has no LMDB.
    assert [file.name for file in found if file.parent.name != "runtime"] == ["forking.py"]


@pytest.mark.parametrize("side", ["posix", "windows"])
def test_each_side_has_every_name_that_is_used(side):
    used = {
        node.attr
        for file in sources_outside()
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "system"
    }
    defined = {
        getattr(node, "id", None) or getattr(node, "name", None)
        for node in ast.walk(ast.parse((BOUNDARY / f"{side}.py").read_bytes()))
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.alias)
        or isinstance(getattr(node, "ctx", None), ast.Store)
    }
    assert len(used) > 25 and used - defined == set()


@pytest.mark.parametrize(("code", "syncs"), [(None, 0), (errno.ENOTSUP, 1), (errno.EIO, 0)])
def test_a_full_sync_falls_back_only_where_it_is_not_offered(code, syncs, monkeypatch):
    fcntl, plain = module_of_posix("fcntl"), []

    def full_sync(descriptor, command):
        if code:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", plain.append)
    if code == errno.EIO:
        with pytest.raises(OSError):
            system.sync_to_drive(7)
    else:
        system.sync_to_drive(7)
    assert plain == [7] * syncs


def test_commits_are_seen_through_fenced_reads(store, tiny_segments, monkeypatch):
    monkeypatch.setattr(system, "ordered", ordering.fenced)
    index, model = filled(CODES, store)
    reader = hashstore.open(store.path, readonly=True)[NAME]
    for number in range(100, 112):
        for target in (index, model):
            add(CODES, target, [number])
        assert_matches(CODES, reader, model)
        snapshot = reader._files.snapshot()
        assert {type(snapshot.watch), type(snapshot.journal.words)} == {ordering._Fenced}


@pytest.fixture
def with_semaphores(loaded):
    if not hasattr(lmdb_of(loaded[0]), "_readers"):
        pytest.skip("needs LMDB as on macOS; on Linux, build it with CFLAGS=-DMDB_USE_POSIX_SEM")
    return loaded


@pytest.mark.parametrize("semaphore", ["_readers", "_writers"])
@pytest.mark.parametrize("next_call", ["open", "read", "write"])
def test_a_semaphore_whose_holder_was_killed_hangs_nobody(
    semaphore, next_call, with_semaphores, store
):
    index, model = with_semaphores

    def carry_on():
        if next_call == "read":
            index.info()
        elif next_call == "write":
            add(CODES, index, range(100, 120))
        else:
            add(CODES, hashstore.open(store.path)[NAME], range(100, 120))

    def kill_and_carry_on():
        if next_call != "open":
            lmdb_of(index)
        assert Child(lambda: (getattr(lmdb_of(index), semaphore).take_over(), die())).was_killed()
        carry_on()

    in_child(kill_and_carry_on)  # So that a hang is a failure.
    if next_call != "read":
        add(CODES, model, range(100, 120))
    assert_matches(CODES, index, model)


def test_a_commit_that_its_killed_writer_never_announced_is_kept(with_semaphores):
    index, model = with_semaphores

    def commit_and_die():
        with index._files.exclusive() as generation:
            generation.commit(None, [Change(b"late", b"kept")])
            lmdb = lmdb_of(index)
            lmdb._writers.take_over()
            lmdb._guard.header.set_commit(lmdb.info()["last_txnid"] - 1)
            die()

    assert Child(commit_and_die).was_killed()
    with lmdb_of(index).begin() as transaction:
        assert transaction.get(b"late") is None
    for target in (index, model):
        add(CODES, target, range(100, 120))
    with lmdb_of(index).begin() as transaction:
        assert transaction.get(b"late") == b"kept"
    assert_matches(CODES, index, model)


def test_a_copy_of_a_store_leaves_the_originals_semaphores_alone(with_semaphores, store, tmp_path):
    from hashstore.storage.system.libc import libc

    index, model = with_semaphores
    in_child(shutil.copytree, store.path, tmp_path / "copy")
    readers = lmdb_of(index)._readers
    readers.take_over()
    try:
        with hashstore.open(tmp_path / "copy") as copy:
            assert_matches(CODES, copy[NAME], model)
        assert libc.sem_trywait(readers._handle) != 0
    finally:
        readers.give_back()


@pytest.mark.parametrize("statx", ["offered", "refused", "missing"])
def test_a_files_inode_and_size_are_those_of_stat(statx, tmp_path, monkeypatch):
    if statx != "offered":
        stand_in = (lambda *arguments: -1) if statx == "refused" else None
        monkeypatch.setitem(system.inode_and_size.__globals__, "_statx", stand_in)
    (path := tmp_path / "naïve").write_bytes(bytes(70_001))

    assert system.inode_and_size(os.fsencode(path)) == (path.stat().st_ino, 70_001)
    with pytest.raises(FileNotFoundError):
        system.inode_and_size(os.fsencode(tmp_path / "absent"))
