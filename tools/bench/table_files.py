"""Reading tables and writing pairs, beside pyarrow and pandas: `speed`, `memory`, or both."""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import data_sets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import figure, note, print_machine, print_table

import hashstore

CODES, EMBEDDINGS, CSV_ROWS, PAIRS = 10_000_000, 300_000, 1_000_000, 10_000_000
ROWS_PER_GROUP = 1 << 20
COPIES_PER_CLUSTER = 11

# Prints the most memory of its own that the command held. Mapped files are left out, since the
# kernel takes their pages back at will.
WATCHED = """
import re, sys, threading, time
from hashstore.cli import main
from hashstore.io.reading import importing, model
peak = 0
def watch():
    global peak
    while True:
        peak = max(peak, int(re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]))
        time.sleep(0.005)
threading.Thread(target=watch, daemon=True).start()
if sys.argv[1] == "add":
    assert main(sys.argv[1:]) == 0
else:
    with importing.open_input(sys.argv[-1], model.ReadOptions(), model.Settings()) as rows:
        for batch in rows.batches(model.Rejects(rows.name, rows.unit, skip=False)):
            pass
print(peak >> 10)
"""


def random_codes(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 1 << 64, count, np.uint64)


def write_codes(path: Path, count: int) -> None:
    with pq.ParquetWriter(path, pa.schema({"phash": pa.uint64()})) as writer:
        for start in range(0, count, ROWS_PER_GROUP):
            codes = random_codes(min(ROWS_PER_GROUP, count - start), start)
            writer.write_table(pa.table({"phash": codes}))


def write_embeddings(path: Path, count: int) -> None:
    """Sentence embeddings, repeated as often as it takes, with pyarrow's default row groups."""
    vectors = data_sets.minilm_vectors().items[:count]
    column = pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1])
    parts = [column[: count - start] for start in range(0, count, len(column))]
    pq.write_table(pa.table({"embedding": pa.chunked_array(parts)}), path)


def write_csv(path: Path, count: int) -> None:
    with open(path, "w") as file:
        file.write("phash,path,width,taken\n")
        for start in range(0, count, ROWS_PER_GROUP):
            codes = random_codes(min(ROWS_PER_GROUP, count - start), start).tolist()
            file.writelines(
                f"{code:016x},photos/{code % 977}/IMG {row}.jpg,{code % 4000},"
                f"20{code % 25:02}-0{code % 9 + 1}-1{code % 7}\n"
                for row, code in enumerate(codes, start)
            )


def codes_by_hand(index, path: Path) -> None:
    index.add_many(pq.read_table(path)["phash"].to_numpy())


def embeddings_by_hand(index, path: Path) -> None:
    column = pq.read_table(path)["embedding"]
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    index.add_many(column.flatten().to_numpy().reshape(len(column), -1))


def csv_by_hand(index, path: Path) -> None:
    table = pd.read_csv(path, dtype=str)
    rest = zip(table["width"].tolist(), table["taken"].tolist(), strict=True)
    payloads = [{"width": width, "taken": taken} for width, taken in rest]
    index.add_many(table["phash"].tolist(), table["path"].tolist(), payloads)


def files(scale: float) -> list[tuple]:
    """A name, a number of rows, a writer, a maker of the index, the peer's way and the target."""
    codes, vectors = (lambda store: store.codes("i", 64)), (lambda store: store.vectors("i", 384))
    return [
        ("`uint64` codes from Parquet", int(CODES * scale), write_codes, codes, codes_by_hand, 1.3),
        (
            "embeddings from Parquet",
            int(EMBEDDINGS * scale),
            write_embeddings,
            vectors,
            embeddings_by_hand,
            1.3,
        ),
        ("rows of CSV", int(CSV_ROWS * scale), write_csv, codes, csv_by_hand, 2),
    ]


def in_turns(ways: list[Callable[[], tuple]], rounds: int) -> list[float]:
    """The median seconds of each way. A way gives its seconds and its answer, which must agree."""
    results = [[way() for way in ways] for _ in range(rounds)]
    assert len({answer for turn in results for _, answer in turn}) == 1, "the answers differ"
    return [statistics.median(turn[at][0] for turn in results) for at in range(len(ways))]


def speed(arguments: argparse.Namespace, folder: Path) -> None:
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    rows = []
    for name, count, write, create, by_hand, target in files(arguments.scale):
        note(name)
        write(path := folder / "table", count)

        def load(add: Callable) -> tuple:
            with tempfile.TemporaryDirectory(dir=folder) as at, hashstore.open(at) as store:
                index = create(store)
                began = clock()
                add(index, path)
                took = clock() - began
                keys = list(islice(index.keys(), 0, None, count // 100))
                return took, repr((len(index), list(map(index.get, keys))))

        ways = [lambda: load(by_hand), lambda: load(lambda index, path: index.add_table(path))]
        if not rows:
            in_turns(ways, 1)  # Loads the kernels.
        peer, ours = in_turns(ways, arguments.rounds)
        rows.append([f"{count:,} {name}", figure(peer), figure(ours), f"{ours / peer:.2f}", target])

    note("pairs")
    clusters = int(PAIRS * arguments.scale) // (COPIES_PER_CLUSTER * (COPIES_PER_CLUSTER - 1) // 2)
    flips = np.uint64(1) << np.arange(COPIES_PER_CLUSTER, dtype=np.uint64) * np.uint64(5)
    codes = np.random.default_rng(1).permutation(
        (random_codes(clusters, 0)[:, None] ^ flips).ravel()
    )
    with hashstore.open(folder / "pairs") as store:
        index = store.codes("i", 64)
        index.add_many(codes)

        def find(count: Callable) -> tuple:
            began = clock()
            found = count(index.pairs(2, threads=1))
            return clock() - began, found

        ways = [
            lambda: find(lambda pairs: sum(len(chunk.left) for chunk in pairs.chunks())),
            lambda: find(lambda pairs: pairs.to_arrow().num_rows),
        ]
        count = ways[0]()[1]
        peer, ours = in_turns(ways, arguments.rounds)
    rows.append(
        [f"`to_arrow()` of {count:,} pairs", figure(peer), figure(ours), f"{ours / peer:.2f}", 1.3]
    )
    print_table(["Work", "By hand, s", "hashstore, s", "Ratio", "Target"], rows)
    print("\nBy hand is pyarrow's or pandas' read and `add_many`; for pairs, finding them.")


def memory(arguments: argparse.Namespace, folder: Path) -> None:
    def peak(command: str, path: Path) -> int:
        with tempfile.TemporaryDirectory(dir=folder) as store:
            call = [sys.executable, "-c", WATCHED, command, store, "i", path]
            return int(subprocess.run(call, check=True, capture_output=True).stdout)

    rows = []
    for name, count, write, *_ in files(arguments.scale):
        for times in (1, 10):
            note(f"{times * count:,} {name}")
            write(path := folder / "table", times * count)
            size = figure(path.stat().st_size / 1e6)
            rows.append([f"{times * count:,} {name}", size, peak("read", path), peak("add", path)])
    print_table(["File", "Its size, MB", "Reading it, peak MB", "`hashstore add`, peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory"], help="speed, memory")
    parser.add_argument("--scale", type=float, default=1, help="the share of the full sizes")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    arguments = parser.parse_args()
    pa.set_cpu_count(1)
    print_machine("pyarrow", "pandas")
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts:
            {"speed": speed, "memory": memory}[part](arguments, Path(folder))


if __name__ == "__main__":
    main()
