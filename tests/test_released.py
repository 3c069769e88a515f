"""Beside the release that stores format 1, running in a process of its own."""

from datetime import date

import pytest
from releases import running

import hashstore
from hashstore.cli.parser import parse

RELEASED = "31b4996"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Its index holds objects, whose calls need the fewest kernels to be compiled."""
    pytest.importorskip("filelock", reason="the earlier release needs filelock")
    with running(RELEASED, tmp_path_factory.mktemp("released")) as ask:
        yield ask


@pytest.fixture
def old(released, tmp_path):
    """An index that the earlier release made, and still has open as `index`."""
    released(f"(store := hashstore.open({str(tmp_path / 'store')!r}, timeout=5))")
    released("(index := store.objects('things', lambda a, b: abs(a - b)))")
    assert released("index.add_many(range(100), payloads=[{'n': 1}] * 100).size") == 100
    with hashstore.open(tmp_path / "store") as store:
        yield store.objects("things", lambda a, b: abs(a - b))
        assert store["things"].check().ok


def test_reading_and_writes_that_need_nothing_new_leave_format_1(old, released, tmp_path):
    assert (old.search(7, 1, where={"n": 1})[0].key, old.get(3).item) == (7, 3)
    old._store.backup(tmp_path / "copy")
    old.add_many(range(5000), payloads=["x" * 5000] * 5000)
    old.delete_many(range(600, 5100))
    old.add(0)

    assert (old.info().format, old.info().deleted_rows) == (1, 0)  # It was compacted by itself.
    assert released("len(index), index.check().ok, index.add(5)") == [601, True, 5101]
    assert old.get(5101).item == 5


UPGRADES = {
    "small writes": lambda index: [index.delete(key) for key in range(3)],
    "a date": lambda index: index.add(1, payload={"day": [date(2024, 1, 1)]}),
    "fields": lambda index: index.index_fields("n"),
    "compaction": lambda index: index.compact(),
}


@pytest.mark.parametrize("upgrade", UPGRADES.values(), ids=UPGRADES)
def test_after_an_upgrade_the_earlier_release_refuses_and_changes_nothing(old, released, upgrade):
    upgrade(old)
    held = list(old.records())
    assert old.info().format > 1

    calls = "len(index)", "index.get(50)", "index.search(1)", "list(index)", "index.add(1)"
    calls += "index.delete(50)", "index.compact()", "index.check()", "store.drop('things')"
    calls += "store.backup(store.path.with_name('copy'))", "hashstore.open(store.path)['things']"
    assert {call: released(call) for call in calls} == dict.fromkeys(calls, "FormatVersionError")
    assert list(old.records()) == held


def test_the_earlier_release_refuses_a_new_store_and_a_new_index(old, released, tmp_path):
    hashstore.open(tmp_path / "new").close()
    old._store.codes("molecules", 128, metric="tanimoto")

    assert released(f"hashstore.open({str(tmp_path / 'new')!r})") == "FormatVersionError"
    assert released("store['molecules']") == "FormatVersionError"
    assert released("store.names(), len(index)") == [["molecules", "things"], 100]


@pytest.mark.parametrize(
    ("arguments", "name", "value"),
    [
        ("add s i --enc latin-1", "encoding", "latin-1"),
        ("add s i --encode phash", "encoder", "phash"),
        ("add s i --t=5", "timeout", 5),
        ("add s i --s", "skip_bad", True),
        ("search s i --t 2", "threads", 2),
        ("dups s i -r 1 --o j", "other", "j"),
    ],
)
def test_a_shortened_flag_keeps_its_meaning(arguments, name, value):
    assert getattr(parse(arguments.split()), name) == value
