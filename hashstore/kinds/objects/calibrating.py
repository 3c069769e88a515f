"""Measures how many calls a search needs at each reach, once its tables are chosen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hashstore.engine.search.request import Answers
from hashstore.engine.tuning.calibration import (
    Measurements,
    Schedule,
    far_recalls,
    left_out_counts,
    watched_rank,
)
from hashstore.engine.tuning.fitting import recalls
from hashstore.kinds.objects.descent import Ladder
from hashstore.kinds.objects.hierarchy import Strategy
from hashstore.kinds.objects.trials import Bench, OutOfCalls, Point, Trial

_LEFT_OUT_TRIALS = 150
# Prediction is tried on a few trials, up to a few times the calls at which it starts. It takes
# time, so it must add this much to their recall, averaged over the rungs.
_PILOT_TRIALS, _PILOT_GROWTH, _WORTH_PREDICTING = 150, 8, 0.015
_CALLS_GROWTH = 1.3
# The size of the first rung's rounds, as a share of the size that would serve the average query.
_FIRST_SHARE = 0.3
# Ranking every row is slow, so it starts only once the calls have taken a similar time.
_FEWEST_UNHASHED_CALLS, _ROWS_PER_UNHASHED_CALL = 40, 2500
# Stored objects that stand in for queries tend to be easier than real ones, since they come from
# the same sources as their neighbours. So each rung is credited only with the results of the rung
# this many below it.
_STAND_IN_RUNGS = 2


class Calibration(NamedTuple):
    """`points` describe the whole search at growing recalls. The last is the goal's."""

    ladder: Ladder
    schedule: Schedule
    points: list[Point]


def calibrate(
    bench: Bench, trials: list[Trial], strategy: Strategy, average: Point, stand_ins: bool
) -> Calibration | None:
    """The ladder and its limits, or None if no limits assure the goal.

    `average` is a first rung that would assure the goal for the average query.
    """
    goal = bench.goal
    ladder = _ladder(max(round(_FIRST_SHARE * average.round_size), 2), goal.rows, bench.axes)
    filtered = (
        trial.without_nearest(count)
        for count in left_out_counts(goal.rows)
        for trial in trials[:_LEFT_OUT_TRIALS]
    )
    tried = trials + [trial for trial in filtered if len(trial.truth.rows)]
    if not _prediction_helps(bench, tried, strategy, ladder):
        ladder = ladder._replace(axes=None)
    measured = trusted = _measure(bench, tried, strategy, ladder)
    if stand_ins:
        below = (np.arange(len(measured.cost)) - _STAND_IN_RUNGS).clip(0)
        trusted = measured._replace(found=measured.found[below], recall=measured.recall[below])
    schedule = Schedule.fit(trusted, goal.recall)
    limits = schedule.limits_at(goal.recall)
    if limits is None:
        return None
    ordinary, points = measured.of(measured.left_out == 0), []
    for lower, assured in zip(schedule.limits[0], schedule.assured[0].tolist(), strict=True):
        recall, calls = ordinary.replay(lower)
        points.append(Point(ladder.round_size, float(calls.mean()), float(recall.mean()), assured))
        if assured >= goal.recall:
            break
    # A replay knows only each rung's mean calls, so the goal's own point is run in full.
    try:
        recall_found, calls_made = _run(bench, trials, strategy, ladder, limits, may_call=True)
    except OutOfCalls:
        recall_found, calls_made = _run(bench, trials, strategy, ladder, limits, may_call=False)
    points[-1] = points[-1]._replace(recall=recall_found, calls=calls_made)
    return Calibration(ladder, schedule, points)


def _ladder(round_size: int, rows: int, axes: np.ndarray) -> Ladder:
    calls = [round_size + 2]
    while calls[-1] < rows / 4:
        calls.append(max(math.ceil(calls[-1] * _CALLS_GROWTH), calls[-1] + 2))
    return Ladder(
        round_size, calls, max(_FEWEST_UNHASHED_CALLS, rows // _ROWS_PER_UNHASHED_CALL), axes
    )


def _prediction_helps(
    bench: Bench, trials: list[Trial], strategy: Strategy, ladder: Ladder
) -> bool:
    """Prediction helps with smooth distances. With edit distance, say, the bits rank better."""
    pilot = trials[:: max(len(trials) // _PILOT_TRIALS, 1)]
    calls = [calls for calls in ladder.calls if calls <= _PILOT_GROWTH * ladder.unhashed_from]
    with_it, without = (
        _measure(bench, pilot, strategy, ladder._replace(calls=calls, axes=axes)).recall.mean()
        for axes in (ladder.axes, None)
    )
    return bool(with_it > without + _WORTH_PREDICTING)


def _measure(bench: Bench, trials: list[Trial], strategy: Strategy, ladder: Ladder) -> Measurements:
    """Run each trial up the ladder until it has its true answer, on remembered distances."""
    rank, rungs = watched_rank(bench.goal), 1 + len(ladder.calls)
    found, calls = np.empty((2, rungs, len(trials)))
    answers: list[list[Answers]] = []
    for number, trial in enumerate(trials):
        descent = trial.descent(strategy, may_call=False)
        answers.append([])
        for rung, _ in enumerate(descent.rungs(ladder)):
            answers[-1].append(descent.nearest.answers("dbh", 0, 0, 0))
            found[rung:, number] = descent.nearest.distance_at(rank)
            calls[rung:, number] = descent.calls
            if np.array_equal(descent.nearest.distances, trial.truth.distances):
                break
    truth = Answers.joined([trial.truth.answers("scan", 0, 0, 0) for trial in trials])
    recall = np.ones((rungs, len(trials)))
    for rung in range(max(map(len, answers))):
        so_far = Answers.joined([climbed[min(rung, len(climbed) - 1)] for climbed in answers])
        # The tuning also serves a smaller k, where ties with the k-th are no help.
        of_nearest = recalls(truth.first(1), so_far.first(1))
        recall[rung] = min(far_recalls(truth, so_far), of_nearest, key=np.mean)
    return Measurements(
        np.array([trial.left_out for trial in trials]),
        np.array([trial.truth.distance_at(rank) for trial in trials]),
        found,
        recall,
        len(bench.pivot_rows) + np.maximum(calls[0].mean(), [0, *ladder.calls]),
        bench.goal.rows - ladder.calls[-1],
        resumes=True,
    )


def _run(
    bench: Bench,
    trials: list[Trial],
    strategy: Strategy,
    ladder: Ladder,
    limits: np.ndarray,
    may_call: bool,
) -> tuple[float, float]:
    """The mean recall and calls of the search as it will run."""
    rank, truths, answers, calls = watched_rank(bench.goal), [], [], 0
    for trial in trials:
        descent = trial.descent(strategy, may_call)
        climbed = zip(limits.tolist(), descent.rungs(ladder), strict=False)
        stopped = any(descent.nearest.distance_at(rank) <= limit for limit, _ in climbed)
        truths.append(trial.truth.answers("scan", 0, 0, 0))
        answers.append(descent.nearest.answers("dbh", 0, 0, 0) if stopped else truths[-1])
        calls += len(bench.pivot_rows) + descent.calls if stopped else len(bench.live)
    recall = recalls(Answers.joined(truths), Answers.joined(answers)).mean()
    return float(recall), calls / len(trials)
