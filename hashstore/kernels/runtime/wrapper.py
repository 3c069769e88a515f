"""The code between Python and a kernel: it checks and unpacks arguments, and boxes the result.

numba's own wrapper leaves the checks to its dispatcher, and calls helpers in its C extensions. This
one calls only Python's stable ABI, and nothing variadic, whose convention differs between systems.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype
from numpy.lib.format import dtype_to_descr

from hashstore.kernels.runtime import calling
from hashstore.kernels.runtime.image import C_ENTRY, PYTHON_ENTRY
from hashstore.kernels.runtime.intrinsics import call_llvm

_INT, _WORD, _DOUBLE, _VOID = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.VoidType()
_OBJECT = ir.IntType(8).as_pointer()
# An object's header, which ends in its type, and then numpy's public `PyArrayObject_fields`.
_BEFORE_TYPE = ir.ArrayType(_WORD, object.__basicsize__ // 8 - 1)
_SIZES = _WORD.as_pointer()
_ARRAY = ir.LiteralStructType(
    [_BEFORE_TYPE, _OBJECT, _OBJECT, _INT, _SIZES, _SIZES, _OBJECT, _OBJECT, _INT]
)
_TYPE, _DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(1, 9)
_C_CONTIGUOUS, _WRITEABLE = 0x1, 0x400
_PY_EQ = 2
_NUMBERS = (types.Integer, types.Float, types.Boolean)


def describe(name: str, kind: Any) -> calling.Parameter:
    if isinstance(kind, _NUMBERS):
        return calling.Parameter(name, np.dtype(as_dtype(kind)).str, None, False)
    if isinstance(kind, types.Array) and kind.layout == "C":
        dtype = dtype_to_descr(np.dtype(as_dtype(kind.dtype)))
        return calling.Parameter(name, dtype, kind.ndim, kind.mutable)
    raise TypeError(f"a kernel takes numbers and contiguous arrays, but {name} is {kind}")


def wrappers(compiled: Any, *, releases_gil: bool, has_c_entry: bool) -> ir.Module:
    """The entries for a function that numba has compiled."""
    module = compiled.target_context.create_module("wrappers")
    _PythonEntry(module, compiled).emit(releases_gil)
    if has_c_entry:
        _emit_c_entry(module, compiled)
    return module


def _call_kernel(builder: Any, compiled: Any, arguments: Any) -> tuple[Any, Any]:
    """numba's status, and the result."""
    context, signature = compiled.target_context, compiled.signature
    callee = context.declare_function(builder.module, compiled.fndesc)
    return context.call_conv.call_function(
        builder, callee, signature.return_type, signature.args, arguments, attrs=("noinline",)
    )


def _emit_c_entry(module: ir.Module, compiled: Any) -> None:
    """A C function has no way to raise, so it returns zero if the kernel does."""
    value_type, signature = compiled.target_context.get_value_type, compiled.signature
    shape = ir.FunctionType(value_type(signature.return_type), map(value_type, signature.args))
    function = ir.Function(module, shape, C_ENTRY)
    builder = ir.IRBuilder(function.append_basic_block())
    status, result = _call_kernel(builder, compiled, function.args)
    builder.ret(builder.select(status.is_error, result.type(None), result))


class _PythonEntry:
    """Emits a `METH_FASTCALL` function, whose `self` is the list that `calling` describes."""

    def __init__(self, module: ir.Module, compiled: Any):
        self._compiled, self._context = compiled, compiled.target_context
        shape = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT.as_pointer(), _WORD])
        function = ir.Function(module, shape, PYTHON_ENTRY)
        self._objects, self._arguments, self._count = function.args
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        # Every failure leaves through one block, which takes over a reference to the detail.
        self._failure = function.append_basic_block()
        with builder.goto_block(self._failure):
            self._fault, self._detail = builder.phi(_WORD), builder.phi(_OBJECT)
            self._emit_failure()

    def emit(self, releases_gil: bool) -> None:
        builder, signature = self._builder, self._compiled.signature
        is_miscounted = builder.icmp_signed("!=", self._count, _WORD(len(signature.args)))
        with builder.if_then(is_miscounted, likely=False):
            self._fail(calling.WRONG_COUNT, self._call("PyLong_FromLongLong", _OBJECT, self._count))
        self._array_type = self._object(calling.ARRAY_TYPE)
        values = [self._unpack(position, kind) for position, kind in enumerate(signature.args)]

        thread = self._call("PyEval_SaveThread", _OBJECT) if releases_gil else None
        status, result = _call_kernel(builder, self._compiled, values)
        if thread is not None:
            self._call("PyEval_RestoreThread", _VOID, thread)

        with builder.if_then(status.is_error, likely=False):
            self._fail(calling.RAISED, self._pickled_exception(status))
        builder.ret(self._box(result, signature.return_type))

    def _unpack(self, position: int, kind: Any) -> Any:
        builder = self._builder
        argument = builder.load(builder.gep(self._arguments, [_WORD(position)]))
        refusal = builder.append_basic_block()
        with builder.goto_block(refusal):
            self._call("PyErr_Clear", _VOID)
            self._fail(position, self._new_reference(argument))
        self._refusal = refusal
        if isinstance(kind, types.Array):
            return self._unpack_array(argument, kind, calling.FIRST_DTYPE + position)
        # An array of one element would convert itself.
        self._require(builder.icmp_unsigned("!=", self._field(argument, _TYPE), self._array_type))
        if isinstance(kind, types.Float):
            value = self._converted("PyFloat_AsDouble", _DOUBLE, argument)
            return value if kind == types.float64 else builder.fptrunc(value, ir.FloatType())
        return self._unpack_integer(argument, kind)

    def _unpack_array(self, argument: Any, kind: Any, dtype_place: int) -> Any:
        builder, context = self._builder, self._context
        own_type = self._field(argument, _TYPE)
        with builder.if_then(builder.icmp_unsigned("!=", own_type, self._array_type), likely=False):
            is_array = self._call("PyType_IsSubtype", _INT, own_type, self._array_type)
            self._require(cgutils.is_not_null(builder, is_array))
        self._require(builder.icmp_signed("==", self._field(argument, _NDIM), _INT(kind.ndim)))
        needed = _INT(_C_CONTIGUOUS | _WRITEABLE * kind.mutable)
        flags = builder.and_(self._field(argument, _FLAGS), needed)
        self._require(builder.icmp_unsigned("==", flags, needed))
        self._require_dtype(self._field(argument, _DTYPE), dtype_place)

        sizes = self._field(argument, _SHAPE)
        shape = [builder.load(builder.gep(sizes, [_WORD(axis)])) for axis in range(kind.ndim)]
        item_size = _WORD(as_dtype(kind.dtype).itemsize)
        # numpy's own stride may be anything along an axis of length one.
        strides, stride = [], item_size
        for size in reversed(shape):
            strides.append(stride)
            stride = builder.mul(stride, size)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(self._field(argument, _DATA), array.data.type)
        populate_array(
            array, data=data, shape=shape, strides=strides[::-1], itemsize=item_size, meminfo=None
        )
        return array._getvalue()

    def _require_dtype(self, dtype: Any, place: int) -> None:
        builder, expected = self._builder, self._object(place)
        with builder.if_then(builder.icmp_unsigned("!=", dtype, expected), likely=False):
            self._new_reference(expected)  # Another thread may replace it during the comparison.
            is_equal = self._call("PyObject_RichCompareBool", _INT, dtype, expected, _INT(_PY_EQ))
            self._call("Py_DecRef", _VOID, expected)
            self._require(builder.icmp_signed("==", is_equal, _INT(1)))
            # Comparing structured dtypes is slow, and the next call will bring the same object.
            kept = self._new_reference(dtype)
            self._call("PyList_SetItem", _INT, self._objects, _WORD(place), kept)

    def _unpack_integer(self, argument: Any, kind: Any) -> Any:
        builder = self._builder
        slot = cgutils.alloca_once(builder, _WORD)
        own_type = self._field(argument, _TYPE)
        is_numpy_bool = builder.icmp_unsigned("==", own_type, self._object(calling.BOOL_TYPE))
        with builder.if_else(is_numpy_bool, likely=False) as (numpy_bool, other):
            with numpy_bool:  # Unlike Python's, it is no integer.
                truth = self._call("PyObject_IsTrue", _INT, argument)
                builder.store(builder.zext(truth, _WORD), slot)
            with other:
                if kind != types.uint64:
                    builder.store(self._converted("PyLong_AsLongLong", _WORD, argument), slot)
                else:
                    builder.store(self._as_unsigned(argument), slot)
        word = builder.load(slot)
        if isinstance(kind, types.Boolean):
            return cgutils.is_not_null(builder, word)
        value = builder.trunc(word, ir.IntType(kind.bitwidth))
        self._require(builder.icmp_signed("==", self._widened(value, kind), word))
        return value

    def _widened(self, value: Any, kind: Any) -> Any:
        return (self._builder.sext if kind.signed else self._builder.zext)(value, _WORD)

    def _as_unsigned(self, argument: Any) -> Any:
        integer = self._call("PyNumber_Index", _OBJECT, argument)
        self._require(cgutils.is_not_null(self._builder, integer))
        value = self._call("PyLong_AsUnsignedLongLong", _WORD, integer)
        self._call("Py_DecRef", _VOID, integer)
        return self._unless_failed(value)

    def _converted(self, function: str, result: Any, argument: Any) -> Any:
        return self._unless_failed(self._call(function, result, argument))

    def _unless_failed(self, value: Any) -> Any:
        """Python's conversions return -1 when they fail."""
        builder = self._builder
        compare = builder.fcmp_ordered if value.type == _DOUBLE else builder.icmp_signed
        with builder.if_then(compare("==", value, value.type(-1)), likely=False):
            self._require(cgutils.is_null(builder, self._call("PyErr_Occurred", _OBJECT)))
        return value

    def _box(self, value: Any, kind: Any) -> Any:
        """A new reference, or null if memory ran out."""
        builder = self._builder
        if kind == types.void:
            return self._new_reference(self._object(calling.NONE))
        if isinstance(kind, types.Boolean):
            long = ir.IntType(8 * np.dtype("long").itemsize)
            return self._call("PyBool_FromLong", _OBJECT, builder.zext(value, long))
        if isinstance(kind, types.Float):
            return self._call("PyFloat_FromDouble", _OBJECT, builder.fpext(value, _DOUBLE))
        if kind == types.uint64:
            return self._call("PyLong_FromUnsignedLongLong", _OBJECT, value)
        if isinstance(kind, types.Integer):
            return self._call("PyLong_FromLongLong", _OBJECT, self._widened(value, kind))
        if isinstance(kind, types.Tuple | types.UniTuple):
            members = enumerate(kind)
            return self._tuple([self._box(builder.extract_value(value, i), k) for i, k in members])
        raise TypeError(f"a kernel returns numbers, not {kind}")

    def _tuple(self, members: list[Any]) -> Any:
        """Takes over the references. Returns from the entry if memory ran out."""
        builder = self._builder
        made = self._call("PyTuple_New", _OBJECT, _WORD(len(members)))
        is_missing = cgutils.is_null(builder, made)
        for member in members:
            is_missing = builder.or_(is_missing, cgutils.is_null(builder, member))
        with builder.if_then(is_missing, likely=False):
            for reference in (made, *members):
                self._call("Py_DecRef", _VOID, reference)
            builder.ret(_OBJECT(None))
        for place, member in enumerate(members):
            self._call("PyTuple_SetItem", _INT, made, _WORD(place), member)
        return made

    def _pickled_exception(self, status: Any) -> Any:
        """Without numba's allocator, a kernel can raise only exceptions that are constants."""
        builder = self._builder
        record = builder.load(status.excinfoptr)
        data, size = builder.extract_value(record, 0), builder.extract_value(record, 1)
        return self._call("PyBytes_FromStringAndSize", _OBJECT, data, builder.zext(size, _WORD))

    def _emit_failure(self) -> None:
        fault = self._call("PyLong_FromLongLong", _OBJECT, self._fault)
        arguments = self._tuple([fault, self._detail])
        nothing = self._call("PyObject_CallObject", _OBJECT, self._object(calling.FAIL), arguments)
        self._call("Py_DecRef", _VOID, arguments)
        self._builder.ret(nothing)

    def _fail(self, fault: int, detail: Any) -> None:
        self._fault.add_incoming(_WORD(fault), self._builder.block)
        self._detail.add_incoming(detail, self._builder.block)
        self._builder.branch(self._failure)

    def _require(self, condition: Any) -> None:
        """Refuse the argument that is being unpacked, unless the condition holds."""
        with self._builder.if_then(self._builder.not_(condition), likely=False):
            self._builder.branch(self._refusal)

    def _field(self, argument: Any, field: int) -> Any:
        fields = self._builder.bitcast(argument, _ARRAY.as_pointer())
        return self._builder.load(self._builder.gep(fields, [_INT(0), _INT(field)]))

    def _object(self, place: int) -> Any:
        return self._call("PyList_GetItem", _OBJECT, self._objects, _WORD(place))

    def _new_reference(self, value: Any) -> Any:
        self._call("Py_IncRef", _VOID, value)
        return value

    def _call(self, function: str, result: Any, *arguments: Any) -> Any:
        return call_llvm(self._builder, function, result, *arguments)
