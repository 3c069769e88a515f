"""What an approximate method for vectors provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hashstore.engine.tables.building import TableSource, build_table
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.prober import Effort, Indexed, Prober
from hashstore.kinds.vectors.space import Space
from hashstore.storage.tables import Segment


class Design(NamedTuple):
    """A method as it is proposed for an index, built in memory, with a ladder of efforts."""

    method: Method
    prober: Prober
    efforts: list[Effort]


class Method(ABC):
    """The fitted parameters of a method. Its own bytes, if any, start each derived row.

    Every result of floating-point arithmetic is stored in those bytes when the row is appended.
    Tables are built from the bytes alone, so they come out the same on every processor.
    """

    name: ClassVar[str]
    # For the plot of a tuning.
    title: ClassVar[str]
    effort_label: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    # Whether a search carries on from one effort to the next, or starts afresh.
    resumes: ClassVar[bool] = False

    @classmethod
    def is_promising(cls, experiment: Experiment) -> bool:
        """Whether `method="auto"` should spend the time to try it."""
        return True

    @classmethod
    @abstractmethod
    def design(cls, experiment: Experiment, ceiling: float) -> Design | None:
        """Choose the parameters. It may give up if a query would cost more than `ceiling`."""

    @classmethod
    @abstractmethod
    def load(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `to_fields`."""

    @abstractmethod
    def to_fields(self) -> dict[str, Any]:
        """The parameters, as values that the codec takes."""

    @abstractmethod
    def parameters(self, effort: Effort) -> dict[str, Any]:
        """What a report says about it, with the effort of a usual query."""

    @abstractmethod
    def prober(self, indexed: Indexed) -> Prober:
        """Its search over some rows."""

    @property
    def row_bytes(self) -> int:
        return 0

    def derive(self, space: Space, vectors: np.ndarray) -> np.ndarray:
        """Its bytes for each vector."""
        return np.zeros((len(vectors), 0), np.int8)

    def sources(self, derived: np.ndarray) -> Sequence[TableSource]:
        """How to file the rows of a segment."""
        return ()

    def scaled(self, efforts: list[Effort], thinning: float, growth: float) -> list[Effort]:
        """The efforts that keep the same recall on a larger or filtered index.

        The index has `growth` times the rows that were tuned on, and a search may return one row in
        every `thinning`. The list is cut short where the method cannot work hard enough.
        """
        return efforts

    def build(self, experiment: Experiment) -> Prober:
        """Its search over the experiment's vectors as one segment, in memory."""
        derived, count = self.derive(experiment.space, experiment.vectors), len(experiment.vectors)
        tables = [build_table(source, count) for source in self.sources(derived)]
        segments = [Segment(0, count, None, tables)]
        return self.prober(Indexed(experiment.scanner, experiment.bounded, derived, segments))
