"""Read delimited text: CSV, TSV, or one item a line."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice

from hashstore.cli.output import note
from hashstore.cli.reading import columns
from hashstore.cli.reading.model import Bad, ReadOptions, Row, Rows, Settings, shown
from hashstore.cli.reading.streams import Text
from hashstore.errors import InputError

SAMPLE_ROWS = 200
HEADER_WITHIN_ROWS = 20
LONGEST_FIELD = 1 << 26
# A semicolon goes before a comma, which may be a decimal mark.
_DELIMITERS = "\t;,|"
# Control characters stand for the ways to split that no one character describes.
_NO_DELIMITER, _FIRST_SPACE, _LAST_SPACE = "\x1f", "\x1e", "\x1d"
_SPLITTERS: dict[str, Callable[[str], list[str]]] = {
    " ": str.split,
    _FIRST_SPACE: lambda line: line.split(None, 1),
    _LAST_SPACE: lambda line: line.rsplit(None, 1),
}
_DAMAGED_CODE = re.compile(r"(?=(?:.*\d){4})[\w+/=-]{12,}")

Record = tuple[int, list[str]]


def read_table(text: Text, options: ReadOptions, settings: Settings) -> Rows:
    csv.field_size_limit(LONGEST_FIELD)
    delimiter = options.delimiter or _find_delimiter(text, options)
    sample = list(islice(_records(text, delimiter), SAMPLE_ROWS))
    if not sample:
        return Rows(lambda: iter(()), keyed=False)
    header, start = _find_header(sample, options, settings)
    if start > (header is not None):
        note(f"{text.name}: ignoring the title above line {sample[start - bool(header)][0]}")
    body = [cells for _, cells in sample[start:]]
    names = _column_names(header, body)
    width = len(names)
    if header and width == 1 and not columns.is_item_name(names[0], None):
        note(f"{text.name}: taking {shown(names[0])} as a header (--no-header if it is data)")
    padded = [(cells + [""] * width)[:width] for cells in body]
    chooser = columns.ColumnChooser(text.name, names, padded, headed=header is not None)
    items, key_column, payload_columns = chooser.choose(options, settings)
    payload_names = [(names[column], column) for column in payload_columns]
    # Spreadsheets drop empty cells at the end of a row, but only where a header names them.
    fewest = max(*items, key_column or 0) + 1 if header else max(items) + 1

    def read() -> Iterator[Row]:
        for line, cells in islice(_records(text, delimiter), start, None):
            if fault := text.encoding_fault("".join(cells)):
                yield line, Bad(fault), None, None
                continue
            if len(cells) != width:
                if not fewest <= len(cells) < width:
                    fault = f"expected {width} fields, found {len(cells)}: {shown(cells)}"
                    yield line, Bad(fault), None, None
                    continue
                cells += [""] * (width - len(cells))
            if cells == header:  # Files joined with cat repeat it.
                continue
            item = cells[items[0]] if len(items) == 1 else [cells[column] for column in items]
            key = None if key_column is None else cells[key_column] or None
            yield line, item, key, {name: cells[column] for name, column in payload_names} or None

    return Rows(read, keyed=key_column is not None)


def _records(text: Text, delimiter: str) -> Iterator[Record]:
    """The trimmed cells of each row that is not blank or a comment, less empty ones at its end."""
    dialect = csv.reader([], delimiter=delimiter, skipinitialspace=True).dialect
    split = _SPLITTERS.get(delimiter)
    with text.open() as lines:
        number = 0
        for line in lines:
            first = number = number + 1
            line = line.lstrip("\ufeff").replace("\0", "")
            if '"' in line and delimiter not in (_FIRST_SPACE, _LAST_SPACE):
                try:
                    cells = next(csv.reader([line.rstrip() + "\n"], dialect))
                    if cells[-1].endswith("\n"):
                        # Strict, since an unclosed quote would swallow the rows after it.
                        reader = csv.reader(chain([line], lines), dialect, strict=True)
                        cells = next(reader)
                        number += reader.line_num - 1
                except csv.Error as error:
                    raise InputError(
                        f"{text.name}, line {first}: a quote opens here and is not closed "
                        f"properly ({error})"
                    ) from None
                cells = [_without_text_guard(cell.strip()).strip() for cell in cells]
            else:
                cells = [*map(str.strip, split(line) if split else line.split(delimiter))]
            if cells and cells[0][:1] in "#sS" and _is_comment(cells, first):
                continue
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield first, cells


def _without_text_guard(cell: str) -> str:
    """Exporters write ="007" so that a spreadsheet keeps the zeros."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _is_comment(cells: list[str], line: int) -> bool:
    first = cells[0]
    if first[:1] == "#":
        # A key may start with "#" too, but then there is an item beside it.
        return len(cells) == 1 or (first[:2] == "# " and not _has_item(cells))
    return line == 1 and not any(cells[1:]) and first.lower().startswith("sep=")


def _has_item(cells: list[str]) -> bool:
    return any(
        columns.is_code(cell) or columns.is_number(cell) or columns.is_item_name(cell, None)
        for cell in cells
    )


def _find_delimiter(text: Text, options: ReadOptions) -> str:
    """The delimiter that splits most lines into one number of fields."""
    with text.open() as lines:
        filled = (line.strip(" \n") for line in lines if line.strip(_DELIMITERS + ' "\n'))
        sample = list(islice(filled, SAMPLE_ROWS))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?', sample[0], re.IGNORECASE)):
        return declared[1]
    sample = [line for line in sample if not line.startswith("# ")] or sample
    if "int8" in (options.form or "") and not any(mark in "".join(sample) for mark in '"\t;'):
        return _NO_DELIMITER
    if 2 * sum(columns.is_number_list(line) for line in sample) > len(sample):
        return _NO_DELIMITER

    def share(delimiter: str) -> float:
        with suppress(csv.Error):
            rows = list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
            widths = Counter(len(row) for row in rows if len(row) > 1)
            # Splitting a line at all counts for something, since rows may be ragged.
            return (max(widths.values(), default=0) + widths.total()) / max(1, 2 * len(rows))
        return 0.0

    if share(best := max(_DELIMITERS, key=share)) >= 0.5:
        return best
    if share(" ") >= 0.5 and _has_item(sample[-1].split()):
        return _space_delimiter(sample)
    return _NO_DELIMITER


def _space_delimiter(sample: list[str]) -> str:
    """Beside a code, as md5sum writes it, the rest of the line is one name, spaces and all."""
    rows = [line.split() for line in sample if '"' not in line]
    for delimiter, end in ((_FIRST_SPACE, 0), (_LAST_SPACE, -1)):
        named = [
            row
            for row in rows
            if len(row) > 1 and columns.is_code(row[end]) and not _has_item([row[-1 - end]])
        ]
        if 2 * len(named) > len(sample):
            return delimiter
    return " "


def _find_header(
    sample: list[Record], options: ReadOptions, settings: Settings
) -> tuple[list[str] | None, int]:
    """The header, if any, and the number of records that come before the data."""
    if options.header is False:
        return None, 0
    rows = [cells for _, cells in sample[:HEADER_WITHIN_ROWS]]
    given = {
        columns.plain_name(name)
        for name in (options.item_column, options.key_column)
        if name and not name.isdecimal()
    }

    def is_named(cells: list[str]) -> bool:
        if len(cells) == 1 and len(rows[-1]) > 1:
            return False
        return any(
            columns.plain_name(cell) in given
            or (cell.count(" ") < 2 and columns.is_item_name(cell, settings.kind))
            or (len(cells) > 1 and columns.is_key_name(cell))
            for cell in cells
        )

    def is_data(cells: list[str]) -> bool:
        if len(cells) == 1 and len(rows[-1]) > 1 and not columns.is_code(cells[0]):
            return False
        return any(
            columns.is_code(cell)
            or columns.is_number(cell)
            or columns.is_number_list(cell)
            or _DAMAGED_CODE.fullmatch(cell)
            or (settings.kind == "codes" and re.fullmatch(r"[0-9a-fA-F]+|[-\d, ]+", cell))
            for cell in cells
        )

    def is_numbered(cells: list[str]) -> bool:
        """pandas names the columns of an array 0, 1, 2 and so on."""
        counting = [cell for cell in cells if cell and not columns.is_key_name(cell)]
        return (
            len(counting) > 1
            and counting == [str(number) for number in range(len(counting))]
            and (len(counting) < len(cells) or "." in "".join(rows[-1]))
        )

    if is_numbered(rows[0]):
        return rows[0], 1
    first_data = next((at for at, cells in enumerate(rows) if is_data(cells)), len(rows))
    above = range(max(first_data, 1) if options.header else first_data)
    # A title may hold a number, so names are looked for as far down as the first code.
    first_code = next((at for at, cells in enumerate(rows) if any(map(columns.is_code, cells))), 0)
    nameable = range(max(len(above), first_code))
    widest = max((sum(map(bool, rows[at])) for at in above), default=0)
    named = [at for at in nameable if is_named(rows[at]) and 2 * sum(map(bool, rows[at])) > widest]
    if named:
        at = max(named, key=lambda at: (sum(map(bool, rows[at])), at if len(rows[at]) == 1 else 0))
        return rows[at], at + 1
    if first_data == len(rows):  # Nothing looks like data, so nothing marks a header either.
        return (rows[0], 1) if options.header else (None, 0)
    for at in above:
        if options.header or len(rows[at]) >= len(rows[first_data]):
            return rows[at], at + 1
    # Above several columns, a lone phrase is a title; a lone word may be a row that lost its item.
    titled = all(len(rows[at]) == 1 and " " in rows[at][0] for at in above)
    return None, first_data if titled else 0


def _column_names(header: list[str] | None, body: list[list[str]]) -> list[str]:
    widths = Counter(map(len, body))
    # On a tie the wider wins, since a row may lack its empty last cells.
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    names: list[str] = []
    for number, name in enumerate(header or [""] * width, 1):
        names.append(name if name and name not in names else f"{name or 'column'}{number}")
    return names


def read_lines(text: Text) -> Rows:
    """Each line that is not blank is one string."""

    def read() -> Iterator[Row]:
        with text.open() as lines:
            for number, line in enumerate(lines, 1):
                if line := line.strip():
                    fault = text.encoding_fault(line)
                    yield number, Bad(fault) if fault else line, None, None

    return Rows(read, keyed=False)
