"""Codes straight from the libraries that make them must be as far apart as those libraries say."""

import sqlite3
from contextlib import closing

import cv2
import faiss
import imagehash
import numpy as np
import pdqhash
import pytest
from PIL import Image, ImageDraw, ImageFilter

import hashstore
from hashstore import as_codes, encode


@pytest.fixture(scope="module")
def images():
    """Pictures of random boxes, each followed by a blurred copy."""
    rng = np.random.default_rng(0)
    pictures = []
    for _ in range(6):
        picture = Image.new("RGB", (200, 200), tuple(rng.integers(0, 256, 3).tolist()))
        for _ in range(30):
            corner = rng.integers(0, 170, 2)
            box = [*corner.tolist(), *(corner + rng.integers(10, 60, 2)).tolist()]
            ImageDraw.Draw(picture).rectangle(box, tuple(rng.integers(0, 256, 3).tolist()))
        pictures += [picture, picture.filter(ImageFilter.GaussianBlur(2))]
    return pictures


@pytest.fixture
def distances(tmp_path):
    """The distance from each query to each stored code, as a new index reports it."""

    def between(queries, stored, bits):
        with hashstore.open(tmp_path / "producers.hs") as store:
            index = store.codes("codes", bits)
            index.add_many(stored)
            answers = [index.search(query, radius=bits) for query in queries]
            store.drop("codes")
        return [hits.distances[np.argsort(hits.keys)].tolist() for hits in answers]

    return between


@pytest.mark.parametrize(
    ("hasher", "bits"),
    [
        (imagehash.phash, 64),
        (imagehash.colorhash, 42),
        (lambda image: imagehash.dhash(image, hash_size=5), 25),
        (lambda image: imagehash.phash(image, hash_size=16), 256),
    ],
    ids=["phash", "colorhash", "dhash 5", "phash 16"],
)
def test_imagehash(images, distances, hasher, bits):
    hashes = [hasher(image) for image in images]
    expected = [[left - right for right in hashes] for left in hashes]
    strings = [str(found) for found in hashes]

    assert np.any(expected)
    assert distances(strings, hashes, bits) == expected
    assert distances(hashes, [int(text, 16) for text in strings], bits) == expected
    assert distances(hashes, np.array([found.hash for found in hashes]), bits) == expected


def test_pdq(images, distances):
    vectors = [pdqhash.compute(np.asarray(image))[0] for image in images]
    expected = [[int((left != right).sum()) for right in vectors] for left in vectors]
    strings = [f"{int(''.join(map(str, vector)), 2):064x}" for vector in vectors]

    assert distances(vectors, strings, 256) == expected
    assert distances(strings, np.array(vectors), 256) == expected


def test_orb_descriptors(images, distances):
    orb = cv2.ORB_create(nfeatures=30)
    sharp, blurred = (
        orb.detectAndCompute(np.asarray(image.convert("L")), None)[1] for image in images[:2]
    )
    expected = [[cv2.norm(left, right, cv2.NORM_HAMMING) for right in sharp] for left in blurred]

    assert len(sharp) > 5 and len(blurred) > 5
    assert distances(blurred, sharp, 256) == expected


def test_signed_integers_from_sqlite(images, distances):
    hashes = [imagehash.phash(image) for image in images]
    signed = [int.from_bytes(bytes.fromhex(str(found)), signed=True) for found in hashes]
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE photos (hash BIGINT)")
        database.executemany("INSERT INTO photos VALUES (?)", [(value,) for value in signed])
        rows = database.execute("SELECT hash FROM photos ORDER BY rowid").fetchall()
    column = [value for (value,) in rows]
    expected = [[left - right for right in hashes] for left in hashes]

    assert min(column) < 0
    assert distances(hashes, column, 64) == expected
    assert distances(column, np.array(rows), 64) == expected


def test_faiss_packs_the_first_bit_lowest():
    vectors = np.random.default_rng(0).normal(size=(5, 64)).astype(np.float32)
    theirs = faiss.IndexLSH(64, 64, False, False).sa_encode(vectors)

    assert np.array_equal(as_codes(theirs, 64, bitorder="little"), as_codes(vectors > 0, 64))


def test_our_own_encoders(distances):
    numbers = [encode.simhash(text, 100) for text in ("a b c", "a b d", "")]
    expected = [[(left ^ right).bit_count() for right in numbers] for left in numbers]
    assert distances(numbers, numbers, 100) == expected

    vectors = np.random.default_rng(0).normal(size=(5, 21))
    expected = (vectors[:, None] * vectors < 0).sum(axis=2).tolist()
    assert distances(map(encode.signs, vectors), encode.signs(vectors), 21) == expected
