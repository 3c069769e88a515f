"""Read Parquet files and folders, Arrow IPC files and Arrow streams, a record batch at a time."""

import json
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from hashstore.errors import InputError
from hashstore.io.dataframes import JSON_FIELD, optional
from hashstore.io.reading.cells import is_item_name, is_label_name
from hashstore.io.reading.formats.grids import distinct_names
from hashstore.io.reading.keys import as_int_key
from hashstore.io.reading.model import (
    BLOCK_BYTES,
    EXPORT_FIELD,
    SAMPLE_ROWS,
    Block,
    Settings,
    Table,
    block_of,
    listed,
    replayed,
    sample_of,
)
from hashstore.io.reading.streams import Source
from hashstore.io.tagged_json import JSON_DECODER
from hashstore.io.values import Column, decimals_as_integers

# Takes the positions of the wanted columns, and the most rows that a batch should have, if any.
Batches = Callable[[list[int], int | None], Iterator[Any]]
# A value that becomes a Python object takes about this much more than it does in Arrow.
_BYTES_PER_OBJECT = 64
# These keep a log of which Parquet files are current, and leave the old ones in the folder.
_VERSIONED_TABLES = {
    "_delta_log": "a Delta Lake",
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json": "an Iceberg",
}


@contextmanager
def _as_input_errors(name: str) -> Iterator[Any]:
    """Gives pyarrow, and turns its errors about the input into `InputError`."""
    arrow = optional("pyarrow", f"reading {name}")
    try:
        yield arrow
    except arrow.ArrowNotImplementedError as error:
        raise InputError(f"{name} has something that pyarrow cannot read: {error}") from None
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, OSError) and type(error) is not OSError:
            raise
        raise InputError(
            f"{name} cannot be read; it may be damaged or cut short: {error}"
        ) from None


def read_file(source: Source, format: str, settings: Settings) -> Table:
    with _as_input_errors(source.name) as arrow:
        if format == "parquet":
            file = source.as_file()
            return _parquet_table(source.name, [(source.name, lambda: file, {})], settings)
        if not source.head.startswith(b"ARROW1"):
            stream = _joined_streams(arrow, source.rewound(last_time=True))
            return read_stream(source.name, stream, settings)
        reader = arrow.ipc.open_file(source.as_file())

    def batches(wanted: list[int], most: int | None) -> Iterator[Any]:
        return (reader.get_batch(at).select(wanted) for at in range(reader.num_record_batches))

    return _table(source.name, reader.schema, batches, settings)


def _joined_streams(arrow: Any, file: Any) -> Any:
    """Arrow streams that follow one another, as `cat` joins them. pyarrow reads only the first."""
    first = arrow.ipc.open_stream(file)

    def batches() -> Iterator[Any]:
        yield from first
        while file.peek(1):
            later = arrow.ipc.open_stream(file)
            if later.schema != first.schema:
                raise arrow.ArrowInvalid("it goes on with a stream that has other columns")
            yield from later

    return arrow.RecordBatchReader.from_batches(first.schema, batches())


def read_stream(name: str, reader: Any, settings: Settings) -> Table:
    """Read anything with `__arrow_c_stream__`, which may give its batches only once."""
    with _as_input_errors(name) as arrow:
        reader = arrow.RecordBatchReader.from_stream(reader)
        rest = (batch for batch in reader if batch.num_rows)
        first = next(rest, None)

    def batches(wanted: list[int], most: int | None) -> Iterator[Any]:
        return (batch.select(wanted) for batch in replayed(first, rest))

    table = _table(name, reader.schema, batches, settings)
    table.once = True
    return table


def read_table(name: str, table: Any, settings: Settings) -> Table:
    """Read a pyarrow table, which is in memory already."""

    def batches(wanted: list[int], most: int | None) -> Iterator[Any]:
        return iter(table.select(wanted).to_batches())

    return _table(name, table.schema, batches, settings, table.num_rows)


def read_folder(folder: str, settings: Settings, note: Callable[[str], None]) -> Table:
    """Read the Parquet files under a folder. Folders named like year=2024 add columns."""
    for pattern, product in _VERSIONED_TABLES.items():
        if any(Path(folder).glob(pattern)):
            raise InputError(
                f"{folder} is {product} table, whose files may still hold deleted rows; read it "
                "with its own library, and pass the result to add_table or save it as Parquet"
            )
    parts, others = [], []
    paths = (path.relative_to(folder) for path in _files_under(Path(folder), set()))
    for path in sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path))):
        with open(whole := Path(folder, path), "rb") as file:
            if file.read(4) != b"PAR1" and path.suffix not in (".parquet", ".pq"):
                others.append(str(path))
                continue
        pairs = (name.partition("=") for name in path.parts[:-1] if "=" in name)
        values = {unquote(name): unquote(value) for name, _, value in pairs}
        parts.append((str(whole), lambda whole=whole: str(whole), values))
    if not parts:
        raise InputError(
            f"{folder} is a folder with no Parquet file in it; name a file, or hash its pictures "
            "or text files with --encode and no column"
        )
    if others:
        note(f"{folder}: ignoring what is not Parquet: {listed(others)}")
    absent = "__HIVE_DEFAULT_PARTITION__"
    for name in dict.fromkeys(name for _, _, values in parts for name in values):
        texts = [values.get(name, absent) for _, _, values in parts]
        whole_numbers = all(text == absent or as_int_key(text) is not None for text in texts)
        for (_, _, values), text in zip(parts, texts, strict=True):
            values[name] = None if text == absent else int(text) if whole_numbers else text  # type: ignore[assignment]
    with _as_input_errors(folder):
        return _parquet_table(folder, parts, settings)


def _files_under(folder: Path, entered: set[Path]) -> Iterator[Path]:
    """Unlike `rglob`, this follows links to folders, and fails on one that it may not list."""
    entered.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        # Spark and Dask keep their own records under such names.
        if path.name.startswith(("_", ".")) and "=" not in path.name:
            continue
        if path.is_dir():
            if path.resolve() not in entered:
                yield from _files_under(path, entered)
        elif path.is_file() or not path.exists():  # Opening a broken link reports it.
            yield path


def _parquet_table(name: str, parts: list[Any], settings: Settings) -> Table:
    """Each part is a file's name, a function that gives the file, and its folders' values."""
    arrow, parquet = (
        optional(module, f"reading {name}") for module in ("pyarrow", "pyarrow.parquet")
    )

    def opened(part: Any) -> Any:
        with _as_input_errors(part[0]):
            return parquet.ParquetFile(
                part[1](),
                # With a buffer, a column is read a page at a time, however long its row group.
                buffer_size=1 << 20,
                pre_buffer=False,
                # In nanoseconds, Spark's and Hive's times wrap round outside 1677 to 2262.
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )

    schema = opened(parts[0]).schema_arrow
    stored, total = schema.names, 0
    for part in parts:
        file = opened(part)
        total += file.metadata.num_rows
        if sorted(file.schema_arrow.names) != sorted(stored):
            raise InputError(
                f"{part[0]} has the columns {listed(file.schema_arrow.names)}, but {parts[0][0]} "
                f"has {listed(stored)}"
            )
    if len(set(stored)) < len(stored):
        raise InputError(f"{name} has two columns of one name, among {listed(stored)}")
    for extra in (extra for extra in parts[0][2] if extra not in stored):
        schema = schema.append(arrow.field(extra, arrow.null()))

    def batches(wanted: list[int], most: int | None) -> Iterator[Any]:
        names = [schema.names[at] for at in wanted]
        for part in parts:
            file = opened(part)
            read = [name for name in names if name in stored] or stored[:1]
            spans = [own.path for own in file.schema if str(own.logical_type) == "Interval"]
            with _as_input_errors(part[0]):
                rows = most or _rows_per_batch(file, read)
                for batch in file.iter_batches(rows, columns=read, use_threads=False):
                    for at in (at for at, name in enumerate(read) if name in spans):
                        batch = batch.set_column(at, read[at], _intervals(arrow, batch.column(at)))
                    for extra in (name for name in names if name not in stored):
                        batch = batch.append_column(extra, arrow.repeat(part[2][extra], len(batch)))
                    yield batch.select(names)

    return _table(name, schema, batches, settings, total)


def _intervals(arrow: Any, column: Any) -> Any:
    """pyarrow leaves Parquet's intervals as bytes: months, days and milliseconds."""
    spans = [cell and struct.unpack("<3i", cell) for cell in column.to_pylist()]
    spans = [span and (span[0], span[1], span[2] * 10**6) for span in spans]
    return arrow.array(spans, arrow.month_day_nano_interval())


def _rows_per_batch(file: Any, names: list[str]) -> int:
    """Judged by the first rows, since the sizes that Parquet records are those of encoded pages."""
    first = next(file.iter_batches(64, columns=names, use_threads=False), None)
    return _rows_per_block(first) if first else 1


def _rows_per_block(batch: Any) -> int:
    try:
        size = batch.nbytes
    except TypeError:  # Older releases of pyarrow cannot measure string views, which polars writes.
        size = batch.get_total_buffer_size()
    weight = size / max(batch.num_rows, 1) + _BYTES_PER_OBJECT * (batch.num_columns - 1)
    lone_number = batch.num_columns == 1 and str(batch.schema[0].type) in ("int64", "uint64")
    return max(1, int(BLOCK_BYTES // (8 if lone_number else weight + _BYTES_PER_OBJECT)))


def _table(
    name: str, schema: Any, batches: Batches, settings: Settings, total: int | None = None
) -> Table:
    metadata = schema.metadata or {}
    names, labels = distinct_names(schema.names), _pandas_labels(metadata)
    # For row labels that count evenly, pandas stores only their range. That range stays in the
    # metadata when rows are later filtered out or joined, and then it no longer describes them.
    counting = None
    if isinstance(labels, dict) and labels["step"]:
        span = range(labels["start"], labels["stop"], labels["step"])
        is_default = (span.start, span.step, labels["name"]) == (0, 1, None)
        if not is_default and total in (None, len(span)):
            counting = span
            names = distinct_names([*names, str(labels["name"] or "index")])

    def converted(at: int, values: Column) -> Column:
        if getattr(schema.field(at).type, "scale", None) == 0:
            return decimals_as_integers(values)
        if (schema.field(at).metadata or {}) != JSON_FIELD:
            return values
        try:
            return [None if text is None else JSON_DECODER.decode(text) for text in values]
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{name}: column {names[at]!r} is not JSON: {error}") from None

    def blocks(wanted: list[int], most: int | None = None) -> Iterator[Block]:
        stored, start = [at for at in dict.fromkeys(wanted) if at < len(schema)], 0
        with _as_input_errors(name):
            for batch in batches(stored or [0], most):
                step = most or max(_rows_per_block(batch), 1)
                # A batch that is only a little over its size is not worth cutting.
                step = batch.num_rows if not most and batch.num_rows < 2 * step else step
                for part in (batch.slice(at, step) for at in range(0, batch.num_rows, step or 1)):
                    places = range(start, start := start + part.num_rows)
                    chosen = dict(zip(stored, part.columns, strict=False))
                    block = block_of(places, slice(None), chosen, names)
                    columns = {at: converted(at, values) for at, values in block.columns.items()}
                    if counting is not None and len(schema) in wanted:
                        steps = np.arange(places.start, places.stop) * counting.step
                        columns[len(schema)] = counting.start + steps
                    yield block._replace(columns=columns)
        if counting is not None and len(schema) in wanted and start != len(counting):
            raise InputError(
                f"{name} has {start:,} rows, but pandas' labels for {len(counting):,}; save it "
                "again with the keys in a column"
            )

    if not names:
        raise InputError(f"{name} has no columns")
    sample = sample_of(blocks(list(range(len(names))), SAMPLE_ROWS), len(names))
    table = Table(name, "row", names, sample, blocks, total, typed=True)
    if len(names) > len(schema) or labels in names:
        mark_labels(table, len(schema) if len(names) > len(schema) else names.index(labels))
    if EXPORT_FIELD.encode() in metadata and names == ["key", "item", "payload"]:
        settings.adopt(_json_or_none(metadata[EXPORT_FIELD.encode()]))
        table.key, table.item, table.null_is_object = 0, 1, True
    return table


def mark_labels(table: Table, column: int) -> None:
    """Row labels that have a name are the keys. Others are keys only if no column is."""
    if is_label_name(table.names[column]):
        table.labels, table.hidden = column, [column]
    elif len(table.names) > 1 and not is_item_name(table.names[column], None):
        table.key = column


def _json_or_none(text: bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _pandas_labels(metadata: dict[bytes, bytes]) -> Any:
    """The name of the column that was a DataFrame's index, or the range that it was."""
    match _json_or_none(metadata.get(b"pandas", b"")):
        case {"index_columns": [str() as name]}:
            return name
        case {"index_columns": [{"start": int(), "stop": int(), "step": int(), "name": _} as span]}:
            return span
    return None
