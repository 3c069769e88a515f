"""Which tables a segment of codes has: the usual ones, or those that a tuning chose."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.tables.building import PlainSource, TableSource
from hashstore.engine.tuning.fitting import Goal
from hashstore.kinds.codes.costs import Costs
from hashstore.kinds.codes.hashing import (
    Assignment,
    BitHash,
    lookups_before_each_step,
    subset_hash,
    substring_count,
    substring_hashes,
    substring_lengths,
)
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.slabs import slab_rows, slab_sources
from hashstore.kinds.codes.stopping import Stopping

# The stored model uses the paper's word for a subset.
_MODEL_NAMES = {"subsets": "keys", "subset_recall": "key_recall"}
_FIELD_NAMES = {in_model: name for name, in_model in _MODEL_NAMES.items()}


class Layout(NamedTuple):
    """A segment's tables: the substrings, then any subsets, then any slabs of bit planes."""

    substrings: list[BitHash]
    lookups: np.ndarray
    subsets: list[BitHash]
    slab_rows: int = 0  # In each slab; 0 where no planes are stored.

    @property
    def hashes(self) -> list[BitHash]:
        return self.substrings + self.subsets

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(hashed.bucket_bits for hashed in self.substrings)

    def sources(self, codes: np.ndarray, metric: Metric) -> list[TableSource | PlainSource]:
        """The tables of a segment's codes, which are rows of 64-bit words."""
        slabs = slab_sources(codes, metric.plane_count, self.slab_rows) if self.slab_rows else []
        return [*(hashed.source(codes.view(np.uint8)) for hashed in self.hashes), *slabs]


@dataclass(frozen=True, eq=False)
class Tuning:
    """What tuning chose. The default is an untuned index; the fields are the stored model."""

    # Substrings are this many bits shorter than log2 of a segment's rows.
    shortfall: float | None = None
    # For each number of substrings, the bits of each; empty for consecutive bits.
    assignments: dict[int, Assignment] = field(default_factory=dict)
    costs: list[float] | None = None
    # Each subset's bits, the bits of its check word, and how many of the latter may differ.
    subsets: list[tuple[list[int], list[int], int]] = field(default_factory=list)
    # Random masks, by place in a subset, that mix in the bits for which a bucket has no room.
    mixers: list[int] = field(default_factory=list)
    # The recall that the first t subsets assure at each radius, as [t, radius].
    subset_recall: np.ndarray | None = None
    # When a search for the k nearest may stop early; None for never.
    stopping: Stopping | None = None
    # True if hash tables did not speed up the tuned search. Segments then have only bit planes.
    scans_only: bool = False
    goal: Goal | None = None
    # The user's queries, on which graphs are calibrated.
    queries: np.ndarray | None = None

    @staticmethod
    def from_model(goal: Goal, model: dict[str, Any]) -> Tuning:
        fields = {_FIELD_NAMES.get(name, name): value for name, value in model.items()}
        fields["stopping"] = fields.get("stopping") and Stopping(*fields["stopping"])
        # Format 1 stopped every query at the same step, which is too soon when neighbours are far.
        # Such a tuning now uses the rule of `codes.stopping`, with no gain.
        substrings = fields.pop("step_substrings", 0)
        if fields.pop("step_recall", None) is not None:
            fields["stopping"] = Stopping(substrings)
        return Tuning(**fields, goal=goal)

    def model(self) -> dict[str, Any]:
        names = (own.name for own in dataclasses.fields(self) if own.name != "goal")
        model = {_MODEL_NAMES.get(name, name): getattr(self, name) for name in names}
        if self.queries is None:  # Releases before format 3 do not know it.
            del model["queries"]
        return model | {"stopping": self.stopping and list(self.stopping)}

    @property
    def has_usual_tables(self) -> bool:
        return self.shortfall is None and not (self.assignments or self.subsets or self.scans_only)

    def costs_or(self, usual: Costs) -> Costs:
        """The measured costs, or else `usual`. Format 1 lacks the last, so `usual` supplies it."""
        return Costs(*self.costs, *usual[len(self.costs) :]) if self.costs else usual

    def has_tables(self, metric: Metric) -> bool:
        return metric.suits_tables and not self.scans_only

    def describe_segment(self, metric: Metric, rows: int, may_store_planes: bool = True) -> Any:
        """The layout that a new segment stores. Without planes it is a list, as in format 1."""
        lengths = self.lengths(metric.bits, rows) if self.has_tables(metric) else []
        if not (may_store_planes and metric.stores_planes):
            return lengths
        return {"substrings": lengths, "slab_rows": slab_rows(rows, metric.plane_count)}

    def lengths(self, bits: int, rows: int) -> list[int]:
        """The substrings of a new segment."""
        count = substring_count(bits, rows, self.shortfall)
        if not self.assignments:
            return substring_lengths(bits, count, rows)
        count = min(self.assignments, key=lambda known: abs(known - count))
        longest = max(substring_lengths(bits, 1, rows))
        return [min(len(own), longest) for own in self.assignments[count]]

    def layout(self, described: Any, rows: int) -> Layout:
        """The tables of a segment, from what `describe_segment` gave."""
        lengths, rows_per_slab = substring_lengths_of(described), slab_rows_of(described)
        subsets = [subset_hash(*subset, self.mixers, rows) for subset in self.subsets]
        if not lengths:
            return Layout([], np.zeros(2), subsets, rows_per_slab)
        if not self.assignments:
            return Layout(*_consecutive(tuple(lengths)), subsets, rows_per_slab)
        own_bits = zip(self.assignments[len(lengths)], lengths, strict=True)
        order = np.concatenate([own[:length] for own, length in own_bits])
        hashes = substring_hashes(order, lengths)
        return Layout(hashes, lookups_before_each_step(lengths), subsets, rows_per_slab)


UNTUNED = Tuning()


def substring_lengths_of(described: Any) -> list[int]:
    """The lengths of the substrings in a segment's stored layout."""
    return described["substrings"] if isinstance(described, dict) else described


def slab_rows_of(described: Any) -> int:
    """The rows per slab in a segment's stored layout; 0 if it has no bit planes."""
    return described["slab_rows"] if isinstance(described, dict) else 0


@lru_cache(maxsize=64)
def _consecutive(lengths: tuple[int, ...]) -> tuple[list[BitHash], np.ndarray]:
    hashes = substring_hashes(np.arange(sum(lengths)), list(lengths))
    return hashes, lookups_before_each_step(list(lengths))
