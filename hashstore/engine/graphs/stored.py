"""A graph as a table: a few arrays, each on a cache line, and a sealed list of them.

In 32-bit words, a table has the place and the length of that list in bytes, ten words of padding,
the arrays, and the list. The list also has the graph's calibration.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.rows import codec
from hashstore.engine.tuning.calibration import Schedule
from hashstore.errors import CorruptionError
from hashstore.kernels.graph.structs import GRAPH, LAYER
from hashstore.kernels.memory import CACHE_LINE, on_cache_lines, struct
from hashstore.storage.seal import seal, unseal

# A stored table starts 16 bytes into a cache line.
_HEADER_BYTES = CACHE_LINE - 16


class Calibration(NamedTuple):
    """The rungs that were tried in a search for the `rank` nearest, and their limits.

    `of_nearest` has limits for the nearest alone.
    """

    rank: int
    widths: np.ndarray
    margins: np.ndarray
    schedule: Schedule
    of_nearest: Schedule | None = None


class Graph:
    """A graph over the rows from `first_row` on. Binary codes are their own compact `codes`."""

    def __init__(
        self,
        arrays: dict[str, np.ndarray],
        facts: dict[str, Any],
        first_row: int,
        codes: np.ndarray | None,
    ) -> None:
        self.arrays, self.facts, self.first_row = arrays, facts, first_row
        self.count, self.has_copies = len(arrays["edges"]), facts["distinct"] < len(arrays["edges"])
        codes = arrays["codes"] if codes is None else codes[: self.count]
        base = struct(LAYER, codes, arrays["edges"], self.count)
        upper = struct(
            LAYER, arrays["upper codes"], arrays["upper edges"], len(arrays["upper edges"])
        )
        axes = _as_bfloat16(arrays["axes"]) if "axes" in arrays else 0
        self.struct = struct(
            GRAPH,
            *(base, upper, arrays["upper nodes"], arrays["entries"], len(arrays["entries"])),
            *(first_row, arrays["upper codes"].shape[1], self.has_copies),
            *(arrays.get("mean", 0), axes, *facts["lengths"]),
        )
        self.calibrations = [
            Calibration(
                rank, widths, margins, Schedule(*schedule), of_nearest and Schedule(*of_nearest)
            )
            for rank, widths, margins, schedule, of_nearest in facts.get("calibrations", ())
        ]

    @staticmethod
    def load(words: np.ndarray, first_row: int, codes: np.ndarray | None) -> Graph:
        data = words.view(np.uint8)
        start, length = words[:2].tolist()
        what = f"the graph of the rows from {first_row} on"
        places, facts = codec.decode(unseal(data[4 * start :][:length].tobytes(), what))
        arrays = {}
        for name, (start, dtype, shape) in places.items():
            stop = start + math.prod(shape) * np.dtype(dtype).itemsize
            if stop > len(data):
                raise CorruptionError(f"{what} is too short; compact() will rebuild it")
            arrays[name] = data[start:stop].view(dtype).reshape(shape)
        return Graph(arrays, facts, first_row, codes)


def _as_bfloat16(blocks: np.ndarray) -> np.ndarray:
    """Every query reads all the axes, and then rounds its coordinates more coarsely than this."""
    high, low = np.split(blocks.view(np.uint32) + 0x8000, 2, axis=2)
    words = on_cache_lines(np.empty(high.size + CACHE_LINE, np.uint32))[: high.size]
    words[:] = (high & 0xFFFF0000 | low >> 16).ravel()
    return words


def table_words(
    arrays: dict[str, np.ndarray], facts: dict[str, Any], calibrations: list[Calibration]
) -> np.ndarray:
    places, size = {}, _HEADER_BYTES
    for name, array in arrays.items():
        places[name] = [size, array.dtype.str, list(array.shape)]
        size += array.nbytes + -array.nbytes % CACHE_LINE
    listed = [
        [rank, widths, margins, list(schedule), of_nearest and list(of_nearest)]
        for rank, widths, margins, schedule, of_nearest in calibrations
    ]
    sealed = seal(codec.encode([places, facts | {"calibrations": listed}]))
    total = size + len(sealed) + -len(sealed) % 4
    data = on_cache_lines(np.zeros(total + CACHE_LINE, np.uint8), -_HEADER_BYTES)[:total]
    for name, array in arrays.items():
        data[places[name][0] :][: array.nbytes] = array.reshape(-1).view(np.uint8)
    data[size:][: len(sealed)] = np.frombuffer(sealed, np.uint8)
    words = data.view(np.uint32)
    words[:2] = size // 4, len(sealed)
    return words
