"""The segments of a snapshot, as the records that the search kernel reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hashstore.kernels.hamming import structs
from hashstore.kinds.codes.costs import Costs
from hashstore.kinds.codes.layout import Layout
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.slabs import slab_records
from hashstore.kinds.codes.stopping import meeting_chances
from hashstore.storage.paging import NO_PAGER, Pager
from hashstore.storage.tables import Table

_NO_CHANCES = np.zeros((0, 0), np.float32)


class SegmentTables(NamedTuple):
    start: int
    stop: int
    layout: Layout
    tables: Sequence[Table]


class Directory:
    """Describes the segments to the kernel, and keeps alive the memory that the records point at.

    A search can stop early, at a recall below 1, only if `may_stop` is true.
    """

    def __init__(
        self,
        segments: Sequence[SegmentTables],
        costs: Costs,
        metric: Metric,
        pager: Pager = NO_PAGER,
        may_stop: bool = False,
    ) -> None:
        self.segments, self.costs, self.metric, self.pager = segments, costs, metric, pager
        self.tail_start = segments[-1].stop if segments else 0
        self._chances = [
            meeting_chances(layout.lengths) if may_stop and layout.substrings else _NO_CHANCES
            for _, _, layout, _ in segments
        ]
        segment_rows: list[tuple[int, ...]] = []
        table_rows: list[tuple[int, ...]] = []
        slab_rows: list[tuple[int, ...]] = []
        for (start, stop, layout, tables), chances in zip(segments, self._chances, strict=True):
            counts = (len(layout.substrings), len(layout.subsets), len(layout.lookups) - 2)
            by_step = (layout.lookups.ctypes.data, chances.ctypes.data, len(chances))
            segment_rows.append((start, stop, len(table_rows), *counts, *by_step))
            hashes = layout.hashes
            for table, hashed in zip(tables[: len(hashes)], hashes, strict=True):
                terms = (hashed.terms.ctypes.data, len(hashed.terms))
                checking = (hashed.spanned, hashed.near_bits, hashed.budget)
                table_rows.append((table.address, table.bucket_bits, *terms, *checking))
            if layout.slab_rows:
                slabs = tables[len(hashes) :]
                slab_rows += slab_records(start, stop, metric.plane_count, layout.slab_rows, slabs)
        # Unless most rows have stored planes, a single query's scan reads the codes themselves.
        if 2 * sum(stop - start for start, stop, _ in slab_rows) <= self.tail_start:
            costs = costs._replace(scan_planes=costs.scan_alone)
        self._lists = (
            np.array(segment_rows, structs.SEGMENT),
            np.array(table_rows, structs.TABLE),
            np.array(slab_rows, structs.SLAB),
        )
        self._costs = np.array([tuple(costs)], structs.COSTS)
        lists = (field for array in self._lists for field in (array.ctypes.data, len(array)))
        # The last fields of `records.INDEX`, from `segments_address` on.
        self.fields = (*lists, self._costs.ctypes.data)
