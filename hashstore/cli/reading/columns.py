"""Find the item and the key among a file's columns, by their names or their contents."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from hashstore.cli.output import note
from hashstore.cli.reading.model import ITEM_NAMES, ReadOptions, Settings
from hashstore.errors import InputError

# Most telling first.
_KEY_NAMES = (
    *("key", "id", "uuid", "path", "filepath", "filename", "file", "url", "name"),
    *("image", "photo", "word"),
)
_ITEM_NAME = {
    "codes": re.compile(r".*(hash|hashes|fingerprint)(value|hex|\d*)|codes?|hex|pdq|bits"),
    "vectors": re.compile(r".*(vector|embedding)s?|vec|emb|features|descriptor"),
    "objects": re.compile(r"object|item|text|string|value|word"),
}
_CODE = re.compile(r"0x[0-9a-f]+|-?[0-9a-f]{8,}|-?\d([.,]\d+)?e\+(09|[1-9]\d)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_NUMBER_LIST = re.compile(r"[\[({]\s*[-+.\d][-+.,\deE\s]*[\])}]")


class Columns(NamedTuple):
    """Positions. `items` has several only where a vector is spread over columns."""

    items: list[int]
    key: int | None
    payload: list[int]


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def is_item_name(name: str, kind: str | None) -> bool:
    kinds = [kind] if kind else ["codes", "vectors"]
    return any(_ITEM_NAME[each].fullmatch(plain_name(name)) for each in kinds)


def is_key_name(name: str) -> bool:
    return plain_name(name) in _KEY_NAMES


def is_code(value: Any) -> bool:
    if isinstance(value, int):
        return abs(value) >= 1 << 32
    return isinstance(value, str) and bool(_CODE.fullmatch(value.strip()))


def is_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_NUMBER.fullmatch(value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_number_list(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_NUMBER_LIST.fullmatch(value))
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)


class ColumnChooser:
    """Chooses from a sample of rows, each as wide as `names`, and settles the index's kind."""

    def __init__(
        self, source: str, names: list[str], sample: list[list[Any]], *, headed: bool
    ) -> None:
        self.source, self.names, self.headed = source, names, headed
        self.values = [
            [row[column] for row in sample if row[column] not in (None, "")]
            for column in range(len(names))
        ]

    def choose(self, options: ReadOptions, settings: Settings, *, keyed: bool = False) -> Columns:
        """`keyed` says that the rows have keys from elsewhere."""
        key = None
        if options.key_column not in (None, "none"):
            key = self._find(str(options.key_column), "--key-column")
        free = [column for column in range(len(self.names)) if column != key]
        if options.item_column:
            items = self._given_items(options.item_column)
        else:
            items = self._guess_items(free, settings)
        if settings.kind is None:
            listed = self._where(is_number_list, items) and not self._named(items, "codes")
            settings.kind = "vectors" if len(items) > 1 or listed else "codes"
        if len(items) > 1 and settings.kind != "vectors":
            raise InputError(f"a range of columns is a vector, but the index holds {settings.kind}")
        free = [column for column in free if column not in items]
        if options.key_column is None and not keyed:
            key = self._guess_key(free, bool(settings.multi))
        columns = Columns(items, key, [column for column in free if column != key])
        if len(self.names) > 1:
            note(f"{self.source}: {self._describe(columns, ITEM_NAMES[settings.kind], keyed)}")
        return columns

    def _describe(self, columns: Columns, item_name: str, keyed: bool) -> str:
        key = "key from each entry's name" if keyed else "no key"
        if columns.key is not None:
            key = f"key from {self._list([columns.key])}"
        payload = f"; payload from {self._list(columns.payload)}" if columns.payload else ""
        return f"{item_name} from {self._list(columns.items)}; {key}{payload}"

    def _list(self, columns: Any) -> str:
        names = [repr(self.names[column]) for column in columns]
        return ", ".join(names if len(names) <= 8 else [*names[:4], "...", names[-1]])

    def _find(self, wanted: str, flag: str) -> int:
        if wanted in self.names:
            return self.names.index(wanted)
        if plain_name(wanted) in (plain := [plain_name(name) for name in self.names]):
            return plain.index(plain_name(wanted))
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(
            f"{self.source} has no column {wanted!r}; give {flag} a number from 1 to "
            f"{len(self.names)} or one of {self._list(range(len(self.names)))}"
        )

    def _given_items(self, wanted: str) -> list[int]:
        ends = [wanted] if wanted in self.names else wanted.split(":", 1)
        positions = [self._find(end, "--code-column") for end in ends]
        return list(range(min(positions), max(positions) + 1))

    def _where(self, test: Callable[[Any], bool], columns: list[int]) -> list[int]:
        """The columns in which at least half of the values pass."""
        return [
            column
            for column in columns
            if (values := self.values[column]) and 2 * sum(map(test, values)) >= len(values)
        ]

    def _named(self, columns: list[int], kind: str | None) -> list[int]:
        return [column for column in columns if is_item_name(self.names[column], kind)]

    def _guess_items(self, free: list[int], settings: Settings) -> list[int]:
        kind = settings.kind
        if len(free) == 1:
            return free
        unkeyed = [column for column in free if not is_key_name(self.names[column])]
        fitting = self._where(is_code, unkeyed) if kind in (None, "codes") else []
        # Long numbers beside a column of hex are dates or ids.
        numeric = self._where(lambda value: str(value).isdecimal(), fitting)
        lettered = [column for column in fitting if column not in numeric]
        named = self._named(free, kind)
        named_fitting = [column for column in named if column in fitting]
        if not fitting and kind != "objects":
            fitting = self._where(is_number_list, unkeyed)
        candidates = (
            named_fitting or [c for c in named if c in fitting] or named or lettered or fitting
        )
        # A column of country codes may be called "code" too.
        if fitting and [plain_name(self.names[column]) for column in candidates] == ["code"]:
            candidates = named_fitting or fitting
        if not candidates and kind in (None, "vectors"):
            spread = self._spread_vector(unkeyed, settings)
            if spread:
                return spread
        if not candidates and len(unkeyed) == 1:
            candidates = unkeyed
        if len(candidates) == 1:
            return candidates
        item_name = ITEM_NAMES[kind or "codes"]
        raise InputError(
            f"{self.source}: cannot tell which of the columns {self._list(candidates or free)} "
            f"holds the {item_name}; name it with --{item_name}-column"
            + ("" if kind else ", or give --dim if each row is a vector")
        )

    def _spread_vector(self, columns: list[int], settings: Settings) -> list[int]:
        numeric = self._where(is_number, columns)
        if self.headed and numeric:
            # Among x0, x1, x2 and year, the numbered family is the vector.
            stems = {c: re.sub(r"\d+$", "#", self.names[c].casefold()) for c in columns}
            stem = Counter(stems[column] for column in numeric).most_common(1)[0][0]
            family = [column for column in columns if stems[column] == stem]
            if len(family) > 1 and stem.endswith("#") and settings.dim in (None, len(family)):
                numeric = sorted(family, key=lambda c: int(re.findall(r"\d+", self.names[c])[-1]))
        if settings.kind is None:
            fractional = self._where(lambda value: not str(value).lstrip("-").isdecimal(), numeric)
            return numeric if fractional and len(numeric) > 1 else []
        if numeric and settings.dim not in (None, len(numeric)):
            raise InputError(
                f"{self.source}: expected {settings.dim} columns of numbers, found {len(numeric)}; "
                "name the vector's with --vector-column FIRST:LAST, or the key with --key-column"
            )
        return numeric

    def _guess_key(self, free: list[int], multi: bool) -> int | None:
        by_name = {plain_name(self.names[column]): column for column in reversed(free)}
        for name in _KEY_NAMES:
            if name in by_name:
                return by_name[name]
        if len(free) == 1 and not self.headed:
            return free[0]
        numeric = self._where(is_number, free)
        for column in free:
            values = self.values[column]
            identifying = re.search(r"(?i:[\W_]id)$|[a-z]I[dD]$", self.names[column])
            if (
                values
                and (identifying or column not in numeric)
                and all(type(value) in (str, int) for value in values)
                and (multi or len(set(values)) == len(values))
            ):
                return column
        return None
