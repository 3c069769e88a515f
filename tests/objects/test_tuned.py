"""Searching and changing an index that has hash tables."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import hashstore
from hashstore import InputError, SchemaError


def answers(index, queries, **options):
    return [list(hits) for hits in index.search_many(queries, 3, recall=0.9, **options)]


def elsewhere(function):
    """Run in another thread, which is outside the caller's locks."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_calls_are_counted_and_never_repeated(tuned, recorder, points):
    items = points(1000, 0)
    for query in points(30, 1) + items[:30]:
        recorder.pairs.clear()
        hits = tuned.search(query, 3, recall=0.9)
        assert hits.stats.method == "dbh"
        assert hits.stats.distance_calls == len(recorder.pairs) == len(set(recorder.pairs)) < 300
        assert hits.distances.tolist() == sorted(math.dist(query, items[key]) for key in hits.keys)
        assert hits.distances.tolist() == sorted(math.dist(*pair) for pair in recorder.pairs)[:3]


def test_beyond_the_calibration_answers_are_exact(tuned, points):
    (query,) = points(1, 1)
    covered = {"k": 3, "recall": 0.9}
    for change in (
        {"k": 4},
        {"recall": 0.95},
        {"recall": 1},
        {"among": range(99)},
        {"method": "scan"},
    ):
        assert tuned.search(query, **covered | change).stats.method == "scan"
    assert tuned.search(query, radius=0.1, recall=0.9).stats.method == "scan"
    best = tuned.search(query, **covered)
    assert list(tuned.search(query, 1, recall=0.9)) == list(best[:1])
    assert list(tuned.search(query, radius=best[1].distance, **covered)) == list(best[:2])


def test_appends_cost_a_call_a_pivot_and_upkeep_costs_none(tuned, recorder, points, tiny_segments):
    pivots = tuned.info().tuning["pivots"]
    new = points(30, 2)
    for start in range(0, 30, 10):
        tuned.add_many(iter(new[start : start + 10]), keys=iter(range(5000 + start, 5010 + start)))
    assert tuned.info().tail_rows == 0
    tuned.compact()
    assert tuned.check().ok
    assert len(recorder.pairs) == 30 * pivots
    assert {query for query, _ in recorder.pairs} == set(new)
    assert [hits[0].key for hits in answers(tuned, new)] == list(range(5000, 5030))


def test_the_tail_answers_as_tables_do(tuned, points):
    tuned.add_many(points(500, 2))
    assert tuned.info().tail_rows == 500
    before = tuned.search_many(points(50, 1), 3, recall=0.9)
    tuned.compact()
    after = tuned.search_many(points(50, 1), 3, recall=0.9, threads=2)
    assert before.keys.tolist() == after.keys.tolist()
    assert before.stats.distance_calls == after.stats.distance_calls < 50 * 200


def test_deleted_and_excluded_pivots_serve_but_are_not_returned(tuned, recorder, points):
    items = points(1000, 0)
    tuned.search(items[0], 3, recall=0.9)
    pivots = [item for _, item in recorder.pairs[: tuned.info().tuning["pivots"]]]
    keys = [items.index(pivot) for pivot in pivots]
    assert [hits[0].key for hits in answers(tuned, pivots)] == keys

    without = answers(tuned, pivots, exclude=keys)
    assert not {hit.key for hits in without for hit in hits} & set(keys)
    assert answers(tuned, pivots, among=set(range(1000)) - set(keys)) == without
    tuned.delete_many(keys)
    assert answers(tuned, pivots) == without
    tuned.compact()
    assert answers(tuned, pivots) == without

    recorder.pairs.clear()
    tuned.tune(recall=0.8, k=1, max_calls=60_000)
    assert not {item for _, item in recorder.pairs} & set(pivots)


def test_upkeep_needs_no_function(tuned_store, tuned, points, tmp_path):
    bare = tuned_store["points"]
    bare.delete(3)
    expected = answers(tuned, points(10, 1))
    bare.compact()
    assert bare.info().tuning["method"] == "dbh"
    with pytest.raises(InputError, match="needs the distance function"):
        bare.add((0,) * 5)
    tuned_store.backup(tmp_path / "copy")
    with hashstore.open(tmp_path / "copy", readonly=True) as copy:
        assert answers(copy.objects("points", math.dist), points(10, 1)) == expected
    bare.tune(method="scan")
    assert (bare.info().tables, bare.info().tuning) == (0, None)


def test_a_failing_function_writes_nothing(tuned, recorder, points):
    new, error = points(5, 2), KeyError("mine")

    def failing(query, item):
        if query == new[3]:
            raise error
        return math.nan if query == new[1] else math.dist(query, item)

    recorder.function = failing
    before = tuned.info()
    for call in (
        lambda: tuned.add_many(new[2:]),
        lambda: tuned.search(new[3], 3, recall=0.9),
        lambda: tuned.tune(recall=0.5, queries=new[3:] * 5),
    ):
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value is error
    with pytest.raises(InputError, match=r"from item 1 \(key 2001\) to key \d+ must be a number"):
        tuned.add_many(new[:2], keys=[2000, 2001])
    recorder.pairs.clear()
    with pytest.raises(InputError, match="more keys than"):
        tuned.add_many(new[:1], keys=[2000, 2001])
    assert not recorder.pairs
    assert tuned.info() == before


def test_a_transaction_searches_its_own_rows(tuned, points):
    new = points(4, 2)
    with pytest.raises(ZeroDivisionError), tuned.transaction():
        keys = tuned.add_many(new).tolist()
        assert [hits[0].key for hits in answers(tuned, new, threads=2)] == keys
        raise ZeroDivisionError
    assert all(hits[0].distance > 0 for hits in answers(tuned, new))


def once(recorder, action):
    """Make the next call of the distance do something in another thread first."""

    def interrupted(query, item):
        recorder.function = math.dist
        elsewhere(action)
        return math.dist(query, item)

    recorder.function = interrupted


@pytest.mark.parametrize("retuning", [{"method": "scan"}, {"recall": 0.9, "k": 3, "seed": 1}])
def test_an_add_holds_no_lock_while_it_calls_and_follows_a_new_tuning(
    tuned_store, tuned, recorder, points, retuning
):
    other = tuned_store.objects("points", math.dist)
    once(recorder, lambda: other.tune(max_calls=100_000, **retuning))
    new = points(5, 2)
    tuned.add_many(iter(new), keys=iter(range(2000, 2005)), payloads=iter("abcde"))
    found = [hits[0] for hits in answers(tuned, new, payloads=True)]
    assert found == [(2000 + i, 0, payload) for i, payload in enumerate("abcde")]


def test_rows_added_during_tuning_are_hashed(tuned_store, tuned, recorder, points):
    other, new = tuned_store.objects("points", math.dist), points(5, 2)
    once(recorder, lambda: (other.add_many(new), other.delete(7)))
    tuned.tune(recall=0.9, k=3, seed=1, max_calls=100_000)
    assert [hits[0].key for hits in answers(tuned, new)] == list(range(1000, 1005))
    assert 7 not in tuned


@pytest.mark.parametrize("change", ["add", "compact", "close"])
def test_a_search_keeps_its_snapshot(tuned_store, tuned, recorder, points, tiny_segments, change):
    other, queries = tuned_store.objects("points", math.dist), points(20, 1)
    expected = answers(tuned, queries)
    changes = {
        "add": lambda: (other.add_many(queries), other.delete(expected[0][0].key)),
        "compact": lambda: (other.delete_many(range(0, 1000, 2)), other.compact()),
        "close": tuned_store.close,
    }
    once(recorder, changes[change])
    assert answers(tuned, queries) == expected


@pytest.mark.parametrize("recall", [0.9, 1])
def test_no_read_transaction_is_open_while_the_function_runs(tuned, recorder, points, recall):
    environment, readers = tuned._files._generation.environment, set()
    recorder.function = lambda a, b: readers.add(len(environment._readers)) or math.dist(a, b)
    tuned.search(points(1, 1)[0], 3, recall=recall, exclude=[1])
    tuned.search_many(points(2, 1), 3, recall=recall)
    assert readers == {0}


def test_a_batch_calls_from_one_thread_unless_asked(tuned, recorder, points):
    threads = set()
    recorder.function = lambda a, b: threads.add(threading.get_ident()) or math.dist(a, b)
    answers(tuned, points(10, 1))
    assert threads == {threading.get_ident()}


def test_a_tuning_guards_objects_that_were_added_without_a_function(store, points):
    store.objects("points", math.dist)
    store["points"].add_many(points(300, 0))
    store.objects("points", math.dist).tune(recall=0.5, k=1, max_calls=20_000)
    with pytest.raises(SchemaError):
        store.objects("points", lambda a, b: 2 * math.dist(a, b))
