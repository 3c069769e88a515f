"""Searches only the cells whose centres are nearest the query: an inverted file.

It needs only the tables of exact search, and sifts the rows of its cells by the same bounds. Exact
search drops a row when it cannot be near enough. This drops it sooner, when it is unlikely to be.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hashstore.engine.search.request import Answers, Request, in_threads
from hashstore.kernels.bounds.structs import BOUNDS, STAGE_AXES
from hashstore.kernels.vectors.structs import CANDIDATES, DISTANCE_CALLS, LOOKUPS, METHOD, METRICS
from hashstore.kinds.vectors.bounded import Bounded, CellPlan
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.methods.base import Design, Method
from hashstore.kinds.vectors.prober import LOOKUP_COST, Effort, Indexed, Plan, Prober, tasks
from hashstore.kinds.vectors.scan import NO_FLOORS, floors_of

_RUNGS_PER_DOUBLING = 3
# The share of the allowed misses that dropping unlikely rows may cause.
_DROPPED_SHARE = 0.3
# A share is an extreme quantile of the sample. It is fitted only if the recall allows this many
# missed pairs for each stage, and is otherwise 1.
_FEWEST_MISSES_PER_STAGE = 5
# Rows that came after the centres fit their cells less well, so a grown index probes a few more.
_GROWTH_POWER = 0.25
# Rough nanoseconds for one stage of a row, and of a centre.
_STAGE_COST, _CENTRE_STAGE_COST = 1.2, 0.5


@dataclass(frozen=True, eq=False)
class Cells(Method):
    """After a stage, a row is dropped if its bound is over `shares[stage]` of the distance to beat.

    Both are squared distances. Tuning sets the shares so that few true neighbours are dropped.
    """

    name = "cells"
    title, effort_label = "Cells", "cells probed"
    metrics = METRICS
    resumes = True

    shares: np.ndarray

    @classmethod
    def design(cls, experiment: Experiment, ceiling: float) -> Design:
        method, cells = cls(_fit_shares(experiment)), experiment.outliner.cells
        steps = np.arange(_RUNGS_PER_DOUBLING * cells.bit_length() + 1) / _RUNGS_PER_DOUBLING
        probes = np.unique(np.minimum(np.rint(2**steps), cells)).astype(int)
        return Design(method, method.build(experiment), list(map(Effort, probes.tolist())))

    @classmethod
    def load(cls, fields: dict[str, Any]) -> Self:
        return cls(np.array(fields["shares"], np.float64))

    def to_fields(self) -> dict[str, Any]:
        return {"shares": self.shares}

    def parameters(self, effort: Effort) -> dict[str, Any]:
        return {"cells_probed": effort.probes}

    def scaled(self, efforts: list[Effort], thinning: float, growth: float) -> list[Effort]:
        if growth == 1:
            return efforts
        return [Effort(round(probes * growth**_GROWTH_POWER)) for probes, _ in efforts]

    def prober(self, indexed: Indexed) -> Prober:
        assert indexed.bounded is not None
        return _CellProber(indexed, indexed.bounded, self.shares)


class _CellProber(Prober):
    def __init__(self, indexed: Indexed, bounded: Bounded, shares: np.ndarray) -> None:
        super().__init__(indexed)
        self._bounded, self._shares = bounded, shares
        self._latest: tuple[Plan, CellPlan] | None = None

    def probe(
        self, queries: np.ndarray, request: Request, effort: Effort, floors: np.ndarray
    ) -> Answers:
        # The first few cells give a limit, with which the others are sifted sooner.
        probes = np.minimum([2, 8, effort.probes], effort.probes)
        plan = CellPlan(request.k, probes, np.array([-np.inf, -np.inf, np.inf]), self._shares)
        return self._bounded.probe(queries, request, plan, floors)

    def cost(self, effort: Effort, work: np.ndarray) -> float:
        outliner = self._bounded.outliner
        usual_stages = (outliner.stages + 2) / 3
        return float(
            outliner.cells * usual_stages * _CENTRE_STAGE_COST
            + work[LOOKUPS] * LOOKUP_COST
            + work[CANDIDATES] * usual_stages * _STAGE_COST
            + work[DISTANCE_CALLS] * self.verify_cost
        )

    def search(
        self, queries: np.ndarray, plan: Plan, threads: int = 1, floors: np.ndarray = NO_FLOORS
    ) -> Answers:
        """The kernel climbs the rungs itself, without repeating any work."""
        latest = self._latest
        if latest is None or latest[0] is not plan:
            probes = np.array([effort.probes for effort in plan.efforts])
            probes = probes.clip(max=self._bounded.outliner.cells)
            latest = self._latest = plan, CellPlan(plan.rank, probes, plan.limits, self._shares)
        request, cell_plan = plan.request, latest[1]
        if len(queries) == 1:
            answers = self._bounded.probe(queries, request, cell_plan, floors)
            if answers.work.item(0, METHOD) != BOUNDS:
                return answers
        else:

            def probe(span: slice) -> Answers:
                return self._bounded.probe(queries[span], request, cell_plan, floors[span])

            answers = Answers.joined(in_threads(probe, tasks(len(queries), threads), threads))
        unmet = answers.work[:, METHOD] == BOUNDS
        exact = self.exact.search(queries[unmet], request, threads, floors_of(floors, unmet))
        return answers.replaced(unmet, exact)


def _fit_shares(experiment: Experiment) -> np.ndarray:
    """The least shares that drop few true neighbours, for filtered samples as for the others."""
    space, stages = experiment.space, experiment.outliner.stages
    allowed = _DROPPED_SHARE * (1 - experiment.goal.recall)
    pairs = experiment.pairs
    misses = len(pairs.rows) * (1 - experiment.goal.recall)
    # An inner product's distance can be negative, so a share of it means nothing.
    if space.metric == "ip" or misses < _FEWEST_MISSES_PER_STAGE * stages:
        return np.ones(stages)
    asked, which = np.unique(pairs.queries, return_inverse=True)
    own, own_rests = _staged(experiment, experiment.queries[asked])
    near, near_rests = _staged(experiment, experiment.vectors[pairs.rows])
    near -= own[which]
    bounds = np.square(near).sum(axis=2).cumsum(axis=1) + (own_rests[which] - near_rests) ** 2
    furthest = experiment.truth.distances[experiment.truth.offsets[1:] - 1][pairs.queries]
    limits = (space.length_of(furthest) * experiment.outliner.scale)[:, None] ** 2
    ratios = np.divide(bounds, limits, out=np.ones(bounds.shape), where=bounds < limits)
    left_out = experiment.left_out[pairs.queries]
    by_filter = [_least_shares(ratios[left_out == count], allowed) for count in np.unique(left_out)]
    return np.max(by_filter, axis=0)


def _staged(experiment: Experiment, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stage's coordinates and rest, without the allowances that outlines make."""
    outliner = experiment.outliner
    centred = (experiment.space.points(vectors) - outliner.mean) * outliner.scale
    centred = centred.clip(-1e12, 1e12).astype(np.float32)
    staged = (centred @ outliner.directions).reshape(len(vectors), -1, STAGE_AXES)
    held = np.square(staged).sum(axis=2).cumsum(axis=1)
    return staged, np.sqrt((np.square(centred).sum(axis=1, keepdims=True) - held).clip(0))


def _least_shares(ratios: np.ndarray, allowed: float) -> np.ndarray:
    """A share for each stage, from the ratio of bound to distance of each pair at each stage.

    All are the same quantile, chosen so that only `allowed` of the pairs exceed any of them.
    """
    highest_rank = ratios.argsort(axis=0).argsort(axis=0).max(axis=1)
    return np.sort(ratios, axis=0)[np.quantile(highest_rank, 1 - allowed, method="higher")]
