"""What a tuning of an object index stores, and what is computed from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import codec, rows
from hashstore.engine.search.request import Request
from hashstore.engine.tables.building import SegmentPlan, TableSource, hashed_bucket_bits
from hashstore.engine.tuning.calibration import Schedule, first_rung, watched_rank
from hashstore.engine.tuning.fitting import Goal
from hashstore.kinds.objects.descent import Ladder
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.family import Family, derived_words, narrowed, pivot_distances
from hashstore.kinds.objects.hierarchy import Level
from hashstore.kinds.objects.samples import Sample
from hashstore.kinds.objects.stored import name_of, row_of
from hashstore.memo import memoized_property
from hashstore.storage import tombstones
from hashstore.storage.snapshot import Snapshot, per_generation, per_snapshot, per_tuning

_PAGE_ROWS = 1 << 14
# Real queries tend to be further from their neighbours than stored objects are.
_FORMAT_1_HEADROOM = 1.5


@dataclass(frozen=True, eq=False)
class Pivots:
    """The objects that every query is compared with, and the serials of their rows.

    They are copies, so they still serve after their rows are deleted.
    """

    encoded: list[bytes]
    serials: list[int]

    def __len__(self) -> int:
        return len(self.encoded)

    @memoized_property
    def objects(self) -> list[Any]:
        return list(map(codec.decode, self.encoded))

    def live(self, snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
        """The positions and rows of the undeleted pivots. The snapshot must have this tuning."""
        return _live_pivots(snapshot, self)

    def measure(
        self, snapshot: Snapshot, distance: Distance, query: Any, source: Callable[[], str]
    ) -> np.ndarray:
        """The distance from `query`, which `source()` names in errors, to each pivot."""

        def name(position: int) -> str:
            row = row_of(snapshot, self.serials[position])
            pivot = "a deleted pivot" if row < 0 else name_of(snapshot, row)
            return f"from {source()} to {pivot}"

        return distance.measure(query, self.objects, name)

    def measure_each(
        self,
        snapshot: Snapshot,
        distance: Distance,
        encoded: Sequence[bytes],
        source: Callable[[int], str],
    ) -> np.ndarray:
        """Each object's distances to the pivots, as they are stored.

        The object is passed to the function as the query. So it gets the same bits as a query like
        it, even if the function is not symmetric.
        """
        distances = np.empty((len(encoded), len(self)))
        for position, value in enumerate(map(codec.decode, encoded)):
            distances[position] = self.measure(snapshot, distance, value, partial(source, position))
        return narrowed(distances)


@per_snapshot()
def _live_pivots(snapshot: Snapshot, pivots: Pivots) -> tuple[np.ndarray, np.ndarray]:
    own_rows = _pivot_rows(snapshot, pivots)
    kept = np.flatnonzero(own_rows >= 0)
    kept = kept[~tombstones.are_dead(snapshot.tombstones.value, own_rows[kept])]
    return kept, own_rows[kept]


@per_generation()
def _pivot_rows(snapshot: Snapshot, pivots: Pivots) -> np.ndarray:
    return np.array([row_of(snapshot, serial) for serial in pivots.serials], np.int64)


@per_tuning()
def _format_1_schedule(snapshot: Snapshot, model: Model) -> Schedule:
    usual = model.usual_reach(snapshot)
    return Schedule.of_one_limit(model.assured, _FORMAT_1_HEADROOM * usual, usual)


@dataclass(frozen=True, eq=False)
class Model:
    """A tuning. Without `axes`, candidates are ranked on their bits alone.

    A format 1 tuning has no `schedule`. It has `round_sizes` instead, and `assured` gives the
    recall of each.
    """

    goal: Goal
    seed: int
    pivots: Pivots
    family: Family
    levels: list[Level]
    axes: np.ndarray | None
    samples: list[Sample]
    ladder: Ladder
    schedule: Schedule | None
    round_sizes: Sequence[int] = ()
    assured: Any = ()

    @staticmethod
    def load(goal: Goal, fields: dict[str, Any]) -> Model:
        return Model(
            goal,
            fields["seed"],
            Pivots(fields["pivots"], fields["serials"]),
            Family(fields["pairs"], fields["intervals"]),
            [Level(*level) for level in fields["levels"]],
            fields["axes"],
            fields["samples"],
            Ladder(*fields.get("ladder", [0])),
            Schedule(*fields["schedule"]) if "schedule" in fields else None,
            fields.get("efforts", ()),
            fields.get("assured", ()),
        )

    def to_fields(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "pivots": self.pivots.encoded,
            "serials": self.pivots.serials,
            "pairs": self.family.pairs,
            "intervals": self.family.intervals,
            "levels": [list(level) for level in self.levels],
            "axes": self.axes,
            "samples": self.samples,
            "ladder": list(self.ladder),
            "schedule": list(self.schedule or ()),
        }

    def plan_search(self, request: Request, snapshot: Snapshot) -> tuple[Ladder, np.ndarray] | None:
        """The efforts and their limits, or None if the answer must be exact."""
        if not self.goal.covers(request, snapshot):
            return None
        if self.schedule is not None:
            limits = self.schedule.limits_for(request, snapshot)
            return None if limits is None else (self.ladder, limits)
        limits = _format_1_schedule(snapshot, self).limits_for(request, snapshot)
        return (
            None if limits is None else (Ladder(self.round_sizes[first_rung(limits)]), limits[-1:])
        )

    def usual_reach(self, snapshot: Snapshot) -> float:
        """The greatest reach that a format 1 tuning is likely to have been measured at.

        The pivots are a sample of the objects, and their distances to all others are stored.
        """
        rank, to_pivots = watched_rank(self.goal), pivot_distances(self.derived(snapshot))
        nearest = np.full((rank, len(self.pivots)), self.goal.radius)
        for start in range(0, len(to_pivots), _PAGE_ROWS):
            page = to_pivots[rows.live(snapshot, start, min(start + _PAGE_ROWS, len(to_pivots)))]
            others = np.where(page > 0, page, np.inf)[:, : len(self.pivots)]
            nearest = np.partition(np.vstack([nearest, others]), rank - 1, axis=0)[:rank]
        return max([float(nearest.max()), *(level.bound for level in self.levels[:-1])])

    def derived(self, snapshot: Snapshot) -> np.ndarray:
        words = snapshot.array(rows.DERIVED).bytes.view(np.uint64)
        return words.reshape(-1, derived_words(len(self.pivots)))

    def plan_segment(self, snapshot: Snapshot, start: int, stop: int) -> SegmentPlan:
        """The tables of each level in turn."""
        derived = self.derived(snapshot)[start:stop]
        snapshot.array(rows.DERIVED).verify(start * derived.strides[0], stop * derived.strides[0])

        def source(function: np.ndarray, hash_bits: int) -> TableSource:
            # A short hash has few values, and needs only enough buckets to keep them apart.
            bucket_bits = min(hashed_bucket_bits(len(derived)), hash_bits + 4)

            def postings(first: int, last: int) -> np.ndarray:
                filled = np.empty(last - first, np.int64)
                kernels.objects.dbh.fill_postings(
                    derived[first:last], function, bucket_bits, filled
                )
                return filled

            return TableSource(bucket_bits, postings)

        return SegmentPlan(
            None,
            [
                source(function, level.hash_bits)
                for level in self.levels
                for function in level.functions
            ],
        )
