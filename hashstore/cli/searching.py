"""The commands that ask questions: search and dups."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from hashstore import plumbing
from hashstore.cli import encoding, opening
from hashstore.cli.filtering import where_of
from hashstore.cli.output import (
    destination,
    note,
    progress_bar,
    text_field,
    write_parquet,
    write_rows,
)
from hashstore.cli.parser import UsageError
from hashstore.errors import InputError
from hashstore.io.dataframes import to_arrow
from hashstore.io.reading.model import Batch, Rejects, apply_to_good_rows, as_list, counted

# The answers to this many queries are in memory at once.
QUERIES_AT_ONCE = 1024


def search(arguments: Namespace) -> None:
    if bool(arguments.query) == bool(arguments.queries):
        raise UsageError("give either QUERY arguments or --queries FILE")
    names = ["query", "key", "distance", "payload"]
    wanted = slice(1 if len(arguments.query) == 1 else 0, 4 if arguments.payloads else 3)
    with opening.open_store(arguments) as store:
        index = opening.open_with_distance(store, arguments)
        options, settings = opening.read_options(arguments), opening.query_settings(index)
        where = where_of(arguments.where, index)

        def search_many(items: Any) -> Any:
            return index.search_many(
                items,
                arguments.k,
                radius=arguments.radius,
                recall=arguments.recall,
                where=where,
                group_by=arguments.group_by,
                payloads=arguments.payloads,
                method=arguments.method,
                threads=arguments.threads,
            )

        def answer(batch: Batch) -> None:
            labels = batch.places if batch.keys is None else as_list(batch.keys)
            if arguments.query:
                labels = [arguments.query[place - 1] for place in batch.places]
            rows = (
                (label, hit.key, hit.distance, hit.payload)[wanted]
                for label, hits in zip(labels, search_many(batch.items), strict=True)
                for hit in hits
            )
            write_rows(names[wanted], rows, as_json=arguments.json)

        # A wrong option fails here, rather than being blamed on each query.
        search_many([])
        with (
            encoding.open_queries(index, arguments, options, settings) as queries,
            progress_bar("searching", "queries", queries.total) as bar,
        ):
            reject = Rejects(queries.name, queries.unit, skip=arguments.skip_bad, note=note)
            for batch in queries.batches(reject):
                for start in range(0, len(batch.places), QUERIES_AT_ONCE):
                    stop = min(start + QUERIES_AT_ONCE, len(batch.places))
                    apply_to_good_rows(answer, batch.span(start, stop), reject)
                    bar.update(stop - start)
        reject.report()


def dups(arguments: Namespace) -> None:
    if arguments.html and any(
        (arguments.other, arguments.output, arguments.format, arguments.json)
    ):
        raise UsageError("--html does not go with --other, --output, --format or --json")
    with destination(arguments) as parquet_file, opening.open_store(arguments) as store:
        index = opening.open_index(store, arguments.index)
        if not hasattr(index, "pairs"):
            raise InputError(
                f"dups is for codes and vectors, and {index.name!r} holds {index.kind}; "
                "use 'search --queries FILE --radius R'"
            )
        radius = arguments.radius
        in_bits = getattr(index, "metric", None) == "hamming"
        if in_bits and not (isinstance(radius, int) and radius >= 0):
            raise UsageError(f"{index.name!r} counts bits, so --radius is a whole number from 0 up")
        where = where_of(arguments.where, index)
        within = f"within {counted(radius, 'bit') if in_bits else radius}"
        if arguments.html:
            encoding.require_report_may_replace(index, arguments.html)
            groups = index.groups(radius, where=where, threads=arguments.threads)
            criteria = f"{within}, where {' and '.join(arguments.where)}" if where else within
            encoding.write_report(index, groups, criteria, arguments)
            found, within = counted(len(groups), "group"), f"{within}; see {arguments.html}"
        elif arguments.groups:
            groups = index.groups(radius, where=where, threads=arguments.threads)
            if parquet_file:
                write_parquet(parquet_file, iter([_group_table(groups, index.info().key_type)]))
            elif arguments.json:
                write_rows(["keys"], ([list(group)] for group in groups), as_json=True)
            else:
                sys.stdout.writelines("\t".join(map(text_field, group)) + "\n" for group in groups)
            found = counted(len(groups), "group")
        else:
            other = opening.open_index(store, arguments.other) if arguments.other else None
            pairs = index.pairs(radius, other=other, where=where, threads=arguments.threads)
            if parquet_file:
                found = counted(write_parquet(parquet_file, plumbing.arrow_parts(pairs)), "pair")
            else:
                found = counted(_write_pairs(pairs, as_json=arguments.json), "pair")
        sys.stdout.flush()
    note(f"{found} {within}")


def _group_table(groups: list[list[Any]], key_type: str | None) -> Any:
    """A row for each member, with its group's number."""
    keys = np.array(
        [key for group in groups for key in group], object if key_type == "str" else np.int64
    )
    numbers = np.repeat(np.arange(len(groups)), np.array(list(map(len, groups)), np.int64))
    return to_arrow({"group": numbers, "key": keys})


def _write_pairs(pairs: Iterator[Any], *, as_json: bool) -> int:
    count = 0

    def rows() -> Iterator[Any]:
        nonlocal count
        for pair in progress_bar("pairing", "pairs", iterable=pairs):
            count += 1
            yield pair

    write_rows(["left", "right", "distance"], rows(), as_json=as_json)
    return count
