"""All that the engine knows of a kind of index."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tables.building import SegmentPlan
from hashstore.errors import InputError
from hashstore.storage.draft import Draft
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot, View

if TYPE_CHECKING:
    from hashstore.engine.filters.matching import Spans
    from hashstore.engine.filters.parsing import Filter
    from hashstore.engine.graphs.items import GraphItems
    from hashstore.engine.joins.join import Items, Join
    from hashstore.engine.tuning.fitting import Fit, Goal
    from hashstore.engine.write.batch import Batch

_QUICK_POSTINGS, _USUAL_TABLES, _TABLES_PER_FIELD = 1 << 21, 32, 8

# Takes a batch of queries and a number of threads.
Search = Callable[[Any, int], Answers]


class FilterCosts(NamedTuple):
    """Where each way to apply a filter pays; see `filters.planning`. By default rows are listed."""

    # Up to this radius, it is cheap to find every row and filter those.
    small_radius: float = -math.inf
    # From these shares of matching rows on, a search can test rows as it meets them; or look for
    # more neighbours than it needs, and filter those.
    least_share_tested: float = math.inf
    least_share_overfetched: float = math.inf


class Kind(ABC):
    """Says how an item is stored, which tables a segment has, and how they are searched."""

    # Settings that a pointer leaves out when they have these values.
    default_settings: ClassVar[dict[str, Any]] = {}
    # The user's code may be slow. It then runs with no table pinned, and by default on one thread.
    calls_user_code: ClassVar[bool] = False

    # Whether upkeep fits its tuning again as the index changes.
    keeps_tuning: ClassVar[bool] = False

    methods: tuple[str, ...]
    # What `measure=` may be, if the kind has more than one distance.
    measures: tuple[str, ...] = ()
    least_radius = 0.0
    # Whether a key holds many items.
    multi = False
    # The stored size of an item. It is 0 if sizes vary, and items then lie among the records.
    item_bytes = 0
    filter_costs = FilterCosts()

    def __init__(self, files: IndexFiles) -> None:
        self.settings = self.default_settings | files.pointer.settings

    @staticmethod
    @abstractmethod
    def checked_settings(**given: Any) -> dict[str, Any]:
        """Some settings as they would be stored. None stays None."""

    @classmethod
    @abstractmethod
    def new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        """The settings of a new index: those given, and defaults for the ones that are None."""

    # Items.

    @abstractmethod
    def pack(self, item: Any) -> bytes:
        """One item, checked, as it is stored."""

    @abstractmethod
    def pack_many(self, items: Any) -> Iterator[Rows]:
        """A batch, checked, in pieces of bounded size."""

    @abstractmethod
    def unpack(self, packed: memoryview) -> Any:
        """One stored item, as `get` returns it."""

    @abstractmethod
    def read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        """The items of rows, as `get` returns them."""

    def exported(self, item: Any) -> list[Any]:
        """An item as `get` returns it, as the plain values that an export writes a line for."""
        return [item]

    def arrow_column(self, items: list[Any]) -> Any:
        """Items as `get` returns them, in a form that keeps their type in an Arrow table."""
        return items

    # Tables.

    @abstractmethod
    def plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        """The tables for some rows. A `layout` of None asks for the best one.

        The same rows and layout must give the same tables, but for those that check themselves.
        It may run in the background.
        """

    def derived_bytes(self, snapshot: Snapshot) -> int:
        """How much the snapshot's tuning stores for each row."""
        return 0

    def derive(self, snapshot: Snapshot, new: Rows) -> None:  # noqa: B027
        """Give rows what the snapshot's tuning stores for each. Runs under the writer lock."""

    def before_lock(self, batch: Batch) -> Callable[[Draft], bool]:
        """Do any slow part of an add while other writers can still work.

        What it returns is called under the writer lock. If that says no, this is called again.
        """
        return lambda draft: True

    def row_weight(self, snapshot: Snapshot) -> int:
        """For how many usual rows one of the tail counts. Every commit asks."""
        return 1

    def quick_rows(self, snapshot: Snapshot) -> int:
        """For how many rows tables can be built in a few hundredths of a second."""
        entries = snapshot.stored_segments.value.entries
        tables = len(entries[-1].by_database()) if entries else _USUAL_TABLES
        return _QUICK_POSTINGS // max(tables + _TABLES_PER_FIELD * len(snapshot.manifest.fields), 1)

    @staticmethod
    def require_graphs_possible(settings: dict[str, Any]) -> None:
        raise InputError("approximate=True is for vectors, and for codes under Hamming distance")

    def wants_graphs(self, snapshot: Snapshot) -> bool:
        """Whether large segments should have graphs. Every commit asks."""
        return False

    def graph_items(self, snapshot: Snapshot, start: int, stop: int) -> GraphItems:
        raise NotImplementedError

    def refit(self, snapshot: Snapshot, is_merging_all: bool) -> tuple[Goal, Fit] | None:
        """The tuning that upkeep should carry out now, if any. Every commit asks."""
        return None

    def advice(self, snapshot: Snapshot) -> Iterator[str]:
        """What `info` should advise for this kind in particular."""
        return iter(())

    # Searches.

    @abstractmethod
    def query(self, query: Any) -> Any:
        """One query, checked, as a batch of one."""

    @abstractmethod
    def queries(self, queries: Any) -> Any:
        """A batch of queries, checked."""

    @abstractmethod
    def prepare(self, view: View, request: Request) -> Search:
        """The search for a request. It is kept with the view, so it must not refer to the view.

        It may run on tables that are being overwritten, and must stay in bounds if so.
        """

    def search_spans(
        self, view: View, query: Any, request: Request, where: Filter, spans: Spans
    ) -> Answers | None:
        """Answer one query from the tables of an indexed field, if that is quickest."""
        return None


class JoinableKind(Kind):
    """A kind whose close pairs can be found."""

    @abstractmethod
    def items(self, snapshot: Snapshot) -> Items:
        """Every row's item, as a join takes them."""

    def offered(self, rows: Rows) -> Items:
        """As `items`, for rows that are not stored."""
        assert rows.items is not None
        return rows.items

    def as_queries(self, items: Items) -> Any:
        return items

    @abstractmethod
    def join(self, radius: float, threads: int) -> Join:
        """The join at a radius, which has been checked."""

    @abstractmethod
    def require_comparable(self, other: Kind | None, given: object) -> None:
        """Raise `InputError` unless the two can be joined. `given` is what the caller passed."""
