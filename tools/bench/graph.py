"""`approximate=True` beside rabitqlib's SymqgIndex and faiss's HNSW, on one thread.

    python tools/bench/graph.py {load,speed,filters,grown,promise,codes}... [--data NAME]

A peer is set in hindsight to the recall that we reach, but to no more than a third of the way from
the asked recall to 1. Queries are held out. The peers' builds are cached with their times.
"""

from __future__ import annotations

import argparse
import os
import resource
import tempfile
import time
from functools import cache, partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import data_sets
import faiss
import numpy as np
from common import directory_bytes, figure, print_machine, print_table, seconds
from growing import by_topic, grown_vectors
from vectors import DATA, Bench, alone, least_setting, microseconds, recall_of_rows, recalls
from vectors_peers import Builder, K, Peer

import hashstore

QUERIES, TOPICS = 1000, 30


def credited(asked: float, reached: float) -> float:
    return min(reached, asked + (1 - asked) / 3)


def beside(index, queries, truth, peer: Peer, recall_at, targets) -> list[list[str]]:
    rows = []
    for target in targets:
        many = partial(index.search_many, queries, K, recall=target, threads=1)
        reached = recalls(many(), truth).mean()
        setting = least_setting(peer, recall_at, credited(target, reached))
        ours, single, theirs, their_single = microseconds(
            [
                (many, len(queries)),
                alone(partial(index.search, k=K, recall=target), queries),
                (partial(peer.search, queries, setting), len(queries)),
                alone(lambda query: peer.search(query[None], setting), queries),
            ]
        )
        times = ours, single, theirs, their_single, theirs / ours, their_single / single
        rows.append([target, f"{reached:.3f}", f"{recall_at(setting):.3f}", *map(figure, times)])
    return rows


def print_beside(title: str, peer: Peer, rows: list[list[str]]) -> None:
    header = [f"{title}: asked", "Recall", "Peer's", "µs in a batch", "Alone", f"{peer.name}, µs"]
    print_table([*header, "Alone", "Times as fast, in a batch", "Alone"], rows)


def speed(bench: Bench, index: hashstore.VectorIndex, plot: str | None) -> None:
    peer, queries = bench.builder.rabitq_graph(), bench.queries
    truth = index.search_many(queries, K)

    @cache
    def recall_at(peer: Peer, setting: int) -> float:
        return recall_of_rows(bench, peer.search(queries, setting), truth)

    rows = beside(index, queries, truth, peer, partial(recall_at, peer), (0.9, 0.95, 0.99))
    print_beside(bench.builder.data_name, peer, rows)
    print(f"\n{peer.name} took {figure(peer.build_seconds)} s to build.")
    if plot is None:
        return
    from matplotlib.figure import Figure

    axes = Figure((6.4, 4), layout="constrained").subplots()
    searches = [
        partial(index.search_many, queries, recall=own, threads=1)
        for own in (0.8, 0.85, 0.9, 0.95, 0.97, 0.99)
    ]
    curves = {"hashstore": [(recalls(search(), truth).mean(), search) for search in searches]}
    for other in (peer, bench.builder.faiss_hnsw()):
        settings = (10, 14, 20, 30, 45, 70, 100, 150, 250)
        curves[other.name] = [
            (recall_at(other, own), partial(other.search, queries, own)) for own in settings
        ]
    for name, points in curves.items():
        rates = 1e6 / microseconds([(search, len(queries)) for _, search in points])
        axes.semilogy([recall for recall, _ in points], rates, "o-", label=name)
    axes.set(
        xlim=(0.8, 1), xlabel="Recall of the ten nearest", ylabel="Queries a second, one thread"
    )
    axes.grid(which="both", alpha=0.3), axes.legend()
    axes.figure.savefig(plot, dpi=110)


def own_speed(index: hashstore.VectorIndex, queries: np.ndarray) -> None:
    """For sizes at which the peer's build would take too long."""
    rows, few = [], queries[:100]
    truth = index.search_many(queries, K)
    for target in (0.9, 0.95, 0.99):
        many = partial(index.search_many, queries, K, recall=target, threads=1)
        reached = recalls(many(), truth).mean()
        one = partial(index.search, k=K, recall=target)
        times = microseconds([(many, len(queries)), alone(one, queries), alone(index.search, few)])
        rows.append([target, f"{reached:.3f}", *map(figure, times)])
    print_table(["Asked", "Recall", "µs in a batch", "Alone", "Exact, alone"], rows)


def filters(index: hashstore.VectorIndex, queries: np.ndarray, topics: np.ndarray) -> None:
    """Every query brings its own filter, as a tenant's would."""
    cases = {
        "Half of the rows": (K, lambda n: {"lot": {"$lt": 50}}),
        "A tenth": (K, lambda n: {"lot": {"$lt": 10}}),
        "A hundredth": (K, lambda n: {"lot": n % 100}),
        "Only other topics": (K, lambda n: {"topic": {"$ne": int(topics[n])}}),
        "No filter, k=100": (100, lambda n: None),
    }
    rows = []
    for name, (k, where) in cases.items():

        def searches(recall: float) -> list[hashstore.Hits]:
            return [index.search(queries[n], k, recall=recall, where=where(n)) for n in range(200)]

        exact, ours = microseconds([(partial(searches, recall), 200) for recall in (1.0, 0.95)])
        reached = recalls(searches(0.95), searches(1.0)).mean()
        rows.append([name, f"{reached:.3f}", *map(figure, (ours, exact, exact / ours))])
    print_table(["recall=0.95, one call", "Recall", "µs", "Exact, µs", "Times as fast"], rows)


def grown(bench: Bench, index: hashstore.VectorIndex, folder: Path) -> None:
    rows = grown_vectors(
        folder, by_topic(bench.builder.items), bench.queries, 0.95, approximate=True
    ).rows("Grown")
    with hashstore.open(folder, readonly=True) as store:
        ours, loaded = (partial(own.search, recall=0.95) for own in (store["v"], index))
        times = microseconds([alone(search, bench.queries) for search in (ours, loaded)])
        found, truth = (store["v"].search_many(bench.queries, recall=own) for own in (0.95, 1.0))
    rows += [["Recall at 0.95", f"{recalls(found, truth).mean():.3f}"]]
    print_table(
        ["Grown 250 at a time", "Figure"],
        [*rows, ["Share of a bulk load's speed", figure(times[1] / times[0])]],
    )


def promise(bench: Bench, stored: np.ndarray, asked: np.ndarray) -> None:
    """A third of the topics are kept out of the index."""
    items = bench.builder.items
    cases = {
        "Stored topics": bench.queries[asked % 3 > 0],
        "New topics": items[stored % 3 == 0][: 3 * QUERIES],
    }
    if bench.builder.data_name == "minilm":
        cases["Questions"] = data_sets.minilm_questions()
    index = bench.store.vectors(
        "part", items.shape[1], metric=bench.builder.metric, approximate=True
    )
    index.add_many(items[stored % 3 > 0])

    def row(name: str, queries: np.ndarray) -> list[str]:
        cells = []
        for k, target in ((K, 0.9), (K, 0.95), (K, 0.99), (1, 0.9), (100, 0.9)):
            found = index.search_many(queries, k, recall=target)
            exactly = np.mean([hits.stats.method != "graph" for hits in found])
            cells.append(
                f"{recalls(found, index.search_many(queries, k)).mean():.3f} ({exactly:.0%})"
            )
        return [name, *cells]

    rows = [row(*case) for case in cases.items()]
    index.delete_many(range(0, len(index), 3))
    rows.append(row("A third deleted", cases["Stored topics"]))
    print_table(
        ["Recall (share searched exactly)", "0.9", "0.95", "0.99", "0.9, k=1", "0.9, k=100"], rows
    )


def codes(store: hashstore.Store, name: str, items: np.ndarray, queries: np.ndarray) -> None:
    index = store.codes(name, 8 * items.shape[1], approximate=True)
    loading = seconds(lambda: index.add_many(items))
    path = data_sets.CACHE / "peers" / f"{name}-{len(items)}-faiss-{faiss.__version__}-binary-hnsw"
    if not path.exists():
        built = faiss.IndexBinaryHNSW(8 * items.shape[1], 32)
        print(f"faiss took {figure(seconds(lambda: built.add(items)))} s to build.")
        path.parent.mkdir(parents=True, exist_ok=True)
        faiss.write_index_binary(built, str(path))
    hnsw, truth = faiss.read_index_binary(str(path)), index.search_many(queries, K)

    def search(some: np.ndarray, setting: int) -> np.ndarray:
        hnsw.hnsw.efSearch = setting
        return hnsw.search(some, K)[0]

    @cache
    def recall_at(setting: int) -> float:
        return float((search(queries, setting) <= truth.distances[K - 1 :: K, None]).mean())

    peer = Peer("faiss IndexBinaryHNSW", "efSearch", 4096, 0.0, search)
    print_beside(
        f"{len(items):,} {name}", peer, beside(index, queries, truth, peer, recall_at, (0.9, 0.95))
    )
    print(f"\nLoading took {figure(loading)} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "jobs", nargs="+", choices=["load", "speed", "filters", "grown", "promise", "codes"]
    )
    parser.add_argument("--data", choices=DATA, default="minilm")
    parser.add_argument("--rows", type=int, default=300_000, help="the most to store (300,000)")
    parser.add_argument("--plot", help="with speed: a picture of recall against speed")
    parser.add_argument("--keep", help="a folder in which our index stays for the next run")
    options = parser.parse_args()
    print_machine("faiss-cpu", "rabitqlib")
    jobs, (load, metric) = set(options.jobs), DATA[options.data]
    with (
        tempfile.TemporaryDirectory() as folder,
        hashstore.open(options.keep or Path(folder, "store")) as store,
    ):
        if "codes" in jobs:
            signs = (np.packbits(own > 0, axis=1) for own in data_sets.minilm_vectors())
            for name, (items, queries) in (("signs", signs), ("orb", data_sets.orb_codes())):
                codes(store, name, items[: options.rows], queries[:QUERIES])
        if jobs == {"codes"}:
            return
        items, queries = load()
        items, queries = (
            items[: options.rows].astype(np.float32, copy=False),
            queries[:QUERIES].astype(np.float32),
        )
        bench = Bench(store, Builder(options.data, items, metric, False), queries, queries)
        if jobs & {"filters", "promise"}:
            clusters = faiss.Kmeans(items.shape[1], TOPICS, niter=8, seed=0)
            clusters.train(items)
            stored, asked = (clusters.assign(own)[1] for own in (items, queries))
        if "promise" in jobs:
            promise(bench, stored, asked)
            store.drop("part")
        if jobs <= {"codes", "promise"}:
            return
        index = store.vectors("v", items.shape[1], metric=metric, approximate=True)
        if not len(index):
            labels = None
            if "filters" in jobs:
                index.index_fields("lot", "topic")
                lots = np.random.default_rng(0).integers(100, size=len(items)).tolist()
                labels = [
                    {"lot": a, "topic": b} for a, b in zip(lots, stored.tolist(), strict=True)
                ]
            began = time.process_time()
            index.add_many(items, payloads=labels)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            taken, size = time.process_time() - began, directory_bytes(store.path) / items.nbytes
            print(f"Loading {len(items):,} vectors took {figure(taken)} s of processor time.")
            print(f"The store is {figure(size)} times their size.")
            print(f"With the data and mapped files, the process peaked at {figure(peak)} GB.")
        if "speed" in jobs:
            speed(bench, index, options.plot)
        elif "load" in jobs:
            own_speed(index, queries)
        if "filters" in jobs:
            filters(index, queries, asked)
        if "grown" in jobs:
            grown(bench, index, Path(folder, "grown"))


if __name__ == "__main__":
    main()
