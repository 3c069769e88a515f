"""The metrics of a code index. Outside the kernels, all that differs between them is here.

Kernels handle every distance as a whole number. A metric turns a radius into such a number, and
turns the numbers in an answer back into distances.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Literal

import numpy as np

from hashstore import kernels
from hashstore.errors import InputError
from hashstore.kernels.hamming import structs

MetricName = Literal["hamming", "tanimoto", "jaccard"]

# A similarity of 0.8 is asked for as `1 - 0.8`, which is a little less than 0.2.
_RADIUS_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Metric(ABC):
    """A distance between codes of one width."""

    bits: int

    name: ClassVar[Literal["hamming", "tanimoto"]]
    number: ClassVar[int]  # The constant that names it in kernels.
    distance_type: ClassVar[type[np.number]]
    # Whether near codes must nearly agree in some substring, so that tables can find them.
    suits_tables: ClassVar[bool]
    methods: ClassVar[tuple[str, ...]]
    most_rows: ClassVar[int]
    least_radius: ClassVar[float] = 0.0

    @property
    def plane_count(self) -> int:
        """The bits of a code's whole bytes. Those after them are padding, and always zero."""
        return self.bits + -self.bits % 8

    @property
    def stores_planes(self) -> bool:
        """Whether segments store bit planes. Up to 64 bits, tables are fast enough without them."""
        return self.bits > 64 or not self.suits_tables

    @abstractmethod
    def whole_radius(self, radius: float) -> int:
        """The greatest whole number of a distance that is within the radius."""

    @abstractmethod
    def distances(self, whole: np.ndarray) -> np.ndarray:
        """The distances that whole numbers stand for."""

    @abstractmethod
    def is_near_itself(self, codes: np.ndarray, rows: np.ndarray, radius: int) -> np.ndarray:
        """For each row, whether a copy of its code would be within a whole-number radius of it.

        That is false for an empty code under Tanimoto distance, unless the radius is 1.
        """


class Hamming(Metric):
    """The number of bits in which two codes differ."""

    name, number, distance_type, suits_tables = "hamming", structs.HAMMING, np.int32, True
    methods = ("auto", "scan", "mih", "varlen", "graph")
    most_rows = 1 << structs.HAMMING_ROW_BITS

    def whole_radius(self, radius: float) -> int:
        return int(radius) if radius < self.bits else self.bits

    def distances(self, whole: np.ndarray) -> np.ndarray:
        return whole

    def is_near_itself(self, codes: np.ndarray, rows: np.ndarray, radius: int) -> np.ndarray:
        return np.ones(len(rows), bool)


class Tanimoto(Metric):
    """The bits in which two codes differ, over those that either has; 1 if neither has any."""

    name, number, distance_type, suits_tables = "tanimoto", structs.TANIMOTO, np.float64, False
    methods = ("auto", "scan")
    most_rows = 1 << structs.TANIMOTO_ROW_BITS

    def whole_radius(self, radius: float) -> int:
        return _greatest_fraction(self.bits, min(radius + _RADIUS_TOLERANCE, 1.0))

    def distances(self, whole: np.ndarray) -> np.ndarray:
        fractions = np.empty(len(whole))
        kernels.tanimoto.fractions.exact_fractions(whole, fractions)
        return fractions

    def is_near_itself(self, codes: np.ndarray, rows: np.ndarray, radius: int) -> np.ndarray:
        return np.asarray(codes.any(axis=1))[rows] | (radius >= 1 << structs.FRACTION_BITS)


@lru_cache(maxsize=256)
def _greatest_fraction(bits: int, limit: float) -> int:
    """In fixed point, the greatest fraction up to `limit` with a denominator of at most `bits`."""
    denominators = np.arange(1, bits + 1)
    numerators = (limit * denominators).astype(np.int64)
    return int(((numerators << structs.FRACTION_BITS) // denominators).max())


METRICS: dict[str, type[Metric]] = {"hamming": Hamming, "tanimoto": Tanimoto, "jaccard": Tanimoto}


def checked_metric(metric: Any) -> str:
    """The name under which a metric is stored."""
    if not isinstance(metric, str) or metric not in METRICS:
        raise InputError(f"metric must be one of {', '.join(map(repr, METRICS))}, not {metric!r}")
    return METRICS[metric].name
