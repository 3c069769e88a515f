"""Takes the collections that callers give, a piece at a time."""

from __future__ import annotations

import contextlib
import copy
from collections import deque
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from itertools import islice
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.io.columns import as_sequence

_ONE_VALUE = (str, bytes, bytearray, memoryview)
_KEYS = ("keys", "among", "exclude", "involving")
_IMMUTABLE = frozenset({str, bytes, int, float, bool, type(None)})
_NESTING = (list, dict, tuple)
# These hold all their values at once. Unlike a generator, they cannot reuse one object for several
# values, so the values need no copying.
_CONTAINERS = (set, frozenset, dict, deque, KeysView, ValuesView)


class Feed:
    """A list, an array, a column, a table or any other iterable. `what` names it in errors.

    A table stands for its only column, except as "payloads", where each row is a dict.
    """

    def __init__(self, values: Any, what: str, ordered: bool = True) -> None:
        self.taken, self.what = 0, what
        self._sliceable: Any = values
        if isinstance(values, list | tuple | range) or (
            isinstance(values, np.ndarray) and values.ndim
        ):
            return
        if isinstance(values, _ONE_VALUE):
            raise InputError(
                f"{what} must be a collection, not a bare {type(values).__name__}; "
                "put a single one in a list"
            )
        unordered = isinstance(values, Mapping | set | frozenset)
        if ordered and unordered:
            raise InputError(
                f"{what} must be in order, one for each item, not a {type(values).__name__}; "
                "pass a list"
            )
        self._sliceable = as_sequence(values, what, what == "payloads", what in _KEYS)
        if self._sliceable is not None:
            return
        try:
            self._iterator = iter(values)
        except TypeError:
            raise InputError(
                f"{what} must be a collection, not {type(values).__name__}; "
                "put a single one in a list"
            ) from None
        if not isinstance(values, _CONTAINERS):
            self._iterator = map(detached, self._iterator)

    def take(self, count: int) -> Any:
        """Up to `count` more values, as a sequence or an array."""
        if self._sliceable is None:
            values = list(islice(self._iterator, count))
        else:
            values = self._sliceable[self.taken : self.taken + count]
        self.taken += len(values)
        return values

    def pieces(self, count: int) -> Iterator[tuple[int, Any]]:
        """The rest, as `(position of the first, values)`."""
        while len(values := self.take(count)):
            yield self.taken - len(values), values


def is_lazy(values: Any) -> bool:
    """Whether reading a collection may run the caller's own code."""
    return values is not None and type(values) not in (list, tuple, range, set, np.ndarray)


def detached(value: Any) -> Any:
    """Copy the mutable parts of a value, since a generator may overwrite what it has yielded."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind in _NESTING:
        if _IMMUTABLE.issuperset(map(type, value.values() if kind is dict else value)):
            return kind(value)
        return _nested_copy(value)
    if isinstance(value, np.ndarray):
        return copy.deepcopy(value) if value.dtype.hasobject else value.copy()
    if kind is memoryview:
        return np.array(value).data if value.c_contiguous else value
    # An object without its own `__eq__` is not copied, because the copy would not equal it.
    if kind.__eq__ is not object.__eq__ or hasattr(kind, "__array__"):
        with contextlib.suppress(TypeError, RuntimeError, copy.Error):
            return copy.deepcopy(value)
    return value


def _nested_copy(value: Any) -> Any:
    """Copy nested containers in a loop, since a payload may be deeper than the recursion limit."""
    copies: dict[int, Any] = {}  # By the id of the original.
    entered: set[int] = set()
    waiting = [(value, False)]

    def copy_of(part: Any) -> Any:
        # A container that holds itself has no copy yet. It is refused when it is encoded.
        return copies.get(id(part), part) if type(part) in _NESTING else detached(part)

    while waiting:
        current, parts_are_copied = waiting.pop()
        is_dict = type(current) is dict
        parts = current.values() if is_dict else current
        if parts_are_copied:
            copied: Any = map(copy_of, parts)
            copies[id(current)] = type(current)(
                zip(current, copied, strict=True) if is_dict else copied
            )
        elif id(current) not in entered:
            entered.add(id(current))
            waiting.append((current, True))
            waiting += [(part, False) for part in parts if type(part) in _NESTING]
    return copies[id(value)]
