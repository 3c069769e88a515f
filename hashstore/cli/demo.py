"""Find near-duplicate passages in the standard library: one process writes, another searches."""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import textwrap
import time
import tokenize
from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import hashstore
from hashstore.cli import demo_at_scale
from hashstore.cli.output import progress_bar
from hashstore.errors import Error

BITS = 64
RADIUS = 6
NEAREST = 5
FEWEST_WORDS = 15
PASSAGES_PER_BATCH = 1000
MOST_QUERIES = 5000
PAIRS_SHOWN = 3
_YOUR_TURN = "(waiting)"

# A triple-quoted string that starts a line, or a run of comment lines. The last alternative skips
# any other triple-quoted string, whose closing quotes could be taken for opening ones.
_PASSAGE = re.compile(
    r'''^[ \t]*[rR]?"""(?P<docstring>(?s:.*?))"""|(?P<comment>(?:^[ \t]*#.*\n)+)|"""(?s:.*?)"""''',
    re.MULTILINE,
)


def demo(arguments: Namespace) -> int:
    if arguments.reopen:
        return _search(arguments.reopen)
    with tempfile.TemporaryDirectory(prefix="hashstore-demo-") as folder:
        path = os.path.join(folder, "stdlib.hs")
        _fill(path, arguments.files)
        sys.stdout.flush()
        command = [sys.executable, "-m", "hashstore", "demo", "--reopen", path]
        # The second process must find this copy of the package, installed or not.
        roots = [str(Path(hashstore.__file__).parents[1]), os.environ.get("PYTHONPATH")]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, roots))}
        pipe = subprocess.PIPE
        # The pipes only let the processes take turns and print. All data goes through the store.
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as reader:
            assert reader.stdin and reader.stdout
            if _relay(reader.stdout):
                demo_at_scale.grow(path, arguments.codes)
                sys.stdout.flush()
                reader.stdin.write(b"\n")
                reader.stdin.close()
                _relay(reader.stdout)
        return 1 if reader.returncode else 0


def _relay(lines: IO[bytes]) -> bool:
    """Print what the second process says, and tell whether it now waits for its next turn."""
    for line in lines:
        text = line.decode().rstrip("\r\n")
        if text == _YOUR_TURN:
            return True
        print(text, flush=True)
    return False


def _source_files(root: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(set(subfolders) - {"site-packages", "dist-packages"})
        yield from (Path(folder, name) for name in sorted(names) if name.endswith(".py"))


def passages(path: Path) -> Iterator[tuple[int, str]]:
    """The line and text of each docstring and comment block that is long enough to compare."""
    try:
        with tokenize.open(path) as file:
            source = file.read()
    except (OSError, SyntaxError, UnicodeError):  # The library's tests include broken files.
        return
    line, counted_to = 1, 0
    for match in _PASSAGE.finditer(source):
        text = match["docstring"] or re.sub(r"(?m)^[ \t]*#+", "", match["comment"] or "")
        if len(re.findall(r"[A-Za-z]{2,}", text)) >= FEWEST_WORDS:
            line += source.count("\n", counted_to, match.start())
            counted_to = match.start()
            yield line, " ".join(text.split())


def _fill(path: str, most_files: int | None) -> None:
    from hashstore.encode import simhash

    root = Path(sysconfig.get_path("stdlib"))
    files = list(islice(_source_files(root), most_files))
    print(f"Process {os.getpid()} reads {len(files):,} files under {root}", flush=True)
    found = (
        (f"{file.relative_to(root)}:{line}", text)
        for file in progress_bar("hashing", "files", iterable=files)
        for line, text in passages(file)
    )
    started, appending, batches = time.perf_counter(), 0.0, 0
    with hashstore.open(path) as store:
        index = store.codes("passages", bits=BITS)
        while batch := dict(islice(found, PASSAGES_PER_BATCH)):
            codes = [simhash(text, BITS) for text in batch.values()]
            before = time.perf_counter()
            index.add_many(codes, payloads=list(batch.items()))
            appending += time.perf_counter() - before
            batches += 1
        if not len(index):
            raise Error(f"found no docstrings or comments under {root}")
        hashing = time.perf_counter() - started - appending
        print(f"  {len(index):,} docstrings and comment blocks SimHashed in {hashing:.1f} s")
        print(f"  appended in {batches:,} durable batches in {appending:.2f} s")


def _search(path: str) -> int:
    started = time.perf_counter()
    with hashstore.open(path, readonly=True) as store:
        index = store.codes("passages")
        records = list(islice(index.records(), 0, None, -(-len(index) // MOST_QUERIES)))
        queries = [record.item for record in records]
        index.search(queries[0], radius=RADIUS)
        elapsed = time.perf_counter() - started
        print(f"\nProcess {os.getpid()} reopens the store, and first answers after {elapsed:.1f} s")
        _show_pairs(index, records, index.search_many(queries, radius=RADIUS, payloads=True))
        print(f"\n{len(queries):,} passages as queries:")
        agreements = [
            _agrees_with_scan(index, queries, f"within {RADIUS} bits", radius=RADIUS),
            _agrees_with_scan(index, queries, f"{NEAREST} nearest", k=NEAREST),
        ]
        print(_YOUR_TURN, flush=True)
        if not sys.stdin.readline():  # The first process has stopped.
            return 1
        agreements.append(demo_at_scale.search(index, queries, RADIUS))
    return 0 if all(agreements) else 1


def _show_pairs(index: Any, records: list[Any], answers: Any) -> None:
    """Show pairs that are alike but not the same, each from two files not yet shown."""
    found = (
        (hit.distance, *record.payload, *hit.payload)  # A payload is a place and a text.
        for record, hits in zip(records, answers, strict=True)
        for hit in hits
    )
    pairs = sorted(
        (distance, len(text), place, other_place, text, other_text)
        for distance, place, text, other_place, other_text in found
        if distance and 120 <= len(text) <= 400 and len(other_text) <= 400
    )
    seen: set[str] = set()
    for distance, _, left, right, *texts in pairs:
        files = {left.rpartition(":")[0], right.rpartition(":")[0]}
        if len(files) == 2 and not files & seen and len(seen) < 2 * PAIRS_SHOWN:
            seen |= files
            print(f"\n  {distance} of {index.bits} bits apart:")
            for place, text in zip((left, right), texts, strict=True):
                print(f"    {place}\n{textwrap.indent(textwrap.fill(text, 88), ' ' * 8)}")
    if not seen:
        print("\n  No two of these files have passages that are alike but not the same.")


def _agrees_with_scan(index: Any, queries: list[bytes], title: str, **question: int) -> bool:
    answers = {}
    for method in ("auto", "mih", "scan"):
        hits = index.search_many(queries, method=method, **question)
        answers[method] = hits.keys.tolist(), hits.distances.tolist(), hits.offsets.tolist()
    agreed = answers["auto"] == answers["mih"] == answers["scan"]
    verdict = "all agree with the scan" if agreed else "THEY DISAGREE WITH THE SCAN"
    print(f"  {title}: {len(hits.keys):,} hits, {verdict}")
    return agreed
