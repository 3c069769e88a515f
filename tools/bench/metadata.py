"""Nested fields beside top-level ones, substrings beside SQLite, and `get_many` beside `get`.

Times are the CPU time of this thread: the least of several turns, in which the sides alternate.
"""

from __future__ import annotations

import argparse
import itertools
import re
import sqlite3
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import figure, print_machine, print_table

import hashstore

CUSTOMERS, NUMBERS = 1000, 1_000_000
_rng = np.random.default_rng(0)


def least_seconds(*works: Callable[[], object], turns: int = 7) -> np.ndarray:
    times = np.empty((turns + 1, len(works)))
    for turn, side in np.ndindex(times.shape):
        began = time.thread_time()
        works[side]()
        times[turn, side] = time.thread_time() - began
    return times[1:].min(axis=0)


def random_codes(count: int) -> np.ndarray:
    return _rng.integers(256, size=(count, 8), dtype=np.uint8)


def nested(store: hashstore.Store, count: int) -> None:
    codes, queries = random_codes(count), random_codes(200)
    columns = (_rng.integers(limit, size=count).tolist() for limit in (CUSTOMERS, NUMBERS))
    flat = [
        {"customer": f"customer-{customer:04d}", "number": number, "lang": "en"}
        for customer, number in zip(*columns, strict=True)
    ]
    sides = {"": flat, "metadata.": [{"metadata": payload} for payload in flat]}

    def load(prefix: str) -> None:
        if f"{prefix}codes" in store:
            store.drop(f"{prefix}codes")
        index = store.codes(f"{prefix}codes", 64)
        index.index_fields(f"{prefix}customer", f"{prefix}number")
        index.add_many(codes, payloads=sides[prefix])

    top, deep = least_seconds(*(lambda p=prefix: load(p) for prefix in sides), turns=2)
    table = [("Bulk load, for each item", figure(top / count * 1e6), figure(deep / count * 1e6))]
    table[0] += (f"{deep / top:.2f}",)
    customers = [f"customer-{number:04d}" for number in _rng.integers(CUSTOMERS, size=len(queries))]
    cases = {
        "0.1%, by customer": ("customer", customers),
        "1%, by `$startswith`": ("customer", [{"$startswith": own[:-1]} for own in customers]),
    }
    for share in (0.1, 0.5):
        width = int(share * NUMBERS)
        lows = _rng.integers(NUMBERS - width, size=len(queries)).tolist()
        cases[f"{share:.0%}, by number"] = ("number", [{"$gte": n, "$lt": n + width} for n in lows])
    calls = {
        "k=10": lambda index, query, where: index.search(query, 10, where=where),
        "radius 4": lambda index, query, where: index.search(query, radius=4, where=where),
        "count": lambda index, query, where: index.count(where),
    }
    for (name, (field, conditions)), (what, call) in itertools.product(
        cases.items(), calls.items()
    ):
        some = list(zip(queries, conditions, strict=True))[: 20 if what == "count" else None]

        def run(prefix: str) -> None:
            index, path = store[f"{prefix}codes"], prefix + field
            for query, condition in some:
                call(index, query, {path: condition})

        top, deep = least_seconds(*(lambda p=prefix: run(p) for prefix in sides)) / len(some) * 1e6
        table.append((f"{what}, {name}", figure(top), figure(deep), f"{deep / top:.2f}"))
    print(f"\n{count:,} 64-bit codes, with two indexed fields")
    print_table(["Work", "Top level, µs", "Nested, µs", "Ratio"], table)


def library_text() -> str:
    """Real text that every machine has: the source of Python's standard library."""
    root = Path(sysconfig.get_path("stdlib"))
    files = sorted(file for file in root.rglob("*.py") if "site-packages" not in file.parts)
    return re.sub(r"\s+", " ", "".join(file.read_text("utf-8", "ignore") for file in files))


def substrings(store: hashstore.Store, folder: Path) -> None:
    text, table = library_text(), []
    for length in (20, 80, 1000):
        starts = range(0, len(text), length)[:500_000]
        texts = [text[start : start + length] for start in starts]
        index = store.codes(f"texts of {length}", 64)
        payloads = [{"number": number, "text": own} for number, own in enumerate(texts)]
        index.add_many(random_codes(len(texts)), payloads=payloads)
        database = sqlite3.connect(folder / f"{length}.sqlite")
        database.execute("pragma mmap_size = 2000000000")
        database.execute("create table t (number integer primary key, text text)")
        database.executemany("insert into t values (?, ?)", enumerate(texts))
        database.commit()
        for part in ("e", "self", "raise ValueError"):

            def ours() -> int:
                return index.count({"text": {"$contains": part}})

            def theirs() -> int:
                query = "select count(*) from t where instr(text, ?)"
                return database.execute(query, [part]).fetchone()[0]

            assert ours() == theirs()
            own, other = least_seconds(ours, theirs, turns=3) / len(texts) * 1e9
            what = f"{len(texts):,} of {length} characters, `{part}` in {ours() / len(texts):.1%}"
            table.append((what, figure(own), figure(other), figure(other / own)))
        database.close()
    print(f"\nCounting texts with a substring, beside `instr` of SQLite {sqlite3.sqlite_version}")
    print_table(["Texts", "`$contains`, ns each", "SQLite", "Speed over SQLite"], table)


def reading(store: hashstore.Store, count: int) -> None:
    payloads = [{"source": f"file-{n // 20}.pdf", "page": n % 20} for n in range(count)]
    vectors, table = _rng.normal(size=(count, 384)).astype(np.float32), []
    for kind, key_of in itertools.product(("codes", "vectors"), (int, "chunk-{}".format)):
        keys, name = list(map(key_of, range(count))), f"{kind} {key_of(0)}"
        index = store.codes(name, 64) if kind == "codes" else store.vectors(name, 384)
        index.add_many(random_codes(count) if kind == "codes" else vectors, keys, payloads)
        index.get_many(keys)  # Checksums are verified once, by whichever side comes first.
        batches = [[keys[n] for n in _rng.integers(count, size=1000)] for _ in range(40)]
        many, loop = least_seconds(
            lambda: index.get_many(batches.pop()),
            lambda: [index.get(key) for key in batches.pop()],
            turns=19,
        )
        what = f"{count:,} {kind}, {type(keys[0]).__name__} keys"
        table.append((what, figure(many * 1e6), figure(loop * 1e6), figure(loop / many)))
    print("\nReading 1,000 random keys")
    print_table(["Index", "`get_many`, µs", "A loop of `get`", "Speed over the loop"], table)


def main() -> None:
    parts = ["nested", "contains", "get_many"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as folder, hashstore.open(Path(folder) / "store") as store:
        works = [
            lambda: nested(store, options.rows),
            lambda: substrings(store, Path(folder)),
            lambda: reading(store, options.rows // 10),
        ]
        for part, work in zip(parts, works, strict=True):
            if options.only in (None, part):
                work()


if __name__ == "__main__":
    main()
