"""Machine operations that numba lacks, in target-neutral LLVM.

LLVM lowers each to the best sequence that the processor has, so none needs a feature test.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

LANES = 16

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def has_feature(name: str) -> bool:
    """Whether the code being compiled may use a feature, which is named as in `levels`."""
    if config.CPU_FEATURES is not None:  # As it always is in a worker.
        return f"+{name}" in config.CPU_FEATURES.split(",")
    return bool(config.ENABLE_AVX and binding.get_host_cpu_features().get(name))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def element_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """The address of element `index` of a contiguous array, taken as flat."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def load_vector(builder: Any, pointer: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)


def splat(builder: Any, value: Any, vector: Any) -> Any:
    single = builder.insert_element(ir.Constant(vector, ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_I32, vector.count)(None))


def vector_popcount(builder: Any, value: Any) -> Any:
    name = f"llvm.ctpop.v{value.type.count}i{value.type.element.width}"
    return call_llvm(builder, name, value.type, value)


def lane_mask(builder: Any, flags: Any) -> Any:
    """A vector of comparisons as an integer, lane i in bit i."""
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _I64)


def _make_array(context: Any, builder: Any, array_type: Any, pointer: Any, length: Any) -> Any:
    element = context.get_data_type(array_type.dtype)
    size = _I64(context.get_abi_sizeof(element))
    array = context.make_array(array_type)(context, builder)
    data = builder.bitcast(pointer, element.as_pointer())
    populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def popcount(typingctx: Any, word: Any) -> Any:
    """The number of set bits in a 64-bit word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@intrinsic
def trailing_zeros(typingctx: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def without_lowest_bit(typingctx: Any, word: Any) -> Any:
    """`word & word - 1`. Numba leaves that undefined if only the highest bit is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(args[0], builder.sub(args[0], args[0].type(1)))

    return types.int64(types.int64), emit


@intrinsic
def leading_zeros(typingctx: Any, word: Any) -> Any:
    """The number of zeros above the highest set bit of a word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def prefetch(typingctx: Any, array: Any, index: Any) -> Any:
    """Start loading an element, by flat index, into cache. An index out of bounds is harmless.

    It goes to the second level, which can wait for more misses at once than the first.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, signature.args[0], *args)
        address = builder.bitcast(pointer, _I8.as_pointer())
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


@intrinsic
def array_at(typingctx: Any, address: Any, length: Any, dtype: Any) -> Any:
    """A read-only array over memory that the caller keeps alive."""
    array_type = types.Array(dtype.dtype, 1, "C", readonly=True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], _I8.as_pointer())
        return _make_array(context, builder, array_type, pointer, args[1])

    return array_type(types.int64, types.int64, dtype), emit


@intrinsic
def array_in(typingctx: Any, memory: Any, start: Any, length: Any, dtype: Any) -> Any:
    """An array of any type laid over `memory` from its element `start`. Nothing is checked."""
    array_type = types.Array(dtype.dtype, 1, "C", readonly=not memory.mutable)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, signature.args[0], args[0], args[1])
        return _make_array(context, builder, array_type, pointer, args[2])

    return array_type(memory, types.int64, types.int64, dtype), emit


@intrinsic
def from_word(typingctx: Any, array: Any, start: Any) -> Any:
    """`array[start:]`, without the clamping that a slice costs in a hot loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, array, *args)
        length = context.make_array(array)(context, builder, args[0]).nitems
        return _make_array(context, builder, array, pointer, builder.sub(length, args[1]))

    return array(array, types.int64), emit


@intrinsic(prefer_literal=True)
def stack_array(typingctx: Any, length: Any, dtype: Any) -> Any:
    """An uninitialised array of constant length that lives as long as the calling function."""
    if not isinstance(length, types.IntegerLiteral):
        return None
    array_type = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = length.literal_value
        with builder.goto_entry_block():
            memory = builder.alloca(ir.ArrayType(context.get_data_type(dtype.dtype), count))
            memory.align = 64
        return _make_array(context, builder, array_type, memory, _I64(count))

    return array_type(length, dtype), emit


@intrinsic
def lanes_within(typingctx: Any, words: Any, start: Any, query: Any, budget: Any) -> Any:
    """Bit i is set where the 32-bit words[start + i] differs from query in at most budget bits.

    Reads LANES words, without checking bounds. The budget must be at least -1.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, start, query, budget = args
        vector = ir.VectorType(_I32, LANES)
        pointer = element_pointer(context, builder, signature.args[0], words, start)
        block = load_vector(builder, pointer, vector)
        differing = builder.xor(block, splat(builder, query, vector))
        # A multiply sums each word's bytes into its top one. Without a vector popcount, that is
        # half the instructions of what LLVM makes of counting whole words.
        as_bytes = builder.bitcast(differing, ir.VectorType(_I8, 4 * LANES))
        counts = builder.bitcast(vector_popcount(builder, as_bytes), vector)
        summed = builder.mul(counts, splat(builder, _I32(0x01010101), vector))
        capped = call_llvm(builder, "llvm.smin.i32", _I32, budget, _I32(32))
        limit = builder.shl(builder.add(capped, _I32(1)), _I32(24))
        within = builder.icmp_signed("<", summed, splat(builder, limit, vector))
        return lane_mask(builder, within)

    return types.int64(words, types.int64, types.uint32, types.int32), emit
