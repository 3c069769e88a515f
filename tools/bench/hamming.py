"""Exact Hamming search beside faiss-cpu, one thread each, with every answer compared.

"faiss" is the faster of IndexBinaryFlat and IndexBinaryMultiHash, the latter at the best of the
likeliest settings that are exact. For k nearest it is told the radius that the batch needs.
"""

from __future__ import annotations

import argparse
import itertools
import statistics
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import data_sets
import faiss
import numpy as np
from common import (
    faiss_multi_hash,
    faiss_multi_hash_settings,
    figure,
    note,
    print_machine,
    print_table,
    seconds,
)

import hashstore

BATCH, ROUNDS, PAIRS, WARMING_SECONDS = 500, 3, 5, 1
# A method whose first few queries are this much slower than the best is not run on the rest.
HOPELESS, TASTE, FEW = 4, 25, 5
# Single calls go on for about this long in a round, between these numbers of calls.
SINGLE_SECONDS, FEWEST_CALLS, MOST_CALLS = 0.3, 20, 3000
TIMES = ["Alone: hashstore", "faiss", "Times as fast", "Batch: hashstore", "faiss", "Times as fast"]
BALLAST = np.ones(256 << 20, np.uint8)


class Work(NamedTuple):
    k: int | None = None
    radius: int | None = None
    single: bool = False

    def __str__(self) -> str:
        return f"k={self.k}" if self.k else f"radius {self.radius}"


SETS = {
    "uniform64": (
        "10M uniform 64-bit",
        lambda: data_sets.uniform_codes(10_000_000, 64),
        [Work(k=10), Work(radius=8), Work(radius=3)],
    ),
    "sift64": ("2.4M SIFT 64-bit", lambda: data_sets.sift_codes(64), [Work(k=10)]),
    "sift128": ("2.4M SIFT 128-bit", lambda: data_sets.sift_codes(128), [Work(k=10)]),
    "orb": ("3M ORB 256-bit", data_sets.orb_codes, [Work(radius=31), Work(k=10)]),
    "uniform1024": (
        "1M uniform 1024-bit",
        lambda: data_sets.uniform_codes(1_000_000, 1024),
        [Work(k=10)],
    ),
}


def fresh_batches(queries: np.ndarray, size: int) -> Iterator[np.ndarray]:
    while True:
        yield from queries[: len(queries) // size * size].reshape(-1, size, queries.shape[1])


def seconds_each(call: Callable[[np.ndarray], object], arguments: list[np.ndarray]) -> float:
    """Answers are dropped as they come: a list of them would time the garbage collector."""
    return seconds(lambda: deque(map(call, arguments), maxlen=0)) / len(arguments)


def our_seconds(
    index, work: Work, batch: np.ndarray, method: str = "auto", threads: int = 1
) -> float:
    k, radius, single = work
    BALLAST.max()  # Or the method before would leave its codes or tables in the processor's cache.
    if single:
        rows = list(batch)
        return seconds_each(
            lambda query: index.search(query, k, radius=radius, method=method), rows
        )
    return seconds(
        lambda: index.search_many(batch, k, radius=radius, method=method, threads=threads)
    ) / len(batch)


def faiss_search(peer, work: Work, batch: np.ndarray):
    return peer.search(batch, work.k) if work.k else peer.range_search(batch, work.radius + 1)


def faiss_seconds(peer, work: Work, batch: np.ndarray) -> float:
    calls = list(batch[:, None]) if work.single else [batch]
    return (
        seconds_each(lambda call: faiss_search(peer, work, call), calls) * len(calls) / len(batch)
    )


def require_same_answers(index, peer, work: Work, batch: np.ndarray) -> None:
    ours, theirs = (
        index.search_many(batch, work.k, radius=work.radius),
        faiss_search(peer, work, batch),
    )
    if work.k:  # faiss breaks ties its own way.
        assert np.array_equal(ours.to_arrays()[0], theirs[0])
        return
    limits, distances, keys = theirs
    assert np.array_equal(ours.offsets, limits)
    order = np.lexsort((keys, distances, np.repeat(np.arange(len(batch)), np.diff(ours.offsets))))
    assert np.array_equal(ours.keys, keys[order]) and np.array_equal(
        ours.distances, distances[order]
    )


def best_peer(index, codes: np.ndarray, work: Work, batch: np.ndarray) -> tuple[str, object]:
    flat = faiss.IndexBinaryFlat(8 * codes.shape[1])
    flat.add(codes)
    best = (faiss_seconds(flat, work, batch[: 4 * TASTE]), "flat", flat)
    radius = work.radius or int(index.search_many(batch, work.k).distances.max())
    for tables, width, flips in faiss_multi_hash_settings(8 * codes.shape[1], len(codes), radius):
        peer, _ = faiss_multi_hash(codes, tables, width)
        peer.nflip = flips
        taken = faiss_seconds(peer, work, batch[:TASTE])
        if taken < HOPELESS * best[0]:
            taken = faiss_seconds(peer, work, batch[TASTE:])
        name = f"multi-hash {tables}x{width}, {flips} flips"
        note(f"faiss {name}: {taken * 1e6:.1f} µs; best so far {best[0] * 1e6:.1f}")
        best = min(best, (taken, name, peer), key=lambda entry: entry[0])
    return best[1:]


def versus(ours: float, theirs: float) -> list[str]:
    """Both times in microseconds, and their ratio. `theirs` is NaN without a peer."""
    if np.isnan(theirs):
        return [figure(ours * 1e6), "", ""]
    return [figure(ours * 1e6), figure(theirs * 1e6), f"**{figure(theirs / ours)}**"]


def single_calls(index, peer, work: Work, queries: np.ndarray) -> list[str]:
    work = work._replace(single=True)
    taste = queries[:TASTE]
    slower = faiss_seconds(peer, work, taste) if peer else our_seconds(index, work, taste)
    calls = min(max(int(SINGLE_SECONDS / slower), FEWEST_CALLS), MOST_CALLS)
    ours, theirs = [], []
    for batch in itertools.islice(fresh_batches(queries, calls), ROUNDS):
        ours.append(our_seconds(index, work, batch))
        theirs.append(faiss_seconds(peer, work, batch) if peer else np.nan)
    return versus(statistics.mean(ours), statistics.mean(theirs))


def measure(label: str, index, data: data_sets.Dataset, work: Work, with_peer: bool) -> list[str]:
    batches = fresh_batches(data.queries, BATCH)
    first = next(batches)
    name, peer = best_peer(index, data.items, work, first) if with_peer else ("", None)
    tasted = {m: our_seconds(index, work, first[:FEW], m) for m in ("auto", "scan", "mih")}
    # The first read of each mapped page is slow, and faiss's pages are all in place already.
    warming = min(max(int(WARMING_SECONDS / tasted["auto"]), BATCH), len(data.queries) // 2)
    our_seconds(index, work, data.queries[-warming:])

    times: dict[str, list[float]] = {method: [] for method in (*tasted, "faiss")}
    order = deque(tasted)
    for _ in range(ROUNDS):
        # The same queries for each, since their costs differ. Each method takes a turn at being
        # the first to read their pages.
        batch = next(batches)
        order.rotate()
        for method in order:
            hopeless = method == "mih" and tasted[method] > 4 * HOPELESS * tasted["auto"]
            times[method].append(
                our_seconds(index, work, batch[:FEW] if hopeless else batch, method)
            )
        times["faiss"].append(faiss_seconds(peer, work, batch) if peer else np.nan)
    if peer:
        require_same_answers(index, peer, work, first[:100])
    auto, scan, mih, theirs = map(statistics.mean, times.values())

    many = data.queries[: max(4 * BATCH, min(int(0.3 / auto), len(data.queries)))]
    pairs = [[our_seconds(index, work, many, threads=n) for n in (1, 2)] for _ in range(PAIRS)]
    return [
        f"{label}, {work}",
        *single_calls(index, peer, work, data.queries[::-1].copy()),
        *versus(auto, theirs),
        name,
        f"{auto / min(scan, mih):.2f}",
        f"{statistics.median(one / two for one, two in pairs):.2f}",
    ]


def rows(names: list[str], with_peer: bool) -> Iterator[list[str]]:
    for name in names:
        label, load, works = SETS[name]
        data = load()
        with tempfile.TemporaryDirectory() as folder:
            with hashstore.open(Path(folder)) as store:
                store.codes("codes", 8 * data.items.shape[1]).add_many(data.items)
            with hashstore.open(Path(folder), readonly=True) as store:
                store["codes"].search(data.queries[-1])
                for work in works:
                    yield measure(label, store["codes"], data, work, with_peer)


def draw(measured: list[list[str]], path: str) -> None:
    import matplotlib.pyplot as plt

    picture, axes = plt.subplots(figsize=(8, 4.4), layout="constrained")
    places = np.arange(len(measured))
    for column, shift, label in ((3, -0.2, "One call"), (6, 0.2, "In a batch")):
        gains = [row[column].strip("*") for row in measured]
        bars = axes.barh(places + shift, list(map(float, gains)), 0.4, label=label)
        axes.bar_label(bars, gains, padding=3)
    axes.set_yticks(places, [row[0] for row in measured])
    axes.legend(frameon=False)
    axes.invert_yaxis()
    axes.margins(x=0.14)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(title="Exact Hamming search, one thread", xlabel="times as fast as faiss at its best")
    picture.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(SETS)}")
    parser.add_argument("--no-faiss", action="store_true", help="time only hashstore")
    parser.add_argument("--plot", metavar="FILE", help="draw the gains over faiss")
    options = parser.parse_args()
    if options.plot and options.no_faiss:
        parser.error("--plot needs faiss")
    faiss.omp_set_num_threads(1)
    print_machine("faiss-cpu")
    header = ["Microseconds a query", *TIMES, "faiss's setting"]
    header += ["`auto` over the better method", "Two threads' gain"]
    printed, kept = itertools.tee(rows(options.sets or list(SETS), not options.no_faiss))
    print_table(header, printed)
    if options.plot:
        draw(list(kept), options.plot)


if __name__ == "__main__":
    main()
