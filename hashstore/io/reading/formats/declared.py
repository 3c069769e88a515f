"""Text formats with rules of their own: word2vec, GloVe and fastText vectors, and FPS."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading.cells import Shape, shape_of
from hashstore.io.reading.model import (
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Bad,
    Block,
    ReadOptions,
    Settings,
    Table,
    blocks_of,
    sample_of,
    shown,
)
from hashstore.io.reading.streams import Text
from hashstore.kinds.codes.forms import MAX_BITS
from hashstore.kinds.vectors.space import MAX_DIM

_COUNT_AND_DIM = re.compile(r"([0-9]{1,30}) ([0-9]{1,30})\s*")
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")


def _first_lines(head: str) -> list[list[str]]:
    lines = [line.rstrip(" \t") for line in head.split("\n", 21)[:21] if line.strip()]
    # The head may end inside its last line.
    return [
        line.split(" ") for line in (lines[:-1] if len(head) > 1 << 19 and lines[1:] else lines)
    ]


def _trailing_numbers(words: list[str]) -> int:
    """How many numbers end a line, not counting its first word, which may be one."""
    others = (at for at, word in enumerate(reversed(words[1:])) if not _NUMBER.fullmatch(word))
    return next(others, len(words) - 1)


def is_word_vectors(head: str) -> bool:
    """Whether the text starts with a count and a dimension, or with lines of a word and numbers."""
    lines = _first_lines(head)
    if not lines:
        return False
    if lines[1:] and (declared := _COUNT_AND_DIM.fullmatch(" ".join(lines[0]))):
        dim = int(declared[2])
        return len(lines[1]) > 2 and (
            _trailing_numbers(lines[1]) >= dim or not _NUMBER.fullmatch(lines[1][0])
        )
    words = [line[0] for line in lines if _trailing_numbers(line) == len(line) - 1 > 1]
    # Quotes around a word, or a delimiter after it, show a table.
    plain = [word for word in words if not re.search(r'\t|^".+"$|[,;|][-\d.]+$', word)]
    plain = [word for word in plain if shape_of(word) in (Shape.TEXT, Shape.MISSING)]
    # A header such as "id 0 1 2" has no fraction.
    starts = _trailing_numbers(lines[0]) > 1 and "." in "".join(lines[0][1:])
    return starts and 2 * len(plain) >= len(lines)


def read_word_vectors(text: Text, head: str, settings: Settings) -> Table:
    """A line is a word and its numbers, split by single spaces. A word may be a quote or a #."""
    lines = _first_lines(head)
    declared = _COUNT_AND_DIM.fullmatch(" ".join(lines[0])) if lines else None
    dims = Counter(map(_trailing_numbers, lines))
    dim = int(declared[2]) if declared else max(dims, key=lambda dim: (dims[dim], -dim), default=0)
    if dim > MOST_COLUMNS and not declared:
        raise text.too_wide(1, MOST_COLUMNS)
    if not 0 < dim <= MAX_DIM:
        raise InputError(
            f"{text.name}, line 1: found {dim:,} dimensions, and the limit is {MAX_DIM:,}"
        )
    settings.adopt({"kind": "vectors", "dim": dim}, text.name)

    def split(number: int, line: str) -> list[Any] | Bad:
        if len(line) > MOST_COLUMNS and line.count(" ") > MOST_COLUMNS:
            raise text.too_wide(number, MOST_COLUMNS)
        word, *numbers = line.rstrip(" \t").rsplit(" ", dim)
        # A word may have spaces in it, as "route 66" has, but then it does not end in a fraction.
        if " " in word and shape_of(word.rpartition(" ")[2]) is Shape.FRACTION:
            return Bad(f"expected a word and {dim} numbers, found more after {shown(word)}")
        word = word.strip(" ") or word  # Spaces may pad the words to one width.
        if " " in word and word[0] == word[-1] == '"':  # As pandas writes a word with spaces.
            word = word[1:-1].replace('""', '"')
        fault = text.encoding_fault(word)
        return Bad(fault) if fault else [word, numbers]

    def rows() -> Iterator[tuple[int, Any]]:
        filled = ((number, line) for number, line in text.lines() if line.strip())
        top, count = next(filled)[0] if declared else 0, 0
        for number, line in filled:
            count += 1
            yield number, split(number, line)
        if declared and count != int(declared[1]):
            promise = f"it promises {int(declared[1]):,} vectors, but {count:,} follow"
            yield top, Bad(f"{promise}; the file may be cut short")

    sample = sample_of(blocks_of(islice(rows(), SAMPLE_ROWS), 2), 2)
    names = ["word", "vector"]
    return Table(text.name, "line", names, sample, lambda _: blocks_of(rows(), 2), key=0, item=1)


def read_fps(text: Text, options: ReadOptions, settings: Settings) -> Table:
    """chemfp's format: a header, then hex with each byte's lowest bit first, a tab and an id."""
    bits, first = None, ["", ""]
    for number, line in text.lines():
        if declared := re.match(r"#num_bits=\s*(\S*)", line):
            if not re.fullmatch(r"[0-9]{1,9}", declared[1]) or not 0 < int(declared[1]) <= MAX_BITS:
                raise InputError(
                    f"{text.name}, line {number}: expected num_bits from 1 to the limit of "
                    f"{MAX_BITS:,}, found {shown(declared[1])}"
                )
            bits = int(declared[1])
        elif line.strip() and not line.startswith("#"):
            first = line.rstrip().split("\t", MOST_COLUMNS)
            break
    if bits is None and settings.bits and 2 * -(-settings.bits // 8) == len(first[0]):
        bits = settings.bits
    settings.adopt({"kind": "codes", "bits": bits or 4 * len(first[0].strip()) or None}, text.name)
    options.form, options.bitorder = "hex", "little"
    if settings.metric is None:
        options.note(
            f"{text.name}: using Hamming distance; fingerprints are usually compared with "
            "--metric tanimoto"
        )
    digits, width = 2 * -(-(settings.bits or 0) // 8), max(len(first), 2)

    def rows() -> Iterator[tuple[int, Any]]:
        for number, line in text.lines():
            if not line.strip() or line.startswith("#"):
                continue
            code, *rest = line.rstrip().split("\t", MOST_COLUMNS)
            if len(rest) >= MOST_COLUMNS:
                raise text.too_wide(number, MOST_COLUMNS)
            fault, further = text.encoding_fault(line), None
            if len(code := code.strip()) != digits or not rest:
                fault = f"expected {digits} hex digits, a tab and an id, found {shown(line)}"
            if len(rest) != width - 1:
                rest, further = (rest + [""] * width)[: width - 1], rest[width - 1 :]
            cells: list[Any] = [*rest, further]
            cells.insert(1, code)
            yield number, Bad(fault) if fault else cells

    def blocks(wanted: list[int]) -> Iterator[Block]:
        """Any line may have more fields than the first. Those are the last cell of its row."""
        for block in blocks_of(rows(), width + 1):
            if any(block.columns[width]):
                lines = (
                    [*cells, *(more or ())] for *cells, more in zip(*block.columns, strict=True)
                )
                records = [dict(zip(_fps_names(len(own)), own, strict=True)) for own in lines]
                block = block._replace(records=records)
            yield block

    sample = sample_of(blocks_of(islice(rows(), SAMPLE_ROWS), width + 1), width)
    return Table(text.name, "line", _fps_names(width), sample, blocks, key=0, item=1)


def _fps_names(width: int) -> list[str]:
    return ["id", "fingerprint", *(f"column{at + 1}" for at in range(2, width))]
