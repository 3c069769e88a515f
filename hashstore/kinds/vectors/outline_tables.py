"""Tables of outlines, which `kernels/bounds/structs.py` describes.

In 32-bit words, a table has:

1. 12 words of padding, so that the other parts start on cache lines inside an LMDB value;
2. each lane's offset;
3. each lane's row number;
4. the first stage of every block, then the second, and so on;
5. the lane at which each cell starts, and the lane at which the last one ends.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from hashstore.contexts import ignoring_float_errors
from hashstore.engine.tables.building import PlainSource
from hashstore.kernels.bounds.structs import (
    BLOCK_ROWS,
    BYTE_ZERO,
    CELL,
    CODE_WORDS,
    MOST_STEPS,
    OFFSET,
    REST,
    STAGE_WORDS,
    STEP,
    TABLE,
)
from hashstore.kernels.memory import structs
from hashstore.kinds.vectors.axes import aligned_zeros

_PADDING_WORDS = 12
_MOST_TABLE_BYTES = 1 << 30
_ROWS_PER_PIECE = 1 << 12
_MINUS_INFINITY = np.array(-np.inf, np.float32).view(np.int32)


class OutlineTable(NamedTuple):
    """The `words` of a table of `count` outlines, whose rows are counted from `first_row`."""

    words: np.ndarray
    count: int  # type: ignore[assignment]
    first_row: int


def stages_of(outlines: np.ndarray) -> int:
    return outlines.shape[1] // STAGE_WORDS


def table_words(outlines: np.ndarray, cells: int, rows: np.ndarray | None = None) -> np.ndarray:
    """A table of the outlines, sorted by cell. `rows` numbers them, by default from 0 up."""
    count, stages = len(outlines), stages_of(outlines)
    blocks, end = -(-count // BLOCK_ROWS), stages * STAGE_WORDS
    lanes = blocks * BLOCK_ROWS
    words = aligned_zeros((_PADDING_WORDS + lanes * (2 + end) + cells + 1,), np.int32, skew=16)
    offsets, lane_rows, staged, starts = np.split(
        words[_PADDING_WORDS:], [lanes, 2 * lanes, lanes * (2 + end)]
    )
    cell_of = outlines[:, end + CELL].clip(0, max(cells - 1, 0)).astype(np.uint16)
    order = cell_of.argsort(kind="stable")
    starts[1:] = np.bincount(cell_of, minlength=cells).cumsum()[:cells]
    lane_rows[:count], lane_rows[count:] = order if rows is None else rows[order], -1
    staged = staged.reshape(stages, blocks, STAGE_WORDS, BLOCK_ROWS)
    for first in range(0, count, _ROWS_PER_PIECE):
        piece = outlines[order[first : first + _ROWS_PER_PIECE]]
        if missing := -len(piece) % BLOCK_ROWS:  # An empty lane's bound is minus infinity.
            piece = np.pad(piece, ((0, missing), (0, 0)))
            piece[-missing:, REST:end:STAGE_WORDS] = _MINUS_INFINITY
        offsets[first : first + len(piece)] = piece[:, end + OFFSET]
        by_block = piece[:, :end].reshape(-1, BLOCK_ROWS, stages, STAGE_WORDS)
        staged[:, first // BLOCK_ROWS :][:, : len(by_block)] = by_block.transpose(2, 0, 3, 1)
    return words


def table_spans(count: int, stages: int) -> list[tuple[int, int]]:
    """The rows of each table. A large segment needs several, since an LMDB value has a limit."""
    step = _MOST_TABLE_BYTES // (4 * (stages * STAGE_WORDS + 2))
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def table_sources(outlines: np.ndarray, cells: int) -> list[PlainSource]:
    spans = table_spans(len(outlines), stages_of(outlines))
    return [PlainSource(partial(table_words, outlines[start:stop], cells)) for start, stop in spans]


def is_table_of(words: np.ndarray, outlines: np.ndarray, cells: int) -> bool:
    """Whether a table holds these outlines, but for their cells and for differences of rounding."""
    count, stages = len(outlines), stages_of(outlines)
    lanes, end = count + -count % BLOCK_ROWS, stages * STAGE_WORDS
    if len(words) != _PADDING_WORDS + lanes * (2 + end) + cells + 1:
        return False
    words = words.view(np.int32)[_PADDING_WORDS:]
    offsets, rows, staged, starts = np.split(words, [lanes, 2 * lanes, lanes * (2 + end)])
    if (np.sort(rows[:count]) != np.arange(count)).any() or (rows[count:] != -1).any():
        return False
    if starts[0] or (np.diff(starts) < 0).any() or starts[-1] != count * (cells > 0):
        return False
    staged = staged.reshape(stages, -1, STAGE_WORDS, BLOCK_ROWS)
    for first in range(0, count, _ROWS_PER_PIECE):
        expected = outlines[rows[first : min(first + _ROWS_PER_PIECE, count)]]
        blocks = staged[:, first // BLOCK_ROWS :][:, : _ROWS_PER_PIECE // BLOCK_ROWS]
        found = (
            blocks.transpose(1, 3, 0, 2).reshape(-1, stages, STAGE_WORDS)[: len(expected)].copy()
        )
        own = expected[:, :end].reshape(found.shape)
        lengths, own_lengths = (part[..., STEP:].view(np.float32) for part in (found, own))
        # Rounding is in proportion to the whole vector's length, which this is not far from.
        slack = 0.01 * (MOST_STEPS * own_lengths[..., 0] + own_lengths[..., 1]).max(axis=1)
        apart = (
            abs(coordinates_of(found) - coordinates_of(own)).max(axis=2)
            - 1.01 * own_lengths[..., 0]
        )
        # The rest of an overlong vector is infinite.
        changes = ignoring_float_errors(partial(np.subtract, lengths, own_lengths))
        apart = np.maximum(apart, np.nan_to_num(abs(changes[..., 1])))
        offset, own_offset = offsets[first:][: len(own)], expected[:, end + OFFSET]
        shift = abs(offset.view(np.float32) - own_offset.view(np.float32))
        if not (apart <= slack[:, None]).all() or not (shift <= slack * (1 + 100 * slack)).all():
            return False
    return True


def coordinates_of(staged: np.ndarray) -> np.ndarray:
    """The coordinates that the stages of some outlines stand for, by row, stage and axis."""
    coordinates = staged[..., :CODE_WORDS].view(np.uint8).astype(np.float32)
    coordinates -= BYTE_ZERO
    coordinates *= staged[..., STEP, None].view(np.float32)
    return coordinates


def tables_in_memory(outlines: np.ndarray, cells: int, first_row: int = 0) -> list[OutlineTable]:
    return [
        OutlineTable(table_words(outlines[start:stop], cells), stop - start, first_row + start)
        for start, stop in table_spans(len(outlines), stages_of(outlines))
    ]


class OutlineTables:
    """Tables as the kernels see them. Together they hold the rows below `covered`."""

    def __init__(self, tables: Iterable[OutlineTable], stages: int, covered: int) -> None:
        self.covered, self.blocks, described = covered, 0, []
        for words, count, first_row in tables:
            blocks = -(-count // BLOCK_ROWS)
            starts = (BLOCK_ROWS * blocks * part for part in (0, 1, 2, 2 + stages * STAGE_WORDS))
            parts = (words[_PADDING_WORDS + start :] for start in starts)
            described.append((*parts, blocks, first_row, self.blocks))
            self.blocks += blocks
        self.structs = structs(TABLE, described)

    @staticmethod
    def of(outlines: np.ndarray, cells: int) -> OutlineTables:
        return OutlineTables(tables_in_memory(outlines, cells), stages_of(outlines), len(outlines))
