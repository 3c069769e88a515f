"""The segments of a snapshot, as the structs that the search kernel reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.hamming.structs import COSTS, DIRECTORY, SEGMENT, SLAB, TABLE
from hashstore.kernels.memory import struct, structs
from hashstore.kinds.codes.costs import Costs
from hashstore.kinds.codes.layout import Layout
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.slabs import slab_fields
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
    """Describes the segments to the kernel.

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
        segment_rows: list[tuple[Any, ...]] = []
        table_rows: list[tuple[Any, ...]] = []
        slab_rows: list[tuple[Any, ...]] = []
        for start, stop, layout, tables in segments:
            stops_early = may_stop and layout.substrings
            chances = meeting_chances(layout.lengths) if stops_early else _NO_CHANCES
            counts = (len(layout.substrings), len(layout.subsets), len(layout.lookups) - 2)
            by_step = (layout.lookups, chances, len(chances))
            segment_rows.append((start, stop, len(table_rows), *counts, *by_step))
            hashes = layout.hashes
            for table, hashed in zip(tables[: len(hashes)], hashes, strict=True):
                terms = (hashed.terms, len(hashed.terms))
                checking = (hashed.spanned, hashed.near_bits, hashed.budget)
                table_rows.append((table.words, table.bucket_bits, *terms, *checking))
            if layout.slab_rows:
                slabs = tables[len(hashes) :]
                slab_rows += slab_fields(start, stop, metric.plane_count, layout.slab_rows, slabs)
        # Unless most rows have stored planes, a single query's scan reads the codes themselves.
        if 2 * sum(stop - start for start, stop, _ in slab_rows) <= self.tail_start:
            costs = costs._replace(scan_planes=costs.scan_alone)
        self.struct = struct(
            DIRECTORY,
            *(structs(SEGMENT, segment_rows), len(segment_rows)),
            *(structs(TABLE, table_rows), len(table_rows)),
            *(structs(SLAB, slab_rows), len(slab_rows), struct(COSTS, *costs)),
        )
