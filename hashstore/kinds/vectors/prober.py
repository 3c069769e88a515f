"""An approximate search of vectors, whatever its method: more effort until a limit is met."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hashstore.engine.search.request import Answers, Request, even_spans, in_threads
from hashstore.engine.tuning.calibration import climb, reaches
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.scan import NO_FLOORS, Scanner, floors_of
from hashstore.storage.tables import Segment

_QUERIES_PER_TASK = 256
# Rough nanoseconds. A method's settings are chosen by these costs and not by the clock, so that the
# same seed always gives the same settings.
LOOKUP_COST, _VERIFY_COST, _VERIFIED_BYTE_COST = 50.0, 50.0, 0.15


class Effort(NamedTuple):
    """The cells, buckets or tables to probe, and the rows that QsRank keeps after reranking."""

    probes: int
    reranked: int = 0


class Plan(NamedTuple):
    """A request, with the efforts and limits that keep its recall. See `index.calibration`."""

    request: Request
    rank: int
    efforts: Sequence[Effort]
    limits: np.ndarray


class Indexed(NamedTuple):
    """Vectors, their derived rows, and the segments over them. Later rows are a tail.

    The segments list only the method's own tables. A format 1 tuning has no `bounded`.
    """

    scanner: Scanner
    bounded: Bounded | None
    derived: np.ndarray
    segments: Sequence[Segment]


class Prober(ABC):
    def __init__(self, indexed: Indexed) -> None:
        self.indexed = indexed
        self.exact = indexed.bounded or indexed.scanner

    @abstractmethod
    def probe(
        self, queries: np.ndarray, request: Request, effort: Effort, floors: np.ndarray
    ) -> Answers:
        """The best rows that this effort finds, even if they are fewer than k."""

    @abstractmethod
    def cost(self, effort: Effort, work: np.ndarray) -> float:
        """The rough nanoseconds of a query with this row of work."""

    @property
    def verify_cost(self) -> float:
        return _VERIFY_COST + _VERIFIED_BYTE_COST * self.indexed.scanner.vectors.strides[0]

    def search(
        self, queries: np.ndarray, plan: Plan, threads: int = 1, floors: np.ndarray = NO_FLOORS
    ) -> Answers:
        """Answers that keep the plan's recall. There must be at least one query."""
        request, space = plan.request, self.indexed.scanner.space

        def attempt(asked: np.ndarray, rung: int) -> tuple[Answers, np.ndarray]:
            some, own = queries[asked], floors_of(floors, asked)
            if rung == len(plan.limits):
                answers = self.exact.search(some, request, threads, own)
            else:

                def probe(span: slice) -> Answers:
                    return self.probe(some[span], request, plan.efforts[rung], own[span])

                answers = Answers.joined(in_threads(probe, tasks(len(some), threads), threads))
            return answers, space.comparable(reaches(answers, plan.rank, request.radius), some)

        return climb(plan.limits, len(queries), attempt)


def tasks(queries: int, threads: int) -> list[slice]:
    return even_spans(queries, _QUERIES_PER_TASK, threads)
