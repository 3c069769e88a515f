"""Shrinks a grey picture to exactly the pixels that Pillow's Lanczos filter gives, but sooner.

Shrinking takes about a third of imagehash's time. Pillow narrows each row and then shortens each
column, using whole numbers as weights. Floats add whole numbers exactly while the sums are small
enough, so the rows can be narrowed by matrix products, which are faster. Each process first checks
on two trial pictures that the installed Pillow still gives the same pixels.
"""

import functools
import random
from typing import Any

import numpy as np

from hashstore.forking import load

# A new pixel draws on the old ones within this many new pixels' widths, on each side.
_LOBES = 3
# Pillow's weights are whole multiples of one over this.
_WEIGHT_SCALE = 1 << 22
# float32 is twice as fast as float64, but holds whole numbers exactly only up to this.
_EXACT_IN_FLOAT32 = 1 << 24
# To stay below that, each weight is split into a multiple of this number and a remainder.
_SPLIT = 128
# The picture is converted to floats in strips that fit in the processor's cache.
_PIXELS_PER_STRIP = 1 << 17
# A band is a run of new columns. They draw on much the same old columns, so one product makes all.
_COLUMNS_PER_BAND = 8
# Below this, working out the weights may take longer than it saves.
_FEWEST_PIXELS = 40_000
# Pillow 13 shortens the columns first if a picture loses twice as many rows as columns. That rounds
# differently, so pictures that come near it are left to Pillow.
_MOST_ROWS_LOST_PER_COLUMN = 1.85
# A wider picture has too many weights to keep.
_WIDEST = 20_000


def shrunk(grey: Any, width: int, height: int) -> Any:
    """The same as `grey.resize((width, height), LANCZOS)`, for a picture of mode "L"."""
    rows_first = 0 < grey.height - height <= _MOST_ROWS_LOST_PER_COLUMN * (grey.width - width)
    is_worthwhile = grey.width * grey.height >= _FEWEST_PIXELS and grey.width <= _WIDEST
    if rows_first and is_worthwhile and _agrees_with_pillow():
        grey = _narrowed(grey, width)
    return _resized(grey, width, height)


def _resized(grey: Any, width: int, height: int) -> Any:
    return grey.resize((width, height), load("PIL.Image").Resampling.LANCZOS)


@functools.cache
def _agrees_with_pillow() -> bool:
    """Tries a wide picture, and the tallest that `shrunk` would narrow itself."""
    generator = random.Random(0)
    for size in ((333, 100), (32 + 200, 32 + int(200 * _MOST_ROWS_LOST_PER_COLUMN))):
        grey = load("PIL.Image").frombytes("L", size, generator.randbytes(size[0] * size[1]))
        if _resized(_narrowed(grey, 32), 32, 32) != _resized(grey, 32, 32):
            return False
    return True


def _narrowed(grey: Any, width: int) -> Any:
    bands = _bands(grey.width, width)
    dtype = bands[0][2].dtype
    sums = np.empty((grey.height, 2 * width), dtype)
    rows = min(max(_PIXELS_PER_STRIP // grey.width, 1), grey.height)
    floats = np.empty((rows, grey.width), dtype)
    for top in range(0, grey.height, rows):
        strip = floats[: grey.height - top]
        pixels = grey.crop((0, top, grey.width, top + len(strip))).tobytes()
        strip[:] = np.frombuffer(pixels, np.uint8).reshape(strip.shape)
        for inputs, outputs, weights in bands:
            np.matmul(strip[:, inputs], weights, out=sums[top : top + rows, outputs])
    whole = sums.astype(np.int32)
    levels = (whole[:, ::2] * _SPLIT + whole[:, 1::2] + _WEIGHT_SCALE // 2) // _WEIGHT_SCALE
    return load("PIL.Image").fromarray(levels.clip(0, 255).astype(np.uint8))


@functools.lru_cache(maxsize=64)
def _bands(old_width: int, width: int) -> list[tuple[slice, slice, np.ndarray]]:
    """For each band: the old columns that it draws on, where its sums go, and its weights.

    A new column has two sums side by side, one for each part of its split weights.
    """
    starts, stops, weights = _weights(old_width, width)
    multiples = np.rint(weights / _SPLIT)
    parts = np.stack([multiples, weights - _SPLIT * multiples], axis=1).reshape(2 * width, -1)
    # In whatever order a sum is added up, it never passes its positive or its negative terms.
    greatest = 255 * (np.abs(parts).sum(axis=1) + np.abs(parts.sum(axis=1))).max() / 2
    parts = parts.astype(np.float32 if greatest <= _EXACT_IN_FLOAT32 else np.float64)
    bands = []
    for first in range(0, width, _COLUMNS_PER_BAND):
        stop = min(first + _COLUMNS_PER_BAND, width)
        inputs, outputs = slice(starts[first], stops[stop - 1]), slice(2 * first, 2 * stop)
        bands.append((inputs, outputs, np.ascontiguousarray(parts[outputs, inputs].T)))
    return bands


def _weights(old_width: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each new column's old columns start and stop, and its weight for every old column."""
    scale = old_width / width
    centres = (np.arange(width) + 0.5) * scale
    starts = np.maximum(centres - _LOBES * scale + 0.5, 0).astype(int)
    stops = np.minimum(centres + _LOBES * scale + 0.5, old_width).astype(int)
    columns = starts[:, None] + np.arange((stops - starts).max())
    offsets = (columns - centres[:, None] + 0.5) * (1 / scale)
    is_inside = (columns < stops[:, None]) & (np.abs(offsets) < _LOBES)
    shares = np.sinc(offsets) * np.sinc(offsets / _LOBES) * is_inside
    shares /= shares.cumsum(axis=1)[:, -1:]  # Summed from the left, to round as Pillow does.
    matrix = np.zeros((width, columns.max() + 1))
    whole = np.trunc(shares * _WEIGHT_SCALE + np.copysign(0.5, shares))
    np.put_along_axis(matrix, columns, whole, axis=1)
    return starts, stops, matrix
