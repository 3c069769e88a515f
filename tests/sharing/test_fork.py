"""A forked child neither hangs nor harms its parent, whatever the parent was doing."""

import os
import threading

import pytest
from faults.subjects import CODES, NAME, add, assert_answers, assert_matches, contents
from sharing.processes import PATIENCE, Child, Flag, in_child, in_thread, needs_fork

import hashstore
from hashstore import forking
from hashstore.storage.files import Pin

pytestmark = needs_fork


def test_fork_while_other_threads_search_write_and_compact(loaded, store):
    index, model = loaded
    busy = CODES.open(store, "busy")
    stop = threading.Event()

    def repeat(call):
        while not stop.is_set():
            call()

    def use(number):
        assert_answers(CODES, index, model)
        index.search_many([CODES.item(1)] * 64, threads=2)
        busy.add(number, key=-number)
        assert busy.search(number, 1, among=[-number])[0].distance == 0
        store.close()

    calls = [
        lambda: assert_answers(CODES, index, model),
        lambda: index.search_many([CODES.item(1)] * 64, threads=2),
        lambda: busy.add_many([1, 2, 3], [1, 2, 3], replace=True),
        busy.compact,
    ]
    threads = [in_thread(repeat, call) for call in calls]
    try:
        for number in range(1, 16):
            in_child(use, number)
    finally:
        stop.set()
        for thread in threads:
            thread.result(PATIENCE)

    assert sorted(busy) == [*range(-15, 0), 1, 2, 3]
    assert_matches(CODES, index, model)


@pytest.mark.parametrize("own_thread", [True, False])
def test_a_child_leaves_its_parents_snapshot_pinned(own_thread, loaded, store):
    index, model = loaded
    reading = Pin(index._files)
    snapshot = reading.__enter__() if own_thread else in_thread(reading.__enter__).result()
    tables = [table.words for segment in snapshot.segments for table in segment.tables]
    copies = [words.tobytes() for words in tables]
    lmdb = index._files._generation.environment._lmdb
    slots = lmdb.readers()
    assert str(os.getpid()) in slots

    def leave():
        reading.__exit__()
        assert_answers(CODES, index, model)
        store.close()

    in_child(leave)

    assert lmdb.readers() == slots
    for start in range(100, 400, 30):
        for target in (index, model):
            add(CODES, target, range(start, start + 30))
    assert [words.tobytes() for words in tables] == copies
    reading.__exit__()
    assert_matches(CODES, index, model)


def test_a_transaction_stays_with_the_parent(loaded):
    index, model = loaded
    block = index.transaction()

    def leave_the_block():
        assert contents(CODES, index) == list(model.items.items())
        with pytest.raises(hashstore.ClosedError, match="stays with the process"):
            block.__exit__(None, None, None)

    with block:
        add(CODES, index, [100])
        in_child(leave_the_block)
        add(CODES, index, [101])

    add(CODES, model, [100, 101])
    assert_matches(CODES, index, model)


def test_a_child_does_not_keep_the_lock_of_a_killed_parent(loaded):
    index, model = loaded
    forked, done = Flag(), Flag()

    def linger():
        forked.set()
        done.wait()

    def write():
        with index.transaction():
            add(CODES, index, [100])
            Child(linger)
            done.wait()

    try:
        with Child(write):
            forked.wait()
        for target in (index, model):
            add(CODES, target, [101])
    finally:
        done.set()
    assert_matches(CODES, index, model)


def test_a_handle_idle_since_the_fork_follows_many_compactions(loaded, store):
    index, model = loaded
    go = Flag()

    def wake():
        go.wait()
        with hashstore.open(store.path) as again:
            others = [again[name] for name in again.names()]
            assert_matches(CODES, index, model)
            assert sorted(map(len, others)) == [0] * 6 + [len(model.items)]

    index.compact()
    with Child(wake) as child:
        for number in range(6):
            index.compact()
            CODES.open(store, f"{NAME} {number}")
        go.set()
        child.result()


def test_fork_waits_for_a_kernel_that_is_being_compiled():
    compiling, compiled = threading.Event(), []

    def compile_slowly():
        with forking.LOADING:
            compiling.set()
            threading.Event().wait(0.1)
            compiled.append(True)

    def load_in_a_thread():
        return compiled, in_thread(forking.load, "colorsys").result(PATIENCE).__name__

    in_thread(compile_slowly)
    compiling.wait()
    assert in_child(load_in_a_thread) == ([True], "colorsys")
