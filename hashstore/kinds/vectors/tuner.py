"""Builds the bounds of exact search, tries the approximate methods, and keeps the fastest."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hashstore.engine.graphs import calibrating
from hashstore.engine.graphs import items as graphs
from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import rows
from hashstore.engine.rows.order import next_serial
from hashstore.engine.search.request import Answers
from hashstore.engine.tuning.calibration import Measurements, Schedule, watched_rank
from hashstore.engine.tuning.fitting import Fitted, Goal, fewest_queries, recalls, sound_tuning
from hashstore.errors import InputError
from hashstore.kinds.vectors import methods
from hashstore.kinds.vectors.bounded import FEWEST_VALUES
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.methods.base import Design
from hashstore.kinds.vectors.model import Approximation, Model, known_outlines
from hashstore.kinds.vectors.orders import FEWEST_ROWS_TUNED, Fit, Order
from hashstore.kinds.vectors.prober import Effort, Plan
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.reports import Curve, TuneReport
from hashstore.storage.snapshot import Snapshot

_PROJECTIONS = ("pca", "raw")
# Modelled costs are rough. So a method is dropped untimed only if its cost is over this many times
# that of exact search, or of the best method so far.
_DOUBT_BESIDE_EXACT, _DOUBT_BESIDE_RIVAL = 2.0, 1.3
# An approximate method must take at most this share of exact search's time, in a batch or alone.
_WORTH_IT_IN_A_BATCH, _WORTH_IT_ALONE = 0.9, 0.5
# Efforts that cost more than exact search are normally not measured. But on a small index even low
# efforts do, so a method may go on to this many times the cost that serves the average query.
_BEYOND_AVERAGE = 6
# Measuring stops early once all the samples, and the 50 whose neighbours are furthest, miss no more
# than this share of what the recall allows.
_FURTHEST_SAMPLES, _SPARE_MISSES = 50, 0.3
_ROWS_TRIED = 1024
# Where cells work but take this many nanoseconds, a graph is a few times quicker. They stay beside
# it, for whatever its calibration does not cover.
_COST_WORTH_A_GRAPH = 100_000

_Chosen = tuple[TuneReport, Model]


def require_possible(order: Order, goal: Goal, space: Space) -> None:
    projection, name = order.projection, order.method
    if projection is not None:
        if not isinstance(projection, str) or projection not in _PROJECTIONS:
            raise InputError(f"projection must be 'pca' or 'raw', not {projection!r}")
        if name not in ("auto", "lattice"):
            raise InputError(f"projection is for method='lattice', not {name!r}; leave it out")
    if name == "graph":
        graphs.require_possible(goal)
    if name in methods.BY_NAME:
        if goal.recall == 1:
            raise InputError(f"method={name!r} is approximate, so it needs a recall below 1")
        if space.metric not in methods.BY_NAME[name].metrics:
            raise InputError(f"method={name!r} cannot serve metric={space.metric!r}; leave it out")
    if order.queries is not None and not len(order.queries):
        raise InputError("queries is empty; give some, or None to sample the stored vectors")


class _Entrant(NamedTuple):
    """A calibrated method. Its `plan` is None if none of its efforts assures the goal."""

    design: Design
    measured: Measurements
    schedule: Schedule
    plan: Plan | None
    recall: float = 1.0
    cost: float = math.inf
    seconds: float = math.inf

    @property
    def usual_effort(self) -> Effort:
        efforts = self.design.efforts[: len(self.measured.cost)]
        if self.plan is None:
            return efforts[-1]
        usual = np.median(self.measured.reach[self.measured.left_out == 0])
        return efforts[min(int(self.plan.limits.searchsorted(usual)), len(efforts) - 1)]


def fit(snapshot: Snapshot, goal: Goal, whole: Scanner, order: Order, progress: bool) -> Fitted:
    noted = graphs.as_noted(snapshot)
    may_walk = order.method in ("auto", "graph") and graphs.can_serve(goal) and noted is not False
    if may_walk and noted:  # Then only the bounds are left to fit.
        report, chosen = _choose(
            snapshot, goal._replace(recall=1.0), whole, order._replace(method="auto"), progress
        )
    else:
        report, chosen = _choose(snapshot, goal, whole, order, progress)
    if may_walk and (noted or chosen.uses_graph):
        report = dataclasses.replace(calibrating.report(goal, order.queries), curves=report.curves)
    else:
        chosen = dataclasses.replace(chosen, uses_graph=False)
    misfit = 0.0
    if chosen.outliner is not None:
        tried = whole.vectors[rows.sample(snapshot, _ROWS_TRIED, np.random.default_rng(0))]
        misfit = chosen.outliner.misfit(chosen.outliner.derive(whole.space, tried))
    model = dataclasses.replace(chosen, order=order, fit=Fit(next_serial(snapshot), misfit))

    def derive(source: Snapshot, wanted: np.ndarray) -> np.ndarray:
        vectors = rows.fixed_width(source, rows.ITEMS).view(whole.space.dtype)
        return model.derive(whole.space, vectors[wanted])

    def hand_over(trial: Snapshot) -> None:
        if model.outlines is not None and len(model.outlines) == trial.manifest.rows:
            known_outlines(trial).append(model.outlines)

    is_built = model.outliner is not None
    stored = [] if snapshot.stored_segments.problem else snapshot.stored_segments.value.entries
    has_graphs = noted or any(entry.graphs for entry in stored)
    earlier = sound_tuning(snapshot, Model.load)
    was_built = (
        (earlier.outliner or earlier.approximation) if earlier else snapshot.manifest.tuning_id
    )
    return Fitted(
        report,
        model.to_fields(),
        derive if model.row_bytes else None,
        same_tables=not (is_built or was_built or has_graphs),
        in_place=not model.row_bytes,
        hand_over=hand_over,
        has_summary=is_built or report.method == "graph",
    )


def _choose(
    snapshot: Snapshot, goal: Goal, whole: Scanner, order: Order, progress: bool
) -> _Chosen:
    is_named = order.method != "auto"
    if order.method == "scan":
        return _nothing(goal, "A scan was asked for.")
    if goal.rows < (2 if is_named else FEWEST_ROWS_TUNED):
        return _nothing(goal, f"{goal.rows:,} vectors are too few to gain from tables, so far.")
    if order.method == "bounds":
        goal = goal._replace(recall=1.0)

    with progress_bar(progress, "trying methods", 2 + len(methods.BY_NAME)) as advance:
        experiment = Experiment(snapshot, whole, goal, order)
        advance(1)
        experiment.draw_samples()
        advance(1)
        if not experiment.ordinary:
            reason = "No sample query has a neighbour, so nothing could be measured."
            return _exact_only(experiment, reason)
        if goal.recall == 1:
            return _exact_only(experiment, "")
        entrants: list[_Entrant] = []
        ceiling = math.inf if is_named else _DOUBT_BESIDE_EXACT * experiment.exact_cost
        for name, method in methods.BY_NAME.items():
            is_suited = experiment.space.metric in method.metrics and method.is_promising(
                experiment
            )
            design = None
            if name == order.method or (is_suited and not is_named):
                design = method.design(experiment, ceiling)
            if design is not None:
                entrants.append(_enter(experiment, design, ceiling))
                ceiling = min(ceiling, _DOUBT_BESIDE_RIVAL * entrants[-1].cost)
            advance(1)

    curves = tuple(map(_plotted, entrants))
    winner = min(entrants, key=lambda entrant: entrant.seconds, default=None)
    if winner is not None and (is_named or _beats_exact_search(experiment, winner)):
        return _approximate(experiment, winner, curves)
    reason = (
        f"No method assured a recall of {goal.recall:g} in less time than exact search, "
        f"on {experiment.ordinary:,} sample queries with neighbours."
    )
    return _exact_only(experiment, reason + _advice_on_queries(experiment), curves)


def _enter(experiment: Experiment, design: Design, ceiling: float) -> _Entrant:
    goal, measured = experiment.goal, _measure(experiment, design, ceiling)
    schedule = Schedule.fit(measured, goal.recall)
    limits = schedule.limits_at(goal.recall)
    if limits is None:
        return _Entrant(design, measured, schedule, None)
    plan = Plan(experiment.request, watched_rank(goal), design.efforts[: len(limits)], limits)

    def search(queries: np.ndarray, floors: np.ndarray) -> Answers:
        return design.prober.search(queries, plan, 1, floors)

    found = search(
        experiment.queries[: experiment.ordinary], experiment.floors[: experiment.ordinary]
    )
    recall = float(recalls(experiment.ordinary_truth, found).mean())
    cost = float(measured.of(measured.left_out == 0).replay(limits)[1].mean())
    return _Entrant(design, measured, schedule, plan, recall, cost, experiment.seconds(search))


def _measure(experiment: Experiment, design: Design, ceiling: float) -> Measurements:
    """Try growing efforts on the samples. A sample with its whole answer is not tried again."""
    count, aim = len(experiment.queries), experiment.goal.recall
    found, recall, costs = [np.full(count, np.inf)], [np.zeros(count)], []
    furthest = np.argsort(experiment.reach)[-_FURTHEST_SAMPLES:]
    enough = 1 - _SPARE_MISSES * (1 - aim)
    average_cost = math.inf
    for effort in design.efforts:
        found.append(found[-1].copy())
        recall.append(recall[-1].copy())
        short = np.flatnonzero(recall[-1] < 1)
        found[-1][short], recall[-1][short], cost = experiment.attempt(design.prober, effort, short)
        costs.append(cost)
        if recall[-1][: experiment.ordinary].mean() >= aim:
            average_cost = min(average_cost, cost)
        most = max(experiment.exact_cost, min(_BEYOND_AVERAGE * average_cost, ceiling))
        if cost > (ceiling if average_cost == math.inf else most):
            break
        if min(recall[-1].mean(), recall[-1][furthest].mean()) >= enough:
            break
    return Measurements(
        *(experiment.left_out, experiment.reach, np.array(found[1:]), np.array(recall[1:])),
        *(np.array(costs), experiment.exact_cost, design.method.resumes),
    )


def _beats_exact_search(experiment: Experiment, entrant: _Entrant) -> bool:
    plan, prober = entrant.plan, entrant.design.prober
    if plan is None:
        return False
    exact = experiment.by_bounds
    if entrant.seconds < _WORTH_IT_IN_A_BATCH * experiment.seconds(exact):
        return _is_large(experiment) or entrant.cost < experiment.exact_cost
    alone = experiment.seconds(lambda some, floors: prober.search(some, plan, 1, floors), True)
    return _is_large(experiment) and alone < _WORTH_IT_ALONE * experiment.seconds(exact, True)


def _is_large(experiment: Experiment) -> bool:
    return experiment.goal.rows * experiment.space.dim >= FEWEST_VALUES


def _advice_on_queries(experiment: Experiment) -> str:
    """More queries help only where there are too few to assure the recall even with no miss."""
    needed = fewest_queries(experiment.goal.recall)
    if experiment.drawn or experiment.ordinary >= needed:
        return ""
    return f" That recall takes at least {needed:,}, so tune with more queries."


def _nothing(goal: Goal, reason: str, curves: tuple[Curve, ...] = ()) -> _Chosen:
    message = f"{reason} Nothing was built, and searches are exact.".lstrip()
    return TuneReport("scan", message, curves=curves), Model(goal)


def _exact_only(experiment: Experiment, reason: str, curves: tuple[Curve, ...] = ()) -> _Chosen:
    is_named = experiment.order.method == "bounds"
    if not is_named and not _is_large(experiment):
        return _nothing(
            experiment.goal, reason or "A scan of so few values is as fast as any table.", curves
        )
    model = Model(
        experiment.goal._replace(recall=1.0), experiment.outliner, outlines=experiment.outlines
    )
    message, times = f"{reason} Built bounds, and searches are exact.".lstrip(), []
    if experiment.ordinary:
        unhelpful = f"{reason} Bounds rule out too few of these vectors."
        if not is_named and experiment.are_bounds_futile:
            return _nothing(model.goal, unhelpful, curves)
        times = experiment.least_seconds(experiment.by_scan, experiment.by_bounds)
        if not is_named:
            model = dataclasses.replace(model, bounds_batches=times[1] < times[0])
            if not model.bounds_batches and _is_scan_quicker_alone(experiment):
                return _nothing(model.goal, unhelpful, curves)
    report = TuneReport("bounds", message, model.outliner_parameters, 1.0, *times, curves=curves)  # type: ignore[arg-type,misc]
    return report, model


def _is_scan_quicker_alone(experiment: Experiment) -> bool:
    scan, bounds = experiment.least_seconds(experiment.by_scan, experiment.by_bounds, is_alone=True)
    return scan < bounds


def _approximate(experiment: Experiment, winner: _Entrant, curves: tuple[Curve, ...]) -> _Chosen:
    goal, method = experiment.goal, winner.design.method
    efforts = winner.design.efforts[: len(winner.measured.cost)]
    approximation = Approximation(method, efforts, winner.schedule, len(experiment.vectors))
    is_slow = method.name == "cells" and _COST_WORTH_A_GRAPH < winner.cost < math.inf
    model = Model(
        goal, experiment.outliner, approximation, uses_graph=is_slow, outlines=experiment.outlines
    )
    sample = f"{experiment.ordinary:,} {'stored vectors' if experiment.drawn else 'given queries'}"
    before, after = experiment.seconds(experiment.by_scan), winner.seconds
    message = f"Built {method.name} for a recall of up to {goal.recall:g}, measured on {sample}."
    if winner.plan is None:
        after = before
        message = (
            f"Built {method.name}, but on {sample} it assures no recall of {goal.recall:g}, so "
            f"such searches are exact.{_advice_on_queries(experiment)}"
        )
    elif after >= before:
        message += " In batches the exact scan is faster."
    parameters = model.outliner_parameters | method.parameters(winner.usual_effort)
    report = TuneReport(
        method.name, message, parameters, winner.recall, before, after, curves=curves
    )
    return report, model


def _plotted(entrant: _Entrant) -> Curve:
    measured, method = entrant.measured, entrant.design.method
    recall = measured.recall[:, measured.left_out == 0].mean(axis=1)
    return Curve(
        method.title,
        method.effort_label,
        "recall",
        tuple(effort.probes for effort in entrant.design.efforts[: len(recall)]),
        tuple(recall.tolist()),
        log_x=True,
        chosen=entrant.plan and (entrant.usual_effort.probes, entrant.recall),
    )
