"""Read delimited text: CSV, TSV, or one item a line."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, repeat
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading import layout
from hashstore.io.reading.cells import Shape, is_item_name, shape_of
from hashstore.io.reading.formats.grids import Grid, Record
from hashstore.io.reading.layout import FIRST_SPACE, LAST_SPACE, NO_DELIMITER, csv
from hashstore.io.reading.model import (
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Bad,
    Block,
    ReadOptions,
    Settings,
    Table,
    blocks_of,
    is_free_form,
    sample_of,
)
from hashstore.io.reading.streams import LONGEST_LINE, Text, field_overflow

_SAMPLE_CHARACTERS = 1 << 21
_LINES_JUDGED = 100
_QUOTED = '"[^"]*+"?'
_SQL_STRING = re.compile(r"(?:^|[,|\t])'[^']*(?:''[^']*)*'(?:$|[,|\t])")


def read_table(text: Text, options: ReadOptions, settings: Settings) -> Table:
    lines = _first_lines(text)
    # Even the widest vector is shorter than this, so it is enough to find the delimiter.
    shortened = [line[: _SAMPLE_CHARACTERS * 2] for line in lines]
    free_text = is_free_form(settings.kind)
    # Under a header of one name, commas and spaces are part of the text.
    lone = free_text and lines and lines[0].strip('"') == options.item_column
    delimiter = options.delimiter or (
        NO_DELIMITER if lone else layout.find_delimiter(shortened, options.form)
    )
    # SQLite's quote mode puts all text in single quotes.
    sql = lines and all(line.count("'") % 2 == 0 and _SQL_STRING.search(line) for line in shortened)
    sql = sql and not (free_text and delimiter == NO_DELIMITER)
    quote = "'" if sql and not lines[0].startswith('"') else '"'
    splitter = partial(_Splitter, text, delimiter, quote, options.format)
    sample, is_comment = _sample(splitter(_is_comment)), _is_comment
    if free_text and sample:
        has_columns = layout.usual_width([cells for _, cells in sample]) > 1
        is_comment = partial(_is_comment_among_texts, sample[0][0], has_columns)
        sample = _sample(splitter(is_comment))
    grid = Grid(text.name, "line", sample, options, settings.kind)
    return grid.table(lambda _: splitter(is_comment).blocks(grid), typed=False)


def _sample(splitter: "_Splitter") -> list[Record]:
    sample, size = [], 0
    for place, cells in islice(splitter.records(), SAMPLE_ROWS):
        if not isinstance(cells, Bad):
            sample.append((place, cells))
            size += sum(map(len, cells)) + len(cells)
            if size > _SAMPLE_CHARACTERS and len(sample) > 3:
                break
    return sample


def _first_lines(text: Text) -> list[str]:
    lines, size = [], 0
    for _, line in text.lines():
        if line.strip(layout.DELIMITERS + ' "'):
            lines.append(line.strip(" "))
            if len(lines) == SAMPLE_ROWS or (size := size + len(line)) > _SAMPLE_CHARACTERS:
                break
    return lines


class _Splitter:
    """One pass over a table. A chunk of regular lines is split in bulk, any other line by line."""

    def __init__(
        self,
        text: Text,
        delimiter: str,
        quote: str,
        format: str | None,
        is_comment: Callable[[list[str], int], bool],
    ) -> None:
        self._format, self._is_comment = format, is_comment
        self._width = 0  # Not known while the sample is read.
        self._text, self._delimiter, self._quote = text, delimiter, quote
        self._dialect = csv.reader(
            [], delimiter=delimiter, quotechar=quote, skipinitialspace=True
        ).dialect
        # In "Weird Al" Yankovic the quotes are text, which the csv module would drop.
        mark = re.escape(delimiter)
        self._partly_quoted = re.compile(
            f"{mark} *+{quote}(?:[^{quote}]++|{quote * 2})*+{quote}(?!\\s*(?:{mark}|$))"
        ).search
        self._chunks = text.chunks()
        self._waiting: deque[tuple[int, str]] = deque()

    def records(self) -> Iterator[tuple[int, Any]]:
        for number, chunk in self._chunks:
            yield from self._line_by_line(number, chunk)

    def blocks(self, grid: Grid) -> Iterator[Block]:
        self._width = grid.width
        for number, chunk in self._chunks:
            # With the title and the header cut off, the rest of their chunk can be split in bulk.
            if 0 <= grid.last_skipped - number < 99:
                *skipped, chunk = (chunk + "\n").split("\n", grid.last_skipped - number + 1)
                if any(line.count(self._quote) % 2 for line in skipped):
                    chunk = "\n".join([*skipped, chunk])
                else:
                    number += len(skipped)
                chunk = chunk[:-1]
            columns = self._in_bulk(chunk, grid) if number > grid.last_skipped else None
            if columns is None:
                yield grid.block(self._line_by_line(number, chunk), "")
            else:
                yield Block(range(number, number + len(columns[0])), columns)

    def _in_bulk(self, chunk: str, grid: Grid) -> list[list[str]] | None:
        """What `_line_by_line` would give, or None if some line needs that slower way."""
        delimiter, width = self._delimiter, grid.width
        if delimiter in (" ", FIRST_SPACE, LAST_SPACE) or len(chunk) > 4 * _SAMPLE_CHARACTERS:
            return None
        if "\0" in chunk or "\ufeff" in chunk or self._text.encoding_fault(chunk):
            return None
        lines = chunk.split("\n")
        if self._quote in chunk:
            try:
                rows = list(csv.reader(lines, self._dialect, strict=True))
            except csv.Error:
                return None
            if len(rows) != len(lines) or set(map(len, rows)) != {width} or '="' in chunk:
                return None
            columns = [list(map(str.strip, column)) for column in zip(*rows, strict=True)]
        else:
            if set(map(str.count, lines, repeat(delimiter))) != {width - 1}:
                return None
            cells = chunk.replace("\n", delimiter).split(delimiter)
            if not chunk.isascii() or any(
                space in chunk for space in " \t\v\f" if space != delimiter
            ):
                cells = list(map(str.strip, cells))
            columns = [cells[at::width] for at in range(width)]
        first = columns[0]
        # A blank row, a comment or a repeated header shows in the first cell.
        if "" in first or ("#" in chunk and "\n#" in "\n" + "\n".join(first)):
            return None
        if first[0][:4].lower() == "sep=":
            return None
        return None if grid.header and grid.header[0] in first else columns

    def _line_by_line(self, number: int, chunk: str) -> Iterator[tuple[int, Any]]:
        """The trimmed cells of each row that is not blank or a comment."""
        self._waiting.extend(enumerate(chunk.split("\n"), number))
        while self._waiting:
            number, line = self._waiting.popleft()
            cells = self._split(number, line.lstrip("\ufeff").replace("\0", ""))
            if cells and cells[0][:1] in "#sS" and self._is_comment(cells, number):
                continue
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                fault = self._text.encoding_fault("".join(cells))
                yield number, Bad(fault) if fault else cells

    def _split(self, number: int, line: str) -> list[str]:
        delimiter = self._delimiter
        if len(line) > MOST_COLUMNS:
            self._require_narrow(number, line)
        if delimiter == FIRST_SPACE:
            # md5sum marks a file that it read as binary with a star.
            return re.split(r" \*|\s+", line.strip(), maxsplit=1)
        if delimiter == LAST_SPACE:
            return [*map(str.strip, line.rsplit(None, 1))]
        if self._quote not in line and delimiter in ", " and re.search(r"[\[{(]", line):
            line = layout.BRACKETED_NUMBERS.sub(self._quoted_cell, line)
        if self._quote not in line:
            return [*map(str.strip, line.split() if delimiter == " " else line.split(delimiter))]
        cells = list(map(str.strip, self._unquoted(number, line)))
        return list(map(_without_text_guard, cells)) if '="' in "".join(cells) else cells

    def _unquoted(self, number: int, line: str) -> list[str]:
        """The cells of a row whose quotes may enclose cells, or be part of their text."""
        taken, fault, plain_width = [(number, line)], None, line.count(self._delimiter) + 1
        try:
            cells = next(csv.reader([line.rstrip() + "\n"], self._dialect))
            if cells[-1].endswith("\n"):
                # Strict, since an unclosed quote would swallow the rows after it.
                cells = next(csv.reader(self._continued(taken), self._dialect, strict=True))
                # Without its quotes, the first line would have too few cells, or too many.
                # That settles it, unless a later line has as many as a row.
                fits = len(cells) <= plain_width <= (self._width or plain_width)
                widths = (later.count(self._delimiter) + 1 for _, later in taken[1:])
                if not fits and (plain_width == 1 or self._width not in widths):
                    return cells
            elif len(cells) == plain_width and self._partly_quoted(self._delimiter + line):
                pairs = zip(cells, line.split(self._delimiter), strict=True)
                return [r if self._partly_quoted(self._delimiter + r) else c for c, r in pairs]
            elif self._delimiter != "\t" or not len(cells) < plain_width == self._width:
                return cells
        except csv.Error as error:
            fault = f"a quote opens here and is not closed properly ({error})"
        if self._may_be_text(taken):
            if self._format == "tsv":
                self._waiting.extendleft(reversed(taken[1:]))
                return line.split(self._delimiter)
            mark = f" --delimiter {self._delimiter!r}" * (self._delimiter != "\t")
            fault = (
                "a quote opens here and takes in what look like other cells; give --format tsv"
                f"{mark} if it is part of the text, or --format csv if they are one cell"
            )
        if fault:
            raise InputError(f"{self._text.name}, line {number}: {fault}")
        return cells

    def _may_be_text(self, taken: list[tuple[int, str]]) -> bool:
        """Whether the quote that opens in the first of these lines may be a stray one."""
        lines = [line for _, line in taken]
        return self._format != "csv" and layout.are_rows(lines, self._delimiter, self._width)

    def _quoted_cell(self, match: re.Match[str]) -> str:
        """A list of numbers that fills a cell is one cell, though its writer did not quote it."""
        line, ends = match.string, ("", self._delimiter)
        before = line[max(match.start() - 9, 0) : match.start()]
        after = line[match.end() : match.end() + 1]
        whole = after in ends and (before[-1:] in ends or before.rstrip()[-1:] in ends)
        return f"{self._quote}{match[0]}{self._quote}" if whole else match[0]

    def _require_narrow(self, number: int, line: str) -> None:
        """Refuse a line of too many fields. If no delimiter was found, each one is tried."""
        quoted = _QUOTED if self._quote == '"' else '"'
        whole = self._delimiter in (NO_DELIMITER, FIRST_SPACE, LAST_SPACE)
        for mark in layout.DELIMITERS + " " if whole else self._delimiter:
            if field_overflow(line, mark, MOST_COLUMNS, quoted):
                raise self._text.too_wide(number, MOST_COLUMNS)
        if self._delimiter == " " and len(line.split(None, 2 * MOST_COLUMNS)) > 2 * MOST_COLUMNS:
            raise self._text.too_wide(number, MOST_COLUMNS)

    def _continued(self, taken: list[tuple[int, str]]) -> Iterator[str]:
        """The lines of a row whose quoted cell has line breaks, under the limits of one line.

        `taken` has the first of them, and gains those that show whether the quote is a stray one.
        """
        [(number, line)], size, fields = taken, 0, 0
        while True:
            if (size := size + len(line) + 1) > LONGEST_LINE:
                raise csv.Error(f"the row is longer than the limit of {LONGEST_LINE:,} characters")
            if (
                self._quote in line
                and (fields := fields + line.count(self._delimiter)) > 4 * MOST_COLUMNS
            ):
                raise self._text.too_wide(number, MOST_COLUMNS)
            yield line + "\n"
            if not self._waiting:
                if (following := next(self._chunks, None)) is None:
                    return
                self._waiting.extend(enumerate(following[1].split("\n"), following[0]))
            place, line = self._waiting.popleft()
            if len(taken) <= _LINES_JUDGED:
                taken.append((place, line))
                if len(taken) > _LINES_JUDGED and self._may_be_text(taken):
                    return


def _without_text_guard(cell: str) -> str:
    """Exporters write ="007" so that a spreadsheet keeps the zeros."""
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def _is_comment(cells: list[str], line: int) -> bool:
    first = cells[0]
    if first[:1] == "#":
        # A key may start with "#" too, but then there is an item beside it.
        wordy = all(
            shape_of(c) in (Shape.TEXT, Shape.MISSING) and not is_item_name(c, None) for c in cells
        )
        return len(cells) == 1 or (first[:2] == "# " and wordy)
    return line == 1 and not any(cells[1:]) and first.lower().startswith("sep=")


def _is_comment_among_texts(first_row: int, has_columns: bool, cells: list[str], line: int) -> bool:
    """A text may start with "#". So a comment must be above the table, or lack its columns."""
    return _is_comment(cells, line) and (line < first_row or (has_columns and len(cells) == 1))


def read_lines(text: Text) -> Table:
    """Each line that is not blank is one string."""

    def rows() -> Iterator[tuple[int, Any]]:
        for number, line in text.lines():
            if line := line.strip():
                fault = text.encoding_fault(line)
                yield number, Bad(fault) if fault else [line]

    sample = sample_of(blocks_of(islice(rows(), SAMPLE_ROWS), 1), 1)
    return Table(text.name, "line", ["line"], sample, lambda _: blocks_of(rows(), 1), item=0)
