"""Decide, from a column's values, how its codes are spelled and how wide they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading.codes import WORD_FORMS, Spelling, whole_numbers, words_advice
from hashstore.io.reading.model import Bad, shown

_LOOKS = re.compile(
    r"(?P<digits>\d++)|(?P<negative>-\d++)|0b(?P<bin>[01]{15,}+)|(?P<lettered>[0-9a-f]++)"
    r"|0x(?P<prefixed>[0-9a-f]++)|(?:\\+x|x')(?P<literal>[0-9a-f]++)'?|b'(?P<bits>[01]++)'",
    re.IGNORECASE | re.ASCII,
)


class Doubt(InputError):
    """The values can be read in several ways, though more of them might settle it."""


class Survey:
    """Values, grouped by form: one named in `_LOOKS`, or "int", "bytes", "list" or "other"."""

    def __init__(self, name: str, unit: str, places: Sequence[int], values: Sequence[Any]) -> None:
        self._name, self._unit, self._places, self._values = name, unit, places, values
        self._seen: defaultdict[Any, list[Any]] = defaultdict(list)
        for value in values:
            if isinstance(value, str) and (match := _LOOKS.fullmatch(value.strip())):
                self._seen[match.lastgroup].append(match[str(match.lastgroup)])
            elif isinstance(value, int | bytes):
                self._seen[type(value).__name__].append(value)
            else:
                numbers = whole_numbers(value)
                self._seen["list" if numbers else "other"].append(numbers or value)

    def _all(self, *looks: str) -> list[Any]:
        return [value for look in looks for value in self._seen[look]]

    def _at(self, value: Any) -> str:
        at = next((at for at, v in enumerate(self._values) if str(v).strip() == str(value)), 0)
        return f"{self._name}, {self._unit} {self._places[at]}"

    def conclude(self, given: str | None, bits: int | None) -> Spelling:
        """Work out the form and width that were not given, or name the flag that must give them."""
        form = given or self._find_form(bits)
        found = self._find_bits(form)
        if not given and (form == "decimal" or self._seen["int"]):
            self._refuse_rounded()
        if not given and bits and found and 64 <= found < bits - 16:
            raise InputError(
                f"{self._name}: expected codes of {bits} bits, but these have {found}; they belong "
                "in an index of their own"
            )
        raw = self._seen["bytes"]
        if not bits and raw and all(re.fullmatch(rb"[0-9a-fA-F]{16,}", value) for value in raw):
            raise InputError(
                f"{self._at(raw[0])}: {shown(raw[0])} looks like hex that was saved as bytes; save "
                f"the column as text, or give --bits {8 * len(raw[0])} if these bytes are the code"
            )
        if not (bits or found) and len(self._seen["other"]) == len(self._values):
            fault = Spelling(form, 64).prepare(first := self._values[0])
            unknown = f"{shown(first)} is not hex or a number; --form names other spellings"
            raise Doubt(f"{self._at(first)}: {fault.reason if isinstance(fault, Bad) else unknown}")
        if not (bits or found):
            raise Doubt(f"{self._name} does not show how wide its codes are; give --bits N")
        # Binary may lack leading zeros only if it starts with 0b, or --form and --bits are given.
        short = (self._seen["bin"] or (given and bits)) if form == "binary" else bits
        return Spelling(form, bits or found or 0, named=bool(given), may_be_short=bool(short))

    def _find_form(self, bits: int | None) -> str:
        digits, hexes = self._seen["digits"], self._all("lettered", "prefixed", "literal")
        if len(lists := self._seen["list"]) > len(hexes + digits):
            low, high = min(map(min, lists)), max(map(max, lists))
            if high > 255 or low < -128:
                raise InputError(f"{self._name} {words_advice(low, high)}")
            # Bytes that are all below 128 could be signed, and programs encode those differently.
            return "uint8" if low >= 0 and high > 127 else "auto"
        if len(self._seen["bin"]) > len(hexes + digits):
            return "binary"
        if len(self._seen["negative"]) > len(hexes) and 8 * len(self._seen["negative"]) >= len(
            digits
        ):
            return "decimal"
        example = next((text for text in digits if len(text.lstrip("0")) > 1), None)
        if example is None:
            return "hex" if hexes and not self._seen["int"] else "auto"
        usual = Counter(map(len, digits)).most_common(1)[0][0]
        padded = any(len(text) > 1 and text[0] == "0" for text in digits)
        bit_strings = [text for text in digits if not text.strip("01")]
        balanced = usual >= 32 and 8 * "".join(bit_strings).count("1") >= usual * len(bit_strings)
        fitting = usual == bits or (balanced and usual > (bits or 0) // 2)
        if fitting and 2 * len(bit_strings) > len(digits + hexes):
            return "binary"
        # A few letters among many unpadded numbers are more likely typing errors than hex.
        mixed = usual <= max(map(len, hexes), default=0) and (
            padded or len(digits) <= 20 * len(hexes)
        )
        hex_digits = -(-(bits or 0) // 4)
        if len(hexes) >= len(digits) or mixed or (padded and usual == hex_digits):
            return "hex"
        if bits and 2 * sum(len(text) > hex_digits for text in digits) > len(digits):
            return "decimal"
        binary = ", or --form binary for zeros and ones" if not example.strip("01") else ""
        raise Doubt(
            f"{self._at(example)}: {shown(example)} has only digits, so it may be hex or decimal; "
            f"say which with --form hex or --form decimal{binary}"
        )

    def _integers(self) -> list[int]:
        return [int(text[:99]) for text in self._all("digits", "negative")] + self._seen["int"]

    def _refuse_rounded(self) -> None:
        """A double keeps 53 bits and is printed with up to 17 digits. A spreadsheet keeps 15."""
        long = [n for n in dict.fromkeys(self._integers()) if 10**17 <= abs(n) < 1 << 64]
        printed = all(not str(abs(n))[17:].strip("0") for n in long)
        # A code that ends in 20 zero bits is probably meant to, so it is no sign of rounding.
        exact = all(float(n) == n for n in long) and sum(n % (1 << 20) > 0 for n in long) > 1
        if long[1:] and (printed or exact):
            raise InputError(
                f"{self._at(long[0])}: {long[0]} and all other long codes lack their last bits, as "
                "when a float or a spreadsheet has rounded them; export the column again as text, "
                "or give --form decimal if the codes are right"
            )

    def _find_bits(self, form: str) -> int | None:
        if form == "base64":
            return _usual([str(value).strip().rstrip("=") for value in self._values]) * 6 // 8 * 8
        if lists := self._seen["list"]:
            packed = "int8" in form or max(map(max, lists)) > 1
            return _usual(lists) * WORD_FORMS.get(form, 8 if packed else 1)
        if form == "binary":
            longest = max(map(len, self._all("bin", "digits")), default=0)
            # bin() drops leading zeros, so even the longest may be a few bits short.
            longest += -longest % 32 if self._seen["bin"] and -longest % 32 < 8 else 0
            return longest if longest and not longest % 8 else _usual(self._all("digits", "bits"))
        if form == "decimal" or self._seen["int"]:
            low, high = min(self._integers(), default=0), max(self._integers(), default=0)
            needs_64 = low < -(1 << 31) or high >= 1 << 63
            return 64 if needs_64 and low >= -(1 << 63) and high < 1 << 64 else None
        length = _usual(self._all("lettered", "digits", "prefixed", "literal"))
        # Eleven digits may be 41 to 44 bits, and numbers written with 0x lose leading zeros.
        in_hex = 0 if length % (8 if self._seen["prefixed"] else 2) else 4 * length
        return in_hex or _usual(self._seen["bits"]) or 8 * _usual(self._seen["bytes"])


def _usual(values: list[Any]) -> int:
    """The length of at least half of the values, the longer on a tie; else 0."""
    lengths = Counter(map(len, values))
    length = max(lengths, key=lambda length: (lengths[length], length), default=0)
    return length if 2 * lengths[length] >= len(values) else 0
