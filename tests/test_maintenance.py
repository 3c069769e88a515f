"""Compaction, checking and backup. Damage and kills are in faults/."""

import shutil
import threading

import numpy as np
import pytest
from faults.subjects import (
    CODES,
    ENOUGH_TO_TUNE,
    NAME,
    add,
    assert_answers,
    assert_matches,
    assert_no_leftovers,
    contents,
    delete,
    every_subject,
    filled,
)
from model import Model, clustered_codes
from sharing.processes import PATIENCE, Child, Flag, harms_open_files, in_child, in_thread

import hashstore
from hashstore.engine.rows import rows
from hashstore.engine.rows.key_input import Keys
from hashstore.engine.upkeep import rewrite
from hashstore.storage import segment_writer


def bytes_under(path):
    """Without the lock files, whose fixed size would flatter a ratio."""
    files = [file for file in path.rglob("*") if file.is_file() and "lock" not in file.name]
    return sum(file.stat().st_size for file in files)


@every_subject
def test_compact_changes_no_key_order_or_answer(subject, store, tiny_segments):
    index, model = filled(subject, store)
    before = index.info()
    assert before.deleted_rows and before.segments > 1

    index.compact()

    after = index.info()
    assert (after.rows, after.deleted_rows) == (before.rows - before.deleted_rows, 0)
    assert (after.segments, after.tail_rows) == (1, 0)
    assert_matches(subject, index, model)
    assert_no_leftovers(store.path)


def test_compact_remembers_automatic_keys_even_of_an_emptied_index(store):
    index = store.codes(NAME, 64)
    index.delete_many(index.add_many(range(10)))
    index.compact()
    assert (len(index), list(index), index.add(5)) == (0, [], 10)


@pytest.mark.parametrize("keys", ["automatic", "scattered", "text"])
def test_a_compacted_index_is_within_a_tenth_of_a_fresh_load(keys, store, tmp_path):
    rng, codes = np.random.default_rng(0), clustered_codes(40_000, 64)
    names = {
        "automatic": np.arange(len(codes)),
        "scattered": rng.permutation(len(codes)) * 7,
        "text": np.array([f"{number}.jpg" for number in range(len(codes))], object),
    }[keys]
    index = store.codes(NAME, 64)
    for batch in np.split(np.arange(len(codes)), 8):
        index.add_many(codes[batch], None if keys == "automatic" else names[batch])
    live = rng.random(len(codes)) < 0.5
    index.delete_many(names[~live])
    grown = bytes_under(store.path)

    index.compact()

    with hashstore.open(tmp_path / "fresh") as fresh:
        fresh.codes(NAME, 64).add_many(codes[live], names[live])
    assert list(index) == names[live].tolist()
    store.close()  # Until then, on Windows, the data file has room to spare.
    assert bytes_under(store.path) <= 1.1 * bytes_under(fresh.path) < 0.7 * grown


def test_twenty_rounds_of_replacing_everything_do_not_grow_the_index(store):
    index, sizes = store.codes(NAME, 64), []
    for turn in range(20):
        codes = clustered_codes(5000, 64, seed=turn)
        index.add_many(codes, range(5000), [turn] * 5000, replace=True)
        index.compact()
        sizes.append(bytes_under(store.path))

    assert max(sizes) <= sizes[0] + 16  # Counters take a few more bytes as they grow.
    assert [record.item for record in index.records()] == [code.tobytes() for code in codes]


@every_subject
@pytest.mark.parametrize("restless", [False, True], ids=["once", "at every round"])
@pytest.mark.parametrize("tuning", [False, True], ids=["compact", "tune"])
def test_a_rewrite_catches_up_with_writes_made_while_it_copies(
    tuning, restless, subject, store, tiny_segments, monkeypatch
):
    index, model = filled(subject, store, ENOUGH_TO_TUNE)
    other = subject.open(hashstore.open(store.path))
    real, turns = rewrite.Copy.index_tail, iter(range(20 if restless else 2))

    def write_meanwhile(*arguments, **options):
        real(*arguments, **options)
        if (turn := next(turns, None)) is not None:
            for target in (other, model):
                add(subject, target, range(162 + 9 * turn, 171 + 9 * turn))
                add(subject, target, [3 * turn], replace=True)
                delete(subject, target, [40 - turn, 160 + 9 * turn])
            assert_answers(subject, other, model)

    monkeypatch.setattr(rewrite, "_PAGE_ROWS", 4)
    monkeypatch.setattr(rewrite.Copy, "index_tail", write_meanwhile)
    if tuning:
        subject.tune(index)
    else:
        index.compact()

    for handle in (index, other):
        assert_matches(subject, handle, model)


@every_subject
def test_other_processes_keep_writing_through_the_handles_they_hold(subject, store, tiny_segments):
    index, model = filled(subject, store)
    assert_matches(subject, index, model)
    done = Flag()

    def compact_until_done():
        while not done.is_set():
            index.compact()

    def write(target):
        for turn in range(20):
            add(subject, target, range(102 + 3 * turn, 105 + 3 * turn))
            delete(subject, target, [turn, 90 + 3 * turn])

    with Child(compact_until_done) as compactor:
        in_child(write, index)
        done.set()
        compactor.result()
    write(model)
    assert_matches(subject, index, model)


def test_iteration_sees_each_lasting_item_once_across_compactions(store):
    index = store.codes(NAME, 64)
    index.add_many(range(20_000))
    seen = []
    for key in index:
        seen.append(key)
        if key % 5000 == 1:
            index.delete_many(range(key // 5000 * 2 + 2, 20_000, 10))
            index.compact()

    assert seen == sorted(set(seen))
    assert set(index) == {key for key in range(20_000) if key % 2 or key % 10 == 0} <= set(seen)


def test_maintenance_is_refused_inside_a_transaction_and_when_readonly(store):
    index, model = filled(CODES, store)
    with index.transaction():
        for call in (index.compact, lambda: store.drop(NAME)):
            with pytest.raises(hashstore.InputError, match="inside a transaction"):
                call()
    with (
        hashstore.open(store.path, readonly=True) as reader,
        pytest.raises(hashstore.ReadOnlyError),
    ):
        reader[NAME].compact()
    assert_matches(CODES, index, model)


def test_pairs_begun_in_a_transaction_that_changed_nothing_stay_valid(store):
    index = store.codes(NAME, 64)
    index.add_many([0, 1])
    with index.transaction():
        pairs = index.pairs(1)
    assert list(pairs) == [(0, 1, 1)]


def miscount(draft):
    draft.manifest.live_keys += 1


def repeat_a_key(draft):
    new = rows.Rows(1, np.zeros((1, 1), np.uint64), keys=Keys(np.array([CODES.key(1)])))
    rows.append(draft, new)
    draft.manifest.live_keys += 1


def add_a_stray_word(draft):
    draft.append(rows.ITEMS, bytes(8))


@pytest.mark.parametrize(
    ("bug", "complaint"),
    [(miscount, "keys are live"), (repeat_a_key, "stored twice"), (add_a_stray_word, "rows of 8")],
)
def test_check_finds_faults_that_have_good_checksums(bug, complaint, tmp_path):
    with hashstore.open(tmp_path) as store:
        index, _ = filled(CODES, store)
        with index._files.writing() as turn:
            draft = turn.draft
            bug(draft)
        report = index.check()
    assert not report.ok
    assert complaint in str(report)


def test_check_finds_a_table_that_was_built_wrong(store, tiny_segments, monkeypatch):
    real = segment_writer.SegmentWriter.add_table

    def misfile(self, table):
        table.rows[0] ^= 1
        real(self, table)

    with monkeypatch.context() as patch:
        patch.setattr(segment_writer.SegmentWriter, "add_table", misfile)
        index, model = filled(CODES, store)

    problems = index.check().problems
    assert problems and all("does not match the rows" in problem for problem in problems)
    index.compact()
    assert_matches(CODES, index, model)


def test_a_backup_under_load_is_one_moment_of_the_index(store, tmp_path, tiny_segments):
    index, model = filled(CODES, store)
    history, stop, moved_on = [model], threading.Event(), threading.Semaphore(0)

    def write():
        while not stop.is_set():
            turn, after = len(history), history[-1].copy()
            with index.transaction():
                for target in (index, after):
                    add(CODES, target, range(100 + 3 * turn, 103 + 3 * turn))
                    delete(CODES, target, [97 + 3 * turn, 99 + 3 * turn])
            history.append(after)
            moved_on.release()
            if turn % 3 == 0:
                index.compact()

    writer, floors = in_thread(write), []
    try:
        for number in range(5):
            assert moved_on.acquire(timeout=PATIENCE)
            floors.append(len(history) - 1)
            store.backup(tmp_path / f"copy-{number}")
    finally:
        stop.set()
        writer.result(PATIENCE)

    for number, floor in enumerate(floors):
        with hashstore.open(tmp_path / f"copy-{number}") as copy:
            assert_matches(CODES, copy[NAME], *history[floor:])


def test_a_backup_has_every_index_and_nothing_uncommitted(store, tmp_path):
    index, model = filled(CODES, store)
    CODES.open(store, "empty")
    (tmp_path / "copy").mkdir()

    with index.transaction(), hashstore.open(store.path, readonly=True) as reader:
        add(CODES, index, [100])
        store.backup(tmp_path / "copy")
        reader.backup(tmp_path / "deep" / "copy")

    for path in (tmp_path / "copy", tmp_path / "deep" / "copy"):
        with hashstore.open(path) as copy:
            assert copy.names() == ["empty", NAME]
            assert_matches(CODES, copy[NAME], model)
            assert_matches(CODES, copy["empty"], Model())
            add(CODES, copy[NAME], [101])
    assert CODES.key(101) not in dict(contents(CODES, index))


def test_a_backup_overwrites_nothing(store, tmp_path):
    filled(CODES, store)
    store.backup(tmp_path / "earlier")
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder" / "indexes").mkdir(parents=True)
    before = sorted(tmp_path.rglob("*"))

    for name in ("earlier", "file", "folder", "store", "store/inside"):
        with pytest.raises(hashstore.InputError):
            store.backup(tmp_path / name)

    assert sorted(tmp_path.rglob("*")) == before


@harms_open_files
def test_a_store_that_was_removed_is_not_brought_back_by_its_handles(tmp_path):
    with hashstore.open(tmp_path / "store") as store:
        index, _ = filled(CODES, store)
        shutil.rmtree(store.path)
        for call in (lambda: add(CODES, index, [100]), lambda: CODES.open(store, "other")):
            with pytest.raises(hashstore.StorageError):
                call()
    assert not store.path.exists()
