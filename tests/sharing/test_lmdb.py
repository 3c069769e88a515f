"""What LMDB would do if it were left to itself."""

import contextlib
import os
import random
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from faults.subjects import (
    CODES,
    NAME,
    add,
    assert_answers,
    assert_matches,
    delete,
    generation_of,
)
from model import brute_force, clustered_codes
from sharing.processes import (
    PATIENCE,
    Child,
    Flag,
    in_child,
    in_thread,
    module_of_posix,
    needs_fork,
    wait_to_be_killed,
)

import hashstore
from hashstore.storage import journal, opening, system, values
from hashstore.storage.environment import Change, Reader
from hashstore.storage.files import Pin
from hashstore.storage.generation import Generation


def len_of(view):
    return view.manifest.live_keys


def lmdb_of(index):
    index._files.read(len_of)  # A forked child opens LMDB only when it needs to.
    return index._files._generation.environment._lmdb


def pinned_reads(index):
    """How many reader slots, of any process, hold a snapshot."""
    return sum(line.split()[-1].isdigit() for line in lmdb_of(index).readers().splitlines())


def assert_finds(index, codes):
    expected = brute_force(codes, codes[-1], radius=9)
    found = index.search(codes[-1], radius=9, method="mih")
    assert [(hit.key, hit.distance) for hit in found] == expected


def run_python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.check_output(command, text=True, timeout=5 * PATIENCE, **options).split()


def test_an_idle_reader_pins_nothing(loaded):
    index, model = loaded
    half_read = [index.keys(), index.records(), index.pairs(3)]
    for iterator in half_read:
        next(iterator)
    assert_matches(CODES, index, model)
    with pytest.raises(KeyError):
        index.get(-5)
    with pytest.raises(hashstore.InputError):
        index.search("not a code")

    assert pinned_reads(index) == 0
    with Pin(index._files):
        assert pinned_reads(index) == 1


def test_the_slots_of_killed_readers_are_reclaimed(tmp_path, monkeypatch, loaded):
    monkeypatch.setattr(opening, "MAX_READERS", 126)
    index = hashstore.open(tmp_path / "few").codes(NAME, 64)
    slots = lmdb_of(index).max_readers()

    def take_every_slot(taken):
        readings = [Pin(index._files) for _ in range(slots)]
        for reading in readings:
            reading.__enter__()
        taken.set()
        wait_to_be_killed()

    for call in (lambda: list(index), lambda: index.add_many(range(5000))):
        with Child(take_every_slot, taken := Flag()):
            taken.wait()
            with pytest.raises(hashstore.BusyError, match="reads running"):
                list(index)
        call()
        assert pinned_reads(index) == 0


def test_a_writer_clears_what_a_killed_reader_pinned(loaded):
    index, model = loaded

    def read(inside):
        with Pin(index._files):
            inside.set()
            wait_to_be_killed()

    with Child(read, inside := Flag()):
        inside.wait()
    assert pinned_reads(index) == 1
    for target in (index, model):
        add(CODES, target, range(100, 120))  # Enough for a segment, and so a commit in LMDB.
    assert pinned_reads(index) == 0


def test_a_writer_killed_inside_lmdb_blocks_nobody(loaded):
    index, model = loaded

    def write(inside):
        with index._files.exclusive(), lmdb_of(index).begin(write=True) as transaction:
            transaction.delete(b"manifest")
            inside.set()
            wait_to_be_killed()

    with Child(write, inside := Flag()):
        inside.wait()
    for target in (index, model):
        add(CODES, target, [100])
    assert_matches(CODES, index, model)


@pytest.mark.skipif(sys.platform != "linux", reason="knows the layout of the lock file")
def test_a_lock_file_whose_first_user_died_setting_it_up_is_set_up_again(
    loaded, store, monkeypatch
):
    fcntl, (index, model) = module_of_posix("fcntl"), loaded
    index._files.remove_journal()
    monkeypatch.setattr(journal, "LARGEST_ENTRY", -1)  # Each delete is then a commit in LMDB.
    # Commit 0 would be read from the first header page, so make that the stale one.
    for number in range(2 + (lmdb_of(index).info()["last_txnid"] + 1) % 2):
        for target in (index, model):
            delete(CODES, target, [number])
    latest = struct.pack("Q", lmdb_of(index).info()["last_txnid"])
    store.close()

    def wait_like_a_second_opener(waiting):
        with open(generation_of(store.path) / "lock.mdb", "r+b") as file:
            os.pwrite(file.fileno(), bytes(8), file.read(128).index(latest))
            fcntl.lockf(file, fcntl.LOCK_SH, 1)
            waiting.set()
            time.sleep(0.2)

    with Child(wait_like_a_second_opener, waiting := Flag()), hashstore.open(store.path) as again:
        waiting.wait()
        for target in (again[NAME], model):
            add(CODES, target, [100])
        assert_matches(CODES, again[NAME], model)


@pytest.fixture
def small_maps(monkeypatch):
    monkeypatch.setattr(opening, "ROOMY_MAP", 1 << 17)
    monkeypatch.setattr(opening, "TIGHT_MAP", 1 << 17)


def test_the_map_grows_under_readers_here_and_elsewhere(small_maps, loaded, store):
    codes = clustered_codes(60_000, 64)
    index = store.codes("growing", 64)
    index.add_many(codes[:5000])
    first_map, done = lmdb_of(index).info()["map_size"], Flag()
    expected = list(index.search(codes[0], radius=9, method="mih"))

    def read():
        while not done.is_set():
            found = index.search(codes[0], radius=9, method="mih")
            assert [hit for hit in found if hit.key < 5000] == expected
        assert_finds(index, codes)

    readers = [Child(read), in_thread(read)]
    try:
        for start in range(5000, len(codes), 5000):
            (in_child if start % 15_000 == 0 else lambda call, rows: call(rows))(
                index.add_many, codes[start : start + 5000]
            )
    finally:
        done.set()
    for reader in readers:
        reader.result()
    assert index.info().tail_rows == 0
    assert lmdb_of(index).info()["map_size"] > 2 * first_map


def test_a_read_inside_a_read_does_not_wait_for_itself_when_the_map_grows(small_maps, loaded):
    index, _ = loaded
    with Pin(index._files):
        in_child(lambda: index.add_many(np.zeros((50_000, 2), np.uint8)).size)
        with pytest.raises(hashstore.BusyError, match="inside another call"):
            len(index)
    assert len(index) > 50_000


def test_a_store_works_under_a_4_gb_limit_on_address_space(loaded, tmp_path):
    resource = module_of_posix("resource")
    script = """
import sys, numpy, hashstore
store = hashstore.open(sys.argv[1])
indexes = [store.codes(str(number), 64) for number in range(20)]
index = indexes[0]
index.add_many(numpy.arange(1_200_000, dtype=numpy.uint64) * 0x9E3779B97F4A7C15)
index.compact()
print(index.search(0x9E3779B97F4A7C15, 1)[0].key, index.info().tail_rows, index.check().ok)
"""
    limit = (4 << 30, 4 << 30)
    printed = run_python(
        script,
        tmp_path / "limited",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert printed == ["1", "0", "True"]


def test_a_backup_keeps_this_processs_locks_on_the_lock_file(loaded, store, tmp_path):
    fcntl = module_of_posix("fcntl")

    def try_to_lock():
        with open(generation_of(store.path) / "lock.mdb", "r+b") as file, pytest.raises(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)

    store.backup(tmp_path / "copy")
    hashstore.open(store.path)[NAME].check()
    in_child(try_to_lock)


@pytest.mark.parametrize("canary_agrees", [True, False])
def test_tables_are_mapped_if_the_canary_agrees_and_else_copied(canary_agrees, store, monkeypatch):
    if not canary_agrees:
        monkeypatch.setattr(values, "_PAGE_HEADER_BYTES", 24)
    codes = clustered_codes(6000, 64)
    index = store.codes(NAME, 64)
    index.add_many(codes)

    (segment,) = index._files.snapshot().segments
    assert {table.words.flags.writeable for table in segment.tables} == {not canary_agrees}
    assert_finds(index, codes)


def test_small_tables_are_aligned(loaded):
    segments = loaded[0]._files.snapshot().segments
    tables = [table for segment in segments for table in segment.tables]
    assert max(table.words.nbytes for table in tables) < 2000
    assert {table.words.ctypes.data % 4 for table in tables} == {0}


def test_the_environment_cannot_change_lmdbs_file_format(tmp_path):
    script = "import sys, hashstore; hashstore.open(sys.argv[1]).codes('a', 8).add(1)"
    run_python(script, tmp_path, env=os.environ | {"LMDB_DEFAULT_LIB_VERSION": "1"})

    magic, version = struct.unpack_from(
        "<II", (generation_of(tmp_path) / "data.mdb").read_bytes(), 16
    )
    assert (magic, version) == (0xBEEFC0DE, 1)


def test_deleting_many_small_tables_never_makes_the_file_look_truncated(tmp_path):
    """LMDB counts pages that a commit takes and frees again, but does not write them."""
    rng = random.Random(0)
    for count in range(8, 60, 3):
        generation = Generation.create(tmp_path / str(count))
        environment, pin = generation.environment, Reader()
        keys = [b"%08d" % number for number in range(count)]
        generation.commit(None, [Change(key, bytes(900), b"t") for key in keys])
        generation.pin(pin)  # So that new pages come from the end of the file.
        rng.shuffle(keys)
        generation.commit(None, [Change(key, None, b"t") for key in keys])
        spare = environment.data_path.stat().st_size - environment.extent()[1]
        assert spare == 0 if system.MAPS_AHEAD else spare >= 0
        environment.end(pin)
        generation.close()


@pytest.mark.parametrize("stage", ["maps", "_load_segments"])
def test_a_reader_overtaken_by_a_compaction_does_not_take_it_for_damage(
    stage, loaded, store, monkeypatch
):
    index, model = loaded
    reader = hashstore.open(store.path, readonly=True)[NAME]
    for target in (index, model):
        add(CODES, target, range(100, 120))
    real, go = getattr(Generation, stage), Flag()

    def compact_first(*arguments, **options):
        monkeypatch.setattr(Generation, stage, real)
        go.set()
        compactor.result()
        return real(*arguments, **options)

    with Child(lambda: (go.wait(), index.compact())) as compactor:
        monkeypatch.setattr(Generation, stage, compact_first)
        assert len(reader.search(CODES.item(1), 5, method="mih")) == 5
    assert_answers(CODES, reader, model)


@needs_fork
def test_a_new_file_with_a_known_inode_is_another_environment(loaded, store):
    """A forked child holds no file open, so those that it knows can be removed and reused."""
    index, _ = loaded
    known = generation_of(store.path)

    def reuse():
        renamed = known.rename(known.with_name("generation-0"))
        with contextlib.closing(Generation(renamed)) as new:
            assert new.environment is not index._files._generation.environment
        renamed.rename(known)

    in_child(reuse)


def test_closing_lets_go_of_every_file(loaded, store, tmp_path):
    if sys.platform != "linux":
        pytest.skip("needs /proc")

    def held():
        links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        names = links + Path("/proc/self/maps").read_text().splitlines()
        return [name for name in names if str(tmp_path) in name]

    index, model = loaded
    for _ in range(3):
        index.compact()
        assert_matches(CODES, index, model)
    store.backup(tmp_path / "copy")
    assert held()
    current = (str(generation_of(store.path)), str(store.path / "locks"))
    assert [name for name in held() if not any(place in name for place in current)] == []
    store.close()
    assert held() == []


def test_kernels_compile_where_no_cache_folder_is_writable(tmp_path):
    (tmp_path / "lonely.py").write_text(
        "from numba import types\n"
        "from hashstore.kernels.runtime.jit import kernel\n"
        "double = lambda number: 2 * number\n"
        "double = kernel(types.int64(types.int64))(double)\n"
    )
    # A file where each folder would go stops even the superuser.
    (tmp_path / "__pycache__").touch()
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), f"{tmp_path}/__pycache__"
    )
    script = "import sys; sys.path.append(sys.argv[1]); import lonely; print(lonely.double(21))"

    assert run_python(script, tmp_path, env=os.environ | nowhere) == ["42"]
    assert list(tmp_path.rglob("*.kernel")) == []
