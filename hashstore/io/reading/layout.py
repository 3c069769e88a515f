"""Find how a text table is split into cells, and which of its rows are title, header and data."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec, module_from_spec
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading import cells
from hashstore.io.reading.cells import ITEM_LIKE, NUMERIC, Shape, shape_of
from hashstore.io.reading.model import ReadOptions, shown
from hashstore.io.reading.streams import LONGEST_LINE

HEADER_WITHIN_ROWS = 20
# A semicolon goes before a comma, which may be a decimal mark.
DELIMITERS = "\t;,|"
# These control characters stand for not splitting a line, and for splitting it only at its first
# or its last space.
NO_DELIMITER, FIRST_SPACE, LAST_SPACE = "\x1f", "\x1e", "\x1d"
BRACKETED_NUMBERS = re.compile(r"(?<![^\t;,| ])[\[{(]++\s*+[-+.\d][-+.,\deE ]*+[\]})]++")
# What a program writes in place of a hash that it could not make, or a hash with a typing error.
_FAILURE = re.compile(
    r"(?i)\W?(err|fail|missing|invalid|corrupt|unread|unknown|time.?out|bad\b)|[-?]+$"
    r"|(?=(\D*\d){4})[\w+/=-]{12,}$"
)
_CODE_THEN_NAME = re.compile(
    r"""(?!\d{1,15}\ )(0x|-)?[0-9a-f]{8,}+(?=\ ++[^\t;,|"])  # A code, and no delimiter after it.
    (?!.*[\t;,| ][0-9a-f]{16,}+([\t;,| ]|$))                 # No other code.
    (\ [ *](?!.*\ \ )|(?!.*[\t;,| ][-\d.]++$))               # Two spaces, or no number to end.""",
    re.IGNORECASE | re.VERBOSE,
)
_NAME_THEN_CODE = re.compile(r'(?![-\d.]++ |[0-9a-f]{16,}+ )[^"]* (0x|-)?[0-9a-f]{8,}+$', re.I)
_CHARACTERS_JUDGED = 100_000
_WORDS = (Shape.TEXT, Shape.MISSING)


def _own_csv() -> Any:
    """A second instance of the module behind `csv`, whose limit on a field affects nobody else."""
    spec: Any = find_spec("_csv")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(LONGEST_LINE)
    return module


csv = _own_csv()


def find_delimiter(sample: list[str], form: str | None) -> str:
    """The delimiter that splits most of these lines into one number of fields."""
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?', sample[0], re.IGNORECASE)):
        return declared[1]
    sample = [line for line in sample if not line.startswith("# ")] or sample
    sample = [BRACKETED_NUMBERS.sub("[0]", line)[:_CHARACTERS_JUDGED] for line in sample]
    if "int" in (form or "") and not any(mark in "".join(sample) for mark in '"\t;['):
        return NO_DELIMITER

    def share(delimiter: str) -> float:
        with suppress(csv.Error):
            rows = list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
            widths = Counter(len(row) for row in rows if len(row) > 1)
            # Splitting a line at all counts for something, since rows may be ragged.
            return (max(widths.values(), default=0) + widths.total()) / max(1, 2 * len(rows))
        return 0.0

    def most(pattern: re.Pattern[str]) -> bool:
        return 2 * sum(bool(pattern.match(line)) for line in sample) > len(sample)

    # Beside a code, as md5sum writes it, the rest of the line is one name, commas and all.
    if most(_CODE_THEN_NAME):
        return FIRST_SPACE
    if share(best := max(DELIMITERS, key=share)) >= 0.5:
        return best
    if most(_NAME_THEN_CODE):
        return LAST_SPACE
    has_value = sample and any(shape_of(word) not in _WORDS for word in sample[-1].split(None, 99))
    return " " if has_value and share(" ") >= 0.5 else NO_DELIMITER


def are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines that a quote would join look like rows. `width` is 0 if not yet known."""
    widths = {lines[0].count(delimiter) + 1, width}
    if lines[1:] and widths.isdisjoint([line.count(delimiter) + 1 for line in lines[1:]]):
        return False
    first, *others = (line.split(delimiter) for line in lines if line.strip())
    alike = [row for row in others if len(row) in widths and len(row) > 1]
    if len(first) > 1 and alike == others:
        # Text seldom has the same number of tabs in every line, but may well have that of commas.
        if delimiter == "\t" and all(row[0] for row in (first, *others)):
            return True
        family = _likeness(first[0])
        if family and others[1:] and all(_likeness(row[0]) == family for row in others):
            return True

    def values(row: list[str]) -> dict[int, str]:
        kinds = {Shape.FRACTION: "fraction", **dict.fromkeys(ITEM_LIKE, "item")}
        return {at: kinds[s] for at, s in enumerate(map(shape_of, row[:99])) if s in kinds}

    # In a file's last line, a quote that stays open has no other row to be compared with.
    return bool(own := values(first)) and (not others or own in map(values, alike))


def usual_width(rows: list[list[Any]]) -> int:
    widths = Counter(map(len, rows))
    # On a tie the wider wins, since a row may lack its empty last cells.
    return max(widths, key=lambda width: (widths[width], width), default=0)


class HeaderFinder:
    """Judges the first rows of a table by comparing them with the rows below."""

    def __init__(self, rows: list[list[Any]], options: ReadOptions, kind: str | None) -> None:
        self._rows, self._options, self._kind = rows, options, kind
        self._body = rows[min(len(rows) // 2, HEADER_WITHIN_ROWS) :][:HEADER_WITHIN_ROWS]
        self._width = usual_width(self._body)
        self._body = [row for row in self._body if len(row) >= self._width]
        shapes = enumerate(map(cells.column_shape, zip(*self._body, strict=False)))
        # The columns of codes or numbers, where a word stands out.
        self._values = {at: s for at, s in shapes if s in NUMERIC or s in ITEM_LIKE}

    def find(self, where: str, places: list[int]) -> tuple[list[str] | None, int]:
        """The header, if any, and the number of rows that come before the data."""
        rows, wanted = self._rows, self._options.header
        top = rows[:HEADER_WITHIN_ROWS] if wanted is not False else []
        top = top[: next((at + 1 for at, row in enumerate(top) if self._is_data(row)), None)]
        # A title may contain a column's name too. Prefer the row with more cells and fewer spaces.
        ranks = [
            (len(row), -str(row).count(" "), at if len(row) == 1 else -at)
            for at, row in enumerate(top)
            if self._is_named(row)
        ]
        if ranks:
            return self._names(abs(max(ranks)[2]))
        at = next((at for at in range(len(rows)) if not self._is_title(at)), 0)
        verdict = self._is_header(rows[at]) if wanted is None else wanted
        if verdict is None:
            raise InputError(
                f"{where} {places[at]}: {shown(rows[at])} may be a header or data; say which with "
                "--header or --no-header"
            )
        return self._names(at) if verdict else (None, at)

    def _names(self, at: int) -> tuple[list[str], int]:
        return ["" if cell is None else str(cell) for cell in self._rows[at]], at + 1

    def _fits(self, row: list[Any]) -> list[bool]:
        """For each column of values, whether the row has such a value there."""
        kinds = {**dict.fromkeys(NUMERIC, NUMERIC), Shape.CODE: (Shape.CODE, Shape.LONG)}
        return [
            at < len(row) and shape_of(row[at]) in kinds.get(shape, (shape,))
            for at, shape in self._values.items()
        ]

    def _is_data(self, row: list[Any]) -> bool:
        has_item = any(shape_of(cell) in (Shape.CODE, Shape.NUMBERS) for cell in row)
        return has_item or (len(row) >= self._width and all(self._fits(row)))

    def _is_named(self, row: list[Any]) -> bool:
        """Whether the row has a name that an item's or a key's column would have."""
        given = (self._options.item_column, self._options.key_column)
        wanted = {cells.plain_name(n) for n in given if isinstance(n, str) and not n.isdecimal()}
        names = [cell for cell in row if isinstance(cell, str) and cell.count(" ") < 2]
        if (self._values and self._is_data(row)) or (len(row) == 1 and self._width > 1):
            return False
        if any(cells.plain_name(n) in wanted or cells.is_item_name(n, self._kind) for n in names):
            return not any(shape_of(cell) is Shape.FRACTION for cell in row)
        keyed = len(row) >= max(self._width, 2) and any(map(cells.is_key_name, names))
        return keyed and not any(self._fits(row)) and not self._has_failed(row)

    def _is_title(self, at: int) -> bool:
        row, following = self._rows[at], self._rows[at + 1 : at + 4]
        if len(row) >= self._width or self._is_data(row) or self._has_failed(row):
            return False
        # A phrase is a title. A lone word may be a row that lost its item, unless a header follows.
        full = next((below for below in following if len(below) >= self._width), None)
        headed = full is not None and (self._options.header or self._is_header(full))
        return bool(headed) or (" " in str(row[0]) and not any(self._fits(row)))

    def _is_header(self, row: list[Any]) -> bool | None:
        """None means that it may be either."""
        if len(self._rows) == 1 or not self._values or len(row) < self._width:
            return False
        shapes = list(map(shape_of, row))
        numbers = [at for at, shape in enumerate(shapes) if shape not in _WORDS]
        if not numbers:
            lacks_item = all(shapes[at] is Shape.MISSING for at in self._values)
            # A code such as ff, which has lost its leading zeros, looks like a word.
            is_hex = all(re.fullmatch("[0-9a-fA-F]{2,}", str(row[at])) for at in self._values)
            if lacks_item or (is_hex and self._kind == "codes"):
                return False
            return None if self._has_failed(row) else True
        words = [cell or "" for cell, shape in zip(row, shapes, strict=True) if shape in _WORDS]
        named = any(map(cells.is_identifying_name, map(str, words)))
        over_integers = all(self._values.get(at) is Shape.INTEGER for at in numbers)
        # pandas calls the columns of an array 0, 1, 2 and so on, and R 1, 2, 3.
        spelled = [str(row[at]) for at in numbers]
        if spelled == list(map(str, range(len(numbers)))):
            if len(numbers) == 1:  # Over whole numbers, this is the first row's number.
                return False if over_integers else ("" in words or None)
            if not named and self._has_key_like_the_others(row):
                return False
            return named or (not over_integers and len(numbers) > 1 + bool(words)) or None
        if self._has_numbers_as_names(row, numbers):
            return None
        counts = spelled == list(map(str, range(1, len(numbers) + 1))) and not over_integers
        whole = all(shapes[at] is Shape.INTEGER for at in numbers)
        return None if whole and len(numbers) > (1 if named else 2) and (named or counts) else False

    def _has_numbers_as_names(self, row: list[Any], numbers: list[int]) -> bool:
        """Whether the numbers may be wavelengths, years or the like. It takes two signs of that."""
        others = [other for other in self._body if other is not row]
        numbers = [at for at in numbers if self._values.get(at) in NUMERIC][:99]
        try:
            own, *below = (
                [float(str(line[at]).replace(",", ".")) for at in numbers]
                for line in (row, *others)
            )
        except ValueError:
            return False
        if not (below and own) or len(set(own)) < len(own) or self._has_key_like_the_others(row):
            return False
        families = [
            {_likeness(other[at]) for other in others}
            for at in range(min(self._width, 99))
            if shape_of(row[at]) in _WORDS
        ]

        def only_here(holds: Callable[[list[float]], bool]) -> bool:
            return holds(own) and not any(map(holds, below))

        ordered = [sorted(line) in (line, line[::-1]) for line in (own, *below)]
        is_ordered = len(own) > 2 and ordered[0] and not all(ordered)
        signs = (
            is_ordered,
            is_ordered and len(own) > 7,
            only_here(lambda line: all(map(float.is_integer, line))),
            only_here(lambda line: all(1800 < number < 2200 for number in line)),
            min(map(abs, own)) > 10 * max(abs(number) for line in below for number in line),
            # The keys below are of one pattern, and the word above them is not.
            len(others) > 1 and any(len(family) == 1 and "" not in family for family in families),
        )
        return sum(signs) > 1

    def _has_failed(self, row: list[Any]) -> bool:
        """Whether the row has only failures where values belong, or a key like the ones below."""
        values = [str(cell)[:99] for at, cell in enumerate(row) if at in self._values]
        if values and all(_FAILURE.match(v) or shape_of(v) is Shape.MISSING for v in values):
            return True
        return self._has_key_like_the_others(row)

    def _has_key_like_the_others(self, row: list[Any]) -> bool:
        others = [other for other in self._body if other is not row]
        texts = [at for at in range(min(len(row), self._width, 99)) if at not in self._values]
        return any(_likeness(row[at]) in {_likeness(o[at]) for o in others} - {""} for at in texts)


def _likeness(cell: Any) -> str:
    """What keys of one family share: a file name's extension, or the text around their digits."""
    extension = re.search(r"\.\w{2,5}$", text := str(cell)[-99:].lower())
    return extension[0] if extension else re.sub(r"\d+", "#", text) * any(map(str.isdigit, text))
