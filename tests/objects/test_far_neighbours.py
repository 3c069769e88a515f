"""The recall holds for queries whose neighbours are far, on objects that come in tight clusters."""

import numpy as np
import pytest
from recall import assert_recall, chunks, far_neighbour_cases, share_found

import hashstore
from hashstore.engine.rows import codec

DOCUMENTS, EACH, DIM, K = 150, 20, 24, 10
# The objects are numbers of these points. Those past the stored ones are from new clusters.
POINTS = chunks(DOCUMENTS + 60, EACH, DIM, 0).astype(float)
STORED = DOCUMENTS * EACH
PIVOTS = 40


def distance(query, many):
    return np.linalg.norm(POINTS[many] - POINTS[query], axis=1)


def as_format_1(index):
    """Leave the tuning with only what the first release stored: one effort, for any reach."""
    fields = codec.decode(index._files.snapshot().tuning.value)
    del fields["model"]["schedule"], fields["model"]["ladder"]
    fields["model"] |= {"efforts": [20], "assured": np.array([0.95])}
    with index._files.writing() as turn:
        draft = turn.draft
        draft.set_tuning(codec.encode(fields))


@pytest.fixture(scope="module", params=["stored objects", "given queries", "format 1"])
def watched(request, tmp_path_factory):
    """A tuned index, and a list of the objects that its function is then called with."""
    called = []
    with hashstore.open(tmp_path_factory.mktemp("clusters")) as store:
        index = store.objects(
            "chunks", lambda q, many: called.extend(many) or distance(q, many), batched=True
        )
        index.add_many(range(STORED))
        queries = range(3, STORED, 20) if request.param == "given queries" else None
        report = index.tune(recall=0.9, k=K, queries=queries, pivots=PIVOTS, max_calls=200 * STORED)
        assert report.method == "dbh"
        if request.param == "format 1":
            as_format_1(index)
        assert bool(index.info().advice) == (request.param == "format 1")
        yield index, called


@far_neighbour_cases(STORED, len(POINTS), EACH, step=50)
def test_recall_holds_and_no_excluded_object_is_called(watched, queries, is_allowed):
    (index, called), keys, shares = watched, np.arange(STORED), []
    for query in queries:
        allowed = is_allowed(query, keys)
        called.clear()
        hits = index.search(query, K, recall=0.9, exclude=keys[~allowed])
        assert allowed[called[PIVOTS:]].all()
        assert hits.stats.distance_calls == len(called) == len(set(called))
        shares.append(share_found(hits, distance(query, keys[allowed]), K))
    assert_recall(shares, 0.9)


def test_queries_with_close_neighbours_stay_cheap(watched):
    found = watched[0].search_many(range(0, STORED, 30), K, recall=0.9)
    assert found.stats.distance_calls < 100 * STORED / 20
