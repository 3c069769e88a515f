"""Calls the user's distance function, and checks what it gives."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hashstore.errors import InputError


class Distance(NamedTuple):
    function: Callable[[Any, Any], Any]
    batched: bool

    def measure(self, query: Any, objects: list[Any], name: Callable[[int], str]) -> np.ndarray:
        """The distance from `query` to each object. `name(position)` names a pair in errors."""
        given = self._call(query, objects)
        distances = _as_floats(given)
        if len(distances) and not distances.min() >= 0:
            position = int(np.argmin(distances >= 0))
            raise InputError(
                f"the distance {name(position)} must be a number of at least 0, "
                f"not {reprlib.repr(_plain(given[position]))}; mend the function or the object"
            )
        return distances

    def between(self, query: Any, stored: Any) -> float:
        """One distance, which is NaN if the function gives nothing valid."""
        distance = float(_as_floats(self._call(query, [stored]))[0])
        return distance if distance >= 0 else math.nan

    def _call(self, query: Any, objects: list[Any]) -> Any:
        function = self.function
        if not self.batched or not objects:
            return [function(query, stored) for stored in objects]
        result = function(query, objects.copy())
        given = result
        if not isinstance(result, list | tuple):
            given = np.asarray(result)
            if given.ndim == 2 and 1 in given.shape:  # As from a `cdist` of one query.
                given = given.reshape(-1)
        shape = given.shape if isinstance(given, np.ndarray) else (len(given),)
        if shape != (len(objects),):
            came = f"shape {shape}" if shape else reprlib.repr(result)
            raise InputError(
                f"with batched=True the function must return one distance for each of the "
                f"{len(objects)} objects in its list, not {came}; "
                "leave batched out if it compares one pair"
            )
        return given


def _as_floats(given: Any) -> np.ndarray:
    """A new array, with NaN for whatever is not a real number."""
    try:
        values = np.asarray(given)
        if values.ndim == 1 and values.dtype.kind in "biuf":
            return values.astype(np.float64)
    except ValueError:  # Sequences of different lengths.
        pass
    return np.array([_as_float(_plain(value)) for value in given], np.float64)


def _as_float(value: Any) -> float:
    try:
        return float(value) if isinstance(value, Real | Decimal) else math.nan
    except (OverflowError, ValueError):
        return math.nan


def _plain(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    return value.item() if is_scalar else value
