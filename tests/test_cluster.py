import asyncio
import contextlib
import doctest
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pytest
from model import Model, answer, as_integers, clustered_codes, tanimoto
from sets.reference import close_pairs, groups_of, nearest, related_texts, shingles
from sharing.processes import harms_open_files

import hashstore
from hashstore import plumbing
from hashstore.cluster import ShardedIndex, joining, shard, workers
from hashstore.engine.graphs import setting
from hashstore.engine.joins import pages
from hashstore.kinds.vectors.join import VectorJoin

distributed = pytest.importorskip("distributed")

CODES = clustered_codes(9000, 64)
SETTINGS = shard.Settings("codes", {"bits": 64, "metric": "hamming"})


@pytest.fixture(autouse=True)
def patient_restarts():
    """A local cluster gives up on a worker after 15 s, and a busy machine may take longer."""
    with pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "120s"}):
        yield


def local_cluster(n_workers=2):
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=True,
        memory_limit="4GiB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster() as cluster, distributed.Client(cluster, set_as_default=False) as opened:
        yield opened


@pytest.fixture
def paths(tmp_path):
    return [tmp_path / f"shard-{number}" for number in range(3)]


def same_but_for_ties(sharded, single):
    assert sharded.distances.tolist() == single.distances.tolist()
    nearer = sharded.distances < sharded.distances[-1:]
    assert set(sharded.keys[nearer]) == set(single.keys[nearer])


@pytest.mark.parametrize("key_of", [lambda n: n * 7 - 50, lambda n: f"photo {n}"])
def test_shards_answer_as_one_index_does(client, paths, store, key_of):
    keys = [key_of(number) for number in range(len(CODES))]
    payloads = [{"n": (number,)} for number in range(len(CODES))]
    sharded, single = ShardedIndex(client, paths, "codes", 64), store.codes("codes", 64)
    for index in (sharded, single):
        assert index.add_many(CODES, keys, payloads).tolist() == keys
        assert index.delete_many([*keys[::5], key_of(-99)]) == len(keys[::5])
        index.add_many(CODES[:50], keys[100:150], replace=True)

    reopened = ShardedIndex(client, paths, "codes")

    assert len(reopened) == len(single)
    for options in ({}, {"k": 3, "radius": 5}, {"among": keys[:400], "exclude": keys[:9]}):
        both = (index.search_many(CODES[:30], **options) for index in (reopened, single))
        for found, expected in zip(*both, strict=True):
            same_but_for_ties(found, expected)
    found, expected = (i.search(CODES[3], radius=9, payloads=True) for i in (reopened, single))
    assert sorted(found, key=repr) == sorted(expected, key=repr)
    assert answer(reopened.search(CODES[3], 20)) == answer(sharded.search(CODES[3], 20))
    for path in paths:
        with hashstore.open(path, readonly=True) as one:
            assert len(single) / 4 < len(one["codes"]) < len(single) / 2
            assert one["codes"].check().ok


def test_tanimoto_shards_give_the_true_fractions(client, paths):
    codes, model = [0, *as_integers(CODES[:1500])], Model(distance=tanimoto)
    created = ShardedIndex(client, paths, "codes", 64, metric="jaccard")
    created.add_many(codes, model.add_many(codes))

    index = ShardedIndex(client, paths, "codes")

    assert index.metric == created.metric == "tanimoto"
    for query in codes[:8]:
        within, nearest = index.search(query, radius=0.45), index.search(query, k=5)
        assert sorted(answer(within)) == sorted(model.search(query, radius=0.45))
        assert within.distances.tolist() == sorted(within.distances)
        assert nearest.distances.tolist() == [hit[1] for hit in model.search(query, 5)]
    assert index.search_many([]).distances.dtype == np.float64
    with pytest.raises(hashstore.SchemaError, match="metric='tanimoto', not metric='hamming'"):
        ShardedIndex(client, paths, "codes", metric="hamming")
    with pytest.raises(hashstore.InputError, match="metric must be"):
        ShardedIndex(client, paths, "other", 64, metric="dice")


def test_bad_input_reaches_no_shard(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:1], [5])

    with pytest.raises(hashstore.DuplicateKeyError, match="key 5 of item 5 is already"):
        index.add_many(CODES[:30], range(30))
    with pytest.raises(hashstore.DuplicateKeyError, match="key 7 of item 2 comes earlier"):
        index.add_many(CODES[:3], [7, 8, 7])
    with pytest.raises(hashstore.InputError, match="keys of this index are int"):
        index.add_many(CODES[:30], [f"key {n}" for n in range(30)])
    with pytest.raises(hashstore.InputError, match="payload of item 1"):
        index.add_many(CODES[:2], [1, 2], [None, {1, 2}])
    with pytest.raises(hashstore.InputError, match="needs one"):
        index.add_many(CODES[:2])

    assert len(index) == 1
    assert len(index.search_many([])) == 0


def test_a_wrong_missing_or_reordered_path_is_refused(client, paths, tmp_path):
    ShardedIndex(client, paths, "codes", 64)
    others = [tmp_path / f"other-{number}" for number in range(3)]
    ShardedIndex(client, others, "codes", 64)
    with hashstore.open(tmp_path / "plain") as plain:
        plain.codes("codes", 64).add(1)

    for wrong, message in [
        (paths[::-1], "shard 0 .* created as shard 2 of 3"),
        (paths[:2], "given as shard 0 of 2"),
        ([paths[0], paths[1], paths[1]], "shard 2 .* created as shard 1"),
        ([*paths[:2], others[2]], "shard 2 .* another set"),
        ([*paths[:2], tmp_path / "plain"], "shard 2 .* not a shard"),
        ([*paths[:2], tmp_path / "absent"], "shard 2 .*absent.* is missing"),
    ]:
        with pytest.raises(hashstore.Error, match=message):
            ShardedIndex(client, wrong, "codes", 64)
    with pytest.raises(hashstore.SchemaError, match="bits=64, not bits=32"):
        ShardedIndex(client, paths, "codes", 32)
    assert not (tmp_path / "absent").exists()


@harms_open_files
def test_a_shard_that_vanishes_is_an_error_not_a_shorter_answer(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:100], range(100))
    shutil.rmtree(paths[1])

    with pytest.raises(hashstore.StorageError, match=r"shard 1 \(.*shard-1\)"):
        index.search(CODES[0])
    assert not paths[1].exists()


@harms_open_files
def test_shards_restored_from_backups_are_read_afresh(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:10], range(10))
    for path in paths:
        with hashstore.open(path) as one:
            one.backup(path.with_suffix(".copy"))
    index.add_many(CODES[10:20], range(10, 20))

    for path in paths:
        shutil.rmtree(path)
        path.with_suffix(".copy").rename(path)

    assert len(index) == 10
    assert sorted(index.search(0, 99).keys) == list(range(10))


def test_a_creation_that_was_cut_short_is_finished(client, paths):
    shard.create(shard.Shard(str(paths[0]), "codes", shard.Place("set", 0, 3)), SETTINGS, False)

    index = ShardedIndex(client, paths, "codes")
    index.add_many(CODES[:100], range(100))

    assert len(ShardedIndex(client, paths, "codes")) == 100


def test_a_repeated_task_writes_nothing_twice(tmp_path):
    own = shard.Shard(str(tmp_path / "shard"), "codes", shard.Place("set", 0, 1))
    shard.create(own, SETTINGS, True)
    keys = np.arange(10)

    assert shard.add(own, "first", CODES[:10], keys, None, False) == 10
    assert shard.delete(own, "second", keys[:4]) == 4
    assert shard.add(own, "first", CODES[:10], keys, None, False) == 10
    assert shard.delete(own, "second", keys[:4]) == 4
    assert shard.count(own) == 6


def test_a_restarted_worker_carries_on_and_a_lost_one_names_its_shard(paths, monkeypatch):
    with local_cluster() as cluster, distributed.Client(cluster, set_as_default=False) as client:
        index = ShardedIndex(client, paths[:2], "codes", 64)
        index.add_many(CODES[:500], range(500))
        expected = answer(index.search(CODES[0], radius=12))

        all_pairs, pairs = unordered(index.pairs(6)), index.pairs(6)
        first = next(pairs)

        client.restart_workers([1], timeout=120)
        assert unordered([first, *pairs]) == all_pairs
        assert answer(index.search(CODES[0], radius=12)) == expected

        monkeypatch.setattr(workers, "GRACE_SECONDS", 1.0)
        cluster.scale(1)
        deadline = time.monotonic() + 120
        while len(client.nthreads()) > 1 and time.monotonic() < deadline:
            time.sleep(0.05)
        with pytest.raises(hashstore.StorageError, match=r"shard \d \(.*\): its worker .* is lost"):
            index.search(CODES[0], radius=12)

        monkeypatch.setattr(workers, "GRACE_SECONDS", 60.0)
        cluster.scale(2)
        client.wait_for_workers(2, timeout=120)
        index.add_many(CODES[500:600], range(500, 600))
        assert len(index) == 600


@contextlib.contextmanager
def over_the_memory_limit(client):
    """Lowers the workers' limit until Dask's own monitor pauses them. Their nannies keep theirs."""

    def set_limit(limit, status):
        client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", limit))
        deadline = time.monotonic() + 60
        while {worker["status"] for worker in client.scheduler_info()["workers"].values()} != {
            status
        }:
            assert time.monotonic() < deadline
            time.sleep(0.02)

    set_limit(2**20, "paused")
    try:
        yield
    finally:
        set_limit(2**32, "running")


def test_paused_workers_fail_every_call_and_do_none_of_it_later(client, paths, monkeypatch):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:30], range(30))
    monkeypatch.setattr(workers, "GRACE_SECONDS", 0.1)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.05)

    with over_the_memory_limit(client):
        for call in (
            lambda: index.search(CODES[0]),
            lambda: index.add_many(CODES[30:60], range(30, 60)),
            lambda: index.delete_many(range(30)),
            lambda: len(index),
            lambda: index.groups(3),
            lambda: ShardedIndex(client, paths, "codes"),
        ):
            with pytest.raises(hashstore.StorageError, match=r"shard 0 .* paused.*memory_limit=0"):
                call()

    assert sorted(index.search(CODES[0], 99).keys) == list(range(30))


def test_a_short_pause_is_waited_out(client, paths, monkeypatch):
    index = ShardedIndex(client, paths, "codes", 64)
    monkeypatch.setattr(workers, "GRACE_SECONDS", 60.0)

    with ThreadPoolExecutor(1) as pool:
        with over_the_memory_limit(client):
            adding = pool.submit(index.add_many, CODES[:30], range(30))
            time.sleep(0.6)
            assert not adding.done()
        adding.result()

    assert len(index) == 30


def test_a_task_that_began_before_the_pause_is_awaited(client, paths, tmp_path, monkeypatch):
    def work_until_told():
        (tmp_path / "begun").touch()
        while not (tmp_path / "finish").exists():
            time.sleep(0.01)
        return "finished"

    index = ShardedIndex(client, paths, "codes", 64)
    monkeypatch.setattr(workers, "GRACE_SECONDS", 0.1)

    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(index._workers.run, {0: (work_until_told,)})
        while not (tmp_path / "begun").exists() and not working.done():
            time.sleep(0.01)
        with over_the_memory_limit(client):
            time.sleep(1)
            (tmp_path / "finish").touch()
            assert working.result() == {0: "finished"}


def test_an_answer_that_is_slow_to_fetch_arrives(client, paths):
    class SlowToSend:
        def __reduce__(self):
            time.sleep(0.4)
            return str, ("arrived",)

    index = ShardedIndex(client, paths, "codes", 64)

    assert index._workers.run({0: (SlowToSend,)}) == {0: "arrived"}


def test_polls_that_end_in_the_middle_of_a_fetch_harm_nothing(client, paths, monkeypatch):
    index = ShardedIndex(client, paths[:1], "codes", 64)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.002)
    gather = client._gather_remote

    async def slow_to_begin(*arguments):
        await asyncio.sleep(0.05)
        return await gather(*arguments)

    monkeypatch.setattr(client, "_gather_remote", slow_to_begin)

    assert [len(index), len(index)] == [0, 0]


def test_a_task_that_kills_each_worker_is_not_tried_for_ever(paths, monkeypatch):
    monkeypatch.setattr(workers, "MOST_RESTARTS", 1)
    monkeypatch.setattr(workers, "GRACE_SECONDS", 60.0)
    with local_cluster(1) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        index = ShardedIndex(client, paths[:1], "codes", 64)

        with pytest.raises(hashstore.StorageError, match=r"died 2 times.*memory_limit=0"):
            index._workers.run({0: (os._exit, 1)})

        assert len(index) == 0


def refilled(container, values):
    for value in values:
        if isinstance(container, dict):
            container.update(value)
        else:
            container[:] = value
        yield container


def test_generators_may_reuse_their_buffer_and_their_dict(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    codes = [bytes([number] * 8) for number in range(20)]
    payloads = [{"number": number} for number in range(20)]

    index.add_many(refilled(bytearray(8), codes), range(20), refilled({}, payloads))
    found = index.search_many(refilled(bytearray(8), codes), radius=0, payloads=True)

    assert [list(hits) for hits in found] == [[(n, 0, payloads[n])] for n in range(20)]


def test_a_data_frame_is_never_read_as_its_column_labels(client, paths):
    pd = pytest.importorskip("pandas")
    index = ShardedIndex(client, paths, "codes", 64)

    index.add_many(CODES[:5], pd.DataFrame([0, 1, 2, 3, 4]))

    assert sorted(index.search(0, among=pd.DataFrame([2, 3])).keys) == [2, 3]
    assert sorted(index.search(0, exclude=pd.DataFrame([2, 3])).keys) == [0, 1, 4]
    with pytest.raises(hashstore.InputError):
        index.delete_many(pd.DataFrame([[2, 3], [4, 4]]))
    assert index.delete_many(pd.DataFrame([2, 3])) == 2
    assert sorted(index.search(0).keys) == [0, 1, 4]


@pytest.mark.parametrize("unit", ["ns", "D"])
def test_times_are_not_taken_for_integer_keys(client, paths, unit):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:2], [0, 1])
    times = np.array([0, 1], f"datetime64[{unit}]")

    for call in (
        lambda: index.add_many(CODES[:2], times, replace=True),
        lambda: index.delete_many(times),
        lambda: index.search(0, among=times),
        lambda: index.search(0, exclude=times),
    ):
        with pytest.raises(hashstore.InputError):
            call()
    assert len(index) == 2


def test_a_payload_too_deep_for_pickle_comes_back(client, paths):
    index, payload = ShardedIndex(client, paths, "codes", 64), "core"
    for _ in range(500):
        payload = [payload]

    index.add_many([0, 1], [0, 1], [payload, None])
    deep, none = (hit.payload for hit in index.search(0, payloads=True))

    for _ in range(500):
        (deep,) = deep
    assert (deep, none) == ("core", None)


def test_the_examples_in_the_docstrings_hold(client, paths):
    names = ("add_many", "pairs", "groups", "delete_many", "search", "search_many")
    documented = [ShardedIndex, *(getattr(ShardedIndex, name) for name in names)]
    text = "\n\n".join(each.__doc__ for each in documented).replace("# doctest: +SKIP", "")
    given = {"ShardedIndex": ShardedIndex, "client": client, "paths": paths}

    examples = doctest.DocTestParser().get_doctest(text, given, "ShardedIndex", None, None)

    assert doctest.DocTestRunner().run(examples) == (0, 8)


def test_shards_filter_as_one_index_does(client, paths, store):
    payloads = [{"customer": f"c{number % 7}", "n": number} for number in range(3000)]
    sharded, single = ShardedIndex(client, paths, "codes", 64), store.codes("codes", 64)
    for index in (sharded, single):
        index.add_many(CODES[:3000], range(3000), payloads)
    with hashstore.open(paths[0]) as first:
        first["codes"].index_fields("customer")

    def where():
        return {"customer": {"$in": iter(["c1", "c2"])}, "n": {"$gte": 100}}

    for query in CODES[:5]:
        same_but_for_ties(sharded.search(query, where=where()), single.search(query, where=where()))
    doomed = sum(number % 7 in (1, 2) for number in range(100, 3000))
    assert (sharded.delete_where(where()), len(sharded)) == (doomed, 3000 - doomed)
    assert sharded.search_many(CODES[:2], where=where()) == [[], []]
    for bad in ({}, {"n": {"$near": 1}}):
        with pytest.raises(hashstore.InputError):
            sharded.delete_where(bad)


@pytest.mark.filterwarnings("error::UserWarning")
def test_shards_follow_paths_group_hits_and_judge_a_filter_together(client, paths):
    sharded = ShardedIndex(client, paths, "codes", 64)
    payloads = [{"doc": {"name": f"file {n // 4}", "price": Decimal(n) / 10}} for n in range(40)]
    payloads[7]["rare"] = True
    sharded.add_many([2**n - 1 for n in range(40)], range(40), payloads)

    where = {"doc.name": {"$contains": "e"}, "doc.price": {"$gte": 0.6}}
    assert sharded.search(0, 3, where=where, group_by="doc.name").keys.tolist() == [6, 8, 12]
    assert sharded.search(0, where={"rare": True}).keys.tolist() == [7]
    with pytest.warns(UserWarning, match="with strings, but it holds only numbers") as warned:
        sharded.search(0, where={"doc.price": "1"})
    assert [warning.filename for warning in warned] == [__file__]
    assert sharded.delete_where({"doc.name": {"$ne": "file 1"}}) == 36


def unordered(pairs):
    listed = [(frozenset([left, right]), round(distance, 5)) for left, right, distance in pairs]
    assert len(dict(listed)) == len(listed)
    return dict(listed)


def as_sets(groups):
    return sorted(map(sorted, groups))


@contextlib.contextmanager
def small_steps(client, **limits):
    """Sets limits of `pages` in each worker."""
    before = {name: getattr(pages, name) for name in limits}

    def set_limits(values):
        from hashstore.engine.joins import pages

        vars(pages).update(values)

    client.run(set_limits, limits)
    try:
        yield
    finally:
        client.run(set_limits, before)


POINTS = np.random.default_rng(0).integers(1, 7, (600, 4))
TEXTS = related_texts(600)
EVERY_KIND = {
    "hamming": ("codes", {"bits": 64}, CODES[:600], 8),
    "tanimoto": ("codes", {"bits": 64, "metric": "tanimoto"}, CODES[:600], 0.2),
    "l2": ("vectors", {"dim": 4, "dtype": "uint8"}, POINTS, 1),
    "ip": ("vectors", {"dim": 4, "metric": "ip"}, POINTS, -110),
    "words": ("sets", {"words": 2}, TEXTS, 0.3),
    "characters": ("sets", {"characters": 4}, TEXTS, 0.2),
}


@pytest.mark.parametrize("name", EVERY_KIND)
def test_shards_of_every_kind_answer_as_one_index_does(client, paths, store, name):
    kind, settings, items, radius = EVERY_KIND[name]
    keys, payloads = [f"key {n}" for n in range(600)], [{"n": n} for n in range(600)]
    single = getattr(store, kind)("items", **settings)
    for index in (ShardedIndex(client, paths, "items", **settings), single):
        index.add_many(items, keys, payloads)
        index.delete_many(keys[::7])

    sharded = ShardedIndex(client, paths, "items")

    assert sharded.kind == kind and all(getattr(sharded, own) == settings[own] for own in settings)
    same_but_for_ties(sharded.search(items[3], 7), single.search(items[3], 7))
    for found, expected in zip(*(i.search_many(items[:9]) for i in (sharded, single)), strict=True):
        same_but_for_ties(found, expected)
    assert unordered(sharded.pairs(radius)) == unordered(single.pairs(radius)) != {}
    for where in (None, {"n": {"$gte": 200}}):
        groups = single.groups(radius, where=where)
        assert as_sets(sharded.groups(radius, where=where)) == as_sets(groups) != []


@pytest.mark.parametrize(
    ("shards", "limits"),
    [
        (1, {"MOST_PAIRS": 100}),
        (2, {"PAGE_ROWS": 12, "_QUERIES_AT_ONCE": 5, "MOST_PAIRS": 25}),
        (4, {"MOST_ROWS": 120}),
    ],
)
def test_joins_in_small_steps_match_pythons_sets(client, tmp_path, monkeypatch, shards, limits):
    monkeypatch.setattr(joining, "_FEWEST_LINKS_THINNED", 20)
    paths, texts = [tmp_path / str(n) for n in range(shards)], [*TEXTS[:450], *[TEXTS[1]] * 14]
    index = ShardedIndex(client, paths, "texts", words=2)
    index.add_many(texts, range(len(texts)))
    index.delete_many(range(0, 450, 9))
    with hashstore.open(paths[0]) as first:
        first["texts"].compact()  # Its rows are then no longer its serials.
    stored = {}
    for path in paths:
        with hashstore.open(path) as one:
            stored |= {key: shingles(texts[key], words=2) for key in one["texts"]}
    expected = close_pairs(stored, 0.25)

    with small_steps(client, **limits):
        chunks, groups = list(index.pairs(0.25).chunks()), index.groups(0.25)

    found = [pair for chunk in chunks for pair in zip(*chunk, strict=True)]
    assert sorted(found) == sorted((*pair, distance) for pair, distance in expected.items())
    assert max(len(chunk.left) for chunk in chunks) <= limits.get("MOST_PAIRS", len(found))
    assert groups == groups_of(stored, expected)
    question = " ".join(texts[1].split()[:5])
    assert answer(index.search(question, radius=0.3, measure="containment")) == nearest(
        stored, shingles(question, words=2), radius=0.3, measure="containment"
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_join_judges_its_filter_once_and_on_all_the_shards(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:300], range(300))
    with hashstore.open(paths[0]) as first:
        keys = list(first["codes"])[:2]
    index.add_many([7, 7], keys, [{"rare": True}] * 2, replace=True)

    assert index.groups(0, where={"rare": True}) == [keys]
    with pytest.warns(UserWarning, match="no item has a value in field 'misspelt'") as warned:
        list(index.pairs(0, where={"$or": [{"rare": True}, {"misspelt": 1}]}))
    assert len(warned) == 1


def test_a_page_that_arrives_unaligned_reaches_no_kernel_so(store, monkeypatch):
    index, points = store.vectors("points", 4), POINTS[:20].astype(np.float32)
    index.add_many(points)
    items = np.frombuffer(b"\0" + points.tobytes(), np.float32, offset=1).reshape(20, 4)
    page, pairs = pages.Page(items, pages.Labels(np.arange(20), np.arange(20))), VectorJoin.pairs

    def checked_pairs(join, left, right):
        assert right.items.flags.aligned and not items.flags.aligned
        return pairs(join, left, right)

    monkeypatch.setattr(VectorJoin, "pairs", checked_pairs)
    job = pages.Job(0.0, 1, None, only_links=False)
    found = pages.run(plumbing.engine_of(index), job, pages.Step(range(20), page))

    assert len(found.distances) == (points[:, None] == points).all(axis=2).sum()


def test_pairs_leave_out_later_items_and_outlast_a_compaction(client, paths):
    index = ShardedIndex(client, paths, "texts", words=2)
    assert index.groups(0.3) == list(index.pairs(0.3)) == []
    index.add_many(TEXTS[:200], range(200))
    index.delete_many(range(50))
    expected, pairs = unordered(index.pairs(0.3)), index.pairs(0.3)

    first = next(pairs)
    index.add_many(TEXTS[:200], range(200, 400))
    for path in paths:
        with hashstore.open(path) as one:
            one["texts"].compact()

    assert unordered([first, *pairs]) == expected


def test_many_copies_on_every_shard_make_one_group(client, paths):
    index = ShardedIndex(client, paths, "texts", words=2)
    index.add_many(["the same page again"] * 60_000, range(60_000))

    assert as_sets(index.groups(0.2)) == [list(range(60_000))]


def test_settings_and_items_of_the_wrong_kind_reach_no_shard(client, paths):
    for settings, cause in [
        ({}, "give its bits, dim, words or characters"),
        ({"bits": 8, "dim": 8}, "bits and dim are settings of different kinds"),
        ({"words": 2, "metric": "l2"}, "sets has no metric"),
        ({"words": 2, "approximate": True}, "for codes and vectors"),
        ({"dim": 2, "metric": "hamming"}, "metric must be"),
    ]:
        with pytest.raises(hashstore.InputError, match=cause):
            ShardedIndex(client, paths, "texts", **settings)
    assert not paths[0].exists()
    index = ShardedIndex(client, paths, "texts", words=2)

    with pytest.raises(hashstore.SchemaError, match="holds sets, not vectors"):
        ShardedIndex(client, paths, "texts", dim=2)
    with pytest.raises(hashstore.SchemaError, match="words=2, not words=3"):
        ShardedIndex(client, paths, "texts", words=3)
    with pytest.raises(hashstore.InputError, match="item 30 has no words"):
        index.add_many([*TEXTS[:30], "?"], range(31))
    with pytest.raises(hashstore.InputError, match="radius must be"):
        index.pairs(-1)
    assert len(index) == 0


def test_an_interrupted_creation_keeps_approximate_for_the_other_shards(client, paths):
    settings = shard.Settings("vectors", {"dim": 4, "metric": "l2", "dtype": "float32"})
    shard.create(
        shard.Shard(str(paths[0]), "items", shard.Place("ab", 0, 3)), settings, False, True
    )

    ShardedIndex(client, paths, "items")

    for path in paths:
        with hashstore.open(path) as one:
            assert one["items"].info().approximate


def test_approximate_reaches_every_shard_and_can_be_switched(client, paths):
    def stored():
        for path in paths:
            with hashstore.open(path) as one:
                yield plumbing.notes(one["items"])[setting.NOTE]

    ShardedIndex(client, paths, "items", dim=4, approximate=True)
    ShardedIndex(client, paths, "items")
    assert list(stored()) == [True] * 3

    ShardedIndex(client, paths, "items", approximate=False)
    assert list(stored()) == [False] * 3
