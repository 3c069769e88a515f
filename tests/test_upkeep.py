"""Indexes keep themselves fast: inside a write, in the background, and at closing."""

import gc
import logging
import os
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest
from faults.subjects import assert_no_leftovers, generation_of
from sharing.processes import CAN_FORK, PATIENCE, Child, in_child, in_thread

import hashstore
from hashstore.engine.upkeep import due, keeper, merge_policy, segments
from hashstore.interrupts import BACKGROUND, pause_point
from hashstore.kinds.vectors import orders
from hashstore.storage import table_files
from hashstore.storage.environment import Environment
from hashstore.storage.snapshot import NEVER_LATEST

DIM = 96


def topic(count, seed, axes=12):
    """Vectors near a subspace of their own."""
    rng = np.random.default_rng(seed)
    flat = rng.normal(size=(count, axes)) @ np.random.default_rng(seed // 100).normal(
        size=(axes, DIM)
    )
    return (flat + 0.05 * rng.normal(size=flat.shape)).astype(np.float32)


def add_in_batches(index, items, size=250):
    for start in range(0, len(items), size):
        index.add_many(items[start : start + size])


def settled(index):
    if worker := index._engine.keeper._worker:
        worker.join()
    return index.info()


def assert_exact(index, items, queries):
    for query in queries:
        distances = np.linalg.norm(items.astype(np.float64) - query, axis=1)
        assert index.search(query).keys.tolist() == distances.argsort()[:10].tolist()


@pytest.fixture
def small_indexes_pay(monkeypatch):
    monkeypatch.setattr(orders, "PAYING_VALUES", 1 << 19)


@pytest.fixture
def stalled(monkeypatch):
    """Every merge is left to the background, where it waits until this event is set."""
    released, real = threading.Event(), segments.build_segment
    released.began = threading.Event()

    def build_segment(*arguments):
        while threading.get_ident() in BACKGROUND and not released.wait(0.002):
            released.began.set()
            pause_point()
        real(*arguments)

    monkeypatch.setattr(segments, "build_segment", build_segment)
    monkeypatch.setattr(hashstore.CodeIndex._kind_class, "quick_rows", lambda *_: 0)
    yield released
    released.set()


def with_a_merge_under_way(store, stalled):
    index = store.codes("codes", 64)
    add_in_batches(index, np.arange(4250))
    assert stalled.began.wait(PATIENCE)
    return index


@pytest.mark.usefixtures("small_indexes_pay")
def test_a_grown_index_gets_bounds_by_itself_without_a_copy(tmp_path, caplog):
    items, queries = topic(20_000, 0), topic(5, 1)
    with caplog.at_level(logging.INFO, "hashstore"), hashstore.open(tmp_path) as store:
        index, generation = store.vectors("v", DIM), generation_of(tmp_path)
        for stop in range(2000, 20_001, 2000):
            add_in_batches(index, items[stop - 2000 : stop])
            assert_exact(index, items[:stop], queries[:1])

    with hashstore.open(tmp_path, readonly=True) as store:
        index, info = store["v"], store["v"].info()
        assert index.search(queries[0]).stats.method == "bounds"
        assert_exact(index, items, queries)
        assert (info.segments, info.advice, index.check().problems) == (1, (), [])
    assert generation_of(tmp_path) == generation
    assert not list(generation.glob("derived*")) and len(list(generation.glob("*.table"))) == 1
    assert info.size_bytes < 1.25 * items.nbytes
    assert "fit of" in caplog.text


@pytest.mark.usefixtures("small_indexes_pay")
def test_a_bulk_load_returns_ready_and_scan_switches_it_off(store):
    index = store.vectors("v", DIM)
    index.add_many(topic(6000, 0))
    assert index.search(topic(1, 1)[0]).stats.method == "bounds"

    index.tune(method="scan")
    index.add_many(topic(20_000, 2))
    assert (settled(index).tuning, index.search(topic(1, 1)[0]).stats.method) == (None, "scan")


@pytest.mark.usefixtures("small_indexes_pay")
@pytest.mark.parametrize(("seed", "fits"), [(1, 0), (700, 1)])
def test_bounds_are_fitted_again_only_if_new_rows_are_unlike_the_old(store, caplog, seed, fits):
    index = store.vectors("v", DIM)
    index.add_many(topic(24_000, 0))
    with caplog.at_level(logging.INFO, "hashstore"):
        index.add_many(topic(4500, seed))
        settled(index)
    assert caplog.text.count("fit of") == fits


@pytest.mark.parametrize("method", ["cells", "qsrank"])
def test_a_tuning_of_an_empty_index_is_carried_out_as_it_grows(tmp_path, method):
    items, queries = topic(6000, 0), topic(200, 1)
    with hashstore.open(tmp_path) as store:
        index = store.vectors("v", DIM)
        index.tune(recall=0.8, method=method)
        index.add_many(items[:50])
        assert index.search(queries[0], recall=0.8, method=method).stats.method == "scan"
    with hashstore.open(tmp_path) as store:
        add_in_batches(store["v"], items[50:])

    with hashstore.open(tmp_path) as store:
        found, truth = (store["v"].search_many(queries, recall=recall) for recall in (0.8, 1.0))
        assert store["v"].check().problems == []
    assert found.stats.method == method
    assert (
        np.mean([np.isin(a.keys, b.keys).mean() for a, b in zip(found, truth, strict=True)]) > 0.8
    )


def test_writes_and_searches_go_on_beside_a_merge(tmp_path, stalled):
    with hashstore.open(tmp_path, timeout=0) as store:
        index = with_a_merge_under_way(store, stalled)
        index.add_many([1 << 40] * 5000)
        assert (index.info().segments, len(index.search(1 << 40, radius=0))) in [
            (0, 5000),
            (1, 5000),
        ]
        stalled.set()
        for number in range(300):  # With no patience, which its own upkeep must not use up.
            index.add(number)
    with hashstore.open(tmp_path) as store:
        assert store["codes"].info().tail_rows < merge_policy.SHORTEST_SEGMENT


@pytest.mark.parametrize("elsewhere", [False, True])
def test_upkeep_gives_way_to_a_compaction(tmp_path, stalled, elsewhere):
    with hashstore.open(tmp_path, timeout=0) as store:
        index = with_a_merge_under_way(store, stalled)
        if elsewhere:
            script = "import hashstore, sys; hashstore.open(sys.argv[1])['codes'].compact()"
            subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
        else:
            index.compact()
        assert (settled(index).tail_rows, index.check().problems) == (0, [])


@pytest.mark.skipif(not CAN_FORK, reason="needs fork")
def test_a_forked_child_neither_inherits_upkeep_nor_is_blocked_by_it(tmp_path, stalled):
    with hashstore.open(tmp_path) as store:
        index = with_a_merge_under_way(store, stalled)
        assert in_child(lambda: (index.add(7), store.close(), len(BACKGROUND))) == (4250, None, 0)
        stalled.set()
        assert (settled(index).segments, len(index), index.check().problems) == (1, 4251, [])


def test_closing_inside_a_transaction_does_not_wait_for_upkeep(tmp_path, stalled):
    store = hashstore.open(tmp_path)
    index = with_a_merge_under_way(store, stalled)
    with pytest.raises(hashstore.ClosedError), index.transaction():
        store.close()
    index._engine.keeper._worker.join()
    assert not stalled.is_set()


def test_ctrl_c_abandons_the_upkeep_of_closing_and_a_later_writer_takes_it_over(
    tmp_path, monkeypatch
):
    store = hashstore.open(tmp_path)
    index = store.codes("codes", 64)
    for count in (40_000, 4500):
        index.add_many(np.arange(count))

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(segments.SegmentWriter, "publish", interrupted)
        store.close()

    with hashstore.open(tmp_path, timeout=0) as store:
        assert (store["codes"].info().segments, store["codes"].check().problems) == (2, [])
        store["codes"].add_many(np.arange(6000))
    assert hashstore.open(tmp_path)["codes"].info().segments == 1


ABRUPT = """
import sys, threading, numpy as np, hashstore
from hashstore.interrupts import pause_point
from hashstore.engine.upkeep import segments
began = threading.Event()
def for_ever(*_):
    began.set()
    while True:
        pause_point()
segments.build_segment = for_ever
hashstore.CodeIndex._kind_class.quick_rows = lambda *_: 0
index = hashstore.open(sys.argv[1]).codes("codes", 64)
for _ in range(17):
    index.add_many(np.arange(250))
began.wait()
"""


def test_a_program_that_never_closes_is_not_held_up_and_a_later_writer_takes_over(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", ABRUPT, tmp_path], capture_output=True, timeout=PATIENCE
    )
    assert (run.returncode, run.stderr) == (0, b"")

    with hashstore.open(tmp_path) as store:
        assert store["codes"].info().segments == 0
    with hashstore.open(tmp_path) as store:  # Opening and closing alone did nothing.
        assert store["codes"].info().segments == 0
        store["codes"].add(1)
        assert settled(store["codes"]).segments == 1


@pytest.mark.usefixtures("small_indexes_pay")
def test_a_failure_fails_no_write_and_shows_until_upkeep_succeeds(store, monkeypatch, caplog):
    index = store.vectors("v", DIM)

    def no_room(*_):
        raise hashstore.StorageError("No space left on device")

    monkeypatch.setattr(keeper, "SECONDS_AFTER_FAILURE", 0)
    with monkeypatch.context() as patch:
        patch.setattr(table_files, "write", no_room)
        add_in_batches(index, topic(8000, 0))
        assert "fit failed" in settled(index).advice[0] and len(index) == 8000
    assert [record.levelname for record in caplog.records][:1] == ["WARNING"]

    index.add(topic(1, 1)[0])
    assert (settled(index).advice, index.info().tuning["method"]) == ((), "bounds")


def test_an_index_of_any_size_is_compacted_beside_the_writes(store, monkeypatch):
    monkeypatch.setattr(due, "QUICK_BYTES", 1 << 20)
    index = store.codes("codes", 64)
    index.add_many(range(100), payloads=[bytes(20_000)] * 99 + [bytes(20 << 20)])
    index.delete(99)
    added = [index.add(number) for number in range(50)]

    assert index._engine.keeper._worker is not None
    assert (settled(index).deleted_rows, list(index)) == (0, [*range(99), *added])


@pytest.mark.usefixtures("small_indexes_pay")
def test_several_processes_grow_one_index_and_may_be_killed(memory_path):
    items = topic(36_000, 0)
    with hashstore.open(memory_path) as store:
        store.vectors("v", DIM)

    def write(first):
        with hashstore.open(memory_path) as store:
            for start in range(first, first + 12_000, 250):
                store["v"].add_many(items[start : start + 250], range(start, start + 250))
            if not first:  # With whatever upkeep is under way.
                time.sleep(0.01)
                os._exit(0)

    with Child(write, 0) as dying, Child(write, 12_000) as other:
        other.result()
        dying._finish()
    write(24_000)

    assert_no_leftovers(memory_path)
    with hashstore.open(memory_path) as store:
        assert_exact(store["v"], items, topic(3, 1))
        assert (store["v"].info().tuning["method"], store["v"].check().problems) == ("bounds", [])


@pytest.mark.usefixtures("small_indexes_pay")
@pytest.mark.parametrize("damage", ["removed", "cut", "flipped"])
def test_a_damaged_table_file_is_reported_and_rebuilt(tmp_path, damage):
    items = topic(8000, 0)
    with hashstore.open(tmp_path) as store:
        store.vectors("v", DIM).add_many(items)
    (path,) = generation_of(tmp_path).glob("*.table")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.unlink() if damage == "removed" else path.write_bytes(
        data[: 5000 if damage == "cut" else None]
    )

    with hashstore.open(tmp_path) as store:
        (problem,) = store["v"].check().problems
        assert "compact() will rebuild it" in problem
        if damage != "flipped":
            assert_exact(store["v"], items, topic(2, 1))
        store["v"].compact()
        assert store["v"].check().problems == []


def test_a_method_that_an_earlier_fit_chose_is_still_answered(store, monkeypatch):
    index, query = store.vectors("v", DIM), topic(1, 1)[0]
    index.add_many(topic(6000, 0))
    method = index.tune().method
    monkeypatch.setattr(orders, "PAYING_VALUES", 0)
    index.delete_many(range(5900))
    index.add_many(np.zeros((6000, DIM)))  # Bounds cannot tell equal vectors apart.

    assert (method, settled(index).tuning) == ("bounds", None)
    assert index.search(query, method=method) == index.search(query)


def test_waiting_upkeep_lends_no_patience_to_writers_or_to_closing(tmp_path, stalled):
    store, holder = (hashstore.open(tmp_path, timeout=0) for _ in range(2))
    index = with_a_merge_under_way(store, stalled)
    with holder["codes"].transaction():
        stalled.set()
        while not index._files.is_upkeep_waiting():
            time.sleep(0.001)
        with pytest.raises(hashstore.BusyError):
            in_thread(index.add, 1).result(10)
        in_thread(store.close).result(10)


def test_upkeep_first_looks_for_a_commit_that_a_kill_has_hidden(store, monkeypatch):
    index, recoveries = store.codes("codes", 64), []
    index.add(1)
    index._files.snapshot().watch = NEVER_LATEST  # As when LMDB's header is ahead of its readers.
    monkeypatch.setattr(Environment, "recover", lambda self: recoveries.append(self))
    with index._files.maintaining():
        assert recoveries


def test_an_index_that_is_dropped_without_closing_frees_its_files_at_once(tmp_path):
    index = hashstore.open(tmp_path).objects("objects", lambda a, b: abs(a - b))
    index.add_many([1, 2])
    files = weakref.ref(index._files)
    gc.disable()
    try:
        del index
        assert files() is None
    finally:
        gc.enable()


def test_a_few_long_texts_get_a_stored_table(store):
    words = np.random.default_rng(0).integers(10**6, size=(40, 20_000)).astype(str)
    index = store.sets("books", words=5)
    index.add_many([" ".join(book) for book in words])
    assert (settled(index).segments, index.info().tail_rows) == (1, 0)
    assert index.search(" ".join(words[7, :50]), radius=0, measure="containment").keys == [7]
