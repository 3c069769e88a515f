"""Makes codes from text and from vectors.

Codes get stored, so what these functions give for an input must never change between releases.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise, repeat
from typing import Any, Self

import mmh3
import numpy as np
from numpy.typing import ArrayLike

from hashstore.codes.forms import check_bits, show
from hashstore.errors import InputError

__all__ = ["RandomProjection", "signs", "simhash"]

# Fixed ranges, because \w changes with the Unicode version and splits words at combining marks.
_SEPARATORS = r"\x00-\x2f\x3a-\x40\x5b-\x60\x7b-\xbf\u2000-\u206f\u3000-\u303f\ufeff"
_UNSPACED = (
    r"\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U0001f000-\U0003ffff"
)
_WORD = re.compile(f"[^{_SEPARATORS}{_UNSPACED}]+")
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
_DIGEST_BITS = 128
_VALUES_PER_STEP = 1 << 20


def simhash(text: str, bits: int = 64) -> int:
    """Charikar's SimHash of a text, as an unsigned integer: similar texts differ in few bits.

    Each distinct token and each distinct pair of neighbouring tokens has one vote on every bit.
    Case, spacing and common punctuation do not count. A text without tokens gives 0.
    """
    bits = check_bits(bits)
    if not isinstance(text, str):
        raise InputError(f"expected one text as str, got {show(text)}; decode bytes first")
    tokens = [token.encode("utf-8", "surrogatepass") for token in _tokens(text)]
    features = {*tokens, *map(b" ".join, pairwise(tokens))}
    code = 0
    for first in range(0, bits, _DIGEST_BITS):
        width = min(bits - first, _DIGEST_BITS)
        digests = b"".join(map(mmh3.mmh3_x64_128_digest, features, repeat(first)))
        rows = np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BITS // 8)
        votes = np.unpackbits(rows, axis=1, count=width).sum(axis=0, dtype=np.uint32)
        majority = np.packbits(votes > len(features) // 2).tobytes()
        code = code << width | int.from_bytes(majority) >> (-width & 7)
    return code


def _tokens(text: str) -> list[str]:
    """Words, and overlapping pairs of characters in scripts that put no spaces between words."""
    text = unicodedata.normalize("NFKC", text).casefold()
    if text.isascii():
        return _WORD.findall(text)
    tokens = []
    for number, piece in enumerate(_UNSPACED_RUN.split(text)):
        if number % 2:
            tokens += [piece[at : at + 2] for at in range(max(len(piece) - 1, 1))]
        else:
            tokens += _WORD.findall(piece)
    return tokens


def signs(vectors: ArrayLike) -> np.ndarray:
    """Packed codes with a bit for each dimension, set where the value is above zero.

    A matrix gives a row for each vector; a single vector gives a single row.
    """
    array = _as_vectors(vectors)
    dim = array.shape[-1]
    codes = np.empty((*array.shape[:-1], (dim + 7) // 8), np.uint8)
    for rows, block in _finite_blocks(array, dim):
        np.atleast_2d(codes)[rows] = np.packbits(block > 0, axis=1)
    return codes


class RandomProjection:
    """Codes whose Hamming distance estimates `bits * angle / pi` between two vectors.

    Each bit tells on which side of a random plane a vector lies. The planes follow from `dim`,
    `bits` and `seed` alone, and pass through `mean`, which is the origin until `fit` sets it.
    """

    def __init__(self, dim: int, bits: int, seed: int = 0) -> None:
        self.dim = _check_integer("dim", dim, 1, 2**31 - 1)
        self.bits = check_bits(bits)
        self.seed = _check_integer("seed", seed, 0, 2**32 - 1)
        self.mean = np.zeros(self.dim)
        # numpy keeps the stream of RandomState frozen; that of Generator may change.
        self._normals = np.random.RandomState(self.seed).standard_normal((self.bits, self.dim))

    def __repr__(self) -> str:
        return f"RandomProjection(dim={self.dim}, bits={self.bits}, seed={self.seed})"

    def fit(self, vectors: ArrayLike) -> Self:
        """Centres the planes on the mean of `vectors`, so that each bit splits them evenly."""
        array = np.atleast_2d(_as_vectors(vectors, self.dim))
        if not len(array):
            raise InputError("expected at least one vector to fit, got none")
        total = np.zeros(self.dim)
        for _, block in _finite_blocks(array, self.dim):
            total += block.sum(axis=0, dtype=np.float64)
        self.mean = total / len(array)
        return self

    def transform(self, vectors: ArrayLike) -> np.ndarray:
        """Packed codes: a row for each vector of a matrix, or a single row for a single vector."""
        array = _as_vectors(vectors, self.dim)
        codes = np.empty((*array.shape[:-1], (self.bits + 7) // 8), np.uint8)
        for rows, block in _finite_blocks(array, max(self.dim, self.bits)):
            sides = (block - self.mean) @ self._normals.T > 0
            np.atleast_2d(codes)[rows] = np.packbits(sides, axis=1)
        return codes


def _check_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_integer or not lowest <= value <= highest:
        raise InputError(
            f"expected {name} to be an integer from {lowest} to {highest}, got {show(value)}"
        )
    return int(value)


def _as_vectors(vectors: ArrayLike, dim: int | None = None) -> np.ndarray:
    expected = f"expected a vector of {dim or 'one or more'} real numbers, or a matrix of such rows"
    if isinstance(vectors, np.ma.MaskedArray) and np.ma.is_masked(vectors):
        raise InputError(f"{expected}, got masked values; fill or drop them first")
    try:
        array = np.asarray(vectors)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}, got {show(vectors)}: {error}") from None
    if (
        array.dtype.kind not in "biuf"
        or array.ndim not in (1, 2)
        or array.shape[-1] == 0
        or dim not in (None, array.shape[-1])
    ):
        raise InputError(f"{expected}, got {show(array if array.ndim else vectors)}")
    return array


def _finite_blocks(array: np.ndarray, values_per_row: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yields the rows a block at a time, so that temporaries stay small beside a huge matrix."""
    matrix = np.atleast_2d(array)
    step = max(_VALUES_PER_STEP // values_per_row, 1)
    for start in range(0, len(matrix), step):
        rows = slice(start, start + step)
        finite = np.isfinite(matrix[rows]).all(axis=1)
        if not finite.all():
            raise InputError(
                f"item {start + int(finite.argmin())}: expected finite numbers, "
                "got NaN or infinity; drop or repair that vector"
            )
        yield rows, matrix[rows]
