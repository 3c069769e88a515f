"""Hashes one text, or one file of text."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from hashstore import encode
from hashstore.cli.media.files import Hashed, Outcome, Oversized, Stamp, unreadable
from hashstore.errors import Error, InputError
from hashstore.forking import load
from hashstore.io.reading.model import Bad, shown
from hashstore.io.reading.streams import Source, Text

# Hashing takes some fifty bytes of memory for each character.
MOST_CHARACTERS = 10_000_000
# The field of the payload that holds a text from a table, for the report to show.
TEXT_FIELD = "text"

_TOO_LONG = Oversized(f"the text has more than the limit of {MOST_CHARACTERS:,} characters")


def hash_text(bits: int, text: Any) -> int | Bad:
    if not isinstance(text, str):
        return Bad(f"expected text, got {shown(text)}")
    if len(text) > MOST_CHARACTERS:
        return _TOO_LONG
    code = encode.simhash(text, bits)
    # All texts without words have one code, and so would be reported as copies of each other.
    return code if code or encode.words_of(text) else Bad("the text has no words")


def checked_text(text: str) -> str | Bad:
    """The text itself, if an index of sets would take it."""
    try:
        load("hashstore.kinds.sets.forms").Texts(1, by_words=True).one(text, "text")
    except InputError as error:
        return Bad(str(error))
    return text


def hash_text_file(
    item_of: Callable[[str], int | str | Bad], encoding: str | None, path: str
) -> Outcome:
    try:
        stamp = Stamp.of_file(os.stat(path))
    except OSError as error:
        return unreadable(error)
    text = read_text(path, encoding)
    if not isinstance(text, str):
        return text
    if isinstance(code := item_of(text), Bad):
        return code
    # The report reads the file again, and must decode it in the same way.
    return Hashed([code], stamp._asdict() | ({"encoding": encoding} if encoding else {}))


def read_text(path: str, encoding: str | None) -> str | Bad | None:
    """A file's text, decoded as a table's would be. None if the file is binary."""
    path, head = os.path.abspath(path), b""
    try:
        with ExitStack() as stack:
            source = Source(path, stack)
            head = source.head
            if head.startswith(b"%PDF-"):
                return None
            decoder = Text(source, encoding, lambda remark: None)
            with decoder.open() as stream:
                text = stream.read(MOST_CHARACTERS + 1)
    except InputError as error:
        return None if b"\0" in head else Bad(str(error).replace(path, "it"))
    except (Error, OSError, LookupError, MemoryError) as error:
        return unreadable(error)
    if "\0" in text:
        return None
    if fault := decoder.encoding_fault(text):
        return Bad(fault)
    return _TOO_LONG if len(text) > MOST_CHARACTERS else text
