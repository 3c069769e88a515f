"""Decide, from a file's values, how its codes are spelled and how wide they are."""

import re
import string
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hashstore.cli.reading.columns import is_number, is_number_list
from hashstore.cli.reading.model import Bad, shown
from hashstore.errors import InputError

_HEX = re.compile(r"(0[xX])?([0-9a-fA-F]+)")
_NEGATIVE = re.compile(r"-[0-9]+")
_ROUNDED = re.compile(r"[-+]?\d+(?:[.,]\d+[eE][-+]?|[eE][-+])\d+|-?\d{9,}[.,]\d+")
_BYTE_LIST = re.compile(r"[\[({]?\s*-?\d{1,3}(?:[,\s]+-?\d{1,3})*\s*[\])}]?")
# A spreadsheet keeps 15 digits of a number, and turns the rest to zeros.
_SPREADSHEET_DIGITS = 15


class _Group:
    """The values of one appearance: their lengths, and the first that could be misread."""

    def __init__(self) -> None:
        self.lengths: Counter[int] = Counter()
        self.example: tuple[int, str] | None = None

    def add(self, place: int, text: str, length: int) -> None:
        self.lengths[length] += 1
        if self.example is None and len(text.lstrip("0")) > 1:
            self.example = place, text

    def __len__(self) -> int:
        return self.lengths.total()


@dataclass
class Spelling:
    """How to hand a file's values to `as_codes`."""

    form: str
    bits: int
    # Where the width came from the file, a code of another length is more likely damaged.
    hex_digits: int | None = None

    def prepare(self, value: Any) -> Any:
        """The value as `as_codes` takes it, or `Bad`."""
        if value is None or isinstance(value, dict | bool):
            return Bad(f"expected a code, found {'null' if value is None else shown(value)}")
        if not isinstance(value, str):
            if isinstance(value, float):
                return _rounded(repr(value))
            if isinstance(value, int) and self.form == "hex":
                return Bad(f"expected hex in quotes, found the number {value}")
            return str(value) if self.form == "decimal" and isinstance(value, int) else value
        value = value.strip()
        if not value.isalnum() or "int8" in self.form:
            if not value:
                return Bad("the code is empty")
            if self.form != "base64" and _ROUNDED.fullmatch(value):
                return _rounded(value)
            if self.form != "decimal" and _BYTE_LIST.fullmatch(value) and not _is_integer(value):
                return [int(number) for number in re.findall(r"-?\d+", value)]
        if self.form == "binary" and (len(value) != self.bits or value.strip("01")):
            return Bad(f"expected {self.bits} zeros and ones, found {shown(value)}")
        if self.hex_digits not in (None, len(value)) and not value.strip(string.hexdigits):
            return Bad(
                f"{shown(value)} has {len(value)} hex digits where the others have "
                f"{self.hex_digits}; if codes merely lack leading zeros, give --bits"
            )
        return value


def _is_integer(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def _rounded(value: str) -> Bad:
    return Bad(
        f"{value} is a hash that a spreadsheet or a float column has rounded, and its digits are "
        "lost; export it again with the column as text"
    )


class Survey:
    """Sees values before any is converted, since the one that settles a doubt may be the last."""

    def __init__(self, name: str, unit: str) -> None:
        self._name, self._unit = name, unit
        self._lettered, self._digits, self._negative = _Group(), _Group(), _Group()
        self._prefixed: Counter[int] = Counter()
        self._list_bits: Counter[int] = Counter()
        self._other_lengths: Counter[int] = Counter()
        self._zero_padded = self._bit_strings = self._ones = self._integers = 0
        self._long_numbers = self._zero_tailed = 0
        self._needs_64 = self._exceeds_64 = self._has_negative_element = False
        self._largest_element = 0
        self._first_fault: str | None = None

    def see(self, place: int, value: Any) -> bool:
        """Returns whether the value may be a code."""
        if isinstance(value, str):
            return self._see_text(place, value.strip())
        if isinstance(value, int):
            self._integers += 1
            self._see_integer(value)
        elif is_number_list(value):
            self._list_bits[len(value)] += 1
            numbers = [element for element in value if isinstance(element, int)]
            self._largest_element = max([self._largest_element, *map(abs, numbers)])
            self._has_negative_element |= min(numbers, default=0) < 0
        else:
            fault = _rounded(repr(value)) if isinstance(value, float) else value
            self._see_fault(place, fault, value)
            return False
        return True

    def _see_text(self, place: int, text: str) -> bool:
        if match := _HEX.fullmatch(text):
            if match[1]:
                self._prefixed[len(match[2])] += 1
            elif text.isdecimal():
                self._digits.add(place, text, len(text))
                self._zero_padded += len(text) > 1 and text[0] == "0"
                if not text.strip("01"):
                    self._bit_strings += 1
                    self._ones += text.count("1")
                self._see_decimal(text)
            else:
                self._lettered.add(place, text, len(text))
        elif _NEGATIVE.fullmatch(text):
            self._negative.add(place, text, len(text))
            self._see_decimal(text)
        elif _ROUNDED.fullmatch(text):
            self._see_fault(place, _rounded(text), text)
            return False
        elif _BYTE_LIST.fullmatch(text):
            return self.see(place, [int(number) for number in re.findall(r"-?\d+", text)])
        else:
            self._other_lengths[len(text.rstrip("="))] += 1
            self._see_fault(place, None, text)
            return False
        return True

    def _see_decimal(self, text: str) -> None:
        digits = text.lstrip("-0")
        if len(digits) > _SPREADSHEET_DIGITS + 2:
            self._long_numbers += 1
            self._zero_tailed += not digits[_SPREADSHEET_DIGITS:].strip("0")
        if len(text) > 20:
            self._exceeds_64 = True
        else:
            self._see_integer(int(text))

    def _see_integer(self, value: int) -> None:
        self._needs_64 |= value >= 1 << 63 or value < -(1 << 31)
        self._exceeds_64 |= not -(1 << 63) <= value < 1 << 64

    def _see_fault(self, place: int, fault: Any, value: Any) -> None:
        if self._first_fault is None:
            unknown = f"{shown(value)} is not hex or a number; --form names other spellings"
            reason = fault.reason if isinstance(fault, Bad) else unknown
            self._first_fault = f"{self._name}, {self._unit} {place}: {reason}"

    def is_plainly_hex(self) -> bool:
        """Whether most values so far have letters, so that any later digits are hex too."""
        others = len(self._digits) + len(self._negative) + self._integers
        return len(self._lettered) + self._prefixed.total() > others + self._list_bits.total()

    def conclude(self, form: str | None, bits: int | None) -> Spelling:
        """Fill in what the caller does not know, or say which flag has to."""
        if form is None:
            form = self._find_form(bits)
            self._refuse_rounded_decimals(form)
        if form == "hex" and not (self._lettered or self._digits or self._prefixed):
            form = "auto"
        if bits is not None:
            return Spelling(form, bits)
        bits = self._find_bits(form)
        if bits is None:
            raise InputError(
                self._first_fault
                if self._first_fault and not self._has_codes()
                else f"{self._name} does not show how wide its codes are; give --bits, such as "
                "--bits 64"
            )
        return Spelling(form, bits, bits // 4 if form == "hex" else None)

    def _has_codes(self) -> bool:
        texts = self._lettered or self._digits or self._negative or self._prefixed
        return bool(texts or self._integers or self._list_bits)

    def _find_form(self, bits: int | None) -> str:
        digits, lettered = self._digits, self._lettered
        hexes = len(lettered) + self._prefixed.total()
        # Smaller bytes could be signed ones too, and producers disagree on those.
        if self._list_bits.total() > hexes + len(digits) and self._largest_element > 127:
            return "auto" if self._has_negative_element else "uint8"
        if len(self._negative) > hexes and 8 * len(self._negative) >= len(digits):
            return "decimal"
        if not digits or digits.example is None:
            return "hex" if hexes and not self._integers else "auto"
        usual = digits.lengths.most_common(1)[0][0]
        if 2 * self._bit_strings > len(digits) + hexes:
            balanced = usual >= 32 and 8 * self._ones >= usual * self._bit_strings
            if usual == bits or (bits is None and balanced):
                return "binary"
        # A few letters among many unpadded numbers are more likely typing errors than hex.
        longest_hex = max([*lettered.lengths, *self._prefixed], default=0)
        if hexes >= len(digits) or (
            lettered and usual <= longest_hex and (self._zero_padded or len(digits) <= 20 * hexes)
        ):
            return "hex"
        if bits is not None:
            hex_digits = -(-bits // 4)
            if self._zero_padded and usual == hex_digits:
                return "hex"
            too_long = sum(count for size, count in digits.lengths.items() if size > hex_digits)
            if 2 * too_long > len(digits):
                return "decimal"
        place, text = digits.example
        binary = ", or --form binary for zeros and ones" if not text.strip("01") else ""
        raise InputError(
            f"{self._name}, {self._unit} {place}: {shown(text)} has only digits, so it may be hex "
            f"or decimal; say which with --form hex or --form decimal{binary}"
        )

    def _refuse_rounded_decimals(self, form: str) -> None:
        example = self._digits.example or self._negative.example
        if form == "decimal" and example and self._zero_tailed == self._long_numbers > 1:
            raise InputError(
                f"{self._name}, {self._unit} {example[0]}: every long code, such as {example[1]}, "
                "ends in zeros, as when a spreadsheet has rounded it to 15 digits; export the "
                "column again as text, or give --form decimal if the codes are right"
            )

    def _find_bits(self, form: str) -> int | None:
        unprefixed = self._lettered.lengths + self._digits.lengths
        if form == "base64":
            return _usual(self._other_lengths + unprefixed) * 6 // 8 * 8 or None
        if self._list_bits:
            packed = self._largest_element > 1 or "int8" in form
            return _usual(self._list_bits) * (8 if packed else 1) or None
        if form == "binary":
            return _usual(self._digits.lengths) or None
        if form == "decimal" or self._integers:
            return 64 if self._needs_64 and not self._exceeds_64 else None
        length = _usual(unprefixed + self._prefixed)
        # Eleven digits may be 41 to 44 bits, and numbers written with 0x lose leading zeros.
        multiple = 8 if self._prefixed else 2
        return 4 * length if length and length % multiple == 0 else None


def _usual(lengths: Counter[int]) -> int:
    """The length of at least half of the values, the longer on a tie; else 0."""
    length = max(lengths, key=lambda length: (lengths[length], length), default=0)
    return length if 2 * lengths[length] >= lengths.total() else 0


def parse_vector(value: Any, dim: int | None) -> np.ndarray | Bad:
    """A vector from a list of numbers, a list of cells, or numbers in one string."""
    numbers = value
    if isinstance(value, str):
        numbers = re.split(r"\s*,\s*|\s+", value.strip("[](){} \n"))
    if not isinstance(numbers, list) or not set(map(type, numbers)) <= {int, float, str}:
        return Bad(f"expected a list of numbers, found {shown(value)}")
    if dim not in (None, len(numbers)):
        return Bad(f"expected {dim} numbers, found {len(numbers)}")
    try:
        return np.array(numbers, np.float64)
    except (ValueError, OverflowError):
        pass
    cells = [unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-") for cell in numbers]
    if (wrong := next((cell for cell in cells if not is_number(cell)), None)) is not None:
        return Bad(f"expected a plain number, with no unit or grouping, found {shown(wrong)}")
    # 1,250 has a decimal comma only if another number of the row plainly has one too.
    commas = [cell for cell in cells if "," in cell]
    if commas and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        return Bad(f"the comma in {commas[0]} may mark decimals or thousands; use a point or none")
    return np.array([cell.replace(",", ".") for cell in cells], np.float64)
