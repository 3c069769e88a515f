"""What is not a store, what a name may be, and the stated limits."""

import os

import numpy as np
import pytest
from sharing.processes import symlink

import hashstore
from hashstore.engine.rows import codec
from hashstore.storage import opening


def tree(path):
    return {entry: entry.stat().st_mtime_ns for entry in [path, *path.rglob("*")]}


@pytest.mark.parametrize("entry", ["notes.txt", ".git/HEAD", "data.mdb", "indexes/mine.txt"])
@pytest.mark.parametrize("options", [{}, {"readonly": True}, {"immutable": True}])
def test_a_directory_that_is_not_a_store_is_refused_and_untouched(entry, options, tmp_path):
    (tmp_path / entry).parent.mkdir(exist_ok=True)
    (tmp_path / entry).write_text("mine")
    before = tree(tmp_path)

    with pytest.raises(hashstore.InputError, match="is not a store"):
        hashstore.open(tmp_path, **options)

    assert tree(tmp_path) == before


def test_paths_that_cannot_be_stores_get_our_errors(tmp_path):
    (tmp_path / "file").write_text("mine")
    for path in (tmp_path / "file", "", "a\0b", None, 3):
        with pytest.raises(hashstore.InputError):
            hashstore.open(path)
    for path in (tmp_path / "file" / "below", tmp_path / ("x" * 300)):
        with pytest.raises(hashstore.StorageError):
            hashstore.open(path)
    with pytest.raises(FileNotFoundError, match="no store"):
        hashstore.open(tmp_path / "absent", readonly=True)
    assert sorted(os.listdir(tmp_path)) == ["file"]


def test_a_link_to_itself_cannot_be_a_store(tmp_path):
    symlink(tmp_path / "loop", tmp_path / "loop")
    with pytest.raises(hashstore.StorageError):
        hashstore.open(tmp_path / "loop")
    assert os.listdir(tmp_path) == ["loop"]


@pytest.mark.parametrize("name", ["with space", "ü", "写真 📷", "\udcff"])
def test_a_store_may_have_any_name_that_the_file_system_allows(name, tmp_path):
    try:
        (tmp_path / name).mkdir()
    except OSError:
        pytest.skip("this file system has no such names")
    with hashstore.open(tmp_path / name) as store:
        store.codes("a", 8).add(7)
        assert store["a"].get(0).item == b"\x07"


def test_no_index_name_leaves_the_store_or_collides(store, tmp_path):
    names = ["../x", "..", ".", "/", "a/b", "a\\b", "a\0b", " ", "\n", "CON", ".scrap-0", "\udc80"]
    names += ["photos", "Photos", "PHOTOS", "\u00e9", "e\u0301", "x" * 1024, "x" * 1023 + "y"]
    for number, name in enumerate(names):
        store.codes(name, 8).add(number)

    assert store.names() == sorted(names)
    assert [store[name].get(0).item[0] for name in names] == list(range(len(names)))
    assert os.listdir(tmp_path) == [store.path.name]
    directories = os.listdir(store.path / "indexes")
    assert len({directory.casefold() for directory in directories}) == len(names)
    assert all(directory.isascii() for directory in directories)


@pytest.mark.parametrize("name", ["", "x" * 1025, None, b"a", 1])
def test_what_is_not_a_name_is_refused(name, store):
    for call in (lambda: store.codes(name, 8), lambda: store[name], lambda: store.drop(name)):
        with pytest.raises(hashstore.InputError, match="1 to 1024 characters"):
            call()
    assert name not in store


def test_a_key_may_take_64_kib(store):
    index, longest = store.codes("a", 8), "é" * (32 << 10)
    index.add(1, longest)
    with pytest.raises(hashstore.InputError, match=r"item 1 .*65,537 bytes.*65,536"):
        index.add_many([2, 3], ["fine", longest + "x"])
    assert list(index) == [longest]


def test_integer_keys_have_64_signed_bits(store):
    index, extremes = store.codes("a", 8), [-(1 << 63), (1 << 63) - 1]
    index.add_many([1, 2], extremes)
    for key in (extremes[0] - 1, extremes[1] + 1, None):
        with pytest.raises(hashstore.InputError):
            index.add(3, key)
    index.compact()
    assert list(index) == extremes


def test_a_payload_may_take_256_mib(store):
    index = store.codes("a", 8)
    index.add(1, payload=bytes(8 << 20))
    with pytest.raises(hashstore.InputError, match="256 MiB"):
        index.add(2, payload=np.broadcast_to(np.uint8(0), (1 << 40,)))
    assert [len(record.payload) for record in index.records()] == [8 << 20]


def test_the_limit_on_a_payload_covers_all_its_parts(store, monkeypatch):
    monkeypatch.setattr(codec, "MAX_VALUE_BYTES", 1 << 20)
    index = store.codes("a", 8)
    with pytest.raises(hashstore.InputError, match=r"item 1 .*1 MiB"):
        index.add_many([1, 2], payloads=["fine", ["x" * 1024] * 1024])
    assert len(index) == 0


@pytest.mark.parametrize("wrap", [lambda v: [v], lambda v: (v,), lambda v: {"k": v}])
def test_whatever_nesting_is_accepted_can_be_read_back(wrap, store):
    index, value, accepted = store.codes("a", 8), 7, []
    for depth in range(1, 3000):
        value = wrap(value)
        if depth in (100, 500, 510, 511, 512, 513, 1022, 1023, 1024, 1025, 2999):
            try:
                found = index.get(index.add(1, payload=value)).payload
            except hashstore.InputError as error:
                assert "nested too deeply" in str(error)
                continue
            for _ in range(depth):
                (found,) = found.values() if isinstance(found, dict) else found
            assert found == 7
            accepted.append(depth)
    assert 500 in accepted and 2999 not in accepted
    assert len(index) == len(accepted)


def test_a_payload_that_contains_itself_is_refused(store):
    endless = []
    endless.append(endless)
    with pytest.raises(hashstore.InputError, match="contains itself"):
        store.codes("a", 8).add(1, payload=endless)


def test_codes_have_1_to_16384_bits_and_a_bounded_number_of_tables(store, tiny_segments):
    for bits in (0, -1, 16_385, 1 << 80):
        with pytest.raises(hashstore.InputError, match=r"16,?384"):
            store.codes("a", bits)
    assert store.names() == []

    codes = np.random.default_rng(0).integers(0, 256, (20, 2048), dtype=np.uint8)
    index = store.codes("widest", 16_384)
    index.add_many(codes)
    assert index.search(codes[7], radius=100, method="mih").keys.tolist() == [7]
    assert index.info().tables + 1 < opening.MAX_SUB_DATABASES
