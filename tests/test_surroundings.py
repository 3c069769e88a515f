"""Limits on descriptors, memory and processors, and what must not happen under a lock."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from faults.subjects import NAME, add, assert_matches, every_subject, filled
from sharing.processes import in_child, in_thread, module_of_posix

import hashstore
from hashstore.engine.search.request import thread_count
from hashstore.storage import idle, machine, paging
from hashstore.storage.system import containers

MANY_INDEXES = """
import resource, sys, hashstore
path, count = sys.argv[1], int(sys.argv[2])
store = hashstore.open(path + "/store")
kept = [store.codes(f"customer {number}", 64) for number in range(count)]
for turn in range(3):
    for number, index in enumerate(kept):
        index.add(number * 8 + turn, f"key {turn}", {"turn": turn})
for number, index in enumerate(kept):
    assert index.search(number * 8 + 1, 1, payloads=True) == [("key 1", 0, {"turn": 1})]
    assert index.check().ok and index.info().items == 3
store.backup(path + "/copy")
copy = hashstore.open(path + "/copy", readonly=True)
print(sum(len(copy[name]) for name in copy), resource.getrusage(0).ru_maxrss >> 10)
"""


def test_many_indexes_fit_few_descriptors_and_little_address_space(memory_path):
    resource = module_of_posix("resource")

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    command = [sys.executable, "-c", MANY_INDEXES, memory_path, "150"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output(command, preexec_fn=limit, env=environment, text=True)
    assert printed.split()[0] == "450"


@every_subject
@pytest.mark.usefixtures("tiny_segments")
def test_an_index_that_was_let_go_carries_on_where_it_was(subject, store, monkeypatch):
    monkeypatch.setattr(idle, "MOST_OPEN", 4)
    index, model = filled(subject, store)
    others = [store.codes(str(number), 8) for number in range(12)]

    def crowd_out():
        for other in others * 2:
            other.add(1)

    keys = index.keys()
    first = next(keys)
    crowd_out()
    assert index._files._generation is None
    assert [first, *keys] == list(model.items)

    with index.transaction():
        add(subject, index, [100])
        in_thread(crowd_out).result()
        add(subject, index, [103])
    add(subject, model, [100, 103])
    crowd_out()
    in_child(lambda: subject.open(hashstore.open(store.path)).compact())
    assert_matches(subject, index, model)

    crowd_out()
    in_child(lambda: hashstore.open(store.path).drop(NAME))
    with pytest.raises(hashstore.ClosedError, match="dropped"):
        len(index)


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    if sys.platform != "linux":
        pytest.skip("only Linux has control groups")

    def describe(cgroup, mounts, files):
        (tmp_path / "cgroup").write_text(cgroup)
        (tmp_path / "mountinfo").write_text(mounts.format(root=tmp_path))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        machine._limits.cache_clear()

    monkeypatch.setattr(containers, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    yield describe
    machine._limits.cache_clear()


@pytest.mark.parametrize(
    ("cgroup", "mounts", "files"),
    [
        (
            "0::/pod/app\n",
            "30 2 0:26 / {root}/v2 rw shared:4 - cgroup2 cgroup2 rw\n",
            {"v2/pod/memory.max": "100000000\n", "v2/pod/app/memory.max": "max\n"}
            | {"v2/pod/cpu.max": "max 100000\n", "v2/pod/app/cpu.max": "250000 100000\n"},
        ),
        (
            "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1\n",
            "1 2 0:1 /docker/1 {root}/memory ro - cgroup cgroup rw,memory\n"
            "2 2 0:2 /docker/1 {root}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n",
            {"memory/memory.limit_in_bytes": "100000000\n", "cpu/cpu.cfs_quota_us": "250000\n"}
            | {"cpu/cpu.cfs_period_us": "100000\n"},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_are_seen(control_groups, cgroup, mounts, files):
    control_groups(cgroup, mounts, files)
    assert (machine.memory_bytes(), thread_count(None)) == (100_000_000, 3)
    assert paging.uncached_share(50_000_000) == 0 < paging.uncached_share(100_000_000)


def test_a_container_without_limits_has_the_machine(control_groups):
    mounts = "1 2 0:1 / {root}/cpu ro - cgroup cgroup rw,cpu\n"
    files = {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}
    control_groups("1:cpu:/\n", mounts, files)
    assert thread_count(None) == 16 and machine.memory_bytes() > 100_000_000


def test_a_batch_whose_answer_cannot_fit_in_memory_says_so(store, monkeypatch):
    index = store.codes(NAME, 16)
    codes = np.arange(20_000, dtype=np.uint64)
    index.add_many(codes)
    few = index.search_many(codes[:3000], radius=1)
    monkeypatch.setattr(machine, "usable_bytes", lambda: 16 << 20)

    for options in ({"k": 10_000}, {"radius": 16}):
        with pytest.raises(hashstore.Error, match=r"3,000 queries.*does not fit in memory"):
            index.search_many(codes[:3000], **options)
    assert index.search_many(codes[:3000], radius=1) == few


def test_running_out_of_memory_in_a_search_is_our_error(store):
    def distance(query, stored):
        return len(np.empty(1 << 60, np.uint8)) if query == "huge" else 0

    index = store.objects(NAME, distance)
    index.add("a")
    with pytest.raises(hashstore.Error, match="does not fit in memory"):
        index.search_many(["huge"])


def churn(index, rounds, rows=20_000):
    sizes, rng = [], np.random.default_rng(0)
    for _ in range(rounds):
        codes = rng.integers(0, 2**63, rows)
        index.add_many(codes, [f"key {number}" for number in range(rows)], replace=True)
        if worker := index._engine.keeper._worker:
            worker.join()
        sizes.append(index.info().size_bytes)
    assert index.search(codes[7], 1) == [("key 7", 0, None)]
    return sizes


def test_churn_does_not_grow_a_store_without_bound(memory_path):
    with hashstore.open(memory_path / "automatic") as store:
        sizes = churn(store.codes(NAME, 64), 22)
    with hashstore.open(memory_path / "by hand", auto_compact=False) as store:
        unbounded = churn(store.codes(NAME, 64), 22)
        assert "compact()" in store[NAME].info().advice[0]

    assert sizes[:4] == unbounded[:4]
    assert max(sizes) < 16 * 2**20 + 2 * sizes[0] < unbounded[-1] / 1.5


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_few_large_payloads_count_for_their_size(store, in_batches):
    index = store.codes(NAME, 64)
    index.add_many(range(5000))
    for _ in range(40):
        if in_batches:
            index.add_many([1], [7], [bytes(1 << 20)], replace=True)
        else:
            index.add(1, 7, bytes(1 << 20), replace=True)
        assert index.info().size_bytes < 19 << 20


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such folder")
@pytest.mark.parametrize("path", [":memory:", Path(":memory:")])
def test_a_store_called_memory_warns_that_it_is_on_disk(tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="always on disk") as warned, hashstore.open(path) as store:
        store.codes("i", 8).add("0f", "a")
    assert warned[0].filename == __file__
    with hashstore.open("./:memory:") as store:
        assert "a" in store["i"]
