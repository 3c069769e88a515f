import itertools
import math

import numpy as np
import pytest
from model import answer, brute_force, clustered_codes

import hashstore
from hashstore.kinds.codes.hashing import unpacked
from hashstore.kinds.codes.tuning import exact as exact_tuner
from hashstore.kinds.codes.tuning import subset_lengths, trial
from hashstore.kinds.codes.tuning.assignment import BitStatistics
from hashstore.kinds.codes.tuning.retrieval import retrieval_curve
from hashstore.kinds.codes.tuning.subset_design import design_subsets
from hashstore.kinds.codes.tuning.subset_lengths import choose_subset_lengths


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(trial, "_TIMED_SECONDS", 0.005)
    monkeypatch.setattr(subset_lengths, "_MOST_NODES", 20_000)


def exact_retrieval(bits, lengths, distance):
    """By the generating function, in whole numbers."""
    ways = [math.comb(bits - sum(lengths), j) for j in range(bits - sum(lengths) + 1)]
    for length in lengths:
        spoilt = [0] + [math.comb(length, j) for j in range(1, length + 1)]
        ways = np.convolve(np.array(ways, object), np.array(spoilt, object)).tolist()
    return 1 - ways[distance] / math.comb(bits, distance)


def partitions(total, longest):
    for first in range(min(total, longest), 0, -1):
        yield (first,)
        yield from ((first, *rest) for rest in partitions(total - first, first))


def runs_of_four(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.packbits(
        np.repeat(rng.random((count, 16)) < 0.5, 4, axis=1) ^ (rng.random((count, 64)) < 0.03),
        axis=1,
    )


def planted(codes, distance, seed=1):
    bits = 8 * codes.shape[1]
    flips = np.random.default_rng(seed).random((len(codes), bits)).argsort(axis=1) < distance
    return codes ^ np.packbits(flips, axis=1)


def test_the_retrieval_curve_is_exact():
    assert retrieval_curve(128, [30, 30], 6)[6] == pytest.approx(0.368, abs=5e-4)
    assert retrieval_curve(256, [16] * 16, 31)[31] == pytest.approx(0.9126, abs=5e-5)
    by_counting = [
        np.mean(
            [
                not {0, 1, 2} & set(bits) or not {3, 4} & set(bits)
                for bits in itertools.combinations(range(9), r)
            ]
        )
        for r in range(10)
    ]
    assert retrieval_curve(9, [3, 2], 9) == pytest.approx(by_counting)
    lengths = [40, 33, 25]  # C(1100, 500) overflows a float.
    curve = retrieval_curve(1100, lengths, 500)
    assert curve[[0, 2, 60, 500]] == pytest.approx(
        [exact_retrieval(1100, lengths, r) for r in (0, 2, 60, 500)], abs=1e-9
    )


@pytest.mark.parametrize(("bits", "radius"), [(8, 1), (12, 3), (15, 2), (16, 5)])
@pytest.mark.parametrize("recall", [0.6, 0.9, 0.999])
def test_the_tree_search_finds_what_enumeration_does(bits, radius, recall):
    curves = {lengths: retrieval_curve(bits, lengths, bits) for lengths in partitions(bits, bits)}
    binomial = np.array([math.comb(bits, r) for r in range(bits + 1)]) / 2**bits * 100

    for weights, price in [(np.ones(bits + 1), 0.0), (binomial, 2.0)]:
        costs = {
            lengths: (weights * curve)[radius + 1 :].sum() + price * len(lengths)
            for lengths, curve in curves.items()
            if curve[radius] >= recall - 1e-12
        }
        chosen = choose_subset_lengths(bits, radius, recall, weights, price)

        assert chosen.proved_best
        assert costs[chosen.lengths] == pytest.approx(min(costs.values())) == chosen.cost


@pytest.mark.parametrize("radius", [0, 8, 64, 170])
def test_wide_keys_reach_their_recall(radius):
    lengths = choose_subset_lengths(512, radius, 0.9).lengths

    assert sum(lengths) <= 512
    assert exact_retrieval(512, lengths, radius) >= 0.9 - 1e-9
    assert choose_subset_lengths(512, 512, 0.9) is None


@pytest.mark.parametrize(("bits", "lengths", "radius"), [(256, [15] * 17, 31), (64, [9] * 6, 8)])
def test_check_words_lose_what_the_model_says(bits, lengths, radius):
    rng = np.random.default_rng(0)
    design = design_subsets(np.arange(bits), lengths, radius, 0.1, rng)

    differs = rng.random((40_000, bits)).argsort(axis=1) < radius
    found = [
        ~differs[:, own].any(axis=1) & (differs[:, check].sum(axis=1) <= budget)
        for own, check, budget in design.subsets
    ]

    assert 1 - retrieval_curve(bits, lengths, radius)[radius] < design.misses[-1, radius] <= 0.1
    missed = 1 - np.logical_or.accumulate(found).mean(axis=1)
    assert missed == pytest.approx(design.misses[1:, radius], abs=0.01)


@pytest.mark.parametrize("way", ["by_correlation", "by_entropy"])
def test_assignment_parts_bits_that_agree_and_repeats_with_its_seed(way):
    sample = unpacked(np.pad(runs_of_four(20_000), ((0, 0), (0, 8))))

    first, again = (getattr(BitStatistics(sample), way)([16] * 4, 3) for _ in range(2))

    assert first == again
    assert sorted(itertools.chain(*first)) == list(range(64))
    assert all(len({bit // 4 for bit in substring}) >= 15 for substring in first)


def test_a_tuned_layout_persists_stays_exact_and_is_followed_by_appends(store, monkeypatch):
    # Judged by work, not time, so that a busy machine cannot change the outcome.
    def by_work(self, *runs):
        return [
            searcher.many(self.queries[:200], plan, 1).work[:, 1:].sum() for searcher, plan in runs
        ]

    monkeypatch.setattr(trial.Trial, "seconds", by_work)
    monkeypatch.setattr(exact_tuner, "_measured_costs", lambda trial, searcher: searcher.costs)
    codes = runs_of_four(75_000)
    index = store.codes("codes", 64)
    index.add_many(codes[:60_000])
    before = index.search_many(codes[:200], radius=4, method="mih")

    report = index.tune(radius=4)

    assert report.parameters["bit_assignment"] != "consecutive"
    with hashstore.open(store.path) as reopened:
        index = reopened["codes"]
        after = index.search_many(codes[:200], radius=4, method="mih")
        assert after == before
        assert after.stats.candidates < before.stats.candidates / 3
        index.add_many(codes[60_000:70_000])
        index.add_many(codes[70_000:])
        assert (
            index.search_many(codes[:200], radius=4, method="mih").stats.candidates
            < before.stats.candidates / 2
        )
        for k, radius in [(None, 6), (20, None)]:
            found = index.search_many(codes[-20:], k, radius=radius, method="mih")
            assert [answer(hits) for hits in found] == [
                brute_force(codes, q, k, radius) for q in codes[-20:]
            ]
        assert index.info().tuning["radius"] == 4
        assert index.get(7).item == codes[7].tobytes()


@pytest.mark.parametrize(
    ("bits", "radius", "recall"), [(128, 12, 0.7), (256, 31, 0.9), (512, 4, 0.9)]
)
def test_variable_length_keys_keep_their_promise_at_the_very_radius(
    store, no_merges, bits, radius, recall
):
    codes = np.random.default_rng(0).integers(0, 256, (16_000, bits // 8), np.uint8)
    index = store.codes("codes", bits)
    index.add_many(codes[:8000])

    report = index.tune(radius=radius, recall=recall, method="varlen")
    index.add_many(codes[8000:])
    index.delete(0)

    lengths = report.parameters["key_lengths"]
    assert index.info().tables == report.parameters["substrings"] + len(lengths)
    for asked, distance in [(recall, radius), (0.5, radius), (recall, radius // 2)]:
        found = index.search_many(
            planted(codes[::4], distance), radius=distance, recall=asked, method="varlen"
        )
        assert found.stats.method == "varlen"
        assert set(found.distances.tolist()) == {distance} and 0 not in found.keys
        assert len(found.keys) / 4000 >= asked - 3 * math.sqrt(asked * (1 - asked) / 4000)
        assert found.stats.lookups <= 4000 * 2 * len(lengths)
    fewer = index.search(codes[0], radius=radius, recall=0.3, method="varlen").stats.lookups
    assert fewer <= 2 * math.ceil(len(lengths) / 2)


def test_what_the_tuning_does_not_reach_is_answered_exactly(store):
    codes = clustered_codes(9000, 128)
    index = store.codes("codes", 128)
    index.add_many(codes)
    index.tune(radius=14, recall=0.8, method="varlen")

    assert index.search(codes[0], radius=14, recall=0.8).stats.method == "varlen"
    for options in (
        {"radius": 15, "recall": 0.8},
        {"radius": 14, "recall": 0.81},
        {"radius": 14},
        {"k": 5, "recall": 0.8},
        {"radius": 14, "recall": 0.8, "among": range(3000)},
    ):
        found = index.search_many(codes[:300], **options)
        assert found.stats.method != "varlen"
        assert found == index.search_many(codes[:300], **options | {"recall": 1, "method": "scan"})

    index.tune(method="scan")
    assert index.info().tuning is None
    assert index.search(codes[0], radius=14, recall=0.8).stats.method != "varlen"


def test_a_search_for_the_k_nearest_stops_early_at_its_recall(store):
    codes = clustered_codes(22_000, 64, noise=0.12)
    stored, sample, fresh = codes[:18_000], codes[18_000:20_000], codes[20_000:]
    index = store.codes("codes", 64)
    index.add_many(stored)

    report = index.tune(k=5, recall=0.8, queries=sample, method="mih")

    exact = index.search_many(fresh, 5, method="mih")
    early = index.search_many(fresh, 5, recall=0.8, method="mih")
    recalls = np.mean(early.to_arrays()[0] <= exact.to_arrays()[0][:, -1:], axis=1)
    error = recalls.std() / math.sqrt(len(recalls))
    assert 0.8 - 3 * error <= recalls.mean() < 0.99
    assert report.recall == pytest.approx(recalls.mean(), abs=3 * math.sqrt(2) * error)
    assert early.stats.lookups < exact.stats.lookups / 2
    assert index.search_many(fresh, 6, recall=0.8) == index.search_many(fresh, 6)


def test_nothing_is_built_where_keys_cannot_win_or_there_is_too_little(store):
    index = store.codes("codes", 64)
    assert "Too little data" in str(index.tune(radius=5, recall=0.9))
    index.add_many(clustered_codes(5000, 64))

    report = index.tune(radius=64, recall=0.9, queries=[0, 1])

    assert "No set of keys beats exact search" in report.message
    assert index.info().tables == report.parameters["substrings"]


def test_identical_codes_can_be_tuned_on(store):
    index = store.codes("codes", 64)
    index.add_many(np.zeros(4200, np.uint64))

    index.tune(k=3, recall=0.9)
    index.tune(radius=2, recall=0.9)

    assert len(index.search(1, radius=2, recall=0.9)) == 4200


@pytest.mark.parametrize(
    "options",
    [
        {"recall": 1.5},
        {"recall": 0},
        {"radius": 65, "recall": 0.9},
        {"radius": -1},
        {"k": 0},
        {"method": "varlen", "recall": 0.9},
        {"method": "varlen", "radius": 3},
        {"method": "lattice"},
        {"queries": []},
        {"seed": -1},
    ],
)
def test_an_impossible_request_is_refused(store, options):
    with pytest.raises(hashstore.InputError):
        store.codes("codes", 64).tune(**options)


def test_an_early_stop_keeps_its_promise_as_the_index_changes(store):
    rng = np.random.default_rng(0)
    centres = rng.random((500, 256)) < 0.5

    def noisy(copies):
        repeated = np.tile(centres, (copies, 1))
        return np.packbits(repeated ^ (rng.random(repeated.shape) < 0.02), axis=1)

    def recall(**options):
        exact = index.search_many(fresh, 10, **options).to_arrays()[0]
        early = index.search_many(fresh, 10, recall=0.9, method="mih", **options).to_arrays()[0]
        return np.mean(early <= exact[:, -1:])

    index, fresh = store.codes("codes", 256), noisy(1)[:200]
    index.add_many(noisy(12))
    index.tune(k=10, recall=0.9, queries=noisy(4), method="mih")

    assert 0.9 <= recall() < 1
    index.add_many(rng.integers(0, 256, (10, 32), np.uint8))  # A tail that fills k with strangers.
    assert 0.9 <= recall() < 1
    assert recall(exclude=range(2400)) == 1
    index.add_many(rng.integers(0, 256, (30_000, 32), np.uint8))
    assert recall() == 1
    index.delete_many(range(1000, 36_010))
    assert "tune() again" in index.info().advice[-1]
    assert "last_step" not in index.tune(radius=20, recall=0.9, method="mih").parameters
