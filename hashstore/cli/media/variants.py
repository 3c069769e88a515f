"""The hashes of a picture in its eight turns and mirrorings, for little more than the cost of one.

Shrinking takes nearly all of a hash's time, so it is the shrunk picture that is turned.
"""

import math
from typing import Any

import numpy as np

from hashstore.cli.media import borders, hashes
from hashstore.cli.media.formats import pillow
from hashstore.cli.media.hashes import Bits

# A picture is first reduced by averaging, to no less than this many pixels across.
_REDUCED_SIDE = 192
_LEAST_SHARE_OF_CHANGES = 0.7


def bits_of(name: str, bits: int, picture: Any) -> Bits:
    """The plain hash, and then its variants."""
    grey = picture if picture.mode == "L" else picture.convert("L")
    whole = _turned(name, bits, picture, grey)
    if (box := borders.inside_of(grey)) is None:
        return whole
    part = _reduced(grey, box)
    if name == "pdq":  # It blurs and samples any other size itself, which takes longer.
        part = part.resize((hashes.PDQ_SIDE,) * 2, pillow().Resampling.HAMMING)
    inside = _turned(name, bits, part.convert(picture.mode), part)
    # A frame around nothing is no more of a picture than nothing is.
    is_featureless = whole.is_featureless or inside.is_featureless
    return Bits(np.concatenate([whole.rows, inside.rows]), is_featureless)


def _turned(name: str, bits: int, picture: Any, grey: Any) -> Bits:
    if name == "pdq":
        rows, quality = hashes.library(name).compute_dihedral(np.asarray(picture))
        return Bits(np.array(rows, bool), hashes.is_poor_for_pdq(picture, quality))
    side = math.isqrt(bits)
    small = hashes.shrunk_for(name, side, grey)
    plain, pixels = hashes.bits_of_shrunk(name, side, small), np.asarray(small)
    if name == "phash":
        rows = hashes.strong_frequencies(_mirrorings(pixels, pixels.T), side)
    else:  # Its pixels are not square, so the picture on its side has to be shrunk anew.
        tall = _reduced(grey, (0, 0, grey.width, grey.height)).resize(
            small.size[::-1], pillow().LANCZOS
        )
        stack = _mirrorings(pixels, np.asarray(tall).T)
        rows = stack[:, :, 1:] > stack[:, :, :-1]
    rows = rows.reshape(-1, bits)
    rows[0] = plain.rows[0]
    if name == "dhash":
        rows = rows[_are_telling(rows.reshape(2, -1, side, side))]
    return Bits(rows, plain.is_featureless)


def _are_telling(bits: np.ndarray) -> np.ndarray:
    """Which of dHash's variants to keep, given as those of the picture upright and on its side.

    Across a horizon every line has the same bits, as in most other landscapes. The four hashes that
    run along it are enough, since a turned copy has them too. The plain hash is always kept.
    """
    changes = np.count_nonzero(np.diff(bits, axis=2), axis=(1, 2, 3))
    return np.repeat(changes >= _LEAST_SHARE_OF_CHANGES * changes.max(), 4) | (np.arange(8) == 0)


def _mirrorings(upright: np.ndarray, on_its_side: np.ndarray) -> np.ndarray:
    flips = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [own[::down, ::across] for own in (upright, on_its_side) for down, across in flips]
    )


def _reduced(grey: Any, box: tuple[int, int, int, int]) -> Any:
    width, height = box[2] - box[0], box[3] - box[1]
    return grey.reduce((max(width // _REDUCED_SIDE, 1), max(height // _REDUCED_SIDE, 1)), box)
