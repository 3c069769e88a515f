import pytest
from sets.reference import close_pairs, distance, groups_of, related_sets

import hashstore
from hashstore.kinds.sets import join, parts

SETS = related_sets(300, seed=2)


def found_pairs(pairs):
    listed = list(pairs)
    found = {(left, right): own for left, right, own in listed}
    assert len(found) == len(listed)
    return found


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "POSTINGS_PER_PART", 700)
    monkeypatch.setattr(join, "QUERIES_PER_TASK", 50)


@pytest.mark.parametrize("radius", [0, 0.2, 0.5, 1])
def test_pairs_and_groups_match_pythons_sets(store, radius):
    index = store.sets("sets")
    index.add_many(SETS, payloads=[{"n": n} for n in range(300)])
    index.delete_many(range(0, 300, 9))
    stored = {key: item for key, item in enumerate(SETS) if key % 9}
    expected = close_pairs(stored, radius)

    for threads in (1, 2):
        assert found_pairs(index.pairs(radius, threads=threads)) == expected
    groups = groups_of(stored, expected)
    assert index.groups(radius) == groups
    chosen = {group[-1] for group in groups[:3]}
    assert index.groups(radius, involving=chosen) == groups[:3]
    assert found_pairs(index.pairs(radius, involving=chosen)) == {
        pair: own for pair, own in expected.items() if chosen & set(pair)
    }
    assert found_pairs(index.pairs(radius, where={"n": {"$lt": 30}})) == {
        pair: own for pair, own in expected.items() if pair[1] < 30
    }


@pytest.mark.parametrize("cut", [60, 240])
def test_pairs_across_two_indexes(store, cut):
    first, second = store.sets("first"), store.sets("second")
    first.add_many(SETS[:cut])
    second.add_many(SETS[cut:], keys=range(cut, 300))

    every = close_pairs(dict(enumerate(SETS)), 0.4)

    assert found_pairs(first.pairs(0.4, other=second)) == {
        pair: own for pair, own in every.items() if pair[0] < cut <= pair[1]
    }
    assert list(first.pairs(0.4, other=store.sets("empty"))) == []
    with pytest.raises(hashstore.InputError, match=r"other must have words=None.*not words=2"):
        first.pairs(0.4, other=store.sets("texts", words=2))


def test_add_distinct_keeps_what_a_greedy_loop_does(store):
    index, kept = store.sets("sets"), []
    for item in SETS:
        if all(distance(item, other) > 0.3 + 1e-9 for other in kept):
            kept.append(item)

    for item in SETS[:40]:
        index.add_distinct([item], 0.3)
    added, matches = index.add_distinct(SETS[40:], 0.3, return_matches=True)

    assert [record.item for record in index.records()] == kept
    for item, was_added, match in zip(SETS[40:], added, matches, strict=True):
        assert was_added or match.distance == float(distance(item, kept[match.key]))


def test_many_copies_are_grouped_without_comparing_them_in_pairs(store, monkeypatch):
    monkeypatch.undo()
    index, text = store.sets("pages", words=2), "one page that is served at every address"
    index.add_many([*[text] * 100_000, f"{text} again", "something else"])

    assert index.groups(0.2) == [list(range(100_001))]


def test_more_pairs_than_a_chunk_holds(store, monkeypatch):
    monkeypatch.undo()
    index = store.sets("sets")
    index.add_many([[-1, -2, n] for n in range(600)])

    chunks = list(index.pairs(0.5).chunks())

    assert len({pair for own in chunks for pair in zip(*own[:2], strict=True)}) == 600 * 599 // 2
