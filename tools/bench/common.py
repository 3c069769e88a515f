"""What the benchmarks share: timing, tables, and faiss at its best exact setting."""

from __future__ import annotations

import math
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path

import numpy as np

# The most buckets a query that faiss's multi-hash is given to probe; a scan is far faster by then.
_MOST_FAISS_LOOKUPS = 20_000


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def note(message: str) -> None:
    print(f"[{time.strftime('%H:%M:%S')}] {message}", file=sys.stderr, flush=True)


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|---|" + "---:|" * (len(header) - 1))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figure(value: float) -> str:
    """Three significant digits."""
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def print_machine(*packages: str) -> None:
    described = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    fields = dict(
        map(str.strip, line.split(":", 1)) for line in described.splitlines() if ":" in line
    )
    vectors = [flag for flag in ("avx2", "avx512_vpopcntdq") if flag in fields.get("flags", "")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "lmdb", *packages))
    processor = fields.get("model name", platform.machine())
    print(f"{processor} {vectors}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {versions}")


def directory_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def faiss_multi_hash_settings(
    bits: int, rows: int, radius: int, most: int = 3
) -> list[tuple[int, int, int]]:
    """The likeliest `(nhash, b, nflip)` that are exact to a radius, cheapest first by a model.

    They are exact because a code within the radius differs in at most `radius // nhash` bits of
    one of `nhash` disjoint substrings. A lookup or a candidate costs faiss over a hundred times
    what a scanned row does, so settings that could not beat its scan are left out.
    """
    costs = {}
    for tables in range(1, min(bits, radius + 1) + 1):
        width, flips = min(bits // tables, 32), radius // tables
        lookups = tables * sum(math.comb(width, count) for count in range(flips + 1))
        if lookups <= _MOST_FAISS_LOOKUPS:
            costs[tables, width, flips] = lookups * (1 + rows / 2**width)
    return [
        setting for setting in sorted(costs, key=costs.get)[:most] if costs[setting] < rows / 100
    ]


def faiss_multi_hash(codes: np.ndarray, tables: int, width: int):
    """The filled index, and the seconds that `add` took."""
    import faiss

    index = faiss.IndexBinaryMultiHash(8 * codes.shape[1], tables, width)
    return index, seconds(lambda: index.add(codes))
