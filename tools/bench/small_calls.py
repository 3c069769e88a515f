"""One add, delete or look-up at a time, beside sqlite3 on the same disk.

sqlite3 runs in WAL mode with `synchronous=FULL`, on a table with the key as its primary key. Both
sides get a string key, a 64-bit code and a small dict, and they take turns in short rounds. Means
include the building of segments and both sides' checkpoints.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import itertools
import multiprocessing
import sqlite3
import statistics
import tempfile
import threading
import time
from pathlib import Path

import msgpack
import numpy as np
from common import figure, note, print_machine, print_table, seconds

import hashstore

ROUND = 250
ORDERED = ", keys in order"
_rng = np.random.default_rng(0)


def records(count: int) -> list[tuple[int, str, dict]]:
    """Codes are signed, as sqlite3 needs them. Keys come in no order."""
    codes, names = _rng.integers(-(2**63), 2**63, (2, count)).tolist()
    return [
        (code, f"uploads/{name % 2**64:016x}.jpg", {"user": name % 1000, "type": "image/jpeg"})
        for code, name in zip(codes, names, strict=True)
    ]


class Sqlite:
    """The calls of an index that are timed."""

    def __init__(self, path: Path) -> None:
        self.execute = sqlite3.connect(path, isolation_level=None).cursor().execute
        self.execute("PRAGMA journal_mode=WAL")
        self.execute("PRAGMA synchronous=FULL")
        self.execute("CREATE TABLE t (key TEXT PRIMARY KEY, code INTEGER, payload BLOB)")
        self.pack = msgpack.Packer().pack

    def add(self, code, key, payload):
        self.execute("INSERT INTO t VALUES (?, ?, ?)", (key, code, self.pack(payload)))

    def delete(self, key):
        return self.execute("DELETE FROM t WHERE key = ?", (key,)).rowcount == 1

    def get(self, key):
        code, payload = self.execute("SELECT code, payload FROM t WHERE key = ?", (key,)).fetchone()
        return key, code, msgpack.unpackb(payload)

    def __contains__(self, key):
        return self.execute("SELECT 1 FROM t WHERE key = ?", (key,)).fetchone() is not None

    @contextlib.contextmanager
    def transaction(self):
        self.execute("BEGIN")
        yield
        self.execute("COMMIT")


def in_turns(works: list, inputs: list[list], length: int = ROUND) -> list[np.ndarray]:
    """The seconds of each call of each work, on its own inputs."""
    times: list[list[float]] = [[] for _ in works]
    turns, clock = list(zip(works, inputs, times, strict=True)), time.perf_counter
    for start in range(0, len(inputs[0]), length):
        for work, own, taken in turns:
            for arguments in own[start : start + length]:
                began = clock()
                work(*arguments)
                taken.append(clock() - began)
        turns.reverse()
    return [np.array(taken) for taken in times]


def add_all(target, rows) -> None:
    for row in rows:
        target.add(*row)


def add_together(target, rows) -> None:
    with target.transaction():
        add_all(target, rows)


def add_in_threads(index, count: int, workers: int) -> float:
    rows = records(count)
    threads = [
        threading.Thread(target=add_all, args=(index, rows[i::workers])) for i in range(workers)
    ]
    return seconds(lambda: ([t.start() for t in threads], [t.join() for t in threads]))


def add_in_processes(index, count: int, workers: int) -> float:
    forking, rows = multiprocessing.get_context("fork"), records(count + workers)
    gate = forking.Barrier(workers + 1)

    def work(own):
        index.add(*own[0])  # Opens the index again after the fork.
        gate.wait()
        add_all(index, own[1:])
        gate.wait()

    processes = [forking.Process(target=work, args=(rows[i::workers],)) for i in range(workers)]
    for process in processes:
        process.start()
    gate.wait()
    taken = seconds(gate.wait)
    for process in processes:
        process.join()
    return taken


def beside_a_writer(index, queries: list, rounds: int = 5) -> tuple[float, float]:
    """The median search while another process commits 100 times a second, and while it does not."""
    forking = multiprocessing.get_context("fork")
    is_busy, has_ended = forking.Value("b", 0, lock=False), forking.Value("b", 0, lock=False)

    rows = records(10_000)

    def write():
        for tick, row in enumerate(rows, int(time.monotonic() * 100) + 1):
            time.sleep(max(tick / 100 - time.monotonic(), 0))
            if has_ended.value:
                return
            if is_busy.value:
                index.add(*row)

    (writer := forking.Process(target=write, daemon=True)).start()
    time.sleep(0.5)
    times: list[list[float]] = [[], []]
    for is_busy.value in (1, 0) * rounds:
        end, before = time.monotonic() + 0.4, len(index)
        for (query,) in itertools.takewhile(
            lambda _: time.monotonic() < end, itertools.cycle(queries)
        ):
            began = time.perf_counter()
            index.search(query, radius=4, payloads=True)
            times[is_busy.value].append(time.perf_counter() - began)
        assert not is_busy.value or len(index) - before > 30
    has_ended.value = 1
    writer.join()
    return statistics.median(times[1]), statistics.median(times[0])


def measure(folder: Path, stored: int, calls: int) -> None:
    store, peer = hashstore.open(folder / "store"), Sqlite(folder / "peer.db")
    index, automatic = store.codes("keyed", 64), store.codes("automatic", 64)
    rows, table = records(stored), []
    if stored:
        index.add_many(*zip(*rows, strict=True))
        add_together(peer, rows)

    def report(work: str, ours: float, beside: str, theirs: float, target: str = "") -> None:
        times = (figure(ours * 1e6), f"{beside}: {figure(theirs * 1e6)}")
        table.append((work, *times, f"{ours / theirs:.2f}", target))
        note(" | ".join(table[-1]))

    rows += (new := records(calls))
    gc.freeze()  # Or the collector would walk this script's own records during some timed call.
    adds, theirs = in_turns([index.add, peer.add], [new, new])
    report("Durable `add`", adds.mean(), "sqlite3", theirs.mean(), "2")
    report("Its 99.9th percentile", np.quantile(adds, 0.999), "sqlite3", np.quantile(theirs, 0.999))
    report("Its worst", adds.max(), "sqlite3", theirs.max())

    chosen = [rows[i] for i in _rng.integers(len(rows), size=20 * calls).tolist()]
    keys = [(key,) for _, key, _ in chosen]
    assert all(index.get(key).payload == peer.get(key)[2] for (key,) in keys[:100])
    ours, theirs = in_turns([index.get, peer.get], [keys, keys])
    report("`get`", ours.mean(), "sqlite3", theirs.mean(), "3")
    keys = [(key if number % 2 else key + "?",) for number, (key,) in enumerate(keys)]
    ours, theirs = in_turns([index.__contains__, peer.__contains__], [keys, keys])
    report("`key in index`, half absent", ours.mean(), "sqlite3", theirs.mean(), "3")

    automatic.add_many([code for code, _, _ in rows[:stored]] or [])
    add_all(automatic, [(code,) for code, _, _ in new])  # So that both have the same segments.
    queries = [(code ^ 0b101,) for code, _, _ in chosen]
    assert len(index.search(queries[0][0], radius=4)) == 1
    searches = [
        lambda query: index.search(query, radius=4, payloads=True),
        lambda query: automatic.search(query, radius=4),
    ]
    ours, theirs = in_turns(searches, [queries, queries])
    work = "Radius 4 with string keys and payloads"
    report(work, ours.mean(), "automatic keys, no payloads", theirs.mean(), "2")
    busy, quiet = beside_a_writer(index, queries)
    report("Its median beside 100 commits a second", busy, "quiet", quiet, "2")

    def add_distinct(code, key, payload):
        assert index.add_distinct([code], 4, [key], [payload])[0]

    ours, theirs = in_turns([add_distinct, index.add], [records(calls // 2), records(calls // 2)])
    report("`add_distinct` at radius 4", ours.mean(), "`add`", theirs.mean(), "1.3")

    vectors = store.vectors("vectors", 384)
    embeddings = _rng.standard_normal((calls // 2, 384), np.float32)
    as_vectors = [(v, *row[1:]) for v, row in zip(embeddings, records(calls // 2), strict=True)]
    ours, theirs = in_turns([vectors.add, index.add], [as_vectors, records(calls // 2)])
    report("`add` of 384 floats", ours.mean(), "a code", theirs.mean())

    keys = [(rows[i][1],) for i in _rng.permutation(len(rows))[: calls // 2].tolist()]
    ours, theirs = in_turns([index.delete, peer.delete], [keys, keys])
    report("Durable `delete`", ours.mean(), "sqlite3", theirs.mean(), "2")

    for name, spread, workers, target in (
        ("eight threads", add_in_threads, 8, "0.5"),
        ("four processes", add_in_processes, 4, "1.25"),
    ):
        count = calls // 4
        times = np.sum([[spread(index, count, n) for n in (workers, 1)] for _ in range(4)], axis=0)
        report(f"`add` from {name}", times[0] / 4 / count, "one", times[1] / 4 / count, target)

    numbers = itertools.count()

    def in_order(count: int) -> list[tuple[int, str, dict]]:
        return [(code, f"x/{next(numbers):016x}.jpg", own) for code, _, own in records(count)]

    for size, make, how in ((100, records, ""), (10_000, records, ""), (10_000, in_order, ORDERED)):
        batches = [(make(size),) for _ in range(5 * calls // size or 1)]
        works = [lambda some, side=side: add_together(side, some) for side in (index, peer)]
        ours, theirs = (t.mean() / size for t in in_turns(works, [batches, batches], 1))
        report(f"`add` in a transaction of {size:,}{how}", ours, "sqlite3", theirs, "4")

    assert index.check().ok
    store.close()
    print(f"\nStarting from {stored:,} items")
    print_table(["Work", "µs", "Beside, µs", "Ratio", "At most"], table)


def worst_add(folder: Path) -> None:
    """Brings an index to the eve of the largest merge that single adds start, and then adds."""
    index = hashstore.open(folder / "store").codes("keyed", 64)
    for _ in range(5):
        index.add_many(*zip(*records(690_000), strict=True))
    # Each batch is too small to pay for the merge, so the single adds must.
    index.add_many(*zip(*records(674_000), strict=True))
    before = index.info()
    (adds,) = in_turns([index.add], [records(20_000)])
    after = index.info()
    print(f"\n{before.segments} segments became {after.segments}, at {after.rows:,} rows.")
    print(f"The slowest adds took {np.sort(adds)[:-7:-1].round(3).tolist()} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored", type=int, nargs="*", default=[0, 1_000_000])
    parser.add_argument("--calls", type=int, default=20_000, help="durable adds on each side")
    parser.add_argument("--directory", help="on the disk to measure")
    parser.add_argument("--no-merge", action="store_true", help="skip the largest merge")
    options = parser.parse_args()
    print_machine()
    print(f"SQLite {sqlite3.sqlite_version}")
    with tempfile.TemporaryDirectory(dir=options.directory) as folder:
        # A process loads its kernels once, which is not what is measured.
        with hashstore.open(Path(folder) / "first") as store:
            add_together(store.codes("first", 64), records(5000))
        for stored in options.stored:
            (own := Path(folder) / str(stored)).mkdir()
            measure(own, stored, options.calls)
        if not options.no_merge:
            worst_add(Path(folder))


if __name__ == "__main__":
    main()
