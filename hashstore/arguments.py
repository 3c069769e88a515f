"""Names for the types of arguments, for annotations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from uuid import UUID

    from typing_extensions import TypeVar

    Item = TypeVar("Item", default=Any)
else:
    from typing import TypeVar

    Item = TypeVar("Item")


class _ArrayLike(Protocol):
    def __array__(self) -> Any: ...


class _ImageHash(Protocol):
    @property
    def hash(self) -> Any: ...


class _BitVector(Protocol):
    def GetNumBits(self) -> int: ...


class _ServiceEntry(Protocol):
    @property
    def embedding(self) -> Sequence[float]: ...


Code: TypeAlias = str | int | Sequence[int] | memoryview | _ArrayLike | _ImageHash | _BitVector
Vector: TypeAlias = Sequence[float] | _ArrayLike | _ServiceEntry | Mapping[str, Any]
Where: TypeAlias = Mapping[str, Any]
KeyLike: TypeAlias = "int | str | np.integer[Any] | PurePath | UUID"

Method: TypeAlias = Literal[
    "auto",
    "scan",
    "mih",
    "varlen",
    "bounds",
    "cells",
    "graph",
    "qsrank",
    "lattice",
    "dbh",
    "prefix",
]
Measure: TypeAlias = Literal["jaccard", "containment"]
VectorMetric: TypeAlias = Literal["l2", "cosine", "ip"]
VectorDtype: TypeAlias = (
    "Literal['float32', 'float16', 'uint8'] | type[np.number[Any]] | np.dtype[Any]"
)
