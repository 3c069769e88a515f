"""The bits that imagehash and pdqhash give for a picture, in less time where that is possible."""

import functools
import math
from typing import Any

import numpy as np

from hashstore.cli.media.shrinking import shrunk
from hashstore.io.dataframes import optional

LIBRARIES = {"phash": "imagehash", "dhash": "imagehash", "pdq": "pdqhash"}

# pHash first shrinks a picture to this many pixels across for each bit across the hash.
_PHASH_PIXELS_PER_BIT = 4
# Far more than rounding can change a frequency's strength, as a share of the greatest possible.
_ROUNDING_MARGIN = 1e-10


def library(name: str) -> Any:
    return optional(LIBRARIES[name], f"the encoder {name}")


def mode_for(name: str) -> str:
    """The Pillow mode that `bits_of` takes."""
    return "RGB" if name == "pdq" else "L"


def bits_of(name: str, bits: int, picture: Any) -> np.ndarray:
    if name == "pdq":
        return library(name).compute(np.asarray(picture))[0]
    side = math.isqrt(bits)
    # imagehash would shrink the picture to the same size itself, more slowly.
    if name == "dhash":
        return library(name).dhash(shrunk(picture, side + 1, side), side).hash
    return _phash(shrunk(picture, *[_PHASH_PIXELS_PER_BIT * side] * 2), side)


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
