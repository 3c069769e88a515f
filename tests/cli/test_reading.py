"""Files as people save them give the records of a clean file, or a message that says why not."""

import base64
import gzip
import io
import json
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from hashstore.io.reading import formats, inputs, model, streams
from hashstore.io.reading.formats import arrays, json_scanner
from hashstore.io.reading.model import ReadOptions, Rejects, Settings

HEX = ["9e3cc1f0f0c3e7c0", "00ff00ff00ff00ff", "1234567890123456"]
CODES = [bytes.fromhex(code) for code in HEX]
KEYS = ["007", "café.jpg", "b c.jpg"]
YEARS = ["2019", "2020", "2021"]
CLEAN = "name,hash,year\n" + "".join(
    ",".join(row) + "\n" for row in zip(KEYS, HEX, YEARS, strict=True)
)
EXPECTED = [(key, code, {"year": y}) for key, code, y in zip(KEYS, CODES, YEARS, strict=True)]
NUMBERED = [(row, code, None) for row, code in enumerate(CODES)]
PACKED = np.frombuffer(b"".join(CODES), np.uint8).reshape(3, 8)

SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "upper case": CLEAN.replace(HEX[0], HEX[0].upper()).replace("name,hash", "NAME,Hash"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Photo hashes, 2024\n\n" + CLEAN,
    "padded title": "Photo hashes,,\n" + CLEAN,
    "comment": "# made by hand\n" + CLEAN,
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "zero padding": CLEAN.replace(".jpg", ".jpg\0\0"),
    "guarded text": CLEAN.replace("007", '="007"'),
    "joined": CLEAN.replace("b c.jpg", "name,hash,year\nb c.jpg"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "json lines": "\n".join(json.dumps({"name": k, "hash": c.hex(), **p}) for k, c, p in EXPECTED),
    "json array": json.dumps([{"name": k, "hash": c.hex(), **p} for k, c, p in EXPECTED], indent=1),
}


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def vecs(array):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in array)


def lines(values):
    return "".join(f"{value}\n" for value in values)


def read(path, **known):
    settings = Settings(**known)
    with inputs.open_input(str(path), ReadOptions(), settings) as source:
        return settings, list(source.batches(Rejects("file", source.unit, skip=False)))


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(add, stored, way):
    add(SAVED[way])
    assert stored() == EXPECTED


SPELLED = {
    "hex": (lines(HEX), []),
    "headed": ("Hashes of May\nphash\n" + lines(HEX), []),
    "0x": (lines(hex(int(code, 16)) for code in HEX), []),
    "short hex": (lines(code.lstrip("0") for code in HEX), ["--bits", 64]),
    "decimal": (lines(int(code, 16) for code in HEX), ["--form", "decimal"]),
    "too long for hex": (lines(int(code, 16) for code in HEX), ["--bits", 64]),
    "signed": (lines(int.from_bytes(code, signed=True) for code in CODES), []),
    "binary": (lines(f"{int(code, 16):064b}" for code in HEX), []),
    "base64": (lines(base64.b64encode(code).decode() for code in CODES), ["--form", "base64"]),
    "int8": (lines(str(r)[1:-1] for r in PACKED.view("i1").tolist()), ["--form", "int8"]),
    "little": (
        lines(np.packbits(np.unpackbits(row), bitorder="little").tobytes().hex() for row in PACKED),
        ["--bitorder", "little"],
    ),
    "json numbers": (json.dumps([int(code, 16) for code in HEX]), []),
    "json bytes": (lines(PACKED.tolist()), ["--bits", 64]),
    "npy bytes": (npy(PACKED), []),
    "npy by column": (gzip.compress(npy(np.asfortranarray(PACKED))), []),
    "npy integers": (npy(PACKED.view(">i8").ravel()), []),
    "npy bools": (npy(np.unpackbits(PACKED, axis=1).astype(bool).reshape(3, 8, 8)), []),
    "npy strings": (npy(np.array(HEX)), []),
    "bvecs": (vecs(PACKED), ["--format", "bvecs", "--bits", 64]),
}


@pytest.mark.parametrize("way", SPELLED)
def test_every_spelling_gives_the_same_codes(add, stored, way):
    content, flags = SPELLED[way]
    add(content, *flags, name="codes")
    assert stored() == NUMBERED


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("block", [1, 7, 1 << 16])
def test_an_object_of_key_to_hash_is_read_across_blocks(add, stored, monkeypatch, indent, block):
    monkeypatch.setattr(json_scanner, "READ_CHARACTERS", block)
    values = [HEX[0], int(HEX[1], 16), "0x" + HEX[2]]
    add(json.dumps(dict(zip(KEYS, values, strict=True)), indent=indent), "--bits", 64)
    assert stored() == [(key, code, None) for key, code, _ in EXPECTED]


def test_columns_can_be_given_by_name_or_number(add, stored):
    table = f"file,phash,dhash,owner\na,{HEX[0]},{HEX[1]},ann\n"
    assert "--code-column" in add(table, status=1).err
    add(table, "--code-column", "DHash", "--key-column", 4)
    assert stored() == [("ann", CODES[1], {"file": "a", "phash": HEX[0]})]


@pytest.mark.parametrize("row", ["{key},{code}", "{code}\t{key}", "{code}  {key}", "{key} {code}"])
def test_headerless_columns_are_found_by_content(add, stored, row):
    keys = ["#1.jpg", "my photo.jpg", "a  b c.jpg"]
    add(lines(row.format(key=key, code=code) for key, code in zip(keys, HEX, strict=True)))
    assert stored() == [(key, code, None) for key, code in zip(keys, CODES, strict=True)]


def test_a_date_is_not_taken_for_the_code(add, stored):
    add(f"20240101,{HEX[0]}\n")
    assert stored() == [(20240101, CODES[0], None)]


def test_an_object_may_have_a_key_called_code(add, stored):
    add(json.dumps({"a": HEX[0], "code": HEX[1]}))
    assert stored() == [("a", CODES[0], None), ("code", CODES[1], None)]


@pytest.mark.parametrize(
    ("name", "content", "objects"),
    [
        ("a.txt", "one, two\n# three 3\n", ["one, two", "# three 3"]),
        ("a.csv", 'id,word\n1,"one, two"\n2,007\n', ["one, two", "007"]),
        ("a.csv", "word\ncat\nword\n", ["cat", "word"]),
        ("a.csv", '# remark\ntext\n#tag\n"# a, b"\nc\n', ["#tag", "# a, b", "c"]),
        ("a.csv", "text,name\na,x\n# remark\n# title,y\n", ["a", "# title"]),
        ("a.csv", "'a'\n'b'\n", ["'a'", "'b'"]),
        ("a.json", '{\n"a": "cat",\n"text": "dog",\n"object": "eel"\n}', ["cat", "dog", "eel"]),
        ("a.jsonl", '{"id": 1, "object": [1, [2]]}\n{"id": 2, "object": {}}\n', [[1, [2]], {}]),
    ],
)
def test_object_files_give_their_objects(tmp_path, name, content, objects):
    (tmp_path / name).write_text(content)
    _, [batch] = read(tmp_path / name, kind="objects")
    assert batch.items == objects


def test_a_lone_column_of_text_is_not_split_at_its_commas(add, stored):
    add("body\nhello, you\ngood day, sir\n", "--encode", "simhash", "--text-column", "body")
    assert [payload["text"] for *_, payload in stored()] == ["hello, you", "good day, sir"]


def test_a_short_first_code_is_not_taken_for_a_header(add, stored):
    add(f"cat,ff\ndog,{HEX[0]}\neel,{HEX[1]}\n", "--bits", 64)
    assert stored()[0] == ("cat", (0xFF).to_bytes(8), None)


@pytest.mark.parametrize("span", ["2:4", "0:2"])
def test_a_range_of_columns_is_two_names_or_two_numbers(add, stored, span):
    add(",0,1,2\n7,0.5,1.5,2.5\n", "--vector-column", span)
    assert stored()[0][1].tolist() == [0.5, 1.5, 2.5]


def test_totals_are_added_up_across_blocks(add, stored, monkeypatch):
    monkeypatch.setattr(streams, "READ_SIZE", 16)
    rows = [f"{row},{row}.5,0.25" for row in range(20)]
    assert "line 22" in add(lines(["id,x,y", *rows, "TOTAL,200,5"]), "--skip-bad").err
    assert [key for key, _, _ in stored()] == list(range(20))


def test_the_pdq_video_files_load_into_one_index(cli, stored, shared_data):
    files = sorted((shared_data / "pdq" / "video").glob("*-bar.txt"))[:3]
    for file in files:
        cli("add", "s", "i", file)
    frames = [line.split(",") for file in files for line in file.read_text().splitlines()]
    assert [(code.hex(), payload) for _, code, payload in stored()] == [
        (code, {"column1": frame, "column2": quality, "column4": time})
        for frame, quality, code, time in frames
    ]


@pytest.mark.parametrize(
    ("last", "keys"), [("3", [1, 2, 3]), ("007", ["1", "2", "007"]), ("+3", ["1", "2", "+3"])]
)
def test_keys_are_integers_only_if_all_are_plain_ones(add, stored, monkeypatch, last, keys):
    monkeypatch.setattr(streams, "READ_SIZE", 8)
    add(f"id,hash\n1,{HEX[0]}\n2,{HEX[1]}\n{last},{HEX[2]}\n")
    assert [key for key, _, _ in stored()] == keys


MANY = lines(f"k{row},{row * 0x9E3779B97F4A7C15 % 2**64:016x}" for row in range(1, 5001))
REFUSED = {
    "digits": ("1234567890123456\n6543210987654321\n", ["line 1", "--form hex", "--form decimal"]),
    "typo in decimals": (lines(range(10**15, 10**15 + 99)) + "1" * 15 + "e\n", ["--form hex"]),
    "spreadsheet": (CLEAN + "x,1.14E+19,1\n", ["line 5", "1.14E+19", "spreadsheet"]),
    "all rounded": ("hash\n1.14E+19\n", ["line 2", "spreadsheet"]),
    "zero tails": ("-7044542476538610000\n1140220159717090000\n", ["line 2", "rounded"]),
    "odd width": ("07e00000000\n", ["--bits"]),
    "cut code": (CLEAN + "x,9e3cc1f0f0c3e7,1\n", ["line 5", "14 hex digits", "--bits"]),
    "bad first line": (lines(["9e3cc1f0f0c3e7cz", *HEX]), ["line 1", "9e3cc1f0f0c3e7cz"]),
    "bad first row": (CLEAN.replace(HEX[0], "n/a"), ["line 2", "n/a"]),
    "short bits": (lines(["01" * 32, "10" * 32, "0101"]), ["line 3", "64 zeros and ones"]),
    "late code": (MANY + "x,oops\n", ["line 5001", "oops"]),
    "late byte": (f"é,{HEX[0]}\n{MANY}".encode() + b"\xe9,ab\n", ["line 5002", "--encoding"]),
    "duplicate": (MANY + f"k7,{HEX[0]}\n", ["line 5001", "'k7'", "--replace"]),
    "key like a comment": (CLEAN + "#2.jpg,,\n", ["line 5"]),
    "null": (json.dumps({"a": HEX[0], "b": None}, indent=1), ["line 3", "null"]),
    "no key": (CLEAN + f",{HEX[0]},1\n", ["line 5", "key is missing"]),
    "extra field": (CLEAN + f"a,b,{HEX[0]},1\n", ["line 5", "expected 3 fields"]),
    "open quote": (CLEAN.replace("2019", '"2019'), ["line 2", "quote"]),
    "cut json": (json.dumps(dict(zip(KEYS, HEX, strict=True)), indent=1)[:-2], ["cut short"]),
    "bad json line": (SAVED["json lines"] + "\n{oops\n", ["line 4", "not JSON"]),
    "big payload": (f'{{"hash": "{HEX[0]}", "n": {2**70}}}', ["line 1", "64 bits"]),
    "cut gzip": (gzip.compress(MANY.encode())[:-20], ["gzip"]),
    "cut npy": (npy(PACKED)[:-1], ["cut short"]),
    "pickle": (npy(np.array([None])), ["never loaded"]),
    "bits or bytes": (npy(PACKED & 1), ["--bits", "--dim"]),
    "workbook": (b"PK\x03\x04\0\0", ["CSV"]),
    "empty": ("", ["no codes"]),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_fault_is_explained_and_leaves_no_store(add, monkeypatch, fault):
    monkeypatch.setattr(inputs, "SURVEY_ROWS", 50)
    content, phrases = REFUSED[fault]
    message = add(content, status=1).err
    assert [phrase for phrase in phrases if phrase not in message] == [], message
    assert not Path("s").exists()


def test_a_late_bad_line_imports_nothing(add, cli, stored, monkeypatch):
    monkeypatch.setattr(streams, "READ_SIZE", 20_000)
    add(CLEAN)
    add(MANY + "x,oops\n", status=1)
    cli("add", "s", "other", "in.csv", status=1)
    assert stored() == EXPECTED
    assert len(cli("info", "s", "--json").rows) == 1


def test_a_late_windows_byte_decides_the_encoding(add, stored):
    assert "Windows-1252" in add(f"{MANY}é,{HEX[0]}\n".encode("cp1252")).err
    assert stored()[-1] == ("é", CODES[0], None)


def test_a_late_negative_number_shows_that_codes_are_decimal(add, stored, monkeypatch):
    monkeypatch.setattr(streams, "READ_SIZE", 4)
    add("10\n20\n30\n-1\n", "--bits", 32)
    assert [code.hex() for _, code, _ in stored()[2:]] == ["0000001e", "ffffffff"]


def test_lines_are_counted_through_a_quoted_line_break(add, stored):
    message = add(f'key,hash\n"a\nb",{HEX[0]}\nc,oops\n', "--skip-bad").err
    assert "line 4" in message
    assert stored() == [("a\nb", CODES[0], None)]


def test_skip_bad_counts_and_reports(add, stored):
    bad = f"x,oops,1\ny,1.14E+19,1\n007,{HEX[1]},1\n"
    message = add(CLEAN.replace("café", bad + "café"), "--skip-bad").err
    assert stored() == EXPECTED
    assert all(phrase in message for phrase in ["line 3", "line 4", "line 5", "3 bad lines"])


VECTORS = np.array([[0.5, -1.25, 3], [4, 5.5, 6.75]], np.float32)
VECTOR_FILES = {
    "a.npy": npy(VECTORS),
    "a.fvecs.gz": gzip.compress(vecs(VECTORS)),
    "bare.csv": b"0.5,-1.25,3\n4,5.5,6.75\n",
    "named.csv": b"id,x0,x1,x2,year\n1,0.5,-1.25,3,2019\n2,4,5.5,6.75,2020\n",
    "pandas.csv": b",0,1,2\n0,0.5,-1.25,3\n1,4,5.5,6.75\n",
    "commas.csv": b"name;x;y;z\np;0,5;-1,25;3\nq;4;5,5;6,75\n",
    "listed.csv": b'id,embedding\n1,"[0.5, -1.25, 3]"\n2,"[4, 5.5, 6.75]"\n',
    "shuffled.csv": b"x2,x0,x1\n3E+00,5E-01,-1.25E+00\n6.75E+00,4E+00,5.5E+00\n",
    "glove.txt": b"the 0.5 -1.25 3\nof 4 5.5 6.75\n",
    "a.jsonl": lines(json.dumps({"id": 1, "vector": row}) for row in VECTORS.tolist()).encode(),
}


@pytest.mark.parametrize("name", VECTOR_FILES)
def test_vector_files_give_their_vectors(tmp_path, name):
    (tmp_path / name).write_bytes(VECTOR_FILES[name])
    settings, [batch] = read(tmp_path / name)
    assert (settings.kind, settings.dim) == ("vectors", 3)
    assert batch.items.tolist() == VECTORS.tolist()


@pytest.mark.parametrize("name", ["big.json", "big.npy.gz"])
def test_big_files_stream(tmp_path, monkeypatch, name):
    monkeypatch.setattr(model, "BLOCK_ROWS", 100)
    monkeypatch.setattr(formats, "HEAD_CHARACTERS", 1000)
    monkeypatch.setattr(streams, "READ_SIZE", 1 << 16)
    monkeypatch.setattr(arrays, "BLOCK_BYTES", 1 << 16)
    codes = np.random.default_rng(0).integers(0, 256, (8000, 1024), np.uint8)
    text = json.dumps({f"k{row}": code.tobytes().hex() for row, code in enumerate(codes)})
    content = text.encode() if name == "big.json" else gzip.compress(npy(codes), 1)
    (tmp_path / name).write_bytes(content)

    with ExitStack() as stack:
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        opened = inputs.open_input(str(tmp_path / name), ReadOptions(), Settings())
        batches = stack.enter_context(opened).batches(Rejects(name, "row", skip=False))
        total = sum(int(batch.items.sum()) for batch in batches)
        peak = tracemalloc.get_traced_memory()[1]

    assert total == codes.sum()
    assert peak < codes.nbytes / 3


@pytest.mark.parametrize("flags", [[], ["--code-column", "code"]])
def test_a_key_whose_new_rows_are_refused_keeps_its_codes(add, stored, flags):
    add("key,code\na,c0fe\na,f00d\nb,aaaa\n", "--multi")
    rows = [{"key": "a", "code": "1234", "n": 10**30}, {"key": "b", "code": "bbbb", "n": 1}]
    add("\n".join(map(json.dumps, rows)), "--replace", "--skip-bad", *flags, name="in.jsonl")
    assert stored() == [("a", [b"\xc0\xfe", b"\xf0\x0d"], None), ("b", [b"\xbb\xbb"], {"n": 1})]


@pytest.mark.parametrize(
    "first", ["id,hash,YEAR\na,c0fe,2019\n", '{"id": "a", "hash": "c0fe", "YEAR": "2019"}']
)
def test_a_field_finds_its_column_in_any_case(add, cli, stored, first):
    assert "column 'YEAR' as the field 'year'" in add(first, "--field", "year:int", name="a").err
    add("id,hash,Year\nb,f00d,2021\n")
    assert [payload for _, _, payload in stored()] == [{"year": 2019}, {"year": 2021}]
    assert cli("export", "s", "i", "--where", "year>2020").rows[-1][0] == "b"


def test_a_field_prefers_the_column_of_exactly_its_name(add, stored):
    add("id,hash,YEAR,year\na,c0fe,MMXIX,2019\n", "--field", "year:int")
    assert stored()[0][2] == {"YEAR": "MMXIX", "year": 2019}


def test_a_field_may_be_a_path_into_records(add, stored):
    add(
        '{"id": "a", "hash": "c0fe", "meta": {"year": "2019"}}',
        "--field",
        "meta.year:int",
        name="a",
    )
    assert stored()[0][2] == {"meta": {"year": 2019}}
