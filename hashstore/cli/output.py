"""Results on standard output; messages and progress on standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from hashstore.cli.parser import UsageError
from hashstore.io.dataframes import optional
from hashstore.io.reading.escaping import escape_field
from hashstore.io.tagged_json import dump_json

_BYTES_PER_ROW_GROUP = 1 << 25


class _NoBar(AbstractContextManager["_NoBar"]):
    """Takes tqdm's place where nothing would show, since that is slow to import."""

    def __init__(self, iterable: Any):
        self._iterable = iterable

    def __iter__(self) -> Iterator[Any]:
        return iter(self._iterable)

    def __exit__(self, *details: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass


def note(message: str) -> None:
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    write(message, file=sys.stderr)


def progress_bar(action: str, unit: str, total: int | None = None, iterable: Any = None) -> Any:
    """A bar that shows only on a terminal, and only when the work takes a while."""
    if not (sys.stderr and sys.stderr.isatty()):
        return _NoBar(iterable)
    from tqdm import tqdm

    return tqdm(iterable, action, total, unit=f" {unit}", unit_scale=True, leave=False, delay=0.5)


def text_field(value: Any) -> str:
    """A key or a number as a tab-separated field."""
    return escape_field(value) if isinstance(value, str) else str(value)


def json_field(value: Any) -> str:
    """Any value as JSON in a tab-separated field; None is an empty field."""
    return "" if value is None else escape_field(dump_json(value))


def write_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], *, as_json: bool) -> None:
    """Write one line for each row. Columns that may hold any value are JSON in either format."""
    if as_json:
        lines = (dump_json(dict(zip(names, row, strict=True))) for row in rows)
    else:
        any_value = ("payload", "vector", "set", "object")
        formats = [json_field if name in any_value else text_field for name in names]
        lines = (
            "\t".join([show(value) for show, value in zip(formats, row, strict=True)])
            for row in rows
        )
    sys.stdout.writelines(line + "\n" for line in lines)


@contextmanager
def destination(arguments: Namespace) -> Iterator[Path | None]:
    """Honour --format and --output. Gives the file to write as Parquet, or else None."""
    if arguments.json and arguments.format not in (None, "jsonl"):
        raise UsageError(f"--json contradicts --format {arguments.format}")
    arguments.json |= arguments.format == "jsonl"
    named_so = (arguments.output or "").lower().endswith(".parquet") and not arguments.json
    as_parquet = arguments.format == "parquet" or (arguments.format is None and named_so)
    if not arguments.output:
        if as_parquet:
            raise UsageError("--format parquet needs --output FILE")
        yield None
        return
    if as_parquet:
        optional("pyarrow.parquet", "--format parquet")
    with whole_file(arguments.output) as partial:
        if as_parquet:
            yield partial
        else:
            with (
                open(partial, "w", encoding="utf-8", errors="backslashreplace", newline="") as file,
                redirect_stdout(file),
            ):
                yield None


@contextmanager
def whole_file(name: str) -> Iterator[Path]:
    """A path to write to, which replaces the named file only if the block succeeds."""
    target = Path(name)
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        yield target
        return
    target = target.resolve()
    partial = target.with_name(
        f".{target.name[:40]}.{os.getpid()}"
    )  # The name may be at its limit.
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        error.filename = name if error.filename == str(partial) else error.filename
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_parquet(path: Path, parts: Iterator[Any]) -> int:
    """Write one or more Arrow tables of one schema, and count their rows."""
    arrow, parquet = (optional(name, "--format parquet") for name in ("pyarrow", "pyarrow.parquet"))
    held = [next(parts)]
    count, size = held[0].num_rows, 0
    with open(path, "wb") as file, parquet.ParquetWriter(file, held[0].schema) as writer:
        for part in parts:
            if size > _BYTES_PER_ROW_GROUP:
                writer.write_table(arrow.concat_tables(held))
                held, size = [], 0
            held.append(part)
            count, size = count + part.num_rows, size + part.nbytes
        writer.write_table(arrow.concat_tables(held))
    return count
