import random
from itertools import pairwise

import numpy as np
import pytest
from sets.reference import answer, nearest, related_sets

import hashstore
from hashstore.engine.search.request import Request
from hashstore.kinds.sets import kind, parts
from hashstore.kinds.sets.searcher import Searcher

SETS = related_sets(700)
QUERIES = [*SETS[::45], *related_sets(8, seed=1), frozenset({-1})]
LIMITS = [
    {"k": 1},
    {"k": 12},
    {"k": 4, "radius": 0.5},
    *({"radius": radius} for radius in (0, 0.2, 0.5, 0.9, 1)),
]


@pytest.fixture
def filled(store, tiny_segments, monkeypatch):
    """An index with deletes, merged segments of several parts and a tail; and what it holds."""
    monkeypatch.setattr(parts, "POSTINGS_PER_PART", 1500)
    index, edges = store.sets("sets"), [0, 400, 430, 460, 490, 600, 695, 700]
    for start, stop in pairwise(edges):
        index.add_many(SETS[start:stop], payloads=[{"n": n} for n in range(start, stop)])
    index.delete_many(range(0, 700, 7))
    assert index.info().segments > 1 and index.info().tail_rows
    return index, {key: item for key, item in enumerate(SETS) if key % 7}


@pytest.mark.parametrize("measure", ["jaccard", "containment"])
def test_searches_match_pythons_sets(filled, measure):
    index, stored = filled
    everything = [nearest(stored, query, measure=measure) for query in QUERIES]

    for limits in LIMITS:
        radius, k = limits.get("radius", 1) + 1e-9, limits.get("k")
        expected = [[hit for hit in hits if hit[1] <= radius][:k] for hits in everything]
        for method in ("auto", "scan"):
            options = limits | {"measure": measure, "method": method}
            assert [answer(index.search(query, **options)) for query in QUERIES] == expected
            assert list(map(answer, index.search_many(QUERIES, threads=2, **options))) == expected


def test_filters_apply_before_k_is_filled(filled):
    index, stored = filled
    few, many = range(3, 700, 90), range(1, 700, 2)

    for query in QUERIES[:8]:
        for options, keys in [
            ({"among": few}, few),
            ({"among": many}, many),
            ({"exclude": many}, range(0, 700, 2)),
            ({"where": {"n": {"$gte": 450}}}, range(450, 700)),
        ]:
            allowed = {key: stored[key] for key in keys if key in stored}
            found = index.search(query, 5, measure="containment", **options)
            assert answer(found) == nearest(allowed, query, 5, measure="containment")


def test_group_by_gives_the_nearest_of_each_value(store):
    index = store.sets("sets")
    index.add_many(SETS, payloads=[{"site": key % 9} for key in range(700)])

    for query in QUERIES[:4]:
        firsts = {}
        for hit in nearest(dict(enumerate(SETS)), query, measure="containment"):
            firsts.setdefault(hit[0] % 9, hit)
        found = index.search(query, 4, measure="containment", group_by="site")
        assert answer(found) == list(firsts.values())[:4]


def test_a_filter_that_many_rows_pass_is_tested_as_they_are_met(store):
    sets = [frozenset({n % 50, 50 + n % 7, 100 + n}) for n in range(6000)]
    index = store.sets("sets")
    index.add_many(sets, payloads=[{"odd": n % 2} for n in range(6000)])

    found = index.search(sets[8], 9, where={"odd": 1})

    assert answer(found) == nearest(dict(list(enumerate(sets))[1::2]), sets[8], 9)


def test_answers_survive_compaction_backup_and_new_payloads(filled, store, tmp_path):
    index, stored = filled
    index.set_payload(1, "moved")
    stored[1] = stored.pop(1)
    store.backup(tmp_path / "copy")
    index.compact()

    with hashstore.open(tmp_path / "copy") as copy:
        for own in (index, copy["sets"]):
            assert {key: item for key, item, _ in own.records()} == stored
            for query in QUERIES:
                assert answer(own.search(query)) == nearest(stored, query, 10)


def test_single_adds_and_rollbacks_are_seen_at_once(store, monkeypatch):
    monkeypatch.setattr(kind, "_MOST_ROWS_SCANNED", 3)
    index, stored = store.sets("sets"), {}

    with index.transaction():
        for key, item in enumerate(SETS[:60]):
            with pytest.raises(ZeroDivisionError), index.transaction():
                index.add_many(SETS[600 + key : 605 + key], keys=range(1000, 1005))
                assert index.search(SETS[600 + key], radius=0)
                raise ZeroDivisionError
            stored[index.add(item, key)] = item
            assert answer(index.search(item, 5)) == nearest(stored, item, 5)


@pytest.mark.parametrize("size", [5, 10, 35, 1000])
def test_a_tie_at_the_threshold_is_a_hit(store, tiny_segments, size):
    index, whole = store.sets("sets"), range(size)
    index.add_many([whole[: size * 4 // 5], whole[: size * 4 // 5 - 1], *[[-1]] * 8])

    for measure in ("jaccard", "containment"):
        for radius in (0.2, 1 - 0.8):
            assert answer(index.search(whole, radius=radius, measure=measure)) == [(0, 0.2)]
        assert not index.search(whole, radius=0.2 - 1e-8, measure=measure)


def test_members_that_every_item_has_are_not_read(store):
    common = list(range(-20, 0))
    index = store.sets("sets")
    index.add_many([[*common, *range(10 * n, 10 * n + 10)] for n in range(5000)])

    found = index.search([*common, *range(70, 80)], radius=0.2)

    assert answer(found) == [(7, 0.0)]
    assert found.stats.method == "prefix" and found.stats.candidates < 100
    assert answer(index.search(common, 3, measure="containment")) == [(0, 0), (1, 0), (2, 0)]


def test_huge_items_and_huge_answers(store):
    index = store.sets("sets")
    index.add_many([range(200_000), range(100_000), *[[5]] * 70_000])

    assert answer(index.search(range(150_000), 2)) == [(0, 0.25), (1, 1 / 3)]
    inside = index.search([150_000, 150_001, -1, 199_999], measure="containment")
    assert answer(inside) == [(0, 0.25)]
    for found in index.search_many([[5], [5]], radius=0):
        assert found.keys.tolist() == list(range(2, 70_002))


def test_a_search_stays_in_bounds_whatever_a_table_holds(store):
    own = store.sets("sets")._engine.kind
    sets, rng = own.queries(SETS), np.random.default_rng(0)
    (part,) = parts.with_tables(sets, 0, len(sets))
    queries, request = own.queries(QUERIES), Request(5, 1.0)
    expected = Searcher(sets, [part], request).search(queries, 1)

    for most in (1 << 32, part.shape.postings, 2):
        noise = rng.integers(most, size=len(part.table)).astype(np.uint32)
        damaged = np.where(rng.random(len(noise)) < random.Random(most).random(), noise, part.table)
        found = Searcher(sets, [part._replace(table=damaged)], request).search(queries, 1)
        assert ((found.rows >= 0) & (found.rows < len(SETS))).all()

    assert (
        Searcher(sets, [part], request).search(queries, 1).rows.tolist() == expected.rows.tolist()
    )
