"""The oracle throughout is a string of zeros and ones, cut up with string operations."""

import base64
import itertools
import pickle
import random
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hashstore.errors import InputError
from hashstore.kinds.codes.forms import ItemError, as_codes, check_bits, pack_code, packed_chunks

WIDTHS = [1, 2, 3, 4, 7, 8, 9, 12, 16, 32, 42, 63, 64, 65, 128, 167, 256, 16383, 16384]
HEX = "9e3cc1f0f0c3e7c0"
CODE = bytes.fromhex(HEX)


class Column:
    """Converts like a pandas object, but iterates over labels as a DataFrame does."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __iter__(self):
        return iter(["abc"])


def sample(bits):
    rng = random.Random(bits)
    drawn = ["".join(rng.choices("01", k=bits)) for _ in range(4)]
    return [*drawn, "0" * bits, "1" * bits, "1".zfill(bits), "1".ljust(bits, "0")]


def packed(text, order=1):
    return bytes(int(text[at : at + 8].ljust(8, "0")[::order], 2) for at in range(0, len(text), 8))


def hexed(text):
    return f"{int(text, 2):x}".zfill((len(text) + 3) // 4)


def bools(text):
    return np.array([digit == "1" for digit in text])


def listed(rows):
    assert rows.dtype == np.uint8 and rows.ndim == 2 and rows.flags.c_contiguous
    return [row.tobytes() for row in rows]


SPELLINGS = {
    "hex": hexed,
    "upper": lambda text: hexed(text).upper(),
    "prefixed": lambda text: hex(int(text, 2)),
    "upper prefixed": lambda text: hex(int(text, 2)).upper(),
    "line": lambda text: f" {hexed(text)}\r\n",
    "numpy str": lambda text: np.str_(hexed(text)),
    "bit string": str,
    "integer": lambda text: int(text, 2),
    "bytes": packed,
    "bytearray": lambda text: bytearray(packed(text)),
    "memoryview": lambda text: memoryview(packed(text)),
    "uint8": lambda text: np.frombuffer(packed(text), np.uint8),
    "bools": bools,
    "bool list": lambda text: bools(text).tolist(),
    "int list": lambda text: [int(digit) for digit in text],
    "uint8 bits": lambda text: bools(text).astype(np.uint8),
    "hash object": lambda text: SimpleNamespace(hash=bools(text)),
}


@pytest.mark.parametrize("bits", WIDTHS)
def test_every_automatic_form_gives_the_same_code_alone_in_bulk_and_mixed(bits):
    texts = sample(bits)
    expected = [packed(text) for text in texts]
    for name, spell in SPELLINGS.items():
        items = [spell(text) for text in texts]
        assert [pack_code(item, bits) for item in items] == expected, name
        assert listed(as_codes(items, bits)) == expected, name
        assert listed(as_codes(iter(items), bits)) == expected, name
    mixed = [spell(texts[0]) for spell in SPELLINGS.values()]
    assert listed(as_codes(mixed, bits)) == [expected[0]] * len(mixed)


@pytest.mark.parametrize("bits", WIDTHS)
def test_array_batches_in_any_layout(bits):
    texts = sample(bits)
    expected = [packed(text) for text in texts]
    unpacked = np.array([bools(text) for text in texts])
    arrays = [
        np.array([list(code) for code in expected], np.uint8),
        np.array(expected),  # Reading its items would drop trailing zeros.
        np.array([hexed(text) for text in texts]),
        np.array([hexed(text) for text in texts], np.dtypes.StringDType()),
        np.array([int(text, 2) for text in texts], object),
        *(unpacked.astype(dtype) for dtype in (bool, np.uint8, np.int8, ">i4", np.int64, object)),
    ]
    if bits <= 64:
        numbers = np.array([int(text, 2) for text in texts], np.uint64)
        arrays += [numbers, numbers.astype(">u8"), numbers[:, None]]
    if bits <= 32:
        arrays += [numbers.astype(np.uint32), numbers.astype(np.int64)]
    if bits in (32, 64):
        arrays.append(numbers.astype(f"u{bits // 8}").view(f"i{bits // 8}"))
    if bits % 8 == 0:
        arrays.append(unpacked.reshape(len(texts), -1, 8))
    for array in arrays:
        for batch in (array, np.asfortranarray(array), np.ma.array(array), Column(array)):
            assert listed(as_codes(batch, bits)) == expected, array.dtype
        assert listed(as_codes(array[::-2], bits)) == expected[::-2], array.dtype


@pytest.mark.parametrize("bits", WIDTHS)
def test_named_forms_in_both_bit_orders(bits):
    texts = sample(bits)
    expected = [packed(text) for text in texts]
    for bitorder, order in [("big", 1), ("little", -1)]:
        raw = [packed(text, order) for text in texts]
        rows = np.array([list(code) for code in raw], np.uint8)
        hexes = [hexed(text) for text in texts] if order == 1 else [code.hex() for code in raw]
        for form, batch in [
            ("auto", raw),
            ("auto", rows),
            ("auto", texts),
            ("auto", [f"B'{text}'" for text in texts]),
            ("auto", np.array([bools(text) for text in texts])),
            ("hex", hexes),
            ("hex", [text.lstrip("0") or "0" for text in hexes]),
            ("hex", np.array(hexes, "S")),
            ("decimal", [str(Decimal(int(text, 16))) for text in hexes]),
            ("base64", [base64.b64encode(code).decode() for code in raw]),
            ("base64", [base64.urlsafe_b64encode(code).rstrip(b"=") for code in raw]),
            ("uint8", rows.tolist()),
            ("int8", rows.view(np.int8)),
            ("int8", rows.view(np.int8).tolist()),
            ("int8-offset", (rows.astype(int) - 128).astype(np.int8)),
            ("int8-offset", (rows.astype(int) - 128).tolist()),
        ]:
            assert listed(as_codes(batch, bits, form, bitorder=bitorder)) == expected, form


def test_one_code_as_its_producers_write_it():
    unsigned, signed = 11402201597170935744, -7044542476538615872
    square = np.unpackbits(np.frombuffer(CODE, np.uint8)).reshape(8, 8)
    scalars = [np.uint64(unsigned), np.int64(signed), np.array(signed), np.array(HEX)]
    for item in [unsigned, signed, *scalars, square, square > 0, np.asfortranarray(square)]:
        assert pack_code(item, 64) == CODE
    assert listed(as_codes([unsigned, signed, -1], 64)) == [CODE, CODE, b"\xff" * 8]
    assert listed(as_codes([str(unsigned), str(signed), signed], 64, "decimal")) == [CODE] * 3
    assert listed(as_codes(["njzB8PDD58A="], 64, "base64")) == [CODE]
    assert listed(as_codes([[30, -68, 65, 112, 112, 67, 103, 64]], 64, "int8-offset")) == [CODE]
    assert listed(as_codes([[-98, 60, -63, -16, -16, -61, -25, -64]], 64, "int8")) == [CODE]
    assert listed(as_codes(["793c830f0fc3e703"], 64, bitorder="little")) == [CODE]


def test_short_hex_is_padded_unless_it_looks_like_a_narrower_hash():
    assert pack_code("f", 64) == bytes(7) + b"\x0f"
    assert pack_code("f" * 60, 256) == bytes(2) + b"\xff" * 30
    assert pack_code("0x" + HEX, 256) == bytes(24) + CODE
    with pytest.raises(InputError, match="prefix 0x"):
        as_codes(["f" * 59], 256)


@pytest.mark.parametrize(
    ("item", "bits", "message"),
    [
        *[
            (text, 64, "hex digits")
            for text in ["", " ", "0x", "f_f", "+ff", "-ff", "0x0xff", "\u0661\u0662", "1.14E+19"]
        ],
        ("9e 3c c1f0f0c3e7", 64, "hex digits"),
        ("11402201597170935744", 64, 'form="decimal"'),
        ("0" * 63, 64, "exactly 64"),
        ("0" + HEX, 64, "got 17"),
        ("f" * 11, 42, "got one of 44"),
        ("1_1", 12, "hex digits"),
        ("\u0661" * 3, 12, "hex digits"),
        (1 << 64, 64, "got one of 65"),
        (1 << 42, 42, "got one of 43"),
        (1 << 167, 167, "got one of 168"),
        pytest.param(1 << 16384, 16384, "got one of 16385", id="huge"),
        pytest.param(-1 << 16384, 16384, "two's complement", id="huge negative"),
        (-1, 42, "two's complement"),
        (-1, 128, "two's complement"),
        (-(1 << 63) - 1, 64, "two's complement"),
        (-(1 << 31) - 1, 32, "two's complement"),
        (np.int32(-1), 64, "sign"),
        (True, 64, "got True"),
        (np.True_, 64, "single bool"),
        (None, 64, "got None"),
        (1.0, 64, "float"),
        (np.ma.masked, 64, "masked"),
        (CODE[:7], 64, "trailing zeros"),
        (HEX.encode(), 64, "decode it"),
        (b"\0\0\0\0\0\1", 42, "pad on the right"),
        (np.ones(6, np.uint8), 42, "pad on the right"),
        (np.zeros(8, np.int8), 64, "int8-offset"),
        (np.zeros(64), 64, "signs"),
        (np.zeros(63, bool), 64, "64 bools"),
        (np.full(64, -1), 64, "from -1 to -1"),
        (np.zeros(4, np.uint64), 256, "byte order"),
        (list(CODE), 64, 'form="uint8"'),
        ([[0, 1], [0]], 3, "expected one code"),
    ],
)
def test_what_is_not_a_code_is_refused_alone_and_within_any_batch(item, bits, message):
    with pytest.raises(InputError, match=message):
        pack_code(item, bits)
    for good in (0, hexed("0" * bits), packed("0" * bits)):
        with pytest.raises(ItemError, match=f"^item 2: .*{message}"):
            as_codes([good, good, item, good], bits)


@pytest.mark.parametrize(
    ("batch", "bits", "message"),
    [
        *[
            (one, 64, "single code in a list")
            for one in [HEX, CODE, bytearray(CODE), memoryview(CODE), 5, None, np.uint64(5)]
        ],
        ({"abc": HEX}, 64, "values()"),
        (np.arange(256) % 2, 256, "single code in a list"),
        (np.frombuffer(CODE, np.uint8), 64, "one row for each code"),
        (np.ones(64, bool), 64, "one row for each code"),
        (np.ones(3, np.uint8), 4, "one row for each code"),
        (np.eye(8, dtype=int), 64, "item 0"),
        (np.array([11402201597170935744, 1]), 64, "item 0: .*float"),
        (np.array([1, -1], np.int32), 64, "item 1: .*sign"),
        (np.array([1, 1 << 42]), 42, "item 1: .*43"),
        (np.array([[0, 0], [0, 1]], np.uint8), 9, "item 1: .*pad"),
        (np.zeros((2, 8), np.int8), 64, "int8-offset"),
        (np.array([HEX], "S"), 64, "decode it"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), 64, "item 2: .*masked"),
        (["f" * 15, "f" * 17], 64, "item 1"),
        (["f" * 14, "ff " + "f" * 15], 64, "item 1"),
        ([HEX + " " + HEX[:14], "f"], 64, "item 0"),
    ],
)
def test_what_is_not_a_batch_of_codes_is_refused(batch, bits, message):
    with pytest.raises(InputError, match=message):
        as_codes(batch, bits)


@pytest.mark.parametrize(
    ("form", "item"),
    [
        *[("hex", item) for item in [5, "0" * 64, "g"]],
        *[("decimal", item) for item in ["1_0", "1.0", "1E+19", "\u0661", "", "9" * 20, 1.0, True]],
        *[("base64", item) for item in ["njzB8PDD58", "njzB8PDD58A===", "njzB8PD!58A", None]],
        *[("int8", item) for item in [[128] * 8, [0] * 7, [0.0] * 8, [True] * 8, CODE]],
        ("int8-offset", np.zeros(8, np.uint8)),
        ("uint8", [-1] * 8),
    ],
)
def test_named_forms_refuse_anything_else(form, item):
    with pytest.raises(ItemError, match=r"^item 0"):
        as_codes([item], 64, form)


def test_wrong_arguments():
    for bits in (0, -1, 16385, True, 64.0, "64", None):
        with pytest.raises(InputError, match="from 1 to 16384"):
            check_bits(bits)
    assert type(check_bits(np.uint8(64))) is int
    with pytest.raises(InputError, match="int8-offset"):
        as_codes([], 64, "octal")
    with pytest.raises(InputError, match="bitorder"):
        as_codes([], 64, bitorder="middle")


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    st.sampled_from([1, 2, 3, 4, 8, 10, 12, 16]),
    st.lists(st.text("01fx -", max_size=5), min_size=1, max_size=3)
    | st.lists(st.text("01f", min_size=1, max_size=4), min_size=1, max_size=3)
    | st.lists(st.integers(-2, 300) | st.booleans(), min_size=1, max_size=3),
)
def test_a_batch_means_what_its_items_mean(bits, items):
    expected = []
    for position, item in enumerate(items):
        try:
            expected.append(pack_code(item, bits))
        except InputError as error:
            with pytest.raises(ItemError) as caught:
                as_codes(items, bits)
            assert (caught.value.position, caught.value.reason) == (position, str(error))
            return
    assert listed(as_codes(items, bits)) == expected


@pytest.mark.parametrize("container", [list, iter, np.array])
@pytest.mark.parametrize("rows", [700, 5000])
def test_chunks_keep_order_and_errors_count_from_the_start(container, rows):
    chunks = list(packed_chunks(container(list(range(10_000))), 16, rows))
    assert max(map(len, chunks)) == rows
    assert np.concatenate(chunks).view(">u2").ravel().tolist() == list(range(10_000))

    with pytest.raises(ItemError) as caught:
        list(packed_chunks(container([*range(9_500), -1]), 16, rows))
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.position == 9_500
    assert str(error) == f"item 9500: {error.reason}"


def test_a_stream_is_read_no_further_than_needed():
    endless = itertools.count()
    assert len(next(packed_chunks(endless, 64, 10))) == 10
    assert next(endless) == 10


def test_a_generator_may_reuse_its_buffer():
    def refill():
        buffer = np.zeros(2, np.uint8)
        for buffer[1] in range(3):
            yield buffer

    assert as_codes(refill(), 16).tolist() == [[0, 0], [0, 1], [0, 2]]


def test_chunks_share_a_packed_array_but_as_codes_copies():
    rows = np.zeros((10, 6), np.uint8)
    assert [np.shares_memory(chunk, rows) for chunk in packed_chunks(rows, 42, 4)] == [True] * 3
    assert not np.shares_memory(as_codes(rows, 42), rows)
    assert as_codes([HEX], 64).flags.writeable


@pytest.mark.parametrize("batch", [[], (), set(), np.array([]), np.empty((0, 3), "U1")])
def test_an_empty_batch_has_no_codes(batch):
    assert list(packed_chunks(batch, 42, 10)) == []
    assert as_codes(batch, 42).shape == (0, 6)


@pytest.mark.parametrize(
    "wrap", [memoryview, lambda buffer: np.frombuffer(buffer, np.uint8), "hash"]
)
def test_a_view_of_a_buffer_that_is_refilled_is_read_as_it_was_yielded(wrap):
    class Hash:
        def __init__(self, buffer):
            self.hash = np.frombuffer(buffer, np.uint8)

    def refilled():
        buffer = bytearray(2)
        for value in (3, 4, 5):
            buffer[0] = value
            yield Hash(buffer) if wrap == "hash" else wrap(buffer)

    assert as_codes(refilled(), 16).tolist() == [[3, 0], [4, 0], [5, 0]]
