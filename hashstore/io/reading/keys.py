"""Makes a column's values into keys of one type."""

import re
from typing import Any

import numpy as np

from hashstore.io.reading.cells import Shape, is_key_like, shape_of
from hashstore.io.reading.model import Bad, as_list, shown
from hashstore.io.values import Column

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SHORT_PLAIN_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17}+)\n)*+")
# pandas writes 11.0 in a column that has a missing value. A longer one may have been rounded.
WHOLE_FLOAT = re.compile(r"(?:0|-?[1-9][0-9]{0,14})\.0")
_LARGEST = (1 << 63) - 1


def as_int_key(key: Any) -> int | None:
    """The integer that is written exactly as `key` is, so that 007 stays text."""
    if isinstance(key, np.integer) or (isinstance(key, str) and _PLAIN_INTEGER.fullmatch(key)):
        key = int(key)
    return key if type(key) is int and -_LARGEST - 1 <= key <= _LARGEST else None


def integer_keys(column: Column, *, from_text: bool = True) -> np.ndarray | None:
    """The whole column as integers, if a quick look shows that it is."""
    if isinstance(column, np.ndarray):
        whole = column.ndim == 1 and column.dtype.kind in "iu"
        return column if whole and int(column.max(initial=0)) <= _LARGEST else None
    types = set(map(type, column))
    if types == {str} and from_text:
        text = "\n".join(column) + "\n"
        if _SHORT_PLAIN_INTEGERS.fullmatch(text) and text.count("\n") == len(column):
            return np.array(list(map(int, column)), np.int64)
    elif types == {int} and min(column) >= -_LARGEST and max(column) <= _LARGEST:
        return np.array(column, np.int64)
    return None


def keys_of(column: Column, key_type: str | None) -> tuple[Any, dict[int, str]]:
    """A key for each value, and a map from the position of each bad key to the reason."""
    if key_type == "int" and (numbers := integer_keys(column)) is not None:
        return numbers, {}
    values = as_list(column)
    if key_type != "int" and set(map(type, values)) == {str}:
        return values, {}
    keys = [_key(value, key_type) for value in values]
    return keys, {at: key.reason for at, key in enumerate(keys) if isinstance(key, Bad)}


def _key(value: Any, key_type: str | None) -> int | str | Bad:
    # Among text keys, "null" is a word like any other.
    if shape_of(value) is Shape.MISSING and (key_type == "int" or not isinstance(value, str)):
        return Bad("the key is missing")
    if not is_key_like(value):
        return Bad(f"key {shown(value)} is not text or an integer; --key-column names other keys")
    if key_type != "int":
        return str(value)
    is_float = isinstance(value, str) and WHOLE_FLOAT.fullmatch(value)
    number = as_int_key(value[:-2] if is_float else value)
    if number is None:
        return Bad(
            f"key {shown(value)} is not a plain integer, as this index's keys are; an index first "
            "filled with --key-type str takes any key"
        )
    return number
