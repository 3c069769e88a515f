"""Any text as one tab-separated field, and back."""

import re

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
