"""Files that were cut short, removed or changed are reported, and never believed."""

import random
import shutil
import tempfile
from pathlib import Path

import lmdb
import pytest
from faults.subjects import (
    CODES,
    ENOUGH_TO_TUNE,
    NAME,
    add,
    assert_matches,
    every_subject,
    every_tuned_subject,
    filled,
    generation_of,
)
from sharing.processes import harms_open_files, in_child

import hashstore
from hashstore.storage import opening

pytestmark = pytest.mark.usefixtures("tiny_segments")

HARMS = {
    "removed": lambda file: file.unlink(),
    "emptied": lambda file: cut(file, 0),
    "halved": lambda file: cut(file, file.stat().st_size // 2),
    "a byte short": lambda file: cut(file, file.stat().st_size - 1),
}


def cut(file, size):
    with open(file, "r+b") as opened:
        opened.truncate(size)


def flip(file, offset, mask=0x10):
    with open(file, "r+b") as opened:
        opened.seek(offset)
        (byte,) = opened.read(1)
        opened.seek(offset)
        opened.write(bytes([byte ^ mask]))


def stocked(subject, path, tuned=False):
    """A closed store with every sort of file, and its model."""
    with hashstore.open(path) as store:
        index, model = filled(subject, store, ENOUGH_TO_TUNE) if tuned else filled(subject, store)
        index.compact()
        if tuned:
            subject.tune(index)
        for target in (index, model):
            add(subject, target, range(162, 174))
            target.add_many([subject.item(199)], [subject.key(199)], ["x" * 40_000])
            target.delete_many([subject.key(163)])
        assert_matches(subject, index, model)
    return model


def data_files(path):
    return sorted(f for f in path.rglob("*") if f.is_file() and "lock" not in f.name)


def stored_values(path):
    """Where LMDB keeps each live value: `{(sub-database, key): (start, stop)}`.

    A value is found by its bytes. Stale copies of it are told apart by changing each in turn.
    """
    file = generation_of(path) / opening.DATA_FILE

    def values():
        with lmdb.open(str(file.parent), readonly=True, lock=False, max_dbs=256) as environment:
            with environment.begin() as transaction:
                found = {(None, key): value for key, value in transaction.cursor()}
                for name in [key for _, key in found if key.startswith((b"table-", b"keys"))]:
                    del found[None, name]
                    database = environment.open_db(name, txn=transaction, create=False)
                    found |= {(name, key): value for key, value in transaction.cursor(database)}
            return found

    spans, data = {}, file.read_bytes()
    for where, value in values().items():
        start = -1
        while where not in spans:
            start = data.index(value, start + 1)
            flip(file, start)
            if values()[where] != value:
                spans[where] = (start, start + len(value))
            flip(file, start)
    del spans[None, b"canary"]
    return file, spans


def problems_of(path):
    try:
        with hashstore.open(path) as store:
            return store[NAME].check().problems
    except hashstore.CorruptionError as error:
        return [str(error)]


@every_subject
def test_a_file_that_is_short_or_missing_is_named(subject, tmp_path):
    stocked(subject, tmp_path / "sound")
    files = [file.relative_to(tmp_path / "sound") for file in data_files(tmp_path / "sound")]
    assert {file.suffix for file in files} == {".txt", "", ".mdb", ".bin", ".sums"}

    def open_each():
        for file in files:
            for harm in HARMS.values():
                for options in ({}, {"readonly": True}, {"immutable": True}):
                    path = Path(tempfile.mkdtemp(dir=tmp_path), "harmed")
                    harm(shutil.copytree(tmp_path / "sound", path) / file)
                    with pytest.raises(hashstore.CorruptionError) as caught:
                        subject.open(hashstore.open(path, **options))
                    assert str(path / file) in str(caught.value)

    in_child(open_each)


@pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)
@harms_open_files
def test_check_and_compact_on_an_open_handle_name_a_short_file(harm, tmp_path):
    stocked(CODES, tmp_path / "sound")

    def use(path, file):
        index = hashstore.open(path)[NAME]
        assert len(list(index.records())) == len(index)
        harm(path / file)
        assert str(path / file) in "".join(index.check().problems)
        with pytest.raises(hashstore.CorruptionError):
            index.compact()
        if file.name in ("data.mdb", "items.bin"):
            with pytest.raises(hashstore.CorruptionError):
                index.add(CODES.item(1), key=-1)

    for number, file in enumerate(data_files(tmp_path / "sound" / "indexes")):
        path = shutil.copytree(tmp_path / "sound", tmp_path / str(number))
        in_child(use, path, file.relative_to(tmp_path / "sound"))


@every_subject
def test_check_finds_a_changed_byte_anywhere(subject, tmp_path):
    path, rng = tmp_path / "store", random.Random(1)
    model = stocked(subject, path)
    lmdb_file, spans = stored_values(path)
    assert {b"manifest", b"segments", b"tombstones-0000000000"} <= {key for _, key in spans}
    places = [(lmdb_file, *span) for span in spans.values()]
    places += [(file, 0, file.stat().st_size) for file in data_files(path) if file != lmdb_file]

    for file, start, stop in places:
        for offset in {start, stop - 1, *rng.choices(range(start, stop), k=2)}:
            if file.suffix == ".txt" and offset == stop - 2:
                continue  # Another digit is another format.
            mask = 1 << rng.randrange(8)
            flip(file, offset, mask)
            assert file.name in "".join(problems_of(path)), (file, offset)
            flip(file, offset, mask)
    with hashstore.open(path) as store:
        assert_matches(subject, subject.open(store), model)


@every_tuned_subject
def test_a_damaged_tuning_is_found_and_tuning_again_replaces_it(subject, tmp_path):
    model = stocked(subject, tmp_path, tuned=True)
    lmdb_file, spans = stored_values(tmp_path)
    flip(lmdb_file, spans[None, b"tuning"][1] - 1)
    with hashstore.open(tmp_path) as store:
        assert ["the tuning" in problem for problem in store[NAME].check().problems] == [True]
        with pytest.raises(hashstore.CorruptionError, match="the tuning"):
            store[NAME].compact()
        subject.tune(subject.open(store))
        assert_matches(subject, subject.open(store), model)


@harms_open_files
def test_check_lists_every_fault(tmp_path):
    stocked(CODES, tmp_path)
    lmdb_file, spans = stored_values(tmp_path)
    tables = [span for (database, _), span in spans.items() if database]
    with hashstore.open(tmp_path) as store:
        index = store[NAME]
        for start, _ in [*tables, spans[None, b"tombstones-0000000000"]]:
            flip(lmdb_file, start)
        flip(lmdb_file.with_name("items.bin"), 0)
        flip(lmdb_file.with_name("records.bin"), 0)
        flip(lmdb_file.with_name("records.bin"), 39_000)
        assert len(index.check().problems) == len(tables) + 4

        for name in ("items.bin", "keys.bin"):
            lmdb_file.with_name(name).unlink()
        assert [" is missing" in problem for problem in index.check().problems] == [True, True]


@every_subject
def test_damaged_tables_are_safe_to_search_and_compact_rebuilds_them(subject, tmp_path):
    path, rng = tmp_path / "store", random.Random(2)
    model = stocked(subject, path, tuned=True)
    lmdb_file, spans = stored_values(path)
    tables = [span for (database, _), span in spans.items() if database]
    assert tables

    def search():
        with hashstore.open(path, readonly=True) as store:
            index = subject.open(store)
            queries = [subject.item(number) for number in range(20)]
            for method in subject.exact_methods:
                index.search_many(queries, 5, method=method, payloads=True)
                index.search_many(queries, radius=5, method=method)
            index.search_many(queries, **subject.approximately)
            assert {key for key in model.items if key in index} <= model.items.keys()

    search()  # Loads the kernels.
    fills = [rng.randbytes, lambda size: b"\xff" * size, bytes]
    fills.append(lambda size: bytes(rng.randrange(90) * (i % 4 == 0) for i in range(size)))
    for fill in fills:
        with open(lmdb_file, "r+b") as file:
            for start, stop in tables:
                file.seek(start)
                file.write(fill(stop - start))
        in_child(search)

    with hashstore.open(path) as store:
        index = subject.open(store)
        assert len(index.check().problems) == len(tables)
        index.compact()
        assert_matches(subject, index, model)


@every_subject
def test_compact_and_backup_refuse_to_bless_damaged_rows(subject, tmp_path):
    model = stocked(subject, tmp_path / "store")
    with hashstore.open(tmp_path / "store") as store:
        index = subject.open(store)
        for file in generation_of(store.path).glob("*.bin"):
            assert_matches(subject, index, model)  # The handle has seen every block sound.
            flip(file, 0)
            with pytest.raises(hashstore.CorruptionError, match=file.name):
                index.compact()
            with pytest.raises(hashstore.CorruptionError, match=file.name):
                store.backup(tmp_path / "copy")
            assert not (tmp_path / "copy").exists()
            assert not index.check().ok
            flip(file, 0)


def test_an_append_does_not_bless_the_damaged_block_that_it_completes(tmp_path):
    with hashstore.open(tmp_path) as store:
        index = store.codes(NAME, 64)
        index.add_many([1, 2, 3])
        flip(generation_of(tmp_path) / "items.bin", 9)
        index.add_many(range(5000))

        assert ["items.bin: bytes 0 to" in problem for problem in index.check().problems] == [True]
        with pytest.raises(hashstore.CorruptionError):
            index.get(1)


@harms_open_files
def test_a_write_is_refused_when_the_data_file_was_replaced(tmp_path):
    stocked(CODES, tmp_path)
    file = generation_of(tmp_path) / "data.mdb"
    with hashstore.open(tmp_path) as store:
        index = store[NAME]
        shutil.copy(file, tmp_path / "restored").replace(file)
        with pytest.raises(hashstore.CorruptionError, match="replaced"):
            index.add(CODES.item(1), key=-1)


@pytest.mark.parametrize("name", ["current", "generation-*/data.mdb", "generation-*/items.bin"])
def test_a_damaged_index_can_be_dropped_and_made_again(name, tmp_path):
    stocked(CODES, tmp_path)
    cut(next(tmp_path.glob(f"indexes/*/{name}")), 5)
    with hashstore.open(tmp_path) as store:
        store.drop(NAME)
        assert store.names() == []
        assert_matches(CODES, *filled(CODES, store))


@harms_open_files
def test_dropping_an_index_with_a_missing_array_closes_other_handles(tmp_path):
    stocked(CODES, tmp_path)
    with hashstore.open(tmp_path) as store, hashstore.open(tmp_path) as other:
        index = other[NAME]
        (generation_of(tmp_path) / "items.bin").unlink()
        store.drop(NAME)
        with pytest.raises(hashstore.ClosedError, match="dropped"):
            len(index)
