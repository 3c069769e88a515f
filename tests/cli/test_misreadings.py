"""Cells that spreadsheets and pandas write in place of plain numbers and keys."""

import pytest
from table_files import HEX, table


@pytest.mark.parametrize(
    "text",
    [
        "id,v0,v1\na,(1.5E+00),(2.5E-01)\nb,(3.5E+00),5.0E-01\n",
        "id,v0,v1\na,( 1.5),( 0.25 )\nb,( 3.5),0.5\n",
        "id;v0;v1\na;(1,5);(0,25)\nb;(3,5);0,5\n",
    ],
)
def test_a_number_in_brackets_keeps_its_sign(add, stored, text):
    add(text)
    assert [vector.tolist() for _, vector, _ in stored()] == [[-1.5, -0.25], [-3.5, 0.5]]


def test_a_number_in_brackets_within_a_list_is_refused(add):
    text = 'id,vector\na,"[(1.5e-3), 0.5]"\n'
    assert "may mean a negative number" in add(text, status=1).err


def test_years_in_brackets_are_no_dimension_without_asking(add, stored):
    text = "title,year,x,y\nAlien,(1979),0.25,0.5\nHeat,(1995),0.75,1.5\n"
    assert "--vector-column x:y" in add(text, status=1).err
    add(text, "--vector-column", "x:y")
    assert stored()[0][2] == {"year": "(1979)"}


@pytest.mark.parametrize("keys", [["a", "#WOW!"], [11, 12]])
def test_a_spreadsheets_error_is_no_key(add, stored, keys):
    text = table([keys[0], "#N/A", "#REF!", keys[1]], HEX, header="id,hash")
    assert "line 3: the key is missing" in add(text, status=1).err
    add(text, "--skip-bad")
    assert [key for key, _, _ in stored()] == keys


def test_integer_keys_that_pandas_made_floats(add, cli, stored):
    text = table(["11.0", "", "13.0", "-14.0"], HEX, header="id,hash")
    add(text, "--skip-bad", "--key-type", "int")
    assert [key for key, _, _ in stored()] == [11, 13, -14]
    assert "--key-type int" in cli("add", "s", "texts", "in.csv", "--skip-bad").err
    assert [key for key, _, _ in stored("texts")] == ["11.0", "13.0", "-14.0"]


@pytest.mark.parametrize("key", ["11.5", "011.0", "9007199254740992.0"])
def test_a_fraction_or_a_rounded_number_is_no_integer_key(add, key):
    text = table([1, key, 3, 4], HEX, header="id,hash")
    assert "is not a plain integer" in add(text, "--key-type", "int", status=1).err
