"""The settings of a vector index, and the checking of vectors against them."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hashstore.contexts import ignoring_float_errors
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.search.request import whole_number
from hashstore.errors import InputError
from hashstore.io.dataframes import plain_items
from hashstore.kernels.vectors.structs import DTYPES, METRICS

MAX_DIM = 65_536
_FLOAT32 = np.dtype(np.float32)
_VALUES_PER_PIECE = 1 << 21


def checked_settings(dim: Any, metric: Any, dtype: Any) -> dict[str, Any]:
    """The settings as they are stored. None stays None."""
    if dim is not None and (dim := whole_number(dim, "dim", 1)) > MAX_DIM:
        raise InputError(f"dim must be at most {MAX_DIM:,}, not {dim:,}")
    if metric is not None and (not isinstance(metric, str) or metric not in METRICS):
        raise InputError(f"metric must be 'l2', 'cosine' or 'ip', not {metric!r}")
    try:
        name = None if dtype is None else np.dtype(dtype).name
    except (TypeError, ValueError):
        name = ""
    if name is not None and name not in DTYPES:
        raise InputError(f"dtype must be 'float32', 'float16' or 'uint8', not {dtype!r}")
    return {"dim": dim, "metric": metric, "dtype": name}


class Space(NamedTuple):
    dim: int
    metric: str
    dtype: str

    @property
    def cosine(self) -> bool:
        return self.metric == "cosine"

    @property
    def of_queries(self) -> Space:
        return self._replace(dtype="float32")

    def comparable(self, distances: np.ndarray, queries: np.ndarray) -> np.ndarray:
        """Makes each query's distance independent of its length, which scales an inner product."""
        if self.metric != "ip":
            return distances
        points = queries.astype(np.float64)
        return ignoring_float_errors(lambda: (distances - 1) / np.linalg.norm(points, axis=1))

    def length_of(self, distance: Any) -> Any:
        """The Euclidean length that a distance stands for; for cosine, between unit vectors."""
        return (2 * distance) ** 0.5 if self.cosine else distance

    def points(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors as float64 points whose Euclidean distances are those of `length_of`."""
        points = vectors.astype(np.float64)
        return points / np.linalg.norm(points, axis=1, keepdims=True) if self.cosine else points

    def one(self, vector: Any, dtype: str, noun: str) -> np.ndarray:
        """One vector, checked, as a batch of one."""
        if type(vector) is np.ndarray and vector.shape == (self.dim,) and vector.dtype == _FLOAT32:
            # A finite sum of squares above zero passes every check, in a tenth of their time.
            held = np.array(vector, ndmin=2)
            if dtype == "float32" and 0 < np.vdot(held, held) < math.inf:
                return held
        return self._held(self._numbers(vector, f"the {noun}")[None], dtype, noun, None)

    def pieces(self, vectors: Any, dtype: str, noun: str) -> Iterator[np.ndarray]:
        """A batch, checked, in pieces of bounded size."""
        vectors = plain_items(_without_tensor(vectors))
        if hasattr(vectors, "__array__") and not isinstance(vectors, np.ndarray):
            vectors = np.asarray(vectors)  # A data frame would iterate over its column names.
        for first, piece in Feed(vectors, f"the {noun} batch").pieces(
            _VALUES_PER_PIECE // self.dim
        ):
            numbers = _as_numbers(piece)
            if numbers is None or numbers.shape[1:] != (self.dim,):
                named = enumerate(piece, first)
                numbers = np.array([self._numbers(row, f"{noun} {i}") for i, row in named])
            yield self._held(numbers, dtype, noun, first)

    def queries(self, vectors: Any) -> np.ndarray:
        pieces = self.pieces(vectors, "float32", "query")
        return np.concatenate([np.zeros((0, self.dim), np.float32), *pieces])

    def _numbers(self, vector: Any, name: str) -> np.ndarray:
        if vector is None:
            raise InputError(f"{name} is missing; leave such items out")
        numbers = _as_numbers(vector)
        if numbers is None:
            numbers = _as_numbers(_embedding_in(vector))
        if numbers is None:
            raise InputError(f"{name} must be {self.dim} real numbers, not {vector!r:.60}")
        if numbers.shape != (self.dim,):
            found = {0: "a single number", 1: f"{numbers.size}"}.get(
                numbers.ndim, f"an array of shape {numbers.shape}"
            )
            advice = "; add and search take one vector, add_many and search_many a batch of them"
            raise InputError(
                f"{name} must have {self.dim} dimensions, not {found}{advice * (numbers.ndim != 1)}"
            )
        return numbers

    def _held(self, numbers: np.ndarray, dtype: str, noun: str, first: int | None) -> np.ndarray:
        """The numbers as `dtype`. Rounding to a float type is allowed, and any other change is not.

        `first` is the position of the first row in its batch, or None for a lone vector.
        """
        if numbers.dtype == dtype:
            held = np.ascontiguousarray(numbers)
        else:
            held = ignoring_float_errors(lambda: numbers.astype(dtype, order="C"))
        sound = held == numbers if dtype == "uint8" else np.isfinite(held)
        if not sound.all():
            row, column = np.argwhere(~sound)[0]
            value = numbers[row, column].item()
            problem = f"has {value} in dimension {column}; {_remedy(value, dtype)}"
        elif self.cosine and not (directed := held.any(axis=1)).all():
            row = directed.argmin()
            problem = f"is all zeros as {dtype}, so it has no cosine distance; leave it out"
        else:
            return held if held.flags.aligned else held.copy()
        raise InputError(
            f"the {noun} {problem}" if first is None else f"{noun} {first + row} {problem}"
        )


def _without_tensor(values: Any) -> Any:
    """A torch tensor as an array, whatever its device and type, and with or without gradients."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(values, torch.Tensor):
        return values
    tensor = values.detach().cpu().to_dense()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()  # numpy has no bfloat16.
    return tensor.numpy(force=True)


def _embedding_in(entry: Any) -> Any:
    """Embedding services give a list of entries, each with its vector under "embedding"."""
    return (
        entry.get("embedding") if isinstance(entry, Mapping) else getattr(entry, "embedding", None)
    )


def _as_numbers(values: Any) -> np.ndarray | None:
    if np.ma.is_masked(values):
        return None
    try:
        array = np.asarray(_without_tensor(values))
        if array.dtype == object and all(
            isinstance(x, int | float | np.number) for x in array.flat
        ):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None
    return array if array.dtype.kind in "fiub" else None


def _remedy(value: float, dtype: str) -> str:
    if not math.isfinite(value):
        return "values must be finite, so replace it or leave the vector out"
    if dtype == "uint8":
        return "uint8 holds whole numbers from 0 to 255, so round and scale, or use dtype='float32'"
    largest = float(np.finfo(dtype).max)
    return f"{dtype} holds magnitudes up to {largest:.5g}, so scale the vectors down"
