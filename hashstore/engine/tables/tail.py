"""Tables in memory over the rows that no segment has yet. Later snapshots build on them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import MAX_SEGMENT_ROWS


@dataclass(frozen=True, eq=False, slots=True)
class Run:
    """A table over the positions from `start` to `stop`."""

    start: int
    stop: int
    table: Any


def tail_runs(
    snapshot: Snapshot,
    name: Hashable,
    start: int,
    stop: int,
    build: Callable[[int, int], Any],
    most_left_out: int = 0,
) -> tuple[Run, ...]:
    """Consecutive runs from `start` on, which leave out at most so many positions before `stop`.

    A new run absorbs the latest ones that are no larger, so they stay few. All the rows of a long
    transaction are in the tail, and it would otherwise take quadratic time.
    """
    runs, covered = [], start
    for run in snapshot.tail_tables.get(name, ()):
        if run.start == covered and run.stop <= stop:
            runs.append(run)
            covered = run.stop
    while stop - covered > most_left_out:
        end = min(stop, covered + MAX_SEGMENT_ROWS)
        while runs and covered - runs[-1].start <= end - covered <= MAX_SEGMENT_ROWS // 2:
            covered = runs.pop().start
        runs.append(Run(covered, end, build(covered, end)))
        covered = end
    snapshot.tail_tables[name] = found = tuple(runs)
    return found
