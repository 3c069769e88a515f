"""Sixteen numbers as one value, with arithmetic, in target-neutral LLVM.

Nothing here may be reordered or fused, so results are the same on every processor. The one
exception is `multiply_add`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from hashstore.kernels.intrinsics import (
    LANES,
    call_llvm,
    element_pointer,
    lane_mask,
    load_vector,
    splat,
)

_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


@intrinsic
def load(typingctx: Any, array: Any, start: Any) -> Any:
    """The elements of a contiguous array from flat index `start`. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, array, *args)
        return load_vector(builder, pointer, context.get_value_type(signature.return_type))

    return Lanes(array.dtype)(array, types.int64), emit


@intrinsic
def store(typingctx: Any, array: Any, start: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, Lanes(array.dtype)), emit


@intrinsic
def spread(typingctx: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return splat(builder, args[0], context.get_value_type(signature.return_type))

    return Lanes(value)(value), emit


@intrinsic
def convert(typingctx: Any, values: Any, dtype: Any) -> Any:
    """From one float type to the other, or between floats and integers that they can hold."""
    source, target = values.dtype, dtype.dtype
    if isinstance(source, types.Integer):
        operation = "sitofp" if source.signed else "uitofp"
    elif isinstance(target, types.Integer):
        operation = "fptosi"
    else:
        operation = "fpext" if target.bitwidth > source.bitwidth else "fptrunc"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, operation)(args[0], context.get_value_type(signature.return_type))

    return Lanes(target)(values, dtype), emit


@intrinsic
def from_halves(typingctx: Any, words: Any) -> Any:
    """Finite float16 values, given as their bits. LLVM's own conversion needs F16C or a library."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Sign extension and the shift put the sign, exponent and fraction where float32 has them.
        moved = builder.shl(builder.sext(args[0], _INTEGERS), _INTEGERS([13] * LANES))
        kept = builder.and_(moved, _INTEGERS([0x8FFFE000] * LANES))
        return builder.fmul(builder.bitcast(kept, _FLOATS), _FLOATS([2.0**112] * LANES))

    return Lanes(types.float32)(words), emit


def _define_operator(function: Callable[..., Any], for_floats: str, for_integers: str) -> None:
    @intrinsic
    def apply(typingctx: Any, left: Any, right: Any) -> Any:
        name = for_floats if isinstance(left.dtype, types.Float) else for_integers
        return left(left, left), lambda context, builder, _, args: getattr(builder, name)(*args)

    @overload(function, jit_options={"forceinline": True, "_nrt": False})
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures.
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")


def _float_function(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        suffix = f"v{LANES}f{signature.return_type.dtype.bitwidth}"
        return call_llvm(builder, f"llvm.{name}.{suffix}", args[0].type, *args)

    return emit


@intrinsic
def multiply_add(typingctx: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, rounded once or twice as suits the processor."""
    return left(left, left, left), _float_function("fmuladd")


@intrinsic
def rounded(typingctx: Any, values: Any) -> Any:
    """The nearest whole numbers to float32 values under 2²² in size, ties to even.

    Adding a large number drops the fraction. With `llvm.rint`, SSE2 code can fault: LLVM turns
    it and an unaligned load into one instruction that needs alignment.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        large = _FLOATS([1.5 * 2.0**23] * LANES)
        return builder.fsub(builder.fadd(args[0], large), large)

    return Lanes(types.float32)(Lanes(types.float32)), emit


@intrinsic
def magnitude(typingctx: Any, values: Any) -> Any:
    return values(values), _float_function("fabs")


@intrinsic
def where_less(typingctx: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `left < right`, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return chosen(left, left, chosen, chosen), emit


@intrinsic
def not_less(typingctx: Any, left: Any, right: Any) -> Any:
    """Bit i is set unless `left < right` in lane i; so it is set for a NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return lane_mask(builder, builder.fcmp_unordered(">=", *args))

    return types.int64(left, left), emit


@intrinsic
def total(typingctx: Any, values: Any) -> Any:
    """The sum of the lanes, by adding one half to the other until one is left."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while half := sums.type.count // 2:
            places = ir.VectorType(ir.IntType(32), half)
            low, high = (places(list(range(start, start + half))) for start in (0, half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, part) for part in (low, high)))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return values.dtype(values), emit
