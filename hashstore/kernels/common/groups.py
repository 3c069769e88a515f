"""Turns close pairs into connected groups, or into the rows that are far from all earlier ones."""

from __future__ import annotations

from typing import Any

from numba import types

from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes

_INTEGERS, _FILLED = reads(types.int64), writes(types.int64)


@inlined
def _root(parents: Any, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel(types.void(_INTEGERS, _INTEGERS, _FILLED))
def unite(left: Any, right: Any, parents: Any) -> None:
    """Join the sets of each pair. A set's root is its least row."""
    for i in range(len(left)):
        first, second = _root(parents, left[i]), _root(parents, right[i])
        parents[max(first, second)] = min(first, second)


@kernel(types.void(_INTEGERS, _INTEGERS, _FILLED, writes(types.boolean)))
def mark_links(left: Any, right: Any, parents: Any, is_link: Any) -> None:
    """As `unite`, and says of each pair whether its sets were apart until then."""
    for i in range(len(left)):
        first, second = _root(parents, left[i]), _root(parents, right[i])
        parents[max(first, second)], is_link[i] = min(first, second), first != second


@kernel(types.void(_FILLED))
def point_at_roots(parents: Any) -> None:
    for row in range(len(parents)):  # A parent comes before its child, so it is already done.
        parents[row] = parents[parents[row]]


@kernel(types.void(_INTEGERS, _INTEGERS, writes(types.boolean)))
def drop_followers(earlier: Any, later: Any, kept: Any) -> None:
    """Drop the later row of each pair whose earlier row is kept. Pairs ascend by `earlier`."""
    for i in range(len(earlier)):
        if kept[earlier[i]]:
            kept[later[i]] = False
