"""Tables of pandas, polars and Arrow: taken apart into columns, and made from columns.

None of these libraries is imported until the caller has handed over one of its objects, or asked
for one.
"""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn

import numpy as np

from hashstore.errors import Error, InputError
from hashstore.forking import load
from hashstore.io.tagged_json import dump_json
from hashstore.io.values import (
    DEEPEST,
    Column,
    decimals_as_integers,
    library_of,
    types_by_depth,
    values_of,
)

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


class Frame(NamedTuple):
    """A table's labels, its columns as its own library holds them, and its number of rows."""

    names: list[Any]
    columns: list[Any]
    rows: int


def frame_of(table: Any) -> Frame | None:
    """None for anything but a table in memory."""
    library, kind = library_of(table), type(table)
    if library == "pandas" and hasattr(kind, "itertuples"):
        return Frame(table.columns.tolist(), [column for _, column in table.items()], len(table))
    if library == "polars" and hasattr(kind, "get_columns"):
        return Frame(table.columns, table.get_columns(), len(table))
    if library == "pyarrow" and hasattr(kind, "column_names"):
        return Frame(table.column_names, table.columns, len(table))
    return None


def is_column(values: Any) -> bool:
    """Whether something that is no table is a Series, an Index or an Arrow array."""
    kind = type(values)
    has_nulls = hasattr(kind, "isna") or hasattr(kind, "null_count")
    return has_nulls and hasattr(kind, "__len__") and library_of(values) is not None


def in_memory(values: Any, what: str) -> Any:
    """An Arrow stream, such as a database's result, read whole. Anything else is left as it is."""
    kind = type(values)
    if hasattr(kind, "collect") and hasattr(kind, "collect_schema"):  # polars
        raise InputError(f"{what} is a {kind.__name__}; call its collect() first")
    is_stream = hasattr(kind, "read_all") or not library_of(values)
    if is_stream and hasattr(kind, "__arrow_c_stream__"):
        arrow = optional("pyarrow", f"reading {what} from a {kind.__name__}")
        values = arrow.chunked_array(values)
        if arrow.types.is_struct(values.type):
            return arrow.table(values.flatten(), names=[field.name for field in values.type])
    return values


def checked_values(column: Any, span: slice, what: str) -> Column:
    """As `values_of`, with an `InputError` for a cell that cannot be read."""

    def refuse(row: int, reason: str) -> NoReturn:
        raise InputError(f"row {row} of {what} {reason}") from None

    return values_of(column, span, refuse)


def plain_items(values: Any) -> Any:
    """A batch of items with any Series, Arrow array or table as an array or a list.

    A table of one column stands for that column, and a wider one for its rows.
    """
    if isinstance(values, list | np.ndarray):
        return values

    def whole(column: Any) -> Column:
        return decimals_as_integers(checked_values(column, slice(None), "the batch"))

    values = in_memory(values, "the batch")
    if library_of(values) == "pandas" and hasattr(type(values), "itertuples"):
        dtypes = set(values.dtypes)
        if len(dtypes) == 1 and isinstance(own := dtypes.pop(), np.dtype) and own.kind in "biuf":
            return values.to_numpy()  # Without a copy.
    if (frame := frame_of(values)) is None:
        return whole(values) if is_column(values) else values
    columns = list(map(whole, frame.columns))
    if len(columns) == 1 and not (isinstance(columns[0], np.ndarray) and columns[0].ndim == 1):
        return columns[0]
    if columns and all(isinstance(column, np.ndarray) for column in columns):
        return np.column_stack(columns)
    return list(map(list, zip(*columns, strict=True)))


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
    if len(list(types_by_depth(values))) == DEEPEST:
        return None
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
