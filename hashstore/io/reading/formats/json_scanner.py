"""Takes a JSON document apart a value at a time, without holding all of it in memory."""

import re
from collections.abc import Iterator
from typing import IO, Any

from hashstore.errors import InputError
from hashstore.io.reading.model import Bad
from hashstore.io.reading.streams import LONGEST_LINE, Text, field_overflow
from hashstore.io.tagged_json import JSON_DECODER

READ_CHARACTERS = 1 << 16
MOST_VALUES = 1_000_000
_SPACE = re.compile(r"\s*")
_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_UP_TO_BRACKET = re.compile(r'(?:[^"\[\]{}]++|"(?:[^"\\]++|\\.)*+")*+')
# Skipping a bracket takes about as long as skipping this many other characters.
_EFFORT_PER_BRACKET = 200
_NULLS_PASSED = 1000
_INTEGERS_PASSED = 100

# A line number, the entry's name if it is a member of an object, and its value or `Bad`.
Entry = tuple[int, str | None, Any]


def decode_line(text: Text, number: int, line: str) -> Any:
    if field_overflow(line, ",", MOST_VALUES, _STRING):
        raise text.too_wide(number, MOST_VALUES)
    return JSON_DECODER.decode(line)


class Scanner:
    """Takes values and punctuation from a document through a sliding window."""

    def __init__(self, text: Text, stream: IO[str]) -> None:
        self._text, self._stream = text, stream
        self._window, self._at = "", 0
        self.line = 1

    def _extend(self) -> bool:
        rest = self._window[self._at :]
        more = self._stream.read(max(READ_CHARACTERS, min(len(rest), LONGEST_LINE - len(rest))))
        self._window, self._at = rest + more, 0
        return bool(more)

    def _advance(self, end: int) -> None:
        self.line += self._window.count("\n", self._at, end)
        self._at = end

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        skipped = 0
        while True:
            space = _SPACE.match(self._window, self._at)
            if space and space.end() > self._at:
                skipped = 0 if "\n" in space[0] else skipped + len(space[0])
                self._advance(space.end())
            if skipped > LONGEST_LINE:
                raise self._text.too_long(self.line)
            if self._at < len(self._window) or not self._extend():
                return self._window[self._at : self._at + 1]

    def take(self, allowed: str) -> str:
        found = self.peek()
        if not found or found not in allowed:
            raise self.error(f"expected {' or '.join(map(repr, allowed))}")
        self._at += 1
        return found

    def members(self) -> Iterator[tuple[int, Any]]:
        """The line and name of each member of an array or object. The caller takes its value."""
        closer = "}" if self.take("{[") == "{" else "]"
        while self.peek() != closer:
            line, name = self.line, None
            if closer == "}":
                name = self.value()
                self.take(":")
            yield line, name
            if self.peek() != closer:
                self.take("," + closer)
        self.take(closer)

    def entries(self) -> Iterator[Entry]:
        for line, name in self.members():
            value = self.value()
            yield (line, None, name) if isinstance(name, Bad) else (line, name, value)

    def first_entry(self) -> tuple[Any, Any, bool]:
        """Pass quickly over an array or object, but give up on a very long one.

        Returns the name and value of its first entry that is not null, and whether the end was
        reached. In a list of numbers an early fraction is preferred, since 0.0 may be written as 0.
        """
        name = value = None
        for count, (_, entry_name, entry) in enumerate(self.entries()):
            if value is None or isinstance(entry, float):
                name, value = entry_name, entry
            may_be_fractions = type(value) is int and name is None and count < _INTEGERS_PASSED
            if (value is not None and not may_be_fractions) or count == _NULLS_PASSED:
                break
        else:
            return name, value, True
        depth, effort = 1, 0
        while depth and effort < 4 * LONGEST_LINE:
            end = _UP_TO_BRACKET.match(self._window, self._at).end()  # type: ignore[union-attr]
            mark, effort = (
                self._window[end : end + 1],
                effort + end - self._at + _EFFORT_PER_BRACKET,
            )
            self._advance(end + (mark in ("[", "]", "{", "}")))
            depth += (mark in ("[", "{")) - (mark in ("]", "}"))
            # The window ends here, or inside the string that starts here.
            if mark in ("", '"') and (
                len(self._window) - end >= LONGEST_LINE or not self._extend()
            ):
                break
        return name, value, not depth

    def value(self) -> Any:
        self.peek()
        overflow = 0
        while True:
            try:
                window = self._window[:overflow] if overflow else self._window
                value, end = JSON_DECODER.raw_decode(window, self._at)
            except (ValueError, RecursionError) as error:
                del window
                if overflow:
                    raise self._text.too_wide(self.line, MOST_VALUES) from None
                if len(self._window) - self._at >= LONGEST_LINE:
                    raise self._text.too_long(self.line) from None
                if not self._may_go_on(error) or not self._extend():
                    raise self.error(str(getattr(error, "msg", error))) from None
                overflow = field_overflow(self._window, ",", MOST_VALUES, _STRING)
                continue
            # A number that ends at or near the window's edge may go on beyond it.
            length = end - self._at
            if len(self._window) - end > 2 or length >= LONGEST_LINE or not self._extend():
                fault = self._text.encoding_fault(self._window[self._at : self._at + length])
                self._advance(self._at + length)
                return Bad(fault) if fault else value

    def _may_go_on(self, error: Exception) -> bool:
        """Whether the error may come only from the window's ending inside the value."""
        at_edge = getattr(error, "pos", 0) > len(self._window) - 16
        return at_edge or "Unterminated" in str(error)

    def require_end(self) -> None:
        if self.peek():
            raise self.error("expected one document, or --format jsonl, but there is more")

    def error(self, reason: str) -> InputError:
        found = self._window[self._at : self._at + 40]
        where = f"at {found!r}" if found else "at the end of the file, which may be cut short"
        return InputError(f"{self._text.name}, line {self.line}: not JSON: {reason} {where}")
