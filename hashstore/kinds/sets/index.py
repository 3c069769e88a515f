"""`SetIndex`: sets and texts, under Jaccard distance and containment."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

from hashstore.engine.core import Engine
from hashstore.engine.search.request import checked_method, whole_number
from hashstore.engine.tuning.fitting import Goal
from hashstore.joinable import JoinableIndex
from hashstore.kinds.sets.kind import SetKind
from hashstore.reports import TuneReport


class SetIndex(JoinableIndex[Iterable[Any]]):
    """Sets, or texts as the sets of their runs of words or characters. Get one from `Store.sets`.

    The distance is 1 minus the Jaccard similarity. With `measure="containment"` it is the share of
    the query's members that an item lacks. An item that shares no member is never a hit. Answers
    are exact, but for collisions of 64-bit hashes.

    Example:
        >>> pages = store.sets("pages", words=2)
        >>> _ = pages.add_many(["the cat sat on the mat", "a dog sat on a log"], keys=["a", "b"])
        >>> pages.search("The cat sat on the rug.", radius=0.5).keys.tolist()
        ['a']
        >>> pages.search("on a log", radius=0, measure="containment").keys.tolist()
        ['b']
    """

    kind = "sets"
    _kind_class = SetKind
    _engine: Engine[SetKind]

    @property
    def words(self) -> int | None:
        """The number of words in each member of a text, or None."""
        return self._engine.kind.settings["words"]

    @property
    def characters(self) -> int | None:
        """The number of characters in each member of a text, or None."""
        return self._engine.kind.settings["characters"]

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Iterable[Any]] | None = None,
        method: Literal["auto", "scan", "prefix"] = "auto",
        seed: int = 0,
        progress: bool = False,
    ) -> TuneReport:
        """Change nothing, and say so: one table serves every search of sets, exactly.

        Args:
            recall: Checked, as for other kinds of index, and not used.
            radius: Likewise.
            k: Likewise.
            queries: Likewise.
            method: Likewise.
            seed: Likewise.
            progress: Not used.

        Returns:
            A report which says that there is nothing to tune.

        Raises:
            InputError: An argument is out of range.

        Example:
            >>> store.sets("pages", words=5).tune().method
            'prefix'
        """
        Goal.parse(recall, k, radius)
        checked_method(method, self._engine.kind.methods)
        whole_number(seed, "seed", 0)
        if queries is not None:
            self._engine.kind.queries(queries)
        size = self._files.snapshot().size_on_disk()
        message = "Nothing to tune: one table serves every search of sets, exactly."
        return TuneReport("prefix", message, bytes_before=size, bytes_after=size)
