"""A typed column gives the same values from a file and through every library."""

import datetime
import struct
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_files import CODES, HEX, NUMBERS

import hashstore

KEYS = ["a", "b", "c"]
WAYS = {
    "path": str,
    "pandas": pd.read_parquet,
    "pandas on arrow": lambda path: pd.read_parquet(path, dtype_backend="pyarrow"),
    "polars": pl.read_parquet,
    "arrow": pq.read_table,
    "duckdb": lambda path: duckdb.connect().read_parquet(path),
}
DAY = datetime.date(2024, 5, 31)
NESTED = {
    "words": [["sea", "sun"], ["hill"], []],
    "numbers": [[1, 2], [3], None],
    "as many numbers": [[1, 2], [3, 4], [5, 6]],
    "a null among numbers": [[0.5, None], [1.5], [2.5]],
    "lists of lists": [[["a"], ["b", "c"]], [["d"]], [[]]],
    "lists in records": [{"tags": ["a", "b"]}, {"tags": ["c"]}, {"tags": []}],
    "records in lists": [[{"n": [1, 2]}], [{"n": [3]}, {"n": []}], []],
    "dates": [[DAY], [DAY, DAY], []],
    "times": [[datetime.datetime(2024, 5, 31, 12)], [], []],
}
DAYS = pa.array([19874, 2**31 - 1, 19874], pa.date32())  # DuckDB's and PostgreSQL's 'infinity'.
BEYOND_PYTHON = {
    "a date": DAYS,
    "a time": pa.array([0, 2**62, 0], pa.timestamp("us")),
    "the year 10000": pa.array([0, 253402300800000, 0], pa.timestamp("ms")),
    "in a record": pa.StructArray.from_arrays([DAYS], ["until"]),
    "in a list": pa.ListArray.from_arrays([0, 1, 2, 3], DAYS),
}


@pytest.fixture
def index(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with hashstore.open("library") as store:
        yield store.codes("i", 64)


def saved(column, **options):
    pq.write_table(pa.table({"id": KEYS, "hash": HEX[:3], "x": column}), "t.parquet", **options)
    return "t.parquet"


def values(records):
    return [payload["x"] for _, _, payload in records]


@pytest.mark.parametrize("way", WAYS)
def test_lists_stay_lists_through_every_library(index, way):
    for name, column in NESTED.items():
        index.add_table(WAYS[way](saved(column)), replace=True)
        assert repr(values(index.records())) == repr(column), name
        if way != "path":
            index.add_many(CODES[:3], KEYS, WAYS[way]("t.parquet"), replace=True)
            assert repr(values(index.records())) == repr(column), name


@pytest.mark.parametrize(("name", "wanted"), [("words", "sea"), ("numbers", 1)])
def test_lists_from_pandas_can_be_filtered(index, name, wanted):
    index.index_fields("x")
    index.add_table(pd.read_parquet(saved(NESTED[name])))
    assert [record.key for record in index.records(where={"x": wanted})] == ["a"]


@pytest.mark.parametrize("name", BEYOND_PYTHON)
def test_a_date_that_python_lacks_is_a_bad_row(cli, stored, name):
    path = saved(BEYOND_PYTHON[name])
    assert "row 1: column 'x' holds a date outside" in cli("add", "s", "i", path, status=1).err
    cli("add", "s", "i", path, "--skip-bad")
    assert [key for key, _, _ in stored()] == ["a", "c"]


@pytest.mark.parametrize("way", ["path", "pandas on arrow", "polars", "arrow"])
@pytest.mark.parametrize("name", BEYOND_PYTHON)
def test_such_a_date_is_named_and_its_column_can_be_left_out(index, way, name):
    table = WAYS[way](saved(BEYOND_PYTHON[name]))
    with pytest.raises(hashstore.InputError, match="row 1: column 'x' holds a date outside"):
        index.add_table(table)
    if way != "path":
        with pytest.raises(hashstore.InputError, match=r"row 1 of column 'x' .* a date outside"):
            index.add_many(CODES[:3], payloads=table)
    assert index.add_table(table, payload=[]).tolist() == KEYS


def test_such_a_date_is_named_in_a_column_of_numpy(index):
    table = pd.read_parquet(saved(BEYOND_PYTHON["the year 10000"]))
    with pytest.raises(hashstore.InputError, match=r"row 1: .* field 'x': year 10000"):
        index.add_table(table)


def test_the_times_of_spark_and_hive_do_not_wrap_round(index):
    times = [datetime.datetime(*day) for day in [(9999, 12, 31), (1503, 1, 1), (2024, 5, 31)]]
    index.add_table(saved(times, use_deprecated_int96_timestamps=True))
    assert values(index.records()) == times


def test_a_page_that_fails_its_checksum_is_refused(index):
    plain = {"compression": None, "use_dictionary": False, "write_statistics": False}
    file = Path(saved([1.5, 2.5, 3.5], write_page_checksum=True, **plain))
    file.write_bytes(file.read_bytes().replace(struct.pack("<d", 2.5), struct.pack("<d", 2.75)))
    with pytest.raises(hashstore.InputError, match=r"damaged.*checksum"):
        index.add_table(file)
    assert len(index) == 0


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream"])
@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum([*HEX, "x", "y"])])
def test_the_categories_of_polars(index, write, dtype):
    frame = pl.DataFrame({"hash": HEX[:3], "x": ["x", None, "y"]}).cast(dtype)
    getattr(frame, write)("t.arrow")
    index.add_table("t.arrow", key="none")
    assert [record.item for record in index.records()] == CODES[:3]
    assert values(index.records()) == ["x", None, "y"]


@pytest.mark.parametrize("as_file", [False, True])
def test_the_intervals_of_duckdb_become_text(index, as_file):
    rows = zip(HEX, ["'90 minutes'", "'14 months 2 days'", "NULL"], strict=False)
    listed = ", ".join(f"('{code}', {span}::INTERVAL)" for code, span in rows)
    relation = duckdb.connect().sql(f"FROM (VALUES {listed}) t(hash, x)")
    relation.write_parquet("t.parquet")
    index.add_table("t.parquet" if as_file else relation)
    assert values(index.records()) == ["1:30:00", "14 months, 2 days, 0:00:00", None]


@pytest.mark.parametrize("way", WAYS)
def test_decimals_with_no_fraction_are_hashes_and_keys(index, way):
    wide = pa.decimal128(20)
    columns = {"id": pa.array([7, 8, 9], wide), "sig": pa.array(map(Decimal, NUMBERS[:3]), wide)}
    pq.write_table(pa.table(columns), "t.parquet")
    table = WAYS[way]("t.parquet")
    assert index.add_table(table).tolist() == [7, 8, 9]
    assert [record.item for record in index.records()] == CODES[:3]
    if way != "path":
        assert index.search_many(table["sig"], radius=0).keys.tolist() == [7, 8, 9]


def add_without(spawn, modules, path):
    """pyarrow remembers what it has imported, so this takes a new process."""
    program = f"""if True:
        import sys, zoneinfo
        class Hider:
            def find_spec(self, name, *_):
                if name in {modules}:
                    raise ModuleNotFoundError(name)
        sys.meta_path.insert(0, Hider())
        zoneinfo.reset_tzpath([])
        from hashstore.cli import main
        sys.exit(main(["add", "s", "i", {path!r}]))"""
    process = spawn(program=["-c", program])
    _, err = process.communicate()
    assert process.returncode == 0, err


def test_times_need_no_database_of_zones(spawn, stored):
    noon = datetime.datetime(2024, 5, 31, 12, tzinfo=datetime.UTC)
    zones = {"utc": pa.timestamp("us", "UTC"), "rome": pa.timestamp("ns", "Europe/Rome")}
    column = pa.array([{"utc": noon, "rome": noon}] * 3, pa.struct(zones))
    add_without(spawn, ["pandas", "pytz", "tzdata", "dateutil"], saved(column))
    assert values(stored()) == [{"utc": noon, "rome": noon}] * 3


def test_nanoseconds_need_no_pandas(spawn, stored):
    kinds = {"took": pa.duration("ns"), "at": pa.time64("ns"), "on": pa.timestamp("ns")}
    column = pa.array([dict.fromkeys(kinds, 1_500_000_001)] * 3, pa.struct(kinds))
    add_without(spawn, ["pandas"], saved(column))
    on = datetime.datetime(1970, 1, 1, 0, 0, 1, 500_000)
    assert values(stored()) == [{"took": "0:00:01.500000", "at": "00:00:01.500000", "on": on}] * 3


@pytest.mark.parametrize("depth", [100, 450])
@pytest.mark.parametrize("wrap", [lambda inner: [inner], lambda inner: {"a": inner}])
def test_a_deep_payload_goes_to_arrow_and_back(index, depth, wrap):
    payload = 1
    for _ in range(depth):
        payload = wrap(payload)
    index.add(CODES[0], "a", payload)
    pq.write_table(index.to_arrow(), "t.parquet")
    index.delete("a")
    index.add_table("t.parquet")
    assert index.get("a").payload == payload
