"""Read JSON Lines, or a JSON document that holds rows or columns, an entry at a time."""

import marshal
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading.codes import NESTED
from hashstore.io.reading.formats.grids import distinct_names
from hashstore.io.reading.formats.json_layout import Member, find_layout
from hashstore.io.reading.formats.json_scanner import Entry, Scanner, decode_line
from hashstore.io.reading.model import (
    EXPORT_FIELD,
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Bad,
    Block,
    ReadOptions,
    Settings,
    Table,
    blocks_of,
    item_name_of,
    listed,
    sample_of,
    shown,
)
from hashstore.io.reading.streams import Text
from hashstore.io.tagged_json import JSON_DECODER, TAG, dump_json

Entries = Callable[[], Iterator[Entry]]
_ENTRY_NAME = "each entry's name"
_MEMBERS_OUTLINED = 50
_VALUES_PER_RUN = 128


def read_json(text: Text, format: str, options: ReadOptions, settings: Settings) -> Table:
    if format == "jsonl":
        return _entry_table(text, lambda: _line_entries(text), options, settings)
    members, one_line = _outline(text) if format != "json-rows" else ({}, False)
    layout, wanted = "columns" if format == "json-columns" else "rows", list(members)
    if members and format == "json":
        layout, wanted = find_layout(
            text.name, members, options.item_column, settings.kind, one_line=one_line
        )
    if layout == "columns":
        return _column_table(text, wanted, options)
    if layout == "split":
        return _split_table(text)
    return _entry_table(text, lambda: _document_entries(text, layout, wanted), options, settings)


def _line_entries(text: Text) -> Iterator[Entry]:
    for number, line in text.lines():
        if not (line := line.strip().lstrip("\ufeff")):
            continue
        try:
            fault = text.encoding_fault(line)
            value = Bad(fault) if fault else decode_line(text, number, line)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            value = Bad(f"{shown(line)} is not JSON: {getattr(error, 'msg', error)}")
        yield number, None, value


def _outline(text: Text) -> tuple[dict[str, Member], bool]:
    """The first members of a document that is an object, and whether they are all on one line."""
    members: dict[str, Member] = {}
    with text.open() as stream:
        scanner = Scanner(text, stream)
        if scanner.peek() != "{":
            return {}, False
        first_line = scanner.line
        for _, name in islice(scanner.members(), _MEMBERS_OUTLINED):
            if (opener := scanner.peek()) not in ("[", "{"):
                members[str(name)] = Member("", None, scanner.value())
                continue
            first_name, first, ended = scanner.first_entry()
            members[str(name)] = Member("" if first_name == TAG else opener, first_name, first)
            if not ended:
                break
    return members, scanner.line == first_line


def _document_entries(text: Text, layout: str, wanted: list[str]) -> Iterator[Entry]:
    with text.open() as stream:
        scanner = Scanner(text, stream)
        if layout == "rows":
            yield from scanner.entries()
        elif layout == "record":
            yield scanner.line, None, scanner.value()
        else:
            for line, name in scanner.members():
                if name in wanted:
                    yield from scanner.entries()
                elif (
                    isinstance(value := scanner.value(), list)
                    and value
                    and isinstance(value[0], dict)
                ):
                    yield line, None, Bad(NESTED)
        scanner.require_end()


def _entry_table(text: Text, entries: Entries, options: ReadOptions, settings: Settings) -> Table:
    """Entries that are bare items, or records whose fields are the columns."""
    good = (
        (place, (name, value)) for place, name, value in entries() if not isinstance(value, Bad)
    )
    entry_names, values = sample_of(blocks_of(islice(good, SAMPLE_ROWS), 2), 2)
    records = [value for value in values if isinstance(value, dict)]
    bare = 2 * len(records) <= len(values)
    fields = ["item"] if bare else list(dict.fromkeys(str(n) for record in records for n in record))
    if len(fields) > MOST_COLUMNS:
        raise text.too_wide(1, MOST_COLUMNS)
    if not fields:
        raise InputError(f"{text.name} has records with no fields")
    exported = not bare and EXPORT_FIELD in records[0]
    if exported:
        settings.adopt(records[0][EXPORT_FIELD])
        fields, options.form = [item_name_of(settings.kind), "key"], "hex"

    def rows() -> Iterator[tuple[int, Any]]:
        for place, name, value in entries():
            if not bare and not isinstance(value, dict | Bad):
                value = Bad(f"expected a record with fields, found {shown(value)}")
            # The export of an empty index is its settings alone.
            if isinstance(value, dict) and value.pop(EXPORT_FIELD, None) and not value:
                continue
            yield place, value if isinstance(value, Bad) else (name, value)

    def blocks(wanted: list[int]) -> Iterator[Block]:
        for places, (names, values), faults, *_ in blocks_of(rows(), 2):
            if bare:
                yield Block(places, [values, names], faults)
                continue
            columns = {
                at: [row.get(fields[at]) for row in values] for at in wanted if at < len(fields)
            }
            yield Block(places, {**columns, len(fields): names}, faults, values)

    sample: list[Any] = (
        [values] if bare else [[record.get(name) for record in records] for name in fields]
    )
    table = Table(text.name, "line", list(fields), sample, blocks, typed=True)
    table.null_is_object = bare or exported or "object" in fields
    if exported:
        table.item, table.key = 0, 1
    elif any(name is not None for name in entry_names):
        table.names.append(_ENTRY_NAME)
        table.sample.append(entry_names)
        table.hidden = [len(fields)]
        table.key = len(fields)
    return table


def _labels(names: list[Any]) -> list[Any]:
    """JSON makes strings of pandas' integer row labels."""
    return [
        int(n) if isinstance(n, str) and re.fullmatch(r"0|-?[1-9]\d{0,17}", n) else n for n in names
    ]


class _SpooledColumns:
    """Columns that come one after another, kept on disk so as to be read side by side."""

    def __init__(self, text: Text) -> None:
        self._file = text.source.temporary_file()
        self._runs: list[list[tuple[int, int]]] = []
        self.lengths: list[int] = []

    def add(self, values: Iterator[Any]) -> None:
        self._runs.append([])
        self.lengths.append(0)
        while run := list(islice(values, _VALUES_PER_RUN)):
            try:
                data = marshal.dumps(run)
            except ValueError:  # A tagged value, such as a date.
                data = marshal.dumps(dump_json(run))
            self._runs[-1].append((self._file.tell(), self._file.write(data)))
            self.lengths[-1] += len(run)

    def rows(self, columns: Iterable[int]) -> Iterator[tuple[Any, ...]]:
        for runs in zip(*(self._runs[at] for at in columns), strict=True):
            yield from zip(*map(self._read, runs), strict=True)

    def _read(self, run: tuple[int, int]) -> list[Any]:
        self._file.seek(run[0])
        values = marshal.loads(self._file.read(run[1]))
        return JSON_DECODER.decode(values) if isinstance(values, str) else values


def _sound(text: Text, entries: Iterator[Entry]) -> Iterator[Entry]:
    """Stop at a bad value. Skipping it would put its column out of step with the others."""
    for line, name, value in entries:
        if isinstance(value, Bad):
            raise InputError(f"{text.name}, line {line}: {value.reason}")
        yield line, name, value


def _row_table(
    text: Text, names: list[str], rows: Callable[[], Iterator[Any]], labelled: bool
) -> Table:
    """With `labelled`, the last column holds pandas' row labels."""
    names, width = distinct_names(names), len(names)
    sample = sample_of(blocks_of(enumerate(islice(rows(), SAMPLE_ROWS)), width), width)
    table = Table(
        text.name, "row", names, sample, lambda _: blocks_of(enumerate(rows()), width), typed=True
    )
    if labelled:
        table.labels, table.hidden = width - 1, [width - 1]
    return table


def _column_table(text: Text, needed: list[str], options: ReadOptions) -> Table:
    """An object with a member for each column: a list, or an object of row label to value."""
    names: list[str] = []
    spool, labelled = _SpooledColumns(text), set()
    with text.open() as stream:
        scanner = Scanner(text, stream)
        for _, name in scanner.members():
            # Chroma lists the names of its other members under this one.
            if scanner.peek() not in ("[", "{") or name == "included":
                scanner.value()
                continue
            if len(names) == MOST_COLUMNS:
                raise text.too_wide(scanner.line, MOST_COLUMNS)
            names.append(str(name))
            labelled |= {str(name)} if scanner.peek() == "{" else set()
            spool.add(entry[1:] for entry in _sound(text, scanner.entries()))
        scanner.require_end()
    lengths = dict(zip(names, spool.lengths, strict=True))
    needed = [name for name in needed if name in lengths]
    if len({lengths[name] for name in needed}) != 1:
        found = shown({name: lengths[name] for name in needed})
        raise InputError(f"{text.name}: expected columns of one length, found {found}")
    kept = [at for at, length in enumerate(spool.lengths) if length == lengths[needed[0]]]
    if ignored := [name for name in names if lengths[name] != lengths[needed[0]]]:
        options.note(f"{text.name}: ignoring {listed(ignored)}, of another length than the columns")
    names = [names[at] for at in kept]
    has_labels = not labelled.isdisjoint(names)

    def rows() -> Iterator[Any]:
        for cells in spool.rows(kept):
            labels = {label for label, _ in cells if label is not None}
            if len(labels) > 1:
                raise InputError(f"{text.name}: the columns list their rows in different orders")
            yield [value for _, value in cells] + _labels(list(labels))

    return _row_table(text, names + ["index"] * has_labels, rows, has_labels)


def _split_table(text: Text) -> Table:
    """pandas' orient="split": the names of the columns, the row labels, and a list of rows."""
    spool, names, order = _SpooledColumns(text), [], []
    with text.open() as stream:
        scanner = Scanner(text, stream)
        for _, name in scanner.members():
            if name in ("data", "index"):
                order.append(name)
                spool.add(value for _, _, value in _sound(text, scanner.entries()))
            elif name == "columns":
                names = list(map(str, scanner.value()))
            else:
                scanner.value()
        scanner.require_end()
    if len(set(spool.lengths)) > 1:
        raise InputError(f"{text.name}: its index and its data differ in length")

    def rows() -> Iterator[Any]:
        for parts in spool.rows(range(len(order))):
            row = parts[order.index("data")]
            if isinstance(row, list) and len(row) == len(names):
                yield row + [parts[at] for at, name in enumerate(order) if name == "index"]
            else:
                yield Bad(f"expected {len(names)} values, found {shown(row)}")

    return _row_table(text, names + ["index"] * ("index" in order), rows, "index" in order)
