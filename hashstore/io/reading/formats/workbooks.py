"""Read one sheet of an .xlsx workbook, a row at a time."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from hashstore.errors import InputError
from hashstore.io.dataframes import optional
from hashstore.io.reading.cells import Shape, shape_of
from hashstore.io.reading.formats.grids import Grid, Record
from hashstore.io.reading.model import (
    SAMPLE_ROWS,
    Block,
    ReadOptions,
    Settings,
    Table,
    is_free_form,
    listed,
)
from hashstore.io.reading.streams import READ_SIZE, Source

LONGEST_ROW_BYTES = 1 << 23
# A spreadsheet keeps 15 digits of a number, and turns the rest to zeros.
_LEAST_ROUNDED = 10**15
_CELLS_PER_BLOCK = 100_000
_ROW_END = re.compile(rb"(?:row|si|mergeCells|hyperlinks)>|<(?:\w+:)?(?:row|hyperlink|mergeCell) ")


@contextmanager
def _as_input_errors(name: str) -> Iterator[None]:
    """Turn whatever openpyxl raises for a damaged file into an `InputError`."""
    faults = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        SyntaxError,
        LookupError,
        TypeError,
        ValueError,
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions.
            yield
    except InputError:
        raise
    except faults as error:
        raise InputError(
            f"{name} is not a valid .xlsx workbook ({error}); save it again, or as CSV"
        ) from None


def read_workbook(
    source: Source, options: ReadOptions, settings: Settings, stack: ExitStack
) -> Table:
    file = source.as_file()
    with _as_input_errors(source.name):
        _check_archive(source.name, zipfile.ZipFile(file))
        openpyxl = optional("openpyxl", f"reading {source.name}")
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        stack.callback(workbook.close)
        sheet = _choose_sheet(source.name, workbook, options, settings.kind)
        sample = list(islice(_records(sheet), SAMPLE_ROWS))
    # A table need not start in the first column.
    margin = min(
        (next(at for at, cell in enumerate(cells) if cell is not None) for _, cells in sample),
        default=0,
    )

    def shifted(record: Record) -> Record:
        return (
            record
            if any(cell is not None for cell in record[1][:margin])
            else (record[0], record[1][margin:])
        )

    grid = Grid(source.name, "row", list(map(shifted, sample)), options, settings.kind)

    def blocks(wanted: list[int]) -> Iterator[Block]:
        records = map(shifted, _records(sheet))
        while True:
            with _as_input_errors(source.name):
                run = list(islice(records, _CELLS_PER_BLOCK // grid.width + 1))
            if not run:
                return
            yield grid.block(run, None)

    return grid.table(blocks, typed=True)


def _check_archive(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse other zip files, and a row or a string so long that parsing it would fill memory."""
    members = archive.namelist()
    if "xl/workbook.xml" not in members:
        arrays = any(member.endswith(".npy") for member in members)
        advice = (
            "unzip it and add one of its .npy files" if arrays else "unpack it, or save it as CSV"
        )
        raise InputError(f"{name} is a zip archive, but no .xlsx workbook; {advice}")
    for member in archive.infolist():
        if member.file_size <= LONGEST_ROW_BYTES or not re.search(
            r"sheets/|Strings", member.filename
        ):
            continue
        with archive.open(member) as stream:
            unbroken = 0
            while piece := stream.read(READ_SIZE):
                unbroken = 0 if _ROW_END.search(piece) else unbroken + len(piece)
                if unbroken > LONGEST_ROW_BYTES:
                    raise InputError(
                        f"{name}: a row or a string in {member.filename} is longer than the limit "
                        f"of {LONGEST_ROW_BYTES:,} bytes"
                    )


def _choose_sheet(name: str, workbook: Any, options: ReadOptions, kind: str | None) -> Any:
    wanted = options.sheet
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"{name} has no sheet {wanted!r}; it has {listed(list(sheets))}")
        return sheets[wanted]
    filled = [s for s in sheets.values() if s.sheet_state == "visible" and next(_records(s), None)]
    # A sheet of nothing but words, such as a read-me, holds no codes or vectors.
    if (
        filled[1:]
        and not is_free_form(kind)
        and len(valued := list(filter(_has_values, filled))) == 1
    ):
        options.note(f"{name}: reading sheet {valued[0].title!r} (--sheet names another)")
        return valued[0]
    if filled[1:]:
        flags = " or ".join(f"--sheet {sheet.title!r}" for sheet in filled[:8])
        raise InputError(f"{name} has {len(filled)} sheets with data; choose one with {flags}")
    return filled[0] if filled else workbook.worksheets[0]


def _has_values(sheet: Any) -> bool:
    shapes = (shape_of(cell) for _, row in islice(_records(sheet), SAMPLE_ROWS) for cell in row)
    return any(shape not in (Shape.TEXT, Shape.MISSING) for shape in shapes)


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # Some writers declare wrong ones, which would cut the sheet short.
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(map(_cell, row))
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            yield number, cells


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip() or None
    if type(value) in (int, float) and abs(value) < 1e300:
        # Excel stores numbers as doubles. A long one stays a float, to be refused as a hash or key.
        return int(value) if abs(value) < _LEAST_ROUNDED and value == int(value) else float(value)
    return value
