"""Keys, payloads, batches, transactions and errors, which every kind of index shares."""

import collections
import pickle
import subprocess
import sys
import threading

import hypothesis.strategies as st
import msgpack
import numpy as np
import pytest
from hypothesis import given

import hashstore
from hashstore import InputError
from hashstore.engine.rows import codec, key_input
from hashstore.engine.upkeep import merge_policy
from hashstore.engine.write import row_writer
from hashstore.kinds.codes import kind as code_kind


@pytest.fixture
def index(store):
    return store.codes("codes", 64)


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a batch stream in pieces of four codes."""
    monkeypatch.setattr(code_kind, "_BYTES_PER_PIECE", 32)


def test_an_empty_index_an_empty_batch_and_a_large_k_just_work(index):
    assert index.search(1) == index.search(1, radius=64, method="mih") == []
    assert index.search_many([1, 2]) == [[], []]
    assert index.search_many([]).to_arrays()[0].shape == (0, 0)
    assert index.add_many([]).tolist() == index.add_many(iter([]), [], []).tolist() == []
    assert (index.delete_many([]), index.delete("a"), 5 in index) == (0, False, False)
    assert list(index.records()) == list(index.pairs(3)) == index.groups(3) == []
    index.compact()
    assert index.info().key_type is None
    index.add(1, "a")
    assert index.search(0, k=1000) == [("a", 1, None)]


def test_an_emptied_index_of_str_keys_still_gives_object_arrays(index):
    index.delete(index.add(1, "a"))
    index.compact()
    # Repeated, because a process's first searches take another path than its later ones.
    assert {index.search(1).keys.dtype for _ in range(30)} == {np.dtype(object)}


def test_automatic_keys_go_on_from_the_largest_ever_held(index):
    assert index.add_many([1, 2]).tolist() == [0, 1]
    assert index.add(3, key=np.int16(100)) == 100
    index.delete(100)
    index.compact()
    assert index.add(4, key=-7) == -7
    assert index.add(5) == 101
    index.add_many([6, 7], [2**63 - 1, -(2**63)])
    with pytest.raises(InputError, match="automatic keys would pass"):
        index.add(8)
    assert list(index) == [0, 1, -7, 101, 2**63 - 1, -(2**63)]
    assert index.get(-(2**63)).item[-1] == 7


def test_automatic_keys_cost_nothing_a_row(index):
    index.add_many(np.arange(50))
    index.add(1, key=3, replace=True)
    for _ in range(20):
        index.add_many(np.arange(100))

    arrays = index._files.manifest().arrays
    assert {name: size for name, (size, _) in arrays.items() if name != "items"} == {
        "key-ranges": 48,
        "keys": 8,
    }


@pytest.mark.parametrize(
    ("keys", "payloads", "message"),
    [
        ([*range(1, 9), True], None, "item 8 is a bool"),
        ([*range(1, 9), 1.0], None, "item 8 is a float"),
        ([*range(1, 9), None], None, "item 8 is missing"),
        ([*range(1, 9), b"a"], None, "item 8 is a bytes"),
        ([*range(1, 9), "9"], None, "item 8 is the str '9'"),
        ([*range(1, 9), 2**63], None, "item 8 does not fit"),
        (np.array([*range(1, 9), 2**63], np.uint64), None, "item 8 does not fit"),
        (np.ones((9, 1), int), None, "one-dimensional"),
        ([*range(1, 9), 2], None, "key 2 of item 8 comes earlier"),
        ([*range(1, 9), 0], None, "key 0 of item 8 is already"),
        (range(1, 9), None, "8 keys for at least 9 items"),
        (range(1, 11), None, "more keys than the 9 items"),
        ("abcdefghi", None, "not a bare str"),
        (set(range(1, 10)), None, "must be in order"),
        (None, dict.fromkeys(range(9)), "must be in order"),
        (None, [None] * 8 + [{1}], "payload of item 8 .* set"),
        (None, [None] * 8 + [[2**64]], "payload of item 8 .* more than 64 bits"),
        (None, [None] * 8 + [np.array([None])], "payload of item 8"),
        (None, [None] * 8 + [collections.deque()], "payload of item 8"),
        (None, [None] * 8 + [memoryview(b"abcd")[::2]], "payload of item 8"),
        (None, [1] * 10, "more payloads than the 9 items"),
    ],
)
def test_a_bad_batch_names_its_item_and_leaves_nothing(
    index, small_pieces, keys, payloads, message
):
    index.add(5)
    size = index.info().size_bytes

    with pytest.raises(InputError, match=message):
        index.add_many(range(9), keys, payloads)

    # Windows cannot cut a mapped file, so there the bytes stay until they are written over.
    assert index.info().size_bytes == size or sys.platform == "win32"
    assert (list(index), index.add(6)) == ([0], 1)


def test_an_error_in_the_callers_iterator_reaches_the_caller_unchanged(index, small_pieces):
    def codes():
        yield from range(10)
        raise FileNotFoundError("theirs")

    with pytest.raises(FileNotFoundError, match="theirs") as raised:
        index.add_many(codes())
    assert not isinstance(raised.value, hashstore.Error)
    assert len(index) == 0


@pytest.mark.parametrize(("multi", "expected"), [(False, [10]), (True, [0, 2, 4, 6, 8, 10])])
def test_replace_across_the_pieces_of_a_batch(store, small_pieces, multi, expected):
    index = store.codes("codes", 8, multi=multi)
    index.add_many([200, 201], ["even", "other"])

    index.add_many(range(11), ["even", "odd"] * 5 + ["even"], replace=True)

    item = index.get("even").item
    assert [code[0] for code in (item if multi else [item])] == expected
    assert list(index) == (["other", "even", "odd"] if multi else ["other", "odd", "even"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 2.0}, "k must be"),
        ({"k": True}, "k must be"),
        ({"radius": -1}, "radius must be"),
        ({"radius": float("nan")}, "radius must be"),
        ({"radius": "3"}, "radius must be"),
        ({"recall": 0}, "recall must be"),
        ({"recall": 90}, "recall must be"),
        ({"method": "dbh"}, "method must be one of"),
        ({"method": "varlen"}, "needs a recall below 1"),
        ({"method": "varlen", "recall": 0.9}, "has none"),
        ({"among": "0"}, "among must be a collection"),
        ({"exclude": 0}, "exclude must be a collection"),
        ({"exclude": ["0"]}, "in exclude, the key of item 0 is the str"),
    ],
)
def test_bad_search_arguments(index, options, message):
    index.add(1)
    with pytest.raises(InputError, match=message):
        index.search(1, **options)
    with pytest.raises(InputError, match=message):
        index.search_many([1], **options)


@pytest.mark.filterwarnings("error")
def test_any_number_serves_as_a_radius(index):
    index.add_many([0, 1, 3])
    for radius, count in [
        (1.9, 2),
        (np.float32(1), 2),
        (np.uint8(1), 2),
        (float("inf"), 3),
        (10**400, 3),
    ]:
        assert len(index.search(0, radius=radius)) == count


def test_a_key_that_cannot_be_there_is_absent(index):
    index.add(1, key=1)
    for key in (2, "1", True, 1.0, None, 2**70, [1]):
        assert key not in index
        with pytest.raises(KeyError):
            index.get(key)


def test_string_keys_with_one_fingerprint_stay_apart(tmp_path, monkeypatch, tiny_segments):
    monkeypatch.setattr(key_input, "fingerprints", lambda texts: np.zeros(len(texts), np.int64))
    for module in (key_input, row_writer):
        monkeypatch.setattr(module, "fingerprint", lambda text: 0)
    keys = [f"key {number}" for number in range(30)]
    with hashstore.open(tmp_path / "store") as store:
        for multi in (False, True):
            index = store.codes(f"multi {multi}", 8, multi=multi)
            index.add_many(range(20), keys[:20], range(20))
            index.add_many(range(20, 30), keys[20:], range(20, 30))

            assert index.delete_many(["key 3", "absent"]) == 1
            assert [index.get(key).payload for key in keys[4:]] == list(range(4, 30))
            assert (index.add(1, "key 3"), index.delete("key 3"), "key 3" in index) == (
                "key 3",
                1,
                0,
            )
            assert index.search(0, among=["key 9"]).keys.tolist() == ["key 9"]


def test_a_long_transaction_finds_its_own_keys(index):
    keys = np.random.default_rng(0).permutation(400_000) * 3
    with index.transaction():
        for batch in np.array_split(keys, 40):
            index.add_many(batch, batch)
        with pytest.raises(hashstore.DuplicateKeyError):
            index.add_many(range(5000), [*range(-4999, 0), keys[123]])
        assert index.delete_many(keys[::2]) == 200_000
        assert index.get(keys[-1]).item == int(keys[-1]).to_bytes(8, "big")
    assert list(index) == keys[1::2].tolist()


def test_only_its_own_thread_sees_a_transaction(store, index):
    seen = []
    with index.transaction():
        index.add(1)
        other = threading.Thread(target=lambda: seen.append(len(index)))
        other.start()
        other.join()
        seen.append(len(store["codes"]))
        with pytest.raises(InputError, match="inside a transaction"):
            index.compact()
    assert seen == [0, 1]


def test_iteration_does_not_chase_what_the_loop_adds(index):
    index.add_many(np.arange(9000))
    seen = []
    with index.transaction():
        for key in index.keys():  # noqa: SIM118
            seen.append(key)
            if key % 10 == 0:
                index.add(0, key, replace=True)
    assert seen == list(range(9000))


SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.binary()
TEXT = st.text(st.characters())
HASHABLE = st.recursive(SCALARS | TEXT, lambda inner: st.lists(inner).map(tuple), max_leaves=4)
VALUES = st.recursive(
    HASHABLE,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(HASHABLE, inner),
    max_leaves=8,
)


@given(VALUES)
def test_a_value_comes_back_as_it_went_in(value):
    assert repr(codec.decode(codec.encode(value))) == repr(value)


def test_a_callers_own_extension_comes_back_and_makes_no_array_of_pointers():
    for data in (b"x", msgpack.packb(["|O", [1], b"12345678"])):
        assert codec.decode(codec.encode(msgpack.ExtType(105, data))) == (105, data)


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12, dtype=">f4").reshape(3, 4).T,
        np.zeros((0, 3), np.int8),
        np.array(5),
        np.array(["a", "bc"]),
        np.array(["2020-01-02"], "datetime64[D]"),
        np.array([(1, 2.5)], [("a", "i2"), ("b", "f8")]),
    ],
)
def test_arrays_keep_their_dtype_and_shape(index, array):
    key = index.add(1, payload={"array": array, "scalars": (np.float32(0.5), np.bool_(True))})

    payload = index.get(key).payload

    np.testing.assert_array_equal(payload["array"], array, strict=True)
    assert payload["array"].flags.writeable
    assert repr(payload["scalars"]) == "(0.5, True)"


def test_settings_persist_and_contradictions_give_both_values(store):
    store.codes("b", 42, multi=True)
    store.codes("a", 8)

    assert (store.codes("b").bits, store["b"].multi, store.names()) == (42, True, ["a", "b"])
    with pytest.raises(hashstore.SchemaError, match="bits=42, not bits=64"):
        store.codes("b", 64)
    with pytest.raises(hashstore.SchemaError, match="multi=True, not multi=False"):
        store.codes("b", multi=False)
    with pytest.raises(hashstore.SchemaError, match="holds codes, not vectors"):
        store.vectors("b", 4)
    for bits in (None, 0, 16_385, 64.0, True):
        with pytest.raises(InputError, match="bits"):
            store.codes("c", bits)
    with pytest.raises(KeyError):
        store["c"]
    assert "c" not in store


def test_a_closed_store_refuses_every_call(tmp_path):
    with hashstore.open(tmp_path / "store") as store:
        index = store.codes("codes", 8)
    for call in (store.names, index.info, index.compact, index.check, index.keys, index.tune):
        with pytest.raises(hashstore.ClosedError):
            call()
    for call in (index.add, index.search, index.get, index.delete, index.groups):
        with pytest.raises(hashstore.ClosedError):
            call(1)


def test_results_and_errors_survive_pickling(index):
    index.add(1, "a")
    with pytest.raises(InputError) as raised:
        index.add(1, 5)
    for value in (index.search(0), index.search_many([0]), index.info(), index.check()):
        assert pickle.loads(pickle.dumps(value)) == value
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_opening_and_counting_do_not_import_numba(store, index):
    index.add(1)
    script = (
        "import hashstore, sys\n"
        "print(len(hashstore.open(sys.argv[1])['codes']), 'numba' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, store.path], text=True)
    assert output.split() == ["1", "False"]


@pytest.mark.parametrize("batch", [500, 10_000, 1_000_000, 300_000_000])
def test_merging_keeps_segments_few_and_rebuilds_each_row_a_few_times(batch):
    sizes, tail, indexed = [], 0, 0
    for _ in range(min(4_000_000_000 // batch, 20_000)):
        tail += batch
        for allowed in (max(4 * batch, 100_000), 1 << 40):  # In the write, and in the background.
            while span := merge_policy.next_segment(sizes, tail, allowed):
                start, stop = span
                tail -= stop - sum(sizes)
                while sum(sizes) > start:
                    sizes.pop()
                assert sum(sizes) == start and stop - start <= min(allowed, 1 << 27)
                sizes.append(stop - start)
                indexed += sizes[-1]
        assert tail < merge_policy.LONGEST_TAIL

    assert len(sizes) <= 7 + 2 * sum(sizes) / (1 << 27)
    assert sum(sizes) > 1 << 27 or sizes[0] > 0.79 * sum(sizes)
    assert indexed <= 16 * sum(sizes)
