"""The reader's options, and the tables, blocks and batches that pass between its steps."""

import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hashstore.errors import InputError
from hashstore.io.values import Column, values_of
from hashstore.io.values import as_list as as_list
from hashstore.kinds import REGISTERED

EXPORT_MARK = "# hashstore export "
EXPORT_FIELD = "hashstore_export"
# The entry of a manifest's notes that names the hash which made an index's codes.
ENCODER_NOTE = "encoder"
SKIPS_SHOWN = 20
SAMPLE_ROWS = 200
BLOCK_ROWS = 20_000
BLOCK_BYTES = 1 << 23
MOST_COLUMNS = 100_000

_shortener = reprlib.Repr()
_shortener.maxstring = 80
shown = _shortener.repr


def item_name_of(kind: str | None) -> str:
    return REGISTERED[str(kind)].item_name


def is_free_form(kind: str | None) -> bool:
    """Whether a cell is passed to the index as it is. Only codes and vectors have spellings."""
    return kind not in (None, "codes", "vectors")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    quoted = list(map(shown, names if len(names) <= 8 else [*names[:4], names[-1]]))
    return ", ".join(quoted if len(names) <= 8 else [*quoted[:4], "...", quoted[-1]])


@dataclass
class Settings:
    """What is known of the index. Flags come first, then the index itself, then the file."""

    kind: str | None = None
    bits: int | None = None
    multi: bool | None = None
    dim: int | None = None
    metric: str | None = None
    dtype: str | None = None
    words: int | None = None
    characters: int | None = None
    key_type: str | None = None
    encoder: str | None = None
    # What an export says of its index, beside the settings that cannot change.
    approximate: bool | None = None
    fields: list[str] | None = None

    def __post_init__(self) -> None:
        for kind in REGISTERED.values():  # Those above are the ones that readers work out.
            for flag in kind.settings:
                vars(self).setdefault(flag.name, None)

    @classmethod
    def of(cls, index: Any) -> "Settings":
        from hashstore import plumbing  # Imported late, since a hashing worker needs no store.

        settings, stored = cls(index.kind), plumbing.settings_of(index)
        vars(settings).update({name: stored[name] for name in settings.of_new_index()})
        settings.key_type = plumbing.key_type(index)
        settings.encoder = plumbing.notes(index).get(ENCODER_NOTE)
        return settings

    @property
    def splits_texts(self) -> bool:
        return bool(self.words or self.characters)

    def of_new_index(self) -> dict[str, Any]:
        """Those that an index of this kind is created with."""
        kind = REGISTERED[str(self.kind)]
        names = [flag.name for flag in kind.settings] + ["metric"] * bool(kind.metrics)
        return {name: getattr(self, name) for name in names}

    def adopt(self, declared: Any, source: str = "the export") -> None:
        """Fill the gaps from the settings that a file declares."""
        if not isinstance(declared, dict) or str(declared.get("kind")) not in REGISTERED:
            raise InputError(f"the settings of {source} are damaged: {shown(declared)}")
        fields = declared.get("fields", [])
        if not isinstance(fields, list) or not all(isinstance(name, str) for name in fields):
            raise InputError(f"the fields of {source} are damaged: {shown(fields)}")
        for name in ("kind", "bits", "dim", "encoder"):
            wanted, found = getattr(self, name), declared.get(name)
            if wanted is not None and found is not None and wanted != found:
                raise InputError(f"expected {name} {wanted}, but {source} has {name} {found}")
        for name, value in vars(self).items():
            if value is None:
                setattr(self, name, declared.get(name))


@dataclass
class ReadOptions:
    """The flags that say how a file is to be read, and where remarks about it go."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    sheet: str | None = None
    # A name, a number or FIRST:LAST. A list names the columns of a vector one by one.
    item_column: str | list[str] | None = None
    # The flag that named it, as in "--code-column". That tells a code's bits from a vector.
    item_flag: str | None = None
    key_column: str | None = None
    # What messages call an item, if not the usual word: "text", for one that will be hashed.
    item_name: str | None = None
    payload_columns: list[str] | None = None
    form: str | None = None
    bitorder: str = "big"
    # The types that --field gives to columns of the payload.
    field_types: dict[str, str | None] = field(default_factory=dict)
    # The types that the index's fields already hold. Cells of a text table are converted to them.
    held_types: dict[str, list[str]] = field(default_factory=dict)
    note: Callable[[str], None] = lambda message: None


class Bad(NamedTuple):
    """Stands in for a row or a value that could not be read."""

    reason: str


class Flawed(str):
    """Stands in for one cell that has no value. Its text is what a spreadsheet shows, if anything.

    It makes its row bad, unless its column is left out, or it has text and is in the payload.
    """

    reason: str

    def __new__(cls, text: str, reason: str) -> "Flawed":
        cell = super().__new__(cls, text)
        cell.reason = reason
        return cell


Fault = tuple[int, str]


class Block(NamedTuple):
    """Consecutive rows. `places` are their line or row numbers. `faults` lists unreadable rows."""

    places: Sequence[int]
    # Indexed by a column's position. Columns that were not asked for may be absent.
    columns: Any
    faults: Sequence[Fault] = ()
    # JSON records as they are, since they may have fields that the columns do not.
    records: list[dict[str, Any]] | None = None
    # Whether a cell may be `Flawed`.
    has_flaws: bool = False

    def rejecting(self, reasons: dict[int, str]) -> "Block":
        """The block with the rows at some positions moved to its faults."""
        kept = [at for at in range(len(self.places)) if at not in reasons]
        own = self.columns if isinstance(self.columns, dict) else dict(enumerate(self.columns))
        columns = {at: pick(column, kept) for at, column in own.items()}
        faults = [*self.faults, *((self.places[at], reason) for at, reason in reasons.items())]
        return Block(pick(self.places, kept), columns, faults, pick(self.records, kept))


@dataclass
class Table:
    """Named columns, as a format gives them."""

    name: str
    # What messages call a row: "line", "row" or "query".
    unit: str
    names: list[str]
    # The first rows, by column.
    sample: list[Column]
    # Takes the positions of the columns that are wanted, and reads from the start.
    blocks: Callable[[list[int]], Iterator[Block]]
    total: int | None = None
    headed: bool = True
    # Whether the format tells 12 from "12".
    typed: bool = False
    # Whether null is a value that an object index can hold, as it is in JSON.
    null_is_object: bool = False
    # Whether this is a text table or a worksheet. There an empty key is a missing one, the last
    # row may hold totals, and every block has all the columns.
    is_grid: bool = False
    # Whether every block but the first can be read only once, as from a pipe.
    once: bool = False
    # The roles that the format itself declares, and the column that holds pandas' row labels.
    item: int | None = None
    key: int | None = None
    labels: int | None = None
    # The columns that are not part of the payload, though they have no other role.
    hidden: list[int] = field(default_factory=list)

    def ahead(self, wanted: list[int]) -> Iterator[Block]:
        """The blocks that can be looked at now, and still be read again for the import."""
        return islice(self.blocks(wanted), 1 if self.once else None)


def sample_of(blocks: Iterable[Block], width: int) -> list[Column]:
    """The first rows of the first block that has any."""
    block = next((block for block in blocks if len(block.places)), None)
    return [block.columns[at][:SAMPLE_ROWS] if block else [] for at in range(width)]


def blocks_of(rows: Iterable[tuple[int, Any]], width: int) -> Iterator[Block]:
    """Gather `(place, cells or Bad)` into blocks. Every 16th row is measured to bound memory."""
    rows = iter(rows)
    while True:
        places, good, faults, weight = [], [], [], 0
        for count, (place, cells) in enumerate(islice(rows, BLOCK_ROWS)):
            if isinstance(cells, Bad):
                faults.append((place, cells.reason))
                continue
            places.append(place)
            good.append(cells)
            # A number takes some four times the room in memory that it takes in text.
            weight += 0 if count % 16 else 4 * 16 * len(repr(cells))
            if weight > BLOCK_BYTES:
                break
        if not places and not faults:
            return
        columns = list(map(list, zip(*good, strict=True))) or [[] for _ in range(width)]
        yield Block(places, columns, faults)


def block_of(places: range, span: slice, columns: dict[int, Any], names: list[str]) -> Block:
    """The rows in `span` of some columns of pandas, polars or Arrow, given by their positions."""
    flawed = []

    def stand_in(at: int, row: int, reason: str) -> Flawed:
        flawed.append(row)
        return Flawed("", f"column {shown(names[at])} {reason}")

    values = {at: values_of(column, span, partial(stand_in, at)) for at, column in columns.items()}
    return Block(places, values, has_flaws=bool(flawed))


def replayed(first: Any, rest: Iterator[Any]) -> Iterator[Any]:
    """A stream with its first element put back. Dropping this iterator leaves `rest` open."""
    if first is not None:
        yield first
    for element in rest:  # noqa: UP028
        yield element


def pick(column: Any, positions: Sequence[int]) -> Any:
    if isinstance(column, list | range):
        return [column[position] for position in positions]
    return None if column is None else column[np.asarray(positions, np.intp)]


class Batch(NamedTuple):
    """Rows as an index takes them."""

    places: Any
    items: Any
    keys: Any = None
    payloads: list[Any] | None = None

    def take(self, positions: Sequence[int]) -> "Batch":
        return Batch(*(pick(column, positions) for column in self))

    def span(self, start: int, stop: int | None) -> "Batch":
        return Batch(*(None if column is None else column[start:stop] for column in self))


class Rejects:
    """Stops at the first bad row, or counts and reports the rows that are skipped."""

    def __init__(
        self, name: str, unit: str, *, skip: bool, note: Callable[[str], None] = lambda text: None
    ) -> None:
        self.name, self.unit, self.skip, self._note = name, unit, skip, note
        self.count = 0

    def __call__(self, place: int, reason: str) -> None:
        message = f"{self.name}, {self.unit} {place}: {reason}"
        if not self.skip:
            # If the reason names a flag that would read the row, do not advise skipping it.
            helps = self.unit != "query" and " --" not in reason.replace("(--", " --")
            raise InputError(message + f" (--skip-bad leaves such {self.unit}s out)" * helps)
        self.count += 1
        if self.count <= SKIPS_SHOWN:
            self._note(f"skipped {message}")

    def report(self) -> None:
        if self.count:
            more = f"; the first {SKIPS_SHOWN} are above" if self.count > SKIPS_SHOWN else ""
            self._note(f"skipped {counted(self.count, f'bad {self.unit}')}{more}")


def apply_to_good_rows(action: Callable[[Batch], None], batch: Batch, reject: Rejects) -> None:
    """Run an all-or-nothing action, halving a refused batch to find the rows at fault."""
    count = len(batch.places)
    if not count:
        return
    try:
        action(batch)
    except InputError as error:
        if count == 1:
            # The library says "item 0", counting in the batch. That means nothing in the file.
            reason = re.sub(r" of item 0\b", "", str(error))
            reject(batch.places[0], re.sub(r"^(vector|query|item) 0\b", r"the \1", reason))
            return
    else:
        return
    for half in (batch.span(0, count // 2), batch.span(count // 2, None)):
        apply_to_good_rows(action, half, reject)
