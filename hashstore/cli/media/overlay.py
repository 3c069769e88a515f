"""Lays one picture over another, turned, without its frame and to scale, to compare the two."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from hashstore.cli.media import borders
from hashstore.cli.media.formats import pillow

Box = tuple[float, float, float, float]

# The side of JPEG's blocks. The window keeps to their grid.
BLOCK = 8
_LARGEST_WINDOW, _SMALLEST_WINDOW = 768, 32
# Two pictures are lined up by sketches of this many pixels across.
_SKETCH_SIDE = 32
_LEAST_CORRELATION = 0.9


class Pixels:
    """A picture in grey, as it is stored. A JPEG has `steps`, its table of quantization."""

    def __init__(self, grey: Any, steps: np.ndarray | None) -> None:
        self.grey, self.steps = grey, steps
        self.whole: Box = (0, 0, grey.width, grey.height)
        boxes = filter(None, (self.whole, borders.inside_of(grey)))
        self.sketches: dict[Box, np.ndarray] = {box: _sketch(grey, box) for box in boxes}


class _Turn(NamedTuple):
    is_on_its_side: bool
    down: int
    across: int

    def of(self, pixels: np.ndarray) -> np.ndarray:
        return (pixels.T if self.is_on_its_side else pixels)[:: self.down, :: self.across]


_TURNS = [_Turn(*turn) for turn in itertools.product((False, True), (1, -1), (1, -1))]


class Overlay:
    """`upper` over the whole of `lower`, seen through a window in the middle."""

    def __init__(self, upper: Pixels, lower: Pixels) -> None:
        self.upper, self.lower = upper, lower
        correlations = {
            (box, turn): float(np.vdot(turn.of(sketch), lower.sketches[lower.whole]))
            for box, sketch in upper.sketches.items()
            for turn in _TURNS
        }
        self._box, self._turn = best = max(correlations, key=correlations.__getitem__)
        self.has_frame = self._box != upper.whole
        left, top, right, bottom = self._box
        # How many of the upper picture's pixels span one of the lower's.
        self.scale = float(((right - left) * (bottom - top) / np.prod(lower.grey.size)) ** 0.5)
        width, height = (min(side, _LARGEST_WINDOW) // BLOCK * BLOCK for side in lower.grey.size)
        left = (lower.grey.width - width) // (2 * BLOCK) * BLOCK
        top = (lower.grey.height - height) // (2 * BLOCK) * BLOCK
        self._window = (left, top, left + width, top + height)
        # If only the lower has a frame, the upper belongs on the part inside, and not on the whole.
        inside = [sketch for box, sketch in lower.sketches.items() if box != lower.whole]
        whole = self._turn.of(upper.sketches[upper.whole])
        rivals = [float(np.vdot(whole, sketch)) for sketch in inside]
        is_alike = correlations[best] >= max([_LEAST_CORRELATION, *rivals])
        self.fits = is_alike and min(width, height) >= _SMALLEST_WINDOW

    @property
    def upper_steps(self) -> np.ndarray | None:
        """Turned as the picture is."""
        steps = self.upper.steps
        return steps.T if steps is not None and self._turn.is_on_its_side else steps

    def lower_part(self) -> np.ndarray:
        return np.asarray(self.lower.grey.crop(self._window))

    def upper_part(self, zoom: float = 1.0) -> np.ndarray:
        """With `zoom` pixels across for each of the lower part's."""
        corners = np.reshape(self._window, (2, 2))
        size = np.rint((corners[1] - corners[0]) * zoom).astype(int)
        shares = corners / self.lower.grey.size
        is_flipped = np.array([self._turn.across, self._turn.down]) < 0
        shares = np.where(is_flipped, 1 - shares[::-1], shares)
        if self._turn.is_on_its_side:
            shares, size = shares[:, ::-1], size[::-1]
        start, stop = np.reshape(self._box, (2, 2))
        box = (start + shares * (stop - start)).ravel().tolist()
        part = self.upper.grey.resize(tuple(size.tolist()), pillow().Resampling.LANCZOS, tuple(box))
        return self._turn.of(np.asarray(part))


def _sketch(grey: Any, box: Box) -> np.ndarray:
    small = grey.resize((_SKETCH_SIDE,) * 2, pillow().Resampling.BOX, box, reducing_gap=4)
    pixels = np.asarray(small, np.float64)
    pixels -= pixels.mean()
    return pixels / (np.linalg.norm(pixels) or 1)
