"""Fills a beam with the nodes nearest to a query: by walking a layer, or by scanning it.

An entry of a beam is as `estimate_all` writes it. Its lowest bit is set once the node is opened.
Edges may be damaged, so each is kept within the layer.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.common.selection import Selection, count_up_to, is_selected
from hashstore.kernels.graph.estimates import Probe, estimate_all, estimate_in, fetch_all, ordered
from hashstore.kernels.graph.structs import DEGREE, NEXT_COPY, NO_NEIGHBOUR, NODE_WORDS, WIDEST_BEAM
from hashstore.kernels.runtime.intrinsics import LANES, array_at, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.runtime.wide import WIDE_WORDS, load

_AT_ONCE = 64
# Most nodes that enter the beam are never opened, so only the next few have their edges fetched.
_EDGES_AHEAD = 2
# A node this much beyond the answer so far will hardly enter it, so the filter need not be asked.
_MARGIN = 0.05


class Room(NamedTuple):
    """`met` lists the nodes that are marked in `seen`. `detours` is a heap of unselected ones."""

    beam: Any
    detours: Any
    met: Any
    seen: Any


class Effort(NamedTuple):
    """`rungs` are RUNG structs. `known` is the reach of the answer so far, or infinite."""

    rungs: Any
    least_reach: float
    rank: int
    known: float
    budget: int


class Choice(NamedTuple):
    """Which nodes count. Others are only walked through."""

    is_filtering: bool
    has_copies: bool
    first_row: int
    selection: Selection


@inlined
def node_in(entry: int) -> int:
    return (entry & 0xFFFFFFFF) >> 1


@inlined
def next_copy(layer: Any, node: int) -> int:
    """The next node with an equal item, or -1."""
    edges = array_at(layer.edges, layer.count * NODE_WORDS, np.int32)
    following = np.int64(edges[node * NODE_WORDS + NEXT_COPY])
    return following if node < following < layer.count else -1


@routine
def _counts(layer: Any, choice: Choice, node: int) -> bool:
    while node >= 0:
        if is_selected(choice.selection, choice.first_row + node):
            return True
        node = next_copy(layer, node) if choice.has_copies else -1
    return False


@inlined
def meet(room: Room, count: int, node: int) -> int:
    """Add a node to those met, unless it is there. A branch here would be mispredicted."""
    place, bit = np.uint64(node) >> np.uint64(6), np.uint64(node) & np.uint64(63)
    word = room.seen[place]
    room.met[np.uint64(count)], room.seen[place] = node, word | np.uint64(1) << bit
    return count + 1 - np.int64(word >> bit & np.uint64(1))


@inlined
def forget(room: Room, count: int) -> None:
    for node in room.met[:count]:
        room.seen[np.uint64(node >> 6)] = 0


@inlined
def _insert(beam: Any, size: int, entry: int) -> int:
    """Returns its place. The beam needs a vector's worth of room beyond its size."""
    place = count_up_to(beam[:size], entry)
    for start in range(place + ((size - place) & -WIDE_WORDS), place - 1, -WIDE_WORDS):
        store(beam, start + 1, load(beam, start))
    beam[np.uint64(place)] = entry
    return place


@routine
def _push(heap: Any, size: int, entry: int) -> None:
    while size and heap[(size - 1) >> 1] > entry:
        heap[size] = heap[(size - 1) >> 1]
        size = (size - 1) >> 1
    heap[size] = entry


@routine
def _pop(heap: Any, size: int) -> int:
    least, last, place = heap[0], heap[size - 1], 0
    while 2 * place + 2 < size:
        child = 2 * place + 1
        child += heap[child + 1] < heap[child]
        if heap[child] >= last:
            break
        heap[place], place = heap[child], child
    heap[place] = last
    return least


@routine
def walk(
    layer: Any, probe: Probe, room: Room, effort: Effort, choice: Choice, first: int, met: int
) -> tuple[int, float]:
    """Walk from the nodes that were met from `first` on, and then forget all.

    Returns the size of the beam and the reach. The reach is infinite if the walk gave up. The
    reach only falls as a walk goes on, so the beam only narrows.

    A node's neighbours are estimated only after the next node is opened. Their codes arrive from
    memory meanwhile.
    """
    beam, entries = room.beam, stack_array(_AT_ONCE, np.int64)
    edges, last_node = (
        array_at(layer.edges, layer.count * NODE_WORDS, np.uint32),
        np.uint32(layer.count - 1),
    )
    size = unopened = detours = 0
    rung, reach, worst = len(effort.rungs) - 1, effort.known, NO_NEIGHBOUR
    furthest_asked = ordered(reach + _MARGIN * abs(reach))
    fetch_all(layer, probe, room.met[first:met])
    ready = met
    while True:
        for start in range(first, ready, _AT_ONCE):
            count = min(_AT_ONCE, ready - start)
            estimate_all(layer, probe, room.met[start : start + count], entries)
            near = 0
            for i in range(count):
                entries[np.uint64(near)] = entry = entries[i]
                near += entry < worst
            for entry in entries[:near]:
                if entry >= worst:
                    continue
                node = node_in(entry)
                if (
                    choice.is_filtering
                    and entry < furthest_asked
                    and not _counts(layer, choice, node)
                ):
                    _push(room.detours, detours, entry)
                    detours += 1
                    continue
                unopened = min(unopened, _insert(beam, size, entry))
                size = min(size + 1, WIDEST_BEAM)
        if size >= effort.rank:
            reach = min(reach, estimate_in(beam[effort.rank - 1]))
        while rung and reach <= effort.rungs[rung - 1].limit:
            rung -= 1
        own = effort.rungs[rung]
        if size >= own.width:
            edge = ordered(reach + own.margin * math.sqrt(max(reach, effort.least_reach)))
            worst = min(worst, max(beam[own.width - 1], edge))
            while size > own.width and beam[size - 1] > worst:
                size -= 1
        if met > effort.budget or size == WIDEST_BEAM:
            reach = np.inf
            break
        first, ready, node = ready, met, -1
        while unopened < size and beam[unopened] & 1:
            unopened += 1
        ahead, fetched = unopened, 0
        while ahead < size and fetched < _EDGES_AHEAD:
            place = node_in(beam[ahead]) * NODE_WORDS
            prefetch(edges, place), prefetch(edges, place + LANES)
            ahead, fetched = ahead + 1, fetched + 1 - (beam[ahead] & 1)
        if detours and room.detours[0] < (beam[unopened] if unopened < size else worst):
            node = node_in(_pop(room.detours, detours))
            detours -= 1
        elif unopened < size:
            node = node_in(beam[unopened])
            beam[unopened] |= 1
        elif first == met:
            break
        if node >= 0:
            for place in range(node * NODE_WORDS, node * NODE_WORDS + DEGREE):
                met = meet(room, met, min(edges[np.uint64(place)], last_node))
            fetch_all(layer, probe, room.met[ready:met])
    forget(room, met)
    room.met[0] = met  # For the caller's count of work.
    return size, reach


@routine
def scan(layer: Any, probe: Probe, room: Room, width: int, rows: Any, first_row: int) -> int:
    """Fill a beam from the nodes of some rows, and return its size."""
    beam, entries, nodes = (
        room.beam,
        stack_array(_AT_ONCE, np.int64),
        stack_array(_AT_ONCE, np.int32),
    )
    size, worst = 0, NO_NEIGHBOUR
    for start in range(0, len(rows), _AT_ONCE):
        count = min(_AT_ONCE, len(rows) - start)
        for i in range(count):
            nodes[i] = rows[start + i] - first_row
        fetch_all(layer, probe, nodes[:count])
        estimate_all(layer, probe, nodes[:count], entries)
        for entry in entries[:count]:
            if entry < worst:
                _insert(beam, size, entry)
                size = min(size + 1, width)
                worst = beam[size - 1] if size == width else worst
    return size
