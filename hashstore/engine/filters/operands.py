"""The values that a filter compares a field with."""

from __future__ import annotations

import math
import struct
import sys
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np

from hashstore.engine.rows import scalars
from hashstore.errors import InputError
from hashstore.forking import load
from hashstore.kernels.filters import structs
from hashstore.kernels.filters.structs import LARGEST_INTEGER, LARGEST_REMAINDER

# A kind, a float, an integer and a text, as in `structs.OPERAND`. A number's text is its digits,
# if it needs them. These tuples sort in the order that the kernels expect.
Operand = tuple[int, float, int, bytes]

_KIND_NAMES = {
    structs.BOOL: "bools",
    structs.NUMBER: "numbers",
    structs.DATE: "dates",
    structs.NAIVE_TIME: "datetimes without a time zone",
    structs.AWARE_TIME: "datetimes with a time zone",
    structs.TEXT: "strings",
    structs.BYTES: "bytes",
    structs.UUID: "UUIDs",
}
_KINDS_OF_TIME = {
    scalars.DATE: structs.DATE,
    scalars.NAIVE_TIME: structs.NAIVE_TIME,
    scalars.AWARE_TIME: structs.AWARE_TIME,
}
_COUNT = struct.Struct("<xq").unpack_from
_EXACT_IN_A_FLOAT = 1 << 53
_COLLECTIONS = (list, tuple, set, np.ndarray)


def operand_of(value: Any, field: str) -> Operand | None:
    """A caller's value as an operand; or None for NaN, which matches nothing."""
    kind = type(value)
    if kind is int and -_EXACT_IN_A_FLOAT <= value <= _EXACT_IN_A_FLOAT:
        return structs.NUMBER, float(value), 0, b""
    if kind is date:
        return structs.DATE, 0.0, value.toordinal() - scalars.EPOCH_DAY, b""
    if isinstance(value, str):
        return structs.TEXT, 0.0, 0, str.encode(value, "utf-8", "surrogatepass")
    if isinstance(value, int):
        return (structs.BOOL, 0.0, int(value), b"") if type(value) is bool else _integer(value)
    if isinstance(value, float):
        return None if math.isnan(value) else (structs.NUMBER, value + 0.0, 0, b"")
    if isinstance(value, bytes | bytearray):
        return structs.BYTES, 0.0, 0, bytes(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return operand_of(value.item(), field)
    if scalars.is_decimal(value):
        return _decimal(value)
    if value is None or scalars.is_missing(value):
        raise InputError(
            f"field {field!r} is compared with {value!r}; to ask whether it has a value, "
            'use {"$exists": True} or {"$exists": False}'
        )
    try:
        packed = scalars.packed(value)
    except (ValueError, OverflowError) as error:
        raise InputError(f"field {field!r} cannot be compared with that: {error}") from None
    if packed and packed[0] in _KINDS_OF_TIME:
        return _KINDS_OF_TIME[packed[0]], 0.0, _COUNT(packed)[0], b""
    if packed and packed[0] == scalars.UUID:
        return structs.UUID, 0.0, 0, value.bytes
    if not isinstance(value, _COLLECTIONS) and (plain := scalars.plain(value)) is not value:
        return operand_of(plain, field)
    if isinstance(value, PurePath):
        return operand_of(str(value), field)
    advice = '; for any of several values use {"$in": [...]}' * isinstance(value, _COLLECTIONS)
    raise InputError(
        f"field {field!r} is compared with a {type(value).__name__}, and filters compare only "
        f"numbers, bools, strings, bytes, dates, datetimes and UUIDs{advice}"
    )


def _integer(value: int) -> Operand:
    largest = int(sys.float_info.max)
    real = float(max(min(value, largest), -largest))
    remainder = max(min(2 * (value - int(real)), LARGEST_REMAINDER), -LARGEST_REMAINDER)
    digits = _digits(load("decimal").Decimal(value)) if abs(real) > LARGEST_INTEGER else b""
    return structs.NUMBER, real, remainder, digits


def _decimal(value: Any) -> Operand | None:
    """As `decimals.as_number` reads a stored one. No step here rounds by the caller's context."""
    if not value.is_finite():
        return None if value.is_nan() else (structs.NUMBER, float(value), 0, b"")
    real, remainder, sign = float(value) + 0.0, 0, -1 if value.is_signed() else 1
    if math.isinf(real):
        real, remainder = sign * sys.float_info.max, sign * LARGEST_REMAINDER
    elif real.is_integer() and abs(real) <= LARGEST_INTEGER:
        whole = int(value)
        if whole == value:
            return _integer(whole)
        remainder = 2 * (whole - int(real)) + sign
    return structs.NUMBER, real, remainder, _digits(value)


def _digits(value: Any) -> bytes:
    """A text for a decimal that is not zero. Equal ones get the same."""
    is_negative, digits, exponent = value.as_tuple()
    kept = "".join(map(str, digits)).rstrip("0")
    return f"{'-' * is_negative}{kept}E{exponent + len(digits) - len(kept):+}".encode()


def names_of_kinds(mask: int) -> str:
    return " and ".join(name for kind, name in _KIND_NAMES.items() if mask >> kind & 1)
