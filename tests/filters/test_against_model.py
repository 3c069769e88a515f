"""Every call that takes `where`, on random payloads and filters, beside plain Python."""

import itertools
import random

import pytest
from faults.subjects import SUBJECTS, Codes
from filters.oracle import (
    ARRAYS,
    FIELDS,
    OF_TEXT,
    every_kind,
    grouped,
    matches,
    random_filter,
    random_payload,
)

from hashstore.engine import reading
from hashstore.engine.filters import planning
from hashstore.engine.joins import involved_rows
from hashstore.kinds.codes import kind as code_kind

pytestmark = [
    pytest.mark.usefixtures("tiny_segments"),
    pytest.mark.filterwarnings("ignore:field|no item has:UserWarning"),
]


class Molecules(Codes):
    exact_methods = ("auto",)

    def open(self, store):
        return store.codes("things", 128, metric="tanimoto")

    def distance(self, a, b):
        a, b = int.from_bytes(a), int.from_bytes(b)
        return (a ^ b).bit_count() / (a | b).bit_count()


KINDS = SUBJECTS | {"long": Codes(128, text_keys=True), "tanimoto": Molecules(128)}
RADII = {"vectors": 11.5, "objects": 40, "tanimoto": 0.05}


class Pair:
    """An index, and `held`: its keys in order, each with its items and payload."""

    def __init__(self, store, kind, rng):
        self.subject, self.rng, self.held = KINDS[kind], rng, {}
        self.index, self.radius = self.subject.open(store), RADII.get(kind, 2)
        self.numbers = itertools.count(1)
        self.add([0], [every_kind()])

    def add(self, numbers, payloads):
        items, keys = map(self.subject.item, numbers), list(map(self.subject.key, numbers))
        for item, key, payload in zip(items := list(items), keys, payloads, strict=True):
            own, earlier = self.held.get(key, ([], None))
            self.held[key] = ([*own, item], earlier if payload is None else payload)
        if len(items) == 1:
            self.index.add(items[0], keys[0], payloads[0])
        else:
            self.index.add_many(items, keys, payloads)

    def change(self):
        rng, index, held = self.rng, self.index, self.held
        for count in (rng.randrange(20), 1, 1):
            numbers = list(itertools.islice(self.numbers, count))
            self.add(numbers, [random_payload(rng) for _ in numbers])
        keys = rng.choices(list(held)[1:] or list(held), k=4)
        payloads = [every_kind(), *(random_payload(rng) for _ in keys[1:])]
        keys[0] = next(iter(held))
        index.set_payloads(keys, payloads)
        for key, payload in zip(keys, payloads, strict=True):
            held[key] = (held.pop(key)[0], payload)
        key, fields = rng.choice(list(held)[1:]), {"text": rng.choice(FIELDS["text"])}
        if key != keys[0] and isinstance(held[key][1] or {}, dict):
            index.update_payload(key, fields)
            own, payload = held.pop(key)
            held[key] = (own, (payload or {}) | fields)
        where = random_filter(rng)
        if len(doomed := self.matching(where)) < len(held) / 5:
            assert index.delete_where(where) == len(doomed)
            self.held = {key: value for key, value in held.items() if key not in doomed}

    def matching(self, where):
        return {key: own for key, (own, payload) in self.held.items() if matches(payload, where)}

    def apart(self, items, others):
        return min(self.subject.distance(a, b) for a in items for b in others)

    def compare(self, where):
        index, rng, expected = self.index, self.rng, self.matching(where)
        assert (index.count(where), list(index.keys(where=where))) == (
            len(expected),
            list(expected),
        )
        query, some = self.subject.item(rng.randrange(999)), rng.sample(list(self.held), 2)
        ranked = sorted(expected, key=lambda key: self.apart([query], expected[key]))
        near = [key for key in ranked if self.apart([query], expected[key]) <= self.radius]
        for method in {"auto", *self.subject.exact_methods}:
            options = {"where": where, "method": method}
            assert index.search(query, 5, **options).keys.tolist() == ranked[:5]
            assert index.search(query, radius=self.radius, **options).keys.tolist() == near
            assert index.search(query, 1, radius=self.radius, **options).keys.tolist() == near[:1]
        found = index.search_many([query] * 6, 3, where=where, exclude=ranked[:1])
        assert found[5].keys.tolist() == ranked[1:4]
        found = index.search(query, where=where, among=some, payloads=True)
        assert found.keys.tolist() == [key for key in ranked if key in some]
        assert all(matches(hit.payload, where) for hit in found)
        field, k = rng.choice(list(FIELDS)), rng.choice([1, 2, 5, 50])
        for keys, options in ((ranked, {"k": k}), (near, {"k": k, "radius": self.radius})):
            leaders = grouped([(key, self.held[key][1]) for key in keys], field, k)
            found = index.search(query, **options, where=where, group_by=field)
            assert found.keys.tolist() == leaders

    def compare_duplicates(self, where):
        expected, chosen = self.matching(where), self.rng.sample(list(self.held), 3)
        pairs = {
            (left, right)
            for left, right in itertools.combinations(expected, 2)
            if self.apart(expected[left], expected[right]) <= self.radius
        }
        groups = {key: {key} for key in expected}
        for left, right in pairs:
            groups |= dict.fromkeys(joined := groups[left] | groups[right], joined)
        groups = [[key for key in expected if key in group] for group in groups.values()]
        groups = [list(group) for group in dict.fromkeys(map(tuple, groups)) if len(group) > 1]
        for involving in (None, chosen):
            options = {"where": where, "involving": involving}
            wanted = set(involving or expected)
            found = [pair[:2] for pair in self.index.pairs(self.radius, **options)]
            assert sorted(found) == sorted(pair for pair in pairs if wanted & set(pair))
            found = self.index.groups(self.radius, **options)
            assert found == [group for group in groups if wanted & set(group)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("indexed", [False, True])
def test_filtered_calls_agree_with_plain_python(store, kind, indexed, monkeypatch):
    rng = random.Random(f"{kind} {indexed}")
    pair = Pair(store, kind, rng)
    monkeypatch.setattr(reading, "_PAGE_ROWS", 7)
    for turn in range(9):
        # Small as the index is, each way of skipping rows gets its turn.
        monkeypatch.setattr(planning, "_FEWEST_ROWS_TESTED", (1, 2048)[turn % 2])
        monkeypatch.setattr(code_kind, "_LARGEST_SHARE_SCANNED", (0, 1, 0.25)[turn % 3])
        monkeypatch.setattr(involved_rows, "ROWS_JOINED_PER_SEARCH", (1, 16, 10**6)[turn % 3])
        if indexed and turn in (0, 5):
            pair.index.index_fields(*list(FIELDS)[turn // 5 :])
        if turn == 7:
            pair.index.compact()
        with pair.index.transaction():
            pair.change()
            pair.compare(random_filter(rng))
        pair.change()
        for _ in range(12):
            pair.compare(random_filter(rng))
        if hasattr(pair.index, "pairs"):
            for where in ({}, random_filter(rng), {"number": {"$ne": 1}}):
                pair.compare_duplicates(where)
    found = [(key, repr(payload)) for key, _, payload in pair.index.records()]
    assert found == [(key, repr(payload)) for key, (_, payload) in pair.held.items()]
    wanted = [pair.subject.key(10**4), *rng.choices(list(pair.held), k=20)]
    assert repr(pair.index.get_many(wanted)) == repr([None, *map(pair.index.get, wanted[1:])])


def test_every_value_compares_with_every_other_as_in_python(store):
    values, operands = FIELDS["any é"] + ARRAYS, [*FIELDS["any é"], 2**64 + 1, 10**30, 10**400]
    plain, indexed = store.codes("plain", 8), store.codes("indexed", 8)
    indexed.index_fields("f")
    for index in (plain, indexed):
        index.add_many([0] * len(values), payloads=[{"f": value} for value in values])
    tests = [*itertools.product(operands, ("$eq", "$lt", "$gte", "$lte", "$gt"))]
    for operand, name in [*tests, *itertools.product(FIELDS["text"], OF_TEXT)]:
        where = {"f": {name: operand}}
        expected = [key for key, value in enumerate(values) if matches({"f": value}, where)]
        assert list(plain.keys(where=where)) == list(indexed.keys(where=where)) == expected, where
