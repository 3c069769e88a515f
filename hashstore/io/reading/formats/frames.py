"""Read a table that is in memory: a pandas or polars DataFrame, or an Arrow table or stream."""

from collections.abc import Iterable, Iterator
from typing import Any

from hashstore.errors import InputError
from hashstore.io.dataframes import Frame, frame_of
from hashstore.io.reading.formats import arrow
from hashstore.io.reading.formats.grids import distinct_names
from hashstore.io.reading.model import BLOCK_BYTES, SAMPLE_ROWS, Block, Settings, Table, block_of
from hashstore.io.values import library_of

_NAME = "the table"
_BYTES_PER_VALUE = 64


def read_frame(frame: Any, settings: Settings) -> Table:
    library, kind = library_of(frame), type(frame)
    if library in ("pandas", "polars") and hasattr(kind, "to_frame"):
        frame = frame.to_frame()
    if library == "pyarrow" and hasattr(kind, "to_batches") and hasattr(kind, "num_rows"):
        return arrow.read_table(_NAME, frame, settings)
    if library != "pyarrow" and (parts := frame_of(frame)) is not None:
        return _with_labels(parts, frame.index) if library == "pandas" else _table(*parts)
    if hasattr(kind, "__arrow_c_stream__"):
        return arrow.read_stream(_NAME, frame, settings)
    raise InputError(
        f"expected a DataFrame, an Arrow table or stream, or a file's path, got a {kind.__name__}; "
        "add_many takes lists and arrays"
    )


def _with_labels(frame: Frame, labels: Any) -> Table:
    names, columns = list(map(str, frame.names)), frame.columns
    if labels.nlevels > 1:
        names += [str(name or "") for name in labels.names]
        columns += map(labels.get_level_values, range(labels.nlevels))
    elif labels.name is not None or (getattr(labels, "start", 1), getattr(labels, "step", 1)) != (
        0,
        1,
    ):
        name = "__index_level_0__" if labels.name is None else str(labels.name)
        table = _table([*names, name], [*columns, labels], frame.rows)
        arrow.mark_labels(table, len(names))
        return table
    return _table(names, columns, frame.rows)


def _table(names: list[str], columns: list[Any], count: int) -> Table:
    if not names:
        raise InputError(f"{_NAME} has no columns")
    names = distinct_names(names)

    def block(start: int, stop: int, wanted: Iterable[int]) -> Block:
        chosen = {at: columns[at] for at in wanted}
        return block_of(range(count)[start:stop], slice(start, stop), chosen, names)

    sample = list(block(0, SAMPLE_ROWS, range(len(names))).columns.values())

    def blocks(wanted: list[int]) -> Iterator[Block]:
        firsts = (sample[at][0] for at in wanted if count)
        weight = sum(8 * len(first) if hasattr(first, "__len__") else 0 for first in firsts)
        step = max(
            BLOCK_BYTES // (weight + _BYTES_PER_VALUE * max(len(wanted), 1)),
            1024 if weight < 1 << 16 else 1,
        )
        for start in range(0, count, step):
            yield block(start, start + step, wanted)

    return Table(_NAME, "row", names, sample, blocks, count, typed=True)
