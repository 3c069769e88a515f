"""Trades recall for speed in radius searches, with tables of subsets of the bits."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import NO_LIMIT, Answers
from hashstore.engine.tuning.fitting import Goal, recalls
from hashstore.kernels.hamming.structs import FORCED, VARLEN
from hashstore.kinds.codes.layout import Tuning
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.kinds.codes.tuning.approximation import (
    WORTH_THE_RECALL,
    Approximation,
    cost_curve,
    mean_cost,
    queries_needed,
)
from hashstore.kinds.codes.tuning.retrieval import retrieval_curve
from hashstore.kinds.codes.tuning.subset_design import SubsetDesign, design_subsets
from hashstore.kinds.codes.tuning.subset_lengths import choose_subset_lengths
from hashstore.kinds.codes.tuning.trial import Trial
from hashstore.reports import Curve

# The misses that the recall allows are split three ways. The subsets get a share, of which three
# are tried. A margin is held back, and the check words get the rest.
_SUBSETS_SHARES, _MARGIN = (0.92, 0.75, 0.55), 0.05
# If the measured recall falls short, the allowed misses are multiplied by this for another attempt.
_TIGHTENING, _ATTEMPTS = 0.6, 5
# A table costs space and slower appends as well as its lookup, so it is priced above that.
_TABLE_PRICE_IN_STEPS = 1.5
_VERIFIED_SHARE = 0.3
_HISTOGRAM_QUERIES, _HISTOGRAM_WORDS = 256, 1 << 18
# The rim is this outer share of the radius. Its neighbours are the hardest to find, and a filter
# may leave no others, so its recall is checked separately.
_RIM = 0.125
# The rim's recall counts as too low only if it is this many standard errors below the target.
_CLEARLY_SHORT = 2.0


class _Subsets(NamedTuple):
    tuning: Tuning
    searcher: Searcher
    plan: Plan  # Not forced, so it may choose to scan, as a real search may.
    modelled_recall: np.ndarray  # At the radius, by the number of subsets.

    @property
    def run(self) -> tuple[Searcher, Plan]:
        return self.searcher, self.plan


def tune_subsets(
    trial: Trial,
    exact: Tuning,
    searcher: Searcher,
    varying: np.ndarray,
    rng: np.random.Generator,
    forced: bool,
) -> Approximation | None:
    """Choose subsets that find a code at the radius with the goal's recall; None if none serve.

    Nearer codes are found more often. The model is exact if codes differ in random places, which
    real codes may not. So recall is also measured, for all neighbours and for the furthest alone.
    If it falls short, the subsets are chosen again for a higher recall.
    """
    radius, goal = trial.radius, trial.goal
    allowed_miss = 1 - goal.recall
    if radius >= len(varying):
        return None
    count = queries_needed(trial.goal.recall)
    truth = trial.answers(searcher, trial.plan, count)
    rim = _rim(trial, searcher, trial.plan, count)
    costs = searcher.costs
    weights = _distance_histogram(trial, len(varying), rng)
    weights *= costs.line / 16 + _VERIFIED_SHARE * costs.verify
    price = _TABLE_PRICE_IN_STEPS * costs.step + costs.lookup + costs.line

    def fastest(miss: float) -> _Subsets | None:
        best, tried = None, set()
        for share in _SUBSETS_SHARES:
            chosen = choose_subset_lengths(len(varying), radius, 1 - share * miss, weights, price)
            if chosen is None or chosen.lengths in tried:
                continue
            tried.add(chosen.lengths)
            # Shortest first, so that a lower recall can use fewer.
            design = design_subsets(
                varying, chosen.lengths[::-1], radius, (1 - _MARGIN) * miss, rng
            )
            subsets = _build_subsets(trial, exact, searcher, design, _MARGIN * miss, rng)
            if best is not None:
                held, new = trial.seconds(best.run, subsets.run)
                subsets = subsets if new < held else best
            best = subsets
        return best

    for strictness in _TIGHTENING ** np.arange(_ATTEMPTS):
        subsets = fastest(allowed_miss * strictness)
        if subsets is None:
            return None
        lengths = [len(own) for own, _, _ in subsets.tuning.subsets]
        plan = trial.plan.by(VARLEN, len(lengths))
        measured = recalls(truth, trial.answers(subsets.searcher, plan, count))
        at_rim = recalls(rim, _rim(trial, subsets.searcher, plan, count))
        if not _falls_short(measured, goal, 0) and not _falls_short(at_rim, goal, _CLEARLY_SHORT):
            break
    else:
        return None

    before, after = trial.seconds((searcher, trial.plan), subsets.run)
    if after > WORTH_THE_RECALL * before and not forced:
        return None
    retrieval = retrieval_curve(len(varying), lengths, min(3 * radius + 8, len(varying)))
    recall = float(measured.mean() if len(measured) else subsets.modelled_recall[-1])
    curves = (
        _recall_by_subsets(trial, subsets.searcher, truth, count, subsets.modelled_recall),
        Curve(
            "Retrieval curve",
            "Hamming distance",
            "chance of retrieval",
            tuple(range(len(retrieval))),
            tuple(retrieval.tolist()),
            chosen=(radius, float(retrieval[radius])),
        ),
    )
    parameters = {"key_lengths": lengths[::-1], "queries_with_neighbours": len(measured)}
    return Approximation(subsets.tuning, recall, after, parameters, curves)


def _rim(trial: Trial, searcher: Searcher, plan: Plan, count: int) -> Answers:
    found = trial.answers(searcher, plan, count, NO_LIMIT)
    return found.where(found.distances >= (1 - _RIM) * trial.radius)


def _falls_short(measured: np.ndarray, goal: Goal, standard_errors: float) -> bool:
    if not len(measured):
        return False
    error = math.sqrt(max(measured.var(), goal.recall * (1 - goal.recall) / 4) / len(measured))
    return measured.mean() + standard_errors * error < goal.recall


def _build_subsets(
    trial: Trial,
    exact: Tuning,
    searcher: Searcher,
    design: SubsetDesign,
    margin: float,
    rng: np.random.Generator,
) -> _Subsets:
    misses = design.misses + margin
    # Scaled so that all the subsets, at the radius, promise just what was asked.
    misses *= (1 - trial.goal.recall) / misses[-1, -1] * (1 - 1e-9)
    tuning = dataclasses.replace(
        exact,
        subsets=design.subsets,
        mixers=rng.integers(1 << 31, size=len(design.subsets[-1][0])).tolist(),
        subset_recall=(1 - misses).clip(0),
    )
    plan = trial.plan.by(VARLEN, len(design.subsets))
    as_planned = plan.but(options=plan.options & ~FORCED)
    return _Subsets(tuning, trial.build(tuning, searcher), as_planned, 1 - design.misses[:, -1])


def _distance_histogram(trial: Trial, bits: int, rng: np.random.Generator) -> np.ndarray:
    """How many stored codes a query has at each distance up to `bits`."""
    rows, words = trial.codes.shape
    sample = trial.codes[
        np.sort(rng.choice(rows, min(rows, _HISTOGRAM_WORDS // words), replace=False))
    ]
    queries = trial.queries[:_HISTOGRAM_QUERIES]
    counts = np.zeros(64 * words + 1, np.int64)
    kernels.hamming.bit_statistics.count_distances(queries, sample, counts)
    return counts[: bits + 1] * (rows / len(sample) / len(queries))


def _recall_by_subsets(
    trial: Trial, searcher: Searcher, truth: Answers, count: int, retrieval_at_radius: np.ndarray
) -> Curve:
    """Recall as subsets are added one by one: measured, or modelled if no query has an answer."""
    points = []
    for subsets in range(1, len(retrieval_at_radius)):
        found = trial.answers(searcher, trial.plan.by(VARLEN, subsets), count)
        measured = recalls(truth, found)
        recall = measured.mean() if len(measured) else retrieval_at_radius[subsets]
        points.append((mean_cost(found), float(recall)))
    return cost_curve(points)
