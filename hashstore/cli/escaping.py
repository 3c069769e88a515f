"""Lossless text for keys and values: one tab-separated field, or plain JSON."""

import base64
import json
import math
import re
from typing import Any

import numpy as np

TAG = "$hashstore"

# A spreadsheet evaluates a cell that starts with one of = + - @, also behind a quote or a space.
_RISKY_STARTS = frozenset("=+-@\"' \uff1d\uff0b\uff0d\uff20")
_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_UNESCAPES = {escape[1]: character for character, escape in _ESCAPES.items()}
_ESCAPE_PATTERN = re.compile(r"\\(u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4}|.)")


def escape_field(text: str) -> str:
    """Text as one field that has no tab, line break or control character, and is no formula."""
    if "\\" in text or not text.isprintable():
        text = "".join(map(_escape_character, text))
    if text.endswith(" "):
        text = text[:-1] + "\\u0020"
    return "\\" + text if text[:1] in _RISKY_STARTS else text


def _escape_character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isprintable():
        return character
    point = ord(character)
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}"


def unescape_field(field: str) -> str:
    """The inverse of `escape_field`."""
    return _ESCAPE_PATTERN.sub(_unescape_match, field) if "\\" in field else field


def _unescape_match(match: re.Match[str]) -> str:
    body = match[1]
    return chr(int(body[1:], 16)) if len(body) > 1 else _UNESCAPES.get(body, body)


_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
_LINE_BREAKS = re.compile("[\x85\u2028\u2029\ud800-\udfff]")


def dump_json(value: Any) -> str:
    """One line of strict JSON, with a tagged object for each value that JSON lacks."""
    text = _encode(_tagged(value))
    return text if text.isascii() else _LINE_BREAKS.sub(lambda m: f"\\u{ord(m[0]):04x}", text)


def _tagged(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return {TAG: "float", "value": repr(value)}
    if isinstance(value, list):
        return [_tagged(element) for element in value]
    if isinstance(value, tuple):
        return {TAG: "tuple", "value": _tagged(list(value))}
    if isinstance(value, bytes):
        return {TAG: "bytes", "value": base64.b64encode(value).decode()}
    if isinstance(value, dict):
        if TAG not in value and all(isinstance(name, str) for name in value):
            return {name: _tagged(element) for name, element in value.items()}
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
            case "map":
                return dict(fields["value"])
            case "array":
                data = base64.b64decode(fields["value"], validate=True)
                dtype = np.lib.format.descr_to_dtype(fields["dtype"])
                return np.frombuffer(data, dtype).reshape(fields["shape"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"a {TAG} value is malformed ({error})") from None
    raise ValueError(f"{fields[TAG]!r} is no {TAG} type")


JSON_DECODER = json.JSONDecoder(object_hook=_untagged)
