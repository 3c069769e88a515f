"""What tuning promises, measured on queries that it never saw, and what it may spend."""

import math
import zlib

import numpy as np
import pytest
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein
from recall import assert_recall

from hashstore import InputError
from hashstore.kinds.objects import trials


def euclidean(query, many):
    return np.linalg.norm(np.array(many) - query, axis=1)


def uphill(query, many):
    steps = np.array(many) - query
    return np.where(steps > 0, 3 * steps, -steps).sum(axis=1)


def walled(query, many):
    distances = euclidean(query, many)
    return np.where(distances > 0.9, math.inf, distances)


def edits(query, many):
    return process.cdist([query], many, scorer=Levenshtein.distance)[0]


def measured(index, items, queries, distance, recall, k=None, radius=None):
    """Check the recall of searches against brute force. Returns it, and their mean calls."""
    found = index.search_many(queries, k, radius=radius, recall=recall)
    assert found.stats.method == "dbh"
    shares = []
    for query, hits in zip(queries, found, strict=True):
        true = np.sort(distance(query, items))[:k]
        true = true[true <= (math.inf if radius is None else radius)]
        assert len(hits) == k if radius is None else (hits.distances <= radius).all()
        if len(true):
            shares.append((hits.distances <= true[-1]).sum() / len(true))
    assert_recall(shares, recall)
    return np.mean(shares), found.stats.distance_calls / len(queries)


@pytest.mark.parametrize(
    ("distance", "goal", "options", "levels"),
    [
        (euclidean, {"k": 1}, {}, 5),
        (euclidean, {"k": 40}, {"levels": 1, "pivots": 11}, 1),
        (euclidean, {"radius": 0.3}, {}, 1),
        (uphill, {"k": 5, "radius": 0.8}, {"levels": 2}, 2),
        (walled, {"k": 2}, {}, 5),
    ],
)
def test_recall_is_kept(store, points, distance, goal, options, levels):
    items = np.array(points(1200, 0))
    index = store.objects("points", distance, batched=True)
    index.add_many(items)
    report = index.tune(recall=0.9, max_calls=250_000, **goal, **options)
    assert report.parameters["levels"] == levels
    assert index.info().tables == sum(report.parameters["tables"])
    assert report.curves[0].chosen == (report.parameters["calls_per_query"], report.recall)

    _, calls = measured(index, items, np.array(points(200, 1)), distance, 0.9, **goal)
    assert calls < 1200 / 3


def test_the_report_is_of_the_search_as_it_runs(store, monkeypatch):
    monkeypatch.setattr(trials, "_REMEMBERED", 1000)
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abcdefgh"), rng.integers(4, 10))) for _ in range(1500)]
    typos = [word[:2] + "z" + word[3:] for word in words[:150]]
    index = store.objects("words", edits, batched=True)
    index.add_many(words)
    report = index.tune(recall=0.9, k=1, queries=iter(typos))
    assert measured(index, words, typos, edits, 0.9, 1) == pytest.approx(
        (report.recall, report.parameters["calls_per_query"])
    )


def test_duplicates_do_not_flatter_the_calibration(store):
    rng = np.random.default_rng(0)
    items = np.repeat(rng.random((600, 10)), 2, axis=0)
    index = store.objects("points", euclidean, batched=True)
    index.add_many(items)
    index.tune(recall=0.9, k=1, max_calls=250_000)
    queries = rng.random((200, 10))
    _, calls = measured(index, items, queries, euclidean, 0.9, 1)
    _, fewer_calls = measured(index, items, queries, euclidean, 0.6, 1)
    assert fewer_calls < calls


def test_tuning_keeps_its_budget_and_reuses_pivot_distances(tuned, recorder, points, capsys):
    queries = points(100, 3)
    report = tuned.tune(recall=0.8, k=1, queries=queries, max_calls=50_000, progress=True)
    assert len(recorder.pairs) == report.parameters["tuning_calls"] <= 50_000
    assert sum(query not in set(queries) for query, _ in recorder.pairs[:2000]) == 1
    assert "finding true neighbours" in capsys.readouterr().err

    recorder.pairs.clear()
    more = report.parameters["pivots"] + 2
    tuned.tune(recall=0.8, k=1, queries=queries, max_calls=50_000, pivots=more)
    asked = set(queries)
    assert sum(query not in asked for query, _ in recorder.pairs) == 2 * 1000 + 1


def test_a_budget_too_small_is_refused_with_one_that_serves(tuned, recorder):
    before = tuned.info()
    with pytest.raises(InputError, match="raise max_calls") as caught:
        tuned.tune(recall=0.9, k=1, pivots=10, seed=1, max_calls=5000)
    assert not recorder.pairs
    assert tuned.info() == before
    enough = int(str(caught.value).split("at least ")[1].split()[0].replace(",", ""))
    tuned.tune(recall=0.9, k=1, pivots=10, seed=1, max_calls=enough)
    assert 0 < len(recorder.pairs) <= enough


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pivots": 1}, "pivots must be"),
        ({"levels": 99}, "levels must be"),
        ({"max_calls": 0}, "max_calls must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "mih"}, "method must be"),
        ({"method": "dbh", "recall": None}, "needs a recall below 1"),
        ({"queries": "abc"}, "not a bare str"),
        ({"queries": [(0,) * 5] * 3}, r"at least \d+ sample queries, not 3"),
    ],
)
def test_bad_options_keep_the_tuning(tuned, options, message):
    with pytest.raises(InputError, match=message):
        tuned.tune(**{"recall": 0.9} | options)
    assert tuned.info().tuning["method"] == "dbh"


def noise(query, item):
    return zlib.crc32(b"%d %d" % (query, item))


@pytest.mark.parametrize(
    ("items", "distance", "goal", "reason"),
    [
        ([], noise, {}, "there are 0"),
        ([1, 2, 3], noise, {}, "there are 3"),
        (range(100), noise, {"k": 90}, "too few for this goal"),
        ([7] * 100, noise, {}, "too few different objects"),
        (range(100), lambda a, b: 0, {}, "does not tell the pivots apart"),
        (range(100), lambda a, b: abs(a - b), {"radius": 0.5}, "have a neighbour"),
        (range(100), noise, {"k": 1}, "did not assure"),
    ],
)
def test_where_hashing_cannot_help_nothing_is_built(store, items, distance, goal, reason):
    index = store.objects("numbers", distance)
    index.add_many(items)
    report = index.tune(recall=0.9, **goal)
    assert report.method == "scan"
    assert reason in report.message
    assert (index.info().tables, index.info().tuning) == (0, None)
    assert index.search(1, 1, recall=0.9).stats.method == "scan"


def test_the_same_seed_gives_the_same_tuning(store, points):
    reports = []
    for name in "ab":
        index = store.objects(name, math.dist)
        index.add_many(points(300, 0))
        reports.append(index.tune(recall=0.8, k=1, max_calls=30_000, seed=5))
    assert reports[0].method == "dbh"
    assert reports[0].parameters == reports[1].parameters


def test_a_tuned_index_can_be_emptied_and_filled_again(store, recorder, points):
    index, items = store.objects("points", recorder), points(300, 0)
    index.add_many(items)
    report = index.tune(recall=0.8, radius=0.3, max_calls=30_000)
    index.delete_many(range(300))
    index.compact()
    assert len(index.search(items[0], radius=0.3, recall=0.8)) == 0

    recorder.pairs.clear()
    index.add(items[0])
    assert len(recorder.pairs) == report.parameters["pivots"]
    hits = index.search(items[0], radius=0.3, recall=0.8)
    assert (hits.stats.method, hits.keys.tolist()) == ("dbh", [300])
