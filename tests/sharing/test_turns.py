"""Readers never wait, writers take turns, and nobody sees half a write."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import pytest
from faults.subjects import (
    CODES,
    NAME,
    SUBJECTS,
    add,
    assert_answers,
    assert_matches,
    delete,
    every_subject,
    filled,
)
from model import Model
from sharing.processes import (
    CAN_FORK,
    PATIENCE,
    Child,
    Flag,
    in_child,
    in_thread,
    needs_fork,
    symlink,
)

import hashstore
from hashstore.storage import disk, journal
from hashstore.storage.environment import Environment
from hashstore.storage.locks import Lock

anywhere = pytest.mark.parametrize("start", [in_thread, Child], ids=["thread", "process"])


@anywhere
def test_a_reader_sees_each_commit_on_its_next_call(start, loaded, store):
    index, model = loaded
    reader = hashstore.open(store.path, readonly=True)[NAME]
    for turn in range(6):
        for change in (
            lambda target, turn=turn: add(CODES, target, range(100 + 9 * turn, 109 + 9 * turn)),
            lambda target, turn=turn: delete(CODES, target, [turn, 100 + turn]),
        ):
            start(change, index).result()
            change(model)
            assert_answers(CODES, reader, model)
        if turn % 2:
            start(index.compact).result()
    assert_matches(CODES, reader, model)


@anywhere
@pytest.mark.parametrize("stage", ["transaction", "journal", "commit"])
def test_a_reader_neither_sees_nor_waits_for_an_unfinished_write(start, stage, loaded, store):
    index, model = loaded
    paused, resume = Flag(), Flag()
    real_apply = Environment._apply

    def pause():
        paused.set()
        resume.wait()

    def apply_slowly(self, environment, changes):
        with environment.begin(write=True):  # Holds LMDB's own writer lock.
            pause()
        real_apply(self, environment, changes)

    def change(target):
        add(CODES, target, [100, 101])
        delete(CODES, target, [0])

    def sync_slowly(file):
        assert file.path.name == journal.JOURNAL_FILE
        pause()

    def write():
        with contextlib.ExitStack() as stack:
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            if stage == "journal":
                patch.setattr(disk.File, "sync", sync_slowly)
            if stage == "commit":
                patch.setattr(journal, "LARGEST_ENTRY", 0)
                patch.setattr(Environment, "_apply", apply_slowly)
            stack.enter_context(index.transaction())
            change(index)
            if stage == "transaction":
                pause()

    writer = start(write)
    try:
        paused.wait()
        assert_matches(CODES, index, model)
        for options in ({"timeout": 10 * PATIENCE}, {"readonly": True}):
            with hashstore.open(store.path, **options) as again:
                assert_matches(CODES, CODES.open(again), model)
        script = f"import hashstore; print(len(hashstore.open({str(store.path)!r})[{NAME!r}]))"
        printed = subprocess.check_output([sys.executable, "-c", script], timeout=PATIENCE)
        assert int(printed) == len(model.items)
    finally:
        resume.set()
    writer.result()
    change(model)
    assert_matches(CODES, index, model)


@anywhere
def test_writers_take_turns_and_lose_no_update(start, loaded, store):
    index, model = loaded
    for target in (index, model):
        target.add_many([CODES.item(0)], [-1], [0])

    def count_up(own_handle):
        mine = hashstore.open(store.path, timeout=PATIENCE)[NAME] if own_handle else index
        for _ in range(15):
            with mine.transaction():
                mine.add(CODES.item(0), -1, mine.get(-1).payload + 1, replace=True)

    for writer in [start(count_up, number % 2) for number in range(4)]:
        writer.result()

    model.add_many([CODES.item(0)], [-1], [60], replace=True)
    assert_matches(CODES, index, model)


@anywhere
def test_a_waiting_writer_gets_busy_error_after_its_timeout(start, loaded, store):
    index, model = loaded

    def write():
        with hashstore.open(store.path, timeout=0.1) as impatient:
            for attempt in (
                lambda: add(CODES, impatient[NAME], [100]),
                impatient[NAME].compact,
                lambda: impatient.drop(NAME),
            ):
                began = time.monotonic()
                with pytest.raises(hashstore.BusyError, match=NAME):
                    attempt()
                assert time.monotonic() - began >= 0.1
            CODES.open(impatient, "other").add(1)  # Each index has its own lock.

    with index.transaction():
        start(write).result()
    assert_matches(CODES, index, model)


def test_a_waiting_writer_answers_ctrl_c(loaded, store):
    index, model = loaded
    interrupted = Flag()

    def write():
        patient = hashstore.open(store.path, timeout=float("inf"))[NAME]
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
            add(CODES, patient, [100])
        interrupted.set()
        add(CODES, patient, [101])

    with index.transaction():
        writer = Child(write)
        interrupted.wait()
    writer.result()
    add(CODES, model, [101])
    assert_matches(CODES, index, model)


def test_several_processes_create_one_store_at_once(loaded, tmp_path):
    for attempt in range(4 if CAN_FORK else 1):
        path, go = tmp_path / f"new-{attempt}" / "deep" / "store", Flag()

        def create(number, path=path, go=go):
            go.wait()
            with hashstore.open(path, timeout=PATIENCE) as store:
                add(CODES, CODES.open(store), [number])

        children = [Child(create, number) for number in range(6)]
        go.set()
        for child in children:
            child.result()

        with hashstore.open(path) as store:
            numbers = {CODES.key(number): number for number in range(6)}
            model = Model()
            add(CODES, model, [numbers.pop(key) for key in store[NAME]])
            assert not numbers
            assert_matches(CODES, store[NAME], model)


@needs_fork
def test_300_reader_processes_are_inside_a_read_at_once(loaded):
    index, model = loaded
    release, (arrivals, arrive) = Flag(), os.pipe()
    real = index._engine.kind.read_items

    def wait_inside(*arguments):
        os.write(arrive, b".")
        release.wait()
        return real(*arguments)

    def read():
        index._engine.kind.read_items = wait_inside
        assert next(index.records()).item == CODES.item(0)
        return len(index), index.search(CODES.item(100), 1, among=[CODES.key(100)])[0].distance

    readers = [Child(read) for _ in range(300)]
    try:
        assert in_thread(lambda: [os.read(arrivals, 1) for _ in readers]).result(PATIENCE)
        for target in (index, model):
            add(CODES, target, range(100, 120))
    finally:
        release.set()
    assert [reader.result() for reader in readers] == [(len(model.items), 0)] * 300
    assert_matches(CODES, index, model)


@pytest.mark.parametrize("method", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_a_pickled_index_works_in_a_pool(method, loaded, store):
    index, model = loaded
    objects = SUBJECTS["objects"]
    points, points_model = filled(objects, store, name="points")
    with multiprocessing.get_context(method).Pool(2) as pool:
        pool.apply_async(index.add, (CODES.item(100), CODES.key(100))).get(PATIENCE)
        model.add_many([CODES.item(100)], [CODES.key(100)])
        checks = [(CODES, index, model), (objects, points, points_model)]
        pool.starmap_async(assert_answers, checks).get(PATIENCE)
    assert_matches(CODES, index, model)


@every_subject
def test_a_pickle_keeps_its_path_and_its_access(subject, store, monkeypatch):
    _, model = filled(subject, store)
    monkeypatch.chdir(store.path.parent)
    pickled = pickle.dumps(subject.open(hashstore.open(store.path.name, readonly=True)))
    monkeypatch.chdir("/")

    assert_matches(subject, pickle.loads(pickled), model)
    with pytest.raises(hashstore.ReadOnlyError):
        add(subject, pickle.loads(pickled), [100])


def test_one_path_opened_twice_closes_separately(loaded, store, tmp_path):
    index, model = loaded
    symlink(tmp_path / "alias", store.path)
    with hashstore.open(tmp_path / "alias") as again:
        for target in (again[NAME], model):
            add(CODES, target, range(100, 110))
        store.close()
        assert_matches(CODES, again[NAME], model)
    with pytest.raises(hashstore.ClosedError):
        len(index)


def test_a_drop_elsewhere_closes_a_handle_even_if_the_name_is_used_again(loaded, store):
    index, _ = loaded

    def recreate():
        store.drop(NAME)
        add(CODES, CODES.open(store), [7])

    in_child(recreate)

    for call in (lambda: len(index), lambda: add(CODES, index, [100])):
        with pytest.raises(hashstore.ClosedError, match="dropped"):
            call()
    assert list(store[NAME]) == [CODES.key(7)]


def test_close_during_other_threads_calls_is_safe(loaded, store):
    model, path = loaded[1], store.path

    def until_closed(call, running):
        with pytest.raises(hashstore.ClosedError):
            while True:
                call()
                running.release()

    def close_under_load():
        for _ in range(8):
            again = hashstore.open(path, timeout=PATIENCE)
            index, running = again[NAME], threading.Semaphore(0)
            calls = [lambda index=index: assert_answers(CODES, index, model)] * 2
            calls += [index.compact, index.check]
            threads = [in_thread(until_closed, call, running) for call in calls]
            for _ in range(12):
                running.acquire()
            again.close()
            for thread in threads:
                thread.result(PATIENCE)

    store.close()
    in_child(close_under_load)


def test_a_search_that_was_under_way_at_close_finishes(loaded, store, monkeypatch):
    index, model = loaded
    expected = index.search(CODES.item(3), 20, method="mih")

    prepare = index._engine.kind.prepare
    monkeypatch.setattr(
        index._engine.kind, "prepare", lambda *given: (store.close(), prepare(*given))[1]
    )

    found = index.search(CODES.item(3), 20, method="mih", exclude=[])

    assert list(found) == list(expected)
    assert len(found) == 20 < len(model.items)


def test_an_index_is_dropped_as_unused_only_if_it_never_had_a_row(store):
    unused, emptied, filling = (CODES.open(store, name) for name in ("a", "b", "c"))
    emptied.delete(emptied.add(1))
    emptied.compact()
    with filling.transaction():
        filling.add(1)
        racing = in_thread(store._catalog.drop_if_unused, filling._files)
        time.sleep(0.05)
    racing.result(PATIENCE)
    for index in (unused, emptied):
        store._catalog.drop_if_unused(index._files)

    assert store.names() == ["b", "c"]
    with pytest.raises(hashstore.ClosedError, match="dropped"):
        unused.add(1)


def test_a_store_is_removed_only_while_empty_and_then_takes_no_index(tmp_path):
    with hashstore.open(tmp_path) as first, hashstore.open(tmp_path) as second:
        CODES.open(second)
        first._catalog.remove_if_empty()
        second.drop(NAME)
        first._catalog.remove_if_empty()
        assert os.listdir(tmp_path) == []
        with pytest.raises(hashstore.StorageError, match="was removed"):
            CODES.open(second)
    with hashstore.open(tmp_path) as again:
        assert_matches(CODES, *filled(CODES, again))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot remove an open file")
def test_a_waiter_does_not_take_a_lock_file_that_was_removed(tmp_path):
    lock = Lock(tmp_path, "a", "someone held it")

    def wait():
        with lock.held(0.3):
            pass

    with contextlib.ExitStack() as first:
        first.enter_context(lock.held(0))
        waiter = in_thread(wait)
        time.sleep(0.05)
        newer = Lock(tmp_path, "b", "someone held it")
        with newer.held(0):
            (tmp_path / "b.lock").replace(tmp_path / "a.lock")
            first.close()
            with pytest.raises(hashstore.BusyError):
                waiter.result(PATIENCE)
