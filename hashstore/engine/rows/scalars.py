"""Dates, times, UUIDs and decimals in a payload, which format 2 added.

Each is one msgpack extension. Its first byte gives the type, and docs/internals/format.md the rest.
"""

from __future__ import annotations

import contextlib
import re
import struct
import sys
from collections.abc import Mapping
from datetime import date, datetime, timedelta, timezone
from enum import Enum
from typing import Any

import numpy as np

from hashstore.forking import load

EXTENSION_CODE = 106
DATE, NAIVE_TIME, AWARE_TIME, UUID, DECIMAL = range(1, 6)
# Finds each of these extensions in encoded bytes, and very seldom anything else.
PATTERN = re.compile(rb"(?:[\xd4-\xd8]|\xc7.|\xc8..|\xc9....)\x6a[\x01-\x05]", re.DOTALL)

_EPOCH = datetime(1970, 1, 1)
EPOCH_DAY = _EPOCH.toordinal()
_MICROSECOND = timedelta(microseconds=1)
_COUNT = struct.Struct("<Bq")  # Days or microseconds since 1970.
_ZONED = struct.Struct("<Bqq")  # Microseconds in UTC, then the offset; the zone's name follows.
# A subclass may define its own `__str__` and the like, so the base class's methods are called.
_PLAIN_VALUES: tuple[tuple[type, Any], ...] = (
    (str, str.__str__),
    (int, int.__int__),
    (float, float.__float__),
    (bytes, bytes.__bytes__),
    (Mapping, lambda value: dict(value.items())),
    (list, list),
    (tuple, tuple),
    (datetime, lambda value: datetime.combine(datetime.date(value), datetime.timetz(value))),
    (date, lambda value: date.fromordinal(value.toordinal())),
)


def is_missing(value: Any) -> bool:
    """Whether this is pandas' NA or NaT, or numpy's NaT."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and (value is pandas.NA or value is pandas.NaT):
        return True
    return isinstance(value, np.datetime64) and bool(np.isnat(value))


def is_uuid(value: Any) -> bool:
    return isinstance(value, _class("uuid", "UUID") or ())


def is_decimal(value: Any) -> bool:
    return isinstance(value, _class("decimal", "Decimal") or ())


def plain(value: Any) -> Any:
    """What an enum, a mapping or a subclass of a storable type stands for. Others stay as given."""
    while isinstance(value, Enum):
        value = value.value
    for kind, convert in _PLAIN_VALUES:
        if isinstance(value, kind):
            return value if type(value) in (kind, bool, dict) else convert(value)
    if is_uuid(value):
        return load("uuid").UUID(int=value.int)
    return load("decimal").Decimal(value) if is_decimal(value) else value


def packed(value: Any) -> bytes | None:
    """The contents of a value's extension, or None if it is of none of these types."""
    kind = type(value)
    if kind is date:
        return _COUNT.pack(DATE, value.toordinal() - EPOCH_DAY)
    if kind is datetime:
        return _packed_time(value)
    if kind is np.datetime64:
        # Check the year first, since converting a far date to microseconds would silently overflow.
        if not 1 <= value.astype("M8[Y]").astype(np.int64) + 1970 <= 9999:
            raise ValueError(f"it holds the time {value}, and years must be from 1 to 9999")
        return _COUNT.pack(NAIVE_TIME, value.astype("M8[us]").astype(np.int64))
    if kind is _class("pandas", "Timestamp"):
        return _packed_time(value.to_pydatetime(warn=False))
    if kind is _class("uuid", "UUID"):
        return bytes([UUID]) + value.bytes
    if kind is _class("decimal", "Decimal"):
        return bytes([DECIMAL]) + str(value).encode()
    return None


def _class(module: str, name: str) -> type | None:
    """A class if its module is already imported. If not, no value can be of that class."""
    return getattr(sys.modules.get(module), name, None)


def _packed_time(value: datetime) -> bytes:
    offset = value.utcoffset()
    if offset is None:
        return _COUNT.pack(NAIVE_TIME, (value - _EPOCH) // _MICROSECOND)
    instant = value.replace(tzinfo=None) - _EPOCH - offset
    zone = getattr(value.tzinfo, "key", None) or ""
    return _ZONED.pack(AWARE_TIME, instant // _MICROSECOND, offset // _MICROSECOND) + zone.encode()


def unpacked(data: bytes) -> Any:
    """Raises `ValueError`, `ArithmeticError` or `struct.error` for bytes that are not ours."""
    kind = data[0] if data else 0
    if kind == DATE:
        return date.fromordinal(_COUNT.unpack(data)[1] + EPOCH_DAY)
    if kind == NAIVE_TIME:
        return _EPOCH + _COUNT.unpack(data)[1] * _MICROSECOND
    if kind == AWARE_TIME:
        return _unpacked_aware_time(data)
    if kind == UUID:
        return load("uuid").UUID(bytes=data[1:])
    if kind == DECIMAL:
        return load("decimal").Decimal(data[1:].decode())
    raise ValueError(kind)


def _unpacked_aware_time(data: bytes) -> datetime:
    _, instant, offset = _ZONED.unpack_from(data)
    local, offset = _EPOCH + (instant + offset) * _MICROSECOND, offset * _MICROSECOND
    if name := data[_ZONED.size :].decode():
        # This machine may lack the zone, or have other rules for it. The offset always holds.
        with contextlib.suppress(LookupError, ValueError, OSError):
            for fold in (0, 1):
                zoned = local.replace(tzinfo=load("zoneinfo").ZoneInfo(name), fold=fold)
                if zoned.utcoffset() == offset:
                    return zoned
    return local.replace(tzinfo=timezone(offset))
