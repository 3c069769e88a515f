"""Filters in plain Python, and random payloads and filters to try them on."""

import math
import operator
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np

COMPARISONS = {"$eq": operator.eq, "$gt": operator.gt, "$gte": operator.ge}
COMPARISONS |= {"$lt": operator.lt, "$lte": operator.le}
OF_TEXT = {"$contains": str.__contains__, "$startswith": str.startswith}


def kind_of(value):
    if isinstance(value, datetime):
        return "naive" if value.tzinfo is None else "aware"
    if type(value) in (int, float, Decimal):
        return "number" if value == value else None
    return type(value) if type(value) in (bool, str, bytes, date, uuid.UUID) else None


def elements(value):
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return (value.astype("M8[us]") if value.dtype.kind == "M" else value).tolist()
    return value if isinstance(value, list | tuple) else [value]


def beside(value, other):
    """A Decimal is rounded for a float, unless an integer of 64 bits could equal that float."""
    rounds = type(value) is Decimal and type(other) is float and math.isfinite(value)
    return float(value) if rounds and (not other.is_integer() or abs(other) > 2**64) else value


def holds(value, name, operand):
    if name == "$exists":
        return (value is not None) == operand
    if name in ("$ne", "$nin"):
        return not holds(value, "$eq" if name == "$ne" else "$in", operand)
    if name == "$in":
        return any(holds(value, "$eq", one) for one in operand)
    compare = COMPARISONS.get(name) or OF_TEXT[name]
    return any(
        compare(beside(one, operand), beside(operand, one))
        for one in elements(value)
        if kind_of(one) and kind_of(one) == kind_of(operand)
    )


def field_of(payload, name):
    value = payload
    for step in [name] if isinstance(payload, dict) and name in payload else name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return value


def matches(payload, where):
    def entry(name, given):
        if name == "$not":
            return not matches(payload, given)
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(matches(payload, one) for one in given)
        conditions = given if isinstance(given, dict) else {"$eq": given}
        return all(holds(field_of(payload, name), *condition) for condition in conditions.items())

    return all(entry(*pair) for pair in where.items())


def grouped(ranked, field, k):
    """The keys of some (key, payload) pairs that bring a new value, until there are k values."""
    seen, keys = [], []
    for key, payload in ranked:
        if (before := len(seen)) < k:
            for value in elements(field_of(payload, field)):
                seen += [value] * bool(kind_of(value) and not holds(seen, "$eq", value))
            keys += [key] * (len(seen) > before)
    return keys


_NOON = datetime(2024, 5, 6, 12)
_LONG = "uploads/" * 9000
NUMBERS = [
    0,
    1,
    -1,
    1.0,
    -0.0,
    0.5,
    127,
    128,
    -32,
    -33,
    -129,
    256,
    70_000,
    -70_000,
    2**32,
    -(2**31) - 1,
]
NUMBERS += [2**53, 2**53 + 1, 2.0**53, 2**53 + 2, -(2**53) - 1, 2**63 - 1, 2**63, 2.0**63, -(2**63)]
NUMBERS += [2**64 - 1, 2.0**64, 1e300, 5e-324, float("inf"), float("-inf"), float("nan")]
NUMBERS += [0.1, 9.99, 1e30, 2**52 + 1]
NUMBERS += map(
    Decimal, "0.1 0.10 0.1000000000000000000001 9.99 -9.99 1.000 -0E-8 1E+30 NaN".split()
)
NUMBERS += map(Decimal, "9007199254740993 9007199254740992.5 -1E-400 1E+400 -Infinity".split())
NUMBERS += map(
    Decimal, "18446744073709551615.00 0.99999999999999999999 1.00000000000001E+30".split()
)
TEXTS = [
    "",
    "a",
    "a\0",
    "ab",
    "b",
    "é",
    "\uffff",
    "😀",
    "\udc80",
    "1",
    "x" * 31,
    "x" * 32,
    "x" * 256,
]
TEXTS += ["uploads/2024/a", "uploads/2024/b", "uploads/2024/"]
TEXTS += ["2024", "x" * 70 + "é" + "x" * 70, "aé😀b"]
TIMES = [date(2024, 5, 6), date(1969, 12, 31), date.min, _NOON, datetime.max, datetime.min]
TIMES += [_NOON + timedelta(microseconds=1), _NOON.replace(tzinfo=UTC)]
TIMES += [_NOON.replace(hour=h, tzinfo=timezone(timedelta(hours=2))) for h in (13, 14, 15)]
OTHERS = [True, False, b"", b"a", b"\xff" * 300, uuid.UUID(int=1), uuid.UUID(int=2**127)]
FIELDS = {"number": NUMBERS, "text": TEXTS, "": TIMES, "any é": NUMBERS + TEXTS + TIMES + OTHERS}
FIELDS |= {"in.side": NUMBERS + TEXTS, "in.deep.er": TEXTS}
ARRAYS = [np.array([0, 1, 127], kind) for kind in "? i1 u2 >i4 i8 f2 f4 >f8".split()]
ARRAYS += [np.array([-33, -70_000]), np.array([2**64 - 1], "u8"), np.float32([0.1, np.nan, 0.5])]
ARRAYS += [np.array(["", "a", "é", "aé😀b"]), np.array(["\udc80", "uploads/2024/a"], ">U20")]
ARRAYS += [np.array([b"a", b""]), np.array([_NOON, "NaT"], "M8[ns]"), np.array([_NOON], "M8[h]")]
ARRAYS += [np.zeros(0), np.ones((1, 1)), np.array(1), np.ones(1, complex), np.ones(1, "i4,i4")]


def random_value(rng, field):
    if field == "text" and rng.random() < 0.02:
        return _LONG + rng.choice("ab")
    return rng.choice(FIELDS[field])


def random_payload(rng):
    if rng.random() < 0.08:
        return rng.choice([None, 5, "number", ["number", 1], {}, {5: 1, ("text",): "a"}])
    payload = {
        "first": rng.choice([{"number": 1, "deep": [[{"text": "a"}]]}, list(range(20)), 0.5])
    }
    for field in rng.sample(list(FIELDS), rng.randint(1, 4)):
        several = [random_value(rng, field) for _ in range(rng.choice([0, 1, 2, 3, 17]))]
        odd = [None, several, several, tuple(several), [None, several], {"a": 1}]
        odd += [*rng.sample(ARRAYS, 4), [rng.choice(ARRAYS)]]
        is_plain = rng.random() < 0.7 or field == "number"
        place(rng, payload, field, random_value(rng, field) if is_plain else rng.choice(odd))
    return payload


def place(rng, payload, field, value):
    """Mostly at the end of the field's path; else under its whole name, or where no path leads."""
    *steps, name = field.split(".")
    if steps and rng.random() < 0.15:
        payload[field], value = value, "a"
    for step in steps:
        payload = payload.setdefault(step, {"deep.er": "a", 1: 2, "x" * 40: [{"side": 1}]})
        if not isinstance(payload, dict):
            return
        if rng.random() < 0.05:
            payload["deep"] = [{"er": "a"}]
    payload[name] = value


def random_filter(rng, depth=2):
    def operand(field):
        if field == "number" and rng.random() < 0.1:
            return rng.choice([2**64, 2**64 + 1, -(2**63) - 1, 10**400, -(10**400)])
        return random_value(rng, field)

    def condition(field, name):
        if name in OF_TEXT:
            text = rng.choice(TEXTS)
            return text[rng.randrange(3) if name == "$contains" else 0 :][: rng.choice([1, 2, 99])]
        if name in ("$in", "$nin"):
            return [operand(field) for _ in range(rng.choice([0, 1, 2, 9]))]
        return rng.random() < 0.5 if name == "$exists" else operand(field)

    where = {}
    for _ in range(rng.choice([1, 1, 1, 2])):
        if depth and rng.random() < 0.3:
            parts = [random_filter(rng, depth - 1) for _ in range(rng.choice([0, 1, 2, 2, 3]))]
            name = rng.choice(["$and", "$or", "$not"])
            where[name] = (parts or [{}])[0] if name == "$not" else parts
            continue
        field = rng.choice(list(FIELDS))
        names = [*COMPARISONS, "$ne", "$in", "$nin", "$exists"]
        names += [*OF_TEXT] * (field not in ("number", ""))
        names = rng.sample(names, rng.choice([0, 1, 1, 2]))
        where[field] = {name: condition(field, name) for name in names} or operand(field)
    return where


def every_kind():
    """A payload that gives each field every kind of value that a filter compares it with."""
    return {field: list(values) for field, values in FIELDS.items()} | {"number": 1}
