"""Structs: the only way to hand a kernel an address. Importing this does not import numba.

A struct is an array of 64-bit words. It is made from arrays, where a kernel finds addresses, and it
owns those arrays. So whoever can pass a struct keeps alive all that it leads to, and no Python code
ever holds an address. Slice an array to point inside it. Never copy a struct: a copy owns nothing.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from struct import Struct
from typing import Any

import numpy as np

CACHE_LINE = 64


class _Owner(bytearray):
    """The memory of a struct, and what it points to."""

    __slots__ = ("targets",)
    targets: object


def struct_type(integers: str, floats: str = "") -> np.dtype:
    """Addresses and 64-bit integers, and then floats, each given as names with spaces between."""
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


def struct(dtype: np.dtype, *fields: Any) -> np.ndarray:
    """One struct of a `struct_type`. A field that is an array, or a struct, becomes its address."""
    return _owning(_packer(dtype)(*_numbers(fields)), fields)


def structs(dtype: np.dtype, rows: Iterable[Sequence[Any]]) -> np.ndarray:
    """Several structs of one type, as a matrix with a row for each."""
    pack, targets = _packer(dtype), list(map(tuple, rows))
    packed = b"".join([pack(*_numbers(fields)) for fields in targets])
    return _owning(packed, targets).reshape(-1, dtype.itemsize // 8)


def room_for_addresses(words: int, target: np.ndarray) -> np.ndarray:
    """An output for a kernel that writes addresses of what `target` leads to."""
    return _owning(8 * words, target)


def on_cache_lines(memory: np.ndarray, skew: int = 0) -> np.ndarray:
    """A flat array, from its first element that starts `skew` bytes into a cache line."""
    return memory[(skew - _address(memory)) % CACHE_LINE // memory.itemsize :]


def _owning(contents: bytes | int, targets: object) -> np.ndarray:
    owner = _Owner(contents)
    owner.targets = targets
    return np.frombuffer(owner, np.int64)


@cache
def _packer(dtype: np.dtype) -> Callable[..., bytes]:
    return Struct(
        "".join("d" if dtype[name].kind == "f" else "q" for name in dtype.names or ())
    ).pack


def _numbers(fields: Sequence[Any]) -> list[Any]:
    return [_address(field) if isinstance(field, np.ndarray) else field for field in fields]


def _address_from_header(array: np.ndarray) -> int:
    """In numpy's C interface, an array starts with its address. `ctypes.data` is far slower."""
    assert array.flags.c_contiguous
    return _word_at(id(array) + _OBJECT_HEADER).value


def _address_from_ctypes(array: np.ndarray) -> int:
    assert array.flags.c_contiguous
    return array.ctypes.data


_word_at, _OBJECT_HEADER, _TRIAL = ctypes.c_size_t.from_address, object.__basicsize__, np.zeros(1)
_has_usual_header = _address_from_header(_TRIAL) == _address_from_ctypes(_TRIAL)
_address = _address_from_header if _has_usual_header else _address_from_ctypes
