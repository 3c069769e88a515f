"""The work that `start.py` times at each level.

`fill STORE` prints the workloads' names. `time STORE` answers each name with processor seconds.
"""

from __future__ import annotations

import sys
import time
import timeit
from collections.abc import Callable

import numpy as np

import hashstore

rng = np.random.default_rng(0)
SHORT = rng.integers(0, 2**63, 1_000_000)
LONG = rng.integers(0, 256, (300_000, 32), np.uint8)
SPARSE = np.packbits(rng.random((20_000, 2048), np.float32) < 0.03, axis=1)
VECTORS = rng.standard_normal((30_000, 24), np.float32) @ rng.standard_normal((24, 192), np.float32)
VECTORS += rng.standard_normal(VECTORS.shape, np.float32)
METHODS = ("cells", "qsrank", "lattice")


def fill(store: hashstore.Store) -> None:
    store.codes("short", 64).add_many(SHORT)
    store.codes("long", 256).add_many(LONG, payloads=[{"n": i % 100} for i in range(len(LONG))])
    store.codes("sparse", 2048, metric="tanimoto").add_many(SPARSE)
    for method in METHODS:
        index = store.vectors(method, VECTORS.shape[1])
        index.add_many(VECTORS[100:])
        index.tune(recall=0.9, method=method)


def workloads(store: hashstore.Store) -> dict[str, Callable[[], object]]:
    def batch(name: str, queries: np.ndarray, **options: object) -> Callable[[], object]:
        return lambda: store[name].search_many(queries, threads=1, **options)

    def singly(name: str, queries: np.ndarray, **options: object) -> Callable[[], object]:
        index = store[name]
        return lambda: [index.search(query, **options) for query in queries]

    return {
        "64 bits, within 3, single calls": singly("short", SHORT[:2000], radius=3),
        "64 bits, ten nearest by tables": batch("short", SHORT[:50], k=10, method="mih"),
        "64 bits, ten nearest by a scan": batch("short", SHORT[:100], k=10, method="scan"),
        "64 bits, pairs within 2": lambda: list(store["short"].pairs(2, threads=1)),
        "256 bits, within 31": batch("long", LONG[:300], radius=31),
        "256 bits, ten nearest, single calls": singly("long", LONG[:50], k=10),
        "256 bits, ten nearest, in a batch": batch("long", LONG[:100], k=10),
        "Counting by a filter with no index": lambda: store["long"].count(where={"n": {"$lt": 9}}),
        "Tanimoto, ten nearest": batch("sparse", SPARSE[:100], k=10),
        "Vectors by a scan, single calls": singly("cells", VECTORS[:20], k=10, method="scan"),
        "Vectors by a scan, in a batch": batch("cells", VECTORS[:100], k=10, method="scan"),
        "Vectors by bounds": batch("cells", VECTORS[:100], k=10, method="bounds"),
        **{
            f"Vectors by `{method}`": batch(method, VECTORS[:100], k=10, recall=0.9, method=method)
            for method in METHODS
        },
        "Checking 1M codes, which builds their tables": store["short"].check,
    }


def least_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=3))


def main(action: str, path: str) -> None:
    with hashstore.open(path) as store:
        if action == "fill":
            fill(store)
            print(*workloads(store), sep="\n")
        else:
            named = workloads(store)
            for line in sys.stdin:
                print(least_seconds(named[line.strip()]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
