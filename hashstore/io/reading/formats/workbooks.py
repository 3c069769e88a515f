"""Read one sheet of an .xlsx workbook, a row at a time."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count, islice, repeat
from typing import Any

from hashstore.errors import InputError
from hashstore.forking import load
from hashstore.io.dataframes import optional
from hashstore.io.reading.cells import SPREADSHEET_ERRORS, Shape, shape_of
from hashstore.io.reading.formats.grids import Grid, Record
from hashstore.io.reading.model import (
    SAMPLE_ROWS,
    Block,
    Flawed,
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
# The end of a formula, and then of its cell. In between is no result, or else 0.
_NO_RESULT = rb"f(?:>|/>|\s[^<>]{0,200}/>)\s*(?:<(?:\w+:)?v(?:\s*/>|>%s</[\w:]+>))?\s*</(?:\w+:)?c>"
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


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
            # They are about styles and extensions. Other threads share the filters.
            warnings.filterwarnings("ignore", module="openpyxl")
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
        archive = zipfile.ZipFile(file)
        _require_workbook(source.name, archive)
        # XlsxWriter gives every formula the result 0, and asks for them all to be calculated.
        with archive.open("xl/workbook.xml") as settings_xml:
            stale = (None, 0) if _RECALCULATES.search(settings_xml.read(READ_SIZE)) else (None,)
        may_lack_results = _scan_sheets(source.name, archive, stale)
        openpyxl = optional("openpyxl", f"reading {source.name}")

        def opened(*, results: bool) -> Any:
            book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
            stack.callback(book.close)
            return book

        sheet = _choose_sheet(source.name, opened(results=True), options, settings.kind)
        # openpyxl gives either formulas or their results, so seeing both takes reading twice.
        formulas = opened(results=False)[sheet.title] if may_lack_results else None
        sample = list(islice(_records(sheet, formulas, stale), SAMPLE_ROWS))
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
        records = map(shifted, _records(sheet, formulas, stale))
        while True:
            with _as_input_errors(source.name):
                run = list(islice(records, _CELLS_PER_BLOCK // grid.width + 1))
            if not run:
                return
            yield grid.block(run, None)._replace(has_flaws=True)

    return grid.table(blocks, typed=True)


def _require_workbook(name: str, archive: zipfile.ZipFile) -> None:
    members = archive.namelist()
    if "xl/workbook.xml" not in members:
        arrays = any(member.endswith(".npy") for member in members)
        advice = (
            "unzip it and add one of its .npy files" if arrays else "unpack it, or save it as CSV"
        )
        raise InputError(f"{name} is a zip archive, but no .xlsx workbook; {advice}")


def _scan_sheets(name: str, archive: zipfile.ZipFile, stale: tuple[Any, ...]) -> bool:
    """Whether a formula may lack its result.

    Refuses a row or a string so long that parsing it would fill memory.
    """
    no_result, may_lack_results = re.compile(_NO_RESULT % (b"0?" if 0 in stale else b"")), False
    for member in (own for own in archive.namelist() if re.search(r"sheets/|Strings", own)):
        with archive.open(member) as stream:
            unbroken, before = 0, b""
            while piece := stream.read(READ_SIZE):
                may_lack_results = may_lack_results or bool(no_result.search(before + piece))
                before = piece[-300:]
                unbroken = 0 if _ROW_END.search(piece) else unbroken + len(piece)
                if unbroken > LONGEST_ROW_BYTES:
                    raise InputError(
                        f"{name}: a row or a string in {member} is longer than the limit "
                        f"of {LONGEST_ROW_BYTES:,} bytes"
                    )
    return may_lack_results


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


def _records(sheet: Any, formulas: Any = None, stale: tuple[Any, ...] = ()) -> Iterator[Record]:
    """`formulas` is the sheet with formulas in place of results. `stale` results count as none."""
    sheet.reset_dimensions()  # Some writers declare wrong ones, which would cut the sheet short.
    rows = _results(sheet, formulas, stale) if formulas else sheet.iter_rows(values_only=True)
    for number, row in enumerate(rows, 1):
        cells = list(map(_cell, row, repeat(number), count(1)))
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            yield number, cells


def _results(sheet: Any, formulas: Any, stale: tuple[Any, ...]) -> Iterator[list[Any]]:
    def result(cell: Any, source: Any) -> Any:
        # A formula that gave empty text has a type of its own.
        if source.data_type != "f" or cell.data_type != "n" or cell.value not in stale:
            return cell.value
        return Flawed(
            "",
            f"cell {source.coordinate} has a formula that was never calculated; open the workbook "
            "in a spreadsheet program, recalculate it and save it",
        )

    formulas.reset_dimensions()
    for row, sources in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        yield list(map(result, row, sources))


def _cell(value: Any, row: int, column: int) -> Any:
    if type(value) is str:
        if value in SPREADSHEET_ERRORS:
            letter = load("openpyxl.utils").get_column_letter(column)
            return Flawed(value, f"cell {letter}{row} holds the error {value}")
        return value.strip() or None
    if type(value) in (int, float) and abs(value) < 1e300:
        # Excel stores numbers as doubles. A long one stays a float, to be refused as a hash or key.
        return int(value) if abs(value) < _LEAST_ROUNDED and value == int(value) else float(value)
    return value
