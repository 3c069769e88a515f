"""Chooses a graph's edges without searching it, after PiPNN (Rubel and others).

Each node goes into the cells of its nearest few leaders, which are random nodes. Its nearest in
each cell are candidates, in both directions, and Vamana's rule picks its edges from those. The
leaders then become the upper layer, which is built in the same way.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.interrupts import pause_point
from hashstore.kernels.graph.structs import NO_NEIGHBOUR, NODE_WORDS, TILE_NODES
from hashstore.kernels.memory import on_cache_lines

NODES_PER_LEADER, CELLS_PER_NODE, NEAREST_PER_CELL, CANDIDATES = 64, 8, 8, 64
_LARGEST_CELL = 1500
# Of squared distances for vectors, and of distances for codes.
SLACK, BINARY_SLACK = 1.3, 1.2
FEWEST_INCOMING = 4
# With more leaders, a node is compared only with those near its region, so that time stays linear.
_MOST_LEADERS_COMPARED, _LEADERS_PER_REGION = 8192, 32
_NODES_PER_CALL = 2048
_RANDOM_ENTRIES, _MOST_ENTRIES = 48, 1024
_NODE = 0xFFFFFFFF


class Edges(NamedTuple):
    base: np.ndarray
    upper: np.ndarray
    upper_nodes: np.ndarray
    entries: np.ndarray
    # The base as it would be without the nodes that are held out.
    without_some: np.ndarray


class _Points:
    def __init__(self, points: np.ndarray, norms: np.ndarray) -> None:
        self.points, self.norms = points, norms
        self._tile = on_cache_lines(np.zeros(TILE_NODES * points.shape[1] + 16, np.int32))

    def only(self, nodes: np.ndarray) -> _Points:
        return _Points(self.points[nodes], self.norms[nodes] if len(self.norms) else self.norms)

    def nearest(
        self, asked: np.ndarray, members: np.ndarray, count: int, skips_itself: bool
    ) -> np.ndarray:
        pause_point()
        best = np.empty((len(asked), count), np.int64)
        kernels.graph.neighbours.nearest_among(
            self.points, self.norms, asked, members, skips_itself, self._tile, best
        )
        return best

    def nearest_leaders(self, leaders: np.ndarray, count: int) -> np.ndarray:
        """For each node, about its nearest leaders."""
        total = len(self.points)
        found = np.empty((total, count), np.int32)
        regions: Iterator[tuple[np.ndarray, np.ndarray]]
        if len(leaders) <= _MOST_LEADERS_COMPARED:
            regions = iter([(np.arange(total, dtype=np.int32), leaders)])
        else:
            centres = self.nearest_leaders(leaders[::_LEADERS_PER_REGION].copy(), 1)
            regions = (
                (nodes, self._leaders_near(centre, leaders)) for centre, nodes in _cells(centres)
            )
        for nodes, near in regions:
            for start in range(0, len(nodes), _NODES_PER_CALL):
                some = nodes[start : start + _NODES_PER_CALL]
                found[some] = self.nearest(some, near, count, False) & _NODE
        return found

    def _leaders_near(self, centre: int, leaders: np.ndarray) -> np.ndarray:
        own = np.array([centre], np.int32)
        apart = self.nearest(leaders, own, 1, False)[:, 0]
        return leaders[apart.argpartition(_MOST_LEADERS_COMPARED)[:_MOST_LEADERS_COMPARED]]


def build(
    points: np.ndarray, norms: np.ndarray, held_out: np.ndarray, rng: np.random.Generator
) -> Edges:
    """Edges between distinct points. Every node can be reached from the upper layer.

    Calibration needs queries that the graph was not built with. Merely skipping a node would not
    do, since others rely on its edges in place of their own.
    """
    whole, is_held = _Points(points, norms), np.zeros(len(points), bool)
    is_held[held_out] = True
    candidates, leaders = _candidates(whole, np.flatnonzero(~is_held), rng)
    base = _pruned(whole, candidates, np.arange(len(points), dtype=np.int32))
    without_some = _without(whole, base, candidates, is_held)
    del candidates
    for edges in (base, without_some):
        kernels.graph.edges.link_back(edges, FEWEST_INCOMING, np.zeros(len(edges), np.int32))

    upper_nodes = np.concatenate([leaders, _unreached(base, leaders)])
    above, every = whole.only(upper_nodes), np.arange(len(upper_nodes), dtype=np.int32)
    upper = _pruned(above, _candidates(above, every, rng)[0], every)
    kernels.graph.edges.link_back(upper, FEWEST_INCOMING, np.zeros(len(upper), np.int32))
    for edges in (base, without_some) if len(upper_nodes) > len(leaders) else ():
        kernels.graph.edges.link_as_above(edges, upper_nodes, upper)
    entries = np.concatenate([every[:_RANDOM_ENTRIES], _unreached(upper, every[:_RANDOM_ENTRIES])])
    return Edges(base, upper, upper_nodes, entries[:_MOST_ENTRIES], without_some)


def is_all_reached(edges: np.ndarray, starts: np.ndarray, wanted: np.ndarray) -> bool:
    return not len(_unreached(edges, starts, wanted))


def _candidates(
    points: _Points, may_lead: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's candidates, nearest first; and the leaders, in random order."""
    total = len(points.points)
    leaders = rng.choice(may_lead, -(-total // NODES_PER_LEADER), replace=False).astype(np.int32)
    candidates = np.full((total, CANDIDATES), NO_NEIGHBOUR, np.int64)
    for _, cell in _cells(points.nearest_leaders(leaders, min(CELLS_PER_NODE, len(leaders)))):
        parts = -(-len(cell) // _LARGEST_CELL)
        for nodes in np.array_split(rng.permutation(cell), parts) if parts > 1 else [cell]:
            best = points.nearest(nodes, nodes, NEAREST_PER_CELL, True)
            kernels.graph.neighbours.note_candidates(nodes, best, candidates)
    return candidates, leaders


def _pruned(points: _Points, candidates: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    edges, slack = (
        np.empty((len(nodes), NODE_WORDS), np.int32),
        SLACK if len(points.norms) else BINARY_SLACK,
    )
    for start in range(0, len(nodes), _NODES_PER_CALL):
        pause_point()
        some = slice(start, start + _NODES_PER_CALL)
        kernels.graph.edges.prune(
            points.points, points.norms, candidates[some], nodes[some], slack, edges[some]
        )
    return edges


def _without(
    points: _Points, edges: np.ndarray, candidates: np.ndarray, is_held: np.ndarray
) -> np.ndarray:
    """A copy in which no edge leads to or from a node that is held out."""
    edges, every = edges.copy(), np.arange(len(edges), dtype=np.int32)
    edges[is_held] = every[is_held, None]
    for start in range(0, len(edges), 8 * _NODES_PER_CALL):
        some = slice(start, start + 8 * _NODES_PER_CALL)
        nodes = every[some][is_held[edges[some]].any(axis=1) & ~is_held[some]]
        own = candidates[nodes]
        own[is_held.take(own & _NODE, mode="clip")] = NO_NEIGHBOUR
        own.sort(axis=1)
        edges[nodes] = _pruned(points, own, nodes)
    return edges


def _cells(homes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each leader that some nodes list, with those nodes."""
    filed = homes.astype(np.int64)
    filed <<= 32
    filed |= np.arange(len(homes))[:, None]
    filed = filed.ravel()
    filed.sort()
    start = 0
    while start < len(filed):
        leader = int(filed[start]) >> 32
        stop = int(filed.searchsorted(leader + 1 << 32))
        yield leader, (filed[start:stop] & _NODE).astype(np.int32)
        start = stop


def _unreached(
    edges: np.ndarray, starts: np.ndarray, wanted: np.ndarray | None = None
) -> np.ndarray:
    """More nodes to start from, so that all those wanted can be reached."""
    is_reached, (waiting, needed) = np.zeros(len(edges), bool), np.empty((2, len(edges)), np.int32)
    wanted = np.arange(len(edges), dtype=np.int32) if wanted is None else wanted
    for nodes in (starts, wanted):
        pause_point()
        count = kernels.graph.edges.reach_from(edges, nodes, is_reached, waiting, needed)
    return needed[:count].copy()
