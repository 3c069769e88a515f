"""Read a table that is in memory: a pandas or polars DataFrame, or an Arrow table or stream."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from hashstore.errors import InputError
from hashstore.io.dataframes import library_of, values_of
from hashstore.io.reading.formats import arrow
from hashstore.io.reading.formats.grids import distinct_names
from hashstore.io.reading.model import BLOCK_BYTES, SAMPLE_ROWS, Block, Settings, Table

_NAME = "the table"
_BYTES_PER_VALUE = 64


def read_frame(frame: Any, settings: Settings, stack: ExitStack) -> Table:
    library, kind = library_of(frame), type(frame)
    if library in ("pandas", "polars") and hasattr(kind, "to_frame"):
        frame = frame.to_frame()
    if library == "pandas" and hasattr(frame, "itertuples"):
        return _pandas_table(frame)
    if library == "polars" and hasattr(frame, "get_columns"):
        return _table(frame.columns, frame.get_columns(), len(frame))
    if library == "pyarrow" and hasattr(kind, "to_batches") and hasattr(kind, "num_rows"):
        return arrow.read_table(_NAME, frame, settings)
    if hasattr(kind, "__arrow_c_stream__"):
        return arrow.read_stream(
            _NAME, frame, settings, lambda: stack.enter_context(tempfile.TemporaryFile())
        )
    raise InputError(
        f"expected a DataFrame, an Arrow table or stream, or a file's path, got a {kind.__name__}; "
        "add_many takes lists and arrays"
    )


def _pandas_table(frame: Any) -> Table:
    names = list(map(str, frame.columns))
    columns = [column.iloc for _, column in frame.items()]
    labels = frame.index
    if labels.nlevels > 1:
        names += [str(name or "") for name in labels.names]
        columns += map(labels.get_level_values, range(labels.nlevels))
    elif labels.name is not None or (getattr(labels, "start", 1), getattr(labels, "step", 1)) != (
        0,
        1,
    ):
        name = "__index_level_0__" if labels.name is None else str(labels.name)
        table = _table([*names, name], [*columns, labels], len(frame))
        arrow.mark_labels(table, len(names))
        return table
    return _table(names, columns, len(frame))


def _table(names: list[str], columns: list[Any], count: int) -> Table:
    """Each column gives a Series when it is sliced."""
    if not names:
        raise InputError(f"{_NAME} has no columns")
    sample = [values_of(column[:SAMPLE_ROWS]) for column in columns]

    def blocks(wanted: list[int]) -> Iterator[Block]:
        firsts = (sample[at][0] for at in wanted if count)
        weight = sum(8 * len(first) if hasattr(first, "__len__") else 0 for first in firsts)
        step = max(
            BLOCK_BYTES // (weight + _BYTES_PER_VALUE * max(len(wanted), 1)),
            1024 if weight < 1 << 16 else 1,
        )
        for start in range(0, count, step):
            places = range(start, min(start + step, count))
            yield Block(places, {at: values_of(columns[at][start : start + step]) for at in wanted})

    return Table(_NAME, "row", distinct_names(names), sample, blocks, count, typed=True)
