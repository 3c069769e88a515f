"""`approximate=True`: the promise of recall, against brute force in numpy."""

import numpy as np
import pytest
from faults.subjects import generation_of

import hashstore
from hashstore.cli import main
from hashstore.engine.graphs import building, calibrating, items, stored, tables
from hashstore.engine.tuning.calibration import Measurements

ROWS, DIM, TOPICS = 12_000, 48, 12


def drawn(count, seed, topics=range(TOPICS)):
    """Vectors in overlapping topics, with the topic of each."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    centres, mixing = fixed.normal(size=(2 * TOPICS, 16)), fixed.normal(size=(16, DIM))
    topic = rng.choice(list(topics), count)
    vectors = (centres[topic] + rng.normal(size=(count, 16))) @ mixing
    return (vectors + 0.2 * rng.normal(size=vectors.shape)).astype(np.float32), topic


def distances(queries, vectors, metric):
    queries, vectors = queries.astype(np.float64), vectors.astype(np.float64)
    if metric == "hamming":
        return queries @ (1 - vectors.T) + (1 - queries) @ vectors.T
    products = queries @ vectors.T
    own, other = (queries**2).sum(axis=1)[:, None], (vectors**2).sum(axis=1)
    if metric == "l2":
        return np.sqrt((own + other - 2 * products).clip(0))
    return 1 - (products if metric == "ip" else products / np.sqrt(own * other))


def recall_of(found, every, k):
    """`every` has each query's distance to each key; infinity for one that is not allowed."""
    shares = []
    for hits, own in zip(found, every, strict=True):
        assert len(set(hits.keys.tolist())) == len(hits) == k
        assert hits.distances.tolist() == sorted(hits.distances.tolist())
        np.testing.assert_allclose(hits.distances, own[hits.keys], 1e-6, 1e-5)
        shares.append(np.mean(own[hits.keys] <= np.partition(own, k - 1)[k - 1] + 1e-9))
    return np.mean(shares)


def walked_share(found):
    return np.mean([hits.stats.method == "graph" for hits in found])


@pytest.fixture(scope="module", autouse=True)
def as_if_large():
    """Exact search of a test's few rows would be quicker, and so would be chosen."""
    from hashstore.kinds.codes import graphs as code_graphs
    from hashstore.kinds.vectors import graphs as vector_graphs

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vector_graphs, "exact_cost", lambda space: 50.0)
        patch.setattr(code_graphs, "_exact_cost", lambda count, words: 50.0 * count)
        patch.setattr(calibrating, "SAMPLES", {10: 1200, 20: 400, 50: 300, 100: 300})
        yield


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    vectors, topic = drawn(ROWS, 1)
    with hashstore.open(tmp_path_factory.mktemp("graph")) as store:
        index = store.vectors("v", DIM, approximate=True)
        index.index_fields("topic")
        index.add_many(
            vectors, payloads=[{"topic": t, "n": n} for n, t in enumerate(topic.tolist())]
        )
        yield index, vectors, topic
        assert index.check().problems == []


@pytest.mark.parametrize("k", [1, 10, 30, 100])
@pytest.mark.parametrize("recall", [0.8, 0.95, 0.99])
def test_any_recall_and_k_hold_without_a_tuning(loaded, k, recall):
    index, vectors, _ = loaded
    queries = drawn(400, 2)[0]
    found = index.search_many(queries, k, recall=recall)

    assert recall_of(found, distances(queries, vectors, "l2"), k) >= recall - 0.004
    assert recall > 0.95 or walked_share(found) > 0.9
    assert [index.search(query, k, recall=recall) for query in queries[:5]] == list(found)[:5]


def test_the_promise_holds_on_new_topics(loaded):
    index, vectors, _ = loaded
    queries = drawn(300, 3, range(TOPICS, 2 * TOPICS))[0]
    found = index.search_many(queries, recall=0.9)
    assert recall_of(found, distances(queries, vectors, "l2"), 10) >= 0.9


@pytest.mark.parametrize("way", ["other topics", "half", "twentieth", "among", "exclude"])
def test_the_promise_holds_under_filters(loaded, way):
    index, vectors, topic = loaded
    queries, numbers = drawn(300, 4, [0])[0], np.arange(ROWS)
    allowed, options = {
        "other topics": (topic != 0, {"where": {"topic": {"$ne": 0}}}),
        "half": (numbers < ROWS // 2, {"where": {"n": {"$lt": ROWS // 2}}}),
        "twentieth": (numbers < 600, {"where": {"n": {"$lt": 600}}}),
        "among": (numbers % 3 > 0, {"among": numbers[numbers % 3 > 0]}),
        "exclude": (numbers % 3 > 0, {"exclude": numbers[::3]}),
    }[way]
    every = np.where(allowed, distances(queries, vectors, "l2"), np.inf)

    found = index.search_many(queries, recall=0.95, **options)

    assert recall_of(found, every, 10) >= 0.95
    assert way == "other topics" or walked_share(found) > 0.8
    assert index.search(queries[0], recall=0.95, **options) == found[0]


@pytest.mark.parametrize("usual_hits", [3, 40, 300])
def test_a_radius_finds_that_share_of_all_within_it(loaded, usual_hits):
    index, vectors, _ = loaded
    queries = drawn(200, 5)[0]
    every = distances(queries, vectors, "l2")
    radius = float(np.median(np.sort(every, axis=1)[:, usual_hits]))

    found = index.search_many(queries, radius=radius, recall=0.9)

    pairs = [(hits, own) for hits, own in zip(found, every, strict=True) if own.min() <= radius]
    assert all(own[hits.keys].max(initial=0) <= radius + 1e-5 for hits, own in pairs)
    assert np.mean([len(hits) / (own <= radius).sum() for hits, own in pairs]) >= 0.9
    assert usual_hits > 100 or walked_share(found) > 0.5


def test_what_a_graph_does_not_cover_is_exact(loaded):
    index, query = loaded[0], drawn(1, 6)[0][0]
    for options in ({"k": 101, "recall": 0.9}, {"recall": 0.995}, {}):
        hits = index.search(query, **options)
        assert hits.stats.method != "graph" and hits == index.search(
            query, len(hits), method="scan"
        )
    assert index.search(query * 1e30, recall=0.9) == index.search(query * 1e30)
    assert len(index.search_many([], recall=0.9)) == 0


@pytest.mark.parametrize(
    ("metric", "dtype"), [("cosine", "float16"), ("ip", "float32"), ("l2", "uint8")]
)
def test_every_metric_and_type_with_copies_deletes_and_new_rows(store, metric, dtype):
    def held(count, seed):
        vectors = drawn(count, seed)[0]
        return (
            (vectors * 5 + 128).clip(0, 255).astype(dtype)
            if dtype == "uint8"
            else vectors.astype(dtype)
        )

    vectors, queries = held(ROWS, 1), held(300, 2).astype(np.float32)
    vectors[1:9000:3], queries[:30] = vectors[0], vectors[0]
    index = store.vectors("v", DIM, metric=metric, dtype=dtype, approximate=True)
    index.add_many(vectors[:11_500])
    index.add_many(vectors[11_500:])
    doomed = [0, 1, *range(5, ROWS, 7)]
    index.delete_many(doomed)
    every = distances(queries, vectors, metric)
    every[:, doomed] = np.inf

    found = index.search_many(queries, recall=0.9)

    assert recall_of(found, every, 10) >= 0.9 and walked_share(found) > 0.8
    assert (
        metric == "ip" or found[0].keys.tolist() == [n for n in range(4, 99, 3) if n % 7 != 5][:10]
    )
    key = index.add(queries[40] * (3 if metric == "ip" else 1))
    assert key in index.search(queries[40], recall=0.9).keys


def test_far_apart_and_very_tight_clusters(store):
    rng = np.random.default_rng(0)
    centres = 30 * rng.normal(size=(400, DIM))
    spread = np.where(np.arange(400) < 40, 1e-3, 10.0)[:, None]
    homes = np.concatenate([rng.integers(400, size=9000), rng.integers(3, size=1300)])
    rng.shuffle(homes)
    points = (centres[homes] + spread[homes] * rng.normal(size=(len(homes), DIM))).astype(
        np.float32
    )
    vectors, queries = points[:10_000], points[10_000:]
    index = store.vectors("v", DIM, approximate=True)
    index.add_many(vectors)

    found, truth = (index.search_many(queries, recall=recall) for recall in (0.9, 1.0))

    shares = np.array([np.isin(a.keys, b.keys).mean() for a, b in zip(found, truth, strict=True)])
    is_tight = homes[10_000:] < 40
    assert min(shares[is_tight].mean(), shares[~is_tight].mean()) >= 0.9


@pytest.mark.parametrize("multi", [False, True])
def test_hamming_codes(store, multi):
    mixing = np.random.default_rng(9).normal(size=(DIM, 160))
    bits, asked = (drawn(count, seed)[0] @ mixing > 0 for count, seed in ((ROWS, 1), (300, 2)))
    index = store.codes("c", 160, multi=multi, approximate=True)
    keys = np.arange(ROWS) // (3 if multi else 1)
    for part in (slice(11_700), slice(11_700, None)):
        index.add_many(np.packbits(bits[part], axis=1), keys[part])
    every = distances(asked, bits, "hamming").reshape(len(asked), keys[-1] + 1, -1).min(axis=2)

    found = index.search_many(np.packbits(asked, axis=1), recall=0.9)

    assert recall_of(found, every, 10) >= 0.9 and walked_share(found) > 0.8
    assert found.distances.dtype == np.int32


def test_several_graphs_and_regions_of_leaders(store, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_NODES", 5000)
    monkeypatch.setattr(building, "_MOST_LEADERS_COMPARED", 40)
    vectors, queries = drawn(ROWS, 1)[0], drawn(300, 2)[0]
    index = store.vectors("v", DIM, approximate=True)
    index.add_many(vectors)

    found = index.search_many(queries, recall=0.95)

    assert len(list(generation_of(store.path).glob("*.table"))) == 3
    assert recall_of(found, distances(queries, vectors, "l2"), 10) >= 0.95
    assert walked_share(found) > 0.8


def test_it_is_switched_on_and_off_and_survives_copying(tmp_path):
    vectors, query = drawn(items.FEWEST_ROWS, 1)[0], drawn(1, 2)[0][0]

    def method(path, **options):
        with hashstore.open(tmp_path / path) as store:
            store.vectors("v", **options)
        with hashstore.open(tmp_path / path, readonly=True) as store:
            return store.vectors("v", **options).search(query, recall=0.8).stats.method

    with hashstore.open(tmp_path / "store") as store:
        store.vectors("v", DIM).add_many(vectors)
        with pytest.raises(hashstore.InputError, match="approximate=True"):
            store["v"].search(query, recall=0.8, method="graph")
    assert [method("store"), method("store", approximate=True), method("store")] == [
        "scan",
        "graph",
        "graph",
    ]
    with hashstore.open(tmp_path / "store") as store:
        store.backup(tmp_path / "copy")
    assert [method("copy"), method("store", approximate=False)] == ["graph", "scan"]
    assert not list(generation_of(tmp_path / "store").glob("*.table"))


def test_tuning_calibrates_the_graph_on_given_queries(store):
    vectors, others = drawn(items.FEWEST_ROWS, 1)[0], range(TOPICS, 2 * TOPICS)
    given, queries = (2 * drawn(count, seed, others)[0] for count, seed in ((600, 2), (300, 3)))
    index = store.vectors("v", DIM)
    index.add_many(vectors)

    assert index.tune(recall=0.9, method="graph", queries=given).method == "graph"

    found = index.search_many(queries, recall=0.9)
    assert recall_of(found, distances(queries, vectors, "l2"), 10) >= 0.9
    assert walked_share(found) > 0.9


def test_settings_that_cannot_have_a_graph_are_refused(store):
    with pytest.raises(hashstore.InputError, match="Hamming"):
        store.codes("c", 64, metric="tanimoto", approximate=True)
    with pytest.raises(hashstore.InputError, match="True or False"):
        store.vectors("v", 4, approximate="yes")
    assert store.names() == []
    with pytest.raises(hashstore.InputError, match="at most 100"):
        store.vectors("v", 4).tune(recall=0.9, k=200, method="graph")


@pytest.mark.parametrize("fault", ["edges", "codes"])
def test_check_finds_a_wrong_graph_and_searches_stay_in_bounds(tmp_path, monkeypatch, fault):
    def spoilt(arrays, *rest):
        noise = np.random.default_rng(0).integers(-(2**31), 2**31, arrays[fault][::2].shape)
        arrays[fault][::2] = noise
        return stored.table_words(arrays, *rest)

    monkeypatch.setattr(tables, "table_words", spoilt)
    with hashstore.open(tmp_path) as store:
        index = store.vectors("v", DIM, approximate=True)
        index.add_many(drawn(items.FEWEST_ROWS, 1)[0])

        assert "does not match the rows" in index.check().problems[0]
        assert index.search_many(drawn(50, 2)[0], recall=0.9).keys.max() < len(index)


def test_a_report_says_when_the_given_queries_are_too_few(store):
    index = store.vectors("v", DIM)
    index.add_many(drawn(items.FEWEST_ROWS, 1)[0])
    report = index.tune(recall=0.9, method="graph", queries=drawn(3, 2)[0])
    assert "stay exact" in report.message and "there were 3" in report.message
    assert index.search(drawn(1, 3)[0][0], recall=0.9).stats.method != "graph"


def test_the_promise_holds_among_near_copies(store):
    rng, vectors = np.random.default_rng(0), drawn(items.FEWEST_ROWS, 1)[0]
    groups = [(size, spread) for size in (30, 100, 300) for spread in (0.01, 0.04, 0.12)]
    centres, start = vectors[-len(groups) :], 0
    for centre, (size, spread) in zip(centres, groups, strict=True):
        vectors[start : start + size] = centre + spread * rng.normal(size=(size, DIM))
        start += size
    index = store.vectors("v", DIM, approximate=True)
    index.add_many(vectors)

    for centre, (_, spread) in zip(centres, groups, strict=True):
        queries = (centre + spread * rng.normal(size=(20, DIM))).astype(np.float32)
        found = index.search_many(queries, recall=0.95)
        assert recall_of(found, distances(queries, vectors, "l2"), 10) >= 0.95
    assert walked_share(index.search_many(drawn(100, 2)[0], recall=0.9)) > 0.9


def test_the_shell_asks_for_a_graph(tmp_path, capsys):
    np.save(tmp_path / "v.npy", drawn(items.FEWEST_ROWS, 1)[0])
    (tmp_path / "texts.csv").write_text("text\none two three\n")
    store = str(tmp_path / "store")

    assert main(["add", store, "v", str(tmp_path / "v.npy"), "--approximate"]) == 0
    texts = [str(tmp_path / "texts.csv"), "--encode=shingles", "--approximate"]
    assert main(["add", store, "t", *texts]) != 0

    assert "is for vectors, and for codes" in capsys.readouterr().err
    with hashstore.open(store) as opened:
        assert opened.names() == ["v"]
        assert opened["v"].search(drawn(1, 2)[0][0], recall=0.8).stats.method == "graph"


@pytest.mark.parametrize("flags", [[], ["--json"], ["--format=parquet"]])
def test_an_export_asks_for_a_graph_only_in_a_new_index(tmp_path, capsys, flags):
    store = str(tmp_path / "store")
    exported = str(tmp_path / ("export.parquet" if "--format=parquet" in flags else "export"))
    with hashstore.open(store) as opened:
        opened.vectors("v", 2, approximate=True).add([1, 2])
        opened.vectors("older", 2)

    assert main(["export", store, "v", "--output", exported, *flags]) == 0
    for name in ("new", "older"):
        assert main(["add", store, name, exported]) == 0

    with hashstore.open(store) as opened:
        assert [opened[name].info().approximate for name in ("new", "older")] == [True, False]
        assert ["approximate" in str(opened[n].info()) for n in ("new", "older")] == [True, False]


def test_long_reaches_need_recall_to_spare_since_new_topics_have_them():
    reach = np.linspace(1, 2, 2400)
    recall = np.array([[0.96], [0.99], [1.0]]).repeat(len(reach), axis=1)
    found, costs = np.tile(reach, (3, 1)), np.arange(1.0, 4)
    measured = Measurements(np.zeros(len(reach), int), reach, found, recall, costs, 1e9, True)

    limits = calibrating._schedule(measured).limits_at(0.95)

    assert limits.searchsorted([1.5, 1.99]).tolist() == [0, 1]
