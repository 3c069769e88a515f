"""What a client knows of each kind that can be sharded: its settings, and how to check items.

Items are checked before any shard sees them, and travel as arrays that the index's own calls take.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from hashstore.kinds.codes import forms
from hashstore.kinds.codes.metrics import METRICS
from hashstore.kinds.sets.forms import form_of
from hashstore.kinds.sets.kind import SetKind
from hashstore.kinds.vectors.kind import VectorKind
from hashstore.kinds.vectors.space import Space


class Items(ABC):
    # The settings that all shards share, and those of them that tell this kind from the others.
    settings: ClassVar[tuple[str, ...]]
    telling: ClassVar[tuple[str, ...]]

    methods: tuple[str, ...]
    measures: tuple[str, ...] = ()
    least_radius = 0.0

    @abstractmethod
    def batch(self, items: Any) -> np.ndarray: ...

    @abstractmethod
    def query(self, query: Any) -> np.ndarray:
        """One query, as a batch of one."""

    @abstractmethod
    def queries(self, queries: Any) -> np.ndarray: ...


class Codes(Items):
    settings, telling = ("bits", "metric"), ("bits",)

    def __init__(self, bits: int, metric: str) -> None:
        self._bits, self.methods = bits, METRICS[metric].methods

    def batch(self, items: Any) -> np.ndarray:
        return forms.as_codes(items, self._bits)

    def query(self, query: Any) -> np.ndarray:
        return self.batch([forms.pack_code(query, self._bits)])

    def queries(self, queries: Any) -> np.ndarray:
        return self.batch(queries)


class Vectors(Items):
    settings, telling = ("dim", "metric", "dtype"), ("dim", "dtype")
    methods = VectorKind.methods

    def __init__(self, dim: int, metric: str, dtype: str) -> None:
        self._space = Space(dim, metric, dtype)
        self.least_radius = -math.inf if metric == "ip" else 0.0

    def batch(self, items: Any) -> np.ndarray:
        dim, _, dtype = self._space
        pieces = self._space.pieces(items, dtype, "vector")
        return np.concatenate([np.zeros((0, dim), dtype), *pieces])

    def query(self, query: Any) -> np.ndarray:
        return self._space.one(query, "float32", "query")

    def queries(self, queries: Any) -> np.ndarray:
        return self._space.queries(queries)


class Sets(Items):
    settings = telling = ("words", "characters")
    methods, measures = SetKind.methods, SetKind.measures

    def __init__(self, words: int | None, characters: int | None) -> None:
        self._form = form_of(words, characters)

    def batch(self, items: Any) -> np.ndarray:
        return self._checked(items, "item", "items")

    def query(self, query: Any) -> np.ndarray:
        return np.fromiter([self._form.decoded(self._form.one(query, "query")[1])], object)

    def queries(self, queries: Any) -> np.ndarray:
        return self._checked(queries, "query", "queries")

    def _checked(self, items: Any, noun: str, plural: str) -> np.ndarray:
        pieces = self._form.pieces(items, noun, plural)
        return np.fromiter((self._form.decoded(own) for _, kept in pieces for own in kept), object)


BY_KIND: dict[str, type[Items]] = {"codes": Codes, "vectors": Vectors, "sets": Sets}
