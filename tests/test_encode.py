import random

import mmh3
import numpy as np
import pytest

from hashstore.encode import RandomProjection, signs, simhash
from hashstore.errors import InputError
from hashstore.kinds.codes.forms import as_codes


def simhash_by_the_manual(tokens, bits):
    features = set(tokens) | {f"{tokens[at]} {tokens[at + 1]}" for at in range(len(tokens) - 1)}
    code = 0
    for bit in range(bits):
        block, place = divmod(bit, 128)
        digests = [mmh3.hash_bytes(feature.encode(), 128 * block) for feature in features]
        ones = sum(digest[place // 8] >> (7 - place % 8) & 1 for digest in digests)
        code = 2 * code + (2 * ones > len(features))
    return code


@pytest.mark.parametrize("bits", [1, 42, 64, 128, 300])
@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("", ""),
        (" ?! ", ""),
        ("Word", "word"),
        ("To be, or NOT\nto be_2.", "to be or not to be 2"),
        ("Stra\u00dfe \u2014 cafe\u0301 \ufb01n", "strasse caf\u00e9 fin"),
        ("हिन्दी भाषा", "हिन्दी भाषा"),
        ("東京都に行く。abc猫", "東京 京都 都に に行 行く abc 猫"),
    ],
)
def test_simhash_follows_its_definition(text, tokens, bits):
    assert simhash(text, bits) == simhash_by_the_manual(tokens.split(), bits)


def test_simhash_never_changes():
    assert simhash("The quick brown fox jumps over the lazy dog") == 0x5C6620C18D44B772


@pytest.mark.parametrize(
    ("vocabulary", "space"),
    [([f"w{n}" for n in range(3000)], " "), ([chr(0x4E00 + n) for n in range(3000)], "")],
    ids=["spaced", "unspaced"],
)
def test_simhash_keeps_an_edit_near_and_another_text_far(vocabulary, space):
    rng = random.Random(0)
    for _ in range(20):
        words, others = rng.choices(vocabulary, k=200), rng.choices(vocabulary, k=200)
        code = simhash(space.join(words))
        words[100] = others[0]
        assert (code ^ simhash(space.join(words))).bit_count() <= 8
        assert (code ^ simhash(space.join(others))).bit_count() >= 16


def test_simhash_takes_any_text_at_any_width():
    assert as_codes([simhash("lone \ud800 surrogate", 16384)], 16384).any()
    for text, bits in [(b"bytes", 64), (["a"], 64), ("a", 0)]:
        with pytest.raises(InputError):
            simhash(text, bits)


def test_signs_sets_a_bit_for_each_positive_value():
    vector = [0.5, -1, 0, -0.0, 2, 1e-30, -3, 4, 5]
    assert signs(vector).tolist() == [0b10001101, 0b10000000]
    assert signs(np.empty((0, 9))).shape == (0, 2)
    many = np.random.default_rng(0).normal(size=(3000, 500))
    assert np.array_equal(np.unpackbits(as_codes(signs(many), 500), axis=1, count=500), many > 0)


def test_projection_distance_estimates_the_angle():
    angles = np.linspace(0, np.pi, 7)
    vectors = np.zeros((7, 20))
    vectors[:, 3], vectors[:, 11] = np.cos(angles), np.sin(angles)
    codes = RandomProjection(20, 4099).transform(vectors)
    distances = np.bitwise_count(as_codes(codes, 4099) ^ codes[0]).sum(axis=1)
    assert distances / 4099 * np.pi == pytest.approx(angles, abs=0.08)


def test_projection_planes_never_change():
    # RandomState(0) begins 1.76, 0.40, 0.98, 2.24, 1.87, -0.98, 0.95, -0.15.
    assert RandomProjection(2, 4).transform(np.eye(2)).tolist() == [[0b11110000], [0b11000000]]
    assert RandomProjection(2, 4, seed=1).transform([1, 0]).tolist() != [0b11110000]


def test_fit_balances_the_bits_of_offset_data():
    vectors = np.random.default_rng(0).integers(200, 256, (3000, 16), dtype=np.uint8)
    projection = RandomProjection(16, 512).fit(vectors)
    codes = projection.transform(vectors)
    assert np.unpackbits(codes, axis=1).mean(axis=0) == pytest.approx(0.5, abs=0.05)
    assert np.array_equal(projection.transform(vectors[-1]), codes[-1])


@pytest.mark.parametrize(
    "call", [signs, RandomProjection(2, 8).fit, RandomProjection(2, 8).transform]
)
def test_bad_vectors_are_refused(call):
    masked = np.ma.array([1, 2], mask=[0, 1])
    for vectors in (None, "ab", [], [1j, 2], [[1, 2], [3]], np.ones((2, 2, 2)), masked):
        with pytest.raises(InputError, match="expected a vector"):
            call(vectors)
    with pytest.raises(InputError, match=r"item 1: .*NaN"):
        call([[1, 2], [np.nan, 2]])


def test_bad_projection_settings_are_refused():
    for settings in [(0, 8), (2.0, 8), (2, 0), (2, 8, None), (2, 8, -1)]:
        with pytest.raises(InputError, match="integer from"):
            RandomProjection(*settings)
    with pytest.raises(InputError, match="vector of 2"):
        RandomProjection(2, 8).transform([1, 2, 3])
    with pytest.raises(InputError, match="at least one"):
        RandomProjection(2, 8).fit(np.empty((0, 2)))
