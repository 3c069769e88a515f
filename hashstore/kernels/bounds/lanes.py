"""Operations on sixteen lanes for the kernels of bounds and of graphs."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hashstore.kernels.runtime.intrinsics import LANES, call_llvm, has_feature
from hashstore.kernels.runtime.lanes import Lanes
from hashstore.kernels.vectors.lanes import fold

_WORDS = ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)
_WIDE_HALVES = ir.VectorType(ir.IntType(32), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
# One register of AVX2 holds half of the lanes.
_AVX2_WORDS = ir.VectorType(ir.IntType(32), LANES // 2)
_AVX2_HALVES = ir.VectorType(ir.IntType(16), LANES)
_AVX2_BYTES = ir.VectorType(ir.IntType(8), 2 * LANES)
# The most that the sizes of two adjacent signed bytes may add up to. With more, their products with
# unsigned bytes could add up to more than 16 bits hold.
MOST_STEPS_IN_A_PAIR = 128


@intrinsic
def sum_byte_products(typingctx: Any, starts: Any, unsigned: Any, signed: Any) -> Any:
    """In each lane, the sum of the products of the bytes in two tuples of lanes, and of `starts`.

    Most processors multiply bytes quickly only if the sums stay in 16 bits. So each half of a lane
    is summed apart, from the signed 16-bit number in that half of `starts`. The caller must see
    that each half's final sum fits in 16 bits, and keep to MOST_STEPS_IN_A_PAIR. The result is then
    the same on every processor. LLVM does not find the instructions for this by itself.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = builder.bitcast(args[0], _HALVES)
        return _summed(builder, None, halves, args[1], args[2], len(signed))

    return Lanes(types.int32)(starts, unsigned, signed), emit


@intrinsic
def add_byte_products(typingctx: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As `sum_byte_products`, but added to the 32-bit `sums`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _summed(builder, args[0], None, args[1], args[2], len(signed))

    return Lanes(types.int32)(sums, unsigned, signed), emit


def _summed(builder: Any, sums: Any, halves: Any, unsigned: Any, signed: Any, count: int) -> Any:
    """The products, added to either whole lanes or their halves."""
    pairs = [
        [builder.extract_value(words, i) for words in (unsigned, signed)] for i in range(count)
    ]
    if has_feature("avx512vnni"):
        sums = _add_halves(builder, halves) if sums is None else sums
        for pair in pairs:
            sums = call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", _WORDS, sums, *pair)
        return sums
    for pair in pairs:
        if has_feature("avx512bw"):
            factors = (builder.bitcast(words, _BYTES) for words in pair)
            products = call_llvm(builder, "llvm.x86.avx512.pmaddubs.w.512", _HALVES, *factors)
        else:
            products = (_pair_products_with_avx2 if has_feature("avx2") else _pair_products)(
                builder, *pair
            )
        halves = products if halves is None else builder.add(halves, products)
    whole = _add_halves(builder, halves)
    return whole if sums is None else builder.add(sums, whole)


def _add_halves(builder: Any, halves: Any) -> Any:
    if has_feature("avx512bw"):
        return call_llvm(
            builder, "llvm.x86.avx512.pmaddw.d.512", _WORDS, halves, _HALVES([1] * 2 * LANES)
        )
    if has_feature("avx2"):
        ones, registers = _AVX2_HALVES([1] * LANES), []
        for first in (0, LANES):
            part = builder.shuffle_vector(halves, halves, _WORDS(list(range(first, first + LANES))))
            registers.append(call_llvm(builder, "llvm.x86.avx2.pmadd.wd", _AVX2_WORDS, part, ones))
        return builder.shuffle_vector(*registers, _WORDS(list(range(LANES))))
    words, sixteen = builder.bitcast(halves, _WORDS), _WORDS([16] * LANES)
    return builder.add(
        builder.ashr(builder.shl(words, sixteen), sixteen), builder.ashr(words, sixteen)
    )


def _pair_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    """In each half of a lane, the sum of the products of its two bytes."""
    eight = _HALVES([8] * 2 * LANES)
    left, right = builder.bitcast(unsigned, _HALVES), builder.bitcast(signed, _HALVES)
    low, high = (
        builder.mul(builder.lshr(moved[0], eight), builder.ashr(moved[1], eight))
        for moved in ((builder.shl(left, eight), builder.shl(right, eight)), (left, right))
    )
    return builder.add(low, high)


def _pair_products_with_avx2(builder: Any, unsigned: Any, signed: Any) -> Any:
    registers = []
    for first in (0, LANES // 2):
        places = _AVX2_WORDS(list(range(first, first + LANES // 2)))
        parts = (builder.shuffle_vector(words, words, places) for words in (unsigned, signed))
        factors = (builder.bitcast(part, _AVX2_BYTES) for part in parts)
        registers.append(call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", _AVX2_HALVES, *factors))
    return builder.shuffle_vector(*registers, _WIDE_HALVES(list(range(2 * LANES))))


@intrinsic
def greatest(typingctx: Any, values: Any) -> Any:
    """The greatest of some floats. With a NaN among them, it is any one of them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def greater(left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", left, right), left, right)

        return fold(builder, args[0], greater)

    return values.dtype(values), emit
