"""The claims of the QsRank and query-adaptive LSH papers, on SIFT descriptors. Counts, not times.

    python tools/bench/vectors_papers.py [--rows N]

The baselines need the very codes and cells of an index, so this reads its private tuning.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile

import numpy as np
from common import figure, print_table
from data_sets import sift_vectors

import hashstore
from hashstore.engine.tuning.fitting import stored_tuning
from hashstore.kinds.vectors.model import Model

RECALL, QUERIES, RANKED_QUERIES, SMALL, TABLES = 0.9, 500, 60, 50_000, 64


def tuned(store, name, items, **goal):
    """A new index, its hash functions, and a function that gives the derived rows of vectors."""
    index = store.vectors(name, items.shape[1])
    index.add_many(items)
    index.tune(recall=RECALL, **goal)
    hashing = stored_tuning(index._files.snapshot(), Model.load).approximation.method
    return (
        index,
        hashing,
        lambda vectors, **more: hashing.derive(index._engine.kind.space, vectors, **more),
    )


def candidates_read(store, items, queries):
    """Rows in the buckets that hold 90% of the ten nearest, in each order."""
    index, hashing, derive = tuned(store, "buckets", items, k=10, method="qsrank")
    truth = index.search_many(queries, 10).keys.reshape(-1, 10)
    axes, codes = hashing.sketcher, derive(items).view(np.int64)[:, 0]
    epsilon, rows = index.info().tuning["epsilon"], []
    for bits in sorted({hashing.bucket_bits, 16}):
        buckets = codes & ((1 << bits) - 1)
        sizes = np.bincount(buckets, minlength=1 << bits)
        signs = (np.arange(1 << bits)[:, None] >> np.arange(bits) & 1) * 2.0 - 1
        coordinates = (queries - axes.mean) @ axes.directions[:, :bits]
        penalties = np.arctanh((coordinates / epsilon).clip(-0.999999, 0.999999))
        counts = []
        for weights in (penalties, np.sign(coordinates)):
            read, places = np.zeros(1 << bits), []
            for own, neighbours in zip(weights, truth, strict=True):
                order = np.argsort(-signs @ own, kind="stable")
                read += sizes[order].cumsum() / len(queries)
                places.append(np.argsort(order)[buckets[neighbours]])
            counts.append(read[int(np.quantile(places, RECALL))])
        rows.append([bits, *map(figure, counts), f"{counts[0] / counts[1]:.2f}"])
    print_table(["bucket bits", "candidates, QsRank", "Hamming order", "ratio"], rows)


def average_precision(order, relevant):
    places = np.flatnonzero(np.isin(order, relevant)) + 1
    return (np.arange(1, len(places) + 1) / places).sum() / len(relevant)


def precision(store, items, queries):
    """`rank` uses a bit for each dimension, so short codes come from indexes of the first axes."""
    index, hashing, _ = tuned(store, "whole", items, k=10, method="qsrank")
    radius = float(index.search_many(queries, 50).distances[49::50].mean())
    truth, rows = index.search_many(queries, radius=radius), []
    for bits in (16, 32, 64):
        cut, asked = (
            ((vectors - hashing.sketcher.mean) @ hashing.sketcher.directions[:, :bits]).astype(
                np.float32
            )
            for vectors in (items, queries)
        )
        short, _, derive = tuned(store, f"first {bits}", cut, k=10, method="qsrank")
        codes, scores = derive(cut).view(np.uint64)[:, 0], []
        for query, code, hits in zip(
            asked, derive(asked).view(np.uint64)[:, 0], truth, strict=True
        ):
            if len(hits):
                by_hamming = np.argsort(np.bitwise_count(codes ^ code), kind="stable")
                orders = (short.rank(query, len(items), radius=radius).keys, by_hamming)
                scores.append([average_precision(order, hits.keys) for order in orders])
        rows.append([bits, *(f"{score:.3f}" for score in np.mean(scores, axis=0))])
    print_table(["bits", "mean average precision, QsRank", "Hamming"], rows)


def shortlist(cells, asked, nearest, order):
    """The share of rows listed, and the tables probed, once 90% of queries meet their nearest."""
    met = np.take_along_axis(cells[nearest] == asked, order, axis=1)
    enough = np.logical_or.accumulate(met, axis=1).mean(axis=0) >= RECALL
    if not enough.any():
        return np.inf, 0
    probed, sample = enough.argmax() + 1, cells[:5000].T.copy()
    listed = [
        (sample[tables] == own[tables, None]).any(axis=0).mean()
        for own, tables in zip(asked, order[:, :probed], strict=True)
    ]
    return np.mean(listed), probed


def e2lsh(items, queries, nearest, in_turn):
    """The shortest list over a grid of projections a table and widths, chosen in hindsight."""
    rng, best = np.random.default_rng(0), (np.inf, 0)
    both = np.vstack([items[:5000], items[nearest], queries])
    for count in (6, 8, 10, 12, 16, 20, 24):
        lines = rng.standard_normal((128, TABLES * count), np.float32)
        projected = both @ (lines / np.linalg.norm(lines, axis=0))
        shifts, mixers = rng.random(TABLES * count, np.float32), rng.integers(1 << 40, size=count)
        reached = 0
        for width in (20 * 1.06**step for step in itertools.count()):
            slots = np.floor(projected / np.float32(width) - shifts)[5000:].astype(np.int64)
            near, asked = np.split(slots.reshape(-1, TABLES, count) @ mixers, 2)
            if (near == asked).any(axis=1).mean() < RECALL:
                continue
            slots = np.floor(projected[:5000] / np.float32(width) - shifts).astype(np.int64)
            cells = np.vstack([slots.reshape(-1, TABLES, count) @ mixers, near])
            best = min(best, shortlist(cells, asked, 5000 + np.arange(len(asked)), in_turn))
            if (reached := reached + 1) == 3:
                break
    return best


def lattice_lists(store, items, queries, given):
    rows = []
    for projection in ("pca", "raw"):
        goal = {"k": 1, "method": "lattice", "projection": projection, "queries": given}
        index, hashing, derive = tuned(store, projection, items, **goal)
        nearest = index.search_many(queries, 1).keys
        criteria = np.empty((len(queries), hashing.tables), np.float32)
        cells = hashing.hashes(derive(items))
        asked = hashing.hashes(derive(queries, criteria=criteria))
        in_turn = np.tile(np.arange(hashing.tables), (len(queries), 1))
        for choice, order in (("adaptive", np.argsort(criteria, axis=1)), ("fixed", in_turn)):
            listed = shortlist(cells, asked, nearest, order)
            rows.append((f"E8, {projection}, {choice}", *listed, hashing.tables))
    in_turn = np.tile(np.arange(TABLES), (len(queries), 1))
    rows.append(("E2LSH", *e2lsh(items, queries, nearest, in_turn), TABLES))
    print_table(
        ["method", "shortlist", "tables probed", "tables"],
        [
            [name, f"{share:.2%}" if probed else "90% not reached", probed or "all", tables]
            for name, share, probed, tables in rows
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    data, rows = sift_vectors(), parser.parse_args().rows
    items, queries = data.items[:rows].astype(np.float32), data.queries.astype(np.float32)
    with tempfile.TemporaryDirectory() as folder, hashstore.open(folder) as store:
        lattice_lists(store, items[:SMALL], queries[:QUERIES], queries[QUERIES : 4 * QUERIES])
        candidates_read(store, items, queries[:QUERIES])
        precision(store, items[: 2 * SMALL], queries[:RANKED_QUERIES])


if __name__ == "__main__":
    main()
