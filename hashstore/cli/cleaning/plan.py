"""The groups of one search, ranked and decided, and what the user should be told about them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from hashstore.cli.cleaning import ranking, removal
from hashstore.cli.cleaning.copies import Copy, Protection
from hashstore.cli.cleaning.grouping import Finder, Search
from hashstore.cli.media.workers import Workers
from hashstore.io.reading.model import counted
from hashstore.results import Pair


class Plan:
    """Every output of `dups` on files takes its groups from here, so they all agree."""

    def __init__(self, search: Search, protected: Sequence[str], workers: Workers) -> None:
        self.search, self._workers = search, workers
        self._protection = Protection(protected, search.sides)
        self._finder = Finder(search, workers)
        self._objections: Counter[str] = Counter()
        self._faults = 0

    def pairs(self) -> Iterator[Pair]:
        return self._finder.pairs()

    def groups(self, advance: Callable[[int], object], *, decide: bool) -> Iterator[list[Copy]]:
        """Each group with its best copy first. `advance` is told how many members are done."""
        for batch in self._finder.batches():
            copies = [copy for group in batch for copy in group.members]
            for copy in copies:
                copy.is_protected = any(map(self._protection.covers, [copy, *copy.other_names]))
            ranking.rank(batch, self.search, self._workers, advance)
            if decide:
                removal.decide(batch, self.search)
                self._objections.update(copy.objection for copy in copies if copy.objection)
                self._faults += sum(copy.fault is not None for copy in copies)
            yield from (group.members for group in batch)

    def remarks(self) -> Iterator[str]:
        """What was left out, in sentences. It is known once the groups or pairs have been read."""
        finder = self._finder
        if finder.featureless:
            yield (
                f"Left out: {counted(finder.featureless, 'featureless picture')}, such as flat "
                "colours. Those count as duplicates only if their files are equal."
            )
        if finder.outdated:
            yield (
                f"Left out: {counted(finder.outdated, 'picture')} that an older release hashed "
                "wrongly. 'hashstore add' hashes them again."
            )
        if finder.hard_links:
            yield f"Left out: {counted(finder.hard_links, 'hard link')}. A link is not a copy."

    def exceptions(self) -> Iterator[str]:
        """Why some members that have a near copy are not listed as removable."""
        for objection, count in self._objections.most_common():
            yield f"not listed, since {objection}: {counted(count, 'key')}"
        if self._faults:
            yield (
                f"not listed, since it has changed or gone: {counted(self._faults, 'file')}; "
                "'hashstore add --prune' brings the index up to date"
            )
