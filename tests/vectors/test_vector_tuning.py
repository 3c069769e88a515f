import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from recall import assert_recall, chunks

import hashstore
from hashstore.engine.tuning.fitting import stored_tuning
from hashstore.kinds.vectors import axes
from hashstore.kinds.vectors.model import Model

METHODS = ["cells", "qsrank", "lattice"]


def embedded(count, dim, seed):
    """Points near a six-dimensional subspace."""
    mixing, rng = np.random.default_rng(dim).normal(size=(6, dim)), np.random.default_rng(seed)
    return rng.normal(size=(count, 6)) @ mixing + 0.2 * rng.normal(size=(count, dim))


def check_recall(index, queries, recall, method, **options):
    """Also checks that the method, if any, answered, and that every hit is a distinct true one."""
    found = index.search_many(queries, recall=recall, **options)
    assert method in (found.stats.method, None)
    assert found[3] == index.search(queries[3], recall=recall, method=method or "auto", **options)
    shares = []
    for hits, true in zip(found, index.search_many(queries, **options), strict=True):
        assert len(set(hits.keys)) == len(hits)
        if len(true):
            near = [hit for hit in hits if hit.distance < true.distances[-1]]
            assert set(near) <= set(true)
            shares.append(np.sum(hits.distances <= true.distances[-1]) / len(true))
    assert_recall(shares, recall)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("metric", "goal"), [("l2", {"k": 5}), ("l2", {"radius": 8.0}), ("cosine", {"k": 5})]
)
def test_recall_holds_on_fresh_queries_as_the_index_changes(
    store, tiny_segments, method, metric, goal
):
    index, queries = store.vectors("v", 70, metric=metric), embedded(400, 70, 1)
    index.add_many(embedded(3000, 70, 0))

    report = index.tune(recall=0.9, method=method, **goal)

    assert report.method == method
    assert report.curves[0].chosen[1] == report.recall >= 0.9
    assert index.search_many(queries, recall=0.9, **goal).stats.candidates < 400 * 1500
    for recall in (0.7, 0.9):
        check_recall(index, queries, recall, method, **goal)
    for piece in np.split(embedded(3000, 70, 2), [2000, 2800, 2995]):
        index.add_many(piece)
    assert index.info().segments > 1
    assert index.search(piece[-1], recall=0.9, **goal)[0].key == 5999
    check_recall(index, queries, 0.9, method, **goal)
    index.delete_many(range(0, 6000, 5))
    # Lattices have too few tables to be sure under every filter of this size, and then scan.
    method = None if method == "lattice" else method
    # The tuning has followed the index, and under a filter it covers only a smaller k.
    goal = {"k": 4} if "k" in goal else goal
    check_recall(index, queries, 0.9, method, exclude=range(1, 6000, 7), **goal)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("count", "dim", "change"),
    [
        (500, 1, lambda x: x),
        (500, 5, lambda x: x * 1e30),
        (500, 20, lambda x: x * 1e-30),
        (500, 20, lambda x: x + 1e5),
        (500, 20, lambda x: x * (np.arange(20) % 2)),
        (100, 1100, lambda x: x),
    ],
)
def test_awkward_data_can_be_tuned(store, method, count, dim, change):
    index = store.vectors("v", dim)
    index.add_many(change(embedded(count, dim, 0)))
    index.tune(recall=0.8, k=3, method=method)
    check_recall(index, change(embedded(200, dim, 1)), 0.8, method, k=3)


@pytest.mark.parametrize("method", METHODS)
def test_copies_of_stored_vectors_do_not_make_tuning_look_easy(store, method):
    index = store.vectors("v", 20, dtype="float16")
    index.add_many(np.repeat(embedded(500, 20, 0), 4, axis=0))
    index.tune(recall=0.9, k=3, method=method)
    check_recall(index, embedded(300, 20, 1), 0.9, method, k=3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("radius", [0, 0.05])
def test_a_radius_smaller_than_any_gap_finds_every_near_copy(store, method, radius):
    index, vectors = store.vectors("v", 20), embedded(600, 20, 0)
    index.add_many(np.vstack([vectors, [vectors[0]] * 90]))
    index.tune(recall=0.9, radius=radius, method=method)
    noise = np.random.default_rng(0).normal(size=(200, 20)) * radius / 6
    check_recall(index, vectors[:200] + noise, 0.9, method, radius=radius)
    assert len(index.search(vectors[0], radius=radius, recall=0.9)) == 91


@pytest.mark.parametrize("method", ["qsrank", "lattice"])
def test_neighbours_whose_sketches_are_equal_are_still_found_by_hashing(store, method):
    index, vectors = store.vectors("v", 20), chunks(5, 200, 20, 0, spread=1e-6)
    index.add_many(vectors)
    index.tune(recall=0.8, k=3, method=method)
    assert stored_tuning(index._files.snapshot(), Model.load).approximation.method.filters[0] == 0
    check_recall(index, vectors[::10], 0.8, method, k=3)


@pytest.mark.parametrize("part", ["outliner", "sketcher", "lattices"])
def test_threads_that_search_first_together_are_given_memory_that_lasts(store, monkeypatch, part):
    index = store.vectors("v", 20)
    index.add_many(embedded(300, 20, 0))
    index.tune(recall=0.5, k=1, method="lattice")
    model = stored_tuning(index._files.snapshot(), lambda *stored: Model.load(*stored))
    method = model.approximation.method
    owner = {"outliner": model.outliner, "sketcher": method.sketcher, "lattices": method}[part]
    both, allocate = threading.Barrier(2, timeout=30), axes.aligned_zeros
    monkeypatch.setattr(axes, "aligned_zeros", lambda *shape: (both.wait(), allocate(*shape))[1])

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: owner.struct, range(2))

    assert first is second is owner.struct


def test_raw_components_and_given_queries(store):
    index = store.vectors("v", 20)
    index.add_many(embedded(1000, 20, 0))
    given, fresh = np.split(2 * embedded(800, 20, 1), 2)
    report = index.tune(recall=0.8, method="lattice", projection="raw", queries=given)
    assert report.parameters["projection"] == "raw"
    check_recall(index, fresh, 0.8, "lattice")


def test_beyond_its_calibration_the_index_is_exact(store):
    index, query = store.vectors("v", 20), embedded(1, 20, 1)[0]
    index.add_many(embedded(1000, 20, 0))
    index.tune(recall=0.8, k=5, method="qsrank")
    for options in ({"recall": 0.9}, {"k": 6}, {"among": range(50)}, {"method": "scan"}):
        assert index.search(query, **{"k": 5, "recall": 0.8} | options).stats.method == "scan"
    # Every bucket but an empty one has a zero weight for a query this far out.
    far = [query, *(1000 * np.random.default_rng(0).normal(size=(20, 20)))]
    assert np.diff(index.search_many(far, 5, recall=0.8).offsets).tolist() == [5] * 21
    with pytest.raises(hashstore.InputError, match="is tuned for qsrank"):
        index.search(query, recall=0.8, method="lattice")

    index.tune(method="scan")
    assert index.info().tables == 0
    with pytest.raises(hashstore.InputError, match="rank needs a qsrank tuning"):
        index.rank(query, 3)


@pytest.mark.parametrize(
    ("vectors", "method", "reason"),
    [
        (np.ones((0, 40)), "qsrank", "too few"),
        (embedded(50, 40, 0), "auto", "too few"),
        (np.ones((50, 40)), "lattice", "No sample query has a neighbour"),
        (np.random.default_rng(0).normal(size=(1000, 40)), "auto", "No method assured"),
    ],
)
def test_nothing_is_built_where_nothing_is_gained(store, vectors, method, reason):
    index = store.vectors("v", 40)
    index.add_many(vectors)
    report = index.tune(recall=0.95, method=method)
    assert (report.method, index.info().tuning) == ("scan", None)
    assert reason in report.message


@pytest.mark.parametrize(
    "options",
    [
        {"method": "qsrank"},
        {"recall": 0.9, "method": "mih"},
        {"recall": 0.9, "projection": "random"},
        {"recall": 0.9, "method": "qsrank", "projection": "raw"},
        {"method": "cells"},
        {"recall": 0.9, "queries": []},
        {"recall": 0.9, "queries": [[1, 2, 3]]},
    ],
)
def test_bad_tuning_options_are_refused(store, options):
    with pytest.raises(hashstore.InputError):
        store.vectors("v", 2).tune(**options)


@pytest.mark.parametrize("goal", [{"k": 5}, {"radius": -150.0}])
def test_inner_product_keeps_its_recall_whatever_the_lengths(store, goal):
    lengths = np.random.default_rng(0).lognormal(0, 0.5, (3400, 1))
    vectors, queries = np.split(embedded(3400, 40, 0) * lengths + 0.3, [3000])
    index = store.vectors("v", 40, metric="ip")
    index.add_many(vectors)
    with pytest.raises(hashstore.InputError, match="cannot serve metric='ip'"):
        index.tune(recall=0.9, method="qsrank")

    index.tune(recall=0.9, method="cells", **goal)

    for scale in (1, 0.01, 100) if "k" in goal else (1,):
        check_recall(index, scale * queries, 0.9, "cells", **goal)
    assert index.search(np.zeros(40), 3, recall=0.9).keys.tolist() == [0, 1, 2]
