"""Columns and tables as the sequences that the engine takes a slice at a time.

Plain iteration will not do. A table yields its column labels or its columns, and an Arrow array
yields wrapper objects.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.io.dataframes import Frame, checked_values, frame_of, in_memory, is_column
from hashstore.io.values import as_list, decimals_as_integers, payload_values


class _Slices:
    """A sequence whose slices are converted as they are taken."""

    def __init__(self, convert: Callable[[slice], Any]) -> None:
        self._convert = convert

    def __getitem__(self, span: slice) -> Any:
        return self._convert(span)


def as_sequence(values: Any, what: str, rows_are_dicts: bool, as_numbers: bool) -> Any:
    """A sliceable view of a column or a table; None for anything else.

    With `rows_are_dicts` the values are payloads, and a table stands for its rows as dicts.
    Otherwise it stands for its only column. With `as_numbers`, integers with none missing come as
    arrays, and not as lists.
    """
    values = in_memory(values, what)
    if (frame := frame_of(values)) is not None:
        names = ", ".join(map(repr, frame.names[:5])) + ", ..." * (len(frame.names) > 5)
        if rows_are_dicts and len(set(frame.names)) < len(frame.names):
            raise InputError(f"{what} is a table with a repeated column name ({names}); rename it")
        if rows_are_dicts:
            return _Slices(lambda span: _dicts(frame, span, what))
        if len(frame.names) > 1:
            raise InputError(
                f"{what} is a table of {len(frame.names)} columns ({names}); "
                "pass one of its columns, or a list of its rows"
            )
        if not frame.names:
            return []
        values = frame.columns[0]
    elif not is_column(values):
        return None

    def convert(span: slice) -> Any:
        part = checked_values(values, span, what)
        if rows_are_dicts:
            return payload_values(part, are_fields=False)
        if as_numbers and isinstance(part, np.ndarray) and part.dtype.kind in "iu":
            return part if part.ndim == 1 else part.tolist()
        return as_list(decimals_as_integers(part) if as_numbers else part)

    return _Slices(convert)


def _dicts(frame: Frame, span: slice, what: str) -> list[dict[Any, Any]]:
    columns = [
        payload_values(checked_values(column, span, f"column {name!r} of {what}"), are_fields=True)
        for name, column in zip(frame.names, frame.columns, strict=True)
    ]
    rows = zip(*columns, strict=True) if columns else (() for _ in range(frame.rows)[span])
    return list(map(dict, map(zip, repeat(frame.names), rows)))
