"""Results on standard output; messages and progress on standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from tqdm import tqdm

from hashstore.cli.escaping import dump_json, escape_field


def note(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def progress_bar(action: str, unit: str, total: int | None = None, iterable: Any = None) -> tqdm:
    """A bar that shows only on a terminal, and only when the work takes a while."""
    return tqdm(
        iterable, action, total, unit=f" {unit}", unit_scale=True, disable=None, leave=False,
        delay=0.5,
    )  # fmt: skip


def text_field(value: Any) -> str:
    """A key or a number as a tab-separated field."""
    return escape_field(value) if isinstance(value, str) else str(value)


def json_field(value: Any) -> str:
    """Any value as JSON in a tab-separated field; None is an empty field."""
    return "" if value is None else escape_field(dump_json(value))


def write_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], *, as_json: bool) -> None:
    """Write a line a row. Columns that may hold any value are JSON in either format."""
    if as_json:
        lines = (dump_json(dict(zip(names, row, strict=True))) for row in rows)
    else:
        any_value = ("payload", "vector", "object")
        formats = [json_field if name in any_value else text_field for name in names]
        lines = (
            "\t".join([show(value) for show, value in zip(formats, row, strict=True)])
            for row in rows
        )
    sys.stdout.writelines(line + "\n" for line in lines)
