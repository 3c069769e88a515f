"""Turns vectors into the compact codes of a graph; `kernels.graph.structs` has their layout.

A slot holds a digit of one principal axis. An axis with much variance may get a second slot, for a
finer digit, where that lowers the error more than another axis would.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.kernels.graph.structs import (
    LARGEST_COORDINATE,
    LINE_SLOTS,
    LINE_WORDS,
    MIDDLE_DIGIT,
    MOST_LINES,
    TRAILER_WORDS,
)
from hashstore.kinds.vectors.axes import Axes
from hashstore.kinds.vectors.space import Space

# The best step for sixteen levels of a normal variable, in standard deviations, with a little room.
_STEP = 0.36
# An axis with two digits can afford a wider range.
_WIDER = 1.4
# A second digit is worth as much as the first of an axis with this share of the variance.
_SECOND_DIGIT_WORTH = 0.1
# Axes with less than this share of the first's variance hold only rounding.
_NEGLIGIBLE = 1e-8
_ONE_LINE_DIMENSIONS = 56
_LARGEST_STRETCH = 4


class Coder(NamedTuple):
    """`weights` has a column for each slot: its direction, times the size of its digit.

    `seconds` pairs the slot of a second digit with that of the first. Coordinates are taken from
    `mean`, and multiplied by `scale`. `length` is a usual vector's own.
    """

    mean: np.ndarray
    weights: np.ndarray
    seconds: np.ndarray
    scale: float
    length: float

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator) -> Coder:
        lengths = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        # A few huge vectors would take all the axes.
        points = points[lengths <= 4 * np.quantile(lengths, 0.9)]
        axes = Axes.fit(points, rng)
        scale = 1 / float(np.median(lengths) or lengths.max() or 1.0)
        directions = axes.directions[:, : MOST_LINES * LINE_SLOTS]
        spreads = ((points - axes.mean) * scale @ directions).std(axis=0)
        count = int(np.count_nonzero(spreads**2 > _NEGLIGIBLE * spreads.max() ** 2))
        lines = 1 if points.shape[1] <= _ONE_LINE_DIMENSIONS else MOST_LINES
        every = np.arange(lines * LINE_SLOTS)
        is_trailer = (every >= len(every) - LINE_SLOTS) & (every % 64 >= 64 - 4 * TRAILER_WORDS)
        slots = every[~is_trailer]
        worth = np.concatenate([spreads[:count] ** 2, _SECOND_DIGIT_WORTH * spreads[:count] ** 2])
        chosen = np.sort(np.argsort(-worth, kind="stable")[: len(slots)])
        firsts, doubled = chosen[chosen < count], chosen[chosen >= count] - count
        sizes = spreads.copy()
        sizes[doubled] *= _WIDER
        weights = np.zeros((points.shape[1], len(every)), np.float32)
        weights[:, slots[: len(firsts)]] = (directions * sizes)[:, firsts]
        seconds = np.stack([slots[len(firsts) : len(chosen)], slots[firsts.searchsorted(doubled)]])
        weights[:, seconds[0]] = weights[:, seconds[1]] / 16
        length = float(np.median(np.linalg.norm(points, axis=1)) or 1.0)
        return cls(axes.mean, weights, seconds, scale, length)

    @property
    def sizes(self) -> np.ndarray:
        """The size of each slot's digit."""
        return np.linalg.norm(self.weights, axis=0)

    @property
    def first_slots(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.sizes), self.seconds[0])

    def encode(
        self, space: Space, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The codes as 32-bit words, the coordinate in each slot, and each row's squared error."""
        centred = ((space.points(vectors) - self.mean) * self.scale).clip(
            -LARGEST_COORDINATE, LARGEST_COORDINATE
        )
        centred, sizes, (seconds, firsts) = centred.astype(np.float32), self.sizes, self.seconds
        inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        coordinates = centred @ (self.weights * inverse)
        units = coordinates * inverse
        units[:, seconds] = 0
        steps = np.sqrt(_squares(units) / max(len(self.first_slots), 1))
        # Where two digits are not wider than usual, the step would be too short for one.
        steps = (
            steps * np.float32(_STEP * _WIDER ** (len(firsts) / max(len(self.first_slots), 1)))
        ).clip(1e-20)[:, None]
        units /= steps
        digits = np.rint(units + np.float32(MIDDLE_DIGIT)).clip(0, 15)
        left = (units[:, firsts] - (digits[:, firsts] - np.float32(MIDDLE_DIGIT))) * 16
        digits[:, seconds] = np.rint(left + np.float32(MIDDLE_DIGIT)).clip(0, 15)

        rebuilt = (digits - np.float32(MIDDLE_DIGIT)) * sizes
        products, squares = np.einsum("ij,ij->i", rebuilt, coordinates), _squares(centred)
        rebuilt[:, firsts] += rebuilt[:, seconds]
        rebuilt[:, seconds] = coordinates[:, seconds] = 0
        errors = _squares(rebuilt * steps - coordinates)
        # A row that lies almost wholly outside the axes would otherwise have a huge step.
        usual = squares / np.maximum(products, 1e-30)
        mean = (self.mean * self.scale).clip(-LARGEST_COORDINATE, LARGEST_COORDINATE)
        terms = squares if space.metric != "ip" else -2 * centred @ mean.astype(np.float32)
        trailer = np.stack([terms, np.minimum(usual, _LARGEST_STRETCH * steps[:, 0])], axis=1)

        planes = digits.astype(np.uint8).reshape(len(vectors), -1, 2, 4 * LINE_WORDS)
        codes = (planes[:, :, 0] | planes[:, :, 1] << 4).reshape(len(vectors), -1).view(np.int32)
        codes[:, -TRAILER_WORDS:] = trailer.astype(np.float32).view(np.int32)
        return codes, coordinates, errors


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
