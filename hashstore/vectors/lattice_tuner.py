"""Chooses the cell width, the lattices a table and the tables (l) of lattice hashing.

Each design is judged without building it, by hashing some queries, their true neighbours and a
sample of the other vectors. The tables to probe (l') are then measured on the real thing.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hashstore.vectors.hashing import Lattices
from hashstore.vectors.probe import Effort, Prober
from hashstore.vectors.trial import LOOKUP_COST, Measured, Trial

_TABLE_COUNTS = (16, 32, 64)
# Lattices a table, and the principal axes that they share.
_SHAPES = ((1, 8), (2, 16), (2, 24), (3, 24), (4, 32))
_QUERIES, _NEIGHBOURS_A_QUERY, _OTHER_ROWS = 200, 8, 2000
# Widths start at this share of the usual distance to a neighbour.
_NARROWEST, _WIDENING, _MOST_WIDTHS = 0.2, 1.12, 60
_ATTEMPTS = 4
# In nanoseconds, as the other costs. A table costs space and slower appends as well as its hash.
_LATTICE_COST, _TABLE_PRICE_A_ROW = 40.0, 0.0005
# A design aims past the goal, and may probe only some of its tables, to leave room for error.
_AIMED_MISSES, _PROBED_SHARE = 0.9, 0.5


class _Design(NamedTuple):
    cost: float
    hashing: Lattices


def tune_lattice(trial: Trial, raw: bool, ceiling: float) -> tuple[Prober, list[Measured]] | None:
    """The tables, and their recall at growing efforts; None if no design costs under `ceiling`."""
    judge, dim = _Judge(trial), trial.space.dim
    shapes = dict.fromkeys((count, 0 if raw else min(axes, dim)) for count, axes in _SHAPES)
    designs = [
        design
        for shape in shapes
        for design in judge.designs(Lattices.draw(trial.axes, _TABLE_COUNTS[-1], *shape, trial.rng))
    ]
    best = min(designs, key=lambda design: design.cost, default=None)
    if best is None or best.cost > ceiling:
        return None
    hashing, efforts = best.hashing, [Effort(probes + 1) for probes in range(best.hashing.tables)]
    for _ in range(_ATTEMPTS):
        prober = trial.build(hashing)
        curve = trial.calibrate(prober, efforts, ceiling)
        if len(curve) < len(efforts) or curve[-1].assured >= trial.goal.recall:
            break
        hashing = dataclasses.replace(hashing, width=hashing.width * _WIDENING**2)
    return prober, curve


class _Judge:
    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        truth, asked = trial.truth, trial.hard[:_QUERIES]
        draws = trial.rng.random((len(asked), _NEIGHBOURS_A_QUERY)) * truth.counts[asked, None]
        pairs = (truth.offsets[asked, None] + draws.astype(np.int64)).ravel()
        distinct, self._neighbour_of_pair = np.unique(truth.rows[pairs], return_inverse=True)
        self._queries, self._neighbours = trial.queries[asked], trial.vectors[distinct]
        self._others = trial.sample(_OTHER_ROWS)
        usual = float(np.median(trial.space.length_of(truth.distances[pairs])))
        self._narrowest = _NARROWEST * max(usual, 0.1 / trial.axes.scale)

    def designs(self, drawn: Lattices) -> list[_Design]:
        """Those of one shape that reach the goal, for wider cells until they only cost more."""
        designs: list[_Design] = []
        for width in (self._narrowest * _WIDENING ** np.arange(_MOST_WIDTHS)).tolist():
            least = min((design.cost for design in designs), default=math.inf)
            latest = self._at_width(dataclasses.replace(drawn, width=width))
            designs += latest
            if latest and min(design.cost for design in latest) >= least:
                break
        return designs

    def _at_width(self, hashing: Lattices) -> list[_Design]:
        trial, count = self._trial, len(self._queries)
        criteria = np.empty((count, hashing.tables), np.float32)
        cells = hashing.hashes(trial.sketches(self._queries, hashing, criteria=criteria))
        near = hashing.hashes(hashing.derive(trial.space, self._neighbours))
        near = near[self._neighbour_of_pair]
        with_neighbours = near.reshape(count, -1, hashing.tables) == cells[:, None]
        aim = 1 - _AIMED_MISSES * (1 - trial.goal.recall)
        probed = {}
        for tables in _TABLE_COUNTS:
            order = np.argsort(criteria[:, :tables], axis=1)[:, : int(_PROBED_SHARE * tables)]
            met = np.take_along_axis(with_neighbours, order[:, None], axis=2)
            enough = np.logical_or.accumulate(met, axis=2).mean(axis=(0, 1)) >= aim
            if enough.any():
                probed[tables] = order[:, : enough.argmax() + 1]
        if not probed:
            return []

        others = hashing.hashes(hashing.derive(trial.space, self._others)).T.copy()
        rows, lattices, designs = len(trial.vectors), hashing.offsets.shape[1], []
        for tables, order in probed.items():
            listed = np.zeros((count, len(self._others)), bool)
            for table in order.T:
                listed |= others[table] == cells[np.arange(count), table, None]
            cost = listed.mean() * rows * trial.sketch_cost + order.shape[1] * LOOKUP_COST
            cost += tables * (lattices * _LATTICE_COST + rows * _TABLE_PRICE_A_ROW)
            designs.append(_Design(float(cost), hashing.first(tables)))
        return designs
