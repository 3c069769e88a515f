"""Turns vectors into outlines, from which bounds on their distances follow.

`kernels/bounds/structs.py` says what an outline is. Nothing that is fitted here can make a bound
wrong. Poor axes or cells only make it rule out less.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.interrupts import pause_point
from hashstore.kernels.bounds import structs
from hashstore.kernels.bounds.structs import (
    BLOCK_ROWS,
    BYTE_ZERO,
    CELL,
    CODE_WORDS,
    MOST_STEPS,
    OFFSET,
    REST,
    STAGE_AXES,
    STAGE_WORDS,
    STEP,
    TRAILING_WORDS,
)
from hashstore.kernels.memory import struct
from hashstore.kinds.vectors.axes import Axes, in_blocks
from hashstore.kinds.vectors.outline_tables import OutlineTables, coordinates_of, stages_of
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.memo import memoized_property

_UNIT_ROUNDOFF = 2.0**-24
# A row's outline has enough stages for the first share of the variance, and a centre's for the
# second.
_OUTLINED_VARIANCE, _CENTRED_VARIANCE = 0.96, 0.85
_MOST_CENTRE_STAGES = 8
# Lengths are near 1, so less than this is as good as nothing.
_LEAST_MISFIT = 0.01
_ROWS_PER_CELL, _CELLS_PER_ROOT = 64, 8
# The sample size of each round of k-means. Early rounds are rough, so a small sample serves.
_TRAINING_ROWS_PER_CELL = (8, 8, 16, 16, 32, 32, 64)
# Ctrl-C waits for a kernel, so a call is cut to a fraction of a second.
_ROWS_PER_CALL = 1 << 12


def _stages_for(axes: Axes, variance: float) -> int:
    return int(axes.held[:-1].searchsorted(variance)) // STAGE_AXES + 1


@dataclass(frozen=True, eq=False)
class Outliner:
    """`directions` has STAGE_AXES columns for each stage, and `scale` brings lengths near 1.

    `centres` has an outline for the centre of each cell, with fewer stages than a row's. It may
    be empty. The offsets in those outlines rank the centres by Euclidean distance, and
    `centre_offsets` rank them by the index's metric.
    """

    mean: np.ndarray
    directions: np.ndarray
    scale: float
    centres: np.ndarray
    centre_offsets: np.ndarray

    @classmethod
    def fit(cls, axes: Axes, points: np.ndarray) -> Outliner:
        """An outliner for vectors like these points. It has no cells until `with_cells`."""
        lengths = np.linalg.norm(points - axes.mean, axis=1)
        directions = axes.first(STAGE_AXES * _stages_for(axes, _OUTLINED_VARIANCE))
        scale = 1 / float(np.median(lengths) or lengths.max() or 1.0)
        no_centres = np.zeros((0, STAGE_WORDS + TRAILING_WORDS), np.int32)
        return cls(axes.mean, directions, scale, no_centres, np.zeros(0, np.float32))

    def to_fields(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def stages(self) -> int:
        return self.directions.shape[1] // STAGE_AXES

    @property
    def cells(self) -> int:
        return len(self.centres)

    @property
    def words(self) -> int:
        """The number of 32-bit words in an outline."""
        return self.stages * STAGE_WORDS + TRAILING_WORDS

    @memoized_property
    def scratch_floats(self) -> int:
        """The room that a kernel needs to project one vector."""
        return 2 * len(self.mean) + self.directions.shape[1] + STAGE_AXES

    @memoized_property
    def struct(self) -> np.ndarray:
        mean, blocks = np.array(self.mean, np.float64), in_blocks(self.directions)
        centres, offsets = (
            OutlineTables.of(self.centres, 0),
            np.array(self.centre_offsets, np.float32),
        )
        dim, axes = self.directions.shape
        error = (math.sqrt(axes) * (dim + 4) + 64) * _UNIT_ROUNDOFF
        return struct(
            structs.OUTLINER,
            *(mean, blocks, self.stages, centres.structs, self.cells),
            *(stages_of(self.centres), offsets, self.scale, error),
        )

    def derive(self, space: Space, vectors: np.ndarray) -> np.ndarray:
        """The outline of each vector."""
        outlines = np.empty((len(vectors), self.words), np.int32)
        floats = np.empty(self.scratch_floats, np.float32)
        for start in range(0, len(vectors), _ROWS_PER_CALL):
            pause_point()
            span = slice(start, start + _ROWS_PER_CALL)
            source = Scanner(space, vectors[span])
            kernels.bounds.outlines.outline_rows(source.struct, self.struct, floats, outlines[span])
        self.assign_cells(outlines)
        return outlines

    def misfit(self, outlines: np.ndarray) -> float:
        """How much the stages leave out of a usual one of these outlines."""
        rests = outlines[:, REST : self.stages * STAGE_WORDS : STAGE_WORDS].view(np.float32)
        return float(np.median(np.square(rests, dtype=np.float64).sum(axis=1))) + _LEAST_MISFIT

    def assign_cells(self, outlines: np.ndarray) -> None:
        for start in range(0, len(outlines) if self.cells else 0, _ROWS_PER_CALL):
            pause_point()
            kernels.bounds.outlines.assign_cells(self.struct, outlines[start:][:_ROWS_PER_CALL])

    def with_cells(
        self,
        space: Space,
        axes: Axes,
        outlines: np.ndarray,
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> Outliner:
        """Find cells by k-means on the outlines of `rows`."""
        wanted = min(len(outlines) / _ROWS_PER_CELL, _CELLS_PER_ROOT * math.sqrt(len(outlines)))
        cells = min(math.ceil(wanted / BLOCK_ROWS) * BLOCK_ROWS, structs.MOST_CELLS)
        stages = min(_stages_for(axes, _CENTRED_VARIANCE), _MOST_CENTRE_STAGES)
        sample = outlines[rng.permutation(rows)[: _TRAINING_ROWS_PER_CELL[-1] * cells]]
        staged = sample[:, : stages * STAGE_WORDS].reshape(len(sample), stages, STAGE_WORDS)
        points = coordinates_of(staged).reshape(len(sample), -1)
        offsets = sample[:, -TRAILING_WORDS + OFFSET].view(np.float32)
        centres = points[np.arange(cells) % len(points)]
        for rows_per_cell in _TRAINING_ROWS_PER_CELL:
            part = sample[: rows_per_cell * cells]
            self._with_centres(centres).assign_cells(part)
            cell_of = part[:, -TRAILING_WORDS + CELL]
            sizes = np.bincount(cell_of, minlength=cells)
            centres = _sums_by_cell(points, cell_of, sizes) / sizes.clip(1)[:, None]
            # A nearly empty cell moves to a random row, which is likely to be where rows are dense.
            wasted = np.flatnonzero(sizes <= rows_per_cell // 16)
            centres[wasted] = points[rng.integers(len(part), size=len(wasted))]
        fitted = self._with_centres(centres)
        if space.metric != "ip":
            return fitted
        fitted.assign_cells(sample)
        cell_of = sample[:, -TRAILING_WORDS + CELL]
        usual = np.bincount(cell_of, offsets, cells) / np.bincount(cell_of, None, cells).clip(1)
        return dataclasses.replace(fitted, centre_offsets=usual.astype(np.float32))

    def _with_centres(self, centres: np.ndarray) -> Outliner:
        staged = centres.reshape(len(centres), -1, STAGE_AXES)
        steps = (abs(staged).max(axis=2, keepdims=True) / MOST_STEPS).clip(1e-30)
        words = np.zeros((*staged.shape[:2], STAGE_WORDS), np.int32)
        codes = (np.rint(staged / steps) + BYTE_ZERO).astype(np.uint8)
        words[..., :CODE_WORDS] = codes.view(np.int32)
        words[..., STEP] = steps[..., 0].astype(np.float32).view(np.int32)
        offsets = (np.square(centres).sum(axis=1) / -2).astype(np.float32)
        outlines = np.pad(words.reshape(len(centres), -1), ((0, 0), (0, TRAILING_WORDS)))
        outlines[:, -TRAILING_WORDS + OFFSET] = offsets.view(np.int32)
        return dataclasses.replace(self, centres=outlines, centre_offsets=offsets)


def _sums_by_cell(points: np.ndarray, cell_of: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sum of each cell's points.

    It adds the first member of every cell, then the second, and so on, which takes few numpy calls.
    The members that remain in the largest cells are added cell by cell.
    """
    order, starts = cell_of.astype(np.uint16).argsort(kind="stable"), sizes.cumsum() - sizes
    sums = np.zeros((len(sizes), points.shape[1]), np.float32)
    usual = int(np.quantile(sizes, 0.9))
    for member in range(usual):
        cells = np.flatnonzero(sizes > member)
        sums[cells] += points[order[starts[cells] + member]]
    for cell in np.flatnonzero(sizes > usual).tolist():
        sums[cell] += points[order[starts[cell] + usual : starts[cell] + sizes[cell]]].sum(axis=0)
    return sums
