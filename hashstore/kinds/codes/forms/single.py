"""One code in any automatic form."""

import re
import reprlib
from typing import Any

import numpy as np

from hashstore.errors import InputError

MAX_BITS = 16384
SIGNED_WIDTHS = (32, 64)

_HEX_DIGITS = re.compile(r"[0-9a-fA-F]+")
_BINARY_DIGITS = re.compile(r"[01]+")
# PostgreSQL's \x00ff and SQL's X'00ff' and B'0101', which all state their width.
_LITERAL = re.compile(r"\\{1,2}x([0-9a-f]+)|x'([0-9a-f]+)'|b'([01]+)'", re.IGNORECASE)
_UINT8 = np.dtype(np.uint8)
_FLOAT_ADVICE = (
    "floats lose the low bits of a hash, so read it as text or with dtype=np.uint64; "
    "for embeddings use hashstore.encode.signs"
)
_SHORTEST_SIGNATURE = 64
_MINHASH_ADVICE = "give the tokens or the text to store.sets(), which compares them exactly"
_INT8_ADVICE = 'producers disagree on signed bytes: use as_codes with form="int8" or "int8-offset"'


def check_bits(bits: object) -> int:
    """Returns `bits` as a Python integer if it is a width that an index can have."""
    if isinstance(bits, bool) or not isinstance(bits, int | np.integer) or not 0 < bits <= MAX_BITS:
        raise InputError(f"expected bits to be an integer from 1 to {MAX_BITS}, got {show(bits)}")
    return int(bits)


def show(value: object) -> str:
    """A short description of a value, for a message."""
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if isinstance(value, str):
        return repr(value[:72]) + ("..." if len(value) > 72 else "")
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print integers of thousands of digits.
        return f"a very large {type(value).__name__}"


def pack_code(value: Any, bits: int) -> bytes:
    """Packs one code, first bit most significant. `bits` must have passed `check_bits`."""
    kind = type(value)
    if kind is str:
        if len(value) == (bits + 3) >> 2:
            try:
                if not bits & 7:
                    packed = bytes.fromhex(value)
                    if len(packed) * 8 == bits:  # fromhex skips spaces
                        return packed
                elif value.isascii() and value.isalnum():
                    return pack_integer(int(value, 16), bits)
            except ValueError:
                pass  # `_pack_text` gives the error message.
        return _pack_text(value, bits)
    if kind is int:
        return pack_integer(value, bits)
    if kind is np.ndarray:
        if value.dtype is _UINT8 and value.ndim == 1 and len(value) * 8 == bits:
            return value.tobytes()
        return _pack_array(value, bits)
    if kind is bytes:
        return value if len(value) * 8 == bits else check_packed(value, bits)
    if kind is np.uint64 or kind is np.int64:
        return pack_integer(int(value), bits)
    return _pack_uncommon(value, bits)


def pack_integer(value: int, bits: int) -> bytes:
    if value >> bits:
        if value > 0:
            raise InputError(
                f"expected a code of {bits} bits, got one of {value.bit_length()}; "
                "check the width of the index"
            )
        if bits not in SIGNED_WIDTHS or value < -(1 << bits - 1):
            raise InputError(
                f"expected a code of {bits} bits, got {show(value)}; a negative integer must be "
                "the two's complement of a 32- or 64-bit code, so pass the unsigned value"
            )
        value += 1 << bits
    return (value << (-bits & 7)).to_bytes((bits + 7) >> 3)


def check_packed(packed: bytes, bits: int) -> bytes:
    """Returns packed bytes if their number is right and their padding is clear."""
    size = (bits + 7) >> 3
    if len(packed) != size:
        if _HEX_DIGITS.fullmatch(packed.decode("latin-1")):
            advice = "if this is hex, decode it to str"
        elif len(packed) < size:
            advice = "check the width, and note that numpy's bytes items drop trailing zeros"
        else:
            advice = "check the width of the index"
        raise InputError(f"expected {size} bytes for {bits} bits, got {len(packed)}; {advice}")
    if packed[-1] & padding_mask(bits):
        raise InputError(
            f"expected the last {-bits & 7} bits of a packed {bits}-bit code to be zero, got a "
            f"last byte of {packed[-1]:#04x}; packed bytes pad on the right, as np.packbits does"
        )
    return packed


def padding_mask(bits: int) -> int:
    """The bits of the last packed byte that are no part of the code."""
    return (1 << (-bits & 7)) - 1


def fewest_bare_digits(bits: int) -> int:
    """The fewest hex digits allowed without 0x. Shorter hex is probably a narrower hash."""
    return 1 if bits <= 64 else (bits + 3) // 4 - 4


def is_bit_string(text: str, bits: int) -> bool:
    return len(text) == bits and _BINARY_DIGITS.fullmatch(text) is not None


def is_bit_literal(text: str) -> bool:
    """Whether this is one of SQL's bit strings, such as B'0101'."""
    literal = _LITERAL.fullmatch(text)
    return literal is not None and literal[3] is not None


def _pack_text(text: str, bits: int) -> bytes:
    text = text.strip()
    if is_bit_string(text, bits):
        return pack_integer(int(text, 2), bits)
    # Hex may start with 0b too, so only text that is too long for hex is what bin() writes.
    if text[:2] == "0b" and len(text) > (bits + 7) // 8 * 2 and _BINARY_DIGITS.fullmatch(text, 2):
        return pack_binary(text, bits)
    return pack_hex(text, bits, fewest_bare_digits(bits))


def pack_binary(text: str, bits: int) -> bytes:
    """Zeros and ones that may lack their leading zeros, as `bin` writes them."""
    literal = _LITERAL.fullmatch(text)
    digits = literal[3] if literal and literal[3] else text.removeprefix("0b")
    if len(digits) > bits or not _BINARY_DIGITS.fullmatch(digits):
        raise InputError(f"expected up to {bits} zeros and ones, got {show(text)}")
    return pack_integer(int(digits, 2), bits)


def _pack_literal(literal: re.Match[str], bits: int) -> bytes:
    digits = literal[1] or literal[2]
    if digits and not len(digits) % 2:
        return check_packed(bytes.fromhex(digits), bits)
    width = 4 * len(digits) if digits else len(literal[3])
    if width != bits:
        raise InputError(
            f"expected a code of {bits} bits, got one of {width} in {show(literal[0])}; "
            "check the width of the index"
        )
    return pack_integer(int(digits, 16) if digits else int(literal[3], 2), bits)


def pack_hex(text: str, bits: int, fewest_digits: int = 1) -> bytes:
    prefixed = text.startswith(("0x", "0X"))
    digits = text[2:] if prefixed else text
    # int() alone would also take signs, underscores and the digits of other scripts.
    if not _HEX_DIGITS.fullmatch(digits):
        if literal := _LITERAL.fullmatch(text):
            return _pack_literal(literal, bits)
        raise InputError(
            f"expected {(bits + 3) // 4} hex digits, got {show(text)}; "
            'other text needs as_codes with form="decimal" or "base64"'
        )
    if len(digits) > (bits + 7) // 8 * 2:
        if _BINARY_DIGITS.fullmatch(digits):
            advice = f"a string of zeros and ones needs exactly {bits} of them"
        elif digits.isdigit():
            advice = 'if it is decimal, use as_codes with form="decimal"'
        else:
            advice = "check the width of the index"
        raise InputError(
            f"expected {(bits + 3) // 4} hex digits for {bits} bits, "
            f"got {len(digits)} in {show(text)}; {advice}"
        )
    if len(digits) < fewest_digits and not prefixed:
        raise InputError(
            f"expected {(bits + 3) // 4} hex digits for {bits} bits, got {len(digits)} in "
            f'{show(text)}; if it only lacks leading zeros, prefix 0x or use form="hex"'
        )
    return pack_integer(int(digits, 16), bits)


def _pack_uncommon(value: Any, bits: int) -> bytes:
    if isinstance(value, str):
        return _pack_text(value, bits)
    if isinstance(value, bytes | bytearray):
        return check_packed(bytes(value), bits)
    if isinstance(value, int) and not isinstance(value, bool):
        return pack_integer(int(value), bits)
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        raise InputError(f"the code is missing: got {value}; leave such items out")
    if isinstance(value, float | np.floating):
        raise InputError(f"expected a code, got the float {value}; {_FLOAT_ADVICE}")
    if is_bit_vector(value):
        return _pack_bit_vector(value, bits)
    if hasattr(value, "GetNonzeroElements"):
        raise InputError(
            f"expected a code, got a vector of counts ({type(value).__name__}); make a bit vector "
            "with GetFingerprint, not GetCountFingerprint"
        )
    if "MinHash" in type(value).__name__:
        raise InputError(f"expected a code, got a MinHash signature; {_MINHASH_ADVICE}")
    array = array_of(value)
    if array is None:
        raise InputError(
            f"expected a code (hex, an integer, bytes or an array of bits), got {show(value)}"
        )
    return _pack_array(array, bits)


def is_bit_vector(value: Any) -> bool:
    """Whether this is one of RDKit's bit vectors, which is known without importing RDKit."""
    return hasattr(value, "GetNumBits") and hasattr(value, "ToBitString")


def _pack_bit_vector(vector: Any, bits: int) -> bytes:
    if (length := vector.GetNumBits()) != bits:
        raise InputError(
            f"expected a bit vector of {bits} bits, got one of {length}; "
            "check the width of the index against the fingerprint's size"
        )
    return pack_integer(int(vector.ToBitString(), 2), bits)


def array_of(value: Any) -> np.ndarray | None:
    """The plain array that a list, buffer, array-like or hash object stands for, if any."""
    if isinstance(getattr(value, "hash", None), np.ndarray):
        value = value.hash
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError("expected a code, got a masked value; drop the masked items first")
    if not (isinstance(value, list | tuple | memoryview) or hasattr(value, "__array__")):
        return None
    try:
        array = np.asarray(value)
        # A row of an object array is as good as the list that it holds.
        return np.asarray(array.tolist()) if array.dtype == object and array.ndim else array
    except (TypeError, ValueError) as error:
        raise InputError(f"expected one code, got {show(value)}: {error}") from None


def holds_integer_codes(dtype: np.dtype, bits: int) -> bool:
    """Whether each element is a whole code. A lone byte is more likely a piece of one."""
    return dtype.kind in "iu" and (dtype.itemsize > 1 or (dtype.kind == "u" and bits == 8))


def holds_bits(array: np.ndarray) -> bool:
    kind = array.dtype.kind
    return kind == "b" or (kind in "iu" and array.min() >= 0 and array.max() <= 1)


def _pack_array(array: np.ndarray, bits: int) -> bytes:
    if array.ndim == 0:
        return _pack_scalar(array, bits)
    if array.size == bits and holds_bits(array):
        return np.packbits(array.reshape(-1)).tobytes()
    size = (bits + 7) >> 3
    if array.dtype == _UINT8 and array.size == array.shape[-1] == size:
        return check_packed(array.tobytes(), bits)
    raise InputError(
        f"expected {bits} bools or 0/1 integers, or {size} packed uint8, "
        f"got {show(array)}; {_array_advice(array, bits)}"
    )


def _pack_scalar(array: np.ndarray, bits: int) -> bytes:
    dtype = array.dtype
    if holds_integer_codes(dtype, bits):
        value = int(array)
        if value < 0 and dtype.itemsize * 8 < bits:
            raise InputError(
                f"expected a code of {bits} bits, got the {dtype} {value}, whose sign would "
                "fill the upper bits; check the width, or convert it to an unsigned type"
            )
        return pack_integer(value, bits)
    if dtype.kind in "SV" and dtype.names is None:
        return check_packed(array.tobytes(), bits)
    if dtype.kind in "UTOf":
        return pack_code(array.item(), bits)
    advice = _INT8_ADVICE if dtype == np.int8 else "a batch of arrays needs one row for each code"
    raise InputError(f"expected a code of {bits} bits, got a single {dtype}; {advice}")


def _array_advice(array: np.ndarray, bits: int) -> str:
    advice = _advice_on_reading(array, bits)
    is_long = array.ndim == 1 and len(array) >= _SHORTEST_SIGNATURE
    if is_long and array.dtype.kind in "iu" and array.max() >= 1 << 16:
        return f"{advice}. If this is a MinHash signature, it is no code: {_MINHASH_ADVICE}"
    return advice


def _advice_on_reading(array: np.ndarray, bits: int) -> str:
    if array.dtype.kind == "f":
        return _FLOAT_ADVICE
    if array.dtype == np.int8:
        return _INT8_ADVICE
    if array.dtype.kind in "iu":
        if array.size == bits:
            return f"its values run from {array.min()} to {array.max()}"
        if array.size == (bits + 7) >> 3 and array.dtype != _UINT8:
            return 'if these are bytes, use as_codes with form="uint8", "int8" or "int8-offset"'
        if array.nbytes * 8 == bits and array.itemsize > 1:
            return (
                "words have no agreed byte order: pass words.view(np.uint8) if they are a view of "
                f'packed bytes, or words.astype(">u{array.itemsize}").view(np.uint8) if numbers'
            )
    return "check the width of the index, and whether the call takes one code or many"
