import hashlib
import itertools
import pickle

import mmh3
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sets.reference import answer, nearest, shingles

import hashstore
from hashstore import InputError
from hashstore.encode import words_of
from hashstore.kernels.sets.structs import SEPARATORS, UNSPACED
from hashstore.kinds.sets.forms import LARGEST_ITEM, form_of

TEXTS = [
    "The quick brown fox jumps over the lazy dog.",
    "the QUICK brown fox -- jumps over a lazy dog",
    "\uff34\uff48\uff45 quick Stra\u00dfe, caf\u00e9 \ufb01n",
    "the quick STRASSE cafe\u0301 fin",
    "今天天气很好我们去公园散步",
    "今天天气很好。我们去商店 shopping吧",
    "วันนี้อากาศดีมากเราไปเดินเล่น",
    "วันนี้อากาศดีมาก",
    "猫",
    "fox",
    "a b " * 500,
    "lone \ud800 surrogate \x00 \U0001f600\U0001f601\U0001f602",
]
SPLITS = [{"words": 1}, {"words": 2}, {"words": 5}, {"characters": 1}, {"characters": 4}]


def hashes(item, words=None, characters=None):
    return set(np.frombuffer(form_of(words, characters).one(item, "item")[0][4:], "<i8").tolist())


@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_a_text_stands_for_its_shingles_and_comes_back_as_given(store, split):
    index = store.sets("texts", **split)
    index.add_many(TEXTS)
    stored = {key: shingles(text, **split) for key, text in enumerate(TEXTS)}

    for key, text in enumerate(TEXTS):
        assert index.get(key).item == text
        assert answer(index.search(text, radius=1)) == nearest(stored, stored[key])


EDGES = [chr(max(edge + d, 0)) for own in SEPARATORS + UNSPACED for edge in own for d in (-1, 0, 1)]


@settings(max_examples=300)
@given(st.text(st.sampled_from([*EDGES, *"aB 猫犬"]) | st.characters(), max_size=12))
def test_words_are_those_of_simhash(text):
    words = words_of(text)
    if not words:
        with pytest.raises(InputError, match="has no words"):
            hashes(text, words=1)
        return
    assert len(hashes(text, words=1)) == len(set(words))
    assert len(hashes(text, words=2)) == len(shingles(text, words=2))
    if words_of(" ".join(words)) == words:
        assert hashes(text, words=3) == hashes(" ".join(words), words=3)


def fold(values):
    state = 0x243F6A8885A308D3
    for value in values:
        product = (state ^ value) * 0x5851F42D4C957F2D % 2**64
        state = product ^ product >> 32
    return state


def hash_of_run(values):
    value = fold(values)
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return int.from_bytes((value ^ value >> 31).to_bytes(8), signed=True)


def test_hashes_are_those_that_the_format_describes():
    marks = {"start": 0x110000, "end": 0x110001}

    for text in TEXTS:
        assert hashes(text, words=3) == {
            hash_of_run(fold(map(ord, word)) for word in run) for run in shingles(text, words=3)
        }
        assert hashes(text, characters=3) == {
            hash_of_run(marks.get(own) or ord(own) for own in run)
            for run in shingles(text, characters=3)
        }
    assert hashes(["a", b"b", 12]) == {
        mmh3.hash64(data, seed)[0] for seed, data in enumerate([b"a", b"b", b"12"])
    }


def test_what_an_item_becomes_never_changes():
    found = [sorted(hashes(text, **split)) for split in SPLITS for text in TEXTS]
    found.append(sorted(hashes(["a", "\ud800", b"a", 0, -(2**63), 2**64 - 1])))

    assert hashlib.sha256(repr(found).encode()).hexdigest()[:16] == "3bb8ba682c5bb8eb"


def test_members_keep_their_types_in_any_collection(store):
    index = store.sets("sets")
    index.add_many([[1, "1", b"1", 1], np.array([1, 2]), iter([np.str_("1"), np.uint8(7)])])

    assert [item for _, item, _ in index.records()] == [{1, "1", b"1"}, {1, 2}, {"1", 7}]
    assert type(index.get(0).item) is frozenset
    assert answer(index.search({1})) == [(1, 0.5), (0, 2 / 3)]
    assert answer(pickle.loads(pickle.dumps(index)).search((b"1",))) == [(0, 2 / 3)]


@pytest.mark.parametrize(
    ("split", "item", "cause"),
    [
        ({}, "some text", "words= or characters="),
        ({}, b"bytes", "must be a collection"),
        ({}, None, "must be a collection"),
        ({}, [], "is empty"),
        ({}, [1.5], "member that is float"),
        ({}, [True], "member that is bool"),
        ({}, np.array([3], "datetime64[ns]"), "member that is datetime64"),
        ({}, [np.timedelta64(3, "ns")], "member that is timedelta64"),
        ({}, [2**64], "over 64 bits"),
        ({}, {"a": 2}, "values would be lost"),
        ({}, range(10**15), "limit of 10,000,000 members"),
        ({}, range(10**30), "limit of 10,000,000 members"),
        ({}, itertools.repeat(1), "limit of 10,000,000 members"),
        ({"words": 2}, "", "has no words"),
        ({"words": 2}, " ... ", "has no words"),
        ({"characters": 2}, " ", "has no words"),
        ({"words": 2}, b"bytes", "decode it"),
        ({"words": 2}, ["a", "b"], "must be a text"),
        ({"words": 2}, "a" * (LARGEST_ITEM + 1), "limit of 10,000,000 characters"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_item_is_named_and_nothing_is_stored(store, split, item, cause):
    index, good = store.sets("sets", **split), "good" if split else ["good"]

    with pytest.raises(InputError, match=f"item 40 .*{cause}"):
        index.add_many([*[good] * 40, item])
    with pytest.raises(InputError, match=f"the query .*{cause}"):
        index.search(item)

    assert len(index) == 0


def test_settings_are_checked_and_remembered(store):
    store.sets("pages", words=np.int64(5))

    assert (store.sets("pages").words, store["pages"].characters) == (5, None)
    assert store["pages"].info().settings == {"words": 5}
    with pytest.raises(hashstore.SchemaError, match="characters=None, not characters=3"):
        store.sets("pages", characters=3)
    for bad in ({"words": 0}, {"words": True}, {"characters": 129}, {"words": 1, "characters": 1}):
        with pytest.raises(InputError, match=r"words|characters"):
            store.sets("other", **bad)
    with pytest.raises(InputError, match="'jaccard' or 'containment', not 'dice'"):
        store["pages"].search("text", measure="dice")
    with pytest.raises(InputError, match="only for sets"):
        store.codes("codes", 8).search(0, measure="containment")


@pytest.mark.parametrize(
    ("split", "items"),
    [
        ({"words": 2}, ["one two", "123", "[1, 2]", "=1+1"]),
        ({}, [{"a", "b"}, {"1"}]),
        ({}, [{1, 2}, {3}]),
        ({}, [{1, "1", b"1"}, {"x"}]),
    ],
)
def test_a_table_of_an_index_can_be_added_to_another(store, split, items):
    pytest.importorskip("pyarrow")
    pytest.importorskip("pandas")
    index = store.sets("first", **split)
    index.add_many(items, payloads=[{"n": n} for n in range(len(items))])

    for name, table in {"arrow": index.to_arrow(), "pandas": index.to_pandas()}.items():
        copy = store.sets(name, **split)
        copy.add_table(table)
        assert list(copy.records()) == list(index.records())


def test_generators_of_members_are_read_before_the_next_item_is_asked_for(store):
    index, words = store.sets("sets"), [f"word {n * n}" for n in range(50)]
    expected = [{word[at : at + 2] for at in range(len(word) - 1)} for word in words]

    def bigrams():
        return ((word[at : at + 2] for at in range(len(word) - 1)) for word in words)

    index.add_many(bigrams())

    assert [record.item for record in index.records()] == expected
    assert index.search_many(bigrams(), 1).keys.tolist() == list(map(expected.index, expected))
    with pytest.raises(InputError, match="item 50 is empty"):
        index.add_many(itertools.chain(bigrams(), [iter([])]))


def test_a_data_frame_is_never_read_as_its_column_labels(store):
    frame, index = pytest.importorskip("pandas").DataFrame({"tag": ["a", "b"]}), store.sets("sets")

    with pytest.raises(InputError, match="give one of its columns"):
        index.add(frame)

    assert index.get(index.add(frame["tag"])).item == {"a", "b"}
