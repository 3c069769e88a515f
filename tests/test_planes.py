"""Stored bit planes: exact answers at every edge, and the tables that `tune` drops beside them."""

import numpy as np
import pytest
from model import answer, brute_force, clustered_codes

import hashstore
from hashstore.kernels.hamming.structs import STRIP_ROWS
from hashstore.kinds.codes import searcher, slabs
from hashstore.kinds.codes.tuning import exact, trial
from hashstore.storage.tables import PLAIN


def slab_counts(index):
    segments = index._files.snapshot().segments
    return [sum(table.bucket_bits == PLAIN for table in segment.tables) for segment in segments]


@pytest.mark.parametrize("bits", [65, 128, 200])
def test_answers_are_exact_across_tiles_strips_slabs_and_segments(store, monkeypatch, bits):
    monkeypatch.setattr(slabs, "_USUAL_SLAB_BYTES", 2 * STRIP_ROWS * -(-bits // 8))
    monkeypatch.setattr(searcher, "_LARGE_SCAN", 1000)
    rng = np.random.default_rng(0)
    sizes = [3 * STRIP_ROWS + 1, 4607, 300]
    density = rng.choice([0, 0.03, 0.5, 0.5, 0.97, 1], (sum(sizes), 1))
    codes = np.packbits(rng.random((sum(sizes), bits), np.float32) < density, axis=1)
    index = store.codes("codes", bits)
    for batch in np.split(codes, np.cumsum(sizes)[:-1]):
        index.add_many(batch)
    edges = [0, 511, 512, STRIP_ROWS - 1, STRIP_ROWS, 2 * STRIP_ROWS, sizes[0] - 1, sizes[0], -301]
    queries = codes[[*edges, *(np.argmax(density == share) for share in (0, 0.03, 0.97, 1))]]
    assert slab_counts(index) == [2, 1]

    for k, radius in [(5, None), (None, 0), (None, bits // 3), (2000, bits - 1)]:
        for query in queries:
            expected = brute_force(codes, query, k, radius)
            assert answer(index.search(query, k, radius=radius, method="scan")) == expected
        (shared,) = index.search_many([query], k, radius=radius, method="scan", threads=3)
        assert answer(shared) == expected
    assert len(index.search(queries[0], radius=bits, method="scan")) == len(codes)


def test_codes_of_one_word_store_no_planes(store):
    index = store.codes("codes", 64)
    index.add_many(clustered_codes(5000, 64))

    assert slab_counts(index) == [0]


def test_an_index_of_format_1_gains_planes_only_when_it_is_compacted(store):
    codes, index = clustered_codes(10_000, 256), store.codes("codes", 256)
    with index._files.writing() as turn, turn.opened():
        turn.draft.manifest.format = 1
        index.add(codes[0])
    index.add_many(codes[1:])
    before = index.search_many(codes[:3], method="scan")
    assert (index.info().format, slab_counts(index), index.check().problems) == (1, [0], [])

    assert "bit planes" in index.info().advice[0]

    index.compact()

    assert index.info().advice == ()
    assert (index.info().format, slab_counts(index)) == (3, [1])
    assert index.search_many(codes[:3], method="scan") == before


def test_tables_that_do_not_pay_are_dropped_until_a_radius_is_tuned_for(store, monkeypatch):
    monkeypatch.setattr(trial, "_TIMED_SECONDS", 0.005)
    monkeypatch.setattr(exact, "_COUNTS_TRIED", 1)
    codes = np.random.default_rng(0).integers(0, 256, (35_000, 32), np.uint8)
    index = store.codes("codes", 256)
    index.add_many(codes[:30_000])
    assert index.info().size_bytes > 5 * codes[:30_000].nbytes

    report = index.tune(k=10)

    assert "A radius search now scans too" in report.message
    assert report.bytes_after <= 2.3 * codes[:30_000].nbytes
    index.add_many(codes[30_000:])
    with hashstore.open(store.path) as reopened:
        assert reopened["codes"].info().tables == 0 and index.check().problems == []
        for method in ("auto", "mih"):
            for k, radius in [(10, None), (None, 105)]:
                hits = reopened["codes"].search(codes[-1], k, radius=radius, method=method)
                assert answer(hits) == brute_force(codes, codes[-1], k, radius)
                assert hits.stats.method == "scan"
    index.tune(radius=8)
    assert index.search(codes[0], radius=8).stats.method == "mih"


def test_tables_that_pay_are_kept(store, monkeypatch):
    """Judged by work, not time, so that a busy machine cannot change the outcome."""

    def by_work(self, *runs):
        return [own.many(self.queries[:50], plan, 1).work[:, 1:].sum() for own, plan in runs]

    monkeypatch.setattr(trial.Trial, "seconds", by_work)
    index = store.codes("codes", 128)
    index.add_many(clustered_codes(60_000, 128, centres=1500, noise=0.005))

    assert index.tune(k=10).parameters["substrings"] == index.info().tables > 0
