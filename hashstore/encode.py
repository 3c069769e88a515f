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

from hashstore.errors import InputError
from hashstore.kernels.sets.structs import SEPARATORS, UNSPACED
from hashstore.kinds.codes.forms import check_bits, show

__all__ = ["RandomProjection", "signs", "simhash"]

_SEPARATORS, _UNSPACED = (
    "".join(rf"\U{low:08x}-\U{high:08x}" for low, high in ranges)
    for ranges in (SEPARATORS, UNSPACED)
)
_WORD = re.compile(f"[^{_SEPARATORS}{_UNSPACED}]+")
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
_DIGEST_BITS = 128
_VALUES_PER_STEP = 1 << 20


def simhash(text: str, bits: int = 64) -> int:
    """Charikar's SimHash of a text: similar texts get codes that differ in few bits.

    Each distinct word and each distinct pair of neighbouring words has one vote on every bit.
    Case, spacing and common punctuation do not count.

    Args:
        text: The text.
        bits: The width of the code.

    Returns:
        The code, as an unsigned integer. A text without words gives 0.

    Raises:
        InputError: `text` is not a `str`, or `bits` is out of range.

    Example:
        >>> hashstore.encode.simhash("Hello, world!") == hashstore.encode.simhash("hello world")
        True
    """
    bits = check_bits(bits)
    if not isinstance(text, str):
        raise InputError(f"expected one text as str, got {show(text)}; decode bytes first")
    tokens = [token.encode("utf-8", "surrogatepass") for token in words_of(text)]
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


def words_of(text: str) -> list[str]:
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
    """Make a code with a bit for each dimension of a vector, set where the value is above zero.

    Args:
        vectors: One vector, or a matrix with a row for each.

    Returns:
        Packed codes: one row of `uint8`, or a matrix of them.

    Raises:
        InputError: The values are not finite real numbers.

    Example:
        >>> hashstore.encode.signs([0.5, -1, 2, 0, 0, 0, 0, 3]).tolist()
        [161]
    """
    array = _as_vectors(vectors)
    dim = array.shape[-1]
    codes = np.empty((*array.shape[:-1], (dim + 7) // 8), np.uint8)
    for rows, block in _finite_blocks(array, dim):
        np.atleast_2d(codes)[rows] = np.packbits(block > 0, axis=1)
    return codes


class RandomProjection:
    """Makes codes whose Hamming distance estimates `bits * angle / pi` between two vectors.

    Each bit tells on which side of a random plane a vector lies. The planes follow from the
    arguments alone, and pass through `mean`, which is the origin until `fit` sets it.

    Args:
        dim: The length of a vector.
        bits: The width of a code.
        seed: Chooses the planes.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> projection = hashstore.encode.RandomProjection(dim=3, bits=64)
        >>> projection.transform(np.eye(3)).shape
        (3, 8)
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
        """Centre the planes on the mean of some vectors, so that each bit splits them evenly.

        Args:
            vectors: A matrix with a row for each vector. A sample will do.

        Returns:
            This projection.

        Raises:
            InputError: There is no vector, or one is not `dim` finite numbers.

        Example:
            >>> hashstore.encode.RandomProjection(2, 64).fit([[0, 2], [2, 4]]).mean.tolist()
            [1.0, 3.0]
        """
        array = np.atleast_2d(_as_vectors(vectors, self.dim))
        if not len(array):
            raise InputError("expected at least one vector to fit, got none")
        total = np.zeros(self.dim)
        for _, block in _finite_blocks(array, self.dim):
            total += block.sum(axis=0, dtype=np.float64)
        self.mean = total / len(array)
        return self

    def transform(self, vectors: ArrayLike) -> np.ndarray:
        """Make the codes of some vectors.

        Args:
            vectors: One vector, or a matrix with a row for each.

        Returns:
            Packed codes: one row of `uint8`, or a matrix of them.

        Raises:
            InputError: A vector is not `dim` finite numbers.

        Example:
            >>> hashstore.encode.RandomProjection(dim=2, bits=16).transform([1, 2]).shape
            (2,)
        """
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
