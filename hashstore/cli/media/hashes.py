"""The bits that imagehash and pdqhash give for a picture, in less time where that is possible."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.cli.media.detail import is_blank
from hashstore.cli.media.formats import pillow
from hashstore.cli.media.shrinking import shrunk
from hashstore.io.dataframes import optional

LIBRARIES = {"phash": "imagehash", "dhash": "imagehash", "pdq": "pdqhash"}

# pHash first shrinks a picture to this many pixels across for each bit across the hash.
_PHASH_PIXELS_PER_BIT = 4
# Far more than rounding can change a frequency's strength, as a share of the greatest possible.
_ROUNDING_MARGIN = 1e-10
# PDQ takes its frequencies from a picture of this many pixels across.
PDQ_SIDE = 64
# PDQ's makers advise against comparing hashes of a lower quality.
LEAST_PDQ_QUALITY = 50
# A dHash with no more than this share of ones, or of zeros, is close to every other such hash.
_FEWEST_DHASH_BITS = 1 / 16


class Bits(NamedTuple):
    """A picture's hashes, a row for each, and whether it shows too little to tell it by them."""

    rows: np.ndarray
    is_featureless: bool


def library(name: str) -> Any:
    return optional(LIBRARIES[name], f"the encoder {name}")


def mode_for(name: str) -> str:
    """The Pillow mode that `bits_of` takes."""
    return "RGB" if name == "pdq" else "L"


def bits_of(name: str, bits: int, picture: Any) -> Bits:
    if name == "pdq":
        row, quality = library(name).compute(np.asarray(picture))
        return Bits(row[None], is_poor_for_pdq(picture, quality))
    side = math.isqrt(bits)
    return bits_of_shrunk(name, side, shrunk_for(name, side, picture))


def is_poor_for_pdq(picture: Any, quality: int) -> bool:
    """PDQ's quality counts edges, so it passes stripes, of which its hash holds nothing."""
    if quality < LEAST_PDQ_QUALITY:
        return True
    return is_blank(picture.resize((PDQ_SIDE, PDQ_SIDE), pillow().Resampling.NEAREST).convert("L"))


def shrunk_for(name: str, side: int, grey: Any) -> Any:
    """imagehash would shrink the picture to the same size itself, more slowly."""
    if name == "dhash":
        return shrunk(grey, side + 1, side)
    return shrunk(grey, *[_PHASH_PIXELS_PER_BIT * side] * 2)


def bits_of_shrunk(name: str, side: int, small: Any) -> Bits:
    if name == "phash":
        return Bits(_phash(small, side).reshape(1, -1), is_blank(small))
    row = library(name).dhash(small, side).hash.reshape(1, -1)
    ones = int(np.count_nonzero(row))
    return Bits(row, min(ones, row.size - ones) <= _FEWEST_DHASH_BITS * row.size or is_blank(small))


def strong_frequencies(stack: np.ndarray, side: int) -> np.ndarray:
    """pHash for a stack of shrunk pictures. Frequencies that tie at the median count as weak."""
    cosines = _cosines(side)
    strengths = (cosines @ stack.astype(np.float64) @ cosines.T).reshape(len(stack), -1)
    medians = np.sort(strengths)[:, (side * side - 1) // 2, None]
    return strengths > medians + _ROUNDING_MARGIN * 255 * stack[0].size


def _phash(small: Any, side: int) -> np.ndarray:
    """Which of a picture's lowest frequencies are stronger than their median.

    imagehash imports scipy for the cosine transform, which takes as long as hashing dozens of
    pictures. Two matrix products give the same transform, but for rounding. Rounding matters only
    if two frequencies tie at the median, as in a blank picture, and then imagehash decides.
    """
    cosines = _cosines(side)
    strengths = cosines @ np.asarray(small, np.float64) @ cosines.T
    middle = (strengths.size - 1) // 2
    below, above = np.sort(strengths, axis=None)[middle : middle + 2]
    if above - below > _ROUNDING_MARGIN * 255 * small.width * small.height:
        return strengths > below
    return library("phash").phash(small, side).hash


@functools.cache
def _cosines(side: int) -> np.ndarray:
    """The first rows of the matrix of the cosine transform that is known as DCT-II."""
    pixels = _PHASH_PIXELS_PER_BIT * side
    return np.cos(np.outer(np.arange(side), np.arange(pixels) + 0.5) * (np.pi / pixels))
