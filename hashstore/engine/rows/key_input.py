"""Checks the keys that callers give, and puts them in the form that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import mmh3
import numpy as np

from hashstore.engine.rows.scalars import is_missing, is_uuid
from hashstore.errors import InputError
from hashstore.results import Key

MAX_KEY_BYTES = 64 << 10
LARGEST_KEY = (1 << 63) - 1

PlainKey = int | bytes  # One key as it is stored: an integer, or the UTF-8 of a string.


class UnusableKeyError(InputError, KeyError):
    """A key that the index cannot hold. It is a `KeyError` too, since such a key is absent."""

    __str__ = InputError.__str__  # KeyError would quote the whole message.


class Keys(NamedTuple):
    """Integer keys, or the UTF-8 of string keys with a 64-bit fingerprint of each."""

    numbers: np.ndarray
    texts: list[bytes] | None = None

    @property
    def type(self) -> str:
        return "int" if self.texts is None else "str"

    def at(self, positions: np.ndarray) -> Keys:
        texts = None if self.texts is None else [self.texts[i] for i in positions.tolist()]
        return Keys(self.numbers[positions], texts)

    def key(self, position: int) -> Key:
        return int(self.numbers[position]) if self.texts is None else text_of(self.texts[position])


def text_of(encoded: bytes | memoryview) -> str:
    # File names that are not valid UTF-8 reach Python with lone surrogates.
    return str(encoded, "utf-8", "surrogatepass")


def _utf8(values: Sequence[str]) -> list[bytes]:
    try:
        return list(map(str.encode, values))
    except UnicodeEncodeError:
        return [str.encode(value, "utf-8", "surrogatepass") for value in values]


def fingerprint(text: bytes) -> int:
    return mmh3.mmh3_x64_128_stupledigest(text)[0]


def number_of(key: PlainKey) -> int:
    """What a table files a key under."""
    return key if isinstance(key, int) else fingerprint(key)


def fingerprints(texts: list[bytes]) -> np.ndarray:
    digests = np.fromiter(map(mmh3.mmh3_x64_128_digest, texts), "S16", len(texts))
    return digests.view("<i8")[::2].copy()


def plain_key(value: Any) -> Any:
    """A path or a UUID stands for its text."""
    return str(value) if isinstance(value, PurePath) or is_uuid(value) else value


def parse_key(value: Any) -> PlainKey:
    """One key of either type, checked."""
    if type(value) is str and value.isascii() and len(value) <= MAX_KEY_BYTES:
        return value.encode()
    if type(value) is int and -LARGEST_KEY <= value <= LARGEST_KEY:
        return value
    numbers, texts = parse_keys([value], None)
    return int(numbers[0]) if texts is None else texts[0]


def key_of(key: PlainKey) -> Key:
    return text_of(key) if isinstance(key, bytes) else key


def require_key_type(key: PlainKey, key_type: str | None) -> None:
    if key_type == ("int" if isinstance(key, bytes) else "str"):
        parse_keys([key_of(key)], key_type)


def parse_keys(values: Sequence[Any] | np.ndarray, key_type: str | None, first: int = 0) -> Keys:
    """Check keys against an index's `key_type`. `first` is the place of the first in its batch."""
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            raise InputError(f"keys must be one-dimensional, not of shape {values.shape}")
        whole = values.dtype.kind in "iu" and not isinstance(values, np.ma.MaskedArray)
        if whole and key_type != "str" and values.max(initial=0) <= LARGEST_KEY:
            return Keys(np.ascontiguousarray(values, np.int64))
        # `tolist` can turn times into integers, which would then pass as keys.
        values = list(values) if values.dtype.kind in "mM" else values.tolist()
    types = set(map(type, values))
    if not types <= {str, int}:
        values = list(map(plain_key, values))
        types = set(map(type, values))
    if key_type is None:
        key_type = "str" if values and isinstance(values[0], str) else "int"
    if key_type == "str":
        if all(issubclass(found, str) for found in types):
            texts = _utf8(values)
            if max(map(len, texts), default=0) <= MAX_KEY_BYTES:
                return Keys(fingerprints(texts), texts)
    elif all(map(_is_integer_type, types)):
        try:
            return Keys(np.array(values if types == {int} else list(map(int, values)), np.int64))
        except OverflowError:
            pass
    faults = (
        (position, fault)
        for position, value in enumerate(values, first)
        if (fault := _fault(value, key_type))
    )
    # One missing value turns a whole column of integers into floats, so it is the one to name.
    missing = (
        (position, f"is missing: it is a {type(value).__name__}, {value!r}")
        for position, value in enumerate(values, first)
        if value is None or (isinstance(value, float) and value != value) or is_missing(value)
    )
    position, fault = next(missing, None) or next(faults)
    raise UnusableKeyError(f"the key of item {position} {fault}")


def _is_integer_type(found: type) -> bool:
    return issubclass(found, int | np.integer) and not issubclass(found, bool | np.timedelta64)


def _fault(value: Any, key_type: str) -> str | None:
    if isinstance(value, str):
        if key_type == "int":
            return f"is the str {value[:60]!r}, where the keys of this index are int"
        size = len(value.encode("utf-8", "surrogatepass"))
        if size > MAX_KEY_BYTES:
            return f"takes {size:,} bytes, and the limit is {MAX_KEY_BYTES:,}"
    elif not _is_integer_type(type(value)):
        return f"is a {type(value).__name__}, {repr(value)[:60]}; keys are int or str"
    elif not -LARGEST_KEY - 1 <= int(value) <= LARGEST_KEY:
        return "does not fit a signed 64-bit integer; use str keys"
    elif key_type == "str":
        return f"is the int {value}, where the keys of this index are str"
    return None
