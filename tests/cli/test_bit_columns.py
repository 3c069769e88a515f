"""A table may have a column for each bit of a code, as chemists' fingerprints often do."""

import numpy as np
import pandas as pd
import pytest

import hashstore

KEYS = ["a", "b", "c", "d", "e"]


def fingerprints(bits):
    rows = np.random.default_rng(bits).integers(0, 2, (len(KEYS), bits))
    return pd.DataFrame(rows, pd.Index(KEYS, name="id")).add_prefix("FP_")


def bits_of(records, bits):
    """Each code as its row of bits, first bit first."""
    codes = hashstore.as_codes([code for _, code, _ in records], bits)
    return np.unpackbits(codes, axis=1)[:, :bits].tolist()


@pytest.mark.parametrize("dtype", [int, bool])
@pytest.mark.parametrize("bits", [16, 166])
def test_a_range_of_columns_is_one_code(add, cli, stored, bits, dtype):
    frame, span = fingerprints(bits), f"FP_0:FP_{bits - 1}"
    text = frame.astype(dtype).assign(active=[1, 0, 0, 1, 1]).to_csv()
    assert f"give --code-column {span} if" in add(text, status=1).err
    add(text, "--code-column", span)
    assert bits_of(stored(), bits) == frame.values.tolist()
    assert [list(payload) for _, _, payload in stored()] == [["active"]] * 5
    found = cli("search", "s", "i", "--queries", "in.csv", "-k", "1").rows
    assert found == [[key, key, "0"] for key in KEYS]


def test_named_as_a_vector_they_are_one(add, stored):
    add(fingerprints(16).to_csv(), "--vector-column", "FP_0:FP_15")
    assert [vector.tolist() for _, vector, _ in stored()] == fingerprints(16).values.tolist()


@pytest.mark.parametrize("spelled", ["%d", "%.1f", "%.18e"])
def test_as_many_columns_as_the_index_has_bits_need_no_name(add, stored, spelled):
    add(fingerprints(16).astype(float).to_csv(float_format=spelled), "--bits", "16")
    assert bits_of(stored(), 16) == fingerprints(16).values.tolist()


def test_columns_out_of_order_are_not_taken_without_asking(add):
    text = fingerprints(16).sort_index(axis=1).to_csv()
    assert "--code-column FP_0:FP_9" in add(text, "--bits", "16", status=1).err


@pytest.mark.parametrize("flags", [[], ["--bits", "16"]])
def test_one_bit_is_not_stored_as_the_code(add, flags):
    message = add(fingerprints(16).to_csv(), "--code-column", "FP_0", *flags, status=1).err
    assert "give --code-column FP_0:FP_15" in message


@pytest.mark.parametrize("odd", ["2", "", "#DIV/0!"])
def test_an_odd_cell_is_a_bad_row_and_its_column_stays(add, stored, odd):
    frame = fingerprints(16).astype(str)
    frame.loc["b", "FP_0"] = odd
    assert "--code-column FP_0:FP_15" in add(frame.to_csv(), status=1).err
    message = add(frame.to_csv(), "--bits", "16", "--skip-bad").err
    assert f"line 3: expected 0 or 1 in column 'FP_0', found {odd!r}" in message
    assert bits_of(stored(), 16) == fingerprints(16).drop("b").values.tolist()


def test_a_few_flags_are_no_code(add, stored):
    add("doc_id,seen1,seen2\nce14abeeabb8e5a8,0,1\n83ec603f7806adc1,1,1\n")
    assert [code.hex() for _, code, _ in stored()] == ["ce14abeeabb8e5a8", "83ec603f7806adc1"]


@pytest.mark.parametrize("dtype", [np.uint8, bool, float, "Int64"])
@pytest.mark.parametrize("bits", [4, 166])
def test_add_table_takes_a_list_of_columns(tmp_path, bits, dtype):
    frame = fingerprints(bits)
    with hashstore.open(tmp_path) as store:
        index, expected = store.codes("i", bits), store.codes("expected", bits)
        with pytest.raises(hashstore.InputError, match=f"each of the {bits} bits"):
            index.add_table(frame, item=frame.columns[1:])
        index.add_table(frame.astype(dtype), item=frame.columns[::-1])
        expected.add_many(frame.values[:, ::-1].astype(bool), KEYS)
        assert list(index.records()) == list(expected.records())
