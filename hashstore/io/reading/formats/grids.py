"""Rows of cells under a header that has to be found, as text tables and spreadsheets have."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from hashstore.io.reading.cells import is_item_name, is_label_name
from hashstore.io.reading.layout import HeaderFinder, usual_width
from hashstore.io.reading.model import (
    Bad,
    Block,
    ReadOptions,
    Table,
    is_free_form,
    sample_of,
    shown,
)

# A line or row number, and its cells, without any empty ones at the end.
Record = tuple[int, list[Any]]


class Grid:
    """The header and width that a table's first records show."""

    def __init__(
        self, name: str, unit: str, sample: list[Record], options: ReadOptions, kind: str | None
    ) -> None:
        self._name, self._unit = name, unit
        places, rows = [place for place, _ in sample], [cells for _, cells in sample]
        self.header, start = None, 0
        if rows:
            self.header, start = HeaderFinder(rows, options, kind).find(f"{name}, {unit}", places)
        if start > (self.header is not None):
            options.note(
                f"{name}: ignoring the title above {unit} {places[start - bool(self.header)]}"
            )
        # The place of the last row that is not data.
        self.last_skipped = places[start - 1] if start else 0
        self.names = distinct_names(self.header or [""] * max(usual_width(rows[start:]), 1))
        self.width = len(self.names)
        # Files that were joined with cat repeat their header. But in a lone column of objects
        # called "word", a later "word" is an object.
        may_repeat = self.header and (self.width > 1 or not is_free_form(kind))
        self._header_cells = rows[start - 1] if may_repeat else None
        self._body = sample[start:]
        if self.header and self.width == 1 and not is_item_name(self.names[0], None):
            options.note(
                f"{name}: taking {shown(self.names[0])} as a header (--no-header if it is data)"
            )

    def block(self, records: Iterable[tuple[int, Any]], empty: Any) -> Block:
        """Records as columns. Short rows are filled with `empty`, as spreadsheets cut them."""
        places, rows, faults = [], [], []
        for place, cells in records:
            if place <= self.last_skipped or cells == self._header_cells:
                continue
            if isinstance(cells, Bad):
                faults.append((place, cells.reason))
            elif len(cells) > self.width:
                faults.append(
                    (place, f"expected {self.width} fields, found {len(cells)}: {shown(cells)}")
                )
            else:
                places.append(place)
                rows.append(cells + [empty] * (self.width - len(cells)))
        columns = list(map(list, zip(*rows, strict=True))) or [[] for _ in self.names]
        return Block(places, columns, faults)

    def table(self, blocks: Callable[[list[int]], Iterator[Block]], *, typed: bool) -> Table:
        sample = sample_of([self.block(self._body, None)], self.width)
        labelled = self.header and self.width > 1 and is_label_name(self.header[0])
        return Table(
            self._name, self._unit, self.names, sample, blocks, headed=self.header is not None,
            typed=typed, labels=0 if labelled else None, is_grid=True,
        )  # fmt: skip


def distinct_names(header: Iterable[str]) -> list[str]:
    names: dict[str, None] = {}
    for number, name in enumerate(header, 1):
        name = name if name and name not in names else f"{name or 'column'}{number}"
        while name in names:
            name += "_"
        names[name] = None
    return list(names)
