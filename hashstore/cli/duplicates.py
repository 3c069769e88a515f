"""The dups command: pairs, groups, the items that could go, and the report."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hashstore import plumbing
from hashstore.cli import opening
from hashstore.cli.cleaning.copies import Copy, Side
from hashstore.cli.cleaning.grouping import Search
from hashstore.cli.cleaning.plan import Plan
from hashstore.cli.filtering import where_of
from hashstore.cli.media.workers import Workers
from hashstore.cli.output import (
    destination,
    note,
    progress_bar,
    text_field,
    whole_file,
    write_parquet,
    write_rows,
)
from hashstore.cli.parser import UsageError
from hashstore.cli.report.page import OPENING, Report
from hashstore.errors import InputError
from hashstore.io.dataframes import to_arrow
from hashstore.io.reading.model import counted

_ROWS_PER_PART = 1 << 16


def dups(arguments: Namespace) -> None:
    _require_fitting_flags(arguments)
    with (
        destination(arguments) as parquet_file,
        opening.open_store(arguments) as store,
        Workers(arguments.threads) as workers,
    ):
        search = _search(store, arguments)
        within = (
            f"within {counted(int(search.radius), 'bit') if _in_bits(search) else search.radius}"
        )
        if arguments.html:
            _require_report_may_replace(search, arguments.html)
        plan = Plan(search, arguments.protect, workers)
        if arguments.html:
            criteria = (
                f"{within}, where {' and '.join(arguments.where)}" if search.where else within
            )
            found = counted(_write_report(plan, criteria, workers, arguments.html), "group")
            within += f"; see {arguments.html}"
        elif arguments.removable:
            found = f"{counted(_write_removable(plan, parquet_file, arguments), 'key')} could go"
            within = f"for a copy {within}; nothing was deleted"
        elif arguments.groups:
            found = counted(_write_groups(plan, parquet_file, arguments), "group")
        else:
            found = counted(_write_pairs(plan, parquet_file, arguments), "pair")
        sys.stdout.flush()
    for remark in (*plan.remarks(), *plan.exceptions()):
        note(remark)
    note(f"{found} {within}")


def _require_fitting_flags(arguments: Namespace) -> None:
    if arguments.html and any((arguments.output, arguments.format, arguments.json)):
        raise UsageError("--html does not go with --output, --format or --json")
    if arguments.groups and arguments.other:
        raise UsageError("--groups does not go with --other; try --removable or --html")
    if arguments.protect and not (arguments.removable or arguments.groups or arguments.html):
        raise UsageError("--protect needs --removable, --groups or --html")


def _search(store: Any, arguments: Namespace) -> Search:
    index = opening.open_index(store, arguments.index)
    if not hasattr(index, "pairs"):
        raise InputError(
            f"dups is for codes, vectors and sets, and {index.name!r} holds {index.kind}; "
            "use 'search --queries FILE --radius R'"
        )
    own, other = Side(index), None
    if arguments.other not in (None, arguments.index):
        other = Side(opening.open_index(store, arguments.other), is_other=True)
    radius = arguments.radius
    search = Search(own, other, radius, where_of(arguments.where, index), arguments.threads)
    if _in_bits(search) and not (isinstance(radius, int) and radius >= 0):
        raise UsageError(f"{index.name!r} counts bits, so --radius is a whole number from 0 up")
    names = {side.encoder.name for side in search.sides if side.encoder}
    if len(names) > 1 and (arguments.removable or arguments.html):
        raise InputError(f"hashes by {' and '.join(sorted(names))} cannot be compared")
    return search


def _in_bits(search: Search) -> bool:
    return getattr(search.own.index, "metric", None) == "hamming"


def _ranked(plan: Plan, *, decide: bool) -> Iterator[list[Copy]]:
    with progress_bar("comparing", "items") as bar:
        yield from plan.groups(bar.update, decide=decide)


def _write_pairs(plan: Plan, parquet_file: Path | None, arguments: Namespace) -> int:
    own, other, radius, where, threads = search = plan.search
    names = ["left", "right", "distance"]
    if search.has_pictures:
        pairs = progress_bar("pairing", "pairs", iterable=plan.pairs())
        return _write(names, pairs, search, parquet_file, arguments)
    stream = own.index.pairs(radius, other=other and other.index, where=where, threads=threads)
    if parquet_file:
        return write_parquet(parquet_file, plumbing.arrow_parts(stream))
    return _write(names, progress_bar("pairing", "pairs", iterable=stream), search, None, arguments)


def _write_removable(plan: Plan, parquet_file: Path | None, arguments: Namespace) -> int:
    rows = (
        (copy.key, copy.keeper.key, copy.distance)
        for members in _ranked(plan, decide=True)
        for copy in members
        if copy.keeper
    )
    return _write(["key", "stays", "distance"], rows, plan.search, parquet_file, arguments)


def _write(
    names: Sequence[str],
    rows: Iterable[Sequence[Any]],
    search: Search,
    parquet_file: Path | None,
    arguments: Namespace,
) -> int:
    """Write rows of two keys and a distance, and count them."""
    rows, count = iter(rows), 0
    if parquet_file:
        return write_parquet(parquet_file, _arrow_parts(names, rows, search))
    while part := list(islice(rows, _ROWS_PER_PART)):
        write_rows(names, part, as_json=arguments.json)
        count += len(part)
    return count


def _arrow_parts(names: Sequence[str], rows: Iterator[Any], search: Search) -> Iterator[Any]:
    types = [_key_dtype(search.sides[at]) for at in (0, -1)]
    types.append(np.int32 if _in_bits(search) else np.float64)
    while True:
        part = list(islice(rows, _ROWS_PER_PART))
        columns = (np.array([row[at] for row in part], own) for at, own in enumerate(types))
        yield to_arrow(dict(zip(names, columns, strict=True)))
        if len(part) < _ROWS_PER_PART:
            return


def _key_dtype(side: Side) -> Any:
    return object if plumbing.key_type(side.index) == "str" else np.int64


def _write_groups(plan: Plan, parquet_file: Path | None, arguments: Namespace) -> int:
    own, _, radius, where, threads = plan.search
    if own.encoder or arguments.protect:
        groups = [[copy.key for copy in members] for members in _ranked(plan, decide=False)]
    else:
        groups = own.index.groups(radius, where=where, threads=threads)
    if own.has_pictures:
        groups.sort(key=len, reverse=True)
    if parquet_file:
        keys = np.array([key for group in groups for key in group], _key_dtype(own))
        numbers = np.repeat(np.arange(len(groups)), np.array(list(map(len, groups)), np.int64))
        write_parquet(parquet_file, iter([to_arrow({"group": numbers, "key": keys})]))
    elif arguments.json:
        write_rows(["keys"], ([group] for group in groups), as_json=True)
    else:
        sys.stdout.writelines("\t".join(map(text_field, group)) + "\n" for group in groups)
    return len(groups)


def _write_report(plan: Plan, criteria: str, workers: Workers, name: str) -> int:
    with whole_file(name) as path, open(path, "w", encoding="utf-8", newline="\n") as file:
        report = Report(plan.search, _ranked(plan, decide=True), criteria)
        with progress_bar("drawing", "items") as bar:
            omissions = report.write(file, list(plan.remarks()), workers, bar.update)
    for omission in omissions:
        note(omission)
    return report.group_count


def _require_report_may_replace(search: Search, name: str) -> None:
    """A slip such as `--html photo.jpg` must not cost the user a file."""
    target = Path(name)
    if not target.is_file() or not target.stat().st_size:
        return
    with open(target, "rb") as file:
        if file.read(len(OPENING)) == OPENING.encode():
            return
    is_item = any(os.path.realpath(name) in side.index for side in search.sides)
    if target.suffix.lower() not in (".html", ".htm") or is_item:
        raise InputError(f"{name} exists and is not a report; give --html another name")
