"""What the readers are told, and what they hand on."""

import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from hashstore.cli.output import counted, note
from hashstore.errors import InputError

ITEM_NAMES = {"codes": "code", "vectors": "vector", "objects": "object"}
EXPORT_MARK = "# hashstore export "
EXPORT_FIELD = "hashstore_export"
SKIPS_SHOWN = 20

_shortener = reprlib.Repr()
_shortener.maxstring = 80
shown = _shortener.repr


@dataclass
class Settings:
    """What is known of the index. Flags come first, then the index itself, then the file."""

    kind: str | None = None
    bits: int | None = None
    multi: bool | None = None
    dim: int | None = None
    metric: str | None = None
    dtype: str | None = None
    key_type: str | None = None

    def adopt_exported(self, exported: Any) -> None:
        """Fill the gaps from the settings at the top of an export."""
        if not isinstance(exported, dict) or str(exported.get("kind")) not in ITEM_NAMES:
            raise InputError(f"the export's settings are damaged: {shown(exported)}")
        for name in ("kind", "bits", "dim"):
            wanted, found = getattr(self, name), exported.get(name)
            if wanted is not None and found is not None and wanted != found:
                raise InputError(f"expected {name} {wanted}, but the export has {name} {found}")
        for name, value in vars(self).items():
            if value is None:
                setattr(self, name, exported.get(name))


@dataclass
class ReadOptions:
    """The flags that say how a file is to be read."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    item_column: str | None = None
    key_column: str | None = None
    form: str | None = None
    bitorder: str = "big"


class Bad(NamedTuple):
    """Stands in for the item of a row that could not be read."""

    reason: str


# A line number, an item as the file spells it, a key or None, and a payload or None.
Row = tuple[int, Any, Any, Any]


class Rows(NamedTuple):
    """The rows of a text file, which can be read more than once."""

    read: Callable[[], Iterator[Row]]
    keyed: bool
    # JSON tells 12 from "12"; a table does not.
    typed_keys: bool = False


class Batch(NamedTuple):
    places: Any
    items: Any
    keys: list[Any] | None = None
    payloads: list[Any] | None = None

    def take(self, positions: list[int]) -> "Batch":
        def pick(column: Any) -> Any:
            if isinstance(column, list | range):
                return [column[position] for position in positions]
            return None if column is None else column[positions]

        return Batch(*map(pick, self))


class Rejects:
    """Stops at the first bad row, or counts and reports the rows that are skipped."""

    def __init__(self, name: str, unit: str, *, skip: bool, quiet: bool = False) -> None:
        self.name, self.unit, self.skip, self.quiet = name, unit, skip, quiet
        self.count = 0

    def __call__(self, place: int, reason: str) -> None:
        message = f"{self.name}, {self.unit} {place}: {reason}"
        if not self.skip:
            hint = "" if self.unit == "query" else f" (--skip-bad leaves such {self.unit}s out)"
            raise InputError(message + hint)
        self.count += 1
        if self.count <= SKIPS_SHOWN and not self.quiet:
            note(f"skipped {message}")

    def report(self) -> None:
        if self.count:
            listed = f"; the first {SKIPS_SHOWN} are above" if self.count > SKIPS_SHOWN else ""
            note(f"skipped {counted(self.count, f'bad {self.unit}')}{listed}")


def apply_to_good_rows(action: Callable[[Batch], None], batch: Batch, reject: Rejects) -> None:
    """Run an all-or-nothing action, halving a refused batch to find the rows at fault."""
    count = len(batch.places)
    if not count:
        return
    try:
        action(batch)
    except InputError as error:
        if count == 1:
            reject(batch.places[0], str(error))
            return
    else:
        return
    for half in (range(count // 2), range(count // 2, count)):
        apply_to_good_rows(action, batch.take(list(half)), reject)
