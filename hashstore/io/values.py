"""The values of one column of pandas, polars or Arrow. Every column is converted here.

`np.asarray` will not do: one null turns a column of 64-bit hashes into floats. None of these
libraries is imported until the caller has handed over one of its objects.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np

from hashstore.forking import load

# Numbers, or rows of equally many numbers, are an array. All else is a list, with None for a null.
Column = np.ndarray | list[Any]

# Arrow cannot write types that nest more deeply than 64.
DEEPEST = 60
_CONTAINERS = frozenset({list, tuple, dict})
_OUT_OF_RANGE = "holds a date outside the years 1 to 9999, or too long a duration"
# polars panics at dates that are much further from 1970 than this, and prints a stack trace.
_MOST_SECONDS = 10**12


def library_of(value: Any) -> str | None:
    """Which of "pandas", "polars" and "pyarrow" the value's type comes from, if any."""
    kind = type(value)
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    imitation = "pandas" if hasattr(kind, "iloc") and hasattr(kind, "to_numpy") else None  # Modin.
    return next((name for name in packages if name in _CONVERTERS), imitation)


def values_of(column: Any, span: slice, unreadable: Callable[[int, str], Any]) -> Column:
    """Some rows of a Series, an Index or an Arrow array. An array may be a read-only view.

    If Python has no value for a cell, `unreadable` gets its row and the reason. It raises, or
    gives what stands in for the cell.
    """
    start, stop, _ = span.indices(len(column))
    part = getattr(column, "iloc", column)[start:stop]
    try:
        return _CONVERTERS[str(library_of(column))](part)
    except BaseException as error:  # A panic of polars is no Exception.
        if type(error).__name__ not in ("OverflowError", "ValueError", "PanicException"):
            raise
    if stop - start <= 1:
        return [unreadable(start, _OUT_OF_RANGE)]
    middle = (start + stop) // 2
    halves = slice(start, middle), slice(middle, stop)
    return [value for half in halves for value in as_list(values_of(column, half, unreadable))]


def as_list(column: Any) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else column


def _pandas_values(column: Any) -> Column:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return np.asarray(column)
    if hasattr(dtype, "pyarrow_dtype"):
        return _arrow_values(load("pyarrow").array(column))
    missing = np.flatnonzero(load("pandas").isna(getattr(column, "_values", column))).tolist()
    if not missing and dtype.kind in "biuf":
        return np.asarray(column, getattr(dtype, "numpy_dtype", None))
    if hasattr(dtype, "categories"):
        categories = [*dtype.categories.tolist(), None]
        return [categories[code] for code in getattr(column, "array", column).codes.tolist()]
    values = np.asarray(column.astype(object)).tolist()
    for position in missing:
        values[position] = None
    return values


def _polars_values(column: Any) -> Column:
    polars, flat, shape = load("polars"), column, [len(column)]
    while len(flat) and not flat.null_count() and flat.dtype in (polars.List, polars.Array):
        lengths = flat.list.len() if flat.dtype == polars.List else flat.arr.len()
        if lengths.min() != lengths.max() or not lengths.max():
            break
        shape.append(lengths.max())
        flat = flat.explode()
    dtype = flat.dtype
    is_number = dtype.is_float() or dtype == polars.Boolean or dtype.is_integer()
    if is_number and not flat.null_count() and "128" not in str(dtype):
        return flat.to_numpy().reshape(shape)
    is_dated = dtype in (polars.Date, polars.Datetime)
    if is_dated and (flat.dt.epoch("s").abs().max() or 0) > _MOST_SECONDS:
        raise OverflowError
    return column.to_list()


def _arrow_values(column: Any) -> Column:
    arrow = load("pyarrow")
    types = arrow.types
    try:
        if isinstance(column, arrow.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if types.is_dictionary(column.type):
            column = column.dictionary_decode()
    except NotImplementedError:  # pyarrow cannot look up string views, which polars writes.
        return column.to_pylist()
    if isinstance(column.type, arrow.FixedShapeTensorType):
        column = column.storage
    flat, shape = column, [len(column)]
    lists = (arrow.ListArray, arrow.LargeListArray, arrow.FixedSizeListArray, arrow.ListViewArray)
    while len(flat) and not flat.null_count and isinstance(flat, lists):
        if types.is_map(flat.type) or np.ptp(lengths := flat.value_lengths().to_numpy()):
            break
        shape.append(int(lengths[0]))
        flat = flat.flatten()
    kind = flat.type
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    if is_number and not flat.null_count:
        return flat.to_numpy(zero_copy_only=False).reshape(shape)
    kind = column.type
    if types.is_string(kind) or types.is_large_string(kind) or types.is_binary(kind):
        return column.to_numpy(zero_copy_only=False).tolist()  # Several times faster.
    fitting = _type_for_python(arrow, kind)
    return (column if fitting == kind else column.cast(fitting, safe=False)).to_pylist()


def _type_for_python(arrow: Any, kind: Any) -> Any:
    """The type without nanoseconds, which Python lacks, and with UTC for an unknown time zone."""
    types = arrow.types

    def fitted(field: Any) -> Any:
        return field.with_type(_type_for_python(arrow, field.type))

    if types.is_timestamp(kind):
        zone = kind.tz
        try:
            arrow.scalar(0, arrow.timestamp("s", zone)).as_py()
        except (ValueError, KeyError, ImportError):
            zone = "+00:00"
        return arrow.timestamp("us" if kind.unit == "ns" else kind.unit, zone)
    if kind in (arrow.duration("ns"), arrow.time64("ns")):
        return arrow.duration("us") if types.is_duration(kind) else arrow.time64("us")
    if types.is_struct(kind):
        return arrow.struct(map(fitted, kind))
    if types.is_map(kind):
        return arrow.map_(fitted(kind.key_field), fitted(kind.item_field), kind.keys_sorted)
    if types.is_large_list(kind):
        return arrow.large_list(fitted(kind.value_field))
    if types.is_list(kind) or types.is_fixed_size_list(kind):
        return arrow.list_(fitted(kind.value_field), getattr(kind, "list_size", -1))
    return kind


_CONVERTERS = {"pandas": _pandas_values, "polars": _polars_values, "pyarrow": _arrow_values}


def is_whole_decimal(value: Any) -> bool:
    """Databases with no unsigned type keep 64-bit hashes and ids as decimals with no fraction."""
    return type(value) is Decimal and value.same_quantum(0) and -(1 << 63) <= value < 1 << 64


def decimals_as_integers(values: Column) -> Column:
    """A column of nothing but such decimals and nulls as integers, and any other as it is."""
    if isinstance(values, list) and all(v is None or is_whole_decimal(v) for v in values):
        return [None if value is None else int(value) for value in values]
    return values


def payload_values(column: Column, *, are_fields: bool) -> list[Any]:
    """The values as payloads hold them, the same whichever library the column came through.

    pandas gives each list as an array, which becomes a list again. But a whole payload keeps its
    arrays of numbers, as it does in a list of payloads. A time of day or a duration becomes text.
    """
    if isinstance(column, np.ndarray):
        return column.tolist()
    if not any(any(map(_needs_converting, kinds)) for kinds in types_by_depth(column)):
        return column
    try:
        return [_plain(value, are_fields) for value in column]
    except RecursionError:  # A value contains itself. Storing it gives the error.
        return column


def types_by_depth(values: list[Any]) -> Iterator[set[type]]:
    """The types of the values, then those of their elements, and so on down to `DEEPEST`."""
    for depth in range(DEEPEST):
        yield (kinds := set(map(type, values)))
        if kinds.isdisjoint(_CONTAINERS):
            return
        nested = [value for value in values if type(value) in _CONTAINERS]
        if depth > 2:  # If a value contains itself, each level could be twice the one before.
            nested = list(dict(zip(map(id, nested), nested, strict=True)).values())
        values = list(chain.from_iterable(v.values() if type(v) is dict else v for v in nested))


def _needs_converting(kind: type) -> bool:
    odd = (np.ndarray, datetime.time, datetime.timedelta, np.timedelta64)
    return issubclass(kind, odd) or kind.__name__ == "MonthDayNano"


def _plain(value: Any, lists_numbers: bool) -> Any:
    kind = type(value)
    if kind is str:
        return value
    if kind is np.ndarray and value.ndim == 1 and value.dtype.kind in "biuf":
        if not lists_numbers:
            return value
        # pandas marks a null in a list of numbers with NaN.
        return [number if number == number else None for number in value.tolist()]
    if kind is np.ndarray and value.ndim == 1:
        is_list = value.dtype.kind == "O" or (lists_numbers and value.dtype.kind in "MmU")
        return [_plain(element, lists_numbers) for element in value] if is_list else value
    if kind is dict:
        return {name: _plain(element, lists_numbers) for name, element in value.items()}
    if kind in _CONTAINERS:
        return kind([_plain(element, lists_numbers) for element in value])
    if kind is np.timedelta64:
        return _plain(value.astype("m8[us]").item(), lists_numbers)
    if kind.__name__ == "MonthDayNano":  # Arrow's interval. Months have no one length.
        rest = datetime.timedelta(value.days, 0, value.nanoseconds // 1000)
        months = f"{value.months} month{'s' * (abs(value.months) != 1)}, " if value.months else ""
        return f"{months}{rest}"
    return str(value) if isinstance(value, datetime.time | datetime.timedelta) else value
