"""`add --encode simhash` on tables and folders, and searches by text."""

import csv
import gzip
import json
import os
from pathlib import Path

import pandas as pd
import pytest

from hashstore.cli.media import inputs, texts
from hashstore.encode import simhash

PASSAGES = {
    "rain": 'It rained all day, and by "evening" the river had risen;\nthe café stayed shut.',
    "sum": "=1+1 is what a spreadsheet would work out, if we let it",
    "snow": "雪が降って、町はとても静かになりました。",
}
SIMHASH = ("--encode", "simhash", "--threads", 1)


def code_of(text, bits=64):
    return simhash(text, bits).to_bytes(bits // 8)


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_a_column_is_hashed_and_kept_in_the_payload(cli, stored, name):
    frame = pd.DataFrame({"body": list(PASSAGES.values()), "id": list(PASSAGES), "text": "other"})
    frame["year"] = 2019
    if name.endswith("jsonl"):
        frame.to_json(name, orient="records", lines=True)
    else:
        getattr(frame, f"to_{name[2:]}")(name, index=False)
    cli("add", "s", "i", name, *SIMHASH, "--text-column", "body", "--field", "year:int")

    assert stored() == [
        (key, code_of(text), {"text": text, "text_": "other", "year": 2019})
        for key, text in PASSAGES.items()
    ]
    found = cli("search", "s", "i", "--queries", name, "--text-column", "body", "-r", 0)
    assert found.rows == [[key, key, "0"] for key in PASSAGES]


def test_a_query_is_a_text_a_file_or_a_code(add, cli):
    lines = ["the first line, with a comma", "and quite another line of text"]
    add("\n".join(lines), *SIMHASH, "--bits", 128, name="lines.txt")
    Path("query.txt").write_text(lines[1])

    for query in (lines[1].upper(), "query.txt", code_of(lines[1], 128).hex()):
        assert cli("search", "s", "i", query, "-r", 3).rows == [["1", "0"]]
    by_line = cli("search", "s", "i", "--queries", "lines.txt", "--format", "lines", "-r", 0)
    assert by_line.rows == [["1", "0", "0"], ["2", "1", "0"]]
    assert "--format lines" in cli("search", "s", "i", "--queries", "lines.txt", status=1).err
    assert "no words" in cli("search", "s", "i", "?!", status=1).err


def test_rows_without_words_are_bad_lines(add, stored):
    rows = [{"id": at, "body": body} for at, body in enumerate(["fine words", None, " ...", 5])]
    table, flags = "\n".join(map(json.dumps, rows)), (*SIMHASH, "--text-column", "body")

    assert "line 2: the text is missing" in add(table, *flags, name="t.jsonl", status=1).err
    assert not Path("s").exists()
    err = add(table, *flags, "--skip-bad", name="t.jsonl").err
    assert "3 bad lines" in err and "the object" not in err
    assert [key for key, _, _ in stored()] == [0]
    assert "--text-column" in add("a,b\nx y,z\n", "--text-column", "c", "--header", status=1).err


def test_workers_hash_a_long_table_in_order(cli, stored, monkeypatch):
    monkeypatch.setattr(inputs, "_CHARACTERS_WORTH_WORKERS", 0)
    rows = [(number, f"passage number {number} of many") for number in range(1500)]
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([("id", "body"), *rows])
    cli("add", "s", "i", "t.csv", "--encode", "simhash", "--text-column", "body", "--threads", 2)
    assert [record[:2] for record in stored()] == [(key, code_of(text)) for key, text in rows]


def test_a_folder_gives_its_text_files_in_any_encoding(cli, stored, monkeypatch):
    monkeypatch.setattr(texts, "MOST_CHARACTERS", 1000)
    text = PASSAGES["rain"]
    good = {f"{name}.txt": text.encode(name) for name in ("utf-8", "utf-16", "cp1252")}
    good |= {"packed.md.gz": gzip.compress(text.encode()), "hashstore.txt": text.encode()}
    others = {
        "blank.txt": b"\n",
        "russian.txt": "Весь день шёл дождь".encode("cp1251"),
        "long.txt": b"word " * 201,
        "program": b"\x7fELF\2\1\1\0\0\0",
        ".git/HEAD": b"ref: main",
    }
    os.makedirs("d/.git")
    for name, content in (good | others).items():
        Path("d", name).write_bytes(content)

    err = cli("add", "d/store", "i", "d", *SIMHASH).err

    found = {Path(key).name: code for key, code, _ in stored(path="d/store")}
    assert found == dict.fromkeys(good, code_of(text))
    assert "5 new, 2 unreadable, 1 oversized" in err and "1 file of other kinds" in err
    err = cli("add", "d/store", "i", "d", "--encoding", "cp1251", "--threads", 1).err
    assert "1 new, 5 unchanged" in err
