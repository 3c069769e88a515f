"""Near-duplicate texts, containment and spelling, beside rensa, datasketch and rapidfuzz.

    python tools/bench/sets.py [pairs] [growth] [search] [spelling]

Everything runs on one thread. The texts are `data_sets.paragraphs`, as runs of five words.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import os
import random
import re
import string
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path

os.environ["RAYON_NUM_THREADS"] = "1"

import data_sets
import datasketch
import objects_data
import rensa
from common import directory_bytes, figure, note, print_machine, print_table
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

import hashstore
from hashstore.encode import words_of

WORDS, SIMILARITY, CONTAINED = 5, 0.8, 0.9
PERMUTATIONS, BANDS = 128, 16
QUERIES, QUESTION_WORDS = 1000, 20
TYPOS, SUGGESTIONS, SHORTLIST = 500, 5, 50
# datasketch's index for containment is slow to build. It gets only these, which favours it.
ENSEMBLE_TEXTS = 15_000

Pairs = set[tuple[int, int]]
paragraphs = cache(data_sets.paragraphs)
clock = time.perf_counter


def timed(work: Callable[[], object], repeats: int = 1) -> tuple[float, object]:
    """The least time, and the result. The collector is off, since it slows only the peers."""
    least = float("inf")
    for _ in range(repeats):
        gc.collect()
        gc.disable()
        began = clock()
        result = work()
        least = min(least, clock() - began)
        gc.enable()
    return least, result


def shingles(text: str) -> list[str]:
    words = words_of(text)
    runs = zip(*(words[first:] for first in range(WORDS)), strict=False)
    return list(map(" ".join, runs)) or [" ".join(words)]


def minhash_input(text: str) -> list[bytes]:
    return list(map(str.encode, shingles(text)))


@contextlib.contextmanager
def new_store() -> Iterator[hashstore.Store]:
    data_sets.CACHE.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=data_sets.CACHE) as folder,
        hashstore.open(folder) as store,
    ):
        yield store


def our_pairs(store: hashstore.Store, texts: Iterable[str]) -> list[hashstore.Pair]:
    index = store.sets(f"texts {len(store.names())}", words=WORDS)
    index.add_many(texts)
    return list(index.pairs(1 - SIMILARITY, threads=1).chunks())


def rensa_pairs(texts: list[str]) -> Pairs:
    """By its calls for batches, with each candidate checked on the signatures."""
    signatures = rensa.RMinHash.from_token_sets(map(shingles, texts), PERMUTATIONS, 42)
    index = rensa.RMinHashLSH(SIMILARITY, PERMUTATIONS, BANDS)
    index.insert_many(signatures)
    return checked_on_signatures(signatures, index.query_all(signatures))


@cache
def datasketch_index() -> tuple[list[datasketch.MinHash], datasketch.MinHashLSH]:
    signatures = datasketch.MinHash.bulk(map(minhash_input, paragraphs()), num_perm=PERMUTATIONS)
    index = datasketch.MinHashLSH(num_perm=PERMUTATIONS, params=(BANDS, PERMUTATIONS // BANDS))
    with index.insertion_session() as inserting:
        for key, signature in enumerate(signatures):
            inserting.insert(key, signature, check_duplication=False)
    return signatures, index


def datasketch_pairs() -> Pairs:
    signatures, index = datasketch_index()
    return checked_on_signatures(signatures, map(index.query, signatures))


def checked_on_signatures(signatures: list, candidates: Iterable[list[int]]) -> Pairs:
    return {
        (left, right)
        for left, found in enumerate(candidates)
        for right in found
        if left < right and signatures[left].jaccard(signatures[right]) >= SIMILARITY
    }


def pairs() -> None:
    texts = paragraphs()
    with new_store() as store:
        our_time, chunks = timed(lambda: our_pairs(store, texts), 3)
    with new_store() as store:
        store.sets("texts", words=WORDS).add_many(texts)
        size = directory_bytes(store.path)
    ours = {
        pair for own in chunks for pair in zip(own.left.tolist(), own.right.tolist(), strict=True)
    }
    results = {
        "hashstore, stored durably": (our_time, ours),
        "rensa": timed(lambda: rensa_pairs(texts), 2),
        "datasketch": timed(datasketch_pairs),
    }
    # The truth is each pair that anything found, or nearly found, as Python's own sets judge it.
    signatures, index = datasketch_index()
    judged = set().union(*(found for _, found in results.values()))
    judged |= {(a, b) for a, own in enumerate(signatures) for b in index.query(own) if a < b}
    as_set = cache(lambda key: set(shingles(texts[key])))
    truth = {
        (a, b)
        for a, b in judged
        if len(as_set(a) & as_set(b)) >= SIMILARITY * len(as_set(a) | as_set(b)) - 1e-9
    }
    members = sum(len(set(shingles(text))) for text in texts)
    print(f"\n{len(texts):,} paragraphs, {members:,} shingles, {len(truth):,} pairs")
    print(f"On disk: {size / 1e6:.1f} MB, {size / members:.1f} bytes a shingle, with the text")
    print_table(
        ["From texts to all pairs", "Seconds", "Times ours", "Recall", "Precision"],
        [
            [name, figure(own), figure(own / our_time)]
            + [f"{len(found & truth) / len(whole):.3f}" for whole in (truth, found)]
            for name, (own, found) in results.items()
        ],
    )


@contextlib.contextmanager
def watching_memory() -> Iterator[list[int]]:
    """Collects samples of the bytes that the process has allocated. Mapped files do not count."""

    def watch() -> None:
        while True:
            status = Path("/proc/self/status").read_text()
            samples.append(1024 * int(re.search(r"RssAnon:\s*(\d+)", status)[1]))
            if finished.wait(0.02):
                return

    samples, finished = [], threading.Event()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        finished.set()
        watcher.join()


def growth() -> None:
    """Ten times the paragraphs are those in ten alphabets, each with clusters of its own."""
    letters, texts, many = string.ascii_lowercase, paragraphs(), []
    for shift in range(10):
        shifted = letters[shift:] + letters[:shift]
        alphabet = str.maketrans(letters + letters.upper(), shifted + shifted.upper())
        many += [text.translate(alphabet) for text in texts]
    rows, earlier = [], None
    for some in (texts[: len(texts) // 10], texts, many):
        with new_store() as store, watching_memory() as samples:
            own, chunks = timed(lambda: our_pairs(store, some), 2 if some is many else 3)
        found, memory = sum(len(chunk.left) for chunk in chunks), max(samples) - samples[0]
        ratio = figure(own / earlier) if earlier else ""
        rows.append([f"{len(some):,}", f"{found:,}", figure(own), ratio, f"{memory / 1e6:.0f}"])
        earlier = own
    print_table(["Texts", "Pairs", "Seconds", "Times the row above", "MB allocated"], rows)


def each(search: Callable[[str], object], queries: list[str], repeats: int = 3):
    """Microseconds for one call, and the answers."""
    search(queries[0])
    own, answers = timed(lambda: list(map(search, queries)), repeats)
    return own / len(queries) * 1e6, answers


def search() -> None:
    texts, rng = paragraphs(), random.Random(1)
    edited, questions = [], []
    for words in map(str.split, rng.sample(texts[:ENSEMBLE_TEXTS], QUERIES)):
        first = rng.randrange(len(words) - QUESTION_WORDS + 1)
        questions.append(" ".join(words[first : first + QUESTION_WORDS]))
        edited.append(" ".join("changed" if rng.random() < 0.02 else word for word in words))
    questions = list(filter(words_of, questions))
    signatures, by_jaccard = datasketch_index()
    by_containment = datasketch.MinHashLSHEnsemble(CONTAINED, PERMUTATIONS)
    by_containment.index(
        [(key, signatures[key], len(set(shingles(texts[key])))) for key in range(ENSEMBLE_TEXTS)]
    )
    blank = datasketch.MinHash(PERMUTATIONS)

    def signed(text: str) -> tuple[datasketch.MinHash, int]:
        signature, members = blank.copy(), set(minhash_input(text))  # A new one is far slower.
        signature.update_batch(members)
        return signature, len(members)

    rows = []
    with new_store() as store:
        index = store.sets("texts", words=WORDS)
        index.add_many(texts)
        for title, held, queries, ours, theirs in [
            (
                f"Jaccard {SIMILARITY}",
                len(texts),
                edited,
                lambda text: index.search(text, radius=1 - SIMILARITY),
                lambda text: by_jaccard.query(signed(text)[0]),
            ),
            (
                f"Containment {CONTAINED}",
                ENSEMBLE_TEXTS,
                questions,
                lambda text: index.search(text, radius=1 - CONTAINED, measure="containment"),
                lambda text: list(by_containment.query(*signed(text))),
            ),
        ]:
            (our_time, exact), (their_time, found) = each(ours, queries), each(theirs, queries)
            exact = [hits.keys[hits.keys < held].tolist() for hits in exact]
            both = sum(len({*a} & {*b}) for a, b in zip(exact, found, strict=True))
            shares = [f"{both / sum(map(len, answers)):.3f}" for answers in (exact, found)]
            rows.append(
                [title, *map(figure, (our_time, their_time, their_time / our_time)), *shares]
            )
    header = ["One search", "hashstore, µs", "datasketch, µs", "Times ours"]
    print_table([*header, "Its recall", "Its precision"], rows)


def spelling() -> None:
    workload = objects_data.words()
    words, typos = workload.items, workload.queries[:TYPOS]
    peer_time, best = each(
        lambda typo: process.extract(typo, words, scorer=Levenshtein.distance, limit=SUGGESTIONS),
        typos,
        repeats=1,
    )
    rows = [["rapidfuzz `extract`, by edit distance", figure(peer_time), "", "1.000"]]
    with new_store() as store:
        for run in (2, 3):
            index = store.sets(f"runs of {run}", characters=run)
            index.add_many(words, keys=words)

            def nearest(typo: str) -> list[str]:
                return index.search(typo, SUGGESTIONS).keys

            def reranked(typo: str) -> list[str]:
                near = index.search(typo, SHORTLIST).keys.tolist()
                found = process.extract(typo, near, scorer=Levenshtein.distance, limit=SUGGESTIONS)
                return [word for word, *_ in found]

            for title, suggest in {"": nearest, f", {SHORTLIST} reranked": reranked}.items():
                own, answers = each(suggest, typos)
                right = sum(
                    any(Levenshtein.distance(typo, word) == truth[0][1] for word in found)
                    for typo, found, truth in zip(typos, answers, best, strict=True)
                )
                figures = figure(own), figure(peer_time / own), f"{right / len(typos):.3f}"
                rows.append([f"`characters={run}`{title}", *figures])
    title = f"Five nearest of {len(words):,} words"
    print_table([title, "µs", "Times as fast", "Has a word at the least edit distance"], rows)


def main() -> None:
    global clock
    parts = {part.__name__: part for part in (pairs, growth, search, spelling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    print_machine("rensa", "datasketch", "rapidfuzz")
    with new_store() as store:  # Load the kernels.
        our_pairs(store, paragraphs()[:5000])
    for name in arguments.parts or parts:
        note(name)
        parts[name]()


if __name__ == "__main__":
    main()
