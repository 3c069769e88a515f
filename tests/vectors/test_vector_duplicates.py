"""Pairs, groups and add_distinct of vectors, against brute force."""

import numpy as np
import pytest

import hashstore
from hashstore.cli import main
from hashstore.kinds.vectors import join

RADII = {"l2": 0.9, "cosine": 0.03, "ip": -24.0}


def near_copies(count, seed):
    rng = np.random.default_rng(seed)
    originals = np.random.default_rng(0).normal(size=(500, 40)) * np.geomspace(1.5, 0.1, 40)
    noise = rng.normal(size=(count, 40)) * rng.choice([0, 0.1, 0.3], (count, 1))
    return (originals[rng.integers(500, size=count)] + noise).astype(np.float16)


def distances(left, right, metric):
    left, right = left.astype(float), right.astype(float)
    if metric == "l2":
        return np.array([np.linalg.norm(right - one, axis=1) for one in left])
    if metric == "cosine":
        left, right = (side / np.linalg.norm(side, axis=1)[:, None] for side in (left, right))
    return 1 - left @ right.T


@pytest.fixture(params=["scanned", "bounded", "in blocks"])
def route(request, monkeypatch):
    if request.param == "scanned":
        monkeypatch.setattr(join, "_FEWEST_ROWS", 1 << 30)
        monkeypatch.setattr(join, "_SCANNED_ROWS", 333)
    if request.param == "in blocks":
        monkeypatch.setattr(join, "_OUTLINE_BYTES", 20_000)


@pytest.mark.parametrize("metric", RADII)
def test_pairs_and_groups(store, route, metric):
    vectors, others, radius = near_copies(900, 1), near_copies(400, 2), RADII[metric]
    index = store.vectors("v", 40, metric=metric)
    other = store.vectors("w", 40, metric=metric, dtype="float16")
    index.add_many(vectors)
    other.add_many(others)
    index.delete_many(range(0, 900, 13))
    within, across = distances(vectors, vectors, metric), distances(vectors, others, metric)
    within[::13] = within[:, ::13] = across[::13] = np.inf
    within[np.tril_indices(900)] = np.inf

    for true, found in (
        (within, index.pairs(radius, threads=3)),
        (across, index.pairs(radius, other=other, threads=1)),
    ):
        lefts, rights, measured = zip(*sorted(found), strict=True)
        assert len(lefts) > 50
        assert np.array_equal([lefts, rights], np.nonzero(true <= radius))
        np.testing.assert_allclose(measured, true[lefts, rights], atol=1e-12)
    labels = np.arange(900)
    for left, right in np.argwhere(within <= radius):
        labels[labels == labels[right]] = labels[left]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    assert index.groups(radius) == sorted(group for group in groups if len(group) > 1)


@pytest.mark.parametrize("metric", RADII)
@pytest.mark.parametrize("method", ["scan", "bounds"])
def test_add_distinct_keeps_what_one_at_a_time_would(store, metric, method):
    vectors, radius = near_copies(900, 1), RADII[metric]
    index = store.vectors("v", 40, metric=metric, dtype="float16")
    index.add_many(vectors[:100])
    index.tune(method=method)

    added = index.add_distinct(vectors[100:], radius, keys=range(100, 900))

    close, kept = distances(vectors, vectors, metric) <= radius, list(range(100))
    for row in range(100, 900):
        if not close[row, kept].any():
            kept.append(row)
    assert list(index) == kept
    assert (np.flatnonzero(added) + 100).tolist() == kept[100:]


def test_dense_pairs_come_in_bounded_chunks_and_copies_are_grouped_at_once(store):
    index = store.vectors("v", 2)
    index.add_many(np.ones((1500, 2)))
    assert sum(len(chunk[0]) for chunk in index.pairs(0).chunks()) == 1500 * 1499 // 2
    index.add_many(np.ones((100_000, 2)))
    assert index.groups(0) == [list(range(101_500))]


def test_dups_takes_the_negative_radius_of_an_inner_product(tmp_path, capsys):
    with hashstore.open(tmp_path) as store:
        # The two short vectors are equal, but too short to be near each other.
        store.vectors("v", 2, metric="ip").add_many([[0.5, 0], [0.5, 0], [2, 0], [2, 1]])
    assert main(["dups", str(tmp_path), "v", "--radius", "-1"]) == 0
    assert capsys.readouterr().out.split() == ["2", "3", "-3.0"]


def test_only_like_indexes_and_sound_radii_are_joined(store):
    index = store.vectors("v", 4)
    for other in (store.vectors("w", 5), store.vectors("x", 4, metric="ip"), store.codes("c", 64)):
        with pytest.raises(hashstore.InputError, match="other must"):
            index.pairs(1, other=other)
    for radius in (-1, float("nan"), "1"):
        with pytest.raises(hashstore.InputError, match="radius must be"):
            index.groups(radius)
