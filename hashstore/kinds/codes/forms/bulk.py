"""Fast conversion of many codes that share a form.

Every function here gives what `pack_code` would give for each item, or None to decline. None does
not mean that the input is bad. The caller then converts item by item, which reports any fault.
"""

import array
from collections.abc import Sequence
from itertools import repeat
from operator import countOf
from typing import Any

import numpy as np

from hashstore.kinds.codes.forms.single import (
    SIGNED_WIDTHS,
    fewest_bare_digits,
    holds_bits,
    holds_integer_codes,
    padding_mask,
)


def rows_of(packed: bytes | bytearray, bits: int) -> np.ndarray:
    return np.frombuffer(packed, np.uint8).reshape(-1, (bits + 7) // 8)


def pack_items(items: Sequence[Any], bits: int) -> np.ndarray | None:
    """Packs a non-empty list of hex strings, of Python integers or of bytes."""
    kind = type(items[0])
    if kind is str:
        return pack_hex_strings(items, bits)
    if kind not in (int, bytes) or countOf(map(type, items), kind) != len(items):
        return None
    if kind is int:
        return _pack_integers(items, bits)
    if countOf(map(len, items), (bits + 7) // 8) != len(items):
        return None
    return if_padding_is_clear(rows_of(bytearray().join(items), bits), bits)


def pack_array(values: np.ndarray, bits: int) -> np.ndarray | None:
    """Packs a non-empty array with a code for each step along its first axis."""
    size = (bits + 7) // 8
    if values.ndim == 1:
        if holds_integer_codes(values.dtype, bits):
            return _pack_integer_array(values, bits)
        if values.dtype.kind in "SV" and values.dtype.names is None and values.itemsize == size:
            # The buffer still has the trailing zeros that reading an item would drop.
            rows = np.ascontiguousarray(values).view(np.uint8).reshape(-1, size)
            return if_padding_is_clear(rows, bits)
        return None
    if values[0].size == bits and holds_bits(values):
        return np.ascontiguousarray(np.packbits(values.reshape(-1, bits), axis=1))
    if values.dtype == np.uint8 and values.shape[1:] == (size,):
        return if_padding_is_clear(np.ascontiguousarray(values), bits)
    return None


def if_padding_is_clear(rows: np.ndarray, bits: int) -> np.ndarray | None:
    mask = padding_mask(bits)
    return None if mask and (rows[:, -1] & mask).any() else rows


def pack_hex_strings(items: Sequence[Any], bits: int) -> np.ndarray | None:
    digits = (bits + 3) // 4
    try:
        rows = _decode_aligned_hex(items, digits)
        if rows is None:
            bare = list(map(str.removeprefix, items, repeat("0x")))
            if min(map(len, bare)) < fewest_bare_digits(bits):
                return None
            rows = _decode_aligned_hex(list(map(str.zfill, bare, repeat(digits))), digits)
    except TypeError:  # An item is not a string.
        return None
    return None if rows is None else _move_padding_right(rows, bits)


def _decode_aligned_hex(items: Sequence[str], digits: int) -> np.ndarray | None:
    """Decodes strings of exactly `digits` hex digits in one call.

    The strings are joined with spaces, which fromhex skips. Each had the right length if there is a
    space at every expected place. None had white space of its own if the count of bytes is full.
    """
    count, size = len(items), (digits + 1) // 2
    filler = "0" * (digits % 2)
    text = filler + (" " + filler).join(items)
    stride = 2 * size + 1
    if len(text) != count * stride - 1 or text[stride - 1 :: stride] != " " * (count - 1):
        return None
    try:
        packed = bytearray.fromhex(text)
    except ValueError:
        return None
    return rows_of(packed, size * 8) if len(packed) == count * size else None


def _pack_integers(items: Sequence[int], bits: int) -> np.ndarray | None:
    if bits > 64:
        try:
            packed = bytearray().join(map(int.to_bytes, items, repeat((bits + 7) // 8)))
        except OverflowError:
            return None
        return _move_padding_right(rows_of(packed, bits), bits)
    # Unlike numpy, the array module neither wraps nor falls back to floats.
    for typecode in "Qq":
        try:
            return _pack_integer_array(np.asarray(array.array(typecode, items)), bits)
        except OverflowError:
            continue
    return None


def _pack_integer_array(values: np.ndarray, bits: int) -> np.ndarray | None:
    signed = bits in SIGNED_WIDTHS and bits <= values.itemsize * 8
    lowest = -(1 << bits - 1) if signed else 0
    if int(values.min()) < lowest or int(values.max()) >= 1 << bits:
        return None
    size = (bits + 7) // 8
    words = values.astype(">u8").view(np.uint8).reshape(-1, 8)
    rows = np.pad(words, ((0, 0), (size - 8, 0))) if size > 8 else words[:, 8 - size :]
    return _move_padding_right(np.ascontiguousarray(rows), bits)


def _move_padding_right(rows: np.ndarray, bits: int) -> np.ndarray | None:
    """Turns big-endian numbers into packed codes, declining if one is too wide."""
    padding = -bits & 7
    if not padding:
        return rows
    if rows[:, 0].max() >> 8 - padding:
        return None
    shifted = rows << padding
    shifted[:, :-1] |= rows[:, 1:] >> 8 - padding
    return shifted
