"""The caller's own code inside a write: generators, asyncio tasks, finalizers and handlers."""

import asyncio
import gc
import os
import subprocess
import sys

import pytest

import hashstore
from hashstore.kinds.codes import kind as code_kind


def test_a_batch_gets_its_own_keys_when_its_generators_write(store, monkeypatch):
    monkeypatch.setattr(code_kind, "_BYTES_PER_PIECE", 32)
    index = store.codes("codes", 64)

    def writing(values):
        for value in values:
            index.add(999, payload="beside")
            yield value

    keys = index.add_many(writing(range(10)), payloads=writing(range(10)))

    assert [index.get(key)[1:] for key in keys] == [(n.to_bytes(8), n) for n in range(10)]
    assert len(index) == 30


def test_a_write_from_inside_any_step_of_another_is_applied_or_refused(memory_path):
    index, acknowledged, refused = hashstore.open(memory_path).codes("codes", 64), {}, 0
    for moment in range(10_000):
        events = iter(range(moment, -1, -1))

        def intrude(frame, event, argument, events=events, moment=moment):
            nonlocal refused
            if next(events, 1) == 0:
                try:
                    acknowledged[index.add(1, f"inner {moment}", moment)] = moment
                except hashstore.BusyError:
                    refused += 1

        sys.setprofile(intrude)
        key = index.add(2, f"outer {moment}", moment)
        sys.setprofile(None)
        acknowledged[key] = moment
        if next(events, None) is not None and moment > 5:
            break

    with hashstore.open(memory_path) as store:
        assert {key: payload for key, _, payload in store["codes"].records()} == acknowledged
        assert store["codes"].check().problems == []
    assert refused > 20 and sum(key.startswith("inner") for key in acknowledged) > 20


def test_a_finalizer_between_the_calls_of_a_transaction_joins_it(store):
    index = store.codes("codes", 64)

    class Entry:
        def __del__(self):
            index.delete("cached")

    index.add(1, "cached")
    entry = Entry()
    entry.itself = entry
    with index.transaction():
        del entry
        gc.collect()
        index.add(2, "new")

    assert list(index) == ["new"]


def test_another_tasks_write_is_refused_and_not_undone_with_a_transaction(store):
    index, seen = store.codes("codes", 64), []

    async def failing(opened, tried):
        with index.transaction():
            index.add(1, "undone")
            opened.set()
            await tried.wait()
            raise LookupError

    async def other(opened, tried):
        await opened.wait()
        try:
            seen.append(list(index))
            index.add(2, "other")
        finally:
            tried.set()

    async def both():
        events = asyncio.Event(), asyncio.Event()
        return await asyncio.gather(failing(*events), other(*events), return_exceptions=True)

    assert list(map(type, asyncio.run(both()))) == [LookupError, hashstore.BusyError]
    assert seen == [[]] and list(index) == []


@pytest.mark.parametrize("fails", [False, True])
def test_tasks_started_inside_a_transaction_join_it(store, fails):
    index = store.codes("codes", 64)

    async def add(number):
        await asyncio.sleep(0)
        index.add(number, number)

    async def all_or_none():
        with index.transaction():
            await asyncio.gather(*map(add, range(3)))
            assert len(index) == 3
            if fails:
                raise LookupError

    try:
        asyncio.run(all_or_none())
    except LookupError:
        assert fails
    assert list(index) == ([] if fails else [0, 1, 2])


FINALIZERS_THAT_CONVERT = """
import contextvars, gc, sys, hashstore
for number in range(8):
    contextvars.ContextVar(str(number)).set([])
index = hashstore.open(sys.argv[1]).vectors("v", 2)
index.add([0, 1])

def call():
    index.search([1, 2], 1)

class Garbage:
    def __init__(self, left):
        self.itself, self.left = self, left

    def __del__(self):
        Garbage(self.left - 1) if self.left else call()

call()
gc.set_threshold(1, 1, 1 << 30)
for moment in range(300):
    Garbage(moment // 3)
    padding = [[] for _ in range(moment % 3)]
    call()
    while gc.collect(1):
        pass
"""


def test_a_finalizer_may_call_while_numpy_changes_its_error_state(tmp_path):
    """Python 3.11 reads freed memory if both change one context."""
    command = [sys.executable, "-c", FINALIZERS_THAT_CONVERT, tmp_path]
    subprocess.run(command, env=os.environ | {"PYTHONMALLOC": "debug"}, check=True)
