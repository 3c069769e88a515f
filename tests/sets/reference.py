"""Sets as Python makes and compares them."""

import random
import unicodedata
from fractions import Fraction
from itertools import combinations

from hashstore.encode import words_of


def runs(tokens, length):
    return {tuple(tokens[at : at + length]) for at in range(max(len(tokens) - length + 1, 1))}


def shingles(text, words=None, characters=None):
    if words:
        return runs(words_of(text), words)
    return runs(["start", *unicodedata.normalize("NFKC", text).casefold(), "end"], characters)


def distance(query, item, measure="jaccard"):
    whole = query if measure == "containment" else query | item
    return 1 - Fraction(len(query & item), len(whole))


def nearest(stored, query, k=None, radius=1, measure="jaccard"):
    """`stored` is a dict of sets, in insertion order."""
    found = [(key, distance(query, item, measure)) for key, item in stored.items() if query & item]
    within = [(key, float(own)) for key, own in found if own <= radius + 1e-9]
    return sorted(within, key=lambda hit: hit[1])[:k]


def close_pairs(stored, radius):
    return {
        (left, right): float(own)
        for (left, first), (right, second) in combinations(stored.items(), 2)
        if first & second and (own := distance(first, second)) <= radius + 1e-9
    }


def groups_of(keys, pairs):
    group_of = {key: {key} for key in keys}
    for left, right in pairs:
        joined = group_of[left] | group_of[right]
        group_of |= dict.fromkeys(joined, joined)
    found = {}
    for key in keys:
        found.setdefault(id(group_of[key]), []).append(key)
    return [group for group in found.values() if len(group) > 1]


def related_sets(count, seed=0):
    """Sets of many sizes, with common and rare members, copies, near copies and subsets."""
    rng, made = random.Random(seed), []
    for _ in range(count):
        members = {int(rng.paretovariate(0.4)) % 5000 for _ in range(rng.choice([1, 3, 10, 60]))}
        if made and rng.random() < 0.6:
            parent = sorted(rng.choice(made))
            kept = rng.sample(parent, max(len(parent) - rng.choice([0, 0, 1, 2, 9]), 1))
            members = {*kept, *sorted(members)[: rng.choice([0, 0, 1, 2])]}
        made.append(frozenset(members))
    return made


def related_texts(count, seed=0):
    rng, made = random.Random(seed), []
    for _ in range(count):
        words = [f"w{rng.randrange(40)}" for _ in range(rng.randrange(1, 40))]
        if made and rng.random() < 0.5:
            words = rng.choice(made).split() + words[: rng.randrange(4)]
        made.append(" ".join(words))
    return made


def answer(hits):
    return [(hit.key, hit.distance) for hit in hits]
