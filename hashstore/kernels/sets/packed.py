"""Reads and compares packed sets. They lie among other records, so nothing is aligned."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.common.arguments import address_of
from hashstore.kernels.common.tables import mix
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes
from hashstore.kernels.sets.structs import COUNT_BYTES

BYTES, INTEGERS = reads(types.uint8), reads(types.int64)

# A merge steps through both sets. If one is this many times the larger, it is bisected instead.
_LOPSIDED = 12


class Members(NamedTuple):
    address: int
    size: int


@intrinsic
def load(typingctx: Any, address: Any, dtype: Any) -> Any:
    """Read an integer at any address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = ir.IntType(dtype.dtype.bitwidth)
        return builder.load(builder.inttoptr(args[0], number.as_pointer()), align=1, typ=number)

    return dtype.dtype(types.int64, dtype), emit


@intrinsic
def store(typingctx: Any, address: Any, value: Any) -> Any:
    """Write an integer at any address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(types.int64, value), emit


@inlined
def members_at(data: Any, start: int) -> Members:
    """The set that is packed from `start` on. It stays inside `data` even if that is damaged."""
    if start < 0 or start > len(data) - COUNT_BYTES:
        return Members(0, 0)
    address, room = address_of(data) + start, (len(data) - start - COUNT_BYTES) >> 3
    return Members(address + COUNT_BYTES, min(np.int64(load(address, np.uint32)), room))


@inlined
def member(members: Members, place: int) -> int:
    return load(members.address + 8 * place, np.int64)


@inlined
def _overlap_by_merging(left: Members, right: Members, least: int) -> int:
    shared = at_left = at_right = 0
    while at_left < left.size and at_right < right.size:
        own, other = member(left, at_left), member(right, at_right)
        if own == other:
            shared, at_left, at_right = shared + 1, at_left + 1, at_right + 1
        else:
            at_left, at_right = at_left + (own < other), at_right + (other < own)
            if shared + min(left.size - at_left, right.size - at_right) < least:
                break
    return shared


@inlined
def _overlap_by_bisecting(small: Members, large: Members, least: int) -> int:
    shared = 0
    for place in range(small.size):
        wanted, low, length = member(small, place), 0, large.size
        while length > 1:
            half = length >> 1
            low += half * (member(large, low + half) <= wanted)
            length -= half
        shared += member(large, low) == wanted
        if shared + small.size - place - 1 < least:
            break
    return shared


@inlined
def overlap(left: Members, right: Members, least: int) -> int:
    """How many members two sets share. If that is under `least`, it may give any lesser number."""
    small, large = (left, right) if left.size <= right.size else (right, left)
    if large.size > _LOPSIDED * small.size:
        return _overlap_by_bisecting(small, large, least)
    return _overlap_by_merging(small, large, least)


@kernel(types.void(BYTES, INTEGERS, writes(types.int64)))
def count_members(data: Any, starts: Any, sizes: Any) -> None:
    for row in range(len(starts)):
        sizes[row] = members_at(data, starts[row]).size


@kernel(types.void(BYTES, INTEGERS, writes(types.int64), writes(types.int64)))
def first_copies(data: Any, starts: Any, slots: Any, firsts: Any) -> None:
    """For each set, the position of the first that equals it.

    `slots` is full of -1, and its length is a power of two above the number of sets. A slot holds
    the high bits of a set's digest, and in the low ones its position.
    """
    mask = len(slots) - 1
    for position in range(len(starts)):
        own, total = members_at(data, starts[position]), 0
        for place in range(own.size):
            total += member(own, place)
        digest = mix(total) & 0x7FFFFFFFFFFFFFFF
        slot = digest & mask
        while slots[slot] >= 0:
            if slots[slot] ^ digest <= mask:
                other = members_at(data, starts[slots[slot] & mask])
                if other.size == own.size and _overlap_by_merging(own, other, own.size) == own.size:
                    break
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot] = digest & ~mask | position
        firsts[position] = slots[slot] & mask
