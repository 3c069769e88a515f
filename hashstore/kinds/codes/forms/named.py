"""The forms and the bit order that cannot be recognised, so that the caller names them."""

import base64
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.kinds.codes.forms import bulk, single
from hashstore.kinds.codes.forms.single import show

Run = Sequence[Any] | np.ndarray

_DECIMAL = re.compile(r"-?[0-9]+")
_BASE64 = re.compile(r"([A-Za-z0-9+/_-]+)={0,2}")
_REVERSED_BYTES = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class Form:
    """How to pack one item, and how to pack a whole run at once, which may decline with None."""

    pack_one: Callable[[Any, int], bytes]
    pack_run: Callable[[Run, int], np.ndarray | None] = lambda run, bits: None


def _pack_automatic_run(run: Run, bits: int) -> np.ndarray | None:
    return bulk.pack_array(run, bits) if isinstance(run, np.ndarray) else bulk.pack_items(run, bits)


def _text_of(value: Any, form: str) -> str:
    if isinstance(value, bytes | bytearray):
        value = value.decode("latin-1")
    if not isinstance(value, str):
        raise InputError(f'expected text for form="{form}", got {show(value)}; read it as str')
    return value.strip()


def _pack_hex(value: Any, bits: int) -> bytes:
    return single.pack_hex(_text_of(value, "hex"), bits)


def _pack_hex_run(run: Run, bits: int) -> np.ndarray | None:
    return None if isinstance(run, np.ndarray) else bulk.pack_hex_strings(run, bits)


def _pack_binary(value: Any, bits: int) -> bytes:
    return single.pack_binary(_text_of(value, "binary"), bits)


def _pack_decimal(value: Any, bits: int) -> bytes:
    if isinstance(value, int | float | np.number):
        return single.pack_code(value, bits)
    text = _text_of(value, "decimal")
    if not _DECIMAL.fullmatch(text) or len(text) > single.MAX_BITS:
        raise InputError(
            f"expected a whole decimal number of up to {bits} bits, got {show(text)}; "
            "if a spreadsheet rounded it, export the column again as text"
        )
    # int() may be set to refuse more than 640 digits, and the widest codes have 4,933.
    return single.pack_integer(int(text) if len(text) <= 640 else int(Decimal(text)), bits)


def _pack_base64(value: Any, bits: int) -> bytes:
    text = _text_of(value, "base64")
    length = ((bits + 7) // 8 * 4 + 2) // 3
    match = _BASE64.fullmatch(text)
    if match is None or len(match[1]) != length:
        raise InputError(
            f"expected {length} base64 characters for {bits} bits, not counting '=', "
            f"got {show(text)}; check the form and the width"
        )
    return single.check_packed(base64.urlsafe_b64decode(match[1] + "=="), bits)


def _byte_form(name: str, lowest: int, offset: int) -> Form:
    """Rows of numbers from `lowest` to `lowest + 255`; adding `offset` gives the packed byte."""

    def to_bytes(run: Run, bits: int) -> np.ndarray | None:
        if (
            not isinstance(run, np.ndarray)
            or run.dtype.kind not in ("i" if lowest < 0 else "iu")
            or run.shape[1:] != ((bits + 7) // 8,)
            or not lowest <= int(run.min()) <= int(run.max()) <= lowest + 255
        ):
            return None
        return run.astype(np.uint8, order="C") + np.uint8(offset)

    def pack_run(run: Run, bits: int) -> np.ndarray | None:
        rows = to_bytes(run, bits)
        return None if rows is None else bulk.if_padding_is_clear(rows, bits)

    def pack_one(value: Any, bits: int) -> bytes:
        array = single.array_of(value)
        rows = None if array is None else to_bytes(array[np.newaxis], bits)
        if rows is None:
            raise InputError(
                f"expected a row of {(bits + 7) // 8} integers from {lowest} to {lowest + 255} "
                f'for form="{name}", got {show(value)}; check the form and the width'
            )
        return single.check_packed(rows.tobytes(), bits)

    return Form(pack_one, pack_run)


FORMS = {
    "auto": Form(single.pack_code, _pack_automatic_run),
    "hex": Form(_pack_hex, _pack_hex_run),
    "decimal": Form(_pack_decimal),
    "binary": Form(_pack_binary),
    "base64": Form(_pack_base64),
    "uint8": _byte_form("uint8", lowest=0, offset=0),
    "int8": _byte_form("int8", lowest=-128, offset=0),
    "int8-offset": _byte_form("int8-offset", lowest=-128, offset=128),
}


def little_endian(form: Form) -> Form:
    """The same form with the first bit of each byte in the least significant place.

    Each item is read as whole bytes, which are then reversed. Only after that can the padding be
    checked. Bits that are given one by one were never packed in bytes, so they keep their order.
    """
    automatic = form is FORMS["auto"]

    def pack_one(value: Any, bits: int) -> bytes:
        whole = bits + (-bits & 7)
        if automatic and (_spells_out(value, bits) or _spells_out(value, whole)):
            return single.pack_code(value, bits)
        return single.check_packed(form.pack_one(value, whole).translate(_REVERSED_BYTES), bits)

    def pack_run(run: Run, bits: int) -> np.ndarray | None:
        whole = bits + (-bits & 7)
        # Up to two bits, a string of bits is as short as hex.
        may_spell_out = run[:1].size in (bits, whole) if isinstance(run, np.ndarray) else bits <= 2
        rows = None if may_spell_out else form.pack_run(run, whole)
        if rows is None:
            return None
        return bulk.if_padding_is_clear(np.frombuffer(_REVERSED_BYTES, np.uint8)[rows], bits)

    return Form(pack_one, pack_run)


def _spells_out(value: Any, bits: int) -> bool:
    """Whether a value gives its bits one by one, rather than packed into bytes or a number."""
    if isinstance(value, str):
        text = value.strip()
        return single.is_bit_string(text, bits) or single.is_bit_literal(text)
    if single.is_bit_vector(value):
        return True
    array = single.array_of(value)
    return array is not None and array.ndim > 0 and array.size == bits and single.holds_bits(array)
