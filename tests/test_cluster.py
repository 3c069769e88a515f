import shutil
import time

import numpy as np
import pytest
from model import answer, clustered_codes

import hashstore
from hashstore.cluster import ShardedIndex, shard, workers

distributed = pytest.importorskip("distributed")

CODES = clustered_codes(9000, 64)


def local_cluster():
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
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
    nearer = sharded.distances < sharded.distances.max(initial=0)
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


def test_a_shard_that_vanishes_is_an_error_not_a_shorter_answer(client, paths):
    index = ShardedIndex(client, paths, "codes", 64)
    index.add_many(CODES[:100], range(100))
    shutil.rmtree(paths[1])

    with pytest.raises(hashstore.StorageError, match=r"shard 1 \(.*shard-1\)"):
        index.search(CODES[0])
    assert not paths[1].exists()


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
    shard.create(shard.Shard(str(paths[0]), "codes", shard.Place("set", 0, 3)), 64, False)

    index = ShardedIndex(client, paths, "codes")
    index.add_many(CODES[:100], range(100))

    assert len(ShardedIndex(client, paths, "codes")) == 100


def test_a_repeated_task_writes_nothing_twice(tmp_path):
    own = shard.Shard(str(tmp_path / "shard"), "codes", shard.Place("set", 0, 1))
    shard.create(own, 64, True)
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

        client.restart_workers([1], timeout=120)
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
