"""Read .npy files, and the raw arrays of the nearest-neighbour benchmarks, a block at a time."""

import math
import tokenize
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hashstore.errors import InputError
from hashstore.io.reading.model import (
    SAMPLE_ROWS,
    Block,
    ReadOptions,
    Settings,
    Table,
    is_free_form,
    replayed,
)
from hashstore.io.reading.streams import Source
from hashstore.kinds.vectors.space import MAX_DIM

BLOCK_BYTES = 1 << 22
LONGEST_ROW_BYTES = 1 << 26
DTYPES = {"fvecs": "<f4", "bvecs": "u1", "fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}
_LONGEST_NPY_HEADER = 10_000


class _Array(NamedTuple):
    dtype: np.dtype
    row_shape: tuple[int, ...]
    total: int | None
    blocks: Iterator[np.ndarray]


def read_array(source: Source, format: str, options: ReadOptions, settings: Settings) -> Table:
    name = source.name
    if options.item_column or options.key_column not in (None, "none") or options.payload_columns:
        raise InputError(f"{name} is an array, which has no named columns; its rows are numbered")
    if format == "npy":
        array = _read_npy(source)
    else:
        settings.kind = settings.kind or "vectors"
        array = (_read_vecs if format.endswith("vecs") else _read_bin)(source, format)
    first = next(array.blocks, None)
    sample = np.zeros((0, *array.row_shape), array.dtype) if first is None else first
    if array.dtype.kind != "U":
        _settle(name, sample, options, settings)

    def column(rows: np.ndarray) -> Any:
        return (
            rows.tolist()
            if rows.dtype.kind == "U"
            else list(rows)
            if is_free_form(settings.kind)
            else rows
        )

    def blocks(wanted: list[int]) -> Iterator[Block]:
        start = 0
        for rows in replayed(first, array.blocks):
            yield Block(range(start, start + len(rows)), [column(rows)])
            start += len(rows)

    return Table(
        name,
        "row",
        ["item"],
        [column(sample[:SAMPLE_ROWS])],
        blocks,
        array.total,
        once=True,
        item=0,
    )


def _settle(name: str, first: np.ndarray, options: ReadOptions, settings: Settings) -> None:
    """Complete the settings from the array's type and shape."""
    dtype, width = first.dtype, math.prod(first.shape[1:])
    if settings.kind is None:
        settings.kind = "vectors" if dtype.kind == "f" and first.ndim > 1 else "codes"
    if settings.kind == "vectors":
        if first.ndim != 2:
            raise InputError(f"{name}: expected one vector a row, so an array of two dimensions")
        if settings.dim not in (None, width):
            raise InputError(f"{name}: expected vectors of dimension {settings.dim}, found {width}")
        settings.dtype = settings.dtype or (dtype.name if dtype in ("uint8", "float16") else None)
    if settings.kind != "codes" or settings.bits is not None:
        return
    if dtype.kind == "b" and first.ndim > 1:
        settings.bits = width
    elif dtype.kind in "iu" and dtype.itemsize == 8 and first.ndim == 1:
        settings.bits = 64
    elif dtype.kind in "iu" and str(8 * dtype.itemsize) in (options.form or ""):
        settings.bits = 8 * dtype.itemsize * width
    elif dtype == "uint8" and first.ndim == 2 and first.max(initial=0) > 1:
        options.note(
            f"{name}: reading rows of bytes as {8 * width}-bit codes (--dim {width} for vectors)"
        )
        settings.bits = 8 * width
    else:
        words = dtype.kind in "iu" and dtype.itemsize >= 4 and first.max(initial=0) > 255
        flag = f"--form uint{8 * dtype.itemsize}" if words else "--bits"
        raise InputError(
            f"{name} has rows of {width} {dtype}, which could be read in several ways; give "
            f"{flag} if they are codes, or --dim {width} if they are vectors"
        )


def _read_npy(source: Source) -> _Array:
    npy, stream = np.lib.format, source.rewound()
    try:
        major, _ = npy.read_magic(stream)
        # numpy checks the header's length only after reading that much.
        if (
            length := int.from_bytes(source.head[8 : 10 if major == 1 else 12], "little")
        ) > _LONGEST_NPY_HEADER:
            raise ValueError(
                f"its header claims {length:,} bytes, and the limit is {_LONGEST_NPY_HEADER:,}"
            )
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{source.name} is not a .npy file: {error}") from None
    if dtype.kind not in "biufU":
        raise InputError(
            f"{source.name} holds {dtype} values; save an array of numbers, bools or strings "
            "(byte strings lose trailing zeros, and pickled objects are never loaded)"
        )
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    if not shape or min(shape) < 0 or not row_bytes:
        raise InputError(f"{source.name} has shape {shape}; expected one item a row")
    if row_bytes > LONGEST_ROW_BYTES:
        raise InputError(
            f"{source.name} claims rows of {math.prod(shape[1:]):,} {dtype}, but the limit is "
            f"{LONGEST_ROW_BYTES >> 20} MiB for a row, and {MAX_DIM:,} numbers for a vector"
        )
    read = _rows_across_columns if by_column else _rows_in_order
    blocks, native = read(source, stream.tell(), dtype, shape), dtype.newbyteorder("=")
    return _Array(native, shape[1:], shape[0], (rows.astype(native, copy=False) for rows in blocks))


def _cut_short(source: Source, count: int) -> InputError:
    return InputError(f"{source.name} is cut short: its header promises {count:,} rows")


def _rows_in_order(
    source: Source, offset: int, dtype: np.dtype, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    stream = source.rewound(last_time=True)
    stream.read(offset)
    count, row_bytes = shape[0], math.prod(shape[1:]) * dtype.itemsize
    step = max(1, BLOCK_BYTES // row_bytes)
    for start in range(0, count, step):
        wanted = min(step, count - start) * row_bytes
        if len(data := stream.read(wanted)) < wanted:
            raise _cut_short(source, count)
        yield np.frombuffer(data, dtype).reshape(-1, *shape[1:])
    # Reading to the end also makes a decompressor verify its checksum.
    if stream.read(1):
        raise InputError(f"{source.name} has more data after its array; save one array a file")


def _rows_across_columns(
    source: Source, offset: int, dtype: np.dtype, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    file = source.as_file()
    if file.seek(0, 2) < offset + math.prod(shape) * dtype.itemsize:
        raise _cut_short(source, shape[0])
    array = np.memmap(file, dtype, "r", offset, shape, order="F")
    step = max(1, BLOCK_BYTES // (math.prod(shape[1:]) * dtype.itemsize))
    for start in range(0, shape[0], step):
        yield np.ascontiguousarray(array[start : start + step])


def _dimension(source: Source, format: str, offset: int) -> int:
    dim = int.from_bytes(source.head[offset : offset + 4], "little")
    if not 0 < dim <= MAX_DIM:
        raise InputError(
            f"{source.name} is not a .{format} file: it claims dimension {dim:,}, and the limit "
            f"is {MAX_DIM:,}"
        )
    return dim


def is_unpacked_bin(path: str, format: str | None, head: bytes) -> bool:
    """Whether a file starts as an .fbin, .u8bin or .i8bin, though its count of rows spells gzip.

    In place of the dimension, gzip has a time or zero.
    """
    named = format or path.lower().rpartition(".")[2]
    if named not in ("fbin", "u8bin", "i8bin") or path.lower().endswith(".gz"):
        return False
    return head.startswith(b"\x1f\x8b") and 0 < int.from_bytes(head[4:8], "little") <= MAX_DIM


def _read_bin(source: Source, format: str) -> _Array:
    """The number of rows and their dimension as 32-bit integers, then the rows."""
    dtype, dim = np.dtype(DTYPES[format]), _dimension(source, format, 4)
    count = int.from_bytes(source.head[:4], "little")
    return _Array(dtype, (dim,), count, _rows_in_order(source, 8, dtype, (count, dim)))


def _read_vecs(source: Source, format: str) -> _Array:
    """Each row is its dimension as a 32-bit integer, then that many floats or bytes."""
    dtype, dim = np.dtype(DTYPES[format]), _dimension(source, format, 0)
    layout = np.dtype([("dim", "<i4"), ("values", dtype, (dim,))])

    def blocks() -> Iterator[np.ndarray]:
        start, stream = 0, source.rewound(last_time=True)
        while data := stream.read(max(1, BLOCK_BYTES // layout.itemsize) * layout.itemsize):
            rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
            if (wrong := np.flatnonzero(rows["dim"] != dim)).size:
                raise InputError(
                    f"{source.name}, row {start + wrong[0]}: expected dimension {dim}, found "
                    f"{rows['dim'][wrong[0]]}; the file is damaged, or is not .{format}"
                )
            start += len(rows)
            if len(data) % layout.itemsize:
                raise InputError(f"{source.name} is cut short in row {start}")
            yield np.ascontiguousarray(rows["values"])

    return _Array(dtype, (dim,), None, blocks())
