"""What a value looks like, and what a column's name says about it."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from pathlib import PurePath
from typing import Any
from uuid import UUID

import numpy as np

from hashstore.io.values import is_whole_decimal
from hashstore.kinds import REGISTERED

# LONG is a number of eight digits or more, which may be a code, an id or a date. GROUPED is a
# fraction with marks between its thousands, such as 1,234.5. NUMBERS and CODES are lists. NESTED is
# a record, or a list of them. A FRACTION may be negative as accountants write it: (1.5) or 1.5-.
Shape = Enum("Shape", "MISSING TEXT GROUPED INTEGER FRACTION LONG CODE NUMBERS CODES NESTED")
NUMERIC = (Shape.INTEGER, Shape.FRACTION, Shape.LONG)
ITEM_LIKE = (Shape.LONG, Shape.CODE, Shape.NUMBERS, Shape.CODES)

_NUMBER = r"[-+\u2212]?(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:e[-+]?\d++)?|inf)"
_POINTED = r"[-+]?(?:\d*+\.\d++|\d++)(?:e[-+]?\d++)?"
UNSIGNED = r"\s*+(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?\s*+"
_SHAPES = {
    "MISSING": r"|null|none|nan|nat|n/?a|nil|<na>|#n/a|\\n|undefined",
    "LONG": r"-?\d{8,}+(?:[.,]0+)?|-?\d(?:[.,]\d+)?e\+(?:09|[1-9]\d)",
    "INTEGER": r"[-+\u2212]?\d++|\(\d++\)",
    "CODE": r"(?:0x|\\+x)[0-9a-f]++|x'[0-9a-f]++'|b'[01]++'|0b[01]++|[0-9a-f]{8,}+",
    "FRACTION": rf"{_NUMBER}|\({UNSIGNED}\)|\d*[.,]\d++-",
    "GROUPED": r"[-+\u2212(]?[1-9]\d{0,2}"
    r"(?:(?:,\d{3})++\.|(?:\.\d{3})++,|(?:['\u2019 \xa0\u202f]\d{3})++[.,])\d++[-)]?",
    "NUMBERS": r"(?:array\(|tensor\()?[\[({]+\s*(?:np\.\w+\()?[-+]?\.?\d[-+.,;\w\s()=\]}]*+"
    rf"|(?=.*\.){_POINTED}(?:[|; ]\s*{_POINTED}|,\s*{_POINTED}(?=,)|,\s*-?\d*\.\d+)++(?:,\s*\d+)?",
}
_SHAPE = re.compile("|".join(f"(?P<{name}>{shape})" for name, shape in _SHAPES.items()), re.I)
SPREADSHEET_ERRORS = frozenset(
    "#N/A #REF! #VALUE! #DIV/0! #NAME? #NUM! #NULL! #SPILL! #CALC! #FIELD! #BLOCKED! #BUSY! "
    "#CONNECT! #UNKNOWN! #PYTHON! #ERROR!".split()
)
# The names of key columns, in order of preference.
KEY_NAMES = "key id uuid path filepath filename file url name image photo word".split()


def shape_of(value: Any) -> Shape:
    if isinstance(value, str):
        match = _SHAPE.fullmatch(value.strip()) if len(value) < 1 << 22 else None
        return Shape[str(match.lastgroup)] if match else Shape.TEXT
    if isinstance(value, np.ndarray) and value.ndim:
        return Shape.NUMBERS if value.dtype.kind in "biuf" else Shape.TEXT
    if isinstance(value, list | tuple) and value:
        inner = shape_of(next((each for each in value if each is not None), 0))
        if isinstance(value[0], int | float | np.number) or inner is Shape.NUMBERS:
            return Shape.NUMBERS
        lists = {Shape.CODE: Shape.CODES, Shape.LONG: Shape.CODES, Shape.NESTED: Shape.NESTED}
        return Shape.NUMBERS if inner in NUMERIC[:2] else lists.get(inner, Shape.TEXT)
    if isinstance(value, float | np.floating):
        long = abs(float(value)) >= 1e15
        return Shape.MISSING if value != value else Shape.LONG if long else Shape.FRACTION
    if (isinstance(value, int | np.integer) and type(value) is not bool) or is_whole_decimal(value):
        return Shape.LONG if abs(int(value)) >= 1 << 32 else Shape.INTEGER
    if (isinstance(value, bytes) and len(value) <= 2048) or hasattr(value, "hash"):
        return Shape.CODE
    if value is None or isinstance(value, list | tuple):
        return Shape.MISSING
    return Shape.NESTED if isinstance(value, dict) else Shape.TEXT


def column_shape(values: Iterable[Any]) -> Shape:
    """The shape of at least half of the values that are there."""
    counts = Counter(map(shape_of, values))
    del counts[Shape.MISSING]
    if counts[Shape.FRACTION] or counts[Shape.INTEGER]:  # Numbers below 1,000 have no grouping.
        counts[Shape.FRACTION] += counts.pop(Shape.GROUPED, 0)
    # Some hex codes have only digits, and some numbers in a column of fractions are whole.
    for shape, like in ((Shape.CODE, Shape.LONG), (Shape.FRACTION, Shape.INTEGER)):
        if counts[shape] and (shape is Shape.FRACTION or 20 * counts[shape] >= counts[like]):
            counts[shape] += counts.pop(like, 0)
    if counts[Shape.LONG] and counts[Shape.INTEGER]:
        fewer, more = sorted((Shape.INTEGER, Shape.LONG), key=counts.__getitem__)
        counts[more] += counts.pop(fewer)
    shape = max(counts, key=lambda shape: (counts[shape], shape.value), default=Shape.MISSING)
    return shape if 2 * counts[shape] >= counts.total() else Shape.TEXT


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def is_item_name(name: str, kind: str | None) -> bool:
    kinds = [kind] if kind else ["codes", "vectors"]
    patterns = (REGISTERED[own].column_names for own in kinds)
    return len(name) < 200 and any(re.fullmatch(pattern, plain_name(name)) for pattern in patterns)


def is_key_name(name: str) -> bool:
    return plain_name(name).removesuffix("s") in KEY_NAMES


def is_id_name(name: str) -> bool:
    return bool(re.search(r"(?i:[\W_]id)$|[a-z]I[dD]$", name))


def is_label_name(name: str) -> bool:
    """Whether pandas or R would call the column of row labels this."""
    return bool(re.fullmatch(r"|Unnamed: 0(\.\d)?|index|level_0|__index_level_0__", name))


def is_identifying_name(name: str) -> bool:
    return is_key_name(name) or is_id_name(name) or is_label_name(name)


def is_key_like(value: Any) -> bool:
    is_plain = isinstance(value, str | int | np.integer | UUID | PurePath)
    return (is_plain and type(value) is not bool) or is_whole_decimal(value)
