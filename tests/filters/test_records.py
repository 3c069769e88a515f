"""`get_many`, `update_payload`, `group_by` and filtered tables."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from faults.subjects import ENOUGH_TO_TUNE, every_subject, filled

import hashstore
from hashstore import InputError


@pytest.fixture
def index(store):
    index = store.codes("things", 8)
    index.add_many(range(4), list("abcd"), [{"n": 0, "in": {"x": 1}}, None, 7, {"in.x": 1}])
    return index


def test_get_many_keeps_the_order_and_gives_copies(index, store):
    wanted = ["c", "absent", Path("a"), np.str_("b"), "a"]
    for keys in (wanted, iter(wanted), np.array(list(map(str, wanted)))):
        found = index.get_many(keys)
        assert repr(found) == repr([index.get(key) if key in index else None for key in wanted])
        assert found[2].payload is not found[4].payload
    assert (index.get_many([]), store.codes("empty", 8).get_many([1])) == ([], [None])
    for keys, message in (("a", "bare str"), ({"a"}, "in order"), (["a", 1], "item 1 is the int")):
        with pytest.raises(InputError, match=message):
            index.get_many(keys)


def test_get_many_of_records_of_every_length_agrees_with_get(store):
    index, keys = store.codes("many", 8), ["k" * (200 - n) for n in range(200)]
    index.add_many(range(200), keys, ["p" * (200 - n) if n % 3 else None for n in range(200)])
    assert index.get_many(keys[::-1]) == list(map(index.get, keys[::-1]))


def test_get_many_reads_the_deepest_payload_that_can_be_stored(store):
    index, deep = store.codes("deep", 8), []
    for _ in range(1022):
        deep = [deep]
    keys = index.add_many(range(5), payloads=[(), deep, None, (1,), []])
    found = [record.payload for record in index.get_many(keys)]
    assert [found[0], len(found[1]), *found[2:]] == [(), 1, None, (1,), []]


def test_update_payload_sets_fields_and_keeps_the_others(index):
    given = {"y": 1}
    index.update_payload("a", {"in.y": 2, "m": None, "new": given, "new.z": 3})
    index.update_payload("b", {"in.deep.er": 1, 5: 6})
    index.update_payload("d", {"in.x": 2})
    assert {key: payload for key, _, payload in index.records()} == {
        "a": {"n": 0, "in": {"x": 1, "y": 2}, "m": None, "new": {"y": 1, "z": 3}},
        "b": {"in": {"deep": {"er": 1}}, 5: 6},
        "c": 7,
        "d": {"in.x": 2},
    }
    assert given == {"y": 1}


@pytest.mark.parametrize(
    ("key", "fields", "error", "message"),
    [
        ("absent", {"n": 1}, KeyError, "absent"),
        ("c", {"n": 1}, InputError, "the payload is a int"),
        ("a", {"m": 1, "n.x": 1}, InputError, "on the path 'n.x', 'n' is a int"),
        ("a", [("n", 1)], InputError, "must be a dict"),
        ("a", {"bad": {1}}, InputError, "field 'bad'"),
    ],
)
def test_a_refused_update_changes_nothing(index, key, fields, error, message):
    before = list(index.records())
    with pytest.raises(error, match=message):
        index.update_payload(key, fields)
    assert list(index.records()) == before


def test_updates_from_several_handles_lose_no_field(index, store):
    def update(writer):
        with hashstore.open(store.path) as own:
            for number in range(10):
                own["things"].update_payload("b", {f"{writer} {number}": True})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(update, range(4)))
    assert len(index.get("b").payload) == 40


def test_tables_have_only_the_items_that_match(index):
    pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    assert index.to_pandas({"in.x": 1})["key"].tolist() == ["a", "d"]
    assert index.to_arrow(where={"n": 0})["key"].to_pylist() == ["a"]
    assert len(index.to_arrow({"n": 5})) == len(index.to_pandas({"n": 5})) == 0


@pytest.mark.parametrize("fields", [(), ("doc.id",)])
def test_a_value_with_very_many_near_items_hides_no_other(store, fields):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(6000, 8)).astype(np.float32)
    documents = np.where(np.arange(6000) < 5000, 0, rng.integers(40, size=6000))
    vectors[documents == 0] /= 100
    index = store.vectors("chunks", 8)
    index.index_fields(*fields)
    index.add_many(vectors, payloads=[{"doc": {"id": own}} for own in documents])
    queries = [np.zeros(8), *rng.normal(size=(3, 8))]

    for k in (5, 100):
        batch = index.search_many(queries, k, group_by="doc.id", exclude=[5500], payloads=True)
        for query, hits in zip(queries, batch, strict=True):
            ranked = [n for n in np.linalg.norm(vectors - query, axis=1).argsort() if n != 5500]
            firsts = np.sort(np.unique(documents[ranked], return_index=True)[1])
            assert hits.keys.tolist() == np.array(ranked)[firsts][:k].tolist()
            assert [hit.payload["doc"]["id"] for hit in hits] == documents[hits.keys].tolist()
    assert len(index.search_many([], group_by="doc.id")) == 0
    with pytest.raises(InputError, match="group_by takes one field"):
        index.search(queries[0], group_by=["doc.id"])


@every_subject
@pytest.mark.usefixtures("tiny_segments")
def test_an_approximate_search_gives_one_hit_for_each_value(store, subject):
    index, _ = filled(subject, store, ENOUGH_TO_TUNE)
    subject.tune(index)
    keys = list(index)
    index.set_payloads(keys, [{"part": number % 3} for number in range(len(keys))])
    query = subject.item(7)
    hits = index.search(query, **subject.approximately, group_by="part", payloads=True)
    parts = [hit.payload["part"] for hit in hits]
    assert (hits[0].distance, len(set(parts))) == (0, len(parts))
    assert hits.distances.tolist() == sorted(hits.distances)
