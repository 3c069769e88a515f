"""Binary formats, compressions and formats with rules of their own, from their real writers."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hashstore
from hashstore.io.reading import streams
from hashstore.io.reading.formats import delimited

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

NUMBERS = [0xCE14ABEEABB8E5A8, 0x83EC603F7806ADC1, 0x492A477CA1570476]
CODES = [number.to_bytes(8) for number in NUMBERS]
PATHS = ["007", "b.jpg", "c.jpg"]
EXPECTED = [(path, code, None) for path, code in zip(PATHS, CODES, strict=True)]
TABLE = pa.table({"path": PATHS, "phash": pa.array(NUMBERS, pa.uint64())})
CSV = "path,phash\n" + "".join(f"{path},{code.hex()}\n" for path, code, _ in EXPECTED)
COMPRESSIONS = {"gzip": gzip, "bzip2": bz2, "xz": lzma, "zstd": zstd}


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def ipc(new):
    def write(file):
        with new(file, TABLE.schema) as writer:
            writer.write_table(TABLE, max_chunksize=2)

    return written(write)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"part {number}")
        for row in rows:
            sheet.append(row)
    return written(book.save)


SHEET = [line.split(",") for line in CSV.splitlines()]
FILES = {
    "csv": CSV.encode(),
    "parquet": written(lambda file: pq.write_table(TABLE, file, row_group_size=2)),
    "polars parquet": written(pl.from_arrow(TABLE).write_parquet),
    "pandas index": written(
        TABLE.to_pandas().rename(columns={"path": "sku"}).set_index("sku").to_parquet
    ),
    "decimals": written(
        lambda file: pq.write_table(
            TABLE.set_column(1, "phash", pa.array(NUMBERS, pa.decimal128(20))), file
        )
    ),
    "arrow file": ipc(pa.ipc.new_file),
    "arrow stream": ipc(pa.ipc.new_stream),
    "polars ipc": written(pl.from_arrow(TABLE).write_ipc),
    "xlsx": workbook(SHEET),
    "xlsx with a read-me": workbook([["About these photos"]], SHEET),
    "xlsx with a title and a margin": workbook(
        [[None, "Photos of May"], []] + [[None, *row] for row in SHEET]
    ),
}


@pytest.mark.parametrize("format", FILES)
def test_a_format_is_known_by_its_contents(add, stored, format):
    add(FILES[format], name="data")
    assert stored() == EXPECTED


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("format", ["csv", "parquet", "arrow stream"])
def test_anything_may_be_compressed_and_piped(cli, stored, monkeypatch, format, compression):
    content = COMPRESSIONS[compression].compress(FILES[format])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    cli("add", "s", "i")
    assert stored() == EXPECTED


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_damaged_compression_is_named(add, compression, damage):
    rows = np.random.default_rng(0).bytes(1 << 16).hex("\n", 8)
    options = {"options": {zstd.CompressionParameter.checksum_flag: 1}}
    content = COMPRESSIONS[compression].compress(
        rows.encode(), **options if compression == "zstd" else {}
    )
    content = content[:-30] + (b"" if damage == "cut" else bytes(9) + content[-21:])
    assert f"the {compression} data is damaged" in add(content, status=1).err
    assert not Path("s").exists()


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_a_damaged_second_stream_is_not_taken_for_the_end(add, stored, compression):
    first, second = map(COMPRESSIONS[compression].compress, FILES["csv"].partition(b"b.jpg")[::2])
    assert "is damaged" in add(first + b"?" + second[1:], status=1).err
    add(first + COMPRESSIONS[compression].compress(b"b.jpg") + second)
    assert stored() == EXPECTED


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_arrow_streams_that_were_joined_are_all_read(add, stored, pack):
    def stream(table):
        with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
            writer.write_table(table)
        return file.getvalue()

    first, second = stream(TABLE[:1]), stream(TABLE[1:])
    assert "other columns" in add(pack(first + stream(pa.table({"x": [1]}))), status=1).err
    assert "damaged" in add(pack(first + b"more bytes"), status=1).err
    add(pack(first + second))
    assert stored() == EXPECTED


@pytest.mark.parametrize("format", ["parquet", "arrow file", "arrow stream", "xlsx"])
def test_a_binary_file_that_is_cut_short_imports_nothing(add, format):
    assert "data" in add(FILES[format][:-30], name="data", status=1).err
    assert not Path("s").exists()


@pytest.mark.parametrize(("suffix", "dtype"), [("fbin", "<f4"), ("u8bin", "u1"), ("i8bin", "i1")])
def test_the_raw_arrays_of_benchmarks(add, stored, suffix, dtype):
    vectors = np.array([[1, 2, 200], [4, 5, 6]]).astype(dtype)
    content = np.array(vectors.shape, "<u4").tobytes() + vectors.tobytes()
    assert "cut short" in add(content[:-1], name=f"a.{suffix}", status=1).err
    add(lzma.compress(content), name=f"a.{suffix}.xz")
    assert [item.tolist() for _, item, _ in stored()] == vectors.tolist()


def test_typed_columns_keep_their_types(cli, stored):
    duckdb.sql(
        """copy (select 5 as id, [0.5, 1.5]::float[] as embedding, 2019 as year,
        0.25::double as share, true as seen, null::text as note, date '2024-05-01' as taken,
        1.50::decimal(5, 2) as price, timestamp '2024-05-01 12:00:00' as added,
        ['a', 'b'] as tags, {'w': 3} as size, time '12:30:00' as clock) to 'a.parquet'"""
    )
    cli("add", "s", "i", "a.parquet")
    [(key, vector, payload)] = stored()
    assert (key, vector.tolist()) == (5, [0.5, 1.5])
    assert repr(payload) == repr(
        {
            "year": 2019,
            "share": 0.25,
            "seen": True,
            "note": None,
            "taken": datetime.date(2024, 5, 1),
            "price": Decimal("1.50"),
            "added": datetime.datetime(2024, 5, 1, 12),
            "tags": ["a", "b"],
            "size": {"w": 3},
            "clock": "12:30:00",
        }
    )


def test_a_folder_of_parquet_files_with_partitions(cli, stored):
    pq.write_to_dataset(TABLE.append_column("year", [[9, 10, 10]]), "set", ["year"])
    Path("set/_SUCCESS").touch()
    cli("add", "s", "i", "set")
    assert [payload for *_, payload in stored()] == [{"year": 9}, {"year": 10}, {"year": 10}]
    assert [(key, code, None) for key, code, _ in stored()] == EXPECTED
    pq.write_table(TABLE.rename_columns(["path", "dhash"]), "set/year=9/zz.parquet")
    assert "zz.parquet has the columns" in cli("add", "s", "j", "set", status=1).err


@pytest.mark.skipif(sys.platform == "win32", reason="making a link needs a privilege")
def test_no_part_of_a_folder_is_left_out_in_silence(cli, stored):
    pq.write_to_dataset(TABLE[:1], "set")
    pq.write_to_dataset(TABLE[1:], "elsewhere")
    Path("set/year=9").symlink_to("../elsewhere")
    Path("set/loop").symlink_to(".")
    Path("set/more.csv").write_text(CSV)
    assert "more.csv" in cli("add", "s", "i", "set").err
    years = {key: payload["year"] for key, _, payload in stored()}
    assert years == dict(zip(PATHS, [None, 9, 9], strict=True))


def test_a_delta_table_is_not_read_as_plain_parquet(cli):
    pq.write_to_dataset(TABLE, "set")
    Path("set/_delta_log").mkdir()
    assert "deleted rows" in cli("add", "s", "i", "set", status=1).err


def test_hex_in_a_binary_column_is_not_taken_for_wider_codes(add):
    table = pa.table({"phash": [code.hex().encode() for code in CODES]})
    assert "as bytes" in add(written(lambda file: pq.write_table(table, file)), status=1).err


def test_a_range_of_labels_is_not_trusted_once_rows_are_gone(add, stored):
    table = pa.Table.from_pandas(pd.DataFrame({"phash": CODES}, pd.RangeIndex(10, 13)))[1:]
    with pa.ipc.new_stream(stream := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    assert "has 2 rows" in add(stream.getvalue(), status=1).err
    add(written(lambda file: pq.write_table(table, file)))
    assert stored() == [(0, CODES[1], None), (1, CODES[2], None)]


def test_a_named_range_of_labels_is_the_key(add, stored):
    frame = pd.DataFrame({"path": PATHS, "phash": CODES}, pd.RangeIndex(3, name="sku"))
    add(written(frame.to_parquet))
    assert stored() == [(row, CODES[row], {"path": PATHS[row]}) for row in range(3)]


@pytest.mark.parametrize("labels", [[7, 3, 5], pd.RangeIndex(10, 16, 2)], ids=["listed", "range"])
def test_pandas_row_labels_in_parquet_are_keys(add, stored, labels):
    add(written(pd.DataFrame({"phash": CODES}, labels).to_parquet))
    assert stored() == [(label, code, None) for label, code in zip(labels, CODES, strict=True)]


def test_a_null_in_parquet_is_missing_at_its_own_row(add, stored):
    table = TABLE.set_column(1, "phash", pa.array([*NUMBERS[:2], None], pa.uint64()))
    content = written(lambda file: pq.write_table(table, file))
    assert "row 2: the hash is missing" in add(content, status=1).err
    add(content, "--skip-bad")
    assert stored() == EXPECTED[:2]


@pytest.mark.parametrize("flags", [[], ["--bits", 64, "--form", "decimal"]])
def test_a_numeric_cell_cannot_hold_a_long_hash(add, flags):
    message = add(workbook([["path", "phash"], ["a", NUMBERS[0]]]), *flags, status=1).err
    assert "row 2" in message
    assert "spreadsheet" in message


def test_a_workbook_keeps_its_types_and_asks_for_its_sheet(add, stored):
    taken = datetime.datetime(2024, 5, 1, 12)
    content = workbook(SHEET, [["id", "hash", "taken", "size"], [7, CODES[0].hex(), taken, 1.5]])
    assert "--sheet 'part 1'" in add(content, status=1).err
    add(content, "--sheet", "part 1")
    assert stored() == [(7, CODES[0], {"taken": taken, "size": 1.5})]


def test_fps_has_the_bits_that_rdkit_set(add, cli):
    from rdkit import Chem, DataStructs
    from rdkit.Chem import MACCSkeys

    prints = [MACCSkeys.GenMACCSKeys(Chem.MolFromSmiles(s)) for s in ("CCO", "c1ccccc1O", "CCN")]
    lines = [f"{DataStructs.BitVectToFPSText(p)}\tmol {n}\n" for n, p in enumerate(prints)]
    add("#FPS1\n#num_bits=167\n#type=a, b c\n" + "".join(lines), "--metric", "jaccard")
    with hashstore.open("s") as store:
        assert (store["i"].bits, store["i"].metric) == (167, "tanimoto")
        for record, fingerprint in zip(store["i"].records(), prints, strict=True):
            bits = np.unpackbits(np.frombuffer(record.item, np.uint8))
            assert np.flatnonzero(bits).tolist() == list(fingerprint.GetOnBits())
    rows = cli("search", "s", "i", "--queries", "in.csv", "--radius", 1).rows
    assert len(rows) == 9
    for query, key, distance in rows:
        similarity = DataStructs.TanimotoSimilarity(prints[int(query[-1])], prints[int(key[-1])])
        assert float(distance) == pytest.approx(1 - similarity)
    assert "expected bits 167" in add("#FPS1\n#num_bits=16\n0100\ta\n", status=1).err
    assert "line 3" in add("#FPS1\n#num_bits=167\n0100\ta\n", status=1).err


@pytest.mark.parametrize("seed", range(20))
def test_splitting_in_bulk_agrees_with_splitting_by_line(add, cli, stored, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    cells = ["a", " b ", "", '"c,d"', '"e\nf"', '"g""h"', "é\xa0", '="07"', "[1, 2]", 'i"j', "#k"]
    odd = ["", ",,", "# remark", "key,hash,note", "short", "a,b,c,d"]
    rows = [
        rng.choice(odd)
        if rng.random() < 0.1
        else f"k{row},{rng.bytes(8).hex()},{rng.choice(cells)}"
        for row in range(60)
    ]
    monkeypatch.setattr(streams, "READ_SIZE", int(rng.integers(5, 200)))
    in_bulk = add("\n".join(["key,hash,note", *rows]), "--skip-bad").err
    monkeypatch.setattr(delimited._Splitter, "_in_bulk", lambda *_: None)
    monkeypatch.setattr(streams, "READ_SIZE", 1 << 20)
    by_line = cli("add", "other", "i", "in.csv", "--skip-bad").err
    assert (stored(), in_bulk) == (stored(path="other"), by_line)


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("pyarrow", FILES["parquet"], "arrow"),
        ("openpyxl", FILES["xlsx"], "xlsx"),
        (zstd.__name__, zstd.compress(FILES["csv"]), "zstd"),
    ],
    ids=["arrow", "xlsx", "zstd"],
)
def test_a_missing_library_gives_the_install_command(add, without, module, content, extra):
    without(module)
    assert f"pip install 'hashstore-lmdb[{extra}]'" in add(content, status=1).err


@pytest.mark.parametrize("suffix", ["u8bin", "i8bin"])
def test_a_count_of_rows_that_spells_gzip(cli, suffix):
    rows = (np.arange(559_903) % 100).astype("u1")
    content = np.array([len(rows), 1], "<u4").tobytes() + rows.tobytes()
    assert content.startswith(gzip.compress(b"")[:4])
    Path(f"a.{suffix}").write_bytes(content)
    Path(f"packed.{suffix}").write_bytes(gzip.compress(content, 1, mtime=0))
    for name in ("a", "packed"):
        cli("add", "s", name, f"{name}.{suffix}")
        with hashstore.open("s") as store:
            assert (len(store[name]), store[name].get(559_902).item.tolist()) == (559_903, [2])


def test_any_line_of_fps_may_have_further_fields(add, stored):
    add("#FPS1\n0100\ta\tCCO\n0200\tb\n0300\tc\tCCN\t45.08\n")
    assert [(key, payload) for key, _, payload in stored()] == [
        ("a", {"column3": "CCO"}),
        ("b", {"column3": ""}),
        ("c", {"column3": "CCN", "column4": "45.08"}),
    ]


def test_fps_suggests_tanimoto_only_while_the_metric_is_open(add, cli):
    assert "--metric tanimoto" in add("#FPS1\n0100\ta\n").err
    assert "--metric" not in add("#FPS1\n0200\tb\n").err
    assert "--metric" not in cli("add", "s", "other", "in.csv", "--metric", "hamming").err
