"""Exact search by bounds gives what the scan gives, on any data."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hashstore
from hashstore.engine.rows import codec
from hashstore.kinds.vectors import experiment, orders, outline_tables
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.scan import Scanner

MAGNITUDES = {"float32": [1, 1e-42, 1e-20, 1e17, 1e36], "float16": [1, 1e-6, 3e3], "uint8": [20]}


def awkward(rng, count, dim, dtype, magnitude, offset):
    """A falling spectrum, unequal lengths, and copies. No vector is all zeros."""
    values = rng.normal(size=(count, dim)) * np.geomspace(1, 0.05, dim)
    values = (values * rng.lognormal(0, 0.4, (count, 1)) + offset) * magnitude
    if dtype == "uint8":
        values = (values + 100).clip(0, 255)
    else:
        values = values.clip(-float(np.finfo(dtype).max), float(np.finfo(dtype).max))
    values = values.astype(dtype)
    values[~values.any(axis=1), 0] = 1
    values[count // 2 :: 7] = values[0]
    return values


@settings(max_examples=40)
@given(st.data())
def test_answers_distances_and_ties_are_the_scans(tmp_path_factory, data):
    metric = data.draw(st.sampled_from(["l2", "cosine", "ip"]))
    dtype = data.draw(st.sampled_from(["float32", "float32", "float16", "uint8"]))
    dim = data.draw(st.sampled_from([1, 3, 32, 33, 100]))
    first, later = (data.draw(st.sampled_from(MAGNITUDES[dtype])) for _ in range(2))
    offset = data.draw(st.sampled_from([0, 0, 3, 1e4]))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    sample = awkward(rng, 300, dim, dtype, first, offset)
    appended = awkward(rng, data.draw(st.sampled_from([20, 150])), dim, dtype, later, -offset)
    fresh = awkward(rng, 8, dim, dtype, first, offset)
    queries = np.vstack([sample[:3], appended[:3], fresh]).astype(np.float32)

    with hashstore.open(tmp_path_factory.mktemp("bounds")) as store:
        index = store.vectors("v", dim, metric=metric, dtype=dtype)
        index.add_many(sample)
        assert index.tune(method="bounds").method == "bounds"
        index.add_many(appended)
        index.delete_many(range(5, 320, 11))
        radius = index.search(queries[-1], 9, method="scan").distances[-1]
        for options in (
            {"k": 1},
            {"k": 30, "exclude": range(0, 320, 3)},
            {"radius": radius},
            {"k": 4, "radius": radius, "among": range(100, 320)},
        ):
            expected = index.search_many(queries, method="scan", **options)
            assert index.search_many(queries, method="bounds", **options) == expected
            assert index.search(queries[4], method="bounds", **options) == expected[4]


def embeddings(count, seed, dim=128):
    values = np.random.default_rng(seed).normal(size=(count, dim)) * np.geomspace(1, 0.02, dim)
    return (values @ np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]).astype("f4")


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_few_vectors_are_read_as_segments_come_and_merge(tiny_segments, monkeypatch, store, metric):
    monkeypatch.setattr(outline_tables, "_MOST_TABLE_BYTES", 200_000)
    index, queries = store.vectors("v", 128, metric=metric), embeddings(30, 1)
    index.add_many(embeddings(4500, 0))
    assert index.tune().method == "bounds"
    assert len(index._files.snapshot().segments[0].tables) > 1
    for piece in np.split(embeddings(900, 2), [500, 800, 897]):
        index.add_many(piece)

    found = index.search_many(queries, 5)

    assert found == index.search_many(queries, 5, method="scan")
    assert found.stats.method == index.search(queries[0], radius=0.1).stats.method == "bounds"
    assert found.stats.distance_calls < 0.02 * 30 * len(index)
    assert index.search(queries[0], among=range(50)).stats.method == "scan"


def test_rows_that_a_transaction_takes_back_leave_no_trace(store):
    index, (lost, kept) = store.vectors("v", 128), np.split(embeddings(600, 1), 2)
    index.add_many(embeddings(500, 0))
    index.tune(method="bounds")
    with pytest.raises(ZeroDivisionError), index.transaction():
        index.add_many(lost)
        assert index.search(lost[7], 1, method="bounds")[0].distance == 0
        raise ZeroDivisionError
    index.add_many(kept)
    assert index.search_many(kept, 1, method="bounds").keys.tolist() == list(range(500, 800))


def test_where_bounds_rule_out_little_the_scan_answers(store):
    """Two clusters far apart: the bytes of an outline cannot tell the members of one apart."""
    rng = np.random.default_rng(0)
    vectors = (rng.normal(size=(4200, 128)) + rng.choice([-1e4, 1e4], (4200, 1))).astype("f4")
    index = store.vectors("v", 128)
    index.add_many(vectors)
    assert "rule out too few" in index.tune().message
    index.tune(method="bounds")
    found = index.search_many(vectors[:20], 3)
    assert found.stats.method == "scan"
    assert found == index.search_many(vectors[:20], 3, method="scan")


@pytest.mark.parametrize(
    ("quicker", "method", "stalled_size"),
    [
        (Bounded, "bounds", experiment._TIMED_QUERIES),
        (Scanner, "scan", experiment._TIMED_QUERIES),
        (Scanner, "scan", 1),
    ],
)
def test_one_stall_does_not_decide_between_bounds_and_the_scan(
    store, monkeypatch, quicker, method, stalled_size
):
    clock, stalls, sizes = [0.0], [10.0], []

    def charge(searcher):
        real = searcher.search

        def search(self, queries, *arguments):
            clock[0] += len(queries) * (1e-5 if searcher is quicker else 2e-5)
            if searcher is quicker:
                sizes.append(len(queries))
                if stalls and sizes[-2:] == [1, stalled_size]:  # Timing follows one untimed query.
                    clock[0] += stalls.pop()
            return real(self, queries, *arguments)

        monkeypatch.setattr(searcher, "search", search)

    charge(Bounded)
    charge(Scanner)
    monkeypatch.setattr(experiment, "work_seconds", lambda: clock[0])
    index = store.vectors("v", 128)
    index.add_many(embeddings(4500, 0))

    assert index.tune().method == method
    assert not stalls
    assert index.search_many(embeddings(30, 1)).stats.method == method


def test_info_says_that_a_fit_is_due_until_it_is_done(tmp_path, monkeypatch):
    with hashstore.open(tmp_path) as store, monkeypatch.context() as patch:
        patch.setattr(orders, "PAYING_VALUES", 1 << 40)
        store.vectors("v", 512, dtype="float16").add_many(np.ones((4100, 512)))
        patch.undo()
        store["v"]._engine.keeper._process = None  # As if another process had written them.
        assert "fit to the vectors is due" in store["v"].info().advice[0]
    with hashstore.open(tmp_path) as store:
        store["v"].add(np.ones(512))
    assert hashstore.open(tmp_path)["v"].info().advice == ()


def test_an_unknown_stored_method_is_a_newer_format(tmp_path):
    with hashstore.open(tmp_path) as store:
        index = store.vectors("v", 128)
        index.add_many(embeddings(100, 0))
        index.tune(recall=0.5, k=1, method="cells")
        fields = codec.decode(index._files.snapshot().tuning.value)
        fields["model"]["hashing"]["method"] = "forest"
        with index._files.writing() as turn:
            draft = turn.draft
            draft.set_tuning(codec.encode(fields))
        for call in (lambda v: index.search(v, 1, recall=0.5), index.add):
            with pytest.raises(hashstore.FormatVersionError, match="method 'forest'"):
                call(np.ones(128))
        index.tune(method="scan")
        assert len(index.search(np.ones(128))) == 10


STAGE_PRODUCTS = """
import numba, numpy as np
from hashstore.kernels.bounds.structs import STEP
from hashstore.kernels.bounds.stages import add_stage, query_stage, round_query_stage
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.lanes import load

@numba.njit
def score(coordinates, words, address, sums):
    round_query_stage(coordinates, words)
    store(sums, 0, add_stage(query_stage(words, 0, 0.0), address, load(sums, 0)))

rng = np.random.default_rng(0)
for trial in range(2000):
    # Equal sizes fill a strand, a few coordinates fill a pair, and rows follow the query's signs.
    sizes = rng.choice([1, 1.01], 32) if trial % 2 else abs(rng.normal(size=32))
    signs = rng.choice([-1, 1], 32 if trial % 3 else 1)
    is_kept = rng.random(32) < rng.choice([0.05, 0.2, 1])
    coordinates = (sizes * signs * is_kept).astype(np.float32)
    rows = rng.integers(256, size=(16, 32), dtype=np.uint8)
    rows[:4] = 0 * sizes, 255 + 0 * sizes, 255 * (coordinates > 0), 255 * (coordinates < 0)
    block = np.ones((10, 16), np.float32)
    block[:8].view(np.int32)[:] = rows.view(np.int32).T
    words, sums = np.zeros(16, np.int32), np.zeros(16, np.float32)
    score(coordinates, words, block.ctypes.data, sums)
    small, step = words[:8].view(np.int8), words.view(np.float32)[STEP]
    assert (abs(small * step - coordinates) <= 0.501 * step).all()
    assert step <= abs(coordinates).max() / 31
    assert (sums == ((rows.astype(int) - 128) @ small).astype(np.float32) * step).all()
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}], ids=["own", "generic"])
def test_no_sum_of_products_of_bytes_overflows(processor):
    subprocess.run([sys.executable, "-c", STAGE_PRODUCTS], env=os.environ | processor, check=True)
