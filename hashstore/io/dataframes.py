"""Columns of pandas, polars and Arrow as numpy arrays or lists, and the other way.

`np.asarray` will not do: one null turns a column of 64-bit hashes into floats. None of these
libraries is imported until the caller has handed over one of its objects, or asked for one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.errors import Error, InputError
from hashstore.forking import load
from hashstore.io.tagged_json import dump_json

# Numbers, or rows of equally many numbers, are an array. All else is a list, with None for a null.
Column = np.ndarray | list[Any]

# Marks an Arrow column whose values had no one type, and so are JSON text.
JSON_FIELD = {b"hashstore": b"json"}

_EXTRAS = {"pyarrow": "arrow", "openpyxl": "xlsx", "backports": "zstd", "pandas": "pandas"}
_EXTRAS |= dict.fromkeys(("PIL", "imagehash", "pdqhash"), "images")


class MissingLibraryError(Error, ImportError):
    """An optional library is needed."""


def optional(module: str, purpose: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return load(module)
    except ImportError:
        extra = _EXTRAS[module.partition(".")[0]]
        raise MissingLibraryError(
            f"{purpose} needs {module}: pip install 'hashstore-lmdb[{extra}]'"
        ) from None


def library_of(value: Any) -> str | None:
    """Which of "pandas", "polars" and "pyarrow" the value's type comes from, if any."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), None)


def plain_items(values: Any) -> Any:
    """A batch of items with any Series, Arrow array or table as an array or a list.

    A table of one column stands for that column, and a wider one for its rows.
    """
    library = library_of(values)
    if library is None and not hasattr(type(values), "__arrow_c_stream__"):
        return values
    if library is None or hasattr(values, "read_all"):
        arrow = optional("pyarrow", f"reading a {type(values).__name__}")
        values, library = arrow.chunked_array(values), "pyarrow"
        if arrow.types.is_struct(values.type):
            values = arrow.Table.from_struct_array(values)
    if not hasattr(type(values), "columns"):
        return values_of(values) if hasattr(values, "__len__") else values
    if library == "pandas":
        dtypes = set(values.dtypes)
        if len(dtypes) == 1 and _is_numpy_number(dtypes.pop()):
            return values.to_numpy()
        columns = [values_of(column) for _, column in values.items()]
    else:
        columns = list(map(values_of, values if library == "polars" else values.columns))
    if len(columns) == 1 and not (isinstance(columns[0], np.ndarray) and columns[0].ndim == 1):
        return columns[0]
    if columns and all(isinstance(column, np.ndarray) for column in columns):
        return np.column_stack(columns)
    return list(map(list, zip(*columns, strict=True)))


def values_of(column: Any) -> Column:
    """The values of a Series, an Index or an Arrow array. An array may be a read-only view."""
    library = library_of(column)
    if library == "pandas":
        return _pandas_values(column)
    return _polars_values(column) if library == "polars" else _arrow_values(column)


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _pandas_values(column: Any) -> Column:
    dtype = column.dtype
    if _is_numpy_number(dtype):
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
    return column.to_list()


def _arrow_values(column: Any) -> Column:
    arrow = load("pyarrow")
    types = arrow.types
    if isinstance(column, arrow.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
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
    if types.is_timestamp(kind) and kind.unit == "ns":  # A datetime has no nanoseconds.
        column = column.cast(arrow.timestamp("us", kind.tz), safe=False)
    return column.to_pylist()


def to_arrow(
    columns: dict[str, Any], metadata: dict[str, str] | None = None, *, lists_as_json: bool = False
) -> Any:
    """An Arrow table from numpy arrays, Arrow arrays and lists of any values."""
    arrow = optional("pyarrow", "to_arrow")
    fields, arrays = [], []
    for name, column in columns.items():
        marks = None
        if isinstance(column, list):
            array = None if lists_as_json else _inferred(arrow, column)
            if array is None:
                texts = [None if value is None else dump_json(value) for value in column]
                array, marks = _text_array(texts), JSON_FIELD
        elif isinstance(column, np.ndarray) and column.ndim == 2:
            array = arrow.FixedSizeListArray.from_arrays(column.reshape(-1), column.shape[1])
        elif isinstance(column, np.ndarray):
            array = _text_array(column) if column.dtype == object else arrow.array(column)
        else:
            array = column
        fields.append(arrow.field(name, array.type, metadata=marks))
        arrays.append(array)
    return arrow.Table.from_arrays(arrays, schema=arrow.schema(fields, metadata))


def _text_array(texts: Any) -> Any:
    arrow = load("pyarrow")
    try:
        return arrow.array(texts, arrow.string())
    except UnicodeEncodeError as error:
        raise InputError(
            f"the key {error.object!r} is not valid Unicode, which Arrow requires; "
            "use to_pandas, or export as text"
        ) from None


def _inferred(arrow: Any, values: list[Any]) -> Any:
    """The values as one Arrow type, or None if they have none that keeps them all the same.

    An integer beside floats may become the equal float. A bool may not become a number.
    """
    try:
        array = arrow.array(values)
        return array if _same(values, array.to_pylist()) else None
    except (arrow.ArrowException, TypeError, ValueError, OverflowError):
        return None


def _same(given: Any, back: Any) -> bool:
    """Whether a value came back from Arrow unchanged.

    Two changes are allowed. A dict may gain the fields of other dicts, with None as their values.
    A tuple or an array may come back as a list.
    """
    if isinstance(given, dict) and isinstance(back, dict):
        return given.keys() <= back.keys() and all(_same(given.get(n), back[n]) for n in back)
    if isinstance(given, np.ndarray | list | tuple) and isinstance(back, list):
        given = given.tolist() if isinstance(given, np.ndarray) else given
        return len(given) == len(back) and all(map(_same, given, back))
    if isinstance(given, bool) != isinstance(back, bool):  # In Python, True equals 1.0.
        return False
    return bool(given == back or (given != given and back != back))


def to_pandas(columns: dict[str, Any]) -> Any:
    """A DataFrame from arrays of keys or distances, and lists of any values."""
    pandas = optional("pandas", "to_pandas")
    series = {}
    for name, column in columns.items():
        if isinstance(column, list):
            series[name] = pandas.Series(np.fromiter(column, object, len(column)), dtype=object)
            continue
        try:
            series[name] = pandas.Series(column, dtype=str if column.dtype == object else None)
        except UnicodeEncodeError:  # A file's name that is not valid Unicode.
            series[name] = pandas.Series(column, dtype=object)
    return pandas.DataFrame(series, copy=False)
