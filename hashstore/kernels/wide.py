"""A 512-bit value for numba code, with `&`, `|`, `^` and shifts of its eight 64-bit words.

LLVM keeps it in one register with AVX-512, in two with AVX2, and in four elsewhere.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from hashstore.kernels.intrinsics import call_llvm, element_pointer, load_vector, splat

WIDE_WORDS = 8
WIDE_BITS = 64 * WIDE_WORDS

_VECTOR = ir.VectorType(ir.IntType(64), WIDE_WORDS)


class _WideType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="hashstore.wide")


@register_model(_WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, wide_type: Any) -> None:
        super().__init__(manager, wide_type, _VECTOR)


_WIDE = _WideType()


@intrinsic
def load(typingctx: Any, words: Any, start: Any) -> Any:
    """Eight words from `start` on. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, signature.args[0], *args)
        return load_vector(builder, pointer, _VECTOR)

    return _WIDE(words, types.int64), emit


@intrinsic
def store(typingctx: Any, words: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, signature.args[0], args[0], args[1])
        builder.store(args[2], builder.bitcast(pointer, _VECTOR.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(words, types.int64, _WIDE), emit


@intrinsic
def repeated(typingctx: Any, word: Any) -> Any:
    """The same word eight times."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return splat(builder, args[0], _VECTOR)

    return _WIDE(types.int64), emit


@intrinsic
def any_set(typingctx: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        union = call_llvm(builder, f"llvm.vector.reduce.or.v{WIDE_WORDS}i64", word, args[0])
        return builder.icmp_unsigned("!=", union, word(0))

    return types.boolean(_WIDE), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typingctx: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _WIDE(_WIDE, _WIDE), emit

    @overload(operation, strict=False, jit_options={"forceinline": True})
    def implement(left: Any, right: Any) -> Any:
        if left == _WIDE and right == _WIDE:
            return lambda left, right: apply(left, right)
        return None


_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
