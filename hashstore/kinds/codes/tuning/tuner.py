"""Tunes a code index: first its exact search, then an approximate one if the recall is below 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.engine.graphs import calibrating
from hashstore.engine.graphs import items as graphs
from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import rows
from hashstore.engine.tuning.fitting import Fitted, Goal, sound_tuning
from hashstore.engine.upkeep import merge_policy
from hashstore.errors import InputError
from hashstore.kernels.hamming.structs import SCAN
from hashstore.kinds.codes.hashing import unpacked, varying_bits
from hashstore.kinds.codes.layout import UNTUNED, Tuning, slab_rows_of
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import Searcher
from hashstore.kinds.codes.tuning.assignment import BitStatistics
from hashstore.kinds.codes.tuning.early_stop import tune_stopping
from hashstore.kinds.codes.tuning.exact import tune_exact
from hashstore.kinds.codes.tuning.scan_only import radius_cost, tables_pay
from hashstore.kinds.codes.tuning.subsets import tune_subsets
from hashstore.kinds.codes.tuning.trial import Trial
from hashstore.reports import TuneReport
from hashstore.storage.snapshot import Snapshot

_SAMPLE_ROWS, _SAMPLE_BITS = 1 << 16, 1 << 26
_MOST_KEPT = 4000  # Queries, for calibrating graphs.


class Options(NamedTuple):
    metric: Metric
    queries: np.ndarray | None
    method: str
    seed: int
    progress: bool
    may_drop_tables: bool

    def require_possible(self, goal: Goal) -> None:
        has_radius = goal.radius != np.inf
        if has_radius and goal.radius > (bits := self.metric.bits):
            raise InputError(f"radius must be at most the {bits} bits, not {goal.radius:g}")
        if self.method == "varlen" and not (has_radius and goal.recall < 1):
            raise InputError("method='varlen' needs a radius, and a recall below 1")
        if self.method == "graph":
            graphs.require_possible(goal)
        if self.queries is not None and not len(self.queries):
            raise InputError("queries is empty; give some, or leave it out to use stored codes")


def fit(snapshot: Snapshot, goal: Goal, codes: np.ndarray, options: Options) -> Fitted:
    if not options.metric.suits_tables:
        message = "A Tanimoto index has nothing to tune. Every search stays exact, at any recall."
        return Fitted(TuneReport("scan", message))
    if options.method == "scan":
        return Fitted(TuneReport("scan", "Any tuning was dropped; every search is exact."))
    is_far = goal.radius > options.metric.bits // 8 or options.method == "graph"
    if (
        graphs.as_noted(snapshot)
        and options.method in ("auto", "graph")
        and graphs.can_serve(goal)
        and is_far
    ):
        queries = options.queries
        if queries is not None:
            queries = queries[
                np.random.default_rng(options.seed).permutation(len(queries))[:_MOST_KEPT]
            ]
        return Fitted(calibrating.report(goal, queries), Tuning(queries=queries).model())
    if goal.rows < merge_policy.SHORTEST_SEGMENT:
        message = (
            f"Too little data to tune on: {goal.rows:,} codes, where tables begin to help at "
            f"{merge_policy.SHORTEST_SEGMENT:,}. Nothing was built, and every search is exact."
        )
        return Fitted(TuneReport("scan", message))

    rng = np.random.default_rng(options.seed)
    drawn = rows.sample(snapshot, min(_SAMPLE_ROWS, _SAMPLE_BITS // options.metric.bits), rng)
    sample = unpacked(codes[np.sort(drawn)])
    trial = Trial(snapshot, codes, options.metric, goal, options.queries, rng)
    approximation = None
    with progress_bar(options.progress, "tuning", 1 + 0.5 * (goal.recall < 1)) as advance:
        exact, before = tune_exact(trial, BitStatistics(sample), options.seed, advance)
        (after,) = trial.seconds((exact.searcher, trial.plan))
        by_subsets = goal.radius != np.inf and options.method != "mih"
        forced = options.method != "auto"
        if goal.recall < 1 and by_subsets:
            varying = varying_bits(sample)
            approximation = tune_subsets(trial, exact.tuning, exact.searcher, varying, rng, forced)
        elif goal.recall < 1:
            approximation = tune_stopping(trial, exact.tuning, exact.searcher, forced)

    if (
        approximation is None
        and options.may_drop_tables
        and options.metric.stores_planes
        and not tables_pay(trial, exact.searcher)
    ):
        report = _scanning_report(trial, exact.searcher, len(codes), before)
        return _fitted(snapshot, report, Tuning(costs=exact.tuning.costs, scans_only=True), trial)

    parameters = {"substrings": exact.substrings, "bit_assignment": exact.assignment}
    if approximation is None:
        tuning = exact.tuning
        message = "The usual substrings are the fastest, and were kept."
        if not tuning.has_usual_tables:
            message = "The substrings were rebuilt for this data."
        if goal.recall < 1:
            loser = "No set of keys" if by_subsets else "No early stop"
            message += f" {loser} beats exact search at recall {goal.recall:g}, so none was built."
        report = TuneReport("mih", f"{message} Answers are exact.", parameters, 1.0, before, after)
    else:
        tuning = approximation.tuning
        done = (
            f"Built {len(tuning.subsets)} variable-length keys"
            if by_subsets
            else "Measured where to stop"
        )
        if approximation.parameters.get("queries_with_neighbours") == 0:
            done += ". No sample query has a neighbour, so the recall below is the model's"
        report = TuneReport(
            "varlen" if by_subsets else "mih",
            f"{done}. Pass recall={goal.recall:g}, or less, to search faster.",
            parameters | approximation.parameters,
            approximation.recall,
            before,
            approximation.seconds,
            curves=approximation.curves,
        )
    return _fitted(snapshot, report, tuning, trial)


def _scanning_report(trial: Trial, searcher: Searcher, rows: int, before: float) -> TuneReport:
    cost = radius_cost(trial, searcher, rows)
    (after,) = trial.seconds((searcher, trial.plan.by(SCAN)))
    message = (
        f"Tables do not speed up the search for the {trial.goal.k} nearest, so they were dropped. "
        f"Answers are exact. A radius search now scans too, in {cost.scanning * 1e6:,.0f} us, "
        f"where tables took {cost.with_tables * 1e6:,.0f} us at radius {cost.radius}; "
        "tune(radius=...) builds them again."
    )
    parameters = {"substrings": 0, "bit_assignment": "none", "radius_seconds": cost.scanning}
    return TuneReport("scan", message, parameters, 1.0, before, after)


def _fitted(snapshot: Snapshot, report: TuneReport, tuning: Tuning, trial: Trial) -> Fitted:
    earlier = sound_tuning(snapshot, Tuning.from_model) if snapshot.manifest.tuning_id else UNTUNED
    usual = earlier is not None and earlier.has_usual_tables and tuning.has_usual_tables
    # The trial measured one segment, with bit planes if the width has them. The stored tables are
    # kept only if they are like that, since otherwise the measurements would not hold for them.
    segments = snapshot.stored_segments
    entries = [] if segments.problem else segments.value.entries
    as_tried = len(entries) == 1 and (
        slab_rows_of(entries[0].layout) > 0 or not trial.metric.stores_planes
    )
    return Fitted(report, tuning.model(), same_tables=usual and as_tried)
