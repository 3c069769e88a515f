"""What `tune` gains on code indexes, on queries that it never saw. One thread.

Exact tuning is measured against an untuned copy; a recall against the faster of exact search on
that copy and on the tuned index.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import tempfile
import time
from collections.abc import Iterator

import data_sets
import numpy as np
from common import figure, note, print_machine, print_table, seconds

import hashstore
from hashstore.kinds.codes.tuning.subset_lengths import choose_subset_lengths

RECALLS = (0.7, 0.8, 0.9, 0.999)
ROWS, TUNING_QUERIES, BLOCK = 1_000_000, 20_000, 500


def runs_of_four() -> data_sets.Dataset:
    """Bits in runs of four, each of which agrees with its run 19 times in 20."""
    rng, count = np.random.default_rng(0), ROWS + data_sets.QUERY_POOL
    runs = np.repeat(rng.random((count, 16)) < 0.5, 4, axis=1)
    codes = np.packbits(runs ^ (rng.random((count, 64), np.float32) < 0.05), axis=1)
    return data_sets.Dataset(codes[:ROWS], codes[ROWS:])


def planted(bits: int, radius: int) -> data_sets.Dataset:
    """Uniform codes, and queries at exactly the radius from one of them: the hardest to find."""
    codes, rng = data_sets.uniform_codes(ROWS, bits).items, np.random.default_rng(1)
    flips = rng.random((data_sets.QUERY_POOL, bits), np.float32).argsort(axis=1) < radius
    return data_sets.Dataset(codes, codes[: len(flips)] ^ np.packbits(flips, axis=1))


def first_rows(data: data_sets.Dataset) -> data_sets.Dataset:
    return data._replace(items=data.items[:ROWS])


EXACT = [
    ("1M runs of four, 64-bit, radius 4", runs_of_four, {"radius": 4}),
    ("1M uniform 64-bit, k=10", lambda: data_sets.uniform_codes(ROWS, 64), {"k": 10}),
    ("2.4M SIFT 64-bit, k=10", lambda: data_sets.sift_codes(64), {"k": 10}),
    ("2.4M SIFT 256-bit, radius 31", lambda: data_sets.sift_codes(256), {"radius": 31}),
    ("3M ORB, radius 31", data_sets.orb_codes, {"radius": 31}),
    ("3M ORB, k=10", data_sets.orb_codes, {"k": 10}),
]
APPROXIMATE = [
    ("SIFT 128-bit", lambda: first_rows(data_sets.sift_codes(128)), {"radius": 16}),
    ("SIFT 256-bit", lambda: first_rows(data_sets.sift_codes(256)), {"radius": 31}),
    ("SIFT 512-bit", lambda: first_rows(data_sets.sift_codes(512)), {"radius": 64}),
    ("ORB 256-bit", lambda: first_rows(data_sets.orb_codes()), {"radius": 31}),
    ("Planted 128-bit", lambda: planted(128, 16), {"radius": 16}),
    ("Planted 256-bit", lambda: planted(256, 31), {"radius": 31}),
    ("Planted 512-bit", lambda: planted(512, 64), {"radius": 64}),
    ("SIFT 64-bit", lambda: first_rows(data_sets.sift_codes(64)), {"k": 10}),
]


@contextlib.contextmanager
def two_copies(codes: np.ndarray) -> Iterator[list[hashstore.CodeIndex]]:
    with tempfile.TemporaryDirectory() as folder:
        with hashstore.open(folder) as store:
            for name in ("untuned", "tuned"):
                store.codes(name, 8 * codes.shape[1]).add_many(codes)
        with hashstore.open(folder) as store:
            yield [store["untuned"], store["tuned"]]


def in_turns(queries: np.ndarray, *searches: tuple[hashstore.CodeIndex, dict]) -> np.ndarray:
    """Microseconds a query for each search, over blocks of the same queries, in changing order."""
    totals, done, turns = np.zeros(len(searches)), 0, list(enumerate(searches))
    for index, options in searches:
        index.search_many(queries[-BLOCK:], **options)
    while done + 2 * BLOCK <= len(queries) and totals.max() < 1.5:
        block, done = queries[done : done + BLOCK], done + BLOCK
        turns.reverse()
        for number, (index, options) in turns:
            totals[number] += seconds(lambda: index.search_many(block, threads=1, **options))
    return totals / done * 1e6


def exact_rows() -> Iterator[list[str]]:
    for label, load, request in EXACT:
        codes, queries = load()
        with two_copies(codes) as (untuned, tuned):
            began = time.perf_counter()
            chosen = tuned.tune(**request).parameters
            taken = time.perf_counter() - began
            assert tuned.search_many(queries[:BLOCK], **request) == untuned.search_many(
                queries[:BLOCK], **request
            )
            before, after = in_turns(queries, (untuned, request), (tuned, request))
            layout = (
                f"{untuned.info().tables} to {chosen['substrings']}, {chosen['bit_assignment']}"
            )
            yield [
                label,
                figure(before),
                figure(after),
                f"**{before / after:.2f}**",
                layout,
                f"{taken:.0f}",
            ]


def missed(truth: hashstore.BatchHits, found: hashstore.BatchHits) -> tuple[float, float]:
    """The mean share missed, over queries that have an answer, and its standard error."""
    shares = [
        1 - np.count_nonzero(hits.distances <= true.distances[-1]) / len(true)
        for true, hits in zip(truth, found, strict=True)
        if len(true)
    ]
    return float(np.mean(shares)), float(np.std(shares) / math.sqrt(len(shares)))


def key_matches(codes: np.ndarray, queries: np.ndarray, lengths: list[int]) -> float:
    """The paper's measure: codes a query that match it in a key, for keys of these lengths."""
    order = np.random.default_rng(0).permutation(8 * codes.shape[1])
    sample = codes[: len(codes) // 10]
    stored, asked = (np.unpackbits(rows, axis=1) for rows in (sample, queries[:2000]))
    total = 0
    for own in np.split(order, np.cumsum(lengths))[:-1]:
        weights = np.random.default_rng(0).integers(1 << 62, size=len(own))
        keys, wanted = np.sort(stored[:, own] @ weights), asked[:, own] @ weights
        total += (keys.searchsorted(wanted, "right") - keys.searchsorted(wanted)).sum()
    return total * 10 / len(asked)


def approximate_rows(recalls: list[float]) -> Iterator[list[str]]:
    for label, load, request in APPROXIMATE:
        codes, queries = load()
        sample, fresh = queries[:TUNING_QUERIES], queries[TUNING_QUERIES:]
        bits, equal = 8 * codes.shape[1], round(math.log2(len(codes)))
        name = f"{label}, " + ", ".join(f"{option} {value}" for option, value in request.items())
        with two_copies(codes) as (untuned, tuned):
            truth = untuned.search_many(fresh, **request)
            for recall in recalls:
                note(f"{name} at {recall}")
                report = tuned.tune(recall=recall, queries=sample, **request)
                asked = request | {"recall": recall}
                share, error = missed(truth, tuned.search_many(fresh, **asked))
                *exact, fast = in_turns(fresh, (untuned, request), (tuned, request), (tuned, asked))
                keys = matches = "none"
                if lengths := report.parameters.get("key_lengths"):
                    keys = f"{len(lengths)} of {min(lengths)} to {max(lengths)} bits"
                    both = (
                        key_matches(codes, fresh, own)
                        for own in (lengths, [equal] * (bits // equal))
                    )
                    matches = " / ".join(map(figure, both))
                allowed = 1 - recall
                yield [
                    name,
                    recall,
                    f"{share / allowed:.2f} ± {error / allowed:.2f}",
                    figure(min(exact)),
                    figure(fast),
                    f"**{figure(min(exact) / fast)}**",
                    keys,
                    matches,
                ]


def length_search_rows() -> Iterator[list[str]]:
    for recall in (0.7, 0.999):
        times = [
            seconds(lambda: choose_subset_lengths(512, radius, recall))
            for radius in (*range(1, 170, 16), 170)
        ]
        yield [f"Recall {recall}", figure(max(times))]


def main() -> None:
    parts = ("exact", "recall", "lengths")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--recalls", type=float, nargs="+", default=RECALLS)
    options = parser.parse_args()
    chosen = options.parts or parts
    print_machine()
    if "exact" in chosen:
        header = [
            "Microseconds a query",
            "Untuned",
            "Tuned",
            "Times as fast",
            "Substrings",
            "Seconds to tune",
        ]
        print_table(header, exact_rows())
    if "recall" in chosen:
        header = [
            "1M codes",
            "Recall",
            "Missed over allowed",
            "Exact, µs",
            "With recall, µs",
            "Times as fast",
        ]
        print_table(
            [*header, "Keys", "Matches / with equal keys"], approximate_rows(options.recalls)
        )
    if "lengths" in chosen:
        print_table(
            ["Key lengths at 512 bits, radius 1 to 170", "Slowest, seconds"], length_search_rows()
        )


if __name__ == "__main__":
    main()
