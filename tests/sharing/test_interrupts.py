"""Ctrl-C leaves nothing held and nothing half done."""

import contextlib
import gc
import random
import signal
import sys

import pytest
from faults.subjects import CODES, NAME, SUBJECTS, add, assert_matches, contents
from sharing.processes import in_child, needs_signals
from sharing.test_lmdb import pinned_reads

import hashstore


def interrupts(work):
    """Interrupts `work` at each place in turn where Python would: on entering a function, and
    after calling a built-in one. Yields while the exception is being handled."""
    struck, outside = set(), sys._getframe()

    def profile(frame, event, argument):
        if event in ("call", "c_return"):
            place = 0
            while frame and frame is not outside:
                place, frame = hash((place, id(frame.f_code), frame.f_lasti)), frame.f_back
            if place not in struck:
                struck.add(place)
                raise KeyboardInterrupt

    while True:
        known = len(struck)
        try:
            sys.setprofile(profile)
            work()
            sys.setprofile(None)
        except KeyboardInterrupt:
            yield
        if len(struck) == known:
            return


WRITES = ("add", "replace", "delete", "batch", "checkpoint", "transaction")


@pytest.mark.parametrize(
    ("kind", "write"),
    [*(("codes", write) for write in WRITES), ("vectors", "replace"), ("objects", "replace")],
)
def test_ctrl_c_at_each_call_of_a_write_holds_nothing_and_loses_no_later_one(
    memory_path, kind, write
):
    subject = SUBJECTS[kind]

    def interrupt_everywhere():
        sys.unraisablehook = lambda _: None  # Python drops an interrupt that lands in a finalizer.
        index = subject.open(hashstore.open(memory_path, timeout=1))
        other = hashstore.open(memory_path, readonly=True)[NAME]
        environment = index._files._generation.environment
        item, key = subject.item(0), subject.key(0)

        def in_transaction():
            # Nothing can guard the edges of the caller's own `with`, so they are left out.
            profile = sys.getprofile()
            sys.setprofile(None)
            with index.transaction():
                try:
                    sys.setprofile(profile)
                    index.add(item, key, "new", replace=True)
                    index.get(key)
                    index.delete(key)
                    sys.setprofile(None)
                except KeyboardInterrupt as error:
                    caught = error  # The transaction commits whatever is whole.
                else:
                    return
            raise caught

        work = {
            "add": lambda: index.add(item),
            "replace": lambda: index.add(item, key, "new", replace=True),
            "delete": lambda: index.delete(key),
            "batch": lambda: index.add_many([item], [key], ["new"], replace=True),
            "checkpoint": lambda: index.add(item, key, bytes(40_000), replace=True),
        }.get(write, in_transaction)
        for _ in range(3):
            index.add(item, key, "old", replace=True)
            work()
        index.add(item, key, "old", replace=True)
        count = 0
        for count, _ in enumerate(interrupts(work), 1):
            assert (pinned_reads(index), len(environment._writers)) == (0, 0)
            seen = len(index), key in index
            with index.transaction():  # The next writer finds what this handle has just seen.
                assert (len(index), key in index) == seen
            index.add(subject.item(count), key, count, replace=True)
            assert other.get(key).payload == count
            assert len(other) == len(index)
        assert other.check().ok
        return count

    assert in_child(interrupt_everywhere) > 60


@needs_signals
def test_ctrl_c_at_any_moment_leaves_nothing_held_and_nothing_half_done(loaded):
    index, model = loaded

    def interrupt_often():
        rng, current = random.Random(0), model
        assert_matches(CODES, index, model)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for turn in range(300):
            after = current.copy()
            writes = turn % 3 == 0
            if writes:
                add(CODES, after, [turn % 60], replace=True)
            with contextlib.suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-5, 2e-3))
                if writes:
                    add(CODES, index, [turn % 60], replace=True)
                # Bounded, since Python drops an interrupt that lands in a finalizer.
                for _ in range(2000):
                    index._files.snapshot()
                signal.setitimer(signal.ITIMER_REAL, 0)
            gc.collect(1)
            assert pinned_reads(index) == 0
            if writes:
                with index.transaction():
                    if contents(CODES, index) != list(current.items.items()):
                        current = after
        assert_matches(CODES, index, current)

    in_child(interrupt_often)
