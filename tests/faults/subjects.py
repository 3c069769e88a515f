"""Every kind of index behind one face, and the comparison of an index with its model.

Items are made from numbers, so the plain model of `model.py` serves all kinds.
"""

import hashlib
import math
from types import MappingProxyType

import numpy as np
import pytest
from model import Model

import hashstore
from hashstore.storage import table_files
from hashstore.storage.arrays import file_sizes
from hashstore.storage.journal import JOURNAL_FILE

NAME = "things"
ENOUGH_TO_TUNE = (120, 30, 5)


def scrambled(number, size):
    return hashlib.shake_128(b"%d" % number).digest(size)


class Codes:
    multi = False
    exact_methods = ("scan", "mih")
    approximately = MappingProxyType({"recall": 0.9, "radius": 1, "method": "varlen"})

    def __init__(self, bits=16, text_keys=False):
        self.bits, self.text_keys = bits, text_keys

    def open(self, store, name=NAME):
        return store.codes(name, self.bits, multi=self.multi)

    def key(self, number):
        # Integer keys are out of order, so that they are listed and need tables.
        return f"key {number}" if self.text_keys else number * 7919 % 100_003

    def item(self, number):
        """Items whose numbers differ by a multiple of 16 are neighbours."""
        centre = int.from_bytes(scrambled(number % 16, self.bits // 8), "big")
        for bit in scrambled(number, 2):
            centre ^= 1 << bit % self.bits
        return centre.to_bytes(self.bits // 8, "big")

    def plain(self, item):
        return item

    def distance(self, a, b):
        return (int.from_bytes(a, "big") ^ int.from_bytes(b, "big")).bit_count()

    def tune(self, index):
        assert index.tune(**self.approximately).method == self.approximately["method"]


class MultiCodes(Codes):
    multi = True

    def key(self, number):
        return super().key(number // 3)


class Vectors(Codes):
    approximately = MappingProxyType({"recall": 0.9, "k": 3, "method": "qsrank"})
    exact_methods = ("auto",)

    def open(self, store, name=NAME):
        return store.vectors(name, 16)

    def item(self, number):
        """Small whole numbers, so that ties are exact."""
        pairs = zip(scrambled(number % 16, 16), scrambled(number, 16), strict=True)
        return [float(centre // 4 + noise // 32) for centre, noise in pairs]

    def plain(self, item):
        return item.tolist()

    def distance(self, a, b):
        return math.sqrt(sum((x - y) ** 2 for x, y in zip(a, b, strict=True)))


class Sets(Codes):
    approximately = MappingProxyType({"recall": 0.9, "k": 3})
    exact_methods = ("scan", "prefix")

    def open(self, store, name=NAME):
        return store.sets(name)

    def item(self, number):
        """All share a member, so that each is a hit for every query."""
        return frozenset([-1, *scrambled(number % 16, 5), *scrambled(number, 2)])

    def distance(self, a, b):
        return len(a ^ b) / len(a | b)

    def tune(self, index):
        """There is nothing to tune. Compacting rewrites the index, as a tuning does."""
        index.compact()


def city_blocks(a, b):
    return sum(abs(x - y) for x, y in zip(a, b, strict=True))


class Objects(Codes):
    approximately = MappingProxyType({"recall": 0.8, "k": 1, "method": "dbh"})
    exact_methods = ("auto",)
    distance = staticmethod(city_blocks)

    def open(self, store, name=NAME):
        return store.objects(name, city_blocks)

    def item(self, number):
        return tuple(scrambled(number, 2))

    def tune(self, index):
        assert index.tune(**self.approximately, pivots=6, levels=1).method == "dbh"


SUBJECTS = {
    "codes": Codes(),
    "multi": MultiCodes(16, text_keys=True),
    "vectors": Vectors(),
    "objects": Objects(text_keys=True),
    "sets": Sets(),
}
CODES = SUBJECTS["codes"]
every_subject = pytest.mark.parametrize("subject", SUBJECTS.values(), ids=SUBJECTS)
_TUNED = {name: subject for name, subject in SUBJECTS.items() if name != "sets"}
every_tuned_subject = pytest.mark.parametrize("subject", _TUNED.values(), ids=_TUNED)


def add(subject, target, numbers, replace=False):
    """Add the items of some numbers to an index or a model."""
    numbers = list(numbers)
    target.add_many(
        [subject.item(number) for number in numbers],
        [subject.key(number) for number in numbers],
        [{"number": number} if number % 4 else None for number in numbers],
        replace=replace,
    )


def delete(subject, target, numbers):
    target.delete_many([subject.key(number) for number in numbers])


def filled(subject, store, batches=(30, 12, 5), name=NAME):
    """An index with deletes and, if segments are tiny, two segments and a tail; and its model."""
    index, model = subject.open(store, name), Model(subject.multi)
    edges = np.cumsum([0, *batches]).tolist()
    for target in (index, model):
        for start, count in zip(edges, batches, strict=False):
            add(subject, target, range(start, start + count))
        delete(subject, target, range(4, edges[-1], 11))
    return index, model


def contents(subject, index):
    """What an index holds, in the form of `Model.items`, as a list since order counts."""
    return [
        (key, ([subject.plain(one) for one in (item if subject.multi else [item])], payload))
        for key, item, payload in index.records()
    ]


def nearest(subject, model, query, k):
    found = [
        (key, min(subject.distance(query, item) for item in items))
        for key, (items, _) in model.items.items()
    ]
    return sorted(found, key=lambda hit: hit[1])[:k]


def assert_answers(subject, index, model):
    assert len(index) == len(model.items)
    for method in subject.exact_methods:
        query = subject.item(1_000_001)
        hits, expected = index.search(query, 7, method=method), nearest(subject, model, query, 7)
        assert hits.keys.tolist() == [key for key, _ in expected]
        assert hits.distances.tolist() == pytest.approx([distance for _, distance in expected])


def assert_matches(subject, index, *models):
    """The index is sound, and is one of the models. Returns that one."""
    held = contents(subject, index)
    model = next((model for model in models if held == list(model.items.items())), models[-1])
    assert held == list(model.items.items())
    assert_answers(subject, index, model)
    assert index.check().problems == []
    return model


def generation_of(path):
    """The directory of the one generation of the one index in a store."""
    (generation,) = path.glob("indexes/*/generation-*")
    return generation


def assert_no_leftovers(path):
    """Opening a store and its indexes removes whatever a killed writer left."""
    with hashstore.open(path) as store:
        snapshots = [store[name]._files.snapshot() for name in store.names()]
    assert list(path.rglob(".scrap-*")) == []
    assert len(list(path.glob("indexes/*/generation-*"))) == len(snapshots)
    for snapshot in snapshots:
        assert table_files.unlisted(snapshot) == []
        sizes = {}
        for name, (size, _) in snapshot.manifest.arrays.items():
            sizes |= file_sizes(name, size)
        for file in snapshot.directory.iterdir():
            if file.name == JOURNAL_FILE:
                assert snapshot.journal is not None
                continue
            is_table = ".mdb" in file.name or file.suffix == ".table"
            assert is_table or file.stat().st_size == sizes.get(file.name, 0)
