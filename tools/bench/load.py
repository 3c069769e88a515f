"""Loading and size on disk, beside faiss-cpu and plain LMDB."""

from __future__ import annotations

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import data_sets
import faiss
import lmdb
import msgpack
import numpy as np
from common import (
    directory_bytes,
    faiss_multi_hash,
    figure,
    print_machine,
    print_table,
    seconds,
)

import hashstore

ROWS, BATCHES, RECORDS, ROUNDS = 10_000_000, 1000, 1_000_000, 3


def load(path: Path, batches: list[np.ndarray], **labels: object) -> float:
    def work() -> None:
        with hashstore.open(path) as store:
            index = store.codes("codes", 64)
            for batch in batches:
                index.add_many(batch, **labels)

    return seconds(work)


def median_load(batches: list[np.ndarray], **labels: object) -> float:
    def once() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return load(Path(folder), batches, **labels)

    return statistics.median(once() for _ in range(ROUNDS))


def nearest_ten(path: Path, queries: np.ndarray) -> tuple[float, hashstore.BatchHits]:
    with hashstore.open(path, readonly=True) as store:
        index = store["codes"]
        found = index.search_many(queries[:1000], 10)
        return seconds(lambda: index.search_many(queries[1000:4000], 10, threads=1)) / 3000, found


def plain_putmulti(keys: list[str], codes: np.ndarray, payloads: list[object]) -> float:
    """Only the put and its commit are timed: the records are encoded beforehand."""
    values = [
        code.tobytes() + msgpack.packb(payload)
        for code, payload in zip(codes, payloads, strict=True)
    ]
    records = list(zip(map(str.encode, keys), values, strict=True))
    with (
        tempfile.TemporaryDirectory() as folder,
        lmdb.open(folder, map_size=1 << 33) as environment,
    ):

        def work() -> None:
            with environment.begin(write=True) as transaction:
                transaction.cursor().putmulti(records)

        return seconds(work)


def rows(folder: Path) -> Iterator[list[str]]:
    codes, queries = data_sets.uniform_codes(ROWS, 64)
    rng = np.random.default_rng(0)
    load(folder / "warm-up", [codes[:10_000]], keys=rng.permutation(10_000))

    bulk = median_load([codes])
    peers = {
        "IndexBinaryFlat": seconds(lambda: faiss.IndexBinaryFlat(64).add(codes)),
        "IndexBinaryMultiHash 4x16": faiss_multi_hash(codes, 4, 16)[1],
    }
    for name, theirs in peers.items():
        yield [
            "Durable load of 10M 64-bit codes",
            f"{figure(bulk)} s",
            f"`{name}`: {figure(theirs)} s",
            f"{figure(bulk / theirs)}x the time",
        ]

    load(folder / "bulk", [codes])
    keyed = load(folder / "keyed", [codes], keys=rng.integers(1 << 62, size=ROWS))
    automatic, given = (directory_bytes(folder / name) / ROWS for name in ("bulk", "keyed"))
    yield ["Size with automatic keys", f"{automatic:.1f} bytes a code", "", ""]
    yield [
        "Size with random integer keys",
        f"{given:.1f} bytes a code",
        "",
        f"{given - automatic:.1f} more",
    ]
    yield ["Load with those keys", f"{figure(keyed)} s", "", ""]

    appended = load(folder / "appended", np.array_split(codes, BATCHES))
    yield [
        "The same codes in 1,000 batches",
        f"{figure(appended)} s",
        "The bulk load",
        f"{figure(appended / bulk)}x the time",
    ]
    (whole, expected), (split, found) = (
        nearest_ten(folder / name, queries) for name in ("bulk", "appended")
    )
    assert found == expected
    yield [
        "k=10 after those batches",
        f"{figure(split * 1e6)} µs",
        f"Bulk-loaded: {figure(whole * 1e6)} µs",
        f"{figure(split / whole)}x the time",
    ]
    yield [
        "Size after those batches",
        f"{directory_bytes(folder / 'appended') / ROWS:.1f} bytes a code",
        "",
        "",
    ]

    payloads = [
        {"year": 2000 + number % 25, "album": f"album {number % 997}"} for number in range(RECORDS)
    ]
    for order, numbers in [("random", rng.permutation(RECORDS)), ("sorted", np.arange(RECORDS))]:
        keys = [f"photos/{number:08}.jpg" for number in numbers.tolist()]
        ours = median_load([codes[:RECORDS]], keys=keys, payloads=payloads)
        theirs = statistics.median(
            plain_putmulti(keys, codes[:RECORDS], payloads) for _ in range(ROUNDS)
        )
        work = f"1M string keys in {order} order, with payloads"
        yield [
            work,
            f"{figure(ours)} s",
            f"`putmulti`: {figure(theirs)} s",
            f"{figure(ours / theirs)}x the time",
        ]


def main() -> None:
    faiss.omp_set_num_threads(1)
    print_machine("faiss-cpu")
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Work", "hashstore", "Beside", "Ratio"], rows(Path(folder)))


if __name__ == "__main__":
    main()
