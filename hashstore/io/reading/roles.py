"""The second step of reading: which columns are the item, the key and the payload."""

from typing import NamedTuple

from hashstore.errors import InputError
from hashstore.io.reading.candidates import Candidate, bit_columns, guess_items, guess_key
from hashstore.io.reading.cells import is_item_name, plain_name
from hashstore.io.reading.model import (
    ReadOptions,
    Settings,
    Table,
    is_free_form,
    item_name_of,
    listed,
    shown,
)


class Roles(NamedTuple):
    """Positions of columns. `items` has several for the numbers of a vector or a code's bits."""

    items: list[int]
    key: int | None
    payload: list[int]

    @property
    def item_and_key(self) -> list[int]:
        return self.items if self.key is None else [*self.items, self.key]


def choose_roles(table: Table, options: ReadOptions, settings: Settings) -> Roles:
    """Use the columns that the caller or the format names, or guess. Sets `settings.kind`."""
    columns = [Candidate.of(table, at) for at in range(len(table.names))]
    key = table.key if options.key_column is None else None
    if options.key_column not in (None, "none") or options.key_column in table.names:
        key = _find(table, str(options.key_column), "--key-column")
    free = [column for column in columns if column.position not in (key, *table.hidden)]
    items = [table.item] if table.item is not None else _given_items(table, options, settings)
    if items and table.item is None:
        _judge_bit_columns(table, [columns[at] for at in items], free, options, settings)
    items = items or [column.position for column in guess_items(table, free, settings)]
    settings.kind = settings.kind or ("vectors" if items[1:] else _kind(table, columns[items[0]]))
    if items[1:] and is_free_form(settings.kind):
        raise InputError(f"several columns are a vector, but the index holds {settings.kind}")
    if items[1:] and settings.kind == "codes" and settings.bits not in (None, len(items)):
        raise InputError(
            f"{table.name}: expected a column for each of the {settings.bits} bits of a code, but "
            f"{len(items)} are named"
        )
    taken = set(items)
    free = [column for column in free if column.position not in taken]
    if options.key_column is None and key is None:
        labels = [columns[at] for at in table.hidden if at == table.labels]
        found = guess_key(table, free + labels, spread=len(items) > 1, multi=bool(settings.multi))
        key = None if found is None else found.position
    if options.payload_columns is None:
        return Roles(items, key, [column.position for column in free if column.position != key])
    return Roles(items, key, [_find(table, name, "payload=") for name in options.payload_columns])


def _find(table: Table, wanted: str, flag: str) -> int:
    if wanted in table.names:
        return table.names.index(wanted)
    if plain_name(wanted) in (plain := list(map(plain_name, table.names))):
        return plain.index(plain_name(wanted))
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    raise InputError(
        f"{table.name} has no column {wanted!r}; give {flag} a number from 1 to "
        f"{len(table.names)} or one of {listed(table.names)}"
    )


def _given_items(table: Table, options: ReadOptions, settings: Settings) -> list[int]:
    wanted, flag = options.item_column, f"--{item_name_of(settings.kind or 'codes')}-column"
    if not isinstance(wanted, str) or wanted in table.names:
        return [
            _find(table, name, flag)
            for name in ([wanted] if isinstance(wanted, str) else wanted or [])
        ]
    words = wanted.split(":", 1)
    ends = [_find(table, word, flag) for word in words]
    # Under pandas' header 0, 1, 2, the range 2:4 is two numbers, and not a name and a number.
    numbers = [int(word) for word in words if word.isdecimal()]
    counts = len(numbers) == 2 and all(1 <= number <= len(table.names) for number in numbers)
    if counts and not set(words) <= set(table.names):
        ends = [number - 1 for number in numbers]
    return list(range(min(ends), max(ends) + 1))


def _judge_bit_columns(
    table: Table,
    given: list[Candidate],
    free: list[Candidate],
    options: ReadOptions,
    settings: Settings,
) -> None:
    """Named as a code, columns of bits are one. A single one of them is not."""
    if 2 * sum(column.holds_bits for column in given) <= len(given):
        return
    if given[1:] and options.item_flag == "--code-column":
        settings.kind = settings.kind or "codes"
    may_be_code = settings.kind in (None, "codes") and settings.bits != 1
    if may_be_code and not given[1:] and given[0] in (bits := bit_columns(table, free)):
        first, last = bits[0], bits[-1]
        raise InputError(
            f"{table.name}: {shown(given[0].name)} holds only one bit; give --code-column "
            f"{first.word}:{last.word} for all {len(bits)}"
        )


def _kind(table: Table, column: Candidate) -> str:
    first = column.values[0] if column.values else None
    if isinstance(first, bytes) and is_item_name(column.name, "vectors"):
        raise InputError(
            f"{table.name}: {shown(column.name)} holds raw bytes; give --bits {8 * len(first)} if "
            "they are codes, or else save it as lists of numbers"
        )
    return column.kind
