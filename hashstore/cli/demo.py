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
from hashstore.encode import words_of
from hashstore.errors import Error

WORDS = 3
RADIUS = 0.3
NEAREST = 5
FEWEST_WORDS = 15
PASSAGES_PER_BATCH = 1000
MOST_QUERIES = 300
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
        sample = _fill(path, arguments.files)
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
                demo_at_scale.grow(path, sample, arguments.codes)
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


def _fill(path: str, most_files: int | None) -> list[str]:
    """Store the passages, and give a sample of them."""
    root = Path(sysconfig.get_path("stdlib"))
    files = list(islice(_source_files(root), most_files))
    print(f"Process {os.getpid()} reads {len(files):,} files under {root}", flush=True)
    found = (
        (f"{file.relative_to(root)}:{line}", text)
        for file in progress_bar("reading", "files", iterable=files)
        for line, text in passages(file)
    )
    appending, batches = 0.0, 0
    with hashstore.open(path) as store:
        index = store.sets("passages", words=WORDS)
        store.codes("codes", demo_at_scale.BITS)
        while batch := dict(islice(found, PASSAGES_PER_BATCH)):
            before = time.perf_counter()
            index.add_many(batch.values(), keys=list(batch))
            appending += time.perf_counter() - before
            batches += 1
        if not len(index):
            raise Error(f"found no docstrings or comments under {root}")
        print(f"  {len(index):,} docstrings and comment blocks, as sets of runs of {WORDS} words,")
        print(f"  appended in {batches:,} durable batches in {appending:.2f} s")
        return _sample(index)


def _sample(index: Any) -> list[str]:
    step = -(-len(index) // MOST_QUERIES)
    return [record.item for record in islice(index.records(), 0, None, step)]


def _search(path: str) -> int:
    started = time.perf_counter()
    with hashstore.open(path, readonly=True) as store:
        index, codes = store.sets("passages"), store.codes("codes")
        queries = _sample(index)
        index.search(queries[0], radius=RADIUS)
        elapsed = time.perf_counter() - started
        print(f"\nProcess {os.getpid()} reopens the store, and first answers after {elapsed:.1f} s")
        _show_pairs(index)
        print(f"\n{len(queries):,} passages as queries:")
        openings = [" ".join(words_of(text)[:FEWEST_WORDS]) for text in queries]
        agreements = [
            _agrees_with_scan(index, queries, f"{NEAREST} nearest", k=NEAREST),
            _agrees_with_scan(
                index, openings, "holding their first words", radius=0.1, measure="containment"
            ),
        ]
        print(_YOUR_TURN, flush=True)
        if not sys.stdin.readline():  # The first process has stopped.
            return 1
        agreements.append(demo_at_scale.search(codes, queries))
    return 0 if all(agreements) else 1


def _show_pairs(index: Any) -> None:
    """Show pairs that are alike but not the same, each from two files not yet shown."""
    started = time.perf_counter()
    pairs = sorted(index.pairs(RADIUS), key=lambda pair: (pair.distance, pair.left, pair.right))
    elapsed = time.perf_counter() - started
    print(
        f"  finds all {len(pairs):,} pairs with a Jaccard similarity of {1 - RADIUS:.1f} or more "
        f"in {elapsed:.2f} s"
    )
    seen: set[str] = set()
    for left, right, distance in pairs:
        files = {left.rpartition(":")[0], right.rpartition(":")[0]}
        if not distance or len(files) < 2 or files & seen or len(seen) == 2 * PAIRS_SHOWN:
            continue
        texts = {place: index.get(place).item for place in (left, right)}
        if all(120 <= len(text) <= 400 for text in texts.values()):
            seen |= files
            print(f"\n  Similarity {1 - distance:.2f}:")
            for place, text in texts.items():
                print(f"    {place}\n{textwrap.indent(textwrap.fill(text, 88), ' ' * 8)}")
    if not seen:
        print("\n  No two of these files have passages that are alike but not the same.")


def _agrees_with_scan(index: Any, queries: list[str], title: str, **question: Any) -> bool:
    answers = {}
    for method in ("auto", "scan"):
        hits = index.search_many(queries, method=method, **question)
        answers[method] = hits.keys.tolist(), hits.distances.tolist(), hits.offsets.tolist()
    agreed = answers["auto"] == answers["scan"]
    verdict = "all agree with the scan" if agreed else "THEY DISAGREE WITH THE SCAN"
    print(f"  {title}: {len(hits.keys):,} hits, {verdict}")
    return agreed
