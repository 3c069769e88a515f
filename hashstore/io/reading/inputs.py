"""One input of any format, as batches that an index takes."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice, repeat
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.io.reading import fields, keys, vectors
from hashstore.io.reading.cells import SPREADSHEET_ERRORS, Shape, plain_name, shape_of
from hashstore.io.reading.codes import (
    WORD_FORMS,
    Spelling,
    packed_bits,
    whole_numbers,
    words_advice,
)
from hashstore.io.reading.formats import open_table
from hashstore.io.reading.model import (
    Bad,
    Batch,
    Block,
    Flawed,
    ReadOptions,
    Rejects,
    Settings,
    Table,
    as_list,
    item_name_of,
    listed,
)
from hashstore.io.reading.roles import Roles, choose_roles
from hashstore.io.reading.spelling import Doubt, Survey
from hashstore.io.reading.totals import TotalsFilter
from hashstore.io.values import Column, decimals_as_integers, payload_values
from hashstore.kinds.codes.forms import MAX_BITS
from hashstore.kinds.vectors.space import MAX_DIM

SURVEY_ROWS = 10_000
SURVEY_BLOCKS = 20
_SURVEY_NUMBERS = 1 << 18
_NO_KEYS = SPREADSHEET_ERRORS | {""}


@contextmanager
def open_input(source: Any, options: ReadOptions, settings: Settings) -> Iterator["Input"]:
    """Open a path, "-" for standard input, or a DataFrame, and complete `settings` from it."""
    with ExitStack() as stack:
        yield Input(open_table(source, options, settings, stack), options, settings)


def argument_input(values: Sequence[str], options: ReadOptions, settings: Settings) -> "Input":
    """Items typed on the command line."""
    block = Block(range(1, len(values) + 1), [list(values)])
    table = Table(
        "command line", "query", ["query"], block.columns, lambda _: iter([block]), item=0
    )
    options.key_column = None
    return Input(table, options, settings)


class Input:
    """A table, once its item, key and payload columns and their types have been decided."""

    def __init__(self, table: Table, options: ReadOptions, settings: Settings) -> None:
        self.name, self.unit, self.total = table.name, table.unit, table.total
        self._table, self._options, self._settings = table, options, settings
        self._roles = roles = choose_roles(table, options, settings)
        read, vital = table.blocks, roles.item_and_key
        table.blocks = lambda wanted: (_without_flaws(b, wanted, vital) for b in read(wanted))
        self._splits_lists = bool(settings.multi) and self._holds_lists_of_codes()
        if settings.kind == "vectors" and settings.dim is None:
            settings.dim = self._find_dim()
        if settings.kind == "vectors" and table.is_grid:
            table.blocks = TotalsFilter(table, roles.items, settings.dim or 0, options.note)
        if settings.kind == "codes" and roles.items[1:]:
            settings.bits = len(roles.items)
        elif settings.kind == "codes":
            self._spelling = self._find_spelling()
            self._spelling.bitorder, settings.bits = options.bitorder, self._spelling.bits
        if roles.key is not None and roles.key == table.labels and self._labels_only_count():
            kept = roles.key not in table.hidden and options.payload_columns is None
            self._roles = Roles(roles.items, None, [roles.key] * kept + roles.payload)
        self.keyed = self._roles.key is not None
        if self.keyed and settings.key_type is None:
            settings.key_type = self._find_key_type()
        self._renamed = self._find_field_columns()
        self._field_types = self._find_field_types()
        if len(table.names) > 1 and table.item is None:
            options.note(f"{self.name}: {self._describe()}")

    def batches(self, reject: Rejects) -> Iterator[Batch]:
        """The good rows."""
        for block in self._table.blocks(self._roles.item_and_key + self._roles.payload):
            batch = self._rows(block, self._payloads(block))
            batch, faults = self._converted(batch, block)
            if self.keyed:
                typed, bad_keys = keys.keys_of(batch.keys, self._settings.key_type)
                faults += [(batch.places[at], reason) for at, reason in bad_keys.items()]
                batch = _without(batch._replace(keys=typed), bad_keys)
            if self._field_types and batch.payloads:
                bad_fields = fields.retype(batch.payloads, self._field_types)
                faults += [(batch.places[at], reason) for at, reason in bad_fields.items()]
                batch = _without(batch, bad_fields)
            faults = sorted([*block.faults, *faults])
            if getattr(block.columns[self._roles.items[0]], "dtype", None) == np.float64:
                # One missing hash makes pandas turn the rest into floats. Report that cause first.
                faults.sort(key=lambda fault: "is missing" not in fault[1])
            for place, reason in faults:
                reject(place, reason)
            if len(batch.places):
                yield batch

    def _rows(self, block: Block, payloads: list[Any] | None = None) -> Batch:
        """The block's items and keys, not yet converted. Each code of a list gets its own row."""
        items, key, _ = self._roles
        labels = None if key is None else decimals_as_integers(block.columns[key])
        if self._table.is_grid and labels is not None and not _NO_KEYS.isdisjoint(labels):
            labels = [None if label in _NO_KEYS else label for label in labels]
        values = block.columns[items[0]]
        if self._settings.kind == "codes":
            values = decimals_as_integers(values)
        batch = Batch(block.places, values, labels, payloads)
        if not self._splits_lists:
            return batch
        lists = [v if isinstance(v, list) and v else [v] for v in map(as_list, batch.items)]
        owners = [at for at, codes in enumerate(lists) for _ in codes]
        return batch.take(owners)._replace(items=[code for codes in lists for code in codes])

    def _converted(self, batch: Batch, block: Block) -> tuple[Batch, list[tuple[int, str]]]:
        """The rows whose values are items, and the faults of the others."""
        settings = self._settings
        items: Any
        columns = [block.columns[at] for at in self._roles.items]
        if settings.kind == "codes" and columns[1:]:
            items, faults = packed_bits(
                columns, [self._table.names[at] for at in self._roles.items]
            )
        elif settings.kind == "codes":
            items, faults = self._spelling.pack(batch.items)
        elif settings.kind == "vectors":
            items, faults = vectors.matrix_of(columns, settings.dim or 0)
        else:
            items = as_list(batch.items)
            if settings.kind == "sets" and not settings.splits_texts:
                items = list(map(_members, items))
            missing = () if self._table.null_is_object else enumerate(items)
            faults = {
                at: f"the {self._item_name()} is missing" for at, item in missing if item is None
            }
            items = [item for at, item in enumerate(items) if at not in faults]
        kept = _without(batch._replace(items=None), faults)._replace(items=items)
        return kept, [(batch.places[at], reason) for at, reason in faults.items()]

    def _payloads(self, block: Block) -> list[Any] | None:
        table, (items, key, payload) = self._table, self._roles
        if block.records is not None and self._options.payload_columns is None:
            used = {table.names[at] for at in (*items, key) if at is not None}
            rest = ({n: v for n, v in record.items() if n not in used} for record in block.records)
            if renamed := self._renamed:
                rest = ({renamed.get(n, n): v for n, v in row.items()} for row in rest)
            return [row["payload"] if list(row) == ["payload"] else row or None for row in rest]
        names = self._payload_names()
        is_whole = names == ["payload"] and (table.typed or table.item is not None)
        columns = [payload_values(block.columns[at], are_fields=not is_whole) for at in payload]
        if not names or is_whole:
            return columns[0] if names else None
        return list(map(dict, map(zip, repeat(names), zip(*columns, strict=True))))

    def _payload_names(self) -> list[str]:
        names = (self._table.names[at] for at in self._roles.payload)
        return [self._renamed.get(name, name) for name in names]

    def _find_field_columns(self) -> dict[str, str]:
        """A column YEAR is stored as the indexed field `year`, where filters look for it."""
        names, options = [self._table.names[at] for at in self._roles.payload], self._options
        renamed: dict[str, str] = {}
        for wanted, fold in ((options.field_types, plain_name), (options.held_types, str.casefold)):
            for name in (name for name in wanted if name not in names and fold(name)):
                alike = [own for own in names if fold(own) == fold(name)]
                if len(alike) == 1 and alike[0] not in options.field_types | options.held_types:
                    renamed.setdefault(alike[0], name)
        for column, name in renamed.items():
            options.note(f"{self.name}: storing column {column!r} as the field {name!r}")
        return renamed

    def _find_field_types(self) -> dict[str, str]:
        table, options, names = self._table, self._options, self._payload_names()
        # A lone column named "payload" has fields of its own, and so may one of records.
        absent = [
            name
            for name in options.field_types
            if name not in names != ["payload"] and name.partition(".")[0] not in names
        ]
        if absent:
            raise InputError(
                f"{self.name} has no column {absent[0]!r} in its payload, which has "
                f"{listed(names) or 'none'}"
            )
        held = {} if table.typed or table.item is not None else options.held_types
        types = {name: kinds[0] for name, kinds in held.items() if len(kinds) == 1}
        return types | {name: given for name, given in options.field_types.items() if given}

    def _describe(self) -> str:
        def names(columns: list[int]) -> str:
            return listed([self._table.names[at] for at in columns])

        items, key, payload = self._roles
        keyed = "no key" if key is None else f"key from {names([key])}"
        rest = f"; payload from {names(payload)}" if payload else ""
        return f"{self._item_name()} from {names(items)}; {keyed}{rest}"

    def _item_name(self) -> str:
        return self._options.item_name or item_name_of(self._settings.kind)

    def _sample(self) -> Column:
        return self._table.sample[self._roles.items[0]]

    def _holds_lists_of_codes(self) -> bool:
        if self._roles.key is None or self._options.form in WORD_FORMS:
            return False
        lists = [value for value in map(as_list, self._sample()) if isinstance(value, list)]
        # A list of small numbers is the bytes or the bits of one code.
        return any(not isinstance(n, int) or abs(n) > 255 for value in lists for n in value)

    def _find_dim(self) -> int:
        sample, dim = self._sample(), len(self._roles.items)
        if isinstance(sample, np.ndarray) and sample.ndim > 1:
            dim = sample.shape[-1]
            if sample.dtype in ("uint8", "float16"):
                self._settings.dtype = self._settings.dtype or sample.dtype.name
        elif dim == 1:
            parsed = [vectors.parse_vector(value, None) for value in sample]
            dims = Counter(len(vector) for vector in parsed if not isinstance(vector, Bad))
            if not dims:
                self._refuse_first_row(parsed)
            dim = dims.most_common(1)[0][0]
        if dim > MAX_DIM:
            raise InputError(
                f"{self.name} has vectors of {dim:,} numbers; the limit is {MAX_DIM:,}"
            )
        rows = [whole_numbers(value) for value in sample[:20]]
        if self._table.item is None and rows and all(rows):
            self._judge_whole_numbers([number for row in rows for number in row or ()], dim)
        return dim

    def _refuse_first_row(self, parsed: list[Any]) -> None:
        self._raise_first_fault()
        for block in self._table.ahead(self._roles.items):
            if parsed and len(block.places):
                raise InputError(f"{self.name}, {self.unit} {block.places[0]}: {parsed[0].reason}")
        raise InputError(f"{self.name} holds no vectors; give --dim to create the index anyway")

    def _judge_whole_numbers(self, numbers: list[int], dim: int) -> None:
        low, high = min(numbers), max(numbers)
        if max(high, -low) > 1 << 24:  # A float32 would round these.
            raise InputError(f"{self.name} {words_advice(low, high)}, or --dim {dim} for vectors")
        if low >= 0 and high <= 255:
            flag = "--form uint8" if high > 1 else f"--bits {dim}"
            self._options.note(f"{self.name}: reading lists as vectors ({flag} makes them codes)")

    def _find_spelling(self) -> Spelling:
        form, bits, sample = self._options.form, self._settings.bits, self._sample()
        if bits and (self._table.item is not None) and (form or isinstance(sample, np.ndarray)):
            return Spelling(form or "auto", bits)
        if isinstance(sample, np.ndarray) and sample.ndim == 1 and sample.dtype.kind in "iu":
            bits = bits or (8 * sample.itemsize if sample.itemsize >= 4 else None)
        places: list[int] = []
        values: list[Any] = []
        doubt = None
        for batch in islice(self._surveyed(), SURVEY_BLOCKS):
            # Keep the earlier values, so that a few odd ones in this block cannot decide alone.
            places = places[:SURVEY_ROWS] + list(batch.places)
            values = values[:SURVEY_ROWS] + as_list(batch.items)
            try:
                spelling = Survey(self.name, self.unit, places, values).conclude(form, bits)
            except Doubt as error:
                doubt = doubt or error
                continue
            if spelling.bits > MAX_BITS and bits is None:
                raise InputError(
                    f"{self.name}, {self.unit} {places[0]}: the code has {spelling.bits:,} bits, "
                    f"and the limit is {MAX_BITS:,}"
                )
            if form is None and spelling.form == "decimal":
                self._options.note(f"{self.name}: reading the codes as decimal numbers")
            return spelling
        if doubt is None and bits is None:
            self._raise_first_fault()
            raise InputError(f"{self.name} holds no codes; give --bits to create an empty index")
        if doubt is not None:
            raise InputError(str(doubt))
        return Spelling(form or "auto", bits or 0)

    def _raise_first_fault(self) -> None:
        for block in self._table.ahead(self._roles.items):
            for place, reason in block.faults:
                raise InputError(f"{self.name}, {self.unit} {place}: {reason}")

    def _surveyed(self) -> Iterator[Batch]:
        """The first rows of each block. For an array of numbers, the sample alone is enough."""
        sample = self._sample()
        blocks = self._table.ahead(self._roles.item_and_key)
        if isinstance(sample, np.ndarray):
            blocks = iter([Block(range(len(sample)), self._table.sample)])
        for block in blocks:
            if len((batch := self._rows(block)).places):
                first = batch.items[0]
                size = len(first) if isinstance(first, list | np.ndarray) else 1
                yield batch.span(0, min(SURVEY_ROWS, _SURVEY_NUMBERS // max(size, 1) + 1))

    def _labels_only_count(self) -> bool:
        """Whether pandas' row labels are 0, 1, 2 and so on, which would clash between files."""
        key, count = self._roles.key or 0, 0
        if self._options.key_column is not None or self._settings.key_type == "str":
            return False
        for block in self._table.ahead([key]):
            numbers = keys.integer_keys(block.columns[key])
            if numbers is None or (numbers != np.arange(count, count + len(numbers))).any():
                return False
            count += len(numbers)
        return not self._table.once and not self._settings.multi

    def _find_key_type(self) -> str | None:
        """The type is "int" if every row with a good item has such a key. May read all the rows."""
        key, typed, found = self._roles.key or 0, self._table.typed, None
        sample = self._table.sample[key]
        if isinstance(sample, np.ndarray) and np.can_cast(sample.dtype, np.int64):
            return "int"

        def type_of(value: Any) -> str | None:
            if keys.as_int_key(value) is not None and not (typed and isinstance(value, str)):
                return "int"
            absent = shape_of(value) is Shape.MISSING and not (typed and isinstance(value, str))
            return None if absent or isinstance(value, float) else "str"

        for block in self._table.ahead([key, *self._roles.items]):
            if keys.integer_keys(block.columns[key], from_text=not typed) is not None:
                found = "int"
                continue
            for value in self._converted(self._rows(block), block)[0].keys:
                found = type_of(value) or found
                if found == "str":
                    if not typed and keys.WHOLE_FLOAT.fullmatch(str(value)):
                        self._options.note(
                            f"{self.name}: keys such as {value} are text (--key-type int makes "
                            "them integers)"
                        )
                    return found
        return found


def _members(cell: Any) -> Any:
    """In a format without lists, a set is written as a JSON array."""
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        with suppress(ValueError, RecursionError):
            return json.loads(cell)
    return cell


def _without(batch: Batch, faults: dict[int, str]) -> Batch:
    if not faults:
        return batch
    return batch.take([at for at in range(len(batch.places)) if at not in faults])


def _without_flaws(block: Block, wanted: list[int], vital: list[int]) -> Block:
    """Rows with a `Flawed` cell become faults. `vital` are the item's and the key's columns."""
    reasons: dict[int, str] = {}
    for at in wanted if block.has_flaws else ():
        column = block.columns[at]
        for row in (row for row, cell in enumerate(column) if type(cell) is Flawed):
            if at in vital or not column[row]:
                reasons.setdefault(row, column[row].reason)
            column[row] = str(column[row])
    return block.rejecting(reasons) if reasons else block
