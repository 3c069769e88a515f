"""Vector search on SIFT descriptors beside faiss, on one thread: speed, and the promise of recall.

    python tools/bench/vectors.py [speed] [promise] [--rows N] [--cells N ...]

`speed` also draws docs/img/vectors.png. Queries come from held-out photographs.
"""

from __future__ import annotations

import argparse
import bisect
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import faiss
import matplotlib.pyplot as plt
import numpy as np
from common import figure, note, print_machine, print_table, seconds
from datasets import sift_vectors
from matplotlib.ticker import LogLocator

import hashstore

K, QUERIES, ROUNDS, TARGETS = 10, 1000, 5, (0.8, 0.9, 0.95)
CELLS = (1024, 2048, 4096, 8192)
PICTURE = Path(__file__).resolve().parents[2] / "docs" / "img" / "vectors.png"


def microseconds(search: Callable[[], object], queries: int = QUERIES) -> float:
    began = time.thread_time()
    search()
    return (time.thread_time() - began) / queries * 1e6


def recalls(found: hashstore.BatchHits, truth: hashstore.BatchHits) -> np.ndarray:
    pairs = [(hits, true) for hits, true in zip(found, truth, strict=True) if len(true)]
    return np.array([(a.distances <= b.distances[-1]).sum() / len(b) for a, b in pairs])


def load_kernels(folder: Path, items: np.ndarray) -> None:
    with hashstore.open(folder / "warm") as store:
        index = store.vectors("sift", 128)
        index.add_many(items[:2000])
        for method in ("qsrank", "lattice"):
            index.tune(recall=0.5, method=method)


class Entry(NamedTuple):
    name: str
    built: float
    recall: float
    many: Callable
    one: Callable


class Race:
    """Times each index at a recall of 0.9, and keeps its curve."""

    def __init__(self, items: np.ndarray, queries: np.ndarray, truth: hashstore.BatchHits) -> None:
        self.items, self.queries, self.truth = items, queries, truth
        self.entries: list[Entry] = []
        self.curves: dict[str, list[tuple[float, Callable]]] = {}

    def enter(self, *fields: Any) -> None:
        self.entries.append(Entry(*fields))
        note(self.entries[-1].name)

    def _times(self, entry: Entry) -> tuple[float, float]:
        some = self.queries[: 20 if entry.recall > 0.9999 else 500]
        return (
            microseconds(lambda: entry.many(self.queries)),
            microseconds(lambda: [entry.one(query) for query in some], len(some)),
        )

    def rows(self) -> Iterator[list[str]]:
        """The indexes take turns, since a shared machine's speed drifts while they are built."""
        rounds = [[self._times(entry) for entry in self.entries] for _ in range(ROUNDS)]
        for entry, times in zip(self.entries, np.median(rounds, axis=0), strict=True):
            yield [entry.name, f"{entry.recall:.3f}", *map(figure, times), figure(entry.built)]

    def ours(self, name: str, index: hashstore.VectorIndex, built: float, recall: float) -> None:
        many = partial(index.search_many, k=K, recall=recall, threads=1)
        reached = recalls(many(self.queries), self.truth).mean()
        self.enter(name, built, reached, many, partial(index.search, k=K, recall=recall))

    def our_curve(self, name: str, index: hashstore.VectorIndex) -> None:
        points = self.curves[name] = []
        for target in (0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95):
            search = partial(index.search_many, self.queries, K, recall=target, threads=1)
            points.append((recalls(search(), self.truth).mean(), search))

    def peer(self, name: str, index: faiss.Index, knob: str | None = None) -> None:
        """With a knob, the peer gets the least setting that reaches 0.9, found in hindsight."""
        built = seconds(lambda: (index.train(self.items), index.add(self.items)))
        search, furthest = partial(index.search, k=K), self.truth.distances[K - 1 :: K, None]

        def turn(setting: int) -> None:
            faiss.ParameterSpace().set_index_parameter(index, knob, setting)

        def distances_at(setting: int) -> np.ndarray:
            turn(setting)
            return search(self.queries)[0]

        @cache
        def recall_at(setting: int) -> float:
            return (distances_at(setting) <= furthest**2 + 0.5).mean()

        reached = 1.0
        if knob:
            enough = next(2**power for power in range(12) if recall_at(2**power) >= 0.9)
            least = bisect.bisect_left(range(enough), 0.9, enough // 2 + 1, key=recall_at)
            points = self.curves[name] = []
            for setting in sorted({max(round(least * 1.5**step), 1) for step in range(-3, 3)}):
                points.append((recall_at(setting), partial(distances_at, setting)))
            name, reached = f"{name}, {knob}={least}", recall_at(least)
            turn(least)
        self.enter(name, built, reached, search, lambda query: search(query[None]))

    def draw(self) -> None:
        """Call this last: it turns the peers' knobs."""
        searches = [search for points in self.curves.values() for _, search in points]
        rounds = [list(map(microseconds, searches)) for _ in range(ROUNDS)]
        medians = iter(np.median(rounds, axis=0))
        picture, axes = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
        for name, points in self.curves.items():
            recall, spent = zip(*((reached, next(medians)) for reached, _ in points), strict=True)
            axes.semilogx(spent, recall, "o--" if "faiss" in name else "o-", label=name, ms=4)
        axes.set(xlabel="microseconds a query, in a batch", ylabel=f"recall of the {K} nearest")
        axes.set(title=f"{len(self.items):,} SIFT descriptors, one thread", ylim=(0.6, 1))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3, which="both")
        axes.legend(loc="lower right")
        PICTURE.parent.mkdir(exist_ok=True)
        picture.savefig(PICTURE, dpi=110)


def speed(folder: Path, items: np.ndarray, queries: np.ndarray, nlists: list[int]) -> None:
    with hashstore.open(folder / "speed") as store:
        loading = seconds(lambda: store.vectors("sift", 128).add_many(items))
        race = Race(items, queries, store["sift"].search_many(queries, K))
        tuning = seconds(lambda: note(str(store["sift"].tune(recall=0.9, k=K))))
    with hashstore.open(folder / "speed") as store:
        index = store["sift"]
        race.ours("hashstore, exact", index, loading, 1.0)
        race.ours("hashstore, recall=0.9", index, loading + tuning, 0.9)
        for method in ("qsrank", "lattice"):
            copy = store.vectors(method, 128)
            copy.add_many(items)
            copy.tune(recall=0.95, k=K, method=method)
            race.our_curve(f"hashstore {method}", copy)
        race.peer("faiss Flat", faiss.IndexFlatL2(128))
        for cells in nlists:
            name = f"IVF{cells},Flat"
            race.peer(f"faiss {name}", faiss.index_factory(128, name), "nprobe")
        race.peer("faiss HNSW32", faiss.IndexHNSWFlat(128, 32), "efSearch")
        header = ["Index", "Recall", "µs in a batch", "µs alone", "Seconds to build"]
        print_table(header, race.rows())
        race.draw()


def promise(folder: Path, items: np.ndarray, more: np.ndarray, pool: np.ndarray) -> None:
    """Prints the share missed over the share allowed, with its standard error."""
    queries, given = pool[:QUERIES], pool[QUERIES : 3 * QUERIES]
    with hashstore.open(folder / "truth") as store:
        exact = store.vectors("sift", 128)
        exact.add_many(items)
        radius = float(np.median(exact.search_many(queries[:200], K).distances[K - 1 :: K]))
        goals = {"k": K, "radius": round(radius * 0.9)}
        before = {by: exact.search_many(queries, **{by: goals[by]}) for by in goals}
        exact.add_many(more)
        after = {by: exact.search_many(queries, **{by: goals[by]}) for by in goals}

    def misses(index: hashstore.VectorIndex, by: str, truth: dict) -> list[str]:
        cells = []
        for target in TARGETS:
            found = index.search_many(queries, recall=target, **{by: goals[by]})
            each = (1 - recalls(found, truth[by])) / (1 - target)
            exactly = " (exact)" * (found.stats.method == "scan")
            cells.append(f"{each.mean():.2f} ± {each.std() / len(each) ** 0.5:.2f}{exactly}")
        return cells

    rows = []
    for method in ("qsrank", "lattice"):
        for by, value in goals.items():
            with tempfile.TemporaryDirectory(dir=folder) as path, hashstore.open(path) as store:
                index = store.vectors("sift", 128)
                index.add_many(items)
                tune = partial(index.tune, recall=max(TARGETS), method=method, **{by: value})
                label = [method, f"{by}={value}"]
                tune(queries=given)
                rows.append([*label, "given queries", *misses(index, by, before)])
                tune()
                rows.append([*label, "stored vectors", *misses(index, by, before)])
                for piece in np.array_split(more, 23):
                    index.add_many(piece[:-1000])
                    index.add_many(piece[-1000:])
                rows.append([*label, "stored vectors, then doubled", *misses(index, by, after)])
                note(str(rows[-3:]))
    print_table(
        ["method", "search", "tuned on", *(f"missed ÷ allowed, {t}" for t in TARGETS)], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "promise"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--cells", type=int, nargs="+", default=CELLS, help="nlist")
    arguments = parser.parse_args()
    data, rows = sift_vectors(), arguments.rows
    items, queries = data.items[:rows].astype(np.float32), data.queries.astype(np.float32)
    faiss.omp_set_num_threads(1)
    print_machine("faiss-cpu")
    with tempfile.TemporaryDirectory() as folder:
        load_kernels(Path(folder), items)
        if "speed" in arguments.parts:
            speed(Path(folder), items, queries[:QUERIES], arguments.cells)
        if "promise" in arguments.parts:
            promise(Path(folder), items, data.items[rows : 2 * rows], queries)


if __name__ == "__main__":
    main()
