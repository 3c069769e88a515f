import math
import shutil

import numpy as np
import pytest

import hashstore


class Recorder:
    """A distance that lists the pairs that it is called with."""

    def __init__(self, function=math.dist):
        self.function = function
        self.pairs = []

    def __call__(self, query, stored):
        self.pairs.append((query, stored))
        return self.function(query, stored)


@pytest.fixture
def recorder():
    return Recorder()


@pytest.fixture(scope="session")
def points():
    """`points(count, seed)` gives distinct tuples in five dimensions."""
    return lambda count, seed: list(
        map(tuple, np.random.default_rng(seed).random((count, 5)).tolist())
    )


@pytest.fixture(scope="session")
def tuned_original(tmp_path_factory, points):
    path = tmp_path_factory.mktemp("objects") / "store"
    with hashstore.open(path) as store:
        index = store.objects("points", math.dist)
        index.add_many(points(1000, 0))
        assert index.tune(recall=0.9, k=3, max_calls=250_000).method == "dbh"
    return path


@pytest.fixture
def tuned_store(tuned_original, tmp_path):
    """A store whose index "points" holds `points(1000, 0)`, tuned for recall=0.9 and k=3."""
    shutil.copytree(tuned_original, tmp_path / "tuned")
    with hashstore.open(tmp_path / "tuned", timeout=2) as store:
        yield store
    with hashstore.open(tmp_path / "tuned") as store:
        assert store["points"].check().problems == []


@pytest.fixture
def tuned(tuned_store, recorder):
    index = tuned_store.objects("points", recorder)
    recorder.pairs.clear()
    return index
