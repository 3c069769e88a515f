"""Makes a column's values into packed codes, through the library's `as_codes`."""

import re
import string
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hashstore.io.reading.cells import Shape, shape_of
from hashstore.io.reading.model import Bad, shown
from hashstore.io.values import Column, as_list
from hashstore.kinds.codes.forms import ItemError, as_codes

# The library refuses lists of words, since their order is unknown. These forms mean first word
# first, and give the bits in a word.
WORD_FORMS = {"uint32": 32, "uint64": 64}
_ROUNDED = re.compile(r"[-+]?\d+(?:[.,]\d+[eE][-+]?|[eE][-+])\d+|-?\d{9,}[.,]\d+")
_INTEGER_LIST = re.compile(
    r"[\[({]?\s*-?\d{1,20}(?:[,\s]++-?\d{1,20}){1,16384}+\s*[\])}]?|\[-?\d{1,20}]"
)
NO_BIT = 2
NESTED = (
    "the records are nested in a way that is not read; flatten them to one record for each item, "
    "for example with jq or pandas.json_normalize"
)


def whole_numbers(value: Any) -> list[int] | None:
    """The integers of a list, an array or text such as [1, 2], if it holds nothing else."""
    if isinstance(value, str):
        listed = _INTEGER_LIST.fullmatch(value.strip())
        return list(map(int, re.findall(r"-?\d+", value))) if listed else None
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.kind in "biu" else None
    if isinstance(value, list | tuple) and all(isinstance(n, int | np.integer) for n in value):
        return list(map(int, value))
    return None


def words_advice(low: int, high: int) -> str:
    width = 32 if low >= -(1 << 31) and high < 1 << 32 else 64
    return (
        f"holds lists of {width}-bit integers; give --form uint{width} if each list is the words "
        "of one code, first word first, or --multi if it is several codes"
    )


@lru_cache(maxsize=256)
def bit_of(text: str) -> int:
    """0 or 1, however it is written, or else `NO_BIT`."""
    try:
        return {0.0: 0, 1.0: 1}.get(float(text), NO_BIT)
    except ValueError:
        return {"false": 0, "true": 1}.get(text.lower(), NO_BIT)


def packed_bits(columns: list[Column], names: list[str]) -> tuple[np.ndarray, dict[int, str]]:
    """As `Spelling.pack`, for codes that have a column for each bit, first bit first."""
    bits = np.empty((len(columns), len(columns[0])), np.uint8)
    for own, column in zip(bits, columns, strict=True):
        if isinstance(column, np.ndarray) and column.ndim == 1:
            own[:] = np.where(column == 0, 0, np.where(column == 1, 1, NO_BIT))
        else:
            own[:] = list(map(bit_of, map(str, column)))
    faults, good = {}, bits.max(axis=0) < NO_BIT
    for row in np.flatnonzero(~good).tolist():
        at = int(bits[:, row].argmax())
        found = shown(as_list(columns[at][row : row + 1])[0])
        faults[row] = f"expected 0 or 1 in column {shown(names[at])}, found {found}"
    return np.ascontiguousarray(np.packbits(bits.T[good], axis=1)), faults


@dataclass
class Spelling:
    """How to hand a column's values to `as_codes`."""

    form: str
    bits: int
    # Whether the caller named the form, rather than its being found.
    named: bool = True
    # Whether a code may lack its leading zeros. Not if the width was inferred from the file, since
    # a shorter code is then more likely damaged.
    may_be_short: bool = True
    bitorder: str = "big"

    def pack(self, values: Column) -> tuple[np.ndarray, dict[int, str]]:
        """The good values as codes, and a map from each bad value's position to the reason."""
        if self._is_regular(values):
            try:
                return self._as_codes(values), {}
            except ItemError:
                pass
        prepared = list(map(self.prepare, values))
        faults = {at: value.reason for at, value in enumerate(prepared) if isinstance(value, Bad)}
        parts = [self._as_codes([])]
        waiting = [at for at in range(len(prepared)) if at not in faults]
        runs = [waiting[start : start + 256] for start in range(0, len(waiting), 256)][::-1]
        while runs:
            run = runs.pop()
            try:
                parts.append(self._as_codes([prepared[at] for at in run]))
            except ItemError as error:
                faults[run[error.position]] = _in_flags(error.reason)
                runs += [run[error.position + 1 :], run[: error.position]]
        return np.concatenate(parts), faults

    def _as_codes(self, values: Any) -> np.ndarray:
        # If hex was guessed rather than named, use "auto", whose checks are stricter.
        found_hex = self.form == "hex" and not self.named
        form = "auto" if found_hex or self.form in WORD_FORMS else self.form
        if form == "binary" and not self.may_be_short:
            form = "auto"
        return as_codes(values, self.bits, form, bitorder=self.bitorder)

    def _is_regular(self, values: Column) -> bool:
        """Whether the values can skip `prepare`, and go to the library as they are."""
        if self.form in WORD_FORMS:
            return False
        if isinstance(values, np.ndarray):
            return self.form != "hex"
        types = set(map(type, values))
        if types != {str}:
            return types == {bytes} or (types == {int} and self.form != "hex")
        length = {"hex": self.bits // 4, "binary": self.bits}.get(self.form)
        return self.may_be_short or length is None or set(map(len, values)) == {length}

    def prepare(self, value: Any) -> Any:
        """The value as `as_codes` takes it, or `Bad`."""
        if isinstance(value, str):
            value = value.strip()
        shape = shape_of(value)
        if shape is Shape.MISSING:
            found = "null" if value is None else shown(value) if value != "" else "an empty cell"
            return Bad(f"the hash is missing: found {found}")
        if shape is Shape.NESTED:
            return Bad(NESTED)
        if shape is Shape.CODES:
            return Bad(
                "found a list of hashes; a new index keeps them all under a key with --multi"
            )
        if isinstance(value, float | np.floating) or (
            isinstance(value, str) and self.form != "base64" and _ROUNDED.fullmatch(value)
        ):
            return Bad(
                f"{value} is a hash that a spreadsheet or a float column has rounded, and its "
                "digits are lost; export it again with the column as text"
            )
        if type(value) is int and self.form == "hex":
            return Bad(f"expected hex as text, found the number {value}; save the column as text")
        if self.form != "decimal" and (numbers := whole_numbers(value)):
            return self._joined(numbers) if self.form in WORD_FORMS else self._row(value, numbers)
        if shape is Shape.NUMBERS:
            count = len(re.findall(r"[^\s,\[\]{}()]+", value) if isinstance(value, str) else value)
            return Bad(
                f"{shown(value)} is a list of fractions, and no hash; to a new index, --dim "
                f"{count} adds such lists as vectors"
            )
        return self._of_usual_length(value) if isinstance(value, str) else value

    @staticmethod
    def _row(value: Any, numbers: list[int]) -> Any:
        return value if isinstance(value, np.ndarray) else numbers

    def _joined(self, words: list[int]) -> bytes | Bad:
        width = WORD_FORMS[self.form]
        if not -(1 << width - 1) <= min(words) <= max(words) < 1 << width:
            return Bad(f"expected words of {width} bits, found {shown(words)}")
        return b"".join((word % (1 << width)).to_bytes(width // 8) for word in words)

    def _of_usual_length(self, text: str) -> str | Bad:
        if self.may_be_short:
            return text
        if self.form == "binary" and len(text) != self.bits and text[:1] not in "bB":
            short = len(text) < self.bits and not text.strip("01")
            advice = f"; if it lacks leading zeros, give --form binary --bits {self.bits}" * short
            return Bad(f"expected {self.bits} zeros and ones, found {shown(text)}{advice}")
        if self.form == "hex" and len(text) != self.bits // 4 and not text.strip(string.hexdigits):
            return Bad(
                f"{shown(text)} has {len(text)} hex digits where the others have {self.bits // 4}"
                + f"; if it lacks leading zeros, give --bits {self.bits}"
                * (4 * len(text) < self.bits)
            )
        return text


def _in_flags(reason: str) -> str:
    """The library's advice, with its keyword arguments as the command line's flags."""
    reason = reason.partition("; other text needs")[0]  # Bad advice for one odd value.
    return re.sub(r'(?:as_codes with )?\b(form|bitorder)="([\w-]+)"', r"--\1 \2", reason)
