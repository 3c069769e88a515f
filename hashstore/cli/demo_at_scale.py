"""The demo's second part: an index that another process has open grows to millions of codes."""

import os
import statistics
import time
from typing import Any

import numpy as np

import hashstore
from hashstore.encode import simhash

BITS = 64
_RADIUS = 6
_NEW_PASSAGE = (
    "An index is of little use if it must be rebuilt whenever something arrives. This passage was "
    "appended by one process, and was on disk when the call returned. Another process, which had "
    "the store open all along, finds it among millions of codes without reopening anything."
)
_OLD_WORD, _NEW_WORD = "little", "no"
_QUERIES_TIMED = 100


def grow(path: str, passages: list[str], count: int) -> None:
    """Add the passages' SimHashes and random codes in bulk, and then one more passage."""
    codes = np.random.default_rng(0).integers(1 << 64, size=count, dtype=np.uint64)
    print(
        f"\nProcess {os.getpid()} adds SimHashes of those passages to an index of codes,\n"
        f"  and {count:,} random codes to stand for a large collection",
        flush=True,
    )
    with hashstore.open(path) as store:
        index = store.codes("codes")
        index.add_many(simhash(text, BITS) for text in passages)
        started = time.perf_counter()
        index.add_many(codes)
        print(f"  stored and indexed in {time.perf_counter() - started:.1f} s")
        code = simhash(_NEW_PASSAGE, BITS)
        started = time.perf_counter()
        index.add(code, payload=_NEW_PASSAGE)
        elapsed = time.perf_counter() - started
        print(f"  then appends one new passage: on disk in {elapsed * 1e3:.1f} ms, with no rebuild")


def search(index: Any, passages: list[str]) -> bool:
    """Find the new passage, and time single calls. Returns whether every answer was right."""
    print(f"\nProcess {os.getpid()} still has the store open, and now sees {len(index):,} codes")
    edited = simhash(_NEW_PASSAGE.replace(_OLD_WORD, _NEW_WORD), BITS)
    hits = index.search(edited, radius=_RADIUS, payloads=True)
    distances = [hit.distance for hit in hits if hit.payload == _NEW_PASSAGE]
    outcome = f"finds it, {distances[0]} bits away" if distances else "DOES NOT FIND IT"
    print(f"  a search for the new passage, with one word changed, {outcome}")

    queries = [simhash(text, BITS) for text in passages[:: -(-len(passages) // _QUERIES_TIMED)]]
    answers, seconds = _timed(index, queries, "auto")
    scanned, scan_seconds = _timed(index, queries, "scan")
    verdict = "the same answers" if answers == scanned else "DIFFERENT ANSWERS"
    print(
        f"  {len(queries)} passages as queries within {_RADIUS} bits, the median of single calls:"
    )
    print(f"    index {seconds * 1e6:8,.0f} µs")
    print(f"    scan  {scan_seconds * 1e6:8,.0f} µs")
    print(f"  The scan takes {scan_seconds / seconds:,.1f} times as long, and gives {verdict}.")
    return bool(distances) and answers == scanned


def _timed(index: Any, queries: list[int], method: str) -> tuple[list[Any], float]:
    answers, seconds = [], []
    for query in queries:
        started = time.perf_counter()
        answers.append(index.search(query, radius=_RADIUS, method=method))
        seconds.append(time.perf_counter() - started)
    return answers, statistics.median(seconds)
