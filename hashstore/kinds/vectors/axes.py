"""The principal axes of a sample, on which every tuning and every join is built."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.kernels.memory import CACHE_LINE, on_cache_lines
from hashstore.kernels.vectors.structs import SKETCH_BLOCK

_MOST_AXES = 1024
# Above this many dimensions, a few rounds of subspace iteration beat a full decomposition.
_LARGEST_COVARIANCE, _ITERATIONS, _SPARE_AXES = 2048, 3, 16
_SAMPLE_ROWS, _SAMPLE_VALUES = 1 << 14, 1 << 24


def sample_size(dim: int) -> int:
    """How many vectors are enough to find the axes."""
    return min(_SAMPLE_ROWS, _SAMPLE_VALUES // dim)


class Axes(NamedTuple):
    """Orthonormal `directions`, as columns by falling variance.

    `held[i]` is the share of the variance that the directions up to and including i hold.
    """

    mean: np.ndarray
    directions: np.ndarray
    held: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator) -> Axes:
        mean = points.mean(axis=0)
        centred = points - mean
        if len(mean) <= _LARGEST_COVARIANCE:
            variances, found = np.linalg.eigh(centred.T @ centred)
        else:
            basis = rng.standard_normal((len(mean), min(_MOST_AXES, len(points)) + _SPARE_AXES))
            for _ in range(_ITERATIONS):
                basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
            within = centred @ basis
            variances, turned = np.linalg.eigh(within.T @ within)
            found = basis @ turned
        total = np.vdot(centred, centred)
        held = variances[::-1].cumsum() / total if total else np.ones(len(variances))
        return cls(mean, found[:, ::-1][:, :_MOST_AXES], held[:_MOST_AXES])

    def first(self, count: int) -> np.ndarray:
        """The first `count` directions in float32, padded with zeros if there are fewer."""
        directions = np.zeros((len(self.mean), count), np.float32)
        directions[:, : self.directions.shape[1]] = self.directions[:, :count]
        return directions


def in_blocks(matrix: np.ndarray) -> np.ndarray:
    """A matrix as the kernels multiply by it: float32, SKETCH_BLOCK columns at a time."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % SKETCH_BLOCK)))
    blocks = padded.reshape(len(matrix), -1, SKETCH_BLOCK).transpose(1, 0, 2)
    aligned = aligned_zeros(blocks.shape, np.float32)
    aligned[:] = blocks
    return aligned


def aligned_zeros(shape: tuple[int, ...], dtype: type, skew: int = 0) -> np.ndarray:
    """Zeros that start `skew` bytes into a cache line. A load across two lines costs double."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = on_cache_lines(np.zeros(size + CACHE_LINE, np.uint8), skew)
    return memory[:size].view(dtype).reshape(shape)
