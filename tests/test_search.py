"""Exact Hamming search at sizes where tables, the planner and the sliced scan all take part."""

import tracemalloc

import numpy as np
import pytest
from model import answer, brute_force, clustered_codes

import hashstore
from hashstore.kinds.codes import searcher

METHODS = ("scan", "mih", "auto")


def fill(store, codes, bits, batches=4):
    index = store.codes("codes", bits)
    for batch in np.array_split(codes, batches):
        index.add_many(batch)
    return index


def assert_exact(index, codes, queries, requests, allowed=None, **options):
    for k, radius in requests:
        expected = [brute_force(codes, query, k, radius, allowed) for query in queries]
        for method in METHODS:
            found = index.search_many(queries, k, radius=radius, method=method, **options)
            assert [answer(hits) for hits in found] == expected, (k, radius, method)
            one = index.search(queries[0], k, radius=radius, method=method, **options)
            assert answer(one) == expected[0]


@pytest.mark.parametrize("bits", [1, 7, 16, 33, 64, 127, 128, 192, 256, 512, 1000])
def test_every_method_matches_brute_force_after_deletes(store, no_merges, bits):
    codes = clustered_codes(14_000, bits, seed=bits)
    index = fill(store, codes, bits, batches=5)
    index.delete_many(range(0, len(codes), 3))
    queries = np.concatenate([codes[:8], clustered_codes(4, bits, seed=1)])
    alive = np.arange(len(codes)) % 3 > 0

    assert index.info().segments > 1 and index.info().tail_rows > 0
    assert_exact(
        index, codes, queries, [(1, None), (25, None), (None, bits // 8), (5, bits // 10)], alive
    )


def test_the_widest_codes_are_exact(store):
    codes = clustered_codes(5200, 16_384, noise=0.001)
    codes[:2] = [[0], [255]]
    index = fill(store, codes, 16_384, batches=1)

    assert_exact(index, codes, codes[:6], [(3, 40), (None, 20)])
    assert index.search_many(codes[:6], k=len(codes), method="scan")[0][-1] == (1, 16_384, None)


@pytest.mark.parametrize("bits", [64, 256])
@pytest.mark.parametrize("ones", [0.0, 0.02, 0.98, 1.0])
def test_the_sliced_scan_counts_sparse_and_dense_codes(store, ones, bits):
    rng = np.random.default_rng(0)
    codes = np.packbits(
        rng.random((3000, bits)) < rng.choice([0, 0.02, 0.5, 0.98, 1], (3000, 1)), axis=1
    )
    queries = np.packbits(rng.random((8, bits)) < ones, axis=1)
    queries[-1] = ~queries[0]
    radii = [(None, radius) for radius in (0, bits // 2 + 1, bits - 1, bits)]

    assert_exact(fill(store, codes, bits), codes, queries, [(700, None), (1, None), *radii])


@pytest.mark.parametrize("skew", ["identical", "constant bits"])
def test_skewed_codes_are_exact(store, skew):
    codes = clustered_codes(30_000, 64)
    if skew == "identical":
        codes[np.random.default_rng(0).random(len(codes)) < 0.9] = codes[5]
    else:
        codes[:, :4] = 0xA5
    queries = np.concatenate([codes[:10], codes[5:6] ^ 1])

    assert_exact(fill(store, codes, 64), codes, queries, [(10, None), (None, 3), (1000, 12)])


def test_neighbours_at_exactly_the_radius_are_found_however_their_bits_fall(store):
    """The check word drops a posting only if another table will find it."""
    rng = np.random.default_rng(0)
    for bits, radius in [(64, 3), (64, 9), (100, 14), (256, 31)]:
        # Differences bunched into one stretch of the ring, of every length and place.
        flips = np.zeros((6000, bits), bool)
        for row in flips:
            stretch = rng.integers(bits) + rng.permutation(rng.integers(radius, bits + 1))
            row[stretch[:radius] % bits] = True
        index = store.codes(f"{bits} {radius}", bits)
        index.add_many(flips)

        assert len(index.search(0, radius=radius, method="mih")) == len(flips)
        assert len(index.search(0, radius=radius - 1, method="mih")) == 0
        assert index.search(0, 50, method="mih").keys.tolist() == list(range(50))


def test_among_and_exclude_apply_before_k_is_filled(store):
    codes = clustered_codes(20_000, 64)
    index = fill(store, codes, 64)
    rng = np.random.default_rng(0)
    for share in (0.0, 0.001, 0.6):
        among, excluded = rng.random(len(codes)) < share, rng.random(len(codes)) < 0.3
        options = {
            "among": np.flatnonzero(among),
            "exclude": set(np.flatnonzero(excluded).tolist()),
        }

        assert_exact(index, codes, codes[:6], [(10, None), (None, 8)], among & ~excluded, **options)


@pytest.mark.parametrize("queries", [1, 3, 700])
def test_threads_change_no_answer(store, monkeypatch, queries):
    monkeypatch.setattr(searcher, "_LARGE_SCAN", 1000)
    codes = clustered_codes(20_000, 128)
    index = store.codes("codes", 128, multi=True)
    index.add_many(codes, np.arange(len(codes)) % 7000)

    for options in (
        {"k": 40},
        {"radius": 9},
        {"radius": 55},
        {"k": 5, "method": "scan", "exclude": [0]},
    ):
        alone = index.search_many(codes[:queries], threads=1, **options)
        shared = index.search_many(codes[:queries], threads=3, **options)
        for name in ("keys", "distances", "offsets"):
            assert np.array_equal(getattr(shared, name), getattr(alone, name))
    assert shared.stats.method == "scan"


def test_answers_larger_than_the_usual_workspace(store):
    codes = np.zeros((700_000, 8), np.uint8)
    codes[::2, 0] = 1
    index = fill(store, codes, 64, batches=1)
    expected = [*range(1, len(codes), 2), *range(0, len(codes), 2)]

    assert index.search(0, radius=1, method="mih").keys.tolist() == expected
    assert index.search_many([0, 0], k=10**30)[1].keys.tolist() == expected


def test_a_generous_k_does_not_reserve_gigabytes_for_a_small_answer(store):
    """Untouched memory still counts on Windows, and under a limit on addresses."""
    codes = np.random.default_rng(0).integers(0, 256, (20_000, 8), np.uint8)
    index = fill(store, codes, 64, batches=1)
    index.search(0)  # Loads the kernel.

    tracemalloc.start()
    try:
        found = index.search_many(codes[:1024], k=19_000, radius=0, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert found.keys.tolist() == list(range(1024))
    assert peak < 1.5e9


def test_the_planner_probes_a_small_radius_and_scans_a_large_one(store):
    codes = np.random.default_rng(0).integers(0, 256, (300_000, 8), np.uint8)
    index = fill(store, codes, 64, batches=1)

    near, far = index.search(codes[0], radius=3).stats, index.search(codes[0], radius=24).stats

    assert (near.method, near.lookups) == ("mih", 4)
    assert 0 < near.distance_calls <= near.candidates < 1000
    assert (far.method, far.candidates) == ("scan", len(codes))


def test_pdq_needles_have_250_matches_within_31_bits(store, shared_data, tiny_segments):
    haystack, needles = (
        (shared_data / "pdq" / name).read_text().split() for name in ("haystack.txt", "needles.txt")
    )
    index, other = store.codes("haystack", 256), store.codes("needles", 256)
    index.add_many(haystack)
    other.add_many(needles)

    for method in METHODS:
        assert len(index.search_many(needles, radius=31, method=method).keys) == 250
    assert len(list(other.pairs(31, other=index))) == 250


def test_results_are_copies_that_outlive_the_store(tmp_path):
    with hashstore.open(tmp_path / "store") as store:
        index = store.codes("codes", 8)
        index.add_many([0, 1, 3], ["a", "b", "c"], [1, None, (3,)])
        batch = index.search_many([0, 255, 3], radius=1, payloads=True)
        index.search_many([1, 1, 1])
        store.drop("codes")

    assert batch == [[("a", 0, 1), ("b", 1, None)], [], [("c", 0, (3,)), ("b", 1, None)]]
    assert batch.offsets.tolist() == [0, 2, 2, 4]
    assert batch[-1][1:] == [("b", 1, None)]
    distances, keys = batch.to_arrays()
    assert distances.tolist() == [[0, 1], [-1, -1], [0, 1]]
    assert keys.tolist() == [["a", "b"], [None, None], ["c", "b"]]
    assert batch.stats.candidates == sum(hits.stats.candidates for hits in batch) == 9


def test_a_search_that_a_commit_overtakes_is_run_again(store, monkeypatch):
    """An unpinned search could have read pages that later commits reused."""
    index = store.codes("codes", 64)
    index.add_many(clustered_codes(5000, 64))
    index.search(0)
    unpinned = searcher.Searcher.few_hits

    def overtaken(self, *arguments):
        monkeypatch.undo()
        with hashstore.open(store.path) as other:
            other["codes"].add(0, key=-1)
        return unpinned(self, *arguments)

    monkeypatch.setattr(searcher.Searcher, "few_hits", overtaken)
    assert index.search(0, k=1) == [(-1, 0, None)]


def test_a_neighbour_in_many_tables_is_measured_about_once(store):
    """The rows are so many that several share each slot of those lately seen."""
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 256, (50_000, 32), np.uint8)
    codes[::16] = codes[0] ^ np.packbits(rng.random((3125, 256)) < 0.02, axis=1)
    index = store.codes("codes", 256)
    index.add_many(codes)

    hits = index.search(codes[0], radius=31, method="mih")

    assert answer(hits) == brute_force(codes, codes[0], None, 31)
    assert len(hits) == 3125
    codes[:3125], codes[3125:] = codes[::16].copy(), rng.integers(0, 256, (46_875, 32), np.uint8)
    apart = store.codes("apart", 256)
    apart.add_many(codes)
    assert 3125 <= apart.search(codes[0], radius=31, method="mih").stats.distance_calls < 3500
