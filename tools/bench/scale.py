"""Uniform 64-bit codes at 1M to 1B: loading from a stream, memory, cold and warm search.

Linux only. Each phase runs in a process of its own, whose anonymous memory is sampled. A billion
codes need about 40 GB of disk, which is given back at the end.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import directory_bytes, figure, note, print_machine, print_table, seconds

import hashstore
from hashstore.storage import mapping, paging

SIZES = {"1M": 10**6, "10M": 10**7, "100M": 10**8, "1B": 10**9}
PIECE, ROWS_A_CALL = 1 << 20, 125_000_000
SINGLE_ADDS = 40_000


def stream(start: int, stop: int) -> Iterator[np.ndarray]:
    for first in range(start, stop, PIECE):
        yield np.random.default_rng(first).integers(0, 256, (min(PIECE, stop - first), 8), np.uint8)


def queries(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 1]).integers(0, 256, (count, 8), np.uint8)


def kilobytes(field: str, process: int | str = "self") -> int:
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) if found else 0


def bytes_read() -> int:
    return int(re.search(r"^read_bytes: (\d+)", Path("/proc/self/io").read_text(), re.M)[1])


def load(path: Path, rows: int) -> dict:
    """A transaction's rows are indexed together, so each of these becomes one segment."""
    began = time.perf_counter()
    with hashstore.open(path) as store:
        index = store.codes("codes", 64)
        for start in range(0, rows, ROWS_A_CALL):
            with index.transaction():
                for piece in stream(start, min(start + ROWS_A_CALL, rows)):
                    index.add_many(piece)
    return {"seconds": time.perf_counter() - began}


def compact(path: Path, rows: int) -> dict:
    with hashstore.open(path) as store:
        return {"seconds": seconds(store["codes"].compact)}


def warm_kernel(path: Path) -> None:
    with hashstore.open(path.with_name("small"), readonly=True) as small:
        small["codes"].search(1)


def evict(path: Path) -> None:
    for file in filter(Path.is_file, path.rglob("*")):
        descriptor = os.open(file, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def search(path: Path, rows: int) -> dict:
    """From a cold page cache: one query, then as many as warm it, then the timed ones."""
    warm_kernel(path)
    evict(path)
    private, before, began = kilobytes("RssAnon"), bytes_read(), time.perf_counter()
    with hashstore.open(path, readonly=True) as store:
        index = store["codes"]
        index.search(queries(1, 0)[0], radius=5)
        result = {"cold": time.perf_counter() - began, "read": bytes_read() - before}
        count, forced = (100, 5) if paging.uncached_share(directory_bytes(path)) else (3000, 1000)
        for seed in (1, 2):
            index.search_many(queries(count, seed), 10)
        for name, (batch, request) in {
            "nearest": (queries(count, 3), {"k": 10}),
            "radius": (queries(count, 5), {"radius": 5}),
            "probed": (queries(forced, 6), {"k": 10, "method": "mih"}),
        }.items():
            taken = seconds(lambda: index.search_many(batch, threads=1, **request))
            result[name] = taken / len(batch)
        for name, (batch, request) in {
            "nearest alone": (queries(forced, 7), {"k": 10}),
            "radius alone": (queries(count, 8), {"radius": 5}),
        }.items():
            taken = seconds(lambda: [len(index.search(query, **request)) for query in batch])
            result[name] = taken / len(batch)
        result["distances"] = index.search_many(
            queries(peer_queries(rows), 4), 10
        ).distances.tolist()
        return result | {"private": kilobytes("RssAnon") - private}


def search_advised(advice: mapping.Advice, path: Path, rows: int) -> dict:
    """As `search`, with one advice in place of whatever the library would give."""
    paging.advise = lambda arrays, _: mapping.advise(arrays, advice)
    return search(path, rows)


def peer_queries(rows: int) -> int:
    return max(32, min(500, 3 * 10**9 // rows))


def peer(path: Path, rows: int) -> dict:
    """IndexBinaryFlat over the same stream, a part at a time so that it fits in memory."""
    import faiss

    faiss.omp_set_num_threads(1)
    batch, taken, found = queries(peer_queries(rows), 4), 0.0, []
    for start in range(0, rows, ROWS_A_CALL):
        flat = faiss.IndexBinaryFlat(64)
        for piece in stream(start, min(start + ROWS_A_CALL, rows)):
            flat.add(piece)
        taken += seconds(lambda: found.append(flat.search(batch, 10)[0]))
    return {
        "nearest": taken / len(batch),
        "distances": np.sort(np.hstack(found))[:, :10].ravel().tolist(),
    }


def single_adds(path: Path, rows: int) -> dict:
    """Single adds, with batches between that bring the tail to the brink of each size of merge."""
    with hashstore.open(path) as store:
        index, times = store["codes"], []
        codes = iter(queries(SINGLE_ADDS, 5))
        while len(times) < SINGLE_ADDS:
            tail = index.info().tail_rows
            due = min(max(4096, len(index) >> 8), 32_768)
            index.add_many(queries(max(due - tail - 100, 0), len(times) + 6))
            times += [seconds(lambda: index.add(next(codes))) for _ in range(200)]
    return dict(
        zip(("median", "rare", "worst"), np.quantile(times, [0.5, 0.999, 1]).tolist(), strict=True)
    )


PHASES = {phase.__name__: phase for phase in (load, compact, search, peer, single_adds)}
PHASES |= {advice.name: partial(search_advised, advice) for advice in mapping.Advice}


def run(phase: str, path: Path, rows: int) -> dict:
    note(f"{phase}, {rows:,} rows")
    command = [sys.executable, __file__, "--phase", phase, str(path), str(rows)]
    peak = 0
    with tempfile.TemporaryFile() as output, subprocess.Popen(command, stdout=output) as child:
        while child.poll() is None:
            peak = max(peak, kilobytes("RssAnon", child.pid))
            time.sleep(0.02)
        output.seek(0)
        return json.load(output) | {"peak": peak / 1e6 * 1.024}


def measure(folder: str | None, rows: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        path = Path(temporary) / "store"
        run("load", path.with_name("small"), 10_000)
        loaded, size = run("load", path, rows), directory_bytes(path)
        searched, theirs = run("search", path, rows), run("peer", path, rows)
        assert searched["distances"] == theirs["distances"]
        adds = run("single_adds", path, rows)
        compacted = run("compact", path, rows) if rows <= SIZES["100M"] else None
    return {
        "Load, s": figure(loaded["seconds"]),
        "Load, peak anonymous GB": f"{loaded['peak']:.2f}",
        "Compact, s": figure(compacted["seconds"]) if compacted else "",
        "Compact, peak anonymous GB": f"{compacted['peak']:.2f}" if compacted else "",
        "Bytes a code": f"{size / rows:.1f}",
        "k=10 alone, µs": figure(searched["nearest alone"] * 1e6),
        "k=10 in a batch, µs": figure(searched["nearest"] * 1e6),
        "k=10, forced `mih`, µs": figure(searched["probed"] * 1e6),
        "faiss flat in a batch, µs": figure(theirs["nearest"] * 1e6),
        "Times as fast": f"**{figure(theirs['nearest'] / searched['nearest'])}**",
        "Radius 5 alone, µs": figure(searched["radius alone"] * 1e6),
        "Radius 5 in a batch, µs": figure(searched["radius"] * 1e6),
        "Cold open and radius 5, ms": figure(searched["cold"] * 1e3),
        "Share of the store that read": f"{searched['read'] / size:.3%}",
        "Private MB added by searching": f"{searched['private'] / 1024:.0f}",
        "Single `add`, median ms": figure(adds["median"] * 1e3),
        "Single `add`, 99.9th percentile ms": figure(adds["rare"] * 1e3),
        "Single `add`, worst ms": figure(adds["worst"] * 1e3),
    }


def compare_advice(folder: str | None, rows: int) -> None:
    policies = {
        "Single pages, then huge ones": "search",
        "No advice": "USUAL",
        "Always single pages": "SPARSE",
        "Always huge pages": "HUGE",
    }
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        path, table = Path(temporary) / "store", []
        run("load", path.with_name("small"), 10_000)
        run("load", path, rows)
        rounds = [[run(phase, path, rows) for phase in policies.values()] for _ in range(3)]
        for label, *results in zip(policies, *rounds, strict=True):
            read, cold, warm = (
                np.median([own[name] for own in results]) for name in ("read", "cold", "nearest")
            )
            share = f"{read / directory_bytes(path):.2%}"
            table.append([label, figure(cold * 1e3), share, figure(warm * 1e6)])
    print_table([f"{rows:,} codes", "Cold query, ms", "Share read", "Warm k=10, µs"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sizes", nargs="*", metavar="SIZE", help=f"any of {', '.join(SIZES)}; default: up to 100M"
    )
    parser.add_argument("--folder", help="where to put the store; it must be on a disk")
    parser.add_argument("--paging", choices=SIZES, help="compare paging advice at a size instead")
    parser.add_argument("--phase", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.phase:
        phase, path, rows = options.phase
        print(json.dumps(PHASES[phase](Path(path), int(rows))))
        return
    print_machine("faiss-cpu")
    if options.paging:
        compare_advice(options.folder, SIZES[options.paging])
        return
    columns = {
        size: measure(options.folder, SIZES[size]) for size in options.sizes or list(SIZES)[:3]
    }
    labels = next(iter(columns.values()))
    print_table(
        ["Codes", *columns], ([label, *(c[label] for c in columns.values())] for label in labels)
    )


if __name__ == "__main__":
    main()
