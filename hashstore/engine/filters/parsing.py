"""Checks a `where` dict, and turns it into a tree and into a program for the kernels."""

from __future__ import annotations

import copy
import struct
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from hashstore.engine.filters.operands import Operand, operand_of
from hashstore.engine.rows.feeds import Feed
from hashstore.errors import InputError
from hashstore.kernels.filters import structs
from hashstore.kernels.filters.structs import (
    ACCEPT,
    ANY_OF,
    EXISTS,
    OPERAND_BYTES,
    OUTSIDE,
    PROGRAM_HEADER_BYTES,
    REJECT,
    TEST_BYTES,
    TEXT,
)

MAX_DEPTH, MAX_CONDITIONS, MAX_VALUES, MAX_TEXT_BYTES = 32, 10_000, 1_000_000, 256 << 20

AND, OR, NOT, TESTS = "$and", "$or", "$not", "tests"
_BOUNDS = {
    "$gt": structs.ABOVE,
    "$gte": structs.AT_LEAST,
    "$lt": structs.BELOW,
    "$lte": structs.AT_MOST,
}
_TEXT_TESTS = {"$contains": structs.CONTAINS, "$startswith": structs.STARTS_WITH}
_PLAIN = frozenset({str, int, float, bool})  # Asking whether these are mappings is slow.
_OPERATORS = "$eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $contains and $startswith"
_BYTE = np.dtype(np.uint8)
_HEADER, _TEST, _OPERAND = (struct.Struct(form).pack for form in ("<2q", "<7q", "<qdqqq"))


# A tree of plain tuples, which are quicker to make than named ones. A node is either
# `(TESTS, first, count)`, for consecutive tests of one field that must all pass, or
# `(AND, OR or NOT, parts)`. `count` is over 1 only for bounds, such as $gt with $lt. NOT has one
# part.
Node = tuple[Any, ...]


class Filter:
    """A checked filter. `kinds` has a mask of the kinds that each field is compared with."""

    # Fields that may well be in no item, as in {"hidden": {"$ne": True}}.
    optional: frozenset[str] = frozenset()
    # Fields of which the caller has been warned.
    doubted: frozenset[str] = frozenset()
    _conditions = _values = _text_bytes = 0
    _program: np.ndarray | None = None

    def __init__(self, where: Any) -> None:
        self.tests: list[tuple[str, int, list[Operand]]] = []
        self.kinds: dict[str, int] = {}
        self.root = self._all_of(where, 1)

    @staticmethod
    def of(where: Any) -> Filter | None:
        """None for no filter, or for one that tests nothing and so lets everything through."""
        if where is None or type(where) is Filter:  # Shards are sent checked ones.
            return where
        parsed = Filter(where)
        return parsed if parsed.tests or _link(parsed.root, ACCEPT, REJECT, []) == REJECT else None

    @staticmethod
    def for_deleting(where: Any) -> Filter:
        parsed = Filter.of(where)
        if parsed is None:
            raise InputError(
                "delete_where needs a filter with a condition, since this one would delete "
                "everything; to do that, drop the index"
            )
        parsed.optional = frozenset()  # Here a misspelt name would delete everything.
        return parsed

    def and_outside(self, field: str, operands: list[Operand]) -> Filter:
        """This filter, and that a field has a value which equals none of some operands."""
        narrowed, node = copy.copy(self), (TESTS, len(self.tests), 1)
        narrowed.tests = [*self.tests, (field, OUTSIDE, sorted(operands))]
        narrowed.root = node if self.root == (AND, []) else (AND, [self.root, node])
        narrowed._program = None
        return narrowed

    @property
    def program(self) -> np.ndarray:
        if self._program is None:
            self._program = np.frombuffer(self._assembled(), _BYTE)
        return self._program

    def _all_of(self, where: Any, depth: int) -> Node:
        if type(where) is not dict and not isinstance(where, Mapping):
            raise InputError(
                f'a filter must be a dict such as {{"year": 2019}}, not a {type(where).__name__}'
            )
        self._conditions += len(where) or 1
        if depth > MAX_DEPTH:
            raise InputError(f"a filter may be nested {MAX_DEPTH} deep, and this one is deeper")
        if self._conditions > MAX_CONDITIONS:
            raise InputError(f"a filter may have {MAX_CONDITIONS:,} conditions; use $in for more")
        parts: list[Node] = []
        for name, given in where.items():
            if not isinstance(name, str):
                raise InputError(f"a filter's field must be a str, not {repr(name)[:80]}")
            if name[:1] != "$":
                self._field(name, given, parts)
            elif name == NOT:
                first = len(self.tests)
                parts.append((NOT, [self._all_of(given, depth + 1)]))
                self.optional |= {field for field, _, _ in self.tests[first:]}
            elif name not in (AND, OR):
                raise InputError(
                    f"{name[:80]!r} is not an operator that combines filters; those are "
                    f'$and, $or and $not. The others go under a field: {{"year": {{"$gt": 2019}}}}'
                )
            elif isinstance(given, list | tuple):
                parts.append((name, [self._all_of(one, depth + 1) for one in given]))
            else:
                raise InputError(f"{name} takes a list of filters, not a {type(given).__name__}")
        return parts[0] if len(parts) == 1 else (AND, parts)

    def _field(self, field: str, given: Any, parts: list[Node]) -> None:
        tests, kind = self.tests, type(given)
        if kind in _PLAIN or (kind is not dict and not isinstance(given, Mapping)):
            parts.append((TESTS, len(tests), 1))
            tests.append((field, ANY_OF, self._operands(field, given)))
            return
        if not given:
            raise InputError(f"field {field!r} has an empty condition; give one of {_OPERATORS}")
        first, others = len(tests), []
        for operator, value in given.items():
            if operator in _BOUNDS and (operands := self._operands(field, value)):
                tests.append((field, _BOUNDS[operator], operands))
            else:
                others.append(operator)
        if len(tests) > first:
            parts.append((TESTS, first, len(tests) - first))
        for operator in others:
            node = (TESTS, len(tests), 1)
            tests.append((field, *self._other_test(field, operator, given[operator])))
            is_negated = operator in ("$ne", "$nin") or (
                operator == "$exists" and not given[operator]
            )
            parts.append((NOT, [node]) if is_negated else node)
            if is_negated:
                self.optional |= {field}

    def _other_test(self, field: str, operator: Any, value: Any) -> tuple[int, list[Operand]]:
        if operator in _BOUNDS:  # Only a bound of NaN comes here, and it matches nothing.
            return ANY_OF, []
        if operator in ("$eq", "$ne"):
            return ANY_OF, self._operands(field, value)
        if operator in ("$in", "$nin"):
            values = Feed(value, f"{operator} of field {field!r}", ordered=False).take(
                MAX_VALUES + 1
            )
            self._values += len(values)
            if self._values > MAX_VALUES:
                raise InputError(f"at field {field!r}, the filter passes {MAX_VALUES:,} values")
            return ANY_OF, sorted({own for one in values for own in self._operands(field, one)})
        if operator in _TEXT_TESTS:
            if not isinstance(value, str | PurePath):
                raise InputError(
                    f"{operator} of field {field!r} takes a str, not a {type(value).__name__}; "
                    f"to find an element of a list, use {{{field!r}: element}}"
                )
            return _TEXT_TESTS[operator], self._operands(field, value)
        if operator != "$exists":
            advice = f"the operators are {_OPERATORS}"
            if isinstance(operator, str) and operator[:1] != "$":
                advice += f". For an entry of a nested dict, write {f'{field}.{operator[:80]}'!r}"
            raise InputError(
                f"field {field!r} has the unknown operator {repr(operator)[:80]}; {advice}"
            )
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"$exists of field {field!r} takes True or False")
        return EXISTS, []

    def _operands(self, field: str, value: Any) -> list[Operand]:
        """The operand that a value makes, or none for NaN."""
        operand = operand_of(value, field)
        if operand is None:
            return []
        self.kinds[field] = self.kinds.get(field, 0) | 1 << operand[0]
        if operand[3]:
            self._text_bytes += len(operand[3])
            if self._text_bytes > MAX_TEXT_BYTES:
                raise InputError(
                    f"at field {field!r}, the filter passes {MAX_TEXT_BYTES >> 20} MiB of text"
                )
        return [operand]

    def _assembled(self) -> bytes:
        tests = self.tests
        jumps: list[Any] = [None] * len(tests)
        head = _HEADER(len(tests), _link(self.root, ACCEPT, REJECT, jumps))
        parts, operands, texts, count = [head], [], [], 0
        at = PROGRAM_HEADER_BYTES
        for test in tests:
            at += TEST_BYTES + OPERAND_BYTES * len(test[2])
        for field, operator, own in tests:
            name = str.encode(field, "utf-8", "surrogatepass")
            if_true, if_false = jumps[len(parts) - 1]
            parts.append(_TEST(at, len(name), operator, count, len(own), if_true, if_false))
            texts.append(name)
            at, count = at + len(name), count + len(own)
            for kind, real, whole, text in own:
                if text:
                    whole = len(text) if kind >= TEXT else whole
                    operands.append(_OPERAND(kind, real, whole, at, at + len(text)))
                    texts.append(text)
                    at += len(text)
                else:
                    operands.append(_OPERAND(kind, real, whole, 0, 0))
        return b"".join(parts + operands + texts)


def _link(node: Node, if_true: int, if_false: int, jumps: list[Any]) -> int:
    """Fill `jumps` with what follows each test if it passes or fails. Returns the first test.

    `if_true` and `if_false` are what follows the whole node: a test's number, ACCEPT or REJECT.
    """
    how = node[0]
    if how == TESTS:
        for number in range(node[1] + node[2] - 1, node[1] - 1, -1):
            jumps[number], if_true = (if_true, if_false), number
        return if_true
    if how == NOT:
        return _link(node[1][0], if_false, if_true, jumps)
    for part in reversed(node[1]):
        first = _link(part, if_true, if_false, jumps)
        if_true, if_false = (first, if_false) if how == AND else (if_true, first)
    return if_true if how == AND else if_false
