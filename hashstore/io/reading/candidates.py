"""Find the item and the key among a table's columns, by their names or their contents."""

import re
import shlex
from collections import Counter
from dataclasses import dataclass
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading import cells
from hashstore.io.reading.cells import ITEM_LIKE, NUMERIC, Shape, is_item_name, plain_name
from hashstore.io.reading.codes import NO_BIT, bit_of, whole_numbers
from hashstore.io.reading.model import Settings, Table, is_free_form, item_name_of, listed

_CHECKSUM_NAME = re.compile(r"md5|sha\d|crc|checksum|digest|etag")
_PERCEPTUAL_NAME = re.compile(r"^[apdw]hash|pdq|sim|percep|fingerprint")
_CHECKSUM_DIGITS = (32, 40, 64, 128)
# Numbers that are more likely an id, a date, or a Unix time down to nanoseconds.
_NO_HASH = re.compile(r"\d{1,16}|1\d{18}")
_HEX = re.compile(r"[0-9a-fA-F]+")
# A number with a sign of percent or currency, or in brackets.
_MARKED_NUMBER = re.compile(r"\W{0,2}\d[\d.,]*\W{0,2}")
_BRACKETED = re.compile(r"\(\d[\d.,]*\)")
# 400.0 and 400.5 are wavelengths or the like, and no family of their own. R writes X400.5.
_MEASURE_NAME = re.compile(r"X?\d+[.,]\d+")
# Fewer columns of zeros and ones than this are taken for flags.
_FEWEST_BITS = 8


@dataclass(eq=False)
class Candidate:
    """A column, with a sample of its values that are not missing."""

    position: int
    name: str
    # The column's name or number, as it would be typed after a flag.
    word: str
    values: list[Any]
    shape: Shape
    # Whether its name suggests keys or ids, rather than items.
    identifies: bool

    @classmethod
    def of(cls, table: Table, at: int) -> "Candidate":
        name, some = table.names[at], table.sample[at][: max(20_000 // len(table.names), 2)]
        values = [value for value in some if cells.shape_of(value) is not Shape.MISSING]
        identifies = at == table.labels or cells.is_key_name(name) or cells.is_id_name(name)
        word = shlex.quote(name) if table.headed else str(at + 1)
        return cls(at, name, word, values, cells.column_shape(values), identifies)

    @property
    def holds_bits(self) -> bool:
        """Whether most of its values are 0 or 1. The others will be bad rows."""
        scalars = self.values[:20] if self.shape not in ITEM_LIKE else []
        return 2 * sum(bit_of(str(value)[:99]) != NO_BIT for value in scalars) > len(scalars)

    @property
    def kind(self) -> str:
        if self.shape in ITEM_LIKE:
            listed = self.shape is Shape.NUMBERS and not is_item_name(self.name, "codes")
            return "vectors" if listed else "codes"
        return "vectors" if is_item_name(self.name, "vectors") else "codes"


def guess_items(table: Table, free: list[Candidate], settings: Settings) -> list[Candidate]:
    """One column, or several where a vector or the bits of a code are spread over them."""
    kind, dim = settings.kind, settings.dim
    if len(free) == 1:
        return free
    unkeyed = [column for column in free if not column.identifies]
    _mark_negatives(unkeyed)
    suited = [] if is_free_form(kind) else [Shape.NUMBERS] if kind == "vectors" else ITEM_LIKE
    fitting = [column for column in unkeyed if column.shape in suited]
    named = [column for column in free if is_item_name(column.name, kind)]
    # A column of country codes may be called "code" too.
    sure = [
        c for c in named if plain_name(c.name) != "code" or _outranks(c, fitting, settings.bits)
    ]
    # Long numbers beside other candidates are dates or ids, unless they are as long as a hash.
    telling = [c for c in fitting if not all(_NO_HASH.fullmatch(str(v)) for v in c.values)]
    lettered = [column for column in telling if column.shape is Shape.CODE]
    found = [column for column in named if column in fitting] or sure or lettered or telling
    spread: list[Candidate] = []
    if len(found) == 1 and _may_be_checksum(found[0]):
        # A list of whole numbers is more likely a box or a size than an embedding.
        boxes = [c for c in telling if c.shape is Shape.NUMBERS and whole_numbers(c.values[0])]
        rivals = [column for column in telling if column not in found + boxes]
        found += [column for column in rivals if not _CHECKSUM_NAME.search(column.name.lower())]
        spread = [] if kind else _family([c for c in unkeyed if c.shape is Shape.FRACTION], table)
    if not found and kind in (None, "vectors") and (spread := _spread(table, unkeyed, kind, dim)):
        return spread
    if not found and kind in (None, "codes") and (bits := bit_columns(table, unkeyed)):
        # A range takes the columns in the file's order, so the numbers in their names must agree.
        if len(bits) == settings.bits and _family(bits, table) in ([], bits):
            return bits
        other = f", or {_span(bits)} if they are a vector" * (kind is None)
        raise InputError(
            f"{table.name}: the columns {_names(bits)} hold zeros and ones; give "
            f"{_span(bits, 'code')} if they are the bits of a code{other}"
        )
    # As a last resort choose a nested column, since reading it gives a helpful error.
    nested = [column for column in free if column.shape is Shape.NESTED][:1]
    hex_ids = [c for c in free if c.shape is Shape.CODE in suited and cells.is_id_name(c.name)]
    found = found or fitting or hex_ids or (unkeyed if len(unkeyed) == 1 else nested)
    if len(found) == 1 and not spread:
        return found
    flags = [f"--{item_name_of(kind or c.kind)}-column {c.word}" for c in found[:8]]
    advice = " or ".join([*flags, _span(spread)] if spread else flags) or (
        f"--{item_name_of(kind)}-column" if kind else "--code-column, or give --dim for vectors"
    )
    raise InputError(
        f"{table.name}: cannot tell which of the columns {_names(found + spread or free)} holds "
        f"the {item_name_of(kind) if kind else 'item'}; name it with {advice}"
    )


def _mark_negatives(columns: list[Candidate]) -> None:
    """(1,5) is a pair, unless it is among plain numbers, or the table has decimal commas."""
    some = (v for c in columns if c.shape in (Shape.FRACTION, Shape.NUMBERS) for v in c.values[:20])
    commas = any(isinstance(v, str) and "," in v and cells.shape_of(v) in NUMERIC for v in some)
    for column in (column for column in columns if column.shape is Shape.NUMBERS):
        plain = [v for v in column.values if not (isinstance(v, str) and _BRACKETED.fullmatch(v))]
        if (plain or commas) and all(cells.shape_of(value) in NUMERIC for value in plain):
            column.shape = Shape.FRACTION


def _outranks(code: Candidate, rivals: list[Candidate], bits: int | None) -> bool:
    """Whether a column called "code" has the codes, though others look like codes too."""
    texts = [value for value in code.values if isinstance(value, str) and _HEX.fullmatch(value)]
    is_hex = 2 * len(texts) > len(code.values)
    if not rivals or (bits and is_hex and -(-bits // 4) in map(len, texts)):
        return True
    if any(rival.shape is not Shape.LONG for rival in rivals):
        return False
    if bits:  # Numbers that are too large for the index are no rivals.
        return all(any(len(str(v)) > len(str(-(1 << bits))) for v in c.values) for c in rivals)
    return is_hex and min(map(len, texts)) >= 4 and not all(map(str.isdecimal, texts))


def bit_columns(table: Table, columns: list[Candidate]) -> list[Candidate]:
    """The columns of zeros and ones that may make up a code."""
    flags = [column for column in columns if column.holds_bits]
    # A member of a family is never left out for its values. Reading it names the cell.
    family = set(_family(columns, table))
    if 2 * len(family.intersection(flags)) > len(family) >= _FEWEST_BITS:
        return [column for column in columns if column in family]
    return flags if len(flags) >= _FEWEST_BITS else []


def _may_be_checksum(column: Candidate) -> bool:
    """MD5 and SHA look like any other hex, but are of no use for finding what is similar."""
    name = plain_name(column.name)
    first = column.values[0] if column.shape is Shape.CODE else ""
    sized = len(first.hex() if isinstance(first, bytes) else str(first)) in _CHECKSUM_DIGITS
    return bool(_CHECKSUM_NAME.search(name) or (sized and not _PERCEPTUAL_NAME.search(name)))


def _family(columns: list[Candidate], table: Table) -> list[Candidate]:
    """The largest set of columns named like x0, x1 and x2, in the order of their numbers."""
    if any(_MEASURE_NAME.fullmatch(column.name) for column in columns):
        return []
    stems = {c: c.name.rstrip("0123456789") for c in columns if re.search(r"[0-9]$", c.name[-1:])}
    [(stem, count)] = Counter(map(str.casefold, stems.values())).most_common(1) or [("", 0)]
    family = [c for c in stems if stems[c].casefold() == stem and count > 1 and table.headed]
    return sorted(family, key=lambda column: int(column.name[len(stems[column]) :][-9:]))


def _spread(
    table: Table, columns: list[Candidate], kind: str | None, dim: int | None
) -> list[Candidate]:
    """The columns that together make up a vector, if any do."""
    numeric = [column for column in columns if column.shape in NUMERIC]
    fractional = any(column.shape is Shape.FRACTION for column in numeric)
    # A member of a family is never left out for its marks. Reading it names the cell.
    family = _family(
        [
            c
            for c in columns
            if c.shape in (*NUMERIC, Shape.MISSING, Shape.GROUPED)
            or (c.shape is Shape.TEXT and _MARKED_NUMBER.fullmatch(str(c.values[0])))
        ],
        table,
    )
    grouped = [column for column in columns if column.shape is Shape.GROUPED]
    if grouped and numeric and not family and dim is None:
        raise InputError(
            f"{table.name}: the numbers in {_names(grouped)} have marks between their thousands; "
            "save them without, or leave them out with --vector-column FIRST:LAST"
        )
    if not numeric or (kind is None and not (fractional and numeric[1:])):
        return []
    if family and dim in (None, len(family)):
        return family
    # A column of whole numbers before or after the fractions may hold ids or labels. It counts as
    # a dimension if it is named by one letter, as x, y and z are, or holds only zeros.
    sure = [
        at
        for at, c in enumerate(numeric)
        if c.shape is Shape.FRACTION
        or re.fullmatch(r"\w", c.name)
        or set(map(str, c.values)) == {"0"}
    ]
    inner = numeric[sure[0] : sure[-1] + 1] if fractional and dim != len(numeric) else numeric
    if len(inner) == (dim or len(numeric)):
        return inner
    if dim is not None:
        raise InputError(
            f"{table.name}: expected {dim} columns of numbers, found {len(numeric)}; name the "
            "vector's with --vector-column FIRST:LAST, or the key with --key-column"
        )
    ends = numeric[: sure[0]] + numeric[sure[-1] + 1 :]
    raise InputError(
        f"{table.name}: the whole numbers in {_names(ends)} may be ids or labels, or part of the "
        f"vector; give {_span(inner)} to leave them out, or --dim {len(numeric)} to keep them"
    )


def guess_key(
    table: Table, free: list[Candidate], *, spread: bool, multi: bool
) -> Candidate | None:
    usable = [
        c for c in free if all(cells.is_key_like(v) or isinstance(v, float) for v in c.values)
    ]
    by_name = {plain_name(c.name): c for c in reversed(usable) if c.values or not table.typed}
    named = [by_name[name] for name in cells.KEY_NAMES if name in by_name]
    if named or (len(free) == 1 and not table.headed and not spread):
        return (named or free)[0]
    # With no header, ids come before the numbers of a vector, and labels after them.
    leading = [c for c in usable if spread and not table.headed and c.position == 0]
    texts = [c for c in usable if cells.is_key_name(c.name)]  # In the plural, as "ids" is.
    texts += [c for c in usable if cells.is_id_name(c.name) or c.shape not in NUMERIC]
    texts += [c for c in usable if c.position == table.labels]
    for column in leading + sorted(texts, key=lambda c: bool(_CHECKSUM_NAME.search(c.name))):
        distinct = multi or len(set(column.values)) == len(column.values)
        if column.values and distinct and all(map(cells.is_key_like, column.values)):
            return column
    return None


def _names(columns: list[Candidate]) -> str:
    return listed([column.name for column in columns])


def _span(columns: list[Candidate], item: str = "vector") -> str:
    first, *_, last = sorted(columns * 2, key=lambda column: column.position)
    return f"--{item}-column {first.word}:{last.word}"
