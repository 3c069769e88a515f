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
# Whole numbers, since a product of floats may be rounded differently on another processor.
embeddings = (
    rng.integers(-9, 10, (6000, 6)) @ rng.integers(-9, 10, (6, 96))
    + rng.integers(-3, 4, (6000, 96))
).astype("f4") / 256
texts = [" ".join(map(str, words)) for words in rng.integers(0, 6, (600, 9))]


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
        for metric in ("cosine", "ip"):
            store.vectors(metric, 96, metric=metric).index_fields("part")
            store[metric].add_many(embeddings, payloads=[{"part": i % 5} for i in range(6000)])
            store[metric].tune(recall=0.8, method="cells")
        store.vectors("graph", 96, approximate=True).add_many([*embeddings, *-embeddings])
        store.sets("texts", words=2).add_many(texts)
        store.codes("sets", 200, metric="tanimoto").add_many(codes[200])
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
    for metric in ("cosine", "ip"):
        show_searches(store[metric], embeddings[:40], method="bounds")
        show_searches(store[metric], embeddings[:40], where={"part": {"$gte": 2}})
        show_searches(store[metric], embeddings[:40], recall=0.8, method="cells")
    show_searches(store["graph"], embeddings[:40] + 1 / 256, recall=0.8, method="graph")
    show_searches(store["texts"], texts[:40], k=7)
    show("text pairs", sorted(store["texts"].pairs(0.5)))
    show("vector pairs", sorted(store["cosine"].pairs(0.01)))
    show_searches(store["sets"], codes[200][:40], k=7)
    show("Tanimoto pairs", sorted(store["sets"].pairs(0.1)))
    show_searches(store.objects("points", manhattan), points[:40], k=1, recall=0.8, method="dbh")
    assert all(store[name].check().ok for name in store.names())
