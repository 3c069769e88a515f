"""Whole processes after `pip install .`, beside faiss, and shipped kernels beside exact ones.

    python tools/bench/start.py [processes] [levels] [--site FOLDER]

It installs a copy of the checkout in a temporary folder, unless `--site` names an installation.
The hashes are random, with the 256 bits and the usual radius of PDQ.
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import faiss
import numpy as np
from common import figure, note, print_machine, print_table, seconds

ROOT = Path(__file__).resolve().parents[2]
HASHES, ROUNDS = 300_000, 21

FIRST_EVER = """
import sys, numpy as np, hashstore
rng = np.random.default_rng(0)
with hashstore.open(sys.argv[1]) as store:
    codes, vectors = store.codes("codes", 64), store.vectors("vectors", 64)
    items = rng.integers(0, 2**63, 10_000)
    codes.add_many(items, payloads=[{"part": i % 5} for i in range(len(items))])
    assert codes.search(items[1], 1, where={"part": 1})[0].key == 1
    list(codes.pairs(3))
    vectors.add_many(items := rng.random((10_000, 64), np.float32))
    assert vectors.search(items[1], 1)[0].key == 1
"""
PEAK = """
status = open("/proc/self/status").read() if sys.platform == "linux" else "VmHWM: nan"
print(float(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6, "numba" in sys.modules)
"""
FILL = """
import sys, numpy as np, hashstore
with hashstore.open(sys.argv[1]) as store:
    store.codes("pdq", 256).add_many(np.load(sys.argv[2]))
"""
FIRST_ANSWER = """
import sys, hashstore
hits = hashstore.open(sys.argv[1], readonly=True)["pdq"].search(sys.argv[2], radius=31)
assert hits.keys.tolist() == [7]
"""
FAISS_ANSWER = """
import sys, faiss, numpy as np
query = np.frombuffer(bytes.fromhex(sys.argv[2]), np.uint8)[None]
assert faiss.read_index_binary(sys.argv[1]).range_search(query, 32)[2].tolist() == [7]
"""


def install(folder: Path) -> float:
    source = folder / "source"
    left_out = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "hashstore", source / "hashstore", ignore=left_out)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", folder / "site"]
    return seconds(lambda: subprocess.run([*command, source], check=True))


def environment(site: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(site), "OMP_NUM_THREADS": "1"}


def python(site: Path, *arguments: object, **settings: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=environment(site) | settings, cwd=site, text=True)


def process_rows(site: Path, folder: Path) -> Iterator[list[str]]:
    printed: list[str] = []
    taken = seconds(lambda: printed.append(python(site, "-c", FIRST_EVER + PEAK, folder / "first")))
    peak, has_numba = printed[0].split()
    work = "The first add, filtered search, join and vector search after installation"
    yield [work, f"{figure(taken)} s", "", ""]
    yield ["Its peak memory", f"{float(peak):.0f} MB", "", ""]
    yield ["Whether it imported numba", has_numba, "", ""]

    hashes = np.random.default_rng(0).integers(0, 256, (HASHES, 32), np.uint8)
    query = hashes[7].tobytes().hex()
    for count in (HASHES, 1000):
        store, file = folder / f"{count}.hs", folder / f"{count}.faiss"
        np.save(folder / "hashes.npy", hashes[:count])
        python(site, "-c", FILL, store, folder / "hashes.npy")
        flat = faiss.IndexBinaryFlat(256)
        flat.add(hashes[:count])
        faiss.write_index_binary(flat, str(file))
        ways = [("-c", FIRST_ANSWER + PEAK, store, query), ("-c", FAISS_ANSWER + PEAK, file, query)]
        ours, theirs = (float(python(site, *way).split()[0]) for way in ways)
        memory = [f"{ours:.0f} MB", f"{theirs:.0f} MB", ""]
        if count == HASHES:
            ways.append(("-m", "hashstore", "search", store, "pdq", query, "--radius", "31"))
            rounds = [[seconds(lambda: python(site, *way)) for way in ways] for _ in range(ROUNDS)]
            library, peer, command = map(statistics.median, zip(*rounds, strict=True))
            for work, own in (
                (f"A new process's first answer among {count:,} hashes", library),
                ("The same from `hashstore search`", command),
            ):
                yield [work, f"{figure(own)} s", f"{figure(peer)} s", f"{peer / own:.2f}"]
        yield [f"Peak memory for a first answer among {count:,}", *memory]


def level_rows(site: Path, folder: Path) -> Iterator[list[str]]:
    """A process for each side. They take turns at each row, so both meet the same noise."""
    script, store = Path(__file__).with_name("start_workloads.py"), folder / "levels"
    exact = {"HASHSTORE_LEVEL": "native", "NUMBA_CACHE_DIR": str(folder / "cache")}
    python(site, "-m", "hashstore", "warm", **exact)
    works = python(site, script, "fill", store).splitlines()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, script, "time", store]
    with (
        subprocess.Popen(command, env=environment(site), **pipes) as shipped,
        subprocess.Popen(command, env=environment(site) | exact, **pipes) as native,
    ):

        def milliseconds(side: subprocess.Popen, work: str) -> float:
            print(work, file=side.stdin, flush=True)
            return 1e3 * float(side.stdout.readline())

        for work in works:
            rounds = [[milliseconds(s, work) for s in (shipped, native)] for _ in range(ROUNDS)]
            ratio = statistics.median(first / second for first, second in rounds)
            yield [work, *map(figure, np.median(rounds, axis=0)), f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["processes", "levels"])
    parser.add_argument("--site", type=Path, help="a folder that has an installed hashstore")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"processes", "levels"}:
        parser.error(f"the parts are processes and levels, not {unknown.pop()}")
    print_machine("faiss-cpu")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = (arguments.site or folder / "site").resolve()
        if not arguments.site:
            note("installing")
            print(f"pip install, without the dependencies: {figure(install(folder))} s")
        if "processes" in arguments.parts:
            header = ["Work", "hashstore", "faiss flat", "Share of its speed"]
            print_table(header, process_rows(site, folder))
        if "levels" in arguments.parts:
            header = ["Work", "Shipped, ms", "For this exact processor, ms", "Ratio"]
            print_table(header, level_rows(site, folder))


if __name__ == "__main__":
    main()
