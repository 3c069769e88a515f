"""Read our own tab-separated export. Keys are never trimmed or guessed at."""

import re
from collections.abc import Iterator
from json import JSONDecodeError
from typing import Any
from urllib.parse import unquote

from hashstore.errors import InputError
from hashstore.io.reading.escaping import unescape_field
from hashstore.io.reading.formats.json_scanner import decode_line
from hashstore.io.reading.model import (
    EXPORT_MARK,
    MOST_COLUMNS,
    Bad,
    ReadOptions,
    Settings,
    Table,
    blocks_of,
    item_name_of,
    shown,
)
from hashstore.io.reading.streams import Text


def read_export(text: Text, first_line: str, options: ReadOptions, settings: Settings) -> Table:
    options.form = "hex"
    pairs = re.findall(r"(\w+)=(\w+)", first_line.removeprefix(EXPORT_MARK))
    literals = {"true": True, "false": False}
    declared: dict[str, Any] = {
        name: int(word) if word.isdecimal() else literals.get(word, word) for name, word in pairs
    }
    if fields := re.search(r" fields=([\w%.~,-]+)", first_line):
        declared["fields"] = list(map(unquote, fields[1].split(",")))
    settings.adopt(declared)
    item_name = item_name_of(settings.kind)
    header = ["key", item_name, "payload"]

    def is_header(number: int, line: str) -> bool:
        """The header is found by its text, since a filter such as grep may have dropped it."""
        if len(line) > 999 or item_name not in line.lower():
            return False
        names = [_unquoted(field.strip()).lower() for field in line.rstrip().split("\t")]
        if "key" not in names or item_name not in names:
            return False
        if names not in (header, header[:2]):
            raise InputError(
                f"{text.name}, line {number}: an export has the columns {shown(header)}, in that "
                f"order, but these are {shown(names)}"
            )
        return True

    def parse(number: int, line: str) -> list[Any]:
        if fault := text.encoding_fault(line):
            raise ValueError(fault)
        fields = [unescape_field(_unquoted(field)) for field in line.rstrip("\t").split("\t")]
        if len(fields) > 3 or "\t" not in line:
            raise ValueError(f"expected a key, an item and a payload, found {shown(fields)}")
        key, item, payload = (*fields, "", "")[:3]
        value = item if settings.kind == "codes" else from_json(number, item or "null", item_name)
        return [key, value, from_json(number, payload, "payload") if payload else None]

    def from_json(number: int, field: str, name: str) -> object:
        try:
            return decode_line(text, number, field)
        except JSONDecodeError as error:
            raise ValueError(f"the {name} {shown(field)} is not JSON: {error.msg}") from None

    def rows() -> Iterator[tuple[int, Any]]:
        for number, line in text.lines():
            if line.rstrip() in ("", first_line.rstrip()) or is_header(number, line):
                continue
            if line.count("\t") >= MOST_COLUMNS:
                raise text.too_wide(number, MOST_COLUMNS)
            try:
                yield number, parse(number, line)
            except InputError:
                raise
            except (ValueError, RecursionError) as error:
                yield number, Bad(str(error))

    return Table(
        text.name, "line", header, [[], [], []], lambda _: blocks_of(rows(), 3),
        null_is_object=True, key=0, item=1,
    )  # fmt: skip


def _unquoted(field: str) -> str:
    """We start no field with a quote, so one that does was saved again by a spreadsheet."""
    return field[1:-1].replace('""', '"') if field[:1] == field[-1:] == '"' else field
