"""Decimals, arrays, substrings and subclasses, beside what Python makes of them."""

import collections
import decimal
import enum
import math
import random
import struct
from datetime import UTC, date, datetime
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pytest

from hashstore import InputError


@pytest.fixture(params=["indexed", "not indexed"])
def holding(request, store):
    """Makes an index whose item n has the nth value in its field "f"."""

    def make(values):
        index = store.codes(str(len(store.names())), 8)
        index.index_fields(*["f"] * (request.param == "indexed"))
        index.add_many([0] * len(values), payloads=[{"f": value} for value in values])
        return index

    return make


def found(index, condition):
    return list(index.keys(where={"f": condition}))


def test_a_decimal_of_any_length_rounds_to_the_float_that_python_gives(holding):
    rng, values = random.Random(0), []
    with decimal.localcontext(prec=2000):
        for _ in range(40):
            bits = rng.getrandbits(rng.choice([3, 52, 53, 62, 63, 63]))
            real = rng.choice([struct.unpack("d", struct.pack("q", bits))[0], rng.random()])
            halfway = (Decimal(real) + Decimal(math.nextafter(real, math.inf))) / 2
            nudge = halfway.scaleb(-rng.choice([18, 40, 1200]))
            values += [halfway, halfway + nudge, -(halfway - nudge), Decimal(repr(real))]
            values.append(Decimal(rng.getrandbits(rng.choice([20, 50, 64, 126]))).scaleb(-18))
    index, floats = holding(values), np.array(list(map(float, values)))
    for value, real in zip(values, floats.tolist(), strict=True):
        assert found(index, value) == [n for n, own in enumerate(values) if own == value]
        assert found(index, {"$gt": value}) == [n for n, own in enumerate(values) if own > value]
        if not real.is_integer() or abs(real) > 2**64:
            assert found(index, real) == np.flatnonzero(floats == real).tolist()


def test_a_price_equals_the_float_that_is_written_alike(holding):
    index = holding([Decimal("9.99"), 9.99, Decimal("9.990000000000000001"), 10, Decimal("10.00")])
    assert found(index, 9.99) == [0, 1, 2]
    assert found(index, Decimal("9.99")) == [0, 1]
    assert found(index, {"$gt": Decimal("9.99")}) == [2, 3, 4]
    several = [Decimal("9.989999999999999999"), Decimal("9.99"), 10]
    assert found(index, {"$in": several}) == [0, 1, 3, 4]
    with decimal.localcontext(prec=1, traps=[decimal.Inexact, decimal.FloatOperation]):
        assert found(index, {"$ne": Decimal("1E+1")}) == [0, 1, 2]


def test_a_float32_keeps_its_exact_value(holding):
    index = holding([np.float32(0.7), np.float32([0.7])])
    assert (found(index, {"$gte": 0.7}), found(index, np.float32(0.7))) == ([], [0, 1])


@pytest.mark.parametrize("unit", "Y M W D h m s ms us ns".split())
def test_an_array_of_times_compares_as_its_elements_are_stored(holding, unit):
    times = np.array(["1700-03-01T01:02:03.004005006", "2024-02-29T23:59", "1969-12-31"], "M8[ns]")
    times = times.astype(f"M8[{unit}]")
    index = holding([*times[:, None], *times])
    assert [found(index, time) for time in times] == [[0, 3], [1, 4], [2, 5]]


def test_every_half_float_in_an_array_is_read(holding):
    halves = np.arange(0, 1 << 16, 257, dtype=np.uint16).view(np.float16)
    index = holding(list(halves[:, None]))
    for half in halves.tolist():
        assert found(index, half) == np.flatnonzero(halves == half).tolist()


def test_texts_of_an_array_too_long_for_a_table_are_still_found(holding):
    index = holding([np.array(["a", "é" * 9000]), "a", np.array(["b"])])
    assert (found(index, "a"), found(index, {"$startswith": "éé"})) == ([0, 1], [0])


def test_a_substring_is_found_at_any_place_and_never_across_two_values(holding):
    rng = random.Random(1)
    texts = ["".join(rng.choices("aab é", k=length)) for length in range(200)]
    index = holding([*texts, ["ab", "ba"]])
    for text in texts:
        start = rng.randrange(len(text) + 1)
        for part in (text[start:][:7], text[start:], text[-3:] + "a"):
            expected = [n for n, own in enumerate(texts) if part in own]
            expected += [len(texts)] * (part in "ab" or part in "ba")
            assert found(index, {"$contains": part}) == expected
    assert found(index, {"$contains": "A"}) == []


def test_a_prefix_is_looked_up_in_the_index_of_a_nested_field(store):
    index = store.codes("files", 64)
    index.index_fields("file.path")
    index.add_many(range(5000), payloads=[{"file": {"path": f"up/{n}"}} for n in range(5000)])
    hits = index.search(0, 20, where={"file.path": {"$startswith": "up/123"}})
    assert (sorted(hits.keys), hits.stats.candidates) == ([123, *range(1230, 1240)], 11)


class Colour(enum.StrEnum):
    RED = "red"


class Shape(enum.Enum):
    SQUARE = (4, Colour.RED)
    ROUND = 0


class Moment(datetime):
    pass


class Shouted(str):
    def __str__(self):
        return self.upper()


def test_a_subclass_in_a_payload_or_a_filter_stands_for_its_plain_value(store):
    ordered = collections.OrderedDict(a=1, b=2)
    ordered.move_to_end("a")
    pairs = [
        (Colour.RED, "red"),
        (Shouted("hi"), "hi"),
        (enum.IntFlag("Mode", "R W")(3), 3),
        (Shape.ROUND, 0),
        (Moment(2024, 5, 6, tzinfo=UTC), datetime(2024, 5, 6, tzinfo=UTC)),
        (type("Day", (date,), {})(2024, 5, 6), date(2024, 5, 6)),
        (type("Money", (Decimal,), {})("1.50"), Decimal("1.50")),
        (Shape.SQUARE, (4, "red")),
        (ordered, {"b": 2, "a": 1}),
        (collections.Counter([Colour.RED]), {"red": 1}),
        (MappingProxyType({"a": ordered}), {"a": {"b": 2, "a": 1}}),
        (collections.namedtuple("Point", "x y")(1, 2), (1, 2)),
    ]
    index = store.codes("things", 8)
    index.add_many([0] * len(pairs), payloads=({"f": given} for given, _ in pairs))
    assert repr([r.payload["f"] for r in index.records()]) == repr([plain for _, plain in pairs])
    assert [found(index, given)[0] for given, _ in pairs[:7]] == list(range(7))
    assert index.count({"f.a.b": 2}) == 1
    assert repr(index.get(index.add(0, payload=ordered)).payload) == "{'b': 2, 'a': 1}"
    with pytest.raises(InputError, match="field 'bad'"):
        index.add(0, payload=collections.OrderedDict(bad=enum.IntEnum("Huge", {"A": 2**70}).A))


def test_an_object_of_a_subclass_is_refused_since_its_distance_may_need_the_class(store):
    with pytest.raises(InputError, match="Counter"):
        store.objects("bags", lambda a, b: (a - b).total()).add(collections.Counter("ab"))
