"""Fits distance-based hashing to an index, within a budget of calls."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import rows
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.search.request import NO_LIMIT, whole_number
from hashstore.engine.tuning.fitting import Fitted, Goal, fewest_queries
from hashstore.errors import InputError
from hashstore.kinds.objects import pivoting, samples, stored
from hashstore.kinds.objects.calibrating import calibrate
from hashstore.kinds.objects.family import draw_family
from hashstore.kinds.objects.hierarchy import MAX_LEVELS, Strategy, choose_levels
from hashstore.kinds.objects.model import Model
from hashstore.kinds.objects.stored import Objects
from hashstore.kinds.objects.trials import (
    Bench,
    Budget,
    Point,
    Trial,
    assures,
    make_trials,
    recall_ceiling,
    statistics_of,
    sweep,
)
from hashstore.kinds.objects.whitening import fit_axes
from hashstore.reports import Curve, TuneReport
from hashstore.storage.snapshot import Snapshot

CALLS_PER_OBJECT = 600
MAX_PIVOTS = 1000
_USUAL_LEVELS = 5
_MOST_QUERIES = 5000
_FEWEST_OBJECTS = 50
_FITTING_SAMPLE = 2000
# A trial remembers only some of its distances, and must call again for the others. This share of
# the budget that the pivots leave is kept for those calls.
_RESERVE = 0.05
# Hashing is worth its tables only if it makes at most this share of a scan's calls.
_WORTHWHILE = 0.7
# The shares of the allowed misses that a level may cause, from narrow tables to wide.
_TABLE_MISSES = (1.0, 0.2, 0.02, 0.0)
# Wider tables and estimates take time, so each is kept only if it cuts the calls to this share.
_WORTH_ITS_TIME = 0.95


class Options(NamedTuple):
    """The arguments of `tune` beyond its goal, checked."""

    queries: list[Any] | None
    forced: bool
    seed: int
    progress: bool
    pivots: int | None
    levels: int
    max_calls: int | None

    @classmethod
    def parse(
        cls,
        queries: Any,
        method: str,
        seed: Any,
        progress: Any,
        pivots: Any,
        levels: Any,
        max_calls: Any,
    ) -> Options:
        return cls(
            None if queries is None else list(Feed(queries, "queries").take(NO_LIMIT)),
            method == "dbh",
            _between(seed, "seed", 0, (1 << 64) - 1),
            bool(progress),
            None if pivots is None else _between(pivots, "pivots", 2, MAX_PIVOTS),
            _USUAL_LEVELS if levels is None else _between(levels, "levels", 1, MAX_LEVELS),
            None if max_calls is None else whole_number(max_calls, "max_calls", 1),
        )


def _between(value: Any, name: str, least: int, most: int) -> int:
    if whole_number(value, name, least) > most:
        raise InputError(f"{name} must be an integer from {least} to {most}, not {value!r}")
    return int(value)


def no_tables(reason: str, calls: int = 0, curves: tuple[Curve, ...] = ()) -> Fitted:
    message = f"{reason}, so no tables were built and searches scan."
    return Fitted(TuneReport("scan", message, {"tuning_calls": calls}, curves=curves))


class Tuner:
    def __init__(
        self, objects: Objects, goal: Goal, options: Options, earlier: Model | None
    ) -> None:
        self._objects = objects
        self._snapshot = objects.snapshot
        self._goal = goal
        self._options = options
        self._earlier = earlier
        self._budget = Budget(options.max_calls or CALLS_PER_OBJECT * goal.rows)

    def fit(self) -> Fitted:
        goal, options, snapshot = self._goal, self._options, self._snapshot
        # Separate streams, so that keeping earlier pivots does not change the other choices.
        pivot_rng, rng = np.random.default_rng(options.seed).spawn(2)
        needed = fewest_queries(goal.recall)
        count = options.pivots or self._usual_pivots()
        if goal.rows < _FEWEST_OBJECTS:
            return no_tables(f"Hashing needs {_FEWEST_OBJECTS} objects, and there are {goal.rows}")
        if count + (0 if goal.k == NO_LIMIT else goal.k) > self._most_calls:
            return no_tables(
                f"With {count} pivots, {goal.rows:,} objects are too few for this goal"
            )
        if needed > _MOST_QUERIES:
            return no_tables(f"No sample of queries can assure a recall of {goal.recall}")
        if options.queries is None and goal.rows - count < needed:
            return no_tables(f"{goal.rows:,} objects are too few to assure that recall")
        if options.queries is not None and len(options.queries) < needed:
            raise InputError(
                f"assuring recall={goal.recall} takes at least {needed} sample queries, not "
                f"{len(options.queries)}; give some hundreds, or leave queries out"
            )

        choice = pivoting.choose(snapshot, count, self._earlier, options.seed, pivot_rng)
        if len(choice.rows) < 2:
            return no_tables("There are too few different objects to serve as pivots")
        live = rows.live(snapshot)
        fixed_calls = choice.new_pivots * len(live) + 1
        queries = self._sample_queries(choice.rows, fixed_calls, needed, rng)
        self._budget.spend(fixed_calls)
        checks = samples.measure_chain(self._objects.distance, choice.pivots.encoded[:2])
        distances = pivoting.measure_rows(self._objects, choice, self._earlier, options.progress)
        sample = distances[rows.sample(snapshot, _FITTING_SAMPLE, rng)]
        family = draw_family(distances[choice.rows], sample, rng)
        if family is None:
            return no_tables("The distance does not tell the pivots apart", self._budget.spent)
        derived = family.derived(distances)
        del distances

        bench = Bench(
            self._objects, goal, family, derived, live, choice.rows, self._budget, fit_axes(sample)
        )
        with progress_bar(options.progress, "finding true neighbours", len(queries)) as advance:
            trials = make_trials(bench, queries, needed, advance)
        if len(trials) < needed:
            return no_tables(
                f"Only {len(trials)} of {len(queries)} sample queries have a neighbour, and that "
                f"recall takes {needed}",
                self._budget.spent,
            )
        strategy, points = self._choose_strategy(trials, bench.axes, rng)
        calibration = None
        if assures(points, goal):
            calibration = calibrate(bench, trials, strategy, points[-1], options.queries is None)
        if calibration is None or calibration.points[-1].calls > self._most_calls:
            return no_tables(
                f"On {len(trials)} sample queries hashing did not assure a recall of {goal.recall} "
                f"in fewer than {self._most_calls:,.0f} calls a query and {self._budget.allowed:,} "
                "in all",
                self._budget.spent,
                _curves(points, chosen=False),
            )
        ladder, schedule, points = calibration
        model = Model(
            goal, options.seed, choice.pivots, family, *strategy, checks, ladder, schedule
        )
        return Fitted(
            self._report(model, points, len(trials)),
            model.to_fields(),
            lambda source, wanted: self._derive(model, derived, source, wanted),
        )

    @property
    def _most_calls(self) -> float:
        return self._goal.rows * (1 if self._options.forced else _WORTHWHILE)

    def _usual_pivots(self) -> int:
        """Every query pays for every pivot, so a small index gets fewer."""
        affordable = self._budget.allowed // (4 * max(self._goal.rows, 1))
        return max(min(round(0.6 * math.sqrt(self._goal.rows)), 100, affordable), 4)

    def _sample_queries(
        self, pivot_rows: np.ndarray, fixed_calls: int, needed: int, rng: np.random.Generator
    ) -> list[tuple[Any, int | None]]:
        """As many as the budget allows, each with its own row if it is a stored object."""
        each = self._goal.rows / (1 - _RESERVE)
        count = min(int((self._budget.left - fixed_calls) / each), _MOST_QUERIES)
        if count < needed:
            raise InputError(
                f"tuning {self._goal.rows:,} objects with {len(pivot_rows)} pivots for "
                f"recall={self._goal.recall} takes at least "
                f"{fixed_calls + math.ceil(needed * each) + 1:,} calls, and the budget is "
                f"{self._budget.allowed:,}; raise max_calls, or ask for a lower recall"
            )
        given = self._options.queries
        if given is not None:
            return [(given[i], None) for i in rng.permutation(len(given))[:count]]
        drawn = rows.sample(self._snapshot, count + len(pivot_rows), rng)
        drawn = drawn[~np.isin(drawn, pivot_rows)][:count]
        return list(zip(stored.decoded(self._snapshot, drawn), drawn.tolist(), strict=True))

    def _choose_strategy(
        self, trials: list[Trial], axes: np.ndarray, rng: np.random.Generator
    ) -> tuple[Strategy, list[Point]]:
        """Widen the tables, so that they miss fewer neighbours, for as long as that saves calls.

        It can save calls because the more the tables miss, the more of their candidates a search
        must call to keep its recall. If the last point does not assure the goal, nothing does.
        """
        goal, statistics = self._goal, statistics_of(trials)
        best: tuple[Strategy, list[Point]] = Strategy([], None), []
        most_calls = self._most_calls
        # Tables that only just serve stored objects lose too many neighbours of harder queries.
        stand_ins = self._options.queries is None
        shares = _TABLE_MISSES[1:] if stand_ins else _TABLE_MISSES
        with progress_bar(self._options.progress, "calibrating", len(shares)) as advance:
            for share in shares:
                miss = share * (1 - goal.recall)
                levels = choose_levels(statistics, self._options.levels, miss, rng)
                advance(1)
                if recall_ceiling(trials, levels) < goal.recall:
                    continue
                for strategy in (Strategy(levels, None), Strategy(levels, axes)):
                    points = sweep(trials, strategy, goal, most_calls)
                    if assures(points, goal):
                        best, most_calls = (strategy, points), _WORTH_ITS_TIME * points[-1].calls
                    elif not assures(best[1], goal):
                        best = strategy, points
                if best[0].levels is not levels:
                    break
        return best

    def _derive(
        self, model: Model, derived: np.ndarray, source: Snapshot, wanted: np.ndarray
    ) -> np.ndarray:
        """Only the rows added since tuning began need calls."""
        known, later = np.split(wanted, [wanted.searchsorted(len(derived))])
        distances = pivoting.measure_stored(source, self._objects.distance, model.pivots, later)
        return np.concatenate([derived[known], model.family.derived(distances)])

    def _report(self, model: Model, points: list[Point], queries: int) -> TuneReport:
        chosen = points[-1]
        message = (
            f"Hashing found {chosen.recall:.1%} of the true neighbours of {queries} sample queries "
            f"with {chosen.calls:,.0f} calls a query, where a scan makes {self._goal.rows:,}."
        )
        parameters = {
            "pivots": len(model.pivots),
            "levels": len(model.levels),
            "key_bits": [level.hash_bits for level in model.levels],
            "tables": [len(level.functions) for level in model.levels],
            "ranking": "bits" if model.axes is None else "bits and pivot distances",
            "calls_per_query": chosen.calls,
            "sample_queries": queries,
            "tuning_calls": self._budget.spent,
        }
        return TuneReport("dbh", message, parameters, chosen.recall, curves=_curves(points, True))


def _curves(points: list[Point], chosen: bool) -> tuple[Curve, ...]:
    if not points:
        return ()
    calls = tuple(point.calls for point in points)
    recalls = {
        "Recall on the sample queries": tuple(point.recall for point in points),
        "Recall assured for new queries": tuple(point.assured for point in points),
    }
    return tuple(
        Curve(
            title, "calls a query", "recall", calls, y, True, (calls[-1], y[-1]) if chosen else None
        )
        for title, y in recalls.items()
    )
