import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hashstore
from hashstore import InputError, SchemaError
from hashstore.kinds.objects import scan, stored


def uphill(query, item):
    """Neither symmetric nor a metric, and full of ties."""
    return (item - query) ** 2 if item > query else query - item


def test_search_matches_sorting(store, monkeypatch):
    monkeypatch.setattr(scan, "_PAGE_ROWS", 130)
    items = np.random.default_rng(0).integers(0, 60, 300).tolist()
    index = store.objects("numbers", uphill)
    index.add_many(items)
    index.delete_many(range(0, 300, 7))
    key_sets = st.none() | st.sets(st.integers(0, 310))

    @settings(max_examples=60)
    @given(
        st.integers(-5, 65), st.integers(1, 400), st.none() | st.integers(0, 30), key_sets, key_sets
    )
    def check(query, k, radius, among, exclude):
        allowed = set(range(300) if among is None else among) - (exclude or set())
        ranked = sorted(
            (uphill(query, items[key]), key) for key in allowed if key % 7 and key < 300
        )
        expected = [(key, d) for d, key in ranked if radius is None or d <= radius][:k]
        hits = index.search(query, k, radius=radius, among=among, exclude=exclude)
        assert [(hit.key, hit.distance) for hit in hits] == expected
        assert (hits.stats.method, hits.stats.distance_calls) == ("scan", len(ranked))

    check()


@pytest.mark.parametrize(
    ("distance", "batched"),
    [
        (lambda a, b: abs(a - b), False),
        (lambda a, b: Fraction(abs(a - b)), False),
        (lambda a, b: Decimal(abs(a - b)), False),
        (lambda a, b: np.array(abs(a - b), np.float32), False),
        (numba.njit(lambda a, b: abs(a - b)), False),
        (lambda a, many: np.abs(np.array(many) - a).astype(np.uint8), True),
        (lambda a, many: np.abs(np.array([many]) - a), True),
        (lambda a, many: [abs(many.pop(0) - a) for _ in range(len(many))], True),
    ],
)
def test_kinds_of_function(store, distance, batched):
    index = store.objects("numbers", distance, batched=batched)
    assert len(index.search(3)) == len(index.search_many([])) == 0
    index.add_many([10, 4, 7, 1])
    found = index.search_many([6, 0, 9], 2, threads=2)
    assert found.keys.tolist() == [2, 1, 3, 1, 0, 2]
    assert found.distances.tolist() == [1, 2, 1, 4, 1, 2]


def test_the_function_sees_objects_as_they_come_back(store, recorder):
    recorder.function = lambda a, b: 1
    index = store.objects("things", recorder)
    index.add_many([None, (1, [2]), {3: np.float32(0.5)}, np.eye(2, dtype=np.int8), [], ""])
    for _ in range(2):  # Decoded, then cached.
        recorder.pairs.clear()
        index.search(math)  # A query need not be storable.
        seen = [repr(item) for _, item in recorder.pairs]
        assert seen == ["None", "(1, [2])", "{3: 0.5}", repr(np.eye(2, dtype=np.int8)), "[]", "''"]
    assert [repr(record.item) for record in index.records()] == seen


@pytest.mark.parametrize("bad", [math.nan, -1, None, "2", 1j, [1, 2], 10**400])
@pytest.mark.parametrize("batched", [False, True])
def test_a_bad_distance_names_the_key(store, bad, batched):
    def one(query, item):
        return bad if item == "b" else 1.0

    distance = (lambda query, many: [one(query, item) for item in many]) if batched else one
    index = store.objects("letters", distance, batched=batched)
    index.add_many(["a", "b", "c"], keys=["first", "second", "third"])
    with pytest.raises(InputError, match="to key 'second' must be a number of at least 0"):
        index.search("a")


def test_infinity_is_a_distance(store):
    index = store.objects("numbers", lambda a, b: math.inf if b else 1)
    index.add_many([1, 0, 2])
    assert index.search(0).distances.tolist() == [1, math.inf, math.inf]
    assert index.search(0, radius=5).keys.tolist() == [1]


@pytest.mark.parametrize("result", [1.0, [], np.zeros((3, 3)), None])
def test_a_batched_function_must_give_one_distance_each(store, result):
    index = store.objects("numbers", lambda query, many: result, batched=True)
    with pytest.raises(InputError, match="one distance for each"):
        index.add_many([1, 2, 3])
    assert len(index) == 0


def test_bad_arguments(store):
    for arguments in (
        {"distance": None},
        {"batched": "yes"},
        {"version": 1.5},
        {"version": 1 << 70},
    ):
        with pytest.raises(InputError, match=f"{next(iter(arguments))} must be"):
            store.objects("numbers", **{"distance": uphill} | arguments)
    assert "numbers" not in store
    index = store.objects("numbers", uphill)
    with pytest.raises(InputError, match="item 2 cannot be stored"):
        index.add_many([1, 2, {3}])
    with pytest.raises(InputError, match="not a bare str"):
        index.add_many("abc")
    with pytest.raises(InputError, match="call tune"):
        index.search(1, recall=0.9, method="dbh")
    assert len(index) == 0


@pytest.mark.parametrize("length", [2, 500])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_another_function_is_refused(store, length, one_by_one):
    series = np.random.default_rng(0).random((12, length))
    index = store.objects("series", math.dist, version=2)
    for batch in np.split(series, 12 if one_by_one else 1):
        index.add_many(batch)
    index.delete_many([0, 1])
    index.compact()

    store.objects("series", lambda a, b: np.float32(math.dist(a, b)))
    store.objects("series", lambda a, many: np.linalg.norm(many - a, axis=1), batched=True)
    with pytest.raises(SchemaError, match="built with a function that gives"):
        store.objects("series", lambda a, b: 1.01 * math.dist(a, b))
    with pytest.raises(SchemaError, match="version=2"):
        store.objects("series", math.dist, version=3)


def test_samples_are_renewed_when_their_objects_are_gone(store):
    series = np.random.default_rng(0).random((20, 500))
    index = store.objects("series", math.dist)
    index.delete_many(index.add_many(series[:10]))
    index.compact()
    index.add_many(series[10:])
    with pytest.raises(SchemaError):
        store.objects("series", lambda a, b: 1)


def test_a_handle_opened_on_an_empty_index_is_checked_when_it_writes(store):
    other = store.objects("numbers", lambda a, b: 1000)
    store.objects("numbers", uphill).add_many(range(10))
    with pytest.raises(SchemaError):
        other.add(3)


def test_an_index_without_its_function(store):
    store.objects("numbers", uphill).add_many([1, 2])
    bare = pickle.loads(pickle.dumps(store["numbers"]))
    assert bare.get(bare.add(5)).item == 5
    assert bare.tune().method == "scan"
    with pytest.raises(InputError, match=r"store\.objects\('numbers', distance\)"):
        bare.search(1)


def test_pickles_with_its_function(store):
    index = store.objects("points", math.dist)
    index.add_many([(0, 0), (3, 4)])
    assert pickle.loads(pickle.dumps(index)).search((0, 0)).distances.tolist() == [0, 5]


def test_rows_taken_back_do_not_stay_cached(store):
    index = store.objects("numbers", uphill)
    index.add_many(range(10, 18))
    index.search(0)
    with pytest.raises(ZeroDivisionError), index.transaction():
        index.add(100)
        assert index.search(100, 1).distances.tolist() == [0]
        raise ZeroDivisionError
    index.add(50)
    assert index.search(50, 1)[0] == hashstore.Hit(8, 0)


@pytest.mark.parametrize(("limit", "value"), [("CACHE_BYTES", 1000), ("_CACHE_ROWS", 7)])
def test_the_cache_is_bounded(store, recorder, monkeypatch, limit, value):
    monkeypatch.setattr(stored, limit, value)
    recorder.function = lambda a, b: abs(int(a) - int(b))
    index = store.objects("texts", recorder)
    index.add_many([str(number) for number in range(1000, 1100)])
    recorder.pairs.clear()
    for _ in range(2):
        assert index.search("1090", 3).keys.tolist() == [90, 89, 91]
    assert 0 < 200 - len({id(item) for _, item in recorder.pairs}) <= 8
