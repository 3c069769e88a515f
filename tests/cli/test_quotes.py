"""A quote in delimited text either encloses a cell or is part of it. No row is lost to one."""

import csv
import io

import pytest
from table_files import CODES, HEX, PATHS, table

from hashstore.io.reading import streams

STRAY = {
    "closed two lines on": ['"Odd one', "plain", 'single 12"', "last"],
    "closed inside a cell": ['"Odd one', 'a 12" single', "plain", "last"],
    "never closed": ["plain", '"Odd one', "plain", "last"],
    "in the last line": ["plain", "plain", "plain", '"Odd one'],
    "ditto marks": ["first", '"', '"', "last"],
}


def records(titles):
    return [
        (path, code, {"title": title})
        for path, code, title in zip(PATHS, CODES, titles, strict=True)
    ]


@pytest.mark.parametrize("mark", ["\t", ","])
@pytest.mark.parametrize("case", STRAY)
def test_a_stray_quote_swallows_no_rows(add, stored, case, mark):
    text = table(PATHS, HEX, STRAY[case], header=mark.join(["path", "hash", "title"]), mark=mark)
    assert "give --format tsv" in add(text, "--skip-bad", status=1).err
    add(text, "--format", "tsv", "--delimiter", mark)
    assert stored() == records(STRAY[case])


def test_a_stray_quote_swallows_no_cells(add, stored):
    text = table(PATHS, HEX, ['"Odd', "b", "c", "d"], ['12"', "f", "g", "h"], mark="\t")
    assert "line 1: a quote opens here" in add(text, status=1).err
    add(text, "--format", "tsv", "--key-column", "1")
    assert stored()[0] == (PATHS[0], CODES[0], {"column3": '"Odd', "column4": '12"'})


@pytest.mark.parametrize("read_size", [300, 1 << 20])
def test_stray_quotes_may_be_far_apart(add, stored, monkeypatch, read_size):
    monkeypatch.setattr(streams, "READ_SIZE", read_size)
    titles = ["plain"] * 1000
    titles[300], titles[900] = '"Odd one', 'single 12"'
    text = table(range(1000), HEX * 250, titles, header="id\thash\ttitle", mark="\t")
    assert "line 302" in add(text, status=1).err
    add(text, "--format", "tsv")
    assert [payload["title"] for _, _, payload in stored()] == titles


def test_a_cell_may_hold_what_look_like_rows(add, stored):
    title = "see\n" + table(PATHS * 50, HEX * 50, "x" * 200, mark="\t").strip()
    text = table(PATHS, HEX, [f'"{title}"', *"bcd"], header="path\thash\ttitle", mark="\t")
    assert "--format csv" in add(text, status=1).err
    add(text, "--format", "csv")
    assert stored() == records([title, *"bcd"])


@pytest.mark.parametrize("mark", ["\t", ","])
def test_quotes_around_a_part_of_a_cell_are_kept(add, stored, mark):
    titles = ['"Weird Al" Yankovic', '"Heroes" and "Low"', 'a 12" single', "plain"]
    add(table(PATHS, HEX, titles, header=mark.join(["path", "hash", "title"]), mark=mark))
    assert stored() == records(titles)


@pytest.mark.parametrize("mark", ["\t", ","])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1)])
def test_what_a_csv_writer_quotes_needs_no_flag(add, stored, mark, order):
    titles = ["two\nlines", f"a{mark}b", '"Odd one', "one, two\nthree, four" + "\nmore" * 200]
    rows = [("path", "hash", "title"), *zip(PATHS, HEX, titles, strict=True)]
    csv.writer(text := io.StringIO(), delimiter=mark).writerows(
        [row[at] for at in order] for row in rows
    )
    add(text.getvalue())
    assert stored() == records(titles)


def test_a_long_cell_leaves_the_limit_of_the_csv_module_alone(add, stored):
    titles = ["a, " * 100_000 + "z", *"bcd"]
    before = csv.field_size_limit(1000)
    try:
        add(table(PATHS, HEX, [f'"{title}"' for title in titles], header="path,hash,title"))
    finally:
        after = csv.field_size_limit(before)
    assert after == 1000
    assert stored() == records(titles)


SWALLOWING = {
    "closed further left": 'id\tby\thash\ttitle\na\tx\t{}\t"Odd\nb\ty\t{}\tz\nc\t12"\t{}\tz\n',
    "opened in a short row": 'id\thash\ttitle\tnote\na\t{}\t"Odd\nb\t{}\tx\ty\nc\t{}\t12"\ty\n',
    "over an empty first cell": 'by\tid\thash\ttitle\nx\ta\t{}\t"Odd\n\tb\t{}\ty\nx\tc\t{}\t12"\n',
}


@pytest.mark.parametrize("case", SWALLOWING)
def test_a_stray_quote_swallows_no_rows_of_another_shape(add, stored, case):
    text = SWALLOWING[case].format(*HEX)
    assert "give --format tsv" in add(text, "--skip-bad", status=1).err
    add(text, "--format", "tsv")
    assert [(key, code) for key, code, _ in stored()] == list(zip("abc", CODES, strict=False))


def test_a_stray_quote_before_a_comma_swallows_no_rows(add):
    text = table(PATHS, HEX, ['"Odd, one', "plain", 'single 12"', "last"], header="path,hash,title")
    assert "line 2: a quote opens here" in add(text, status=1).err


def test_keys_of_one_pattern_show_rows_that_have_no_long_code(add, stored):
    text = 'id,hash,title\n1,c0fe,"Odd one\n2,f00d,plain\n3,aaaa,single 12"\n'
    assert "give --format tsv" in add(text, "--bits", "16", status=1).err
    add(text, "--bits", "16", "--format", "tsv", "--delimiter", ",")
    assert [key for key, _, _ in stored()] == [1, 2, 3]
