"""Takes the collections that callers give, a piece at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from hashstore.errors import InputError

_ONE_VALUE = (str, bytes, bytearray, memoryview)


class Feed:
    """A list, an array or any other iterable. `what` names it in errors."""

    def __init__(self, values: Any, what: str, ordered: bool = True) -> None:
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
        self.taken = 0
        self._sliceable: Any = None
        if isinstance(values, list | tuple | range) or (
            isinstance(values, np.ndarray) and values.ndim
        ):
            self._sliceable = values
            return
        try:
            self._iterator = iter(values)
        except TypeError:
            raise InputError(
                f"{what} must be a collection, not {type(values).__name__}; "
                "put a single one in a list"
            ) from None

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
