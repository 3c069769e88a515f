"""Find whether JSON text has a document a line, and how one object holds its rows."""

import json
import re
from typing import Any, NamedTuple

from hashstore.errors import InputError
from hashstore.io.reading.cells import (
    ITEM_LIKE,
    NUMERIC,
    Shape,
    is_item_name,
    is_key_name,
    shape_of,
)
from hashstore.io.reading.model import EXPORT_FIELD, is_free_form, item_name_of, listed

_KEY_LIKE = (Shape.TEXT, Shape.INTEGER, Shape.LONG, Shape.CODE)
# A single line of JSON Lines may hold this many values that look like items, such as checksums.
_ITEMS_IN_ONE_RECORD = 8


class Member(NamedTuple):
    """A member of the object: "[", "{" or "" for a scalar, and its first name and value."""

    opener: str
    first_name: Any
    first: Any


def json_format(head: str, suffix: str) -> str | None:
    """Whether text that starts with `head` is "json", "jsonl" or neither."""
    if suffix in (".jsonl", ".ndjson") and not re.match(r"\[\s*\{", head):
        return "jsonl"
    # A table may start with a list too, and numpy prints one without commas.
    table = re.match(r'\[[^\[\]{"\n]*+\] *[^\s\]]|\[ *[-+.\de]+ +[-\d]', head)
    if table or not (re.match(r'\{\s*["}]|\[\s*[-\d"\[\]{]', head) or suffix == ".json"):
        return None
    first, *others = [line.strip() for line in head.split("\n", 50) if line.strip()] or [""]
    if others and first[-1] in '}]"' and others[0][0] == first[0]:
        return "jsonl"
    try:
        value = json.loads(first)
    except (ValueError, RecursionError):
        return "jsonl" if others and first[0] == others[0][0] == "{" else "json"
    is_vector = isinstance(value, list) and any(isinstance(each, float) for each in value)
    return "jsonl" if others or is_vector or not isinstance(value, list | dict) else "json"


def find_layout(
    source: str, members: dict[str, Member], item: Any, kind: str | None, *, one_line: bool
) -> tuple[str, list[str]]:
    """One of "rows", "record", "split", "wrapped" and "columns", with the members that it needs.

    In "rows" each member is a key and its item. In "record" the object is a single row. "split" is
    pandas' layout of that name. In "wrapped" one member is a list of records, and in "columns"
    each member is a column.
    """
    names, openers = list(members), {member.opener for member in members.values()}
    shapes = {name: shape_of(member.first) for name, member in members.items()}
    nests = [name for name in names if members[name].opener]
    named = [n for n in names if n == item or is_item_name(n, kind if is_free_form(kind) else None)]
    keyed = [n for n in names if is_key_name(n) and shapes[n] in _KEY_LIKE and n not in named]
    if EXPORT_FIELD in names or (
        is_free_form(kind) and item_name_of(kind) in names and (one_line or keyed)
    ):
        return "record", []
    if {"columns", "data"} <= set(nests) and isinstance(members["data"].first, list | None):
        return "split", []
    # pandas writes each column as an object of row label to value. Labels are numbers or files.
    labelled = openers == {"{"} and re.search(r"^\d+$|\.\w+$", str(members[names[0]].first_name))
    if labelled and names[1:] and not named + keyed and not re.search(r"[./]", "".join(names)):
        raise InputError(
            f"{source}: {listed(names)} may be the names of columns, as pandas writes them, or the "
            "keys of rows; say which with --format json-columns or --format json-rows"
        )
    # Members that all look alike are rows, even if one key happens to be "code" or "vector".
    looks = {shapes[name] if members[name].opener else _look(members[name].first) for name in names}
    alike = len(openers) == len(looks) == 1 and Shape.TEXT not in looks
    if alike and not labelled and names[1:] and len(named + keyed) < len(names):
        return "rows", []
    key_columns = [name for name in keyed if labelled or members[name].opener == "["]
    item_columns = [name for name in nests if name in named and shapes[name] in ITEM_LIKE]
    # These hold a single item: a scalar, or a flat list of numbers that can only be one vector.
    flat = [n for n in nests if members[n].opener == "[" and shapes[n] in NUMERIC]
    singles = [n for n in named if n not in nests or (n in flat and is_item_name(n, "vectors"))]
    if (key_columns and not singles) or (item_columns and (key_columns or not keyed)):
        return "columns", item_columns[:1] + key_columns
    lists = [n for n in nests if members[n].opener == "[" and isinstance(members[n].first, dict)]
    values = [
        name for name in named if shapes[name] in ITEM_LIKE or name in set(nests) - set(lists)
    ]
    if len(lists) == 1 and not values:
        return "wrapped", lists
    # Among the keys of rows, one may happen to be "code" or "text". Read as a single record, such
    # an object would have all its other rows put into one payload.
    if is_free_form(kind):
        many_items = not keyed and item is None
    else:
        items = [n for n in names if n in flat or (n not in nests and shapes[n] in ITEM_LIKE)]
        present = [name for name in names if shapes[name] is not Shape.MISSING]
        fewest = _ITEMS_IN_ONE_RECORD + 1 if one_line else 2
        many_items = len(items) >= fewest and 4 * len(items) > 3 * len(present)
        many_items = many_items and not set(items) <= {*named, *keyed}
    return "record" if set(named) - set(lists) and not many_items else "rows", []


def _look(scalar: Any) -> Any:
    is_code = isinstance(scalar, str) and shape_of(scalar) in ITEM_LIKE
    return len(scalar) if is_code else Shape.TEXT
