"""Prints a digest of the answers of every method. `make` first fills the store."""

import hashlib
import sys

import numpy as np
from model import clustered_codes

import hashstore

action, path = sys.argv[1:]
rng = np.random.default_rng(0)
codes = {bits: clustered_codes(5000, bits) for bits in (64, 200)}
vectors = (
    rng.standard_normal((50, 24))[rng.integers(50, size=5000)] + rng.random((5000, 24))
).astype("f4")
points = rng.integers(0, 100, (600, 3)).tolist()


def manhattan(first, second):
    return sum(abs(a - b) for a, b in zip(first, second, strict=True))


def show(label, *arrays):
    print(
        label, hashlib.sha256(b"".join(map(bytes, map(np.ascontiguousarray, arrays)))).hexdigest()
    )


def show_searches(index, queries, **options):
    for found in (index.search_many(queries, **options), index.search(queries[0], **options)):
        show((index.name, options, found.stats.method), found.keys, found.distances)


with hashstore.open(path) as store:
    if action == "make":
        for bits, rows in codes.items():
            store.codes(f"{bits} bits", bits).add_many(rows, rng.permutation(5000))
        store["200 bits"].tune(radius=20, recall=0.8, method="varlen")
        for method in ("qsrank", "lattice"):
            store.vectors(method, 24).add_many(vectors)
            store[method].tune(recall=0.8, method=method)
        store.objects("points", manhattan).add_many(points)
        store.objects("points", manhattan).tune(recall=0.8, k=1, method="dbh", pivots=16)

    for bits, rows in codes.items():
        for method in ("scan", "mih"):
            show_searches(store[f"{bits} bits"], rows[:40], k=7, method=method)
        show("pairs", sorted(store[f"{bits} bits"].pairs(4)))
    show_searches(store["200 bits"], codes[200][:40], radius=20, recall=0.8, method="varlen")
    for method in ("qsrank", "lattice"):
        show_searches(store[method], vectors[:40], method="scan")
        show_searches(store[method], vectors[:40], recall=0.8, method=method)
    show_searches(store.objects("points", manhattan), points[:40], k=1, recall=0.8, method="dbh")
    assert all(store[name].check().ok for name in store.names())
