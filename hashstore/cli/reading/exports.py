"""Read our own tab-separated export. Keys are never trimmed or guessed at."""

import re
from collections.abc import Iterator
from json import JSONDecodeError

from hashstore.cli.escaping import JSON_DECODER, unescape_field
from hashstore.cli.reading.model import EXPORT_MARK, ITEM_NAMES, Bad, Row, Rows, Settings, shown
from hashstore.cli.reading.streams import Text
from hashstore.errors import InputError


def read_export(text: Text, first_line: str, settings: Settings) -> Rows:
    pairs = re.findall(r"(\w+)=(\w+)", first_line.removeprefix(EXPORT_MARK))
    literals = {"true": True, "false": False}
    settings.adopt_exported(
        {name: int(word) if word.isdecimal() else literals.get(word, word) for name, word in pairs}
    )
    item_name = ITEM_NAMES[str(settings.kind)]
    header = ["key", item_name, "payload"]

    def is_header(number: int, line: str) -> bool:
        """No item looks like the header, which a filter such as grep may have dropped."""
        if item_name not in line.lower():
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

    def parse(line: str) -> tuple[object, str, object]:
        if fault := text.encoding_fault(line):
            raise ValueError(fault)
        fields = [unescape_field(_unquoted(field)) for field in line.rstrip("\t\n").split("\t")]
        if len(fields) > 3 or "\t" not in line:
            raise ValueError(f"expected a key, an item and a payload, found {shown(fields)}")
        key, item, payload = (*fields, "", "")[:3]
        value = item if settings.kind == "codes" else _from_json(item or "null", item_name)
        return value, key, _from_json(payload, "payload") if payload else None

    def read() -> Iterator[Row]:
        with text.open() as lines:
            for number, line in enumerate(lines, 1):
                if line.rstrip() in ("", first_line.rstrip()) or is_header(number, line):
                    continue
                try:
                    yield number, *parse(line)
                except (ValueError, RecursionError) as error:
                    yield number, Bad(str(error)), None, None

    return Rows(read, keyed=True)


def _unquoted(field: str) -> str:
    """We start no field with a quote, so one that does was saved again by a spreadsheet."""
    return field[1:-1].replace('""', '"') if field[:1] == field[-1:] == '"' else field


def _from_json(field: str, name: str) -> object:
    try:
        return JSON_DECODER.decode(field)
    except JSONDecodeError as error:
        raise ValueError(f"the {name} {shown(field)} is not JSON: {error.msg}") from None
