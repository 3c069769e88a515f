"""Cells of a workbook that hold no value: errors, and formulas that were never calculated."""

import io
import re
import warnings
import zipfile

import openpyxl
import pytest
from table_files import CODES, HEX

import hashstore

HEADER = ["id", "hash", "note"]


def workbook(*rows, result=None, recalculates=True):
    """`result` is the attributes and the XML that every formula's cell gets as its result."""
    book = openpyxl.Workbook()
    for row in (HEADER, ["a", HEX[0], "first"], *rows, ["d", HEX[3], "last"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = recalculates
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            if result:
                cell = rf"\1{result[0]}>\2{result[1]}</c>"
                xml = re.sub(r'(<c r="\w+")>(<f>[^<]*</f>).*?</c>', cell, xml)
            new.writestr(name, xml)
    return file.getvalue()


@pytest.mark.parametrize("result", [None, ("", ""), ("", "<v>0</v>")])
@pytest.mark.parametrize(
    ("row", "cell"),
    [
        (["=A2&1", "=B2"], "B3"),
        (["=A2&1", HEX[1]], "A3"),
        (["b", "=B2", "x"], "B3"),
        (["b", HEX[1], "=C2"], "C3"),
    ],
)
def test_a_formula_that_was_never_calculated_is_a_bad_row(add, stored, row, cell, result):
    content = workbook(row, result=result)
    assert f"cell {cell} has a formula that was never calculated" in add(content, status=1).err
    assert "skipped 1 bad row" in add(content, "--skip-bad").err
    assert [key for key, _, _ in stored()] == ["a", "d"]


@pytest.mark.parametrize(
    ("result", "value"),
    [
        ((' t="str"', "<v>text</v>"), "text"),
        ((' t="str"', "<v></v>"), None),
        (("", "<v>0</v>"), 0),
    ],
)
def test_a_calculated_formula_gives_its_result(add, stored, result, value):
    add(workbook(["b", HEX[1], "=C2"], result=result, recalculates=False))
    assert stored()[1] == ("b", CODES[1], {"note": value})


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?"])
def test_an_error_is_no_key_and_no_item(add, stored, error):
    content = workbook([error, HEX[1]], ["c", error], ["#7", HEX[2], error])
    assert f"cell A3 holds the error {error}" in add(content, status=1).err
    assert f"cell B4 holds the error {error}" in add(content, "--skip-bad").err
    assert [(key, payload["note"]) for key, _, payload in stored()] == [
        ("a", "first"),
        ("#7", error),
        ("d", "last"),
    ]


def test_text_that_only_resembles_an_error_is_a_key(add, stored):
    add(workbook(["#WOW!", HEX[1]]))
    assert [key for key, _, _ in stored()] == ["a", "#WOW!", "d"]


def test_reading_hides_no_warning_of_other_code(tmp_path, monkeypatch):
    (path := tmp_path / "in.xlsx").write_bytes(workbook())
    load_workbook = openpyxl.load_workbook

    def load_beside_other_code(*arguments, **options):
        warnings.warn("as from another thread", stacklevel=1)
        return load_workbook(*arguments, **options)

    monkeypatch.setattr(openpyxl, "load_workbook", load_beside_other_code)
    with hashstore.open(tmp_path / "s") as store, pytest.warns(UserWarning, match="another thread"):
        store.codes("i", 64).add_table(path)
