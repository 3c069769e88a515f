"""Reads text as the type of a payload's field: for `--field year:int`, and after `--where`."""

import re
from collections.abc import Callable
from datetime import date, datetime, time
from typing import Any
from uuid import UUID

from hashstore import plumbing
from hashstore.engine.filters.paths import place_of
from hashstore.io.reading.cells import Shape, shape_of
from hashstore.io.reading.model import Bad, shown
from hashstore.kernels.filters import structs as kinds

_BOOLS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}


def _integer(text: str) -> int:
    # pandas writes 2019.0 in a column that has a missing value.
    whole = re.fullmatch(r"([-+]?[0-9]+)(?:\.0*)?", text)
    return int(whole[1] if whole else "")


def _number(text: str) -> float:
    return int(text) if text.lstrip("+-").isdecimal() else float(text)


def _date(text: str) -> date:
    moment = datetime.fromisoformat(text)
    if moment.time() != time():
        raise ValueError(text)
    return moment.date()


def _moment(text: str, *, aware: bool) -> datetime:
    moment = datetime.fromisoformat(text)
    if (moment.tzinfo is not None) != aware:
        raise ValueError(text)
    return moment


# For each type, how text is read as it, and how a message describes it.
_TYPES: dict[str, tuple[Callable[[str], Any], str]] = {
    "str": (str, "text"),
    "int": (_integer, "a whole number"),
    "float": (float, "a number"),
    "number": (_number, "a number"),
    "bool": (lambda text: _BOOLS[text.lower()], "true or false"),
    "date": (_date, "a date such as 2024-05-31"),
    "datetime": (datetime.fromisoformat, "a time such as 2024-05-31T12:00"),
    "naive": (lambda text: _moment(text, aware=False), "a time such as 2024-05-31T12:00"),
    "aware": (lambda text: _moment(text, aware=True), "a time such as 2024-05-31T12:00+00:00"),
    "bytes": (bytes.fromhex, "bytes in hex"),
    "uuid": (UUID, "a UUID"),
}


def parsed(text: str, type_name: str) -> Any:
    """The text as that type, or `Bad`."""
    parse, description = _TYPES[type_name]
    try:
        return parse(text if type_name == "str" else text.strip())
    except (ValueError, KeyError):
        return Bad(f"expected {description}, found {shown(text)}")


def typed(value: Any, type_name: str) -> Any:
    """A cell as that type, or `Bad`. A missing value is None, and a list has each element typed."""
    if isinstance(value, list):
        elements = [typed(element, type_name) for element in value]
        return next((element for element in elements if isinstance(element, Bad)), elements)
    is_text = type_name == "str" and isinstance(value, str)
    if not is_text and shape_of(value) is Shape.MISSING:
        return None
    return parsed(str(value), type_name)


def retype(payloads: list[Any], types: dict[str, str]) -> dict[int, str]:
    """Change the fields in place. Returns, by position, why some payloads could not be."""
    faults = {}
    for position, payload in enumerate(payloads):
        for name, type_name in types.items():
            if (place := place_of(payload, name)) is None:
                continue
            holder, last = place
            if isinstance(value := typed(holder[last], type_name), Bad):
                faults[position] = f"column {name!r}: {value.reason}"
            else:
                holder[last] = value
    return faults


def indexed_types(index: Any) -> dict[str, list[str]]:
    """For each field that has an index, the types that it has ever held."""
    return {field: _types_in(mask) for field, mask in plumbing.field_kinds(index).items()}


def types_of(index: Any, field: str) -> list[str]:
    """As `indexed_types`, for any one field."""
    return _types_in(plumbing.kinds_of_field(index, field))


def _types_in(mask: int) -> list[str]:
    names = {kinds.BOOL: "bool", kinds.NUMBER: "number", kinds.DATE: "date", kinds.UUID: "uuid"}
    names |= {kinds.NAIVE_TIME: "naive", kinds.AWARE_TIME: "aware"}
    names |= {kinds.TEXT: "str", kinds.BYTES: "bytes"}
    return [name for kind, name in names.items() if mask >> kind & 1]
