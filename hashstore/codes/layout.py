"""The tables of a segment of codes, from its stored layout and the index's tuning."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hashstore.codes.hashing import (
    BitHash,
    lookups_before_each_step,
    substring_hashes,
    substring_lengths,
    usual_substring_count,
)


class Layout(NamedTuple):
    substrings: list[BitHash]
    lookups: np.ndarray
    keys: list[BitHash]


def choose_layout(bits: int, rows: int) -> dict[str, Any]:
    return {"lengths": substring_lengths(bits, usual_substring_count(bits, rows), rows)}


def expand_layout(stored: dict[str, Any]) -> Layout:
    return _plain(tuple(stored["lengths"]))


@lru_cache(maxsize=64)
def _plain(lengths: tuple[int, ...]) -> Layout:
    hashes = substring_hashes(np.arange(sum(lengths)), list(lengths))
    return Layout(hashes, lookups_before_each_step(list(lengths)), [])
