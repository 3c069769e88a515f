"""Operations on sixteen integers at once that only the kernels of graphs need."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

from hashstore.kernels.runtime.intrinsics import vector_popcount
from hashstore.kernels.runtime.lanes import Lanes
from hashstore.kernels.vectors.lanes import fold


@intrinsic
def ones_in(typingctx: Any, words: Any) -> Any:
    """The number of set bits in each lane."""
    return words(words), lambda context, builder, _, args: vector_popcount(builder, args[0])


@intrinsic
def as_floats(typingctx: Any, words: Any) -> Any:
    """The floats that have the lanes' bits."""
    return Lanes(types.float32)(words), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(signature.return_type)
    )


@intrinsic
def whole_total(typingctx: Any, values: Any) -> Any:
    """The sum of the lanes."""
    return values.dtype(values), lambda context, builder, _, args: fold(
        builder, args[0], builder.add
    )
