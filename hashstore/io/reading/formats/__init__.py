"""The first step of reading: tell a source's format, and give its named columns."""

import os
import re
from contextlib import ExitStack
from functools import partial
from typing import Any

from hashstore.errors import InputError
from hashstore.io.reading.cells import is_item_name, is_key_name
from hashstore.io.reading.formats import (
    arrays,
    arrow,
    declared,
    delimited,
    exports,
    frames,
    json_files,
    json_layout,
    workbooks,
)
from hashstore.io.reading.model import EXPORT_MARK, ReadOptions, Settings, Table, is_free_form
from hashstore.io.reading.streams import Source, Text

HEAD_CHARACTERS = 1 << 20

_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"PAR1[\x15\0]": "parquet",
    rb"ARROW1\0|\xff\xff\xff\xff...\0": "arrow",
    rb"PK\x03\x04": "xlsx",
}
_NOT_READ = {
    b"\x89HDF\r\n\x1a\n": "HDF5, which holds many arrays; save the one to add as .npy: "
    "numpy.save('train.npy', h5py.File(path)['train'][:])",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as plain .xlsx, or as CSV",
    b"SQLite format 3": "an SQLite database; export a table as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save it as Parquet, CSV or .npy",
    b"\x80\x05\x95": "a pickle, which is never loaded; save it as Parquet, CSV or .npy",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it",
}


def open_table(given: Any, options: ReadOptions, settings: Settings, stack: ExitStack) -> Table:
    """Read a path, "-" or a DataFrame. Files that this opens are closed with `stack`."""
    if not isinstance(given, str):
        return frames.read_frame(given, settings)
    if os.path.isdir(given):
        return arrow.read_folder(given, settings, options.note)
    source = Source(given, stack, partial(arrays.is_unpacked_bin, given, options.format))
    format = options.format
    if format is None and source.suffix[1:] in (*arrays.DTYPES, "npy", "parquet", "xlsx"):
        format = source.suffix[1:]
    if format not in arrays.DTYPES or source.head.startswith(b"\x93NUMPY"):
        found = (name for magic, name in _MAGIC.items() if re.match(magic, source.head, re.DOTALL))
        format = next(found, format)
    if format == "npy" or format in arrays.DTYPES:
        return arrays.read_array(source, str(format), options, settings)
    if format in ("parquet", "arrow"):
        return arrow.read_file(source, str(format), settings)
    if format == "xlsx":
        return workbooks.read_workbook(source, options, settings, stack)
    for magic, description in _NOT_READ.items():
        if source.head.startswith(magic):
            raise InputError(f"{source.name} is {description}")
    return _read_text(Text(source, options.encoding, options.note), options, settings)


def _read_text(text: Text, options: ReadOptions, settings: Settings) -> Table:
    with text.open() as stream:
        head = stream.read(HEAD_CHARACTERS).lstrip()
    first_line = head.partition("\n")[0]
    if first_line.startswith(EXPORT_MARK):
        return exports.read_export(text, first_line, options, settings)
    format = options.format
    if format is None and (first_line.startswith("#FPS1") or text.suffix == ".fps"):
        format = "fps"
    flagged = options.item_column or options.delimiter or options.header is not None
    if format is None and not flagged and settings.kind in (None, "vectors"):
        format = "word-vectors" if declared.is_word_vectors(head) else None
    format = format or json_layout.json_format(head, text.suffix)
    if format is None and is_free_form(settings.kind):
        # Free text has commas and spaces of its own, so only a sign of a table splits it.
        names = re.split(r"[\t;,]", first_line)
        headed = any(map(is_key_name, names)) and any(is_item_name(n, settings.kind) for n in names)
        told = options.item_column or options.key_column or options.delimiter
        format = None if headed or told or text.suffix in (".csv", ".tsv") else "lines"
    if format == "fps":
        return declared.read_fps(text, options, settings)
    if format == "word-vectors":
        return declared.read_word_vectors(text, head, settings)
    if format and format.startswith("json") and head:
        return json_files.read_json(text, format, options, settings)
    if format == "lines":
        return delimited.read_lines(text)
    if format == "tsv":
        options.delimiter = options.delimiter or "\t"
    return delimited.read_table(text, options, settings)
