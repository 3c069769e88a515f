"""Export followed by add gives the same index, and what we write is plain text."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hashstore
from hashstore.io.reading.escaping import escape_field, unescape_field

KEYS = [
    *("007", "12", "", " ", "a\tb", "two\nlines\r", '"quoted"', "'", "=1+1", "+1", "-1", "@x"),
    *(" =1", "C:\\new\\u0041", "# hashstore export ", "key", "é\u2028\x00\x85", "\ufeffx", "z "),
]
PAYLOADS = [
    *(None, "", "=SUM(A1)", "12", 12, -1.5, True, b"\x00\xff", (1, (2,)), [], {}, 2**64 - 1),
    {1: "a", (2, 3): b"", "$hashstore": None},
    {"$hashstore": "bytes", "value": "AA=="},
    {"payload": "\t\n\\", "key": "\udc80"},
    [float("nan"), float("-inf"), -0.0],
    np.arange(6, dtype=">i2").reshape(2, 3),
    np.zeros((0, 2), np.float16),
    np.array([(1, "a")], [("n", "i4"), ("s", "U1")]),
]
FORMATS = pytest.mark.parametrize("flags", [[], ["--json"]], ids=["tsv", "json"])


def copy_through_export(cli, flags, *add_flags):
    Path("dump").write_bytes(cli("export", "s", "i", *flags).out.encode())
    cli("add", "s", "copy", "dump", *add_flags)
    with hashstore.open("s") as store:
        original, copy = store["i"].info(), store["copy"].info()
    assert (copy.settings, copy.key_type) == (original.settings, original.key_type)


@FORMATS
@pytest.mark.parametrize("bits", [1, 42, 64, 167])
def test_awkward_keys_and_payloads_come_back(cli, stored, flags, bits):
    codes = np.random.default_rng(bits).integers(0, 2, (len(KEYS), bits)).astype(bool)
    with hashstore.open("s") as store:
        store.codes("i", bits).add_many(codes, KEYS, PAYLOADS)
    copy_through_export(cli, flags)
    # repr tells a tuple from a list and 1 from True, and makes NaN equal to itself.
    assert repr(stored("copy")) == repr(stored("i"))


@FORMATS
@pytest.mark.parametrize("keys", [[5, -(2**63), 0], ["5", "12", "0"], []], ids=str)
def test_key_type_and_order_come_back(cli, stored, flags, keys):
    with hashstore.open("s") as store:
        store.codes("i", 64).add_many(["0x1234567890123456"] * len(keys), keys)
    copy_through_export(cli, flags)
    assert [key for key, _, _ in stored("copy")] == keys
    assert stored("copy") == stored("i")


@FORMATS
def test_many_codes_a_key_come_back(cli, stored, flags):
    with hashstore.open("s") as store:
        store.codes("i", 12, multi=True).add_many([1, 2, 3, 1], list("abaa"), [1, 2, 3, 4])
    copy_through_export(cli, flags)
    assert stored("copy") == stored("i")


@FORMATS
def test_objects_come_back(cli, stored, flags):
    with hashstore.open("s") as store:
        store.objects("i", lambda left, right: 0).add_many(PAYLOADS, KEYS)
    Path("no_gap.py").write_text("def gap(left, right): return 0")
    copy_through_export(cli, flags, "--distance", "no_gap:gap")
    assert repr(stored("copy")) == repr(stored("i"))


def test_an_export_survives_a_spreadsheets_quotes_and_a_lost_header(cli, stored):
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many([1, 2], ['say "hi"', "b"], [{"a": "b"}, None])
    settings_line, _, *rows = cli("export", "s", "i").rows
    with open("dump", "w", newline="") as file:
        csv.writer(file, "excel-tab").writerows([[*settings_line, "", ""], *rows])
    cli("add", "s", "copy", "dump")
    assert stored("copy") == stored("i")


SETTINGS_LINE = "# hashstore export kind=codes bits=8 multi=false key_type=str\n"


@pytest.mark.parametrize("header", ["KEY\tCODE\tPAYLOAD", '"key"\t"code"\t'])
def test_an_edited_export_may_have_blank_rows_and_a_retyped_header(add, stored, header):
    add(f"{SETTINGS_LINE}{header}\nkey\t01\n  \n\t\t\ncode\t02\t7\n")
    assert stored() == [("key", b"\x01", None), ("code", b"\x02", 7)]


def test_an_export_with_moved_columns_is_refused_even_when_skipping_bad_lines(add):
    result = add(f"{SETTINGS_LINE}code\tkey\tpayload\n01\t02\n", "--skip-bad", status=1)
    assert "line 2: an export has the columns" in result.err
    assert not Path("s").exists()


def test_a_payload_that_is_not_json_is_named(add):
    result = add(f"{SETTINGS_LINE}a\t01\tsome words\n", status=1)
    assert "line 2: the payload 'some words' is not JSON" in result.err


def test_results_hold_no_formula_and_strict_json(cli):
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many(range(len(KEYS)), KEYS, PAYLOADS)
    search = ["search", "s", "i", "0x0", "-k", 99, "--payloads"]

    rows = list(csv.reader(io.StringIO(cli(*search).out), delimiter="\t"))
    assert sorted(unescape_field(key) for key, _, _ in rows) == sorted(KEYS)
    assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]

    lines = cli(*search, "--json").out.splitlines()
    keys = [json.loads(line, parse_constant=pytest.fail)["key"] for line in lines]
    assert sorted(keys) == sorted(KEYS)


@settings(derandomize=True, max_examples=300)
@given(st.text() | st.text('\\tnu0041U= "\t\n'))
def test_any_text_is_one_printable_field(text):
    field = escape_field(text)
    assert field.isprintable()
    assert field == field.strip()
    assert not field.startswith(tuple("=+-@\"'"))
    assert unescape_field(field) == text


@FORMATS
@pytest.mark.parametrize("dtype", ["float32", "float16", "uint8"])
def test_vectors_come_back(cli, stored, flags, dtype):
    vectors = np.random.default_rng(0).uniform(1, 255, (5, 3)).astype(dtype)
    with hashstore.open("s") as store:
        store.vectors("i", 3, metric="cosine", dtype=dtype).add_many(vectors)
    copy_through_export(cli, flags)
    assert [item.tolist() for _, item, _ in stored("copy")] == [
        item.tolist() for _, item, _ in stored("i")
    ]
