"""Makes a built-in function of a kernel's wrapper, and raises the errors that the wrapper finds."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import partial
from pickle import loads
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.format import descr_to_dtype

# The function's `self` is a list of what the wrapper needs, since code from a file can hold no
# address of an object. These are the places in it. Each parameter's dtype follows.
NONE, ARRAY_TYPE, BOOL_TYPE, FAIL, FIRST_DTYPE = range(5)
# The wrapper calls `fail(fault, detail)`. The fault is the position of an argument, or one of:
WRONG_COUNT, RAISED = -1, -2

_METH_FASTCALL = 0x80


class Parameter(NamedTuple):
    """`dtype` is described as in a .npy file. `ndim` is None for a number."""

    name: str
    dtype: Any
    ndim: int | None
    is_written: bool


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))
_keep_for_ever = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))


def builtin(name: str, address: int, described: list[tuple[Any, ...]]) -> Callable[..., Any]:
    parameters = [Parameter(*fields) for fields in described]
    definition = _MethodDefinition(name.encode(), address, _METH_FASTCALL, None)
    _keep_for_ever(definition)  # Python reads it even while it frees the function, at exit.
    objects: list[Any] = [None, np.ndarray, np.bool_, partial(_fail, name, parameters)]
    objects += [descr_to_dtype(parameter.dtype) for parameter in parameters]
    return _new_function(ctypes.addressof(definition), objects, None)


def _fail(kernel: str, parameters: list[Parameter], fault: int, detail: Any) -> NoReturn:
    if fault == WRONG_COUNT:
        raise TypeError(f"{kernel} takes {len(parameters)} arguments, not {detail}")
    if fault == RAISED:
        kind, arguments, *_ = loads(detail)  # numba pickles an exception when it compiles `raise`.
        raise kind(*arguments or ())
    parameter = parameters[fault]
    dtype = descr_to_dtype(parameter.dtype)
    start = f"the argument {parameter.name} of {kernel} must be"
    if parameter.ndim is not None:
        access = "writable " * parameter.is_written
        wanted = f"{access}C-contiguous {parameter.ndim}-d array of {dtype}"
        raise TypeError(f"{start} a {wanted}, not {_describe(detail)}")
    if isinstance(detail, int | np.integer):
        raise OverflowError(f"{start} in the range of {dtype}")
    raise TypeError(f"{start} a number of type {dtype}, not {_describe(detail)}")


def _describe(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return type(value).__name__
    flaws = "read-only " * (not value.flags.writeable) + "strided " * (not value.flags.c_contiguous)
    return f"a {flaws}{value.ndim}-d array of {value.dtype}"
