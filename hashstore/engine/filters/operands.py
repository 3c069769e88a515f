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
from hashstore.kernels.filters import structs

# A kind, a float, an integer and a text, as in `records.OPERAND`. These tuples sort in the same
# order as the values that they stand for.
Operand = tuple[int, float, int, bytes]

KIND_NAMES = {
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
# An integer is compared as its nearest float plus a remainder. A stored integer's remainder is at
# most 1,024, so capping an operand's remainder at this changes no comparison.
_LARGEST_REMAINDER = 1 << 20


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
    if scalars.is_uuid(value):  # Some database drivers give a subclass.
        return structs.UUID, 0.0, 0, value.bytes
    if isinstance(value, PurePath):
        return operand_of(str(value), field)
    advice = '; for any of several values use {"$in": [...]}' * isinstance(
        value, list | tuple | set
    )
    raise InputError(
        f"field {field!r} is compared with a {type(value).__name__}, and filters compare only "
        f"numbers, bools, strings, bytes, dates, datetimes and UUIDs{advice}"
    )


def _integer(value: int) -> Operand:
    largest = int(sys.float_info.max)
    real = float(max(min(value, largest), -largest))
    remainder = max(min(value - int(real), _LARGEST_REMAINDER), -_LARGEST_REMAINDER)
    return structs.NUMBER, real, remainder, b""
