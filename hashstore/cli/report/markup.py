"""Users' text as HTML that shows it and does nothing else."""

import html
import re

from hashstore.io.reading.model import counted

# Control characters, bytes that did not decode, and the marks that reverse the text after them.
_UNSHOWABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def escaped(text: object) -> str:
    return html.escape(_UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], str(text)))


def omission(count: int, noun: str) -> str:
    return f'<span class="omitted">{counted(count, noun)} left out</span>'


def shortened(text: str, most_characters: int) -> str:
    extra = len(text) - most_characters
    return escaped(text[:most_characters]) + (omission(extra, "character") if extra > 0 else "")
