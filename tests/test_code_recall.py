"""The recall that was asked for, on clustered codes: for new clusters, and under any filter."""

import itertools
import math

import numpy as np
import pytest

from hashstore.engine.rows import codec
from hashstore.kinds.codes.layout import Tuning
from hashstore.kinds.codes.stopping import meeting_chances
from hashstore.kinds.codes.tuning import subset_lengths, trial

DOCUMENTS, CHUNKS, QUERIES = 600, 20, 300
# Standard errors of the mean. A true recall at the target fails one time in 700.
SAMPLING_ERROR = 3


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(trial, "_TIMED_SECONDS", 0.005)
    monkeypatch.setattr(subset_lengths, "_MOST_NODES", 20_000)


class Corpus:
    """Documents of close chunks. With `topics`, documents are in turn close to their topic."""

    def __init__(self, bits, noise, topics=0):
        self.rng, self.bits, self.noise = np.random.default_rng(0), bits, noise
        self.topics = self.rng.random((topics, bits)) < 0.5
        self.documents = self.new_documents(DOCUMENTS)
        self.codes = self.chunks_of(np.repeat(self.documents, CHUNKS, axis=0))

    def new_documents(self, count):
        if not len(self.topics):
            return self.rng.random((count, self.bits)) < 0.5
        own = self.topics[self.rng.integers(len(self.topics), size=count)]
        return own ^ (self.rng.random(own.shape) < 0.06)

    def chunks_of(self, documents):
        return np.packbits(documents ^ (self.rng.random(documents.shape) < self.noise), axis=1)

    def cases(self):
        """Queries, and for each the rows to exclude."""
        rows = np.arange(len(self.codes))
        own = [rows[rows // CHUNKS == number] for number in range(QUERIES)]
        usual = self.chunks_of(self.documents[:QUERIES])
        yield "usual", usual, [[]] * QUERIES
        yield "new documents", self.chunks_of(self.new_documents(QUERIES)), [[]] * QUERIES
        yield "own document excluded", usual, own
        for left in (3, 10):
            yield f"{left} of its own left", usual, [chunks[left:] for chunks in own]
        yield "across documents", usual, [rows[::11]] * QUERIES


def assert_recall(index, corpus, recall, methods, k=None, radius=None):
    """Returns the share missed in each case."""
    missed = {}
    for (case, queries, excluded), method in itertools.product(corpus.cases(), methods):
        recalls = []
        for query, exclude in zip(queries, excluded, strict=True):
            distances = np.bitwise_count(corpus.codes.view(np.uint64) ^ query.view(np.uint64)).sum(
                1
            )
            distances = np.delete(distances, exclude)
            true = np.partition(distances, k - 1)[:k] if k else distances[distances <= radius]
            found = index.search(
                query, k, radius=radius, recall=recall, exclude=exclude, method=method
            )
            if len(true):
                recalls.append(np.count_nonzero(found.distances <= true.max()) / len(true))
        error = np.std(recalls) / math.sqrt(len(recalls))
        assert np.mean(recalls) >= recall - SAMPLING_ERROR * error, (case, method)
        missed[case] = max(missed.get(case, 0), 1 - np.mean(recalls))
    return missed


def tuned(store, corpus, with_queries, **goal):
    index = store.codes("codes", corpus.bits)
    index.add_many(corpus.codes)
    sample = corpus.chunks_of(np.tile(corpus.documents, (2, 1))) if with_queries else None
    return index, index.tune(queries=sample, **goal)


@pytest.mark.parametrize("with_queries", [False, True])
@pytest.mark.parametrize(
    ("bits", "noise", "topics", "recall"),
    [(64, 0.03, 0, 0.9), (64, 0.1, 0, 0.7), (256, 0.03, 30, 0.9)],
)
def test_an_early_stop_reaches_its_recall(store, bits, noise, topics, recall, with_queries):
    corpus = Corpus(bits, noise, topics)
    index, report = tuned(store, corpus, with_queries, k=10, recall=recall, method="mih")

    missed = assert_recall(index, corpus, recall, ["auto", "mih"], k=10)

    assert report.recall >= recall
    assert missed["usual"] > 0, "it must stop early, or this tests nothing"


def test_an_early_stop_serves_a_smaller_k_and_a_lower_recall(store):
    corpus = Corpus(128, 0.05, 30)
    index, _ = tuned(store, corpus, False, k=10, recall=0.9, method="mih")

    assert assert_recall(index, corpus, 0.9, ["mih"], k=1)["usual"] > 0
    assert assert_recall(index, corpus, 0.6, ["mih"], k=10)["usual"] > 0.1


@pytest.mark.parametrize("with_queries", [False, True])
def test_subsets_reach_their_recall(store, with_queries):
    corpus = Corpus(256, 0.01, 30)
    index, _ = tuned(store, corpus, with_queries, radius=30, recall=0.8, method="varlen")

    missed = assert_recall(index, corpus, 0.8, ["varlen"], radius=30)

    assert missed["own document excluded"] > 0.05


def test_an_early_stop_of_format_1_is_held_to_the_recall_too(store):
    """Its model says to stop after step 1, which was enough only within a document."""
    corpus = Corpus(64, 0.03)
    index = store.codes("codes", 64)
    index.add_many(corpus.codes)
    model = {
        "shortfall": None,
        "assignments": {},
        "keys": [],
        "mixers": [],
        "key_recall": None,
        "costs": [100.0, 10.0, 5.0, 8.0, 0.3, 0.1],
        "step_recall": np.array([0.6, 0.93]),
        "step_substrings": len(Tuning().lengths(64, len(corpus.codes))),
    }
    with index._files.writing() as turn:
        draft = turn.draft
        goal = [0.9, 10, math.inf, len(corpus.codes)]
        draft.set_tuning(codec.encode({"goal": goal, "summary": {}, "model": model}))

    assert assert_recall(index, corpus, 0.9, ["mih"], k=10)["new documents"] > 0


def test_the_chances_of_meeting_a_code_are_those_found_by_counting():
    lengths, ends = (3, 4, 4), [3, 7]
    differing = np.array(list(itertools.product([0, 1], repeat=11)))
    by_substring = np.stack([part.sum(axis=1) for part in np.split(differing, ends, axis=1)], 1)
    first_step = (3 * by_substring + np.arange(3)).min(axis=1)

    for step, chances in enumerate(meeting_chances(lengths)):
        counted = [np.mean(first_step[differing.sum(axis=1) == d] <= step) for d in range(12)]
        assert chances == pytest.approx(counted, abs=1e-6)
