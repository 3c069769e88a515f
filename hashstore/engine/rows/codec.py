"""Payloads, objects and tunings as msgpack, such that a value comes back as it went in."""

from __future__ import annotations

import ast
import contextlib
import struct
from collections.abc import Callable, Collection
from typing import Any

import msgpack
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from hashstore.engine.rows import scalars
from hashstore.errors import InputError

MAX_VALUE_BYTES = 256 << 20

# A tuple is stored as a msgpack array whose first element is a mark. msgpack then handles nested
# tuples itself, and this module needs no recursion.
_TUPLE_CODE, _ARRAY_CODE = 104, 105
_TUPLE_MARK = msgpack.ExtType(_TUPLE_CODE, b"")
_NONE = msgpack.packb(None)
_NATIVE = (type(None), bool, int, float, str, bytes, list, dict)
_REFUSALS = (TypeError, ValueError, OverflowError, BufferError)
_ALLOWED = (
    "None, bool, 64-bit int, float, str, bytes, date, datetime, UUID, Decimal, list, tuple, dict "
    "and numpy arrays"
)
# msgpack reads this many levels of nesting, but will write one more if the innermost is empty. Each
# level takes at least a byte, so only a longer encoding than this needs its depth checked.
_DEEPEST = 1024
_TOO_DEEP = "it is nested too deeply, or contains itself"

_spare_packers: list[Any] = []


def _packable(value: Any) -> Any:
    if type(value) is tuple:
        return [_TUPLE_MARK, *value]
    if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        if value.nbytes > MAX_VALUE_BYTES:
            raise TypeError(f"it takes more than the limit of {MAX_VALUE_BYTES >> 20} MiB")
        described = dtype_to_descr(value.dtype)
        dtype = described if isinstance(described, str) else repr(described)
        return msgpack.ExtType(_ARRAY_CODE, msgpack.packb([dtype, value.shape, value.tobytes()]))
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        return value.item()
    if scalars.is_missing(value):
        return None
    if (packed := scalars.packed(value)) is not None:
        # This skips the checks in ExtType's constructor, which are slow.
        return tuple.__new__(msgpack.ExtType, (scalars.EXTENSION_CODE, packed))
    what = "an integer of more than 64 bits" if type(value) is int else f"a {type(value).__name__}"
    raise TypeError(f"it holds {what}, and only {_ALLOWED} of numbers or text can be stored")


def _packable_in_payload(value: Any) -> Any:
    """A payload may also hold subclasses. An object may not: its distance may need the class."""
    try:
        return _packable(value)
    except TypeError:
        plain = scalars.plain(value)
        if plain is value:
            raise
    return plain if type(plain) in _NATIVE else _packable(plain)


def _extension(code: int, data: bytes) -> Any:
    if code == _TUPLE_CODE and not data:
        return _TUPLE_MARK
    # A caller may have stored an ExtType of their own under one of our codes. If its bytes do not
    # parse as ours, it is returned as it was given.
    if code == scalars.EXTENSION_CODE:
        with contextlib.suppress(ValueError, ArithmeticError, struct.error):
            return scalars.unpacked(data)
    with contextlib.suppress(TypeError, ValueError, AttributeError, SyntaxError):
        if code == _ARRAY_CODE:
            dtype, shape, contents = msgpack.unpackb(data)
            dtype = descr_to_dtype(ast.literal_eval(dtype) if dtype.startswith("[") else dtype)
            if not dtype.hasobject:
                return np.ndarray(shape, dtype, bytearray(contents))
    return msgpack.ExtType(code, data)


def _sequence(values: list[Any]) -> Any:
    return tuple(values[1:]) if values and values[0] is _TUPLE_MARK else values


def _packer(of_payloads: bool, **options: Any) -> Any:
    default = _packable_in_payload if of_payloads else _packable
    return msgpack.Packer(default=default, strict_types=True, **options)


def encode_all(
    values: Collection[Any], what: str, first: int = 0, optional: bool = False
) -> list[bytes]:
    """Encode each value. With `optional` they are payloads, and None is encoded as no bytes.

    An error names a value by `what` and by its position, counted from `first`.
    """
    try:
        encoded = list(map(_packer(optional).pack, values))
    except _REFUSALS:
        encoded = _encode_each(values, what, first, optional)
    if optional and _NONE in encoded:
        encoded = [b"" if packed == _NONE else packed for packed in encoded]
    if max(map(len, encoded), default=0) > _DEEPEST:
        for position, packed in enumerate(encoded, first):
            _require_readable(packed, what, position)
    return encoded


def encode_payload(payload: Any) -> bytes:
    """As `encode_all` for one payload. Packers are reused, since making one is the slow part."""
    try:
        packer = _spare_packers.pop()
    except IndexError:
        packer = _packer(True)
    try:
        packed = packer.pack(payload)
        if len(packed) <= _DEEPEST:  # After a large value, the packer would keep its large buffer.
            _spare_packers.append(packer)
            return b"" if packed == _NONE else packed
    except _REFUSALS:
        pass
    return encode_all([payload], "the payload of item", optional=True)[0]


def _encode_each(values: Collection[Any], what: str, first: int, of_payloads: bool) -> list[bytes]:
    """The slow way to encode. It accepts lone surrogates, and names a value that it refuses."""
    pack = _packer(of_payloads, unicode_errors="surrogatepass").pack
    encoded: list[bytes] = []
    for position, value in enumerate(values, first):
        try:
            encoded.append(pack(value))
        except _REFUSALS as error:
            cause = _TOO_DEEP if "recursion" in str(error) else str(error)
            field = _refused_field(value, pack)
            raise InputError(f"{what} {position} cannot be stored{field}: {cause}") from None
    return encoded


def _refused_field(value: Any, pack: Callable[[Any], bytes]) -> str:
    for name, part in value.items() if isinstance(value, dict) else ():
        try:
            pack({name: part})
        except _REFUSALS:
            return f", because of its field {repr(name)[:80]}"
    return ""


def _require_readable(packed: bytes, what: str, position: int) -> None:
    if len(packed) > MAX_VALUE_BYTES:
        raise InputError(
            f"{what} {position} takes more than the limit of {MAX_VALUE_BYTES >> 20} MiB; "
            "keep it in a file and store its path"
        )
    if len(packed) > _DEEPEST:
        reader = msgpack.Unpacker(read_size=len(packed), max_buffer_size=len(packed))
        reader.feed(packed)
        try:
            reader.skip()
        except msgpack.StackError:
            raise InputError(f"{what} {position} cannot be stored: {_TOO_DEEP}") from None


def encode(value: Any) -> bytes:
    return encode_all([value], "value")[0]


def decode(data: bytes | memoryview) -> Any:
    """The value that was encoded. No bytes stand for None."""
    if not data:
        return None
    return msgpack.unpackb(
        data,
        ext_hook=_extension,
        list_hook=_sequence,
        strict_map_key=False,
        unicode_errors="surrogatepass",
    )


def decode_all(encoded: list[bytes]) -> list[Any]:
    """As `decode` for each. Many short values are quicker as one list, which is unpacked once."""
    # The list is one more level of nesting, which a short value cannot be too deep for.
    if len(encoded) < 4 or max(map(len, encoded)) >= _DEEPEST:
        return list(map(decode, encoded))
    head = b"\xdd" + (1 + len(encoded)).to_bytes(4) + _NONE  # Nothing can be taken for a mark.
    return decode(head + b"".join([one or _NONE for one in encoded]))[1:]
