"""Builds the graphs of a segment as tables, and checks stored ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from hashstore.engine.graphs import building, calibrating
from hashstore.engine.graphs.items import GraphItems
from hashstore.engine.graphs.stored import Graph, table_words
from hashstore.engine.tables.building import PlainSource
from hashstore.errors import CorruptionError
from hashstore.kernels.graph.structs import DEGREE, NEXT_COPY, NODE_WORDS
from hashstore.storage import machine

# Building takes about this much memory for each node, so a larger segment gets several graphs.
_BYTES_PER_NODE, _SHARE_OF_MEMORY = 1200, 1 / 4
_MOST_NODES, _MOST_GRAPHS = 1 << 22, 64


def count_for(rows: int) -> int:
    most = min(_MOST_NODES, int(_SHARE_OF_MEMORY * machine.usable_bytes()) // _BYTES_PER_NODE)
    return min(-(-rows // most), _MOST_GRAPHS)


def spans(start: int, stop: int, count: int) -> list[tuple[int, int]]:
    return list(
        pairwise(start + (stop - start) * part // max(count, 1) for part in range(count + 1))
    )


def source(items: Callable[[], GraphItems]) -> PlainSource:
    return PlainSource(partial(_built, items), partial(_is_sound, items))


def _built(given: Callable[[], GraphItems]) -> np.ndarray:
    items, rng = given(), np.random.default_rng(0)
    firsts = items.first_copies()
    distinct = np.flatnonzero(firsts == np.arange(len(firsts))).astype(np.int32)
    points, norms, codes, arrays, lengths = items.encode(rng)
    if len(distinct) < len(firsts):
        points, norms = points[distinct], norms[distinct] if len(norms) else norms
    held_out = calibrating.held_out(len(distinct), items, rng)
    edges = building.build(points, norms, held_out, rng)
    del points
    base, without_some = (
        _by_row(own, distinct, len(firsts)) for own in (edges.base, edges.without_some)
    )
    base[:, NEXT_COPY] = _next_copies(firsts)
    upper_nodes = distinct[edges.upper_nodes]
    arrays |= {"edges": base, "upper edges": edges.upper, "upper nodes": upper_nodes}
    arrays |= {"upper codes": codes[upper_nodes], "entries": edges.entries}
    facts = {"distinct": len(distinct), "lengths": list(lengths)}

    # Copies would hide the misses among distinct rows, so the trial follows none.
    def trial() -> Graph:
        return Graph(arrays | {"edges": without_some}, facts | {"distinct": len(firsts)}, 0, codes)

    if lengths[2] >= 0:  # Under inner product there is no such thing as a small distance.
        reach = calibrating.near_copy_reach(trial(), items, distinct, rng)
        facts["lengths"] = [*lengths[:2], max(lengths[2], reach)]
    calibrations = calibrating.calibrate(trial(), items, distinct, distinct[held_out], rng)
    return table_words(arrays, facts, calibrations)


def _by_row(edges: np.ndarray, distinct: np.ndarray, rows: int) -> np.ndarray:
    """Edges between distinct rows, with a node for every row."""
    if len(distinct) == rows:
        return edges
    every = np.repeat(np.arange(rows, dtype=np.int32), NODE_WORDS).reshape(-1, NODE_WORDS)
    every[distinct] = distinct[edges]
    return every


def _next_copies(firsts: np.ndarray) -> np.ndarray:
    following, order = np.arange(len(firsts)), firsts.argsort(kind="stable")
    is_followed = firsts[order[1:]] == firsts[order[:-1]]
    following[order[:-1][is_followed]] = order[1:][is_followed]
    return following


def _is_sound(given: Callable[[], GraphItems], words: np.ndarray) -> bool:
    """Whether it has the rows' codes, lists their copies, and leads to every distinct row."""
    items = given()
    try:
        graph = Graph.load(words, 0, None if items.rows.dtype != np.uint64 else items.rows)
    except CorruptionError:
        return False
    arrays, firsts = graph.arrays, items.first_copies()
    edges, upper_nodes, upper = arrays["edges"], arrays["upper nodes"], len(arrays["upper edges"])
    bounded = [
        (edges, len(firsts)),
        (upper_nodes, len(firsts)),
        (arrays["upper edges"], upper),
        (arrays["entries"], upper),
    ]
    if len(edges) != len(firsts) or any(
        own.min() < 0 or own.max() >= count for own, count in bounded
    ):
        return False
    is_distinct = firsts == np.arange(len(firsts))
    codes = arrays["codes"] if "codes" in arrays else items.rows.view(np.int32)
    return bool(
        (edges[:, NEXT_COPY] == _next_copies(firsts)).all()
        and (is_distinct[edges[:, :DEGREE]] == is_distinct[:, None]).all()
        and (arrays["upper codes"] == codes[upper_nodes]).all()
        and building.is_all_reached(
            edges, upper_nodes, np.flatnonzero(is_distinct).astype(np.int32)
        )
        and items.has_codes(arrays, graph.facts["lengths"])
    )
