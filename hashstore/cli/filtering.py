"""From --where flags to the library's `where`, with each value read as its field's type."""

import math
import re
from decimal import Decimal
from typing import Any

from hashstore.cli.output import note
from hashstore.cli.parser import UsageError
from hashstore.engine.filters import mistakes
from hashstore.errors import InputError
from hashstore.io.reading import fields
from hashstore.io.reading.model import Bad
from hashstore.io.tagged_json import JSON_DECODER

_COMPARISON = re.compile(r"\s*([^<>=!]+?)\s*(>=|<=|!=|==|=|>|<)\s*(.*?)\s*", re.DOTALL)
_ORDERINGS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_OF_TEXT = ("$contains", "$startswith")


def where_of(flags: list[str] | None, index: Any) -> dict[str, Any] | None:
    """The filter that holds where all the flags do."""
    if not flags:
        return None
    reader = _FilterReader(index)
    parts = [reader.read(flag) for flag in flags]
    return parts[0] if len(parts) == 1 else {"$and": parts}


def where_for_deleting(flags: list[str], index: Any) -> dict[str, Any] | None:
    """Refuses a negated comparison that cannot match. A warning would come too late."""
    where = where_of(flags, index)
    with mistakes.collecting() as findings:
        index.count(where)
    for finding in findings:
        if finding.is_optional and (doubt := finding._replace(is_optional=False).doubt):
            raise InputError(f"{doubt}, so nothing was deleted")
    return where


class _FilterReader:
    def __init__(self, index: Any) -> None:
        self._index = index
        self._types: dict[str, list[str]] = {}

    def read(self, flag: str) -> dict[str, Any]:
        if flag.lstrip().startswith("{"):
            try:
                return self._typed_filter(JSON_DECODER.decode(flag))
            except InputError:
                raise
            except (ValueError, RecursionError) as error:
                raise UsageError(f"--where {flag!r} is not JSON: {error}") from None
        if not (match := _COMPARISON.fullmatch(flag)):
            raise UsageError(f"expected --where such as 'year>=2019', or JSON, got {flag!r}")
        field, sign, text = match.groups()
        if len(text) > 1 and text[0] == text[-1] in "'\"":
            text = text[1:-1]
        if not self._types_of(field) and len(self._index):
            # With != a mistyped name would match, and perhaps delete, everything.
            raise InputError(f"no item of {self._index.name!r} has a value in field {field!r}")
        values = self._readings(field, text)
        if sign not in _ORDERINGS:
            return {field: {"$nin" if sign == "!=" else "$in": values}}
        if values == [text] and not isinstance(fields.parsed(text, "number"), Bad):
            note(
                f"field {field!r} holds text, which compares letter by letter, so 9 is above 10; "
                f"'add --field {field}:int' stores numbers"
            )
        tests = [{field: {_ORDERINGS[sign]: value}} for value in values]
        return tests[0] if len(tests) == 1 else {"$or": tests}

    def _types_of(self, field: str) -> list[str]:
        if field not in self._types:
            self._types[field] = fields.types_of(self._index, field)
        return self._types[field]

    def _readings(self, field: str, text: str) -> list[Any]:
        """The text as each of the field's types that it can be."""
        values = [fields.parsed(text, name) for name in self._types_of(field) or ["str"]]
        if all(isinstance(value, Bad) for value in values):
            raise InputError(f"field {field!r} cannot be compared: {values[0].reason}")
        return [_unrounded(value, text) for value in values if not isinstance(value, Bad)]

    def _typed_filter(self, where: Any, field: str | None = None) -> Any:
        """JSON has no dates, so a string stands for one where the field holds no text."""
        if isinstance(where, list):
            return [self._typed_filter(part, field) for part in where]
        if isinstance(where, dict):
            return {
                name: part
                if name in _OF_TEXT
                else self._typed_filter(part, field if str(name).startswith("$") else name)
                for name, part in where.items()
            }
        if isinstance(where, str) and field is not None and "str" not in self._types_of(field):
            return self._readings(field, where)[0]
        return where


def _unrounded(value: Any, text: str) -> Any:
    """A number with more digits than a float prints is meant for a field of decimals."""
    is_float = type(value) is float and 0 < abs(value) < math.inf
    return Decimal(text) if is_float and Decimal(text) != Decimal(repr(value)) else value
