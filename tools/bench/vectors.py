"""Vector search beside faiss, rabitqlib and LanceDB, on one thread, and the promise of recall.

    python tools/bench/vectors.py {exact,approximate,promise}... [--data minilm|mpnet|sift]

Queries are held out from the stored vectors. The indexes take turns, and a time is the median of
its rounds. The peers' builds are cached with their times; `--rebuild` makes them again.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["RAYON_NUM_THREADS"] = "1"

import data_sets
import faiss
import numpy as np
from common import figure, note, print_machine, print_table, seconds
from vectors_peers import Builder, K, Peer

import hashstore

DATA = {
    "minilm": (data_sets.minilm_vectors, "cosine"),
    "mpnet": (data_sets.mpnet_vectors, "cosine"),
    "sift": (data_sets.sift_vectors, "l2"),
}
QUERIES, ROUNDS, TARGETS = 1000, 3, (0.9, 0.95, 0.99)
COSINE_RADIUS = 0.1
# A scan is timed on this many queries alone, and on at least this many in a batch.
SCANS_ALONE, SCANS_IN_A_BATCH = 20, 500
# The peers that are slow to answer get fewer queries.
LANCE_QUERIES = 200


class Bench(NamedTuple):
    store: hashstore.Store
    builder: Builder
    queries: np.ndarray
    spare_queries: np.ndarray

    def filled(self, name: str, items: np.ndarray | None = None) -> hashstore.VectorIndex:
        index = self.store.vectors(name, self.queries.shape[1], metric=self.builder.metric)
        index.add_many(self.builder.items if items is None else items)
        return index


def microseconds(jobs: list[tuple[Callable[[], object], int]]) -> np.ndarray:
    """The time of one query in each job, given as a function and the queries that it answers."""
    rounds = [[seconds(work) / count * 1e6 for work, count in jobs] for _ in range(ROUNDS)]
    return np.median(rounds, axis=0)


def alone(search: Callable[[np.ndarray], object], queries: np.ndarray) -> tuple[Callable, int]:
    return lambda: [search(query) for query in queries], len(queries)


def recalls(found: hashstore.BatchHits, truth: hashstore.BatchHits) -> np.ndarray:
    pairs = [(hits, true) for hits, true in zip(found, truth, strict=True) if len(true)]
    return np.array([(a.distances <= b.distances[-1]).sum() / len(b) for a, b in pairs])


def recall_of_rows(bench: Bench, found: np.ndarray, truth: hashstore.BatchHits) -> float:
    """The recall of a peer's rows for the first queries. A tie with the k-th counts."""
    queries, vectors = bench.queries[: len(found), None], bench.builder.items[found].astype(float)
    if bench.builder.metric == "l2":
        distances = np.linalg.norm(vectors - queries, axis=2)
    else:
        distances = 1 - (vectors * queries).sum(axis=2)
    furthest = truth.distances[K - 1 :: K][: len(found), None]
    return float(((distances <= furthest + 1e-6) & (found >= 0)).mean())


def exact(bench: Bench) -> None:
    items, is_cosine = bench.builder.items, bench.builder.metric == "cosine"
    index, flat = bench.filled("exact"), bench.builder.faiss_flat()
    # faiss multiplies matrices, which is much faster, only if a batch has enough values.
    batch_size = max(SCANS_IN_A_BATCH, faiss.cvar.distance_compute_blas_threshold // items.shape[1])
    few, many = bench.queries[:SCANS_ALONE], bench.queries[:batch_size]
    scanned = index.search_many(many, K, method="scan")
    # Descriptors have no natural radius, so theirs is one at which few have a neighbour.
    radius = COSINE_RADIUS if is_cosine else float(np.quantile(scanned.distances[::K], 0.02))
    threshold = 1 - radius if is_cosine else radius**2
    pairs_began = time.perf_counter()
    lefts = np.concatenate([chunk[0] for chunk in index.pairs(radius, threads=1).chunks()] or [[]])
    joining = time.perf_counter() - pairs_began

    assert index.search_many(many, K) == scanned
    assert recall_of_rows(bench, flat.search(many, K)[1], scanned) > 0.999
    share = items[:batch_size]
    ends, _, rights = flat.range_search(share, threshold)
    their_pairs = np.sum(rights > np.repeat(np.arange(len(share)), np.diff(ends).astype(int)))
    own_pairs = np.sum(lefts < len(share))
    assert abs(their_pairs - own_pairs) <= 1 + own_pairs // 100  # faiss rounds to float32.

    within = f"within {'cosine ' * is_cosine}{threshold if is_cosine else radius:.3g}"
    races = {
        "Ten nearest, one call": (
            alone(partial(index.search, k=K), bench.queries[:200]),
            alone(lambda query: flat.search(query[None], K), few),
        ),
        "Ten nearest, in a batch": (
            (lambda: index.search_many(many, K, threads=1), len(many)),
            (lambda: flat.search(many, K), len(many)),
        ),
        f"All {within}, one call": (
            alone(partial(index.search, radius=radius), bench.queries[:200]),
            alone(lambda query: flat.range_search(query[None], threshold), few),
        ),
    }
    jobs = [job for race in races.values() for job in race]
    *times, ranging = microseconds(
        [*jobs, (lambda: flat.range_search(share, threshold), len(share))]
    )
    rows = list(zip(races, times[::2], times[1::2], strict=True))
    rows.append((f"All pairs {within}, for each vector", joining / len(items) * 1e6, ranging))
    print_table(
        ["Exact search", "hashstore, µs", "faiss Flat, µs", "Times as fast"],
        ([name, figure(ours), figure(peer), figure(peer / ours)] for name, ours, peer in rows),
    )
    print(
        f"\nThe {len(lefts):,} pairs took {figure(joining)} s; "
        f"faiss's time is scaled from {len(share)} vectors."
    )
    bench.store.drop("exact")


def least_setting(peer: Peer, recall_at: Callable[[int], float], recall: float) -> int:
    """In hindsight, and to within 3%. It is the peer's highest if none reaches the recall."""
    low, high = 0, 1
    while high < peer.most and recall_at(high) < recall:
        low, high = high, min(2 * high, peer.most)
    while high - low > max(1, 0.03 * high) and recall_at(high) >= recall:
        middle = (low + high) // 2
        low, high = (middle, high) if recall_at(middle) < recall else (low, middle)
    return high


def approximate(bench: Bench, cells: list[int], bits: list[int], others: list[str]) -> None:
    index, queries = bench.filled("approximate"), bench.queries
    builder, ours = bench.builder, []
    ivfs = [builder.rabitq_ivf(count, width) for count in cells for width in bits]
    makers = {"graph": builder.rabitq_graph, "hnsw": builder.faiss_hnsw, "lancedb": builder.lancedb}
    peers = [makers[name]() for name in others]
    truth = index.search_many(queries, K)

    def asked_of(peer: Peer) -> np.ndarray:
        return queries[:LANCE_QUERIES] if peer.name.startswith("LanceDB") else queries

    @cache
    def recall_at(peer: Peer, setting: int) -> float:
        return recall_of_rows(bench, peer.search(asked_of(peer), setting), truth)

    def jobs_of(peer: Peer, setting: int) -> list[tuple[Callable, int]]:
        asked = asked_of(peer)
        one_by_one = alone(lambda query: peer.search(query[None], setting), asked[:500])
        return [(partial(peer.search, asked, setting), len(asked)), one_by_one]

    for target in TARGETS:
        built = seconds(lambda: ours.append(index.tune(recall=target, k=K, method="cells")))
        note(str(ours[-1]))
        many = partial(index.search_many, queries, K, recall=target, threads=1)
        reached = recalls(many(), truth).mean()
        settings = {
            peer: least_setting(peer, partial(recall_at, peer), reached) for peer in ivfs + peers
        }
        # The best IvfIndex is the fastest that reaches our recall, or else the nearest to it.
        best = min(
            ivfs,
            key=lambda peer: (
                max(reached - recall_at(peer, settings[peer]), 0),
                min(seconds(jobs_of(peer, settings[peer])[0][0]) for _ in range(2)),
            ),
        )
        jobs = [
            (many, len(queries)),
            alone(partial(index.search, k=K, recall=target), queries[:500]),
        ]
        entries = [(f"hashstore {ours[-1].method}", reached, built)]
        for peer in [best, *peers]:
            jobs += jobs_of(peer, settings[peer])
            name = f"{peer.name}, {peer.knob}={settings[peer]}"
            entries.append((name, recall_at(peer, settings[peer]), peer.build_seconds))
        times = microseconds(jobs).reshape(-1, 2)
        header = [f"recall={target}", "Recall", "µs in a batch", "µs alone", "Seconds to build"]
        print_table(
            [*header, "Times hashstore's, in a batch", "Alone"],
            (
                [name, f"{recall:.3f}", *map(figure, [*own, taken, *own / times[0]])]
                for (name, recall, taken), own in zip(entries, times, strict=True)
            ),
        )
    bench.store.drop("approximate")


def promise(bench: Bench, methods: list[str]) -> None:
    """Prints the share missed over the share allowed, with its standard error."""
    (items, more), queries = np.array_split(bench.builder.items, 2), bench.queries
    targets = (0.8, 0.9, 0.95)

    def misses(index: hashstore.VectorIndex, goal: dict[str, Any]) -> list[str]:
        cells, truth = [], index.search_many(queries, **goal)
        for target in targets:
            found = index.search_many(queries, recall=target, **goal)
            each = (1 - recalls(found, truth)) / (1 - target)
            exactly = " (exact)" * (found.stats.method in ("scan", "bounds"))
            cells.append(f"{each.mean():.2f} ± {each.std() / len(each) ** 0.5:.2f}{exactly}")
        return cells

    rows = []
    for method in methods:
        for by in ("k", "radius"):
            index = bench.filled("promise", items)
            usual = np.median(index.search_many(queries[:200], K).distances[K - 1 :: K])
            goal = {by: K if by == "k" else float(f"{0.9 * usual:.3g}")}
            tune = partial(index.tune, recall=max(targets), method=method, **goal)
            label = [method, f"{by}={goal[by]:g}"]
            tune(queries=bench.spare_queries)
            rows.append([*label, "given queries", *misses(index, goal)])
            tune()
            rows.append([*label, "stored vectors", *misses(index, goal)])
            for piece in np.array_split(more, 7):
                index.add_many(piece)
            rows.append([*label, "stored vectors, then doubled", *misses(index, goal)])
            note(str(rows[-3:]))
            bench.store.drop("promise")
    print_table(
        ["Method", "Search", "Tuned on", *(f"Missed ÷ allowed, {t}" for t in targets)], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["exact", "approximate", "promise"])
    parser.add_argument("--data", choices=DATA, default="minilm")
    parser.add_argument("--rows", type=int, default=1_000_000, help="the most to store")
    parser.add_argument("--cells", type=int, nargs="+", help="for IvfIndex; 2, 4 and 8 √rows")
    parser.add_argument("--bits", type=int, nargs="+", default=[5, 7, 32], help="for IvfIndex")
    parser.add_argument("--others", nargs="*", choices=["graph", "hnsw", "lancedb"])
    parser.add_argument("--methods", nargs="+", default=["cells"], help="for promise")
    parser.add_argument("--rebuild", action="store_true", help="ignore the peers' cached builds")
    arguments = parser.parse_args()
    make, metric = DATA[arguments.data]
    data = make()
    items = np.ascontiguousarray(data.items[: arguments.rows], np.float32)
    queries = np.ascontiguousarray(data.queries[: 3 * QUERIES], np.float32)
    cells = arguments.cells or [2 ** round(np.log2(len(items)) / 2 + more) for more in (1, 2, 3)]
    others = ["graph", "hnsw", "lancedb"] if arguments.others is None else arguments.others
    faiss.omp_set_num_threads(1)
    print_machine("faiss-cpu", "rabitqlib", "lancedb")
    print(f"\n{arguments.data}: {len(items):,} vectors of {items.shape[1]} dimensions, {metric}")
    with tempfile.TemporaryDirectory() as folder, hashstore.open(Path(folder) / "store") as store:
        builder = Builder(arguments.data, items, metric, arguments.rebuild)
        bench = Bench(store, builder, queries[:QUERIES], queries[QUERIES:])
        bench.filled("kernels", items[:100]).tune(method="bounds")  # Loads them before any timing.
        if "exact" in arguments.parts:
            exact(bench)
        if "approximate" in arguments.parts:
            approximate(bench, cells, arguments.bits, others)
        if "promise" in arguments.parts:
            promise(bench, arguments.methods)


if __name__ == "__main__":
    main()
