"""The rows and the payload of a key, which with `multi=True` may have many rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.rows import codec, keys, records
from hashstore.engine.rows.key_input import Keys
from hashstore.storage.snapshot import View


def payloads_of(view: View, firsts: np.ndarray) -> list[Any]:
    """The payloads of the keys whose first rows these are."""
    holders = firsts
    if len(keys.key_map_of(view).owners):
        # With `multi=True`, a key's payload is that of its last row that has one.
        latest, key_of_hit = np.unique(firsts, return_inverse=True)
        positions, members = members_of(view, latest)
        has_one = np.less(*records.spans(view, members, records.PAYLOAD))
        np.maximum.at(latest, positions[has_one], members[has_one])
        holders = latest[key_of_hit]
    return codec.decode_all(records.read(view, holders, records.PAYLOAD))


def members_of(view: View, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All rows of some keys with many codes, as `keys.find` gives them."""
    key_map = keys.key_map_of(view)
    positions, members = keys.find(view, Keys(key_map.numbers(firsts)))
    own = key_map.owners[members] == firsts[positions]
    return positions[own], members[own]
