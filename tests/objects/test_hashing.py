"""The parts of distance-based hashing, each against the paper's formulas written out plainly."""

import math

import numpy as np
import pytest

from hashstore import kernels
from hashstore.engine.search.request import Request
from hashstore.engine.search.selection import Selection
from hashstore.engine.tables.building import TableSource, build_table, hash_tables
from hashstore.kinds.objects import family, hierarchy, whitening
from hashstore.kinds.objects.descent import Descent, Ladder
from hashstore.kinds.objects.hierarchy import Level
from hashstore.kinds.objects.prediction import Predictor
from hashstore.kinds.objects.scan import Nearest
from hashstore.kinds.objects.searcher import Candidates


def unpacked(signatures):
    return np.unpackbits(signatures.view(np.uint8), axis=1, bitorder="little")


def test_bits_are_balanced_intervals_of_the_line_projection():
    rng = np.random.default_rng(0)
    points = rng.random((400, 3))
    points[1] = points[0]
    distances = family.narrowed(np.linalg.norm(points[:, None] - points[:8], axis=2))
    drawn = family.draw_family(distances[:8], distances, rng, bits=128)
    bits = unpacked(drawn.signatures(distances))

    assert [0, 1] not in drawn.pairs.tolist()
    assert np.abs(bits.mean(axis=0) - 0.5).max() < 0.01
    assert len(np.unique(drawn.intervals, axis=0)) > 100
    for bit, (first, second) in enumerate(drawn.pairs):
        along = points @ (points[second] - points[first])
        inside = np.flatnonzero(bits[along.argsort(), bit] == 0)
        assert np.ptp(inside) + 1 == len(inside)


def test_ties_leave_no_constant_bit():
    rng = np.random.default_rng(0)
    distances = rng.choice([3, 4, math.inf], (300, 6), p=[0.9, 0.07, 0.03])
    distances = family.narrowed(distances)
    drawn = family.draw_family(np.ones((6, 6)), distances, rng, bits=64)
    assert (np.ptp(unpacked(drawn.signatures(distances)), axis=0) == 1).all()
    assert family.draw_family(np.zeros((6, 6)), distances, rng) is None
    assert family.draw_family(np.ones((6, 6)), np.ones((9, 6), np.float32), rng, bits=64) is None


def test_fewest_tables_solves_the_collision_formula():
    neighbours = np.zeros(family.BITS + 1)
    neighbours[family.BITS // 8] = 1
    needed = {k: math.ceil(math.log(0.1) / math.log(1 - 0.875**k)) for k in range(1, 41)}
    expected = {k: tables for k, tables in needed.items() if tables <= 30}
    assert hierarchy.fewest_tables(neighbours, 0.9, 30) == expected


def test_levels_split_queries_by_quantile_and_merge_on_ties():
    grouped = hierarchy.groups(np.arange(100.0), 5)
    assert [bound for bound, _ in grouped] == [19, 39, 59, 79, math.inf]
    assert [members.sum() for _, members in grouped] == [20] * 5
    tied = hierarchy.groups(np.array([1.0] * 90 + [2.0] * 10), 5)
    assert [(bound, members.sum()) for bound, members in tied] == [(1, 90), (math.inf, 10)]


@pytest.mark.parametrize("tail_start", [0, 333, 700])
def test_tables_and_tail_give_the_rows_that_collide(tail_start):
    assert (family.WORDS, family.ROW_BITS) == (
        kernels.objects.dbh.WORDS,
        kernels.objects.dbh.ROW_BITS,
    )
    rng = np.random.default_rng(tail_start)
    derived = rng.integers(0, 1 << 64, (700, family.WORDS + 3), np.uint64)
    signature = derived[5, : family.WORDS].copy()
    keys = hierarchy._draw_functions(4, 20, 14, rng)
    built = []
    for key in keys:
        postings = np.empty(tail_start, np.int64)
        kernels.objects.dbh.fill_postings(derived[:tail_start], key, 2, postings)
        built.append(build_table(TableSource(2, lambda a, b, p=postings: p[a:b]), tail_start))
    tables = hash_tables((table, 0) for table in built)[None]

    def collides(differing):
        return any(
            differing[word] & mask == 0 and (differing[check] % 2**32).bit_count() <= budget
            for word, mask, check, budget in keys.view(np.uint64).tolist()
        )

    excluded = np.arange(100, 200)
    expected = [
        sum(word.bit_count() for word in differing) << family.ROW_BITS | row
        for row, differing in enumerate((derived[:, : family.WORDS] ^ signature).tolist())
        if row >= 4 and row not in excluded and row != 5 and collides(differing)
    ]
    request, dead = (
        Request(1, math.inf, selection=Selection(excluded)),
        np.array([0b1111], np.uint64),
    )
    candidates = Candidates(derived, dead, request, signature, np.array([5]))
    found = candidates.gather([Level(math.inf, keys)], 0, tables, tail_start)
    assert 50 < len(expected) < 400
    assert sorted(found.tolist()) == sorted(expected)


def descend(*arguments):
    """The calls of a first rung with rounds of two."""
    descent = Descent(*arguments)
    next(descent.rungs(Ladder(2)))
    return descent.calls


@pytest.mark.parametrize(("bound", "called"), [(5, [1, 0]), (4, [1, 0, 3, 2])])
def test_a_search_calls_the_best_ranked_and_stops_at_a_level_whose_bound_it_meets(bound, called):
    distances = np.array([9.0, 5.0, 8.0, 3.0, 1.0])
    candidates = np.array([20, 10, 30, 5, 40]) << family.ROW_BITS | np.arange(5)
    levels = [Level(bound, None), Level(math.inf, None)]
    calls = []

    def measure(rows):
        calls.extend(rows.tolist())
        return distances[rows]

    by_level = np.split(candidates, [3])
    assert descend(Nearest(1, math.inf), levels, by_level.__getitem__, measure) == len(called)
    assert calls == called


@pytest.mark.parametrize(("radius", "found"), [(math.inf, [0, 1, 2, 3]), (100, [0])])
def test_a_search_short_of_its_k_takes_other_rows_unless_it_has_a_radius(radius, found):
    nearest, by_level = Nearest(4, radius), np.split(np.arange(9), [1])
    descend(nearest, [Level(math.inf, None)], by_level.__getitem__, lambda rows: rows * 1.0)
    assert nearest.rows.tolist() == found


def test_estimates_are_mahalanobis_distances_between_roots():
    rng = np.random.default_rng(0)
    distances = family.narrowed(rng.random((200, 7)) @ rng.random((7, 7)) + rng.random((200, 7)))
    derived = family.draw_family(np.ones((7, 7)), distances, rng).derived(distances)
    rows = rng.permutation(200)[:50]
    gaps = np.sqrt(distances[rows]) - np.sqrt(distances[3])
    expected = (gaps @ np.linalg.inv(np.cov(np.sqrt(distances.T))) * gaps).sum(axis=1)
    estimate = whitening.estimator(derived, whitening.fit_axes(distances), distances[3])
    assert estimate(rows) == pytest.approx(expected, rel=0.01)


def test_an_object_at_an_infinite_distance_does_not_spoil_predictions():
    rng = np.random.default_rng(0)
    points = rng.random((300, 4))
    distances = family.narrowed(np.linalg.norm(points[:, None] - points[:27], axis=2))
    drawn, axes = family.draw_family(distances[:27], distances, rng), whitening.fit_axes(distances)
    true = np.linalg.norm(points - points[299], axis=1)
    distances[50], true[50] = family.narrowed(np.array(math.inf)), math.inf
    derived, pivots = drawn.derived(distances), np.arange(27)
    predictor = Predictor(derived, axes, derived[299, : family.WORDS], pivots, true[pivots])
    called, others = np.arange(40, 90), np.arange(100, 299)

    order = predictor.ranks(predictor.fit(called, true[called]), others).argsort()

    assert np.corrcoef(order.argsort(), true[others])[0, 1] > 0.8


def test_estimates_reorder_candidates():
    nearest, candidates = Nearest(1, math.inf), np.arange(50)
    levels = [Level(math.inf, None)]
    calls = descend(nearest, levels, lambda _: candidates, lambda r: 99.0 - r, np.negative)
    assert (nearest.rows.tolist(), calls) == ([49], 2)
