"""Read .npy, .fvecs and .bvecs files a block at a time."""

import math
import tokenize
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore.cli.reading.model import Row, Rows
from hashstore.cli.reading.streams import Source
from hashstore.errors import InputError

BLOCK_BYTES = 1 << 22
LARGEST_DIMENSION = 1 << 20


class Blocks(NamedTuple):
    dtype: np.dtype
    row_shape: tuple[int, ...]
    total: int | None
    blocks: Iterator[np.ndarray]


def read_npy(source: Source) -> Blocks:
    npy = np.lib.format
    try:
        major, _ = npy.read_magic(source.stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(source.stream)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{source.name} is not a .npy file: {error}") from None
    if dtype.kind not in "biufU":
        raise InputError(
            f"{source.name} holds {dtype} values; save an array of numbers, bools or strings "
            "(byte strings lose trailing zeros, and pickled objects are never loaded)"
        )
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    if not shape or min(shape) < 0 or not row_bytes:
        raise InputError(f"{source.name} has shape {shape}; expected one item a row")
    count, step = shape[0], max(1, BLOCK_BYTES // row_bytes)
    cut_short = InputError(f"{source.name} is cut short: its header promises {count:,} rows")

    def rows_in_order() -> Iterator[np.ndarray]:
        for start in range(0, count, step):
            wanted = min(step, count - start) * row_bytes
            if len(data := source.stream.read(wanted)) < wanted:
                raise cut_short
            yield np.frombuffer(data, dtype).reshape(-1, *shape[1:])
        # Reading to the end also makes gzip verify its checksum.
        if source.stream.read(1):
            raise InputError(f"{source.name} has more data after its array; save one array a file")

    def rows_across_columns() -> Iterator[np.ndarray]:
        try:
            array = np.memmap(source.spool(), dtype, "r", shape=shape, order="F")
        except ValueError:
            raise cut_short from None
        for start in range(0, count, step):
            yield np.ascontiguousarray(array[start : start + step])

    blocks = rows_across_columns() if by_column else rows_in_order()
    native = dtype.newbyteorder("=")
    return Blocks(native, shape[1:], count, (block.astype(native, copy=False) for block in blocks))


def string_rows(array: Blocks, source: Source) -> Rows:
    """An array of strings as rows of text, kept on disk so that they can be read again."""
    copy = source.temporary_file()
    for block in array.blocks:
        copy.write(block.tobytes())

    def read() -> Iterator[Row]:
        copy.seek(0)
        for row in range(array.total or 0):
            data = copy.read(array.dtype.itemsize * math.prod(array.row_shape))
            yield (
                row,
                np.frombuffer(data, array.dtype).reshape(array.row_shape).tolist(),
                None,
                None,
            )

    return Rows(read, keyed=False)


def read_vecs(source: Source, format: str) -> Blocks:
    """Each row is its dimension as a 32-bit integer, then that many floats or bytes."""
    dtype = np.dtype("<f4" if format == "fvecs" else "u1")
    dim = int.from_bytes(source.head[:4], "little")
    if not 0 < dim <= LARGEST_DIMENSION:
        raise InputError(f"{source.name} is not a .{format} file: it starts with dimension {dim}")
    layout = np.dtype([("dim", "<i4"), ("values", dtype, (dim,))])

    def blocks() -> Iterator[np.ndarray]:
        start = 0
        while data := source.stream.read(max(1, BLOCK_BYTES // layout.itemsize) * layout.itemsize):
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

    return Blocks(dtype, (dim,), None, blocks())
