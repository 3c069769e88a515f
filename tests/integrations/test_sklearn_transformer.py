"""scikit-learn's own checks, and its `KNeighborsTransformer` as the oracle."""

import doctest
import gc
import os
import pickle
import subprocess
import sys
import tempfile

import numpy as np
import pytest

pytest.importorskip("sklearn")

from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE, trustworthiness
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from hashstore.integrations import sklearn as integration
from hashstore.integrations.sklearn import NeighborsTransformer

RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.normal(size=(400, 9)), RNG.normal(size=(30, 9))


@pytest.fixture(autouse=True)
def temporary(memory_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(memory_path))
    return memory_path


@parametrize_with_checks(
    [NeighborsTransformer(), NeighborsTransformer(2, mode="connectivity", recall=0.9)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_that_of_scikit_learn(mode, metric, dtype):
    points, queries = POINTS.astype(dtype), QUERIES.astype(dtype)
    ours = NeighborsTransformer(7, mode=mode, metric=metric, n_jobs=-1).fit(points)
    theirs = KNeighborsTransformer(n_neighbors=7, mode=mode, metric=metric).fit(points)
    for call in (
        lambda fitted: fitted.transform(queries),
        lambda fitted: fitted.transform(points),
        lambda fitted: fitted.kneighbors_graph(mode="distance"),
    ):
        found, expected = call(ours), call(theirs)
        assert (type(found), found.dtype.kind, found.shape) == (type(expected), "f", expected.shape)
        assert found.indices.tolist() == expected.indices.tolist()
        np.testing.assert_allclose(found.data, expected.data, 1e-5, 1e-6)
    assert len(ours.get_feature_names_out()) == len(points)


@pytest.mark.parametrize(
    "points",
    [
        POINTS + 1.7e12,
        POINTS * 1e-60,
        POINTS * 1e60,
        POINTS * 1e-4 + np.repeat([[0], [1e6], [-1e6], [3]], 100, axis=0),
        POINTS[:, :2].round(),
    ],
    ids=["offset", "tiny", "huge", "far clusters", "copies"],
)
def test_float64_samples_keep_their_precision(points):
    distances, found = NeighborsTransformer(6).fit(points).kneighbors()
    every = cdist(points, points)
    np.fill_diagonal(every, np.inf)
    np.testing.assert_allclose(distances, np.sort(every)[:, :6], 1e-6)
    np.testing.assert_allclose(distances, np.take_along_axis(every, found, axis=1), 1e-6)


def test_a_sample_of_zeros_is_at_cosine_distance_1_from_all():
    points, queries = np.vstack([POINTS[:9], np.zeros(9)]), np.vstack([QUERIES, np.zeros(9)])
    found, expected = (
        kind(n_neighbors=9, metric="cosine").fit(points).transform(queries).toarray()
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_recall_below_1_uses_the_graph():
    rng = np.random.default_rng(1)
    points = (rng.normal(size=(20_000, 8)) @ rng.normal(size=(8, 64))).astype(np.float32)
    fitted = NeighborsTransformer(10, recall=0.9).fit(points)
    found, expected = fitted.kneighbors(points[:200])[1], cdist(points[:200], points).argsort()
    assert (found[:, :, None] == expected[:, None, :10]).any(axis=2).mean() >= 0.88
    assert fitted._neighbours.index.search(points[0], recall=0.9, method="graph")[0].key == 0


def test_it_serves_dbscan_and_tsne_in_a_pipeline():
    digits = load_digits().data[:300]
    clusters = make_pipeline(NeighborsTransformer(60), DBSCAN(22.5, metric="precomputed"))
    expected = DBSCAN(22.5).fit_predict(digits)
    assert clusters.fit_predict(digits).tolist() == expected.tolist() and expected.max() > 5
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=300, random_state=0)
    drawn = make_pipeline(NeighborsTransformer(32), tsne).fit_transform(digits)
    assert trustworthiness(digits, drawn) > 0.95


def test_a_pickle_holds_the_data_and_no_files_are_left(temporary):
    points = POINTS.copy()
    fitted = NeighborsTransformer().fit(QUERIES).fit(points)
    points[:] = 0
    expected, pickled = fitted.transform(QUERIES).toarray(), pickle.dumps(fitted)
    assert len(os.listdir(temporary)) == 1
    del fitted
    gc.collect()
    assert os.listdir(temporary) == []

    program = (
        "import pickle, sys; fitted, queries = map(pickle.loads, pickle.load(sys.stdin.buffer))"
    )
    program += "; pickle.dump(fitted.transform(queries).toarray(), sys.stdout.buffer)"
    given = pickle.dumps([pickled, pickle.dumps(QUERIES)])
    environment = os.environ | {"TMPDIR": str(temporary)}
    answer = subprocess.check_output([sys.executable, "-c", program], input=given, env=environment)
    assert (pickle.loads(answer).tolist(), os.listdir(temporary)) == (expected.tolist(), [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"mode": "near"}, "mode must be one of"),
        ({"recall": 0}, "recall must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
        ({"n_neighbors": 30}, "31 neighbours.*30 were fitted"),
    ],
)
def test_a_bad_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        NeighborsTransformer(**options).fit_transform(QUERIES)


def test_the_example_in_the_docstring_runs():
    failed, attempted = doctest.testmod(integration)
    assert attempted and not failed
