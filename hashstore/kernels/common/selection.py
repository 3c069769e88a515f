"""Which rows a search may return."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.common.structs import SELECTION
from hashstore.kernels.runtime.intrinsics import array_at
from hashstore.kernels.runtime.jit import inlined


class Selection(NamedTuple):
    tombstones: Any
    listed: Any
    only_listed: bool
    test: int
    payloads: int
    program: int


@inlined
def selection_at(address: int, tombstones: Any) -> Selection:
    given = array_at(address, 1, SELECTION)[0]
    listed = array_at(given.listed, given.listed_count, np.int64)
    return Selection(
        tombstones, listed, given.only_listed != 0, given.test, given.payloads, given.program
    )


@inlined
def is_dead(tombstones: Any, row: int) -> bool:
    word = row >> 6
    return word < len(tombstones) and (tombstones[word] >> np.uint64(row & 63)) & np.uint64(1) != 0


@inlined
def count_up_to(values: Any, wanted: int) -> int:
    """How many of the sorted values are at most `wanted`."""
    count, length = 0, len(values) + 1
    while length > 1:  # Without a branch, which would be mispredicted half of the time.
        half = length >> 1
        count += half * (values[np.uint64(count + half - 1)] <= wanted)
        length -= half
    return count


@intrinsic
def _call(typingctx: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function at an address, which takes three 64-bit integers and gives one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(function, args[1:])

    return types.int64(*[types.int64] * 4), emit


@inlined
def is_selected(selection: Selection, row: int) -> bool:
    if is_dead(selection.tombstones, row):
        return False
    listed = selection.listed
    below = count_up_to(listed, row)
    if (below > 0 and listed[below - 1] == row) != selection.only_listed:
        return False
    test = selection.test
    return test == 0 or _call(test, selection.payloads, selection.program, row) != 0
