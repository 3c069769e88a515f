"""Series, Arrow arrays and data frames as sequences, without importing their libraries.

Plain iteration will not do. A frame yields its column labels or its columns, and an Arrow array
yields wrapper objects. So these types are recognised by their methods, and read in slices of rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hashstore.errors import InputError
from hashstore.forking import load
from hashstore.io.dataframes import optional


class Converted:
    """A sequence whose slices are converted as they are taken."""

    def __init__(self, source: Any, convert: Callable[[Any], Any]) -> None:
        self._source, self._convert = source, convert

    def __getitem__(self, span: slice) -> Any:
        return self._convert(self._source[span])


class _Frame(NamedTuple):
    names: list[Any]
    column: Callable[[int], Any]
    rows: Converted


def as_sequence(values: Any, what: str, rows_are_dicts: bool, as_numbers: bool) -> Any:
    """A sliceable view of a column or a frame; None for anything else.

    A frame stands for its rows as dicts if `rows_are_dicts`, and otherwise for its only column.
    With `as_numbers`, a column of integers with none missing gives arrays, and not lists.
    """
    if hasattr(type(values), "collect") and hasattr(type(values), "collect_schema"):  # polars
        raise InputError(f"{what} is a {type(values).__name__}; call its collect() first")
    frame = _frame(values)
    if frame is None and (column := _column(values, as_numbers)) is not None:
        return column
    if frame is None and hasattr(values, "__arrow_c_stream__"):  # Such as a database's result.
        arrow = optional("pyarrow", f"reading {what} from a {type(values).__name__}")
        frame = _frame(arrow.table(values))
    if frame is None:
        return None
    names = ", ".join(map(repr, frame.names[:5])) + ", ..." * (len(frame.names) > 5)
    if rows_are_dicts:
        if len(set(frame.names)) < len(frame.names):
            raise InputError(f"{what} is a table with a repeated column name ({names}); rename it")
        return frame.rows
    if len(frame.names) > 1:
        raise InputError(
            f"{what} is a table of {len(frame.names)} columns ({names}); "
            "pass one of its columns, or a list of its rows"
        )
    return _column(frame.column(0), as_numbers) if frame.names else []


def _frame(values: Any) -> _Frame | None:
    kind = type(values)
    if hasattr(kind, "itertuples"):  # pandas
        names = values.columns.tolist()

        def dicts(part: Any) -> list[dict[Any, Any]]:
            columns = [_pandas_cells(part.iloc[:, number]) for number in range(len(names))]
            rows = zip(*columns, strict=True) if columns else [()] * len(part)
            return [dict(zip(names, row, strict=True)) for row in rows]

        return _Frame(names, lambda number: values.iloc[:, number], Converted(values.iloc, dicts))
    if hasattr(kind, "to_dicts") and hasattr(kind, "to_series"):  # polars
        return _Frame(values.columns, values.to_series, Converted(values, kind.to_dicts))
    if hasattr(kind, "column_names") and hasattr(kind, "to_pylist"):  # pyarrow
        return _Frame(values.column_names, values.column, Converted(values, kind.to_pylist))
    return None


def _pandas_cells(column: Any) -> list[Any]:
    """pandas marks missing text with NaN, which `$exists` would take for a value. Give None."""
    cells = column.tolist()
    if column.dtype.kind != "f":
        for position in np.flatnonzero(column.isna()).tolist():
            cells[position] = None
    return cells


def _column(values: Any, as_numbers: bool) -> Any:
    kind = type(values)
    if hasattr(kind, "isna") and hasattr(kind, "tolist"):  # pandas
        if as_numbers and values.dtype.kind in "iu" and not values.isna().any():
            return np.asarray(values, getattr(values.dtype, "numpy_dtype", None))
        return Converted(getattr(values, "iloc", values), lambda part: part.tolist())
    if hasattr(kind, "null_count") and hasattr(kind, "to_list"):  # polars
        if as_numbers and not values.null_count() and str(values.dtype) in _POLARS_INTEGERS:
            return values.to_numpy()
        return Converted(values, lambda part: part.to_list())
    if hasattr(kind, "null_count") and hasattr(kind, "to_pylist"):  # pyarrow
        if as_numbers and not values.null_count and load("pyarrow").types.is_integer(values.type):
            return values.to_numpy()
        return Converted(values, lambda part: part.to_pylist())
    return None


_POLARS_INTEGERS = {f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)}
