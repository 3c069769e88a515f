"""Whether a picture shows enough for its hash to mean something."""

import functools
from typing import Any

import numpy as np

_FREQUENCIES = 8
# A frequency counts if it moves the pixels by about a fifth of a grey level. Rounding does less.
_LEAST_STRENGTH = 0.05
# Of the 63 lowest frequencies, a flat colour has none, and stripes or a gradient have at most 7.
_FEWEST_FREQUENCIES = 12


def is_blank(small: Any) -> bool:
    """Whether a shrunk grey picture has so few frequencies that noise would decide its hash."""
    pixels = np.asarray(small, np.float64)
    strengths = _waves(small.height) @ pixels @ _waves(small.width).T
    strengths[0, 0] = 0  # This one is the mean grey.
    wanted = _FEWEST_FREQUENCIES * (strengths.size - 1) / (_FREQUENCIES**2 - 1)
    return bool(np.count_nonzero(np.abs(strengths) > _LEAST_STRENGTH) < wanted)


@functools.cache
def _waves(pixels: int) -> np.ndarray:
    frequencies = np.arange(min(_FREQUENCIES, pixels))
    return np.cos(np.outer(frequencies, np.arange(pixels) + 0.5) * (np.pi / pixels)) / pixels
