"""`CodeIndex`: binary codes under Hamming or Tanimoto distance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from hashstore.arguments import Code, KeyLike, Where
from hashstore.engine.core import Engine
from hashstore.engine.graphs import setting
from hashstore.engine.search import running
from hashstore.engine.search.request import NO_LIMIT, checked_method, checked_radius, whole_number
from hashstore.engine.tuning.fitting import Fitted, Goal, tune
from hashstore.forking import load
from hashstore.joinable import JoinableIndex
from hashstore.kinds.codes.kind import CodeKind
from hashstore.kinds.codes.matching import matches
from hashstore.reports import TuneReport
from hashstore.results import Match
from hashstore.storage.snapshot import Snapshot


class CodeIndex(JoinableIndex[Code]):
    """Binary codes of one width, under Hamming or Tanimoto distance. Get one from `Store.codes`.

    A code may be hex, an integer, packed bytes, an array of bits, an ImageHash or an RDKit bit
    vector. `as_codes` converts other forms.

    Example:
        >>> photos = store.codes("photos", bits=16)
        >>> _ = photos.add_many(["c0fe", 0xF00D, b"\\xc0\\xff"])
        >>> photos.search("c0fe", radius=1).keys.tolist()
        [0, 2]
    """

    kind = "codes"
    _kind_class = CodeKind
    _engine: Engine[CodeKind]

    @property
    def bits(self) -> int:
        """The width of each code."""
        return self._engine.kind.bits

    @property
    def metric(self) -> Literal["hamming", "tanimoto"]:
        """The distance between codes."""
        return self._engine.kind.metric.name

    @property
    def multi(self) -> bool:
        """Whether a key holds many codes."""
        return self._engine.kind.multi

    def match(
        self,
        queries: Iterable[Code],
        radius: float,
        *,
        k: int | None = None,
        among: Iterable[KeyLike] | None = None,
        exclude: Iterable[KeyLike] | None = None,
        where: Where | None = None,
        payloads: bool = False,
    ) -> list[Match]:
        """Take many codes as one query, such as a clip's frames or a picture's descriptors.

        It is exact, sees one state of the index, and uses all cores. It is meant for an index with
        `multi=True`. In any other, each key has one code.

        Args:
            queries: The codes: an array, a list, a column or any iterable.
            radius: The greatest distance at which two codes are partners.
            k: The most keys to return. By default there is no limit.
            among: The only keys that may be found.
            exclude: Keys that must not be found.
            where: A filter, as in `search`.
            payloads: Whether the matches carry their payloads.

        Returns:
            A `Match` for each key that has a partner of any of the codes. The greatest
            `query_share` comes first, then the least `distance`, then the earliest added.

        Raises:
            InputError: A code or an option is not acceptable.
            Error: The pairs do not fit in memory. It is also a `MemoryError`.

        Example:
            >>> videos = store.codes("videos", bits=16, multi=True)
            >>> _ = videos.add_many(["c0fe", "f00d", "0000", "f00d"], keys=["a", "a", "a", "b"])
            >>> best = videos.match(["f00f", "c0fe"], radius=1)[0]
            >>> best.key, best.query_share, best.pairs.tolist()
            ('a', 1.0, [[0, 1, 1], [1, 0, 0]])
        """
        kind = self._engine.kind
        radius, most = checked_radius(radius), NO_LIMIT if k is None else whole_number(k, "k", 1)
        limits = running.limits_of(among, exclude, where)
        return self._files.read(
            matches, kind, kind.queries(queries), radius, most, limits, payloads
        )

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Code] | None = None,
        method: Literal["auto", "scan", "mih", "varlen", "graph"] = "auto",
        seed: int = 0,
        progress: bool = False,
    ) -> TuneReport:
        """Fit the tables to the data and to these searches, while others read and write.

        Exact answers never change. A Tanimoto index has nothing to tune, and says so.

        Args:
            recall: The share of true neighbours that searches passing `recall=` must find. With a
                `radius` this builds variable-length keys, and otherwise it measures where a search
                may stop. Nothing is built for it unless that beats exact search.
            radius: The largest radius that will be searched.
            k: The most neighbours that will be asked for; 10 if there is no `radius`. If `k` is
                given alone for codes of over 64 bits, the tables are dropped unless they speed up
                that search. Radius searches then scan, at the cost that the report states.
            queries: Typical queries. By default stored codes serve, each left out of its answer.
            method: "mih" or "varlen" builds for that method even if it is no faster, and keeps the
                tables. "graph" switches `approximate` on. "scan" drops the tuning, and any graph.
            seed: Decides the samples and the candidates. Timing decides between candidates.
            progress: Whether to show progress bars.

        Returns:
            What was chosen, with the time, recall and size before and after.

        Raises:
            InputError: An argument is out of range, or the method does not suit the others.
            ReadOnlyError: The store is read-only.
            BusyError: Another tuning or compaction outlasted the store's timeout.

        Example:
            >>> index = store.codes("hashes", bits=64)
            >>> _ = index.add_many(np.random.default_rng(0).integers(1 << 62, size=5000))
            >>> index.tune(radius=4).method
            'mih'
        """
        kind, tuner = self._engine.kind, load("hashstore.kinds.codes.tuning.tuner")
        goal = Goal.parse(recall, k, radius)
        options = tuner.Options(
            kind.metric,
            None if queries is None else kind.queries(queries),
            checked_method(method, kind.methods),
            whole_number(seed, "seed", 0),
            progress,
            may_drop_tables=k is not None and radius is None and method == "auto",
        )
        options.require_possible(goal)
        self._files.require_no_transaction()
        if method == "graph" or (method == "scan" and kind.wants_graphs(self._files.snapshot())):
            setting.switch(self._engine, method == "graph", starts_upkeep=False)

        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            return tuner.fit(snapshot, goal, kind.items(snapshot), options)

        return tune(self._files, kind, goal, fit, progress)
