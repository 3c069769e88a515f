"""Any payload as JSON, and back. A value that JSON lacks is an object with a tag."""

import base64
import json
import math
import re
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from hashstore.errors import InputError

TAG = "$hashstore"

# A datetime is a date too, so it comes first.
_AS_TEXT = {"datetime": datetime, "date": date, "uuid": UUID, "decimal": Decimal}
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
_LINE_BREAKS = re.compile("[\x85\u2028\u2029\ud800-\udfff]")


def dump_json(value: Any) -> str:
    """One line of strict JSON, with a tagged object for each value that JSON lacks."""
    try:
        text = _encode(_tagged(value))
    except RecursionError:
        raise InputError(
            "a value is nested too deeply for JSON; records() and to_pandas() can give it"
        ) from None
    return text if text.isascii() else _LINE_BREAKS.sub(lambda m: f"\\u{ord(m[0]):04x}", text)


def _tagged(value: Any) -> Any:
    """Nested values go through `map`, since a comprehension would double the depth of the stack."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        if math.isfinite(value):
            return value
        return {TAG: "float", "value": repr(value)}
    if isinstance(value, list):
        return list(map(_tagged, value))
    if isinstance(value, tuple):
        return {TAG: "tuple", "value": _tagged(list(value))}
    if isinstance(value, bytes):
        return {TAG: "bytes", "value": base64.b64encode(value).decode()}
    for name, kind in _AS_TEXT.items():
        if isinstance(value, kind):
            return {TAG: name, "value": str(value)}
    if isinstance(value, dict):
        if TAG not in value and all(isinstance(name, str) for name in value):
            return dict(zip(value, map(_tagged, value.values()), strict=True))
        return {TAG: "map", "value": [_tagged(list(entry)) for entry in value.items()]}
    if isinstance(value, np.ndarray):
        return {
            TAG: "array",
            "dtype": _tagged(np.lib.format.dtype_to_descr(value.dtype)),
            "shape": list(value.shape),
            "value": base64.b64encode(value.tobytes()).decode(),
        }
    return value


def _untagged(fields: dict[str, Any]) -> Any:
    if TAG not in fields:
        return fields
    try:
        match fields[TAG]:
            case "float":
                return float(fields["value"])
            case "tuple":
                return tuple(fields["value"])
            case "bytes":
                return base64.b64decode(fields["value"], validate=True)
            case "datetime":
                return datetime.fromisoformat(fields["value"])
            case "date":
                return date.fromisoformat(fields["value"])
            case "uuid":
                return UUID(fields["value"])
            case "decimal":
                return Decimal(fields["value"])
            case "map":
                return dict(fields["value"])
            case "array":
                data = base64.b64decode(fields["value"], validate=True)
                dtype = np.lib.format.descr_to_dtype(fields["dtype"])
                return np.frombuffer(data, dtype).reshape(fields["shape"])
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise ValueError(f"a {TAG} value is malformed ({error})") from None
    raise ValueError(f"{fields[TAG]!r} is no {TAG} type")


JSON_DECODER = json.JSONDecoder(object_hook=_untagged)
