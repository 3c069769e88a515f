"""`add --encode shingles`, and the other commands on indexes of sets."""

import json
import os
from pathlib import Path

import pytest

import hashstore

STORY = " ".join(f"word{number}" for number in range(40))
TEXTS = {"a": STORY, "b": f"{STORY} more", "c": 'Something, "else": 123', "d": "12345"}
SHINGLES = ("--encode", "shingles")


def lines_of(column="text"):
    return "".join(json.dumps({"id": k, column: t, "n": 1}) + "\n" for k, t in TEXTS.items())


def settings():
    with hashstore.open("s") as store:
        return store["i"].info().settings


@pytest.mark.parametrize(
    ("column", "flags"), [("text", ()), ("review", ("--text-column", "review"))]
)
def test_a_column_of_text_is_added_searched_and_paired(add, cli, stored, column, flags):
    add(lines_of(column), *SHINGLES, *flags, name="in.jsonl")

    assert settings() == {"words": 5}
    assert stored() == [(key, text, {"n": 1}) for key, text in TEXTS.items()]
    assert cli("dups", "s", "i", "-r", 0.2).rows == [["a", "b", str(1 / 37)]]
    assert cli("dups", "s", "i", "-r", 0.2, "--removable").rows == [["b", "a", str(1 / 37)]]
    assert cli("search", "s", "i", "12345").rows == [["d", "0.0"]]
    quote = " ".join(STORY.split()[10:20])
    assert cli("search", "s", "i", quote, "-r", 0.1).rows == []
    found = cli("search", "s", "i", quote, "-r", 0.1, "--containment")
    assert found.rows == [["a", "0.0"], ["b", "0.0"]]
    found = cli("search", "s", "i", "--queries", "in.jsonl", *flags, "-k", 1)
    assert found.rows == [[key, key, "0.0"] for key in TEXTS]


def test_the_index_remembers_how_it_splits_and_names_a_bad_line(add, cli, stored):
    add("id,text\n1,receive\n2,007\n", *SHINGLES, "--characters", 3)

    assert "line 3: the item has no words" in add("id,text\n3,ok\n4,?!\n", status=1).err
    add("id,text\n3,ok\n4,?!\n", "--skip-bad")
    assert "has the other" in add("id,text\n5,no\n", "--words", 2, status=2).err
    assert "kind sets" in add("id,text\n5,no\n", "--encode", "simhash", status=1).err

    assert stored() == [(1, "receive", None), (2, "007", None), (3, "ok", None)]
    Path("typos.txt").write_text("recieve, please\n007\n")
    assert [row[1] for row in cli("search", "s", "i", "--queries", "typos.txt").rows] == ["1", "2"]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_folder_is_kept_in_step(cli, stored, threads):
    os.mkdir("d")
    for name, text in (TEXTS | {"empty": "..."}).items():
        Path("d", name).write_text(text)
    path = {name: os.path.realpath(f"d/{name}") for name in TEXTS}

    err = cli("add", "s", "i", "d", *SHINGLES, "--words", 2, "--threads", threads).err

    assert "4 new, 1 unreadable" in err and "has no words" in err
    assert {key: text for key, text, _ in stored()} == {path[name]: TEXTS[name] for name in TEXTS}
    assert cli("dups", "s", "i", "-r", 0.2, "--groups").rows == [[path["a"], path["b"]]]
    assert cli("search", "s", "i", "d/c").rows == [[path["c"], "0.0"]]
    found = cli("search", "s", "i", "--queries", "d", "-k", 1, "--threads", 1)
    assert [row[1] for row in found.rows] == list(path.values())
    Path("d/b").write_text("It was written again.")
    os.remove("d/c")
    assert cli("dups", "s", "i", "-r", 0.2, "--removable").rows == []
    assert "1 changed" in cli("add", "s", "i", "d", "--prune", "--threads", 1).err
    assert sorted(text for _, text, _ in stored()) == ["12345", "It was written again.", STORY]


@pytest.mark.parametrize("format", ["tsv", "jsonl", "parquet"])
@pytest.mark.parametrize(
    ("split", "items"),
    [
        ({"words": 2}, [*TEXTS.values(), "tab\tand\nline", '["a"]', "null", '"quoted"']),
        ({}, [{1, "1", b"1"}, {"a\tb"}, {2**64 - 1}]),
    ],
)
def test_an_export_makes_the_same_index(cli, stored, format, split, items):
    if format == "parquet":
        pytest.importorskip("pyarrow")
    with hashstore.open("first") as store:
        store.sets("i", **split).add_many(items, payloads=range(len(items)))

    cli("export", "first", "i", "--format", format, "-o", "out")
    cli("add", "s", "i", "out")

    assert stored() == stored(path="first") and settings() == split


def test_collections_are_lists_or_json_arrays(add, cli, stored):
    with hashstore.open("s") as store:
        store.sets("i")

    add('{"id": "a", "tags": ["sea", "sun"], "n": 1}\n', "--set-column", "tags", name="in.jsonl")
    add('id,members\nb,"[""sea"", 7]"\n')

    assert stored() == [("a", {"sea", "sun"}, {"n": 1}), ("b", {"sea", 7}, None)]
    assert cli("search", "s", "i", '["sun"]', "--containment").rows == [["a", "0.0"]]
    assert cli("dups", "s", "i", "-r", 0.7).rows == [["a", "b", str(2 / 3)]]
    assert "holds collections" in add("text\nhello\n", *SHINGLES, status=1).err
    assert "Nothing to tune" in cli("tune", "s", "i").out
    cli("check", "s")


def test_flags_of_other_kinds_are_refused(add, cli):
    assert "an index holds one kind" in add("text\nhi\n", *SHINGLES, "--bits", 64, status=2).err
    assert "one of --words" in add("text\nhi\n", "--words", 1, "--characters", 2, status=2).err
    assert "--text-column" in add("left,right\na b,c d\n", *SHINGLES, "--header", status=1).err
    add("hash\nff00ff00ff00ff00\n")

    assert "is for sets" in cli("search", "s", "i", "00" * 8, "--containment", status=2).err
