"""Filters and typed fields on the command line."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import hashstore

TABLE = """key,hash,year,Taken on,seen,owner
a,00ff,999,2024-05-01,yes,007
b,00fe,2019.0,2023-01-31,no,ann
c,00fc,2021,2022-12-24,true,ann
d,00f8,,NULL,,7
"""
FIELDS = ["--field", "year:int", "--field", "Taken on:date", "--field", "seen:bool"]


@pytest.fixture(params=["indexed", "not indexed"])
def photos(request, add):
    add(TABLE, *FIELDS)
    if request.param == "not indexed":
        with hashstore.open("s") as store:
            store["i"].index_fields()


def test_a_value_is_read_as_its_fields_type(cli, photos):
    for filters, keys in [
        (["year>=2019"], "bc"),
        (["year < 2019.5"], "ab"),
        (["year!=2019"], "acd"),
        (["owner=007"], "a"),
        (["owner='ann'", "seen=true"], "c"),
        (["Taken on>2023-01-30"], "ab"),
        (['{"$or": [{"year": 999}, {"Taken on": {"$in": ["2022-12-24"]}}]}'], "ac"),
        (['{"year": {"$exists": false}}'], "d"),
    ]:
        flags = [word for text in filters for word in ("--where", text)]
        assert [key for key, _ in cli("search", "s", "i", "00ff", *flags).rows] == list(keys), (
            filters
        )


def test_dups_export_and_delete_see_only_what_matches(cli, photos, stored):
    where = ["--where", "year>1000"]
    assert cli("dups", "s", "i", "--radius", 1, *where).rows == [["b", "c", "1"]]
    assert cli("dups", "s", "i", "--radius", 1, "--groups", *where).rows == [["b", "c"]]
    assert [row[0] for row in cli("export", "s", "i", *where).rows[2:]] == ["b", "c"]
    assert "deleted 2 keys" in cli("delete", "s", "i", *where).err
    assert [key for key, _, _ in stored()] == ["a", "d"]


def test_a_mistaken_filter_deletes_nothing(cli, photos, stored):
    for text, status, phrase in [
        ("yaer!=2019", 1, "field 'yaer'"),
        ('{"yaer": {"$ne": 2019}}', 1, "field 'yaer'"),
        ('{"$not": {"year": true}}', 1, "compared with bools"),
        ("year!=new", 1, "expected a number"),
        ("year", 2, "year>=2019"),
        ("{year: 1}", 2, "not JSON"),
        ("{}", 1, "where"),
    ]:
        assert phrase in cli("delete", "s", "i", "--where", text, status=status).err
    cli("delete", "s", "i", "a", "--where", "year>0", status=2)
    assert len(stored()) == 4


def test_ordering_text_that_looks_like_numbers_gets_a_note(add, cli):
    add(TABLE)
    assert "--field year:int" in cli("export", "s", "i", "--where", "year>2000").err


def test_later_files_get_the_types_of_the_indexed_fields(add, cli, stored):
    add(TABLE, *FIELDS)
    later = "key,hash,year,Taken on,owner\ne,0f0f,{},2020-02-02,8\n"
    assert "line 2: column 'year': expected a number" in add(later.format("new"), status=1).err
    assert "no column 'yaer'" in add(later.format(1), "--field", "yaer:int", status=1).err
    add(later.format(2020), "--field", "owner")
    assert stored()[-1][2] == {"year": 2020, "Taken on": datetime.date(2020, 2, 2), "owner": "8"}
    assert "owner" in cli("info", "s").out


@pytest.mark.parametrize("format", ["tsv", "jsonl", "parquet"])
def test_an_export_carries_the_indexed_fields(add, cli, stored, format):
    add(TABLE, *FIELDS)
    cli("export", "s", "i", "--format", format, "--output", "dump")
    cli("add", "s", "copy", Path("dump"))
    assert stored("copy") == stored("i")
    with hashstore.open("s") as store:
        assert sorted(store["copy"].info().fields) == ["Taken on", "seen", "year"]


@pytest.mark.parametrize("fields", [(), ("meta.lang", "price", "sizes")])
def test_nested_fields_decimals_arrays_and_substrings(cli, stored, fields):
    payloads = [
        {"meta": {"lang": "en-GB"}, "price": Decimal("9.99"), "sizes": np.array([1, 2])},
        {"meta": {"lang": "fr"}, "price": Decimal("9.990000000000000001"), "sizes": np.array([3])},
        {"meta": {"lang": "fr"}, "price": Decimal(20)},
    ]
    with hashstore.open("s") as store:
        store.codes("i", 8).index_fields(*fields)
        store["i"].add_many([0, 1, 3], list("abc"), payloads)
    for flags, keys in [
        (["--where", "meta.lang=fr"], "bc"),
        (["--where", "price<=9.99"], "ab"),
        (["--where", "price=9.990000000000000001"], "b"),
        (["--where", "sizes>2"], "b"),
        (["--where", '{"meta.lang": {"$startswith": "en"}}'], "a"),
        (["--where", '{"meta.lang": {"$contains": "r"}}'], "bc"),
        (["--group-by", "meta.lang"], "ab"),
    ]:
        assert [key for key, _ in cli("search", "s", "i", "00", *flags).rows] == list(keys), flags
    warned = cli("export", "s", "i", "--where", '{"meta.lnag": "fr"}').err
    assert warned.startswith("hashstore: warning: no item has a value in field 'meta.lnag'")
    cli("delete", "s", "i", "--where", "meta.lang!=fr")
    assert [key for key, _, _ in stored()] == ["b", "c"]
