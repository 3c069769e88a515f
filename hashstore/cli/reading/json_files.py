"""Read JSON Lines, a JSON array, or a JSON object of key to item, an entry at a time."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, Any

from hashstore.cli.escaping import JSON_DECODER
from hashstore.cli.reading import columns
from hashstore.cli.reading.model import (
    EXPORT_FIELD,
    ITEM_NAMES,
    Bad,
    ReadOptions,
    Row,
    Rows,
    Settings,
    shown,
)
from hashstore.cli.reading.streams import Text
from hashstore.errors import InputError

SAMPLE_ENTRIES = 200
BLOCK_CHARACTERS = 1 << 16
LONGEST_ENTRY = 1 << 26
_SPACE = re.compile(r"\s*")

# A line number, the entry's name if it is a member of an object, and its value.
Entry = tuple[int, str | None, Any]


def json_format(head: str, suffix: str, options: ReadOptions) -> str | None:
    """Whether text that starts with `head` is "json", "jsonl" or neither."""
    if suffix in (".jsonl", ".ndjson") and not re.match(r"\[\s*\{", head):
        return "jsonl"
    if not re.match(r'\{\s*["}]|\[\s*[-\d"\[\]{]', head) and suffix != ".json":
        return None
    first, *others = [line for line in head.split("\n", 50) if line.strip()] or [""]
    if others and first.rstrip()[-1:] in '}]"' and others[0].lstrip()[:1] == first[:1]:
        return "jsonl"
    try:
        value = json.loads(first)
    except (ValueError, RecursionError):
        return "jsonl" if others and first[0] == others[0][0] == "{" else "json"
    if isinstance(value, dict) and not others:
        fields = (EXPORT_FIELD, "object", options.item_column)
        known = [name in fields or columns.is_item_name(name, None) for name in value]
        # In an object of key to hash, one key may happen to be "code".
        lengths = {isinstance(v, str) and columns.is_code(v) and len(v) for v in value.values()}
        all_codes = len(lengths) == 1 and all(lengths)
        is_record = any(known) and (
            not all_codes or all(known) or any(map(columns.is_key_name, value))
        )
        return "jsonl" if is_record else "json"
    fractions = columns.is_number_list(value) and any(isinstance(each, float) for each in value)
    return "jsonl" if others or fractions or not isinstance(value, list) else "json"


def _line_entries(text: Text) -> Iterator[Entry]:
    with text.open() as lines:
        for number, line in enumerate(lines, 1):
            if not (line := line.strip().lstrip("\ufeff")):
                continue
            try:
                fault = text.encoding_fault(line)
                value = Bad(fault) if fault else JSON_DECODER.decode(line)
            except (ValueError, RecursionError) as error:
                value = Bad(f"{shown(line)} is not JSON: {getattr(error, 'msg', error)}")
            yield number, None, value


class _Scanner:
    """Takes values and punctuation from a document through a sliding window."""

    def __init__(self, text: Text, stream: IO[str]) -> None:
        self._text, self._stream = text, stream
        self._window, self._at = "", 0
        self.line = 1

    def _extend(self) -> bool:
        rest = self._window[self._at :]
        more = self._stream.read(max(BLOCK_CHARACTERS, len(rest)))
        self._window, self._at = rest + more, 0
        return bool(more)

    def _advance(self, end: int) -> None:
        self.line += self._window.count("\n", self._at, end)
        self._at = end

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            space = _SPACE.match(self._window, self._at)
            self._advance(space.end() if space else self._at)
            if self._at < len(self._window) or not self._extend():
                return self._window[self._at : self._at + 1]

    def take(self, allowed: str) -> str:
        found = self.peek()
        if not found or found not in allowed:
            raise self.error(f"expected {' or '.join(map(repr, allowed))}")
        self._at += 1
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = JSON_DECODER.raw_decode(self._window, self._at)
            except (ValueError, RecursionError) as error:
                if len(self._window) - self._at < LONGEST_ENTRY and self._extend():
                    continue
                raise self.error(str(getattr(error, "msg", error))) from None
            # A number that ends at or near the window's edge may go on beyond it.
            length = end - self._at
            if len(self._window) - end > 2 or not self._extend():
                fault = self._text.encoding_fault(self._window[self._at : self._at + length])
                self._advance(self._at + length)
                return Bad(fault) if fault else value

    def error(self, reason: str) -> InputError:
        found = self._window[self._at : self._at + 40]
        where = f"at {found!r}" if found else "at the end of the file, which may be cut short"
        return InputError(f"{self._text.name}, line {self.line}: not JSON: {reason} {where}")


def _document_entries(text: Text) -> Iterator[Entry]:
    with text.open() as stream:
        scanner = _Scanner(text, stream)
        closer = "}" if scanner.take("{[") == "{" else "]"
        while scanner.peek() != closer:
            line, name = scanner.line, None
            if closer == "}":
                name = scanner.value()
                scanner.take(":")
            value = scanner.value()
            yield (line, None, name) if isinstance(name, Bad) else (line, name, value)
            if scanner.peek() != closer:
                scanner.take("," + closer)
        scanner.take(closer)
        if scanner.peek():
            raise scanner.error("expected one document, or --format jsonl, but there is more")


def read_json(text: Text, format: str, options: ReadOptions, settings: Settings) -> Rows:
    entries: Callable[[Text], Iterator[Entry]]
    entries = _line_entries if format == "jsonl" else _document_entries
    sample = [
        (name, value)
        for _, name, value in islice(entries(text), SAMPLE_ENTRIES)
        if not isinstance(value, Bad)
    ]
    named = any(name is not None for name, _ in sample) and options.key_column is None
    records = [value for _, value in sample if isinstance(value, dict)]
    if 2 * len(records) <= len(sample):
        if settings.kind is None:
            lists = [value for _, value in sample if columns.is_number_list(value)]
            settings.kind = "vectors" if 2 * len(lists) > len(sample) else "codes"
        return Rows(
            lambda: ((line, value, name, None) for line, name, value in entries(text)),
            keyed=named,
            typed_keys=True,
        )

    key_field: str | None = "key"
    if EXPORT_FIELD in records[0]:
        settings.adopt_exported(records[0][EXPORT_FIELD])
        item_fields = [ITEM_NAMES[str(settings.kind)]]
        options.form = "hex"
    else:
        names = list(dict.fromkeys(str(name) for record in records for name in record))
        table = [[record.get(name) for name in names] for record in records]
        chosen = columns.ColumnChooser(text.name, names, table, headed=True).choose(
            options, settings, keyed=named
        )
        item_fields = [names[column] for column in chosen.items]
        key_field = None if chosen.key is None else names[chosen.key]

    def split(record: Any, name: str | None) -> tuple[Any, Any, Any]:
        if isinstance(record, Bad):
            return record, None, None
        if not isinstance(record, dict) or not all(field in record for field in item_fields):
            return Bad(f"expected a field {item_fields[0]!r}, found {shown(record)}"), None, None
        key = name if key_field is None else record.get(key_field)
        values = [record.pop(field) for field in item_fields]
        record.pop(key_field, None)
        payload = record["payload"] if list(record) == ["payload"] else record or None
        return values[0] if len(values) == 1 else values, key, payload

    def read() -> Iterator[Row]:
        for line, name, record in entries(text):
            # The export of an empty index is its settings alone.
            if not (isinstance(record, dict) and record.pop(EXPORT_FIELD, None) and not record):
                yield line, *split(record, name)

    return Rows(read, keyed=named or key_field is not None, typed_keys=True)
