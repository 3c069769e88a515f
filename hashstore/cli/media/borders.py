"""Finds a plain border around a picture: a frame, or the bars of a letterbox."""

from typing import Any, NamedTuple

import numpy as np

from hashstore.cli.media.formats import pillow

# Each line of pixels is judged by this many, from its middle half. Its ends may lie in a frame.
_SAMPLES = 48
# A line is plain if it strays from the border's grey by at most this many levels, on average.
_MOST_STRAY = 2.0
# JPEG smears an edge over its block, so the true edge may lie this far past the last plain line.
_SMEAR = 8
# At a border's edge, most pixels of the line change by this many levels. A sky or a shape on a
# plain ground has no such edge.
_LEAST_STEP = 5
# With less than this share of its width or height left, a picture is a mark on a plain ground.
_LEAST_SHARE_INSIDE = 0.2


class _Margin(NamedTuple):
    thickness: int
    ends_sharply: bool


def inside_of(grey: Any) -> tuple[int, int, int, int] | None:
    """The box within the border of a picture of mode "L", or None if it has no border."""
    width, height = grey.size
    nearest = pillow().Resampling.NEAREST
    rows = grey.resize((_SAMPLES, height), nearest, (width / 4, 0, width * 3 / 4, height))
    columns = grey.resize((width, _SAMPLES), nearest, (0, height / 4, width, height * 3 / 4))
    (top, bottom), (left, right) = _span(np.asarray(rows)), _span(np.asarray(columns).T)
    box = (left, top, right, bottom)
    return None if box == (0, 0, width, height) else box


def _span(lines: np.ndarray) -> tuple[int, int]:
    """Where the lines that lie between the two margins start and stop."""
    margins = (_margin(lines), _margin(lines[::-1]))
    sharp = max((margin.thickness for margin in margins if margin.ends_sharply), default=0)
    # A black bar may run into a night sky. It is then taken to be as thick as the opposite one.
    first, last = (min(margin.thickness, sharp) for margin in margins)
    if len(lines) - first - last < _LEAST_SHARE_INSIDE * len(lines):
        return 0, len(lines)
    return first, len(lines) - last


def _margin(lines: np.ndarray) -> _Margin:
    outermost = lines[0].tolist()
    if max(outermost) - min(outermost) > 8 * _MOST_STRAY:  # Most pictures end here, and quickly.
        return _Margin(0, False)
    levels = lines.astype(np.int16)
    is_plain = np.abs(levels - sorted(outermost)[_SAMPLES // 2]).mean(axis=1) <= _MOST_STRAY
    plain = int(is_plain.argmin())
    if not plain:
        return _Margin(0, False)
    steps = np.abs(np.diff(levels[plain - 1 : plain + _SMEAR], axis=0)).sum(axis=1)
    edge = plain + int(steps.argmax())
    # Resizing spreads an edge over a few lines.
    across = np.abs(levels[min(edge + 1, len(levels) - 1)] - levels[max(edge - 2, 0)])
    is_sharp = np.count_nonzero(across >= _LEAST_STEP) > _SAMPLES // 2
    return _Margin(edge if is_sharp else plain, bool(is_sharp))
