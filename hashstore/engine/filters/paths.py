"""Finds and sets fields in payloads that are decoded. The kernels find them by the same rule."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hashstore.errors import InputError


def place_of(payload: Any, field: str) -> tuple[dict[Any, Any], str] | None:
    """The dict that has a field, and the field's name there. None if the payload lacks it."""
    if not isinstance(payload, dict):
        return None
    if field in payload:
        return payload, field
    *steps, name = field.split(".")
    for step in steps:
        if not isinstance(payload := payload.get(step), dict):
            return None
    return (payload, name) if name in payload else None


def values_of(payload: Any, field: str) -> Iterable[Any]:
    """What a field offers to a comparison: its value, or the elements of a list or an array."""
    place = place_of(payload, field)
    if place is None:
        return ()
    value = place[0][place[1]]
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return value if is_list else (value,)


def merged(payload: Any, fields: dict[Any, Any]) -> dict[Any, Any]:
    """A payload with some fields set. Dicts on a path are copied: one may be the caller's."""
    whole = _copied(payload, "the payload")
    for field, value in fields.items():
        holder, name = whole, field
        if isinstance(field, str) and field not in whole:
            *steps, name = field.split(".")
            for step in steps:
                holder[step] = _copied(holder.get(step), f"on the path {field!r}, {step!r}")
                holder = holder[step]
        holder[name] = value
    return whole


def _copied(value: Any, what: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, dict):
        raise InputError(
            f"{what} is a {type(value).__name__}, and only a dict has fields to update; "
            "set_payload replaces a payload whole"
        )
    return dict(value or ())
