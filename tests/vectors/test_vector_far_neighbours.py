"""The recall holds for queries whose neighbours are far, on vectors that come in tight clusters."""

import numpy as np
import pytest
from recall import assert_recall, chunks, far_neighbour_cases, share_found

import hashstore
from hashstore.engine.rows import codec

DOCUMENTS, EACH, DIM, K = 300, 20, 32, 10
STORED = DOCUMENTS * EACH
POINTS = chunks(DOCUMENTS + 100, EACH, DIM, 0)
NEAR = POINTS[:STORED:EACH] + np.random.default_rng(1).normal(0, 0.03, (DOCUMENTS, DIM))


def as_format_1(index):
    """Leave the tuning with only what the first release stored: one effort, for any reach."""
    fields = codec.decode(index._files.snapshot().tuning.value)
    model = fields["model"]
    slack = model["hashing"].pop("filters")[0]
    furthest = index.search_many(NEAR, K).distances.max()
    del model["schedule"]
    model |= {
        "filters": [slack, 1.25 * furthest],
        "efforts": [[4, 80]],
        "assured": np.array([0.95]),
    }
    with index._files.writing() as turn:
        draft = turn.draft
        draft.set_tuning(codec.encode(fields))


@pytest.fixture(
    scope="module",
    params=[
        *((method, "l2", None) for method in ("cells", "qsrank", "lattice")),
        *((method, "cosine", NEAR) for method in ("cells", "qsrank", "lattice")),
        ("cells", "ip", None),
        ("format 1", "l2", None),
    ],
    ids=lambda param: f"{param[0]}-{param[1]}",
)
def tuned(request, tmp_path_factory):
    method, metric, queries = request.param
    with hashstore.open(tmp_path_factory.mktemp("clusters")) as store:
        index = store.vectors("v", DIM, metric=metric)
        index.add_many(POINTS[:STORED])
        named = method.replace("format 1", "qsrank")
        report = index.tune(recall=0.9, k=K, method=named, queries=queries)
        assert report.recall >= 0.9
        assert "more queries" not in report.message
        if method == "format 1":
            as_format_1(index)
        yield index, named


def distances(query, vectors, metric):
    if metric == "l2":
        return np.linalg.norm(vectors - query, axis=1)
    lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(query) if metric == "cosine" else 1
    return 1 - vectors @ query / lengths


@pytest.mark.parametrize("k", [1, K])
@far_neighbour_cases(STORED, len(POINTS), EACH, step=60)
def test_recall_holds(tuned, queries, is_allowed, k):
    index, keys, shares = tuned[0], np.arange(STORED), []
    points = POINTS.astype(float)
    for query in queries:
        allowed = is_allowed(query, keys)
        hits = index.search(POINTS[query], k, recall=0.9, exclude=keys[~allowed])
        assert allowed[hits.keys].all()
        true = distances(points[query], points[:STORED][allowed], index.metric)
        shares.append(share_found(hits, true, k))
    assert_recall(shares, 0.9)


def test_queries_with_close_neighbours_stay_cheap(tuned):
    index, method = tuned
    found = index.search_many(NEAR, K, recall=0.9)
    assert found.stats.method == method
    assert found.stats.candidates < len(NEAR) * STORED / 4


@pytest.mark.parametrize("method", ["cells", "qsrank", "lattice"])
def test_more_queries_are_advised_only_when_there_are_too_few(store, method):
    index, vectors = store.vectors("v", DIM), chunks(60, EACH, DIM, 0, spread=1e-5)
    index.add_many(vectors)
    assert "more queries" in index.tune(recall=0.9, method=method, queries=vectors[:9]).message
    assert "more queries" not in index.tune(recall=0.9, method=method, queries=vectors[::4]).message
    assert "more queries" not in index.tune(recall=0.9, method=method).message
