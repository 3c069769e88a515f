"""Races threads on cold snapshots, and interrupts every call with others, for each kind of index.

`stress.py` runs this in a process whose freed memory is overwritten, so that a kernel which reads
it gives a wrong answer. Every answer is compared with one worked out in plain Python.

    python tools/hazards.py races|interruptions ROUNDS SEED DIRECTORY
"""

from __future__ import annotations

import contextlib
import faulthandler
import gc
import itertools
import math
import random
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import hashstore

THREADS, CALLS_PER_THREAD = 6, 3
# Enough that the tail's keys, fields and outlines get tables in memory.
SEGMENT_ROWS, TAIL_ROWS = 300, 1100
FIXED = range(SEGMENT_ROWS + TAIL_ROWS)


def require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def apart(a: float, b: float) -> float:
    return abs(a - b)


class Subject(NamedTuple):
    """A kind of index. The items of different numbers are never equal."""

    open: Callable[[hashstore.Store], Any]
    item: Callable[[int], Any]
    tuning: dict[str, Any]


def scattered(number: int) -> int:
    return number * 0x9E3779B97F4A7C15 % (1 << 64)


def point(number: int) -> list[float]:
    return [float(number), *(math.sin(number * axis) for axis in range(1, 8))]


def sentence(number: int) -> str:
    """It shares some runs of two words with a few others, and one with all."""
    return f"item number {number} of group {number % 50} and {number % 7}"


SUBJECTS = {
    "codes": Subject(lambda store: store.codes("codes", 64), scattered, {}),
    "multi": Subject(lambda store: store.codes("multi", 64, multi=True), scattered, {}),
    "vectors": Subject(lambda store: store.vectors("vectors", 8), point, {"method": "bounds"}),
    "sets": Subject(lambda store: store.sets("sets", words=2), sentence, {}),
    "objects": Subject(
        lambda store: store.objects("objects", apart),
        float,
        {"recall": 0.8, "k": 1, "method": "dbh", "pivots": 4, "levels": 1},
    ),
}


class Calls:
    """Every call of an index, each with a check of its answer.

    The `FIXED` numbers are always stored. Other numbers are used once, and `stored` says what
    became of them; a write that raised leaves no entry.
    """

    def __init__(self, subject: Subject, path: Path) -> None:
        self.subject, self.path, self.item = subject, path, subject.item
        self.stored: dict[int, bool] = {}
        self._unused = itertools.count(len(FIXED))
        with hashstore.open(path) as store:
            self.index = index = subject.open(store)
            index.index_fields("n")
            self._add_many(FIXED[:SEGMENT_ROWS])
            index.tune(**subject.tuning) if subject.tuning else index.compact()
            self._add_many(FIXED[SEGMENT_ROWS:])
        self.reads = [self.get, self.holds, self.search, self.filtered, self.count, self.among]
        self.reads += [self.batch, self.iterate, self.describe]
        self.writes = [self.add, self.replace, self.add_many, self.delete, self.delete_where]
        self.writes += [self.set_payload, self.transaction]
        if hasattr(index, "pairs"):
            self.reads.append(self.groups)
            self.writes.append(self.add_distinct)
        self.rare = [self.compact, self.check]

    def open(self) -> hashstore.Store:
        store = hashstore.open(self.path)
        self.index = self.subject.open(store)
        return store

    def verify(self) -> None:
        """Every acknowledged write is there, in a sound index."""
        with self.open():
            keys = list(self.index)
            require(len(keys) == len(set(keys)) == len(self.index), "a key is stored twice")
            held = set(keys)
            for number, is_stored in (dict.fromkeys(FIXED, True) | self.stored).items():
                require((f"k{number}" in held) == is_stored, f"a write of {number} was lost")
            self.check(0)

    def _add_many(self, numbers: Any, **options: Any) -> None:
        keys, payloads = [f"k{n}" for n in numbers], [{"n": n} for n in numbers]
        found = self.index.add_many(map(self.item, numbers), keys, payloads, **options)
        require(found.tolist() == keys, "add_many gave other keys")

    def _finds(self, hits: Any, n: int) -> None:
        require([hit[:2] for hit in hits] == [(f"k{n}", 0)], f"{n} found {list(hits)}")

    def get(self, n: int) -> None:
        require(self.index.get(f"k{n}").payload == {"n": n}, "get gave another payload")

    def holds(self, n: int) -> None:
        require(f"k{n}" in self.index and "absent" not in self.index, "`in` was wrong")

    def search(self, n: int) -> None:
        self._finds(self.index.search(self.item(n), 1, payloads=True), n)

    def filtered(self, n: int) -> None:
        where = {"n": {"$gte": n % 3 * n // 2, "$lte": n}}
        self._finds(self.index.search(self.item(n), 1, where=where), n)

    def count(self, n: int) -> None:
        require(self.index.count({"n": {"$lte": n}}) == n + 1, "a count was wrong")

    def among(self, n: int) -> None:
        self._finds(self.index.search(self.item(n), radius=0, among=[f"k{n}", "k0"]), n)

    def batch(self, n: int) -> None:
        for hits in self.index.search_many([self.item(n)] * 2, 1, where={"n": n}, threads=1):
            self._finds(hits, n)

    def iterate(self, n: int) -> None:
        # An iterator skips a key that is written again after it began.
        keys = [record.key for record in self.index.records(where={"n": n})]
        require(keys in ([f"k{n}"], []), "records gave other keys")

    def describe(self, n: int) -> None:
        require(min(len(self.index), self.index.info().items) >= len(FIXED), "items are missing")

    def groups(self, n: int) -> None:
        require(not self.index.groups(0, threads=1, involving=[f"k{n}"]), "a false group")

    def add(self, _: int) -> int:
        n = next(self._unused)
        self.index.add(self.item(n), f"k{n}", {"n": n})
        self.stored[n] = True
        return n

    def replace(self, n: int) -> None:
        self.index.add(self.item(n), f"k{n}", {"n": n}, replace=True)

    def add_many(self, _: int) -> None:
        numbers = [next(self._unused) for _ in range(3)]
        self._add_many(numbers)
        self.stored |= dict.fromkeys(numbers, True)

    def delete(self, _: int) -> None:
        self.stored.pop(n := self.add(0))
        require(self.index.delete(f"k{n}"), "delete missed its key")
        self.stored[n] = False

    def delete_where(self, _: int) -> None:
        self.stored.pop(n := self.add(0))
        require(self.index.delete_where({"n": n}) == 1, "delete_where missed its key")
        self.stored[n] = False

    def set_payload(self, n: int) -> None:
        self.index.set_payload(f"k{n}", {"n": n})

    def transaction(self, n: int) -> None:
        new = next(self._unused)
        with self.index.transaction():
            self.index.add(self.item(new), f"k{new}", {"n": new})
            self.search(new)
            self.filtered(n)
        self.stored[new] = True

    def add_distinct(self, n: int) -> None:
        require(not self.index.add_distinct([self.item(n)], 0, ["copy"])[0], "a copy was added")

    def compact(self, _: int) -> None:
        self.index.compact()

    def check(self, _: int) -> None:
        require((report := self.index.check()).ok, str(report))


def race(calls: Calls, rng: random.Random, _: Counter[str]) -> None:
    """Threads make their first calls together, on a store that has just been opened."""
    every = calls.reads * 2 + calls.writes + calls.rare * (rng.random() < 0.1)
    if rng.random() < 0.5:  # They collide most when they make the same call.
        every = [rng.choice(calls.reads + calls.writes)]
    together = threading.Barrier(THREADS)
    plans = [
        [(rng.choice(every), rng.choice(FIXED)) for _ in range(CALLS_PER_THREAD)]
        for _ in range(THREADS)
    ]

    def follow(plan: list[tuple[Any, int]]) -> None:
        together.wait()
        for call, number in plan:
            call(number)

    with calls.open(), ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(follow, plans))


@contextlib.contextmanager
def at_a_call(intrude: Callable[[], None], moment: int) -> Iterator[None]:
    """Where Python would run a signal's handler: on entering a function, or after a built-in."""
    count = itertools.count()

    def profile(frame: Any, event: str, argument: Any) -> None:
        if event in ("call", "c_return") and next(count) == moment:
            intrude()

    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)


@contextlib.contextmanager
def by_a_signal(intrude: Callable[[], None], moment: int) -> Iterator[None]:
    signal.signal(signal.SIGALRM, lambda *_: intrude())
    signal.setitimer(signal.ITIMER_REAL, (moment + 1) * 2e-6)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_IGN)


@contextlib.contextmanager
def by_a_finalizer(intrude: Callable[[], None], moment: int) -> Iterator[None]:
    """Each collection finds one piece of garbage, which leaves the next."""
    left, usual = [moment // 4], gc.get_threshold()

    class Garbage:
        def __init__(self) -> None:
            self.itself = self

        def __del__(self) -> None:
            left[0] -= 1
            if left[0] == -1:
                intrude()
            elif left[0] >= 0:
                Garbage()

    Garbage()
    gc.set_threshold(1, 1, 1 << 30)
    try:
        yield
    finally:
        left[0] = -1
        gc.set_threshold(*usual)


WAYS = [at_a_call, at_a_call, by_a_finalizer, *[by_a_signal] * hasattr(signal, "setitimer")]


def interrupt(calls: Calls, rng: random.Random, outcomes: Counter[str]) -> None:
    """Each call is interrupted by one that reads, writes or closes, and may raise our errors."""
    store, faults = calls.open(), []
    every = calls.reads + calls.writes * 2 + calls.rare * (rng.random() < 0.2)
    for outer in rng.sample(every, len(every)):
        inner = rng.choice([*calls.reads, *calls.writes, *[None] * 2])
        number, was_closed = rng.choice(FIXED), []

        def intrude(inner: Any = inner, number: int = number, was_closed: Any = was_closed) -> None:
            try:
                if inner is None:
                    was_closed.append(True)
                    store.close()  # noqa: B023
                else:
                    inner(number)
                outcomes["interrupting calls that returned"] += 1
            except hashstore.BusyError:
                outcomes["interrupting calls that were refused"] += 1
            except BaseException as error:  # Python would drop one that left a finalizer.
                faults.append(error)

        try:
            with rng.choice(WAYS)(intrude, int(rng.expovariate(1 / rng.choice([30, 200, 600])))):
                outer(rng.choice(FIXED))
        except hashstore.ClosedError:
            require(was_closed, "a store closed by itself")
        if faults:
            raise faults[0]
        if was_closed:
            store.close()
            store = calls.open()
    store.close()


def main(hazard: str, rounds: str, seed: str, directory: str) -> None:
    faulthandler.enable()
    sys.setswitchinterval(1e-6)
    step, rng, outcomes = (
        {"races": race, "interruptions": interrupt}[hazard],
        random.Random(seed),
        Counter(),
    )
    for name, subject in SUBJECTS.items():
        for first in range(0, int(rounds), 100):
            calls = Calls(subject, Path(directory, f"{hazard} {name} {first}"))
            for _ in range(min(int(rounds) - first, 100)):
                faulthandler.dump_traceback_later(300, exit=True)  # A deadlock is a failure too.
                step(calls, rng, outcomes)
            calls.verify()
    faulthandler.cancel_dump_traceback_later()
    print(f"| rounds of {hazard}, for each of {len(SUBJECTS)} kinds | {rounds} |")
    for outcome, count in sorted(outcomes.items()):
        print(f"| {outcome} | {count} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
