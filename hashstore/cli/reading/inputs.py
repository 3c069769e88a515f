"""One input of any format, as batches that an index takes."""

import math
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from gzip import BadGzipFile
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

import hashstore
from hashstore.cli.output import note, progress_bar
from hashstore.cli.reading import arrays, exports, json_files, tables
from hashstore.cli.reading.columns import is_item_name, is_key_name
from hashstore.cli.reading.model import (
    EXPORT_MARK,
    Bad,
    Batch,
    ReadOptions,
    Rejects,
    Row,
    Rows,
    Settings,
    apply_to_good_rows,
    shown,
)
from hashstore.cli.reading.spelling import Spelling, Survey, parse_vector
from hashstore.cli.reading.streams import Source, Text
from hashstore.errors import InputError

BATCH_ROWS = 20_000
SURVEY_ROWS = 50_000
BATCH_BYTES = 1 << 23
HEAD_CHARACTERS = 1 << 20
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


class Input(NamedTuple):
    """`batches` sends bad rows to its argument. A keyed input can be read more than once."""

    name: str
    unit: str
    keyed: bool
    total: int | None
    batches: Callable[[Rejects], Iterator[Batch]]


@contextmanager
def open_input(path: str, options: ReadOptions, settings: Settings) -> Iterator[Input]:
    """Open a file, or standard input for "-", and complete `settings` from what it holds."""
    with ExitStack() as stack:
        try:
            source = Source(path, stack)
            format = options.format
            if source.head.startswith(np.lib.format.MAGIC_PREFIX):
                format = "npy"
            elif format is None and source.suffix in (".npy", ".fvecs", ".bvecs"):
                format = source.suffix[1:]
            if format == "npy":
                yield _npy_input(source, options, settings)
            elif format in ("fvecs", "bvecs"):
                settings.kind = settings.kind or "vectors"
                yield _array_input(source.name, arrays.read_vecs(source, format), options, settings)
            else:
                rows = _text_rows(Text(source, options.encoding), options, settings)
                yield _row_input(source.name, "line", rows, options, settings)
        except (EOFError, BadGzipFile, zlib.error) as error:
            raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None


def argument_input(values: Sequence[str], options: ReadOptions, settings: Settings) -> Input:
    """Items typed on the command line."""
    rows = Rows(lambda: ((at, value, None, None) for at, value in enumerate(values, 1)), False)
    return _row_input("command line", "query", rows, options, settings)


def _text_rows(text: Text, options: ReadOptions, settings: Settings) -> Rows:
    with text.open() as stream:
        head = stream.read(HEAD_CHARACTERS).lstrip()
    first_line = head.partition("\n")[0]
    if first_line.startswith(EXPORT_MARK):
        options.form = "hex"
        return exports.read_export(text, first_line, settings)
    format = options.format or json_files.json_format(head, text.suffix, options)
    if format in ("json", "jsonl") and head:
        return json_files.read_json(text, format, options, settings)
    if format is None and settings.kind == "objects":
        # Free text has commas and spaces of its own, so only a sign of a table splits it.
        names = re.split(r"[\t;,]", first_line)
        headed = any(map(is_key_name, names)) and any(is_item_name(n, "objects") for n in names)
        flagged = options.item_column or options.key_column or options.delimiter
        format = None if headed or flagged or text.suffix in (".csv", ".tsv") else "lines"
    if format == "lines":
        return tables.read_lines(text)
    if format == "tsv":
        options.delimiter = options.delimiter or "\t"
    return tables.read_table(text, options, settings)


def as_int_key(key: Any) -> int | None:
    """The integer that is written exactly as `key` is, so that 007 stays text."""
    if isinstance(key, str) and _PLAIN_INTEGER.fullmatch(key):
        key = int(key)
    return key if type(key) is int and -(1 << 63) <= key < 1 << 63 else None


def _row_input(name: str, unit: str, rows: Rows, options: ReadOptions, settings: Settings) -> Input:
    settings.kind = settings.kind or "codes"
    count, spelling = _survey(name, unit, rows, options, settings)

    def prepare(item: Any) -> Any:
        if isinstance(item, Bad):
            return item
        if settings.kind == "vectors":
            return parse_vector(item, settings.dim)
        return spelling.prepare(item) if spelling else item

    def good_rows(reject: Rejects) -> Iterator[Row]:
        for place, item, key, payload in rows.read():
            item = prepare(item)
            if rows.keyed and not isinstance(item, Bad):
                key = _typed_key(key, settings.key_type)
                item = key if isinstance(key, Bad) else item
            if isinstance(item, Bad):
                reject(place, item.reason)
            else:
                yield place, item, key, payload

    def batches(reject: Rejects) -> Iterator[Batch]:
        for chunk in _chunks(good_rows(reject)):
            places, items, keys, payloads = map(list, zip(*chunk, strict=True))
            loaded = any(payload is not None for payload in payloads)
            batch = Batch(places, items, keys if rows.keyed else None, payloads if loaded else None)
            if spelling:
                yield from _packed(batch, spelling, options.bitorder, reject)
            else:
                yield batch._replace(items=np.array(items)) if settings.dim else batch

    return Input(name, unit, rows.keyed, count, batches)


def _chunks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    """Batches of bounded size, judging the rows' weight by a sample of them."""
    chunk: list[Row] = []
    weight = 0
    for row in rows:
        if len(chunk) % 16 == 0:
            weight += 16 * (getattr(row[1], "nbytes", 0) or len(repr(row[1])))
            weight += 16 * len(repr(row[2:]))
        chunk.append(row)
        if len(chunk) >= BATCH_ROWS or weight >= BATCH_BYTES:
            yield chunk
            chunk, weight = [], 0
    if chunk:
        yield chunk


def _survey(
    name: str, unit: str, rows: Rows, options: ReadOptions, settings: Settings
) -> tuple[int | None, Spelling | None]:
    """Read ahead until the key type and the items' spelling and width are beyond doubt.

    Returns the number of rows if that took all of them.
    """
    survey = Survey(name, unit)
    dims: Counter[int] = Counter()
    count, integer_keys, settled = 0, True, False
    with progress_bar("reading", "rows") as bar:
        for count, (place, item, key, _) in enumerate(rows.read(), 1):
            if count % BATCH_ROWS == 0:
                bar.update(BATCH_ROWS)
            if count % SURVEY_ROWS == 0:
                keys_settled = not (rows.keyed and integer_keys) or settings.key_type is not None
                settled = keys_settled and (settings.kind != "codes" or survey.is_plainly_hex())
                if settled:
                    break
            plausible = not isinstance(item, Bad)
            if settings.kind == "codes":
                plausible = survey.see(place, item) or (plausible and options.form == "base64")
            elif settings.kind == "vectors" and settings.dim is None and dims.total() < 100:
                vector = parse_vector(item, None)
                if not isinstance(vector, Bad):
                    dims[len(vector)] += 1
            if integer_keys and plausible and key is not None:
                quoted = rows.typed_keys and isinstance(key, str)
                integer_keys = not quoted and as_int_key(key) is not None
    total = None if settled else count
    if rows.keyed and count and settings.key_type is None:
        settings.key_type = "int" if integer_keys else "str"
    if settings.kind == "vectors" and settings.dim is None:
        if not dims:
            raise InputError(f"{name} holds no vectors; give --dim to create the index anyway")
        settings.dim = dims.most_common(1)[0][0]
    if settings.kind != "codes":
        return total, None
    if not count and settings.bits is None:
        raise InputError(f"{name} holds no codes; give --bits to create an empty index")
    spelling = survey.conclude(options.form, settings.bits)
    if options.form is None and spelling.form == "decimal":
        note(f"{name}: reading the codes as decimal numbers")
    settings.bits = spelling.bits
    return total, spelling


def _typed_key(key: Any, key_type: str | None) -> int | str | Bad:
    if key is None:
        return Bad("the key is missing (--key-column none numbers the rows instead)")
    if type(key) not in (int, str):
        return key if isinstance(key, Bad) else Bad(f"key {shown(key)} is not text or an integer")
    if key_type != "int":
        return str(key)
    number = as_int_key(key)
    if number is None:
        return Bad(
            f"key {shown(key)} is not a plain integer, as this index's keys are; an index first "
            "filled with --key-type str takes any key"
        )
    return number


def _packed(batch: Batch, spelling: Spelling, bitorder: str, reject: Rejects) -> Iterator[Batch]:
    """The batch with its codes as packed rows, less those that are no codes."""
    parts: list[Batch] = []
    form = "auto" if spelling.form == "binary" else spelling.form

    def convert(part: Batch) -> None:
        try:
            codes = hashstore.as_codes(part.items, spelling.bits, form, bitorder=bitorder)
        except InputError as error:
            raise InputError(_in_flags(getattr(error, "reason", str(error)))) from None
        parts.append(part._replace(items=codes))

    apply_to_good_rows(convert, batch, reject)
    if len(parts) <= 1:
        yield from parts
        return
    places, items, keys, payloads = zip(*parts, strict=True)
    yield Batch(
        list(chain(*places)),
        np.concatenate(items),
        None if batch.keys is None else list(chain(*keys)),
        None if batch.payloads is None else list(chain(*payloads)),
    )


def _in_flags(reason: str) -> str:
    """The library's advice, with its keyword arguments as this program's flags."""
    return re.sub(r"(?:as_codes with )?\b(form|bitorder)=", r"--\1 ", reason)


def _npy_input(source: Source, options: ReadOptions, settings: Settings) -> Input:
    array = arrays.read_npy(source)
    if array.dtype.kind == "U":
        return _row_input(source.name, "row", arrays.string_rows(array, source), options, settings)
    return _array_input(source.name, array, options, settings)


def _array_input(
    name: str, array: arrays.Blocks, options: ReadOptions, settings: Settings
) -> Input:
    if options.item_column or options.key_column not in (None, "none"):
        raise InputError(f"{name} is an array, which has no named columns; its rows are numbered")
    dtype, width = array.dtype, math.prod(array.row_shape)
    first = next(array.blocks, None)
    blocks = array.blocks if first is None else chain([first], array.blocks)
    if settings.kind is None:
        settings.kind = "vectors" if dtype.kind == "f" and array.row_shape else "codes"
    if settings.kind == "vectors":
        if len(array.row_shape) != 1:
            raise InputError(f"{name}: expected one vector a row, so an array of two dimensions")
        if settings.dim not in (None, width):
            raise InputError(f"{name}: expected vectors of dimension {settings.dim}, found {width}")
        settings.dim = width
        settings.dtype = settings.dtype or (dtype.name if dtype in ("uint8", "float16") else None)
    elif settings.kind == "codes" and settings.bits is None:
        settings.bits = _array_bits(name, array, first, options.form)

    def batches(reject: Rejects) -> Iterator[Batch]:
        start = 0
        for block in blocks:
            batch = Batch(range(start, start + len(block)), block)
            start += len(block)
            if settings.kind == "codes" and settings.bits:
                spelling = Spelling(options.form or "auto", settings.bits)
                yield from _packed(batch, spelling, options.bitorder, reject)
            else:
                yield batch._replace(items=list(block)) if settings.kind == "objects" else batch

    return Input(name, "row", False, array.total, batches)


def _array_bits(name: str, array: arrays.Blocks, first: np.ndarray | None, form: str | None) -> int:
    dtype, width = array.dtype, math.prod(array.row_shape)
    if dtype.kind == "b" and array.row_shape:
        return width
    if dtype.kind in "iu" and dtype.itemsize == 8 and not array.row_shape:
        return 64
    if dtype == "int8" and form:
        return 8 * width
    if dtype == "uint8" and len(array.row_shape) == 1 and first is not None and first.max() > 1:
        note(f"{name}: reading rows of bytes as {8 * width}-bit codes (--dim {width} for vectors)")
        return 8 * width
    raise InputError(
        f"{name} has rows of {width} {dtype}, which could be read in several ways; give --bits "
        "if they are codes, or --dim if they are vectors"
    )
