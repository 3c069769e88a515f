"""Makes a column's values, or a run of columns, into a matrix of vectors."""

import re
import unicodedata
from typing import Any

import numpy as np

from hashstore.io.reading.cells import NUMERIC, UNSIGNED, Shape, shape_of
from hashstore.io.reading.codes import NESTED
from hashstore.io.reading.model import MOST_COLUMNS, Bad, as_list, shown
from hashstore.io.values import Column

# What the repr of a numpy scalar or array, or of a torch tensor, puts around the numbers.
_WRAPPING = re.compile(
    r"np\.\w+\(|^array\(|^tensor\(|,\s*(?:dtype|device|shape)=.*|[()]", re.DOTALL
)
# A negative number as accountants write it: (1.5) or 1.5-.
_NEGATIVE = re.compile(r"^\(\s*([\d.,]+(?:[eE][-+]?\d+)?)\s*\)$|^([\d.,]+)-$")
_NUMBER_IN_BRACKETS = re.compile(rf"\((?<![\w(]\(){UNSIGNED}\)")
_SEPARATOR = re.compile(r"\s*[,|;]\s*|\s+")


def matrix_of(columns: list[Column], dim: int) -> tuple[np.ndarray, dict[int, str]]:
    """The good rows as vectors, and a map from each bad row's position to the reason."""
    rows: Any = columns[0]
    if len(columns) > 1 or dim == 1:
        try:
            matrix = np.array(columns, np.float64).reshape(len(columns), len(rows)).T
            if not np.isnan(matrix).any() and len(columns) == dim:
                return matrix, {}
        except (ValueError, TypeError, OverflowError):
            pass
        if len(columns) > 1:
            rows = list(map(list, zip(*map(as_list, columns), strict=True)))
    elif isinstance(rows, np.ndarray) and rows.shape[1:] in ((dim,), (1, dim)):
        return rows.reshape(-1, dim), {}
    elif set(map(type, rows)) == {np.ndarray}:
        uniform = {(row.shape, row.dtype.kind) for row in rows} == {((dim,), "f")}
        if uniform:
            return np.array(rows), {}
    parsed = [parse_vector(row, dim) for row in rows]
    faults = {at: vector.reason for at, vector in enumerate(parsed) if isinstance(vector, Bad)}
    return np.array([v for v in parsed if not isinstance(v, Bad)]).reshape(-1, dim), faults


def parse_vector(value: Any, dim: int | None) -> np.ndarray | Bad:
    """A vector from a list of numbers, a list of cells, or numbers in one string."""
    numbers: Any = list(value) if isinstance(value, tuple) else as_list(value)
    if isinstance(value, str):
        if "..." in value:
            return Bad(
                "numpy cut the vector short with '...' when it was saved, and its numbers are "
                "lost; save the column again as lists, with .map(np.ndarray.tolist), or as Parquet"
            )
        if "(" in value and (bracketed := _NUMBER_IN_BRACKETS.search(value)):
            return Bad(
                f"the brackets in {bracketed[0]} may mean a negative number; use a minus sign"
            )
        text = (_WRAPPING.sub("", value) if "(" in value else value).strip("[]{} \n")
        numbers = _split(text) if len(text) > 9 or shape_of(text) is not Shape.MISSING else None
    while isinstance(numbers, list) and len(numbers) == 1 and isinstance(numbers[0], list):
        numbers = numbers[0]  # A model's batch of one.
    if not isinstance(numbers, list) or not numbers or isinstance(numbers[0], dict | list | bool):
        shape = shape_of(numbers)
        if shape is Shape.MISSING:
            return Bad("the vector is missing")
        return Bad(
            NESTED if shape is Shape.NESTED else f"expected a list of numbers, found {shown(value)}"
        )
    if len(numbers) > MOST_COLUMNS:
        return Bad(f"the vector has more than the limit of {MOST_COLUMNS:,} fields")
    if dim not in (None, len(numbers)):
        return Bad(f"expected {dim} numbers, found {len(numbers)}")
    try:
        vector = np.array(numbers, np.float64)
        if not np.isnan(vector).any():
            return vector
    except (ValueError, TypeError, OverflowError):
        pass
    return _parse_carefully(numbers)


def _split(text: str) -> list[str]:
    if "," in text and ";" not in text and "|" not in text and "\n" not in text:
        return text.split(",", MOST_COLUMNS)  # The usual case, and several times faster.
    return (re.compile(r"\s*[;|]\s*") if "," in text and "\n" not in text else _SEPARATOR).split(
        text, MOST_COLUMNS
    )


def _parse_carefully(numbers: list[Any]) -> np.ndarray | Bad:
    cells = [unicodedata.normalize("NFKC", str(n)).replace("\u2212", "-").strip() for n in numbers]
    written, cells = cells, [_NEGATIVE.sub(r"-\1\2", cell) for cell in cells]
    for position, cell in enumerate(cells, 1):
        if (shape := shape_of(cell)) is Shape.MISSING:
            return Bad(f"number {position} of the vector is missing: found {shown(cell)}")
        if shape not in NUMERIC and not re.fullmatch(r"\d+[eE]\d+", cell):
            found = shown(written[position - 1])
            return Bad(f"expected a plain number, with no unit or grouping, found {found}")
    # 1,250 has a decimal comma only if another number of the row plainly has one too.
    commas = [cell for cell in cells if "," in cell]
    if commas and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        return Bad(f"the comma in {commas[0]} may mark decimals or thousands; use a point or none")
    return np.array([cell.replace(",", ".") for cell in cells], np.float64)
