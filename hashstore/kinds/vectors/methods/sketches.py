"""What QsRank and lattice hashing share: tables give candidates, which sketches then filter."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.search.workspaces import Pool
from hashstore.engine.tables.building import hash_tables
from hashstore.kernels.memory import struct
from hashstore.kernels.vectors import structs
from hashstore.kernels.vectors.structs import CODE_BYTES, FIRST_AXIS, SKETCH_BLOCK
from hashstore.kinds.vectors.axes import aligned_zeros, in_blocks
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.methods.base import Method
from hashstore.kinds.vectors.prober import Effort, Indexed, Prober
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.memo import memoized_property

EPSILON_HEADROOM = 1.25
_WIDEST_SKETCH = 256
# The share of the sample that a sketch must hold without clipping.
_UNCLIPPED = 0.995
# The share of the allowed misses that the filter on sketches may cause.
_SLACK_SHARE = 0.25
# Both methods hash the first few axes, so they need this share of the variance to lie on them.
_HASHED_AXES, _HASHED_VARIANCE = 32, 0.7
_SPARE_HITS = 1 << 16
# Rough nanoseconds.
_SKETCH_BLOCK_COST = 25.0


@dataclass(frozen=True, eq=False)
class Sketcher:
    """A direction for each byte of a sketch. `scale` turns a length into steps of those bytes."""

    mean: np.ndarray
    directions: np.ndarray
    scale: float

    @classmethod
    def fit(cls, experiment: Experiment) -> Sketcher:
        axes, dim = experiment.axes, experiment.space.dim
        count = min(-(-dim // (3 * SKETCH_BLOCK)) * SKETCH_BLOCK, _WIDEST_SKETCH)
        centred, directions = experiment.points - axes.mean, axes.first(count)
        kept = centred @ directions[:, : count - FIRST_AXIS]
        left_out = np.sqrt(((centred**2).sum(axis=1) - (kept**2).sum(axis=1)).clip(0))
        extents = np.maximum(abs(kept).max(axis=1), left_out)
        extent = np.quantile(extents, _UNCLIPPED) or extents.max() or 1.0
        return cls(axes.mean, directions, float(structs.LARGEST_COORDINATE / extent))

    @property
    def sketch_bytes(self) -> int:
        return self.directions.shape[1]

    @property
    def cost(self) -> float:
        """The rough nanoseconds that comparing two sketches takes."""
        return _SKETCH_BLOCK_COST * self.sketch_bytes / SKETCH_BLOCK

    @property
    def scratch_floats(self) -> int:
        """The room that a kernel needs to project one vector."""
        return 2 * sum(self.directions.shape)

    @memoized_property
    def struct(self) -> np.ndarray:
        mean, blocks = np.array(self.mean, np.float64), in_blocks(self.directions)
        return struct(structs.SKETCHER, mean, blocks, self.sketch_bytes, self.scale)

    def derive(self, space: Space, vectors: np.ndarray) -> np.ndarray:
        source, sketches = Scanner(space, vectors), empty_rows(len(vectors), self.sketch_bytes)
        floats = np.empty(self.scratch_floats, np.float32)
        kernels.vectors.sketch.sketch_rows(source.struct, self.struct, floats, sketches)
        return sketches


def empty_rows(count: int, row_bytes: int) -> np.ndarray:
    """Room for derived rows. A batch is aligned to cache lines, as the rows in a file are.

    Otherwise each sketch would take two cache misses, and tuning would time the method as too slow.
    """
    shape = count, row_bytes
    return np.empty(shape, np.int8) if count == 1 else aligned_zeros(shape, np.int8)


class Filters(NamedTuple):
    """`epsilon` is QsRank's ε, as a distance. A row is verified if its sketch is within `slack`
    times the distance that it has to beat.
    """

    slack: float
    epsilon: float

    @classmethod
    def fit(cls, experiment: Experiment, sketcher: Sketcher) -> Filters:
        pairs, space, goal = experiment.pairs, experiment.space, experiment.goal
        asked = sketcher.derive(space.of_queries, experiment.queries)[pairs.queries, CODE_BYTES:]
        found = sketcher.derive(space, experiment.vectors[pairs.rows])[:, CODE_BYTES:]
        apart = np.linalg.norm(asked.astype(np.float32) - found, axis=1)
        steps = space.length_of(pairs.distances) * sketcher.scale
        ratios = np.divide(apart, steps, out=np.ones(len(steps)), where=apart < steps)
        slack = np.quantile(ratios, 1 - _SLACK_SHARE * (1 - goal.recall), method="higher")
        epsilon = goal.radius
        if epsilon == math.inf:
            epsilon = EPSILON_HEADROOM * float(experiment.truth.distances.max())
        return cls(float(slack), epsilon)


@dataclass(frozen=True, eq=False)
class SketchMethod(Method):
    """A method whose derived bytes start with a sketch."""

    metrics = ("l2", "cosine")

    sketcher: Sketcher
    filters: Filters

    @classmethod
    def is_promising(cls, experiment: Experiment) -> bool:
        return bool(experiment.axes.held[:_HASHED_AXES][-1] >= _HASHED_VARIANCE)

    @classmethod
    def load(cls, fields: dict[str, Any]) -> Self:
        own = {name: value for name, value in fields.items() if name not in ("axes", "filters")}
        return cls(Sketcher(**fields["axes"]), Filters(*fields["filters"]), **own)

    def to_fields(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        return {"axes": fields.pop("sketcher")} | fields | {"filters": list(self.filters)}

    @property
    def row_bytes(self) -> int:
        return self.sketcher.sketch_bytes

    def derive(self, space: Space, vectors: np.ndarray) -> np.ndarray:
        return self.sketcher.derive(space, vectors)


class Workspace:
    """A kernel's memory, enough for any answer. Pages that it does not reach cost nothing."""

    def __init__(self, floats: int, words: int, rows: int) -> None:
        self.sizes = floats, words, rows
        self.floats, self.heap = np.empty(floats, np.float32), np.zeros(1, structs.NEAREST)
        self.distances, self.rows = np.empty(rows + _SPARE_HITS), np.empty(rows + _SPARE_HITS, "i8")
        scratch = (self.floats, np.zeros(words, np.int64), np.empty(rows + 1, np.int64))
        self.arrays = (*scratch, self.heap, self.distances, self.rows)


class KernelSettings(NamedTuple):
    """A method's search kernel, the scratch that it needs, and its own fields of TUNED."""

    search: Callable[..., int]
    floats: int
    words: int
    lattices: np.ndarray | int = 0
    bucket_bits: int = 0


class SketchProber(Prober):
    def __init__(self, indexed: Indexed, method: SketchMethod, settings: KernelSettings) -> None:
        super().__init__(indexed)
        self.method, self._settings = method, settings
        scanner, _, derived, segments = indexed
        tables = hash_tables((table, own.start) for own in segments for table in own.tables)
        self.struct = struct(
            structs.TUNED,
            *(scanner.struct, method.sketcher.struct, settings.lattices),
            *(derived, derived.shape[1], tables, len(tables)),
            *(segments[-1].stop if segments else 0, settings.bucket_bits, *method.filters),
        )
        # Not shared between methods, since each has its own use for the words of scratch.
        self.workspaces, self.sizes = (
            Pool(Workspace),
            (settings.floats, settings.words, len(derived)),
        )

    def probe(
        self, queries: np.ndarray, request: Request, effort: Effort, floors: np.ndarray
    ) -> Answers:
        space, parts = self.workspaces.take(self.sizes), []
        wanted = (request.selection.struct, request.k, request.radius, *effort)
        while len(queries):  # The kernel stops when another answer might not fit.
            work = np.empty((len(queries), structs.WORK_COLUMNS), np.int64)
            done = self._settings.search(self.struct, queries, floors, *wanted, *space.arrays, work)
            hits, queries, floors = space.heap.item()[0], queries[done:], floors[done:]
            found = (space.rows[:hits].copy(), space.distances[:hits].copy())
            parts.append(Answers(*found, work[:done, structs.HITS], work[:done, : structs.HITS]))
        self.workspaces.give_back(space)
        return Answers.joined(parts)
