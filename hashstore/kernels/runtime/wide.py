"""Eight 64-bit words as one value: a bit plane of 512 codes."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.runtime.intrinsics import call_llvm, has_feature, lane_mask
from hashstore.kernels.runtime.lanes import Lanes, emit_load, emit_spread

WIDE_WORDS = 8

_WIDE = Lanes(types.uint64, WIDE_WORDS)
_ODD_OF_THREE, _MOST_OF_THREE = 0b10010110, 0b11101000


@intrinsic
def load(typingctx: Any, words: Any, start: Any) -> Any:
    """Eight words from `start` on. Bounds are not checked."""
    return _WIDE(words, types.int64), emit_load


@intrinsic
def repeated(typingctx: Any, word: Any) -> Any:
    """The same word eight times."""
    return _WIDE(types.int64), emit_spread


def _emit_set_lanes(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return lane_mask(builder, builder.icmp_unsigned("!=", args[0], args[0].type(None)))


@intrinsic
def set_lanes(typingctx: Any, value: Any) -> Any:
    """Bit i is set where word i is not zero."""
    return types.int64(_WIDE), _emit_set_lanes


@intrinsic
def any_set(typingctx: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _emit_set_lanes(context, builder, signature, args)
        return builder.icmp_unsigned("!=", lanes, lanes.type(0))

    return types.boolean(_WIDE), emit


@intrinsic
def full_adder(typingctx: Any, held: Any, first: Any, second: Any) -> Any:
    """Add three planes bit by bit, and give the planes of the sum and of the carry.

    AVX-512 has one instruction for any function of three inputs, so two instructions will do. LLVM
    does not find the one for the carry, and uses four. So this tests for AVX-512 itself.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        held, first, second = args
        if has_feature("avx512f"):
            name = "llvm.x86.avx512.pternlog.q.512"
            truth_tables = (ir.IntType(32)(table) for table in (_ODD_OF_THREE, _MOST_OF_THREE))
            results = [call_llvm(builder, name, held.type, *args, table) for table in truth_tables]
        else:
            odd = builder.xor(first, second)
            carry = builder.or_(builder.and_(first, second), builder.and_(odd, held))
            results = [builder.xor(odd, held), carry]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(_WIDE, 2)(_WIDE, _WIDE, _WIDE), emit
