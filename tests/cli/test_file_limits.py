"""A file that claims or holds absurd sizes is refused by name, before it fills memory."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from hashstore.io.reading import formats, streams
from hashstore.io.reading.formats import delimited, json_scanner

SMALL_LIMIT = 1 << 18
HASH = "9e3cc1f0f0c3e7c0"
EXPORT = "# hashstore export kind=codes bits=8\n"
# The first line, the start of the second, and what the second repeats.
LONG_LINES = {
    "csv": (f"a,{HASH}\n", "b,", "a"),
    "quoted csv": (f"a,{HASH}\n", 'b,"', "a"),
    "jsonl": (f'{{"hash": "{HASH}"}}\n', '{"hash": "', "a"),
    "json string": ("[\n", '"', "a"),
    "json member": ("{\n", '"a": ["b", "', "a"),
    "json spaces": ("[\n", " ", " "),
    "word vectors": ("2 3\n", "a 0.5 0.5 0.5", "5"),
    "fps": ("#FPS1\n", "00", "0"),
    "export": (EXPORT, "a\t", "0"),
}
WIDE_LINES = {
    "csv": (f"a,{HASH}\n", "", "ab,"),
    "quoted csv": (f"a,{HASH}\n", "", '"ab",'),
    "tsv": (f"a\t{HASH}\n", "", "ab\t"),
    "spaces": (f"1 2 {HASH}\n", "", "ab "),
    "one column": (f"{HASH}\n", "", "ab;"),
    "jsonl": (f'{{"hash": "{HASH}"}}\n', '{"hash": [', "{},"),
    "json": ("{\n", '"a": [', "0.5,"),
    "word vectors": ("2 3\n", "a ", "0.5 "),
    "fps": ("#FPS1\n", "00", "\tab"),
    "export": (EXPORT, "a", "\tab"),
    "export's payload": (EXPORT, "a\t00\t[", "[],"),
}


def refusal_and_peak(add, content, *flags):
    tracemalloc.start()
    try:
        message = add(content, *flags, name="data", status=1).err
        return message, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_limit(monkeypatch):
    for module in (streams, delimited, json_scanner):
        monkeypatch.setattr(module, "LONGEST_LINE", SMALL_LIMIT)
    monkeypatch.setattr(streams, "READ_SIZE", 1 << 14)
    monkeypatch.setattr(formats, "HEAD_CHARACTERS", 1 << 14)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("format", LONG_LINES)
def test_a_long_line_is_refused_without_reading_it_all(add, small_limit, format, compress):
    first, start, filler = LONG_LINES[format]
    # A reader that went on to the end of the compressed data would find it cut short.
    content = compress((first + start + filler * 4 * SMALL_LIMIT).encode())
    content += compress(filler.encode() * 99)[:-9]
    message = add(content, "--skip-bad", name="data", status=1).err
    assert f"data, line 2 is longer than the limit of {SMALL_LIMIT:,} characters" in message
    assert not Path("s").exists()


@pytest.mark.parametrize("format", WIDE_LINES)
def test_a_line_of_too_many_fields_is_refused_without_splitting_it(add, monkeypatch, format):
    first, start, filler = WIDE_LINES[format]
    monkeypatch.setattr(json_scanner, "MOST_VALUES", 100_000)
    content = (first + start + filler * 1_100_000).encode()
    message, peak = refusal_and_peak(add, content, "--skip-bad")
    assert "data, line 2 has more than the limit of" in message
    assert peak < 12 * len(content)


def test_an_unclosed_quote_does_not_swallow_a_huge_file(add, small_limit):
    message = add(f'a,{HASH}\n"b,{HASH}\n' + f"c,{HASH}\n" * 50_000, status=1).err
    assert "line 2: a quote opens here" in message
    assert "limit" in message


def test_the_limits_hold_for_a_file_of_keys(add, cli, small_limit):
    add(f"a,{HASH}\n")
    Path("keys").write_text("a\n" + "b" * 2 * SMALL_LIMIT)
    assert "line 2 is longer" in cli("delete", "s", "i", "--keys", "keys", status=1).err


def test_the_widest_vector_and_a_payload_full_of_commas_are_within_the_limits(add, stored):
    vector = ", ".join(["0.5"] * 65_536)
    add(f'id,embedding,note\n1,"[{vector}]","{"a," * 200_000}"\n')
    [(_, item, payload)] = stored()
    assert (item.shape, len(payload["note"])) == ((65_536,), 400_000)


def npy(shape, descr="<f4", by_column=False):
    header = {"descr": descr, "fortran_order": by_column, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue() + bytes(64)


def long_cell():
    openpyxl.Workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(file := io.BytesIO(), "w", 8) as target:
        for name in source.namelist():
            filler = b"<sheetData><row>" + b"<c/>" * 3_000_000
            target.writestr(name, source.read(name).replace(b"<sheetData", filler))
    return file.getvalue()


LARGEST = b"\xff\xff\xff\x7f"
HEADERS = {
    "columns.npy": (lambda: npy((1, 10**12)), "1,000,000,000,000 float32, but the limit"),
    "dimension.npy": (lambda: npy((1, 70_000)) + bytes(4 * 70_000 - 64), "the limit is 65,536"),
    "rows.npy": (lambda: npy((10**30, 4)), "cut short"),
    "by-column.npy": (lambda: npy((10**30, 4), by_column=True), "cut short"),
    "strings.npy": (lambda: npy((1,), "<U500000000"), "the limit"),
    "header.npy": (lambda: b"\x93NUMPY\x02\0" + LARGEST, "the limit is 10,000"),
    "dimension.fvecs": (lambda: LARGEST * 9, "the limit is 65,536"),
    "dimension.fbin": (lambda: LARGEST * 9, "the limit is 65,536"),
    "rows.u8bin": (lambda: LARGEST + b"\4\0\0\0abcd", "cut short"),
    "footer.parquet": (lambda: b"PAR1\x15" + bytes(99) + LARGEST + b"PAR1", "damaged"),
    "footer.arrow": (lambda: b"ARROW1\0\0" + bytes(99) + LARGEST + b"ARROW1", "damaged"),
    "dimension.vec": (lambda: b"1 1000000000000\na 0.5 0.5\n", "the limit is 65,536"),
    "bits.fps": (lambda: b"#FPS1\n#num_bits=1000000000000\n00\ta\n", "limit of 16,384"),
    "row.xlsx": (long_cell, "longer than the limit"),
}


@pytest.mark.parametrize("name", HEADERS)
def test_an_absurd_size_names_the_file_and_the_limit(add, name):
    make, phrase = HEADERS[name]
    message = add(make(), name=name, status=1).err
    assert name in message
    assert phrase in message
    assert not Path("s").exists()
