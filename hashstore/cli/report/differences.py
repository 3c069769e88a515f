"""Shows a text with its differences from another marked, word by word."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher

from hashstore.cli.report.markup import escaped, omission, shortened

# Chinese and Japanese put no spaces between words, so each character counts as one.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"(?:[^\W{_UNSPACED}]+|\S)\s*")
# Comparing takes time that can grow with the square of this.
_MOST_WORDS_COMPARED = 5000
_CHARACTERS_OF_CONTEXT = 160
_MOST_CHARACTERS_PER_CHANGE = 600
_MOST_CHARACTERS_SHOWN = 4000
_REST = '<span class="omitted">the rest is left out</span>'


def marked(first: str, text: str) -> str:
    """HTML of `text`, with what it adds to `first` as <ins>, and what it lacks as <del>."""
    pieces: list[str] = []
    length = 0
    for piece in _pieces(_WORD.findall(first), _WORD.findall(text)):
        if length > _MOST_CHARACTERS_SHOWN and piece:
            return "".join(pieces) + _REST
        pieces.append(piece)
        length += len(piece)
    return "".join(pieces)


def _pieces(old: list[str], new: list[str]) -> Iterator[str]:
    """The HTML of each stretch that is the same or differs. Spacing makes no difference."""
    bare_old, bare_new = list(map(str.rstrip, old)), list(map(str.rstrip, new))
    start = _common_length(bare_old, bare_new)
    end = _common_length(bare_old[start:][::-1], bare_new[start:][::-1])
    yield _context("".join(new[:start]))
    old_middle, new_middle = old[start : len(old) - end], new[start : len(new) - end]
    compared = [bare[start : len(bare) - end] for bare in (bare_old, bare_new)]
    left, right = (words[:_MOST_WORDS_COMPARED] for words in compared)
    steps = SequenceMatcher(None, left, right).get_opcodes()
    is_cut = max(map(len, compared)) > _MOST_WORDS_COMPARED
    # The last difference of two texts that were cut may be due to the cut alone.
    if is_cut and len(steps) > 1 and steps[-1][0] != "equal":
        steps.pop()
    for action, old_start, old_stop, new_start, new_stop in steps:
        removed = "".join(old_middle[old_start:old_stop])
        added = "".join(new_middle[new_start:new_stop])
        is_same = action == "equal"
        yield _context(added) if is_same else _change("del", removed) + _change("ins", added)
    yield _REST if is_cut else _context("".join(new[len(new) - end :]))


def _common_length(left: list[str], right: list[str]) -> int:
    unequal = (at for at, (a, b) in enumerate(zip(left, right, strict=False)) if a != b)
    return next(unequal, min(len(left), len(right)))


def _context(text: str) -> str:
    """Text that both have, without its middle if it is long."""
    edge = _CHARACTERS_OF_CONTEXT
    if len(text) <= 3 * edge:
        return escaped(text)
    middle = omission(len(text) - 2 * edge, "equal character")
    return escaped(text[:edge]) + middle + escaped(text[-edge:])


def _change(tag: str, text: str) -> str:
    return f"<{tag}>{shortened(text, _MOST_CHARACTERS_PER_CHANGE)}</{tag}>" if text else ""
