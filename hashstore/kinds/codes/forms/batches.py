"""Converts batches of codes (arrays, lists and streams) in runs of bounded length."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from hashstore.engine.rows.feeds import detached
from hashstore.errors import InputError
from hashstore.io.dataframes import plain_items
from hashstore.kinds.codes.forms.bulk import rows_of
from hashstore.kinds.codes.forms.named import FORMS, Form, Run, little_endian
from hashstore.kinds.codes.forms.single import check_bits, is_bit_vector, show

# A run is passed over several times, so its Python objects should fit in the processor's cache.
_RUN_ROWS = 4096
_IMMUTABLE = frozenset({str, int, bytes})


class ItemError(InputError):
    """The item at `position` of a batch, counting from 0, is not a code."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(position, reason)
        self.position = position
        self.reason = reason

    def __str__(self) -> str:
        return f"item {self.position}: {self.reason}"


def as_codes(values: Any, bits: int, form: str = "auto", *, bitorder: str = "big") -> np.ndarray:
    """Convert a batch of codes to packed bytes, from a form that you can name.

    Args:
        values: An array, a list, a column or any iterable of codes.
        bits: The width of each code.
        form: "auto" takes whatever an index takes. The others are "hex", "binary", "decimal",
            "base64", "uint8", "int8" and "int8-offset".
        bitorder: "little" says that the first bit of each byte is its least significant.

    Returns:
        A new `uint8` array of shape `(n, ceil(bits / 8))`, which any index of that width takes.

    Raises:
        InputError: An item is not a code of `bits` bits in that form. The message names it.

    Example:
        >>> hashstore.as_codes(["49406"], bits=16, form="decimal").tobytes().hex()
        'c0fe'
    """
    bits = check_bits(bits)
    if not isinstance(form, str) or form not in FORMS:
        raise InputError(f"expected form to be one of {', '.join(FORMS)}; got {show(form)}")
    if not isinstance(bitorder, str) or bitorder not in ("big", "little"):
        raise InputError(f'expected bitorder to be "big" or "little", got {show(bitorder)}')
    reader = little_endian(FORMS[form]) if bitorder == "little" else FORMS[form]
    chunks = _convert(_runs(values, bits, _RUN_ROWS, form), bits, reader)
    return np.concatenate([rows_of(b"", bits), *chunks])


def packed_chunks(values: Any, bits: int, rows: int) -> Iterator[np.ndarray]:
    """Yields a batch in automatic forms as C-contiguous packed arrays of 1 to `rows` rows.

    A chunk may be a view of `values`, so the caller must not write to it.
    """
    return _convert(_runs(values, bits, rows, "auto"), bits, FORMS["auto"])


def _convert(runs: Iterator[Run], bits: int, form: Form) -> Iterator[np.ndarray]:
    start = 0
    for run in runs:
        if isinstance(run, np.ndarray) or len(run) <= _RUN_ROWS:
            yield _pack_run(run, bits, form, start)
        else:
            offsets = range(0, len(run), _RUN_ROWS)
            yield np.concatenate(
                [_pack_run(run[at : at + _RUN_ROWS], bits, form, start + at) for at in offsets]
            )
        start += len(run)


def _pack_run(run: Run, bits: int, form: Form, start: int) -> np.ndarray:
    rows = form.pack_run(run, bits)
    if rows is not None:
        return rows
    items: Any = run
    if isinstance(run, np.ndarray) and form.pack_one is FORMS["auto"].pack_one:
        # Each item stays an array, so that fixed-width bytes keep their trailing zeros.
        items = (run[at, ...] for at in range(len(run)))
    packed = bytearray()
    for position, item in enumerate(items, start):
        try:
            packed += form.pack_one(item, bits)
        except InputError as error:
            raise ItemError(position, str(error)) from None
    return rows_of(packed, bits)


def _runs(values: Any, bits: int, rows: int, form: str) -> Iterator[Run]:
    """Cuts a batch into non-empty lists or arrays of at most `rows` items."""
    values = plain_items(values)
    if isinstance(values, list | tuple):
        return (values[at : at + rows] for at in range(0, len(values), rows))
    if isinstance(values, Mapping):
        raise InputError(
            "expected a batch of codes, got a mapping; pass its values(), and its keys() as keys"
        )
    flat_buffer = isinstance(values, memoryview) and values.ndim == values.itemsize == 1
    if flat_buffer or isinstance(values, str | bytes | bytearray) or is_bit_vector(values):
        raise _not_a_batch(values)
    if isinstance(values, memoryview) or hasattr(values, "__array__"):
        return _array_runs(_batch_array(values, bits, form), rows)
    try:
        return _stream_runs(iter(values), rows)
    except TypeError:
        raise _not_a_batch(values) from None


def _not_a_batch(values: Any) -> InputError:
    return InputError(f"expected a batch of codes, got {show(values)}; put a single code in a list")


def _batch_array(values: Any, bits: int, form: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a batch of codes, got {show(values)}: {error}") from None
    if array.ndim == 0:
        raise _not_a_batch(values)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        position = int(np.argwhere(np.ma.getmaskarray(values))[0, 0])
        raise ItemError(position, "expected a code, got a masked value; drop those items first")
    if array.dtype.kind == "f" and array.ndim == 1 and (missing := np.isnan(array)).any():
        # pandas turns integers into floats when one is missing, so the error names the missing one.
        raise ItemError(
            int(missing.argmax()),
            "the code is missing, and the others became floats, which lose the low bits of a "
            'hash; read the column as text or with dtype="UInt64", and leave such items out',
        )
    if form in ("auto", "decimal") and array.dtype.kind in "iu":
        if array.shape[1:] == (1,) and array.itemsize == 8 and bits <= 64:
            return array[:, 0]
        if _is_one_bit_vector(array, bits):
            raise _not_a_batch(array)
    return array


def _is_one_bit_vector(array: np.ndarray, bits: int) -> bool:
    """Whether this is one code as pdqhash gives it, rather than many codes that are all 0 or 1."""
    return bits > 64 and array.shape == (bits,) and array.min() >= 0 and array.max() <= 1


def _array_runs(array: np.ndarray, rows: int) -> Iterator[Run]:
    holds_objects = array.dtype.kind in "OUT"
    for at in range(0, len(array), rows):
        run = array[at : at + rows]
        yield run.tolist() if holds_objects else run


def _stream_runs(items: Iterator[Any], rows: int) -> Iterator[Run]:
    # A generator may fill and yield the same buffer again and again.
    while run := [
        item if type(item) in _IMMUTABLE else _kept(item) for item in islice(items, rows)
    ]:
        yield run


def _kept(item: Any) -> Any:
    """A copy of an item, in case its producer changes it later."""
    if isinstance(getattr(item, "hash", None), np.ndarray):
        return item.hash.copy()
    return detached(item)
