import itertools
import tracemalloc

import numpy as np
import pytest
from model import clustered_codes, connected, distances_to
from sharing.processes import starting

import hashstore
from hashstore.engine.joins import duplicates
from hashstore.kinds.codes import join


def true_pairs(codes, radius, others=None):
    found = []
    for left, code in enumerate(codes):
        distances = distances_to(codes if others is None else others, code)
        near = np.flatnonzero(distances <= radius).tolist()
        found += [
            (left, right, int(distances[right]))
            for right in near
            if others is not None or right > left
        ]
    return found


@pytest.fixture(params=["tables", "scan"])
def each_way(request, monkeypatch):
    """Forces one way of joining, in several blocks and many small pieces."""
    monkeypatch.setattr(join, "BLOCK_WORDS", 2500)
    monkeypatch.setattr(join, "_PAIRS_PER_CHUNK", 300)
    monkeypatch.setattr(join, "_TABLE", -1e9 if request.param == "tables" else 1e18)


def test_0_3_and_15_at_radius_2(store):
    index, fresh = store.codes("codes", 64), store.codes("fresh", 64)
    index.add_many([0, 3, 15])

    assert sorted(index.pairs(2)) == [(0, 1, 2), (1, 2, 2)]
    assert sorted(index.pairs(2, other=store["codes"])) == [(0, 1, 2), (1, 2, 2)]
    assert index.groups(2) == [[0, 1, 2]]
    assert index.groups(1) == []
    assert fresh.add_distinct([0, 3, 15], 2).tolist() == [True, False, True]
    assert [record.item[-1] for record in fresh.records()] == [0, 15]


@pytest.mark.parametrize(("bits", "radius"), [(9, 0), (42, 3), (64, 6), (256, 31)])
def test_pairs_and_groups_match_brute_force(store, each_way, bits, radius):
    codes = clustered_codes(3000, bits)
    index = store.codes("codes", bits)
    index.add_many(codes)
    index.delete_many(range(0, len(codes), 4))
    expected = [pair for pair in true_pairs(codes, radius) if pair[0] % 4 and pair[1] % 4]

    assert sorted(index.pairs(radius, threads=1)) == expected
    assert sorted(index.pairs(radius, threads=3)) == expected
    assert index.groups(radius) == connected(list(index.keys()), expected)


def test_the_join_that_the_cost_model_picks_matches_search(store):
    codes = clustered_codes(60_000, 64)
    codes[:, 0] = 7
    index = store.codes("codes", 64)
    for batch in np.array_split(codes, 7):
        index.add_many(batch)

    for radius in (0, 3, 6):
        found = index.search_many(codes, radius=radius)
        queries = np.repeat(np.arange(len(codes)), np.diff(found.offsets))
        expected = np.stack([queries, found.keys, found.distances], axis=1)[queries < found.keys]
        assert sorted(index.pairs(radius)) == sorted(map(tuple, expected.tolist()))


def test_pairs_across_two_indexes(store, each_way):
    codes = clustered_codes(3500, 64)
    left, right = store.codes("left", 64), store.codes("right", 64)
    left.add_many(codes[:800])
    right.add_many(codes[800:], [f"{n:04}" for n in range(2700)])

    expected = [(a, f"{b:04}", d) for a, b, d in true_pairs(codes[:800], 5, codes[800:])]

    assert sorted(left.pairs(5, other=right)) == expected
    assert list(left.pairs(5, other=store.codes("empty", 64))) == []
    with pytest.raises(hashstore.InputError, match="64 bits, not one of 32"):
        left.pairs(5, other=store.codes("narrow", 32))


@pytest.mark.parametrize("held", [40, 1 << 22])
def test_keys_with_many_codes_pair_once_at_their_least_distance(store, monkeypatch, held):
    monkeypatch.setattr(duplicates, "MOST_PAIRS_HELD", held)
    codes, keys = clustered_codes(600, 64), np.arange(600) % 50
    index, single = store.codes("codes", 64, multi=True), store.codes("single", 64)
    index.add_many(codes, keys)
    single.add_many(codes[:100])
    within, across = {}, {}
    for left, right, distance in sorted(true_pairs(codes, 4, codes), key=lambda pair: -pair[2]):
        if keys[left] < keys[right]:
            within[keys[left], keys[right]] = distance
        if right < 100:
            across[keys[left], right] = distance

    assert sorted(index.pairs(4)) == sorted((*pair, d) for pair, d in within.items())
    assert sorted(index.pairs(4, other=single)) == sorted((*pair, d) for pair, d in across.items())


def test_a_stream_keeps_its_snapshot_and_can_switch_to_chunks(store):
    codes = clustered_codes(1500, 64)
    index = store.codes("codes", 64)
    index.add_many(codes)
    stream = index.pairs(6)
    index.delete_many(range(1000))
    index.add_many(codes)
    index.compact()

    found = list(itertools.islice(stream, 5))
    for left, right, distances in stream.chunks():
        found += zip(left.tolist(), right.tolist(), distances.tolist(), strict=True)

    assert sorted(found) == true_pairs(codes, 6)


def test_a_stream_ends_with_its_store_or_its_rolled_back_transaction(tmp_path):
    with hashstore.open(tmp_path / "store") as store:
        index = store.codes("codes", 64)
        index.add_many([0, 0])
        with pytest.raises(ZeroDivisionError), index.transaction():
            index.add_many([0] * 9000)
            uncommitted = index.pairs(0)
            raise ZeroDivisionError
        with pytest.raises(hashstore.ClosedError, match="rolled back"):
            next(uncommitted)
        with index.pairs(0) as closed:
            pass
        assert list(closed) == []
        stream = index.pairs(0)
    with pytest.raises(hashstore.ClosedError):
        next(stream)


def test_identical_codes_are_grouped_and_streamed_without_holding_their_pairs(store):
    index = store.codes("codes", 64)
    index.add_many(np.zeros(200_000, np.uint64))
    index.add(2**64 - 1)
    index.groups(3), next(index.pairs(3))  # Loads the kernels.

    tracemalloc.start()
    try:
        groups = index.groups(3)
        pairs = sum(
            len(chunk.left) for chunk in itertools.islice(index.pairs(3, threads=1).chunks(), 300)
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert groups == [list(range(200_000))]
    assert pairs > 10_000_000
    assert peak < 150e6


@pytest.mark.parametrize("held", [30, 1 << 22])
def test_add_distinct_matches_adding_one_at_a_time(store, monkeypatch, held):
    monkeypatch.setattr(duplicates, "MOST_PAIRS_HELD", held)
    codes = clustered_codes(1500, 64)
    index = store.codes("codes", 64)
    index.add_many(codes[:200], [f"old {n}" for n in range(200)])
    kept = list(range(200))
    for number in range(200, len(codes)):
        if distances_to(codes[kept], codes[number]).min() > 5:
            kept.append(number)
    keys = [f"new {n}" for n in range(200, len(codes))]

    added = index.add_distinct(iter(codes[200:]), 5, keys, range(200, len(codes)))

    assert (200 + np.flatnonzero(added)).tolist() == kept[200:]
    assert [(r.key, r.payload) for r in index.records()][200:] == [
        (f"new {n}", n) for n in kept[200:]
    ]
    assert not index.add_distinct(codes[200:], 5, keys).any()
    assert index.add_distinct([], 5).tolist() == []


def test_add_distinct_names_a_duplicate_by_its_place_in_the_batch(store):
    index = store.codes("codes", 8)
    index.add(0, key=1)

    with pytest.raises(hashstore.DuplicateKeyError, match="key 1 of item 2"):
        index.add_distinct([1, 15, 255], 1, keys=[5, 6, 1])
    assert len(index) == 1


def add_in_turn(index, codes):
    return sum(int(index.add_distinct(batch, 5).sum()) for batch in np.array_split(codes, 30))


def test_add_distinct_is_atomic_across_processes(store):
    codes = clustered_codes(600, 64)
    index = store.codes("codes", 64)
    index.add_distinct(codes[:20], 5)
    before = len(index)

    with starting.Pool(3) as pool:
        added = pool.starmap(add_in_turn, [(index, codes), (index, codes), (index, codes[::-1])])

    assert len(index) == before + sum(added)
    assert list(index.pairs(5)) == []
    assert index.search_many(codes, 1).distances.max() <= 5
