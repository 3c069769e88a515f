"""`ObjectIndex`: any objects, under the user's own distance function."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Literal

from hashstore.engine.core import Engine
from hashstore.engine.search.request import checked_method
from hashstore.engine.tuning.fitting import Fitted, Goal, sound_tuning, tune
from hashstore.errors import InputError
from hashstore.index import Index
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.kind import ObjectKind
from hashstore.kinds.objects.model import Model
from hashstore.kinds.objects.stored import Objects
from hashstore.kinds.objects.tuner import Options, Tuner, no_tables
from hashstore.reports import TuneReport
from hashstore.storage.snapshot import Snapshot


class ObjectIndex(Index):
    """Objects under a distance function. Get one from `Store.objects`.

    An object may be anything that a payload may be.

    Example:
        >>> words = store.objects("words", lambda a, b: len(set(a) ^ set(b)))
        >>> _ = words.add_many(["listen", "quiet"], keys=["first", "second"])
        >>> words.search("silent", k=1).keys.tolist()
        ['first']
    """

    kind = "objects"
    _kind_class = ObjectKind
    _engine: Engine[ObjectKind]

    def __reduce__(self) -> tuple[Any, ...]:
        distance = self._engine.kind.distance
        if distance is None:
            return super().__reduce__()
        return _reopen, (self._store, self.name, *distance)

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Any] | None = None,
        method: Literal["auto", "scan", "dbh"] = "auto",
        seed: int = 0,
        progress: bool = False,
        pivots: int | None = None,
        levels: int | None = None,
        max_calls: int | None = None,
    ) -> TuneReport:
        """Build hash tables for approximate searches, while others read and write.

        With no recall, or where hashing does not beat the scan, any tables are dropped.

        Args:
            recall: The most that searches will ask for.
            radius: The largest radius that they will ask for.
            k: The most neighbours that they will ask for. It is 10 if there is no `radius`.
            queries: Real queries to measure on. By default, stored objects stand in.
            method: `"auto"` builds tables if they save 30% of a scan's calls, and `"dbh"` if they
                save any. `"scan"` drops them.
            seed: Fixes the samples and the hash functions.
            progress: Whether to show progress bars.
            pivots: How many stored objects every query is compared with. By default it is chosen.
            levels: The most levels of tables, by default 5. A query with close neighbours uses only
                the first few.
            max_calls: The most calls of the distance function; by default 600 for each object.

        Returns:
            What was built, and the recall and calls that were measured.

        Raises:
            InputError: An argument is out of range, or the index was opened without its function.
            BusyError: Another tuning or compaction of this index did not end in time.

        Example:
            >>> numbers = store.objects("numbers", lambda a, b: abs(a - b))
            >>> _ = numbers.add_many(np.random.default_rng(0).random(2000).tolist())
            >>> numbers.tune(recall=0.9, k=1).method
            'dbh'
        """
        kind, goal = self._engine.kind, Goal.parse(recall, k, radius)
        checked_method(method, kind.methods)
        options = Options.parse(queries, method, seed, progress, pivots, levels, max_calls)
        if method == "dbh" and goal.recall == 1:
            raise InputError("method='dbh' is approximate, so it needs a recall below 1")

        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            if method == "scan" or goal.recall == 1:
                return no_tables("Exact answers were asked for")
            kind.require_agreement(snapshot)
            earlier = sound_tuning(snapshot, Model.load)
            fitted = Tuner(Objects(snapshot, kind.function()), goal, options, earlier).fit()
            if fitted.model is not None:
                kind.agreed += Model.load(goal, fitted.model).samples
            return fitted

        return tune(self._files, kind, goal, fit, options.progress)


def with_distance(index: Index, distance: Callable[[Any, Any], Any], batched: bool) -> ObjectIndex:
    """Another handle on an index, which has its distance function."""
    kind = ObjectKind(index._files, Distance(distance, bool(batched)))
    kind.require_agreement(index._files.snapshot())
    return ObjectIndex(Engine(index._files, kind, index._engine.keeper), index._store)


def _reopen(store: Any, name: str, distance: Callable[[Any, Any], Any], batched: bool) -> Any:
    return with_distance(store[name], distance, batched)
