"""Chooses the levels, and the k and l of each, from the collision statistics of sample queries.

Two objects that agree on a share C of the family's bits collide in one of l tables of k bits with
chance 1 - (1 - C^k)^l. Accuracy is the mean of that between queries and their true neighbours,
and cost its sum over the stored objects (Athitsos et al., 2008, equations 8 to 14).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hashstore.kinds.objects.family import BITS, WORDS

MAX_LEVELS = 16
_TABLES = 120
_TABLES_PER_LEVEL = 48
_LONGEST_HASH = 40
_CHECK_BITS = 32
# The time of a lookup and of a posting, where ranking a candidate takes 1.
_LOOKUP_COST, _POSTING_COST = 8.0, 0.1
# For each number of differing bits, the share that agree.
AGREEMENT = 1 - np.arange(BITS + 1) / BITS


class Level(NamedTuple):
    """A set of tables. A search skips the later levels once it has k objects within `bound`.

    `functions` has four numbers for each table: the signature's word that its hash comes from, the
    mask of the bits taken, the word that gives its check word, and how many check bits may differ.
    """

    bound: float
    functions: np.ndarray

    @property
    def hash_bits(self) -> int:
        return int(np.bitwise_count(self.functions[0, 1].view(np.uint64)))


class Strategy(NamedTuple):
    """Where a search finds candidates, and the axes by which it estimates the best, if any."""

    levels: list[Level]
    axes: np.ndarray | None


class Statistics(NamedTuple):
    """Each field has a row for each sample query that has a true answer.

    `reach` is the distance of its k-th neighbour, or infinite if it has fewer. `neighbours[query,
    b]` is the share of its true neighbours whose signatures differ from its own in b bits.
    `everything[query, b]` is the number of all the objects that do.
    """

    reach: np.ndarray
    neighbours: np.ndarray
    everything: np.ndarray


def collision_chance(hash_bits: int, tables: int | np.ndarray) -> np.ndarray:
    """The chance of colliding in some table. The last axis is the number of differing bits."""
    return 1 - (1 - AGREEMENT**hash_bits) ** tables


def fewest_tables(neighbours: np.ndarray, accuracy: float, most: int) -> dict[int, int]:
    """For each k at which `most` tables suffice, the least l that reaches an accuracy."""
    found = {}
    counts = np.arange(1, most + 1)[:, None]
    for hash_bits in range(1, _LONGEST_HASH + 1):
        enough = np.flatnonzero(
            (collision_chance(hash_bits, counts) * neighbours).sum(1) >= accuracy
        )
        if not len(enough):
            break
        found[hash_bits] = int(enough[0]) + 1
    return found


def groups(reach: np.ndarray, levels: int) -> list[tuple[float, np.ndarray]]:
    """Each level's bound and queries, by quantile of reach. Ties can leave fewer levels."""
    bounds = np.unique(np.quantile(reach, np.arange(1, levels + 1) / levels, method="lower"))
    bounds[-1] = math.inf
    level_of = bounds.searchsorted(reach)
    return [(bound, level_of == number) for number, bound in enumerate(bounds.tolist())]


def choose_levels(
    statistics: Statistics, levels: int, miss: float, rng: np.random.Generator
) -> list[Level]:
    """Levels whose tables should each lose no more than `miss` of their queries' neighbours."""
    grouped = groups(statistics.reach, levels)
    most = min(_TABLES // len(grouped), _TABLES_PER_LEVEL)
    chosen = []
    for bound, members in grouped:
        neighbours = statistics.neighbours[members].mean(axis=0)
        everything = statistics.everything[members].mean(axis=0)
        shapes = fewest_tables(neighbours, 1 - miss, most) or {0: 1}
        hash_bits, tables = min(shapes.items(), key=lambda shape: _cost(everything, *shape))
        budget = _check_budget(neighbours, miss) if hash_bits else _CHECK_BITS
        chosen.append(Level(bound, _draw_functions(hash_bits, tables, budget, rng)))
    return chosen


def every_row() -> Level:
    """A level in which everything collides."""
    return Level(math.inf, np.array([[0, 0, 0, _CHECK_BITS]]))


def _cost(everything: np.ndarray, hash_bits: int, tables: int) -> float:
    candidates = everything @ collision_chance(hash_bits, tables)
    postings = everything @ collision_chance(hash_bits, 1)
    return candidates + tables * (_LOOKUP_COST + _POSTING_COST * postings)


def _check_budget(neighbours: np.ndarray, miss: float) -> int:
    """The fewest differing bits to allow in a check word, to reject only `miss` of neighbours."""
    passing = 0.0
    for budget in range(_CHECK_BITS):
        chance = (1 - AGREEMENT) ** budget * AGREEMENT ** (_CHECK_BITS - budget)
        passing += math.comb(_CHECK_BITS, budget) * (neighbours @ chance)
        if passing >= 1 - miss:
            return budget
    return _CHECK_BITS


def _draw_functions(
    hash_bits: int, tables: int, budget: int, rng: np.random.Generator
) -> np.ndarray:
    """Functions take the words in turn, and their bits in turn, so that they overlap least."""
    functions = np.empty((tables, 4), np.uint64)
    words = rng.permutation(WORDS)
    places = [rng.permutation(64) for _ in words]
    for number in range(tables):
        turn, word = divmod(number, WORDS)
        taken = places[word].take(range(turn * hash_bits, (turn + 1) * hash_bits), mode="wrap")
        mask = sum(1 << place for place in taken.tolist())
        functions[number] = words[word], mask, words[(word + 1 + turn) % WORDS], budget
    return functions.view(np.int64)
