"""What tuning is for every kind: its goal, how it is stored, and how a recall is promised.

The papers' models choose parameters. The promise comes from measurement: recall on held-out
queries at each effort, less a margin for sampling error. `calibration` turns those measurements
into the effort that each query gets.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hashstore.engine.kind import Kind
from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import codec
from hashstore.engine.search.request import (
    DEFAULT_K,
    NO_LIMIT,
    Answers,
    Request,
    checked_radius,
    checked_recall,
    whole_number,
)
from hashstore.engine.upkeep.rewrite import Retuning, rewrite
from hashstore.engine.upkeep.segments import build_segment
from hashstore.errors import CorruptionError, FormatVersionError
from hashstore.interrupts import interruptible
from hashstore.reports import TuneReport
from hashstore.storage.draft import drafting
from hashstore.storage.files import IndexFiles
from hashstore.storage.seal import FORMAT
from hashstore.storage.snapshot import Part, Snapshot, per_tuning
from hashstore.storage.tables import MAX_SEGMENT_ROWS

T = TypeVar("T")

# Standard errors by which measured recall must clear a target.
_MARGIN = 1.5
# If filters leave less than this share of the live rows, a search is exact.
_SELECTIVE_SHARE = 0.5
# Among fewer rows, neighbours are further away: the k nearest among a share s of the rows are about
# as far as the k / s nearest among all. The margin covers shrinking to this share of the rows that
# were there at tuning. Below it, a search for the tuned k is exact.
_LEAST_SHARE = 0.9


class Goal(NamedTuple):
    """The searches that a tuning serves, with `k` and `radius` as in a `Request`."""

    recall: float
    k: int
    radius: float
    rows: int = 0  # The live rows when it was made.

    @classmethod
    def parse(cls, recall: Any, k: Any, radius: Any, least_radius: float = 0.0) -> Goal:
        if k is None:
            k = DEFAULT_K if radius is None else NO_LIMIT
        return cls(
            1.0 if recall is None else checked_recall(recall),
            min(whole_number(k, "k", 1), NO_LIMIT),
            math.inf if radius is None else checked_radius(radius, least_radius),
        )

    def request(self, method: str = "auto") -> Request:
        return Request(self.k, self.radius, self.recall, method)

    def covers(self, request: Request, snapshot: Snapshot) -> bool:
        """Whether tuning measured such a request. If not, the answer must be exact."""
        if request.recall > self.recall or request.k > self.k or request.radius > self.radius:
            return False
        live_rows = snapshot.manifest.rows - snapshot.manifest.dead_rows
        eligible = request.selection.eligible(live_rows)
        if self.k != NO_LIMIT and eligible * self.k < _LEAST_SHARE * self.rows * request.k:
            return False
        return request.recall < 1 and eligible >= _SELECTIVE_SHARE * live_rows


class Fitted(NamedTuple):
    """What a kind's tuner decided. A `model` of None means no tuning.

    The model is any value that the codec takes. `derive` is as in `Retuning`. With `same_tables`
    the model changes no table and no derived value, so nothing is rebuilt. With `in_place` rows
    have no derived values under it, so only their tables are rebuilt, and the index is not copied.
    `has_summary` is false for a model that only remembers what was asked for.
    """

    report: TuneReport
    model: dict[str, Any] | None = None
    derive: Callable[[Snapshot, np.ndarray], np.ndarray] | None = None
    same_tables: bool = False
    in_place: bool = False
    has_summary: bool = True
    # Hands what the fit has computed to the snapshot from which tables are then built in place.
    hand_over: Callable[[Snapshot], object] = id


Fit = Callable[[Snapshot, Goal], Fitted]


@interruptible
def tune(files: IndexFiles, kind: Kind, goal: Goal, fit: Fit, progress: bool) -> TuneReport:
    with files.maintaining():
        bytes_before = files.snapshot().size_on_disk()
        report = fit_and_install(files, kind, goal, fit, progress)
        bytes_after = files.snapshot().size_on_disk()
        return dataclasses.replace(report, bytes_before=bytes_before, bytes_after=bytes_after)


def fit_and_install(
    files: IndexFiles, kind: Kind, goal: Goal, fit: Fit, progress: bool = False
) -> TuneReport:
    """Fit a model to the latest snapshot, and install it. Needs the maintenance lock."""
    snapshot = files.snapshot()
    manifest, encoded = snapshot.manifest, None
    goal = goal._replace(rows=manifest.rows - manifest.dead_rows)
    fitted = fit(snapshot, goal)
    if fitted.model is not None:
        summary = {"method": fitted.report.method} | _stated(goal) | fitted.report.parameters
        fields = {"goal": list(goal), "summary": summary if fitted.has_summary else None}
        encoded = codec.encode(fields | {"model": fitted.model})
    is_plain = False
    with contextlib.suppress(CorruptionError, FormatVersionError):
        is_plain = not kind.derived_bytes(snapshot)
    in_place = fitted.in_place and is_plain and manifest.rows <= MAX_SEGMENT_ROWS
    if fitted.same_tables or (in_place and not manifest.rows):
        with files.exclusive() as current, drafting(current) as draft:
            draft.set_tuning(encoded)
            draft.manifest.upgrade(3 if fitted.in_place else 1)
            draft.checkpoint()
    elif in_place:
        planned = dataclasses.replace(manifest, tuning_id=secrets.token_hex(8), format=FORMAT)
        trial = dataclasses.replace(snapshot, manifest=planned, tuning=Part(lambda: encoded))
        fitted.hand_over(trial)
        with progress_bar(progress, "building tables", 1) as advance:
            build_segment(trial, 0, manifest.rows, kind, files.exclusive, advance)
    elif encoded is not None or manifest.tuning_id:
        rewrite(files, kind, Retuning(encoded, fitted.derive), progress)
    return fitted.report


def _stated(goal: Goal) -> dict[str, Any]:
    unstated = {"recall": 1.0, "k": NO_LIMIT, "radius": math.inf}
    return {name: getattr(goal, name) for name in unstated if getattr(goal, name) != unstated[name]}


@per_tuning()
def stored_tuning(snapshot: Snapshot, build: Callable[[Goal, dict[str, Any]], T]) -> T | None:
    """`build(goal, model)` of the snapshot's tuning."""
    fields = codec.decode(snapshot.tuning.value or b"")
    return fields and build(Goal(*fields["goal"]), fields["model"])


def sound_tuning(snapshot: Snapshot, build: Callable[[Goal, dict[str, Any]], T]) -> T | None:
    """As `stored_tuning`, but None for a damaged or newer one, which only a tuner can replace."""
    with contextlib.suppress(CorruptionError, FormatVersionError):
        return stored_tuning(snapshot, build)
    return None


def recalls(truth: Answers, found: Answers) -> np.ndarray:
    """The recall of each query that has a true answer. A tie with the k-th counts."""
    answered = truth.counts > 0
    furthest = np.zeros(len(truth.counts), truth.distances.dtype)
    furthest[answered] = truth.distances[truth.counts.cumsum()[answered] - 1]
    queries = found.queries
    good = np.bincount(queries[found.distances <= furthest[queries]], minlength=len(furthest))
    return np.minimum(good[answered] / truth.counts[answered], 1.0)


def assured_recall(per_query: np.ndarray) -> np.ndarray:
    """The mean over the last axis, less its margin: what may be promised for fresh queries.

    One query with a recall of 0 is added. Otherwise a small sample that happened to miss nothing
    would promise a recall of 1.
    """
    padded = np.concatenate([per_query, np.zeros((*per_query.shape[:-1], 1))], axis=-1)
    error = padded.std(axis=-1) / math.sqrt(padded.shape[-1])
    return np.maximum(padded.mean(axis=-1) - _MARGIN * error, 0.0)


def fewest_queries(recall: float) -> int:
    """The fewest sample queries that could assure a recall below 1, if none missed anything.

    If a tuning falls short with fewer queries than this, their number alone explains it.
    """
    count = max(int((1 + _MARGIN) / (1 - recall)) - 4, 1)
    while (count - _MARGIN * math.sqrt(count / (count + 1))) / (count + 1) < recall:
        count += 1
    return count


def least_effort(assured: np.ndarray, recall: float) -> int | None:
    """The first of some growing efforts that assures a recall, or None."""
    enough = np.flatnonzero(np.asarray(assured) >= recall)
    return int(enough[0]) if len(enough) else None
