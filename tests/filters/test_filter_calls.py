"""The errors, limits and particular promises of filters."""

import random
import time
from datetime import date, datetime
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest
from faults.subjects import CODES, NAME, SUBJECTS, city_blocks, every_subject, filled
from faults.test_damage import flip, stored_values
from sharing.processes import in_child

import hashstore
from hashstore import Hit, InputError
from hashstore.engine.filters import parsing


@pytest.fixture
def index(store):
    index = store.codes(NAME, 64)
    index.add_many(range(6), payloads=[{"year": str(2015 + n), "n": n} for n in range(6)])
    return index


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year > 5", "must be a dict"),
        (lambda payload: True, "must be a dict"),
        ({"n": {"$regex": "a"}}, r"field 'n' has the unknown operator '\$regex'"),
        ({"n": {"nested": 1}}, "field 'n' has the unknown operator 'nested'.*write 'n.nested'"),
        ({"n": {}}, "field 'n' has an empty condition"),
        ({"$gt": 1}, "go under a field"),
        ({"$or": {"n": 1}}, "takes a list of filters"),
        ({"$not": [{"n": 1}]}, "must be a dict"),
        ({5: 1}, "field must be a str"),
        ({"n": None}, r"field 'n'.*\$exists"),
        ({"n": [1, 2]}, r"field 'n'.*\$in"),
        ({"n": 1j}, "field 'n' is compared with a complex"),
        ({"n": np.arange(2)}, r"field 'n'.*\$in"),
        ({"n": {"$contains": 1}}, r"\$contains of field 'n' takes a str, not a int"),
        ({"n": {"$startswith": b"a"}}, r"\$startswith of field 'n' takes a str"),
        ({"n": np.datetime64(10**15, "D")}, "field 'n' cannot be compared"),
        ({"n": {"$in": "abc"}}, r"\$in of field 'n' must be a collection"),
        ({"n": {"$exists": 1}}, "field 'n' takes True or False"),
    ],
)
def test_a_bad_filter_is_refused_by_every_call(index, where, message):
    for call in (index.count, index.delete_where):
        with pytest.raises(InputError, match=message):
            call(where)
    for call in (index.keys, index.records):
        with pytest.raises(InputError, match=message):
            call(where=where)
    for call, *arguments in (
        (index.search, 0),
        (index.search_many, [0]),
        (index.pairs, 1),
        (index.groups, 1),
        (index.add_distinct, [99], 0),
    ):
        with pytest.raises(InputError, match=message):
            call(*arguments, where=where)
    assert len(index) == 6


def test_endless_filters_are_refused_without_being_walked(index):
    def endless():
        while True:
            yield 1

    circular, doubling, deep = {}, {"n": 1}, {"n": 1}
    circular["$not"] = circular
    for _ in range(30):
        doubling = {"$or": [doubling, doubling]}
    for where, message in (
        (circular, "nested 32 deep"),
        (doubling, "10,000 conditions"),
        ({"$or": [{}] * 10**6}, "10,000 conditions"),
        ({"n": {"$in": endless()}}, "field 'n', the filter passes 1,000,000 values"),
        ({"n": {"$in": ["x" * 10**6] * 10**4}}, "256 MiB"),
    ):
        began = time.process_time()
        with pytest.raises(InputError, match=message):
            index.count(where)
        assert time.process_time() - began < 20  # Walking one would never end.
    for _ in range(parsing.MAX_DEPTH - 1):
        deep = {"$not": deep}
    assert index.count(deep) == 5
    assert index.count({"n": {"$in": np.arange(3, 50_000)}}) == 3


@pytest.mark.parametrize("where", [None, {}, {"$and": []}, {"$and": [{}]}, {"$not": {"$or": []}}])
def test_delete_where_refuses_a_filter_without_a_condition(index, where):
    with pytest.raises(InputError, match="would delete everything"):
        index.delete_where(where)
    assert index.count(where) == 6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_kind_that_an_indexed_field_never_held_is_an_error(index, store):
    assert index.count({"year": 2019}) == 0
    index.index_fields("year", "empty")
    assert index.info().fields == ("year", "empty") and "year, empty" in str(index.info())
    for call in (index.count, lambda where: index.search(0, radius=1, where=where)):
        with pytest.raises(InputError, match=r"'year' is compared with numbers.*held strings"):
            call({"$not": {"year": {"$gt": 2019}}})
    assert index.count({"empty": 5}) == 0

    index.delete(index.add(9, payload={"year": date(2019, 1, 1)}))
    index.compact()
    assert index.count({"year": date(2019, 1, 1)}) == 0
    with pytest.raises(InputError, match="datetimes without a time zone"):
        index.count({"year": datetime(2019, 1, 1)})
    store.backup(store.path.with_name("copy"))
    with hashstore.open(store.path.with_name("copy")) as copy:
        assert (copy[NAME].info().fields, copy[NAME].count({"year": "2019"})) == (
            ("year", "empty"),
            1,
        )
    index.index_fields()
    assert (index.info().fields, index.count({"year": 2019})) == ((), 0)


def test_a_subclass_of_uuid_compares_as_a_uuid_and_a_path_as_its_text(index):
    class DriversUUID(UUID):
        pass

    values = [UUID(int=3), str(UUID(int=3)), "a.jpg"]
    keys = index.add_many(range(3), payloads=[{"f": value} for value in values])
    assert list(index.keys(where={"f": DriversUUID(int=3)})) == [keys[0]]
    assert list(index.keys(where={"f": Path("a.jpg")})) == [keys[2]]


def test_bad_names_of_fields(index):
    for names in ((["a"],), ("$a",), tuple(map(str, range(33)))):
        with pytest.raises(InputError, match="field"):
            index.index_fields(*names)
    with index.transaction(), pytest.raises(InputError, match="inside a transaction"):
        index.index_fields("n")


def test_set_payloads_is_all_or_nothing_and_calls_no_distance(store):
    subject, calls = SUBJECTS["objects"], []
    subject.tune(filled(subject, store, (120, 30))[0])
    index = store.objects(NAME, lambda a, b: calls.append(1) or city_blocks(a, b))
    first, second, *_ = keys = list(index)
    before = list(index.records())
    calls.clear()

    with pytest.raises(KeyError, match="absent"):
        index.set_payloads([first, "absent"], [1, 2])
    with pytest.raises(InputError, match="payloads"):
        index.set_payloads([first, second], [1])
    with pytest.raises(InputError, match="field 'bad'"):
        index.set_payload(first, {"bad": {1}})
    assert list(index.records()) == before
    store[NAME].set_payload(first, {"new": True})

    assert (list(index), index.get(first).payload, calls) == ([*keys[1:], first], {"new": True}, [])
    assert (
        index.search(before[0].item, **subject.approximately, where={"new": True})[0].key == first
    )


def test_an_object_that_fails_the_filter_is_never_measured(store):
    subject, measured = SUBJECTS["objects"], []
    index, model = filled(subject, store, (300,))
    subject.tune(index)
    index = store.objects(NAME, lambda a, b: measured.append(b) or city_blocks(a, b))
    for least in (30, 280):
        where = {"$not": {"number": {"$lt": least}}}
        allowed = {items[0] for items, p in model.items.values() if not p or p["number"] >= least}
        for options, pivots in (({"k": 1}, 0), (subject.approximately, 6)):
            measured.clear()
            index.search((7, 7), **options, where=where)
            assert measured and len(set(measured) - allowed) <= pivots


@pytest.mark.parametrize("batch", [1, 7, 60])
@pytest.mark.parametrize("where", [None, {"tenant": "a"}])
@pytest.mark.parametrize("has_keys", [False, True])
def test_add_distinct_says_what_kept_each_item_out(store, batch, where, has_keys):
    rng, index, held = random.Random(batch), store.codes(NAME, 8), {}
    for start in range(0, 60, batch):
        codes = [rng.randrange(256) for _ in range(batch)]
        tenants, keys = rng.choices("aab", k=batch), [f"key {start + n}" for n in range(batch)]
        expected = []
        for code, tenant, key in zip(codes, tenants, keys, strict=True):
            hits = [
                Hit(other, (code ^ own).bit_count())
                for other, (own, owner) in held.items()
                if (code ^ own).bit_count() <= 2 and (where is None or owner == "a")
            ]
            expected.append(min(hits, key=lambda hit: hit.distance, default=None))
            if not hits:
                held[key if has_keys else len(held)] = (code, tenant)

        payloads = [{"tenant": tenant} for tenant in tenants]
        added, found = index.add_distinct(
            codes, 2, keys if has_keys else None, payloads, where=where, return_matches=True
        )

        assert (added.tolist(), found) == ([hit is None for hit in expected], expected)
    assert list(index) == list(held)


def test_pairs_across_two_indexes_with_a_filter_and_some_keys(store):
    left, right = store.codes("left", 16), store.codes("right", 16)
    payloads = [{"odd": bool(number % 2)} for number in range(200)]
    left.add_many(range(200), payloads=payloads)
    right.add_many(range(200), map(str, range(200)), payloads)

    found = left.pairs(1, other=right, where={"odd": True}, involving=[3, 4, "3", "9"])

    close = [(a, b) for a in range(1, 200, 2) for b in range(1, 200, 2) if (a ^ b).bit_count() < 2]
    expected = [(a, str(b), (a ^ b).bit_count()) for a, b in close if a == 3 or b in (3, 9)]
    assert sorted(found) == sorted(expected)


@every_subject
@pytest.mark.usefixtures("tiny_segments")
def test_damaged_field_tables_are_found_cost_no_item_and_are_rebuilt(subject, tmp_path):
    where, rng = {"number": {"$gte": 20}}, random.Random(0)
    with hashstore.open(tmp_path) as store:
        index, model = filled(subject, store)
        index.index_fields("number")
        expected = list(index.keys(where=where))
    file, spans = stored_values(tmp_path)
    start, stop = spans[max(name for name in spans if name[0] and name[0] != b"keys")]

    def use():
        index = subject.open(hashstore.open(tmp_path))
        with pytest.raises((ZeroDivisionError, InputError)), index.transaction():
            index.search(subject.item(1), 3, where=where)
            index.delete_where(where)
            assert set(model.items) - set(index) <= set(expected)
            raise ZeroDivisionError

    in_child(use)
    for offset in [*rng.sample(range(start + 40, stop), 60), start + 1, start + 15]:
        flip(file, offset, 1 << rng.randrange(8))
        if offset % 10 == 0 or offset < start + 40:
            in_child(use)
    with hashstore.open(tmp_path) as store:
        assert len(store[NAME].check().problems) == 1
        store[NAME].compact()
        assert (store[NAME].check().ok, list(store[NAME].keys(where=where))) == (True, expected)


@pytest.mark.usefixtures("tiny_segments")
def test_fields_stay_indexed_through_a_tuning(store):
    index, _ = filled(CODES, store, (120, 30))
    index.index_fields("number")
    CODES.tune(index)
    assert index.info().fields == ("number",)
    assert index.search(CODES.item(5), **CODES.approximately, where={"number": 5})[0].distance == 0
