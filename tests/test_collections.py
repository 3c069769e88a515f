"""Generators, columns and tables wherever a collection is expected, and the types of a payload."""

import array
import dataclasses
import io
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from hashstore import InputError

ROWS = np.arange(1, 25, dtype=np.uint8).reshape(6, 4)


def refilled(buffer):
    for row in ROWS:
        buffer[:] = type(buffer)("B", row) if isinstance(buffer, array.array) else row.tolist()
        yield buffer


def read_into(view):
    file, buffer = io.BytesIO(ROWS.tobytes()), bytearray(4)
    while file.readinto(buffer):
        yield view(buffer)


REUSERS = {
    "array": lambda: refilled(np.zeros(4, np.uint8)),
    "list": lambda: refilled([0] * 4),
    "array module": lambda: refilled(array.array("B", bytes(4))),
    "bytearray": lambda: read_into(lambda buffer: buffer),
    "memoryview": lambda: read_into(memoryview),
    "a new view of one buffer": lambda: read_into(lambda buffer: np.frombuffer(buffer, np.uint8)),
}


def gap(a, b):
    return sum(abs(int(x) - int(y)) for x, y in zip(a, b, strict=True))


@pytest.mark.parametrize("reuser", REUSERS.values(), ids=REUSERS)
def test_a_generator_may_reuse_its_buffer(store, reuser):
    vectors, objects = store.vectors("vectors", 4), store.objects("objects", gap)
    storable = reuser if reuser is not REUSERS["array module"] else REUSERS["list"]
    vectors.add_many(reuser(), payloads=storable())
    objects.add_many(storable(), payloads=storable())

    for index in (vectors, objects):
        assert [list(record.item) for record in index.records()] == ROWS.tolist()
        assert [list(record.payload) for record in index.records()] == ROWS.tolist()
        assert index.search_many(reuser(), 1).keys.tolist() == list(range(6))


@pytest.mark.parametrize("name", ["array", "bytearray", "a new view of one buffer"])
def test_a_generator_of_codes_may_reuse_its_buffer(store, name):
    codes = store.codes("codes", 32)
    assert codes.add_distinct(REUSERS[name](), 0).all()
    assert [list(record.item) for record in codes.records()] == ROWS.tolist()


def test_a_generator_may_reuse_a_dict_and_what_lies_deep_inside_it(store):
    def payloads():
        tags = []
        payload = {"outer": ({"tags": tags}, tags)}
        for number in range(3):
            payload["number"] = number
            tags[:] = [number]
            yield payload

    index = store.codes("codes", 8)
    index.add_many(range(3), payloads=payloads())

    expected = [{"outer": ({"tags": [n]}, [n]), "number": n} for n in range(3)]
    assert [record.payload for record in index.records()] == expected


def test_a_generator_may_reuse_a_query_of_its_own_class(store):
    @dataclasses.dataclass
    class Query:
        value: int

    def queries(query):
        for query.value in (10, 20):
            yield query

    index = store.objects("objects", lambda a, b: abs(getattr(a, "value", a) - b))
    index.add_many([10, 20])
    assert index.search_many(queries(Query(0)), 1).keys.tolist() == [0, 1]


@pytest.mark.parametrize("innermost", [[], {}, (), 7])
@pytest.mark.parametrize("given_as", ["one", "list", "generator"])
def test_the_deepest_payloads_are_refused_or_come_back(store, innermost, given_as):
    index, value, accepted = store.codes("codes", 8), innermost, []
    for depth in range(1, 1030):
        value = [value]
        if not (depth == 500 or 508 < depth < 514 or depth >= 1020):  # msgpack has had two limits.
            continue
        try:
            if given_as == "one":
                key = index.add(1, payload=value)
            else:
                (key,) = index.add_many([1], None, [value] if given_as == "list" else iter([value]))
        except InputError as error:
            assert "nested too deeply" in str(error)
            continue
        found, accepted = index.get(key).payload, [*accepted, depth]
        for _ in range(depth):
            (found,) = found
        assert found == innermost
    assert len(accepted) == len(index) and accepted[0] == 500 and accepted[-1] < 1029


@pytest.fixture(params=["pandas", "polars", "pyarrow", "duckdb"])
def table(request):
    library = pytest.importorskip(request.param)
    if request.param == "duckdb":
        arrow = pytest.importorskip("pyarrow")
        return lambda **columns: library.from_arrow(arrow.table(columns))
    make = library.table if request.param == "pyarrow" else library.DataFrame
    return lambda **columns: make(columns)


def test_a_table_stands_for_its_rows_and_never_for_its_labels(store, table):
    index = store.codes("codes", 8)
    index.add_many(range(4), table(id=[0, 1, 2, 3]), table(a=[5, 6, 7, 8], b=list("wxyz")))

    assert index.get(1).payload == {"a": 6, "b": "x"}
    assert index.search(0, among=table(id=[1, 2]), exclude=table(id=[1])).keys.tolist() == [2]
    assert index.delete_many(table(id=[2, 3])) == 2
    assert list(index) == [0, 1]

    words = store.objects("words", lambda a, b: float(a != b))
    words.add_many(table(word=["one", "two"]), table(name=["a", "b"]))
    assert words.search_many(table(word=["two", "one"]), 1).keys.tolist() == ["b", "a"]


def test_a_table_of_several_columns_is_refused_where_one_is_meant(store, table):
    index, words = store.codes("codes", 8), store.objects("words", lambda a, b: 0.0)
    index.add_many(range(4))
    for call in (
        index.delete_many,
        lambda given: index.add_many([1, 2], given),
        lambda given: index.search(0, among=given),
        lambda given: index.search(0, exclude=given),
        words.add_many,
        words.search_many,
    ):
        with pytest.raises(InputError, match=r"table of 2 columns \('a', 'b'"):
            call(table(a=[0, 1], b=[2, 3]))
    assert (len(index), len(words)) == (4, 0)


def test_a_pandas_frame_with_the_default_labels_deletes_its_values(store):
    pandas = pytest.importorskip("pandas")
    index = store.codes("codes", 8)
    index.add_many(range(4))
    assert index.delete_many(pandas.DataFrame([2, 3])) == 2
    assert index.delete_many(pandas.DataFrame([])) == 0
    assert list(index) == [0, 1]


def test_a_missing_cell_of_a_payload_table_does_not_exist(store, table):
    index = store.codes("codes", 8)
    index.add_many(range(2), payloads=table(name=["a", None]))
    assert index.get(1).payload == {"name": None}
    assert list(index.keys(where={"name": {"$exists": False}})) == [1]


def test_add_table_measures_objects_before_it_takes_the_writer_lock(store):
    pandas, under_lock = pytest.importorskip("pandas"), []

    def distance(a, b):
        under_lock.append(store["numbers"]._files._turn is not None)
        return abs(a - b)

    index = store.objects("numbers", lambda a, b: abs(a - b))
    index.add_many(np.random.default_rng(0).random(200).tolist())
    index.tune(recall=0.7, k=1, method="dbh")
    index = store.objects("numbers", distance)
    under_lock.clear()
    table = pandas.DataFrame({"key": [500, 501], "object": [2.5, 3.5], "year": [2009, 2019]})

    assert index.add_table(table).tolist() == [500, 501]

    assert under_lock and not any(under_lock)
    assert index.get(501) == (501, 3.5, {"year": 2019})
    with pytest.raises(InputError, match="key 500 of item 0 is already"):
        index.add_table(table)


def test_a_lazy_frame_is_refused_with_advice(store):
    lazy = pytest.importorskip("polars").LazyFrame({"id": [0]})
    with pytest.raises(InputError, match=r"keys is a LazyFrame; call its collect\(\)"):
        store.codes("codes", 8).delete_many(lazy)


def test_a_bool_beside_a_float_stays_a_bool_through_arrow(store):
    pytest.importorskip("pyarrow")
    index, copy = store.codes("codes", 8), store.codes("copy", 8)
    index.add_many(range(2), payloads=[{"f": 0.5}, {"f": True}])
    copy.add_table(index.to_arrow())
    assert repr([record.payload for record in copy.records()]) == "[{'f': 0.5}, {'f': True}]"


def test_a_missing_key_is_named_at_its_own_row(store, table):
    with pytest.raises(InputError, match="key of item 2 is missing"):
        store.codes("codes", 8).add_many(range(3), table(id=[7, 8, None]))


@pytest.mark.parametrize("dtype", ["M8[ns]", "M8[D]", "m8[ns]"])
def test_times_are_not_keys(store, dtype):
    index, times = store.codes("codes", 8), np.array([0, 1], dtype)
    index.add_many([1, 2])
    for call in (
        index.delete_many,
        lambda given: index.add_many([1, 2], given, replace=True),
        lambda given: index.search(0, among=given),
    ):
        with pytest.raises(InputError, match=r"item 0 is a (datetime|timedelta)64"):
            call(times)
    assert times[0] not in index
    assert list(index) == [0, 1]


def test_a_path_or_a_uuid_is_a_key_as_its_text(store):
    index, keys = store.codes("codes", 8), [Path("a") / "b.jpg", uuid.UUID(int=7)]
    assert index.add(1, keys[0]) == str(keys[0])
    assert index.add_many([2], keys[1:]).tolist() == [str(keys[1])]
    assert [index.get(key).key for key in keys] == list(map(str, keys)) == list(index)
    assert all(key in index and index.delete(key) for key in keys)


@pytest.mark.parametrize(
    "value",
    [
        date(1, 1, 1),
        date(2024, 2, 29),
        datetime.min,
        datetime.max,
        datetime(2024, 1, 1, 12, 30, 1, 5, UTC),
        datetime.min.replace(tzinfo=timezone(timedelta(hours=5, seconds=7))),
        uuid.UUID(int=2**127 + 5),
        Decimal("-1.500"),
        Decimal("NaN"),
    ],
)
def test_dates_uuids_and_decimals_come_back(store, value):
    index = store.codes("codes", 8)
    payload = {"value": value, "nested": [(value,)]}
    assert repr(index.get(index.add(1, payload=payload)).payload) == repr(payload)


def test_a_time_keeps_its_zone_in_the_hour_that_comes_twice(store):
    try:
        zone = ZoneInfo("Europe/London")
    except LookupError:
        pytest.skip("this machine has no time zone database")
    index = store.codes("codes", 8)
    for fold in (0, 1):
        moment = datetime(2024, 10, 27, 1, 30, tzinfo=zone, fold=fold)
        assert repr(index.get(index.add(1, payload=moment)).payload) == repr(moment)


def test_the_times_and_missing_values_of_pandas_and_numpy(store):
    pandas = pytest.importorskip("pandas")
    index = store.codes("codes", 8)
    given = [pandas.Timestamp("2024-01-02 03:04"), np.datetime64("2024-01-02T03:04", "ns")]
    given += [np.datetime64("2024-01-02"), pandas.NA, pandas.NaT, np.datetime64("NaT")]

    found = index.get(index.add(1, payload=given)).payload

    assert found == [*[datetime(2024, 1, 2, 3, 4)] * 2, datetime(2024, 1, 2), None, None, None]
    assert type(found[0]) is datetime
    with pytest.raises(InputError, match=r"field 'when'.*years must be"):
        index.add(1, payload={"fine": 1, "when": np.datetime64(10**15, "D")})
