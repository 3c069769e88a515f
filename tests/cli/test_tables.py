"""DataFrames and Arrow tables go in and come out, with real pandas, polars, pyarrow and DuckDB."""

import datetime
import uuid
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hashstore
from hashstore.io.reading.formats import arrow, frames

NUMBERS = [0xCE14ABEEABB8E5A8, 0xCE14ABEEABB8E5A9, 0x492A477CA1570476]
CODES = [number.to_bytes(8) for number in NUMBERS]
HEX = [code.hex() for code in CODES]
KEYS = ["007", "b", "c"]
VECTORS = [[0.5, 1.5], [2.5, -1.0], [4.0, 0.25]]
PAYLOADS = [{"year": 2019}, {"year": None}, {"year": 2021}]

TABLES = {
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow": lambda table: table,
    "chunked": lambda table: pa.concat_tables([table[:1], table[1:1], table[1:]]),
    "stream": lambda table: table.to_reader(2),
    "duckdb": lambda table: duckdb.connect().from_arrow(table),
    "path": lambda table: pq.write_table(table, "a.parquet") or Path("a.parquet"),
}
CODE_COLUMNS = {
    "uint64": pa.array(NUMBERS, pa.uint64()),
    "int64": pa.array(np.array(NUMBERS, np.uint64).view(np.int64)),
    "hex": pa.array(HEX),
    "categories": pa.array(HEX).dictionary_encode(),
    "binary": pa.array(CODES, pa.binary(8)),
    "bytes": pa.array(list(map(list, CODES)), pa.list_(pa.uint8())),
    "bools": pa.array([[bit == "1" for bit in f"{number:064b}"] for number in NUMBERS]),
}
VECTOR_COLUMNS = {
    "list": pa.array(VECTORS),
    "fixed": pa.array(VECTORS, pa.list_(pa.float32(), 2)),
    "large": pa.array(VECTORS, pa.large_list(pa.float32())),
}
COLUMNS = {
    "pandas": lambda array: array.to_pandas(integer_object_nulls=True),
    "nullable": lambda array: array.to_pandas(types_mapper={pa.uint64(): pd.UInt64Dtype()}.get),
    "pandas on arrow": lambda array: array.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow": lambda array: array,
    "chunked": lambda array: pa.chunked_array([array[:1], array[1:]]),
    "one-column table": lambda array: pa.table({"a": array}),
    "duckdb": lambda array: duckdb.connect().from_arrow(pa.table({"a": array})),
}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with hashstore.open("s") as store:
        yield store


def items_of(index):
    return [item.tolist() if index.kind == "vectors" else item for _, item, _ in index.records()]


def with_null(array):
    return array.take(pa.array([0, 1, None]))


@pytest.mark.parametrize("library", TABLES)
def test_add_table_finds_the_columns_and_keeps_their_types(store, library):
    for name, column in (CODE_COLUMNS | VECTOR_COLUMNS).items():
        index = store.codes(name, 64) if name in CODE_COLUMNS else store.vectors(name, 2)
        table = pa.table({"year": [2019, None, 2021], "value": column, "path": KEYS})
        assert index.add_table(TABLES[library](table)).tolist() == KEYS
        assert items_of(index) == (CODES if name in CODE_COLUMNS else VECTORS), name
        assert repr([record.payload for record in index.records()]) == repr(PAYLOADS)


@pytest.mark.parametrize("library", TABLES)
def test_a_null_in_a_table_is_missing_at_its_own_row(store, library, monkeypatch):
    monkeypatch.setattr(arrow, "BLOCK_BYTES", 1)
    monkeypatch.setattr(frames, "BLOCK_BYTES", 1)
    codes, vectors = store.codes("codes", 64), store.vectors("vectors", 2)
    for index, columns, noun in [
        (codes, {"phash": with_null(CODE_COLUMNS["uint64"])}, "hash"),
        (codes, {"phash": with_null(CODE_COLUMNS["categories"])}, "hash"),
        (codes, {"phash": HEX, "id": [1, 2, None]}, "key"),
        (vectors, {"embedding": with_null(VECTOR_COLUMNS["list"])}, "vector"),
    ]:
        with pytest.raises(
            hashstore.InputError,
            match=f"row 2: the {noun} is missing$"
            if noun != "hash"
            else "row 2: the hash is missing",
        ):
            index.add_table(TABLES[library](pa.table(columns)))
        assert len(index) == 0


@pytest.mark.parametrize("library", COLUMNS)
def test_columns_work_wherever_a_collection_does(store, library):
    column = COLUMNS[library]
    for name, items in (CODE_COLUMNS | VECTOR_COLUMNS).items():
        index = store.codes(name, 64) if name in CODE_COLUMNS else store.vectors(name, 2)
        index.add_many(column(items), column(pa.array(KEYS).dictionary_encode()))
        assert items_of(index) == (CODES if name in CODE_COLUMNS else VECTORS), name
        among, exclude = column(pa.array(KEYS[1:])), column(pa.array(KEYS[2:]))
        found = index.search_many(column(items), k=3, among=among, exclude=exclude)
        assert found.keys.tolist() == ["b"] * 3


@pytest.mark.parametrize("library", COLUMNS)
def test_a_null_in_a_column_is_missing_at_its_own_row(store, library):
    for name in ("uint64", "hex", "categories"):
        with pytest.raises(hashstore.InputError, match="item 2: the code is missing"):
            store.codes("codes", 64).add_many(COLUMNS[library](with_null(CODE_COLUMNS[name])))
    with pytest.raises(hashstore.InputError, match="vector 2 is missing"):
        store.vectors("vectors", 2).add_many(COLUMNS[library](with_null(VECTOR_COLUMNS["list"])))


def test_the_null_that_made_floats_of_a_column_is_the_one_blamed(store):
    column = with_null(CODE_COLUMNS["uint64"]).to_pandas()
    with pytest.raises(hashstore.InputError, match="item 2: the code is missing"):
        store.codes("i", 64).add_many(column)
    with pytest.raises(hashstore.InputError, match="row 2: the hash is missing"):
        store.codes("i", 64).add_table(column.to_frame("phash"))


def test_columns_can_be_named_as_the_advice_says(store):
    index = store.codes("i", 64)
    table = pd.DataFrame({"phash": HEX[::-1], "dhash": HEX, "owner": KEYS, "id": [1, 2, 3]})
    with pytest.raises(hashstore.InputError, match='item="phash" or item="dhash"'):
        index.add_table(table)
    index.add_table(table, item="dhash", key="owner", payload=["id"])
    assert index.get("b") == ("b", CODES[1], {"id": 2})
    with pytest.raises(hashstore.DuplicateKeyError, match=r"row 0: .*replace=True"):
        index.add_table(table, item="phash", key="owner")
    index.add_table(table, item="phash", key="owner", payload=[], replace=True)
    assert index.get("c") == ("c", CODES[0], None)


def test_a_vector_may_be_spread_over_columns(store):
    table = pd.DataFrame(VECTORS, index=pd.Index(KEYS, name="sku")).assign(name=["x", "y", "z"])
    assert store.vectors("found", 2).add_table(table).tolist() == KEYS
    store.vectors("named", 2).add_table(table, item=[1, 0])
    assert (
        items_of(store["found"]) == [vector[::-1] for vector in items_of(store["named"])] == VECTORS
    )


def test_only_a_default_pandas_index_is_no_key(store):
    index, table = store.codes("i", 64), pd.DataFrame({"phash": HEX})
    assert index.add_table(table.set_axis([10, 30, 20])).tolist() == [10, 30, 20]
    assert index.add_table(table).tolist() == [31, 32, 33]
    assert {record.payload for record in index.records()} == {None}


@pytest.mark.parametrize("library", ["arrow", "stream"])
def test_replacing_keeps_all_of_a_keys_new_codes(store, library):
    index = store.codes("i", 64, multi=True)
    index.add(0, "a")
    index.add_table(TABLES[library](pa.table({"key": ["a"] * 3, "hash": HEX})), replace=True)
    assert items_of(index) == [CODES]


def test_what_is_no_table_is_refused(store):
    with pytest.raises(hashstore.InputError, match="add_many takes lists"):
        store.codes("i", 64).add_table(HEX)
    with pytest.raises(hashstore.InputError, match="no column 'nope'"):
        store.codes("i", 64).add_table(pd.DataFrame({"hash": HEX}), payload=["nope"])


@pytest.mark.parametrize("keys", [KEYS, [5, 6, 7]], ids=["str", "int"])
def test_results_become_tables_with_the_same_types_when_empty(store, keys):
    index = store.codes("i", 64)
    index.add_many(NUMBERS, keys, PAYLOADS)
    first, second, _ = keys
    cases = [
        (
            lambda: index.search(NUMBERS[1], radius=1),
            lambda: index.search(0, radius=0),
            {"key": [second, first], "distance": [0, 1]},
        ),
        (
            lambda: index.search_many([0, NUMBERS[0]], radius=1),
            lambda: index.search_many([]),
            {"query": [1, 1], "key": [first, second], "distance": [0, 1]},
        ),
        (
            lambda: index.pairs(1),
            lambda: index.pairs(0),
            {"left": [first], "right": [second], "distance": [1]},
        ),
    ]
    for full, empty, expected in cases:
        assert full().to_arrow().to_pydict() == full().to_pandas().to_dict("list") == expected
        assert len(empty().to_arrow()) == len(empty().to_pandas()) == 0
        assert empty().to_arrow().schema == full().to_arrow().schema
        assert empty().to_pandas().dtypes.to_dict() == full().to_pandas().dtypes.to_dict()
    hits = index.search(NUMBERS[1], radius=1, payloads=True)
    assert (
        hits.to_arrow()["payload"].to_pylist()
        == hits.to_pandas()["payload"].tolist()
        == PAYLOADS[1::-1]
    )
    assert "payload" in index.search_many([0], radius=0, payloads=True)[0].to_pandas()


def test_a_table_of_pairs_has_those_that_were_not_yet_read(store):
    index = store.codes("i", 8)
    index.add_many([0] * 4)
    pairs = index.pairs(0)
    found = [tuple(next(pairs)), *map(tuple, pairs.to_pandas().values.tolist())]
    assert sorted(found) == [(a, b, 0) for a in range(4) for b in range(a + 1, 4)]


MIXED = [
    {"taken": datetime.datetime(2024, 5, 1, 12), "price": Decimal("1.50"), "size": 2**63},
    {"taken": datetime.date(2024, 5, 1), "size": 0.5, "id": uuid.UUID(int=7)},
    (b"\0", None),
]


@pytest.mark.parametrize("payloads", [PAYLOADS, MIXED, None], ids=["typed", "mixed", "none"])
@pytest.mark.parametrize("kind", ["codes", "multi", "vectors", "objects"])
def test_an_index_comes_back_from_its_own_tables(store, cli, kind, payloads):
    def new(name):
        if kind == "objects":
            return store.objects(name, lambda left, right: 0)
        if kind == "vectors":
            return store.vectors(name, 2, dtype="float16")
        return store.codes(name, 64, multi=kind == "multi")

    index = new("i")
    assert index.to_arrow().column_names == list(index.to_pandas()) == ["key", "item", "payload"]
    index.add_many({"vectors": VECTORS, "objects": MIXED}.get(kind, NUMBERS), KEYS, payloads)
    cli("export", "s", "i", "--format", "parquet", "--output", "a.parquet")
    cli("export", "s", "i", "--output", "a.tsv")
    for number, table in enumerate([index.to_arrow(), index.to_pandas(), "a.parquet", "a.tsv"]):
        new(f"copy{number}").add_table(table)
        assert repr(list(store[f"copy{number}"].records())) == repr(list(index.records())), number


def test_a_parquet_export_keeps_the_settings(store, cli):
    store.codes("i", 42, metric="tanimoto").add_many([1, 2], ["5", "6"])
    store.vectors("empty", 3, metric="cosine")
    for name in ("i", "empty"):
        cli("export", "s", name, "--format", "parquet", "-o", "a.parquet")
        cli("add", "s", f"{name}-copy", "a.parquet")
        assert store[f"{name}-copy"].info().settings == store[name].info().settings
        assert list(store[f"{name}-copy"].records()) == list(store[name].records())


def test_dups_as_parquet(store, cli):
    store.codes("i", 64).add_many(NUMBERS, KEYS)
    flags = ["--format", "parquet", "--output", "a.parquet"]
    cli("dups", "s", "i", "--radius", 1, *flags)
    assert duckdb.sql("from 'a.parquet'").fetchall() == [("007", "b", 1)]
    cli("dups", "s", "i", "--radius", 1, "--groups", *flags)
    assert duckdb.sql("from 'a.parquet'").fetchall() == [(0, "007"), (0, "b")]
    cli("dups", "s", "absent", "--radius", 0, *flags, status=1)
    assert len(pq.read_table("a.parquet")) == 2
    cli("dups", "s", "i", "--radius", 0, *flags)
    assert pq.read_table("a.parquet").to_pydict() == {"left": [], "right": [], "distance": []}
    assert "--output" in cli("dups", "s", "i", "--radius", 0, *flags[:2], status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["a.parquet", "s"]


def test_pandas_works_without_pyarrow_and_is_imported_only_when_used(spawn):
    program = """if True:
        import sys
        sys.modules["pyarrow"] = None
        import hashstore
        index = hashstore.open("s").codes("i", 8)
        assert not {"pandas", "polars"} & set(sys.modules)
        import pandas as pd
        index.add_table(pd.DataFrame({"path": ["a", "b"], "hash": ["0f", "1f"], "n": [1, 2]}))
        print(index.to_pandas().values.tolist())
        index.to_arrow()"""
    out, err = spawn(program=["-c", program]).communicate()
    assert out.decode().strip() == "[['a', b'\\x0f', {'n': 1}], ['b', b'\\x1f', {'n': 2}]]", err
    assert b"pip install 'hashstore-lmdb[arrow]'" in err
