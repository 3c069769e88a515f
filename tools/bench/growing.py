"""Indexes that are filled in small batches and never tuned again, beside loaded ones and faiss.

    python tools/bench/growing.py {vectors,codes,single,mixed}... [--share 0.1]

One thread searches. Vectors come one topic after another. Processor time is that of the whole
process, upkeep included, from the first add to the end of `close()`.
"""

from __future__ import annotations

import argparse
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import data_sets
import faiss
import numpy as np
from common import directory_bytes, figure, print_machine, print_table, seconds
from vectors_peers import Builder, K

import hashstore

TOPICS, BATCH, TUNED_AT, RECALL = 30, 250, 3000, 0.95
SEARCHES_WHILE_GROWING = 60


class Growth(NamedTuple):
    longest_add: float
    searches: list[float]
    seconds: float
    closing: float
    processor: float
    written: int

    def rows(self, label: str) -> list[list[str]]:
        searches = np.array(self.searches) * 1e6
        found = {
            "longest add, s": self.longest_add,
            "adding, s": self.seconds,
            "closing, s": self.closing,
            "processor time, s": self.processor,
            "written, MB": self.written / 1e6,
        }
        if len(searches):
            found["search while growing, median µs"] = np.median(searches)
            found["search while growing, slowest µs"] = searches.max()
        return [[f"{label}: {name}", figure(value)] for name, value in found.items()]


def by_topic(items: np.ndarray) -> np.ndarray:
    clusters = faiss.Kmeans(items.shape[1], TOPICS, niter=8, seed=0)
    clusters.train(items)
    return items[clusters.assign(items)[1].argsort(kind="stable")]


def bytes_written() -> int:
    counts = Path("/proc/self/io")
    return int(re.search(r"wchar: (\d+)", counts.read_text())[1]) if counts.exists() else 0


def grow(
    store: hashstore.Store, steps: int, add: Callable[[int], Any], search: Any = None
) -> Growth:
    """Calls `add` with each number below `steps`, and then closes the store."""
    began, written, adds, searches = time.process_time(), bytes_written(), np.zeros(steps), []
    searching = 0.0
    for step in range(steps):
        adds[step] = seconds(lambda: add(step))
        if search and step % max(steps // SEARCHES_WHILE_GROWING, 1) == 0:
            before = time.thread_time()
            searches.append(seconds(lambda: search(step)))
            searching += time.thread_time() - before
    closing = seconds(store.close)
    processor = time.process_time() - began - searching
    return Growth(adds.max(), searches, adds.sum(), closing, processor, bytes_written() - written)


def each_alone(*searches: tuple[Callable[[Any], Any], Any]) -> np.ndarray:
    """The microseconds of one call of each search, on its queries. They take turns."""

    def run(search: Callable[[Any], Any], queries: Any) -> float:
        return seconds(lambda: [search(query) for query in queries]) / len(queries) * 1e6

    return np.median([[run(*search) for search in searches] for _ in range(3)], axis=0)


def grown_vectors(
    path: Path, items: np.ndarray, queries: np.ndarray, recall: float = 1.0, **settings: Any
) -> Growth:
    """Without settings, a recall below 1 is tuned for early."""
    store = hashstore.open(path)
    index = store.vectors("v", items.shape[1], metric="cosine", **settings)
    first = TUNED_AT if recall < 1 and not settings else 0
    if first:
        index.add_many(items[:first])
        index.tune(recall=recall)
    return grow(
        store,
        -(-(len(items) - first) // BATCH),
        lambda step: index.add_many(items[first + step * BATCH :][:BATCH]),
        lambda step: index.search(queries[step % len(queries)], recall=recall),
    )


def vectors(folder: Path, share: float) -> list[list[str]]:
    items, queries = data_sets.minilm_vectors()
    items = by_topic(items[: int(share * len(items))])
    flat = Builder("minilm", items, "cosine", False).faiss_flat()
    rows = grown_vectors(folder / "exact", items, queries).rows("Never tuned")
    with hashstore.open(folder / "exact", readonly=True) as store:
        ours, theirs = each_alone(
            (store["v"].search, queries[:200]),
            (lambda query: flat.search(query[None], K), queries[:20]),
        )
    size = directory_bytes(folder / "exact") / items.nbytes
    rows += [
        [
            "Exact, one call, times faiss Flat's speed",
            f"{figure(theirs / ours)} ({figure(ours)} µs)",
        ]
    ]
    rows += [["Size over the raw vectors", figure(size)]]

    rows += grown_vectors(folder / "early", items, queries, RECALL).rows("Tuned early")
    rows += [
        [
            "Tuned early: size over the raw vectors",
            figure(directory_bytes(folder / "early") / items.nbytes),
        ]
    ]
    truth = flat.search(queries[:500], K)[1]
    with hashstore.open(folder / "early") as store:
        index, times = store["v"], []
        for label in ("Tuned early", "Tuned again at the end"):
            found = index.search_many(queries[:500], recall=RECALL)
            recall = np.mean(
                [np.isin(hits.keys, own).sum() / K for hits, own in zip(found, truth, strict=True)]
            )
            times += [
                *each_alone((lambda query: index.search(query, recall=RECALL), queries[:500]))
            ]
            rows += [
                [
                    f"{label}: µs, recall, method",
                    f"{figure(times[-1])}, {recall:.3f}, {found.stats.method}",
                ]
            ]
            if len(times) == 1:
                index.tune(recall=RECALL)
    return [
        *rows,
        ["Tuned early, as a share of the speed after tuning again", figure(times[1] / times[0])],
    ]


def codes(folder: Path, share: float) -> list[list[str]]:
    items, queries = data_sets.uniform_codes(int(share * 10_000_000), 64)
    store, size = hashstore.open(folder / "grown"), len(items) // 1000
    index = store.codes("c", 64)
    growth = grow(
        store,
        1000,
        lambda step: index.add_many(items[step * size :][:size]),
        lambda step: index.search(queries[step]),
    )
    with hashstore.open(folder / "loaded") as store:
        store.codes("c", 64).add_many(items)
    grown, loaded = (
        hashstore.open(folder / name, readonly=True)["c"] for name in ("grown", "loaded")
    )
    times = each_alone((grown.search, queries[:500]), (loaded.search, queries[:500]))
    sizes = directory_bytes(folder / "grown") / directory_bytes(folder / "loaded")
    return [
        *growth.rows(f"{len(items):,} codes in 1,000 batches"),
        [
            "Ten nearest, as a share of a bulk load's speed",
            f"{figure(times[1] / times[0])} ({figure(times[0])} µs)",
        ],
        ["Size over a bulk load's", figure(sizes)],
    ]


def single(folder: Path, share: float) -> list[list[str]]:
    items = data_sets.uniform_codes(int(share * 5_000_000), 64).items.view(np.uint64).ravel()
    store = hashstore.open(folder / "single")
    index = store.codes("c", 64)
    growth = grow(store, len(items), lambda step: index.add(int(items[step])))
    return growth.rows(f"{len(items):,} single adds")


def mixed(folder: Path, share: float) -> list[list[str]]:
    """Single adds meet the merges of 5M codes, without the half hour that 5M syncs take."""
    items = data_sets.uniform_codes(int(share * 5_000_000), 64).items.view(np.uint64).ravel()
    store, calls, codes_per_round = hashstore.open(folder / "mixed"), 21, 1000
    index = store.codes("c", 64)

    def add(step: int) -> None:
        first, single = step // calls * codes_per_round, step % calls
        if single:
            index.add(int(items[first + single - 1]))
        else:
            index.add_many(items[first + calls - 1 : first + codes_per_round])

    growth = grow(store, len(items) // codes_per_round * calls, add)
    return growth.rows(f"{len(items):,} codes, 20 of each 1,000 added singly")


def main() -> None:
    jobs = {job.__name__: job for job in (vectors, codes, single, mixed)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="+", choices=jobs)
    parser.add_argument("--share", type=float, default=1.0, help="of the full size (1)")
    parser.add_argument("--directory", help="where the stores go (a temporary directory)")
    options = parser.parse_args()
    print_machine("faiss-cpu")
    for name in options.jobs:
        with tempfile.TemporaryDirectory(dir=options.directory) as folder:
            print_table([name, "Figure"], jobs[name](Path(folder), options.share))


if __name__ == "__main__":
    main()
